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
        """The tally of all the parts, each of which is an outcome or a tally itself."""
        event = torch.cat([part.event for part in parts])
        time = torch.cat([part.time for part in parts])
        mass = torch.cat([part.mass for part in parts])
        keys, bin_of_row = _bin_keys(event, time, horizon).unique(return_inverse=True)
        is_event = keys % 2 == 1
        last_time = time.new_zeros(len(keys)).scatter_reduce_(0, bin_of_row, time, "amax")
        subjects = time.new_zeros(len(keys)).index_add_(0, bin_of_row, mass)
        return cls(is_event, last_time, case_weights=subjects)

    @property
    def counts(self) -> Tensor | None:
        """Each row of the features is one subject."""
        return None


def _bin_keys(event: Tensor, time: Tensor, horizon: float | None) -> Tensor:
    """Each row's bin: the time's leading bits, a bit for the horizon, and a bit for the event."""
    leading_bits = time.view(torch.int64) >> _DROPPED_BITS
    reaches_horizon = time >= (horizon or torch.inf)
    return 4 * leading_bits + 2 * reaches_horizon + event
