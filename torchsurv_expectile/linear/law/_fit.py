"""Choosing a cohort's law: its shape, the terms of its spread, and the prior on its slopes."""

import math
from dataclasses import replace
from typing import Literal

import torch
from torch import Tensor

from ..._errors import InputError
from ...censoring._curves import LawModel
from ...censoring._law import ErrorLaw
from ...censoring._outcome import Outcome
from ...censoring._split import weighted_quantiles
from ...design._design import Design
from ...design._layout import INTERCEPT, SLOPES, joined
from ...design._products import add_gram
from ...design._rows import TensorRows
from ...design._sample import SAMPLE_ROWS, Sample, sample_of
from ._completion import TailTable
from ._likelihood import LinearLaw
from ._posterior import LOCATION, Mode, Posterior
from ._runs import product_dtype
from ._spread import SpreadPlan, with_planned_spread

_KNOTS, _SUPPLE_KNOTS, _SUPPLE_STIFFNESS = 4, 6, 3.0
# The weak prior's standard deviation, in the errors' scale, for one of a feature.
_PRIOR_SD = 2.0
# The logistic fit is repeated until the logarithms of its scale and its shrinkage move by less.
_SCALE_SETTLED, _SHRINKAGE_SETTLED = 0.05, 0.1
_ROUNDS, _ROUNDS_WITH_RIDGE = 2, 8
_LOGISTIC_VARIANCE = math.pi**2 / 3


