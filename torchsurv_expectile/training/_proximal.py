"""The paper's two stages by gradient steps: the loss, ``ProximalAdam`` and a linear head."""

import math
from typing import Any

import torch
from torch import Tensor

from .._errors import Note
from .._tensors import exact
from ..censoring._methods import load_class
from ..censoring._outcome import Outcome, Predicted
from ..censoring._weights import log_time_of_events
from ..design._terms import SLOPES, joined
from ..linear._method import LambdaPath, Method, Solution
from ..linear._problem import Problem
from ..linear.solver._penalty import SolverPenalty
from ..linear.stages._method import TwoStageMethod, conclude
from ..linear.stages._path import tune
from ..linear.stages._stages import Stages
from ..nn._heads import LinearAFTHead
from ..nn._penalty import AdaptiveL1
from ..nn._proximal_adam import ProximalAdam
from ._objectives import LossObjective

STEPS_PER_EPOCH = 100
# Epochs in a stage: the most for full batches, which stop when they arrive, and for noisy steps.
_EPOCHS_FULL = 200
_EPOCHS_NOISY = 5
# A stage has arrived when the solver's distance to its solution is below this.
_ARRIVED = 1e-7


class ProximalRun:
    """Follows a head through the pilot stage and the penalised one."""

    def __init__(self, method: Method, head: LinearAFTHead, polish: bool, lr: float) -> None:
        assert isinstance(method, TwoStageMethod)
        problem = method.problem
        levels = problem.options.levels
        self._problem = problem
        self._head = head
        self._polish = polish
        self._lr = lr
        self._stages = [Stages(method, tau) for tau in levels]
        self._penalties = [stages.identified.penalty for stages in self._stages]
        self._tuned: list[tuple[float, LambdaPath | None]] = []
        """Each level's λ and path. It is empty during the pilot stage."""
        self._epochs = 0
        """Those that the current stage has had."""
        self._arrived = True
        """Whether every stage that has ended reached its solution."""
        if head.bias is not None:
            weighted = problem.follow_up.weighted
            total = weighted.weights.dot(log_time_of_events(weighted.outcome))
            head.bias.data.fill_(float(total / weighted.weights.sum()))
        kind: type[LossObjective] = load_class(problem.options.censoring_method.objective)
        self._objective = kind(problem.follow_up, problem.options, kind.criterion(levels, None))
        self._is_refreshed = False

    def state(self) -> dict[str, Any]:
        pilots = [stages.pilot for stages in self._stages] if self._tuned else None
        return {"epochs": self._epochs, "arrived": self._arrived, "pilots": pilots}

    def restore(self, state: dict[str, Any]) -> None:
        if state["pilots"] is not None:
            device = self._problem.design.solve_device
            self._penalise([pilot.to(device) for pilot in state["pilots"]])
        self._epochs = state["epochs"]
        self._arrived = state["arrived"]

    def start(self, optimizer: ProximalAdam, full_batch: bool, max_epochs: int) -> None:
        """Set each stage's budget of epochs, which is at most half of the Trainer's."""
        self._optimizer = optimizer
        self._steady = full_batch and self._stages[0].solver.loss_is_fixed
        self._budget = _EPOCHS_FULL if self._steady else _EPOCHS_NOISY
        if max_epochs > 0:
            self._budget = min(self._budget, max(1, max_epochs // 2))
        self._hand_over()

    def loss(self, log_time: Tensor, batch: Outcome, *, starts_epoch: bool) -> Tensor:
        """A batch's summed loss. An imputed loss is refreshed once in each epoch."""
        design = self._problem.design

        def predict() -> Predicted:
            columns = [design.predict(coef) for coef in self.coefs()]
            return Predicted(torch.stack(columns, dim=1), self._problem.observed)

        if starts_epoch or not self._is_refreshed:
            self._objective.refresh(predict)
            self._is_refreshed = True
        return self._objective.batch_loss(log_time, batch)

    def ridge(self) -> Tensor | float:
        """The term that stands in for a pilot that is not identified, on the mean's scale.

        It is Σ ridgeⱼ · weightⱼ² / n, over the levels and the features.
        """
        ridges = torch.stack([penalty.ridge[SLOPES] for penalty in self._penalties])
        if not ridges.any():
            return 0.0
        squares = self._head.weight.square()
        return (squares * ridges.to(squares)).sum() / self._problem.size

    def end_epoch(self) -> list[Solution] | None:
        """The solutions, once both stages have ended."""
        self._epochs += 1
        arrived = self._steady and self._is_at_solution()
        solutions = None
        if arrived or self._epochs >= self._budget:
            solutions = self._end_stage(arrived)
        self._hand_over()
        return solutions

    def _is_at_solution(self) -> bool:
        levels = zip(self._stages, self.coefs(), self._penalties, strict=True)
        return all(
            stages.solver.distance(coef, penalty) < _ARRIVED for stages, coef, penalty in levels
        )

    def cut_short(self) -> list[Solution]:
        """The solutions when the Trainer stops first."""
        solutions = None
        while solutions is None:
            solutions = self._end_stage(arrived=False)
        return solutions

    def coefs(self) -> list[Tensor]:
        """The head's coefficients at each level, as the exact solver holds them."""
        bias = 0.0 if self._head.bias is None else self._head.bias
        coefs = joined(self._head.weight, bias)
        return list(exact(coefs, self._problem.design.solve_device))

    def _end_stage(self, arrived: bool) -> list[Solution] | None:
        """The solutions, or None if this was the pilot stage and a penalised one must follow."""
        self._epochs = 0
        coefs = self.coefs()
        if self._polish and not arrived:
            lams = [lam for lam, _ in self._tuned] or [0.0] * len(coefs)
            coefs = [stages.penalised(lam) for stages, lam in zip(self._stages, lams, strict=True)]
        self._arrived &= arrived or self._polish
        if not self._tuned:
            self._penalise(coefs)
            if any(lam for lam, _ in self._tuned):
                return None
        return self._solutions(coefs)

    def _solutions(self, coefs: list[Tensor]) -> list[Solution]:
        solutions = [
            conclude(stages, lam, coef, path)
            for stages, coef, (lam, path) in zip(self._stages, coefs, self._tuned, strict=True)
        ]
        if self._arrived:
            return solutions
        note = Note(
            "The proximal steps did not converge and polish is off, so the coefficients and their "
            "zeros are approximate.",
            "not_converged",
        )
        return [
            solution._replace(converged=False, notes=[*solution.notes, note])
            for solution in solutions
        ]

    def _penalise(self, pilots: list[Tensor]) -> None:
        """Begin the penalised stage, with the adaptive weights of these pilots."""
        for stages, pilot in zip(self._stages, pilots, strict=True):
            stages.pilot = pilot
        self._tuned = [tune(stages) for stages in self._stages]
        self._penalties = [
            stages.penalty(lam) for stages, (lam, _) in zip(self._stages, self._tuned, strict=True)
        ]

    def _hand_over(self) -> None:
        """Give the optimiser this stage's penalty and this epoch's learning rate.

        Noisy steps settle as the rate falls, by cos⁴(π/2 · epochs / budget).
        """
        self._optimizer.penalize(self._head.weight, _as_module(self._penalties, self._problem))
        decay = 1.0 if self._steady else math.cos(math.pi / 2 * self._epochs / self._budget) ** 4
        for group in self._optimizer.param_groups:
            group["lr"] = self._lr * decay


def _as_module(penalties: list[SolverPenalty], problem: Problem) -> AdaptiveL1:
    """The solver's penalties, one for each level, in the form that ``ProximalAdam`` takes."""
    strength = torch.stack([penalty.strength[SLOPES] for penalty in penalties])
    module = AdaptiveL1(torch.ones_like(strength), lam=1.0, n_rows=problem.size)
    module.strength *= strength
    return module
