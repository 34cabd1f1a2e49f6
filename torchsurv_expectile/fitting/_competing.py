"""What two causes' fits get once both are there: their incidences, as observed and as predicted."""

import torch

from .._errors import Caution, Note, after
from .._tensors import CPU
from ..censoring._at_risk import late_time, rounded_down
from ..censoring._outcome import Outcome
from ..design._rows import Rows
from ..design._sample import Sample
from ..fits._record import Incidences, Record
from ..fits._result import LinearResult, Prediction, Result
from ..fits.analysis._panels import AALEN_JOHANSEN, group_curves, plot_times, risk_panel
from ..fits.analysis.adjusted._adjust import Adjuster, overfits
from ..fits.analysis.adjusted._arms import Arms
from ..fits.analysis.adjusted._cohort import ArmedCohort
from ..fits.analysis.adjusted._law_curve import Units
from ..fits.analysis.adjusted._statistics import incidence, survival, time_lost
from ._treatment import CONFIDENCE, single_columns


def join_causes(
    own: Result, rival: Result, predictions: tuple[Prediction, Prediction], outcome: Outcome
) -> None:
    """``predictions`` are each cause's alone, for rows whose outcome has the first as its event."""
    own.compete_with(rival)
    first, second = predictions
    _show_incidence(own.record, first.against(second), outcome)
    _show_incidence(rival.record, second.against(first), outcome.swapped())


def _show_incidence(record: Record, prediction: Prediction, outcome: Outcome) -> None:
    record.risk_groups = risk_panel(prediction.central, prediction.curves, outcome)


def rival_notes(own: Record, rival: Record) -> list[str]:
    """The other cause's cautions, since this one's incidence rests on that law too."""
    cautions = [note for note in rival.notes if isinstance(note, Caution) and note not in own.notes]
    return [after("For the competing event: ", note) for note in cautions]


def compare_incidences(
    result: LinearResult, rows: Rows, outcome: Outcome, sample: Sample
) -> tuple[Incidences | None, list[str]]:
    """What ``treatment=`` adds, with notes. The arguments are as for ``compare_arms``."""
    if overfits(result):
        return None, [
            Note(
                "With more terms than events, the treatment's incidences are left out.",
                "incidences_left_out",
            )
        ]
    options = result.record.options
    arms = Arms(result, sample.x, options["treatment"])
    sample = sample._replace(outcome=sample.outcome.of_any_cause())
    cohort = ArmedCohort(arms, rows, outcome.of_any_cause(), sample, Units(outcome))
    curves, notes, observed = Adjuster(result, arms).corrected(cohort, of_cause=True)

    end = min(curve.span.end for curve in curves)
    horizon = options["treatment_horizon"] or options["horizon"] or late_time(sample.outcome)
    if horizon > end > 0:
        if options["treatment_horizon"]:
            notes.append(
                Note(
                    f"Follow-up in some group of {arms.feature} ends before {horizon:g}.",
                    "beyond_follow_up",
                )
            )
        horizon = rounded_down(end)
    times = plot_times(sample.outcome, options["horizon"] or torch.inf)
    at_horizon = times.new_tensor([horizon]).to(CPU)
    groups = [
        group_curves(
            arms.label(arm),
            at_risk.outcome,
            times,
            survival(curve, times.to(CPU), 0, CONFIDENCE).estimate.value,
        )
        for arm, (curve, at_risk) in enumerate(zip(curves, observed, strict=True))
        if at_risk.size
    ]
    incidences = Incidences(
        feature=arms.feature,
        values=arms.values,
        horizon=horizon,
        incidence=single_columns(
            "incidence", curves, lambda c: incidence(c, at_horizon, CONFIDENCE)
        ),
        time_lost=single_columns(
            "time_lost", curves, lambda c: time_lost(c, at_horizon, CONFIDENCE)
        ),
        panel={"times": times.tolist(), "groups": groups, "kind": AALEN_JOHANSEN},
    )
    return incidences, notes
