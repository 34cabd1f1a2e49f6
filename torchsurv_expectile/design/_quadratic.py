"""The quadratic that stands for the loss in each step of a solver."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ._layout import INTERCEPT

# Picking rows of a Gram matrix pays only above this size, and with under one in this many in use.
_LARGE = 500
_SPARSE_RATIO = 4
# The shares of the largest curvature that are added after each failed factorisation.
_JITTERS = (1e-13, 1e-10, 1e-7, 1e-4, 0.0)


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

    def step(self, active: Tensor, pull: Tensor, ridge: Tensor) -> Tensor:
        """Solve (gram + diag(ridge))·step = pull where the mask ``active`` is true.

        All have the shape of θ, and the step is 0 elsewhere.
        """
        index = active.nonzero()[:, 0]
        step = torch.zeros_like(pull)
        if not len(index):
            return step
        lower = self._factor_for(index, ridge).lower
        # Unlike cholesky_solve, these do not copy the factor.
        half = torch.linalg.solve_triangular(lower, pull[index, None], upper=False)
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
