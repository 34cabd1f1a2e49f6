"""The exact solver for the completed expectile loss, which is fixed, smooth and convex."""

from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from ...censoring._outcome import Outcome
from ...design._design import Design
from ...design._layout import INTERCEPT, SLOPES
from ...design._quadratic import Quadratic
from ...design._sums import GramSum, VectorSum
from ..solver._line_search import SUFFICIENT_GAIN, halvings
from ..solver._penalty import Penalty
from ..solver._solver import Solver
from ._completion import Completion, TailTable
from ._likelihood import Block, LinearLaw

MAX_STEPS = 200
_LARGE = 50_000
# The blocks of a cohort with no more values than this are completed once, and kept.
_MOST_KEPT_VALUES = 2**22
# The table's loss and its score agree to about this share.
_TABLE_ERROR = 1e-7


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
        self.horizon = horizon
        self._kept: list[tuple[Block, Completion]] | None = None
        rows = design.shard.total
        if rows <= _LARGE and rows * design.width <= _MOST_KEPT_VALUES:
            self._kept = [
                (block._replace(x=block.x.clone()), completion)
                for block, completion in self._read()
            ]

    def _read(self) -> Iterator[tuple[Block, Completion]]:
        for block in self.law.blocks(self.design, self.outcome):
            completion = Completion(
                self.table, block.outcome, block.location, block.scale, self.horizon
            )
            yield block, completion

    def blocks(self) -> Iterable[tuple[Block, Completion]]:
        return self._read() if self._kept is None else self._kept

    def loss(self, coef: Tensor, tau: float) -> float:
        total = self.design.scale.new_zeros(1)
        for block, completion in self.blocks():
            terms = completion.expected(self.design.predict_block(block.x, coef), tau)
            total += block.outcome.weighted(terms.loss).sum()
        return float(self.design.shard.sum(total))


class CompletedNewton(Solver):
    """Minimises Σ massᵢ E[ρ(log Tᵢ − zᵢ·θ)] plus a penalty, by proximal Newton steps.

    The expectation is under the law, given what was seen of the row.
    """

    def __init__(self, rows: CompletedRows, tau: float, fit_intercept: bool) -> None:
        self._rows, self._tau = rows, tau
        self.sketch_is_exact = tau == 0.5
        # Both are sizes of a step, as shares of the root of the loss.
        if rows.design.shard.total > _LARGE:
            # This is a thirtieth of a standard error. Taking the step leaves far less.
            self._last_step = 0.03 / rows.design.shard.total**0.5
            self._rebuilding_step = 0.03
        else:
            self._last_step = 1e-8
            self._rebuilding_step = 1e-5
        self._move(self._start(fit_intercept), rebuild=True)

    def _start(self, fit_intercept: bool) -> Tensor:
        """The law's own expectile, location + scale · expectile(ε), to first order in z."""
        law = self._rows.law
        shift = self._rows.table.expectile(self._tau) * law.spread[INTERCEPT].exp()
        start = law.location.clone()
        start[law.columns] += shift * law.spread[SLOPES]
        start[INTERCEPT] = start[INTERCEPT] + shift if fit_intercept else 0.0
        return start

    def solve(self, penalty: Penalty, start: Tensor | None = None) -> Tensor:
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
        design = self._rows.design
        score, gram = VectorSum(design), GramSum(design)
        loss = design.scale.new_zeros(1)
        for block, completion in self._rows.blocks():
            terms = completion.expected(design.predict_block(block.x, coef), self._tau)
            mass = block.outcome.mass
            score.add(block.x, mass * terms.score)
            loss += mass.dot(terms.loss)
            if rebuild:
                gram.add(block.x, mass * terms.curvature, torch.zeros_like(mass))
        curvature = gram.total() if rebuild else self.quadratic
        self.coef = coef
        self._loss = float(design.shard.sum(loss))
        self.quadratic = Quadratic.through(
            curvature.gram, coef, score.total(), self._loss, curvature.factor
        )
