"""The augmented (AIPCW) expectile loss, and its weights from two Kaplan-Meier curves.

It is the paper's loss with Robins and Rotnitzky's augmentation, in the form of Rubin and van der
Laan, "A doubly robust censoring unbiased transformation". With Y = min(T, C, h), a row's loss is

    L(η) = w · ρ(Y, η) + Σᵤ m(u, η) dM(u) / G(u), over the censoring times u up to Y.

Here w is the paper's weight, G is the censoring curve, dM is the censoring seen at u less that
expected, and m is the expected loss of min(T, h) given T > u, under a survival curve S. So L is a
sum of ρ over some times, with signed weights that add up to 1 and depend on neither η nor τ.

For t and μ = exp(η) in units of the horizon, ρ is |τ − 1{t < μ}| times

    (log t − log μ)²                  for target="log_time", or
    2 (t log(t / μ) − t + μ)          for target="time", which is Poisson's deviance.

Both are linear in three ``powers`` of t, so a row's loss needs only three sums: its ``moments``.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._errors import Caution
from .._tensors import running_sum
from ._buckley_james import Expectations
from ._kaplan_meier import from_the_end, kaplan_meier
from ._outcome import Outcome, Tally, reaches
from ._settings import Target
from ._weights import Weighting

# Beyond this many rows, the curves come from times in bins of 0.1%.
MOST_UNBINNED = 50_000
_HIGHEST_FLOOR = 0.05
# The share of the event times that may lie where the weights are floored.
_MOST_FLOORED = 0.05
# The floor on a prediction lies a hundred times below the earliest time that has weight.
_BELOW_EARLIEST = math.log(100)
_TINY = 1e-12


def powers(log_time: Tensor, target: Target) -> Tensor:
    """Shape (..., 3): (1, log t, log² t), or for target="time" (1, t, t log t)."""
    first = log_time if target == "log_time" else log_time.exp()
    return torch.stack([torch.ones_like(first), first, first * log_time], dim=-1)


def tilted(total: Tensor, below: Tensor, tau: float) -> Tensor:
    """The moments Σ weight · |τ − 1{t < μ}| · powers(t), from the sums over all t and t < μ."""
    return torch.add(tau * total, below, alpha=1 - 2 * tau)


def _shortfall(estimate: Tensor, earliest: Tensor) -> Tensor:
    return (earliest - _BELOW_EARLIEST - estimate).clamp_min(0)


def augmented_loss(estimate: Tensor, moments: Tensor, earliest: Tensor, target: Target) -> Tensor:
    """Each row's loss, (n,), from its log μ, (n,), and its ``tilted`` moments, (n, 3).

    On the time scale, a row's weighted mean time may be negative, and its loss would fall for ever
    with μ. So far below the ``earliest`` log time, the square of the distance is added.
    """
    mass, first, second = moments.unbind(-1)
    if target == "log_time":
        return (mass * estimate - 2 * first) * estimate + second
    deviance = 2 * (mass * estimate.exp() - first * (estimate + 1) + second)
    return deviance + _shortfall(estimate, earliest).square()


def with_derivatives(
    estimate: Tensor, moments: Tensor, earliest: Tensor, target: Target
) -> Expectations:
    """``augmented_loss``, with half its second derivative and minus half its first."""
    mass, first, _ = moments.unbind(-1)
    loss = augmented_loss(estimate, moments, earliest, target)
    if target == "log_time":
        return Expectations(mass, first - mass * estimate, loss)
    expected, shortfall = mass * estimate.exp(), _shortfall(estimate, earliest)
    return Expectations(expected + (shortfall > 0), first - expected + shortfall, loss)


class ServedWeights(NamedTuple):
    """Rows that bring their own times and signed weights, each of shape (n, m).

    A row's own time comes first. The others ascend, and the last is the horizon.
    """

    parts: Tensor
    """Shape (n, 3, m): each time's weight times its ``powers``."""
    log_times: Tensor
    """In units of the horizon."""
    log_horizon: Tensor

    @classmethod
    def of(cls, served: Tensor, target: Target) -> "ServedWeights":
        """From shape (n, 2, m): the times, and then their weights."""
        times, weights = served.unbind(1)
        log_times = (times / times[:, -1:]).log()
        first = log_times if target == "log_time" else log_times.exp()
        weighted = weights * first
        parts = torch.stack([weights, weighted, weighted * log_times], dim=1)
        return cls(parts, log_times, times[:, -1].log())

    @property
    def earliest(self) -> Tensor:
        return self.log_times[:, 1]

    def moments(self, estimate: Tensor, tau: float) -> Tensor:
        if tau == 0.5:
            return self.parts.sum(2) / 2
        side = ((self.log_times < estimate[:, None]).to(estimate.dtype) - tau).abs_()
        return (self.parts * side[:, None]).sum(2)


def censoring_floor(outcome: Outcome) -> float:
    """The least that G counts as. It falls as a cohort grows, and the bias of a floor with it."""
    return min(_HIGHEST_FLOOR, max(outcome.effective_size, 1) ** -0.5)


def _binned_if_large(outcome: Outcome, horizon: float) -> Outcome:
    return outcome if len(outcome) <= MOST_UNBINNED else Tally.of([outcome], horizon)


class MarginalCurves(NamedTuple):
    curves: Tensor
    """Shape (3, J + 1): the times before h at which S or G falls and then h, with S and G there."""
    cautions: list[str]


