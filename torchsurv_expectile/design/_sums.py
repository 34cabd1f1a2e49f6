"""Sums over a design's blocks and processes."""

from functools import cached_property

import torch
from torch import Tensor

from ..censoring._outcome import Outcome
from ._design import Design
from ._layout import INTERCEPT, SLOPES
from ._products import add_gram, vector_matrix
from ._quadratic import Quadratic


class VectorSum:
    """Σ vᵢ zᵢ over blocks and processes. For ``count`` values a row, a stack of such sums."""

    def __init__(self, design: Design, count: int | None = None) -> None:
        self._design = design
        self._sum = design.scale.new_zeros(*([] if count is None else [count]), design.width + 1)

    def add(self, x: Tensor, values: Tensor) -> None:
        self._sum[..., SLOPES] += vector_matrix(x, values) if values.ndim == 1 else values.T @ x
        self._sum[..., INTERCEPT] += values.sum(0)

    def total(self) -> Tensor:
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
        """Add the rows whose weight is not 0, and count them."""
        used, p = weight.nonzero()[:, 0], self._design.width
        step = max(1024 * torch.get_num_threads(), p) if x.is_cpu else len(x)
        is_dense = len(used) == len(x)
        for k, index in enumerate(used.split(step) if len(used) else ()):
            rows = slice(k * step, (k + 1) * step)
            own, weights, targets = (
                t[rows] if is_dense else t.index_select(0, index) for t in (x, weight, target)
            )
            u = x.new_empty(len(index), p + 2)
            torch.sub(own, self._design.offset, out=u[:, :p])
            u[:, p], u[:, p + 1] = 1, targets
            add_gram(self._sum, u, weights)
        return len(used)

    def total(self) -> Quadratic:
        """Σ aᵢ (targetᵢ − zᵢ·θ)², as a function of θ."""
        design, target = self._design, self._design.width + 1
        scale = torch.cat([design.scale, design.scale.new_ones(2)])
        total = design.shard.sum(self._sum).div_(scale).div_(scale[:, None]).to(design.solve_device)
        cross, constant = total[target, :target], float(total[target, target])
        return Quadratic(total[:target, :target], cross, constant)


class ScoreSquares:
    """Σ u uᵀ over independent subjects, or over the sums of their clusters: a sandwich's meat."""

    def __init__(self, design: Design, outcome: Outcome, size: int) -> None:
        self._shard, self._counts = design.shard, outcome.has_counts
        self._sum = design.scale.new_zeros(size, size)
        self._cluster = self._totals = None
        if outcome.cluster is not None:
            labels, cluster = outcome.cluster.unique(return_inverse=True)
            self._cluster = design.shard.local(cluster)
            self._totals = design.scale.new_zeros(len(labels), size)

    def add(self, where: slice, scores: Tensor, mass: Tensor) -> None:
        if self._totals is None or self._cluster is None:
            self.add_apart(scores, mass)
        else:
            self._totals.index_add_(0, self._cluster[where], scores * mass[:, None])

    def add_apart(self, scores: Tensor, mass: Tensor) -> None:
        add_gram(self._sum, scores, mass if self._counts else mass.square())

    def total(self) -> Tensor:
        total = self._shard.sum(self._sum)
        if self._totals is None:
            return total
        totals = self._shard.sum(self._totals)
        return total.addmm(totals.T, totals)
