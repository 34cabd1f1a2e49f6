"""A head's options, as stored in a tensor, and the checks of what users give to its output."""

import math
import struct
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._errors import InputError, check_number
from .._tensors import as_tensor, as_vector, is_traced
from ..censoring._outcome import Outcome, bounded, check_times
from ..censoring._settings import check_cuts, check_levels

# The tensor starts with this, by which it is told from memory that was never written.
_MARK = b"tse head"
_DEFAULTS = {"levels": (0.5,), "horizon": None, "min_time": None}


class Settings(NamedTuple):
    levels: tuple[float, ...]
    several: bool
    horizon: float | None
    min_time: float | None
    validate: bool
    cuts: int = 0

    @classmethod
    def checked(
        cls,
        tau: float | Sequence[float],
        horizon: float | None,
        min_time: float | None,
        validate: bool,
        cuts: int,
    ) -> "Settings":
        return cls(
            *check_levels(tau),
            horizon=None if horizon is None else check_number("horizon", horizon),
            min_time=None if min_time is None else check_number("min_time", min_time),
            validate=bool(validate),
            cuts=check_cuts(cuts),
        )

    def as_tensor(self, like: Tensor) -> Tensor:
        """The bytes of the float64 values, each as one number of ``like``'s floating type.

        Whole numbers below 256 survive a cast to half precision, and an average of equal states.
        """
        numbers = (self.cuts, self.horizon or 0, self.min_time or 0, *self.levels)
        return like.new_tensor(list(_MARK + struct.pack(f"<{len(numbers)}d", *numbers)))

    def stored_in(self, tensor: Tensor) -> "Settings | None":
        """These settings with the values that the tensor holds, or None if it holds none."""
        values = tensor.detach().to("cpu").flatten().float().round().to(torch.uint8)
        content = bytes(values.tolist())
        if not content.startswith(_MARK) or len(content) % 8 or len(content) < 40:
            return None
        _, cuts, horizon, min_time, *levels = struct.unpack(f"<{len(content) // 8}d", content)
        return self._replace(
            levels=tuple(levels), horizon=horizon or None, min_time=min_time or None, cuts=int(cuts)
        )

    def completed_by(self, stored: "Settings") -> "Settings":
        """These settings, with the stored value of each that was left at its default."""
        unset = [name for name, value in _DEFAULTS.items() if getattr(self, name) == value]
        return self._replace(**{name: getattr(stored, name) for name in unset})

    def differing_from(self, other: "Settings") -> str:
        """Such as "tau=0.2, horizon=500"; empty if there is no difference."""
        tau = self.levels[0] if len(self.levels) == 1 else list(self.levels)
        shown = {"levels": f"tau={tau}", "cuts": f"cuts={self.cuts}"}
        shown |= {name: f"{name}={getattr(self, name)}" for name in ("horizon", "min_time")}
        return ", ".join(
            text for name, text in shown.items() if getattr(self, name) != getattr(other, name)
        )


def tensor_of(name: str, values: Any) -> Tensor:
    """``as_tensor``, which goes through NumPy, or a form of it that can be compiled."""
    if torch.compiler.is_compiling() and not isinstance(values, Tensor):
        return torch.tensor(values)
    return as_tensor(name, values)


def per_row(name: str, values: Any, shape: torch.Size) -> Tensor:
    """A vector, from one value for each place in ``shape``, or in its first axes.

    So with shape (subjects, visits), a subject's one outcome serves for all its visits.
    """
    values = tensor_of(name, values)
    if len(shape) == 1 and values.ndim:
        values = as_vector(name, values)
        if values.shape[0] != shape[0]:
            raise InputError(f"{name} has {len(values):,} rows, but the head got {shape[0]:,}.")
        return values
    axes = (*values.shape, *[1] * (len(shape) - values.ndim))
    is_too_short = values.ndim and axes[0] != shape[0]
    fits = all(own in (1, wanted) for own, wanted in zip(axes, shape, strict=False))
    if len(axes) > len(shape) or is_too_short or not fits:
        raise InputError(
            f"{name} must have shape {tuple(shape)}, as the head's output has, or only its first "
            f"axes; got {tuple(values.shape)}."
        )
    return values.reshape(axes).expand(shape).flatten()


