"""Time-varying covariates as start-stop rows (the counting-process form), and copied rows.

A join in a database may leave every subject's rows several times.

Declared as clusters, the copies add nothing. So a linear fit keeps one of each, and then no prior,
knot or count can take them for evidence.
"""

from collections.abc import Callable, Iterable
from dataclasses import replace
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch

from .._errors import Caution, InputError, Note, counted
from ..censoring._outcome import Outcome

Cite = Callable[[np.ndarray], str]
"""From positions among the rows to the words that name them."""
START_STOP_REASON = "a subject's covariates change from one start-stop row to the next"
# Times that were computed apart, or stored in float32, may differ by this share and still meet.
_ROUNDING = 1e-6
# They also meet if one column was rounded to a decimal within this share of the longest time.
_MOST_ROUNDING, _MOST_DECIMALS, _MOST_LOOKED_AT = 1e-4, 9, 10_000
# If this share of the visits repeat the final outcome, the others are mistakes.
_MOST_VISITS = 0.8


class _Pairs(NamedTuple):
    """Each of a subject's rows with the next, in order of entry."""

    earlier: np.ndarray
    later: np.ndarray
    gap: np.ndarray
    """From the end of one to the entry of the next. It is negative if they overlap."""

    @classmethod
    def of(cls, outcome: Outcome) -> "_Pairs":
        assert outcome.subject is not None and outcome.entry is not None
        subject, entry, time = (
            t.cpu().numpy() for t in (outcome.subject, outcome.entry, outcome.time)
        )
        if outcome.imputation is not None:  # each imputation has every subject
            numbers = outcome.imputation.cpu().numpy().astype(np.int64)
            subject = subject * (numbers.max() + 1) + numbers
        order = np.lexsort([time, entry, subject])
        is_same = np.diff(subject[order]) == 0
        earlier, later = order[:-1][is_same], order[1:][is_same]
        gap = entry[later] - time[earlier]
        rounding = max(_half_unit(entry[later]), _half_unit(time[earlier]))
        slack = _ROUNDING * time[earlier] + min(rounding, _MOST_ROUNDING * time.max(initial=0))
        return cls(earlier, later, np.where(abs(gap) > slack, gap, 0))


def _half_unit(times: np.ndarray) -> float:
    """Half of the last decimal that a column was written with, or 0 if it has very many."""
    scaled = times[:_MOST_LOOKED_AT]
    for decimals in range(_MOST_DECIMALS + 1):
        if (abs(scaled - scaled.round()) <= 1e-13 * scaled).all():
            return 0.5 * 10.0**-decimals
        scaled = 10 * scaled
    return 0.0


def is_start_stop(outcome: Outcome) -> bool:
    """Whether most of a subject's rows follow each other. Those of two eyes run side by side."""
    if outcome.subject is None or outcome.entry is None:
        return False
    gap = _Pairs.of(outcome).gap
    return 2 * (gap >= 0).sum() > len(gap)


def _with_changed(outcome: Outcome, name: str, rows: np.ndarray, values: Any) -> Outcome:
    column = outcome.columns[name].cpu().numpy().copy()
    column[rows] = values
    changed: Any = {name: torch.from_numpy(column).to(outcome.time.device)}
    return replace(outcome, **changed)


def until_next_visit(outcome: Outcome, cite: Cite | None = None) -> Outcome:
    """If each of a subject's visits repeats its final outcome, start-stop rows; else unchanged."""
    if outcome.subject is None or outcome.entry is None:
        return outcome
    earlier, later, _ = _Pairs.of(outcome)
    entry = outcome.entry.cpu().numpy()
    flags = [name for name in ("event", "competing") if name in outcome.columns]
    repeats = entry[earlier] < entry[later]
    for name in ("time", *flags):
        values = outcome.columns[name].cpu().numpy()
        repeats &= values[earlier] == values[later]
    has_event = outcome.of_any_cause().event.cpu().numpy()[earlier[repeats]].any()
    if not has_event or repeats.mean() < _MOST_VISITS:
        return outcome
    if not repeats.all():
        where = "" if cite is None else f": {cite(later[~repeats])}"
        raise InputError(
            "Nearly every visit repeats its subject's final time and event, so each row is to end "
            f"at the next visit. But some have another outcome, or the last visit's entry{where}."
        )
    for name in flags:
        outcome = _with_changed(outcome, name, earlier, False)
    return _with_changed(outcome, "time", earlier, entry[later])


