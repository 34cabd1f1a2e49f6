"""How well a whole procedure predicts, by cross-validation."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .._errors import InputError
from ..censoring._kaplan_meier import kaplan_meier
from ..censoring._outcome import Outcome
from ..fits._result import Prediction
from ..fits._scores import group_count, predict_rows, score_times
from ..fits.analysis._panels import plain
from ..linear._comparison import concordance
from ..linear._problem import Problem
from ..metrics._curves import brier, calibration_groups

_TIMES = 25


def cross_validated(
    problem: Problem, fit: Callable[[Problem], Callable[[Tensor], Prediction]]
) -> dict[str, Any]:
    """``fit`` repeats everything on a fold's training rows, and gives its way to predict.

    C is the mean over folds, since their predictions are not on one scale. The Brier score and the
    calibration pool the folds, with the whole cohort's censoring curve.
    """
    observed = problem.method.observed
    percentiles = score_times(observed, problem.options.horizon or torch.inf)
    if not percentiles or percentiles[0] == percentiles[2]:
        raise InputError(
            "cross_validate needs several different times before the end of follow-up."
        )
    first, middle, last = percentiles
    grid = torch.linspace(first, last, _TIMES, dtype=torch.float64, device=observed.time.device)
    times = torch.cat([grid, grid.new_tensor([middle])])
    ranks, survival, baseline, outcomes = [], [], [], []
    for training, rows, held_out in problem.folds("cross_validate"):
        _, central, curves = predict_rows(fit(training), rows)
        outcomes.append(held_out := held_out.for_batches(None))
        ranks.append(concordance(central, held_out))
        survival.append(curves.given(held_out.entry).at(times).nan_to_num_(0))
        overall = kaplan_meier(training.method.observed)
        entry = torch.zeros_like(held_out.time) if held_out.entry is None else held_out.entry
        baseline.append(
            (overall.at(grid) / overall.at(entry)[:, None]).nan_to_num_(0).clamp_max_(1)
        )
    pooled, predicted = Outcome.joined(outcomes), torch.cat(survival)
    known = times.new_tensor([c for c in ranks if c is not None])

    def integrated(curves: Tensor) -> Tensor:
        return torch.trapezoid(brier(curves, pooled, grid), grid) / (last - first)

    groups = calibration_groups(predicted[:, -1], pooled, times[-1], group_count(pooled))
    scores = {
        "concordance": known.mean(),
        "concordance_stderr": known.std() / len(known) ** 0.5,
        "integrated_brier_score": integrated(predicted[:, :-1]),
        "integrated_brier_score_without_features": integrated(torch.cat(baseline)),
        "calibration_error": groups[2].dot((groups[0] - groups[1]).abs()),
    }
    ends = {"first_time": first, "last_time": last, "at_time": middle, "folds": len(ranks)}
    return {
        "scores": {name: plain(score, digits=15) for name, score in scores.items()} | ends,
        "predicted": plain(groups[0]),
        "observed": plain(groups[1]),
    }
