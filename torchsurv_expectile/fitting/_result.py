"""From a cohort that has been read to the result of its linear fit."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..censoring._curves import CurveModel, Curves
from ..censoring._levels import central_level
from ..censoring._outcome import Outcome
from ..censoring._split import weighted_quantiles
from ..data._schema import Schema
from ..data._split import Split
from ..design._layout import SLOPES
from ..design._sample import in_memory
from ..design._terms import Effect
from ..fits._record import Record
from ..fits._result import LinearResult, Prediction, linear_log_time
from ..fits.analysis._adjusted import Adjusted
from ..fits.analysis._checks import MOST_FEATURES, check_fit, misfit_notes
from ..fits.analysis._panels import plain, plot_times
from ..linear._comparison import compare
from ..linear._estimate import Estimate, Solution, combine, solve_level
from ..linear._groups import two_valued
from ..linear._options import Options
from ..linear._problem import Problem
from ._performance import cross_validated


def fit_split(split: Split, options: Options) -> LinearResult:
    problem = Problem(*split.training, split.origin.schema.layout, options)
    return finish(problem, [solve_level(problem, tau) for tau in options.levels], split)


def finish(problem: Problem, solutions: Sequence[Solution], split: Split) -> LinearResult:
    options, method, schema = problem.options, problem.method, split.origin.schema
    estimate, notes = combine(problem, solutions)
    doubts, rival = method.doubts()
    notes = (compare(problem, estimate, rival) if rival else []) + doubts + notes
    model, sample = _curve_model(problem, solutions), method.sample
    _, central, curves = Prediction.of(
        sample.x, linear_log_time(estimate.coef, sample.x), options.levels, model
    )
    record = Record.of(
        options.given(),
        split.origin,
        method,
        method.facts(),
        notes,
        model,
        central,
        curves,
        sample.outcome,
    )
    if problem.is_wide:  # its own rows are ranked almost perfectly, whatever it is worth
        record.concordance = None
    result = LinearResult(record, estimate)
    features = sample.x if split.features is None else in_memory(split.features, sample.chosen)
    # A large fit that is already in doubt does not wait for the checks.
    if method.is_flexible and (sample.is_whole or not rival):
        followed = sample.outcome.censored_at(options.horizon)
        record.checks = check_fit(features, _worth_checking(schema, estimate), curves, followed)
        record.notes += [] if rival else misfit_notes(record.checks)  # the doubts say more
    if options.treatment is not None:
        adjusted = Adjusted(result, features, sample.outcome, options.treatment)
        record.treatment = _treatment(adjusted, sample.outcome, curves, options)
    if options.cross_validate:
        record.performance = cross_validated(problem, _predictor)
    record.spans = _spans(schema, features, sample.outcome)
    record.two_valued = two_valued(sample.x, step=1).tolist()
    return result


def _curve_model(problem: Problem, solutions: Sequence[Solution]) -> CurveModel:
    selected = torch.stack([solution.coef[SLOPES] != 0 for solution in solutions]).any(0)
    central = solutions[central_level(problem.options.levels)]
    return central.curves or problem.method.linear_curves(central.coef, selected)


def _predictor(problem: Problem) -> Callable[[Tensor], Prediction]:
    levels = problem.options.levels
    solutions = [solve_level(problem, tau) for tau in levels]
    coef = problem.design.unscale(torch.stack([solution.coef for solution in solutions]))
    model = _curve_model(problem, solutions)
    return lambda x: Prediction.of(x, linear_log_time(coef, x), levels, model)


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
    factors = () if schema.formula is None else schema.formula.factors
    curved = {name for factor in factors if factor.basis for name in factor.reads}
    return {
        name: weighted_quantiles(
            features[:, columns.start], outcome.mass, [0.02, 0.5, 0.98]
        ).tolist()
        for name, columns, levels, *_ in schema.feature_effects
        if name in curved and levels is None
    }
