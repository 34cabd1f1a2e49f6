"""From a cohort that has been read to the result of its linear fit."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from .._errors import Caution, InputError, Note, counted
from .._support import AIPCW, require_supported
from .._tensors import weighted_quantiles
from ..censoring._at_risk import late_time
from ..censoring._expectile import central_level
from ..censoring._outcome import Outcome
from ..data._schema import Schema
from ..data._split import Split
from ..data._start_stop import START_STOP_REASON, is_start_stop
from ..design._design import check_wide_width, check_width
from ..design._sample import in_memory
from ..design._terms import SLOPES, Effect
from ..linear._choice import method_for, two_stage_method
from ..linear._comparison import compare, moved_by_levels, within_follow_up
from ..linear._estimate import Estimate, combine
from ..linear._levelled import levelled
from ..linear._method import Method, Solution
from ..linear._selection import stability
from ..linear._tail import MUCH_TAIL, least_share_on_tail, level_cautions
from ..linear.stages._groups import two_valued
from ..options._fits import LinearOptions
from ..results._record import Tail, WithinFollowUp
from ..results._result import LinearResult, Prediction, linear_log_time
from ..results.analysis._checks import MOST_FEATURES, group_checks, linear_advice, misfit_notes
from ..results.analysis._coefficients import basis_of, has_ridge
from ..results.analysis._explanation import typical_row
from ..results.analysis._inference import uncompared_notes
from ..results.analysis._observed import plain
from ..results.analysis._process import has_process, on_tail
from ..treatment._summary import compare_arms
from ._joining import compare_incidences, competitor_notes, fit_pooled, join_causes
from ._performance import cross_validated
from ._record import limits_of, record_of


def width_check(options: LinearOptions) -> Callable[[int], None]:
    """What refuses more covariates than the method could ever take."""
    return check_wide_width if options.censoring_method.is_parametric else check_width


def fit_split(split: Split, options: LinearOptions) -> LinearResult:
    is_augmented = options.censoring_method.is_augmented
    if options.horizon == "auto" or (options.horizon is None and is_augmented):
        origin = split.origin.with_horizon(
            split.training.outcome, "auto", is_augmented=is_augmented
        )
        split, options = split._replace(origin=origin), options.up_to(origin.horizon)
    if split.training.outcome.imputation is not None:
        return fit_pooled(split, options, _solved)
    return _solved(method_for(*split.training, split.origin.schema.layout, options), split)


def _solved(method: Method, split: Split) -> LinearResult:
    return finish(method, [method.solve(tau) for tau in method.problem.options.levels], split)


def finish(method: Method, solutions: Sequence[Solution], split: Split) -> LinearResult:
    """Add to the levels' solutions their errors, curves, checks and what else was asked for."""
    options, outcome = method.problem.options, method.problem.observed
    own = _one_cause(method, solutions, split)
    causes = [own]
    if outcome.competing is not None:
        try:
            other = method.again(method.problem.for_competing_event())
        except InputError as error:
            raise InputError(
                f"The competing cause, with {counted(outcome.swapped().events, 'event')}, cannot "
                f"be fitted. With so few, count them as censored. {error}"
            ) from None
        causes.append(_one_cause(other, [other.solve(tau) for tau in options.levels], split))
        x = method.sample.x
        first, second = (cause.result for cause in causes)
        predictions = first.predict_alone(x), second.predict_alone(x)
        join_causes(first, second, predictions, method.sample.outcome)
        first.record.notes += competitor_notes(first.record, second.record)
    for cause in causes:
        _add_what_was_asked(cause, split)
    return own.result


class _Cause(NamedTuple):
    """One cause's fit, with what is needed to go on."""

    result: LinearResult
    method: Method
    features: Tensor
    """The method's sample, before any formula."""
    tail: float


