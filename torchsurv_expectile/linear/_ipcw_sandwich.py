"""The sandwich covariance of a fit with censoring weights, which allows for their estimation."""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._tensors import places_among, running_sum
from ..censoring._expectile import asymmetry
from ..censoring._kaplan_meier import from_the_end
from ..censoring._outcome import Outcome
from ..censoring._weights import CensoringSteps, log_time_of_events, strata_of
from ..design._design import Design
from ..design._rows import add_gram
from ..design._sums import ScoreSquares
from ._problem import Problem
from .parametric._likelihood import BLOCK_ROWS, Part, runs_by_level, side_by_side
from .solver._solver import Refit, bread_around

# The sums K take this many values at most. More censoring times than fit take more passes.
_TABLE_VALUES = 2**25
MOST_UNBINNED_ROWS = 100_000
# In a larger cohort, censoring times share a slot while the log of those at risk moves by this.
_SLOT_WIDTH = 0.004

Visitor = Callable[[slice, Tensor], None]
"""Other work on each block of the design, which saves it a pass of its own."""


class _Slots(NamedTuple):
    """Censoring times s, or bins of them: latest first within each stratum.

    At s, d of the R at risk are censored. The first four fields have a number for each slot.
    """

    squared: Tensor
    """Σ d (1 + d / R) / R²."""
    rate: Tensor
    """Σ d / R²."""
    inverse: Tensor
    """The mean of 1 / R among those who are censored."""
    later: Tensor
    """The share of its own rows that are at risk at its mean time: 1 for a single time."""
    starts: list[int]
    """The slot at which each stratum starts, and then the end."""
    edges: dict[int, tuple[Tensor, int]]
    """For each stratum, its slots' first times in ascending order, and where its slots end."""

    @classmethod
    def of(cls, steps: dict[int, CensoringSteps], *, is_binned: bool) -> "_Slots":
        columns, starts, edges = [], [0], {}
        for code, (knots, leaving, at_risk) in steps.items():
            is_first = torch.ones_like(knots, dtype=torch.bool)
            if is_binned:
                is_first[1:] = (at_risk.log() / _SLOT_WIDTH).floor().diff() != 0
                is_first[1:] |= ~(at_risk[1:] > at_risk[:-1] * (1 - _SLOT_WIDTH))
            columns.append(_slot_numbers(leaving, at_risk, is_first).flip(1))
            starts.append(starts[-1] + columns[-1].shape[1])
            edges[code] = knots[is_first], starts[-1]
        squared, rate, inverse, later = torch.cat(columns, dim=1)
        return cls(squared, rate, inverse, later, starts, edges)

    def holding(self, outcome: Outcome) -> Tensor:
        """Each row's slot: that of the last censoring time that it was at risk for, or −1."""
        time = outcome.last_at_risk_of_censoring
        slot = torch.empty_like(time, dtype=torch.int64)
        for code, rows in strata_of(outcome):
            edges, end = self.edges[code]
            passed = places_among(edges, time[rows], right=True)
            slot[rows] = (end - passed).masked_fill_(passed == 0, -1)
        return slot


def _slot_numbers(leaving: Tensor, at_risk: Tensor, is_first: Tensor) -> Tensor:
    """Shape (4, slots), in ascending time, from each censoring time's d and R."""
    slot, first = is_first.cumsum(0) - 1, is_first.nonzero()[:, 0]

    def summed(values: Tensor) -> Tensor:
        return values.new_zeros(len(first)).index_add_(0, slot, values)

    rate = leaving / at_risk / at_risk
    own_rate, total = summed(rate), summed(leaving)
    # A slot's rows are those at risk at its first time, and not at the next slot's.
    upper = at_risk[first]
    lower = pad(upper[1:], (0, 1))[: len(first)]
    is_single = summed(torch.ones_like(rate)) == 1
    share = (summed(rate * at_risk) / own_rate - lower) / (upper - lower)
    share = share.masked_fill_(is_single, 1).nan_to_num_(1).clamp_(0, 1)
    inverse = torch.where(total > 0, summed(leaving / at_risk) / total, 1 / upper)
    squared = summed(rate * (1 + leaving / at_risk))
    return torch.stack([squared, own_rate, inverse, share])


