"""One result from several fits: of two competing causes, or of multiple imputations."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from .._errors import Caution, InputError, Note, after
from .._progress import progress
from .._support import require_supported
from .._tensors import CPU
from ..censoring._at_risk import late_time, rounded_down
from ..censoring._outcome import Outcome
from ..data._split import Cohort, Split
from ..design._rows import Rows
from ..design._sample import Sample
from ..linear._choice import method_for, two_stage_method
from ..linear._estimate import FURTHER_FITS, Estimate
from ..linear._method import Method
from ..linear._problem import Problem
from ..linear._selection import SharedSelection, shared_choice, stability
from ..options._fits import LinearOptions
from ..results._record import Incidences, Record, Treatment, WithinFollowUp
from ..results._result import LinearResult, Prediction, Result
from ..results.analysis._observed import AALEN_JOHANSEN, group_curves, plain, plot_times, risk_panel
from ..results.analysis._rubin import Pooled, pooled_columns
from ..treatment._adjust import Adjuster, overfits
from ..treatment._arms import ArmedCohort, Arms
from ..treatment._standardised import Units
from ..treatment._statistics import incidence, survival, time_lost
from ..treatment._summary import CONFIDENCE, single_columns


def join_causes(
    own: Result, competitor: Result, predictions: tuple[Prediction, Prediction], outcome: Outcome
) -> None:
    """``predictions`` are each cause's alone, for rows whose outcome has the first as its event."""
    own.compete_with(competitor)
    first, second = predictions
    _show_incidence(own.record, first.against(second), outcome)
    _show_incidence(competitor.record, second.against(first), outcome.swapped())


def _show_incidence(record: Record, prediction: Prediction, outcome: Outcome) -> None:
    record.risk_groups = risk_panel(prediction.central, prediction.curves, outcome)


def competitor_notes(own: Record, competitor: Record) -> list[str]:
    """The other cause's cautions, since this one's incidence rests on that model too."""
    cautions = [
        note for note in competitor.notes if isinstance(note, Caution) and note not in own.notes
    ]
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
    curves, notes, observed = Adjuster(result, arms).augmented(cohort, of_cause=True)

    end = min(curve.span.end for curve in curves)
    horizon = options["treatment_horizon"] or options["horizon"] or late_time(sample.outcome)
    if horizon > end > 0:
        if options["treatment_horizon"]:
            note = Note(
                f"Follow-up in some group of {arms.feature} ends before {horizon:g}.",
                "beyond_follow_up",
            )
            notes.append(note)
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


