"""One arm's exact event times, placed within the stretches of a coarse grid.

Each subject's curve is computed only on the grid. Within a stretch, it is taken to fall when the
arm's Kaplan-Meier curve does, and in the same proportions. That keeps every tie exact, and the work
linear in the rows.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ...._tensors import CPU
from ....censoring._at_risk import AtRisk
from ....censoring._kaplan_meier import StepCurve
from ....censoring._outcome import Outcome


class Clock:
    """A position on the ``grid``, of shape (K + 1,), that runs from 0 to the arm's last stretch.

    It passes k at grid point k. In a stretch without events, it moves only at the stretch's end.
    """

    def __init__(self, knots: Tensor, positions: Tensor) -> None:
        self.knots = knots
        """Shape (J,), the times at which it moves: the arm's events and the grid's points."""
        self._positions = pad(positions, (1, 0))

    @classmethod
    def of(cls, curve: StepCurve, grid: Tensor, end: float) -> "Clock":
        knots = torch.cat([curve.knots, grid[1:]]).unique()
        knots = knots[knots <= end]
        stretch = torch.searchsorted(grid, knots) - 1
        on_grid = curve.at(grid)
        at_start, at_end = on_grid[stretch], on_grid[stretch + 1]
        fallen = (at_start - curve.at(knots)) / (at_start - at_end)
        is_last = knots == grid[stretch + 1]
        return cls(knots, stretch + fallen.nan_to_num_(0).masked_fill_(is_last, 1))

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
    """What each of an arm's rows showed in each stretch, weighted by 1 / Ḡ(u−)."""

    def __init__(self, clock: Clock, at_risk: AtRisk, grid: Tensor, mass: float) -> None:
        """``mass`` is the whole arm's, with those who were never at risk on the grid."""
        self._clock = clock
        self._grid = grid
        followed = at_risk.chance_followed(clock.knots) * (at_risk.outcome.mass.sum() / mass)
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
        """Each row's last stretch, how far through it the row left, and δ / Ḡ(Y−): each (n, 1)."""
        time, clock = outcome.time, self._clock
        stretch = torch.searchsorted(self._grid, time.contiguous()) - 1
        stretch = stretch.clamp_(0, len(self._grid) - 2)
        through = (clock.position(time) - stretch).clamp_(0, 1)
        is_seen = outcome.event & (time > self._grid[0]) & (time <= clock.knots[-1])
        weight = self._weights[clock.passed(time)] * is_seen
        return stretch[:, None], through[:, None], weight[:, None]
