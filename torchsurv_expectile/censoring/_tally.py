"""A cohort's outcome in bins of time, whose size does not grow with the cohort."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ._outcome import Outcome

# A bin's times share all but these last bits, and so lie within 0.1% of each other.
_DROPPED_BITS = 42


class Tally(Outcome):
    """Each row is a bin: its last time, and its number of subjects as the case weight.

    Events and censorings have separate bins, and none spans the horizon, so counts are exact.
    """

    @classmethod
    def of(cls, parts: Sequence[Outcome], horizon: float | None) -> "Tally":
        event, time, mass = (
            torch.cat([getattr(part, name) for part in parts]) for name in ("event", "time", "mass")
        )
        keys = (
            4 * (time.view(torch.int64) >> _DROPPED_BITS)
            + 2 * (time >= (horizon or torch.inf))
            + event
        )
        bins, place = keys.unique(return_inverse=True)
        last = time.new_zeros(len(bins)).scatter_reduce_(0, place, time, "amax")
        return cls(
            bins % 2 == 1, last, case_weights=torch.zeros_like(last).index_add_(0, place, mass)
        )

    @property
    def counts(self) -> Tensor | None:
        """Each row of the features is one subject."""
        return None
