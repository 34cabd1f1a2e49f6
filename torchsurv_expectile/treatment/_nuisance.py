"""The propensity score π(a | x), by which AIPW weighs the subjects of each arm."""

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..censoring._outcome import Outcome
from ..design._terms import joined
from ..linear.solver._damped_newton import CentredRows, maximise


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
