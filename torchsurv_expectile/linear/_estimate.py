"""A whole linear fit: every level, the refit and its uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ..design._layout import SLOPES
from ._groups import few_events, no_events_notes
from ._problem import Problem, Stages
from ._solution import Solution, not_converged_note
from .solver._solver import Refit
from .stages._path import LambdaPath, along_path, tune
from .stages._uncertainty import uncertainty
from .wide._stages import solve_wide


@dataclass
class Estimate:
    """What a linear fit found. Coefficient tables have shape (k, p + 1), the intercept last."""

    lam: Tensor
    pilot: Tensor
    coef: Tensor
    refit: Tensor
    stderr: Tensor | None
    covariance: Tensor | None
    """Of the refit's numbers that are not NaN, one level after another."""
    frequency: Tensor | None
    scale: Tensor
    paths: list[LambdaPath]
    stderr_method: str | None
    converged: bool


def conclude(stages: Stages, lam: float, coef: Tensor, path: LambdaPath | None) -> Solution:
    """Add to a level's penalised coefficients their refit."""
    used = stages.usable.clone()
    identified = stages.identified
    refit = stages.pilot
    notes = stages.notes
    if lam > 0:
        used[SLOPES] &= ((coef != 0) | (stages.penalty(lam).strength == 0))[SLOPES]
        identified = stages.identify(used)
        refit = stages.solver.solve(identified.penalty)
    if not (converged := stages.solver.converged):
        notes = [*notes, not_converged_note(stages.tau)]
    if path is None and stages.problem.options.path and lam > 0:
        _, path = along_path(stages, lam)  # last, so that asking for it changes nothing else
    refitted = Refit(stages.tau, refit, used, identified.penalty.ridge)
    return Solution(lam, stages.pilot, coef, refitted, identified, path, converged, notes)


def solve_level(problem: Problem, tau: float) -> Solution:
    if problem.is_wide:
        return solve_wide(problem, tau)
    stages = Stages(problem, tau)
    lam, path = tune(stages)
    return conclude(stages, lam, stages.penalised(lam), path)


def combine(problem: Problem, solutions: Sequence[Solution]) -> tuple[Estimate, list[str]]:
    """The estimate, and the notes for the user."""
    design, method = problem.design, problem.method
    lams, refits = [s.lam for s in solutions], [s.refit for s in solutions]
    groups = []
    if not problem.is_wide:
        groups = few_events(
            problem.terms, design.rows, method.observed, method.sample, problem.options.horizon
        )
    found = uncertainty(problem, lams, refits, [s.identified for s in solutions], groups)
    tables = [torch.stack([s.pilot, s.coef, s.refit.coef]) for s in solutions]
    pilot, coef, refit = design.unscale(torch.stack(tables, dim=1))
    estimate = Estimate(
        lam=coef.new_tensor(lams),
        pilot=pilot,
        coef=coef,
        refit=refit.masked_fill_(~torch.stack([r.used for r in refits]), torch.nan),
        stderr=found.stderr,
        covariance=found.covariance,
        frequency=found.frequency,
        scale=design.scale.to(coef.device),
        paths=[solution.path for solution in solutions if solution.path is not None],
        stderr_method=found.kind,
        converged=all(solution.converged for solution in solutions),
    )
    notes = no_events_notes(groups) + method.notes() + [note for s in solutions for note in s.notes]
    return estimate, list(dict.fromkeys(notes + found.notes))
