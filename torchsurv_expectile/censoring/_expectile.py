"""The expectile loss formula, and the expectile of a discrete distribution."""

import torch
from torch import Tensor


def asymmetry(negative: Tensor, tau: float | Tensor, dtype: torch.dtype) -> Tensor:
    """|τ − 1{r < 0}|, given where r is negative."""
    return (negative.to(dtype) - tau).abs_()


def expectile_loss(residual: Tensor, tau: float | Tensor) -> Tensor:
    """ρ(r) = |τ − 1{r < 0}| r², with no factor ½."""
    return asymmetry(residual < 0, tau, residual.dtype) * residual.square()


def expectile(ascending: Tensor, mass: Tensor, tau: float) -> Tensor:
    """The point e that minimises Σ mass · ρ(value − e), exactly, for vectors of equal length.

    It is the mean of the values under the weights (1 − τ) · mass below e and τ · mass above it.
    """
    mass_below = mass.cumsum(0)
    moment_below = (mass * ascending).cumsum(0)

    def tilted(below: Tensor) -> Tensor:
        return (1 - tau) * below + tau * (below[-1] - below)

    # Candidate j takes values 0 to j as negative residuals. The right one is the last that does
    # not fall below value j.
    candidates = tilted(moment_below) / tilted(mass_below)
    last = (candidates >= ascending).sum() - 1
    return candidates[last.clamp_min(0)]
