"""A cohort in the memory of every process: the whole of a small one, or a sample."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..censoring._outcome import Outcome
from ..censoring._split import spread_out
from ._design import blocks_of
from ._rows import Rows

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


def sample_of(rows: Rows, outcome: Outcome, most: int) -> Sample:
    """Rare events get a quarter of a sample, and case weights that make up for it."""
    index = None
    if len(outcome) > most:
        events, others = outcome.event.nonzero()[:, 0], (~outcome.event).nonzero()[:, 0]
        fair = most * len(events) // len(outcome)
        count = min(len(events), max(fair, most // 4))
        kept = [
            part[spread_out(len(part), size).to(part.device)]
            for part, size in ((events, count), (others, most - count))
        ]
        index = torch.cat(kept).sort().values
        outcome = outcome[index]
        if count > fair:
            share = len(events) / count * (most - count) / len(others)
            mass = outcome.mass * torch.where(outcome.event, share, 1.0)
            outcome = replace(outcome, case_weights=mass)
    return Sample(in_memory(rows, index), outcome, index)


def in_memory(rows: Rows, index: Tensor | None) -> Tensor:
    chosen = rows if index is None else rows.select(index)
    x = torch.empty(len(chosen.shard), rows.width, dtype=torch.float64, device=rows.device)
    for where, block in blocks_of(chosen):
        x[where] = block
    return chosen.shard.gather(x)
