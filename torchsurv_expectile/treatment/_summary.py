"""What ``treatment=`` adds to a fit: its arms as observed, and adjusted for covariates."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._errors import Caution, has_code
from .._tensors import CPU
from ..censoring._at_risk import AtRisk, late_time, rounded_down
from ..censoring._nonparametric import plateau_of
from ..censoring._outcome import INTERVAL_REASON, Outcome
from ..design._rows import Rows
from ..design._sample import Sample
from ..design._terms import Effect
from ..linear.parametric._method import plateau_caution
from ..results._record import Columns, ObservedArm, Treatment
from ..results._result import LinearResult
from ..results.analysis._observed import band, log_rank, median, plain, plot_times
from ._adjust import Adjuster, overfits
from ._arms import ArmedCohort, Arms, Baseline
from ._standardised import Units
from ._statistics import AdjustedCurve, Statistic, columns_of, quantile, restricted_mean, survival

CONFIDENCE = 0.95
_MOST_STEPS = 250


def compare_arms(
    result: LinearResult, rows: Rows, outcome: Outcome, sample: Sample, effects: Sequence[Effect]
) -> tuple[Treatment, list[str]]:
    """The record's part, and notes. ``effects`` are the covariates for the table of baselines.

    ``rows`` and ``sample`` hold the covariates as they are before any formula.
    """
    options = result.record.options
    arms = Arms(result, sample.x, options["treatment"])
    cohort = ArmedCohort(arms, rows, outcome, sample, Units(outcome))
    adjuster = Adjuster(result, arms)
    if outcome.upper is not None:
        adjusted = adjuster.standardised(sample.x, sample.outcome, Units(sample.outcome))
        caution = Caution(
            "The treatment's results rest on the parametric model alone, and there is no log-rank "
            f"test: both AIPW and that test need exact times, but {INTERVAL_REASON}.",
            "not_corrected",
        )
        adjusted.notes.append(caution)
    else:
        adjusted = adjuster.uncorrected(cohort) if overfits(result) else adjuster.augmented(cohort)
    curves, observed = adjusted.curves, adjusted.observed

    end = min((curve.span.end for curve in curves if curve.span.end), default=0.0)
    last_known = rounded_down(end) if end > 1.01 * curves[0].span.start else None
    horizon = options["treatment_horizon"] or options["horizon"] or late_time(sample.outcome)
    if horizon > end and last_known and not (options["treatment_horizon"] or options["horizon"]):
        horizon = last_known
    times = plot_times(sample.outcome, options["horizon"] or torch.inf)
    on_cpu = times.to(CPU)
    at_horizon, half = on_cpu.new_tensor([horizon]), on_cpu.new_tensor([0.5])
    over_time = _columns("survival", curves, lambda c: survival(c, on_cpu, 0, CONFIDENCE))
    baseline = Baseline(
        sample.outcome,
        cohort.sample.codes,
        len(arms),
        with_counts=sample.is_whole and outcome.has_counts,
    )
    treatment = Treatment(
        feature=arms.feature,
        values=arms.values,
        horizon=horizon,
        means=_means(curves, horizon),
        times=times.tolist(),
        curves={name: plain(over_time[name]) for name in ("survival", "stderr", "lower", "upper")},
        is_corrected=[curve.is_corrected for curve in curves],
        start=curves[0].span.start,
        ends=[curve.span.end for curve in curves],
        survival=single_columns(
            "survival", curves, lambda c: survival(c, at_horizon, 0, CONFIDENCE)
        ),
        medians=single_columns(
            "quantile", curves, lambda c: quantile(c, half, 0, CONFIDENCE, not c.span.end)
        ),
        baseline=baseline.rows(sample.x, [e for e in effects if e.name != arms.feature]),
    )
    if observed and all(arm.size for arm in observed):
        treatment["observed"] = [_observed(arm, times) for arm in observed]
        test = log_rank(observed)
        treatment["log_rank"] = test._asdict() | {"p_value": test.p_value if test.df else None}
    notes = adjusted.notes + _plateau_notes(result, arms, observed)
    if horizon > end and last_known:
        treatment["earlier"] = {"horizon": last_known, "means": _means(curves, last_known)}
        caution = Caution(
            f"After time {last_known:g}, too few are followed in some group of {arms.feature}, so "
            f"the adjusted results up to {horizon:g} lean on the parametric model's tail. Quote "
            f"those up to {last_known:g}.",
            "beyond_follow_up",
        )
        notes.append(caution)
    return treatment, notes


def _columns(
    name: str, curves: Sequence[AdjustedCurve], statistic: Callable[[AdjustedCurve], Statistic]
) -> dict[str, Tensor]:
    return columns_of(name, [statistic(curve) for curve in curves], CONFIDENCE)


def single_columns(
    name: str, curves: Sequence[AdjustedCurve], statistic: Callable[[AdjustedCurve], Statistic]
) -> Columns:
    """For a statistic of one number, plain columns with an entry for each arm."""
    columns = _columns(name, curves, statistic)
    is_beyond = columns.pop("beyond_follow_up")[:, 0].tolist()
    numbers = {column: plain(values[:, 0], digits=15) for column, values in columns.items()}
    return numbers | {"beyond_follow_up": is_beyond}


def _means(curves: Sequence[AdjustedCurve], horizon: float) -> Columns:
    return single_columns(
        "restricted_mean", curves, lambda c: restricted_mean(c, horizon, 0, CONFIDENCE)
    )


def _observed(arm: AtRisk, times: Tensor) -> ObservedArm:
    _, lower, upper = band(arm, times)
    curve = arm.curve.thinned(_MOST_STEPS)
    last = arm.outcome.time.max()[None]
    knots = torch.cat([last.new_zeros(1), curve.knots, last])
    return ObservedArm(
        size=arm.size,
        events=arm.events,
        steps=[knots.tolist(), plain(curve.at(knots))],
        lower=plain(lower),
        upper=plain(upper),
        at_risk=plain(arm.subjects(times)),
        median=plain(median(arm), digits=15),
    )


def _plateau_notes(result: LinearResult, arms: Arms, observed: Sequence[AtRisk]) -> list[str]:
    """One arm may level off although the cohort as a whole does not."""
    horizon: Any = result.record.options["horizon"]
    if has_code(result.record.notes, "cured_share"):
        return []
    for arm, at_risk in enumerate(observed):
        if horizon is None or horizon > at_risk.end:
            plateau = plateau_of(at_risk)
            if plateau is not None:
                return [plateau_caution(f"The curve of {arms.label(arm)}", plateau)]
    return []
