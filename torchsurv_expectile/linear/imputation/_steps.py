"""One step of the Buckley-James iteration: for any cohort, and a leaner one for a small cohort."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...censoring._imputation import Expected, impute
from ...censoring._outcome import Outcome
from ...design._design import Design
from ...design._quadratic import Factor, Quadratic
from ...design._sums import GramSum, VectorSum
from ..solver._penalty import Penalty
from ._imputer import ImputerOfFew

_FEW_ROWS, _FEW_TERMS = 20_000, 200


def steps_for(design: Design, outcome: Outcome, tau: float) -> "Steps":
    is_small = len(outcome) <= _FEW_ROWS and design.width <= _FEW_TERMS
    is_here = design.shard.is_alone and design.rows.device.type == "cpu"
    if is_small and is_here:
        return SmallSteps(design, outcome, tau)
    return Steps(design, outcome, tau)


class Steps:
    """The two halves of a step: ``refresh`` imputes, and ``propose`` minimises."""

    gram: Any
    """Shape (p + 1, p + 1): Σ curvatureᵢ zᵢ zᵢᵀ, as of the last refresh that rebuilt it."""
    score: Any
    """Shape (p + 1,): Σ scoreᵢ zᵢ at the last refresh."""

    def __init__(self, design: Design, outcome: Outcome, tau: float) -> None:
        self._design, self._tau = design, tau
        self._event, self._target = outcome.event, outcome.time.log()
        self._curvature: Any = None
        self._factor: Factor | None = None

    def native(self, vector: Tensor) -> Any:
        """As the kind of array that the steps work on."""
        return vector

    def tensor(self, vector: Any) -> Tensor:
        return vector

    def refresh(self, coef: Any, drift: float) -> float:
        """Impute at ``coef``, and return the expected loss.

        The Gram matrix only sets the step, not the solution, so it is rebuilt only when the rows'
        curvatures have drifted by more than the given share.
        """
        design = self._design
        terms = impute(self._event, design.predict(coef).neg_().add_(self._target), self._tau)
        local = Expected(*map(design.shard.local, terms))
        score = VectorSum(design)
        gram = GramSum(design) if self._is_stale(terms.curvature, drift) else None
        for where, x in design.blocks():
            score.add(x, local.score[where])
            if gram is not None:
                gram.add(x, local.curvature[where], torch.zeros_like(local.score[where]))
        if gram is not None:
            self.gram = gram.total().gram
            self._curvature = terms.curvature
            self._factor = None
        self.score = score.total()
        return terms.loss.sum().item()

    def _is_stale(self, curvature: Any, drift: float) -> bool:
        old = self._curvature
        return old is None or bool(abs(curvature - old).sum() > drift * old.sum())

    def propose(self, coef: Any, loss: float, penalty: Penalty, length: float) -> Any:
        """The θ that minimises dᵀ·gram·d − 2 length · scoreᵀd + length · penalty(θ).

        Here d = θ − ``coef``. Damping the curvature, not the result, keeps the zeros exact.
        """
        gram, start, score = map(self.tensor, (self.gram, coef, self.score))
        damped = Quadratic.through(gram, start, length * score, loss, self._factor)
        proposal = penalty.scaled(length).minimise(damped, start)
        self._factor = damped.factor
        return self.native(proposal)


class _System(NamedTuple):
    """A step while no coefficient enters, leaves or changes its sign."""

    penalty: Penalty
    key: tuple[bytes, float]
    """The signs and the step's length."""
    inverse: np.ndarray
    """length · (gram + length · ridge)⁻¹, with zeros for the coefficients at 0."""
    pull: np.ndarray
    """The lasso's: half the strength, times the sign."""
    held: np.ndarray
    """The signs that must stay."""
    resistance: np.ndarray
    """The largest score under which a coefficient stays at 0, or ∞ for an active one."""


class SmallSteps(Steps):
    """The same steps in NumPy. A small cohort takes many thousands, so each call's cost decides."""

    def __init__(self, design: Design, outcome: Outcome, tau: float) -> None:
        super().__init__(design, outcome, tau)
        every_column = torch.arange(design.width + 1, device="cpu")
        z = torch.cat([design.standardised(x, every_column) for _, x in design.blocks()])
        known = outcome.time > 0
        self._z = np.asfortranarray(z[known].numpy())
        self._log_time = self._target[known].numpy()
        self._imputer = ImputerOfFew(outcome.event[known].numpy(), tau)
        self._system: _System | None = None

    def native(self, vector: Tensor) -> np.ndarray:
        return vector.numpy()

    def tensor(self, vector: np.ndarray) -> Tensor:
        return torch.from_numpy(vector)

    def refresh(self, coef: np.ndarray, drift: float) -> float:
        curvature, score, loss = self._imputer(self._log_time - self._z @ coef)
        if curvature is not self._curvature and self._is_stale(curvature, drift):
            self.gram = (self._z.T * curvature) @ self._z
            self._curvature = curvature
            self._factor = self._system = None
        self.score = score @ self._z
        return loss

    def propose(self, coef: np.ndarray, loss: float, penalty: Penalty, length: float) -> np.ndarray:
        """One matrix product, if the penalty is the plain lasso and every sign stays as it is."""
        system = self._system_at(coef, penalty, length) if type(penalty) is Penalty else None
        if system is not None:
            step = system.inverse @ (self.score - system.pull - penalty.ridge.numpy() * coef)
            proposal = coef + step
            keeps_zeros = (abs(length * self.score - self.gram @ step) <= system.resistance).all()
            if keeps_zeros and (proposal * system.held >= 0).all():
                return proposal
        return super().propose(coef, loss, penalty, length)

    def _system_at(self, coef: np.ndarray, penalty: Penalty, length: float) -> _System | None:
        """The system for the signs of ``coef``, or None if it is singular. The last one is kept."""
        sign = np.sign(coef)
        key = (sign.tobytes(), length)
        last = self._system
        if last is not None and last.penalty is penalty and last.key == key:
            return last
        half = penalty.strength.numpy() / 2
        active = (sign != 0) | (half == 0)
        block = np.ix_(active, active)
        curvature = self.gram + length * np.diag(penalty.ridge.numpy())
        try:
            lower = np.linalg.cholesky(curvature[block])
        except np.linalg.LinAlgError:
            return None
        root = np.linalg.inv(lower)
        inverse = np.zeros_like(self.gram)
        inverse[block] = length * root.T @ root
        self._system = _System(
            penalty,
            key,
            inverse,
            pull=np.where(active, half, 0) * sign,
            held=np.where(half > 0, sign, 0),
            resistance=np.where(active, np.inf, length * half),
        )
        return self._system
