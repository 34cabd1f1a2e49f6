"""The quadratic that stands for the loss in each step of a solver."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ._layout import INTERCEPT


class Factor(NamedTuple):
    active: Tensor
    ridge: Tensor
    lower: Tensor


def product(gram: Tensor, coef: Tensor) -> Tensor:
    """gram @ coef, which reads few rows of a large matrix if coef is sparse."""
    if len(coef) > 500 and len(used := coef.nonzero()[:, 0]) < len(coef) // 4:
        return coef[used] @ gram[used]
    return gram @ coef


def gram_norm(gram: Tensor, step: Tensor) -> float:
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
        return cls(gram, cross, value + float(coef.dot(cross + score)), factor)

    @property
    def total_curvature(self) -> float:
        return float(self.gram[INTERCEPT, INTERCEPT])

    def score(self, coef: Tensor) -> Tensor:
        """−½ the gradient."""
        return self.cross - product(self.gram, coef)

    def value(self, coef: Tensor) -> float:
        return self.constant - float(coef.dot(self.cross + self.score(coef)))

    def norm(self, step: Tensor) -> float:
        """√(stepᵀ·gram·step): the weighted size of the change in predictions."""
        return gram_norm(self.gram, step)

    def step(self, active: Tensor, pull: Tensor, ridge: Tensor) -> Tensor:
        """Solve (gram + ridge)·step = pull on the ``active`` coefficients."""
        index, step = active.nonzero()[:, 0], torch.zeros_like(pull)
        if not len(index):
            return step
        known = self.factor
        if known is None or not (known.ridge.equal(ridge) and known.active.equal(index)):
            self.factor = known = None  # it may be large
            self.factor = known = Factor(index, ridge, self._cholesky(index, ridge))
        # Unlike cholesky_solve, these do not copy the factor.
        half = torch.linalg.solve_triangular(known.lower, pull[index, None], upper=False)
        step[index] = torch.linalg.solve_triangular(known.lower.T, half, upper=True)[:, 0]
        return step

    def _cholesky(self, index: Tensor, ridge: Tensor) -> Tensor:
        block = self.gram.index_select(0, index).index_select(1, index)
        block.diagonal().add_(ridge[index])
        # On dependent columns a little extra curvature gives a long step along the flat
        # direction, which ends when a coefficient reaches 0.
        for jitter in (1e-13, 1e-10, 1e-7, 1e-4, 0.0):
            lower, failed = torch.linalg.cholesky_ex(block)
            if not failed:
                return lower
            block.diagonal().add_(jitter * block.diagonal().max())
        return torch.diag(torch.full_like(block[0], torch.inf))  # no curvature, so no step
