"""The models of each cause on a grid, and an arm's AIPW curve between that grid's points."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..censoring._outcome import Outcome
from ..curves._survival import ParametricModel
from ..linear.augmented._curve import Clock, GridModel
from ._arms import Arms
from ._statistics import AdjustedCurve, Estimates, Source, Span

_MOST_LIFT = 0.002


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
