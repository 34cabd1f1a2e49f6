"""A fit as a plain module, in operations that torch.export and ONNX have."""

import copy
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map

from .._errors import InputError, Note, require_extra, warn
from .._tensors import CPU, as_tensor
from ..censoring._expectile import central_level
from ..censoring._outcome import check_times
from ..curves._distribution import ShiftedDistribution
from ..curves._survival import Curves, HazardMultipliers, ParametricModel, ResidualModel
from ..design._terms import INTERCEPT, SLOPES
from ..results._result import LinearResult, NeuralResult, Result, within_horizon
from ..results.storage._files import check_file, replacing

# It stands in for time 0, which is within every horizon but is not above 0 as the check asks.
_EARLIEST = 1e-300


class _Affine(nn.Module):
    """x · weight + bias, in float64, which keeps a feature near 1e9 exact."""

    weight: Tensor
    bias: Tensor

    def __init__(self, weight: Tensor, bias: Tensor) -> None:
        super().__init__()
        self.register_buffer("weight", weight.to(CPU, copy=True).contiguous())
        self.register_buffer("bias", bias.to(CPU, copy=True))

    def forward(self, x: Tensor) -> Tensor:
        return x.double() @ self.weight + self.bias


class _Steps(nn.Module):
    """A step curve, read by halving: ONNX has no search in a sorted list.

    S(t) = values[k], where k is the number of knots at or below log t − central.
    """

    knots: Tensor
    values: Tensor

    def __init__(self, model: ResidualModel) -> None:
        super().__init__()
        knots, values = model.residuals.to(CPU)
        self._bits = len(knots).bit_length()
        # The knots count from 1, and a search that overshoots them meets infinity.
        self.register_buffer("knots", nn.functional.pad(knots, (1, 2**self._bits), value=torch.inf))
        self.register_buffer("values", nn.functional.pad(values, (1, 0), value=1))

    def forward(self, log_times: Tensor, x: Any, central: Tensor) -> Tensor:
        """Shape (n, T), from ``log_times`` (T,) and ``central`` (n,)."""
        z = log_times - central[:, None].double()
        passed = torch.zeros_like(z, dtype=torch.int64)
        for bit in reversed(range(self._bits)):
            further = passed + 2**bit
            passed = torch.where(self.knots[further] <= z, further, passed)
        return torch.where(z.isnan(), torch.nan, self.values[passed].float())


class _Smooth(nn.Module):
    """A smooth distribution, with location and scale from the features or from a network's columns.

    S(t) = P(ε > (log t − location) / scale), where ε follows the model's ``errors``.
    """

    knots: Tensor
    log_slopes: Tensor
    offset: Tensor
    columns: Tensor
    limits: Tensor
    log_cuts: Tensor | None

    def __init__(self, model: Any) -> None:
        super().__init__()
        errors = model.errors.to(CPU)
        offset = getattr(errors, "offset", errors.knots.new_zeros(()))
        self._is_linear = isinstance(model, ParametricModel)
        self.register_buffer("knots", errors.knots.float())
        self.register_buffer("log_slopes", errors.log_slopes.float())
        self.register_buffer("offset", offset.float())
        log_cuts = getattr(model, "log_cuts", None)
        self.register_buffer("log_cuts", None if log_cuts is None else log_cuts.float().cpu())
        if self._is_linear:
            self._on_prediction = model.on_prediction
            self.location = _Affine(model.slopes[:, None], model.intercept.view(1))
            self.spread = _Affine(model.spread_slopes[:, None], model.spread_intercept.view(1))
            self.register_buffer("columns", model.spread_columns.to(CPU, copy=True))
            self.register_buffer("limits", model.spread_limits.to(CPU, copy=True))

    def forward(self, log_times: Tensor, x: Tensor, central: Tensor) -> Tensor:
        """Shape (n, T). ``x`` has the features, or else a network's further columns."""
        if self._is_linear:
            features = central[:, None] if self._on_prediction else x
            location = self.location(features)
            scale = self._log_scale(features).float().exp()
        else:
            location, scale = x[:, :1], x[:, 1:2]
        errors = ShiftedDistribution(self.knots, self.log_slopes, self.offset)
        log_cuts = getattr(self, "log_cuts", None)  # an earlier pickle has none
        if log_cuts is None:
            return errors.at((log_times - location.double()).float() / scale)
        curves = Curves(errors, x[:, 0], x[:, 1], multipliers=HazardMultipliers(log_cuts, x[:, 2:]))
        return curves.cumulative_hazard(log_times.float()).neg().exp()

    def _log_scale(self, features: Tensor) -> Tensor:
        """Linear in the scale's features, each held within its limits."""
        if not len(self.columns):
            return self.spread.bias
        low, high = self.limits
        return self.spread(features[:, self.columns].double().maximum(low).minimum(high))


