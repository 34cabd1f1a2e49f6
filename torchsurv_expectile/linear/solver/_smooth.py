"""Proximal Newton steps for a loss that is a smooth function of each row's prediction."""

from abc import abstractmethod
from typing import NamedTuple

import torch
from torch import Tensor

from ...design._sums import Quadratic
from ._damped_newton import SUFFICIENT_GAIN, halvings
from ._penalty import SolverPenalty
from ._solver import Solver

MAX_STEPS = 200
LARGE = 50_000
# A loss that is read from a table agrees with its score to about this share.
_TABLE_ERROR = 1e-7


class Measured(NamedTuple):
    """The summed loss at some coefficients, −½ its gradient, and perhaps ½ its curvature."""

    loss: float
    score: Tensor
    gram: Tensor | None


class SmoothNewton(Solver):
    """A subclass gives the pass over the rows."""

    def __init__(self, rows: int, start: Tensor) -> None:
        # Both are sizes of a step, as shares of the root of the loss.
        if rows > LARGE:
            # This is a thirtieth of a standard error. Taking the step leaves far less.
            self._last_step = 0.03 / rows**0.5
            self._rebuilding_step = 0.03
        else:
            self._last_step = 1e-8
            self._rebuilding_step = 1e-5
        self._move(start, rebuild=True)

    @abstractmethod
    def _measure(self, coef: Tensor, *, with_gram: bool) -> Measured: ...

    def solve(self, penalty: SolverPenalty, start: Tensor | None = None) -> Tensor:
        """Each step minimises the penalised quadratic, and is halved until the objective falls."""
        if self.sketch_is_exact:
            return self.sketch(penalty, self.coef if start is None else start)
        if start is not None and not torch.equal(start, self.coef):
            self._move(start, rebuild=True)
        for _ in range(MAX_STEPS):
            last = self.coef
            proposal = self.sketch(penalty, last)
            size = self.quadratic.norm(proposal - last)
            floor = 1e-4 * abs(self.quadratic.constant)  # rounding limits a perfect fit
            noise = max(self._loss, floor) ** 0.5
            if size <= noise * self._last_step:
                return proposal
            before = self._loss + penalty.value(last) + _TABLE_ERROR * noise**2
            rebuild = size > noise * self._rebuilding_step
            for length, trial in halvings(last, proposal):
                self._move(trial, rebuild=rebuild)
                if self._loss + penalty.value(trial) <= before - SUFFICIENT_GAIN * length * size**2:
                    break
        self.converged = False
        return self.coef

    def _move(self, coef: Tensor, *, rebuild: bool) -> None:
        """One pass that makes the quadratic touch the loss at ``coef``.

        It keeps its Gram matrix unless told to ``rebuild`` it.
        """
        self._loss, score, gram = self._measure(coef, with_gram=rebuild)
        factor = None
        if gram is None:
            gram, factor = self.quadratic.gram, self.quadratic.factor
        self.coef = coef
        self.quadratic = Quadratic.through(gram, coef, score, self._loss, factor)
