"""Which rows of a table are dropped, why, and whether their outcomes differ from the others'."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import torch

from ..._errors import Caution, InputError, Note, counted, listing
from ...censoring._outcome import Outcome, has_no_follow_up
from ...censoring._weights import design_effects
from ...options._tables import Missing
from .._arrays import no_follow_up_note
from .._table import Table

# Fewer rows than this may all lack a value by chance.
_TELLING_ROWS = 5
# Times are counted in bins of 6%, by their leading bits. The last bin is for a missing time.
_DROPPED_BITS, _BINS = 48, 2**15
_CENSORED, _EVENT, _UNKNOWN = range(3)
# Each of the tests below passes this χ² in 0.2% of cohorts whose gaps are at random.
_CLEAR = 9.5
# A smaller difference is not worth a caution, however large the cohort.
_LEAST_GAP, _LEAST_RATIO = 0.05, 1.25


def per_column(counts: dict[str, int]) -> str:
    entries = (f"{name} {count:,}" for name, count in Counter(counts).most_common())
    return listing(entries, most=30)


def dropped_note(dropped: int, rows: int, counts: dict[str, int]) -> str:
    return Note(
        f"Dropped {dropped:,} of {counted(rows, 'row')} for missing values. Per column: "
        f"{per_column(counts)}.",
        "rows_dropped",
    )


def _design_effect(event: np.ndarray, keep: np.ndarray, cluster: np.ndarray) -> float:
    """The factor by which clusters raise the variance of a difference in the share of events."""
    scores = np.nan_to_num(event - np.nanmean(event)) * (keep - keep.mean())
    labels = np.where(np.isnan(cluster), -1.0 - np.arange(len(cluster)), cluster)
    values = torch.from_numpy(scores)
    units = Outcome(values > 0, values, cluster=torch.from_numpy(labels))
    return float(design_effects(units, values[:, None]))


class _Imbalance(NamedTuple):
    """Gaps that fall on the events, or on the censored rows, and seldom on the others."""

    rows: str
    """As a message names them."""
    is_total: bool


class Gaps:
    """Collects the rows to drop, and cautions where dropping them depends on the outcome."""

    def __init__(self, table: Table, policy: Missing) -> None:
        self._table = table
        self._policy = policy
        self.keep = np.ones(table.length, dtype=bool)
        self.counts: dict[str, int] = {}
        self.notes: list[str] = []
        self._event: np.ndarray | None = None
        self._time: np.ndarray | None = None
        self._apart = np.zeros(table.length, dtype=bool)
        if table.unmatched is not None:
            if policy == "refuse" and table.unmatched.any():
                cited = table.cite(np.flatnonzero(table.unmatched))
                raise InputError(f"The joined table lacks {cited}, and missing is 'refuse'.")
            self.keep &= ~table.unmatched
            self._apart |= table.unmatched

    def set_apart(self, cause: str, rows: np.ndarray) -> None:
        """Drop rows that another note counts. With a ``cause``, it may bias the fit."""
        if cause:
            self._doubt(cause, rows)
        self._apart |= rows
        self.keep &= ~rows

    def _doubt(self, cause: str, rows: np.ndarray) -> None:
        if imbalance := self._one_sided(rows):
            note = Caution(
                f"{cause} takes away {imbalance.rows}, and few others. That biases the fit.",
                "biased_dropping",
            )
            self.notes.append(note)

    def drop(self, name: str, missing: np.ndarray) -> None:
        if not missing.any():
            return
        missing = missing & ~self._apart
        if not missing.any():
            return
        if self._policy == "refuse":
            cited = self._table.cite(np.flatnonzero(missing))
            raise InputError(f"Column {name!r} is missing in {cited}, and missing is 'refuse'.")
        self.counts[name] = int(missing.sum())
        self.keep &= ~missing

    def drop_feature(self, name: str, missing: np.ndarray, *, is_filled: bool) -> None:
        if imbalance := self._one_sided(missing):
            note = Caution(
                f"{name!r} is missing for {imbalance.rows}, so it seems to be known only after the "
                "outcome, and it biases the fit. Leave it out, as with exclude.",
                "known_after_outcome",
            )
            self.notes.append(note)
        if not is_filled:
            self.drop(name, missing)

    def drop_outcome(
        self, event_name: str, event: np.ndarray, name: str, time: np.ndarray, remedy: str = ""
    ) -> None:
        """Drop rows without a time or event. It is refused if all of one outcome lack a time."""
        self._event, self._time = event, time
        missing = np.isnan(time)
        if imbalance := self._one_sided(missing):
            message = Note(
                f"The time {name!r} is missing for {imbalance.rows}, so dropping them would bias "
                "the fit. Everyone needs a time: give a list of columns, such as the days to death "
                f"and to the last contact, and the first with a value counts.{remedy}",
                "biased_dropping",
            )
            if imbalance.is_total:
                raise InputError(message)
            self.notes.append(Caution(message))
        if self._table.unmatched is not None:
            self._apart[:] = False
            self.set_apart("The join", self._table.unmatched)
        self._doubt("A censored time of 0", (time == 0) & (event == 0))
        if np.isnan(event).sum() >= _TELLING_ROWS and not (event == 0).any():
            note = Caution(
                f"{event_name!r} is either an event or missing. If a blank means censored, write "
                "0 there.",
                "blank_events",
            )
            self.notes.append(note)
        self.drop(name, missing)
        self.drop(event_name, np.isnan(event))

    def _one_sided(self, missing: np.ndarray) -> _Imbalance | None:
        """Whether the shares of gaps among events and censored rows differ by more than a half."""
        if self._event is None or not missing.any():
            return None
        censored = missing[(self._event == 0) & ~self._apart]
        events = missing[(self._event == 1) & ~self._apart]
        sides = (censored, events, "censored rows"), (events, censored, "events")
        for side, other, noun in sides:
            if side.sum() >= _TELLING_ROWS and len(other) and side.mean() > 0.5 + other.mean():
                rows = f"{int(side.sum()):,} of the {len(side):,} {noun}"
                return _Imbalance(rows, is_total=bool(side.all()))
        return None

    def drop_without_follow_up(self, entry_name: str, entry: np.ndarray) -> list[str]:
        """Rows that end as they enter were never at risk. It returns a note that counts them."""
        assert self._event is not None and self._time is not None
        rows = self.keep & has_no_follow_up(entry, self._time)
        if not rows.any():
            return []
        self.set_apart("A lack of follow-up", rows)
        cited = self._table.cite(np.flatnonzero(rows))
        return [
            no_follow_up_note(
                repr(entry_name), int(rows.sum()), int(self._event[rows].sum()), cited
            )
        ]

    def bias_notes(self, cluster: np.ndarray | None, *, has_entry: bool) -> list[str]:
        """If the dropped rows' outcomes differ, and no other caution says so. Call it last."""
        event, time, self._time = self._event, self._time, None
        if event is None or time is None or self.keep.all() or self.notes:
            return []
        effect = 1.0 if cluster is None else _design_effect(event, self.keep, cluster)
        counts = loss_counts(event, time, self.keep)
        return loss_notes(counts, design_effect=effect, has_entry=has_entry)

    def report(self) -> list[str]:
        if not self.keep.any():
            raise InputError(
                f"No row of {self._table.label} is complete. Missing values per column: "
                f"{per_column(self.counts)}. Leave out such columns, or set missing to 'impute'."
            )
        if not self.counts:
            return list(self.notes)
        dropped = int((~self.keep & ~self._apart).sum())
        return [*self.notes, dropped_note(dropped, len(self.keep), self.counts)]