def checked_subjects(given: Outcome, cite: Cite) -> tuple[Outcome, list[str]]:
    """It keeps ``subject`` only if the rows are start-stop rows, and then refuses an overlap."""
    outcome = until_next_visit(given, cite)
    if not is_start_stop(outcome):
        return (outcome if outcome.subject is None else replace(outcome, subject=None)), []
    earlier, later, gap = _Pairs.of(outcome)
    if (gap < 0).any():
        rows = np.unique(np.concatenate([earlier[gap < 0], later[gap < 0]]))
        raise InputError(
            f"A subject's start-stop rows must not overlap, but they do in {cite(rows)}. If they "
            "are separate follow-ups, name the column as cluster, not as id."
        )
    notes: list[str] = []
    if outcome is not given:
        caution = Caution(
            "Every visit of a subject repeats its final time and event, so each row was ended at "
            "the next visit, as start-stop rows are. If the rows are separate follow-ups, name "
            "the column as cluster, not as id.",
            "visits_repeat_outcome",
        )
        notes.append(caution)
    ends = outcome.time.cpu().numpy()[earlier]
    meets = (gap == 0) & (ends < outcome.time.cpu().numpy()[later])
    outcome = _with_changed(outcome, "entry", later[meets], ends[meets])
    if (gap > 0).any():
        note = Note(
            f"A subject's follow-up has a gap before {cite(later[gap > 0])}. Nobody counts as at "
            "risk within such a gap.",
            "gap_in_follow_up",
        )
        notes.append(note)
    goes_on = outcome.of_any_cause().event.cpu().numpy()[earlier]
    if goes_on.any():
        caution = Caution(
            f"Follow-up goes on after an event in {cite(earlier[goes_on])}. Each such event "
            "counts, as for events that recur. Only a subject's last row should have one.",
            "recurrent_events",
        )
        notes.append(caution)
    return outcome, notes


def joined_rows(outcome: Outcome, features: Iterable[np.ndarray]) -> tuple[Outcome, np.ndarray]:
    """Rows that meet and are alike in all else become one. It also gives the mask of those kept.

    So a follow-up counts the same, however finely it was cut.
    """
    keep = np.ones(len(outcome), dtype=bool)
    if outcome.subject is None or outcome.entry is None:
        return outcome, keep
    earlier, later, gap = _Pairs.of(outcome)
    joins = (gap == 0) & ~outcome.of_any_cause().event.cpu().numpy()[earlier]
    design = (outcome.case_weights, outcome.cluster)
    for values in (*(part.cpu().numpy() for part in design if part is not None), *features):
        joins &= values[earlier] == values[later]
    keep[earlier[joins]] = False
    # A run's last row takes the entry of its first.
    is_first = joins & ~np.r_[False, joins[:-1] & (later[:-1] == earlier[1:])]
    is_last = joins & keep[later]
    entry = outcome.entry.cpu().numpy().copy()
    entry[later[is_last]] = entry[earlier[is_first]]
    device = outcome.time.device
    outcome = replace(outcome, entry=torch.from_numpy(entry).to(device))
    outcome = outcome[torch.from_numpy(keep).to(device)]
    if not joins.all():
        return outcome, keep
    outcome = replace(outcome, subject=None, entry=outcome.entry if entry[keep].any() else None)
    return (outcome if outcome.cluster is None else without_lone_clusters(outcome)), keep


def joined_notes(keep: np.ndarray) -> list[str]:
    if keep.all():
        return []
    note = Note(
        f"Joined {counted(int((~keep).sum()), 'start-stop row')} to the subject's next, which has "
        "the same covariates.",
        "rows_joined",
    )
    return [note]


def first_copies(outcome: Outcome, features: Iterable[np.ndarray]) -> np.ndarray | None:
    """If each distinct row of each cluster comes a multiple of k > 1 times, a mask of every k-th.

    ``features`` gives each column's values. It is read only for as long as there may be copies.
    """
    if outcome.cluster is None or not len(outcome):
        return None
    parts = (values.cpu().numpy() for values in (outcome.cluster, *outcome.columns.values()))
    group = np.zeros(len(outcome), dtype=np.int64)
    for values in chain(parts, features):
        codes = np.unique(values, return_inverse=True)[1]
        _, group, sizes = np.unique(
            group * len(group) + codes, return_inverse=True, return_counts=True
        )
        copies = int(np.gcd.reduce(sizes))
        if copies == 1:
            return None
    keep = np.zeros(len(group), dtype=bool)
    keep[group.argsort(kind="stable")[::copies]] = True
    return keep


def copies_note(keep: np.ndarray) -> str:
    return Note(
        f"Every row comes {len(keep) // keep.sum()} times in its cluster, so each was counted "
        f"once, and {(~keep).sum():,} copies were dropped.",
        "copied_rows",
    )


def without_lone_clusters(outcome: Outcome) -> Outcome:
    """Clusters of one row each are no clusters, unless a row counts several subjects."""
    assert outcome.cluster is not None
    are_lone = len(outcome.cluster.unique()) == len(outcome) and outcome.case_weights is None
    return replace(outcome, cluster=None) if are_lone else outcome
