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


class _CycleDetector:
    """Tells circling from slow progress, by how far recent steps have got for their length."""

    def __init__(self, start: Tensor, observed: float) -> None:
        # With few events, even a slight drift under the circling can have far to go.
        self._least = max(0.6 * observed, 0.01)
        self._record, self._window = torch.inf, 6 + 3 / self._least
        self._restart(start)

    def _restart(self, start: Tensor) -> None:
        self._start, self._sizes = start, list[float]()

    def is_circling(self, coef: Tensor, size: float, gram: Any) -> bool:
        self._sizes.append(size)
        circling = gram_norm(gram, coef - self._start) < self._least * sum(self._sizes)
        shrinking = max(self._sizes[-3:]) < min(self._sizes[0], self._record) / 2
        if shrinking:
            self._record = max(self._sizes[-3:])
        if expired := len(self._sizes) > self._window:
            self._window *= 2  # in the end it spans a cycle of any period
        if circling or shrinking or expired:
            self._restart(coef)
        return circling and not shrinking


class BuckleyJames(Solver):
    """Finds a θ that minimises the penalised expected loss under its own residuals' curve.

    That curve jumps when two residuals swap places, so there may be no such θ, and the plain
    iteration then circles the jump. The step length is halved each time that it does, which closes
    in on the jump.
    """

    loss_is_fixed = False

    def __init__(self, weighted: Newton, outcome: Outcome, *, rough: bool) -> None:
        self._weighted, self.design, self.tau = weighted, weighted.design, weighted.tau
        # On a large cohort the jumps are so dense that a finer answer would only trace them.
        self._tolerance = _COARSE if rough or len(outcome) > 50_000 else _FINE
        self._steps, self._rows = steps_for(self.design, outcome, self.tau), len(outcome)
        self._observed = outcome.event.sum().item() / len(outcome)
        # A wide design's Gram matrix costs far more than the extra steps of a stale one.
        self._drift = 0.05 if self.design.width < 1_000 else 0.5
        self.quadratic = weighted.quadratic

    def begin(self, identified: Identified) -> None:
        # The weighted fit is unique, so this start does not depend on the order of the rows.
        self.coef = self._weighted.solve(identified.penalty)
        self.quadratic = self._weighted.quadratic

    def pilot(self, identified: Identified) -> Tensor:
        # A wide fit nearly interpolates, which leaves no residuals to impute by.
        return (self._weighted if identified.wide else self).solve(identified.penalty)

    def solve(self, penalty: Penalty, start: Tensor | None = None) -> Tensor:
        return self._iterate(penalty, self.coef if start is None else start, self._tolerance)

    def path_point(self, penalty: Penalty, previous: Tensor) -> Tensor:
        return self._iterate(penalty, previous, _COARSE)

    def _iterate(self, penalty: Penalty, start: Tensor, tolerance: float) -> Tensor:
        steps = self._steps
        coef = ahead = steps.own(penalty.allowed(start))
        length, run, cycles = 1.0, 0, _CycleDetector(coef, self._observed)
        # Only the events pull on the fit: the fewer they are, the more a plain iteration crawls.
        most_momentum = (1 - self._observed) / (1 + self._observed)
        for _ in range(MAX_STEPS):
            loss = steps.refresh(ahead, self._drift)
            proposal = steps.propose(ahead, loss, penalty, length)
            step, move, gram = proposal - ahead, proposal - coef, steps.gram
            # Rounding in the targets limits a perfect fit.
            floor = 1e-10 * abs(
                loss + float(ahead @ (product(gram, ahead) + 2 * length * steps.score))
            )
            coef, size, pushed = proposal, gram_norm(gram, move), product(gram, step)
            limit = (max(loss, floor) / self._rows) ** 0.5 * (
                _COARSE if length < 0.1 else tolerance * length
            )
            if size <= limit and float(step @ pushed) <= limit**2:
                break
            run = run + 1 if pushed @ (move - step) >= 0 else 0
            if cycles.is_circling(coef, size, gram):
                length, run = length / 2, 0
            ahead = coef + min(max(run - 1, 0) / (run + 2), most_momentum) * move
        else:
            self.converged = False
        self.coef = steps.tensor(coef)
        return self.coef

    def anchor(self, pilot: Tensor) -> None:
        """Fix the completed data at the pilot's, so that ``loss`` can compare values of λ."""
        loss = self._steps.refresh(self._steps.own(pilot), drift=0.0)
        gram, score = map(self._steps.tensor, (self._steps.gram, self._steps.score))
        self._completed = Quadratic.through(gram, pilot, score, loss)
        # Imputed rows follow the fit, so only about the events' share of the curvature resists
        # the penalty.
        self._sketch = Quadratic.through(self._observed * gram, pilot, score, loss)

    def loss(self, coef: Tensor) -> float:
        return self._completed.value(coef)

    def sketch(self, penalty: Penalty, start: Tensor) -> Tensor:
        return penalty.minimise(self._sketch, start)

    def score(self, coef: Tensor) -> Tensor:
        return (
            self._steps.tensor(self._steps.score) if coef is self.coef else self._sketch.score(coef)
        )
