"""The λ path, and the choice of λ along it by BIC or cross-validation."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._errors import InputError
from .._progress import progress
from ..censoring._split import folds
from ..linear._layout import INTERCEPT, SLOPES
from ..linear._penalty import Penalty
from ._problem import Stages

_POINTS = 100
# Up to this many rows, every point is solved exactly. Beyond it the points are sketched from the
# Gram matrix, and only those that win the BIC are solved.
_EXACT_ROWS = 20_000


@dataclass(frozen=True)
class LambdaPath:
    """The adaptive lasso at one level, from the empty model to nearly the pilot.

    Attributes:
        tau: The level.
        lam: Shape (m,), descending.
        coef: Shape (m, p), in original units.
        intercept: Shape (m,).
        bic: Shape (m,).
        cv: Shape (m,), the mean held-out score, if λ was chosen by cross-validation.
        exact: Shape (m,). False where a large cohort's point is an approximation.
    """

    tau: float
    lam: Tensor
    coef: Tensor
    intercept: Tensor
    bic: Tensor
    cv: Tensor | None
    exact: Tensor


class _Tracer:
    """Solves or sketches the points of a path, and keeps each one's BIC."""

    def __init__(self, stages: Stages) -> None:
        problem = stages.problem
        self.stages, self.solver, self.method = stages, stages.solver, problem.method
        self.solves = problem.size <= _EXACT_ROWS and not self.solver.sketch_is_exact
        self.size = self.method.sample_size
        self.cost = math.log(self.size)
        if stages.identified.wide:  # the extended BIC of Chen and Chen
            self.cost += 2 * math.log(problem.design.width)
        self.solver.anchor(stages.pilot)

    def point(self, penalty: Penalty, start: Tensor) -> Tensor:
        return (self.solver.path_point if self.solves else self.solver.sketch)(penalty, start)

    def bic(self, coef: Tensor) -> float:
        terms = int(coef[SLOPES].count_nonzero())
        return self.method.deviance(self.solver, coef) + self.cost * terms

    def grid(self) -> list[float]:
        stages, solver = self.stages, self.solver
        unit = stages.penalty(1.0).strength
        weight, pilot = unit[SLOPES], stages.pilot[SLOPES].abs()
        if not (live := weight.isfinite()).any():
            return [1.0]
        curvature = solver.quadratic.gram.diagonal()[SLOPES].clone()
        loss = max(solver.loss(stages.pilot), 1e-13 * abs(solver.quadratic.constant), 1e-300)
        empty = self.point(Penalty.only(unit == 0), torch.zeros_like(unit))
        top = 1.01 * float((2 * solver.score(empty)[SLOPES].abs() / weight)[live].max())
        # Alone, a feature enters at this λ. The grid does not chase those lost in the noise.
        lift = (0.3 * (loss / self.size) ** 0.5 / curvature.sqrt() / pilot).clamp_min(1)
        entry = 2 * curvature * pilot / weight * lift ** (1 + stages.problem.options.gamma)
        if not top > 0:
            return [1.0]
        bottom = min(0.02 * float(entry[live].min()), 1e-3 * top)
        return [top * (bottom / top) ** (k / (_POINTS - 1)) for k in range(_POINTS)]

    def trace(self, grid: list[float]) -> tuple[list[Tensor], list[float]]:
        stages, coefs, bics = self.stages, [], []
        coef = torch.zeros_like(stages.pilot)
        for lam in progress(grid, "λ path"):
            coef = self.point(stages.penalty(lam), coef)
            coefs.append(coef)
            bics.append(self.bic(coef))
            if stages.identified.wide and coef[SLOPES].count_nonzero() > self.size / 2:
                break  # further on, the fit interpolates the events
        return coefs, bics


def tune(stages: Stages) -> tuple[float, LambdaPath | None]:
    """The λ that the options ask for, and the path if that needed one."""
    rule = stages.problem.options.lam
    lam = stages.problem.size**0.4 if rule == "paper" else rule
    return along_path(stages, lam) if isinstance(lam, str) else (lam, None)


def along_path(stages: Stages, lam: float | str) -> tuple[float, LambdaPath]:
    problem, tracer = stages.problem, _Tracer(stages)
    grid = tracer.grid()
    coefs, bics = tracer.trace(grid)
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
        # Points closer than rounding are tied, and the larger λ wins on every machine.
        least = min(bics) + 1e-6
        best = next(k for k, bic in enumerate(bics) if bic <= least)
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
    problem, options = stages.problem, stages.problem.options
    if (events := problem.method.diagnostics.events) < options.cv_folds:
        raise InputError(
            f"lam='cv' needs an event in each of cv_folds={options.cv_folds} folds, but there are "
            f"{events}. Use fewer folds, or lam='bic'."
        )
    fold = folds(problem.method.outcome.event, options.cv_folds, options.seed)
    total = stages.pilot.new_zeros(len(grid))
    for k in progress(range(options.cv_folds), "Cross-validation"):
        training = problem.resampled((fold != k).nonzero()[:, 0])
        index = (fold == k).nonzero()[:, 0]
        design = training.design.on(problem.design.rows.select(index))
        score = training.method.fold_scorer(problem.method.observed[index], stages.tau)
        # λ is on the scale of a sum, so it shrinks with the rows.
        ratio = training.size / problem.size
        coefs, _ = _Tracer(Stages(training, stages.tau)).trace([lam * ratio for lam in grid])
        total[len(coefs) :] = torch.inf
        for j, coef in enumerate(coefs):
            total[j] += score(design.predict(coef)[:, None]) * len(index) / problem.size
    return total