class Predictor(nn.Module):
    """From encoded features to log times in float32: shape (n,), or (n, k) for several levels.

    With ``times``, it gives a pair: those, and the survival probabilities, of shape (n, T).
    """

    log_times: Tensor | None

    def __init__(self, result: Result, times: Any) -> None:
        super().__init__()
        self._count = len(result.levels)
        self._central = central_level(result.levels)
        self._several = result.several
        self.network = (
            copy.deepcopy(result.network).cpu() if isinstance(result, NeuralResult) else None
        )
        if isinstance(result, LinearResult):
            coef = result.estimate.coef
            self.linear = _Affine(coef[:, SLOPES].T, coef[:, INTERCEPT])
        if times is not None and result.competing is not None:
            raise InputError("With competing events, an export gives only log times: drop times.")
        if times is not None:
            times = check_times(times).cpu()
            within_horizon(float(times.max()) or _EARLIEST, result.record.options["horizon"])
            model = result.record.curve_model
            self.curves = _Steps(model) if isinstance(model, ResidualModel) else _Smooth(model)
        self.register_buffer("log_times", None if times is None else times.log())
        self.eval().requires_grad_(False)

    def forward(self, x: Any) -> Tensor | tuple[Tensor, Tensor]:
        columns = self.linear(x) if self.network is None else self.network.columns(x)
        central = columns[:, self._central]
        log_time = (columns[:, : self._count] if self._several else central).float()
        if self.log_times is None:
            return log_time
        curve_input = x if self.network is None else columns[:, self._count :]
        return log_time, self.curves(self.log_times, curve_input, central)


def export(result: Result, path: Path, times: Any, example: Any, *, overwrite: bool) -> None:
    """Write the result's ``Predictor``, for any number of rows, in the format of the suffix."""
    if path.suffix not in (".pt2", ".onnx"):
        raise InputError(f"An export is written as .pt2 or .onnx, not as {path.name!r}.")
    if torch.__version__ < "2.7":  # it compares versions, not text
        raise InputError(
            f"torch {torch.__version__} writes exports that do not open. Save the fit, and export "
            "it with a later torch; 2.13 is tested."
        )
    if path.suffix == ".onnx":
        require_extra("onnxscript", "onnx", "Writing ONNX")
    check_file(path, overwrite=overwrite)
    example = _two_rows(result, example)
    rows = torch.export.Dim("rows")
    module = Predictor(result, times)
    write = _write_program if path.suffix == ".pt2" else _write_onnx
    fixed = (tree_map(lambda _: {0: rows}, example),)
    with replacing(path) as draft:
        if result.schema.is_tabular:
            write(module, example, fixed, draft)
            return
        free = (tree_map(lambda part: {0: rows} | _free_axes(part), example),)
        try:
            write(module, example, free, draft)
        except (
            Exception
        ) as error:  # each exporter has its own kinds, for any operator of the user's
            write(module, example, fixed, draft)
            note = Note(
                "The encoder could be exported only for the example's own sizes, apart from the "
                f"rows: {type(error).__name__}.",
                "export_sizes_fixed",
            )
            warn(note)


def _free_axes(part: Tensor) -> dict[int, Any]:
    """The exporter fixes those of them that the encoder's layers fix."""
    return {axis: torch.export.Dim.AUTO for axis in range(1, part.ndim) if part.shape[axis] > 1}


def _two_rows(result: Result, example: Any) -> Any:
    """An input to trace with, on the CPU. It has two rows: exporting takes a size of 1 as fixed."""
    if example is None:
        if not result.schema.is_tabular:
            raise InputError(
                "This network has its own encoder. Give a batch of its input as example."
            )
        example = torch.zeros(2, len(result.schema.terms))
    if not isinstance(example, dict | list | tuple):
        example = as_tensor("example", example)
    return tree_map(lambda part: torch.cat([part[:1], part[-1:]]).cpu(), example)


def _write_program(module: Predictor, example: Any, shapes: tuple[Any], path: Path) -> None:
    with path.open("wb") as file:
        program = torch.export.export(module, (example,), dynamic_shapes=shapes)
        torch.export.save(program, file)


def _write_onnx(module: Predictor, example: Any, shapes: tuple[Any], path: Path) -> None:
    torch.onnx.export(
        module,
        (example,),
        path,
        dynamic_shapes=shapes,
        input_names=["x"] if isinstance(example, Tensor) else None,
        output_names=["log_time"] if module.log_times is None else ["log_time", "survival"],
        dynamo=True,
        external_data=False,
        verbose=False,
    )
