"""A cohort in the memory of every process: the whole of a small one, or a sample."""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..censoring._outcome import Outcome
from ..censoring._split import spread_out
from ..censoring._tally import Tally
from ._design import Design, blocks_of
from ._ranks import Ranking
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
    """Its rows in the cohort, which may repeat, or None if it is the whole."""

    @property
    def is_whole(self) -> bool:
        return self.chosen is None


def law_sample_size(width: int) -> int:
    """The rows on which a law's form is chosen."""
    wanted = max(_LAW_VALUES // max(width, 1), _LAW_ROWS_PER_FEATURE * width)
    return min(wanted, _MOST_LAW_ROWS)


def sample_of(rows: Rows, outcome: Outcome, most: int, design: Design | None = None) -> Sample:
    """The whole cohort if it has at most ``most`` rows, and else that many.

    Which they are does not depend on the order of the rows or columns, or on their units. Rare
    events get a quarter of a sample, and case weights that make up for it. ``design`` saves a pass
    for the features' scaling.
    """
    total = rows.shard.total
    if total <= most and not isinstance(outcome, Tally):
        return Sample(in_memory(rows, None), outcome, chosen=None)
    if design is None:
        design = Design(rows, [f"x{j}" for j in range(rows.width)], centre=True)
    ranking = Ranking(design.on(rows), outcome)
    events, others, most = ranking.events, total - ranking.events, min(most, total)
    proportional = most * events // total
    drawn_events = min(events, max(proportional, most // 4))
    drawn_others = most - drawn_events
    ranks = [spread_out(events, drawn_events), events + spread_out(others, drawn_others)]
    x, drawn, chosen = ranking.at(torch.cat(ranks).numpy())
    if drawn_events > proportional:
        # An event weighs the drawn share of the other rows over the drawn share of the events.
        weight = (drawn_others / others) / (drawn_events / events)
        drawn = replace(drawn, case_weights=drawn.mass * torch.where(drawn.event, weight, 1.0))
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
