"""Checks of fit: observed against predicted survival, within groups of each covariate."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, cast

import torch
from torch import Tensor

from ..._errors import Caution, InputError, listing, warn
from ..._intervals import joint_p_values
from ..._tensors import CPU, as_tensor, exact, weighted_quantiles
from ...censoring._buckley_james import TIE_MARGIN
from ...censoring._expectile import central_level
from ...censoring._methods import CensoringMethod
from ...censoring._outcome import Outcome
from ...curves._survival import STEP_WIDTH, Curves
from ...design._terms import Effect, Terms
from ...nn._head_output import HeadOutput, distributions_of, exact_curves
from ...nn._head_settings import batch_outcome, mask_of
from .._record import Check, Panel
from .._result import Prediction
from ._observed import panel

if TYPE_CHECKING:
    import pandas as pd

MOST_FEATURES = 30
PREDICTED = "predicted time"
_MOST_PANELS, _MOST_LEVELS = 4, 5
# A note needs evidence, here the share of right models that would get it, and a gap that matters.
_FALSE_ALARMS, _LEAST_GAP = 0.01, 0.05
# A cell expects at least this many events, or counts as if it did.
_LEAST_EXPECTED = 5.0
_LEAST_CHANCE = 1e-6


def _hazards(curves: Curves, outcome: Outcome) -> tuple[Tensor, Tensor, Tensor]:
    """Each row's at its entry, before any step at which it had its event, and at its end."""
    entry = torch.zeros_like(outcome.time) if outcome.entry is None else outcome.entry
    # A curve of residuals steps at each fitted event, and rounding must not decide on which side.
    time = (outcome.time * (1 + TIE_MARGIN / 10)).minimum(outcome.time.clamp_min(curves.horizon))
    before = time
    if curves.multipliers is not None:
        is_at_step = outcome.event & curves.multipliers.has_step_at(outcome.time)
        before = torch.where(is_at_step, time * (1 - STEP_WIDTH), time)
    hazards = curves.at(torch.stack([entry, before, time], dim=1)).clamp_min(1e-12).log().neg()
    return hazards[:, 0], hazards[:, 1], hazards[:, 2]


def cumulative_hazards(curves: Curves, outcome: Outcome) -> tuple[Tensor, Tensor]:
    """Each row's cumulative hazard at its entry and at its end, each of shape (n,).

    An event at a step of size h has used, on average, only 1 − h / (exp(h) − 1) of it.
    """
    start, before, end = _hazards(curves, outcome)
    size = end - before
    return start, torch.where(size > 1e-9, before + 1 - size / size.expm1(), end)


def _group_codes(x: Tensor, weight: Tensor, effects: Sequence[Effect]) -> Tensor:
    """Shape (n, covariates): a number's third, or a category's level, the rarer ones as one."""
    firsts = x[:, [effect.columns.start for effect in effects]]
    # A covariate that mostly has its largest value is cut just below that.
    below_top = firsts.masked_fill(firsts == firsts.amax(0), -torch.inf).amax(0)
    low, high = weighted_quantiles(firsts, weight, [1 / 3, 2 / 3]).minimum(below_top)
    codes = (firsts > low).long() + (firsts > high)
    for k, effect in enumerate(effects):
        if effect.levels is not None:
            level = _level_codes(x, effect.columns)
            sizes = x.new_zeros(len(effect.levels)).index_add_(0, level, weight)
            rank = sizes.neg().argsort(stable=True).argsort()
            codes[:, k] = rank[level].clamp_max(_MOST_LEVELS - 1)
    return codes


def _level_codes(x: Tensor, columns: range) -> Tensor:
    positions = torch.arange(1, len(columns) + 1, dtype=x.dtype, device=x.device)
    return (x[:, columns.start : columns.stop] @ positions).long()


def _labelled(x: Tensor, codes: Tensor, effect: Effect) -> dict[str, Tensor]:
    """Each group's rows, under its range of values or its level."""
    groups: dict[str, Tensor] = {}
    for code in codes.unique().tolist():
        rows = (codes == code).nonzero()[:, 0]
        if effect.levels is None:
            low, high = (f"{float(end):.4g}" for end in x[rows, effect.columns.start].aminmax())
            label = low if low == high else f"{low} to {high}"
        else:
            levels = _level_codes(x[rows], effect.columns).unique().tolist()
            label = effect.levels[levels[0]] if len(levels) == 1 else f"{len(levels)} others"
        while label in groups:  # rounding can give two ranges one label
            label += " "
        groups[label] = rows
    return groups


