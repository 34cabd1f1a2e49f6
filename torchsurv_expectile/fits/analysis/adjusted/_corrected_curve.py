"""An arm's doubly robust curve, from its values on a grid."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from ._clock import Clock
from ._curve import AdjustedCurve, Span
from ._estimated import Estimated, Source

_MOST_LIFT = 0.002


def falling(values: Tensor) -> Tensor:
    """The nearest sequence that never rises and stays in [0, 1], in least squares.

    Its k-th value is the min over i ≤ k of the max over j ≥ k of the mean of values i to j.
    """
    sums = pad(values.cumsum(0), (1, 0))
    places = torch.arange(len(values), device=values.device)
    lengths = places - places[:, None] + 1
    means = (sums[1:] - sums[:-1, None]) / lengths
    greatest = means.masked_fill(lengths < 1, -torch.inf).flip(1).cummax(1).values.flip(1)
    return greatest.masked_fill(lengths < 1, torch.inf).amin(0).clamp(0, 1)


def monotone(values: Tensor) -> Tensor:
    """``falling``, but a later rise can lift a value by very little: it must not rest on those."""
    return falling(values).minimum((values.cummin(0).values + _MOST_LIFT).clamp_min(0))


class CorrectedCurve(AdjustedCurve):
    """Within follow-up, S runs between its values on the grid by the arm's ``clock``.

    Beyond it, S(t) = S(end) · L(t) / L(end), where L is the curve that ``tail`` makes from the law.
    """

    is_corrected = True

    def __init__(
        self, on_grid: Estimated, clock: Clock, span: Span, tail: Callable[[], AdjustedCurve]
    ) -> None:
        """``on_grid`` is S at the end of each of the K stretches up to the end of follow-up."""
        self.span = span
        self._clock = clock
        self._make_tail = tail
        self._values = pad(monotone(on_grid.value), (1, 0), value=1)
        self._slopes = {source: pad(slopes, (1, 0)) for source, slopes in on_grid.slopes.items()}
        falls = {source: slopes.diff(dim=1) for source, slopes in self._slopes.items()}
        self._fall_stderr = Estimated(on_grid.value, falls).stderr
        self._within_stretches = Source()

    @cached_property
    def _tail(self) -> AdjustedCurve:
        return self._make_tail()

    @cached_property
    def _tail_factor(self) -> Estimated:
        """S(end) / L(end)."""
        end = self._values.new_tensor([self.span.end])
        return self._at_within(end) / self._tail.at(end)

    def at(self, times: Tensor) -> Estimated:
        is_beyond = times > self.span.end
        if not is_beyond.any():
            return self._at_within(times)
        within = self._at_within(times[~is_beyond])
        beyond = self._tail_factor * self._tail.at(times[is_beyond])
        return within.placed(~is_beyond) + beyond.placed(is_beyond)

    def area(self, end: float) -> Estimated:
        """A step function's area is the sum of its steps' heights times their widths."""
        within = min(end, self.span.end)
        knots = pad(self._clock.knots[self._clock.knots < within], (1, 0))
        widths = pad(knots, (0, 1), value=within).diff()
        stretch, through = self._place(knots)
        weights = torch.zeros_like(self._values)
        weights.index_add_(0, stretch, widths * (1 - through))
        weights.index_add_(0, stretch + 1, widths * through)
        area = self._combination(weights[:, None])
        if end <= self.span.end:
            return area
        return area + self._tail_factor * (self._tail.area(end) - self._tail.area(self.span.end))

    def time_of(self, levels: Tensor, *, extrapolate: bool = True) -> Tensor:
        values = self._values
        # The slack keeps a curve that is exactly 1/2 on paper from missing the median.
        above = (values > levels[:, None] + 1e-12).sum(1)
        stretch = (above - 1).clamp(0, len(values) - 2)
        through = (values[stretch] - levels) / (values[stretch] - values[stretch + 1])
        times = self._clock.time_of(stretch + through.clamp(1e-8, 1))
        times = times.masked_fill(above == 0, self.span.start).masked_fill(
            levels.isnan(), torch.nan
        )
        is_beyond = above == len(values)
        times[is_beyond] = torch.nan
        if extrapolate and is_beyond.any():
            times[is_beyond] = self._tail.time_of(levels[is_beyond] / self._tail_factor.value)
        return times

    def _place(self, times: Tensor) -> tuple[Tensor, Tensor]:
        """Each time's stretch, and the share of that stretch's fall that has happened by then."""
        position = self._clock.position(times)
        stretch = position.long().clamp_max(len(self._values) - 2)
        return stretch, position - stretch

    def _combination(self, weights: Tensor) -> Estimated:
        """Weighted sums of S on the grid. ``weights`` has shape (K + 1, m)."""
        slopes = {source: slopes @ weights for source, slopes in self._slopes.items()}
        return Estimated(self._values @ weights, slopes)

    def _at_within(self, times: Tensor) -> Estimated:
        """A share f through a stretch, the order of its events adds f (1 − f) Var(fall)."""
        stretch, through = self._place(times)
        columns = torch.arange(len(times), device=times.device)
        weights = times.new_zeros(len(self._values), len(times))
        weights[stretch, columns] = 1 - through
        weights[stretch + 1, columns] = through
        between = torch.zeros_like(weights)
        between[stretch, columns] = (through * (1 - through)).sqrt() * self._fall_stderr[stretch]
        estimate = self._combination(weights)
        return Estimated(estimate.value, estimate.slopes | {self._within_stretches: between})
