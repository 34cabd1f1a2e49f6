"""The adaptive group lasso, under which an effect's columns enter and leave together."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...design._design import Design
from ...design._layout import INTERCEPT
from ...design._quadratic import Quadratic
from ...design._sums import GramSum
from ...design._terms import Terms
from ...nn._penalty import adaptive_strength
from ._penalty import Penalty

_MOST_ROUNDS = 500


class Group(NamedTuple):
    columns: list[int]
    root: Tensor
    """‖root·θ‖ is the standard deviation of what the columns add to the predictions."""


def groups_of(design: Design, mass: Tensor, terms: Terms, penalised: Tensor) -> list[Group]:
    """Measured by its predictions, an effect has one size whatever its reference level.

    An interaction is measured beyond its margins, which for the same reason are never penalised.
    """
    total, own = GramSum(design), design.shard.local(mass)
    for where, x in design.blocks():
        total.add(x, own[where], torch.zeros_like(own[where]))
    gram, groups = total.total().gram / max(float(mass.sum()) - 1, 1), []
    margins = {k for effect in terms.effects for k in effect.margins}
    live = (penalised & ~design.constant).tolist()
    for k, effect in enumerate(terms.effects):
        if k not in margins and (columns := [j for j in effect.columns if live[j]]):
            lower = [*(j for m in effect.margins for j in terms.effects[m].columns), INTERCEPT]
            cross = gram[lower][:, columns]
            explained = (
                cross.T
                @ torch.linalg.pinv(gram[lower][:, lower], rtol=1e-12, hermitian=True)
                @ cross
            )
            values, vectors = torch.linalg.eigh(gram[columns][:, columns] - explained)
            groups.append(Group(columns, (vectors * values.clamp_min(1e-10).sqrt()).T))
    return groups


@dataclass(frozen=True)
class GroupPenalty(Penalty):
    """Σ strength ‖root·θ‖ over the groups, plus the ridge. A group's columns share one strength."""

    groups: Sequence[Group]

    @classmethod
    def adaptive(
        cls, unpenalised: Penalty, groups: Sequence[Group], pilot: Tensor, lam: float, gamma: float
    ) -> "GroupPenalty":
        """A group of m columns has strength λ √m ‖root·pilot‖^(−γ)."""
        strength, live = unpenalised.strength.clone(), []
        for columns, root in groups:
            # A column that the events do not determine stays at 0.
            if not all(usable := strength[columns].isfinite().tolist()):
                root = torch.linalg.qr(root[:, usable]).R
                columns = [j for j, kept in zip(columns, usable, strict=True) if kept]
            if columns:
                size = (root @ pilot[columns]).norm()
                strength[columns] = len(columns) ** 0.5 * adaptive_strength(size, lam, gamma)
                live.append(Group(columns, root))
        return cls(strength, unpenalised.ridge, live)

    @cached_property
    def _change(self) -> tuple[Tensor, Tensor, Tensor]:
        """The map that makes each size a plain length, its inverse, and who shares a group."""
        forward = torch.eye(len(self.strength), dtype=torch.float64, device=self.strength.device)
        together = forward.clone()
        for columns, root in self.groups:
            index = torch.tensor(columns, device=forward.device)
            forward[index[:, None], index], together[index[:, None], index] = root, 1
        return forward, torch.linalg.inv(forward), together

    def sizes(self, coef: Tensor) -> Tensor:
        forward, _, together = self._change
        return (together @ (forward @ coef).square()).sqrt()

    def pulls(self, score: Tensor) -> Tensor:
        _, back, together = self._change
        return (together @ (score @ back).square()).sqrt()

    def curvatures(self, quadratic: Quadratic) -> Tensor:
        return torch.full_like(self.strength, quadratic.total_curvature)

    def value(self, coef: Tensor) -> float:
        shares = torch.where((sizes := self.sizes(coef)) == 0, 0, self.strength) * sizes
        return float((shares / self._change[2].sum(1)).sum() + self.ridge.dot(coef.square()))

    def distance(self, coef: Tensor, score: Tensor) -> Tensor:
        (forward, back, _), sizes = self._change, self.sizes(coef)
        pull = 2 * (score - self.ridge * coef)
        at_zero = (self.pulls(pull) - self.strength).clamp_min(0)
        return torch.where(
            sizes == 0, at_zero, (pull @ back - self.strength * (forward @ coef) / sizes).abs()
        )

    def minimise(self, quadratic: Quadratic, start: Tensor) -> Tensor:
        forward, back, _ = self._change
        gram = back.T @ (quadratic.gram + self.ridge.diag()) @ back
        parts = gram, quadratic.cross @ back, self.strength / 2, forward @ self.allowed(start)
        found = _minimise([g.columns for g in self.groups], *(part.cpu().numpy() for part in parts))
        coef = start.new_tensor(found)
        return (back @ coef).masked_fill_(self._change[2] @ coef.abs() == 0, 0)


