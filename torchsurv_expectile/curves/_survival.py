"""Subjects' predicted survival curves, and the models that give them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from .._errors import check_number
from .._tensors import as_tensor, count_below, exact, exact_device
from ..censoring._kaplan_meier import StepCurve, risk_sets
from ..censoring._outcome import Outcome
from ._distribution import ErrorDistribution, ShiftedDistribution, log_survival

# The last multiplier holds until this many times the longest follow-up. The data say nothing of
# later times, and a curve that stayed level for ever would have no finite expectile.
_REACH = 2.0
# The last interval has this share of the events that each other one has.
_LAST_SHARE = 0.5
_CLOSELY = 0.1
# Blocks bound the memory of the integration points, and of the covariates' float64 copy.
_AREA_BLOCK_ROWS = 4_096
_FEATURE_BLOCK_VALUES = 2**22
# A smooth curve is integrated in pieces between these logits, with this many points in each.
_LOGIT_LIMIT = 15.0
_LOGIT_STEP = 1.5
_GAUSS_POINTS = 5
_HALVINGS = 48
_NUDGE = 1e-6
_MOST_LOOPED = 16
# Multipliers can make a step of a curve, which is taken over this last part of its time.
STEP_WIDTH = 1e-3


class HazardMultipliers(NamedTuple):
    """Between cuts j and j + 1, a subject's hazard is exp(mⱼ) times its distribution's.

    Before the first cut and after the last, it is the distribution's own.
    """

    log_cuts: Tensor
    """Shape (K + 1,), ascending log times."""
    log_multipliers: Tensor
    """m, of shape (n, K)."""

    def multiplied(self, own: Tensor, own_at_cuts: Tensor) -> Tensor:
        """The cumulative hazard where the distribution's own is ``own``, (n, T).

        ``own_at_cuts``, (n, K + 1), is the distribution's own at the cuts.
        """
        return _rescaled(own, own_at_cuts, self.log_multipliers.exp())

    def has_step_at(self, times: Tensor) -> Tensor:
        """Whether each of the times, (n,), ends an interval that is only a step wide."""
        log_times, slack = times.log(), STEP_WIDTH / 50
        end = count_below(self.log_cuts, log_times - slack).clamp(1, len(self.log_cuts) - 1)
        is_narrow = log_times - self.log_cuts[end - 1] < STEP_WIDTH + slack
        return is_narrow & ((self.log_cuts[end] - log_times).abs() < slack)

    def divided(self, hazard: Tensor, own_at_cuts: Tensor) -> Tensor:
        """The inverse of ``multiplied``."""
        at_cuts = self.multiplied(own_at_cuts, own_at_cuts)
        return _rescaled(hazard, at_cuts, self.log_multipliers.neg().exp())


def _rescaled(values: Tensor, edges: Tensor, rates: Tensor) -> Tensor:
    """min(v, e₀) + Σⱼ rateⱼ · (the part of [eⱼ, eⱼ₊₁] below v) + (v − e_K)₊, of shape (n, T)."""
    if rates.shape[1] > _MOST_LOOPED:
        return _rescaled_by_search(values, edges, rates)
    total = values.minimum(edges[:, :1])
    for j in range(rates.shape[1]):
        low, high = edges[:, j, None], edges[:, j + 1, None]
        total = total + rates[:, j, None] * (values.minimum(high) - low).clamp_min(0)
    return total + (values - edges[:, -1:]).clamp_min(0)


def _rescaled_by_search(values: Tensor, edges: Tensor, rates: Tensor) -> Tensor:
    """The same in a few passes, however many the intervals are."""
    values = values.expand(edges.shape[0], -1)
    passed = count_below(edges.detach(), values.detach())
    at_edges = torch.cat([edges[:, :1], rates * (edges[:, 1:] - edges[:, :-1])], dim=1).cumsum(1)
    start, reached = (pad(part, (1, 0)).gather(1, passed) for part in (edges, at_edges))
    return reached + pad(rates, (1, 1), value=1).gather(1, passed) * (values - start)


def log_cuts_for(outcome: Outcome, count: int) -> Tensor:
    """Shape (count + 1,): cuts that part the events evenly, and the end of the last interval.

    Each lies halfway between two event times, so that rounding cannot move an event across it.
    """
    sets = risk_sets(outcome)
    has_events = sets.leaving > 0
    log_times, events = sets.knots[has_events].log(), sets.leaving[has_events]
    end = outcome.time.max().log()[None] + math.log(_REACH)
    places = torch.arange(1, count + 1, dtype=events.dtype, device=events.device)
    shares = places / (count + _LAST_SHARE)
    before = torch.searchsorted(events.cumsum(0), shares * events.sum())
    # The cut after the last event time follows it closely.
    later = torch.cat([log_times[1:], log_times[-1:] + _CLOSELY])
    return torch.cat([(log_times[before] + later[before]) / 2, end])


@dataclass(frozen=True)
class Curves:
    """Each subject's distribution: log T = location + scale · ε, where ε follows ``errors``.

    Beyond the ``horizon`` nothing is known, so survival and quantiles are NaN there.
    """

    errors: StepCurve | ErrorDistribution
    location: Tensor
    scale: Tensor
    horizon: float = torch.inf
    start: Tensor | None = None
    """The times that the subjects are known to have outlived."""
    multipliers: HazardMultipliers | None = None
    """Multipliers of a smooth distribution's hazard."""

    @classmethod
    def joined(
        cls, parts: Sequence["Curves"], gather: Callable[[Tensor], Tensor] = lambda rows: rows
    ) -> "Curves":
        """Batches of one model, without starts. ``gather`` adds the rows of other processes."""
        location = gather(torch.cat([part.location for part in parts]))
        scale = gather(torch.cat([part.scale for part in parts]))
        multipliers = parts[0].multipliers
        if multipliers is not None:
            rows = [
                part.multipliers.log_multipliers for part in parts if part.multipliers is not None
            ]
            multipliers = HazardMultipliers(multipliers.log_cuts, gather(torch.cat(rows)))
        return replace(parts[0], location=location, scale=scale, multipliers=multipliers)

    def __getitem__(self, rows: Tensor | slice) -> "Curves":
        start = None if self.start is None else self.start[rows]
        multipliers = self.multipliers
        if multipliers is not None:
            multipliers = HazardMultipliers(multipliers.log_cuts, multipliers.log_multipliers[rows])
        location, scale = self.location[rows], self.scale[rows]
        return replace(self, location=location, scale=scale, start=start, multipliers=multipliers)

    @property
    def causes(self) -> tuple["Curves", ...]:
        """Each cause's curves, as if there were no other: the own one first."""
        return (self,)

    @property
    def has_one_shape(self) -> bool:
        """Whether every curve is that of ``errors``, moved and stretched in log time."""
        return self.multipliers is None

    def free_of_event(self, times: Tensor) -> Tensor:
        """Shape (n, T): the chance of not having had the own cause's event by each time."""
        return self.at(times)

    def given(self, start: Tensor | None) -> "Curves":
        """The curves of those alive at ``start``, which is one time or one for each subject."""
        if start is None:
            return self
        return replace(self, start=start.to(self.location.device).expand(len(self.location)))

    def at(self, times: Tensor) -> Tensor:
        """Shape (n, T): the probabilities of surviving beyond ``times``, (T,) or (n, T)."""
        times = times.to(self.location.device)
        if self.start is None:
            return self._from_zero(times)
        start = self.start[:, None]
        return self._from_zero(times.maximum(start)) / self._from_zero(start)

    def _from_zero(self, times: Tensor) -> Tensor:
        """S(t) = P(ε > (log t − location) / scale), whatever the ``start``."""
        if self.has_one_shape:
            survival = self.errors.to(times.device).at(self.standardised(times.log()))
        else:
            survival = self.cumulative_hazard(times.log()).neg().exp()
        return _emptied(survival, self.location[:, None].isnan() | ~(times <= self.horizon))

    def standardised(self, log_times: Tensor) -> Tensor:
        """Shape (n, T): z = (log t − location) / scale."""
        location, scale = self.location[:, None], self.scale[:, None]
        if not scale.requires_grad:
            return (log_times - location) / scale
        is_end = log_times.isinf()  # time 0 would give the scale a gradient of 0 · ∞
        return log_times.where(is_end, (log_times.masked_fill(is_end, 0) - location) / scale)

    @property
    def _smooth_errors(self) -> ErrorDistribution:
        assert isinstance(self.errors, ErrorDistribution)
        return self.errors.to(self.location.device)

    def _own_hazard(self, log_times: Tensor) -> Tensor:
        return self._smooth_errors.cumulative_hazard(self.standardised(log_times))

    def cumulative_hazard(self, log_times: Tensor) -> Tensor:
        """Shape (n, T): a smooth curve's −log S(t), whatever the ``start`` and the ``horizon``."""
        own = self._own_hazard(log_times)
        if self.multipliers is None:
            return own
        return self.multipliers.multiplied(own, self._own_hazard(self.multipliers.log_cuts))

    def log_time_of(self, hazard: Tensor) -> Tensor:
        """The inverse of ``cumulative_hazard``, for ``hazard`` of shape (m,) or (n, m)."""
        if self.multipliers is not None:
            hazard = self.multipliers.divided(hazard, self._own_hazard(self.multipliers.log_cuts))
        return self.location[:, None] + self.scale[:, None] * self._smooth_errors.reaching(hazard)

    def quantile(self, shares: Sequence[float] | Tensor) -> Tensor:
        """Shape (n, m): the times by which these shares have had the event."""
        shares = torch.as_tensor(shares, dtype=torch.float64, device=self.location.device)
        times = self._quantile(shares)
        return _emptied(times, times > self.horizon)

    def _quantile(self, shares: Tensor) -> Tensor:
        """The t at which S(t) / S(start) = 1 − share, whatever the ``horizon``."""
        if self.start is not None:
            alive = self._from_zero(self.start[:, None])
            shares = (1 - alive * (1 - shares)).masked_fill_(alive == 0, torch.nan)
        if not self.has_one_shape:
            return self.log_time_of(-torch.log1p(-shares)).exp()
        errors = self.errors.to(shares.device).quantile(shares)
        is_unreached = errors.isnan()  # as a factor, NaN would spoil the other shares' gradient
        log_times = self.location[:, None] + self.scale[:, None] * errors.masked_fill(
            is_unreached, 0
        )
        return _emptied(log_times.exp(), is_unreached)

    def restricted_mean(self, end: float) -> Tensor:
        """Shape (n,), the mean of min(T, end): the area under each curve."""
        # With no subjects there is one empty block, since cat refuses an empty list.
        firsts = range(0, max(len(self.location), 1), _AREA_BLOCK_ROWS)
        return torch.cat([self[first : first + _AREA_BLOCK_ROWS].area(end) for first in firsts])

    def area(self, end: float) -> Tensor:
        """Shape (n,): start + ∫ S(t) / S(start) dt from start to ``end``, by Gauss's rule.

        On the pieces of a step curve, one point each is exact.
        """
        edges = self._piece_edges(end)
        count = 1 if isinstance(self.errors, StepCurve) else _GAUSS_POINTS
        points, weights = map(edges.new_tensor, np.polynomial.legendre.leggauss(count))
        half_widths = edges.diff()[..., None] / 2
        heights = self.at((edges[:, :-1, None] + half_widths * (1 + points)).flatten(1))
        start = edges[:, 0]
        return start + (heights * (half_widths * weights).flatten(1)).sum(1)

    def _piece_edges(self, end: float) -> Tensor:
        """Shape (n, pieces + 1): the times that cut each curve from its start to ``end``.

        A step curve is cut at its steps, and a smooth one at quantiles and where an interval ends.
        """
        location = self.location[:, None]
        errors = self.errors.to(location.device)
        if isinstance(errors, StepCurve):
            cuts = (location + errors.knots).exp()
        else:
            log_cuts = torch.cat([_log_quantiles(cause) for cause in self.causes], dim=1)
            cuts = log_cuts.clamp_max(math.log(end) + 1).exp()  # infinity would spoil a gradient
            if not self.has_one_shape:
                cuts = cuts.sort(dim=1).values
        zero = 0 * location  # NaN for a subject with no prediction
        start = zero if self.start is None else self.start[:, None]
        start = start.clamp_max(end)
        return torch.cat([start, cuts.clamp_max(end).maximum(start), zero + end], dim=1)

    def interval(self, probability: float) -> Tensor:
        """Shape (n, 2): the times between which the central ``probability`` of events fall."""
        tail = (1 - probability) / 2
        return self.quantile([tail, 1 - tail])


