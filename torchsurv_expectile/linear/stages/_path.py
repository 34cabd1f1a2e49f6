"""The λ path, and the choice of λ along it by BIC or cross-validation."""

import math
from collections.abc import Callable, Iterator
from functools import cached_property

import torch
from torch import Tensor

from ..._progress import progress
from ...design._layout import INTERCEPT, SLOPES
from .._problem import Stages
from .._solution import LambdaPath
from ..solver._penalty import Penalty
from ..solver._solver import Refit

_POINTS = 100
# Up to this many rows, every point is solved exactly. Beyond it the points are sketched from the
# Gram matrix, and only those that win the BIC are solved.
_EXACT_ROWS = 20_000


class _Tracer:
    """Solves or sketches the points of a path, and keeps each one's BIC."""

    def __init__(self, stages: Stages) -> None:
        problem = stages.problem
        self.stages, self.solver, self.method = stages, stages.solver, problem.method
        self.solves = problem.size <= _EXACT_ROWS and not self.solver.sketch_is_exact
        self.size = self.method.sample_size
        self.cost = 2.0 if problem.options.lam == "aic" else math.log(self.size)
        if stages.identified.wide:  # the extended BIC of Chen and Chen
            self.cost += 2 * math.log(problem.design.width)
        self.solver.anchor(stages.pilot)

    def point(self, penalty: Penalty, start: Tensor) -> Tensor:
        return (self.solver.path_point if self.solves else self.solver.sketch)(penalty, start)

    def bic(self, coef: Tensor) -> float:
        return self._deviance(coef) + self.cost * int(coef[SLOPES].count_nonzero())

    @cached_property
    def _deviance(self) -> Callable[[Tensor], float]:
        stages = self.stages
        pilot = Refit(stages.tau, stages.pilot, stages.usable, stages.identified.penalty.ridge)
        return self.method.deviance(self.solver, pilot)

    def grid(self) -> list[float]:
        stages, solver = self.stages, self.solver
        penalty = stages.penalty(1.0)
        unit = penalty.strength
        weight, pilot = unit[SLOPES], penalty.sizes(stages.pilot)[SLOPES]
        if not (live := weight.isfinite() & (weight > 0)).any():
            return [1.0]
        curvature = penalty.curvatures(solver.quadratic)[SLOPES].clone()
        loss = max(solver.loss(stages.pilot), 1e-13 * abs(solver.quadratic.constant), 1e-300)
        empty = self.point(Penalty.only(unit == 0, self.method.ridge), torch.zeros_like(unit))
        top = 1.01 * float((2 * penalty.pulls(solver.score(empty))[SLOPES] / weight)[live].max())
        # Alone, a feature enters at this λ. The grid does not chase those lost in the noise.
        lift = (0.3 * (loss / self.size) ** 0.5 / curvature.sqrt() / pilot).clamp_min(1)
        entry = 2 * curvature * pilot / weight * lift ** (1 + stages.problem.options.gamma)
        if not top > 0:
            return [1.0]
        bottom = min(0.02 * float(entry[live].min()), 1e-3 * top)
        return [top * (bottom / top) ** (k / (_POINTS - 1)) for k in range(_POINTS)]

    def trace(self, grid: list[float]) -> Iterator[Tensor]:
        stages = self.stages
        coef = torch.zeros_like(stages.pilot)
        for lam in progress(grid, "λ path"):
            yield (coef := self.point(stages.penalty(lam), coef))
            if stages.identified.wide and coef[SLOPES].count_nonzero() > self.size / 2:
                break  # further on, the fit interpolates the events


def tune(stages: Stages) -> tuple[float, LambdaPath | None]:
    """The λ that the options ask for, and the path if that needed one."""
    rule = stages.problem.options.lam
    lam = stages.problem.paper_lam if rule == "paper" else rule
    return along_path(stages, lam) if isinstance(lam, str) else (lam, None)


def along_path(stages: Stages, lam: float | str) -> tuple[float, LambdaPath]:
    problem, tracer = stages.problem, _Tracer(stages)
    grid = tracer.grid()
    coefs, bics = [], []
    for coef in tracer.trace(grid):
        coefs.append(coef)
        bics.append(tracer.bic(coef))
    grid = grid[: len(coefs)]
    exact = [tracer.solves or tracer.solver.sketch_is_exact] * len(grid)
    cv = None
    if lam == "cv":
        cv = _cross_validate(stages, grid)
        lam = grid[int(cv.argmin())]
    elif isinstance(lam, str):
        lam = grid[_least_bic(tracer, grid, coefs, bics, exact)]
    original = problem.design.unscale(torch.stack(coefs))
    return lam, LambdaPath(
        tau=stages.tau,
        lam=original.new_tensor(grid),
        coef=original[:, SLOPES],
        intercept=original[:, INTERCEPT],
        bic=original.new_tensor(bics),
        cv=cv,
        exact=original.new_tensor(exact, dtype=torch.bool),
    )


def _least_bic(
    tracer: _Tracer, grid: list[float], coefs: list[Tensor], bics: list[float], exact: list[bool]
) -> int:
    """Solve the best point, sketch its rivals again from there, and repeat until it stays best."""
    stages = tracer.stages
    while True:
        # Points closer than rounding are tied, and the larger λ wins on every machine. Where a set
        # of terms has one score at every λ, the least shrunken fit stands for it.
        least = min(bics) + 1e-6
        best = [k for k, bic in enumerate(bics) if bic <= least][-tracer.method.scores_sets]
        if exact[best]:
            return best
        coefs[best], exact[best] = stages.penalised(grid[best]), True
        bics[best] = tracer.bic(coefs[best])
        for k, lam in enumerate(grid):
            if not exact[k] and bics[k] < least + 10 * tracer.cost:
                coefs[k] = tracer.solver.sketch(stages.penalty(lam), coefs[k])
                bics[k] = tracer.bic(coefs[k])
                if not tracer.solver.loss_is_fixed and torch.equal(coefs[k] != 0, coefs[best] != 0):
                    # Its sketch is rough, so one solved point speaks for each set of features.
                    bics[k] = max(bics[k], bics[best] + 1e-3)


def _cross_validate(stages: Stages, grid: list[float]) -> Tensor:
    """The held-out score at each λ. Each fold has its own curve, scaling and pilot."""
    problem, total = stages.problem, stages.pilot.new_zeros(len(grid))
    for training, rows, held_out in problem.folds("lam='cv'"):
        score = training.method.fold_scorer(rows, held_out, stages.tau)
        # λ is on the scale of a sum, so it shrinks with the rows.
        ratio = float(training.method.observed.mass.sum() / problem.method.observed.mass.sum())
        coefs = [*_Tracer(Stages(training, stages.tau)).trace([lam * ratio for lam in grid])]
        total[len(coefs) :] = torch.inf
        for j, coef in enumerate(coefs):
            total[j] += score(coef) * len(held_out) / problem.size
    return total
