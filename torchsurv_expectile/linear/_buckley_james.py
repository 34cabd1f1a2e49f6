"""The Buckley-James iteration for expectiles."""

import torch
from torch import Tensor

from ..censoring._imputation import Expected, impute
from ..censoring._outcome import Outcome
from ._design import Design, GramSum, VectorSum
from ._quadratic import Factor, Penalty, Quadratic

MAX_STEPS = 3_000
# Tolerances are in units of about one standard error of the coefficients.
FINE, COARSE = 1e-7, 1e-3
_PATIENCE = 12


class BuckleyJames:
    """Finds a θ that minimises the penalised expected loss under its own residuals' curve.

    That curve jumps when two residuals swap places, so there may be no such θ, and the plain
    iteration then circles the jump. The step length is halved whenever a step turns back or the
    steps stop shrinking, which closes in on the jump.
    """

    sketch_is_exact = False

    def __init__(self, design: Design, outcome: Outcome, tau: float, start: Tensor) -> None:
        self.design, self.tau, self.coef = design, tau, start
        # On a large cohort the jumps are so dense that a finer answer would only trace them.
        self.tolerance = FINE if len(outcome) <= 50_000 else COARSE
        self.converged = True
        self._event, self._target = outcome.event, outcome.time.log()
        self._observed = outcome.event.sum().item() / len(outcome)
        self._curvature: Tensor | None = None
        self._factor: Factor | None = None
        # A wide design's Gram matrix costs far more than the extra steps of a stale one.
        self._drift = 0.05 if design.width < 1_000 else 0.5

    def solve(self, penalty: Penalty, start: Tensor | None = None) -> Tensor:
        coef = penalty.allowed(self.coef if start is None else start)
        length, least, stalled = 1.0, torch.inf, 0
        previous, previous_size = torch.zeros_like(coef), torch.inf
        for _ in range(MAX_STEPS):
            loss = self._refresh(coef, self._drift)
            # Damping the curvature, not the result, keeps the zeros exact.
            damped = Quadratic.through(self._gram, coef, length * self._score, loss, self._factor)
            proposal = damped.minimise(
                Penalty(length * penalty.strength, length * penalty.ridge), coef
            )
            step, coef, self._factor = proposal - coef, proposal, damped.factor
            unit = (max(loss, 1e-10 * abs(damped.constant)) / len(self._event)) ** 0.5
            size = damped.norm(step) / length
            if length * size <= unit * (COARSE if length < 0.1 else self.tolerance):
                break
            least, stalled = (size, 0) if size < least else (least, stalled + 1)
            turned = size > previous_size / 2 and step.dot(self._gram @ previous) < 0
            if turned or stalled == _PATIENCE:
                length, least = length / 2, torch.inf
            previous, previous_size = step, size
        else:
            self.converged = False
        self.coef = coef
        return coef

    def anchor(self, pilot: Tensor) -> None:
        """Fix the completed data at the pilot's, so that ``loss`` can compare values of λ."""
        loss = self._refresh(pilot, drift=0.0)
        self._completed = Quadratic.through(self._gram, pilot, self._score, loss)
        # Imputed rows follow the fit, so only about the events' share of the curvature resists
        # the penalty.
        self._sketch = Quadratic.through(self._observed * self._gram, pilot, self._score, loss)

    def loss(self, coef: Tensor) -> float:
        return self._completed.value(coef)

    def sketch(self, penalty: Penalty, start: Tensor) -> Tensor:
        return self._sketch.minimise(penalty, start)

    def score(self, coef: Tensor) -> Tensor:
        return self._score if coef is self.coef else self._sketch.score(coef)

    def _refresh(self, coef: Tensor, drift: float) -> float:
        """Impute at ``coef``, and return the expected loss.

        The Gram matrix only sets the step, not the solution, so it is rebuilt only when the rows'
        curvatures have drifted by more than the given share.
        """
        design = self.design
        residual = design.predict(coef).neg_().add_(self._target)
        terms = impute(self._event, residual, self.tau)
        old = self._curvature
        stale = old is None or bool((terms.curvature - old).abs_().sum() > drift * old.sum())
        own = Expected(*map(design.share.local, terms))
        score, gram = VectorSum(design), GramSum(design) if stale else None
        for where, x in design.blocks():
            score.add(x, own.score[where])
            if gram is not None:
                gram.add(x, own.curvature[where], torch.zeros_like(own.score[where]))
        if gram is not None:
            self._gram, self._curvature = gram.total()[:-1, :-1], terms.curvature
            self._factor = None
        self._score = score.total()
        return terms.loss.sum().item()
