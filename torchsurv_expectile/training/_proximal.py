"""The paper's two stages by gradient steps: the loss, ``ProximalAdam`` and a linear head."""

import math
from typing import Any

import torch
from torch import Tensor

from .._tensors import exact
from ..censoring._outcome import Outcome, Predicted
from ..censoring._weights import log_time_of_events
from ..design._layout import SLOPES, joined
from ..linear._method import Method
from ..linear._problem import Problem
from ..linear._solution import Solution
from ..linear.solver._penalty import Penalty
from ..linear.stages._method import TwoStageMethod, conclude
from ..linear.stages._path import tune
from ..linear.stages._stages import Stages
from ..nn._heads import LinearAFTHead
from ..nn._penalty import AdaptiveL1
from ..nn._proximal_adam import ProximalAdam
from ._objectives import LOSS_OBJECTIVES

STEPS_PER_EPOCH = 100
# Epochs in a stage: the most for full batches, which stop when they arrive, and for noisy steps.
_EPOCHS_FULL, _EPOCHS_NOISY = 200, 5
_ARRIVED = 1e-7


class ProximalRun:
    """Follows a head through the pilot stage and the penalised one."""

    def __init__(self, method: Method, head: LinearAFTHead, polish: bool, lr: float) -> None:
        assert isinstance(method, TwoStageMethod)
        problem = method.problem
        self._problem, self._head, self._polish, self._lr = problem, head, polish, lr
        self._stages = [Stages(method, tau) for tau in problem.options.levels]
        self._penalties = [stages.identified.penalty for stages in self._stages]
        self._tuned: list[Any] = []
        self._epochs, self._arrived = 0, True
        if head.bias is not None:
            outcome, weights, *_ = problem.follow_up.weighted
            head.bias.data.fill_(float(weights.dot(log_time_of_events(outcome)) / weights.sum()))
        levels = problem.options.levels
        kind = LOSS_OBJECTIVES[problem.options.censoring]
        self._objective = kind(problem.follow_up, levels, kind.criterion(levels, None))
        self._is_refreshed = False

    def state(self) -> dict[str, Any]:
        pilots = [stages.pilot for stages in self._stages] if self._tuned else None
        return {"epochs": self._epochs, "arrived": self._arrived, "pilots": pilots}

    def restore(self, state: dict[str, Any]) -> None:
        if state["pilots"] is not None:
            self._penalise(
                [pilot.to(self._problem.design.solve_device) for pilot in state["pilots"]]
            )
        self._epochs, self._arrived = state["epochs"], state["arrived"]

    def start(self, optimizer: ProximalAdam, full_batch: bool, max_epochs: int) -> None:
        self._optimizer = optimizer
        self._steady = full_batch and self._stages[0].solver.loss_is_fixed
        self._budget = _EPOCHS_FULL if self._steady else _EPOCHS_NOISY
        if max_epochs > 0:
            self._budget = min(self._budget, max(1, max_epochs // 2))
        self._hand_over()

    def loss(self, log_time: Tensor, batch: Outcome, *, starts_epoch: bool) -> Tensor:
        design = self._problem.design

        def predict() -> Predicted:
            columns = [design.predict(coef) for coef in self.coefs()]
            return Predicted(torch.stack(columns, dim=1), self._problem.observed)

        if starts_epoch or not self._is_refreshed:
            self._objective.refresh(predict)
            self._is_refreshed = True
        return self._objective.batch_loss(log_time, batch)

    def ridge(self) -> Tensor | float:
        """The term that stands in for a pilot that is not identified, on the mean's scale."""
        ridges = torch.stack([penalty.ridge[SLOPES] for penalty in self._penalties])
        if not ridges.any():
            return 0.0
        squares = self._head.weight.square()
        return (squares * ridges.to(squares)).sum() / self._problem.size

    def end_epoch(self) -> list[Solution] | None:
        """The solutions, once both stages have ended."""
        self._epochs += 1
        arrived = self._steady and all(
            stages.solver.distance(coef, penalty) < _ARRIVED
            for stages, coef, penalty in zip(
                self._stages, self.coefs(), self._penalties, strict=True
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
        return list(
            exact(joined(weight, 0.0 if bias is None else bias), self._problem.design.solve_device)
        )

    def _end_stage(self, arrived: bool) -> list[Solution] | None:
        self._epochs, coefs = 0, self.coefs()
        if self._polish and not arrived:
            lams = [lam for lam, _ in self._tuned] or [0.0] * len(coefs)
            coefs = [stages.penalised(lam) for stages, lam in zip(self._stages, lams, strict=True)]
        self._arrived &= arrived or self._polish
        if not self._tuned:
            self._penalise(coefs)
            if any(lam for lam, _ in self._tuned):
                return None
        solutions = [
            conclude(stages, lam, coef, path)
            for stages, coef, (lam, path) in zip(self._stages, coefs, self._tuned, strict=True)
        ]
        note = (
            "The proximal steps did not converge and polish is off, so the coefficients and their "
            "zeros are approximate."
        )
        if not self._arrived:
            return [s._replace(converged=False, notes=[*s.notes, note]) for s in solutions]
        return solutions

    def _penalise(self, pilots: list[Tensor]) -> None:
        for stages, pilot in zip(self._stages, pilots, strict=True):
            stages.pilot = pilot
        self._tuned = [tune(stages) for stages in self._stages]
        self._penalties = [
            stages.penalty(lam) for stages, (lam, _) in zip(self._stages, self._tuned, strict=True)
        ]

    def _hand_over(self) -> None:
        """Give the optimiser this stage's penalty and this epoch's learning rate."""
        self._optimizer.penalize(self._head.weight, _as_module(self._penalties, self._problem))
        decay = 1.0 if self._steady else math.cos(math.pi / 2 * self._epochs / self._budget) ** 4
        for group in self._optimizer.param_groups:
            group["lr"] = self._lr * decay


def _as_module(penalties: list[Penalty], problem: Problem) -> AdaptiveL1:
    strength = torch.stack([penalty.strength[SLOPES] for penalty in penalties])
    module = AdaptiveL1(torch.ones_like(strength), lam=1.0, n_rows=problem.size)
    module.strength *= strength
    return module
