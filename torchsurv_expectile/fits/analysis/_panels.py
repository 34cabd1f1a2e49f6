"""Observed and predicted survival of groups of subjects, as plain lists for a plot."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._tensors import running_product
from ...censoring._at_risk import AtRisk
from ...censoring._curves import Curves
from ...censoring._outcome import Outcome
from ...censoring._split import quantile_groups
from .._record import GroupCurves, Panel
from ._observed import band

_TIMES, _TYPICAL_ROWS = 40, 150
THIRDS = {1: ["all"], 2: ["shorter", "longer"], 3: ["shortest", "middle", "longest"]}


def plain(values: Tensor, digits: int = 4) -> Any:
    """A number or nested lists that JSON can hold: None stands for NaN."""

    def cleaned(value: Any) -> Any:
        if isinstance(value, list):
            return [cleaned(part) for part in value]
        return value if math.isfinite(value) else None

    return cleaned(values.round(decimals=digits).tolist())


def plot_times(outcome: Outcome, horizon: float) -> Tensor:
    """From 0 in 40 to 100 equal steps, without the very late times that would squeeze a plot."""
    stride = math.ceil(len(outcome) / 20_000)
    end = min(outcome.time[::stride].quantile(0.99).item(), horizon)
    # The step is a round number, so that the numbers at risk fall on an axis's ticks.
    unit = 10.0 ** math.floor(math.log10((end or 1) / _TIMES))
    step = max(size * unit for size in (1, 2, 5) if size * unit * _TIMES <= (end or 1) * (1 + 1e-9))
    return step * torch.arange(int(end / step) + 1, dtype=torch.float64, device=outcome.time.device)


def risk_panel(central: Tensor, curves: Curves, outcome: Outcome) -> Panel:
    """Thirds of a cohort, from the shortest predictions to the longest."""
    thirds = quantile_groups(central, 3)
    return panel(dict(zip(THIRDS[len(thirds)], thirds, strict=True)), curves, outcome)


def panel(groups: Mapping[str, Tensor], curves: Curves, outcome: Outcome) -> Panel:
    times = plot_times(outcome, curves.horizon)
    found = [_group(label, curves[rows], outcome[rows], times) for label, rows in groups.items()]
    return {"times": times.tolist(), "groups": found}


def _group(label: str, curves: Curves, outcome: Outcome, times: Tensor) -> GroupCurves:
    at_risk = AtRisk(outcome, has_counts=outcome.has_counts)
    observed, lower, upper = band(at_risk, times)
    return GroupCurves(
        label=label,
        size=at_risk.size,
        observed=plain(observed),
        predicted=plain(_predicted(curves, outcome, times)),
        lower=plain(lower),
        upper=plain(upper),
        at_risk=plain(at_risk.subjects(times)),
    )


def _predicted(curves: Curves, outcome: Outcome, times: Tensor) -> Tensor:
    """Shape (T,): the mean curve of rows from all along the order of predictions."""
    rows = _TYPICAL_ROWS if outcome.entry is None else 10 * _TYPICAL_ROWS
    step = math.ceil(len(outcome) / rows)
    typical = curves.location.argsort()[step // 2 :: step]
    survival, outcome = curves[typical].at(times), outcome[typical]
    if outcome.entry is None:
        return outcome.mass @ survival / outcome.mass.sum()
    # Late entrants are a chosen few, so each step is the mean of those then under observation.
    watched = (outcome.time[:, None] >= times) & (outcome.entry[:, None] <= times)
    mass = outcome.mass[:, None] * (watched[:, 1:] | watched[:, :-1])
    lives_on = (survival[:, 1:] / survival[:, :-1]).nan_to_num_(0)
    steps = (mass * lives_on).sum(0) / mass.sum(0)
    return pad(running_product(steps.nan_to_num_(1)), (1, 0), value=1)
