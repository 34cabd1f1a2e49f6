"""A fit's performance on a cohort that it has not seen, with intervals."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import pandas as pd
import torch
from torch import Tensor

from ..._errors import Caution, InputError, Note, counted, warn
from ..._intervals import p_values
from ...censoring._at_risk import score_times
from ...censoring._outcome import Outcome, check_times
from ...metrics._causes import cause_pairs
from ...metrics._curves import brier, calibration_slope, observed_over_expected, observed_risk
from ...metrics._inputs import Scale, Score, censoring_curve, still_followed
from ...metrics._ranking import auc, count_pairs
from .._result import Prediction, within_horizon
from ._rubin import pooled_limits, stacked

# With fewer events by a time, or fewer still followed after it, intervals there are too narrow.
_ENOUGH = 20


class _Metric(NamedTuple):
    name: str
    time: float
    scale: Scale
    score: Callable[[Outcome], Tensor]


def validation_times(times: Any, outcome: Outcome, horizon: float) -> Tensor:
    """The times to score at, which are by default the median of the observed times."""
    if times is None:
        times = score_times(outcome, horizon)[1:2]
        if not times:
            raise InputError("Nobody in these rows outlives another, so they cannot be scored.")
    times = check_times(times).to(outcome.time.device)
    within_horizon(float(times.max()), horizon)
    outcome = outcome.scored_at(times)
    still_followed(censoring_curve(outcome, None), times)
    if times.max() >= outcome.time.max():
        raise InputError(f"Follow-up ends at {outcome.time.max():g}. Choose earlier times.")
    return times


def risks_of(prediction: Prediction, outcome: Outcome, times: Tensor) -> Tensor:
    """Shape (n, T): the chance of the event by each time, from each row's entry."""
    return (1 - prediction.curves.given(outcome.entry).free_of_event(times)).nan_to_num(1)


def _metrics(prediction: Prediction, outcome: Outcome, times: Tensor) -> Iterator[_Metric]:
    risks, central = risks_of(prediction, outcome, times).clone(), prediction.central.clone()
    last = int(times.argmax())

    def concordance(rows: Outcome) -> Tensor:
        if rows.competing is None or rows.entry is not None:
            return count_pairs(central, rows).concordance()
        return cause_pairs(-risks[:, last], rows, float(times[last])).concordance()

    def brier_score(risk: Tensor, rows: Outcome, at: Tensor) -> Tensor:
        return brier(1 - risk[:, None], rows, at[None])[0]

    def without_features(risk: Tensor, rows: Outcome, at: Tensor) -> Tensor:
        return brier_score(observed_risk(rows, at).expand_as(risk), rows, at)

    def area(risk: Tensor, rows: Outcome, at: Tensor) -> Tensor:
        return auc(-risk[:, None], rows, at[None])[0]

    at_each_time: dict[str, tuple[Scale, Callable[..., Tensor]]] = {
        "auc": ("logit", area),
        "brier": ("logit", brier_score),
        "brier_without_features": ("logit", without_features),
        "observed_expected": ("log", observed_over_expected),
        "calibration_slope": ("plain", calibration_slope),
    }
    if outcome.entry is not None:
        warn(Note("The AUC has no form for delayed entry, so it is left out.", "scores_left_out"))
        del at_each_time["auc"]
    yield _Metric("concordance", torch.nan, "logit", concordance)
    for name, (scale, score) in at_each_time.items():
        for at, risk in zip(times.clone(), risks.T, strict=True):
            yield _Metric(name, float(at), scale, partial(score, risk, at=at))


def validation_table(
    prediction: Prediction,
    outcome: Outcome,
    times: Tensor,
    confidence: float,
    reference: Prediction | None = None,
) -> pd.DataFrame:
    """See ``Fit.validate``. ``reference`` is another fit's prediction for the same rows."""
    outcome.require_event()
    outcome = outcome.scored_at(times)
    warn(*_few_notes(outcome, times))
    with torch.inference_mode(False):
        metrics = list(_metrics(prediction, outcome, times))
        theirs = [] if reference is None else list(_metrics(reference, outcome, times))
    rows = []
    for k, metric in enumerate(metrics):
        score = Score.of(metric.score, outcome)
        row = {"metric": metric.name, "time": metric.time} | score.limits(metric.scale, confidence)
        if metric.name == "brier_without_features" and outcome.entry is None:
            row |= _limits_without_features(outcome, metric.time, confidence)
        if theirs:
            other = Score.of(theirs[k].score, outcome)
            row |= {"reference": float(other.estimate)} | _difference(score, other, confidence)
        rows.append(row)
    table = pd.DataFrame(rows)
    table.attrs |= {"rows": len(outcome), "events": outcome.events}
    return table


def pooled_scores(tables: list[pd.DataFrame], confidence: float) -> pd.DataFrame:
    """By Rubin's rules. The limits keep the lopsidedness that each imputation's have."""
    numbers = tables[0].columns.drop(["metric", "time"])
    pooled = tables[0].copy()
    pooled[numbers] = sum(table[numbers] for table in tables) / len(tables)
    for name, stem in (("estimate", ""), ("difference", "difference_")):
        if name not in pooled:
            continue
        found, lower, upper, p_value = pooled_limits(*stacked(tables, name, stem), confidence)
        columns = {f"{stem}stderr": found.stderr, f"{stem}lower": lower, f"{stem}upper": upper}
        for column, values in (columns | ({"p_value": p_value} if stem else {})).items():
            pooled[column] = values.numpy()
    is_share = ~pooled.metric.isin(["observed_expected", "calibration_slope"])
    pooled.loc[is_share, ["lower", "upper"]] = pooled.loc[is_share, ["lower", "upper"]].clip(0, 1)
    pooled.attrs["imputations"] = len(tables)
    return pooled


def _limits_without_features(outcome: Outcome, time: float, confidence: float) -> dict[str, float]:
    """That score is p (1 − p), which is flat at p = ½. So its limits follow from those of p."""
    risk = Score.of(lambda rows: observed_risk(rows, rows.time.new_tensor(time)), outcome)
    limits = risk.limits("logit", confidence)
    low, high = limits["lower"], limits["upper"]
    lower, upper = sorted(p * (1 - p) for p in (low, high))
    return {"lower": lower, "upper": 0.25 if low < 0.5 < high else upper}


def _difference(score: Score, other: Score, confidence: float) -> dict[str, float]:
    limits = score.less(other).limits("plain", confidence)
    difference = limits.pop("estimate")
    p_value = float(p_values(difference, limits["stderr"]))
    named = {f"difference_{name}": value for name, value in limits.items()}
    return {"difference": difference, **named, "p_value": p_value}


def _few_notes(outcome: Outcome, times: Tensor) -> list[str]:
    notes: list[str] = []
    for at in times.tolist():
        events = outcome[outcome.time <= at].events
        followed = round(
            outcome.size_per_weight * float(outcome.row_weight[outcome.time > at].sum())
        )
        if min(events, followed) < _ENOUGH:
            caution = Caution(
                f"By time {at:g} there are {counted(events, 'event')}, and {followed:,} still "
                "followed. With so few, the intervals there may be too narrow.",
                "few_events",
            )
            notes.append(caution)
    return notes
