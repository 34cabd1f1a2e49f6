"""The sandwich covariance of a weighted fit, allowing for the estimated censoring curve.

With ψᵢ the score of row i and K(s) = Σ{Yᵢ > s} ψᵢ / R(s), each row's influence is

    ξᵢ = ψᵢ + (1 − δᵢ) K(Yᵢ) − Σ{s at which i is at risk of censoring} K(s) d(s) / R(s).

Expanding Σ ξξᵀ, the terms between different times cancel exactly, which leaves

    Σ ψᵢψᵢᵀ − Σₛ d(s) (1 + d(s) / R(s)) K(s) K(s)ᵀ.

That form needs the rows in no particular order, so it also serves disks and several processes.
"""

from itertools import pairwise

import torch
from torch import Tensor

from ..censoring._expectile import asymmetry
from ..censoring._kaplan_meier import risk_sets
from ..censoring._outcome import Outcome
from ..censoring._weights import strata_of
from ._problem import Level

# The sums K take this many values at most. More censoring times than fit take more passes.
_TABLE_VALUES = 2**25


def _censoring_times(outcome: Outcome) -> tuple[Tensor, Tensor, list[int]]:
    """Give each censoring time a slot, latest first within each stratum.

    Returns the slot of the last censoring time before each row's own (−1 for none), the factor
    √(d (1 + d/R)) / R of each slot, and the slot at which each stratum starts, then the end.
    """
    slot, factors, starts = torch.empty_like(outcome.time, dtype=torch.int64), [], [0]
    for _, rows in strata_of(outcome):
        sets = risk_sets(outcome.event[rows], outcome.time[rows], of_censoring=True)
        passed = sets.passed()
        starts.append(starts[-1] + len(sets.knots))
        slot[rows] = (starts[-1] - passed).masked_fill_(passed == 0, -1)
        factor = (sets.leaving * (1 + sets.leaving / sets.at_risk)).sqrt() / sets.at_risk
        factors.append(factor.flip(0))
    return slot, torch.cat(factors), starts


def weights_are_estimated(level: Level) -> bool:
    """Capped weights and the user's own do not follow our curve, so they count as fixed."""
    return level.problem.outcome.weights is None and not level.problem.diagnostics.clipped


def sandwich(level: Level, coef: Tensor, used: Tensor, ridge: float) -> Tensor:
    """The covariance of θ, for an unpenalised fit ``coef`` on the coefficients in ``used``."""
    problem, design = level.problem, level.problem.design
    share, index = design.share, used.nonzero()[:, 0]
    target, weights, size = share.local(problem.target), share.local(problem.weights), len(index)
    slot, factor, starts = _censoring_times(problem.outcome)
    slot, slots = share.local(slot), starts[-1] if weights_are_estimated(level) else 0

    sums = target.new_zeros(2, size, size)
    gain, carried = target.new_zeros(size, size), target.new_zeros(size)
    step = max(1, _TABLE_VALUES // max(size, 1))
    for first in range(0, max(slots, 1), step):
        table = target.new_zeros(min(step, slots - first), size)
        for where, x, prediction in design.fitted(coef):
            z, residual = design.standardised(x, index), target[where] - prediction
            curvature = weights[where] * asymmetry(residual < 0, level.tau, z.dtype)
            psi = z * (curvature * residual)[:, None]
            if first == 0:
                sums[0].addmm_((z * curvature[:, None]).T, z)
                sums[1].addmm_(psi.T, psi)
            place = slot[where] - first
            inside = ((place >= 0) & (place < len(table))).nonzero()[:, 0]
            table.index_add_(0, place[inside], psi[inside])
        table = share.sum(table)
        for start, stop in pairwise(starts):
            low, high = max(start, first), min(stop, first + len(table))
            if low < high:
                part = table[low - first : high - first].cumsum_(0)
                if start < first:
                    part += carried
                carried = part[-1].clone()
                part *= factor[low:high, None]
                gain.addmm_(part.T, part)

    bread, meat = share.sum(sums).to(coef.device)
    bread.diagonal().add_(ridge * (index < design.width).to(bread.dtype))
    half = torch.linalg.solve(bread, meat - gain.to(coef.device))
    covariance = coef.new_zeros(len(coef), len(coef))
    covariance[index[:, None], index] = torch.linalg.solve(bread, half.T)
    return covariance
