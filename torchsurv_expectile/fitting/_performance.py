"""How well a whole procedure predicts, by cross-validation."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import accumulate, pairwise
from typing import Any

import torch
from torch import Tensor

from .._errors import InputError
from ..censoring._at_risk import score_times
from ..censoring._kaplan_meier import kaplan_meier
from ..censoring._nonparametric import AalenJohansen
from ..censoring._outcome import Outcome
from ..linear._method import Method
from ..metrics._curves import brier, calibration_groups
from ..metrics._inputs import Score
from ..metrics._ranking import count_pairs
from ..results._result import Prediction, linear_log_time
from ..results._scores import group_count, predict_rows
from ..results.analysis._observed import plain

_TIMES = 25
_BRIER, _WITHOUT = "integrated_brier_score", "integrated_brier_score_without_features"


def cross_validated(method: Method) -> dict[str, Any]:
    """Repeat the whole fit on each fold's training rows, and score it on the others.

    C is the mean over folds, since their predictions are not on one scale. The Brier score and the
    calibration pool the folds, with the whole cohort's censoring curve.
    """
    problem = method.problem
    percentiles = score_times(problem.observed, problem.options.horizon or torch.inf)
    if not percentiles or percentiles[0] == percentiles[2]:
        raise InputError(
            "cross_validate needs several different times before the end of follow-up."
        )
    first, middle, last = percentiles
    device = problem.observed.time.device
    grid = torch.linspace(first, last, _TIMES, dtype=torch.float64, device=device)
    times = torch.cat([grid, grid.new_tensor([middle])])  # the last is for the calibration

    centrals, survival, baseline, outcomes = [], [], [], []
    for training, rows, held_out in problem.folds("cross_validate"):
        held_out = replace(held_out.for_batches(None), cluster=held_out.cluster)
        prediction = predict_rows(predictor(method.again(training)), rows)
        outcomes.append(held_out)
        centrals.append(prediction.central)
        survival.append(prediction.curves.given(held_out.entry).free_of_event(times).nan_to_num_(0))
        baseline.append(_without_features(training.observed, held_out, grid))
    pooled = Outcome.joined(outcomes)
    predicted = torch.cat(survival)
    ends = [0, *accumulate(map(len, outcomes))]

    def concordances(rows: Outcome) -> Tensor:
        """The concordance in each fold that has a pair to compare."""
        folds = zip(centrals, pairwise(ends), strict=True)
        pairs = [count_pairs(central, rows[start:stop]) for central, (start, stop) in folds]
        known = [one.concordance() for one in pairs if one.comparable.any()]
        return torch.stack(known) if known else times[:0]

    def integrated_brier(curves: Tensor, rows: Outcome) -> Tensor:
        return torch.trapezoid(brier(curves, rows, grid), grid) / (last - first)

    scored = {
        "concordance": Score.of(lambda rows: concordances(rows).mean(), pooled),
        _BRIER: Score.of(partial(integrated_brier, predicted[:, :-1]), pooled),
        _WITHOUT: Score.of(partial(integrated_brier, torch.cat(baseline)), pooled),
    }
    intervals = {name: score.limits("logit", 0.95) for name, score in scored.items()}
    intervals["brier_gain"] = scored[_WITHOUT].less(scored[_BRIER]).limits("plain", 0.95)
    known = concordances(pooled)
    expected, observed, shares = calibration_groups(
        predicted[:, -1], pooled, times[-1], group_count(pooled)
    )
    scores = {
        "concordance": known.mean(),
        "concordance_stderr": known.std() / len(known) ** 0.5,
        _BRIER: scored[_BRIER].estimate,
        _WITHOUT: scored[_WITHOUT].estimate,
        "calibration_error": shares.dot((expected - observed).abs()),
    }
    setting = {"first_time": first, "last_time": last, "at_time": middle, "folds": len(outcomes)}
    return {
        "scores": {name: plain(score, digits=15) for name, score in scores.items()} | setting,
        "predicted": plain(expected),
        "observed": plain(observed),
        "intervals": {
            name: {end: value if math.isfinite(value) else None for end, value in limits.items()}
            for name, limits in intervals.items()
        },
    }


def predictor(method: Method) -> Callable[[Tensor], Prediction]:
    """Solve every level, for any competing cause too, and predict from encoded covariates."""
    own = _predictor_alone(method)
    if method.problem.observed.competing is None:
        return own
    competitor = _predictor_alone(method.again(method.problem.for_competing_event()))
    return lambda x: own(x).against(competitor(x))


def _predictor_alone(method: Method) -> Callable[[Tensor], Prediction]:
    levels = method.problem.options.levels
    solutions = [method.solve(tau) for tau in levels]
    coef = method.problem.design.unscale(torch.stack([solution.coef for solution in solutions]))
    model = method.curves(solutions)
    return lambda x: Prediction.of(x, linear_log_time(coef, x), levels, model)


def _without_features(training: Outcome, held_out: Outcome, times: Tensor) -> Tensor:
    """Shape (n, T): the training rows' own curve, from each held-out row's entry."""
    curve = kaplan_meier(training.of_any_cause())
    entry = torch.zeros_like(held_out.time) if held_out.entry is None else held_out.entry
    if training.competing is None:
        return (curve.at(times) / curve.at(entry)[:, None]).nan_to_num_(0).clamp_max_(1)
    free = AalenJohansen(training).free
    incidence = (free.at(entry)[:, None] - free.at(times)) / curve.at(entry)[:, None]
    return 1 - incidence.nan_to_num_(0).clamp_(0, 1)