def group_checks(
    x: Tensor, effects: Sequence[Effect], curves: Curves, outcome: Outcome
) -> list[Check]:
    """The worst first. ``x`` holds the covariates as they are before any formula.

    Each group's events are compared with the expected number in six intervals of the subjects' own
    cumulative hazard. That holds under any censoring that the model allows for.
    """
    if not effects or not outcome.event.any():
        return []
    codes = _group_codes(x, outcome.row_weight, effects)
    # Bounds may reach beyond a horizon, and the distribution was then fitted there too.
    whole = curves if outcome.upper is None else replace(curves, horizon=torch.inf)
    p_values, gaps = _tests(codes, whole, outcome)
    checks: list[Check] = []
    for k in sorted(range(len(effects)), key=lambda k: p_values[k]):
        shown, gap = None, cast(float | None, gaps[k])
        # With competing events, a Kaplan-Meier curve would be taken for a risk.
        if len(checks) < _MOST_PANELS and outcome.competing is None:
            shown = panel(_labelled(x, codes[:, k], effects[k]), curves, outcome)
        if outcome.upper is not None:
            gap = None if shown is None else _largest_gap(shown)
        checks.append(Check(feature=effects[k].name, p_value=p_values[k], gap=gap, panel=shown))
    return checks


def _largest_gap(shown: Panel) -> float:
    gaps = [
        abs(observed - predicted)
        for group in shown["groups"]
        for observed, predicted in zip(group["observed"], group["predicted"], strict=True)
        if observed is not None and predicted is not None
    ]
    return max(gaps, default=0.0)


def _tests(codes: Tensor, curves: Curves, outcome: Outcome) -> tuple[list[float], list[float]]:
    """For each covariate, the p-value of χ² = Σ (O − E)² / V over its cells, and its largest gap.

    A cell is a group in an interval. E is the cumulative hazard that its rows spent in that
    interval, and a group's observed survival is exp(−Σ (O / E) · the intervals' widths).
    """
    start, before, end = _hazards(curves, outcome)
    middle, event_weight = (before + end) / 2, outcome.row_weight[outcome.event]
    cuts = weighted_quantiles(middle[outcome.event], event_weight, [0.1, 0.3, 0.5, 0.7, 0.9])
    low = torch.cat([cuts.new_zeros(1), cuts])
    high = torch.cat([cuts, end.max()[None]])
    start, end = start[:, None], end[:, None]
    expected = (end.minimum(high) - start.maximum(low)).clamp_min_(0)
    seen = (outcome.event[:, None] & (end > low) & (end <= high)).double()
    if outcome.upper is not None:
        assert outcome.lower is not None
        bounds = curves.cumulative_hazard(torch.stack([outcome.lower, outcome.upper], dim=1).log())
        seen, expected = _between_bounds(bounds, low, high, seen, expected)
    elif curves.multipliers is not None:
        steps, late = torch.column_stack([before, end]), (start.minimum(high) - low).clamp_min(0)
        seen, expected = _between_bounds(steps, low, high, seen, expected + late)
        expected = (expected - late).clamp_min(0)

    features = codes.shape[1]
    members = expected.new_zeros(len(codes), features * _MOST_LEVELS)
    members.scatter_(1, codes + _MOST_LEVELS * torch.arange(features, device=codes.device), 1)
    excess, total, variance = _cell_sums(members, seen - expected, expected, outcome)

    squares = excess.square() / variance.clamp_min(_LEAST_EXPECTED)
    filled_cells = (total > 0).reshape(features, -1).sum(1).clamp_min(1)
    p_values = joint_p_values(squares.reshape(features, -1).sum(1), filled_cells.double())
    ratios = 1 + excess / total.clamp_min(_LEAST_EXPECTED)
    observed = (ratios * (high - low))[:, :-1].cumsum(1).neg().exp()
    gaps = (observed - cuts.neg().exp()).abs().reshape(features, -1).amax(1)
    return p_values.tolist(), gaps.tolist()


def _between_bounds(
    bounds: Tensor, low: Tensor, high: Tensor, seen: Tensor, expected: Tensor
) -> tuple[Tensor, Tensor]:
    """O and E, each (n, intervals), with their means under the model for events between bounds.

    Such a row's cumulative hazard H is exponential, given that it lies between its ``bounds`` a
    and b. An event at a step of the curve is such a row too.
    """
    a, b = bounds[:, :1], bounds[:, 1:]
    first, last = low.clamp(a, b), high.clamp(a, b)
    total = -torch.expm1(a - b)
    chance = ((a - first).exp() - (a - last).exp()) / total
    within = chance - (last - first) * (a - b).exp() / total
    before = (a.minimum(high) - low).clamp_min(0)
    is_between = total > _LEAST_CHANCE
    return chance.where(is_between, seen), (before + within).where(is_between, expected)


def _cell_sums(
    members: Tensor, excess: Tensor, expected: Tensor, outcome: Outcome
) -> tuple[Tensor, Tensor, Tensor]:
    """O − E, E and V, each (groups, intervals), from ``members``, (n, groups), and rows' own."""
    weight = (outcome.size_per_weight * outcome.row_weight)[:, None]
    squared = weight if outcome.has_counts else weight.square()
    # With interval censoring, the mean of O − E varies less than a count does.
    spread = expected if outcome.upper is None else excess.square()
    parts = torch.cat([weight * excess, weight * expected, squared * spread], dim=1)
    difference, total, variance = (members.T @ parts).chunk(3, dim=1)
    if outcome.cluster is not None:
        sums = [outcome.unit_sums(members * interval[:, None]) for interval in excess.T]
        spreads = torch.stack([one.var(0, correction=0) * len(one) for one in sums], dim=1)
        variance = variance.maximum(outcome.size_per_weight**2 * spreads.nan_to_num(0))
    return difference, total, variance


