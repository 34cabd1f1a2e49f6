"""Every arm's adjusted curve for one cohort or subgroup, and what limits them."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from .._errors import Caution, InputError, Note, counted, listing
from .._tensors import CPU
from ..censoring._at_risk import ENOUGH_AT_RISK, AtRisk
from ..censoring._outcome import Outcome
from ..design._small_samples import Allowance, Influences, cohorts_need, groups_need
from ..linear.stages._groups import LEAST_EVENTS
from ..results._result import LinearResult
from ..results.analysis._coefficients import typical_degrees
from ._aipw import AIPW, ArmOnGrid
from ._arms import ArmedCohort, ArmOutcomes, Arms
from ._augmentation import AIPWCurve, monotone
from ._standardised import StandardisedCurve, Units, typical_rows
from ._statistics import AdjustedCurve, Source, Span, UnknownCurve, Widening, without_errors

_TAIL_ROWS = 2_000
_MOST_UNLIKE, _MOST_BOUNDED = 0.05, 0.05
_LEAST_CLUSTERS, _ENOUGH_EVENTS = 5, 8
_DEGREES_EACH_EVENT, _FEW_DEGREES = 2, 60
_MOST_MOVED = 0.1
_ALONE = "the parametric model's alone"
# A start of follow-up before which the model puts fewer events than this share needs no note.
_LITTLE_LOST = 0.01


def overfits(result: LinearResult) -> bool:
    """With as many terms as events, the fitted rows' residuals say nothing of the model's error."""
    return int(result.estimate.refit.isfinite().sum(1).max()) > result.record.diagnostics.events


class AdjustedCurves(NamedTuple):
    curves: list[AdjustedCurve]
    """One for each arm."""
    notes: list[str]
    observed: list[AtRisk]
    """Each arm's outcome, if it was at hand."""


class Adjuster:
    """It is shared by a cohort's subgroups, whose errors from the model are the same ones."""

    def __init__(self, result: LinearResult, arms: Arms) -> None:
        self._result = result
        self._arms = arms
        estimate = result.estimate
        self._is_withheld = False
        """Whether the fit has standard errors, but withholds those of the covariate itself."""
        self._withholds_all = False
        covariance = None
        if estimate.stderr is not None:
            is_withheld = estimate.refit.isfinite() & estimate.stderr.isnan()
            self._is_withheld = bool(is_withheld[:, arms.terms].any())
            self._withholds_all = self._is_withheld and bool(estimate.stderr.isnan().all())
            has_effect = estimate.pilot[:, arms.terms].all() and estimate.coef[:, arms.terms].any()
            if has_effect and not self._is_withheld:
                covariance = arms.model.covariance
        self._model_errors = None if covariance is None else Source(covariance)
        self._tail_errors = None if covariance is None else Source(covariance, is_tail=True)

    def standardised(self, features: Tensor, outcome: Outcome, units: Units) -> AdjustedCurves:
        """``outcome`` gives only the case weights and the clusters."""
        if not self._result.estimate.coef[:, self._arms.terms].any():
            raise InputError(
                f"{self._arms.feature!r} has no effect in this fit. If it was not selected, name "
                "it in keep."
            )
        span = Span(0.0, self._result.record.end_of_follow_up())
        arms = range(len(self._arms))
        return AdjustedCurves(
            [self._standardised_curve(arm, features, outcome, span, units) for arm in arms], [], []
        )

    def uncorrected(self, cohort: ArmedCohort) -> AdjustedCurves:
        """For a fit that ``overfits``: the model's curves, beside each arm's outcome."""
        outcomes = ArmOutcomes(cohort)
        for where, block in cohort.blocks():
            outcomes.add(where, block)
        observed = [AtRisk(arm, has_counts=cohort.units.has_counts) for arm in outcomes.total()]
        sample = cohort.sample
        curves = self.standardised(sample.features, sample.outcome, Units(sample.outcome)).curves
        note = Caution(
            "With more terms than events, the adjusted results cannot use AIPW, "
            "and rest on the parametric model alone.",
            "not_corrected",
        )
        return AdjustedCurves(curves, [note], observed)

    def _standardised_curve(
        self, arm: int, features: Tensor, outcome: Outcome, span: Span, units: Units
    ) -> AdjustedCurve:
        if self._arms.competitor is not None:
            return UnknownCurve(span)
        terms = self._arms.terms_under(arm, features.to(CPU))
        model, errors = self._arms.model, self._model_errors
        curve = StandardisedCurve(
            model, terms, outcome.to(CPU), span, model_errors=errors, units=units
        )
        if (degrees := typical_degrees(self._result, self._arms.terms)) is not None:
            curve.widening = Widening(need=float(degrees < _FEW_DEGREES), degrees=degrees)
        return curve

    def augmented(
        self, cohort: ArmedCohort, earliest: float = 0.0, *, of_cause: bool = False
    ) -> AdjustedCurves:
        """Each arm's AIPW curve. With delayed entry, none starts before ``earliest``."""
        aipw = AIPW(cohort, earliest, of_cause=of_cause)
        on_grid = aipw.curves()
        sample = cohort.sample
        curves: list[AdjustedCurve] = []
        notes = self._entry_notes(cohort, aipw)
        if self._withholds_all:
            note = Note(
                "The fit withholds its standard errors, so the adjusted results have no intervals "
                "either. A model with fewer terms may have them.",
                "intervals_withheld",
            )
            notes.append(note)
        for arm, observed in enumerate(aipw.observed):
            label = self._arms.label(arm)
            if arm not in on_grid:
                span = Span(aipw.start, 0.0)
                units = Units(sample.outcome)
                curves.append(
                    self._standardised_curve(arm, sample.features, sample.outcome, span, units)
                )
                caution = Caution(
                    f"Fewer than {ENOUGH_AT_RISK} subjects with {label} were at risk together, so "
                    f"that adjusted curve is {'unknown' if self._arms.competitor else _ALONE}.",
                    "few_at_risk",
                )
                notes.append(caution)
                continue
            survival, clock, span, *_ = on_grid[arm]
            notes += _impossible_notes(label, survival.value)
            if self._withholds_all:
                survival = without_errors(survival.value)
            elif reason := _reason_to_withhold(observed, self._is_withheld, of_cause):
                survival = without_errors(survival.value)
                note = Note(
                    f"The adjusted results for {label} have no intervals: it has {reason}.",
                    "intervals_withheld",
                )
                notes.append(note)
            tail = partial(self._tail, arm, sample.features, sample.outcome, span)
            curves.append(AIPWCurve(survival, clock, span, tail))
            curves[-1].widening = _widening(cohort, observed, of_cause)
            if survival.stderr.isfinite().all() and _events(observed, of_cause) < _ENOUGH_EVENTS:
                caution = Caution(
                    f"{label} has only {counted(round(_events(observed, of_cause)), 'event')}, so "
                    "its intervals and those of its differences may be too narrow.",
                    "few_events_in_arm",
                )
                notes.append(caution)
        return AdjustedCurves(curves, self._overlap_notes(on_grid) + notes, aipw.observed)

    def _tail(self, arm: int, features: Tensor, outcome: Outcome, span: Span) -> AdjustedCurve:
        if self._arms.competitor is not None:
            return UnknownCurve(span)
        model = self._arms.model
        terms, outcome = self._arms.terms_under(arm, features).to(CPU), outcome.to(CPU)
        rows = typical_rows(model.curves_at(terms).location, outcome.row_weight, _TAIL_ROWS)
        errors = self._tail_errors
        return StandardisedCurve(
            model, terms[rows], outcome[rows], span, model_errors=errors, units=None
        )

    def _overlap_notes(self, on_grid: dict[int, ArmOnGrid]) -> list[str]:
        arms = self._arms
        unlike = [
            f"{curve.unlike:.0%} of the subjects had hardly any chance of {arms.label(arm)}"
            for arm, curve in on_grid.items()
            if curve.unlike > _MOST_UNLIKE
        ]
        if unlike:
            note = Caution(
                f"The groups of {arms.feature} overlap poorly: given their other covariates, "
                f"{listing(unlike, most=3)}. For them the adjusted results rest on the parametric "
                "model alone, and the intervals are too narrow. Keep to subjects who could have "
                "had each.",
                "poor_overlap",
            )
            return [note]
        bounded = [arms.label(arm) for arm, c in on_grid.items() if c.bounded > _MOST_BOUNDED]
        note = Caution(
            f"Some kinds of subject with {listing(bounded)} were rarely followed to the end, so "
            "their weights were bounded. Late in follow-up, the adjusted results lean on the "
            "parametric model.",
            "weights_bounded",
        )
        return [note] if bounded else []

    def _entry_notes(self, cohort: ArmedCohort, aipw: AIPW) -> list[str]:
        if aipw.start == 0:
            return []
        sample = cohort.sample
        terms = self._arms.schema.from_features(sample.features)
        start = terms.new_tensor([aipw.start])
        alive = self._arms.model.curves_at(terms).at(start).mean()
        had_event = any(arm.curve.at(start) < 1 for arm in aipw.observed)
        note = Caution(
            f"Too few had entered before time {aipw.start:.4g}, so the adjusted results are "
            "for those who live to that time.",
            "late_start",
        )
        return [note] if had_event or alive < 1 - _LITTLE_LOST else []


