"""Inverse probability of censoring weights (IPCW), and what they say about a cohort.

The weights are δ / Ĝ(Y−), as in Ciuperca, "Right-censored models by the expectile method", section
3, with the ties of R's ``survival::rttright``. ``Weighting.weigh`` computes them for every route.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, get_args

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._errors import Caution, InputError, Note, check_choice, counted, warn
from .._support import require_supported
from .._tensors import as_vector, back_to, check_aligned, places_among
from ._horizon import horizon_for
from ._kaplan_meier import RiskSets, StepCurve, risk_sets
from ._outcome import Outcome, Tally
from ._settings import Curve, check_horizon, check_max_weight

_MOST_SHARE_EACH, _MOST_SUBJECTS_EACH = 0.05, 3
_ENOUGH_PERCENT = 90
# A fit is unstable if uneven weights leave an effective sample size under this share of the events.
_LEAST_EFFECTIVE_SHARE = 0.25
OWN_LOOP_REMEDY = "use AIPCWExpectileLoss or CensoredExpectileHead, which learn from every row"
# A ratio counts only if it lies this many standard errors above 1.
_CLEAR = 2.0


@dataclass(frozen=True)
class Diagnostics:
    """How far a cohort's follow-up supports a weighted fit.

    Attributes:
        rows: Subjects fitted.
        events: Events among them, counting those who reach a horizon.
        coverage: The share of the event-time distribution that follow-up reaches. A late event
            that would stand for over 5% of the cohort counts for less.
        effective_size: (Σw)² / Σw², the effective sample size of the weights.
        max_weight: The largest weight.
        clipped: How many weights a cap lowered.
    """

    rows: int
    events: int
    coverage: float
    effective_size: float
    max_weight: float
    clipped: int


def percent(coverage: float) -> int:
    """Rounded down, so that a share just short of enough never reads as enough."""
    return int(100 * coverage + 1e-7)


class CensoringSteps(NamedTuple):
    """A stratum's censoring times, with the numbers that leave and that are at risk at each."""

    knots: Tensor
    leaving: Tensor
    at_risk: Tensor


class Weighted(NamedTuple):
    """A cohort's censoring weights, of shape (n,), with what a user should know of them."""

    outcome: Outcome
    """The outcome that the weights belong to: cut at the horizon, if there is one."""
    weights: Tensor
    diagnostics: Diagnostics
    notes: list[str]
    steps: dict[int, CensoringSteps] = {}  # noqa: RUF012 - an earlier pickle has none
    """Under each stratum's code."""

    def follow_up_cautions(self, horizon: float | None, other_remedy: str) -> list[str]:
        """Cautions for a follow-up that is too short for the weights, or too uneven."""
        diagnostics = self.diagnostics
        if percent(diagnostics.coverage) < _ENOUGH_PERCENT:
            trouble = (
                f"Only {percent(diagnostics.coverage)}% of the event-time distribution is "
                "observed, so this weighted fit describes those who fail within follow-up, not the "
                "whole cohort."
            )
        elif diagnostics.effective_size < _LEAST_EFFECTIVE_SHARE * self.outcome.effective_events:
            trouble = (
                f"A few large weights make {diagnostics.events:,} events count as an effective "
                f"sample of {diagnostics.effective_size:,.0f}, so this weighted fit is unstable."
            )
        else:
            return []
        remedy = "Set an earlier horizon"
        if horizon is None:
            remedy = "Set horizon='auto' to model survival up to a time that follow-up supports"
        return [Caution(f"{trouble} {remedy}, or {other_remedy}.", "unsound_weights")]


