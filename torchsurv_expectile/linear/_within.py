"""A fit's effects within follow-up, to stand beside those that rest on the law's tail."""

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from ..design._layout import SLOPES
from ..design._rows import TensorRows
from ._choice import method_for
from ._estimate import combine
from ._method import Method
from ._solution import Solution
from .solver._solver import Refit
from .stages._method import TwoStageMethod
from .stages._stages import Stages


class Within(NamedTuple):
    """Each has shape (p,), and is NaN for a term that was not selected."""

    refit: Tensor
    stderr: Tensor


def within_follow_up(method: Method, solution: Solution, horizon: float) -> Within:
    """The terms that ``solution`` selected, fitted to min(T, horizon) on the method's sample.

    Without selection it is what the same call would give with that horizon.
    """
    problem, sample, tau = method.problem, method.sample, solution.refit.tau
    options = replace(
        problem.options,
        horizon=horizon,
        lam=0.0,
        stderr="sandwich",
        path=False,
        treatment_horizon=None,
    )
    restricted = method_for(TensorRows(sample.x), sample.outcome, problem.terms, options)
    assert isinstance(restricted, TwoStageMethod)
    stages = Stages(restricted, tau)
    used = solution.refit.used & stages.usable
    identified = stages.identify(used)
    coef = stages.solver.solve(identified.penalty)
    refit = Refit(tau, coef, used, identified.penalty.ridge)
    refitted = Solution(0.0, coef, coef, refit, identified, None, stages.solver.converged, [])
    estimate, _ = combine(restricted, [refitted])
    assert estimate.stderr is not None
    return Within(estimate.refit[0, SLOPES], estimate.stderr[0, SLOPES])
