"""Whether censoring depends on the features, which the weights assume that it does not."""

from collections.abc import Sequence
from statistics import NormalDist

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...censoring._clusters import design_effects
from ...censoring._kaplan_meier import risk_sets
from ...censoring._outcome import Outcome
from ...censoring._weights import strata_of
from ...design._terms import Effect

# The share of sound cohorts in which some feature is blamed for the censoring.
_FALSE_ALARMS = 0.01


def blamed_for_censoring(x: Tensor, outcome: Outcome, effects: Sequence[Effect]) -> list[str]:
    """The names of the effects that censoring depends on, the clearest first."""
    scores = censoring_scores(x, outcome).abs().cpu()
    threshold = NormalDist().inv_cdf(1 - _FALSE_ALARMS / 2 / len(scores))
    if not scores.max() > threshold:
        return []
    sizes = {e.name: max(scores[list(e.columns)].tolist()) for e in effects if e.columns}
    blamed = [name for name, size in sizes.items() if size > threshold]
    return sorted(blamed, key=lambda name: -sizes[name])


def censoring_scores(x: Tensor, outcome: Outcome) -> Tensor:
    """For each column, the z of a log-rank test for the hazard of censoring, within strata.

    With h the hazard of censoring, Λ its running sum and x̄ a stratum's mean under the weights
    massᵢ eᵢ, it is U / √V, where

        U = Σ massᵢ (1 − δᵢ − Λ(Yᵢ)) (xᵢ − x̄)
        V = Σ massᵢ vᵢ (xᵢ − x̄)², with massᵢ squared unless it is a count.

    The expected variance has vᵢ = eᵢ, the sum of h (1 − h) while row i is at risk, and the observed
    one has vᵢ = (1 − δᵢ) (1 − h(Yᵢ)). It takes the larger, so that a rare or skewed feature raises
    no false alarm, and multiplies it by the clusters' design effect. ``x`` has shape (n, p), and
    the result (p,).
    """
    score = x.new_zeros(x.shape[1])
    variances = x.new_zeros(2, x.shape[1])
    by_row = None if outcome.cluster is None else torch.zeros_like(x)
    for _, rows in strata_of(outcome):
        stratum = outcome[rows]
        sets = risk_sets(stratum, of_censoring=True)
        passed = sets.passed()
        hazard = pad(sets.leaving / sets.at_risk, (1, 0))
        censored = (~stratum.event).to(x.dtype)
        # Where everyone left is censored at once, as at a study's end, there is nothing to learn.
        expected = (hazard * (1 - hazard)).cumsum(0)[passed]
        observed = censored * (1 - hazard[passed])
        mass = stratum.mass
        total = mass.dot(expected)
        if total > 0:
            centred = x[rows] - (mass * expected) @ x[rows] / total
            martingale = censored - hazard.cumsum(0)[passed]
            score += (mass * martingale) @ centred
            if by_row is not None:
                by_row[rows] = centred * martingale[:, None]
            variance_mass = mass if outcome.has_counts else mass.square()
            variances += (torch.stack([expected, observed]) * variance_mass) @ centred.square_()
    variance = variances.amax(0)
    if by_row is not None:
        variance *= design_effects(outcome, by_row)
    varies = variance > 1e-20 * x.abs().amax(0).square()
    return torch.where(varies, score / variance.sqrt(), 0)