@dataclass(frozen=True)
class Weighting:
    """The options that shape the censoring weights."""

    horizon: Any = None
    """A time or None. It may be "auto" until ``for_cohort`` has made that a time."""
    curve: Curve = "kaplan-meier"
    max_weight: float | None = None
    is_augmented: bool = False
    """Whether the horizon is for AIPCW, which always has one, by a rule of its own."""

    def __post_init__(self) -> None:
        check_choice("curve", self.curve, get_args(Curve))
        object.__setattr__(self, "horizon", check_horizon(self.horizon))
        if self.max_weight is not None:
            object.__setattr__(self, "max_weight", check_max_weight("max_weight", self.max_weight))

    @classmethod
    def of(cls, options: Any) -> "Weighting":
        """The weighting that a fit's options of the same names ask for."""
        is_augmented = options.censoring_method.is_augmented
        return cls(options.horizon, options.curve, options.max_weight, is_augmented)

    def for_cohort(self, outcome: Outcome) -> "Weighting":
        return replace(self, horizon=horizon_for(self.horizon, outcome, self.is_augmented))

    def _estimate(self, sets: RiskSets) -> StepCurve:
        return sets.kaplan_meier() if self.curve == "kaplan-meier" else sets.fleming_harrington()

    def censoring_curve(self, outcome: Outcome) -> StepCurve:
        """Ĝ, the survival curve of the censoring time, with all strata pooled."""
        return self._estimate(risk_sets(outcome, of_censoring=True))

    def weigh(self, outcome: Outcome) -> Weighted:
        """The weights w = δ / Ĝ(Y−) of the outcome cut at the horizon, capped at ``max_weight``.

        The outcome's own ``weights``, if it has any, take the place of 1 / Ĝ(Y−).
        """
        self._refuse_conflicts(outcome)
        outcome = outcome.restricted(self.horizon)
        outcome.require_event()
        weights, steps = self._weights_by_stratum(outcome)
        coverage = _coverage(outcome, weights)

        notes: list[str] = []
        if outcome.weights is not None:
            weights = outcome.weights * outcome.event
            if not weights.any():
                raise InputError("weights is 0 for every event, so nothing can be estimated.")
            if ignored := int(((outcome.weights > 0) & ~outcome.event).sum()):
                notes.append(_ignored_weights_note(ignored))

        clipped = 0
        if self.max_weight is not None:
            rows = outcome.row_weight if isinstance(outcome, Tally) else torch.ones_like(weights)
            clipped = int(rows[weights > self.max_weight].sum())
            if clipped:
                notes.append(_clipping_note(weights, rows, self.max_weight, clipped))
                weights = weights.clamp_max(self.max_weight)

        diagnostics = Diagnostics(
            rows=_count_subjects(outcome),
            events=outcome.events,
            coverage=coverage,
            effective_size=_effective_size(outcome, weights),
            max_weight=weights.max().item(),
            clipped=clipped,
        )
        return Weighted(outcome, weights, diagnostics, notes, steps)

    def _weights_by_stratum(self, outcome: Outcome) -> tuple[Tensor, dict[int, CensoringSteps]]:
        """δ / Ĝ(Y−), where each stratum has its own Ĝ."""
        weights, steps = torch.empty_like(outcome.time), {}
        for code, rows in strata_of(outcome):
            stratum = outcome[rows]
            sets = risk_sets(stratum, of_censoring=True)
            # An event was not at risk of a censoring at its own time, so this is the left limit.
            followed = self._estimate(sets).after(sets.passed())
            weights[rows] = invert(stratum.event, followed)
            steps[code] = CensoringSteps(sets.knots, sets.leaving, sets.at_risk)
        return weights, steps

    def lookup(self, weighted: Weighted) -> Callable[[Outcome], Tensor]:
        """What gives the weights of a block of that cohort's rows, cut at the horizon."""
        curves = {}
        for code, steps in weighted.steps.items():
            knots, values = self._estimate(RiskSets(*steps, steps.knots, steps.knots))
            inverse = pad(invert(values > 0, values), (1, 0), value=1)
            curves[code] = knots, inverse.clamp_max_(self.max_weight or torch.inf)

        def weights_of(outcome: Outcome) -> Tensor:
            weights = torch.zeros_like(outcome.time)
            events = outcome.event.nonzero()[:, 0]
            for code, rows in strata_of(outcome[events]):
                knots, inverse = (part.to(weights.device) for part in curves[code])
                own = events[rows]
                weights[own] = inverse[places_among(knots, outcome.time[own])]
            return weights

        return weights_of

    def weigh_held_out(self, held_out: Outcome, training: Outcome) -> tuple[Tensor, int]:
        """Weights from the training rows' curve, and the count of events that it does not reach."""
        held_out = held_out.restricted(self.horizon)
        training = training.restricted(self.horizon)
        if held_out.weights is not None:
            weights = held_out.weights * held_out.event
        else:
            weights = torch.zeros_like(held_out.time)
            for code, rows in strata_of(held_out):
                peers = training if training.strata is None else training[training.strata == code]
                survival = self.censoring_curve(peers).before(held_out.time[rows])
                weights[rows] = invert(held_out.event[rows], survival)
        beyond_curve = 0
        if training.weights is None:
            beyond_curve = int((held_out.event & (weights == 0)).sum())
        return weights.clamp_max(self.max_weight or torch.inf), beyond_curve

    def _refuse_conflicts(self, outcome: Outcome) -> None:
        own = {"curve": self.curve != "kaplan-meier", "horizon": self.horizon is not None}
        require_supported(dict.fromkeys(outcome.columns, True) | own)


