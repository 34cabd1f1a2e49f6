"""What the losses and ``ResidualCurves`` share: levels, shapes, and tables kept in float64.

Released programs call ``numpy()`` on quantiles and restricted means outside ``no_grad``. A plain
tensor with a gradient would refuse that, so those results are made ``readable``.
"""

from collections.abc import Callable, Sequence
from dataclasses import astuple
from typing import Any, Literal, Self, get_args

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

from .._errors import InputError, Note, check_choice, check_number, warn
from .._tensors import CPU, as_vector, exact_device
from ..censoring._outcome import check_length, check_outcome
from ..censoring._settings import check_levels
from ..censoring._weights import Diagnostics

Reduction = Literal["mean", "sum", "none"]
# These take the values alone.
_READERS = ("numpy", "__array__", "__format__", "__reduce_ex__", "__deepcopy__")


class ExactState(nn.Module):
    """Tables hold float64 values as int64 bit patterns.

    ``module.half()`` casts every floating buffer, which would merge distinct times, and MPS cannot
    hold float64 at all. A table that changes in training is saved and moved like a buffer, but is
    not one: weight averaging and DDP take a buffer's size as fixed.
    """

    _changing: tuple[str, ...] = ()

    def _add_buffers(self, *names: str) -> None:
        for name in names:
            self.register_buffer(name, torch.zeros(0, dtype=torch.int64))

    def _add_changing(self, *names: str) -> None:
        self._changing = names
        for name in names:
            setattr(self, name, torch.zeros(0, dtype=torch.int64))

    def _store(self, name: str, values: Tensor) -> None:
        """A module that has been moved to a device keeps its tables there."""
        bits, device = values.contiguous().view(torch.int64), getattr(self, name).device
        setattr(self, name, bits if device.type in ("cpu", "meta") else bits.to(device))

    def _stored(self, name: str, device: torch.device) -> Tensor:
        return getattr(self, name).to(exact_device(device)).view(torch.float64)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        for name in self._changing:
            setattr(self, name, fn(getattr(self, name)))
        return super()._apply(fn, recurse)

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        destination.update({prefix + name: getattr(self, name) for name in self._changing})

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        # A buffer's length is the cohort's, which a new module does not know yet.
        for name, buffer in list(self.named_buffers(recurse=False)):
            if prefix + name in state_dict:
                setattr(self, name, buffer.new_empty(state_dict[prefix + name].shape))
        for name in self._changing:
            table = state_dict.pop(prefix + name, None)
            if table is not None:
                setattr(self, name, table.to(getattr(self, name).device, copy=True))
        super()._load_from_state_dict(state_dict, prefix, *args)


def as_columns(estimate: Tensor, rows: int, levels: int) -> Tensor:
    """``estimate`` with shape (rows, levels). It is never broadcast."""
    if estimate.shape == (rows, levels):
        return estimate
    has_one_per_row = estimate.shape == (rows,) or (rows == 1 and estimate.ndim == 0)
    if levels == 1 and has_one_per_row:
        return estimate.reshape(rows, 1)
    if levels == 1 and estimate.ndim == 2 and len(estimate) == rows:
        raise InputError(
            f"estimate must have shape ({rows}, 1) or ({rows},); got {tuple(estimate.shape)}. If "
            "its columns are expectile levels, take one level, such as estimate[:, 0]."
        )
    raise InputError(
        f"estimate must have shape ({rows}, {levels}), with a row for each subject and a column "
        f"for each level or time asked for; got {tuple(estimate.shape)}."
    )


class CensoredLoss(ExactState):
    """The base of the losses."""

    def __init__(
        self,
        *,
        tau: float | Sequence[float] = 0.5,
        reduction: Reduction = "mean",
        min_time: float | None = None,
        validate: bool = True,
    ) -> None:
        super().__init__()
        check_choice("reduction", reduction, get_args(Reduction))
        self._levels, self._several = check_levels(tau)
        self.reduction = reduction
        self.min_time = None if min_time is None else check_number("min_time", min_time)
        self.validate = validate

    @property
    def tau(self) -> float | tuple[float, ...]:
        return self._levels if self._several else self._levels[0]

    def extra_repr(self) -> str:
        return f"tau={self.tau}, reduction={self.reduction!r}"

    @property
    def _checks(self) -> bool:
        # Checking values reads them on the host, which would break a compiled graph.
        return self.validate and not torch.compiler.is_compiling()

    def _batch(self, estimate: Tensor, event: Any, time: Any) -> tuple[Tensor, Tensor, Tensor]:
        """The estimate as float32 or wider columns, the event as bool, and the time."""
        event, time = as_vector("event", event), as_vector("time", time)
        check_length("event", event, len(time))
        if self._checks:
            check_outcome(event, time, min_time=self.min_time)
        columns = as_columns(estimate, len(time), len(self._levels))
        if not time.is_floating_point():
            time = time.to(exact_device(time.device)).double()
        if self.min_time is not None:
            time = time.clamp_min(self.min_time)
        dtype = torch.promote_types(estimate.dtype, torch.float32)
        return columns.to(dtype), event.to(columns.device).bool(), time

    @staticmethod
    def _log(time: Tensor, like: Tensor) -> Tensor:
        """log(time), taken in the wider of the two types, in ``like``'s type and device."""
        wide = time.to(torch.promote_types(time.dtype, like.dtype))
        return wide.log().to(like.dtype).to(like.device)

    def _reduce(self, losses: Tensor) -> Tensor:
        if self.reduction == "none":
            return losses if self._several else losses[:, 0]
        total = losses.sum()
        return total if self.reduction == "sum" else total / max(len(losses), 1)


class HorizonLoss(CensoredLoss):
    """A loss whose state has its horizon, and what the training cohort's follow-up supports."""

    # An earlier release's pickle has neither, so these are the class's own values too.
    horizon: float | None = None
    diagnostics: Diagnostics | None = None

    def extra_repr(self) -> str:
        return super().extra_repr() + (f", horizon={self.horizon:g}" if self.horizon else "")

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        """The horizon and the diagnostics go as one table, if there are any."""
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self.horizon or self.diagnostics:
            numbers = [self.horizon or 0, *(astuple(self.diagnostics) if self.diagnostics else ())]
            table = torch.tensor(numbers, dtype=torch.float64, device=CPU)
            destination[prefix + "cohort"] = table.view(torch.int64)

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        table = state_dict.pop(prefix + "cohort", None)
        if table is not None:
            horizon, *numbers = table.cpu().view(torch.float64).tolist()
            if self.horizon not in (None, horizon):
                note = Note(
                    f"This state was trained with horizon={horizon or None}, and the loss was "
                    f"built with {self.horizon:g}. It now has the former.",
                    "other_settings",
                )
                warn(note)
            self.horizon = horizon or None
            self.diagnostics = None
            if numbers:
                rows, events, coverage, size, largest, clipped = numbers
                self.diagnostics = Diagnostics(
                    int(rows), int(events), coverage, size, largest, int(clipped)
                )
        super()._load_from_state_dict(state_dict, prefix, *args)


class _Readable(Tensor):
    @classmethod
    def __torch_function__(
        cls, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        with torch._C.DisableTorchFunctionSubclass():  # noqa: SLF001 - as torch's manual has it
            if func.__name__ in _READERS:
                return func(args[0].detach(), *args[1:], **kwargs or {})
            return tree_map_only(Tensor, readable, func(*args, **kwargs or {}))


def readable(values: Tensor) -> Tensor:
    is_plain = type(values) is Tensor and not torch.compiler.is_compiling()
    return values.as_subclass(_Readable) if values.requires_grad and is_plain else values
