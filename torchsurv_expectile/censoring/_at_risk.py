"""Who is under observation at any time, and how far a cohort's follow-up reaches."""

import math
from functools import cached_property

import torch
from torch import Tensor

from .._tensors import argsort, weighted_quantiles
from ._kaplan_meier import RiskSets, StepCurve, from_the_end, risk_sets
from ._outcome import Outcome

# With fewer subjects at risk, a curve's steps and its interval mean little.
ENOUGH_AT_RISK = 5
# While this share is still followed, few are at risk because of their events, which is no gap.
_WELL_FOLLOWED = 0.5
_PERCENTILES = (0.1, 0.5, 0.9)


class AtRisk:
    """A group's outcome, sorted once. A row is at risk at u if entry < u ≤ time."""

    def __init__(self, outcome: Outcome, *, has_counts: bool) -> None:
        """``has_counts`` is the whole cohort's: a group's weights may be whole by chance."""
        self.outcome = outcome
        self.has_counts = has_counts
        self._order = argsort(outcome.time)
        self._times = outcome.time[self._order]
        self._subjects = outcome.row_weight if has_counts else (outcome.row_weight > 0).double()
        self.size = float(self._subjects.sum())
        self.events = float(self._subjects.dot(outcome.event.double()))

    @cached_property
    def sets(self) -> RiskSets:
        return risk_sets(self.outcome)

    @cached_property
    def curve(self) -> StepCurve:
        return self.sets.kaplan_meier()

    def weight_at_risk(self, times: Tensor) -> Tensor:
        """Shape (T,), the case weights of those at risk."""
        return self.total(self.outcome.row_weight, times)

    def subjects(self, times: Tensor) -> Tensor:
        """Shape (T,), the number at risk."""
        return self.total(self._subjects, times)

    def total(self, values: Tensor, times: Tensor) -> Tensor:
        """The sum of ``values``, of shape (n, ...), over the rows at risk at each time."""
        not_left = from_the_end(values[self._order])[torch.searchsorted(self._times, times)]
        if self.outcome.entry is None:
            return not_left
        entries, order = self.outcome.entry.sort()
        # Those who enter at 0 are counted there.
        waiting = torch.searchsorted(entries, times.clamp_min(1e-300))
        return (not_left - from_the_end(values[order])[waiting]).clamp_min(0)

    def chance_followed(self, times: Tensor) -> Tensor:
        """G(u−), the chance of being under observation at u if alive: at risk / (n · S(u−)).

        Without delayed entry, this is the Kaplan-Meier curve of the censoring times.
        """
        return self.weight_at_risk(times) / (
            self.outcome.row_weight.sum() * self.curve.before(times)
        )

    @cached_property
    def start(self) -> float:
        """The entry time from which enough are at risk; 0 without delayed entry."""
        if self.outcome.entry is None:
            return 0.0
        entries = self.outcome.entry.unique()
        enough = entries[self.subjects(entries.nextafter(entries + 1)) >= ENOUGH_AT_RISK]
        return float(enough[0]) if len(enough) else torch.inf

    @cached_property
    def end(self) -> float:
        """The end of follow-up: the last time at which the data can speak; 0 if they never do."""
        times = self._times
        subjects = self.subjects(times)
        is_enough = subjects >= ENOUGH_AT_RISK
        if not is_enough.any():
            return 0.0
        late = slice(int(is_enough.nonzero()[-1]), None)
        can_speak = is_enough[late] | (self.chance_followed(times[late]) >= _WELL_FOLLOWED)
        return float(times[late][can_speak & (subjects[late] > 0)][-1])


def rounded_down(time: float) -> float:
    """The time, rounded down to three significant digits."""
    rounded = float(f"{time:.3g}")
    if rounded <= time:
        return rounded
    return float(f"{rounded - 10 ** (math.floor(math.log10(time)) - 2):.3g}")


def late_time(outcome: Outcome) -> float:
    """A round time by which nine tenths of the subjects have left, but never after the last."""
    time = weighted_quantiles(outcome.time, outcome.row_weight, [0.9]).item()
    rounded = float(f"{time:.3g}")
    return rounded if rounded <= outcome.time.max() else rounded_down(time)


def score_times(outcome: Outcome, horizon: float) -> tuple[float, ...]:
    """The 10th, 50th and 90th percentiles of the observed times, up to the horizon.

    Those at the very end of follow-up are left out: nobody is left to compare with there.
    """
    time = outcome.time
    end = time[outcome.row_weight > 0].max()
    inside = outcome[(time < end) & (time <= horizon)]
    if not len(inside):
        return ()
    ascending, order = inside.time.sort()
    reached = inside.row_weight[order].cumsum(0)
    targets = reached.new_tensor(_PERCENTILES) * reached[-1]
    places = torch.searchsorted(reached, targets, right=True)
    return tuple(ascending[places].tolist())
