"""A smooth law of the errors, which bends the logistic one to the data."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

# softplus turns linear at this point, where that is exact in float64.
_LINEAR = 40


class Basis(NamedTuple):
    """Shape (K, n): what each knot adds to h and to its first three derivatives."""

    logit: Tensor
    slope: Tensor
    bend: Tensor
    twist: Tensor


def log_survival(logit: Tensor) -> Tensor:
    return -softplus(logit, threshold=_LINEAR)


@dataclass(frozen=True)
class ErrorLaw:
    """P(ε ≤ z) = sigmoid(h(z)), with h(0) = 0.

    The slope of h is exp(``log_slopes``) at evenly spaced ``knots``, and levels off beyond them.
    Between knots it moves along a sigmoid, because corners would stall Newton's method. Equal
    slopes give the logistic law.
    """

    knots: Tensor
    log_slopes: Tensor

    def to(self, device: torch.device) -> "ErrorLaw":
        return ErrorLaw(self.knots.to(device), self.log_slopes.to(device))

    def _ramps(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The sigmoids' integrals from 0, the sigmoids themselves, and their steepness.

        Each has a row for each sigmoid: arithmetic along a short last axis is several times slower.
        """
        rate = (4 / self.knots.diff())[:, None]
        at_zero = (self.knots[1:] + self.knots[:-1])[:, None] * (rate / -2)
        inner = torch.addcmul(at_zero, rate, z.reshape(1, -1))
        area = softplus(inner, threshold=_LINEAR) - softplus(at_zero, threshold=_LINEAR)
        return area / rate, inner.sigmoid(), rate

    def logit_and_slope(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """h(z) and h′(z)."""
        (area, ramp, _), slopes = self._ramps(z), self.log_slopes.exp()
        first, steps = slopes[0], (slopes[1:] - slopes[:-1])[None]
        return torch.addcmul((steps @ area).view_as(z), first, z), (steps @ ramp).view_as(z) + first

    def logit(self, z: Tensor) -> Tensor:
        return self.logit_and_slope(z)[0]

    def basis(self, z: Tensor, *, twists: bool = True) -> Basis:
        """For a vector z. Each part is also the derivative with respect to ``log_slopes``."""
        (area, ramp, rate), slopes = self._ramps(z), self.log_slopes.exp()
        # A ramp hands the slope over from one knot to the next.
        handover = (slopes[1:].diag(1) - pad(slopes[:-1], (0, 1)).diag())[:-1].T
        bend = (1 - ramp).mul_(ramp).mul_(rate)
        twist = bend * (1 - 2 * ramp) * rate if twists else bend[:, :0]
        parts = [handover @ part for part in (area, ramp, bend, twist)]
        parts[0][0] += slopes[0] * z
        parts[1][0] += slopes[0]
        return Basis(*parts)

    def inverse(self, logit: Tensor) -> Tensor:
        """The z at which h(z) = ``logit``: Newton's steps from the nearest point of a grid."""
        grid, logits = self._grid
        z = grid[torch.searchsorted(logits, logit.contiguous()).clamp_max(len(grid) - 1)]
        for _ in range(4):
            found, slope = self.logit_and_slope(z)
            z = z + (logit - found) / slope
        return z

    @cached_property
    def _grid(self) -> tuple[Tensor, Tensor]:
        steps = torch.linspace(-1.5, 2.5, 129, dtype=self.knots.dtype, device=self.knots.device)
        grid = self.knots[0] + steps * (self.knots[-1] - self.knots[0])
        return grid, self.logit(grid)

    def at(self, z: Tensor) -> Tensor:
        """P(ε > z)."""
        return self.logit(z.clamp(-1e9, 1e9)).neg().sigmoid()

    def quantile(self, probability: Tensor) -> Tensor:
        return self.inverse(probability.logit())


@dataclass(frozen=True)
class ShiftedLaw(ErrorLaw):
    """The same with h(0) = ``offset``, so that z = 0 can lie among the events however few they are.

    Gradient steps need that: about a median far beyond follow-up, location and scale trade off.
    """

    offset: Tensor

    def to(self, device: torch.device) -> "ShiftedLaw":
        return ShiftedLaw(*(part.to(device) for part in (self.knots, self.log_slopes, self.offset)))

    def logit_and_slope(self, z: Tensor) -> tuple[Tensor, Tensor]:
        logit, slope = super().logit_and_slope(z)
        return logit + self.offset, slope