def _emptied(values: Tensor, is_unknown: Tensor) -> Tensor:
    """With NaN there. A large cohort's values are overwritten, unless a gradient needs them."""
    fill = values.masked_fill if values.requires_grad else values.masked_fill_
    return fill(is_unknown, torch.nan)


def first_reaching(curves: Curves, hazard: Tensor, low: Tensor, high: Tensor) -> Tensor:
    """The log times u between ``low`` and ``high`` at which H reaches ``hazard``, by halving.

    Halving has no gradient, so u gets that of the equation H(u) = hazard: (d hazard − dH) / H′(u).
    """
    needs_gradient = high.requires_grad
    with torch.no_grad():
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            is_reached = curves.cumulative_hazard(middle) >= hazard
            low, high = low.where(is_reached, middle), middle.where(is_reached, high)
        if not needs_gradient:
            return high
        rise = curves.cumulative_hazard(high + _NUDGE) - curves.cumulative_hazard(high - _NUDGE)
    shortfall = hazard - curves.cumulative_hazard(high)
    return high + (shortfall - shortfall.detach()) * (2 * _NUDGE) / rise.clamp_min(1e-300)


def _log_quantiles(curves: Curves) -> Tensor:
    """Shape (n, m): log times between which one cause's smooth curve is nearly a polynomial."""
    assert isinstance(curves.errors, ErrorDistribution)
    location, scale = curves.location[:, None], curves.scale[:, None]
    last = _LOGIT_LIMIT + _LOGIT_STEP / 2
    logits = torch.arange(-_LOGIT_LIMIT, last, _LOGIT_STEP, dtype=scale.dtype, device=scale.device)
    own = location + scale * curves.errors.to(scale.device).inverse(logits)
    if curves.multipliers is None:
        return own
    ends = curves.multipliers.log_cuts.expand(len(own), -1)
    return torch.cat([own, ends, curves.log_time_of(-log_survival(logits))], dim=1)


