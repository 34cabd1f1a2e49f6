"""A cohort's augmented loss as a function of the coefficients: its solver and its sandwich.

Away from τ = 0.5, one row's loss need not be convex, since some of its weights are negative. Their
sum is convex in a large cohort. In a small one, its curvature is kept from falling far below that
of the rows that are convex.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...censoring._augmented import powers, tilted, with_derivatives
from ...censoring._buckley_james import Expectations
from ...censoring._outcome import Outcome, Tally
from ...censoring._settings import Target
from ...design._design import Design
from ...design._rows import add_gram
from ...design._sums import ScoreSquares, VectorSum, gram_norm
from ..parametric._likelihood import (
    BLOCK_ROWS,
    Part,
    runs_by_level,
    side_by_side,
    standardised_runs,
)
from ..solver._smooth import LARGE, Measured, SmoothNewton
from ..solver._solver import Refit, bread_around
from ._weights import WorkingModels

# In no direction does the curvature count as less than this share of that of the convex rows.
_LEAST_CURVATURE = 0.25
# A step of this share of the root of the loss leaves the curvature as it was.
_NEAR = 0.03
# One of this share moves a standard error by far less than a percent.
_VERY_NEAR = 0.015
_RUN_ROWS = 8_192


class _Weights(NamedTuple):
    """Some rows' signed weights, and the sums of them that do not depend on a fit."""

    on_grid: Tensor
    """Shape (n, K + 1)."""
    own_log_time: Tensor
    own: Tensor
    """Shape (n, 3): the weight at the row's own time, times that time's powers."""
    totals: Tensor
    """Shape (n, 3): the same, summed over all its times."""
    row_weight: Tensor