class FittedLaw:
    """The law of a cohort. Its form is chosen on ``sample``, and it is then fitted to all rows.

    The form is found in three steps: a log-logistic fit, a free shape, and the spread's terms.
    ``ridge`` is on the scale of the summed loss, and acts on the slopes that ``penalised`` marks.
    With ``is_supple`` the shape has more knots, closer together where the events are.
    """

    def __init__(
        self,
        design: Design,
        outcome: Outcome,
        sample: Sample,
        *,
        spread: SpreadPlan,
        ridge: float | Literal["auto"],
        penalised: Tensor,
        needs_information: bool = True,
        is_supple: bool = False,
    ) -> None:
        self._is_supple = is_supple
        if not sample.outcome.event.any():
            raise InputError("No event comes before the horizon. Choose a later one.")
        self._sample = sample
        self._penalised = penalised
        self.ridge = 0.0
        self._rows = design.shard.total
        self._chose_spread = spread.choices is not None
        self._local = design.on(TensorRows(sample.x))
        posterior, mode = self._logistic(ridge)
        posterior = replace(posterior, dtype=self._product_dtype(design, outcome, mode))
        posterior, mode = self._bent(posterior, mode)
        mode, self.compares_levels = with_planned_spread(posterior, mode, sample.x, spread)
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
        self.mode = posterior.mode(mode.law)
        self.law = self.mode.law
        self.table = TailTable(self.law.errors.to(design.rows.device))

    def _product_dtype(self, design: Design, outcome: Outcome, mode: Mode) -> torch.dtype:
        if self._sample.is_whole:
            return torch.float64
        return product_dtype(design, outcome, mode.information[mode.free][:, mode.free])

    def on_terms(self, selected: Tensor) -> Mode:
        """The law refitted without the other terms, unless the user put them in the spread."""
        law = self.law
        used = self.posterior.used & selected
        if torch.equal(used, self.posterior.used):
            return self.mode
        if self._chose_spread:
            kept = selected[law.columns]
            law = law.with_spread_on(law.columns[kept], law.limits[:, kept])
        location = law.location * joined(used, True)
        # The search starts with the same prediction for the mean subject.
        location[INTERCEPT] += (law.location - location)[SLOPES] @ self._centre()
        return replace(self.posterior, used=used).mode(replace(law, location=location))

    def _centre(self) -> Tensor:
        """Shape (p,), the features' standardised means, which are 0 if there is an intercept."""
        design = self._local
        return ((design.mean - design.shift) / design.scale).to(design.solve_device)

    def _weak_prior(self) -> Tensor:
        """The features' correlations, so that no choice of reference level changes the prior."""
        design, outcome = self._local, self._sample.outcome
        z = (self._sample.x - design.mean).div_(design.scale)
        prior = torch.eye(design.width, dtype=z.dtype, device=z.device) * 1e-6
        add_gram(prior, z, outcome.mass / outcome.mass.sum())
        if not self._sample.is_whole:  # a rare level may have escaped the sample
            prior.diagonal().clamp_min_(1)
        return prior.to(design.solve_device)

    def _reach(self) -> Tensor:
        """Shape (p,), how far each feature lies from its mean at most, in standard deviations."""
        design, x = self._local, self._sample.x
        low, high = x.amin(0), x.amax(0)
        reach = (high - design.mean).maximum(design.mean - low) / design.scale
        # No feature can lie further from its mean than this.
        return reach.masked_fill_(low == high, self._rows**0.5).to(design.solve_device)

    def _start(self) -> tuple[LinearLaw, float]:
        """A logistic law without features, and the spread of the events' log times."""
        design, outcome = self._local, self._sample.outcome
        seen = outcome.time > 0
        log_time, mass = outcome.time[seen].log(), outcome.mass[seen]
        centre = float(mass.dot(log_time) / mass.sum())
        events = mass * outcome.event[seen]
        variance = float(events.dot((log_time - centre) ** 2) / events.sum())
        scale = max(variance**0.5, 1e-2)
        zeros = design.scale.new_zeros(design.width).to(design.solve_device)
        law = LinearLaw(
            location=joined(zeros, centre),
            spread=zeros.new_tensor([math.log(0.7 * scale)]),
            errors=ErrorLaw(zeros.new_tensor([-1.0, 1.0]), zeros.new_zeros(2)),
            columns=zeros.new_zeros(0, dtype=torch.int64),
            limits=zeros.new_zeros(2, 0),
        )
        return law, scale

    def _logistic(self, ridge: float | Literal["auto"]) -> tuple[Posterior, Mode]:
        """The log-logistic fit. The prior is in units of its scale s, so they are found in turn.

        The slopes' prior has precision R / (2s)², for the features' correlations R, plus a
        shrinkage on each penalised slope. A ridge is that shrinkage times the errors' variance.
        """
        design = self._local
        law, scale = self._start()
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
                law = self._warmed_up(posterior, law)
            mode = posterior.mode(law, rough=True)
            law = mode.law

            new_scale = math.exp(law.spread[INTERCEPT])
            is_settled = abs(math.log(new_scale / scale)) < _SCALE_SETTLED
            scale = new_scale
            if ridge == "auto" and design.width:
                effect = float(posterior.design_effects(law, self._sample.x, LOCATION).mean())
                likeliest = self._likeliest_shrinkage(mode, shrinkage, scale, effect)
                is_settled &= abs(math.log(likeliest / shrinkage)) < _SHRINKAGE_SETTLED
                shrinkage = likeliest
            if is_settled:
                break
        return posterior, mode

    def _warmed_up(self, posterior: Posterior, law: LinearLaw) -> LinearLaw:
        """The long first steps cost far less on a part of the rows."""
        design, outcome = self._local, self._sample.outcome
        parts = len(outcome) // max(30 * design.width, 2_000)
        if parts <= 3 or outcome.events <= parts * design.width:
            return law
        x, outcome, _ = sample_of(design.rows, outcome, len(outcome) // parts, design)
        part = replace(posterior, design=design.on(TensorRows(x)), outcome=outcome)
        return part.mode(law, rough=True).law

    def _likeliest_shrinkage(
        self, mode: Mode, current: float, scale: float, design_effect: float
    ) -> float:
        """The prior's precision a that maximises the marginal likelihood, by Laplace's method.

        Along directions with information dⱼ and pull bⱼ, its logarithm is
        ½ Σⱼ [bⱼ² / (dⱼ + a) + log(a / (dⱼ + a))]. Clusters divide the first term by their effect.
        """
        index = (self._penalised & mode.free[: len(self._penalised)]).nonzero()[:, 0]
        if not len(index):
            return current
        # With the other parameters integrated out, each of these directions stands alone.
        variances, directions = torch.linalg.eigh(mode.covariance()[index[:, None], index])
        information = (1 / variances - current).clamp_min(0)
        pull = mode.law.location[index] @ directions / variances
        candidates = torch.logspace(-1, 6, 141, dtype=pull.dtype, device=pull.device) / scale**2
        total = information + candidates[:, None]
        fitted = pull.square() / total / design_effect
        evidence = (fitted + (candidates[:, None] / total).log()).sum(1) / 2
        # The last term keeps some of every effect where the evidence levels off.
        return float(candidates[(evidence - 0.5 * candidates.log()).argmax()])

    def _bent(self, posterior: Posterior, mode: Mode) -> tuple[Posterior, Mode]:
        """Free the shape, with knots that span the events' errors."""
        outcome, law = posterior.outcome, mode.law
        residual = outcome.time.log() - self._local.predict(law.location)
        z = residual / math.exp(law.spread[INTERCEPT])
        events = outcome[outcome.event]
        low, high = weighted_quantiles(z[outcome.event], events.mass, [0.05, 0.95]).tolist()
        middle, half = (low + high) / 2, max((high - low) / 2, 1.0)
        knots = torch.linspace(
            middle - half, middle + half, _KNOTS, dtype=z.dtype, device=law.spread.device
        )
        if self._is_supple:
            shares = [0.03 + 0.94 * k / (_SUPPLE_KNOTS - 1) for k in range(_SUPPLE_KNOTS)]
            crowded = weighted_quantiles(z[outcome.event], events.mass, shares).to(knots.device)
            even = knots[0] + (knots[-1] - knots[0]) * knots.new_tensor(shares)
            knots = crowded.lerp(even, 0.25)
        posterior = replace(posterior, stiffness=self._stiffness(outcome))
        law = replace(law, errors=ErrorLaw(knots, torch.zeros_like(knots)))
        return posterior, posterior.mode(law, rough=True)

    def _stiffness(self, outcome: Outcome) -> float:
        return _SUPPLE_STIFFNESS if self._is_supple else _stiffness(outcome)


def require_different_times(outcome: Outcome) -> None:
    times = outcome.time[outcome.weighted(outcome.event) > 0]
    if len(times) and times.min() == times.max():
        raise InputError(
            f"Every event is at time {float(times[0]):g}, so no law can be fitted to them. "
            "Check the time column, or choose a later horizon."
        )


def law_on_prediction(central: Tensor, outcome: Outcome, horizon: float | None) -> LawModel:
    """The law up to a horizon, with another model's prediction as its one feature."""
    return law_on_columns(central[:, None], outcome, horizon)._replace(on_prediction=True)


def law_on_columns(x: Tensor, outcome: Outcome, horizon: float | None) -> LawModel:
    """A law with one spread, for a few features of shape (n, p)."""
    sample = sample_of(TensorRows(x), outcome.censored_at(horizon), SAMPLE_ROWS)
    design = Design(
        TensorRows(sample.x), ["prediction"] * x.shape[1], centre=True, counts=sample.outcome.counts
    )
    sample = sample._replace(chosen=None)
    fitted = FittedLaw(
        design, sample.outcome, sample, spread=SpreadPlan(), ridge=0, penalised=~design.constant
    )
    return fitted.law.in_original_units(design, horizon)


def _stiffness(outcome: Outcome) -> float:
    """The penalty on the shape's bends. It grows with the events, so the tail stays tame."""
    return 0.03 * outcome.effective_events + 5
