"""The Buckley-James iteration for expectiles."""

from typing import Any

import torch
from torch import Tensor

from ...censoring._outcome import Outcome
from ...design._quadratic import Quadratic, gram_norm, product
from ..solver._identify import Identified
from ..solver._newton import Newton
from ..solver._penalty import Penalty
from ..solver._solver import Solver
from ._steps import steps_for

MAX_STEPS = 3_000
# Tolerances are in units of about one standard error of the coefficients.
_FINE, _COARSE = 1e-7, 1e-3
_LARGE, _WIDE = 50_000, 1_000
# Steps that were halved to less than this length are closing in on a jump.
_JUMP_LENGTH = 0.1


class _CycleDetector:
    """Tells circling from slow progress, by how far recent steps have got for their length."""

    def __init__(self, start: Tensor, observed: float) -> None:
        # With few events, even a slight drift under the circling can have far to go.
        self._least_progress = max(0.6 * observed, 0.01)
        self._window = 6 + 3 / self._least_progress
        self._record_size = torch.inf
        self._restart(start)

    def _restart(self, start: Tensor) -> None:
        self._start = start
        self._sizes: list[float] = []

    def is_circling(self, coef: Tensor, size: float, gram: Any) -> bool:
        """Note a step of this ``size`` to ``coef``. Steps that keep shrinking are not circling."""
        self._sizes.append(size)
        progress = gram_norm(gram, coef - self._start)
        is_stalled = progress < self._least_progress * sum(self._sizes)
        recent_size = max(self._sizes[-3:])
        is_shrinking = recent_size < min(self._sizes[0], self._record_size) / 2
        is_expired = len(self._sizes) > self._window
        if is_shrinking:
            self._record_size = recent_size
        if is_expired:
            self._window *= 2  # in the end it spans a cycle of any period
        if is_stalled or is_shrinking or is_expired:
            self._restart(coef)
        return is_stalled and not is_shrinking


class BuckleyJames(Solver):
    """Finds a θ that minimises the penalised expected loss under its own residuals' curve.

    That curve jumps when two residuals swap places, so there may be no such θ, and the plain
    iteration then circles the jump. The step length is halved each time that it does, which closes
    in on the jump.
    """

    loss_is_fixed = False

    def __init__(self, weighted: Newton, outcome: Outcome, *, rough: bool) -> None:
        self._weighted = weighted
        self.design, self.tau = weighted.design, weighted.tau
        self._rows = len(outcome)
        self._observed = outcome.event.sum().item() / self._rows
        self._steps = steps_for(self.design, outcome, self.tau)
        # On a large cohort the jumps are so dense that a finer answer would only trace them.
        self._tolerance = _COARSE if rough or self._rows > _LARGE else _FINE
        # A wide design's Gram matrix costs far more than the extra steps of a stale one.
        self._drift = 0.05 if self.design.width < _WIDE else 0.5
        self.quadratic = weighted.quadratic

    def begin(self, identified: Identified) -> None:
        # The weighted fit is unique, so this start does not depend on the order of the rows.
        self.coef = self._weighted.solve(identified.penalty)
        self.quadratic = self._weighted.quadratic

    def pilot(self, identified: Identified) -> Tensor:
        # A wide fit nearly interpolates, which leaves no residuals to impute by.
        solver = self._weighted if identified.wide else self
        return solver.solve(identified.penalty)

    def solve(self, penalty: Penalty, start: Tensor | None = None) -> Tensor:
        return self._iterate(penalty, self.coef if start is None else start, self._tolerance)

    def path_point(self, penalty: Penalty, previous: Tensor) -> Tensor:
        return self._iterate(penalty, previous, _COARSE)

    def _iterate(self, penalty: Penalty, start: Tensor, tolerance: float) -> Tensor:
        """The fixed point, by proximal steps with Nesterov's momentum.

        Each step imputes at a point a ahead of the last θ, which gives a score s and a Gram
        matrix G. With d = θ′ − a, it then takes

            θ′ = argmin dᵀ G d − 2 length · sᵀd + length · penalty(θ′)
            a′ = θ′ + momentum · (θ′ − θ).

        The momentum grows for as long as d does not oppose a − θ, and otherwise starts again.
        """
        steps = self._steps
        coef = ahead = steps.native(penalty.allowed(start))
        cycles = _CycleDetector(coef, self._observed)
        # Only the events pull on the fit: the fewer they are, the more a plain iteration crawls.
        most_momentum = (1 - self._observed) / (1 + self._observed)
        length = 1.0
        streak = 0
        for _ in range(MAX_STEPS):
            loss = steps.refresh(ahead, self._drift)
            proposal = steps.propose(ahead, loss, penalty, length)
            step = proposal - ahead
            move = proposal - coef
            coef = proposal

            move_size = gram_norm(steps.gram, move)
            gram_step = product(steps.gram, step)
            limit = self._last_step(ahead, loss, length, tolerance)
            if move_size <= limit and float(step @ gram_step) <= limit**2:
                break

            streak = streak + 1 if gram_step @ (move - step) >= 0 else 0
            if cycles.is_circling(coef, move_size, steps.gram):
                length /= 2
                streak = 0
            momentum = min(max(streak - 1, 0) / (streak + 2), most_momentum)
            ahead = coef + momentum * move
        else:
            self.converged = False
        self.coef = steps.tensor(coef)
        return self.coef

    def _last_step(self, coef: Any, loss: float, length: float, tolerance: float) -> float:
        """The size of step that ends the iteration, given the last refresh, at ``coef``."""
        gram, score = self._steps.gram, self._steps.score
        loss_at_zero = loss + float(coef @ (product(gram, coef) + 2 * length * score))
        floor = 1e-10 * abs(loss_at_zero)  # rounding in the targets limits a perfect fit
        standard_error = (max(loss, floor) / self._rows) ** 0.5
        return standard_error * (_COARSE if length < _JUMP_LENGTH else tolerance * length)

    def anchor(self, pilot: Tensor) -> None:
        """Fix the completed data at the pilot's, so that ``loss`` can compare values of λ."""
        steps = self._steps
        loss = steps.refresh(steps.native(pilot), drift=0.0)
        gram, score = steps.tensor(steps.gram), steps.tensor(steps.score)
        self._completed = Quadratic.through(gram, pilot, score, loss)
        # Imputed rows follow the fit, so only about the events' share of the curvature resists
        # the penalty.
        self._sketch = Quadratic.through(self._observed * gram, pilot, score, loss)

    def loss(self, coef: Tensor) -> float:
        return self._completed.value(coef)

    def sketch(self, penalty: Penalty, start: Tensor) -> Tensor:
        return penalty.minimise(self._sketch, start)

    def score(self, coef: Tensor) -> Tensor:
        if coef is self.coef:
            return self._steps.tensor(self._steps.score)
        return self._sketch.score(coef)
