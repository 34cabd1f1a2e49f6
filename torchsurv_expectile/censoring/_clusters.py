"""How much less a cohort's rows tell when those of a cluster resemble each other."""

import torch
from torch import Tensor

from ._kaplan_meier import risk_sets
from ._outcome import Outcome

# A ratio counts only if it lies this many standard errors above 1.
_CLEAR = 2.0


def design_effects(outcome: Outcome, scores: Tensor) -> Tensor:
    """By what factor the clusters raise the variance of each column's sum: (n, m) gives (m,).

    With S a cluster's sum and Q its sum of squares, that is Σ S² / Σ Q. For independent rows its
    standard error is at most √(2 Σ Q²) / Σ Q, and a ratio that is not clearly above 1 counts as 1.
    """
    if outcome.cluster is None:
        return scores.new_ones(scores.shape[1])
    clustered = outcome.unit_sums(scores).square_().sum(0)
    weight = torch.ones_like(outcome.time) if outcome.has_counts else outcome.mass
    squares = outcome.unit_sums(scores.square() * weight[:, None])
    independent = squares.sum(0)
    noise = (2 * squares.square_().sum(0)).sqrt()
    return torch.where(clustered > independent + _CLEAR * noise, clustered / independent, 1)


def martingale_residuals(outcome: Outcome) -> Tensor:
    """δ − (Λ(time) − Λ(entry)), of shape (n,), for the cohort's Nelson-Aalen estimate Λ."""
    curve = risk_sets(outcome).fleming_harrington()
    entry = torch.zeros_like(outcome.time) if outcome.entry is None else outcome.entry
    return outcome.event + (curve.at(outcome.time) / curve.at(entry)).log()