class _Scores:
    """Passes over the rows' scores ψ. The first also sums any curvature that is not known."""

    def __init__(
        self,
        problem: Problem,
        refits: Sequence[Refit],
        known: Sequence[Tensor | None],
        dtype: torch.dtype,
        also: Visitor | None,
    ) -> None:
        self._problem, self._refits, self._dtype, self._also = problem, refits, dtype, also
        self._columns = [refit.used.nonzero()[:, 0] for refit in refits]
        self._known, zeros = known, problem.design.scale.new_zeros
        self._breads = [zeros(len(index), len(index)) for index in self._columns]
        self.size = sum(map(len, self._columns))
        self._is_first = True

    def __iter__(self) -> Iterator[tuple[slice, Tensor, Outcome]]:
        """Each run's place, scores and outcome. The scores, (n, size), are level after level."""
        problem, design, dtype = self._problem, self._problem.design, self._dtype
        for where, x in design.blocks(BLOCK_ROWS):
            if self._is_first and self._also is not None:
                self._also(where, x)
            outcome, weights = problem.weighted_at(where)
            target, case_weight = log_time_of_events(outcome), outcome.row_weight
            residuals = [target - design.predict_block(x, refit.coef) for refit in self._refits]
            curvatures = [
                weights * asymmetry(residual < 0, refit.tau, x.dtype)
                for residual, refit in zip(residuals, self._refits, strict=True)
            ]
            for run, levels in runs_by_level(design, x, self._columns, dtype):
                parts = []
                for k, z in enumerate(levels):
                    if self._is_first and self._known[k] is None:
                        add_gram(self._breads[k], z, case_weight[run] * curvatures[k][run])
                    parts.append(Part(z, curvatures[k][run] * residuals[k][run]))
                place = slice(where.start + run.start, where.start + run.stop)
                yield place, side_by_side(parts, levels[0][:, :0]), outcome[run]
        self._is_first = False

    def breads(self) -> list[Tensor]:
        design = self._problem.design
        return [
            design.shard.sum(own)
            if gram is None
            else gram[refit.used][:, refit.used].to(own.device)
            for own, gram, refit in zip(self._breads, self._known, self._refits, strict=True)
        ]


def sandwich(
    problem: Problem,
    refits: Sequence[Refit],
    known: Sequence[Tensor | None],
    dtype: torch.dtype,
    *,
    estimated: bool,
    also: Visitor | None = None,
) -> Tensor:
    """A⁻¹ (Σ ξᵢξᵢᵀ) A⁻¹: the covariance of the refits' used coefficients, level after level.

    With the residual r and cᵢ = wᵢ |τ − 1{rᵢ < 0}|, the bread is A = Σ cᵢ zᵢzᵢᵀ, which may be
    ``known``, and the score is ψᵢ = cᵢ rᵢ zᵢ. At a censoring time s, d(s) of the R(s) at risk are
    censored. With K(s) = Σ{Yᵢ > s} ψᵢ / R(s), a row's influence, also through Ĝ, is

        ξᵢ = ψᵢ + (1 − δᵢ) K(Yᵢ) − Σ{s at which i is at risk of censoring} K(s) d(s) / R(s).

    For independent rows the terms of Σ ξξᵀ between different times cancel exactly, which leaves

        Σ ψᵢψᵢᵀ − Σₛ d(s) (1 + d(s) / R(s)) K(s) K(s)ᵀ.

    So estimating Ĝ lowers the variance, where the paper adds a term. This form needs the rows in no
    particular order, so it also serves disks and several processes. Unless the weights were
    ``estimated`` by the cohort's own curve, they count as fixed, and ξ = ψ. K changes slowly, so a
    large cohort has it for bins of time, and takes one pass. Its products are in ``dtype``.
    """
    design, outcome = problem.design, problem.follow_up.restricted
    scores = _Scores(problem, refits, known, dtype, also)
    steps = problem.follow_up.weighted.steps
    slots = _Slots.of(steps, is_binned=problem.size >= MOST_UNBINNED_ROWS)
    count = slots.starts[-1] if estimated else 0
    squares = ScoreSquares(design, outcome, scores.size)
    if count and not (outcome.cluster is None and outcome.has_counts):
        meat = _meat_of_influences(design, outcome, scores, slots, squares)
    else:
        correction = _correction(design, scores, slots, count, squares)
        meat = squares.total() - correction
    return bread_around(meat, scores.breads(), refits)


