"""The exact solver for a weighted expectile loss: proximal Newton on an updated Gram matrix.

Its proximal step, which gives the exact zeros, is ``SolverPenalty.minimise``.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain

import torch
from torch import Tensor

from ...censoring._expectile import asymmetry
from ...design._design import Design
from ...design._rows import Rows, rows_at
from ...design._sums import GramSum, Quadratic, VectorSum
from ...design._terms import INTERCEPT, joined
from ._damped_newton import ROUNDING, SUFFICIENT_GAIN, halvings
from ._penalty import SolverPenalty
from ._solver import Solver

MAX_STEPS = 200
_NEARBY_STEPS = 8
_LARGE = 50_000
_TOLERANCE = 1e-9
# At τ = 0.5, a step of this share of the root of the loss adds too little rounding for a new pass.
_REACH, _STREAMED_REACH = 0.05, 0.5
# The shares of the rows that are copied as near 0: at the start, and after a step, when less moves.
_FIRST_NEAR_SHARE, _LATER_NEAR_SHARE = 1 / 10, 1 / 30
# A start from a subsample pays off from this many rows, if it has this many for each covariate.
_LEAST_SAMPLED_ROWS, _LEAST_ROWS_PER_FEATURE = 40_000, 20
_MOST_SAMPLE_VALUES = 2**22
_MOST_VALUES, _MOST_STREAMED_VALUES = 2**24, 2**22
# Under a normal distribution, a small share q of the residuals lies within √(π/2) · q deviations of
# 0.
_MARGIN_PER_SHARE = 1.25
_SPARE_ROOM = 1.3


Targets = Callable[[slice], tuple[Tensor, Tensor]]
"""The target y and the weight w of the rows at this place, in the block that was read last."""


class Newton(Solver):
    """Minimises Σ w ρ(y − z·θ) plus a penalty.

    Here ρ(r) = |τ − 1{r < 0}| r², and θ has shape (p + 1,). Given the residuals' signs the loss is
    a quadratic. That is built once, and afterwards only the rows whose sign has changed are added
    to it again.
    """

    def __init__(
        self,
        design: Design,
        targets: Targets,
        tau: float,
        start: Tensor,
        residual_sd: float = 0.0,
        *,
        is_streamed: bool = False,
    ) -> None:
        """``residual_sd`` is a rough one at ``start``, if that is near the solution.

        If the cohort ``is_streamed``, it holds nothing for each row, and works the last signs out
        again. Its first pass then measures the gradient too, since passes are dear.
        """
        self.design, self.tau, self._targets = design, tau, targets
        # At τ = 0.5 the signs do not matter, so the quadratic is the loss everywhere.
        self.sketch_is_exact = tau == 0.5
        self._negative = None
        if not (is_streamed or self.sketch_is_exact):
            self._negative = design.scale.new_zeros(len(design.shard), dtype=torch.bool)
        self._near_values = _MOST_STREAMED_VALUES if is_streamed else _MOST_VALUES
        self._exact_reach = _STREAMED_REACH if is_streamed else _REACH
        residual_sd *= not self.sketch_is_exact
        self.coef = start
        self._measured: Tensor | None = None
        """Where the gradient was last taken from the rows themselves."""
        self._solutions: list[tuple[Tensor, Tensor]] = []

        gram, least_weight = GramSum(design), design.scale.new_full((), torch.inf)
        score, loss = VectorSum(design), design.scale.new_zeros(1)
        self._near = NearRows(design, residual_sd, _FIRST_NEAR_SHARE, self._near_values)
        for where, x, prediction in design.fitted(start):
            target, weight = targets(where)
            residual = target - prediction
            negative = residual < 0
            if self._negative is not None:
                self._negative[where] = negative
            curvature = weight * asymmetry(negative, tau, x.dtype)
            gram.add(x, curvature, target)
            if is_streamed:
                score.add(x, curvature * residual)
                loss += (curvature * residual).dot(residual)
            self._near.offer(where, x, target, weight, residual)
            least_weight = least_weight.minimum(weight.masked_fill(weight == 0, torch.inf).min())
        self.quadratic = gram.total()
        if is_streamed:
            value, self._measured = float(design.shard.sum(loss)), start
            self.quadratic = Quadratic.through(self.quadratic.gram, start, score.total(), value)
        self._least_curvature = min(tau, 1 - tau) * min(design.shard.collect(float(least_weight)))

    def curvature_at(self, coef: Tensor) -> Tensor | None:
        """Σ w |τ − 1{r < 0}| z zᵀ at a solution that it has given, if it still has that."""
        if self.sketch_is_exact:
            return self.quadratic.gram
        return next((gram for solution, gram in self._solutions if solution is coef), None)

    @property
    def residual_sd(self) -> float:
        """The weighted root mean square of the residuals."""
        return (max(self.loss(self.coef), 0) / self.quadratic.total_curvature) ** 0.5

    def solve(self, penalty: SolverPenalty, start: Tensor | None = None) -> Tensor:
        solution = self._solved(penalty, start)
        is_worth_keeping = self.design.shard.total > max(_LARGE, 100 * self.design.width)
        if is_worth_keeping and self.converged and not self.sketch_is_exact:
            # A fit's errors are those of its first solution, the pilot, and of its last.
            self._solutions = [*self._solutions[:1], (solution, self.quadratic.gram.clone())]
        return solution

    def _solved(self, penalty: SolverPenalty, start: Tensor | None) -> Tensor:
        """Each step minimises the penalised quadratic, and then updates the signs in one pass."""
        if start is not None and not torch.equal(start, self.coef):
            self._move(start, measure=False)
        for _ in range(MAX_STEPS):
            proposal = self.sketch(penalty, self.coef)
            if self._measured is self.coef and self._is_optimal(proposal, penalty):
                return proposal
            if self.sketch_is_exact and self._is_within_reach(proposal):
                return proposal
            last = self.coef
            size = self.quadratic.norm(proposal - last)
            before = self.loss(last) + penalty.value(last) + ROUNDING * abs(self.quadratic.constant)
            # A full step can overshoot at an extreme level, and then cycle for ever.
            trials = halvings(last, proposal)
            if self._near.is_kept:
                settled, is_solution = self._settle_nearby(proposal, penalty)
                if is_solution:
                    return settled
                trials = chain([(1.0, settled)], trials)
            for length, trial in trials:
                self._move(trial, measure=True)
                after = self.loss(trial) + penalty.value(trial)
                if after <= before - SUFFICIENT_GAIN * length * size**2:
                    break
        self.converged = False
        return self.coef

    def _settle_nearby(self, coef: Tensor, penalty: SolverPenalty) -> tuple[Tensor, bool]:
        """The solution if only rows with a residual near 0 changed sign. It reads no others.

        If no other row can have changed, that is the solution itself, and the solver moves there.
        """
        quadratic = replace(self.quadratic, gram=self.quadratic.gram.clone())
        index, target, weight, negative = self._near.columns()
        design = self._near.design()
        for _ in range(_NEARBY_STEPS):
            change = _SignChanges(design, self.tau)
            for where, x, prediction in design.fitted(coef):
                now = target[where] < prediction
                change.add(x, target[where], weight[where], negative[where], now)
                negative[where] = now
            if not change.apply(quadratic):
                if not self._is_within_reach(coef):
                    break
                self.quadratic = quadratic
                self.coef = coef
                self._near.set_signs(negative)
                if self._negative is not None:
                    self._negative[index] = negative
                return coef, True
            coef = penalty.minimise(quadratic, coef)
        return coef, False

    def _is_within_reach(self, coef: Tensor) -> bool:
        """Whether ``coef`` is so near the last measured point that a pass would add nothing."""
        if self._measured is None:
            return False
        size = self.quadratic.norm(coef - self._measured)
        if self.sketch_is_exact:  # only rounding grows with the step
            return (
                self.design.shard.total > _LARGE
                and size < self._exact_reach * max(self.loss(coef), 0) ** 0.5
            )
        # One row's term is at most the whole sum, which bounds how far its prediction can move.
        return self._near.holds_all_within(size / self._least_curvature**0.5)

    def distance(self, coef: Tensor, penalty: SolverPenalty) -> float:
        self._move(coef, measure=True)
        return float((self.sketch(penalty, coef) - coef).abs().max())

    def _is_optimal(self, proposal: Tensor, penalty: SolverPenalty) -> bool:
        """Check the optimality conditions, with the gradient that was measured on the rows."""
        quadratic, coef = self.quadratic, self.coef
        floor = 1e-4 * abs(quadratic.constant)  # rounding in the targets limits a perfect fit
        tolerance = _TOLERANCE * max(self.loss(coef), floor) ** 0.5
        distance = penalty.distance(coef, quadratic.score(coef))
        scale = (quadratic.gram.diagonal().abs() + penalty.ridge).sqrt()
        return (
            bool((distance <= 10 * tolerance * scale).all())
            and quadratic.norm(proposal - coef) <= tolerance
        )

    def _move(self, coef: Tensor, *, measure: bool) -> None:
        """One pass that makes the quadratic agree with the loss at ``coef``.

        With ``measure``, the gradient and the loss come from the residuals themselves. That is
        independent of the Gram matrix, so it also corrects the rounding of the normal equations.
        """
        design, tau = self.design, self.tau
        change, score, loss = (
            _SignChanges(design, tau),
            VectorSum(design),
            design.scale.new_zeros(1),
        )
        # The old rows can go before the new ones come.
        residual_sd = self.residual_sd if self._near.is_kept else 0.0
        self._near = NearRows(design, residual_sd, _LATER_NEAR_SHARE, self._near_values)
        for where, x, prediction in design.fitted(coef):
            target, weight = self._targets(where)
            residual = target - prediction
            negative = residual < 0
            if not self.sketch_is_exact:
                change.add(x, target, weight, self._last_signs(where, x, target), negative)
                if self._negative is not None:
                    self._negative[where] = negative
                self._near.offer(where, x, target, weight, residual)
            if measure:
                row_scores = asymmetry(negative, tau, x.dtype).mul_(weight).mul_(residual)
                score.add(x, row_scores)
                loss += row_scores.dot(residual)
        change.apply(self.quadratic)
        if measure:
            value = float(design.shard.sum(loss))
            gram, factor = self.quadratic.gram, self.quadratic.factor
            self.quadratic = Quadratic.through(gram, coef, score.total(), value, factor)
        self.coef = coef
        self._measured = coef if measure else None

    def _last_signs(self, where: slice, x: Tensor, target: Tensor) -> Tensor:
        if self._negative is not None:
            return self._negative[where]
        return target < self.design.predict_block(x, self.coef)


def _held(design: Design, target: Tensor, weight: Tensor) -> Targets:
    target, weight = design.shard.local(target), design.shard.local(weight)
    return lambda where: (target[where], weight[where])


def at_mean(design: Design, target: Tensor, weight: Tensor, fit_intercept: bool) -> Tensor:
    start = target.new_zeros(design.width + 1).to(design.solve_device)
    if fit_intercept:
        start[INTERCEPT] = float(weight.dot(target) / weight.sum())
    return start


def rough_solution(
    design: Design, target: Tensor, weight: Tensor, tau: float, start: Tensor, fit_intercept: bool
) -> tuple[Tensor, float]:
    """That of a sample, and the spread of its residuals."""
    rough = Newton(design, _held(design, target, weight), tau, start)
    ridge = 1e-6 * rough.quadratic.total_curvature  # the sample may leave a covariate undetermined
    solution = rough.solve(SolverPenalty.only(joined(~design.constant, fit_intercept), ridge))
    return solution, rough.residual_sd


def started_nearby(
    design: Design, target: Tensor, weight: Tensor, tau: float, fit_intercept: bool
) -> Newton:
    """A solver at the weighted mean; on a large cohort, at a subsample's solution."""
    start, residual_sd = at_mean(design, target, weight, fit_intercept), 0.0
    sample_size = _sample_size(len(target), design.width)
    if tau != 0.5 and sample_size:
        index = weight.nonzero()[:, 0]
        index = index[:: max(1, len(index) // sample_size)].contiguous()
        sampled = design.on(design.rows.select(index)), target[index], weight[index]
        start, residual_sd = rough_solution(*sampled, tau, start, fit_intercept)
    return Newton(design, _held(design, target, weight), tau, start, residual_sd)


def _sample_size(rows: int, width: int) -> int:
    """150 rows a covariate, but between a 40th and a 15th of the cohort. 0 if it would not pay."""
    wanted = max(rows // 40, min(rows // 15, 150 * width))
    size = min(wanted, _MOST_SAMPLE_VALUES // (width + 1))
    if rows < _LEAST_SAMPLED_ROWS or size < _LEAST_ROWS_PER_FEATURE * width:
        return 0
    return size


class _SignChanges:
    """What the rows whose residual has changed sign add to a quadratic."""

    def __init__(self, design: Design, tau: float) -> None:
        self._design = design
        self._gap = 1 - 2 * tau  # a residual that turns negative weighs 1 − τ in place of τ
        self._sum = GramSum(design)
        self._count = 0

    def add(self, x: Tensor, target: Tensor, weight: Tensor, before: Tensor, now: Tensor) -> None:
        """The last two say which residuals were negative, and which are."""
        turned = now.to(torch.int8) - before.to(torch.int8)
        self._count += self._sum.add(x, self._gap * weight * turned, target)

    def apply(self, quadratic: Quadratic) -> bool:
        """Add the changes in place, and say whether any process had one."""
        if not self._design.shard.sum(self._design.scale.new_tensor([self._count])):
            return False
        total = self._sum.total()
        quadratic.gram += total.gram
        quadratic.factor = None
        quadratic.cross = quadratic.cross + total.cross
        quadratic.constant += total.constant
        return True


class NearRows(Rows):
    """About ``share`` of the rows, or none if ``residual_sd`` is 0. A miss only costs a step."""

    def __init__(self, design: Design, residual_sd: float, share: float, most_values: int) -> None:
        super().__init__(design.width, design.shard, design.rows.device)
        self.is_kept = residual_sd > 0
        share = min(share, most_values / (max(design.width, 1) * design.shard.total))
        self._source = design
        self._room = int(_SPARE_ROOM * share * len(design.shard))
        self._margin = _MARGIN_PER_SHARE * share * residual_sd
        none = design.scale.new_zeros(0)
        self._columns = [(none.long(), none, none, none.bool())]
        self._blocks: list[Tensor] = []

    def offer(
        self, where: slice, x: Tensor, target: Tensor, weight: Tensor, residual: Tensor
    ) -> None:
        """Copy the block's rows that are near 0 and have weight, while there is room."""
        if self.is_kept and self._room > 0:
            is_near = (residual.abs() < self._margin) & (weight != 0)
            index = is_near.nonzero()[: self._room, 0]
            self._room -= len(index)
            own = index + where.start, target[index], weight[index], residual[index] < 0
            self._columns.append(own)
            self._blocks.append(rows_at(x, index))

    def holds_all_within(self, distance: float) -> bool:
        """Whether every row whose residual was this near 0 is here, in every process."""
        full = torch.tensor([self._room <= 0], dtype=torch.float64, device=self.device)
        return distance < self._margin and not self.shard.sum(full)

    def columns(self) -> list[Tensor]:
        """Copies of their places among this process's rows, their targets, weights and signs."""
        return [torch.cat(parts) for parts in zip(*self._columns, strict=True)]

    def set_signs(self, negative: Tensor) -> None:
        index, target, weight, _ = self.columns()
        self._columns = [(index, target, weight, negative)]

    def design(self) -> Design:
        return self._source.on_own_blocks(self)

    def blocks(self, shuffle: torch.Generator | None = None) -> Iterator[tuple[int, Tensor]]:
        step = max(1, len(self._blocks) // 8)  # many small blocks would be slow
        offset = 0
        for first in range(0, len(self._blocks), step):
            block = torch.cat(self._blocks[first : first + step])
            yield offset, block
            offset += len(block)