def _impossible_notes(label: str, survival: Tensor) -> list[str]:
    """A mean of corrections may rise or leave [0, 1] a little. Far, and it is mostly noise."""
    moved = float((monotone(survival) - survival).abs().max())
    note = Caution(
        f"The AIPW curve for {label} had to be moved by up to {100 * moved:.0f} percentage "
        "points to be a survival curve, so the data cannot support it. A few subjects outlived the "
        "parametric model by far, or few were at risk. Improve the model, or keep to times with "
        "more at risk.",
        "unsupported_curve",
    )
    return [note] if moved > _MOST_MOVED else []


def _events(observed: AtRisk, of_cause: bool) -> float:
    return observed.events - (observed.outcome.swapped().events if of_cause else 0)


def _widening(cohort: ArmedCohort, observed: AtRisk, of_cause: bool) -> Widening:
    """That of a mean over the arm's subjects or clusters, with no more degrees than events."""
    outcome = observed.outcome
    if of_cause:
        outcome = replace(outcome, event=outcome.event & ~outcome.swapped().event)
    ones = torch.ones_like(outcome.time)
    terms = len(cohort.arms.schema.terms)
    need = max(cohorts_need(cohort.outcome, terms), float(groups_need(ones[:, None], outcome)))
    if not need:
        return Widening()
    inflation, degrees = Influences(ones[:, None], ones, outcome).allowance()
    degrees = degrees.clamp_max(max(_DEGREES_EACH_EVENT * _events(observed, of_cause), 1))
    return Widening(need, *map(float, Allowance(inflation, degrees).in_part(need)))


def _reason_to_withhold(observed: AtRisk, needs_several: bool, of_cause: bool) -> str | None:
    cluster, events = observed.outcome.cluster, _events(observed, of_cause)
    if not events:
        return "no events"
    if needs_several and events < LEAST_EVENTS:
        return f"only {counted(round(events), 'event')}"
    if cluster is not None and len(cluster.unique()) < _LEAST_CLUSTERS:
        return f"only {counted(len(cluster.unique()), 'cluster')}"
    return None
