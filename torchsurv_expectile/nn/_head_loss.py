"""The loss of ``CensoredExpectileHead``, with the tail integrals that it needs at every step.

Between the points of a grid the logit is taken as linear, where the integrals have a closed form.
``linear/parametric/_expected_loss.py`` is the exact counterpart, for a fixed distribution.
"""

import math
from typing import NamedTuple, get_args

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from .._errors import check_choice
from .._tensors import constants, count_below
from ..censoring._expectile import asymmetry, expectile_loss
from ..censoring._outcome import Outcome
from ..curves._distribution import ErrorDistribution, ShiftedDistribution
from ..curves._survival import HazardMultipliers
from ._head_settings import Settings
from ._loss import Reduction

_CELLS = 96
# The grid passes the outer knots by this share of their range. The logit is linear from there on.
_MARGIN = 0.25
# These keep divisions by a cell's slope, and by the chance of outliving a start, finite.
_LEAST_SLOPE = 1e-4
_LEAST_SURVIVAL = 1e-30
# Newton's method starts within a cell of the expectile of ε, but a cap can move that far off.
_STEPS = 1
_CAPPED_STEPS = 5
# The expectile loss's weight beside the likelihood, in units of each row's scale.
_EXPECTILE_WEIGHT = 0.1
# That of the squared log multipliers, which keeps a row's curve near the distribution's shape.
_MULTIPLIER_WEIGHT = 0.0002
# Float32 cannot tell the chance of bounds that are nearer than this in log time, or in probability.
_NARROW = 3e-3
_LEAST_RISE = 1e-30
# A lower bound of 0 is put this far below the distribution's grid, in units of ε.
_LONG_BEFORE = 10.0


