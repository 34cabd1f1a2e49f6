"""The record that linear fits and networks both keep of their cohort."""

from typing import Any

from ..censoring._at_risk import AtRisk
from ..censoring._curves import CurveModel
from ..censoring._outcome import Outcome
from ..data._schema import Origin
from ..fits._record import Record
from ..fits._result import Prediction
from ..fits.analysis._panels import risk_panel
from ..linear._censoring import FollowUp
from ..linear._comparison import concordance
from ..linear._method import Account


def record_of(
    options: dict[str, Any],
    origin: Origin,
    follow_up: FollowUp,
    account: Account,
    model: CurveModel,
    prediction: Prediction,
    outcome: Outcome,
) -> Record:
    """``prediction`` and ``outcome`` are those of the cohort, or of a sample of a large one."""
    subject = follow_up.observed.subject
    return Record(
        options=options,
        origin=origin,
        diagnostics=follow_up.diagnostics,
        events=follow_up.observed.events,
        notes=account.notes,
        facts=account.facts,
        concordance=None if account.overfits else concordance(prediction.central, outcome),
        curve_model=model,
        risk_groups=risk_panel(prediction.central, prediction.curves, outcome.alone()),
        follow_up_end=AtRisk(outcome, has_counts=outcome.has_counts).end,
        uncompared=list(account.uncompared),
        has_bounds=outcome.upper is not None,
        subjects=None if subject is None else len(subject.unique()),
    )
