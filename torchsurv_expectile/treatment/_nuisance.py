"""The nuisance models of AIPW: the propensity score π(a | x), and the censoring model G."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from ..censoring._kaplan_meier import from_the_end, risk_sets
from ..censoring._outcome import Outcome
from ..design._terms import joined
from ..linear.solver._damped_newton import CentredRows, PartialLikelihood, maximise, relative_risk

_LEAST_DROPOUTS = 5


class Propensity:
    """A multinomial logistic model: log π(a | z) / π(b | z) = z·βₐ + αₐ, for the largest arm b.

    Each arm is fitted against b on the rows of those two, so the cost grows only as the arms do.
    ``codes`` run from 0 to ``count`` − 1.
    """

    def __init__(self, features: CentredRows, codes: Tensor, outcome: Outcome, count: int) -> None:
        z = joined(features.z, 1.0)
        weight = outcome.size_per_weight * outcome.row_weight
        totals = weight.new_zeros(count).index_add_(0, codes, weight)
        self._sample_weight = float(totals.sum())
        self._baseline = int(totals.argmax())
        self._precision = torch.block_diag(features.precision, z.new_zeros(1, 1))
        self._information: dict[int, Tensor] = {}
        self.coef = z.new_zeros(count, z.shape[1])
        """Shape (count, q + 1), the intercept last. It is −∞ for an arm with no rows."""
        self.coef[:, -1] = (totals / totals[self._baseline]).log()
        for arm in totals.nonzero()[:, 0].tolist():
            if arm != self._baseline:
                rows = ((codes == arm) | (codes == self._baseline)).nonzero()[:, 0]
                self._fit(arm, z[rows], (codes[rows] == arm).double(), weight[rows])

    def _fit(self, arm: int, z: Tensor, is_arm: Tensor, weight: Tensor) -> None:
        def likelihood(coef: Tensor) -> tuple[float, Tensor, Tensor]:
            logit = z @ coef
            chance = logit.sigmoid()
            value = float(weight.dot(is_arm * logit - softplus(logit)))
            information = (z.T * (weight * chance * (1 - chance))) @ z
            return value, (weight * (is_arm - chance)) @ z, information

        self.coef[arm], self._information[arm] = maximise(
            likelihood, self.coef[arm], self._precision
        )

    def _logits(self, z: Tensor) -> Tensor:
        return z @ self.coef[:, :-1].T + self.coef[:, -1]

    def chances(self, z: Tensor) -> Tensor:
        """Shape (n, count)."""
        return self._logits(z).softmax(1)

    def gradient(self, z: Tensor, codes: Tensor, weight: Tensor) -> Tensor:
        """The gradient of some rows' log likelihood, with the shape of ``coef``."""
        is_arm = codes[:, None] == torch.arange(len(self.coef), device=codes.device)
        in_pair = is_arm | (codes == self._baseline)[:, None]
        residual = (is_arm.double() - self._logits(z).sigmoid()) * in_pair * weight[:, None]
        return residual.T @ joined(z, 1.0)

    def refine(self, gradient: Tensor, total_weight: float) -> None:
        """One Newton step from a sample's fit to that of a whole cohort, of this total weight."""
        for arm, information in self._information.items():
            curvature = information * (total_weight / self._sample_weight) + self._precision
            score = gradient[arm] - self._precision @ self.coef[arm]
            self.coef[arm] += torch.linalg.solve(curvature, score)


class Dropout:
    """A Cox model for censoring within one arm: −log G(u | z) = exp(z·β) · B(u).

    With Ḡ the arm's Kaplan-Meier curve of censoring, B rises by −Δlog Ḡ(u) over the mean of
    exp(z·β) among those at risk. So without covariates, G is Ḡ.
    """

    def __init__(
        self, z: Tensor, outcome: Outcome, precision: Tensor, size_per_weight: float
    ) -> None:
        """``z`` and ``outcome`` are the arm's rows. If they are a sample, ``refine`` follows."""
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
            self.slopes, self._information = maximise(partial(cox.at, z), self.slopes, precision)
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
        """Count some of the arm's rows, each with its time rounded down to the sample's knots."""
        knots, weight = self._sets.knots, outcome.row_weight[:, None]
        # An event at a knot comes before the censorings there.
        time = torch.where(outcome.event, outcome.time.nextafter(0 * outcome.time), outcome.time)
        passed = torch.searchsorted(knots, time, right=True)
        dropped = outcome.row_weight * ~outcome.event * pad(self._is_informative, (1, 0))[passed]
        risk = weight * relative_risk(z, self.slopes)[:, None]
        present = torch.cat([weight, risk, risk * z], dim=1)
        if outcome.entry is not None:
            entered = torch.searchsorted(knots, outcome.entry, right=True)
            dropped = dropped * (entered < passed)
            tally[:, 1:].index_add_(0, entered, -present)
        tally[:, 1:].index_add_(0, passed, present)
        tally[:, 0].index_add_(0, passed, dropped)
        tally[-1, 3:] += dropped @ z

    def refine(self, tally: Tensor) -> None:
        """One Newton step from the sample's slopes to the whole arm's, and then the arm's own B.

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
