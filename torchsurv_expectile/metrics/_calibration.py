"""Whether predicted risks at one time are right on average, and rightly spread out."""

import torch
from torch import Tensor

from ..censoring._outcome import Outcome
from ._curves import brier_weights

_STEPS = 30
_LEAST_RISK = 1e-10


def _cases(outcome: Outcome, at: Tensor) -> tuple[Tensor, Tensor]:
    """Who had the event by then, and the weights of those whose status is known. They add to 1."""
    is_free, weights = brier_weights(outcome, at[None])
    return (~is_free[:, 0]).double(), weights[:, 0] / weights.sum()


def observed_risk(outcome: Outcome, at: Tensor) -> Tensor:
    """Without delayed entry it is one less Kaplan-Meier's estimate, or Aalen and Johansen's."""
    is_case, weights = _cases(outcome, at)
    return weights.dot(is_case)


def observed_over_expected(risk: Tensor, outcome: Outcome, at: Tensor) -> Tensor:
    mass = outcome.mass if outcome.entry is None else outcome.mass * (outcome.entry < at)
    return observed_risk(outcome, at) / (mass.dot(risk) / mass.sum())


def calibration_slope(risk: Tensor, outcome: Outcome, at: Tensor) -> Tensor:
    """b in the weighted binomial model g(P(event by then)) = a + b · g(risk).

    g(p) = log(−log(1 − p)). It is NaN if the risks are all alike, or part the cases perfectly.
    """
    is_case, weights = _cases(outcome, at)
    score = torch.log1p(-risk.clamp(_LEAST_RISK, 1 - _LEAST_RISK)).neg().log()
    x = torch.stack([torch.ones_like(score), score - score.mean()], dim=1)

    def step(coef: Tensor, weights: Tensor) -> Tensor:
        """Newton's. With H = exp(x · coef), a case adds log(1 − exp(−H)), and any other row −H."""
        hazard = (x @ coef).clamp(-30, 5).exp()
        ratio = hazard / hazard.expm1()
        slope = torch.where(is_case > 0, ratio, -hazard)
        curvature = torch.where(is_case > 0, ratio * (hazard + ratio - 1), hazard)
        information = (x.T * (weights.detach() * curvature)) @ x
        return torch.linalg.solve_ex(information, x.T @ (weights * slope)).result

    coef = torch.stack([score.mean(), torch.ones_like(score[0])])
    for _ in range(_STEPS):
        move = step(coef, weights.detach())
        if not move.abs().max() > 1e-9:
            break
        coef = coef + move / (x @ move).abs().mean().clamp_min(1)
    # A last step of length 0 carries the derivatives in the weights.
    last = step(coef, weights)
    return (coef + last)[1].masked_fill(~(last.abs().max() < 1e-6), torch.nan)
