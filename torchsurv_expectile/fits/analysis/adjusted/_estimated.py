"""Estimates that carry their errors through sums, differences and ratios, by the delta method."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Source:
    """q sampling errors, independent of those of any other source."""

    covariance: Tensor | None = None
    """Shape (q, q). None stands for the identity."""
    is_tail: bool = False
    """Whether it is the law's error beyond follow-up. That one does move with the others, by an
    unknown amount, so its standard error is added to theirs."""


@dataclass(frozen=True)
class Estimated:
    """m estimates, each about its true value plus Σ over sources of slopes · errors."""

    value: Tensor
    """Shape (m,)."""
    slopes: dict[Source, Tensor]
    """Each of shape (q, m). A NaN means that the estimate has no standard error."""

    def __add__(self, other: "Estimated") -> "Estimated":
        slopes = dict(self.slopes)
        for source, added in other.slopes.items():
            slopes[source] = slopes[source] + added if source in slopes else added
        return Estimated(self.value + other.value, slopes)

    def __sub__(self, other: "Estimated") -> "Estimated":
        return self + other.moved_to(-other.value, -1.0)

    def __mul__(self, other: "Estimated") -> "Estimated":
        product = self.value * other.value
        return self.moved_to(product, other.value) + other.moved_to(0 * product, self.value)

    def __truediv__(self, other: "Estimated") -> "Estimated":
        return self * other.moved_to(1 / other.value, -1 / other.value**2)

    def moved_to(self, value: Tensor, derivative: Tensor | float) -> "Estimated":
        """A function of these estimates, given by its value and its derivative."""
        slopes = {source: derivative * slope for source, slope in self.slopes.items()}
        return Estimated(value, slopes)

    def first(self, count: int) -> "Estimated":
        slopes = {source: slope[:, :count] for source, slope in self.slopes.items()}
        return Estimated(self.value[:count], slopes)

    def placed(self, where: Tensor) -> "Estimated":
        """These estimates at the true places of a longer mask, and exactly 0 at the others."""

        def spread_over(values: Tensor) -> Tensor:
            longer = values.new_zeros(*values.shape[:-1], len(where))
            longer[..., where] = values
            return longer

        slopes = {source: spread_over(slope) for source, slope in self.slopes.items()}
        return Estimated(spread_over(self.value), slopes)

    @property
    def stderr(self) -> Tensor:
        """Shape (m,)."""
        within = _covariance(self, self, is_tail=False)
        beyond = _covariance(self, self, is_tail=True)
        return within.clamp_min(0).sqrt() + beyond.clamp_min(0).sqrt()

    def correlation(self, other: "Estimated") -> Tensor:
        """Shape (m,), of each estimate with the other's at the same place."""

        def covariance(first: Estimated, second: Estimated) -> Tensor:
            return _covariance(first, second, False) + _covariance(first, second, True)

        scale = (covariance(self, self) * covariance(other, other)).sqrt()
        return (covariance(self, other) / scale).nan_to_num(0, 0, 0).clamp(-1, 1)


def _covariance(first: Estimated, second: Estimated, is_tail: bool) -> Tensor:
    """Shape (m,): Σ aᵀ V b over the shared sources of one kind."""
    total = torch.zeros_like(first.value)
    for source, slopes in first.slopes.items():
        if source.is_tail == is_tail and source in second.slopes:
            theirs = second.slopes[source]
            if source.covariance is not None:
                theirs = source.covariance @ theirs
            total = total + (slopes * theirs).sum(0)
    return total


def without_errors(value: Tensor) -> Estimated:
    """Estimates whose standard errors are unknown or withheld."""
    return Estimated(value, {Source(): torch.full_like(value, torch.nan)[None]})
