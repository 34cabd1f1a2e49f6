"""Checks of fit: observed against predicted survival, within groups of each feature."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._errors import Caution, listing
from ...censoring._curves import Curves
from ...censoring._outcome import Outcome
from ...censoring._split import weighted_quantiles
from ...design._terms import Effect
from .._record import Check
from ._panels import panel

MOST_FEATURES = 30
_MOST_PANELS, _MOST_LEVELS = 4, 5
# A note needs evidence, here the share of right models that would get it, and a gap that matters.
_FALSE_ALARMS, _LEAST_GAP = 0.01, 0.05
# A cell expects at least this many events, or counts as if it did.
_LEAST_EXPECTED = 5.0


def cumulative_hazards(curves: Curves, outcome: Outcome) -> tuple[Tensor, Tensor]:
    """At each row's entry and at its time. Under the right model the latter is exponential."""
    entry = torch.zeros_like(outcome.time) if outcome.entry is None else outcome.entry
    ends = curves.at(torch.stack([entry, outcome.time], dim=1)).clamp_min(1e-12).log().neg()
    return ends[:, 0], ends[:, 1]


def chi_square_tail(statistic: Tensor, df: Tensor) -> Tensor:
    return torch.special.gammaincc(df / 2, statistic / 2)


def _group_codes(x: Tensor, mass: Tensor, effects: Sequence[Effect]) -> Tensor:
    """Shape (n, features): a number's third, or a category's level, the rarer ones as one."""
    firsts = x[:, [effect.columns.start for effect in effects]]
    # A feature that mostly has its largest value is cut just below that.
    below_top = firsts.masked_fill(firsts == firsts.amax(0), -torch.inf).amax(0)
    low, high = weighted_quantiles(firsts, mass, [1 / 3, 2 / 3]).minimum(below_top)
    codes = (firsts > low).long() + (firsts > high)
    for k, (_, columns, levels, *_) in enumerate(effects):
        if levels is not None:
            own = _level_codes(x, columns)
            order = (
                torch.zeros(len(levels), dtype=x.dtype, device=x.device)
                .index_add_(0, own, -mass)
                .argsort(stable=True)
            )
            codes[:, k] = order.argsort()[own].clamp_max(_MOST_LEVELS - 1)
    return codes


def _level_codes(x: Tensor, columns: range) -> Tensor:
    positions = torch.arange(1, len(columns) + 1, dtype=x.dtype, device=x.device)
    return (x[:, columns.start : columns.stop] @ positions).long()


def _labelled(x: Tensor, codes: Tensor, effect: Effect) -> dict[str, Tensor]:
    groups: dict[str, Tensor] = {}
    for code in codes.unique().tolist():
        rows = (codes == code).nonzero()[:, 0]
        if effect.levels is None:
            low, high = (f"{float(end):.4g}" for end in x[rows, effect.columns.start].aminmax())
            label = low if low == high else f"{low} to {high}"
        else:
            own = _level_codes(x[rows], effect.columns).unique().tolist()
            label = effect.levels[own[0]] if len(own) == 1 else f"{len(own)} others"
        groups[label + " " * sum(known.strip() == label for known in groups)] = rows
    return groups


def check_fit(
    x: Tensor, effects: Sequence[Effect], curves: Curves, outcome: Outcome
) -> list[Check]:
    """The worst first. ``x`` holds the features as they are before any formula.

    Each group's events are compared with the expected number in six stretches of the subjects' own
    cumulative hazard. That holds under any censoring that the model allows for.
    """
    if not effects or not outcome.event.any():
        return []
    start, end = cumulative_hazards(curves, outcome)
    events = outcome[outcome.event]
    cuts = weighted_quantiles(end[outcome.event], events.mass, [0.1, 0.3, 0.5, 0.7, 0.9])
    low, high = torch.cat([cuts.new_zeros(1), cuts]), torch.cat([cuts, end.max()[None]])
    expected = (end[:, None].minimum(high) - start[:, None].maximum(low)).clamp_min_(0)
    seen = outcome.event[:, None] & (end[:, None] > low) & (end[:, None] <= high)
    excess, codes = seen.double() - expected, _group_codes(x, outcome.mass, effects)
    members = x.new_zeros(len(x), len(effects) * _MOST_LEVELS)
    members.scatter_(1, codes + _MOST_LEVELS * torch.arange(len(effects), device=x.device), 1)
    mass = (outcome.worth * outcome.mass)[:, None]
    parts = (
        mass * excess,
        mass * expected,
        (mass if outcome.has_counts else mass.square()) * expected,
    )
    difference, total, variance = (members.T @ torch.cat(parts, dim=1)).chunk(3, dim=1)
    if outcome.cluster is not None:
        sums = [outcome.unit_sums(members * column[:, None]) for column in excess.T]
        variance = variance.maximum(
            outcome.worth**2
            * torch.stack([s.var(0, correction=0) * len(s) for s in sums], dim=1).nan_to_num(0)
        )
    cells = (len(effects), -1)
    statistic = (difference.square() / variance.clamp_min(_LEAST_EXPECTED)).reshape(cells).sum(1)
    p_values = chi_square_tail(statistic, (total > 0).reshape(cells).sum(1).clamp_min(1).double())
    ratios = 1 + difference / total.clamp_min(_LEAST_EXPECTED)
    curve = (ratios * (high - low))[:, :-1].cumsum(1).neg().exp()
    gaps = (curve - cuts.neg().exp()).abs().reshape(cells).amax(1)
    order = sorted(range(len(effects)), key=p_values.tolist().__getitem__)
    return [
        Check(
            feature=effects[k].name,
            p_value=float(p_values[k]),
            gap=float(gaps[k]),
            panel=panel(_labelled(x, codes[:, k], effects[k]), curves, outcome)
            if place < _MOST_PANELS
            else None,
        )
        for place, k in enumerate(order)
    ]


def misfit_notes(checks: Sequence[Check]) -> list[str]:
    bad = [
        c for c in checks if c["p_value"] < _FALSE_ALARMS / len(checks) and c["gap"] > _LEAST_GAP
    ]
    if not bad:
        return []
    return [
        Caution(
            "Observed and predicted survival disagree within groups of "
            f"{listing((repr(c['feature']) for c in bad), most=3)}, by up to "
            f"{100 * max(c['gap'] for c in bad):.0f} percentage points, so the model's form does "
            "not fit there. Look at the report's checks, and try a spline, spread, a horizon, or "
            "fitting the groups apart."
        )
    ]