def _coverage(outcome: Outcome, weights: Tensor) -> float:
    """The share of the event-time distribution that follow-up reaches: the mean of δ / Ĝ(Y−).

    The last subject's event would stand for all who outlive follow-up. So an event that stands for
    a share s of the cohort counts only c² / s if s is above c, which is 5%, or three subjects.
    """
    if outcome.entry is not None:  # the weights do not allow for it, but this curve does
        return _coverage_with_entry(outcome)
    total = float(outcome.row_weight.sum())
    shares = outcome.weighted(weights) / total
    each = weights / total if outcome.has_counts else shares
    most = max(_MOST_SHARE_EACH, _MOST_SUBJECTS_EACH / _count_subjects(outcome))
    return min(1.0, float(shares.dot(_trust(each, most))))


def _coverage_with_entry(outcome: Outcome) -> float:
    """Few are at risk early on too, but that says nothing of how far follow-up reaches."""
    sets = risk_sets(outcome)
    curve = sets.kaplan_meier()
    before = curve.before(sets.knots)
    each = before / (outcome.size_per_weight * sets.at_risk)
    each[: int(sets.at_risk.argmax()) + 1] = 0
    most = max(
        _MOST_SHARE_EACH,
        _MOST_SUBJECTS_EACH / (outcome.size_per_weight * float(sets.at_risk.max())),
    )
    return float((before - curve.values).dot(_trust(each, most)))


def _trust(each: Tensor, most: float) -> Tensor:
    return (most / each.clamp_min(most)).square_()


def _count_subjects(outcome: Outcome) -> int:
    if outcome.case_weights is not None and outcome.has_counts:
        return int(outcome.case_weights.sum())
    return len(outcome)


def _effective_size(outcome: Outcome, weights: Tensor) -> float:
    """(Σ cw)² / Σ cw² if the case weights c count subjects, and else (Σ cw)² / Σ (cw)²."""
    combined = outcome.weighted(weights)
    sum_of_squares = combined.dot(weights if outcome.has_counts else combined)
    return (combined.sum() ** 2 / sum_of_squares).item()


def _ignored_weights_note(count: int) -> Caution:
    return Caution(
        "weights replaces the censoring weights, so it was ignored for "
        f"{counted(count, 'censored row')} and nothing else allows for censoring. If these are "
        "counts or propensity weights, give them as case_weights instead.",
        "weights_ignored",
    )


def _clipping_note(weights: Tensor, rows: Tensor, cap: float, clipped: int) -> str:
    kept_share = (rows.dot(weights.clamp_max(cap)) / rows.dot(weights)).item()
    return Note(
        f"max_weight={cap:g} clipped {counted(clipped, 'weight')} (the largest was "
        f"{weights.max().item():.3g}) and removed {1 - kept_share:.1%} of the total weight.",
        "weights_clipped",
    )


