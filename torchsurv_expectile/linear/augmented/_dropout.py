"""The working model of censoring, for the augmented loss and for adjusted curves."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._tensors import places_among
from ...censoring._kaplan_meier import from_the_end, risk_sets
from ...censoring._outcome import Outcome
from ...design._rows import vector_matrix
from ..solver._damped_newton import PartialLikelihood, maximise, relative_risk

_LEAST_DROPOUTS = 5
# A gain in the log marginal likelihood that is too small to be worth a pass over the rows.
_LEAST_EVIDENCE = 0.5


class Dropout:
    """A Cox model for censoring within one group, such as an arm: −log G(u | z) = exp(z·β) · B(u).

    With Ḡ the group's Kaplan-Meier curve of censoring, B rises by −Δlog Ḡ(u) over the mean of
    exp(z·β) among those at risk. So without covariates, G is Ḡ.
    """

    def __init__(
        self,
        z: Tensor,
        outcome: Outcome,
        precision: Tensor,
        size_per_weight: float,
        *,
        tunes_ridge: bool = False,
    ) -> None:
        """``z`` and ``outcome`` are the group's rows. If they are a sample, ``refine`` follows.

        With ``tunes_ridge``, the prior's ``precision`` is raised as far as the evidence asks.
        """
        outcome = replace(outcome, case_weights=size_per_weight * outcome.row_weight)
        self._precision = precision
        self._sets = sets = risk_sets(outcome, of_censoring=True)
        # Where everyone left is censored at once, as at a study's end, nothing can be learnt.
        self._is_informative = is_informative = sets.leaving < sets.at_risk * (1 - 1e-9)
        self._leaving = sets.leaving * is_informative
        dropped = outcome.row_weight * ~outcome.event * pad(is_informative, (1, 0))[sets.passed()]
        cox = PartialLikelihood(outcome, sets, dropped)

        self.slopes = z.new_zeros(z.shape[1])
        self._information: Tensor | None = None
        if z.shape[1] and self._leaving.sum() >= _LEAST_DROPOUTS:
            likelihood = partial(cox.at, z)
            self.slopes, self._information = maximise(likelihood, self.slopes, precision)
            if tunes_ridge:
                multiple = _likeliest_multiple(self.slopes, self._information, precision)
                if multiple is None:
                    self.slopes, self._information = torch.zeros_like(self.slopes), None
                else:
                    self._precision = precision = multiple * precision
                    self.slopes, self._information = maximise(likelihood, self.slopes, precision)
        steps = -torch.log1p(-self._leaving / sets.at_risk)
        risk = outcome.row_weight * relative_risk(z, self.slopes)
        self._set_hazards(steps, cox.at_risk(risk[:, None])[:, 0] / sets.at_risk)

    def _set_hazards(self, steps: Tensor, mean_risk: Tensor) -> None:
        """B and −log Ḡ before each knot and after the last: shape (2, knots + 1)."""
        baseline = steps / mean_risk.clamp_min(1e-300)
        self._hazards = pad(torch.stack([baseline, steps]).cumsum(1), (1, 0))

    def new_tally(self) -> Tensor:
        """Shape (knots + 2, 3 + q), for ``add``.

        Row k has the weight that dropped out, and the change in weight, in risk and in risk · z,
        among the rows that were at risk for k knots. The last row ends with Σ z over the dropouts.
        """
        return self.slopes.new_zeros(len(self._leaving) + 2, 3 + len(self.slopes))

    def add(self, tally: Tensor, z: Tensor, outcome: Outcome) -> None:
        """Count some of the group's rows, each with its time rounded down to the sample's knots."""
        knots, weight = self._sets.knots, outcome.row_weight[:, None]
        passed = places_among(knots, outcome.last_at_risk_of_censoring, right=True)
        dropped = outcome.row_weight * ~outcome.event * pad(self._is_informative, (1, 0))[passed]
        risk = weight * relative_risk(z, self.slopes)[:, None]
        present = z.new_empty(len(z), tally.shape[1])
        present[:, 0], present[:, 1:2], present[:, 2:3] = 0, weight, risk
        torch.mul(risk, z, out=present[:, 3:])
        if outcome.entry is not None:
            entered = torch.searchsorted(knots, outcome.entry, right=True)
            dropped = dropped * (entered < passed)
            tally.index_add_(0, entered, -present)
        present[:, 0] = dropped
        tally.index_add_(0, passed, present)
        tally[-1, 3:] += vector_matrix(z, dropped)

    def refine(self, tally: Tensor) -> None:
        """One Newton step from the sample's slopes to the whole group's, and then its own B.

        The gradient is Σ z over the dropouts − Σᵤ d(u) z̄(u), where z̄ is the mean among those at
        risk, weighted by their risk. A step Δ multiplies their mean risk by about exp(z̄·Δ).
        """
        if self._information is None:
            return
        leaving = tally[1:-1, 0]
        at_risk = from_the_end(tally[:-1, 1:])[1:-1]
        weight, risk = at_risk[:, :2].clamp_min(1e-300).T
        mean_z = at_risk[:, 2:] / risk[:, None]
        gradient = tally[-1, 3:] - leaving @ mean_z - self._precision @ self.slopes
        curvature = self._information * (leaving.sum() / self._leaving.sum()) + self._precision
        step = torch.linalg.solve(curvature, gradient)
        self.slopes = self.slopes + step
        steps = -torch.log1p(-(leaving / weight).clamp_max(1 - 1e-9))
        self._set_hazards(steps, risk / weight * (mean_z @ step).exp())

    def excess(self, z: Tensor, entry: Tensor | None, grid: Tensor) -> Tensor:
        """Ḡ / G(· | z) in the middle of each of the grid's K intervals: shape (n, K).

        With delayed entry, both count from the subject's entry.
        """
        knots = self._sets.knots
        at_start = self._hazards[:, torch.searchsorted(knots, grid[:-1], right=True)]
        at_end = self._hazards[:, torch.searchsorted(knots, grid[1:])]
        baseline, marginal = (at_start + at_end) / 2
        risk = relative_risk(z, self.slopes)[:, None]
        log_excess = torch.addcmul(-marginal, risk, baseline)
        if entry is not None:
            before = self._hazards[:, torch.searchsorted(knots, entry, right=True), None]
            log_excess -= risk * before[0] - before[1]
        return log_excess.exp_()


def _likeliest_multiple(slopes: Tensor, information: Tensor, precision: Tensor) -> float | None:
    """The multiple a of the prior's precision that has the highest marginal likelihood.

    Along directions with information dⱼ and score bⱼ, in units of that precision, its logarithm is
    ½ Σⱼ [bⱼ² / (dⱼ + a) + log(a / (dⱼ + a))], by Laplace's method. It is None if that shows no
    evidence of any slope.
    """
    slopes, information, precision = slopes.cpu(), information.cpu(), precision.cpu()
    unit = torch.linalg.inv(torch.linalg.cholesky(precision))
    sizes, directions = torch.linalg.eigh(unit @ information @ unit.T)
    score = directions.T @ unit @ (information + precision) @ slopes
    multiples = torch.logspace(0, 5, 51, dtype=score.dtype, device=score.device)[:, None]
    total = sizes.clamp_min(0) + multiples
    evidence = (score.square() / total + (multiples / total).log()).sum(1) / 2
    return float(multiples[evidence.argmax()]) if evidence.max() > _LEAST_EVIDENCE else None