class Tails(NamedTuple):
    """G(z) = E[(ε − z)₊]."""

    grid: Tensor
    """Shape (cells + 1,): the evenly spaced edges of the cells."""
    cells: Tensor
    """Shape (3, cells): the logit's intercept and slope, and what G adds to that line's own."""
    mean: Tensor
    """E[ε]."""
    above: Tensor
    """G at the start of each cell."""

    @classmethod
    def of(cls, errors: ErrorDistribution) -> "Tails":
        """Add up G(z) = ∫ P(ε > u) du over u > z, cell by cell from the right.

        If the logit went on as a line of slope b, that integral would be softplus(−logit(z)) / b.
        """
        knots = errors.knots
        shares = torch.linspace(
            -_MARGIN, 1 + _MARGIN, _CELLS + 1, dtype=knots.dtype, device=knots.device
        )
        grid = torch.lerp(knots[0], knots[-1], shares)
        logit = errors.logit(grid)
        slope = ((logit[1:] - logit[:-1]) / (grid[1] - grid[0])).clamp_min(_LEAST_SLOPE)
        intercept = logit[:-1] - slope * grid[:-1]

        area = softplus(-logit)
        line_from_start = area[:-1] / slope
        # The last cell has no end.
        line_from_end = area[1:-1] / slope[:-1]
        within_cell = torch.cat([line_from_start[:-1] - line_from_end, line_from_start[-1:]])
        above = within_cell.flip(0).cumsum(0).flip(0)

        # E[ε] = z + E[(ε − z)₊] − E[(z − ε)₊] at any z, here the grid's first point.
        below_grid = softplus(logit[0]) / slope[0]
        mean = grid[0] + above[0] - below_grid
        cells = torch.stack([intercept, slope, above - line_from_start])
        return cls(grid, cells, mean, above)

    def detach(self) -> "Tails":
        return Tails(*(part.detach() for part in self))

    def at(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """P(ε > z) and G(z), each in the shape of z."""
        place = ((z - self.grid[0]) / (self.grid[1] - self.grid[0])).clamp(0, _CELLS - 1)
        cell = place.nan_to_num().long().flatten()
        intercept, slope, rest = (part.index_select(0, cell).view_as(z) for part in self.cells)
        survival_logit = torch.addcmul(intercept, slope, z).neg()
        return survival_logit.sigmoid(), torch.addcdiv(rest, softplus(survival_logit), slope)

    def excess(self, z: Tensor) -> Tensor:
        """G(z) alone."""
        _, above = self.at(z)
        return above

    def expectiles(self, tau: Tensor, cap: Tensor | None) -> Tensor:
        """Shape (1, k) for ε; or (n, k) for min(ε, cap), with ``cap`` of shape (n, 1).

        Each is the root e of the expected score,

            (1 − τ) · (E[ε] − e) + (2τ − 1) · G(e) − τ · G(cap).
        """
        starts = self.grid[:-1, None]
        lean = 2 * tau - 1
        # The score falls as e rises. Newton's steps start from the last cell where it is positive.
        start_scores = (1 - tau) * (self.mean - starts) + lean * self.above[:, None]
        cell = ((start_scores > 0).sum(0, keepdim=True) - 1).clamp_min(0)
        point = starts[cell, 0]

        lost_to_cap: Tensor | float = 0.0
        if cap is not None:
            point = point.minimum(cap)
            lost_to_cap = tau * self.excess(cap)
        for _ in range(_STEPS if cap is None else _CAPPED_STEPS):
            survival, above = self.at(point)
            score = (1 - tau) * (self.mean - point) + lean * above - lost_to_cap
            curvature = 1 - tau + lean * survival
            point = point + score / curvature
        return point

    def scores(
        self, point: Tensor, tau: Tensor, start: Tensor | None, cap: Tensor | None
    ) -> Tensor:
        """E[a · r] for r = min(ε, cap) − point and a = |τ − 1{r < 0}|, given that ε > start.

        That is (1 − τ) · E[r] + (2τ − 1) · E[r₊]. ``point`` and the result have shape (n, k),
        ``tau`` has (k,), and ``start`` and ``cap`` have (n, 1).
        """
        lost_to_cap = 0.0 if cap is None else self.excess(cap)
        # Beyond the cap no residual is positive.
        capped_point = point if cap is None else point.minimum(cap)
        mean_positive = self.excess(capped_point) - lost_to_cap
        if start is None:
            mean_residual = self.mean - lost_to_cap - point
        else:
            survival, above = self.at(start)
            survival = survival.clamp_min(_LEAST_SURVIVAL)
            mean_residual = (above - lost_to_cap) / survival + start - point
            # From a start beyond the point, every residual is positive.
            mean_positive = torch.where(point > start, mean_positive / survival, mean_residual)
        return (1 - tau) * mean_residual + (2 * tau - 1) * mean_positive


class Corrected(NamedTuple):
    """What a head without cuts adds to its distribution."""

    tails: Tails
    """With no gradient."""
    points: Tensor
    """Shape (n, k): the corrected expectiles, in units of ε. Only the corrections have a gradient,
    so that the expectile loss leaves the distribution to the likelihood."""


class Cut(NamedTuple):
    """What a head with K cuts adds: ``HazardMultipliers``' fields, and two of shape (n, K + 1)."""

    log_cuts: Tensor
    log_multipliers: Tensor
    own_at_cuts: Tensor
    """The distribution's own cumulative hazard."""
    changes: Tensor
    """In the multiplier, at each cut."""


class RowDistributions(NamedTuple):
    """All that a head says of n rows."""

    settings: Settings
    errors: ShiftedDistribution
    location: Tensor
    scale: Tensor
    rest: Corrected | Cut

    @property
    def multipliers(self) -> HazardMultipliers | None:
        return HazardMultipliers(*self.rest[:2]) if isinstance(self.rest, Cut) else None


def in_units(log_times: Tensor | float, location: Tensor, scale: Tensor) -> Tensor:
    """Shape (n, T): z = (log time − location) / scale."""
    return (log_times - location[:, None]) / scale[:, None]


class _Bounds(NamedTuple):
    """Each of shape (n,). The bounds are in units of ε."""

    lower: Tensor
    starts_late: Tensor
    """Whether the lower bound is after time 0."""
    upper: Tensor
    width: Tensor
    """In log time. It is 0 for an exact event or a censored row."""


class BatchLoss:
    """A batch's outcome in units of ε, and each row's part of the loss."""

    def __init__(self, predicted: RowDistributions, outcome: Outcome) -> None:
        self._predicted = predicted
        dtype, device = predicted.scale.dtype, predicted.scale.device
        self._event = outcome.event.bool().to(device)
        self._time = outcome.time.to(dtype).to(device)
        self._z, self._weight = self._standardised(self._time)
        if outcome.case_weights is not None:
            self._weight = self._weight * outcome.case_weights.to(dtype).to(device)
        self._entry = None if outcome.entry is None else self._standardised(outcome.entry)
        self._bounds = None
        if outcome.lower is not None and outcome.upper is not None:
            self._bounds = self._bounds_of(outcome.lower, outcome.upper)

    def _bounds_of(self, lower: Tensor, upper: Tensor) -> _Bounds:
        width = (upper.log() - lower.log()).nan_to_num(0, torch.inf)
        width = width.to(self._z.dtype).to(self._z.device)
        return _Bounds(*self._standardised(lower), self._standardised(upper)[0], width)

    def _standardised(self, time: Tensor) -> tuple[Tensor, Tensor]:
        """z, and whether the time is above 0. A time of 0 says nothing, and gets a harmless z."""
        location, scale = self._predicted.location, self._predicted.scale
        time = time.to(scale.dtype).to(scale.device)
        known = time != 0
        return torch.where(known, time.log() - location, 0) / scale, known

    def training_loss(self) -> Tensor:
        """Shape (n,): the likelihood's, plus the expectile loss or the multipliers' penalty."""
        rest = self._predicted.rest
        if isinstance(rest, Cut):
            size = rest.log_multipliers.square().sum(1)
            return torch.add(self.likelihood_loss(), size, alpha=_MULTIPLIER_WEIGHT)
        return torch.add(
            self.likelihood_loss(), self._expectile_loss(rest), alpha=_EXPECTILE_WEIGHT
        )

    def likelihood_loss(self) -> Tensor:
        """Shape (n,): H(z) − δ · log hazard(z) − H(entry), where H is the cumulative hazard.

        Per unit of log time, the distribution's own hazard is F · h′ / scale, where F = sigmoid(h).
        """
        predicted = self._predicted
        logit, slope = predicted.errors.logit_and_slope(self._z)
        log_hazard = (slope / predicted.scale).log() - softplus(-logit)
        if isinstance(predicted.rest, Cut):
            interval = count_below(predicted.rest.log_cuts, self._time.log())[:, None]
            log_hazard = (
                log_hazard + pad(predicted.rest.log_multipliers, (1, 1)).gather(1, interval)[:, 0]
            )
        losses = self._cumulative_hazard(logit) - log_hazard * self._event
        if self._bounds is not None:
            losses = self._between_bounds(self._bounds, losses)
        if self._entry is not None:
            entry, enters_late = self._entry
            losses = losses - self._cumulative_hazard(predicted.errors.logit(entry)) * enters_late
        return losses

    def _between_bounds(self, bounds: _Bounds, at_middle: Tensor) -> Tensor:
        """−log(S(lower) − S(upper)); or for narrow bounds, −log(the density · their width)."""
        errors = self._predicted.errors
        before = self._cumulative_hazard(errors.logit(bounds.lower)) * bounds.starts_late
        rise = self._cumulative_hazard(errors.logit(bounds.upper)) - before
        is_wide = bounds.width > _NARROW
        chance = -torch.expm1(-rise.where(is_wide, 1).clamp_min(_LEAST_RISE))
        width = bounds.width.where(~is_wide & (bounds.width > 0), 1)
        return torch.where(is_wide, before - chance.log(), at_middle - width.log())

    def _cumulative_hazard(self, logit: Tensor) -> Tensor:
        """H = own + Σⱼ changeⱼ · (own − own at cut j)₊, where own = softplus(h)."""
        own, rest = softplus(logit), self._predicted.rest
        if not isinstance(rest, Cut):
            return own
        return own + (rest.changes * (own[:, None] - rest.own_at_cuts).relu()).sum(1)

    def _expectile_loss(self, corrected: Corrected) -> Tensor:
        """Shape (n,): ρ(imputed − point), summed over the levels.

        The imputed value is the one whose score a · (imputed − point) is the row's expected
        score, with a = |τ − 1{imputed < point}|. It has no gradient.
        """
        points = corrected.points
        fixed_points = points.detach()
        tau = constants(self._predicted.settings.levels, points)
        scores = self._expected_scores(corrected.tails, fixed_points, tau)
        imputed = fixed_points + scores / asymmetry(scores < 0, tau, scores.dtype)
        return expectile_loss(imputed - points, tau).sum(1)

    def _expected_scores(self, tails: Tails, points: Tensor, tau: Tensor) -> Tensor:
        """Shape (n, k): a · (z − point) for an event, and its mean over ε > z for the others."""
        predicted = self._predicted
        cap = cap_of(predicted.settings, predicted.location.detach(), predicted.scale.detach())

        def capped(values: Tensor) -> Tensor:
            return values if cap is None or self._bounds is None else values.minimum(cap)

        z = capped(self._z.detach()[:, None])
        residual = z - points
        event_scores = residual * asymmetry(residual < 0, tau, residual.dtype)
        censored_scores = tails.scores(points, tau, z, cap)
        scores = torch.where(self._event[:, None], event_scores, censored_scores)
        if self._bounds is not None:
            lower, starts_late, upper, _ = (part.detach()[:, None] for part in self._bounds)
            lower = lower.where(starts_late, tails.grid[0].minimum(upper) - _LONG_BEFORE)
            (first, _), (second, _) = tails.at(lower), tails.at(upper)
            share = 1 - second / first
            later = tails.scores(points, tau, capped(upper), cap)
            between = later + (tails.scores(points, tau, capped(lower), cap) - later) / share
            scores = torch.where(share > _NARROW, between, scores)
        if self._entry is None:
            return scores

        # A late entrant shares its weight with those like it who did not live to enter.
        entry, enters_late = (part.detach()[:, None] for part in self._entry)
        lives_to_enter, _ = tails.at(entry)
        surprise = scores - tails.scores(points, tau, entry, cap)
        late_scores = lives_to_enter * surprise + tails.scores(points, tau, None, cap)
        return torch.where(enters_late, late_scores, scores)

    def weighted(self, losses: Tensor) -> Tensor:
        return losses * self._weight


def cap_of(settings: Settings, location: Tensor, scale: Tensor) -> Tensor | None:
    """Shape (n, 1): the horizon in units of ε."""
    if settings.horizon is None:
        return None
    return in_units(math.log(settings.horizon), location, scale)


def reduced(losses: Tensor, mask: Tensor | None, shape: torch.Size, reduction: Reduction) -> Tensor:
    """Reduce the rows' losses. The mean is over the rows in the mask."""
    check_choice("reduction", reduction, get_args(Reduction))
    count: Tensor | int = max(len(losses), 1)
    if mask is not None:
        mask = mask.to(losses.device)
        losses, count = losses.masked_fill(~mask, 0), mask.sum().clamp_min(1)
    if reduction == "none":
        return losses.reshape(shape)
    return losses.sum() if reduction == "sum" else losses.sum() / count
