"""Each subject's doubly robust survival curve φ(t) = S(t | x) · [1 − R(t)], on a grid of times.

Its mean is an arm's adjusted curve, and its steps are the weights of the augmented loss. Within an
interval of the grid, a curve is taken to fall when its group's Kaplan-Meier curve does, and in the
same proportions. That keeps every tie exact, and the work linear in the rows.
"""

from collections.abc import Collection
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._tensors import CPU, places_among, weighted_quantiles
from ...censoring._at_risk import AtRisk
from ...censoring._kaplan_meier import StepCurve
from ...censoring._outcome import Outcome
from ...curves._survival import ParametricModel
from ._dropout import Dropout

_EVENT_INTERVALS, _CENSORING_INTERVALS = 36, 12
# The table's survival runs between these logits, in steps that leave an error of about 1e-4.
_TABLE_LOGIT, _TABLE_POINTS = 12.0, 2**13
# A late entrant stands for at most this many who did not live to enter.
_MOST_UNSEEN = 20.0


def grid_of(outcome: Outcome, start: float, ends: Collection[float], coarseness: int = 1) -> Tensor:
    """The start, quantiles of the event and the censoring times, and each group's end.

    Those of the events are closer together early on, where curves differ most in shape.
    """
    is_inside = (outcome.time > start) & (outcome.time < max(ends)) & (outcome.row_weight > 0)
    points = [outcome.time.new_tensor([start, *ends])]
    kinds = (outcome.event, _EVENT_INTERVALS, 1.4), (~outcome.event, _CENSORING_INTERVALS, 1.0)
    for is_kind, intervals, power in kinds:
        rows, count = is_inside & is_kind, intervals // coarseness
        if rows.any():
            shares = [(k / count) ** power for k in range(1, count + 1)]
            points.append(weighted_quantiles(outcome.time[rows], outcome.row_weight[rows], shares))
    return torch.cat(points).unique()


class Clock:
    """A position on the ``grid``, of shape (K + 1,), that runs from 0 to the group's last interval.

    It passes k at grid point k. In an interval without events, it moves only at the interval's end.
    """

    def __init__(self, knots: Tensor, positions: Tensor) -> None:
        self.knots = knots
        """Shape (J,), the times at which it moves: the group's events and the grid's points."""
        self.positions = pad(positions, (1, 0))
        """Shape (J + 1,), where it stands once it has passed so many knots."""

    @classmethod
    def of(cls, curve: StepCurve, grid: Tensor, end: float) -> "Clock":
        knots = torch.cat([curve.knots, grid[1:]]).unique()
        knots = knots[knots <= end]
        interval = torch.searchsorted(grid, knots) - 1
        on_grid = curve.at(grid)
        at_start, at_end = on_grid[interval], on_grid[interval + 1]
        fallen = (at_start - curve.at(knots)) / (at_start - at_end)
        is_last = knots == grid[interval + 1]
        return cls(knots, interval + fallen.nan_to_num_(0).masked_fill_(is_last, 1))

    def to_cpu(self) -> "Clock":
        return Clock(self.knots.to(CPU), self.positions[1:].to(CPU))

    @property
    def steps(self) -> Tensor:
        """Shape (J,), how far it moves at each knot."""
        return self.positions.diff()

    def passed(self, times: Tensor) -> Tensor:
        return places_among(self.knots, times, right=True)

    def position(self, times: Tensor) -> Tensor:
        return self.positions[self.passed(times)]

    def time_of(self, positions: Tensor) -> Tensor:
        """The first times at which it reaches these positions."""
        # The slack keeps a curve that is exactly 1/2 on paper from missing the median.
        first = torch.searchsorted(self.positions[1:], positions - 1e-9)
        return self.knots[first.clamp_max(len(self.knots) - 1)]


class Exposure:
    """What each of a group's rows showed in each interval, weighted by 1 / Ḡ(u−)."""

    def __init__(self, clock: Clock, at_risk: AtRisk, grid: Tensor, total_weight: float) -> None:
        """``total_weight`` is the whole group's, with those who were never at risk on the grid."""
        self._clock = clock
        self._grid = grid
        followed = at_risk.chance_followed(clock.knots) * (
            at_risk.outcome.row_weight.sum() / total_weight
        )
        self._weights = pad((1 / followed).nan_to_num_(0, 0), (1, 0))
        self._elapsed = pad((clock.steps * self._weights[1:]).cumsum(0), (1, 0))
        self._on_grid = self._elapsed[clock.passed(grid)]

    def of(self, outcome: Outcome) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """Each row's last interval, how far through it the row left, and δ / Ḡ(Y−): each (n, 1).

        Then, of shape (n, K), the sum of the clock's steps over Ḡ(u−) while it was at risk.
        """
        time, clock = outcome.time.contiguous(), self._clock
        is_seen = outcome.event & (time > self._grid[0]) & (time <= clock.knots[-1])
        # An event that the clock does not know, such as a held-out row's, counts at its next knot.
        passed = clock.passed(time.nextafter(0 * time).where(is_seen, time)) + is_seen
        interval = (torch.searchsorted(self._grid, time) - 1).clamp_(0, len(self._grid) - 2)
        through = (clock.positions[passed] - interval).clamp_(0, 1)
        weight = self._weights[passed] * is_seen
        first, last = self._on_grid[:-1], self._on_grid[1:]
        enters = first
        if outcome.entry is not None:
            enters = self._elapsed[clock.passed(outcome.entry), None].clamp(first, last)
        at_risk = self._elapsed[passed, None].clamp(first, last).sub_(enters)
        return interval[:, None], through[:, None], weight[:, None], at_risk