def loss_counts(event: np.ndarray, time: np.ndarray, keep: np.ndarray) -> np.ndarray:
    """Shape (2, 3, bins): the kept rows and then the dropped, by event and time. Parts add up."""
    bins = np.where(
        time >= 0, np.abs(time, dtype=np.float64).view(np.int64) >> _DROPPED_BITS, _BINS - 1
    )
    kind = 3 * ~keep + np.nan_to_num(event, nan=_UNKNOWN).clip(0, _UNKNOWN).astype(np.int64)
    return np.bincount(kind * _BINS + bins, minlength=6 * _BINS).reshape(2, 3, _BINS)


def lacks_times_of_one_outcome(counts: np.ndarray) -> bool:
    """Whether no event has a time, or no censored row."""
    known = counts.sum(0)[:_UNKNOWN]
    return bool(((known[:, -1] > 0) & (known[:, :-1].sum(1) == 0)).any())


def loss_notes(
    counts: np.ndarray, *, design_effect: float = 1.0, has_entry: bool = False
) -> list[str]:
    """A caution for the first difference that is clear. Each row is compared in what it has."""
    kept, dropped = counts
    threshold = _CLEAR * design_effect
    findings = [
        _other_share(dropped[:_UNKNOWN, -1], kept, "that lack a time", threshold),
        _other_share(dropped[:_UNKNOWN, :-1].sum(1), kept, "with a known outcome", threshold),
        None
        if has_entry
        else _other_rate(dropped[:_UNKNOWN, :-1], kept[:_UNKNOWN, :-1], threshold),
        _other_times(dropped[_UNKNOWN, :-1], kept[:, :-1].sum(0), threshold),
    ]
    finding = next(filter(None, findings), None)
    note = Caution(
        f"The dropped rows differ from the others: {finding}. Leaving them out may bias the fit, "
        "so try to recover what they lack.",
        "biased_dropping",
    )
    return [note] if finding else []


