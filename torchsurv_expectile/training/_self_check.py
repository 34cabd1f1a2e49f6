"""A network on its validation rows: against what happened, and against a linear fit."""

import math

import torch
from torch import Tensor

from .._errors import Caution, InputError
from ..censoring._at_risk import score_times
from ..censoring._outcome import Outcome
from ..design._rows import TensorRows
from ..design._sample import law_sample_size
from ..design._terms import Terms
from ..fits._record import Record
from ..fits._result import NeuralResult, Prediction
from ..fits._scores import integrated_brier, left_out_notes
from ..fits.analysis._checks import MOST_FEATURES, check_predictions, misfit_notes
from ..fitting._analyze import default_options
from ..fitting._performance import predictor
from ..linear._choice import method_for
from ..linear._comparison import concordance
from ._cohorts import TrainingCohort

# The linear fit is left out if rows × width × min(rows, width) is more than this.
_MOST_LINEAR_WORK = 2e10
# It does better if it gains this share of the Brier score, or this much in C.
_BRIER_GAIN, _CONCORDANCE_GAIN = 0.01, 0.02


def add_self_check(result: NeuralResult, cohort: TrainingCohort) -> None:
    """Give its record ``checks`` and ``validation``, and any notes that they call for."""
    held_out = cohort.held_out(result.network)
    if held_out is None:
        return
    x, (columns, outcome) = held_out
    record, prediction = result.record, result.from_columns(columns)
    horizon = record.options["horizon"]
    followed = outcome.censored_at(horizon)
    if not followed.weighted(followed.event).any() or prediction.central.isnan().any():
        return
    effects = [] if x is None else [e for e in record.origin.schema.layout.effects if e.columns]
    record.checks = check_predictions(x, effects[:MOST_FEATURES], prediction, followed)
    record.notes += misfit_notes(record.checks, _advice(record), " on the validation rows")
    if result.competing is not None and (other := cohort.held_out(result.competing.network)):
        prediction = prediction.against(result.competing.from_columns(other.seen.log_time))
    record.validation = _scores(prediction, outcome, horizon)
    rival = None if x is None else _linear_prediction(cohort, x, horizon)
    if rival is not None:
        linear = _scores(rival, outcome, horizon)
        record.notes += _rival_notes(record, linear, len(outcome))
        record.validation |= {f"linear_{name}": score for name, score in linear.items()}


def _advice(record: Record) -> str:
    if record.options["censoring"] != "model":
        return "Try censoring='model'."
    if not record.options.get("cuts"):
        return "Try cuts=8, which lets curves differ in shape."
    return "Try more epochs, a larger network, or a transform of skewed features."


def _scores(
    prediction: Prediction, outcome: Outcome, horizon: float | None
) -> dict[str, float | None]:
    times = score_times(outcome, horizon or torch.inf)
    brier = None
    if times and times[0] < times[-1] and not left_out_notes(outcome):
        brier = integrated_brier(
            prediction.curves.given(outcome.entry), outcome, times[0], times[-1]
        )
    return {
        "concordance": concordance(prediction.central, outcome),
        "integrated_brier_score": None if brier is None or math.isnan(brier) else brier,
    }


def _linear_prediction(
    cohort: TrainingCohort, x: Tensor, horizon: float | None
) -> Prediction | None:
    """Of the fitted law with a ridge, on the training rows or a sample of them."""
    width = x.shape[1]
    training, outcome = cohort.features(law_sample_size(width))
    if training.numel() * min(training.shape) > _MOST_LINEAR_WORK:
        return None
    options = default_options(ridge="auto", stderr=None, horizon=horizon)
    terms = Terms.each_alone([f"x{j}" for j in range(width)])
    try:
        method = method_for(TensorRows(training), outcome.for_batches(None), terms, options)
        return predictor(method)(x)
    except InputError:  # a check must never cost the user the fit
        return None


def _rival_notes(record: Record, linear: dict[str, float | None], rows: int) -> list[str]:
    """One score must be clearly better, and the other not clearly worse."""
    ours = record.validation or {}
    brier, their_brier = ours["integrated_brier_score"], linear["integrated_brier_score"]
    c, their_c = ours["concordance"], linear["concordance"]
    if c is None or their_c is None:
        return []
    gains = {f"its C is {their_c:.3f} against {c:.3f}": (their_c - c) / _CONCORDANCE_GAIN}
    if brier and their_brier is not None:
        figures = f"its Brier score is {their_brier:#.3g} against {brier:#.3g}"
        gains[figures] = (1 - their_brier / brier) / _BRIER_GAIN
    deciding = [figures for figures, gain in gains.items() if gain >= 1]
    if not deciding or min(gains.values()) < -1:
        return []
    remedies = []
    if record.options["censoring"] == "ipcw" and record.options["horizon"] is None:
        remedies.append("horizon='auto'")
    if record.options["censoring"] != "model":
        remedies.append("censoring='model'")
    first = f"{' or '.join(remedies)} for the network; or " if remedies else ""
    return [
        Caution(
            f"A linear fit does better on the {rows:,} validation rows: {', and '.join(deciding)}. "
            f"Try {first}analyze with ridge='auto', which needs fewer rows than a network.",
            "linear_fit_better",
        )
    ]
