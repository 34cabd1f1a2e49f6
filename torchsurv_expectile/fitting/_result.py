"""From a cohort that has been read to the result of its linear fit."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from ..censoring._curves import Curves
from ..censoring._outcome import Outcome
from ..censoring._split import weighted_quantiles
from ..data._schema import Schema
from ..data._split import Split
from ..design._layout import SLOPES
from ..design._sample import in_memory
from ..design._terms import Effect
from ..fits._result import LinearResult, Prediction, linear_log_time
from ..fits.analysis._adjusted import Adjusted
from ..fits.analysis._checks import MOST_FEATURES, check_fit, misfit_notes
from ..fits.analysis._panels import plain, plot_times
from ..linear._choice import method_for
from ..linear._comparison import compare
from ..linear._estimate import Estimate, combine
from ..linear._method import Method
from ..linear._options import Options
from ..linear._solution import Solution
from ..linear.stages._groups import two_valued
from ._performance import cross_validated
from ._record import record_of


def fit_split(split: Split, options: Options) -> LinearResult:
    method = method_for(*split.training, split.origin.schema.layout, options)
    return finish(method, [method.solve(tau) for tau in options.levels], split)


def finish(method: Method, solutions: Sequence[Solution], split: Split) -> LinearResult:
    """Add to the levels' solutions their errors, curves, checks and what else was asked for."""
    problem, sample = method.problem, method.sample
    options, schema = problem.options, split.origin.schema
    estimate, solver_notes = combine(method, solutions)
    account = method.account()
    comparison = compare(method, estimate, account.rival) if account.rival else []
    notes = list(dict.fromkeys(comparison + account.notes + solver_notes))
    account = account._replace(notes=notes)

    model = method.curves(solutions)
    log_time = linear_log_time(estimate.coef, sample.x)
    prediction = Prediction.of(sample.x, log_time, options.levels, model)
    record = record_of(
        options.given(), split.origin, problem.follow_up, account, model, prediction, sample.outcome
    )
    result = LinearResult(record, estimate)

    features = sample.x if split.features is None else in_memory(split.features, sample.chosen)
    is_checkable = options.handling.compares_levels and not account.overfits
    # A large fit that is already in doubt does not wait for the checks.
    if is_checkable and (sample.is_whole or not account.rival):
        effects = _worth_checking(schema, estimate)
        followed = sample.outcome.censored_at(options.horizon)
        record.checks = check_fit(features, effects, prediction.curves, followed)
        if not account.rival:  # the doubts say more
            record.notes += misfit_notes(record.checks)
    if options.treatment is not None:
        adjusted = Adjusted(result, features, sample.outcome, options.treatment)
        record.treatment = _treatment(adjusted, sample.outcome, prediction.curves, options)
    if options.cross_validate:
        record.performance = cross_validated(method)
    record.spans = _spans(schema, features, sample.outcome)
    record.two_valued = two_valued(sample.x, step=1).tolist()
    return result


def _worth_checking(schema: Schema, estimate: Estimate) -> list[Effect]:
    """The features, or of very many those with the largest effects."""
    effects = [e for e in schema.feature_effects if e.columns]
    if schema.formula is None and len(effects) > MOST_FEATURES:
        sizes = (estimate.pilot[:, SLOPES] * estimate.scale).abs().amax(0).tolist()
        effects.sort(key=lambda effect: -max(sizes[j] for j in effect.columns))
    return effects[:MOST_FEATURES]


def _treatment(
    adjusted: Adjusted, outcome: Outcome, curves: Curves, options: Options
) -> dict[str, Any]:
    late = float(f"{weighted_quantiles(outcome.time, outcome.mass, [0.9]).item():.3g}")
    end = options.treatment_horizon or options.horizon or late
    times = plot_times(outcome, curves.horizon)
    return {
        "feature": adjusted.feature,
        "values": adjusted.values,
        "horizon": end,
        "means": {k: plain(v, digits=15) for k, v in adjusted.restricted_mean(end, 0.95).items()},
        "times": times.tolist(),
        "curves": {k: plain(v) for k, v in adjusted.survival(times, 0.95).items()},
    }


def _spans(schema: Schema, features: Tensor, outcome: Outcome) -> dict[str, list[float]]:
    """The 2nd, 50th and 98th percentiles of each number that has a spline."""
    factors = () if schema.formula is None else schema.formula.factors
    curved = {name for factor in factors if factor.basis for name in factor.reads}
    spans = {}
    for effect in schema.feature_effects:
        if effect.name in curved and effect.levels is None:
            values = features[:, effect.columns.start]
            spans[effect.name] = weighted_quantiles(
                values, outcome.mass, [0.02, 0.5, 0.98]
            ).tolist()
    return spans
