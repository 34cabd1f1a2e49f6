"""The penalty that a solver is given. Another kind overrides what the lasso does here."""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from ...design._layout import SLOPES, joined
from ...design._quadratic import Quadratic
from ...nn._penalty import l1_distance, l1_value
from ._line_search import ROUNDING

# This many coefficients may always enter in one round.
_LEAST_ROOM = 10


@dataclass(frozen=True)
class Penalty:
    """Σ strengthⱼ |θⱼ| + Σ ridgeⱼ θⱼ². An infinite strength holds a coefficient at 0."""

    strength: Tensor
    ridge: Tensor

    @classmethod
    def only(cls, used: Tensor, ridge: Tensor | float = 0.0) -> "Penalty":
        """No lasso on the coefficients in ``used``, and the others held at 0."""
        zeros = torch.zeros_like(used, dtype=torch.float64)
        return cls(zeros.masked_fill(~used, torch.inf), joined(zeros[SLOPES] + ridge, 0.0))

    def scaled(self, factor: float) -> Self:
        return replace(self, strength=factor * self.strength, ridge=factor * self.ridge)

    def allowed(self, coef: Tensor) -> Tensor:
        return coef.masked_fill(self.strength.isinf(), 0)

    def sizes(self, coef: Tensor) -> Tensor:
        """For each coefficient, the size that its strength multiplies."""
        return coef.abs()

    def pulls(self, score: Tensor) -> Tensor:
        """For each coefficient at 0, the pull that half its strength must withstand."""
        return score.abs()

    def curvatures(self, quadratic: Quadratic) -> Tensor:
        return quadratic.gram.diagonal()

    def value(self, coef: Tensor) -> float:
        return float(l1_value(coef, self.strength) + self.ridge.dot(coef.square()))

    def distance(self, coef: Tensor, score: Tensor) -> Tensor:
        """For each coefficient, how far the loss's ``score`` is from what optimality requires."""
        return l1_distance(coef, -2 * (score - self.ridge * coef), self.strength)

    def minimise(self, quadratic: Quadratic, start: Tensor) -> Tensor:
        """The exact minimiser, by an active-set method in which the objective never rises.

        With the signs fixed the problem is a linear system. Each round solves it, stops short
        where a sign would change, and then admits the zeros that violate optimality.
        """
        half = self.strength / 2
        free = half == 0
        size = quadratic.gram.diagonal().abs().sqrt()
        slack = ROUNDING * size * abs(quadratic.constant) ** 0.5
        coef = self.allowed(start)
        is_settled = False
        for _ in range(100 + 10 * len(coef)):
            score = quadratic.score(coef) - self.ridge * coef
            active = (coef != 0) | free
            sign = coef.sign()
            if is_settled:
                entering = _worst_violations((score.abs() - half - slack) / size, active)
                if entering is None:
                    break
                sign = torch.where(entering, score.sign(), sign)
            else:
                entering = torch.zeros_like(active)
            pull = score - torch.where(sign == 0, 0, half) * sign
            while True:
                step = quadratic.step(active | entering, pull, self.ridge)
                wrong_way = entering & (step * sign <= 0)
                if not wrong_way.any():
                    break
                entering &= ~wrong_way
            if is_settled and not entering.any():
                break  # in exact arithmetic one always enters, so the excess was rounding
            coef, is_settled = self._advance(quadratic, coef, step, free)
        return coef

    def _advance(
        self, quadratic: Quadratic, coef: Tensor, step: Tensor, free: Tensor
    ) -> tuple[Tensor, bool]:
        """The next point, and whether it is the whole step, as it is when no sign changes.

        Otherwise it is the better of two: the step as far as the first coefficient that reaches 0,
        and the whole step with all that cross 0 put there.
        """
        target = coef + step
        crossing = (coef * target < 0) & ~free
        if not crossing.any():
            return target, True
        reach = torch.where(crossing, -coef / step, torch.inf)
        first = reach.min()
        stopped = (coef + first * step).masked_fill_(reach == first, 0)
        projected = target.masked_fill_(crossing, 0)
        better = min(projected, stopped, key=lambda at: quadratic.value(at) + self.value(at))
        return better, False


def _worst_violations(excess: Tensor, active: Tensor) -> Tensor | None:
    """A mask of the zeros whose pull most exceeds their strength, or None if none's does.

    Beyond the first few, they at most double the active set, which keeps the linear systems small.
    It overwrites ``excess``.
    """
    excess.masked_fill_(active, 0).nan_to_num_(0)
    count = int((excess > 0).sum())
    if not count:
        return None
    room = max(_LEAST_ROOM, int(active.sum()))
    entering = torch.zeros_like(active)
    entering[excess.topk(min(count, room)).indices] = True
    return entering