def strata_of(outcome: Outcome) -> Iterator[tuple[int, Tensor | slice]]:
    """Each stratum's code and rows."""
    if outcome.strata is None:
        yield 0, slice(None)
        return
    codes, order = outcome.strata.sort(stable=True)
    labels, counts = codes.unique_consecutive(return_counts=True)
    yield from zip(labels.tolist(), order.split(counts.tolist()), strict=True)


def log_time_of_events(outcome: Outcome) -> Tensor:
    """0 for a censored row, whose weight is 0 and whose log time may not be finite."""
    return outcome.time.log().masked_fill_(~outcome.event, 0)


def invert(event: Tensor, survival: Tensor) -> Tensor:
    """δ / G, with weight 0 where the curve has ended: nothing is known of such times."""
    counts = event & (survival > 0)
    return counts / survival.where(counts, 1)


def beyond_curve_note(count: int) -> str:
    return Note(
        f"{counted(count, 'row')} with an event later than the training cohort's censoring curve "
        "reaches (G = 0) got weight 0 and did not count in the score.",
        "beyond_censoring_curve",
    )


def warn_beyond_curve(event: Tensor, weights: Tensor) -> None:
    """Warn of any events to which ``invert`` gave weight 0."""
    if count := int((event & (weights == 0)).sum()):
        warn(beyond_curve_note(count))


def ipcw_weights(
    event: Any,
    time: Any,
    *,
    strata: Any = None,
    curve: Curve = "kaplan-meier",
    max_weight: float | None = None,
    min_time: float | None = None,
) -> Tensor:
    """The weights w = δ / Ĝ(Y−), where Ĝ is the survival curve of the censoring time.

    Call it once, on the whole training cohort. At a tied time, events leave the risk set before
    censorings do, as in R's ``survival::rttright``. Censoring is assumed independent of the event
    time and of the covariates, within each stratum.

    Args:
        event: Shape (n,), true for an event and false for censoring.
        time: Shape (n,), the observed times.
        strata: Shape (n,), labels of groups that each get their own curve.
        curve: The estimator of Ĝ.
        max_weight: A cap on the weights. A warning reports what it clipped.
        min_time: Earlier times are raised to this. Without it an event at time 0 is refused.

    Returns:
        Shape (n,), on the device of ``time``, in float64 (float32 on MPS).

    Examples:
        >>> ipcw_weights([1, 1, 0, 1, 0], [1, 2, 2, 3, 4]).round(decimals=9).tolist()
        [1.0, 1.0, 0.0, 1.5, 0.0]
    """
    check_aligned(event=event, time=time, strata=strata)
    time = as_vector("time", time)
    outcome = Outcome.checked(event, time, strata=strata, min_time=min_time)
    weighted = Weighting(curve=curve, max_weight=max_weight).weigh(outcome)
    warn(*weighted.notes)
    return back_to(weighted.weights, time.device)


def design_effects(outcome: Outcome, scores: Tensor) -> Tensor:
    """By what factor the clusters raise the variance of each column's sum: (n, m) gives (m,).

    With S a cluster's sum and Q its sum of squares, that is Σ S² / Σ Q. For independent rows its
    standard error is at most √(2 Σ Q²) / Σ Q, and a ratio that is not clearly above 1 counts as 1.
    """
    if outcome.cluster is None:
        return scores.new_ones(scores.shape[1])
    clustered = outcome.unit_sums(scores).square_().sum(0)
    weight = torch.ones_like(outcome.time) if outcome.has_counts else outcome.row_weight
    squares = outcome.unit_sums(scores.square() * weight[:, None])
    independent = squares.sum(0)
    noise = (2 * squares.square_().sum(0)).sqrt()
    return torch.where(clustered > independent + _CLEAR * noise, clustered / independent, 1)


def martingale_residuals(outcome: Outcome) -> Tensor:
    """δ − (Λ(time) − Λ(entry)), of shape (n,), for the cohort's Nelson-Aalen estimate Λ."""
    curve = risk_sets(outcome).fleming_harrington()
    entry = torch.zeros_like(outcome.time) if outcome.entry is None else outcome.entry
    return outcome.event + (curve.at(outcome.time) / curve.at(entry)).log()
