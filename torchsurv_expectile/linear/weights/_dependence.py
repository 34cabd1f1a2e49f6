"""Whether censoring depends on the features, which the weights assume that it does not."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...censoring._kaplan_meier import risk_sets
from ...censoring._outcome import Outcome
from ...censoring._weights import strata_of


def censoring_scores(x: Tensor, outcome: Outcome) -> Tensor:
    """For each column, the z of a log-rank test for the hazard of censoring, within strata.

    Of the expected and the observed variance it takes the larger, so that a rare or skewed feature
    raises no false alarm.
    """
    score, variances = x.new_zeros(x.shape[1]), x.new_zeros(2, x.shape[1])
    for _, rows in strata_of(outcome):
        stratum = outcome[rows]
        sets, censored = risk_sets(stratum, of_censoring=True), (~stratum.event).to(x.dtype)
        hazard, passed = pad(sets.leaving / sets.at_risk, (1, 0)), sets.passed()
        # Where everyone left is censored at once, as at a study's end, there is nothing to learn.
        expected = (hazard * (1 - hazard)).cumsum(0)[passed]
        observed = censored * (1 - hazard[passed])
        mass = stratum.mass
        if (total := mass.dot(expected)) > 0:
            centred = x[rows] - (mass * expected) @ x[rows] / total
            score += (mass * (censored - hazard.cumsum(0)[passed])) @ centred
            squared = mass if outcome.has_counts else mass.square()
            variances += (torch.stack([expected, observed]) * squared) @ centred.square_()
    variance = variances.amax(0)
    return torch.where(variance > 1e-20 * x.abs().amax(0).square(), score / variance.sqrt(), 0)