def _one_cause(method: Method, solutions: Sequence[Solution], split: Split) -> _Cause:
    problem, sample = method.problem, method.sample
    options, schema = problem.options, split.origin.schema
    estimate, solver_notes = combine(method, solutions)
    remarks = method.remarks()
    comparison = compare(method, estimate, remarks.compare_with) if remarks.compare_with else []
    notes = comparison + remarks.notes + solver_notes + _no_intercept_notes(schema, options)
    notes = list(dict.fromkeys(notes))
    remarks = remarks._replace(notes=notes)

    model = method.curves(solutions)
    log_time = linear_log_time(estimate.coef, sample.x)
    prediction = Prediction.of(sample.x, log_time, options.levels, model)
    record = record_of(
        options.given(), split.origin, problem.follow_up, remarks, model, prediction, sample.outcome
    )
    result = LinearResult(record, estimate)

    features = sample.x if split.features is None else in_memory(split.features, sample.chosen)
    effects = _worth_checking(schema, estimate)
    is_checkable = options.censoring_method.compares_levels and not remarks.overfits
    # A large fit that is already in doubt does not wait for the checks.
    if is_checkable and (sample.is_whole or not remarks.compare_with):
        followed = sample.outcome.censored_at(options.horizon)
        record.checks = group_checks(features, effects, prediction.curves, followed)
        if not remarks.compare_with:  # the doubts say more
            record.notes += misfit_notes(record.checks, linear_advice(options.censoring_method))
    record.spans = _spans(schema, features, sample.outcome)
    record.limits = limits_of(schema, features, is_whole=sample.is_whole)
    record.typical = typical_row(schema, features, sample.outcome.case_weights)
    record.two_valued = two_valued(sample.x, step=1).tolist()
    _add_across_levels(result, method, solutions)
    return _Cause(result, method, features, remarks.tail)


def _add_across_levels(result: LinearResult, method: Method, solutions: Sequence[Solution]) -> None:
    """What rests on the tail; or with a horizon, what it alone does to the slopes."""
    record, options, basis = result.record, method.problem.options, basis_of(result)
    if options.horizon is None:
        record.tail, cautions = _tail(method, solutions)
        record.notes += cautions
    elif has_process(result) and not has_ridge(result):
        result.estimate.levelled = levelled(method, solutions)
    if basis is not None and not has_ridge(result):
        record.notes += moved_by_levels(method, basis.estimate)


def _tail(method: Method, solutions: Sequence[Solution]) -> tuple[Tail | None, list[str]]:
    """A fit at 0.5 alone asks nothing of the levels, and each method has its own note for it."""
    options, follow_up = method.problem.options, method.problem.follow_up
    shares = [s for solution in solutions if (s := method.tail_share(solution)) is not None]
    if not shares:
        return None, []
    if options.levels == (0.5,):
        is_much = options.censoring_method.is_parametric and shares[0] >= MUCH_TAIL
        return Tail(shares=shares, is_on_tail=[is_much]), []
    compares, least = options.censoring_method.compares_levels, least_share_on_tail(follow_up)
    is_on_tail = [compares and share >= least for share in shares]
    remedy = "set censoring='aipcw' and a horizon inside follow-up"
    try:
        require_supported({AIPCW: True} | follow_up.observed.traits)
    except InputError:
        remedy = "set a horizon inside follow-up"
    cautions = level_cautions(options.levels, shares, is_on_tail, remedy)
    return Tail(shares=shares, is_on_tail=is_on_tail), cautions


def _add_what_was_asked(cause: _Cause, split: Split) -> None:
    result, method = cause.result, cause.method
    record, options = result.record, method.problem.options
    if options.treatment is not None:
        record.notes += _add_treatment(cause, split)
    is_on_tail = cause.tail >= MUCH_TAIL or on_tail(result)[central_level(options.levels)]
    is_extrapolated = options.censoring_method.is_parametric and is_on_tail
    if is_extrapolated and basis_of(result) is not None and not has_ridge(result):
        _add_within(method, result)
    if options.stability:
        result.estimate.stability, notes = stability([method.problem], two_stage_method)
        record.notes += notes
    record.notes += uncompared_notes(result)
    if options.cross_validate:
        record.performance = cross_validated(method)


