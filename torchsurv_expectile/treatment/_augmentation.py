"""One arm's augmentation term, and the AIPW curve that it gives between the points of a grid.

Each subject's curve is computed only on the grid. Within an interval, it is taken to fall when the
arm's Kaplan-Meier curve does, and in the same proportions. That keeps every tie exact, and the work
linear in the rows.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._tensors import CPU
from ..censoring._at_risk import AtRisk
from ..censoring._kaplan_meier import StepCurve
from ..censoring._outcome import Outcome
from ..curves._survival import ParametricModel
from ._arms import Arms
from ._nuisance import Dropout
from ._statistics import AdjustedCurve, Estimates, Source, Span

# The table's survival runs between these logits, in steps that leave an error of about 1e-4.
_TABLE_LOGIT, _TABLE_POINTS = 12.0, 2**13
# A row may always count for this many of its arm's others, and in a large arm for √n of them.
_LEAST_BOUND = 10.0
# A late entrant stands for at most this many who did not live to enter.
_MOST_UNSEEN = 20.0
_MOST_LIFT = 0.002


class Clock:
    """A position on the ``grid``, of shape (K + 1,), that runs from 0 to the arm's last interval.

    It passes k at grid point k. In an interval without events, it moves only at the interval's end.
    """

    def __init__(self, knots: Tensor, positions: Tensor) -> None:
        self.knots = knots
        """Shape (J,), the times at which it moves: the arm's events and the grid's points."""
        self._positions = pad(positions, (1, 0))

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
        return Clock(self.knots.to(CPU), self._positions[1:].to(CPU))

    @property
    def steps(self) -> Tensor:
        """Shape (J,), how far it moves at each knot."""
        return self._positions.diff()

    def passed(self, times: Tensor) -> Tensor:
        return torch.searchsorted(self.knots, times.contiguous(), right=True)

    def position(self, times: Tensor) -> Tensor:
        return self._positions[self.passed(times)]

    def time_of(self, positions: Tensor) -> Tensor:
        """The first times at which it reaches these positions."""
        # The slack keeps a curve that is exactly 1/2 on paper from missing the median.
        first = torch.searchsorted(self._positions[1:], positions - 1e-9)
        return self.knots[first.clamp_max(len(self.knots) - 1)]


class Exposure:
    """What each of an arm's rows showed in each interval, weighted by 1 / Ḡ(u−)."""

    def __init__(self, clock: Clock, at_risk: AtRisk, grid: Tensor, total_weight: float) -> None:
        """``total_weight`` is the whole arm's, with those who were never at risk on the grid."""
        self._clock = clock
        self._grid = grid
        followed = at_risk.chance_followed(clock.knots) * (
            at_risk.outcome.row_weight.sum() / total_weight
        )
        self._weights = pad((1 / followed).nan_to_num_(0, 0), (1, 0))
        self._elapsed = pad((clock.steps * self._weights[1:]).cumsum(0), (1, 0))
        self._on_grid = self._elapsed[clock.passed(grid)]

    def at_risk(self, outcome: Outcome) -> Tensor:
        """Shape (n, K): the sum of the clock's steps over Ḡ(u−), while a row was at risk."""
        first, last = self._on_grid[:-1], self._on_grid[1:]
        leaves = self._elapsed[self._clock.passed(outcome.time), None].clamp(first, last)
        if outcome.entry is None:
            return leaves.sub_(first)
        enters = self._elapsed[self._clock.passed(outcome.entry), None].clamp(first, last)
        return leaves.sub_(enters)

    def events(self, outcome: Outcome) -> tuple[Tensor, Tensor, Tensor]:
        """Each row's last interval, how far through it the row left, and δ / Ḡ(Y−): each (n, 1)."""
        time, clock = outcome.time, self._clock
        interval = torch.searchsorted(self._grid, time.contiguous()) - 1
        interval = interval.clamp_(0, len(self._grid) - 2)
        through = (clock.position(time) - interval).clamp_(0, 1)
        is_seen = outcome.event & (time > self._grid[0]) & (time <= clock.knots[-1])
        weight = self._weights[clock.passed(time)] * is_seen
        return interval[:, None], through[:, None], weight[:, None]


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


