"""The λ path, and the choice of λ along it by BIC or cross-validation."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..._progress import progress
from ...design._terms import INTERCEPT, SLOPES
from .._method import LambdaPath
from ..solver._penalty import SolverPenalty
from ..solver._solver import Refit
from ._few_events import FewEvents
from ._stages import Stages, least_loss

_POINTS = 100
# Up to this many rows, every point is solved exactly. Beyond it the points are sketched from the
# Gram matrix, and only those that win the BIC are solved.
_EXACT_ROWS = 20_000
# A sketched point within the cost of this many terms of the best may still win.
_CONTENDING_TERMS = 10


@dataclass
class _Point:
    lam: float
    coef: Tensor
    bic: float
    is_exact: bool


def term_costs(stages: Stages, size: float) -> tuple[Tensor, Tensor]:
    """Each term's cost in the criterion, and its design effect e: both of shape (p,).

    Where clusters multiply a term's variance by e, its effective sample size is 1 / e of the whole.
    """
    effects = stages.loss.design_effects(stages.pilot)
    costs = (size / effects).clamp_min(min(size, 2)).log()
    if stages.problem.options.lam == "aic":
        costs.fill_(2)
    elif not stages.identified.wide:
        costs = FewEvents.of(stages.problem).raised(costs)
    if stages.identified.wide:  # the extended BIC of Chen and Chen
        costs += 2 * math.log(stages.problem.design.width)
    return costs, effects


class _PathSolver:
    """Solves or sketches the points of a path, and scores them."""

    def __init__(self, stages: Stages) -> None:
        problem = stages.problem
        self.stages = stages
        self.solver = stages.solver
        self.solves = problem.size <= _EXACT_ROWS and not self.solver.sketch_is_exact
        self.solver.anchor(stages.pilot)
        pilot = Refit(stages.tau, stages.pilot, stages.usable, stages.identified.penalty.ridge)
        self.criterion = stages.loss.criterion(self.solver, pilot)
        self._few_events = FewEvents.of(problem)

    @cached_property
    def costs(self) -> Tensor:
        """Shape (p,). A deviance that ignores clusters overstates a gain by the design effect."""
        costs, effects = term_costs(self.stages, self.criterion.size)
        return costs if self.criterion.is_robust else costs * effects

    def point(self, penalty: SolverPenalty, start: Tensor) -> Tensor:
        if self.solves:
            return self.solver.path_point(penalty, start)
        return self.solver.sketch(penalty, start)

    def bic(self, coef: Tensor) -> float:
        costs = self.costs[coef[SLOPES] != 0]
        # A wide path ends before it could interpolate.
        factor = 1.0 if self.stages.identified.wide else self._few_events.cost_factor(len(costs))
        return self.criterion.deviance(coef) + factor * float(costs.sum())

    def grid(self) -> list[float]:
        """Values of λ, evenly spaced in their logarithm, from the empty model to nearly the pilot.

        With wⱼ the penalty's weight and gⱼ the loss's gradient at the empty model, nothing is
        selected from λ = maxⱼ |gⱼ| / wⱼ up. Alone, term j would enter at 2 Gⱼⱼ |θ̃ⱼ| / wⱼ.
        """
        stages, solver = self.stages, self.solver
        penalty = stages.penalty(1.0)
        weight = penalty.strength[SLOPES]
        is_live = weight.isfinite() & (weight > 0)
        if not is_live.any():
            return [1.0]
        # These describe the pilot, so they are read before the solver moves to the empty model.
        size = penalty.sizes(stages.pilot)[SLOPES]
        curvature = penalty.curvatures(solver.quadratic)[SLOPES].clone()
        loss = max(solver.loss(stages.pilot), least_loss(solver))

        spared_only = SolverPenalty.only(penalty.strength == 0, stages.loss.ridge)
        empty = self.point(spared_only, torch.zeros_like(penalty.strength))
        gradient = 2 * penalty.gradients(solver.score(empty))[SLOPES]
        top = 1.01 * float((gradient / weight)[is_live].max())
        if not top > 0:
            return [1.0]

        # The grid does not chase the noise: each term counts as 0.3 standard errors or more.
        least_size = 0.3 * (loss / self.criterion.size) ** 0.5 / curvature.sqrt()
        lift = (least_size / size).clamp_min(1)
        entry = 2 * curvature * size / weight * lift ** (1 + stages.problem.options.gamma)
        bottom = min(0.02 * float(entry[is_live].min()), 1e-3 * top)
        return [top * (bottom / top) ** (k / (_POINTS - 1)) for k in range(_POINTS)]

    def trace(self, grid: list[float]) -> Iterator[Tensor]:
        stages = self.stages
        coef = torch.zeros_like(stages.pilot)
        for lam in progress(grid, "λ path"):
            coef = self.point(stages.penalty(lam), coef)
            yield coef
            if stages.identified.wide and coef[SLOPES].count_nonzero() > self.criterion.size / 2:
                break  # further on, the fit interpolates the events


def tune(stages: Stages) -> tuple[float, LambdaPath | None]:
    """The λ that the options ask for, and the path if that needed one."""
    rule = stages.problem.options.lam
    if rule == "paper":
        return stages.problem.paper_lam, None
    if isinstance(rule, str):
        return along_path(stages, rule)
    return rule, None


def roughly_selected(stages: Stages) -> Tensor:
    """Shape (p,): the terms that the rule for λ selects, as a resample needs them.

    For the BIC and the AIC it sketches every third point of the path, and solves none.
    """
    if stages.problem.options.lam not in ("bic", "aic"):
        return stages.penalised(tune(stages)[0])[SLOPES] != 0
    path_solver = _PathSolver(stages)
    path_solver.solves = False
    return min(path_solver.trace(path_solver.grid()[::3]), key=path_solver.bic)[SLOPES] != 0


def along_path(stages: Stages, lam: float | str) -> tuple[float, LambdaPath]:
    """The path, with the λ on it that a rule chooses. A number is returned as it is."""
    path_solver = _PathSolver(stages)
    grid = path_solver.grid()
    is_exact = path_solver.solves or path_solver.solver.sketch_is_exact
    points = [
        _Point(value, coef, path_solver.bic(coef), is_exact)
        for coef, value in zip(path_solver.trace(grid), grid, strict=False)
    ]
    grid = [point.lam for point in points]
    cv = None
    if lam == "cv":
        cv = _cross_validate(stages, grid)
        lam = grid[int(cv.argmin())]
    elif isinstance(lam, str):
        lam = _least_bic(path_solver, points).lam
    coefs = stages.problem.design.unscale(torch.stack([point.coef for point in points]))
    return lam, LambdaPath(
        tau=stages.tau,
        lam=coefs.new_tensor(grid),
        coef=coefs[:, SLOPES],
        intercept=coefs[:, INTERCEPT],
        bic=coefs.new_tensor([point.bic for point in points]),
        cv=cv,
        exact=coefs.new_tensor([point.is_exact for point in points], dtype=torch.bool),
    )


def _least_bic(path_solver: _PathSolver, points: list[_Point]) -> _Point:
    """Solve the best point, sketch the contenders again from there, until it stays best."""
    stages, margin = path_solver.stages, _CONTENDING_TERMS * float(path_solver.costs.max())
    while True:
        # Points closer than rounding are tied, and the larger λ wins on every machine. Where a set
        # of terms has one score at every λ, the least shrunken fit stands for it.
        least = min(point.bic for point in points) + 1e-6
        tied = [point for point in points if point.bic <= least]
        best = tied[-1] if path_solver.criterion.scores_sets else tied[0]
        if best.is_exact:
            return best
        best.coef = stages.penalised(best.lam)
        best.bic = path_solver.bic(best.coef)
        best.is_exact = True
        for contender in points:
            if contender.is_exact or not contender.bic < least + margin:
                continue
            contender.coef = path_solver.solver.sketch(
                stages.penalty(contender.lam), contender.coef
            )
            contender.bic = path_solver.bic(contender.coef)
            if not path_solver.solver.loss_is_fixed and torch.equal(
                contender.coef != 0, best.coef != 0
            ):
                # Its sketch is rough, so one solved point speaks for each set of covariates.
                contender.bic = max(contender.bic, best.bic + 1e-3)


def _cross_validate(stages: Stages, grid: list[float]) -> Tensor:
    """Shape (m,), the held-out score at each λ. Each fold has its own curve, scaling and pilot."""
    problem = stages.problem
    total = stages.pilot.new_zeros(len(grid))
    for training, rows, held_out in problem.folds("lam='cv'"):
        loss = stages.loss.again(training)
        score = loss.fold_scorer(rows, held_out, stages.tau)
        # λ is on the scale of a sum, so it shrinks with the rows.
        ratio = float(training.observed.row_weight.sum() / problem.observed.row_weight.sum())
        path_solver = _PathSolver(Stages(loss, stages.tau))
        coefs = list(path_solver.trace([lam * ratio for lam in grid]))
        total[len(coefs) :] = torch.inf
        for j, coef in enumerate(coefs):
            total[j] += score(coef) * len(held_out) / problem.size
    return total
