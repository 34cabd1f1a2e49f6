"""The loss of ``CensoredExpectileHead``, for a flat batch of rows."""

import math
from typing import NamedTuple, get_args

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from .._errors import check_choice
from .._tensors import constants, count_below
from ..censoring._expectile import asymmetry, expectile_loss
from ..censoring._law import ShiftedLaw
from ..censoring._outcome import Outcome
from ..censoring._stretches import Stretches
from ._head_settings import Settings
from ._loss import Reduction
from ._tails import Tails

# The expectile loss's weight beside the likelihood, in units of each row's scale.
_EXPECTILE_WEIGHT = 0.1
# That of the squared log multipliers, which keeps a row's curve near the law's shape.
_MULTIPLIER_WEIGHT = 0.0002
# Float32 cannot tell the chance of bounds that are nearer than this in log time, or in probability.
_NARROW = 3e-3
_LEAST_RISE = 1e-30
# A lower bound of 0 is put this far below the law's grid, in units of ε.
_LONG_BEFORE = 10.0


class Corrected(NamedTuple):
    """What a head without cuts adds to its law."""

    tails: Tails
    """With no gradient."""
    points: Tensor
    """Shape (n, k): the corrected expectiles, in units of ε. Only the corrections have a gradient,
    so that the expectile loss leaves the distribution to the likelihood."""


class Cut(NamedTuple):
    """What a head with K cuts adds: the fields of ``Stretches``, and two of shape (n, K + 1)."""

    log_cuts: Tensor
    log_multipliers: Tensor
    own_at_cuts: Tensor
    """The law's own cumulative hazard."""
    changes: Tensor
    """In the multiplier, at each cut."""


class RowLaws(NamedTuple):
    """All that a head says of n rows."""

    settings: Settings
    law: ShiftedLaw
    location: Tensor
    scale: Tensor
    rest: Corrected | Cut

    @property
    def stretches(self) -> Stretches | None:
        return Stretches(*self.rest[:2]) if isinstance(self.rest, Cut) else None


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

    def __init__(self, laws: RowLaws, outcome: Outcome) -> None:
        self._laws = laws
        dtype, device = laws.scale.dtype, laws.scale.device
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
        location, scale = self._laws.location, self._laws.scale
        time = time.to(scale.dtype).to(scale.device)
        known = time != 0
        return torch.where(known, time.log() - location, 0) / scale, known

    def training_loss(self) -> Tensor:
        """Shape (n,): the likelihood's, plus the expectile loss or the multipliers' penalty."""
        rest = self._laws.rest
        if isinstance(rest, Cut):
            size = rest.log_multipliers.square().sum(1)
            return torch.add(self.likelihood_loss(), size, alpha=_MULTIPLIER_WEIGHT)
        return torch.add(
            self.likelihood_loss(), self._expectile_loss(rest), alpha=_EXPECTILE_WEIGHT
        )

    def likelihood_loss(self) -> Tensor:
        """Shape (n,): H(z) − δ · log hazard(z) − H(entry), where H is the cumulative hazard.

        Per unit of log time, the law's own hazard is F · h′ / scale, where F = sigmoid(h).
        """
        laws = self._laws
        logit, slope = laws.law.logit_and_slope(self._z)
        log_hazard = (slope / laws.scale).log() - softplus(-logit)
        if isinstance(laws.rest, Cut):
            stretch = count_below(laws.rest.log_cuts, self._time.log())[:, None]
            log_hazard = (
                log_hazard + pad(laws.rest.log_multipliers, (1, 1)).gather(1, stretch)[:, 0]
            )
        losses = self._cumulative_hazard(logit) - log_hazard * self._event
        if self._bounds is not None:
            losses = self._between_bounds(self._bounds, losses)
        if self._entry is not None:
            entry, enters_late = self._entry
            losses = losses - self._cumulative_hazard(laws.law.logit(entry)) * enters_late
        return losses

    def _between_bounds(self, bounds: _Bounds, at_middle: Tensor) -> Tensor:
        """−log(S(lower) − S(upper)); or for narrow bounds, −log(the density · their width)."""
        law = self._laws.law
        before = self._cumulative_hazard(law.logit(bounds.lower)) * bounds.starts_late
        rise = self._cumulative_hazard(law.logit(bounds.upper)) - before
        is_wide = bounds.width > _NARROW
        chance = -torch.expm1(-rise.where(is_wide, 1).clamp_min(_LEAST_RISE))
        width = bounds.width.where(~is_wide & (bounds.width > 0), 1)
        return torch.where(is_wide, before - chance.log(), at_middle - width.log())

    def _cumulative_hazard(self, logit: Tensor) -> Tensor:
        """H = own + Σⱼ changeⱼ · (own − own at cut j)₊, where own = softplus(h)."""
        own, rest = softplus(logit), self._laws.rest
        if not isinstance(rest, Cut):
            return own
        return own + (rest.changes * (own[:, None] - rest.own_at_cuts).relu()).sum(1)

    def _expectile_loss(self, corrected: Corrected) -> Tensor:
        """Shape (n,): ρ(completed − point), summed over the levels.

        The completed value is the one whose score a · (completed − point) is the row's expected
        score, with a = |τ − 1{completed < point}|. It has no gradient.
        """
        points = corrected.points
        fixed_points = points.detach()
        tau = constants(self._laws.settings.levels, points)
        scores = self._expected_scores(corrected.tails, fixed_points, tau)
        completed = fixed_points + scores / asymmetry(scores < 0, tau, scores.dtype)
        return expectile_loss(completed - points, tau).sum(1)

    def _expected_scores(self, tails: Tails, points: Tensor, tau: Tensor) -> Tensor:
        """Shape (n, k): a · (z − point) for an event, and its mean over ε > z for the others."""
        laws = self._laws
        cap = cap_of(laws.settings, laws.location.detach(), laws.scale.detach())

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
    """From each row's loss. The mean is over the rows in the mask."""
    check_choice("reduction", reduction, get_args(Reduction))
    count: Tensor | int = max(len(losses), 1)
    if mask is not None:
        mask = mask.to(losses.device)
        losses, count = losses.masked_fill(~mask, 0), mask.sum().clamp_min(1)
    if reduction == "none":
        return losses.reshape(shape)
    return losses.sum() if reduction == "sum" else losses.sum() / count
