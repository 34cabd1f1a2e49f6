"""The rows that a correction reads: in memory, on disk, or shared among processes."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ....censoring._outcome import Outcome
from ....censoring._tally import Tally
from ....design._design import blocks_of
from ....design._rows import Rows
from ....design._sample import Sample
from ._arms import Arms
from ._law_curve import Units

# The arithmetic on a block's grid stays in the cache.
_BLOCK_ROWS = 2_048


class Block(NamedTuple):
    features: Tensor
    """In float64, before any formula."""
    others: Tensor
    """What is adjusted for."""
    codes: Tensor
    """Each row's arm."""
    outcome: Outcome


class ArmedCohort:
    """A cohort's features and outcome, with each row's arm."""

    def __init__(
        self, arms: Arms, rows: Rows, outcome: Outcome, sample: Sample, units: Units
    ) -> None:
        """``sample`` holds features too. Small models are fitted on it, and checks use it."""
        self.arms = arms
        self.shard = rows.shard
        self.outcome = outcome
        self.units = units
        self.is_whole = sample.is_whole
        self._rows = rows
        self.bins = outcome.time.unique() if isinstance(outcome, Tally) else None
        """If the cohort's outcome is only a tally, the times that rows are rounded up to."""
        self.sample = self._block(sample.x, sample.outcome)

    def _block(self, features: Tensor, outcome: Outcome) -> Block:
        if self.bins is not None:
            place = torch.searchsorted(self.bins, outcome.time.contiguous())
            outcome = replace(outcome, time=self.bins[place])
        features = features.to(torch.float64)
        others = self.arms.others(features, self.arms.schema.from_features(features))
        return Block(features, others, self.arms.codes(features), outcome)

    def blocks(self) -> Iterator[tuple[slice, Block]]:
        """One pass over this process's rows."""
        if self.is_whole and self.shard.is_alone:
            yield slice(0, len(self.outcome)), self.sample
            return
        for where, features in blocks_of(self._rows, 2**20):
            yield where, self._block(features, self._rows.observed_at(where, self.outcome))

    def small_blocks(self) -> Iterator[Block]:
        for _, block in self.blocks():
            step = _BLOCK_ROWS if block.features.is_cpu else len(block.features)
            for first in range(0, len(block.features), step):
                rows = slice(first, first + step)
                features, others, codes, outcome = block
                yield Block(features[rows], others[rows], codes[rows], outcome[rows])


class ArmOutcomes:
    """Collects each arm's outcome during a pass: its rows, or its counts in a tally's bins."""

    def __init__(self, cohort: ArmedCohort) -> None:
        self._cohort = cohort
        outcome = cohort.outcome
        self._bins = cohort.bins
        if self._bins is None:
            self._totals = outcome.time.new_zeros(len(cohort.shard))
        else:
            self._totals = outcome.time.new_zeros(len(cohort.arms) + 1, 2, len(self._bins))

    def add(self, where: slice, block: Block) -> None:
        if self._bins is None:
            self._totals[where] = block.codes.double()
            return
        outcome = block.outcome
        places = block.codes, outcome.event.long(), torch.searchsorted(self._bins, outcome.time)
        self._totals.index_put_(places, outcome.mass, accumulate=True)

    def total(self) -> list[Outcome]:
        """For each arm, from every process."""
        cohort = self._cohort
        arms = range(len(cohort.arms))
        if self._bins is None:
            codes = cohort.shard.gather(self._totals)
            return [cohort.outcome[(codes == arm).nonzero()[:, 0]] for arm in arms]
        outcomes = []
        for counts in cohort.shard.sum(self._totals)[: len(arms)]:
            event, place = counts.nonzero().T
            outcomes.append(
                Outcome(event == 1, self._bins[place], case_weights=counts[event, place])
            )
        return outcomes
