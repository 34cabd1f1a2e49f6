"""A fitted model's scores on a cohort."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..censoring._outcome import Outcome
from ..data._split import Cohort
from ..design._design import blocks_of
from ..design._rows import Rows
from ..metrics._curves import brier, calibration
from ..metrics._ranking import auc, count_pairs, uno
from ..metrics._residuals import expectile_scores
from ._result import Prediction, Result
from .text._layout import number_label

_TIMES = 50


def predict_rows(predict: Callable[[Tensor], Prediction], rows: Rows) -> Prediction:
    """Every process gets the predictions for the whole cohort."""
    none = torch.zeros(0, rows.width, dtype=torch.float64, device=rows.device)
    parts = [predict(x) for _, x in blocks_of(rows)] or [predict(none)]
    return Prediction.joined(parts, rows.shard.gather)


def score_times(outcome: Outcome, horizon: float) -> tuple[float, ...]:
    """The 10th, 50th and 90th percentiles of the observed times, up to the horizon.

    Those at the very end of follow-up are left out: nobody is left to compare with there.
    """
    time = outcome.time
    inside = outcome[(time < time[outcome.mass > 0].max()) & (time <= horizon)]
    if not len(inside):
        return ()
    ascending, order = inside.time.sort()
    reached = inside.mass[order].cumsum(0)
    places = torch.searchsorted(
        reached, reached.new_tensor([0.1, 0.5, 0.9]) * reached[-1], right=True
    )
    return tuple(ascending[places].tolist())


def scores(result: Result, cohort: Cohort) -> dict[str, float]:
    """Ĝ is the scored cohort's own: a fitted folder holds no training rows.

    With delayed entry, the scores that have no form for it are left out.
    """
    log_time, central, curves = predict_rows(result.predict, cohort.rows)
    outcome = cohort.outcome.for_batches(None).to(log_time.device)
    time, pairs, from_zero = outcome.time, count_pairs(central, outcome), outcome.entry is None
    found = {"rows": len(time), "events": outcome.events, "concordance": pairs.concordance().item()}
    if from_zero:
        losses = expectile_scores(
            log_time, outcome, result.levels, result.record.options["horizon"]
        )
        found |= zip(
            (f"expectile_score_{number_label(t)}" for t in result.levels),
            losses.tolist(),
            strict=True,
        )
    if not (percentiles := score_times(outcome, curves.horizon)):
        return found
    (first, middle, last), curves = percentiles, curves.given(outcome.entry)
    if first < last:
        times = torch.linspace(first, last, _TIMES, dtype=time.dtype, device=time.device)
        # A large cohort's curves do not fit in memory at once.
        parts = [brier(curves.at(t), outcome, t) for t in times.split(max(1, 2**22 // len(time)))]
        if from_zero:
            found["uno_concordance"] = uno(pairs, outcome, last).item()
        found["integrated_brier_score"] = torch.trapezoid(torch.cat(parts), times).item() / (
            last - first
        )
        found |= {"first_time": first, "last_time": last}
    at = time.new_tensor([middle])
    survival = curves.at(at)
    found["brier_score"] = brier(survival, outcome, at).item()
    if from_zero:
        found["auc"] = auc(central[:, None], outcome, at).item()
    found["calibration_error"] = calibration(survival, outcome, at, group_count(outcome)).item()
    return found | {"at_time": middle}


def group_count(outcome: Outcome) -> int:
    return min(10, max(1, len(outcome) // 30))
