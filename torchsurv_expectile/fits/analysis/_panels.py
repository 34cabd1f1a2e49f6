"""Observed and predicted survival of groups of subjects, as plain lists for a plot."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._tensors import running_product
from ...censoring._at_risk import AtRisk
from ...censoring._competing import CompetingCurves
from ...censoring._curves import Curves
from ...censoring._outcome import Outcome
from ...censoring._split import quantile_groups
from ...censoring._turnbull import turnbull
from .._record import GroupCurves, Panel
from ._observed import band, incidence_band

_TIMES, _TYPICAL_ROWS = 40, 150
TURNBULL, AALEN_JOHANSEN = "Turnbull", "Aalen-Johansen"
THIRDS = {1: ["all"], 2: ["shorter", "longer"], 3: ["shortest", "middle", "longest"]}


def plain(values: Tensor, digits: int = 4) -> Any:
    """A number or nested lists that JSON can hold: None stands for NaN."""

    def cleaned(value: Any) -> Any:
        if isinstance(value, list):
            return [cleaned(part) for part in value]
        return value if math.isfinite(value) else None

    rounded = values.round(decimals=digits)
    return rounded.tolist() if math.isfinite(rounded.sum()) else cleaned(rounded.tolist())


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
    shown: Panel = {"times": times.tolist(), "groups": found}
    if outcome.upper is not None or outcome.competing is not None:
        shown["kind"] = TURNBULL if outcome.competing is None else AALEN_JOHANSEN
    return shown


def _group(label: str, curves: Curves, outcome: Outcome, times: Tensor) -> GroupCurves:
    return group_curves(label, outcome, times, _predicted(curves, outcome, times))


def group_curves(label: str, outcome: Outcome, times: Tensor, predicted: Tensor) -> GroupCurves:
    """Between bounds nobody is known to be at risk, and Turnbull's estimate has no simple band."""
    at_risk = AtRisk(outcome.of_any_cause(), has_counts=outcome.has_counts)
    lower = upper = counts = None
    if outcome.upper is not None:
        observed = turnbull(outcome, times)
    else:
        observed, *limits = (band if outcome.competing is None else incidence_band)(at_risk, times)
        lower, upper, counts = map(plain, (*limits, at_risk.subjects(times)))
    return GroupCurves(
        label=label,
        size=at_risk.size,
        observed=plain(observed),
        predicted=plain(predicted),
        lower=lower,
        upper=upper,
        at_risk=counts,
    )


def _predicted(curves: Curves, outcome: Outcome, times: Tensor) -> Tensor:
    """Shape (T,): the mean curve of rows from all along the order of predictions."""
    rows = _TYPICAL_ROWS if outcome.entry is None else 10 * _TYPICAL_ROWS
    step = math.ceil(len(outcome) / rows)
    typical = curves.location.argsort()[step // 2 :: step]
    curves, outcome = curves[typical], outcome[typical]
    if isinstance(curves, CompetingCurves) and curves.start is None:
        free = curves.free_on_grid(times)
    else:
        free = curves.free_of_event(times)
    if outcome.entry is None:
        return outcome.mass @ free / outcome.mass.sum()
    survival = free if outcome.competing is None else curves.at(times)
    # Late entrants are a chosen few, so each step is the mean of those then under observation.
    watched = (outcome.time[:, None] >= times) & (outcome.entry[:, None] <= times)
    mass = outcome.mass[:, None] * (watched[:, 1:] | watched[:, :-1])
    lives_on = (survival[:, 1:] / survival[:, :-1]).nan_to_num_(0)
    steps = (mass * lives_on).sum(0) / mass.sum(0)
    alive = pad(running_product(steps.nan_to_num_(1)), (1, 0), value=1)
    if outcome.competing is None:
        return alive
    chances = (mass * (-free.diff() / survival[:, :-1]).nan_to_num_(0, 0)).sum(0) / mass.sum(0)
    return 1 - pad((alive[:-1] * chances.nan_to_num_(0)).cumsum(0), (1, 0))
