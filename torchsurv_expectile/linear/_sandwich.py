"""The sandwich covariance of a weighted fit, allowing for the estimated censoring curve.

With ψᵢ the score of row i and K(s) = Σ{Yᵢ > s} ψᵢ / R(s), each row's influence is

    ξᵢ = ψᵢ + (1 − δᵢ) K(Yᵢ) − Σ{s at which i is at risk of censoring} K(s) d(s) / R(s).

Expanding Σ ξξᵀ, the terms between different times cancel exactly, which leaves

    Σ ψᵢψᵢᵀ − Σₛ d(s) (1 + d(s) / R(s)) K(s) K(s)ᵀ.

That form needs the rows in no particular order, so it also serves disks and several processes.
"""

from collections.abc import Sequence
from itertools import pairwise

import torch
from torch import Tensor

from ..censoring._expectile import asymmetry
from ..censoring._kaplan_meier import risk_sets
from ..censoring._outcome import Outcome
from ..censoring._weights import Weighted, log_time_of_events, strata_of
from ._design import Design
from ._solver import Refit

# The sums K take this many values at most. More censoring times than fit take more passes.
_TABLE_VALUES = 2**25


def _censoring_times(outcome: Outcome) -> tuple[Tensor, Tensor, list[int]]:
    """Give each censoring time a slot, latest first within each stratum.

    Returns the slot of the last censoring time before each row's own (−1 for none), the factor
    √(d (1 + d/R)) / R of each slot, and the slot at which each stratum starts, then the end.
    """
    slot, factors, starts = torch.empty_like(outcome.time, dtype=torch.int64), [], [0]
    for _, rows in strata_of(outcome):
        sets = risk_sets(outcome[rows], of_censoring=True)
        passed = sets.passed()
        starts.append(starts[-1] + len(sets.knots))
        slot[rows] = (starts[-1] - passed).masked_fill_(passed == 0, -1)
        factor = (sets.leaving * (1 + sets.leaving / sets.at_risk)).sqrt() / sets.at_risk
        factors.append(factor.flip(0))
    return slot, torch.cat(factors), starts


def sandwich(
    design: Design, weighted: Weighted, refits: Sequence[Refit], *, estimated: bool
) -> Tensor:
    """The joint covariance of the refits' used coefficients, one level after another.

    Unless the weights were ``estimated`` by the cohort's own curve, they count as fixed.
    """
    shard, outcome = design.shard, weighted.outcome
    target, weights = shard.local(log_time_of_events(outcome)), shard.local(weighted.weights)
    slot, factor, starts = _censoring_times(outcome)
    slot, slots = shard.local(slot), starts[-1] if estimated else 0
    columns = [refit.used.nonzero()[:, 0] for refit in refits]
    size = sum(map(len, columns))

    breads = [target.new_zeros(len(index), len(index)) for index in columns]
    meat, gain = target.new_zeros(2, size, size)
    carried = target.new_zeros(size)
    step = max(1, _TABLE_VALUES // max(size, 1))
    for first in range(0, max(slots, 1), step):
        table = target.new_zeros(min(step, slots - first), size)
        for where, x in design.blocks():
            scores = []
            for refit, index, bread in zip(refits, columns, breads, strict=True):
                z = design.standardised(x, index)
                residual = target[where] - z @ refit.coef[index].to(z.device)
                curvature = weights[where] * asymmetry(residual < 0, refit.tau, z.dtype)
                scores.append(z * (curvature * residual)[:, None])
                if first == 0:
                    bread.addmm_((z * curvature[:, None]).T, z)
            psi = scores[0] if len(scores) == 1 else torch.cat(scores, dim=1)
            if first == 0:
                meat.addmm_(psi.T, psi)
            place = slot[where] - first
            inside = ((place >= 0) & (place < len(table))).nonzero()[:, 0]
            table.index_add_(0, place[inside], psi[inside])
        table = shard.sum(table)
        for start, stop in pairwise(starts):
            low, high = max(start, first), min(stop, first + len(table))
            if low < high:
                part = table[low - first : high - first].cumsum_(0)
                if start < first:
                    part += carried
                carried = part[-1].clone()
                part *= factor[low:high, None]
                gain.addmm_(part.T, part)

    return around(shard.sum(meat) - gain, [shard.sum(bread) for bread in breads], refits)


def around(meat: Tensor, breads: Sequence[Tensor], refits: Sequence[Refit]) -> Tensor:
    """A⁻¹ meat A⁻¹, where A has each level's summed curvature, and its ridge, on the diagonal."""
    ridge = torch.cat([refit.ridge[refit.used] for refit in refits])
    bread = torch.block_diag(*breads).to(ridge.device) + ridge.diag()
    return torch.linalg.solve(bread, torch.linalg.solve(bread, meat.to(ridge.device)).T)
