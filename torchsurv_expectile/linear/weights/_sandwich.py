"""The sandwich covariance of a weighted fit, allowing for the estimated censoring curve.

With ψᵢ the score of row i and K(s) = Σ{Yᵢ > s} ψᵢ / R(s), each row's influence is

    ξᵢ = ψᵢ + (1 − δᵢ) K(Yᵢ) − Σ{s at which i is at risk of censoring} K(s) d(s) / R(s).

Expanding Σ ξξᵀ, the terms between different times cancel exactly, which leaves

    Σ ψᵢψᵢᵀ − Σₛ d(s) (1 + d(s) / R(s)) K(s) K(s)ᵀ.

That form needs the rows in no particular order, so it also serves disks and several processes.
"""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._tensors import running_sum
from ...censoring._expectile import asymmetry
from ...censoring._kaplan_meier import from_the_end, risk_sets
from ...censoring._outcome import Outcome
from ...censoring._weights import Weighted, log_time_of_events, strata_of
from ...design._design import Design
from ...design._products import add_gram
from ...design._sums import ScoreSquares
from ..solver._bread import around
from ..solver._solver import Refit

# The sums K take this many values at most. More censoring times than fit take more passes.
_TABLE_VALUES = 2**25


class _CensoringTimes(NamedTuple):
    """Each censoring time has a slot, latest first within each stratum."""

    slot: Tensor
    """For each row, that of the last censoring time that it was at risk for, or −1."""
    leaving: Tensor
    """For each slot, d."""
    at_risk: Tensor
    """For each slot, R."""
    starts: list[int]
    """The slot at which each stratum starts, and then the end."""

    @classmethod
    def of(cls, outcome: Outcome) -> "_CensoringTimes":
        slot = torch.empty_like(outcome.time, dtype=torch.int64)
        counts = []
        starts = [0]
        for _, rows in strata_of(outcome):
            sets = risk_sets(outcome[rows], of_censoring=True)
            passed = sets.passed()
            starts.append(starts[-1] + len(sets.knots))
            slot[rows] = (starts[-1] - passed).masked_fill_(passed == 0, -1)
            counts.append(torch.stack([sets.leaving, sets.at_risk]).flip(1))
        leaving, at_risk = torch.cat(counts, dim=1)
        return cls(slot, leaving, at_risk, starts)


class _Scores:
    """Passes over the rows' scores ψ. The first also sums each level's curvature.

    At one level, ψᵢ = wᵢ |τ − 1{rᵢ < 0}| rᵢ zᵢ for the residual r. A pass gives each block's place,
    its scores of shape (n, size) with the levels side by side, and its case weights.
    """

    def __init__(self, design: Design, weighted: Weighted, refits: Sequence[Refit]) -> None:
        self._design, self._refits = design, refits
        local = design.shard.local
        self._target = local(log_time_of_events(weighted.outcome))
        self._weights = local(weighted.weights)
        self._mass = local(weighted.outcome.mass)
        self._columns = [refit.used.nonzero()[:, 0] for refit in refits]
        self.breads = [self._target.new_zeros(len(index), len(index)) for index in self._columns]
        self.size = sum(map(len, self._columns))
        self._is_first = True

    def __iter__(self) -> Iterator[tuple[slice, Tensor, Tensor]]:
        for where, x in self._design.blocks():
            mass = self._mass[where]
            scores = []
            for refit, index, bread in zip(self._refits, self._columns, self.breads, strict=True):
                z = self._design.standardised(x, index)
                residual = self._target[where] - z @ refit.coef[index].to(z.device)
                curvature = self._weights[where] * asymmetry(residual < 0, refit.tau, z.dtype)
                scores.append(z * (curvature * residual)[:, None])
                if self._is_first:
                    add_gram(bread, z, mass * curvature)
            yield where, scores[0] if len(scores) == 1 else torch.cat(scores, dim=1), mass
        self._is_first = False


def sandwich(
    design: Design, weighted: Weighted, refits: Sequence[Refit], *, estimated: bool
) -> Tensor:
    """The joint covariance of the refits' used coefficients, one level after another.

    Unless the weights were ``estimated`` by the cohort's own curve, they count as fixed.
    """
    outcome, shard = weighted.outcome, design.shard
    scores = _Scores(design, weighted, refits)
    times = _CensoringTimes.of(outcome)
    squares = ScoreSquares(design, outcome, scores.size)
    slot = shard.local(times.slot)
    slots = times.starts[-1] if estimated else 0
    cancels = not slots or (outcome.cluster is None and outcome.has_counts)
    slots_per_pass = max(1, _TABLE_VALUES // max(scores.size, 1)) if cancels else slots
    correction = times.at_risk.new_zeros(scores.size, scores.size)
    carried = times.at_risk.new_zeros(scores.size)
    for first in range(0, max(slots, 1), slots_per_pass):
        table = correction.new_zeros(min(slots_per_pass, slots - first), scores.size)
        for where, psi, mass in scores:
            if first == 0 and cancels:
                squares.add(where, psi, mass)
            place = slot[where] - first
            inside = ((place >= 0) & (place < len(table))).nonzero()[:, 0]
            table.index_add_(0, place[inside], psi[inside].mul_(mass[inside, None]))
        table = shard.sum(table)
        carried = _accumulate_within_strata(table, first, times.starts, carried)
        leaving = times.leaving[first : first + len(table)]
        at_risk = times.at_risk[first : first + len(table)]
        table /= at_risk[:, None]  # it now holds K
        if cancels:
            add_gram(correction, table, leaving * (1 + leaving / at_risk))
        else:
            _add_influences(squares, scores, table, times, slot, shard.local(outcome.event))
    meat = squares.total() - correction
    return around(meat, [shard.sum(bread) for bread in scores.breads], refits)


def _accumulate_within_strata(
    table: Tensor, first: int, starts: Sequence[int], carried: Tensor
) -> Tensor:
    """Turn the sums of ψ in the slots from ``first`` on into Σ{Yᵢ > s} ψᵢ, in place.

    ``carried`` is the last row of the table before, for a stratum that began there. It returns
    what to carry to the next.
    """
    for start, stop in pairwise(starts):
        low = max(start, first)
        high = min(stop, first + len(table))
        if low < high:
            part = table[low - first : high - first]
            part.copy_(running_sum(part))
            if start < first:
                part += carried
            carried = part[-1].clone()
    return carried


def _add_influences(
    squares: ScoreSquares,
    scores: _Scores,
    table: Tensor,
    times: _CensoringTimes,
    slot: Tensor,
    event: Tensor,
) -> None:
    """With clusters or sampling weights nothing cancels, so each ξ is formed from K's ``table``."""
    increments = table * (times.leaving / times.at_risk)[:, None]
    by_stratum = [
        from_the_end(increments[start:stop])[:-1] for start, stop in pairwise(times.starts)
    ]
    # A last row of zeros serves those who were never at risk of censoring, whose slot is −1.
    table = pad(table, (0, 0, 0, 1))
    compensator = pad(torch.cat(by_stratum), (0, 0, 0, 1))
    for where, psi, mass in scores:
        last_slot = slot[where]
        influence = psi + table[last_slot] * ~event[where, None] - compensator[last_slot]
        squares.add(where, influence, mass)
