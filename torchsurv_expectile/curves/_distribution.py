"""A flexible error distribution, which contains the logistic one."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._tensors import count_below, short_product

# softplus turns linear at this point, where that is exact in float64.
_LINEAR = 40
# ``inverse`` starts from a grid that runs from 1.5 times the knots' range below the first knot to
# as far above the last. From so near, a few of Newton's steps are enough.
_GRID_MARGIN = 1.5
_GRID_POINTS = 129
_NEWTON_STEPS = 4
# An infinite z would give ∞ − ∞ in h. At this size the probability is already 0 or 1.
_LARGEST_Z = 1e9


class Basis(NamedTuple):
    """Shape (K, n): what each knot adds to h and to its first three derivatives."""

    logit: Tensor
    slope: Tensor
    second: Tensor
    third: Tensor


def _softplus(values: Tensor) -> Tensor:
    """log(1 + exp(values)). onnxruntime has none for float64, so an export spells it out."""
    if values.dtype == torch.float64 and torch.onnx.is_in_onnx_export():
        return values.clamp_min(0) + values.abs().neg().exp().log1p()
    return torch.nn.functional.softplus(values, threshold=_LINEAR)


def log_survival(logit: Tensor) -> Tensor:
    """log(1 − sigmoid(logit))."""
    return -_softplus(logit)


@dataclass(frozen=True)
class ErrorDistribution:
    """P(ε ≤ z) = sigmoid(h(z)), with h(0) = 0.

    The slope of h is s = exp(``log_slopes``) at K evenly spaced ``knots``, and levels off beyond
    them. Between knots it moves along a sigmoid, because corners would stall Newton's method:

        h′(z) = s₀ + Σₖ (sₖ₊₁ − sₖ) · rampₖ(z),    rampₖ(z) = sigmoid(rateₖ · (z − middleₖ)),

    where middleₖ lies halfway between knots k and k + 1, and rateₖ is 4 over their distance. Equal
    slopes give the logistic distribution.
    """

    knots: Tensor
    log_slopes: Tensor

    def to(self, device: torch.device) -> "ErrorDistribution":
        return ErrorDistribution(self.knots.to(device), self.log_slopes.to(device))

    def _rates(self) -> tuple[Tensor, Tensor]:
        """Each ramp's rate, and the argument of its sigmoid at z = 0: each of shape (K − 1, 1)."""
        rate = (4 / self.knots.diff())[:, None]
        twice_middle = (self.knots[1:] + self.knots[:-1])[:, None]
        return rate, twice_middle * (rate / -2)

    def _ramps(self, z: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The ramps' integrals from 0 to z and their values, (K − 1, n), and rates, (K − 1, 1).

        Each has a row for each ramp: arithmetic along a short last axis is several times slower.
        """
        rate, at_zero = self._rates()
        at_z = torch.addcmul(at_zero, rate, z.reshape(1, -1))
        area = _softplus(at_z) - _softplus(at_zero)
        return area / rate, at_z.sigmoid(), rate

    def logit_and_slope(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """h(z) and h′(z), each in the shape of z."""
        area, ramp, _ = self._ramps(z)
        slopes = self.log_slopes.exp()
        first_slope = slopes[0]
        changes = (slopes[1:] - slopes[:-1])[None]
        logit = torch.addcmul(short_product(changes, area).view_as(z), first_slope, z)
        slope = short_product(changes, ramp).view_as(z) + first_slope
        return logit, slope

    def logit(self, z: Tensor) -> Tensor:
        """h(z) alone, in fewer passes."""
        rate, at_zero = self._rates()
        slopes = self.log_slopes.exp()
        weights = (slopes[1:] - slopes[:-1])[None] / rate.T
        areas = _softplus(torch.addcmul(at_zero, rate, z.reshape(1, -1)))
        curved = short_product(weights, areas)
        curved = curved - short_product(weights, _softplus(at_zero))
        return torch.addcmul(curved.view(z.shape), slopes[0], z)

    def basis(self, z: Tensor, *, with_third: bool = True) -> Basis:
        """h, h′, h″ and h‴ at a vector z, each split into the K terms that the slopes multiply.

        Term k is also the derivative with respect to ``log_slopes[k]``. Without ``with_third``, the
        terms of h‴ have no columns.
        """
        area, ramp, rate = self._ramps(z)
        ramp_slope = (1 - ramp).mul_(ramp).mul_(rate)
        ramp_second = ramp_slope * (1 - 2 * ramp) * rate if with_third else ramp_slope[:, :0]

        # Ramp k hands the slope over from knot k to knot k + 1.
        slopes = self.log_slopes.exp()
        gained = slopes[1:].diag(1)
        lost = pad(slopes[:-1], (0, 1)).diag()
        handover = (gained - lost)[:-1].T

        logit = handover @ area
        logit[0] += slopes[0] * z
        slope = handover @ ramp
        slope[0] += slopes[0]
        return Basis(logit, slope, second=handover @ ramp_slope, third=handover @ ramp_second)

    def inverse(self, logit: Tensor) -> Tensor:
        """The z at which h(z) = ``logit``: Newton's steps from the nearest point of a grid."""
        grid, grid_logits = self._grid
        z = grid[count_below(grid_logits, logit).clamp_max(len(grid) - 1)]
        for _ in range(_NEWTON_STEPS):
            reached, slope = self.logit_and_slope(z)
            z = z + (logit - reached) / slope
        return z

    @cached_property
    def _grid(self) -> tuple[Tensor, Tensor]:
        """Evenly spaced points z, and h at each."""
        knots = self.knots
        shares = torch.linspace(
            -_GRID_MARGIN, 1 + _GRID_MARGIN, _GRID_POINTS, dtype=knots.dtype, device=knots.device
        )
        grid = knots[0] + shares * (knots[-1] - knots[0])
        return grid, self.logit(grid)

    def at(self, z: Tensor) -> Tensor:
        """P(ε > z)."""
        return self.logit(z.clamp(-_LARGEST_Z, _LARGEST_Z)).neg().sigmoid()

    def cumulative_hazard(self, z: Tensor) -> Tensor:
        """−log P(ε > z)."""
        return -log_survival(self.logit(z.clamp(-_LARGEST_Z, _LARGEST_Z)))

    def reaching(self, hazard: Tensor) -> Tensor:
        """The z at which ``cumulative_hazard`` is ``hazard``, where h(z) = log(exp(hazard) − 1)."""
        # 1 − exp(−H) is written with tanh, which keeps its digits near 0, in ONNX too.
        half = (hazard / 2).tanh()
        return self.inverse(hazard + (2 * half / (1 + half)).log())

    def quantile(self, probability: Tensor) -> Tensor:
        """The z at which P(ε ≤ z) = ``probability``."""
        return self.inverse(probability.logit())


@dataclass(frozen=True)
class ShiftedDistribution(ErrorDistribution):
    """The same with h(0) = ``offset``, so that z = 0 can lie among the events however few they are.

    Gradient steps need that: about a median far beyond follow-up, location and scale trade off.
    """

    offset: Tensor

    def to(self, device: torch.device) -> "ShiftedDistribution":
        return ShiftedDistribution(
            self.knots.to(device), self.log_slopes.to(device), self.offset.to(device)
        )

    def logit_and_slope(self, z: Tensor) -> tuple[Tensor, Tensor]:
        logit, slope = super().logit_and_slope(z)
        return logit + self.offset, slope

    def logit(self, z: Tensor) -> Tensor:
        return super().logit(z) + self.offset