class AugmentedRows:
    """This process's rows with their signed weights. Log times are in units of the horizon."""

    def __init__(
        self,
        design: Design,
        outcome: Outcome,
        models: WorkingModels,
        target: Target,
        dtype: torch.dtype = torch.float64,
    ) -> None:
        """``dtype`` is that of the products behind curvatures and errors."""
        self.design, self.outcome, self.target, self.dtype = design, outcome, target, dtype
        self._models = models
        self._log_horizon = math.log(models.horizon)
        self._log_times = (models.times / models.horizon).log()
        self._powers = powers(self._log_times, target)
        self._held = None
        """A tallied cohort's weights are worked out again on every pass."""
        if not isinstance(outcome, Tally):
            local = outcome[design.shard.start : design.shard.stop]
            self._held = self._summed(models.weights_of(design.rows, outcome), local)
        self._sums: dict[float, tuple[Refit, Tensor, Tensor]] = {}
        self.measured: dict[float, tuple[Tensor, float, Tensor]] = {}
        """For each level, where its curvature was last summed, with the loss and that sum."""

    def _summed(self, weights: Tensor, outcome: Outcome) -> _Weights:
        log_time = (outcome.time / self._models.horizon).log_().masked_fill_(weights[:, 0] == 0, 0)
        own = weights[:, :1] * powers(log_time, self.target)
        totals = own + self._on_grid(weights[:, 1:], None)
        return _Weights(weights[:, 1:], log_time, own, totals, outcome.row_weight)

    def _weights_at(self, where: slice, x: Tensor) -> _Weights:
        """For the block that the design gave last."""
        if self._held is not None:
            return _Weights(*(part[where] for part in self._held))
        design, models = self.design, self._models
        outcome = design.rows.outcome_at(where, self.outcome)
        x = x + design.shift if design.shifts_blocks else x
        weights = models.fill(models.empty_weights(design.rows, len(x)), design.rows, x, outcome)
        return self._summed(weights, outcome)

    def _on_grid(self, weights: Tensor, below: Tensor | None) -> Tensor:
        """Shape (n, 3): Σ weight · powers, over all the grid's times or those ``below`` a point."""
        step = _RUN_ROWS if weights.is_cpu else max(self.design.rows.device_block_rows, 1)
        sums = self._powers.new_empty(len(weights), 3)
        for first in range(0, len(weights), step):
            run = slice(first, first + step)
            part = weights[run]
            if below is not None:
                part = part * (self._log_times < below[run, None])
            torch.matmul(part.double(), self._powers, out=sums[run])
        return sums

    def _terms(self, weights: _Weights, prediction: Tensor, tau: float) -> Expectations:
        """The loss of some rows at their predicted log times, with its derivatives."""
        estimate = prediction - self._log_horizon
        moments = weights.totals / 2
        if tau != 0.5:
            own = weights.own * (weights.own_log_time < estimate)[:, None]
            below = own.add_(self._on_grid(weights.on_grid, estimate))
            moments = tilted(weights.totals, below, tau)
        return with_derivatives(estimate, moments, self._log_times[0], self.target)

    def at(self, coef: Tensor, tau: float) -> Iterator[tuple[Tensor, Tensor, Expectations]]:
        """One pass: each block, its case weights, and its loss with the derivatives."""
        for where, x, prediction in self.design.fitted(coef, BLOCK_ROWS):
            weights = self._weights_at(where, x)
            yield x, weights.row_weight, self._terms(weights, prediction, tau)

    def loss(self, coef: Tensor, tau: float) -> float:
        total = self.design.scale.new_zeros(1)
        for _, weight, terms in self.at(coef, tau):
            total += weight.dot(terms.loss)
        return float(self.design.shard.sum(total))

    def scores(self, refit: Refit) -> Tensor:
        """Shape (n,): each row's score is z times this."""
        return torch.cat([terms.score for _, _, terms in self.at(refit.coef, refit.tau)])

    def curvature(self, refit: Refit) -> Tensor:
        """The bread of the sandwich, with any ridge."""
        index = refit.used.nonzero()[:, 0]
        bread = _Curvature(self.design, len(index))
        for x, weight, terms in self.at(refit.coef, refit.tau):
            bread.add(self.design.standardised(x, index), weight * terms.curvature)
        return bread.total() + refit.ridge[refit.used].diag()

    def sandwich(self, refits: Sequence[Refit], further: Tensor | None = None) -> Tensor:
        """A⁻¹ (Σ ξξᵀ) A⁻¹, for the loss's curvature A, level after level.

        ξ is a row's score, plus any ``further`` influence, of shape (n, coefficients).
        """
        design = self.design
        if further is None and (known_sums := self._sums_near(refits)) is not None:
            return bread_around(*known_sums, refits)
        columns = [refit.used.nonzero()[:, 0] for refit in refits]
        known = [self._known_curvature(refit) for refit in refits]
        breads = [_Curvature(design, len(index)) for index in columns]
        squares = ScoreSquares(design, self.outcome, sum(map(len, columns)))
        for where, x in design.blocks(BLOCK_ROWS):
            weights = self._weights_at(where, x)
            weight = weights.row_weight
            terms = [self._terms(weights, design.predict_block(x, r.coef), r.tau) for r in refits]
            for run, levels in runs_by_level(design, x, columns, self.dtype):
                parts = []
                for k, z in enumerate(levels):
                    if known[k] is None:
                        breads[k].add(z, weight[run] * terms[k].curvature[run])
                    parts.append(Part(z, terms[k].score[run]))
                place = slice(where.start + run.start, where.start + run.stop)
                scores = side_by_side(parts, levels[0][:, :0])
                squares.add(
                    place, scores if further is None else scores + further[place], weight[run]
                )
        totals = [
            bread.total() if gram is None else gram
            for bread, gram in zip(breads, known, strict=True)
        ]
        meat = squares.total().to(design.solve_device)
        if further is None and len(refits) == 1 and design.shard.total > LARGE:
            self._sums[refits[0].tau] = refits[0], meat, totals[0]
        return bread_around(meat, totals, refits)

    def _sums_near(self, refits: Sequence[Refit]) -> tuple[Tensor, list[Tensor]] | None:
        """An earlier sandwich's meat and bread, if this fit only lacks some idle terms of it."""
        if len(refits) > 1 or refits[0].tau not in self._sums.keys() & self.measured.keys():
            return None
        (refit,), (earlier, meat, bread) = refits, self._sums[refits[0].tau]
        _, loss, gram = self.measured[refit.tau]
        is_near = gram_norm(gram, refit.coef - earlier.coef) <= _VERY_NEAR * max(loss, 0) ** 0.5
        if not is_near or (refit.used & ~earlier.used).any():
            return None
        kept = refit.used[earlier.used]
        return meat[kept][:, kept], [bread[kept][:, kept]]

    def _known_curvature(self, refit: Refit) -> Tensor | None:
        """The solver's, if the loss is quadratic or a large cohort's predictions hardly moved."""
        if refit.tau not in self.measured:
            return None
        coef, loss, gram = self.measured[refit.tau]
        is_near = gram_norm(gram, refit.coef - coef) <= _NEAR * max(loss, 0) ** 0.5
        if self.is_quadratic(refit.tau) or (self.design.shard.total > LARGE and is_near):
            return gram[refit.used][:, refit.used]
        return None

    def is_quadratic(self, tau: float) -> bool:
        return tau == 0.5 and self.target == "log_time"


