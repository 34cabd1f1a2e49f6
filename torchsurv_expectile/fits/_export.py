"""A fit as a plain module, in operations that torch.export and ONNX have."""

import copy
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map

from .._errors import InputError, require_extra
from .._tensors import CPU, as_tensor
from ..censoring._curves import LawModel, ResidualModel
from ..censoring._law import ShiftedLaw
from ..censoring._levels import central_level
from ..censoring._outcome import check_times
from ..design._layout import INTERCEPT, SLOPES
from ._result import LinearResult, NeuralResult, Result, within_horizon
from .storage._atomic import check_file, replacing


class _Affine(nn.Module):
    """In float64, which keeps a feature near 1e9 exact."""

    weight: Tensor
    bias: Tensor

    def __init__(self, weight: Tensor, bias: Tensor) -> None:
        super().__init__()
        self.register_buffer("weight", weight.to(CPU, copy=True).contiguous())
        self.register_buffer("bias", bias.to(CPU, copy=True))

    def forward(self, x: Tensor) -> Tensor:
        return x.double() @ self.weight + self.bias


class _Steps(nn.Module):
    """A step curve, read by halving: ONNX has no search in a sorted list."""

    knots: Tensor
    values: Tensor

    def __init__(self, model: ResidualModel) -> None:
        super().__init__()
        knots, values = model.residuals.to(CPU)
        self._bits = len(knots).bit_length()
        self.register_buffer("knots", nn.functional.pad(knots, (1, 2**self._bits), value=torch.inf))
        self.register_buffer("values", nn.functional.pad(values, (1, 0), value=1))

    def forward(self, log_times: Tensor, x: Any, central: Tensor) -> Tensor:
        z = log_times - central[:, None].double()
        passed = torch.zeros_like(z, dtype=torch.int64)
        for bit in reversed(range(self._bits)):
            further = passed + 2**bit
            passed = torch.where(self.knots[further] <= z, further, passed)
        return torch.where(z.isnan(), torch.nan, self.values[passed].float())


class _Smooth(nn.Module):
    """A smooth law, with location and scale from the features or from a network's columns."""

    knots: Tensor
    log_slopes: Tensor
    offset: Tensor
    columns: Tensor
    limits: Tensor

    def __init__(self, model: Any) -> None:
        super().__init__()
        errors, self._is_linear = model.errors.to(CPU), isinstance(model, LawModel)
        self.register_buffer("knots", errors.knots.float())
        self.register_buffer("log_slopes", errors.log_slopes.float())
        self.register_buffer(
            "offset", getattr(errors, "offset", errors.knots.new_zeros(())).float()
        )
        if self._is_linear:
            self._on_prediction = model.on_prediction
            self.location = _Affine(model.slopes[:, None], model.intercept.view(1))
            self.spread = _Affine(model.spread_slopes[:, None], model.spread_intercept.view(1))
            self.register_buffer("columns", model.spread_columns.to(CPU, copy=True))
            self.register_buffer("limits", model.spread_limits.to(CPU, copy=True))

    def forward(self, log_times: Tensor, x: Tensor, central: Tensor) -> Tensor:
        location, scale = x[:, :1], x[:, 1:]
        if self._is_linear:
            x = central[:, None] if self._on_prediction else x
            location, spread = self.location(x), self.spread.bias
            if len(self.columns):
                low, high = self.limits
                spread = self.spread(x[:, self.columns].double().maximum(low).minimum(high))
            scale = spread.float().exp()
        z = (log_times - location.double()).float() / scale
        return ShiftedLaw(self.knots, self.log_slopes, self.offset).at(z)


class Predictor(nn.Module):
    log_times: Tensor | None

    def __init__(self, result: Result, times: Any) -> None:
        super().__init__()
        self._count, self._central = len(result.levels), central_level(result.levels)
        self._several, model = result.several, result.record.curve_model
        self.network = (
            copy.deepcopy(result.network).cpu() if isinstance(result, NeuralResult) else None
        )
        if isinstance(result, LinearResult):
            coef = result.estimate.coef
            self.linear = _Affine(coef[:, SLOPES].T, coef[:, INTERCEPT])
        if times is not None:
            times = check_times(times).cpu()
            within_horizon(float(times.max()) or 1e-300, result.record.options["horizon"])
            self.curves = _Steps(model) if isinstance(model, ResidualModel) else _Smooth(model)
        self.register_buffer("log_times", None if times is None else times.log())
        self.eval().requires_grad_(False)

    def forward(self, x: Any) -> Tensor | tuple[Tensor, Tensor]:
        out = self.linear(x) if self.network is None else self.network.columns(x)
        central = out[:, self._central]
        log_time = (out[:, : self._count] if self._several else central).float()
        if self.log_times is None:
            return log_time
        x = x if self.network is None else out[:, self._count :]
        return log_time, self.curves(self.log_times, x, central)


def export(result: Result, path: Path, times: Any, example: Any, *, overwrite: bool) -> None:
    if path.suffix not in (".pt2", ".onnx"):
        raise InputError(f"An export is written as .pt2 or .onnx, not as {path.name!r}.")
    if path.suffix == ".onnx":
        require_extra("onnxscript", "onnx", "Writing ONNX")
    check_file(path, overwrite=overwrite)
    if example is None and not result.schema.features:
        raise InputError("This network has its own encoder. Give a batch of its input as example.")
    if example is None:
        example = torch.zeros(2, len(result.schema.terms))
    if not isinstance(example, dict | list | tuple):
        example = as_tensor("example", example)
    # Exporting takes a size of 1 as fixed.
    example = tree_map(lambda part: torch.cat([part[:1], part[-1:]]).cpu(), example)
    rows = torch.export.Dim("rows")
    shapes, module = (tree_map(lambda _: {0: rows}, example),), Predictor(result, times)
    with replacing(path) as draft:
        if path.suffix == ".pt2":
            with draft.open("wb") as file:
                program = torch.export.export(module, (example,), dynamic_shapes=shapes)
                torch.export.save(program, file)
        else:
            torch.onnx.export(
                module,
                (example,),
                draft,
                dynamic_shapes=shapes,
                input_names=["x"] if isinstance(example, Tensor) else None,
                output_names=["log_time", "survival"][: 1 if times is None else 2],
                external_data=False,
                verbose=False,
            )
