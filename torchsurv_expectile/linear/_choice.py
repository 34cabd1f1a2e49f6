"""The one place where a cohort's method is chosen.

With nothing censored, every method is ordinary expectile regression: each weight is 1.
"""

from collections.abc import Sequence

from torch import Tensor

from .._support import WIDE, require_supported
from ..censoring._outcome import Outcome, Tally
from ..design._design import check_wide_width, check_width
from ..design._rows import Rows
from ..design._terms import Terms
from ._buckley_james import BuckleyJamesMethod
from ._ipcw import IPCWMethod, weighted_sandwich, weighted_scorer, weighted_solver
from ._method import Method
from ._options import Options
from ._problem import Problem
from ._selection import SharedSelection
from .parametric._method import ParametricMethod
from .parametric._wide import WideMethod
from .solver._solver import Refit, Solver
from .stages._method import TwoStageMethod
from .stages._stages import Criterion, Scorer, log_loss_criterion

_MOST_WIDE_ROWS, _LEAST_WIDE_TERMS = 10_000, 10


def method_for(rows: Rows, outcome: Outcome, terms: Terms, options: Options) -> Method:
    is_wide = _suits_wide(outcome, terms, options)
    require_supported(options.traits | outcome.traits | {WIDE: is_wide})
    if is_wide:
        check_wide_width(rows.width)
        return WideMethod(Problem(rows, outcome, terms, options))
    check_width(rows.width)
    problem = Problem(rows, outcome, terms, options)
    if options.shares_selection:
        return SharedSelection(problem, two_stage_method)
    return two_stage_method(problem)


def _suits_wide(outcome: Outcome, terms: Terms, options: Options) -> bool:
    """Whether the terms outnumber the events, and nothing is asked that a wide fit lacks."""
    is_plain = options.fit_intercept and not terms.grouped and not isinstance(options.spread, list)
    return (
        options.handling.is_parametric
        and is_plain
        and options.stderr in ("auto", None)
        and len(outcome) <= _MOST_WIDE_ROWS
        and not isinstance(outcome, Tally)
        and outcome.upper is None
        and outcome.competing is None
        and len(terms.names) >= max(outcome.censored_at(options.horizon).events, _LEAST_WIDE_TERMS)
    )


def two_stage_method(problem: Problem) -> TwoStageMethod:
    """Folds and resamples come back here, since one may happen to have no censored row."""
    observed = problem.observed
    is_uncensored = (
        bool(problem.follow_up.restricted.event.all())
        and observed.entry is None
        and observed.upper is None
        and not isinstance(observed, Tally)  # the ordinary solver needs each row's time
    )
    kind: type[TwoStageMethod] = IPCWMethod
    if problem.options.censoring == "impute":
        kind = UncensoredBuckleyJames if is_uncensored else BuckleyJamesMethod
    elif problem.options.censoring == "model":
        kind = UncensoredParametric if is_uncensored else ParametricMethod
    return kind(problem, two_stage_method)


def _is_uncensored(problem: Problem, held_out: Outcome) -> bool:
    return bool(held_out.restricted(problem.options.horizon).event.all())


class UncensoredParametric(ParametricMethod):
    """The model still gives the curves and the ridge."""

    @property
    def _compares_levels(self) -> bool:
        return False  # no row is censored, so the model cannot shrink a difference

    def leverage_left(self, coefficients: int) -> float:
        return 1.0

    def solver(self, tau: float) -> Solver:
        return weighted_solver(self.problem, tau)

    def criterion(self, solver: Solver, pilot: Refit) -> Criterion:
        return log_loss_criterion(solver, self.problem.follow_up.restricted.effective_events)

    def fold_scorer(self, rows: Rows, held_out: Outcome, tau: float) -> Scorer:
        if _is_uncensored(self.problem, held_out):
            return weighted_scorer(self.problem, rows, held_out, tau)
        return super().fold_scorer(rows, held_out, tau)

    def sandwich(self, refits: Sequence[Refit]) -> tuple[Tensor, list[str]]:
        return weighted_sandwich(self.problem, refits)


class UncensoredBuckleyJames(BuckleyJamesMethod):
    def solver(self, tau: float) -> Solver:
        return weighted_solver(self.problem, tau)

    def fold_scorer(self, rows: Rows, held_out: Outcome, tau: float) -> Scorer:
        if _is_uncensored(self.problem, held_out):
            return weighted_scorer(self.problem, rows, held_out, tau)
        return super().fold_scorer(rows, held_out, tau)
