"""A fitted model's scores on a cohort."""

from dataclasses import replace

import torch

from ..censoring._outcome import Outcome
from ..data._sources import Cohort
from ..linear._design import blocks_of
from ..linear._rows import Rows
from ..metrics._curves import brier, calibration
from ..metrics._ranking import auc, count_pairs, uno
from ..metrics._residuals import expectile_score
from ..results._result import Prediction, Result
from ..text._layout import number_label

_TIMES = 50


def predict_rows(result: Result, rows: Rows) -> Prediction:
    """Every process gets the predictions for the whole cohort."""
    none = torch.zeros(0, rows.width, dtype=torch.float64, device=rows.device)
    parts = [result.predict(x) for _, x in blocks_of(rows)] or [result.predict(none)]
    columns = zip(*((p.log_time, p.central, p.curves.location) for p in parts), strict=True)
    log_time, central, location = (rows.shard.gather(torch.cat(column)) for column in columns)
    return Prediction(log_time, central, replace(parts[0].curves, location=location))


def scores(result: Result, cohort: Cohort) -> dict[str, float]:
    """Ĝ is the scored cohort's own: a fitted folder holds no training rows.

    Curves are scored from the 10th to the 90th percentile of the observed times, and at their
    median, leaving out those at the very end of follow-up, where nobody is left to compare with.
    """
    log_time, central, curves = predict_rows(result, cohort.rows)
    outcome = Outcome(cohort.outcome.event, cohort.outcome.time).to(log_time.device)
    event, time, pairs = outcome.event, outcome.time, count_pairs(central, outcome)
    found = {
        "rows": len(time),
        "events": int(event.sum()),
        "concordance": pairs.concordance().item(),
    }
    horizon = result.record.options["horizon"]
    expectile = expectile_score(log_time, event, time, tau=result.levels, horizon=horizon)
    for tau, score in zip(result.levels, expectile.tolist(), strict=True):
        found[f"expectile_score_{number_label(tau)}"] = score
    ascending = time[time < time.max()].sort().values
    if not len(ascending):
        return found
    first, middle, last = (ascending[int(q * len(ascending))].item() for q in (0.1, 0.5, 0.9))
    if first < last:
        times = torch.linspace(first, last, _TIMES, dtype=time.dtype, device=time.device)
        # A large cohort's curves do not fit in memory at once.
        parts = [brier(curves.at(t), outcome, t) for t in times.split(max(1, 2**24 // len(time)))]
        integral = torch.trapezoid(torch.cat(parts), times).item()
        found["uno_concordance"] = uno(pairs, outcome, last).item()
        found["integrated_brier_score"] = integral / (last - first)
        found |= {"first_time": first, "last_time": last}
    at = time.new_tensor([middle])
    survival, groups = curves.at(at), min(10, max(1, len(time) // 30))
    return found | {
        "brier_score": brier(survival, outcome, at).item(),
        "auc": auc(central[:, None], outcome, at).item(),
        "calibration_error": calibration(survival, outcome, at, groups).item(),
        "at_time": middle,
    }