def _minimise(
    groups: list[list[int]],
    gram: np.ndarray,
    cross: np.ndarray,
    half: np.ndarray,
    start: np.ndarray,
) -> np.ndarray:
    """½ θᵀ·gram·θ − crossᵀθ + Σ half ‖θ_g‖, in NumPy: these are many very small steps.

    Each round minimises over one group at a time, which finds the zeros, and then takes a Newton
    step on the rest, which converges.
    """
    groups = [own for own in groups if np.isfinite(half[own[0]])]
    blocks = [np.linalg.eigh(gram[np.ix_(own, own)]) for own in groups]
    coef = start.copy()

    def objective(at: np.ndarray) -> float:
        lengths = sum(half[own[0]] * np.linalg.norm(at[own]) for own in groups)
        return float(at @ (gram @ at / 2 - cross) + lengths)

    for _ in range(_MOST_ROUNDS):
        before = coef.copy()
        for own, (values, vectors) in zip(groups, blocks, strict=True):
            coef[own] = 0
            coef[own] = vectors @ _shrunk(
                values, (cross[own] - gram[own] @ coef) @ vectors, half[own[0]]
            )
        gradient, hessian, active = gram @ coef - cross, gram.copy(), half == 0
        for own in groups:
            if length := np.linalg.norm(coef[own]):
                unit, active[own] = coef[own] / length, True
                gradient[own] += half[own[0]] * unit
                hessian[np.ix_(own, own)] += (
                    half[own[0]] / length * (np.eye(len(own)) - np.outer(unit, unit))
                )
        step, block = np.zeros_like(coef), hessian[np.ix_(active, active)]
        step[active] = -np.linalg.solve(block + 1e-13 * np.diag(block.diagonal()), gradient[active])
        level = objective(coef)
        for fraction in 0.5 ** np.arange(20):
            if objective(coef + fraction * step) <= level + 1e-14 * abs(level):
                coef += fraction * step
                break
        if (coef - before) @ gram @ (coef - before) <= 1e-24 * (coef @ gram @ coef):
            break
    return coef


def _shrunk(values: np.ndarray, pull: np.ndarray, half: float) -> np.ndarray:
    """The minimiser for one group, along the directions in which its curvature is ``values``."""
    if (excess := np.linalg.norm(pull) - half) <= 0:
        return np.zeros_like(pull)
    values = values.clip(1e-14 * values[-1])
    # Its length solves ‖pull / (values·length + half)‖ = 1. Newton's steps rise to it.
    length = excess / values[-1]
    for _ in range(50):
        shares = (pull / (values * length + half)) ** 2
        norm = shares.sum() ** 0.5
        step = (norm - 1) * norm**2 / (shares * values / (values * length + half)).sum()
        length += step
        if step <= 1e-14 * length:
            break
    return pull * length / (values * length + half)