def check_predictions(
    x: Tensor | None, effects: Sequence[Effect], prediction: Prediction, outcome: Outcome
) -> list[Check]:
    """``group_checks`` for held-out rows, where the predicted time makes groups too."""
    columns = prediction.central[:, None].exp().clamp_max(1e300)
    if x is not None:
        columns = torch.column_stack([x, columns])
    last = range(columns.shape[1] - 1, columns.shape[1])
    return group_checks(columns, [Effect(PREDICTED, last), *effects], prediction.curves, outcome)


def check_table(checks: Sequence[Check]) -> "pd.DataFrame":
    import pandas as pd

    return pd.DataFrame(checks, columns=["feature", "gap", "p_value"]).astype({"gap": float})


def linear_advice(method: CensoringMethod) -> str:
    """What to do about a linear fit's misfit, among the options that its method takes."""
    if method.is_augmented:
        return (
            "An effect that acts early or late does this: then read its ratios across levels, and "
            "not the predicted curves. For a number, also try a spline."
        )
    options = "the option spread, a horizon" if method.is_parametric else "censoring='aipcw'"
    return f"Look at the report's checks, and try a spline, {options}, or fitting the groups apart."


def misfit_notes(checks: Sequence[Check], advice: str, where: str = "") -> list[str]:
    clear = [c for c in checks if c["p_value"] < _FALSE_ALARMS / len(checks)]
    bad = [c for c in clear if (c["gap"] or 0) > _LEAST_GAP]
    if not bad:
        return []
    caution = Caution(
        f"Observed and predicted survival disagree{where} within groups of "
        f"{listing((repr(c['feature']) for c in bad), most=3)}, by up to "
        f"{100 * max(c['gap'] or 0 for c in bad):.0f} percentage points, so the model's form does "
        f"not fit there. {advice}",
        "misfit",
    )
    return [caution]


def check_fit(
    out: HeadOutput,
    event: Any,
    time: Any,
    *,
    x: Any = None,
    case_weights: Any = None,
    entry: Any = None,
    mask: Any = None,
) -> "pd.DataFrame":
    """Observed against predicted survival on held-out rows, as in ``NeuralFit.check_fit``.

    A clear misfit is also a ``FitWarning``.

    Args:
        out: The head's output for those rows, in eval mode. ``HeadOutput.join`` collects batches.
        event: As for ``out.loss``, like ``time``, ``case_weights``, ``entry`` and ``mask``. The
            first axis is taken as subjects, whose visits are not independent.
        x: Shape (*rows, p), numbers to form groups by beside the predicted time. A data frame
            names them.
    """
    if not isinstance(out, HeadOutput):
        raise InputError(f"out must be a head's output; got {type(out).__name__}.")
    out = out.detach().cpu()
    predicted, like = distributions_of(out)
    settings = predicted.settings._replace(validate=True)
    given = {"event": event, "time": time, "case_weights": case_weights, "entry": entry}
    columns = batch_outcome(given, mask_of(mask, like.shape, settings), like, settings).columns
    columns = {name: exact(values, CPU) for name, values in columns.items()}
    columns["event"] = columns["event"].bool()
    if like.ndim > 1:
        columns["cluster"] = like.new_ones(len(like)).cumsum(0).repeat_interleave(like[0].numel())
    counts = columns["time"] > 0
    outcome = Outcome(**columns)[counts]
    outcome.require_event()

    log_time = exact(out.log_time).reshape(like.numel(), -1)[counts]
    if not log_time.isfinite().all():
        raise InputError("out has predictions that are not finite. Give a mask for any padding.")
    central = log_time[:, central_level(settings.levels)]
    prediction = Prediction(log_time, central, exact_curves(predicted)[counts])
    features, names = None, []
    if x is not None:
        features = exact(as_tensor("x", x), CPU)
        if (
            features.shape[:-1] != like.shape
            or not features.flatten(0, -2)[counts].isfinite().all()
        ):
            raise InputError(f"x must be finite, and its first axes {tuple(like.shape)}.")
        features = features.flatten(0, -2)[counts]
        names = [f"x{j}" for j in range(features.shape[1])]
        names = [str(name) for name in getattr(x, "columns", names)]
    effects = Terms.each_alone(names).effects[:MOST_FEATURES]
    checks = check_predictions(features, effects, prediction, outcome)
    advice = "Train for longer, or try a larger network." if settings.cuts else "Try cuts=8."
    warn(*misfit_notes(checks, advice))
    return check_table(checks)
