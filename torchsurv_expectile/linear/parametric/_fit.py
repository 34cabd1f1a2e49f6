"""Fitting the parametric model: its error distribution, its scale's terms, and its prior.

A time-varying covariate, or one that sets how often a subject is seen, carries news of time itself.
If the error distribution cannot follow the true hazard, such a covariate makes up the difference,
and gets an effect that it does not have. So its effect is checked by a test that needs no baseline.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import torch
from torch import Tensor

from ..._errors import Caution, InputError, listing
from ..._intervals import Z95
from ..._tensors import CPU, evenly_drawn, weighted_quantiles
from ...censoring._buckley_james import residual_curve
from ...censoring._kaplan_meier import risk_sets
from ...censoring._nonparametric import turnbull
from ...censoring._outcome import Outcome
from ...curves._distribution import ErrorDistribution
from ...curves._survival import CurveModel, ParametricModel, ResidualModel
from ...design._design import Design
from ...design._rows import TensorRows, add_gram
from ...design._sample import SAMPLE_ROWS, Sample, sample_of
from ...design._terms import INTERCEPT, SLOPES, joined
from ..solver._damped_newton import CentredRows, PartialLikelihood, maximise
from ._expected_loss import TailTable
from ._likelihood import LocationScale, product_dtype
from ._posterior import LOCATION, Mode, Posterior
from ._scale import ScalePlan, with_planned_scale

_KNOTS, _FLEXIBLE_KNOTS, _FLEXIBLE_STIFFNESS = 4, 6, 3.0
# The weak prior's standard deviation, in the errors' scale, for one of a covariate.
_PRIOR_SD = 2.0
# The logistic fit is repeated until the logarithms of its scale and its shrinkage move by less.
_SCALE_SETTLED, _SHRINKAGE_SETTLED = 0.05, 0.1
_ROUNDS, _ROUNDS_WITH_RIDGE = 2, 8
_LOGISTIC_VARIANCE = math.pi**2 / 3
# A covariate sets the schedule if it has this correlation with the log gap between visits.
_LEAST_CORRELATION, _BEYOND_CHANCE = 0.4, 4.0
# The check objects to an effect if it finds less than this z, which is also less by this much.
_CONFIRMED, _LEAST_GAP = 1.9, 0.4
# A likelihood is too flat at its mode if it gives a variance this much above that around it.
_TOO_FLAT = 1.1
_MOST_TURNBULL_ROWS = 1_000


class ParametricFit:
    """The model of a cohort. Its form is chosen on ``sample``, and it is then fitted to all rows.

    The form is found in three steps: a log-logistic fit, a free shape, and the scale's terms.
    ``ridge`` is on the scale of the summed loss, and acts on the slopes that ``penalised`` marks.
    With ``is_flexible`` the shape has more knots, closer together where the events are.
    """

    def __init__(
        self,
        design: Design,
        outcome: Outcome,
        sample: Sample,
        *,
        plan: ScalePlan,
        ridge: float | Literal["auto"],
        penalised: Tensor,
        needs_information: bool = True,
        is_flexible: bool = False,
    ) -> None:
        self._is_flexible = is_flexible
        if not sample.outcome.event.any():
            raise InputError("No event comes before the horizon. Choose a later one.")
        self._sample = sample
        self._penalised = penalised
        self.ridge = 0.0
        self._rows = design.shard.total
        self._chose_scale = plan.choices is not None
        self._local = design.on(TensorRows(sample.x))
        posterior, mode = self._logistic(ridge)
        self._noise = self._location_noise(mode) if is_flexible and sample.is_whole else None
        posterior = replace(posterior, dtype=self._product_dtype(design, outcome, mode))
        posterior, mode = self._with_free_shape(posterior, mode)
        mode, self.compares_levels = with_planned_scale(posterior, mode, sample.x, plan)
        if not sample.is_whole:
            posterior = replace(
                posterior,
                design=design,
                outcome=outcome,
                stiffness=self._stiffness(outcome),
                guide=(self._local, sample.outcome),
                needs_information=needs_information,
                dtype=self._product_dtype(design, outcome, mode),
            )
        self.posterior = posterior
        self.mode = self._mode_of(posterior, mode.model)
        self.model = self.mode.model
        self.table = TailTable(self.model.errors.to(design.rows.device))

    def _product_dtype(self, design: Design, outcome: Outcome, mode: Mode) -> torch.dtype:
        if self._sample.is_whole:
            return torch.float64
        return product_dtype(design, outcome, mode.information[mode.free][:, mode.free])

    def on_terms(self, selected: Tensor) -> Mode:
        """The model refitted without the other terms, unless the user put them in the scale."""
        model = self.model
        used = self.posterior.used & selected
        if torch.equal(used, self.posterior.used):
            return self.mode
        if self._chose_scale:
            kept = selected[model.columns]
            model = model.with_scale_on(model.columns[kept], model.limits[:, kept])
        location = model.location * joined(used, True)
        # The search starts with the same prediction for the mean subject.
        location[INTERCEPT] += (model.location - location)[SLOPES] @ self._centre()
        model = replace(model, location=location)
        design = model.narrowed(self.posterior.design, used)
        return self._mode_of(replace(self.posterior, design=design, used=used), model)

    def _mode_of(self, posterior: Posterior, model: LocationScale) -> Mode:
        """Its information is smoothed if a bump has left the likelihood much flatter there."""
        mode = posterior.mode(model)
        if self._noise is None or not posterior.needs_information:
            return mode
        smoothed = mode._replace(
            information=posterior.smoothed_information(mode.model, self._noise)
        )
        location, _, _ = model.parts
        own, usual = (one.covariance().diagonal()[location] for one in (mode, smoothed))
        return smoothed if (own > _TOO_FLAT * usual).any() else mode

    def _location_noise(self, mode: Mode) -> Tensor:
        """Shape (n,): the standard error of each sampled row's location."""
        design, (location, _, _) = self._local, mode.model.parts
        z = design.z_of(self._sample.x)
        covariance = mode.covariance()[location, location].to(z.device)
        return ((z @ covariance) * z).sum(1).clamp_min(0).sqrt()

    def _centre(self) -> Tensor:
        """Shape (p,), the covariates' standardised means, which are 0 if there is an intercept."""
        design = self._local
        return ((design.mean - design.shift) / design.scale).to(design.solve_device)

    def _weak_prior(self) -> Tensor:
        """The covariates' correlations, so that no choice of reference level changes the prior."""
        design, outcome = self._local, self._sample.outcome
        z = (self._sample.x - design.mean).div_(design.scale)
        prior = torch.eye(design.width, dtype=z.dtype, device=z.device) * 1e-6
        add_gram(prior, z, outcome.row_weight / outcome.row_weight.sum())
        if not self._sample.is_whole:  # a rare level may have escaped the sample
            prior.diagonal().clamp_min_(1)
        return prior.to(design.solve_device)

    def _reach(self) -> Tensor:
        """Shape (p,), how far each covariate lies from its mean at most, in standard deviations."""
        design, x = self._local, self._sample.x
        low, high = x.amin(0), x.amax(0)
        reach = (high - design.mean).maximum(design.mean - low) / design.scale
        # No covariate can lie further from its mean than this.
        return reach.masked_fill_(low == high, self._rows**0.5).to(design.solve_device)

    def _start(self) -> tuple[LocationScale, float]:
        """A logistic distribution without covariates, and the spread of the events' log times."""
        design, outcome = self._local, self._sample.outcome
        seen = outcome.time > 0
        log_time, weight = outcome.time[seen].log(), outcome.row_weight[seen]
        centre = float(weight.dot(log_time) / weight.sum())
        events = weight * outcome.event[seen]
        variance = float(events.dot((log_time - centre) ** 2) / events.sum())
        scale = max(variance**0.5, 1e-2)
        zeros = design.scale.new_zeros(design.width).to(design.solve_device)
        model = LocationScale(
            location=joined(zeros, centre),
            log_scale=zeros.new_tensor([math.log(0.7 * scale)]),
            errors=ErrorDistribution(zeros.new_tensor([-1.0, 1.0]), zeros.new_zeros(2)),
            columns=zeros.new_zeros(0, dtype=torch.int64),
            limits=zeros.new_zeros(2, 0),
        )
        return model, scale

    def _logistic(self, ridge: float | Literal["auto"]) -> tuple[Posterior, Mode]:
        """The log-logistic fit. The prior is in units of its scale s, so they are found in turn.

        The slopes' prior has precision R / (2s)², for the covariates' correlations R, plus a
        shrinkage on each penalised slope. A ridge is that shrinkage times the errors' variance.
        """
        design = self._local
        model, scale = self._start()
        correlations = self._weak_prior()
        penalised = self._penalised.to(correlations)
        posterior = Posterior(
            design,
            self._sample.outcome,
            correlations,
            ~design.constant,
            least_scale=1e-2 * scale,
            reach=self._reach(),
        )
        shrinkage = design.width / scale**2
        for turn in range(_ROUNDS_WITH_RIDGE if ridge else _ROUNDS):
            variance = _LOGISTIC_VARIANCE * scale**2
            if ridge != "auto":
                shrinkage = ridge / variance
            self.ridge = shrinkage * variance if ridge == "auto" else ridge
            precision = (shrinkage * penalised).diag() + correlations / (_PRIOR_SD * scale) ** 2
            posterior = replace(posterior, precision=precision)
            if turn == 0:
                model = self._warmed_up(posterior, model)
            mode = posterior.mode(model, rough=True)
            model = mode.model

            new_scale = math.exp(model.log_scale[INTERCEPT])
            is_settled = abs(math.log(new_scale / scale)) < _SCALE_SETTLED
            scale = new_scale
            if ridge == "auto" and design.width:
                effect = float(posterior.design_effects(model, self._sample.x, LOCATION).mean())
                likeliest = self._likeliest_shrinkage(mode, shrinkage, scale, effect)
                is_settled &= abs(math.log(likeliest / shrinkage)) < _SHRINKAGE_SETTLED
                shrinkage = likeliest
            if is_settled:
                break
        return posterior, mode

    def _warmed_up(self, posterior: Posterior, model: LocationScale) -> LocationScale:
        """The long first steps cost far less on a part of the rows."""
        design, outcome = self._local, self._sample.outcome
        parts = len(outcome) // max(30 * design.width, 2_000)
        if parts <= 3 or outcome.events <= parts * design.width:
            return model
        x, outcome, _ = sample_of(design.rows, outcome, len(outcome) // parts, design)
        part = replace(posterior, design=design.on(TensorRows(x)), outcome=outcome)
        return part.mode(model, rough=True).model

    def _likeliest_shrinkage(
        self, mode: Mode, current: float, scale: float, design_effect: float
    ) -> float:
        """The prior's precision a that maximises the marginal likelihood, by Laplace's method.

        Along directions with information dⱼ and score bⱼ, its logarithm is
        ½ Σⱼ [bⱼ² / (dⱼ + a) + log(a / (dⱼ + a))]. Clusters divide the first term by their effect.
        """
        index = (self._penalised & mode.free[: len(self._penalised)]).nonzero()[:, 0]
        if not len(index):
            return current
        # With the other parameters integrated out, each of these directions stands alone.
        variances, directions = torch.linalg.eigh(mode.covariance()[index[:, None], index])
        information = (1 / variances - current).clamp_min(0)
        score = mode.model.location[index] @ directions / variances
        candidates = torch.logspace(-1, 6, 141, dtype=score.dtype, device=score.device) / scale**2
        total = information + candidates[:, None]
        fitted = score.square() / total / design_effect
        evidence = (fitted + (candidates[:, None] / total).log()).sum(1) / 2
        # The last term keeps some of every effect where the evidence levels off.
        return float(candidates[(evidence - 0.5 * candidates.log()).argmax()])

    def _with_free_shape(self, posterior: Posterior, mode: Mode) -> tuple[Posterior, Mode]:
        """Free the shape, with knots that span the events' errors."""
        outcome, model = posterior.outcome, mode.model
        residual = outcome.time.log() - self._local.predict(model.location)
        z = residual / math.exp(model.log_scale[INTERCEPT])
        events = outcome[outcome.event]
        low, high = weighted_quantiles(z[outcome.event], events.row_weight, [0.05, 0.95]).tolist()
        middle, half = (low + high) / 2, max((high - low) / 2, 1.0)
        knots = torch.linspace(
            middle - half, middle + half, _KNOTS, dtype=z.dtype, device=model.log_scale.device
        )
        if self._is_flexible:
            shares = [0.03 + 0.94 * k / (_FLEXIBLE_KNOTS - 1) for k in range(_FLEXIBLE_KNOTS)]
            crowded = weighted_quantiles(z[outcome.event], events.row_weight, shares).to(
                knots.device
            )
            even = knots[0] + (knots[-1] - knots[0]) * knots.new_tensor(shares)
            knots = crowded.lerp(even, 0.25)
        posterior = replace(posterior, stiffness=self._stiffness(outcome))
        model = replace(model, errors=ErrorDistribution(knots, torch.zeros_like(knots)))
        return posterior, posterior.mode(model, rough=True)

    def _stiffness(self, outcome: Outcome) -> float:
        return _FLEXIBLE_STIFFNESS if self._is_flexible else _stiffness(outcome)


def require_different_times(outcome: Outcome) -> None:
    times = outcome.time[outcome.weighted(outcome.event) > 0]
    if len(times) and times.min() == times.max():
        raise InputError(
            f"Every event is at time {float(times[0]):g}, so no parametric model can be fitted to "
            "them. Check the time column, or choose a later horizon."
        )


def parametric_on_prediction(
    central: Tensor, outcome: Outcome, horizon: float | None
) -> ParametricModel:
    """The model up to a horizon, with another model's prediction as its one covariate."""
    return parametric_on_columns(central[:, None], outcome, horizon)._replace(on_prediction=True)


def parametric_on_columns(x: Tensor, outcome: Outcome, horizon: float | None) -> ParametricModel:
    """A model with one scale, for a few covariates of shape (n, p)."""
    sample = sample_of(TensorRows(x), outcome.censored_at(horizon), SAMPLE_ROWS)
    design = Design(
        TensorRows(sample.x), ["prediction"] * x.shape[1], centre=True, counts=sample.outcome.counts
    )
    sample = sample._replace(chosen=None)
    fitted = ParametricFit(
        design, sample.outcome, sample, plan=ScalePlan(), ridge=0, penalised=~design.constant
    )
    return fitted.model.in_original_units(design, horizon)


def _stiffness(outcome: Outcome) -> float:
    """The penalty on changes of slope. It grows with the events, so the tail stays tame."""
    return 0.03 * outcome.effective_events + 5


def tied_to_time(x: Tensor, outcome: Outcome) -> list[int]:
    """The columns of x, (n, p), that vary within a subject or go with the gaps between visits."""
    if outcome.subject is not None:
        subject, order = outcome.subject.sort()
        changes = (x[order].diff(dim=0) != 0) & (subject.diff() == 0)[:, None]
        return changes.any(0).nonzero()[:, 0].tolist()
    if outcome.upper is None or outcome.lower is None:
        return []
    rows = outcome.event & (outcome.upper > outcome.lower)
    gaps = (outcome.upper - outcome.lower)[rows].log()
    if len(gaps) < 3 or gaps.max() - gaps.min() < 1e-3:
        return []
    # A covariate that delays events moves them to later visits, which may be further apart. So
    # the gaps are compared among the rows that were last seen well at about the same time.
    last_seen = outcome.lower[rows]
    band = torch.searchsorted(last_seen.sort().values, last_seen) * 8 // len(gaps)
    both = torch.column_stack([x[rows], gaps])
    sums = both.new_zeros(8, both.shape[1]).index_add_(0, band, both)
    both = both - sums[band] / band.bincount(minlength=8)[band, None]
    correlation = (both[:, -1] @ both[:, :-1] / both[:, :-1].norm(dim=0) / both[:, -1].norm()).abs()
    is_tied = correlation > max(_LEAST_CORRELATION, _BEYOND_CHANCE / len(gaps) ** 0.5)
    return is_tied.nonzero()[:, 0].tolist()


def _cox_z(z: CentredRows, outcome: Outcome) -> Tensor:
    """Shape (p,): Wald's z in Cox's model with Breslow's ties, signed as a time ratio is."""
    outcome = replace(outcome, case_weights=outcome.size_per_weight * outcome.row_weight)
    cox = PartialLikelihood(outcome, risk_sets(outcome), outcome.weighted(outcome.event))
    precision = z.precision / z.z.shape[1]
    coef, information = maximise(partial(cox.at, z.z), z.z.new_zeros(z.z.shape[1]), precision)
    return -coef / torch.linalg.inv(information + precision).diagonal().sqrt()


def _log_rank_z(z: CentredRows, outcome: Outcome) -> Tensor:
    """Shape (p,): Finkelstein's score test, of each column less its regression on the others.

    With Turnbull's S, a row in (L, U] scores (S(L) log S(L) − S(U) log S(U)) / (S(L) − S(U)).
    """
    assert outcome.lower is not None and outcome.upper is not None
    lower = outcome.lower * (1 - 1e-9 * (outcome.lower == outcome.upper).double())
    ends = torch.cat([lower, outcome.upper.where(outcome.event, 0)])
    few = outcome[evenly_drawn(len(outcome), _MOST_TURNBULL_ROWS).cpu()]
    low, high = turnbull(few, ends).nan_to_num_(0).chunk(2)
    high = high * outcome.event
    scores = (torch.xlogy(low, low) - torch.xlogy(high, high)) / (low - high).clamp_min(1e-12)
    apart = z.z @ torch.linalg.inv(z.precision)
    terms = outcome.unit_sums(apart * scores[:, None])
    return -(outcome.weighted(scores) @ apart) / terms.norm(dim=0)


def unconfirmed_notes(
    x: Tensor, outcome: Outcome, columns: Sequence[int], z_scores: Tensor, names: Sequence[str]
) -> list[str]:
    """A caution for those of ``columns`` whose effect a test without a baseline does not find.

    ``z_scores`` has shape (k, p): each estimate over its standard error.
    """
    z_scores = z_scores.cpu()
    claimed = [j for j in columns if (z_scores[:, j].abs() > Z95).any()]
    if not claimed:
        return []
    x, outcome = x.cpu(), outcome.to(CPU)
    centred, has_bounds = CentredRows(x, outcome.row_weight), outcome.upper is not None
    found = torch.zeros_like(z_scores[0])
    found[centred.varies] = (_log_rank_z if has_bounds else _cox_z)(centred, outcome)
    agreeing = found * z_scores.sign()
    is_doubted = (z_scores.abs() > Z95) & (agreeing < _CONFIRMED)
    is_doubted &= agreeing < z_scores.abs() - _LEAST_GAP
    doubted = [names[j] for j in claimed if is_doubted[:, j].any()]
    test = "A log-rank test for interval censoring" if has_bounds else "A Cox model"
    tie = "goes with the gaps between visits" if has_bounds else "changes during follow-up"
    note = (
        f"{test} does not confirm the effect of {listing(doubted)}. A covariate that {tie} can "
        "stand in for a baseline hazard that the fitted distribution misses, so do not rely on it."
    )
    return [Caution(note, "stands_in_for_baseline")] if doubted else []


def curves_around(central: Tensor, observed: Outcome, horizon: float | None) -> CurveModel:
    """The Kaplan-Meier curve of log Y − ``central``, which each subject's prediction shifts.

    ``central`` has shape (n,): the cohort's predictions at the central level. It is overwritten.
    """
    if horizon is not None and observed.censored_at(horizon).event.any():
        # Predictions of min(T, h) are squeezed together, so no one shift of them gives curves.
        return parametric_on_prediction(central, observed, horizon)
    residual = central.neg_().add_(observed.time.log())
    return ResidualModel(residual_curve(replace(observed, time=residual)).to(CPU))
