"""A whole linear fit: every level, the refit and its uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..censoring._outcome import central_level
from ._path import LambdaPath, along_path, tune
from ._problem import Level, Problem
from ._resampling import resample
from ._sandwich import sandwich, weights_are_estimated

# "auto" runs the bootstrap up to this much work, a minute or two on two cores.
_BOOTSTRAP_WORK = 2.5e7


class Solution(NamedTuple):
    """One level's coefficients, the intercept last, in original units."""

    lam: float
    pilot: Tensor
    coef: Tensor
    refit: Tensor
    stderr: Tensor
    used: Tensor
    tangled: Tensor
    path: LambdaPath | None
    converged: bool
    notes: list[str]


@dataclass
class Estimate:
    """What a linear fit found. Coefficient tables have shape (k, p + 1), the intercept last."""

    lam: Tensor
    pilot: Tensor
    coef: Tensor
    refit: Tensor
    stderr: Tensor | None
    frequency: Tensor | None
    scale: Tensor
    paths: list[LambdaPath]
    stderr_method: str | None
    converged: bool


def _stderr_method(problem: Problem) -> tuple[str | None, list[str]]:
    options = problem.options
    if options.stderr != "auto":
        return options.stderr, []
    if not options.treatment.imputes:
        return "sandwich", []
    rows, width = len(problem.outcome) + 2_000, problem.design.width
    if options.n_resamples * len(options.levels) * rows * (20 + width) <= _BOOTSTRAP_WORK:
        return "bootstrap", []
    return None, [
        "Standard errors were skipped: with imputation they need the bootstrap, which would fit "
        f"this cohort {options.n_resamples} more times. Set stderr to 'bootstrap' to run it."
    ]


def conclude(level: Level, lam: float, coef: Tensor, path: LambdaPath | None) -> Solution:
    """Add to a level's penalised coefficients their refit and, if asked for, its sandwich."""
    problem, design = level.problem, level.problem.design
    used = level.usable.clone()
    if lam > 0:
        used[:-1] &= coef[:-1] != 0
    identified = level.identify(used) if lam > 0 else level.identified
    refit = level.solver.solve(identified.penalty) if lam > 0 else level.pilot
    stderr, notes = torch.full_like(coef, torch.nan), list(level.notes)
    if _stderr_method(problem)[0] == "sandwich" and not identified.wide:
        covariance = sandwich(level, refit, used, identified.penalty.ridge)
        stderr = design.unscale(design.unscale(covariance).T).diagonal().sqrt()
        if not weights_are_estimated(level):
            notes.append("The sandwich treats these weights as fixed, which tends to widen it.")
    if not (converged := level.solver.converged):
        notes.append(
            f"The fit at tau={level.tau:g} did not converge, so its coefficients are approximate. "
            "Nearly collinear features or very few events are the usual cause."
        )
    if path is None and problem.options.path and lam > 0:
        _, path = along_path(level, lam)  # last, so that asking for it changes nothing else
    pilot, coef, refit = design.unscale(torch.stack([level.pilot, coef, refit]))
    return Solution(
        lam, pilot, coef, refit, stderr, used, identified.tangled, path, converged, notes
    )


def solve_level(problem: Problem, tau: float) -> Solution:
    level = Level(problem, tau)
    lam, path = tune(level)
    return conclude(level, lam, level.penalised(lam), path)


def combine(problem: Problem, solutions: Sequence[Solution]) -> tuple[Estimate, Tensor, list[str]]:
    """The estimate, the predictions at the central level, and the notes for the user."""
    design, options = problem.design, problem.options

    def stacked(name: str) -> Tensor:
        return torch.stack([getattr(solution, name) for solution in solutions])

    method, method_notes = _stderr_method(problem)
    notes = [*options.treatment.follow_up_notes(problem.diagnostics), *problem.notes]
    notes += [note for solution in solutions for note in solution.notes] + method_notes
    lams, used, coef = [solution.lam for solution in solutions], stacked("used"), stacked("coef")
    known = used & ~stacked("tangled")
    stderr, frequency = stacked("stderr"), None
    if method in ("bootstrap", "jackknife"):
        stderr, frequency, lost = resample(problem, lams, used, bootstrap=method == "bootstrap")
        notes += lost if torch.equal(known, used) else []
    # A fit through every event has no residuals to measure its noise by.
    known &= used.sum(1, keepdim=True) < problem.diagnostics.events
    estimate = Estimate(
        lam=coef.new_tensor(lams),
        pilot=stacked("pilot"),
        coef=coef,
        refit=stacked("refit").masked_fill_(~used, torch.nan),
        stderr=None if method is None else stderr.masked_fill_(~known, torch.nan),
        frequency=frequency,
        scale=design.scale.to(coef.device),
        paths=[solution.path for solution in solutions if solution.path is not None],
        stderr_method=method,
        converged=all(solution.converged for solution in solutions),
    )
    central = design.rescale(coef[central_level(options.levels)])
    return estimate, design.predict(central), list(dict.fromkeys(notes))
