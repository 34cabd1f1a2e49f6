"""The one place where a cohort's method is chosen."""

from .._support import WIDE, require_supported
from ..censoring._horizon import require_earlier_event
from ..censoring._methods import load_class
from ..censoring._outcome import Outcome, Tally
from ..design._design import check_wide_width, check_width
from ..design._rows import Rows
from ..design._terms import Terms
from ..options._fits import LinearOptions
from ._method import Method
from ._problem import Problem
from ._selection import SharedSelection
from .parametric._wide import WideMethod
from .stages._method import TwoStageMethod

_MOST_WIDE_ROWS, _LEAST_WIDE_TERMS = 10_000, 10


def method_for(rows: Rows, outcome: Outcome, terms: Terms, options: LinearOptions) -> Method:
    is_wide = _suits_wide(outcome, terms, options)
    require_supported(options.traits | outcome.traits | {WIDE: is_wide})
    if options.censoring_method.is_augmented:
        require_earlier_event(outcome, options.horizon)
    if is_wide:
        check_wide_width(rows.width)
        return WideMethod(Problem(rows, outcome, terms, options))
    check_width(rows.width)
    problem = Problem(rows, outcome, terms, options)
    if options.shares_selection:
        return SharedSelection(problem, two_stage_method)
    return two_stage_method(problem)


def _suits_wide(outcome: Outcome, terms: Terms, options: LinearOptions) -> bool:
    """Whether the terms outnumber the events, and nothing is asked that a wide fit lacks."""
    is_plain = options.fit_intercept and not terms.grouped and not isinstance(options.spread, list)
    return (
        options.censoring_method.is_parametric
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
    method = problem.options.censoring_method
    kind = load_class(method.linear_if_uncensored if is_uncensored else method.linear)
    return kind(problem, two_stage_method)
