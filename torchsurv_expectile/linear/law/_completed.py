"""The exact solver for the completed expectile loss, which is fixed, smooth and convex."""

from collections.abc import Iterator
from functools import cached_property

import torch
from torch import Tensor

from ...censoring._outcome import Outcome
from ...design._design import Design
from ...design._layout import INTERCEPT, SLOPES
from ...design._products import add_gram
from ...design._quadratic import Quadratic
from ...design._rows import TensorRows
from ...design._sums import VectorSum
from ..solver._line_search import SUFFICIENT_GAIN, halvings
from ..solver._penalty import Penalty
from ..solver._solver import Solver
from ._completion import Completion, TailTable
from ._likelihood import BLOCK_ROWS, Block, LinearLaw
from ._runs import standardised_runs

MAX_STEPS = 200
_LARGE = 50_000
# The blocks of a cohort with no more values than this are completed once, and kept.
_MOST_KEPT_VALUES = 2**22
# Beside this many features in memory, a larger cohort's completions are small, and are kept too.
_WIDE = 32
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
        dtype: torch.dtype = torch.float64,
    ) -> None:
        """``dtype`` is that of the products behind curvatures and errors."""
        self.design, self.outcome, self.law, self.table = design, outcome, law, table
        self.horizon, self.dtype = horizon, dtype
        rows = design.shard.total
        is_small = rows <= _LARGE and rows * design.width <= _MOST_KEPT_VALUES
        self.even_curvature: Tensor | None = None
        """The loss's Gram matrix at τ = 0.5, which is the same everywhere, once a solver has it."""
        self._keeps_x = is_small
        self._keeps = is_small or (isinstance(design.rows, TensorRows) and design.width >= _WIDE)

    def _read(self) -> Iterator[tuple[Block, Completion]]:
        for block in self.law.blocks(self.design, self.outcome):
            completion = Completion(
                self.table, block.outcome, block.location, block.scale, self.horizon
            )
            yield block, completion

    @cached_property
    def _kept(self) -> list[tuple[Block, Completion]]:
        kept, nothing = [], self.design.scale.new_empty(0)
        for block, completion in self._read():
            x = block.x.clone() if self._keeps_x else nothing
            kept.append((block._replace(x=x, clipped=nothing), completion))
        return kept

    def blocks(self) -> Iterator[tuple[Block, Completion]]:
        if not self._keeps:
            yield from self._read()
        elif self._keeps_x:
            yield from self._kept
        else:
            features = self.design.blocks(BLOCK_ROWS)
            for (block, completion), (_, x) in zip(self._kept, features, strict=True):
                yield block._replace(x=x), completion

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
        if self.sketch_is_exact:
            rows.even_curvature = self.quadratic.gram.clone()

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
        score, columns = VectorSum(design), torch.arange(len(coef), device=design.rows.device)
        gram = design.scale.new_zeros(len(coef), len(coef)) if rebuild else None
        loss = design.scale.new_zeros(1)
        for block, completion in self._rows.blocks():
            terms = completion.expected(design.predict_block(block.x, coef), self._tau)
            mass = block.outcome.mass
            score.add(block.x, mass * terms.score)
            loss += mass.dot(terms.loss)
            if gram is not None:
                weight = mass * terms.curvature
                for rows, z in standardised_runs(design, block.x, columns, self._rows.dtype):
                    add_gram(gram, z, weight[rows])
        if gram is None:
            gram, factor = self.quadratic.gram, self.quadratic.factor
        else:
            gram, factor = design.shard.sum(gram).to(design.solve_device), None
        self.coef = coef
        self._loss = float(design.shard.sum(loss))
        self.quadratic = Quadratic.through(gram, coef, score.total(), self._loss, factor)