def _add_by_slot(table: Tensor, slot: Tensor, psi: Tensor) -> None:
    """``table`` has a last row for the scores that belong to no other."""
    slot = slot.masked_fill((slot < 0) | (slot >= len(table)), len(table) - 1)
    if psi.dtype == table.dtype:
        table.index_add_(0, slot, psi)
    else:  # each column of such scores is contiguous
        table.T.scatter_add_(1, slot.expand(psi.shape[1], -1), psi.T.to(table.dtype))


def _new_table(design: Design, slots: int, scores: _Scores) -> Tensor:
    return design.scale.new_zeros(slots + 1, scores.size)


def _weighted(psi: Tensor, weight: Tensor | None) -> Tensor:
    return psi if weight is None else psi * weight.to(psi.dtype)[:, None]


def _correction(
    design: Design, scores: _Scores, slots: _Slots, count: int, squares: ScoreSquares
) -> Tensor:
    """The short form's second sum. It adds the first to ``squares``."""
    each_pass = max(1, _TABLE_VALUES // max(scores.size, 1))
    correction = design.scale.new_zeros(scores.size, scores.size)
    carried = design.scale.new_zeros(scores.size)
    for first in range(0, max(count, 1), each_pass):
        table = _new_table(design, min(each_pass, count - first), scores)
        for where, psi, outcome in scores:
            if first == 0:
                squares.add(where, psi, outcome.row_weight)
            if count:
                slot = slots.holding(outcome) - first
                _add_by_slot(table, slot, _weighted(psi, outcome.case_weights))
        table = design.shard.sum(table[:-1])
        carried = _accumulate(table, first, slots, carried)
        add_gram(correction, table, slots.squared[first : first + len(table)])
    return correction


def _accumulate(table: Tensor, first: int, slots: _Slots, carried: Tensor) -> Tensor:
    """Turn the sums of ψ in the slots from ``first`` on into Σ{Yᵢ > s} ψᵢ, in place.

    ``carried`` is the sum of the table before, for a stratum that began there. It returns what to
    carry to the next.
    """
    for start, stop in pairwise(slots.starts):
        low, high = max(start, first), min(stop, first + len(table))
        if low < high:
            part = table[low - first : high - first]
            total = running_sum(part)
            if start < first:
                total += carried
            carried = total[-1].clone()
            part.mul_(slots.later[low:high, None] - 1).add_(total)
    return carried


def _meat_of_influences(
    design: Design, outcome: Outcome, scores: _Scores, slots: _Slots, squares: ScoreSquares
) -> Tensor:
    """With clusters or sampling weights nothing cancels. But ξ − ψ needs only a row's outcome.

    It is −C for an event and K − C for a censored row, where C is the sum in ξ. So a cluster gets
    it after the pass, and rows with the weights c add Σ c² [(ξ − ψ)(ξ − ψ)ᵀ − ψCᵀ − Cψᵀ].
    """
    count, is_clustered = slots.starts[-1], outcome.cluster is not None
    table = _new_table(design, count, scores)
    twice_weighted = _new_table(design, 0 if is_clustered else count, scores)
    for where, psi, own in scores:
        squares.add(where, psi, own.row_weight)
        slot, psi = slots.holding(own), _weighted(psi, own.case_weights)
        _add_by_slot(table, slot, psi)
        if not is_clustered:
            _add_by_slot(twice_weighted, slot, _weighted(psi, own.case_weights))
    sums = design.shard.sum(table[:-1])
    _accumulate(sums, 0, slots, sums.new_zeros(scores.size))
    increments = sums * slots.rate[:, None]
    earlier = [from_the_end(increments[start:stop])[1:] for start, stop in pairwise(slots.starts)]
    of_events = -torch.cat(earlier).addcmul_(increments, slots.later[:, None])
    # Rows of zeros serve those who were never at risk of censoring, whose slot is −1.
    further = torch.cat(
        [pad(part, (0, 0, 0, 1)) for part in (of_events + sums * slots.inverse[:, None], of_events)]
    )

    local = outcome[design.shard.start : design.shard.stop]
    place = slots.holding(local).remainder_(count + 1) + (count + 1) * local.event
    if is_clustered:
        for first in range(0, len(local), BLOCK_ROWS):
            run = slice(first, first + BLOCK_ROWS)
            squares.add(run, further[place[run]], local[run].row_weight)
        return squares.total()
    weights = further.new_zeros(len(further)).index_add_(0, place, local.row_weight.square())
    cross = design.shard.sum(twice_weighted[:-1]).T @ of_events
    meat = squares.total() + cross + cross.T
    add_gram(meat, further, design.shard.sum(weights))
    return meat