def marginal_curves(outcome: Outcome, weighting: Weighting) -> MarginalCurves:
    """Kaplan-Meier's S, and the weighting's G with its floor, up to the weighting's horizon."""
    horizon = weighting.horizon
    floor = censoring_floor(outcome)
    outcome = _binned_if_large(outcome, horizon)
    own = kaplan_meier(outcome.censored_at(horizon)), weighting.censoring_curve(outcome)
    knots = torch.cat([curve.knots for curve in own]).unique()
    knots = pad(knots[~reaches(knots, horizon)], (0, 1), value=horizon)
    survival, followed = (curve.at(knots) for curve in own)
    floored = float(pad((survival * (followed < floor))[:-1], (0, 1)).max())
    curves = torch.stack([knots, survival, followed.clamp_min(floor)])
    return MarginalCurves(curves, horizon_cautions(outcome, horizon, floored))


def marginal_table(curves: Tensor, target: Target) -> Tensor:
    """Shape (J + 2, 10): what a row needs once it has passed p of the knots, for p from 0.

    With V = 1 / G and B(u) = Σ ΔV / S up to u, and s(t) for the fall of S at t, a row has the
    weight −s(t) B(t−) at each knot t that it passed, and c · s(t) at each later one. For an event
    c is −B, and for a censored row V / S − B.

    The columns are: V; c for an event; c for a censored row; the earliest event's log time; and
    the sums of ``powers`` over the earlier knots, and over the later ones for c = 1.
    """
    knots, survival, followed = curves
    survival = pad(survival[:-1].clamp_min(_TINY), (1, 0), value=1)
    inverse = pad(1 / followed[:-1], (1, 0), value=1)
    summed = pad((inverse.diff() / survival[1:]).cumsum(0), (1, 0))
    # A censoring at time 0 is a knot without mass.
    log_times = (knots / knots[-1]).clamp_min(_TINY**3).log()
    falls = -pad(survival, (0, 1)).diff()[:, None] * powers(log_times, target)
    earlier = pad(running_sum(-falls * summed[:, None]), (0, 0, 1, 0))
    earliest = log_times.where(falls[:, 0] > 0, 0).min().expand_as(summed)
    heads = torch.stack([inverse, -summed, inverse / survival - summed, earliest], dim=1)
    return torch.cat([pad(heads, (0, 0, 0, 1)), earlier, from_the_end(falls)], dim=1)


class MarginalWeights:
    """A batch's weights when neither curve depends on x. The work for a row is one search."""

    def __init__(
        self,
        tables: tuple[Tensor, Tensor],
        event: Tensor,
        time: Tensor,
        horizon: float,
        target: Target,
    ) -> None:
        """``tables`` are the ``marginal_curves`` and their table. The outcome is restricted."""
        curves, self._table = tables
        # The knots take the batch's precision, so that times tied in the cohort stay tied.
        knots = curves[0, :-1].to(time.dtype)
        time = time.contiguous()
        before, through = (torch.searchsorted(knots, time, right=right) for right in (False, True))
        self._passed = torch.where(event, before, through)
        row = self._table.index_select(0, self._passed)
        self._factor = torch.where(event, row[:, 1], row[:, 2])[:, None]
        self._later = row[:, 7:]
        self._own_log_time = (time.where(event, horizon).to(row.dtype) / horizon).log()
        self._own = (row[:, 0] * event)[:, None] * powers(self._own_log_time, target)
        self._total = torch.addcmul(self._own + row[:, 4:7], self._factor, self._later)
        self._knots, self._horizon = curves[0], horizon
        self.log_horizon, self.earliest = math.log(horizon), row[:, 3]

    def moments(self, estimate: Tensor, tau: float) -> Tensor:
        if tau == 0.5:
            return self._total / 2
        table, estimate = self._table, estimate.to(self._table.device).to(self._table.dtype)
        count = torch.searchsorted(self._knots, self._horizon * estimate.exp())
        earlier = table.index_select(0, count.minimum(self._passed))[:, 4:7]
        later = self._later - table.index_select(0, count.maximum(self._passed))[:, 7:]
        own = self._own * (self._own_log_time < estimate)[:, None]
        return tilted(self._total, torch.addcmul(own + earlier, self._factor, later), tau)


def horizon_cautions(
    outcome: Outcome, horizon: float, floored: float, *, is_modelled: bool = False
) -> list[str]:
    """Cautions for a horizon that follow-up cannot support.

    ``floored`` is the share of the event times that lie where G is below its floor. Kaplan-Meier's
    curve ends with the last subject's event, but a survival curve that ``is_modelled`` goes on.
    """
    outcome = outcome.restricted(horizon)
    time = outcome.time.masked_fill(outcome.row_weight == 0, -1)
    last = time.max()
    remedy = "Choose an earlier horizon."
    unseen = ~outcome.event if is_modelled else ~outcome.event[time == last]
    if unseen.any() and not reaches(last, horizon):
        caution = Caution(
            f"Nobody was followed to the horizon of {horizon:g}: follow-up ends at {float(last):g}"
            f". The data say nothing of the time between. {remedy}",
            "beyond_follow_up",
        )
        return [caution]
    caution = Caution(
        f"{floored:.0%} of the subjects are expected to live on to a time when hardly anyone like "
        f"them is still followed, so their weights were floored. Up to the horizon of {horizon:g}, "
        f"the fit leans on the working model of survival. {remedy}",
        "weights_floored",
    )
    return [caution] if floored > _MOST_FLOORED else []
