"""Sums over a design's blocks and processes."""

from functools import cached_property

import torch
from torch import Tensor

from ._design import Design
from ._layout import INTERCEPT, SLOPES
from ._products import add_gram, vector_matrix
from ._quadratic import Quadratic


class VectorSum:
    """Σ vᵢ zᵢ over blocks and processes."""

    def __init__(self, design: Design) -> None:
        self._design = design
        self._sum = design.scale.new_zeros(design.width + 1)

    def add(self, x: Tensor, values: Tensor) -> None:
        self._sum[SLOPES] += vector_matrix(x, values)
        self._sum[INTERCEPT] += values.sum()

    def total(self) -> Tensor:
        design = self._design
        total = design.shard.sum(self._sum)
        total[SLOPES] = (total[SLOPES] - total[INTERCEPT] * design.offset) / design.scale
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
        for index in used.split(step) if len(used) else ():
            u = x.new_empty(len(index), p + 2)
            torch.sub(x.index_select(0, index), self._design.offset, out=u[:, :p])
            u[:, p], u[:, p + 1] = 1, target.index_select(0, index)
            add_gram(self._sum, u, weight.index_select(0, index))
        return len(used)

    def total(self) -> Quadratic:
        """Σ aᵢ (targetᵢ − zᵢ·θ)², as a function of θ."""
        design, target = self._design, self._design.width + 1
        scale = torch.cat([design.scale, design.scale.new_ones(2)])
        total = design.shard.sum(self._sum).div_(scale).div_(scale[:, None]).to(design.solve_device)
        cross, constant = total[target, :target], float(total[target, target])
        return Quadratic(total[:target, :target], cross, constant)
