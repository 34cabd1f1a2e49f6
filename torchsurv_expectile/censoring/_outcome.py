"""The one check of outcomes and levels that every route shares."""

from collections.abc import Sequence, Sized
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._errors import InputError, check_number, listing
from .._tensors import as_tensor, as_vector, back_to, bad_rows, exact, exact_device


def check_levels(tau: float | Sequence[float]) -> tuple[tuple[float, ...], bool]:
    """Return the levels, and whether they came as a sequence, which adds an axis to results."""
    given: Any = tau.tolist() if hasattr(tau, "tolist") else tau
    several = isinstance(given, Sequence) and not isinstance(given, str)
    levels = tuple(check_number("tau", level, below=1) for level in (given if several else [given]))
    if not levels or len(set(levels)) < len(levels):
        raise InputError(f"tau must hold one or more different levels; got {tau!r}.")
    return levels, several


def central_level(levels: Sequence[float]) -> int:
    """The position of the level nearest 0.5, which stands for a model where one is needed."""
    return min(range(len(levels)), key=lambda k: (round(abs(levels[k] - 0.5), 12), levels[k]))


def check_length(name: str, values: Sized, rows: int) -> None:
    if len(values) != rows:
        raise InputError(f"{name} has {len(values):,} rows, but time has {rows:,}.")


def check_outcome(
    event: Any, time: Any, *, min_time: float | None = None, needs_log: bool = True
) -> tuple[Tensor, Tensor]:
    """Return ``event`` as bool and ``time`` as float64, or say what is wrong with them.

    ``needs_log`` refuses an event at time 0, whose logarithm is not finite.
    """
    time = exact(as_vector("time", time))
    event = as_vector("event", event).detach().to(time.device)
    check_length("event", event, len(time))
    if event.dtype != torch.bool and ((event != 0) & (event != 1)).any():
        seen = listing(f"{value:g}" for value in event.unique().tolist())
        raise InputError(
            f"event must be 1 for an event and 0 for censoring, but it holds {seen}. Recode it, "
            "and check that the arguments run (event, time)."
        )
    event = event.bool()
    if not (usable := (time >= 0) & (time < torch.inf)).all():
        raise InputError(f"time must be finite and not negative: {bad_rows(~usable, time)}.")
    if min_time is not None:
        time = time.clamp_min(check_number("min_time", min_time))
    if needs_log and (at_zero := event & (time == 0)).any():
        raise InputError(
            f"An event at time 0 has no log time: {bad_rows(at_zero, time)}. Set min_time to the "
            "least time that could have been recorded, such as half a day."
        )
    return event, time


def check_times(times: Any) -> Tensor:
    times = as_tensor("times", times)
    times = exact(as_vector("times", times[None] if times.ndim == 0 else times))
    if not len(times) or not ((times >= 0) & times.isfinite()).all():
        raise InputError(f"times must be finite and not negative; got {listing(times.tolist())}.")
    return times


def check_weights(name: str, weights: Tensor) -> None:
    if not (usable := (weights >= 0) & (weights < torch.inf)).all():
        raise InputError(f"{name} must be finite and not negative: {bad_rows(~usable, weights)}.")


def _stratum_codes(strata: Any) -> Tensor:
    labels = np.asarray(strata.cpu() if isinstance(strata, Tensor) else strata)
    try:
        missing = bool((labels != labels).any()) or (labels.dtype == object and None in labels)
        codes = np.unique(labels, return_inverse=True)[1].reshape(labels.shape)
    except TypeError:
        missing = True
    if missing:
        raise InputError("strata must give every row a label of one type, with none missing.")
    return as_vector("strata", codes)


@dataclass(frozen=True)
class Outcome:
    """All that is known of each subject apart from the features."""

    event: Tensor
    time: Tensor
    strata: Tensor | None = None
    weights: Tensor | None = None

    @classmethod
    def checked(
        cls,
        event: Any,
        time: Any,
        *,
        strata: Any = None,
        weights: Any = None,
        min_time: float | None = None,
    ) -> "Outcome":
        event, time = check_outcome(event, time, min_time=min_time)
        if strata is not None:
            strata = _stratum_codes(strata).to(time.device)
            check_length("strata", strata, len(time))
        if weights is not None:
            weights = exact(as_vector("weights", weights), time.device)
            check_length("weights", weights, len(time))
            check_weights("weights", weights)
        return cls(event, time, strata, weights)

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Tensor | slice) -> "Outcome":
        return Outcome(**{k: v[rows] for k, v in vars(self).items() if v is not None})

    def to(self, device: torch.device) -> "Outcome":
        device = exact_device(device)
        return Outcome(**{k: v.to(device) for k, v in vars(self).items() if v is not None})

    def restricted(self, horizon: float | None) -> "Outcome":
        if horizon is None:
            return self
        event, time = cut_at(self.event, self.time, horizon)
        return replace(self, event=event, time=time)

    def require_event(self) -> None:
        if not self.event.any():
            raise InputError(
                f"The cohort has no event among its {len(self):,} rows, so nothing can be "
                "estimated. Check which values of event mark one."
            )


def cut_at(event: Tensor, time: Tensor, horizon: float) -> tuple[Tensor, Tensor]:
    return event | (time >= horizon), time.clamp_max(horizon)


def restrict(event: Any, time: Any, *, horizon: float) -> tuple[Tensor, Tensor]:
    """Turn an outcome for T into one for min(T, horizon).

    Everyone followed to the horizon is known to have reached it, so counts as observed there.

    Args:
        event: Shape (n,), true for an event and false for censoring.
        time: Shape (n,), the observed times.
        horizon: A time that some subjects were followed to.

    Example:
        >>> event, time = restrict([1, 0, 0], [2.0, 3.0, 9.0], horizon=5)
        >>> event.tolist(), time.tolist()
        ([True, False, True], [2.0, 3.0, 5.0])
    """
    time = as_vector("time", time)
    checked = check_outcome(event, time, needs_log=False)
    event, cut = cut_at(*checked, check_number("horizon", horizon))
    return event.to(time.device), back_to(cut, time.device)