def quantiles_at(curves: Curves, q: Any) -> Tensor:
    """The curves' quantiles at a user's share or shares: shape (n,), or (n, m)."""
    shares = as_tensor("q", q)
    checked = [check_number("q", share, below=1) for share in shares.flatten().tolist()]
    times = curves.quantile(checked)
    return times if shares.ndim else times[:, 0]


class ResidualModel(NamedTuple):
    """One error distribution for everyone, shifted by the prediction at the central level."""

    residuals: StepCurve

    def curves(self, x: Any, central: Tensor) -> Curves:
        return Curves(self.residuals, central, torch.ones_like(central))


class ParametricModel(NamedTuple):
    """An AFT model whose location and log scale are linear, in the covariates' original units."""

    errors: ErrorDistribution
    slopes: Tensor
    intercept: Tensor
    spread_columns: Tensor
    spread_limits: Tensor
    """Shape (2, s). The scale does not follow a covariate beyond these."""
    spread_slopes: Tensor
    spread_intercept: Tensor
    horizon: float | None = None
    on_prediction: bool = False
    """Whether the distribution's one covariate is the prediction at the central level."""
    covariance: Tensor | None = None
    """Of the slopes and intercept, then the scale's, and then the shape's ``log_slopes``."""

    def scale_features(self, x: Tensor) -> Tensor:
        """Shape (n, s): the covariates that the scale depends on, held within their limits."""
        x = exact(x[:, self.spread_columns.to(x.device)])
        return x.clamp(*self.spread_limits.to(x.device))

    def curves(self, x: Any, central: Tensor) -> Curves:
        """For covariates (n, p) and central predictions (n,). A NaN in those gives a NaN curve."""
        curves = self.curves_at(central[:, None] if self.on_prediction else x)
        curves.location.masked_fill_(central.isnan(), torch.nan)
        return curves

    def curves_at(self, x: Tensor) -> Curves:
        """The curves of rows with the model's own covariates, of shape (n, p)."""
        device = exact_device(x.device)
        blocks = x.split(max(1, _FEATURE_BLOCK_VALUES // (x.shape[1] + 1)))
        location = torch.cat([exact(block) @ self.slopes.to(device) for block in blocks])
        location = location + float(self.intercept)
        log_scale = self.scale_features(x) @ self.spread_slopes.to(device)
        scale = (log_scale + float(self.spread_intercept)).exp()
        return Curves(self.errors, location, scale, self.horizon or torch.inf)


class NetworkModel(NamedTuple):
    """A smooth distribution whose location and scale are a network's outputs."""

    errors: ShiftedDistribution
    horizon: float | None
    log_cuts: Tensor | None = None

    def curves(self, x: Tensor, central: Tensor) -> Curves:
        """``x`` has those two columns, and then the log multiplier of each interval."""
        x = exact(x, central.device)
        location = x[:, 0].masked_fill(central.isnan(), torch.nan)
        multipliers = None
        if self.log_cuts is not None:
            multipliers = HazardMultipliers(self.log_cuts.to(x.device), x[:, 2:])
        return Curves(self.errors, location, x[:, 1], self.horizon or torch.inf, None, multipliers)


CurveModel = ResidualModel | ParametricModel | NetworkModel


@dataclass(frozen=True)
class PooledCurves(Curves):
    """log H is the mean of the members', where S = exp(−H). The other fields are the first's."""

    members: tuple[Curves, ...] = ()

    @classmethod
    def of(cls, members: Sequence[Curves]) -> "PooledCurves":
        first = members[0]
        return cls(first.errors, first.location, first.scale, first.horizon, members=tuple(members))

    @classmethod
    def joined(
        cls, parts: Sequence[Curves], gather: Callable[[Tensor], Tensor] = lambda rows: rows
    ) -> "PooledCurves":
        members = zip(*(part.members for part in parts if isinstance(part, cls)), strict=True)
        return cls.of([Curves.joined(same, gather) for same in members])

    def __getitem__(self, rows: Tensor | slice) -> "PooledCurves":
        start = None if self.start is None else self.start[rows]
        return replace(self.of([member[rows] for member in self.members]), start=start)

    @property
    def has_one_shape(self) -> bool:
        return False

    def cumulative_hazard(self, log_times: Tensor) -> Tensor:
        logs = [member.cumulative_hazard(log_times).log() for member in self.members]
        return torch.stack(logs).mean(0).exp()

    def log_time_of(self, hazard: Tensor) -> Tensor:
        low, high = torch.stack([member.log_time_of(hazard) for member in self.members]).aminmax(
            dim=0
        )
        return first_reaching(self, hazard, low, high)
