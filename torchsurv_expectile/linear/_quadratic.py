"""The p × p problem at the heart of each step: a quadratic plus a weighted L1 term."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..nn._penalty import l1_value


class Penalty(NamedTuple):
    """Σ strengthⱼ |θⱼ| + ridge Σ θⱼ². An infinite strength holds a coefficient at 0."""

    strength: Tensor
    ridge: float = 0.0

    def value(self, coef: Tensor) -> float:
        return float(l1_value(coef, self.strength) + self.ridge * coef[:-1].dot(coef[:-1]))

    def ridge_pull(self, coef: Tensor) -> Tensor:
        """Half the ridge term's gradient. The intercept has none."""
        pull = self.ridge * coef
        pull[-1] = 0
        return pull

    def allowed(self, coef: Tensor) -> Tensor:
        return coef.masked_fill(self.strength.isinf(), 0)


class Factor(NamedTuple):
    active: Tensor
    ridge: float
    lower: Tensor


def _product(gram: Tensor, coef: Tensor) -> Tensor:
    if len(coef) > 500 and len(used := coef.nonzero()[:, 0]) < len(coef) // 4:
        return coef[used] @ gram[used]
    return gram @ coef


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
        cross = score + _product(gram, coef)
        return cls(gram, cross, value + float(coef.dot(cross + score)), factor)

    def score(self, coef: Tensor) -> Tensor:
        """−½ the gradient."""
        return self.cross - _product(self.gram, coef)

    def value(self, coef: Tensor) -> float:
        return self.constant - float(coef.dot(self.cross + self.score(coef)))

    def norm(self, step: Tensor) -> float:
        """√(stepᵀ·gram·step): the weighted size of the change in predictions."""
        return max(float(step.dot(_product(self.gram, step))), 0.0) ** 0.5

    def minimise(self, penalty: Penalty, start: Tensor) -> Tensor:
        """The exact minimiser, by an active-set method in which the objective never rises.

        With the signs fixed the problem is a linear system. Each round solves it, stops short
        where a sign would change, and then admits the zeros that violate optimality.
        """
        half = penalty.strength / 2
        free = half == 0
        coef, settled = penalty.allowed(start), False
        size = self.gram.diagonal().abs().sqrt()
        slack = 1e-13 * size * abs(self.constant) ** 0.5
        for _ in range(100 + 10 * len(coef)):
            score = self.score(coef) - penalty.ridge_pull(coef)
            active, sign = (coef != 0) | free, coef.sign()
            entering = torch.zeros_like(active)
            if settled:
                excess = (
                    ((score.abs() - half - slack) / size).masked_fill_(active, 0).nan_to_num_(0)
                )
                if not (count := int((excess > 0).sum())):
                    break
                entering[excess.topk(min(count, max(10, int(active.sum())))).indices] = True
                sign = torch.where(entering, score.sign(), sign)
            pull = score - torch.where(sign == 0, 0, half) * sign
            while True:
                step = self._solve(active | entering, pull, penalty.ridge)
                if not (wrong := entering & (step * sign <= 0)).any():
                    break
                entering &= ~wrong
            if settled and not entering.any():
                break  # in exact arithmetic one always enters, so the excess was rounding
            coef, settled = self._advance(coef, step, free, penalty)
        return coef

    def _solve(self, active: Tensor, pull: Tensor, ridge: float) -> Tensor:
        index, step = active.nonzero()[:, 0], torch.zeros_like(pull)
        if not len(index):
            return step
        known = self.factor
        if known is None or known.ridge != ridge or not torch.equal(known.active, index):
            self.factor = known = None  # it may be large
            self.factor = known = Factor(index, ridge, self._cholesky(index, ridge))
        # Unlike cholesky_solve, these do not copy the factor.
        half = torch.linalg.solve_triangular(known.lower, pull[index, None], upper=False)
        step[index] = torch.linalg.solve_triangular(known.lower.T, half, upper=True)[:, 0]
        return step

    def _cholesky(self, index: Tensor, ridge: float) -> Tensor:
        block = self.gram.index_select(0, index).index_select(1, index)
        if ridge:
            block.diagonal().add_(ridge * (index < len(self.gram) - 1).to(block.dtype))
        # On dependent columns a little extra curvature gives a long step along the flat
        # direction, which ends when a coefficient reaches 0.
        for jitter in (1e-13, 1e-10, 1e-7, 1e-4, 0.0):
            lower, failed = torch.linalg.cholesky_ex(block)
            if not failed:
                return lower
            block.diagonal().add_(jitter * block.diagonal().max())
        return torch.diag(torch.full_like(block[0], torch.inf))  # no curvature, so no step

    def _advance(
        self, coef: Tensor, step: Tensor, free: Tensor, penalty: Penalty
    ) -> tuple[Tensor, bool]:
        target = coef + step
        crossing = (coef * target < 0) & ~free
        if not crossing.any():
            return target, True
        reach = torch.where(crossing, -coef / step, torch.inf)
        first = reach.min()
        stopped = (coef + first * step).masked_fill_(reach == first, 0)
        projected = target.masked_fill_(crossing, 0)
        return min(projected, stopped, key=lambda c: self.value(c) + penalty.value(c)), False