class _Curvature:
    """Σ a z zᵀ over blocks and processes, where some rows' a may be negative."""

    def __init__(self, design: Design, size: int) -> None:
        self._design = design
        self._sums = design.scale.new_zeros(2, size, size)
        """Of all rows, and of those whose a is negative."""

    def add(self, z: Tensor, curvature: Tensor) -> None:
        add_gram(self._sums[0], z, curvature)
        concave = (curvature < 0).nonzero()[:, 0]
        if len(concave):
            add_gram(self._sums[1], z[concave], curvature[concave])

    def total(self) -> Tensor:
        whole, concave = self._design.shard.sum(self._sums).to(self._design.solve_device)
        if not concave.any():
            return whole
        convex = whole - concave
        # The trace of a ridge keeps collinear columns from failing the factorisations.
        ridge = (1e-9 * convex.diagonal() + 1e-12 * convex.diagonal().max()).diag()
        if not torch.linalg.cholesky_ex(whole - _LEAST_CURVATURE * convex + ridge).info:
            return whole
        root = torch.linalg.cholesky(convex + ridge)
        unit = torch.linalg.inv(root)
        shares, directions = torch.linalg.eigh(unit @ -concave @ unit.T)
        directions = root @ directions
        excess = (shares - (1 - _LEAST_CURVATURE)).clamp_min(0)
        return whole + (directions * excess) @ directions.T


class AugmentedNewton(SmoothNewton):
    """Minimises the rows' summed loss, times their case weights, plus a penalty."""

    def __init__(self, rows: AugmentedRows, tau: float, start: Tensor) -> None:
        self._rows, self._tau = rows, tau
        self.sketch_is_exact = rows.is_quadratic(tau)
        super().__init__(rows.design.shard.total, start)

    def _measure(self, coef: Tensor, *, with_gram: bool) -> Measured:
        rows, design = self._rows, self._rows.design
        score, columns = VectorSum(design), torch.arange(len(coef), device=design.rows.device)
        curvature = _Curvature(design, len(coef)) if with_gram else None
        # A quadratic loss is solved from this matrix alone, so it needs every digit.
        dtype = torch.float64 if self.sketch_is_exact else rows.dtype
        loss = design.scale.new_zeros(1)
        for x, weight, terms in rows.at(coef, self._tau):
            score.add(x, weight * terms.score)
            loss += weight.dot(terms.loss)
            if curvature is not None:
                curvatures = weight * terms.curvature
                for run, z in standardised_runs(design, x, columns, dtype):
                    curvature.add(z, curvatures[run])
        total, gram = float(design.shard.sum(loss)), None
        if curvature is not None:
            gram = curvature.total()
            rows.measured[self._tau] = coef, total, gram
        return Measured(total, score.total(), gram)
