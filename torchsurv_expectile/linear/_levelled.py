"""A fit's slopes with the horizon's shrinkage taken out, so that its levels can be compared.

Pure time ratios have equal slopes at every level only without a horizon. With one, they have equal
levelled slopes. These always come from the augmented loss on the method's sample, since a
parametric model's levels would only restate that model.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._errors import InputError
from ..censoring._expectile import central_level
from ..design._rows import TensorRows
from ..design._sums import ScoreSquares
from ..design._terms import INTERCEPT, SLOPES, joined
from ._choice import two_stage_method
from ._estimate import Estimate, combine
from ._method import Method, Solution, Uncertainty
from ._problem import Problem
from .augmented._method import AugmentedMethod
from .augmented._time_ratio import Subjects, shrinkage
from .solver._solver import Refit
from .stages._method import TwoStageMethod
from .stages._stages import Stages

# A term has no test if no time ratio comes within this many standard errors of its central slope.
_MOST_MISMATCH = 0.25


def levelled(method: Method, solutions: Sequence[Solution]) -> Estimate | None:
    """Its ``refit`` has the levelled slopes, and its ``pilot`` those before levelling.

    It is None where the augmented loss cannot be fitted, as with delayed entry.
    """
    method, problem = method.unselected, method.unselected.problem
    if not problem.options.fit_intercept or method.problem.design.constant.all():
        return None
    solutions = [solution.full or solution for solution in solutions]
    try:
        if not (isinstance(method, AugmentedMethod) and method.sample.is_whole):
            method = AugmentedMethod(_augmented_problem(method), two_stage_method)
            solutions = [Stages(method, tau).unpenalised() for tau in problem.options.levels]
    except InputError:
        return None
    if any(solution.identified.wide for solution in solutions):
        return None
    return _levelled(method, [solution._replace(lam=0.0, full=None) for solution in solutions])


def _augmented_problem(method: Method) -> Problem:
    x, outcome, _ = method.sample
    options = replace(
        method.problem.options,
        censoring="aipcw",
        lam=0.0,
        curve="kaplan-meier",
        max_weight=None,
        spread="auto",
        ridge=0.0,
        treatment=None,
        treatment_horizon=None,
        stability=False,
    )
    return Problem(TensorRows(x), outcome.alone(), method.problem.terms, options)


def _levelled(method: AugmentedMethod, solutions: Sequence[Solution]) -> Estimate:
    problem, (x, outcome, _) = method.problem, method.sample
    design, levels, horizon = problem.design, problem.options.levels, problem.options.horizon
    refits = [solution.refit for solution in solutions]
    used, central = refits[0].used, central_level(levels)
    own = torch.stack([method.influences(refit).cpu() for refit in refits])
    coef = torch.stack([refit.coef[used] for refit in refits]).cpu()
    coef[:, INTERCEPT] -= math.log(horizon)

    seen = outcome.censored_at(horizon)
    rows = design.z_of(x)[:, used.to(x.device)]
    z, event, log_time, weight = (
        column.cpu().numpy()
        for column in (rows, seen.event, (seen.time / horizon).log(), seen.row_weight)
    )
    subjects = Subjects(z, event & (weight > 0), log_time, weight, 1 / seen.size_per_weight)
    of_central = own[central, :, SLOPES].numpy()
    found = shrinkage(subjects, levels, coef.numpy(), central, of_central, problem.options.target)

    own[..., SLOPES] -= torch.from_numpy(found.influences)
    squares = ScoreSquares(design.on(TensorRows(x)), outcome, own.shape[0] * own.shape[2])
    squares.add(slice(None), torch.cat([*own], dim=1).to(x.device), outcome.row_weight)
    covariance = squares.total().to(design.solve_device)
    errors = covariance.diagonal().sqrt().view(len(levels), -1)
    is_unmatched = errors.new_tensor(abs(found.mismatch)) > _MOST_MISMATCH * errors[central, SLOPES]

    moved = []
    for solution, values in zip(solutions, found.values, strict=True):
        shifted = solution.refit.coef.clone()
        shifted[used] -= joined(shifted.new_tensor(values), 0.0)
        refit = solution.refit
        moved.append(solution._replace(pilot=refit.coef, refit=refit._replace(coef=shifted)))
    estimate, _ = combine(
        _WithSandwich(method, covariance, own - own[central]),
        moved,
        is_full=problem.options.lam != 0,
    )
    assert estimate.stderr is not None
    estimate.stderr[:, used.nonzero()[:-1, 0][is_unmatched]] = torch.nan
    return estimate


class _WithSandwich(AugmentedMethod):
    """The method with a given sandwich, to which it adds the usual allowances."""

    def __init__(self, method: TwoStageMethod, covariance: Tensor, gaps: Tensor) -> None:
        self.problem, self._known = method.problem, covariance
        self._gaps = dict(zip(method.problem.options.levels, gaps, strict=True))
        self.sample = method.sample

    def uncertainty(self, solutions: Sequence[Solution]) -> Uncertainty:
        return self.uncertainty_by("sandwich", solutions)

    def sandwich(self, refits: Sequence[Refit]) -> tuple[Tensor, list[str]]:
        return self._known.clone(), []

    def influences(self, refit: Refit) -> Tensor:
        """Those on the level's gap from the central one, which is what is tested."""
        return self._gaps[refit.tau].to(self.sample.x.device)
