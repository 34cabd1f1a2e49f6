"""The Brier score that every network logs, at times that do not depend on how it is trained."""

import math
from collections.abc import Callable

import torch

from .._errors import InputError
from .._tensors import CPU, evenly_drawn
from ..censoring._horizon import auto_horizon
from ..censoring._outcome import Outcome
from ..curves._survival import Curves
from ..metrics._curves import brier
from ..results._scores import left_out_notes

BRIER_ROWS = 4_000
_TIMES, _HORIZON_ROWS = 5, 20_000


def logged_brier(curves_of: Callable[[], Curves], outcome: Outcome, training: Outcome) -> float:
    """The mean at five even times, up to the paper's automatic horizon or the model's earlier one.

    That horizon is the earliest that any way of handling censoring chooses. It is NaN where the
    rows have no Brier score.
    """
    if left_out_notes(outcome):
        return math.nan
    rows = evenly_drawn(len(training), _HORIZON_ROWS)
    try:
        curves = curves_of()
        end = min(auto_horizon(training.to(CPU)[rows]), curves.horizon, float(outcome.time.max()))
        times = end * (torch.arange(_TIMES, dtype=torch.float64, device=CPU) + 0.5) / _TIMES
        free = curves.given(outcome.entry).free_of_event(times).nan_to_num(0)
        return float(brier(free.cpu(), outcome.to(CPU), times).mean())
    except InputError:  # a log must never cost the user the fit
        return math.nan
