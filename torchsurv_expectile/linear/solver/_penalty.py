"""Penalties in the exact solver. ``minimise`` solves the subproblem of a proximal Newton step.

``ProximalPenalty`` does that for any ``Penalty``. The lasso and the group lasso have minimisers of
their own, which are much faster.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from ...design._design import Design
from ...design._sums import GramSum, Quadratic
from ...design._terms import INTERCEPT, SLOPES, Terms, joined
from ...nn._penalty import (
    Penalty,
    adaptive_strength,
    check_penalty,
    l1_distance,
    l1_value,
    proximal_step,
)
from ._damped_newton import ROUNDING

# This many coefficients may always enter in one round.
_LEAST_ROOM = 10
_MOST_ROUNDS, _MOST_HALVINGS, _MOST_LENGTH_STEPS = 500, 20, 50
_MOST_PROXIMAL_STEPS, _TRIAL_STEP = 50_000, 1e-4


@dataclass(frozen=True)
class SolverPenalty:
    """Σ strengthⱼ |θⱼ| + Σ ridgeⱼ θⱼ². An infinite strength holds a coefficient at 0."""

    strength: Tensor
    ridge: Tensor

    @classmethod
    def only(cls, used: Tensor, ridge: Tensor | float = 0.0) -> "SolverPenalty":
        """No lasso on the coefficients in ``used``, and the others held at 0."""
        zeros = torch.zeros_like(used, dtype=torch.float64)
        return cls(zeros.masked_fill(~used, torch.inf), joined(zeros[SLOPES] + ridge, 0.0))

    @property
    def spared(self) -> Tensor:
        """The coefficients that it leaves alone, which a selection keeps even at 0."""
        return self.strength == 0

    def scaled(self, factor: float) -> Self:
        return replace(self, strength=factor * self.strength, ridge=factor * self.ridge)

    def allowed(self, coef: Tensor) -> Tensor:
        return coef.masked_fill(self.strength.isinf(), 0)

    def sizes(self, coef: Tensor) -> Tensor:
        """For each coefficient, the size that its strength multiplies."""
        return coef.abs()

    def gradients(self, score: Tensor) -> Tensor:
        """For each coefficient at 0, the size of gradient that half its strength must withstand."""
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
        half = self.strength / 2  # the score is −½ of the gradient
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
            descent = score - torch.where(sign == 0, 0, half) * sign
            while True:
                step = quadratic.step(active | entering, descent, self.ridge)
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
    """A mask of the zeros whose gradient most exceeds their strength, or None if none's does.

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


@dataclass(frozen=True)
class ProximalPenalty(SolverPenalty):
    """factor · g(slopes) for any ``Penalty`` g, plus the ridge. Strengths are 0 or infinite."""

    penalty: Penalty
    factor: float = 1.0

    def __post_init__(self) -> None:
        check_penalty(self.penalty)

    @property
    def spared(self) -> Tensor:
        return torch.zeros_like(self.strength, dtype=torch.bool)

    def scaled(self, factor: float) -> Self:
        return replace(super().scaled(factor), factor=factor * self.factor)

    def value(self, coef: Tensor) -> float:
        return super().value(coef) + self.factor * float(self.penalty(coef[SLOPES]))

    def _stepped(self, coef: Tensor, score: Tensor, step: float) -> Tensor:
        """A gradient step on the loss and the ridge, and then the penalty's proximal step."""
        moved = self.allowed(coef + 2 * step * (score - self.ridge * coef))
        moved[SLOPES] = proximal_step(self.penalty, moved[SLOPES], self.factor * step)
        return self.allowed(moved)

    def distance(self, coef: Tensor, score: Tensor) -> Tensor:
        return (self._stepped(coef, score, _TRIAL_STEP) - coef).abs() / _TRIAL_STEP

    def minimise(self, quadratic: Quadratic, start: Tensor) -> Tensor:
        """By accelerated proximal gradient steps, which drop their momentum when it misleads."""
        step = 0.5 / float(torch.linalg.eigvalsh(quadratic.gram + self.ridge.diag())[-1])
        coef, ahead, count = start, start, 0
        for _ in range(_MOST_PROXIMAL_STEPS):
            last, coef = coef, self._stepped(ahead, quadratic.score(ahead), step)
            if (coef - ahead).norm() <= 1e-15 * coef.norm():
                break
            count = 0 if (coef - ahead).dot(coef - last) < 0 else count + 1
            ahead = coef + count / (count + 3) * (coef - last)
        return coef


class Group(NamedTuple):
    columns: list[int]
    root: Tensor
    """‖root·θ‖ is the standard deviation of what the columns add to the predictions."""


