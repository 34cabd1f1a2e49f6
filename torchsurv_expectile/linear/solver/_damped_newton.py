"""Backtracking for every Newton solver, and the small regressions that check or weigh a fit.

Those are logistic and Cox models with a weak prior, which ``maximise`` fits.
"""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...censoring._kaplan_meier import RiskSets, from_the_end
from ...censoring._outcome import Outcome

_MOST_HALVINGS = 30
# Armijo's rule: the share of its promised gain that a step must bring.
SUFFICIENT_GAIN = 1e-4
# Objectives that differ by less than this share of their size cannot be told apart.
ROUNDING = 1e-13
Objective = Callable[[Tensor], tuple[float, Tensor, Tensor]]
"""From coefficients to a log likelihood, its gradient and its information."""
_MOST_STEPS = 50
# The last step's squared length, in standard errors. Taking it leaves about the square of that.
_LAST_STEP = 1e-4
# The prior's standard deviation for a subject's whole linear predictor.
_PRIOR_SD = 2.0
_MOST_LOG_RISK = 30.0


def halvings(start: Tensor, end: Tensor) -> Iterator[tuple[float, Tensor]]:
    """The lengths 1, ½, ¼, …, each with the point that far from ``start`` towards ``end``."""
    yield 1.0, end
    for k in range(1, _MOST_HALVINGS):
        yield 0.5**k, start + 0.5**k * (end - start)


class CentredRows:
    """Covariates less their means, without the constant ones, and a weak prior on their slopes."""

    def __init__(self, x: Tensor, weight: Tensor) -> None:
        share = weight / weight.sum()
        self.varies = (x.amax(0) > x.amin(0)).nonzero()[:, 0]
        self._mean = share @ x[:, self.varies]
        self.z = self.of(x)
        # The prior follows the covariance, so no choice of units or reference level changes it.
        covariance = (self.z.T * share) @ self.z
        covariance.diagonal().mul_(1 + 1e-6).add_(1e-300)
        self.precision = covariance * len(self.varies) / _PRIOR_SD**2

    def of(self, x: Tensor) -> Tensor:
        """Other rows, centred alike."""
        return (x if len(self.varies) == x.shape[1] else x[:, self.varies]) - self._mean


def maximise(
    objective: Objective, start: Tensor, precision: Tensor, last_step: float = _LAST_STEP
) -> tuple[Tensor, Tensor]:
    """Newton's method for log likelihood − βᵀ · precision · β / 2: β, and the information there."""

    def with_prior(coef: Tensor) -> tuple[float, Tensor, Tensor]:
        value, gradient, information = objective(coef)
        prior_gradient = precision @ coef
        return value - float(prior_gradient.dot(coef)) / 2, gradient - prior_gradient, information

    coef = start
    value, gradient, information = with_prior(coef)
    for _ in range(_MOST_STEPS):
        step = torch.linalg.solve(information + precision, gradient)
        if float(step.dot(gradient)) < last_step:
            return coef + step, information
        before = value
        for _, trial in halvings(coef, coef + step):
            value, gradient, information = with_prior(trial)
            if value >= before:
                break
        coef = trial
    return coef, information


class PartialLikelihood:
    """That of a Cox model with Breslow's ties, for whatever ends the rows in ``sets``."""

    def __init__(self, outcome: Outcome, sets: RiskSets, ends: Tensor) -> None:
        """``ends``, of shape (n,), has the case weight of each row whose end counts, or else 0."""
        self._row_weight, self._ends = outcome.row_weight, ends
        self._passed, self._entered = sets.passed(), None
        if outcome.entry is not None:
            self._entered = torch.searchsorted(sets.knots, outcome.entry, right=True)
        self._leaving = ends.new_zeros(len(sets.knots) + 1).index_add_(0, self._passed, ends)[1:]

    def at_risk(self, values: Tensor) -> Tensor:
        """Rows' values, (n, c), summed over those at risk at each knot: (knots, c)."""
        changes = values.new_zeros(len(self._leaving) + 1, values.shape[1])
        changes.index_add_(0, self._passed, values)
        if self._entered is not None:
            changes.index_add_(0, self._entered, -values)
        return from_the_end(changes)[1:-1]

    def at(self, z: Tensor, slopes: Tensor) -> tuple[float, Tensor, Tensor]:
        """Σᵢ endsᵢ (zᵢ·β) − Σᵤ d(u) log Σ at risk exp(z·β), with its gradient and information."""
        risk = (self._row_weight * relative_risk(z, slopes))[:, None]
        total = self.at_risk(risk).clamp_min(1e-300)
        mean = self.at_risk(risk * z) / total
        hazard = pad((self._leaving / total[:, 0]).cumsum(0), (1, 0))
        exposure = hazard[self._passed]
        if self._entered is not None:
            exposure = exposure - hazard[self._entered]
        expected = risk[:, 0] * exposure
        value = float(self._ends @ z @ slopes - self._leaving.dot(total[:, 0].log()))
        information = (z.T * expected) @ z - (mean.T * self._leaving) @ mean
        return value, (self._ends - expected) @ z, information


def relative_risk(z: Tensor, slopes: Tensor) -> Tensor:
    """exp(z·β), of shape (n,), within limits that keep sums of it finite."""
    return (z @ slopes).clamp_(-_MOST_LOG_RISK, _MOST_LOG_RISK).exp_()
