"""Expectile levels τ, the expectile loss, and the expectile of a discrete distribution.

The loss is ρ_τ of Ciuperca, "Right-censored models by the expectile method", section 2.
"""

from collections.abc import Sequence

import torch
from torch import Tensor


def central_level(levels: Sequence[float]) -> int:
    """The position of the level nearest 0.5, which stands for a model where one is needed."""
    # Rounding makes 0.3 and 0.7 equally near, and the lower one is then taken.
    distances = [(round(abs(level - 0.5), 12), level) for level in levels]
    return distances.index(min(distances))


def asymmetry(negative: Tensor, tau: float | Tensor, dtype: torch.dtype) -> Tensor:
    """|τ − 1{r < 0}|, given where r is negative."""
    return (negative.to(dtype) - tau).abs_()


def expectile_loss(residual: Tensor, tau: float | Tensor) -> Tensor:
    """ρ(r) = |τ − 1{r < 0}| r², with no factor ½."""
    return asymmetry(residual < 0, tau, residual.dtype) * residual.square()


def ipcw_expectile_loss(
    estimate: Tensor, log_time: Tensor, event: Tensor, weight: Tensor, levels: Sequence[float]
) -> Tensor:
    """The paper's loss of each row at each level: δ · w · ρ(log Y − estimate), of shape (n, k).

    ``estimate`` has shape (n, k), and the log times, the events δ and the weights w have (n,).
    """
    # Masking the residual, not the loss, keeps log 0 out of the gradient.
    residual = torch.where(event[:, None], log_time[:, None] - estimate, 0)
    losses = [expectile_loss(residual[:, k], tau) for k, tau in enumerate(levels)]
    return weight[:, None] * torch.stack(losses, dim=1)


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
