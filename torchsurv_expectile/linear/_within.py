"""A fit's effects within follow-up, to stand beside those that rest on the law's tail."""

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from ..design._layout import SLOPES
from ..design._rows import TensorRows
from ._choice import two_stage_method
from ._estimate import combine
from ._method import Method
from ._problem import Problem


class Within(NamedTuple):
    """Each has shape (k, p)."""

    refit: Tensor
    stderr: Tensor
    degrees: Tensor | None


def within_follow_up(method: Method, horizon: float) -> Within:
    """All the terms, fitted to min(T, horizon) on the method's sample.

    It is what the same call would give with that horizon and no selection.
    """
    problem, sample = method.unselected.problem, method.sample
    options = replace(
        problem.options,
        horizon=horizon,
        lam=0.0,
        stderr="sandwich",
        path=False,
        treatment_horizon=None,
        stability=False,
    )
    whole = Problem(TensorRows(sample.x), sample.outcome, problem.terms, options)
    restricted = two_stage_method(whole.comparing(problem.compared))
    solutions = [restricted.solve(tau) for tau in options.levels]
    estimate, _ = combine(restricted, solutions, is_full=problem.options.lam != 0)
    assert estimate.stderr is not None
    degrees = None if estimate.degrees is None else estimate.degrees[:, SLOPES]
    return Within(estimate.refit[:, SLOPES], estimate.stderr[:, SLOPES], degrees)
