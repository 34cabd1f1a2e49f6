"""Whether a Kaplan-Meier curve levels off, as it does when some subjects are cured."""

import math
from typing import NamedTuple

import torch

from ._at_risk import AtRisk
from ._outcome import Outcome
from ._split import spread_out
from ._turnbull import turnbull

# Follow-up is cut, from its end backwards, into windows that each span this ratio of times.
_RATIO, _WINDOWS, _MOST_LATE_WINDOWS = 1.5, 12, 3
_LEAST_PEAK_EVENTS, _MOST_BOUNDED_ROWS = 10, 1_000
# The late rate must be clearly below the peak's, and at most this share of it.
_MOST_OF_PEAK = 0.5
# The curve must fall by less than the first there, and stay above the second.
_MOST_FALL, _LEAST_LEVEL = 0.1, 0.05


class Plateau(NamedTuple):
    start: float
    level: float

    def __str__(self) -> str:
        return (
            f"levels off near {self.level:.0%} from about time {self.start:.3g}, which "
            "suggests a cured share"
        )


def open_plateau(outcome: Outcome, horizon: float | None) -> Plateau | None:
    """The cohort's plateau, unless a fit with this horizon ends within follow-up."""
    at_risk = AtRisk(outcome, has_counts=outcome.has_counts)
    if horizon is not None and horizon <= at_risk.end:
        return None
    return plateau_of(at_risk)


def plateau_of(at_risk: AtRisk) -> Plateau | None:
    """It looks at the rate of events per unit of log time, which is t · hazard(t).

    Under the usual laws, even those with heavy tails, that rate never falls. Here it must fall to
    under half of its peak, while some are still alive.
    """
    outcome, end = at_risk.outcome, at_risk.end
    if not end:
        return None
    powers = torch.arange(_WINDOWS + 1, dtype=torch.float64, device=outcome.time.device)
    edges = math.log(end) - math.log(_RATIO) * powers
    high, low = edges[:-1], edges[1:]
    log_time = outcome.time.log()[:, None]
    entered = low if outcome.entry is None else outcome.entry.log()[:, None].clamp(low, high)
    mass = outcome.worth * outcome.mass
    exposure = mass @ (log_time.clamp(low, high) - entered)
    events = (mass * outcome.event) @ ((log_time > low) & (log_time <= high)).double()

    # Each window's rate is lowered by a standard error, since the largest of them is picked.
    rates = torch.where(events >= _LEAST_PEAK_EVENTS, (events - events.sqrt()) / exposure, 0)
    late_times = edges[: _MOST_LATE_WINDOWS + 1].exp().index_fill_(0, powers[:1].long(), end)
    if outcome.upper is None:
        level, *earlier = at_risk.curve.at(late_times).tolist()
    else:  # the middles of wide bounds all come early, which would flatten Kaplan-Meier's curve
        few = outcome[spread_out(len(outcome), _MOST_BOUNDED_ROWS).to(late_times.device)]
        level, *earlier = turnbull(few, late_times).tolist()
    for late in range(_MOST_LATE_WINDOWS, 0, -1):
        seen = float(events[:late].sum())
        expected = float(rates[late:].max() * exposure[:late].sum())
        at_most = seen + 2 * seen**0.5 + 3  # about the upper 95% limit of a Poisson count
        fall = earlier[late - 1] - level
        has_slowed = at_most < expected and seen < _MOST_OF_PEAK * expected
        if has_slowed and fall < _MOST_FALL and level >= _LEAST_LEVEL:
            return Plateau(end / _RATIO**late, level)
    return None
