"""An ONNX file that scores a table's rows as they are, with one input for each column."""

import json
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from .._errors import InputError, check_number, warn
from .._tensors import CPU
from .._version import __version__
from ..results._result import LinearResult, Result
from ..results.analysis._conformal import capped_notes, threshold
from ..results.storage._files import replacing
from ._export import Predictor, SmoothCurves, check_export, checked_times, onnx_program

_OUTPUTS = ("log_time", "survival", "lower_bound")


class _Served(nn.Module):
    """From terms in float64 to each of the outputs that is asked for. A lost row is NaN in all."""

    log_times: Tensor | None

    def __init__(self, result: Result, times: Any, level: float | None) -> None:
        super().__init__()
        self._keeps_gaps = result.schema.keeps_gaps
        self._cap = self._score = None
        if level is not None and (conformal := result.record.conformal) is not None:
            self._cap, self._score = conformal["cap"], threshold(conformal, level)
        causes = [result] if result.competing is None else [result, result.competing]
        self.causes = nn.ModuleList(_Cause(cause) for cause in causes)
        if self._score is not None and (result.competing or _members(result)[1:]):
            raise InputError(
                "The lower bound of a fit with competing events or pooled imputations cannot be "
                "exported. Give level=None."
            )
        self.register_buffer("log_times", None if times is None else times.log())
        asked = True, times is not None, self._cap is not None
        self.outputs = [name for name, is_asked in zip(_OUTPUTS, asked, strict=True) if is_asked]
        self.eval().requires_grad_(False)

    def forward(self, x: Tensor) -> tuple[Tensor, ...]:
        own: Any = self.causes[0]
        log_time, *for_curves = own.predictor.parts(x)
        found = [log_time]
        if self.log_times is not None:
            survival = own.survival(self.log_times, *for_curves)
            for other in self.causes[1:]:  # survival is the chance of no event of any kind
                survival = survival * other.survival(self.log_times, *other.predictor.parts(x)[1:])  # type: ignore[operator, union-attr]
            found.append(survival)
        if self._cap is not None:
            bound = torch.full_like(x[:, 0], self._cap)
            if self._score is not None:
                bound = bound.minimum(own.predictor.curves.time_of(self._score, *for_curves))
            found.append(bound)
        unusable = x.abs() == torch.inf if self._keeps_gaps else (x * 0).isnan()
        is_lost = unusable.float().sum(1) > 0
        return tuple(
            part.masked_fill(is_lost if part.ndim == 1 else is_lost[:, None], torch.nan)
            for part in found
        )


def _members(result: Result) -> list[Result]:
    return [*result.imputations] if isinstance(result, LinearResult) else []


class _Cause(nn.Module):
    def __init__(self, result: Result) -> None:
        super().__init__()
        self.predictor = Predictor(result, None, with_curves=True)
        self.members = nn.ModuleList(SmoothCurves(m.record.curve_model) for m in _members(result))

    def survival(self, log_times: Tensor, x: Tensor, central: Tensor) -> Tensor:
        """Of pooled imputations, log H is the mean of the members'."""
        members: Any = self.members or [self.predictor.curves]
        if not isinstance(members[0], SmoothCurves):
            return self.predictor.curves(log_times, x, central)
        hazards = [member.of(x, central).cumulative_hazard(log_times) for member in members]
        hazard = torch.stack(hazards).log().mean(0).exp() if hazards[1:] else hazards[0]
        return hazard.neg().exp().float()


def _set_apart(graph: Any) -> None:
    """Start each value's name with a line break, so that no column can have it."""
    for value in (*graph.input, *graph.output, *graph.initializer, *graph.value_info):
        value.name = "\n" + value.name
    for node in graph.node:
        for names in (node.input, node.output):
            names[:] = [name and "\n" + name for name in names]
        del node.metadata_props[:]  # the exporter's traces hold paths of this computer
        for attribute in node.attribute:
            if attribute.HasField("g"):
                _set_apart(attribute.g)


def _metadata(result: Result, times: Tensor | None, level: float | None) -> dict[str, str]:
    """Each value but the version is JSON."""
    columns = [
        {"name": f.name, "kind": "days from 1970" if f.is_date else "number"}
        if f.levels is None
        else {"name": f.name, "kind": "text", "levels": list(f.levels)}
        for f in result.schema.read_features
    ]
    values = {
        "columns": columns,
        "levels": list(result.levels),
        "horizon": result.record.options["horizon"],
        "times": None if times is None else times.tolist(),
        "lower_bound_level": level,
    }
    texts = {name: json.dumps(value, ensure_ascii=False) for name, value in values.items()}
    return texts | {"version": __version__}


def _check_columns(result: Result, outputs: list[str]) -> None:
    schema = result.schema
    if not schema.is_tabular:
        raise InputError(
            "raw=True needs a fit on a table, but this network has its own encoder. Give an "
            "example in its place."
        )
    if not schema.columns or not schema.terms:
        raise InputError("This fit uses no covariate, so a raw export would have no input.")
    for name in set(outputs).intersection(schema.columns):
        raise InputError(f"The column {name!r} has the name of an output. Rename it, and refit.")


def export_raw(
    result: Result, path: Path, times: Any, level: float | None, *, overwrite: bool
) -> None:
    """Write the schema's graph, with the model's behind it."""
    if path.suffix != ".onnx":
        raise InputError(f"raw=True writes ONNX, so the name must end in .onnx; got {path.name!r}.")
    check_export(path, overwrite=overwrite)
    import onnx

    from ._onnx_columns import ROWS, terms_graph

    level = None if level is None else check_number("level", level, below=1)
    if result.record.conformal is None:
        level = None
    elif level is not None:
        warn(*capped_notes(result.record.conformal, level))
    times = checked_times(result, times)
    served = _Served(result, times, level)
    _check_columns(result, served.outputs)
    example = torch.zeros(2, len(result.schema.terms), dtype=torch.float64, device=CPU)
    shapes = ({0: torch.export.Dim(ROWS)},)
    model = onnx_program(served, example, shapes, served.outputs).model_proto
    _set_apart(model.graph)

    graph, terms = terms_graph(result.schema)
    nodes = [*graph.nodes, onnx.helper.make_node("Identity", [terms], ["\nx"]), *model.graph.node]
    for name, output in zip(served.outputs, model.graph.output, strict=True):
        nodes.append(onnx.helper.make_node("Identity", [output.name], [name]))
        output.name = name
    whole = onnx.helper.make_graph(
        nodes,
        "survival model",
        graph.inputs,
        model.graph.output,
        [*graph.constants, *model.graph.initializer],
        value_info=model.graph.value_info,
    )
    model.graph.CopyFrom(whole)
    if all(opset.domain != "ai.onnx.ml" for opset in model.opset_import):
        model.opset_import.append(onnx.helper.make_opsetid("ai.onnx.ml", 3))
    onnx.helper.set_model_props(model, _metadata(result, times, level))
    with replacing(path) as draft:
        draft.write_bytes(model.SerializeToString())