def mask_of(mask: Any, shape: torch.Size, settings: Settings) -> Tensor | None:
    if mask is None:
        return None
    mask = per_row("mask", mask, shape)
    is_checked = settings.validate and not is_traced() and mask.dtype != torch.bool
    if is_checked and ((mask != 0) & (mask != 1)).any():
        raise InputError("mask must be 1 for the rows that count and 0 for padding.")
    return mask.bool()


def batch_outcome(
    given: Mapping[str, Any], mask: Tensor | None, like: Tensor, settings: Settings
) -> Outcome:
    """The checked outcome of the rows of ``like``, censored at the horizon.

    A row outside the mask is censored at time 0, which says nothing, whatever its padding held.
    """
    columns = {
        name: per_row(name, values, like.shape)
        for name, values in given.items()
        if values is not None and name != "resolution"
    }
    resolution = given.get("resolution")
    if mask is not None:
        columns = {
            name: values.masked_fill(~mask.to(values.device), 0) for name, values in columns.items()
        }
    if settings.validate and not is_traced():
        Outcome.checked(**columns, min_time=settings.min_time, resolution=resolution)
    time = columns["time"]
    if not time.is_floating_point():
        time = time.to(like.dtype)
    if "upper" in columns or resolution is not None:
        upper = columns["upper"].to(time) if "upper" in columns else None
        columns |= bounded(columns["event"].to(time.device), time, upper, resolution)._asdict()
        time = columns["time"]
    if settings.min_time is not None:
        time = time.clamp_min(settings.min_time)
        if mask is not None:
            time = time * mask.to(time.device)
    # A batch cannot tell whether any bounds in the cohort hold the horizon: see ``censored_at``.
    end = None if given.get("upper") is not None else settings.horizon
    if end is not None and resolution is not None:
        end = resolution * math.ceil(end / resolution - 1e-9)
    return Outcome(**columns | {"time": time}).censored_at(end)


def asked_times(times: Any, like: Tensor, settings: Settings, *, has_start: bool) -> Tensor:
    """Shape (T,) for all rows, or (n, T) from times of shape (*like.shape, T).

    One column for a plain batch is times for all rows, unless the rows have starts too.
    """
    times = torch.atleast_1d(tensor_of("times", times))
    is_for_each = times.shape[:-1] == like.shape
    is_column = times.ndim == 2 and times.shape[1] == 1 and like.ndim == 1
    is_shared = not is_for_each or (is_column and not has_start)
    is_checked = settings.validate and not is_traced()
    if is_shared and times.ndim > 1 and not is_column and (is_checked or like.ndim > 1):
        raise InputError(
            f"times must have shape (T,) for all rows, or {(*like.shape, 'T')} for each; got "
            f"{tuple(times.shape)}.".replace("'", "")
        )
    if is_checked and is_shared:
        check_times(times)
    if is_checked and not is_shared:
        _check_known("times", times)
    times = times.to(like.dtype).to(like.device)
    return times.flatten() if is_shared else times.flatten(0, -2)


def starts_of(given: Any, like: Tensor, settings: Settings) -> Tensor | None:
    """Shape (n,): the times that the rows are known to have outlived."""
    if given is None:
        return None
    starts = per_row("given", given, like.shape)
    if settings.validate and not is_traced():
        _check_known("given", starts)
    return starts.to(like.dtype).to(like.device)


def _check_known(name: str, times: Tensor) -> None:
    """A row's own time may be NaN, as padding, and then so is its result."""
    if ((times < 0) | times.isinf()).any():
        raise InputError(f"{name} must be finite and not negative. Pad it with 0 or NaN.")
