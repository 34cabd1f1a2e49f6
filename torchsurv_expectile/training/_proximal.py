"""The paper's two stages by gradient steps: the loss, ``ProximalAdam`` and a linear head."""

import math
from typing import Any

import torch
from torch import Tensor

from .._tensors import exact
from ..linear._estimate import Solution, conclude
from ..linear._path import tune
from ..linear._problem import Level, Problem
from ..linear._quadratic import Penalty
from ..nn._heads import LinearAFTHead
from ..nn._penalty import AdaptiveL1
from ..nn._proximal_adam import ProximalAdam

STEPS_PER_EPOCH = 100
# Epochs in a stage: the most for full batches, which stop when they arrive, and for noisy steps.
_EPOCHS_FULL, _EPOCHS_NOISY = 200, 5
_ARRIVED = 1e-7


class ProximalRun:
    """Follows a head through the pilot stage and the penalised one."""

    def __init__(self, problem: Problem, head: LinearAFTHead, polish: bool, lr: float) -> None:
        self._problem, self._head, self._polish, self._lr = problem, head, polish, lr
        self._levels = [Level(problem, tau) for tau in problem.options.levels]
        self._penalties = [level.identified.penalty for level in self._levels]
        self._tuned: list[Any] = []
        self._epochs, self._arrived = 0, True
        if head.bias is not None:
            mean = problem.weights.dot(problem.target) / problem.weights.sum()
            head.bias.data.fill_(float(mean))

    def state(self) -> dict[str, Any]:
        pilots = [level.pilot for level in self._levels] if self._tuned else None
        return {"epochs": self._epochs, "arrived": self._arrived, "pilots": pilots}

    def restore(self, state: dict[str, Any]) -> None:
        if state["pilots"] is not None:
            self._penalise([pilot.to(self._problem.design.small) for pilot in state["pilots"]])
        self._epochs, self._arrived = state["epochs"], state["arrived"]

    def start(self, optimizer: ProximalAdam, full_batch: bool, max_epochs: int) -> None:
        self._optimizer, self._steady = optimizer, full_batch and not self._problem.imputes
        self._budget = _EPOCHS_FULL if self._steady else _EPOCHS_NOISY
        if max_epochs > 0:
            self._budget = min(self._budget, max(1, max_epochs // 2))
        self._hand_over()

    def ridge(self) -> Tensor | float:
        """The term that stands in for a pilot that is not identified, on the mean's scale."""
        ridges = [penalty.ridge for penalty in self._penalties]
        if not any(ridges):
            return 0.0
        squares = self._head.weight.square().sum(1)
        return squares @ squares.new_tensor(ridges) / len(self._problem.outcome)

    def end_epoch(self) -> list[Solution] | None:
        """The solutions, once both stages have ended."""
        self._epochs += 1
        arrived = self._steady and all(
            level.newton.distance(coef, penalty) < _ARRIVED
            for level, coef, penalty in zip(
                self._levels, self.coefs(), self._penalties, strict=True
            )
        )
        solutions = self._end_stage(arrived) if arrived or self._epochs >= self._budget else None
        self._hand_over()
        return solutions

    def cut_short(self) -> list[Solution]:
        """The solutions when the Trainer stops first."""
        while (solutions := self._end_stage(arrived=False)) is None:
            pass
        return solutions

    def coefs(self) -> list[Tensor]:
        weight, bias = self._head.weight, self._head.bias
        last = weight.new_zeros(len(weight)) if bias is None else bias
        return list(exact(torch.column_stack([weight, last]), self._problem.design.small))

    def _end_stage(self, arrived: bool) -> list[Solution] | None:
        self._epochs, coefs = 0, self.coefs()
        if self._polish and not arrived:
            coefs = [self._exact(k, coef) for k, coef in enumerate(coefs)]
        self._arrived &= arrived or self._polish
        if not self._tuned:
            self._penalise(coefs)
            if any(lam for lam, _ in self._tuned):
                return None
        solutions = [
            conclude(level, lam, coef, path)
            for level, coef, (lam, path) in zip(self._levels, coefs, self._tuned, strict=True)
        ]
        note = (
            "The proximal steps did not converge and polish is off, so the coefficients and their "
            "zeros are approximate."
        )
        if not self._arrived:
            return [s._replace(converged=False, notes=[*s.notes, note]) for s in solutions]
        return solutions

    def _exact(self, k: int, coef: Tensor) -> Tensor:
        level, lam = self._levels[k], self._tuned[k][0] if self._tuned else 0.0
        if self._problem.imputes:  # from its own start, so that every route gives one answer
            return level.penalised(lam)
        return level.newton.solve(self._penalties[k], self._penalties[k].allowed(coef))

    def _penalise(self, pilots: list[Tensor]) -> None:
        for level, pilot in zip(self._levels, pilots, strict=True):
            level.pilot = pilot
        self._tuned = [tune(level) for level in self._levels]
        self._penalties = [
            level.penalty(lam) for level, (lam, _) in zip(self._levels, self._tuned, strict=True)
        ]

    def _hand_over(self) -> None:
        """Give the optimiser this stage's penalty and this epoch's learning rate."""
        self._optimizer.penalize(self._head.weight, _as_module(self._penalties, self._problem))
        decay = 1.0 if self._steady else math.cos(math.pi / 2 * self._epochs / self._budget) ** 4
        for group in self._optimizer.param_groups:
            group["lr"] = self._lr * decay


def _as_module(penalties: list[Penalty], problem: Problem) -> AdaptiveL1:
    strength = torch.stack([penalty.strength[:-1] for penalty in penalties])
    module = AdaptiveL1(torch.ones_like(strength), lam=1.0, n_rows=len(problem.outcome))
    module.strength *= strength
    return module
