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
from ..solver._solver import Refit

# The sums K take this many values at most. More censoring times than fit take more passes.
_TABLE_VALUES = 2**25


class _CensoringTimes(NamedTuple):
    """Each censoring time has a slot, latest first within each stratum."""

    slot: Tensor
    """For each row, that of the last censoring time that it was at risk for, or −1."""
    leaving: Tensor
    at_risk: Tensor
    starts: list[int]
    """The slot at which each stratum starts, and then the end."""

    @classmethod
    def of(cls, outcome: Outcome) -> "_CensoringTimes":
        slot, counts, starts = torch.empty_like(outcome.time, dtype=torch.int64), [], [0]
        for _, rows in strata_of(outcome):
            sets = risk_sets(outcome[rows], of_censoring=True)
            passed = sets.passed()
            starts.append(starts[-1] + len(sets.knots))
            slot[rows] = (starts[-1] - passed).masked_fill_(passed == 0, -1)
            counts.append(torch.stack([sets.leaving, sets.at_risk]).flip(1))
        leaving, at_risk = torch.cat(counts, dim=1)
        return cls(slot, leaving, at_risk, starts)


class _Scores:
    """Passes over the rows' scores ψ. The first also sums each level's curvature."""

    def __init__(self, design: Design, weighted: Weighted, refits: Sequence[Refit]) -> None:
        self._design, self._refits, local = design, refits, design.shard.local
        self._target = local(log_time_of_events(weighted.outcome))
        self._weights = local(weighted.weights)
        self._mass = local(weighted.outcome.mass)
        self._columns = [refit.used.nonzero()[:, 0] for refit in refits]
        self.breads = [self._target.new_zeros(len(index), len(index)) for index in self._columns]
        self.size, self._is_first = sum(map(len, self._columns)), True

    def __iter__(self) -> Iterator[tuple[slice, Tensor, Tensor]]:
        for where, x in self._design.blocks():
            scores, mass = [], self._mass[where]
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
    outcome, shard, scores = weighted.outcome, design.shard, _Scores(design, weighted, refits)
    times, squares = _CensoringTimes.of(outcome), ScoreSquares(design, outcome, scores.size)
    slot, slots = shard.local(times.slot), times.starts[-1] if estimated else 0
    cancels = not slots or (outcome.cluster is None and outcome.has_counts)
    step = max(1, _TABLE_VALUES // max(scores.size, 1)) if cancels else slots
    gain = times.at_risk.new_zeros(scores.size, scores.size)
    carried = times.at_risk.new_zeros(scores.size)
    for first in range(0, max(slots, 1), step):
        table = gain.new_zeros(min(step, slots - first), scores.size)
        for where, psi, mass in scores:
            if first == 0 and cancels:
                squares.add(where, psi, mass)
            place = slot[where] - first
            inside = ((place >= 0) & (place < len(table))).nonzero()[:, 0]
            table.index_add_(0, place[inside], psi[inside].mul_(mass[inside, None]))
        table = shard.sum(table)
        for start, stop in pairwise(times.starts):
            low, high = max(start, first), min(stop, first + len(table))
            if low < high:
                part = table[low - first : high - first]
                part.copy_(running_sum(part))
                if start < first:
                    part += carried
                carried = part[-1].clone()
        leaving, at_risk = (
            counts[first : first + len(table)] for counts in (times.leaving, times.at_risk)
        )
        table /= at_risk[:, None]  # it now holds K
        if cancels:
            add_gram(gain, table, leaving * (1 + leaving / at_risk))
        else:
            _add_influences(squares, scores, table, times, slot, shard.local(outcome.event))
    return around(squares.total() - gain, [shard.sum(bread) for bread in scores.breads], refits)


def _add_influences(
    squares: ScoreSquares,
    scores: _Scores,
    table: Tensor,
    times: _CensoringTimes,
    slot: Tensor,
    event: Tensor,
) -> None:
    """With clusters or sampling weights nothing cancels, so each ξ is formed."""
    steps = table * (times.leaving / times.at_risk)[:, None]
    # A last row of zeros serves those who were never at risk of censoring.
    paid = [from_the_end(steps[start:stop])[:-1] for start, stop in pairwise(times.starts)]
    table, owed = (pad(part, (0, 0, 0, 1)) for part in (table, torch.cat(paid)))
    for where, psi, mass in scores:
        own = slot[where]
        squares.add(where, psi + table[own] * ~event[where, None] - owed[own], mass)


def around(meat: Tensor, breads: Sequence[Tensor], refits: Sequence[Refit]) -> Tensor:
    """A⁻¹ meat A⁻¹, where A has each level's summed curvature, and its ridge, on the diagonal.

    Any further rows of the meat are those of parameters that need no bread.
    """
    blocks = [
        bread + refit.ridge[refit.used].diag().to(bread.device)
        for bread, refit in zip(breads, refits, strict=True)
    ]
    rest = torch.eye(len(meat) - sum(map(len, blocks)), dtype=meat.dtype, device=meat.device)
    bread = torch.block_diag(*blocks, rest)
    return torch.linalg.solve(bread, torch.linalg.solve(bread, meat).T)
