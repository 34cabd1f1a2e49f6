"""A cohort in the memory of every process: the whole of a small one, or a sample."""

from abc import abstractmethod
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..censoring._outcome import Outcome
from ..censoring._split import spread_out
from ._design import blocks_of
from ._rows import Rows, TensorRows

SAMPLE_ROWS = 20_000
# A law's sample holds this many values, or more if its features need the rows, up to a limit.
_LAW_VALUES = 2**21
_LAW_ROWS_PER_FEATURE = 20
_MOST_LAW_ROWS = 40_000


class Sample(NamedTuple):
    x: Tensor
    """In float64, in original units."""
    outcome: Outcome
    chosen: Tensor | None
    """Its rows in the cohort, or None if it is the whole."""

    @property
    def is_whole(self) -> bool:
        return self.chosen is None


class ScannedRows(Rows):
    """Rows that read their own outcome with each block. The cohort's is then only a ``Tally``."""

    @abstractmethod
    def sample(self) -> Sample:
        """What ``sample_of`` would give for ``law_sample_size`` rows."""

    @abstractmethod
    def observed_at(self, where: slice) -> Outcome:
        """As ``outcome_at``, but not cut at the fit's horizon."""


def law_sample_size(width: int) -> int:
    """The rows on which a law's form is chosen."""
    wanted = max(_LAW_VALUES // width, _LAW_ROWS_PER_FEATURE * width)
    return min(wanted, _MOST_LAW_ROWS)


class Draw(NamedTuple):
    """A sample's places among the events and among the other rows, and each event's weight."""

    events: Tensor
    others: Tensor
    event_weight: float | None

    @classmethod
    def of(cls, events: int, others: int, most: int) -> "Draw":
        """Rare events get a quarter of a sample, and case weights that make up for it.

        An event then weighs the drawn share of the other rows over the drawn share of the events.
        """
        proportional = most * events // (events + others)
        drawn_events = min(events, max(proportional, most // 4))
        drawn_others = most - drawn_events
        event_weight = None
        if drawn_events > proportional:
            event_weight = events / drawn_events * drawn_others / others
        return cls(spread_out(events, drawn_events), spread_out(others, drawn_others), event_weight)

    def weighted(self, outcome: Outcome) -> Outcome:
        """The drawn rows' outcome, with the events' weight in its case weights."""
        if self.event_weight is None:
            return outcome
        weight = torch.where(outcome.event, self.event_weight, 1.0)
        return replace(outcome, case_weights=outcome.mass * weight)


def sample_of(rows: Rows, outcome: Outcome, most: int) -> Sample:
    """The whole cohort if it has at most ``most`` rows, and else a ``Draw`` of that many.

    Scanned rows give the sample that they drew themselves, whatever ``most`` is.
    """
    if isinstance(rows, ScannedRows):
        return rows.sample()
    if len(outcome) <= most:
        return Sample(in_memory(rows, None), outcome, chosen=None)
    events = outcome.event.nonzero()[:, 0]
    others = (~outcome.event).nonzero()[:, 0]
    draw = Draw.of(len(events), len(others), most)
    drawn_events = events[draw.events.to(events.device)]
    drawn_others = others[draw.others.to(others.device)]
    chosen = torch.cat([drawn_events, drawn_others]).sort().values
    return Sample(in_memory(rows, chosen), draw.weighted(outcome[chosen]), chosen)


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
