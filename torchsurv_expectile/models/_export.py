"""A fit as a plain module, in operations that torch.export and ONNX have."""

import copy
import logging
import math
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map

from .._errors import Caution, InputError, Note, listing, require_extra, warn
from .._tensors import CPU, as_tensor
from ..censoring._expectile import central_level
from ..censoring._outcome import check_times
from ..curves._distribution import ShiftedDistribution
from ..curves._survival import Curves, HazardMultipliers, ParametricModel, ResidualModel
from ..design._terms import INTERCEPT, SLOPES
from ..results._result import LinearResult, NeuralResult, Result, within_horizon
from ..results.analysis._conformal import JUST_BELOW
from ..results.storage._files import check_file, replacing

# It stands in for time 0, which is within every horizon but is not above 0 as the check asks.
_EARLIEST = 1e-300
# A column whose range is a smaller share of its values has only four digits left in float32.
_FLOAT32_SPAN = 1e-3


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

    def time_of(self, score: float, x: Any, central: Tensor) -> Tensor:
        """Shape (n,), in float64: the lower bound that goes with a conformal score."""
        return (
            JUST_BELOW * (central.double() + central.new_tensor(score, dtype=torch.float64)).exp()
        )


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
        location, scale = self._location_and_scale(x, central)
        if getattr(self, "log_cuts", None) is None:  # an earlier pickle has none
            return self._errors(torch.float32).at((log_times - location.double()).float() / scale)
        return self.of(x, central, torch.float32).cumulative_hazard(log_times.float()).neg().exp()

    def of(self, x: Tensor, central: Tensor, dtype: torch.dtype = torch.float64) -> Curves:
        """The rows' curves. A step at a tied time is too narrow for onnxruntime's float32."""
        location, scale = (part[:, 0].to(dtype) for part in self._location_and_scale(x, central))
        multipliers = None
        if self.log_cuts is not None:
            multipliers = HazardMultipliers(self.log_cuts.to(dtype), x[:, 2:].to(dtype))
        return Curves(self._errors(dtype), location, scale, multipliers=multipliers)

    def time_of(self, score: float, x: Tensor, central: Tensor) -> Tensor:
        """Shape (n,), in float64: the lower bound that goes with a conformal score."""
        hazard = self.knots.new_full((1,), math.exp(score), dtype=torch.float64)
        return JUST_BELOW * self.of(x, central).log_time_of(hazard)[:, 0].exp()

    def _errors(self, dtype: torch.dtype) -> ShiftedDistribution:
        return ShiftedDistribution(
            *(t.to(dtype) for t in (self.knots, self.log_slopes, self.offset))
        )

    def _location_and_scale(self, x: Tensor, central: Tensor) -> tuple[Tensor, Tensor]:
        if not self._is_linear:
            return x[:, :1], x[:, 1:2]
        features = central[:, None] if self._on_prediction else x
        location = self.location(features)
        return location, self._log_scale(features).float().exp().expand_as(location)

    def _log_scale(self, features: Tensor) -> Tensor:
        """Linear in the scale's features, each held within its limits."""
        if not len(self.columns):
            return self.spread.bias
        low, high = self.limits
        return self.spread(features[:, self.columns].double().maximum(low).minimum(high))


SmoothCurves = _Smooth  # pickles name the latter


def checked_times(result: Result, times: Any) -> Tensor | None:
    if times is None:
        return None
    times = check_times(times).cpu()
    within_horizon(float(times.max()) or _EARLIEST, result.record.options["horizon"])
    return times


class Predictor(nn.Module):
    """From encoded features to log times in float32: shape (n,), or (n, k) for several levels.

    With ``times``, it gives a pair: those, and the survival probabilities, of shape (n, T).
    """

    log_times: Tensor | None

    def __init__(self, result: Result, times: Any, *, with_curves: bool = False) -> None:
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
            raise InputError(
                "With competing events, this export gives only log times: drop times, or export "
                "with raw=True."
            )
        times = checked_times(result, times)
        if times is not None or with_curves:
            model = result.record.curve_model
            self.curves = _Steps(model) if isinstance(model, ResidualModel) else _Smooth(model)
        self.register_buffer("log_times", None if times is None else times.log())
        self.eval().requires_grad_(False)

    def forward(self, x: Any) -> Tensor | tuple[Tensor, Tensor]:
        log_time, *for_curves = self.parts(x)
        if self.log_times is None:
            return log_time
        return log_time, self.curves(self.log_times, *for_curves)

    def parts(self, x: Any) -> tuple[Tensor, Any, Tensor]:
        """The log times; and what ``curves`` reads, which ends with the central level's."""
        columns = self.linear(x) if self.network is None else self.network.columns(x)
        central = columns[:, self._central]
        log_time = (columns[:, : self._count] if self._several else central).float()
        return log_time, x if self.network is None else columns[:, self._count :], central


def _difference_notes(result: Result, times: Any, example: Any) -> list[str]:
    """Where an export of the encoded terms does not predict as the fit does."""
    differences = []
    if filled := [f.name for f in result.schema.read_features if f.fill is not None]:
        differences.append(
            f"it gives NaN for a gap that the fit would fill, as in {listing(map(repr, filled))}"
        )
    if times is not None and isinstance(result, LinearResult) and result.imputations:
        differences.append("its survival is not pooled over the imputations")
    limits = (result.record.limits or {}).items()
    coarse = [name for name, (low, high) in limits if 0 < high - low < _FLOAT32_SPAN * abs(high)]
    if coarse and getattr(example, "dtype", None) != torch.float64:
        differences.append(f"its float32 input rounds {listing(map(repr, coarse))}")
    caution = Caution(
        f"This export differs from the fit: {'; and '.join(differences)}. An ONNX export with "
        "raw=True does not.",
        "export_differs",
    )
    return [caution] if differences else []


def check_export(path: Path, *, overwrite: bool) -> None:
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


def export(result: Result, path: Path, times: Any, example: Any, *, overwrite: bool) -> None:
    """Write the result's ``Predictor``, for any number of rows, in the format of the suffix."""
    check_export(path, overwrite=overwrite)
    example = _two_rows(result, example)
    rows = torch.export.Dim("rows")
    module = Predictor(result, times)
    warn(*_difference_notes(result, times, example))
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


def onnx_program(module: nn.Module, example: Any, shapes: tuple[Any], outputs: list[str]) -> Any:
    # It would list each operator of torchvision that it does not find.
    logging.getLogger("torch.onnx._internal.exporter._registration").setLevel(logging.ERROR)
    return torch.onnx.export(
        module,
        (example,),
        dynamic_shapes=shapes,
        input_names=["x"] if isinstance(example, Tensor) else None,
        output_names=outputs,
        dynamo=True,
        verbose=False,
    )


def _write_onnx(module: Predictor, example: Any, shapes: tuple[Any], path: Path) -> None:
    outputs = ["log_time"] if module.log_times is None else ["log_time", "survival"]
    onnx_program(module, example, shapes, outputs).save(path, external_data=False)