def _add_treatment(cause: _Cause, split: Split) -> list[str]:
    """Add the treatment's adjusted results to a cause's record, and return their notes."""
    result, problem = cause.result, cause.method.problem
    outcome, sample = problem.observed, cause.method.sample._replace(x=cause.features)
    subject = outcome.cluster if outcome.subject is None else outcome.subject
    if outcome.entry is not None and is_start_stop(replace(outcome, subject=subject)):
        note = Note(
            f"The treatment's adjusted curves are left out, since {START_STOP_REASON}.",
            "adjusted_curves_left_out",
        )
        return [note]
    rows = problem.design.rows if split.features is None else split.features
    if outcome.competing is not None:
        result.record.incidences, notes = compare_incidences(result, rows, outcome, sample)
        return notes
    effects = _worth_checking(result.schema, result.estimate)
    result.record.treatment, notes = compare_arms(result, rows, outcome, sample, effects)
    return notes


def _no_intercept_notes(schema: Schema, options: LinearOptions) -> list[str]:
    if schema.formula is None:
        has_reference = any(feature.levels is not None for feature in schema.features)
    else:
        has_reference = schema.formula.has_reference()
    note = Caution(
        "Without an intercept, a category's reference level still has no column, so its log time "
        "is held at 0 and the other effects are distorted. Leave fit_intercept true, which fits "
        "the same model as a column for each level would.",
        "reference_without_column",
    )
    return [note] if has_reference and not options.fit_intercept else []


def _worth_checking(schema: Schema, estimate: Estimate) -> list[Effect]:
    """The covariates, or of very many those with the largest effects."""
    effects = [e for e in schema.feature_effects if e.columns]
    if schema.formula is None and len(effects) > MOST_FEATURES:
        sizes = (estimate.pilot[:, SLOPES] * estimate.scale).abs().amax(0).tolist()
        effects.sort(key=lambda effect: -max(sizes[j] for j in effect.columns))
    return effects[:MOST_FEATURES]


def _add_within(method: Method, result: LinearResult) -> None:
    """The effects up to the treatment's horizon, if follow-up reaches it, or else a late time."""
    sample, treatment = method.sample, result.record.treatment
    horizon = late_time(sample.outcome)
    if result.record.incidences is not None:
        horizon = result.record.incidences["horizon"]
    elif treatment is not None and not any(treatment["means"]["beyond_follow_up"]):
        horizon = treatment["horizon"]
    elif treatment is not None and "earlier" in treatment:
        horizon = treatment["earlier"]["horizon"]
    try:
        found = within_follow_up(method, horizon)
    except InputError:  # such as no event before that time; it must not cost the user the fit
        return
    assert found.stderr is not None
    within = WithinFollowUp(
        horizon=horizon,
        refit=plain(found.refit[:, SLOPES], digits=15),
        stderr=plain(found.stderr[:, SLOPES], digits=15),
        rows=None if sample.is_whole else len(sample.x),
    )
    if found.degrees is not None:
        within["degrees"] = plain(found.degrees[:, SLOPES])
    result.record.within, result.estimate.within = within, found


def _spans(schema: Schema, features: Tensor, outcome: Outcome) -> dict[str, list[float]]:
    """The 2nd, 50th and 98th percentiles of each number that has a spline."""
    factors = () if schema.formula is None else schema.formula.factors
    curved = {name for factor in factors if factor.basis for name in factor.reads}
    spans = {}
    for effect in schema.feature_effects:
        if effect.name in curved and effect.levels is None:
            values = features[:, effect.columns.start]
            spans[effect.name] = weighted_quantiles(
                values, outcome.row_weight, [0.02, 0.5, 0.98]
            ).tolist()
    return spans
