"""A last layer that learns a location-scale AFT model, and its expectiles with it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor
from torch.nn.functional import pad, softplus

from .._errors import InputError
from .._tensors import constants, count_below, full_product, without_autocast
from ..censoring._expectile import central_level
from ..censoring._settings import Horizon, check_horizon
from ..curves._distribution import ShiftedDistribution
from ._head_loss import Corrected, Cut, RowDistributions, Tails, cap_of, in_units
from ._head_output import HeadOutput, packed
from ._head_settings import Settings
from ._head_state import HeadState

# How fast each part learns, beside a plain location. They were chosen on public cohorts, and stored
# weights depend on them.
_SCALE_GAIN = 0.2
_SHAPE_GAIN = 0.5
_OFFSET_GAIN = 0.3
_STEP_GAIN = 0.1
# With cuts, the first step moves nearly the whole hazard, and so shares the location's work.
_FIRST_STEP_GAIN = 0.4
_CUT_SHIFT_GAIN = 0.4
_LOG_MULTIPLIER_LIMITS = (-8.0, 4.0)
# A row's log scale stays within this of the cohort's.
_MOST_LOG_SCALE = 3.0
# softplus is 1 here, so an offset of 0 leaves a gap between levels as the distribution has it.
_NO_STRETCH = math.log(math.e - 1)
# The grid runs a little beyond the distribution's knots, by this share of their range.
_CELLS, _MARGIN = 32, 0.1
# From there the logit is nearly linear, and the grid goes on until it has risen by these amounts.
_RISES = (0.4, 0.8, 1.25, 1.8, 2.4, 3.1, 4.0, 5.0, 6.5, 9.0)
# The last cell ends where the cumulative hazard has risen by this much, and nothing is left.
_LAST_RISE = 30.0
_LEAST = 1e-12
# Newton's method starts at the near end of the expectile's cell, which may be a long one.
_STEPS = 3


class CensoredExpectileHead(HeadState):
    """A last layer for censored times. Build it with ``from_cohort``.

    It learns log T = location(x) + scale(x) · ε, with a smooth distribution for ε. Each expectile
    is that distribution's own, plus a correction in x that the expectile loss learns, and levels
    cannot cross. It needs no weights and no pass between epochs, and censoring may depend on the
    features. It computes in float32 or wider, also under autocast.

    Args:
        in_features: The width of the input.
        tau: The expectile level in (0, 1), or a sequence of k levels.
        horizon: Model survival up to this time. The expectiles are then those of min(T, horizon).
            "auto" chooses it from the cohort that the head starts at.
        min_time: Earlier times are raised to this. Without it an event at time 0 is refused.
        validate: As in ``IPCWExpectileLoss``.
        cuts: Cut time at this many quantiles of the events, and learn a multiplier of each row's
            hazard after each cut, so that curves can cross and level off. The head then trains
            on the likelihood alone, with no expectile loss, and its expectiles are those of the
            curves. With 0, which suits most cohorts, all curves have one shape.

    Examples:
        >>> event, time = torch.tensor([1, 0, 1, 1]), torch.tensor([90.0, 200.0, 400.0, 900.0])
        >>> head = CensoredExpectileHead.from_cohort(3, event, time, tau=[0.2, 0.8], cuts=2)
        >>> out = head(torch.randn(4, 3))
        >>> out.loss(event, time).backward()
        >>> out.log_time.shape, out.survival([100, 365, 730]).shape
        (torch.Size([4, 2]), torch.Size([4, 3]))
    """

    def __init__(
        self,
        in_features: int,
        *,
        tau: float | Sequence[float] = 0.5,
        horizon: Horizon = None,
        min_time: float | None = None,
        validate: bool = True,
        cuts: int = 0,
    ) -> None:
        horizon = check_horizon(horizon)
        settings = Settings.checked(
            tau, None if horizon == "auto" else horizon, min_time, validate, cuts
        )
        super().__init__(in_features, settings, chooses_horizon=horizon == "auto")
        levels = self._settings.levels
        ascending = sorted(levels)
        self._centre = central_level(ascending)
        self._ranks = [ascending.index(level) for level in levels]

    @classmethod
    def from_cohort(
        cls,
        in_features: int,
        event: Any,
        time: Any,
        *,
        tau: float | Sequence[float] = 0.5,
        horizon: Horizon = None,
        min_time: float | None = None,
        case_weights: Any = None,
        entry: Any = None,
        validate: bool = True,
        cuts: int = 0,
        upper: Any = None,
        resolution: float | None = None,
    ) -> Self:
        """A head that starts at the training cohort's Kaplan-Meier curve, in any unit of time."""
        options: dict[str, Any] = {"cuts": cuts} if cuts else {}  # a subclass may not take it
        head = cls(
            in_features, tau=tau, horizon=horizon, min_time=min_time, validate=validate, **options
        )
        return head.start_from(
            event, time, case_weights=case_weights, entry=entry, upper=upper, resolution=resolution
        )

    def extra_repr(self) -> str:
        settings = self._settings
        tau = list(settings.levels) if settings.several else settings.levels[0]
        cuts = f", cuts={settings.cuts}" if settings.cuts else ""
        return f"in_features={self.weight.shape[1]}, tau={tau}{cuts}"

    def forward(self, features: Tensor) -> HeadOutput:
        """From shape (*rows, in_features). A log time is location + scale · (an expectile of ε)."""
        if features.ndim < 2 or features.shape[-1] != self.weight.shape[1]:
            raise InputError(
                f"features must have shape (rows, {self.weight.shape[1]}), or more leading axes; "
                f"got {tuple(features.shape)}."
            )
        self._check_ready()
        dtype = torch.promote_types(self.weight.dtype, torch.float32)
        settings, rows = self._settings, features.shape[:-1]
        with without_autocast(features.device):
            location, scale, further = self._outputs(features.flatten(0, -2).to(dtype))
            errors, cap = errors_of(self, dtype), cap_of(settings, location, scale)
            rest: Corrected | Cut
            if settings.cuts:
                rest, points = self._cut(errors, location, scale, further, cap)
            else:
                tails = Tails.of(errors)
                own = tails.expectiles(constants(sorted(settings.levels), further), cap)
                points = self._points(own, further)
                rest = Corrected(tails.detach(), self._points(own.detach(), further))
            predicted = RowDistributions(settings, errors, location, scale, rest)
            log_time = torch.addcmul(location[:, None], scale[:, None], points)
            if settings.horizon is not None:
                log_time = log_time.clamp_max(math.log(settings.horizon))
        if not settings.several:
            log_time = log_time[:, 0]
        if len(rows) > 1:
            log_time, location, scale = (t.unflatten(0, rows) for t in (log_time, location, scale))
        return HeadOutput(log_time, location, scale, packed(predicted, rows))

    def _outputs(self, features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The location and the scale, each of shape (n,), and the offsets or the steps, (n, m).

        From the linear outputs shift and raw_scale, and the cohort's centre and unit,

            location = centre + unit · gain · shift,
            scale = unit · exp(most · tanh(gain · raw_scale / most)).
        """
        dtype = features.dtype
        # A row for each output: the many small operations then run on contiguous vectors.
        linear = full_product(self.weight.to(dtype), features.T) + self.bias.to(dtype)[:, None]
        shift, raw_scale = linear[:2]
        centre, log_unit, _ = self.start.to(dtype)
        gain = _CUT_SHIFT_GAIN if self._settings.cuts else 1.0
        location = torch.addcmul(centre, shift, log_unit.exp(), value=gain)
        bounded = (raw_scale * (_SCALE_GAIN / _MOST_LOG_SCALE)).tanh()
        scale = torch.add(log_unit, bounded, alpha=_MOST_LOG_SCALE).exp()
        return location, scale, linear[2:].T

    def _cut(
        self,
        errors: ShiftedDistribution,
        location: Tensor,
        scale: Tensor,
        steps: Tensor,
        cap: Tensor | None,
    ) -> tuple[Cut, Tensor]:
        """The multipliers, and the expectiles of the curves that they give, in units of ε.

        Log multiplier j is the sum of the first j steps, each with its gain, within limits.
        """
        summed = torch.add(steps.cumsum(1) * _STEP_GAIN, steps[:, :1], alpha=_FIRST_STEP_GAIN)
        log_multipliers = summed.clamp(*_LOG_MULTIPLIER_LIMITS)
        changes = pad(log_multipliers, (1, 1)).exp().diff()
        log_cuts, log_slopes = self.log_cuts.to(steps.dtype), errors.log_slopes
        cuts, grid = in_units(log_cuts, location, scale), _grid_of(errors.knots, log_slopes)
        own = softplus(errors.logit(torch.cat([grid, cuts.flatten()])))
        own_at_cuts = own[len(grid) :].view_as(cuts)
        survival = RowSurvival(
            Hazards(grid, own[: len(grid)]), Hazards(cuts, own_at_cuts), changes, log_slopes
        )
        points = survival.expectiles(self._settings.levels, cap)
        return Cut(log_cuts, log_multipliers, own_at_cuts, changes), points

    def _points(self, expectiles: Tensor, offsets: Tensor) -> Tensor:
        """Shape (n, k): the expectiles in units of ε, in the order of the user's levels.

        ``expectiles`` are the distribution's own, ascending. The first offset moves the central
        one. Each other stretches a gap between neighbours by a positive factor, so none cross.
        """
        centre = slice(self._centre, self._centre + 1)
        central = torch.add(expectiles[:, centre], offsets[:, :1], alpha=_OFFSET_GAIN)
        if len(self._ranks) == 1:
            return central
        stretch = softplus(offsets[:, 1:] * _OFFSET_GAIN + _NO_STRETCH)
        gaps = (expectiles[:, 1:] - expectiles[:, :-1]).clamp_min(0) * stretch
        above_lowest = pad(gaps.cumsum(1), (1, 0))
        ascending = central + (above_lowest - above_lowest[:, centre])
        return torch.stack([ascending[:, rank] for rank in self._ranks], dim=1)


def errors_of(head: CensoredExpectileHead, dtype: torch.dtype) -> ShiftedDistribution:
    """The error distribution that the head started at, with the learnt changes in its slopes."""
    log_slopes = torch.add(head.log_slopes.to(dtype), head.bends.to(dtype), alpha=_SHAPE_GAIN)
    return ShiftedDistribution(head.knots.to(dtype), log_slopes, head.start[2].to(dtype))


class Hazards(NamedTuple):
    z: Tensor
    """Points in units of ε."""
    own: Tensor
    """The distribution's own cumulative hazard there."""


def _grid_of(knots: Tensor, log_slopes: Tensor) -> Tensor:
    """The values of z at which every row's distribution is looked at."""
    shares = torch.linspace(
        -_MARGIN, 1 + _MARGIN, _CELLS + 1, dtype=knots.dtype, device=knots.device
    )
    inner = torch.lerp(knots[0], knots[-1], shares)
    return torch.cat([inner, inner[-1] + constants(_RISES, knots) / log_slopes[-1].exp()])


class RowSurvival:
    """S = exp(−H) for each row, with the cumulative hazard H taken as linear between N nodes."""

    def __init__(self, grid: Hazards, cuts: Hazards, changes: Tensor, log_slopes: Tensor) -> None:
        """At each of the ``cuts``, (n, K + 1), the multiplier changes by ``changes``. So

        H = own + Σⱼ changeⱼ · (own − own at cut j)₊.
        """
        self._slopes = log_slopes.exp()
        # Beyond the grid the distribution's own H is linear, so there the cuts are the only nodes
        # needed.
        self._nodes = _joined(grid.z, cuts.z, _LAST_RISE / self._slopes[-1])
        own = _joined(grid.own, cuts.own, _LAST_RISE)
        later = torch.arange(len(grid.z), own.shape[1] - 1, device=own.device)
        first = torch.where(cuts.own > grid.own[-1], later, count_below(grid.own, cuts.own))
        gained = torch.zeros_like(own).scatter_add_(1, first, changes).cumsum(1)
        before = torch.zeros_like(own).scatter_add_(1, first, changes * cuts.own).cumsum(1)
        self._logs = before - (gained + 1) * own
        """log S, of shape (n, N)."""

    def expectiles(self, levels: Sequence[float], cap: Tensor | None) -> Tensor:
        """Shape (n, k), of U = min(ε, cap), where ``cap`` has shape (n, 1) or is infinite.

        With A(z) = E[min(ε, z)], each is the root e of the expected score, which falls as e rises:

            τ · (E[U] − A(e)) − (1 − τ) · (e − A(e)).
        """
        nodes, logs = self._nodes, self._logs
        rises = (logs[:, :-1] - logs[:, 1:]).clamp_min(_LEAST)
        reach = nodes.diff() / rises
        survival = logs.exp()
        areas = _area(survival[:, :-1], survival[:, 1:], rises, reach)
        # E[(z − ε)₊] at the first node is about H there, over the logit's slope.
        first = nodes[:, :1] + logs[:, :1] / self._slopes[0]
        if cap is None and tuple(levels) == (0.5,):
            return first + areas.sum(1, keepdim=True)
        means = torch.cat([first, areas], dim=1).cumsum(1)

        def within(cell: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
            """S(z) and A(z), for z in these cells or before the first."""
            start, at_start, cell_reach = (t.gather(1, cell) for t in (nodes, survival, reach))
            rise = (z - start).clamp_min(0) / cell_reach.clamp_min(_LEAST)
            at_z = at_start * (-rise).exp()
            mean = means.gather(1, cell) + _area(at_start, at_z, rise, cell_reach)
            return at_z, mean + (z - start).clamp_max(0)

        tau, last_cell = constants(levels, nodes), nodes.shape[1] - 2
        mean = means[:, -1:]
        if cap is not None:
            _, mean = within((count_below(nodes, cap) - 1).clamp(0, last_cell), cap)
        # A node is the expectile at the level (z − A) / (z − A + E[U] − A), which rises with z.
        with torch.no_grad():
            below = (nodes - means).clamp_min_(_LEAST)
            node_levels = below / (mean - means).clamp_min_(0).add_(below)
        cell = (count_below(node_levels, tau.expand(nodes.shape[0], -1)) - 1).clamp(0, last_cell)
        point = nodes.gather(1, cell)
        for _ in range(_STEPS):
            at_point, mean_below = within(cell, point)
            score = tau * (mean - mean_below) - (1 - tau) * (point - mean_below)
            point = point + score / (1 - tau + (2 * tau - 1) * at_point)
        return point


def _area(at_start: Tensor, at_end: Tensor, rise: Tensor, reach: Tensor) -> Tensor:
    """Under S, across a cell in which H has this ``rise`` and the slope 1 / ``reach``.

    It is (S at the start − S at the end) · reach, in a form that keeps its digits where S is level.
    """
    return (at_start + at_end) * (rise / 2).tanh() * reach


def _joined(shared: Tensor, of_rows: Tensor, last_step: Tensor | float) -> Tensor:
    """Shape (n, N), ascending: the shared values, each row's later ones, and one step more."""
    later = of_rows.maximum(shared[-1])
    rows = shared.expand(later.shape[0], -1)
    return torch.cat([rows, later, later[:, -1:] + last_step], dim=1)
