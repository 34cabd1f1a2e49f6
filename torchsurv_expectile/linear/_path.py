"""The λ path, and the choice of λ along it by BIC or cross-validation."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._errors import InputError
from .._progress import progress
from ..censoring._expectile import expectile_loss
from ..censoring._imputation import gehan_loss
from ..censoring._split import folds
from ._buckley_james import COARSE, BuckleyJames
from ._problem import Level
from ._quadratic import Penalty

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

    def __init__(self, level: Level) -> None:
        problem = level.problem
        self.level, self.solver = level, level.solver
        self.solves = len(problem.outcome) <= _EXACT_ROWS and not self.solver.sketch_is_exact
        diagnostics = problem.diagnostics
        self.size = diagnostics.events if problem.imputes else diagnostics.effective_size
        self.cost = math.log(self.size)
        if level.identified.wide:  # the extended BIC of Chen and Chen
            self.cost += 2 * math.log(problem.design.width)
        pilot = level.pilot
        if isinstance(self.solver, BuckleyJames):
            self.solver.anchor(pilot)
        # Below this, a perfect fit's loss is rounding, which must not choose the model.
        self.floor = max(1e-13 * abs(level.newton.quadratic.constant), 1e-300)
        self.noise = (max(self.solver.loss(pilot), self.floor) / self.size) ** 0.5

    def point(self, penalty: Penalty, start: Tensor) -> Tensor:
        solver = self.solver
        if not self.solves:
            return solver.sketch(penalty, start)
        if not isinstance(solver, BuckleyJames):
            return solver.solve(penalty)
        tolerance, solver.tolerance = solver.tolerance, COARSE
        coef = solver.solve(penalty, start)
        solver.tolerance = tolerance
        return coef

    def bic(self, coef: Tensor) -> float:
        loss = max(self.solver.loss(coef), self.floor)
        return self.size * math.log(loss) + self.cost * int(coef[:-1].count_nonzero())

    def grid(self) -> list[float]:
        level = self.level
        unit = level.penalty(1.0).strength
        weight, pilot = unit[:-1], level.pilot[:-1].abs()
        if not (live := weight.isfinite()).any():
            return [1.0]
        curvature = level.newton.quadratic.gram.diagonal()[:-1].clone()
        empty = self.point(Penalty(unit.masked_fill(unit > 0, torch.inf)), torch.zeros_like(unit))
        top = 1.01 * float((2 * self.solver.score(empty)[:-1].abs() / weight)[live].max())
        # Alone, a feature enters at this λ. The grid does not chase those lost in the noise.
        lift = (0.3 * self.noise / curvature.sqrt() / pilot).clamp_min(1)
        entry = 2 * curvature * pilot / weight * lift ** (1 + level.problem.options.gamma)
        if not top > 0:
            return [1.0]
        bottom = min(0.02 * float(entry[live].min()), 1e-3 * top)
        return [top * (bottom / top) ** (k / (_POINTS - 1)) for k in range(_POINTS)]

    def trace(self, grid: list[float]) -> tuple[list[Tensor], list[float]]:
        level, coefs, bics = self.level, [], []
        coef = torch.zeros_like(level.pilot)
        for lam in progress(grid, "λ path"):
            coef = self.point(level.penalty(lam), coef)
            coefs.append(coef)
            bics.append(self.bic(coef))
            if level.identified.wide and coef[:-1].count_nonzero() > self.size / 2:
                break  # further on, the fit interpolates the events
        return coefs, bics


def tune(level: Level) -> tuple[float, LambdaPath | None]:
    """The λ that the options ask for, and the path if that needed one."""
    rule = level.problem.options.lam
    lam = len(level.problem.outcome) ** 0.4 if rule == "paper" else rule
    return along_path(level, lam) if isinstance(lam, str) else (lam, None)


def along_path(level: Level, lam: float | str) -> tuple[float, LambdaPath]:
    problem, tracer = level.problem, _Tracer(level)
    grid = tracer.grid()
    coefs, bics = tracer.trace(grid)
    grid = grid[: len(coefs)]
    exact = [tracer.solves or tracer.solver.sketch_is_exact] * len(grid)
    cv = None
    if lam == "cv":
        cv = _cross_validate(level, grid)
        lam = grid[int(cv.argmin())]
    elif isinstance(lam, str):
        lam = grid[_least_bic(tracer, grid, coefs, bics, exact)]
    original = problem.design.unscale(torch.stack(coefs))
    return lam, LambdaPath(
        tau=level.tau,
        lam=original.new_tensor(grid),
        coef=original[:, :-1],
        intercept=original[:, -1],
        bic=original.new_tensor(bics),
        cv=cv,
        exact=original.new_tensor(exact, dtype=torch.bool),
    )


def _least_bic(
    tracer: _Tracer, grid: list[float], coefs: list[Tensor], bics: list[float], exact: list[bool]
) -> int:
    """Solve the best point, sketch its rivals again from there, and repeat until it stays best."""
    level = tracer.level
    while True:
        # Points closer than rounding are tied, and the larger λ wins on every machine.
        least = min(bics) + 1e-6
        best = next(k for k, bic in enumerate(bics) if bic <= least)
        if exact[best]:
            return best
        coefs[best], exact[best] = level.penalised(grid[best]), True
        bics[best] = tracer.bic(coefs[best])
        for k, lam in enumerate(grid):
            if not exact[k] and bics[k] < least + 10 * tracer.cost:
                coefs[k] = tracer.solver.sketch(level.penalty(lam), coefs[k])
                bics[k] = tracer.bic(coefs[k])
                if level.problem.imputes and torch.equal(coefs[k] != 0, coefs[best] != 0):
                    # Its sketch is rough, so one solved point speaks for each set of features.
                    bics[k] = max(bics[k], bics[best] + 1e-3)


def _cross_validate(level: Level, grid: list[float]) -> Tensor:
    """The held-out score at each λ. Each fold has its own curve, scaling and pilot."""
    problem, options = level.problem, level.problem.options
    if problem.diagnostics.events < options.cv_folds:
        raise InputError(
            f"lam='cv' needs an event in each of cv_folds={options.cv_folds} folds, but there are "
            f"{problem.diagnostics.events}. Use fewer folds, or lam='bic'."
        )
    fold = folds(problem.outcome.event, options.cv_folds, options.seed)
    total = level.pilot.new_zeros(len(grid))
    for k in progress(range(options.cv_folds), "Cross-validation"):
        training = problem.resampled((fold != k).nonzero()[:, 0])
        index = (fold == k).nonzero()[:, 0]
        design = training.design.on(problem.design.rows.select(index))
        held_out = problem.outcome[index]
        log_time = held_out.time.log()
        weights, _ = options.treatment.weigh_held_out(problem.observed[index], training.observed)
        # λ is on the scale of a sum, so it shrinks with the rows.
        ratio = len(training.outcome) / len(fold)
        coefs, _ = _Tracer(Level(training, level.tau)).trace([lam * ratio for lam in grid])
        total[len(coefs) :] = torch.inf
        for j, coef in enumerate(coefs):
            residual = log_time - design.predict(coef)
            if problem.imputes:
                score = gehan_loss(held_out.event, residual) * len(index)
            else:
                score = weights.dot(
                    expectile_loss(residual.masked_fill_(weights == 0, 0), level.tau)
                )
            total[j] += float(score) / len(fold)
    return total
