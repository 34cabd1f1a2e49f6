"""A whole linear fit: every level, the refit and its uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from ._method import Method
from ._solution import LambdaPath, Solution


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
    degrees: Tensor | None = None
    """For pooled imputations, the degrees of freedom of each standard error."""
    missing_information: Tensor | None = None


def combine(method: Method, solutions: Sequence[Solution]) -> tuple[Estimate, list[str]]:
    """The levels' solutions in original units, with their standard errors; and their notes."""
    design = method.problem.design
    uncertainty = method.uncertainty(solutions)
    pilot = design.unscale(torch.stack([solution.pilot for solution in solutions]))
    coef = design.unscale(torch.stack([solution.coef for solution in solutions]))
    refit = design.unscale(torch.stack([solution.refit.coef for solution in solutions]))
    used = torch.stack([solution.refit.used for solution in solutions])
    estimate = Estimate(
        lam=coef.new_tensor([solution.lam for solution in solutions]),
        pilot=pilot,
        coef=coef,
        refit=refit.masked_fill_(~used, torch.nan),
        stderr=uncertainty.stderr,
        covariance=uncertainty.covariance,
        frequency=uncertainty.frequency,
        scale=design.scale.to(coef.device),
        paths=[solution.path for solution in solutions if solution.path is not None],
        stderr_method=uncertainty.kind,
        converged=all(solution.converged for solution in solutions),
    )
    notes = [note for solution in solutions for note in solution.notes]
    return estimate, [*notes, *uncertainty.notes]
