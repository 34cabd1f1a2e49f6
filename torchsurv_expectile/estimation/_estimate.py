"""A whole linear fit: every level, the refit and its uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..linear._identify import Identified
from ..linear._layout import SLOPES
from ..linear._solver import Refit
from ._path import LambdaPath, along_path, tune
from ._problem import Problem, Stages
from ._resampling import resample


class Solution(NamedTuple):
    """One level's coefficients, on the standardised scale."""

    lam: float
    pilot: Tensor
    coef: Tensor
    refit: Refit
    identified: Identified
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


def conclude(stages: Stages, lam: float, coef: Tensor, path: LambdaPath | None) -> Solution:
    """Add to a level's penalised coefficients their refit."""
    used, identified, refit, notes = (
        stages.usable.clone(),
        stages.identified,
        stages.pilot,
        stages.notes,
    )
    if lam > 0:
        used[SLOPES] &= coef[SLOPES] != 0
        identified = stages.identify(used)
        refit = stages.solver.solve(identified.penalty)
    if not (converged := stages.solver.converged):
        notes = [
            *notes,
            f"The fit at tau={stages.tau:g} did not converge, so its coefficients are approximate. "
            "Nearly collinear features or very few events are the usual cause.",
        ]
    if path is None and stages.problem.options.path and lam > 0:
        _, path = along_path(stages, lam)  # last, so that asking for it changes nothing else
    refitted = Refit(stages.tau, refit, used, identified.penalty.ridge)
    return Solution(lam, stages.pilot, coef, refitted, identified, path, converged, notes)


def solve_level(problem: Problem, tau: float) -> Solution:
    stages = Stages(problem, tau)
    lam, path = tune(stages)
    return conclude(stages, lam, stages.penalised(lam), path)


def _sandwich_stderr(problem: Problem, solution: Solution) -> tuple[Tensor, list[str]]:
    design, refit = problem.design, solution.refit
    if solution.identified.wide:
        return torch.full_like(refit.coef, torch.nan), []
    index, covariance = refit.used.nonzero()[:, 0], refit.coef.new_zeros(2 * refit.coef.shape)
    covariance[index[:, None], index], notes = problem.method.sandwich(design, [refit])
    return design.unscale(design.unscale(covariance).T).diagonal().sqrt(), notes


def combine(problem: Problem, solutions: Sequence[Solution]) -> tuple[Estimate, list[str]]:
    """The estimate, and the notes for the user."""
    design, options, method = problem.design, problem.options, problem.method
    notes = method.notes() + [note for solution in solutions for note in solution.notes]
    lams, used = [s.lam for s in solutions], torch.stack([s.refit.used for s in solutions])
    known = used & ~torch.stack([s.identified.undetermined for s in solutions])
    kind: str | None = options.stderr
    stderr = frequency = None
    if kind == "auto":
        kind, skipped = method.automatic_stderr(options, design.width)
        notes += skipped
    if kind == "sandwich":
        found = [_sandwich_stderr(problem, solution) for solution in solutions]
        stderr = torch.stack([errors for errors, _ in found])
        notes += [note for _, own in found for note in own]
    elif kind is not None:
        stderr, frequency, lost = resample(problem, lams, used, bootstrap=kind == "bootstrap")
        notes += lost if torch.equal(known, used) else []
    # A fit through every event has no residuals to measure its noise by.
    known &= used.sum(1, keepdim=True) < method.diagnostics.events
    tables = [torch.stack([s.pilot, s.coef, s.refit.coef]) for s in solutions]
    pilot, coef, refit = design.unscale(torch.stack(tables, dim=1))
    estimate = Estimate(
        lam=coef.new_tensor(lams),
        pilot=pilot,
        coef=coef,
        refit=refit.masked_fill_(~used, torch.nan),
        stderr=None if stderr is None else stderr.masked_fill_(~known, torch.nan),
        frequency=frequency,
        scale=design.scale.to(coef.device),
        paths=[solution.path for solution in solutions if solution.path is not None],
        stderr_method=kind,
        converged=all(solution.converged for solution in solutions),
    )
    return estimate, list(dict.fromkeys(notes))
