"""A cohort in the memory of every process: the whole of a small one, or a sample.

A sample takes the rows at given ranks, in an order that comes from their contents.

A row's key is the fraction of Σⱼ zⱼ + log(time / the last time), for standardised covariates z. So
it is the same in any order of rows or columns, and in any units. Events rank before the other rows.

Nothing is sorted but a few rows. One pass counts the keys in narrow buckets, which tells the bucket
of each wanted rank, and a second collects the rows of those buckets.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._tensors import evenly_drawn, scattered
from ..censoring._outcome import Outcome, Tally
from ._design import Design, blocks_of
from ._rows import Rows, TensorRows, matrix_vector, rows_at

_MOST_BUCKETS = 2**21
# Of a tallied cohort, about this many events and as many other rows take part, by their places.
_MOST_RANKED = 2**24
# It keeps sums that are whole on paper away from a bucket's edge, where rounding would decide.
_OFFSET = 1 / np.pi
# Like rows are merged once this many have been collected for each that is wanted.
_COLLECTED_EACH = 12
SAMPLE_ROWS = 20_000
# A model's sample holds this many values, or more if its covariates need the rows, up to a limit.
_MODEL_VALUES = 2**21
_MODEL_ROWS_PER_FEATURE = 20
_MOST_MODEL_ROWS = 40_000


class RankedRows(NamedTuple):
    x: Tensor
    """The predicted curves in float64."""
    outcome: Outcome
    places: Tensor
    """In the cohort, ascending. One of several identical rows may stand for the others."""


class _CollectedRows(NamedTuple):
    values: np.ndarray
    """Shape (m, p + c + 1): the covariates, the outcome's c columns, and the bucket."""
    places: np.ndarray
    counts: np.ndarray
    """How many identical rows each stands for."""

    @classmethod
    def joined(cls, parts: list["_CollectedRows"]) -> "_CollectedRows":
        return parts[0] if len(parts) == 1 else cls(*map(np.concatenate, zip(*parts, strict=True)))

    @classmethod
    def empty(cls, rows: int, width: int) -> "_CollectedRows":
        return cls(np.empty((rows, width)), *np.empty((2, rows), dtype=np.int64))

    def first(self, rows: int) -> "_CollectedRows":
        return _CollectedRows(*(part[:rows] for part in self))

    def merged(self) -> "_CollectedRows":
        as_bytes = np.ascontiguousarray(self.values).view(f"V{self.values[0].nbytes}")[:, 0]
        _, first, group = np.unique(as_bytes, return_index=True, return_inverse=True)
        counts = np.bincount(group, self.counts).astype(np.int64)
        return _CollectedRows(self.values[first], self.places[first], counts)


