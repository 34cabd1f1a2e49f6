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


def law_sample_size(width: int) -> int:
    """The rows on which a law's form is chosen."""
    return min(max(2**21 // width, 20 * width), 40_000)


class Draw(NamedTuple):
    """A sample's places among the events and among the other rows, and each event's weight."""

    events: Tensor
    others: Tensor
    event_weight: float | None

    @classmethod
    def of(cls, events: int, others: int, most: int) -> "Draw":
        """Rare events get a quarter of a sample, and case weights that make up for it."""
        fair = most * events // (events + others)
        count = min(events, max(fair, most // 4))
        weight = events / count * (most - count) / others if count > fair else None
        return cls(spread_out(events, count), spread_out(others, most - count), weight)

    def weighted(self, outcome: Outcome) -> Outcome:
        if self.event_weight is None:
            return outcome
        return replace(
            outcome, case_weights=outcome.mass * torch.where(outcome.event, self.event_weight, 1.0)
        )


def sample_of(rows: Rows, outcome: Outcome, most: int) -> Sample:
    if isinstance(rows, ScannedRows):
        return rows.sample()
    index = None
    if len(outcome) > most:
        events, others = outcome.event.nonzero()[:, 0], (~outcome.event).nonzero()[:, 0]
        draw = Draw.of(len(events), len(others), most)
        index = (
            torch.cat(
                [events[draw.events.to(events.device)], others[draw.others.to(events.device)]]
            )
            .sort()
            .values
        )
        outcome = draw.weighted(outcome[index])
    return Sample(in_memory(rows, index), outcome, index)


def in_memory(rows: Rows, index: Tensor | None) -> Tensor:
    """In float64. It may be the user's own memory, so nothing may write to it."""
    if index is None and isinstance(rows, TensorRows) and rows.shard.is_alone:
        return rows.x.to(rows.device).to(torch.float64)
    chosen = rows if index is None else rows.select(index)
    x = torch.empty(len(chosen.shard), rows.width, dtype=torch.float64, device=rows.device)
    for where, block in blocks_of(chosen):
        x[where] = block
    return chosen.shard.gather(x)
