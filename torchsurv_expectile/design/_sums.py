"""Sums over a design's blocks and processes, and the quadratic that a solver's step minimises.

A block x is as ``Design.blocks`` yields it, and z is a standardised row with its 1 for the
intercept. The sums are taken in the block's units, and standardised once at the end.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..censoring._outcome import Outcome
from ._design import Design
from ._rows import add_gram, add_squares, is_by_columns, rows_at, vector_matrix
from ._terms import INTERCEPT, SLOPES

# Picking rows of a Gram matrix pays only above this size, and with under one in this many in use.
_LARGE = 500
_SPARSE_RATIO = 4
# The shares of the largest curvature that are added after each failed factorisation.
_JITTERS = (1e-13, 1e-10, 1e-7, 1e-4, 0.0)
# On a CPU, a Gram matrix grows by this many rows for each thread at a time.
_ROWS_PER_THREAD = 1024


class Factor(NamedTuple):
    """lower·lowerᵀ = gram + diag(ridge), on the coefficients at the positions ``active``."""

    active: Tensor
    ridge: Tensor
    lower: Tensor


def product(gram: Tensor, coef: Tensor) -> Tensor:
    """gram @ coef, which reads few rows of a large matrix if coef is sparse."""
    if len(coef) > _LARGE:
        used = coef.nonzero()[:, 0]
        if len(used) < len(coef) // _SPARSE_RATIO:
            return coef[used] @ gram[used]
    return gram @ coef


def gram_norm(gram: Tensor, step: Tensor) -> float:
    """√(stepᵀ·gram·step), or 0 if rounding makes the square negative."""
    return max(float(step @ product(gram, step)), 0.0) ** 0.5


@dataclass
class Quadratic:
    """θᵀ·gram·θ − 2 crossᵀθ + constant."""

    gram: Tensor
    cross: Tensor
    constant: float
    factor: Factor | None = None
    """The last factorisation, which whoever changes ``gram`` must drop."""

    @classmethod
    def through(
        cls, gram: Tensor, coef: Tensor, score: Tensor, value: float, factor: Factor | None = None
    ) -> "Quadratic":
        """The quadratic that has the given value and score at ``coef``."""
        cross = score + product(gram, coef)
        constant = value + float(coef.dot(cross + score))
        return cls(gram, cross, constant, factor)

    @property
    def total_curvature(self) -> float:
        """The sum of the rows' weights, since the intercept's column is all ones."""
        return float(self.gram[INTERCEPT, INTERCEPT])

    def score(self, coef: Tensor) -> Tensor:
        """cross − gram·θ, which is −½ the gradient."""
        return self.cross - product(self.gram, coef)

    def value(self, coef: Tensor) -> float:
        return self.constant - float(coef.dot(self.cross + self.score(coef)))

    def norm(self, step: Tensor) -> float:
        """√(stepᵀ·gram·step): the weighted size of the change in predictions."""
        return gram_norm(self.gram, step)

    def step(self, active: Tensor, descent: Tensor, ridge: Tensor) -> Tensor:
        """Solve (gram + diag(ridge))·step = descent where the mask ``active`` is true.

        All have the shape of θ, and the step is 0 elsewhere.
        """
        index = active.nonzero()[:, 0]
        step = torch.zeros_like(descent)
        if not len(index):
            return step
        lower = self._factor_for(index, ridge).lower
        # Unlike cholesky_solve, these do not copy the factor.
        half = torch.linalg.solve_triangular(lower, descent[index, None], upper=False)
        step[index] = torch.linalg.solve_triangular(lower.T, half, upper=True)[:, 0]
        return step

    def _factor_for(self, index: Tensor, ridge: Tensor) -> Factor:
        """The last factorisation if it is of the same system, and else a new one."""
        if self.factor and self.factor.ridge.equal(ridge) and self.factor.active.equal(index):
            return self.factor
        self.factor = None  # it may be too large to keep beside the new one
        self.factor = Factor(index, ridge, self._cholesky(index, ridge))
        return self.factor

    def _cholesky(self, index: Tensor, ridge: Tensor) -> Tensor:
        """The lower factor of gram + diag(ridge), on the rows and columns at ``index``."""
        block = self.gram.index_select(0, index).index_select(1, index)
        block.diagonal().add_(ridge[index])
        # On dependent columns a little extra curvature gives a long step along the flat
        # direction, which ends when a coefficient reaches 0.
        for jitter in _JITTERS:
            lower, failed = torch.linalg.cholesky_ex(block)
            if not failed:
                return lower
            block.diagonal().add_(jitter * block.diagonal().max())
        return torch.diag(torch.full_like(block[0], torch.inf))  # no curvature, so no step


class VectorSum:
    """Σ vᵢ zᵢ over blocks and processes. For ``count`` values a row, a stack of such sums."""

    def __init__(self, design: Design, count: int | None = None) -> None:
        self._design = design
        stack = () if count is None else (count,)
        self._sum = design.scale.new_zeros(*stack, design.width + 1)

    def add(self, x: Tensor, values: Tensor) -> None:
        """Add a block of shape (n, p), with values of shape (n,) or (n, count)."""
        self._sum[..., SLOPES] += vector_matrix(x, values) if values.ndim == 1 else values.T @ x
        self._sum[..., INTERCEPT] += values.sum(0)

    def total(self) -> Tensor:
        """Shape (p + 1,) or (count, p + 1). Call it once, since it overwrites the sum."""
        design = self._design
        total = design.shard.sum(self._sum)
        total[..., SLOPES] -= total[..., INTERCEPT, None] * design.offset
        total[..., SLOPES] /= design.scale
        return total.to(design.solve_device)


class GramSum:
    """Σ aᵢ uᵢ uᵢᵀ over blocks and processes, where u is z followed by a target."""

    def __init__(self, design: Design) -> None:
        self._design = design

    @cached_property
    def _sum(self) -> Tensor:  # often nothing is added, and a wide design's matrix is large
        return self._design.scale.new_zeros(self._design.width + 2, self._design.width + 2)

    def add(self, x: Tensor, weight: Tensor, target: Tensor) -> int:
        """Add the rows whose weight a is not 0, and count them. Shapes: (n, p), (n,) and (n,)."""
        used = weight.nonzero()[:, 0]
        if not len(used):
            return 0
        step = len(x)
        if x.is_cpu:
            step = max(_ROWS_PER_THREAD * torch.get_num_threads(), self._design.width)
        for first in range(0, len(used), step):
            run = slice(first, first + step)
            if len(used) == len(x):  # slices need no copy
                self._add_all(x[run], weight[run], target[run])
            else:
                rows = used[run]
                self._add_all(
                    rows_at(x, rows),
                    weight.index_select(0, rows),
                    target.index_select(0, rows),
                )
        return len(used)

    def _add_all(self, x: Tensor, weight: Tensor, target: Tensor) -> None:
        width = self._design.width
        shape = len(x), width + 2
        extended = x.new_empty(shape[::-1]).T if is_by_columns(x) else x.new_empty(shape)
        torch.sub(x, self._design.offset, out=extended[:, :width])
        extended[:, width] = 1
        extended[:, width + 1] = target
        add_gram(self._sum, extended, weight)

    def total(self) -> Quadratic:
        """Σ aᵢ (targetᵢ − zᵢ·θ)², as a function of θ. Call it once, since it overwrites the sum."""
        design = self._design
        scale = torch.cat([design.scale, design.scale.new_ones(2)])
        total = design.shard.sum(self._sum)
        total = total.div_(scale).div_(scale[:, None]).to(design.solve_device)
        return Quadratic(gram=total[:-1, :-1], cross=total[-1, :-1], constant=float(total[-1, -1]))


class ScoreSquares:
    """Σ u uᵀ over independent subjects, or over the sums of their clusters: a sandwich's meat."""

    def __init__(self, design: Design, outcome: Outcome, size: int) -> None:
        self._shard = design.shard
        self._has_counts = outcome.has_counts
        self._is_weighted = outcome.case_weights is not None
        self._sum = design.scale.new_zeros(size, size)
        self._cluster: Tensor | None = None
        self._totals: Tensor | None = None
        if outcome.cluster is not None:
            labels, cluster = outcome.cluster.unique(return_inverse=True)
            self._cluster = design.shard.local(cluster)
            self._totals = design.scale.new_zeros(len(labels), size)

    def add(self, where: slice, scores: Tensor, weight: Tensor) -> None:
        """Add the scores u, (n, size), and case weights, (n,), of the shard's rows at ``where``."""
        if self._totals is None or self._cluster is None:
            self.add_apart(scores, weight)
        else:
            self._totals.index_add_(0, self._cluster[where], scores * weight[:, None])

    def add_apart(self, scores: Tensor, row_weight: Tensor) -> None:
        """Add rows as independent units: c·uuᵀ if the case weight c is a count, else c²·uuᵀ."""
        weight = row_weight if self._has_counts else row_weight.square()
        if scores.dtype == self._sum.dtype:
            add_gram(self._sum, scores, weight)
        elif self._is_weighted:
            add_squares(self._sum, scores * weight.sqrt().to(scores.dtype)[:, None])
        else:
            add_squares(self._sum, scores)

    def total(self) -> Tensor:
        total = self._shard.sum(self._sum)
        if self._totals is None:
            return total
        totals = self._shard.sum(self._totals)
        return total.addmm(totals.T, totals)
