"""Counts of events and censorings by time, which merge across blocks of rows and processes.

They are exact while a stratum has at most ``MOST_EXACT`` distinct times of one kind. Beyond that,
times within 0.1% of each other share a bin, but round ones keep their own. As in a life table, half
of a bin's events then count before its censorings, so a curve's error is of the order of 0.1%².
"""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import torch

from .._tensors import CPU
from ._outcome import DROPPED_BITS, Outcome, Tally, reaches
from ._weights import strata_of

MOST_EXACT = 2**16
# Times wait until there are this many, and are then merged together.
_WAITING = 2**18


class _Bins(NamedTuple):
    """Each bin's first time, last time and weight. A time alone is a bin too."""

    low: np.ndarray
    high: np.ndarray
    weight: np.ndarray


class _Times:
    """Those of one stratum's events, or of its censorings."""

    def __init__(self, horizon: float | None) -> None:
        self._horizon = horizon or np.inf
        self.parts: list[_Bins] = []
        self.is_exact = True

    def add(self, parts: list[_Bins], *, is_exact: bool = True) -> None:
        self.parts += parts
        self.is_exact &= is_exact
        if len(self.parts) > 64 or sum(len(part.low) for part in self.parts[1:]) > _WAITING:
            self.merged()

    def merged(self) -> _Bins:
        low, high, weight = map(np.concatenate, zip(*self.parts, strict=True))
        order = low.argsort()
        low, high, weight = low[order], high[order], weight[order]
        is_new = low[1:] != low[:-1]
        self.is_exact &= bool(np.count_nonzero(is_new) < MOST_EXACT)
        if not self.is_exact:
            is_new = self._starts_bin(low)
        first = np.r_[0, np.flatnonzero(is_new) + 1]
        bins = _Bins(low[first], np.maximum.reduceat(high, first), np.add.reduceat(weight, first))
        self.parts = [bins]
        return bins

    def _starts_bin(self, ascending: np.ndarray) -> np.ndarray:
        """No bin spans the horizon, or any number of three digits that "auto" might make one."""
        bits = ascending.view(np.int64)
        # The factor puts a time that float32 left just short of such a number on its other side.
        raised = ascending.clip(1e-300) * (1 + 1e-7)
        keys = (
            bits >> DROPPED_BITS,
            (bits & (2**DROPPED_BITS - 1)) == 0,
            np.floor(raised / 10 ** (np.floor(np.log10(raised)) - 2)),
            reaches(torch.from_numpy(ascending), self._horizon).numpy(),
        )
        return np.logical_or.reduce([key[1:] != key[:-1] for key in keys])


class TimeCounts:
    """The result is the same in any order of rows, and however they are shared out."""

    def __init__(self, horizon: float | None) -> None:
        self._horizon = horizon
        self._times: dict[tuple[Any, bool], _Times] = {}

    def _of(self, stratum: Any, is_event: bool) -> _Times:
        return self._times.setdefault((stratum, is_event), _Times(self._horizon))

    def add(self, outcome: Outcome, label: Callable[[int], Any] = int) -> None:
        """``label`` names a stratum by its code, for blocks that each have codes of their own."""
        outcome = outcome.to(CPU)
        for code, rows in strata_of(outcome):
            own = outcome[rows]
            event, time, weight = (part.numpy() for part in (own.event, own.time, own.row_weight))
            for is_event in (False, True):
                if len(index := np.flatnonzero(event == is_event)):
                    times = time[index] + 0.0  # no −0
                    self._of(label(code), is_event).add([_Bins(times, times, weight[index])])

    def update(self, other: "TimeCounts") -> None:
        for key, times in other._times.items():  # noqa: SLF001
            self._of(*key).add(times.parts, is_exact=times.is_exact)

    def with_others(self, collect: Callable[[Any], list[Any]]) -> "TimeCounts":
        """The sum of those that ``collect`` brings from every process."""
        whole = TimeCounts(self._horizon)
        for counts in collect(self):
            whole.update(counts)
        return whole

    def tally(self, code: Callable[[Any], int] | None = None) -> Tally:
        """With ``code``, which numbers the strata by their labels, it has strata."""
        parts = [np.zeros((4, 0))]
        for (stratum, is_event), times in sorted(self._times.items()):
            low, high, weight = times.merged()
            # A bin always has a row at its last time, so that follow-up ends where it did.
            is_whole = not (weight % 1).any()
            if is_event:
                early, moved = low, weight // 2 if is_whole else weight / 2
            else:
                early, moved = (low + high) / 2, weight - np.minimum(1, weight / (2 - is_whole))
            moved = moved * (high > low)
            time, weight = np.r_[early, high], np.r_[moved, weight - moved]
            labels = np.full((2, len(time)), [[is_event], [code(stratum) if code else 0]])
            parts.append(np.vstack([labels, time, weight])[:, weight > 0])
        event, strata, time, weight = torch.from_numpy(np.ascontiguousarray(np.hstack(parts)))
        return Tally(event.bool(), time, strata.long() if code else None, case_weights=weight)


def tally_of(
    parts: Iterable[Outcome],
    horizon: float | None,
    collect: Callable[[Any], list[Any]] = lambda own: [own],
    *,
    has_strata: bool = False,
) -> Tally:
    """Of these blocks, and of those that ``collect`` brings from the other processes."""
    counts = TimeCounts(horizon)
    for part in parts:
        counts.add(part)
    return counts.with_others(collect).tally(int if has_strata else None)