def groups_of(
    design: Design, weight: Tensor | None, terms: Terms, penalised: Tensor
) -> list[Group]:
    """Measured by its predictions, an effect has one size whatever its reference level.

    An interaction is measured beyond its margins, which for the same reason are never penalised.
    """
    total = GramSum(design)
    for where, x in design.blocks():
        own = x.new_ones(len(x)) if weight is None else design.shard.local(weight)[where]
        total.add(x, own, torch.zeros_like(own))
    size = design.shard.total if weight is None else float(weight.sum())
    gram = total.total().gram / max(size - 1, 1)

    margins = {k for effect in terms.effects for k in effect.margins}
    is_live = (penalised & ~design.constant).tolist()
    groups = []
    for k, effect in enumerate(terms.effects):
        columns = [j for j in effect.columns if is_live[j]]
        if columns and k not in margins:
            margin_columns = [j for m in effect.margins for j in terms.effects[m].columns]
            groups.append(Group(columns, _root_beyond(gram, columns, [*margin_columns, INTERCEPT])))
    return groups


def _root_beyond(gram: Tensor, columns: list[int], given: list[int]) -> Tensor:
    """A square R with RᵀR = G_cc − G_cg G_gg⁺ G_gc, the part of ``columns`` beyond ``given``."""
    cross = gram[given][:, columns]
    inverse = torch.linalg.pinv(gram[given][:, given], rtol=1e-12, hermitian=True)
    explained = cross.T @ inverse @ cross
    values, vectors = torch.linalg.eigh(gram[columns][:, columns] - explained)
    return (vectors * values.clamp_min(1e-10).sqrt()).T


class _Coordinates(NamedTuple):
    """Coordinates in which a group's size is a plain length. Each field is (p + 1, p + 1)."""

    forward: Tensor
    back: Tensor
    together: Tensor
    """1 where two coefficients are the same or share a group, and else 0."""

    def lengths(self, vector: Tensor) -> Tensor:
        """For each entry, the length of its group's part of the vector."""
        return (self.together @ vector.square()).sqrt()


@dataclass(frozen=True)
class GroupPenalty(SolverPenalty):
    """Σ strength ‖root·θ‖ over the groups, plus the ridge. A group's columns share one strength."""

    groups: Sequence[Group]

    @classmethod
    def adaptive(
        cls,
        unpenalised: SolverPenalty,
        groups: Sequence[Group],
        pilot: Tensor,
        lam: float,
        gamma: float,
    ) -> "GroupPenalty":
        """A group of m columns has strength λ √m ‖root·pilot‖^(−γ)."""
        strength = unpenalised.strength.clone()
        live = []
        for columns, root in groups:
            # A column that the events do not determine stays at 0.
            usable = strength[columns].isfinite().tolist()
            if not all(usable):
                root = torch.linalg.qr(root[:, usable]).R
                columns = [j for j, kept in zip(columns, usable, strict=True) if kept]
            if columns:
                size = (root @ pilot[columns]).norm()
                strength[columns] = len(columns) ** 0.5 * adaptive_strength(size, lam, gamma)
                live.append(Group(columns, root))
        return cls(strength, unpenalised.ridge, live)

    @cached_property
    def _coordinates(self) -> _Coordinates:
        forward = torch.eye(len(self.strength), dtype=torch.float64, device=self.strength.device)
        together = forward.clone()
        for columns, root in self.groups:
            index = torch.tensor(columns, device=forward.device)
            forward[index[:, None], index] = root
            together[index[:, None], index] = 1
        return _Coordinates(forward, torch.linalg.inv(forward), together)

    def sizes(self, coef: Tensor) -> Tensor:
        return self._coordinates.lengths(self._coordinates.forward @ coef)

    def gradients(self, score: Tensor) -> Tensor:
        return self._coordinates.lengths(score @ self._coordinates.back)

    def curvatures(self, quadratic: Quadratic) -> Tensor:
        return torch.full_like(self.strength, quadratic.total_curvature)

    def value(self, coef: Tensor) -> float:
        sizes = self.sizes(coef)
        costs = torch.where(sizes == 0, 0, self.strength) * sizes
        members = self._coordinates.together.sum(1)  # each of them repeats its group's cost
        return float((costs / members).sum() + self.ridge.dot(coef.square()))

    def distance(self, coef: Tensor, score: Tensor) -> Tensor:
        forward, back, _ = self._coordinates
        sizes = self.sizes(coef)
        descent = 2 * (score - self.ridge * coef)
        at_zero = (self.gradients(descent) - self.strength).clamp_min(0)
        elsewhere = (descent @ back - self.strength * (forward @ coef) / sizes).abs()
        return torch.where(sizes == 0, at_zero, elsewhere)

    def minimise(self, quadratic: Quadratic, start: Tensor) -> Tensor:
        forward, back, together = self._coordinates
        gram = back.T @ (quadratic.gram + self.ridge.diag()) @ back
        problem = _GroupLasso(
            [group.columns for group in self.groups],
            gram.cpu().numpy(),
            (quadratic.cross @ back).cpu().numpy(),
            (self.strength / 2).cpu().numpy(),
        )
        solution = problem.minimiser((forward @ self.allowed(start)).cpu().numpy())
        coef = start.new_tensor(solution)
        is_dropped = together @ coef.abs() == 0
        return (back @ coef).masked_fill_(is_dropped, 0)