class GridModels:
    """The model of the own cause, and of any competing one."""

    def __init__(self, arms: Arms, grid: Tensor) -> None:
        self._own = GridModel(arms.model, grid)
        self._competitor = (
            GridModel(arms.competitor, grid)
            if isinstance(arms.competitor, ParametricModel)
            else None
        )

    def survival(self, terms: Tensor) -> Tensor:
        """Shape (n, K + 1), the chance of no event of any kind."""
        own = self._own.survival(terms)
        return own if self._competitor is None else own.mul_(self._competitor.survival(terms))

    def with_incidence(self, terms: Tensor) -> tuple[Tensor, Tensor]:
        """That, and the own cause's incidence. Each fall is shared as the hazards' rises are."""
        assert self._competitor is not None
        own, competitor = self._own.survival(terms), self._competitor.survival(terms)
        survival = own * competitor
        share = (own.log().diff() / survival.log().diff()).nan_to_num_(0, 0, 0)
        return survival, pad((-survival.diff() * share).cumsum(1), (1, 0))


class Residuals:
    """For a row of the arm, R(t) = Σ over u ≤ t of [dN(u) − Y(u) dΛ(u)] / (π · S(u) · G(u−)).

    dΛ(u) / S(u) is the rise of 1 / S, which within an interval follows the arm's clock.
    """

    def __init__(
        self,
        at_risk: AtRisk,
        grid: Tensor,
        end: float,
        dropout: Dropout,
        total_weight: float,
        share: float,
    ) -> None:
        """``total_weight`` is the arm's, and ``share`` its share of the cohort's."""
        self.clock = Clock.of(at_risk.curve, grid, end)
        self._exposure = Exposure(self.clock, at_risk, grid, total_weight)
        self._grid = grid
        self._dropout = dropout
        self._bound = max(_LEAST_BOUND, at_risk.size**0.5) / share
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

    def bounded(self, weight: Tensor) -> Tensor:
        return weight.clamp_max(self._bound)

    def of(
        self,
        survival: Tensor,
        z: Tensor,
        inverse_chance: Tensor,
        outcome: Outcome,
        incidence: Tensor | None = None,
    ) -> tuple[Tensor, Tensor]:
        """The augmentation on the grid, (n, K), and the weight that the bound took from each row.

        ``survival`` has shape (n, K + 1), and ``inverse_chance`` is 1 / π. The augmentation is S ·
        R. Given a cause's ``incidence`` F, it is Q − F · R, where

            Q(t) = Σ over u ≤ t of [dN₁(u) + (F / S)(u) dN(u) − Y(u) d(F / S)(u)] / (π · G(u−)).
        """
        interval, through, event_weight = self._exposure.events(outcome)
        at_risk = self._exposure.at_risk(outcome)
        if self._entries is not None:
            inverse_chance = inverse_chance * (survival @ self._entries)
        weight = self._dropout.excess(z, outcome.entry, self._grid).mul_(inverse_chance[:, None])
        lost = (weight.gather(1, interval)[:, 0] - self._bound).clamp_min(0)
        weight.clamp_max_(self._bound)

        def summed(values: Tensor, jump: Tensor | float = 0.0) -> Tensor:
            """Σ [(V(u) + jump) dN(u) − Y(u) dV(u)] · weight, for V on the grid."""
            rise = values.diff(dim=1)
            at_event = values.gather(1, interval) + through * rise.gather(1, interval) + jump
            steps = rise.mul_(at_risk).neg_().scatter_add_(1, interval, event_weight * at_event)
            return steps.mul_(weight).cumsum_(1)

        residual = summed(survival.reciprocal())
        if incidence is None:
            return residual.mul_(survival[:, 1:]), lost
        assert outcome.competing is not None
        is_own = (~outcome.competing).double()[:, None]
        return summed(incidence / survival, is_own) - incidence[:, 1:] * residual, lost


def from_start(outcome: Outcome, start: float) -> Outcome:
    """The rows that are followed beyond ``start``, as if none had entered before it."""
    if outcome.entry is None or start == 0:
        return outcome
    outcome = outcome[outcome.time > start]
    assert outcome.entry is not None
    return replace(outcome, entry=outcome.entry.clamp_min(start))


def isotonic(values: Tensor) -> Tensor:
    """The nearest sequence that never rises and stays in [0, 1], in least squares."""
    from scipy.optimize import isotonic_regression

    nearest = isotonic_regression(values.cpu().numpy(), increasing=False).x
    return values.new_tensor(nearest.copy()).clamp(0, 1)


