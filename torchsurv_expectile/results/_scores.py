"""A fitted model's scores on a cohort."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._errors import Note, number_label
from ..censoring._at_risk import score_times
from ..censoring._outcome import Outcome
from ..curves._survival import Curves
from ..data._split import Cohort
from ..design._design import blocks_of
from ..design._rows import Rows
from ..metrics._curves import brier, calibration
from ..metrics._ranking import auc, count_pairs, uno
from ..metrics._residuals import expectile_scores
from ._result import Prediction, Result

# The Brier score is integrated over this many times.
_TIMES = 50
# A large cohort's curves do not fit in memory at once, so this many values are taken at a time.
_CURVE_VALUES = 2**22
_MOST_GROUPS = 10
_ROWS_PER_GROUP = 30


def predict_rows(predict: Callable[[Tensor], Prediction], rows: Rows) -> Prediction:
    """Every process gets the predictions for the whole cohort."""
    parts = [predict(x) for _, x in blocks_of(rows)]
    if not parts:  # a process with no rows must still join the others
        parts = [predict(torch.zeros(0, rows.width, dtype=torch.float64, device=rows.device))]
    return Prediction.joined(parts, rows.shard.gather)


def scores(result: Result, cohort: Cohort) -> dict[str, float]:
    """Every score of a fit on a cohort, by name, with the times that they refer to.

    The censoring curve Ĝ is the scored cohort's own: a fitted folder holds no training rows.
    With delayed entry, the scores that have no form for it are left out. With competing events,
    they are those of the fit's own cause.
    """
    prediction = predict_rows(result.predict, cohort.rows)
    return scores_of(result, prediction, result.oriented(cohort.outcome))


def scores_of(result: Result, prediction: Prediction, observed: Outcome) -> dict[str, float]:
    """As ``scores``, for an outcome that has the result's cause as its event."""
    log_time, central, curves = prediction
    outcome = observed.for_batches(None).to(log_time.device)
    pairs = count_pairs(central, outcome)
    scored = {
        "rows": len(outcome),
        "events": outcome.events,
        "concordance": pairs.concordance().item(),
    }
    if left_out_notes(observed):
        return scored
    is_plain = outcome.entry is None and outcome.competing is None
    if is_plain:
        scored |= _expectile_scores(result, log_time, outcome)

    percentiles = score_times(outcome, curves.horizon)
    if not percentiles:
        return scored
    first, middle, last = percentiles
    curves = curves.given(outcome.entry)
    if first < last:
        integrated = integrated_brier(curves, outcome, first, last)
        if is_plain:
            scored["uno_concordance"] = uno(pairs, outcome, last).item()
        scored |= {"integrated_brier_score": integrated, "first_time": first, "last_time": last}
    return scored | _scores_at(middle, central, curves, outcome)


def left_out_notes(outcome: Outcome) -> list[str]:
    """Why ``scores`` has only the concordance for such rows, if it has."""
    if outcome.upper is not None:
        reason = "whether a subject was alive within its censoring interval is not known"
    elif outcome.subject is not None:
        reason = "a start-stop row's covariates hold only until the next row"
    else:
        return []
    note = Note(
        f"The Brier score, the AUC and the calibration are left out: {reason}.", "scores_left_out"
    )
    return [note]


def _expectile_scores(result: Result, log_time: Tensor, outcome: Outcome) -> dict[str, float]:
    options = result.record.options
    target = options.get("target", "log_time")
    losses = expectile_scores(log_time, outcome, result.levels, options["horizon"], target=target)
    names = [f"expectile_score_{number_label(tau)}" for tau in result.levels]
    return dict(zip(names, losses.tolist(), strict=True))


def integrated_brier(curves: Curves, outcome: Outcome, first: float, last: float) -> float:
    """∫ Brier(t) dt / (last − first), from ``first`` to ``last``, by the trapezoidal rule."""
    time = outcome.time
    times = torch.linspace(first, last, _TIMES, dtype=time.dtype, device=time.device)
    blocks = times.split(max(1, _CURVE_VALUES // len(time)))
    briers = torch.cat([brier(curves.free_of_event(block), outcome, block) for block in blocks])
    return torch.trapezoid(briers, times).item() / (last - first)


def _scores_at(time: float, central: Tensor, curves: Curves, outcome: Outcome) -> dict[str, float]:
    times = outcome.time.new_tensor([time])
    survival = curves.free_of_event(times)
    scored = {"brier_score": brier(survival, outcome, times).item()}
    if outcome.entry is None:
        estimate = central[:, None] if outcome.competing is None else survival
        scored["auc"] = auc(estimate, outcome, times).item()
    scored["calibration_error"] = calibration(survival, outcome, times, group_count(outcome)).item()
    scored["at_time"] = time
    return scored


def group_count(outcome: Outcome) -> int:
    """How many groups a cohort is cut into, to measure calibration."""
    return min(_MOST_GROUPS, max(1, len(outcome) // _ROWS_PER_GROUP))
