"""The adaptive-L1 penalty: its value, its proximal step and its distance from optimality."""

from typing import Any

import torch
from torch import Tensor, nn

from .._errors import InputError, check_count, check_number
from .._tensors import as_tensor


def adaptive_strength(pilot: Tensor, lam: float, gamma: float) -> Tensor:
    """λ |pilot|^(−γ). A pilot of exactly 0 gives ∞, which keeps its feature out even at λ = 0."""
    # At λ = 0, a tiny pilot's power could overflow, and 0 · ∞ is NaN.
    strength = lam * pilot.abs() ** -gamma if lam else 0 * pilot.abs()
    return torch.where(pilot == 0, torch.inf, strength)


def l1_value(coef: Tensor, strength: Tensor) -> Tensor:
    """Σ strength · |coef|, where a coefficient of 0 adds 0 even at infinite strength."""
    return (torch.where(coef == 0, 0, strength) * coef.abs()).sum()


def l1_prox(coef: Tensor, step: float | Tensor, strength: Tensor) -> Tensor:
    """Soft thresholding: sign(coef) · (|coef| − step · strength)₊."""
    threshold = torch.where(strength.isinf(), strength, step * strength)  # ∞ · 0 is NaN
    return coef - coef.clamp(-threshold, threshold)


def l1_distance(coef: Tensor, gradient: Tensor, strength: Tensor) -> Tensor:
    """Per coordinate, how far the loss's gradient is from what optimality requires.

    It is |gradient + strength · sign(coef)|, or (|gradient| − strength)₊ where coef is 0.
    """
    at_zero = (gradient.abs() - strength).clamp_min(0)
    return torch.where(coef == 0, at_zero, (gradient + strength.copysign(coef)).abs())


class AdaptiveL1(nn.Module):
    """(λ / n_rows) Σ |pilotⱼ|^(−γ) |coefⱼ|, the penalty of the adaptive lasso.

    Give it to ``ProximalAdam``; adding its value to the loss would give no exact zeros.

    Args:
        pilot: The coefficients of an unpenalised fit, in the shape of those to be penalised.
        lam: λ, on the scale of the loss summed over the cohort, as in ``fit_linear``.
        n_rows: The cohort's rows when the loss is a mean; 1 when it is the whole cohort's sum.
        gamma: The power γ.

    Example:
        >>> penalty = AdaptiveL1(torch.tensor([1.0, 0.5, 0.0]), lam=1.0, n_rows=10)
        >>> penalty.prox(torch.tensor([0.3, 0.3, 0.3]), 1.0)
        tensor([0.2000, 0.0000, 0.0000])
    """

    strength: Tensor

    def __init__(self, pilot: Any, *, lam: float, n_rows: int, gamma: float = 2.0) -> None:
        super().__init__()
        pilot = as_tensor("pilot", pilot).detach()
        if not pilot.isfinite().all():
            raise InputError("pilot must be finite; the unpenalised fit has diverged.")
        lam = check_number("lam", lam, or_equal=True) / check_count("n_rows", n_rows)
        pilot = pilot.to(torch.promote_types(pilot.dtype, torch.float32))
        gamma = check_number("gamma", gamma)
        self.register_buffer("strength", adaptive_strength(pilot, lam, gamma))

    def forward(self, coef: Tensor) -> Tensor:
        """The penalty's value."""
        return l1_value(coef, matching(self.strength, coef))

    def prox(self, coef: Tensor, step: float | Tensor) -> Tensor:
        """Shrink each coefficient towards 0 by ``step`` times its strength."""
        return l1_prox(coef, step, matching(self.strength, coef))

    def distance(self, coef: Tensor, gradient: Tensor) -> Tensor:
        """The largest violation of the optimality conditions, given the loss's gradient."""
        return l1_distance(coef, gradient, matching(self.strength, coef)).max()


def matching(strength: Tensor, coef: Tensor) -> Tensor:
    """``strength`` in the shape, type and device of ``coef``. Only axes of length 1 may differ."""
    if strength.shape != coef.shape and strength.squeeze().shape != coef.squeeze().shape:
        raise InputError(
            f"pilot has shape {tuple(strength.shape)}, but the coefficients it penalises have "
            f"shape {tuple(coef.shape)}."
        )
    return strength.to(coef.dtype).to(coef.device).reshape(coef.shape)