class _GroupLasso:
    """½ θᵀ·gram·θ − crossᵀθ + Σ half ‖θ_g‖, in NumPy: its steps are many and very small."""

    def __init__(
        self, groups: list[list[int]], gram: np.ndarray, cross: np.ndarray, half: np.ndarray
    ) -> None:
        self._gram, self._cross = gram, cross
        self._is_free = half == 0
        self._groups = [(group, half[group[0]]) for group in groups if np.isfinite(half[group[0]])]
        self._spectra = [np.linalg.eigh(gram[np.ix_(group, group)]) for group, _ in self._groups]

    def minimiser(self, start: np.ndarray) -> np.ndarray:
        """Each round sweeps the groups, which finds the zeros, and then takes a Newton step."""
        coef = start.copy()
        for _ in range(_MOST_ROUNDS):
            before = coef.copy()
            self._sweep(coef)
            step = self._newton_step(coef)
            value = self._value(coef)
            for length in 0.5 ** np.arange(_MOST_HALVINGS):
                if self._value(coef + length * step) <= value + 1e-14 * abs(value):
                    coef += length * step
                    break
            change = coef - before
            if change @ self._gram @ change <= 1e-24 * (coef @ self._gram @ coef):
                break
        return coef

    def _value(self, coef: np.ndarray) -> float:
        penalty = sum(half * np.linalg.norm(coef[group]) for group, half in self._groups)
        return float(coef @ (self._gram @ coef / 2 - self._cross) + penalty)

    def _sweep(self, coef: np.ndarray) -> None:
        """Minimise over one group at a time, in place."""
        for (group, half), (values, vectors) in zip(self._groups, self._spectra, strict=True):
            coef[group] = 0
            descent = (self._cross[group] - self._gram[group] @ coef) @ vectors
            coef[group] = vectors @ _shrunk(values, descent, half)

    def _newton_step(self, coef: np.ndarray) -> np.ndarray:
        """The step on the unpenalised coefficients and on the groups that are not at 0.

        There ‖θ_g‖ is smooth, with gradient u = θ_g / ‖θ_g‖ and Hessian (I − u uᵀ) / ‖θ_g‖.
        """
        gradient = self._gram @ coef - self._cross
        hessian = self._gram.copy()
        active = self._is_free.copy()
        for group, half in self._groups:
            if length := np.linalg.norm(coef[group]):
                unit = coef[group] / length
                across = np.eye(len(group)) - np.outer(unit, unit)
                active[group] = True
                gradient[group] += half * unit
                hessian[np.ix_(group, group)] += half / length * across
        block = hessian[np.ix_(active, active)]
        jitter = 1e-13 * np.diag(block.diagonal())
        step = np.zeros_like(coef)
        step[active] = -np.linalg.solve(block + jitter, gradient[active])
        return step


def _shrunk(values: np.ndarray, descent: np.ndarray, half: float) -> np.ndarray:
    """The minimiser of ½ Σ valuesⱼ θⱼ² − descentᵀθ + half ‖θ‖, for ascending ``values``.

    It is 0 if ‖descent‖ ≤ half. Otherwise it is L · descent / (values·L + half), where its length L
    solves ‖descent / (values·L + half)‖ = 1. Newton's steps rise to that from a lower bound.
    """
    excess = np.linalg.norm(descent) - half
    if excess <= 0:
        return np.zeros_like(descent)
    values = values.clip(1e-14 * values[-1])
    length = excess / values[-1]
    for _ in range(_MOST_LENGTH_STEPS):
        resistance = values * length + half
        squares = (descent / resistance) ** 2
        norm = squares.sum() ** 0.5
        step = (norm - 1) * norm**2 / (squares * values / resistance).sum()
        length += step
        if step <= 1e-14 * length:
            break
    return descent * length / (values * length + half)
