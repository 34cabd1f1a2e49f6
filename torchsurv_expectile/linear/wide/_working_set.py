"""The completed loss of a wide cohort, minimised on a few columns at a time."""

import torch
from torch import Tensor

from ...design._layout import INTERCEPT, SLOPES, joined
from ...design._quadratic import Quadratic
from ..law._completion import Completion
from ..solver._line_search import MOST_HALVINGS
from ..solver._penalty import Penalty
from ._row_space import RowSpace

MAX_STEPS = 100
_SPARE_COLUMNS = 50
# The completed loss and its score agree to about this share.
_TOLERANCE = 1e-7


class WideSolver:
    """Minimises Σ massᵢ E[ρ(log Tᵢ − zᵢ·θ)] plus a penalty, and forms no p × p matrix."""

    def __init__(self, space: RowSpace, completion: Completion, mass: Tensor, tau: float) -> None:
        self.space, self._completion, self._mass, self._tau = space, completion, mass, tau
        self.converged = True

    def loss(self, prediction: Tensor) -> float:
        return float(self._mass.dot(self._completion.expected(prediction, self._tau).loss))

    def on(self, z: Tensor, penalty: Penalty, coef: Tensor) -> Tensor:
        """The minimiser on the columns of ``z``, the last of which is ones.

        It takes proximal Newton steps from ``coef``, each halved until the objective does not rise.
        """
        for _ in range(MAX_STEPS):
            terms = self._completion.expected(z @ coef, self._tau)
            gram = (z.T * (self._mass * terms.curvature)) @ z
            score = (self._mass * terms.score) @ z
            loss = float(self._mass.dot(terms.loss))
            quadratic = Quadratic.through(gram, coef, score, loss)
            proposal = penalty.minimise(quadratic, coef)
            step = proposal - coef
            if self._tau == 0.5 or quadratic.norm(step) <= _TOLERANCE * loss**0.5:
                return proposal
            before = (1 + _TOLERANCE) * loss + penalty.value(coef)
            for halvings in range(1, MOST_HALVINGS):
                if self.loss(z @ proposal) + penalty.value(proposal) <= before:
                    break
                proposal = coef + 0.5**halvings * step
            coef = proposal
        self.converged = False
        return coef

    def ridge(self, ridge: float) -> Tensor:
        """The minimiser under a ridge alone. A trace of it steadies the unpenalised slopes."""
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
        """The exact minimiser and its ``pulls``, from those of a point nearby.

        The working set starts as the slopes that are in use or unpenalised. Each round adds those
        most likely to enter and solves on the set, until no pull outside it exceeds its strength.
        ``coef`` has shape (p + 1,), and the other arguments (p,).
        """
        working = (coef[SLOPES] != 0) | (strength == 0)
        while True:
            relative_pulls = (pulls / strength).nan_to_num_(0).masked_fill_(working, 0)
            room = _SPARE_COLUMNS + int(working.sum()) // 2
            likely = relative_pulls.topk(min(len(relative_pulls), room))
            working[likely.indices[likely.values > 0]] = True

            index = working.nonzero()[:, 0]
            penalty = Penalty(joined(strength[index], 0.0), joined(ridge[index], 0.0))
            z = joined(self.space.columns(index), 1.0)
            solution = self.on(z, penalty, joined(coef[index], coef[INTERCEPT]))
            coef = torch.zeros_like(coef)
            coef[index] = solution[SLOPES]
            coef[INTERCEPT] = solution[INTERCEPT]

            pulls = self.pulls(coef)
            would_enter = pulls > (1 + 1e-9) * strength
            if not would_enter[~working].any():
                return coef, pulls
