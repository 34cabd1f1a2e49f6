"""The exact solver for the completed expectile loss, which is fixed, smooth and convex."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from ...censoring._outcome import Outcome
from ...design._design import Design
from ...design._layout import INTERCEPT, SLOPES
from ...design._quadratic import Quadratic
from ...design._sums import GramSum, VectorSum
from ..solver._penalty import Penalty
from ..solver._solver import Solver
from ._completion import Completion, TailTable
from ._likelihood import Block, LinearLaw

MAX_STEPS = 200
_LARGE = 50_000


class CompletedRows:
    """A cohort's blocks, each with the law's account of what was not seen of it."""

    def __init__(
        self,
        design: Design,
        outcome: Outcome,
        law: LinearLaw,
        table: TailTable,
        horizon: float | None,
    ) -> None:
        self.design, self.outcome, self.law, self.table = design, outcome, law, table
        self.horizon, self._kept = horizon, None
        if (size := design.shard.total) <= _LARGE and size * design.width <= 2**22:
            self._kept = [(b._replace(x=b.x.clone()), completion) for b, completion in self._read()]

    def _read(self) -> Iterator[tuple[Block, Completion]]:
        for b in self.law.blocks(self.design, self.outcome):
            yield b, Completion(self.table, b.outcome, b.location, b.scale, self.horizon)

    def blocks(self) -> Iterable[tuple[Block, Completion]]:
        return self._read() if self._kept is None else self._kept

    def loss(self, coef: Tensor, tau: float) -> float:
        total = self.design.scale.new_zeros(1)
        for block, completion in self.blocks():
            terms = completion.expected(self.design.predict_block(block.x, coef), tau)
            total += block.outcome.weighted(terms.loss).sum()
        return float(self.design.shard.sum(total))


class CompletedNewton(Solver):
    def __init__(self, rows: CompletedRows, tau: float, fit_intercept: bool) -> None:
        self._rows, self._tau, self.sketch_is_exact = rows, tau, tau == 0.5
        self._is_large, start = rows.design.shard.total > _LARGE, rows.law.location.clone()
        shift = rows.table.expectile(tau) * rows.law.spread[INTERCEPT].exp()
        start[INTERCEPT] += shift
        start[rows.law.columns] += shift * rows.law.spread[SLOPES]  # to first order
        start[INTERCEPT] *= fit_intercept
        self._move(start, rebuild=True)

    def solve(self, penalty: Penalty, start: Tensor | None = None) -> Tensor:
        if self.sketch_is_exact:
            return self.sketch(penalty, self.coef if start is None else start)
        if start is not None and not torch.equal(start, self.coef):
            self._move(start, rebuild=True)
        for _ in range(MAX_STEPS):
            last, proposal = self.coef, self.sketch(penalty, self.coef)
            size, loss = self.quadratic.norm(proposal - last), self._loss
            noise = max(loss, 1e-4 * abs(self.quadratic.constant)) ** 0.5
            # On a large cohort, a thirtieth of a standard error. Taking the step leaves far less.
            if size <= noise * (
                0.03 / self._rows.design.shard.total**0.5 if self._is_large else 1e-8
            ):
                return proposal
            # The table's loss and its score agree to about this share.
            before = loss + penalty.value(last) + 1e-7 * noise**2
            rebuild = size > noise * (0.03 if self._is_large else 1e-5)
            for halvings in range(30):
                length = 0.5**halvings
                self._move(
                    last + length * (proposal - last) if halvings else proposal, rebuild=rebuild
                )
                if self._loss + penalty.value(self.coef) <= before - 1e-4 * length * size**2:
                    break
        self.converged = False
        return self.coef

    def _move(self, coef: Tensor, *, rebuild: bool) -> None:
        """One pass that makes the quadratic touch the loss at ``coef``."""
        design = self._rows.design
        score, gram, loss = VectorSum(design), GramSum(design), design.scale.new_zeros(1)
        for block, completion in self._rows.blocks():
            terms = completion.expected(design.predict_block(block.x, coef), self._tau)
            mass = block.outcome.mass
            score.add(block.x, mass * terms.score)
            loss += mass.dot(terms.loss)
            if rebuild:
                gram.add(block.x, mass * terms.curvature, torch.zeros_like(mass))
        curvature = gram.total() if rebuild else self.quadratic
        self.coef, self._loss = coef, float(design.shard.sum(loss))
        self.quadratic = Quadratic.through(
            curvature.gram, coef, score.total(), self._loss, curvature.factor
        )
