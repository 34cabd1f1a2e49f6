"""Observed and predicted survival of groups of subjects, as plain lists for a plot."""

import math
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._tensors import running_product
from ...censoring._curves import Curves
from ...censoring._kaplan_meier import RiskSets, risk_sets
from ...censoring._outcome import Outcome
from ...censoring._split import quantile_groups
from .._record import GroupCurves, Panel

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
    # A few very late times would squeeze the rest of the plot.
    end = min(outcome.time[:: -(-len(outcome) // 20_000)].quantile(0.99).item(), horizon)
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
    sets = risk_sets(outcome)
    passed = torch.searchsorted(sets.knots, times, right=True)
    observed = sets.kaplan_meier().after(passed)
    observed.masked_fill_((times > outcome.time.max()) & (observed > 0), torch.nan)
    # A 95% band on the log(−log) scale, which stays between 0 and 1.
    power = (
        (1.96 * _log_variance(sets, outcome, times, passed).sqrt() / observed.log())
        .nan_to_num_(0)
        .exp()
    )
    watched = outcome.time[:, None] >= times
    if outcome.entry is not None:
        watched &= outcome.entry[:, None] <= times
    subjects = outcome.mass if outcome.has_counts else torch.ones_like(outcome.time)
    parts = [
        observed,
        _predicted(curves, outcome, times, watched),
        observed ** (1 / power),
        observed**power,
    ]
    seen, predicted, lower, upper, at_risk = plain(
        torch.stack([*parts, subjects @ watched.double()])
    )
    return GroupCurves(
        label=label,
        size=float(subjects.sum()),
        observed=seen,
        predicted=predicted,
        lower=lower,
        upper=upper,
        at_risk=at_risk,
    )


def _log_variance(sets: RiskSets, outcome: Outcome, times: Tensor, passed: Tensor) -> Tensor:
    """Of log S: Greenwood's, or with clusters or sampling weights the sum of squared influences."""
    left = (sets.at_risk - sets.leaving).masked_fill(sets.at_risk <= sets.leaving, torch.inf)
    greenwood = pad((sets.leaving / sets.at_risk / left).cumsum(0), (1, 0))
    if outcome.cluster is None and outcome.has_counts:
        return greenwood[passed]

    def until(time: Tensor) -> Tensor:
        return greenwood[torch.searchsorted(sets.knots, time, right=True)[:, None].minimum(passed)]

    own = pad(1 / left, (0, 1))[torch.searchsorted(sets.knots, outcome.time)] * outcome.event
    influence = own[:, None] * (outcome.time[:, None] <= times) - until(outcome.time)
    if outcome.entry is not None:
        influence += until(outcome.entry)
    return outcome.unit_sums(influence).square().sum(0)


def _predicted(curves: Curves, outcome: Outcome, times: Tensor, watched: Tensor) -> Tensor:
    step = -(-len(outcome) // (_TYPICAL_ROWS if outcome.entry is None else 10 * _TYPICAL_ROWS))
    typical = curves.location.argsort()[step // 2 :: step]
    survival, mass = curves[typical].at(times), outcome.mass[typical]
    if outcome.entry is None:
        return mass @ survival / mass.sum()
    # Late entrants are a chosen few, so each step is the mean of those then under observation.
    mass = mass[:, None] * (watched[typical, 1:] | watched[typical, :-1])
    steps = (mass * (survival[:, 1:] / survival[:, :-1]).nan_to_num_(0)).sum(0) / mass.sum(0)
    return pad(running_product(steps.nan_to_num_(1)), (1, 0), value=1)
