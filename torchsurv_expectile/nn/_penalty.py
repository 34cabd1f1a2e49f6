"""What a penalty must offer, and two that do: the adaptive lasso and the adaptive group lasso."""

from collections.abc import Iterable, Mapping
from typing import Any, Protocol

import torch
from torch import Tensor, nn

from .._errors import InputError, check_count, check_number
from .._tensors import as_tensor


class Penalty(Protocol):
    """A convex penalty g, as ``ProximalAdam`` and the exact solver take it."""

    def __call__(self, coef: Tensor, /) -> Tensor:
        """The value g(coef)."""

    def prox(self, coef: Tensor, step: float | Tensor, /) -> Tensor:
        """The θ that minimises g(θ) + Σ (θⱼ − coefⱼ)² / (2 stepⱼ), in the shape of ``coef``."""


def check_penalty(penalty: Any) -> None:
    if not callable(penalty) or not callable(getattr(penalty, "prox", None)):
        raise InputError(
            "A penalty must give its value as penalty(coef), and its proximal step as "
            f"penalty.prox(coef, step); got {penalty!r:.60}."
        )


def proximal_step(penalty: Penalty, coef: Tensor, step: float | Tensor) -> Tensor:
    """``penalty.prox``, whose result is never broadcast."""
    moved = penalty.prox(coef, step)
    if getattr(moved, "shape", None) != coef.shape:
        raise InputError(
            f"A penalty's prox must return a tensor of shape {tuple(coef.shape)}; got "
            f"{moved!r:.60}."
        )
    return moved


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


def _checked_pilot(pilot: Any) -> Tensor:
    pilot = as_tensor("pilot", pilot).detach()
    if not pilot.isfinite().all():
        raise InputError("pilot must be finite; the unpenalised fit has diverged.")
    return pilot.to(torch.promote_types(pilot.dtype, torch.float32))


class AdaptiveL1(nn.Module):
    """(λ / n_rows) Σ |pilotⱼ|^(−γ) |coefⱼ|, the penalty of the adaptive lasso.

    Give it to ``ProximalAdam``; adding its value to the loss would give no exact zeros.

    Args:
        pilot: The coefficients of an unpenalised fit, in the shape of those to be penalised.
        lam: λ, on the scale of the loss summed over the cohort, as in ``fit_linear``.
        n_rows: The cohort's rows when the loss is a mean; 1 when it is the whole cohort's sum.
        gamma: The power γ.

    Examples:
        >>> penalty = AdaptiveL1(torch.tensor([1.0, 0.5, 0.0]), lam=1.0, n_rows=10)
        >>> penalty.prox(torch.tensor([0.3, 0.3, 0.3]), 1.0)
        tensor([0.2000, 0.0000, 0.0000])
    """

    strength: Tensor

    def __init__(self, pilot: Any, *, lam: float, n_rows: int, gamma: float = 2.0) -> None:
        super().__init__()
        lam = check_number("lam", lam, or_equal=True) / check_count("n_rows", n_rows)
        gamma = check_number("gamma", gamma)
        self.register_buffer("strength", adaptive_strength(_checked_pilot(pilot), lam, gamma))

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


def group_sums(values: Tensor, groups: Tensor) -> Tensor:
    """For each column of a weight, the sum of ``values`` over its whole group.

    ``values`` has shape (out, in, ...) or (in,), and ``groups`` (in,), with numbers below in. The
    result broadcasts against ``values``.
    """
    others = [axis for axis in range(values.ndim) if axis != 1]
    columns = values if values.ndim == 1 else values.sum(others, keepdim=True)
    sums = columns.new_zeros(len(groups)).index_add_(0, groups, columns.flatten())
    return sums[groups].view_as(columns)


def group_means(values: Tensor, groups: Tensor) -> Tensor:
    return group_sums(values, groups) / group_sums(torch.ones_like(values), groups)


def group_prox(weight: Tensor, step: float | Tensor, strength: Tensor, groups: Tensor) -> Tensor:
    """Block soft thresholding: W · (1 − step · strength / ‖W_g‖)₊, for one step in each group."""
    norms = group_sums(weight.square(), groups).sqrt()
    return weight * torch.where(norms > 0, l1_prox(norms, step, strength.view_as(norms)) / norms, 0)