def each_imputation(split: Split) -> Iterator[Split]:
    """All have the stack's schema, so their terms mean the same."""
    rows, outcome = split.training
    assert outcome.imputation is not None
    numbers, sizes = outcome.imputation[outcome.imputation > 0].unique(return_counts=True)
    if len(numbers) < 2 or (outcome.subject is None and sizes.max() > 1.1 * sizes.min()):
        raise InputError(
            f"The imputations must be two or more of one cohort, but they have {sizes.min():,} to "
            f"{sizes.max():,} complete rows."
        )
    origin = replace(split.origin, dropped=split.origin.dropped // len(numbers))
    for index in progress(outcome.rows_by_imputation(), "Imputations"):
        cohort = Cohort(rows.select(index), replace(outcome[index], imputation=None))
        features = None if split.features is None else split.features.select(index)
        yield Split(cohort, None, origin, features)


def fit_pooled(
    split: Split, options: LinearOptions, fit: Callable[[Method, Split], LinearResult]
) -> LinearResult:
    """The notes, checks and plots are the first imputation's. Any selection is one for all."""
    require_supported(options.traits | split.training.outcome.traits)
    terms, later = split.origin.schema.layout, replace(options, stability=False)
    chosen, shares, notes = None, None, list[str]()
    if options.lam:
        problems = [Problem(*one.training, terms, options) for one in each_imputation(split)]
        chosen = shared_choice(problems, two_stage_method)
        if options.stability:
            shares, notes = stability(problems, two_stage_method)
    members: list[LinearResult] = []
    for one in each_imputation(split):
        if chosen is None:
            method = method_for(*one.training, terms, later)
        else:
            method = SharedSelection(Problem(*one.training, terms, later), two_stage_method, chosen)
        members.append(fit(method, one))
        if (treatment := members[0].record.treatment) is not None:
            later = replace(later, treatment_horizon=treatment["horizon"])
    record = copy.copy(members[0].record)
    fact = f"{len(members)} imputations, by Rubin's rules; checks and plots are of the first"
    record.facts = record.facts | {"Pooled": fact}
    record.options, record.notes = options.given(), record.notes + notes
    record.within = _pooled_within([one.record.within for one in members])
    if record.treatment is not None:
        record.treatment = _pooled_treatment([one.record.treatment for one in members])
    estimate = _pooled_estimate([one.estimate for one in members])
    return LinearResult(record, replace(estimate, stability=shares), members)


def _pooled_estimate(estimates: Sequence[Estimate]) -> Estimate:
    def stacked(name: str) -> torch.Tensor | None:
        parts = [getattr(estimate, name) for estimate in estimates]
        return None if any(part is None for part in parts) else torch.stack(parts)

    refits, stderrs = torch.stack([estimate.refit for estimate in estimates]), stacked("stderr")
    is_used = refits[0].isfinite()
    if (refits.isfinite() != is_used).any():
        raise InputError("A term is constant in only some imputations. Join its rare level.")
    means = {
        name: torch.stack([getattr(estimate, name) for estimate in estimates]).mean(0)
        for name in ("pilot", "coef", "refit", "scale")
    }
    converged = all(estimate.converged for estimate in estimates)
    first = replace(estimates[0], **means, converged=converged, frequency=None, paths=[])  # type: ignore[arg-type]
    for name in FURTHER_FITS:
        further = [getattr(estimate, name) for estimate in estimates]
        setattr(first, name, None if None in further else _pooled_estimate(further))
    if stderrs is None:
        return replace(first, stderr=None, covariance=None)
    degrees, covariance = stacked("degrees"), stacked("covariance")
    pooled = Pooled.of(refits, stderrs, None if degrees is None else degrees.mean(0))
    if covariance is not None:
        covariance = covariance.mean(0) + (1 + 1 / len(refits)) * refits[:, is_used].T.cov()
    return replace(
        first,
        stderr=pooled.stderr,
        covariance=covariance,
        degrees=pooled.degrees,
        joint_degrees=None,  # tests read each imputation's
        missing_information=pooled.missing_information,
    )


def _pooled_within(parts: Sequence[Any]) -> WithinFollowUp | None:
    if any(part is None or part["horizon"] != parts[0]["horizon"] for part in parts):
        return None
    refits, stderrs = (
        torch.from_numpy(np.array([part[name] for part in parts], dtype=float))
        for name in ("refit", "stderr")
    )
    complete = np.array([part.get("degrees", np.nan) for part in parts], dtype=float).mean(0)
    pooled = Pooled.of(refits, stderrs, torch.from_numpy(complete) if complete.ndim else None)
    found = {"refit": pooled.estimate, "stderr": pooled.stderr, "degrees": pooled.degrees}
    return parts[0] | {name: plain(values, 15) for name, values in found.items()}


def _pooled_treatment(parts: Sequence[Any]) -> Treatment:
    """The groups as observed are the first imputation's."""

    def pooled(tables: list[Any], name: str) -> dict[str, Any]:
        columns = pooled_columns(tables, name, CONFIDENCE)
        return tables[0] | {column: plain(values, 15) for column, values in columns.items()}

    treatment = dict(parts[0])
    if any(part["values"] != treatment["values"] for part in parts):
        raise InputError("The treatment's values differ between the imputations.")
    names = {"means": "restricted_mean", "survival": "survival", "medians": "quantile"}
    if all(part["times"] == treatment["times"] for part in parts):
        names["curves"] = "survival"
    for key, name in names.items():
        treatment[key] = pooled([part[key] for part in parts], name)
    earlier = [part.get("earlier", {"horizon": None}) for part in parts]
    if treatment.pop("earlier", None) and len({one["horizon"] for one in earlier}) == 1:
        means = pooled([one["means"] for one in earlier], "restricted_mean")
        treatment["earlier"] = earlier[0] | {"means": means}
    return treatment  # type: ignore[return-value]
