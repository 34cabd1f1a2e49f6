"""Sums over a design's blocks and processes.

A block x is as ``Design.blocks`` yields it, and z is a standardised row with its 1 for the
intercept. The sums are taken in the block's units, and standardised once at the end.
"""

from functools import cached_property

import torch
from torch import Tensor

from ..censoring._outcome import Outcome
from ._design import Design
from ._layout import INTERCEPT, SLOPES
from ._products import add_gram, add_squares, vector_matrix
from ._quadratic import Quadratic

# On a CPU, a Gram matrix grows by this many rows for each thread at a time.
_ROWS_PER_THREAD = 1024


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
                    x.index_select(0, rows),
                    weight.index_select(0, rows),
                    target.index_select(0, rows),
                )
        return len(used)

    def _add_all(self, x: Tensor, weight: Tensor, target: Tensor) -> None:
        width = self._design.width
        extended = x.new_empty(len(x), width + 2)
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

    def add(self, where: slice, scores: Tensor, mass: Tensor) -> None:
        """Add the scores u, (n, size), and case weights, (n,), of the shard's rows at ``where``."""
        if self._totals is None or self._cluster is None:
            self.add_apart(scores, mass)
        else:
            self._totals.index_add_(0, self._cluster[where], scores * mass[:, None])

    def add_apart(self, scores: Tensor, mass: Tensor) -> None:
        """Add rows as independent units: c·uuᵀ if the case weight c is a count, else c²·uuᵀ."""
        weight = mass if self._has_counts else mass.square()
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