class GridModel:
    """The model's curves on a grid, from a table. The augmentation makes up for its error."""

    def __init__(self, model: ParametricModel, grid: Tensor) -> None:
        self._model = model
        self._log_times = grid.clamp_min(1e-300).log()
        self._starts_late = bool(grid[0] > 0)
        errors = model.errors.to(grid.device)
        low, high = errors.inverse(grid.new_tensor([-_TABLE_LOGIT, _TABLE_LOGIT])).tolist()
        points = torch.linspace(low, high, _TABLE_POINTS, dtype=grid.dtype, device=grid.device)
        self._table = errors.at(points)
        self._low = low
        self._step = (high - low) / (_TABLE_POINTS - 1)

    def survival(self, terms: Tensor) -> Tensor:
        """Shape (n, K + 1): S(tₖ | x) / S(t₀ | x)."""
        curves = self._model.curves_at(terms)
        rate = 1 / (curves.scale * self._step)
        offset = 0.5 - self._low / self._step - curves.location * rate
        places = torch.addcmul(offset[:, None], rate[:, None], self._log_times)
        survival = self._table.take(places.clamp_(0, _TABLE_POINTS - 1).long())
        if self._starts_late:
            return survival / survival[:, :1]
        survival[:, 0] = 1
        return survival


class Augmentation(NamedTuple):
    values: Tensor
    """Shape (n, K): what φ lacks of the model's curve, at the end of each interval."""
    lost: Tensor
    """Shape (n,), the weight that the bound took from each row."""
    interval: Tensor
    """Shape (n, 1), each row's last."""
    event_weight: Tensor
    """Shape (n, 1): δ / (π · G(Y−)), by which φ falls at the row's own time."""


class Residuals:
    """For a row of the group, R(t) = Σ over u ≤ t of [dN(u) − Y(u) dΛ(u)] / (π · S(u) · G(u−)).

    dΛ(u) / S(u) is the rise of 1 / S, which within an interval follows the group's clock.
    """

    def __init__(
        self,
        at_risk: AtRisk,
        grid: Tensor,
        end: float,
        dropout: Dropout,
        total_weight: float,
        bounds: Tensor,
    ) -> None:
        """``total_weight`` is the group's. ``bounds``, (K,), cap Ḡ / (π · G) in each interval."""
        self.clock = Clock.of(at_risk.curve, grid, end)
        self._exposure = Exposure(self.clock, at_risk, grid, total_weight)
        self._grid = grid
        self._dropout = dropout
        self.bounds = bounds
        self._entries: Tensor | None = None

    def learn_entries(self, survival: Tensor, outcome: Outcome) -> None:
        """With delayed entry, those who live longer are likelier to be in the cohort at all.

        That chance is p(x) = Σₖ fₖ S(tₖ | x), where f is the model of entry times among all who
        might have entered. Each row's weight is multiplied by p(x) over the mean of p among those.
        """
        assert outcome.entry is not None
        place = torch.searchsorted(self._grid, outcome.entry, right=True).sub_(1).clamp_min_(0)
        stands_for = (1 / survival.gather(1, place[:, None])[:, 0]).clamp_max(_MOST_UNSEEN)
        entries = torch.zeros_like(self._grid).index_add_(0, place, outcome.row_weight * stands_for)
        chance = survival @ entries
        self._entries = entries * (outcome.row_weight / chance).sum() / outcome.row_weight.sum()

    def of(
        self,
        survival: Tensor,
        z: Tensor,
        inverse_chance: Tensor | None,
        outcome: Outcome,
        incidence: Tensor | None = None,
    ) -> Augmentation:
        """``survival`` has shape (n, K + 1), and ``inverse_chance`` is 1 / π, or None for 1.

        The augmentation is S · R. Given a cause's ``incidence`` F, it is Q − F · R, where

            Q(t) = Σ over u ≤ t of [dN₁(u) + (F / S)(u) dN(u) − Y(u) d(F / S)(u)] / (π · G(u−)).
        """
        interval, through, event_weight, at_risk = self._exposure.of(outcome)
        weight = self._dropout.excess(z, outcome.entry, self._grid)
        if inverse_chance is not None:
            if self._entries is not None:
                inverse_chance = inverse_chance * (survival @ self._entries)
            weight.mul_(inverse_chance[:, None])
        last, bound = weight.gather(1, interval), self.bounds[interval]
        of_rows = (last - bound).clamp_min(0)[:, 0], interval, event_weight * last.minimum(bound)
        weight.clamp_max_(self.bounds)

        def summed(values: Tensor, jump: Tensor | float = 0.0) -> Tensor:
            """Σ [(V(u) + jump) dN(u) − Y(u) dV(u)] · weight, for V on the grid."""
            rise = values.diff(dim=1)
            at_event = values.gather(1, interval) + through * rise.gather(1, interval) + jump
            steps = rise.mul_(at_risk).neg_().scatter_add_(1, interval, event_weight * at_event)
            return steps.mul_(weight).cumsum_(1)

        residual = summed(survival.reciprocal())
        if incidence is None:
            return Augmentation(residual.mul_(survival[:, 1:]), *of_rows)
        assert outcome.competing is not None
        is_own = (~outcome.competing).double()[:, None]
        of_cause = summed(incidence / survival, is_own) - incidence[:, 1:] * residual
        return Augmentation(of_cause, *of_rows)
