"""The times that ``min_time`` raises, and whether its value matters."""

import math
from typing import Any, NamedTuple

from .._errors import Caution, Note, counted
from ..censoring._outcome import Outcome

# It matters if another value could move an effect by this many standard errors.
_MOST_SHIFT = 0.25


class Raised(NamedTuple):
    rows: int = 0
    events: int = 0

    @classmethod
    def of(cls, event: Any, time: Any, min_time: float | None) -> "Raised":
        """From arrays or tensors, as they are before ``min_time``."""
        if min_time is None:
            return cls()
        is_raised = time < min_time
        return cls(int(is_raised.sum()), int((is_raised & (event == 1)).sum()))

    def plus(self, other: "Raised") -> "Raised":
        return Raised(self.rows + other.rows, self.events + other.events)

    def notes(self, outcome: Outcome, min_time: float | None) -> list[str]:
        """``outcome`` has the raised times, or their tally."""
        if not self.rows or min_time is None:
            return []
        note = Note(
            f"min_time raised the time of {counted(self.rows, 'row')}, with "
            f"{counted(self.events, 'event')}, to {min_time:g}.",
            "times_raised",
        )
        if self._shift(outcome, min_time) <= _MOST_SHIFT:
            return [note]
        advice = (
            " The time ratios depend on that choice. Half the unit in which times were recorded is "
            "usual; compare the fits for two values. If times are completed units, such as whole "
            "months, set resolution in its place."
        )
        return [Caution(note + advice)]

    def _shift(self, outcome: Outcome, min_time: float) -> float:
        """k Δ / (s √d), for k raised events among d whose other log times have the spread s.

        Δ is the distance in log time to half of the next time, and at least 1.
        """
        later = outcome[outcome.event & (outcome.time > min_time)]
        if not later.mass.any():
            return math.inf
        log_time, shares = later.time.log(), later.mass / later.mass.sum()
        spread = float(shares.dot((log_time - shares.dot(log_time)).square())) ** 0.5
        distance = max(abs(float(log_time.min()) - math.log(2 * min_time)), 1.0)
        return self.events * distance / max(spread * outcome.events**0.5, 1e-9)
