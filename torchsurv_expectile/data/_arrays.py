"""A cohort that comes as tensors or arrays, and what ``min_time`` does to any cohort."""

import math
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._errors import Caution, InputError, Note, counted, listing
from .._tensors import as_tensor, as_vector, bad_rows
from ..censoring._outcome import Outcome, check_length, has_no_follow_up
from ._start_stop import (
    checked_subjects,
    copies_note,
    first_copies,
    joined_notes,
    joined_rows,
    without_lone_clusters,
)

_MOST_IMPUTATIONS = 1_000
# It matters if another value could move an effect by this many standard errors.
_MOST_SHIFT = 0.25


def check_imputations(name: str, numbers: np.ndarray) -> np.ndarray:
    numbers = np.nan_to_num(numbers)
    found = np.unique(numbers[numbers != 0])
    if not 2 <= len(found) <= _MOST_IMPUTATIONS or (found < 0).any() or (found % 1).any():
        raise InputError(
            f"{name} must number 2 to {_MOST_IMPUTATIONS:,} imputations from 1, with 0 for any "
            f"original rows; it has {listing(f'{number:g}' for number in np.unique(numbers))}."
        )
    return numbers


def no_follow_up_note(entry: str, rows: int, events: int, cited: str) -> str:
    return Note(
        f"Dropped {counted(rows, 'row')}, with {counted(events, 'event')}, for having no "
        f"follow-up: {entry} equals the time in {cited}.",
        "no_follow_up",
    )


def with_subjects(columns: dict[str, Any]) -> dict[str, Any]:
    """An ``id`` makes the clusters, unless they are given, and with ``entry`` the subjects."""
    columns = dict(columns)
    ids = columns.pop("id", None)
    if ids is not None and columns.get("cluster") is None:
        columns["cluster"] = ids
    if ids is not None and columns.get("entry") is not None:
        columns["subject"] = ids
    return columns


def _cite_positions(rows: np.ndarray) -> str:
    return listing((f"row {row}" for row in rows[:10].tolist()), len(rows))


class Arrays(NamedTuple):
    x: Tensor
    outcome: Outcome
    notes: list[str]
    dropped: int

    @classmethod
    def checked(
        cls, x: Any, event: Any, time: Any, min_time: float | None, columns: dict[str, Any]
    ) -> "Arrays":
        """The checked covariates and outcome, without the rows that have no follow-up.

        ``columns`` are the outcome's optional ones, and may have ``resolution`` and ``id`` too.
        """
        arrays = cls._followed(x, event, time, min_time, with_subjects(columns))
        outcome, notes = checked_subjects(arrays.outcome, _cite_positions)
        return arrays._replace(outcome=outcome, notes=arrays.notes + notes)

    @classmethod
    def _followed(
        cls, x: Any, event: Any, time: Any, min_time: float | None, columns: dict[str, Any]
    ) -> "Arrays":
        outcome = Outcome.checked(event, time, min_time=min_time, will_drop=True, **columns)
        x = as_tensor("x", x).detach()
        if x.ndim:
            check_length("x", x, len(outcome))
        notes = []
        if min_time is not None and outcome.upper is None:
            given = as_vector("time", time).to(outcome.time)
            notes = RaisedTimes.of(outcome.event, given, min_time).notes(outcome, min_time)
        if outcome.imputation is not None:
            check_imputations("imputation", outcome.imputation.cpu().numpy())
            is_imputed = outcome.imputation > 0
            x, outcome = x[is_imputed.to(x.device)], outcome[is_imputed]
        arrays = cls(x, outcome, notes, 0)
        if (
            outcome.entry is None
            or not (empty := has_no_follow_up(outcome.entry, outcome.time)).any()
        ):
            return arrays
        counts = int(empty.sum()), int(outcome.event[empty].sum())
        return arrays._only(
            ~empty, no_follow_up_note("entry", *counts, bad_rows(empty, outcome.time))
        )

    def _only(self, keep: Tensor, note: str) -> "Arrays":
        x, outcome = self.x[keep.to(self.x.device)], self.outcome[keep.to(self.outcome.time.device)]
        return Arrays(x, outcome, [*self.notes, note], self.dropped + int((~keep).sum()))

    def without_copies(self) -> "Arrays":
        """Each row once, and each run of like start-stop rows as one."""
        columns = (column.cpu().double().numpy() for column in self.x.T)
        if self.outcome.subject is not None:
            outcome, kept = joined_rows(self.outcome, columns)
            x = self.x[torch.from_numpy(kept).to(self.x.device)]
            return Arrays(x, outcome, self.notes + joined_notes(kept), self.dropped)
        keep = first_copies(self.outcome, columns)
        if keep is None:
            return self
        arrays = self._only(torch.from_numpy(keep), copies_note(keep))
        return arrays._replace(outcome=without_lone_clusters(arrays.outcome))


class RaisedTimes(NamedTuple):
    rows: int = 0
    events: int = 0

    @classmethod
    def of(cls, event: Any, time: Any, min_time: float | None) -> "RaisedTimes":
        """Count the times that ``min_time`` raises, from arrays or tensors before it has."""
        if min_time is None:
            return cls()
        is_raised = time < min_time
        return cls(int(is_raised.sum()), int((is_raised & (event == 1)).sum()))

    def plus(self, other: "RaisedTimes") -> "RaisedTimes":
        return RaisedTimes(self.rows + other.rows, self.events + other.events)

    def notes(self, outcome: Outcome, min_time: float | None) -> list[str]:
        """``outcome`` has the raised times, or their tally."""
        if not self.rows or min_time is None:
            return []
        note = Note(
            f"min_time raised the time of {counted(self.rows, 'row')}, with "
            f"{counted(self.events, 'event')}, to {min_time:g}.",
            "times_raised",
        )
        if self._shift(outcome, min_time) <= _MOST_SHIFT:
            return [note]
        advice = (
            " The time ratios depend on that choice. Half the unit in which times were recorded is "
            "usual; compare the fits for two values. If times are completed units, such as whole "
            "months, set resolution in its place."
        )
        return [Caution(note + advice)]

    def _shift(self, outcome: Outcome, min_time: float) -> float:
        """k Δ / (s √d), for k raised events among d whose other log times have the spread s.

        Δ is the distance in log time to half of the next time, and at least 1.
        """
        later = outcome[outcome.event & (outcome.time > min_time)]
        if not later.row_weight.any():
            return math.inf
        log_time, shares = later.time.log(), later.row_weight / later.row_weight.sum()
        spread = float(shares.dot((log_time - shares.dot(log_time)).square())) ** 0.5
        distance = max(abs(float(log_time.min()) - math.log(2 * min_time)), 1.0)
        return self.events * distance / max(spread * outcome.events**0.5, 1e-9)