class AdaptiveGroupL1(nn.Module):
    """(λ / n_rows) Σ ‖pilot_g‖^(−γ) ‖W_g‖, the adaptive group lasso on a layer's inputs.

    A group is a column of the weight W, which is all that the layer does with one input. Give the
    penalty to ``ProximalAdam``, which sets whole groups to exactly 0. Give the later layers some
    ``weight_decay``, or they grow to make up for a first layer that shrinks.

    Args:
        pilot: The weight from an earlier fit, of shape (out, in), (out, in, ...) for a
            convolution, or (in,) for gates.
        lam: λ, on the scale of the loss summed over the cohort, as in ``fit_linear``.
        n_rows: The cohort's rows when the loss is a mean; 1 when it is the whole cohort's sum.
        gamma: The power γ. With 0, this is the plain group lasso.
        groups: A label for each column, where equal labels leave together and None is never
            penalised. Or else a list of columns for each group, where a column in no list is
            never penalised.

    Examples:
        >>> pilot = torch.tensor([[3.0, 0.3], [4.0, 0.4]])
        >>> AdaptiveGroupL1(pilot, lam=25.0, n_rows=1).prox(pilot, 1.0)
        tensor([[2.4000, 0.0000],
                [3.2000, 0.0000]])
    """

    strength: Tensor
    """Shape (in,): that of each column's group."""
    groups: Tensor
    """Shape (in,): the first column of each column's group."""

    def __init__(
        self, pilot: Any, *, lam: float, n_rows: int, gamma: float = 2.0, groups: Any = None
    ) -> None:
        super().__init__()
        pilot = _checked_pilot(pilot)
        lam = check_number("lam", lam, or_equal=True) / check_count("n_rows", n_rows)
        gamma = check_number("gamma", gamma, or_equal=True)
        labels = _labels(groups, _columns_of(pilot))
        firsts: dict[Any, int] = {}
        owners = [firsts.setdefault(label, j) for j, label in enumerate(labels)]
        self.register_buffer("groups", torch.tensor(owners, device=pilot.device))
        norms = group_sums(pilot.square(), self.groups).sqrt().flatten()
        strength = adaptive_strength(norms, lam, gamma) if gamma else torch.full_like(norms, lam)
        is_free = torch.tensor([label is None for label in labels], device=pilot.device)
        self.register_buffer("strength", strength.masked_fill(is_free, 0))

    def forward(self, weight: Tensor) -> Tensor:
        """The penalty's value."""
        strength, groups = group_parts(self, weight)
        squares = group_sums(weight.square(), groups).flatten()
        counts = (groups == torch.arange(len(groups), device=groups.device)) & (squares > 0)
        return l1_value(squares.where(counts, 1).sqrt() * counts, strength)  # √ has no slope at 0

    def prox(self, weight: Tensor, step: float | Tensor) -> Tensor:
        """Shorten each group by ``step`` times its strength, to no less than 0."""
        strength, groups = group_parts(self, weight)
        if isinstance(step, Tensor) and step.numel() > 1:
            by_column = step.shape == group_sums(weight, groups).shape
            if not (by_column and torch.equal(step.flatten(), step.flatten()[groups])):
                raise InputError("A group's proximal step needs one step size, so give a number.")
        return group_prox(weight, step, strength, groups)

    def distance(self, weight: Tensor, gradient: Tensor) -> Tensor:
        """The largest violation of the optimality conditions, given the loss's gradient G.

        It is ‖G_g + strength · W_g / ‖W_g‖‖, or (‖G_g‖ − strength)₊ where W_g is 0.
        """
        strength, groups = group_parts(self, weight)
        norms = group_sums(weight.square(), groups).sqrt()
        strength = strength.view_as(norms)
        slope = gradient + torch.where(weight == 0, 0, strength * weight / norms)
        left = group_sums(slope.square(), groups).sqrt()
        return torch.where(norms == 0, (left - strength).clamp_min(0), left).max()


def group_parts(penalty: AdaptiveGroupL1, weight: Tensor) -> tuple[Tensor, Tensor]:
    """Its ``strength`` and ``groups``, in the type and on the device of this weight."""
    if _columns_of(weight) != len(penalty.groups):
        raise InputError(
            f"pilot has {len(penalty.groups)} columns, but the weight that it penalises has "
            f"shape {tuple(weight.shape)}."
        )
    return penalty.strength.to(weight.dtype).to(weight.device), penalty.groups.to(weight.device)


def _columns_of(weight: Tensor) -> int:
    if not weight.ndim or not weight.numel():
        raise InputError(f"A layer's weight needs columns; got shape {tuple(weight.shape)}.")
    return weight.shape[min(weight.ndim - 1, 1)]


def _labels(groups: Any, count: int) -> list[Any]:
    """One for each of ``count`` columns, from either form of ``groups``."""
    if groups is None:
        return list(range(count))
    if isinstance(groups, str | Mapping) or not isinstance(groups, Iterable):
        raise InputError(f"groups must be a list; got {groups!r:.60}.")
    given = [entry.tolist() if hasattr(entry, "tolist") else entry for entry in groups]
    is_list = [isinstance(entry, list | tuple | range) for entry in given]
    if not any(is_list) and len(given) == count:
        return given
    if not given or not all(is_list):
        raise InputError(
            f"groups needs a label for each of the {count} columns, or a list of columns for each "
            f"group; got {given!r:.60}."
        )
    labels: list[Any] = [None] * count
    for label, columns in enumerate(given):
        for column in columns:
            if type(column) is not int or not 0 <= column < count or labels[column] is not None:
                raise InputError(
                    f"groups may name each column from 0 to {count - 1} once; got {column!r}."
                )
            labels[column] = label
    return labels