def _deviance(seen: np.ndarray, expected: np.ndarray) -> float:
    """2 Σ O log(O / E), which unlike (O − E)² / E holds for a few rows too."""
    is_seen = seen > 0
    return float(2 * seen[is_seen] @ np.log(seen[is_seen] / expected[is_seen]))


def _other_share(dropped: np.ndarray, kept: np.ndarray, which: str, threshold: float) -> str | None:
    table = np.stack([dropped, kept[:_UNKNOWN].sum(1)]).astype(float)
    if not table.sum(1).all():
        return None
    chi_square = _deviance(table, np.outer(table.sum(1), table.sum(0)) / table.sum())
    theirs, ours = table[:, _EVENT] / table.sum(1)
    matters = abs(theirs - ours) > _LEAST_GAP or max(theirs, ours) > _LEAST_RATIO * min(
        theirs, ours
    )
    if not (chi_square > threshold and matters):
        return None
    return (
        f"of the {dropped.sum():,} {which}, {dropped[_EVENT]:,} had the event and "
        f"{dropped[_CENSORED]:,} were censored, while {ours:.0%} of the kept rows had the event"
    )


def _other_rate(dropped: np.ndarray, kept: np.ndarray, threshold: float) -> str | None:
    """The log-rank test, from counts of shape (2, bins)."""
    both = np.stack([dropped, kept]).astype(float)
    at_risk = both.sum(1)[:, ::-1].cumsum(1)[:, ::-1]
    seen = both[:, _EVENT].sum(1)
    expected = at_risk @ (both[:, _EVENT].sum(0) / at_risk.sum(0).clip(1))
    if not (expected.all() and _deviance(seen, expected) > threshold):
        return None
    rates = seen / expected
    if rates.max() <= _LEAST_RATIO * rates.min():
        return None
    return f"they had {seen[0]:,.0f} events, where their follow-up would give {expected[0]:,.1f}"


def _other_times(dropped: np.ndarray, kept: np.ndarray, threshold: float) -> str | None:
    """Mann and Whitney's test, from counts of shape (bins,)."""
    few, many = float(dropped.sum()), float(kept.sum())
    if not (few and many):
        return None
    gap = dropped @ (kept.cumsum() - kept / 2) / (few * many) - 0.5
    if abs(gap) <= _LEAST_GAP or 12 * gap**2 * few * many / (few + many + 1) <= threshold:
        return None
    return f"the {few:,.0f} that lack an event have {'longer' if gap > 0 else 'shorter'} times"
