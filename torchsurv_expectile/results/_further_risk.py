"""The chance of an event within a further time, for rows that have each lasted their own."""

import numpy as np
import torch
from torch import Tensor

from .._errors import InputError, Note, counted
from .._tensors import CPU, bad_rows
from ..curves._survival import Curves
from ._record import Record


def checked_starts(values: np.ndarray, name: str) -> tuple[Tensor, list[str]]:
    """A column of times that have been lasted, and a note on its gaps, which stay NaN."""
    start = torch.tensor(values, dtype=torch.float64, device=CPU)
    if (start < 0).any():
        raise InputError(f"The given column {name!r} is negative: {bad_rows(start < 0, start)}.")
    gaps = int(start.isnan().sum())
    note = Note(
        f"{name!r} is missing in {counted(gaps, 'row')}, whose curves are left empty.",
        "given_missing",
    )
    return start, [note] if gaps else []


def risks_within(record: Record, curves: Curves, within: Tensor) -> tuple[Tensor, int]:
    """Shape (n, T): P(the event by start + within | alive at start).

    It also counts the rows for which some such time passes the horizon or the end of follow-up.
    """
    start = torch.zeros_like(curves.location) if curves.start is None else curves.start
    times = start[:, None] + within.to(start.device)
    end = min(record.end_of_follow_up(), curves.horizon)
    return 1 - curves.free_of_event(times), int((times > end).any(1).sum())


def late_risk_notes(record: Record, count: int) -> list[str]:
    end, horizon = record.end_of_follow_up(), record.options["horizon"]
    limit, outcome = f"the end of follow-up at {end:g}", "No data can check those risks."
    if horizon is not None and horizon <= end:
        limit, outcome = f"the horizon of {horizon:g}", "Those risks are left empty."
    elif horizon is not None:
        outcome += f" Beyond the horizon of {horizon:g} they are left empty."
    note = Note(
        f"In {counted(count, 'row')}, the time lasted and the further time pass {limit}. {outcome}",
        "beyond_follow_up",
    )
    return [note] if count else []
