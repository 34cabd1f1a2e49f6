"""Events that are known only to lie between two times."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._errors import InputError, check_number
from .._tensors import bad_rows

# Bounds that differ by less than this share of the time are one exact time.
_NARROWEST = 1e-6


class Bounded(NamedTuple):
    event: Tensor
    time: Tensor
    """The middle of an event's bounds."""
    lower: Tensor
    upper: Tensor
    """For an exact event or a censored row, both bounds are its time."""


def bounded(
    event: Tensor | None, time: Tensor, upper: Tensor | None, resolution: float | None
) -> Bounded:
    """From a user's columns, where an event lies in (time, upper] or in [time, time + resolution).

    An ``upper`` that is NaN or infinite is no bound, and a ``time`` that is NaN or −∞ beside a
    bound is 0. Without ``event``, the rows with a bound are the events.
    """
    if resolution is not None:
        if upper is not None or event is None:
            raise InputError("resolution takes the place of upper, and needs event.")
        upper = torch.where(event != 0, time + check_number("resolution", resolution), time)
    assert upper is not None
    has_bound = upper < torch.inf
    lower = torch.where(~(time > -torch.inf) & has_bound, 0, time)
    upper = torch.where(has_bound, upper, lower)
    upper = torch.where((upper - lower).abs() > _NARROWEST * lower, upper, lower)
    return Bounded(has_bound if event is None else event, (lower + upper) / 2, lower, upper)


def check_bounds(rows: Bounded) -> None:
    if (reversed_ := rows.upper < rows.lower).any():
        raise InputError(f"upper must not come before time: {bad_rows(reversed_, rows.upper)}.")
    if (negative := rows.lower < 0).any():
        raise InputError(f"time must not be negative: {bad_rows(negative, rows.lower)}.")
    if (censored := is_censored_within(rows.event, rows.lower, rows.upper)).any():
        raise InputError(f"{CENSORED_WITHIN}: {bad_rows(censored, rows.upper)}.")


CENSORED_WITHIN = "A row whose upper is after its time had the event, but event says otherwise"


def is_censored_within(event: Any, lower: Any, upper: Any) -> Any:
    return (event == 0) & (upper > lower) & (upper < torch.inf)