class Ranking:
    def __init__(self, design: Design, outcome: Outcome) -> None:
        """``outcome`` is the whole cohort's, or the tally of rows that bring their own."""
        self._design = design
        self._outcome = outcome
        self._last_time = float(outcome.time.max()) or 1.0
        self._buckets = min(design.shard.total, _MOST_BUCKETS)
        """For the events, and as many again for the others."""
        self._names = list(outcome.columns)
        if isinstance(outcome, Tally):
            self._names.remove("case_weights")
        self._remembered: dict[int, np.ndarray] = {}
        self._shares = np.ones(2)
        if isinstance(outcome, Tally):
            sizes = np.array([outcome.events, design.shard.total - outcome.events])
            self._shares = _MOST_RANKED / sizes.clip(_MOST_RANKED)
        counts = np.zeros(2 * self._buckets + 1, dtype=np.int64)  # the last is for rows passed over
        for _, _, _, buckets in self._blocks():
            np.add.at(counts, buckets, 1)
        counts = design.shard.sum(torch.from_numpy(counts[:-1].reshape(2, -1))).numpy()
        self._counts = counts.ravel()
        self.ranked: list[int] = counts.sum(1).tolist()
        """The events that take part, and the other rows."""

    def _log_time(self, time: Tensor) -> Tensor:
        return (time / self._last_time + 1e-9).log()

    def _blocks(self) -> Iterator[tuple[int, Tensor, Outcome, np.ndarray]]:
        """Each block's first place in the cohort, its covariates, its outcome and its buckets."""
        rows = self._design.rows
        for where, x in blocks_of(rows):
            outcome = rows.observed_at(where, self._outcome).to(x.device)
            buckets = self._remembered.get(where.start)
            if buckets is None:
                buckets = self._buckets_of(x, outcome)
            if self._shares.min() < 1:
                share = self._shares[buckets // self._buckets]
                is_out = scattered(rows.shard.start + np.arange(where.start, where.stop)) >= share
                buckets[is_out] = 2 * self._buckets
            if not isinstance(self._outcome, Tally):  # other numbers are kept for each row too
                self._remembered[where.start] = buckets
            yield rows.shard.start + where.start, x, outcome, buckets

    def _buckets_of(self, x: Tensor, outcome: Outcome) -> np.ndarray:
        design = self._design
        weights = 1 / design.scale
        total = matrix_vector(x.to(torch.float64), weights) - design.mean.dot(weights)
        key = (total + self._log_time(outcome.time) + _OFFSET).remainder_(1)
        bucket = (key * self._buckets).long().clamp_max_(self._buckets - 1)
        return (bucket + self._buckets * ~outcome.event).cpu().numpy()

    def at(self, ranks: np.ndarray) -> RankedRows:
        """The rows at these ascending ranks, in every process."""
        ends = self._counts.cumsum()
        buckets = np.searchsorted(ends, ranks, side="right")
        is_wanted = np.zeros(len(ends) + 1, dtype=bool)
        is_wanted[buckets] = True
        wanted, place = np.unique(buckets, return_inverse=True)
        passed_over = ends[buckets] - self._counts[wanted].cumsum()[place]
        del ends

        mine = self._collect(is_wanted, _COLLECTED_EACH * len(ranks))
        found = _CollectedRows.joined(self._design.shard.collect(mine))
        order = np.lexsort([self._second_key(found), found.values[:, -1]])
        chosen = order[np.searchsorted(found.counts[order].cumsum(), ranks - passed_over, "right")]
        chosen = chosen[found.places[chosen].argsort()]

        device, width = self._design.rows.device, self._design.width
        places = torch.from_numpy(found.places[chosen]).to(device)
        x = torch.from_numpy(found.values[chosen, :width]).to(device)
        if not isinstance(self._outcome, Tally):
            return RankedRows(x, self._outcome[places.to(self._outcome.time.device)], places)
        event, time, *strata = x.new_tensor(found.values[chosen, width:-1].T)
        return RankedRows(x, Outcome(event.bool(), time, *(s.long() for s in strata)), places)

    def _collect(self, is_wanted: np.ndarray, room: int) -> _CollectedRows:
        """They go into one array, since the memory of many small ones would never be given back."""
        width, size = self._design.width + len(self._names) + 1, 0
        found = _CollectedRows.empty(min(room, self._counts[is_wanted[:-1]].sum()), width)
        for start, x, outcome, buckets in self._blocks():
            rows = np.flatnonzero(is_wanted[buckets])
            index = torch.from_numpy(rows).to(x.device)
            columns = [rows_at(x, index), *(outcome.columns[name][index] for name in self._names)]
            values = np.column_stack([*(c.cpu().double().numpy() for c in columns), buckets[rows]])
            new = _CollectedRows(values, start + rows, np.ones_like(rows))
            if size + len(rows) > len(found.places):
                new = _CollectedRows.joined([found.first(size), new]).merged()
                found, size = _CollectedRows.empty(max(room, 2 * len(new.places)), width), 0
            for whole, part in zip(found, new, strict=True):
                whole[size : size + len(part)] = part
            size += len(new.places)
        return found.first(size)

    def _second_key(self, found: _CollectedRows) -> np.ndarray:
        """For the order within a bucket, whose rows may differ only in which of two flags is set.

        Each column has a weight of its own, which follows from its covariance with the log time.
        Only where two columns are alike even in that does their position decide.
        """
        design, width = self._design, self._design.width
        outcome = dict(zip(self._names, found.values[:, width:].T, strict=False))
        log_time = self._log_time(torch.from_numpy(outcome["time"])).numpy()
        shares = found.counts / found.counts.sum()
        mean, scale = design.mean.cpu().numpy(), design.scale.cpu().numpy()
        x = found.values[:, :width]
        covariance = (shares * (log_time - shares @ log_time)) @ x / scale
        weights = (2 + np.sin(100 * covariance) + 1e-9 * np.arange(width) / width) / scale
        key = x @ weights - mean @ weights + np.pi * log_time
        if "entry" in outcome:
            key += outcome["entry"] / self._last_time
        for k, name in enumerate(("case_weights", "weights", "strata")):
            key += np.log1p(outcome.get(name, 0.0)) / (np.e + k)
        return key


class Sample(NamedTuple):
    x: Tensor
    """In float64, in original units."""
    outcome: Outcome
    chosen: Tensor | None
    """Its rows in the cohort, which may repeat, or None if it is the whole."""

    @property
    def is_whole(self) -> bool:
        return self.chosen is None


def parametric_sample_size(width: int) -> int:
    """The rows on which a model's form is chosen."""
    wanted = max(_MODEL_VALUES // max(width, 1), _MODEL_ROWS_PER_FEATURE * width)
    return min(wanted, _MOST_MODEL_ROWS)


def sample_of(rows: Rows, outcome: Outcome, most: int, design: Design | None = None) -> Sample:
    """The whole cohort if it has at most ``most`` rows, and else that many.

    Which they are does not depend on the order of the rows or columns, or on their units. Rare
    events get a quarter of a sample, and case weights that make up for it. ``design`` saves a pass
    for the covariates' scaling.
    """
    total = rows.shard.total
    if total <= most and not isinstance(outcome, Tally):
        return Sample(in_memory(rows, None), outcome, chosen=None)
    if design is None:
        design = Design(rows, [f"x{j}" for j in range(rows.width)], centre=True)
    ranking = Ranking(design.on(rows), outcome)
    ranked_events, ranked_others = ranking.ranked
    events = outcome.events if isinstance(outcome, Tally) else ranked_events
    others, most = total - events, min(most, total)
    proportional = most * events // total
    drawn_events = min(events, max(proportional, most // 4))
    drawn_others = most - drawn_events
    ranks = [
        evenly_drawn(ranked_events, drawn_events),
        ranked_events + evenly_drawn(ranked_others, drawn_others),
    ]
    x, drawn, chosen = ranking.at(torch.cat(ranks).numpy())
    if drawn_events > proportional:
        # An event weighs the drawn share of the other rows over the drawn share of the events.
        weight = (drawn_others / others) / (drawn_events / events)
        drawn = replace(
            drawn, case_weights=drawn.row_weight * torch.where(drawn.event, weight, 1.0)
        )
    return Sample(x, drawn, chosen)


def in_memory(rows: Rows, index: Tensor | None) -> Tensor:
    """The cohort's rows at ``index``, or all of them, in float64 and in every process.

    It may be the user's own memory, so nothing may write to it.
    """
    if index is None and isinstance(rows, TensorRows) and rows.shard.is_alone:
        return rows.x.to(rows.device).to(torch.float64)
    chosen = rows if index is None else rows.select(index)
    x = torch.empty(len(chosen.shard), rows.width, dtype=torch.float64, device=rows.device)
    for where, block in blocks_of(chosen):
        x[where] = block
    return chosen.shard.gather(x)
