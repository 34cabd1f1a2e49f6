"""The completed loss of a wide cohort, minimised on a few columns at a time."""

import torch
from torch import Tensor

from ...design._layout import INTERCEPT, SLOPES, joined
from ...design._quadratic import Quadratic
from ..law._completion import Completion
from ..solver._penalty import Penalty
from ._row_space import RowSpace

MAX_STEPS = 100
_SPARE_COLUMNS = 50


class WideSolver:
    def __init__(self, space: RowSpace, completion: Completion, mass: Tensor, tau: float) -> None:
        self.space, self._completion, self._mass, self._tau = space, completion, mass, tau
        self.converged = True

    def loss(self, prediction: Tensor) -> float:
        return float(self._mass.dot(self._completion.expected(prediction, self._tau).loss))

    def on(self, z: Tensor, penalty: Penalty, coef: Tensor) -> Tensor:
        """The minimiser on the columns of ``z``, the last of which is ones."""
        for _ in range(MAX_STEPS):
            curvature, score, losses = self._completion.expected(z @ coef, self._tau)
            gram, loss = (z.T * (self._mass * curvature)) @ z, float(self._mass.dot(losses))
            quadratic = Quadratic.through(gram, coef, (self._mass * score) @ z, loss)
            proposal = penalty.minimise(quadratic, coef)
            if self._tau == 0.5 or quadratic.norm(proposal - coef) <= 1e-7 * loss**0.5:
                return proposal
            before, step = (1 + 1e-7) * loss + penalty.value(coef), proposal - coef
            for halvings in range(1, 30):
                if self.loss(z @ proposal) + penalty.value(proposal) <= before:
                    break
                proposal = coef + 0.5**halvings * step
            coef = proposal
        self.converged = False
        return coef

    def ridge(self, ridge: float) -> Tensor:
        basis = self.space.basis
        penalty = Penalty(torch.zeros_like(basis[0]), ridge * self.space.is_shrunk.clamp_min(1e-9))
        penalty.ridge[INTERCEPT] = 0
        return self.space.expanded(self.on(basis, penalty, torch.zeros_like(basis[0])))

    def predict(self, coef: Tensor) -> Tensor:
        used = coef[SLOPES].nonzero()[:, 0]
        return self.space.columns(used) @ coef[used] + coef[INTERCEPT]

    def pulls(self, coef: Tensor) -> Tensor:
        """The strength that each slope needs to stay at 0. It reads every column."""
        score = self._completion.expected(self.predict(coef), self._tau).score
        return 2 * self.space.sums(self._mass * score).abs()

    def lasso(
        self, strength: Tensor, ridge: Tensor, coef: Tensor, pulls: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The exact minimiser and its ``pulls``, from those of a point nearby."""
        working = (coef[SLOPES] != 0) | (strength == 0)
        while True:
            urge = (pulls / strength).nan_to_num_(0).masked_fill_(working, 0)
            likely = urge.topk(min(len(urge), _SPARE_COLUMNS + int(working.sum()) // 2))
            working[likely.indices[likely.values > 0]] = True
            index = working.nonzero()[:, 0]
            penalty = Penalty(joined(strength[index], 0.0), joined(ridge[index], 0.0))
            z = joined(self.space.columns(index), 1.0)
            found = self.on(z, penalty, joined(coef[index], coef[INTERCEPT]))
            coef = torch.zeros_like(coef)
            coef[index], coef[INTERCEPT] = found[SLOPES], found[INTERCEPT]
            pulls = self.pulls(coef)
            if not (pulls > (1 + 1e-9) * strength)[~working].any():
                return coef, pulls
