"""The record that linear fits and networks both keep of their cohort."""

from typing import Any

import torch
from torch import Tensor

from .._errors import Caution
from ..censoring._at_risk import AtRisk
from ..censoring._follow_up import FollowUp
from ..censoring._outcome import Outcome, Tally
from ..curves._survival import CurveModel
from ..data._schema import Origin, Schema
from ..data._split import fingerprint
from ..linear._comparison import concordance
from ..linear._method import Remarks
from ..results._record import Panel, Record
from ..results._result import Prediction
from ..results.analysis._conformal import kept_marks
from ..results.analysis._observed import risk_panel

# With more covariates than this, every new row is outside some range.
_MOST_WATCHED = 500


def record_of(
    options: dict[str, Any],
    origin: Origin,
    follow_up: FollowUp,
    remarks: Remarks,
    model: CurveModel,
    prediction: Prediction,
    outcome: Outcome,
) -> Record:
    """``prediction`` and ``outcome`` are those of the cohort, or of a sample of a large one."""
    subject = follow_up.observed.subject
    is_binned = isinstance(follow_up.observed, Tally)  # its origin has the fingerprint
    groups: Panel = {"times": [], "groups": []}
    if outcome.competing is None:  # otherwise they wait for both causes' fits
        groups = risk_panel(prediction.central, prediction.curves, outcome)
    return Record(
        options=options,
        origin=origin,
        diagnostics=follow_up.diagnostics,
        events=follow_up.observed.events,
        notes=remarks.notes + _restricted_notes(outcome, follow_up.horizon),
        facts=remarks.facts,
        concordance=None if remarks.overfits else concordance(prediction.central, outcome),
        curve_model=model,
        risk_groups=groups,
        follow_up_end=AtRisk(outcome, has_counts=outcome.has_counts).end,
        uncompared=list(remarks.uncompared),
        has_bounds=outcome.upper is not None,
        subjects=None if subject is None else len(subject.unique()),
        fingerprint=None if is_binned else fingerprint(follow_up.observed, in_any_order=True),
        marks=kept_marks(prediction.central, outcome),
        has_strata=follow_up.observed.strata is not None,
    )


def _restricted_notes(outcome: Outcome, horizon: float | None) -> list[str]:
    """An outcome that ``restrict`` has cut has many events at its last time, and nothing else."""
    end = outcome.time.max()
    at_end = outcome.event[outcome.time == end]
    is_piled = len(at_end) >= max(10, 0.1 * len(outcome)) and bool(at_end.all())
    if horizon is not None or not is_piled or len(outcome.time.unique()) < 30:
        return []
    caution = Caution(
        f"{len(at_end):,} rows have an event at the last time, {float(end):g}, so every curve "
        "falls to 0 there. If that is a horizon, give the outcome as it was observed, and the "
        "horizon as an option.",
        "events_at_last_time",
    )
    return [caution]


def limits_of(schema: Schema, features: Tensor, *, is_whole: bool) -> dict[str, list[float]]:
    """A tenth of its range beyond each number's ends; or half, if ``features`` are a sample."""
    if features.shape[1] > _MOST_WATCHED:
        return {}
    low, high = features.amin(0), features.amax(0)
    margin = (high - low) * (0.1 if is_whole else 0.5)
    ends = torch.stack([low - margin, high + margin], dim=1).tolist()
    is_watched = ((high > low) | is_whole).tolist()  # a rare flag may have escaped the sample
    numbers = [effect for effect in schema.feature_effects if effect.levels is None]
    return {e.name: ends[e.columns.start] for e in numbers if is_watched[e.columns.start]}