def monotone(values: Tensor) -> Tensor:
    """``isotonic``, but a later rise can lift a value by very little: it must not rest on those."""
    return isotonic(values).minimum((values.cummin(0).values + _MOST_LIFT).clamp_min(0))


class AIPWCurve(AdjustedCurve):
    """Within follow-up, S runs between its values on the grid by the arm's ``clock``.

    Beyond it, S(t) = S(end) · L(t) / L(end), where L is the curve that ``tail`` makes from the
    model.
    """

    is_corrected = True

    def __init__(
        self, on_grid: Estimates, clock: Clock, span: Span, tail: Callable[[], AdjustedCurve]
    ) -> None:
        """``on_grid`` is S at the end of each of the K intervals up to the end of follow-up."""
        self.span = span
        self._clock = clock
        self._make_tail = tail
        self._values = pad(monotone(on_grid.value), (1, 0), value=1)
        self._slopes = {source: pad(slopes, (1, 0)) for source, slopes in on_grid.slopes.items()}
        falls = {source: slopes.diff(dim=1) for source, slopes in self._slopes.items()}
        self._fall_stderr = Estimates(on_grid.value, falls).stderr
        self._within_intervals = Source()

    @cached_property
    def _tail(self) -> AdjustedCurve:
        return self._make_tail()

    @cached_property
    def _tail_factor(self) -> Estimates:
        """S(end) / L(end)."""
        end = self._values.new_tensor([self.span.end])
        return self._at_within(end) / self._tail.at(end)

    def at(self, times: Tensor) -> Estimates:
        is_beyond = times > self.span.end
        if not is_beyond.any():
            return self._at_within(times)
        within = self._at_within(times[~is_beyond])
        beyond = self._tail_factor * self._tail.at(times[is_beyond])
        return within.placed(~is_beyond) + beyond.placed(is_beyond)

    def area(self, end: float) -> Estimates:
        """A step function's area is the sum of its steps' heights times their widths."""
        within = min(end, self.span.end)
        knots = pad(self._clock.knots[self._clock.knots < within], (1, 0))
        widths = pad(knots, (0, 1), value=within).diff()
        interval, through = self._place(knots)
        weights = torch.zeros_like(self._values)
        weights.index_add_(0, interval, widths * (1 - through))
        weights.index_add_(0, interval + 1, widths * through)
        area = self._combination(weights[:, None])
        if end <= self.span.end:
            return area
        return area + self._tail_factor * (self._tail.area(end) - self._tail.area(self.span.end))

    def time_of(self, levels: Tensor, *, extrapolate: bool = True) -> Tensor:
        values = self._values
        # The slack keeps a curve that is exactly 1/2 on paper from missing the median.
        above = (values > levels[:, None] + 1e-12).sum(1)
        interval = (above - 1).clamp(0, len(values) - 2)
        through = (values[interval] - levels) / (values[interval] - values[interval + 1])
        times = self._clock.time_of(interval + through.clamp(1e-8, 1))
        times = times.masked_fill(above == 0, self.span.start).masked_fill(
            levels.isnan(), torch.nan
        )
        is_beyond = above == len(values)
        times[is_beyond] = torch.nan
        if extrapolate and is_beyond.any():
            times[is_beyond] = self._tail.time_of(levels[is_beyond] / self._tail_factor.value)
        return times

    def _place(self, times: Tensor) -> tuple[Tensor, Tensor]:
        """Each time's interval, and the share of that interval's fall that has happened by then."""
        position = self._clock.position(times)
        interval = position.long().clamp_max(len(self._values) - 2)
        return interval, position - interval

    def _combination(self, weights: Tensor) -> Estimates:
        """Weighted sums of S on the grid. ``weights`` has shape (K + 1, m)."""
        slopes = {source: slopes @ weights for source, slopes in self._slopes.items()}
        return Estimates(self._values @ weights, slopes)

    def _at_within(self, times: Tensor) -> Estimates:
        """A share f through an interval, the order of its events adds f (1 − f) Var(fall)."""
        interval, through = self._place(times)
        columns = torch.arange(len(times), device=times.device)
        weights = times.new_zeros(len(self._values), len(times))
        weights[interval, columns] = 1 - through
        weights[interval + 1, columns] = through
        between = torch.zeros_like(weights)
        between[interval, columns] = (through * (1 - through)).sqrt() * self._fall_stderr[interval]
        estimate = self._combination(weights)
        return Estimates(estimate.value, estimate.slopes | {self._within_intervals: between})
