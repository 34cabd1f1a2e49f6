"""Hazard multipliers for stretches of time, which let curves cross and level off."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ._kaplan_meier import risk_sets
from ._outcome import Outcome

# The last multiplier holds until this many times the longest follow-up. The data say nothing of
# later times, and a curve that stayed level for ever would have no finite expectile.
_REACH = 2.0
# The last stretch has this share of the events that each other one has.
_LAST_SHARE = 0.5
_CLOSELY = 0.1


class Stretches(NamedTuple):
    """Between cuts j and j + 1, a subject's hazard is exp(mⱼ) times its law's.

    Before the first cut and after the last, it is the law's own.
    """

    log_cuts: Tensor
    """Shape (K + 1,), ascending log times."""
    log_multipliers: Tensor
    """m, of shape (n, K)."""

    def multiplied(self, own: Tensor, own_at_cuts: Tensor) -> Tensor:
        """The cumulative hazard where the law's own is ``own``, (n, T).

        ``own_at_cuts``, (n, K + 1), is the law's own at the cuts.
        """
        return _rescaled(own, own_at_cuts, self.log_multipliers.exp())

    def divided(self, hazard: Tensor, own_at_cuts: Tensor) -> Tensor:
        """The inverse of ``multiplied``."""
        at_cuts = self.multiplied(own_at_cuts, own_at_cuts)
        return _rescaled(hazard, at_cuts, self.log_multipliers.neg().exp())


def _rescaled(values: Tensor, edges: Tensor, rates: Tensor) -> Tensor:
    """min(v, e₀) + Σⱼ rateⱼ · (the part of [eⱼ, eⱼ₊₁] below v) + (v − e_K)₊, of shape (n, T)."""
    total = values.minimum(edges[:, :1])
    for j in range(rates.shape[1]):
        low, high = edges[:, j, None], edges[:, j + 1, None]
        total = total + rates[:, j, None] * (values.minimum(high) - low).clamp_min(0)
    return total + (values - edges[:, -1:]).clamp_min(0)


def log_cuts_for(outcome: Outcome, count: int) -> Tensor:
    """Shape (count + 1,): cuts that part the events evenly, and the end of the last stretch.

    Each lies halfway between two event times, so that rounding cannot move an event across it.
    """
    sets = risk_sets(outcome)
    has_events = sets.leaving > 0
    log_times, events = sets.knots[has_events].log(), sets.leaving[has_events]
    end = outcome.time.max().log()[None] + math.log(_REACH)
    places = torch.arange(1, count + 1, dtype=events.dtype, device=events.device)
    shares = places / (count + _LAST_SHARE)
    before = torch.searchsorted(events.cumsum(0), shares * events.sum())
    # The cut after the last event time follows it closely.
    later = torch.cat([log_times[1:], log_times[-1:] + _CLOSELY])
    return torch.cat([(log_times[before] + later[before]) / 2, end])
