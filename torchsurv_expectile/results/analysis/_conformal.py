"""Conformal lower bounds on one subject's time, from the paper's censoring weights.

A subject's score s(x, t) rises with t, and the bound L(x) is the time at which it reaches a
threshold c, but at most a cap. So T < L(x) exactly if s(x, T) < c and T < cap. On n new rows, with
w = δ / Ĝ(Y−), the chance of that is estimated by

    (1 + Σᵢ wᵢ · 1{s(xᵢ, Yᵢ) < c, Yᵢ < cap}) / (n + 1),

and c is the largest score that keeps it within 1 − level. Without censoring this is split conformal
prediction. The fit need not be right, but censoring must not depend on the covariates.

Each 1 stands for the new subject. With clusters it stands for a new cluster, and is its size.
"""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from ..._errors import InputError, Note, listing
from ...censoring._at_risk import AtRisk, rounded_down
from ...censoring._kaplan_meier import StepCurve, kaplan_meier
from ...censoring._outcome import ZERO_TIME, Outcome, reaches
from ...censoring._weights import Weighting, strata_of
from ...curves._survival import Curves
from ...design._terms import Effect
from ...linear._ipcw import blamed_for_censoring
from .._record import Conformal

# Up to the cap, Ĝ is at least this, so no weight passes 5.
_LEAST_FOLLOWED = 0.2
_MOST_SCORES = 2_000
# Among more strata than this, the shortest follow-up would set a needlessly early cap.
_MOST_CAPPING_STRATA = 20
_MARKS, _ODD_MULTIPLIER = 40, 0x9E3779B97F4A7C15
_LEAST_HAZARD = 1e-300
# Rounding must not lift a bound above the tied times that set it.
JUST_BELOW = 1 - 1e-9


def row_marks(central: Tensor, outcome: Outcome) -> np.ndarray:
    """Shape (n,): a hash of each row's time and rounded prediction, in 32 bits."""
    time, predicted = (part.cpu().double().numpy() for part in (outcome.time, central))
    bits = (time + np.pi * predicted.round(3)).view(np.uint64)
    return ((bits * np.uint64(_ODD_MULTIPLIER)) >> np.uint64(32)).astype(np.int64)


def kept_marks(central: Tensor, outcome: Outcome) -> list[int]:
    """Of rows that are like no other, so that a new subject is unlikely to have one."""
    marks, counts = np.unique(row_marks(central, outcome), return_counts=True)
    is_telling = (counts == 1).mean() > 0.9
    return marks[counts == 1][:_MARKS].tolist() if is_telling else []


def _scores(curves: Curves, time: Tensor) -> Tensor:
    """Shape (n,): the log cumulative hazard, or for a step curve the residual.

    Either orders the subjects as the curve does, but goes on where that is flat at 0 or 1.
    """
    log_time = time.log()[:, None]
    if isinstance(curves.errors, StepCurve):
        return curves.standardised(log_time)[:, 0]
    return curves.cumulative_hazard(log_time)[:, 0].clamp_min(_LEAST_HAZARD).log()


def _time_of(curves: Curves, score: float) -> Tensor:
    """The inverse of ``_scores``."""
    if isinstance(curves.errors, StepCurve):
        return (curves.location + curves.scale * score).exp()
    return curves.log_time_of(curves.location.new_full((1,), score).exp())[:, 0].exp()


def _last_followed(outcome: Outcome, *, has_counts: bool) -> float:
    followed = kaplan_meier(outcome, of_censoring=True).before(outcome.time)
    last = float(outcome.time[followed >= _LEAST_FOLLOWED].max())
    return min(last, AtRisk(outcome, has_counts=has_counts).end)


def _cap(outcome: Outcome, horizon: float) -> float:
    """The last time that enough rows were followed to: in each of a few strata, or else in all."""
    strata, end = [rows for _, rows in strata_of(outcome)], 0.0
    if len(strata) <= _MOST_CAPPING_STRATA:
        end = min(_last_followed(outcome[rows], has_counts=outcome.has_counts) for rows in strata)
    if end <= ZERO_TIME:
        end = _last_followed(outcome, has_counts=outcome.has_counts)
    if end <= ZERO_TIME:
        raise InputError(
            "conformalize needs more rows: there is no time at which five are still followed."
        )
    return rounded_down(min(end, horizon))


def _with_ends_as_events(outcome: Outcome, cap: float) -> Outcome:
    """Where a stratum's follow-up ends before the cap, its last rows count as failing then.

    No later event could stand for them, and they live longer, so this errs on the safe side.
    """
    event = outcome.event.clone()
    for _, rows in strata_of(outcome):
        time = outcome.time[rows]
        event[rows] |= (time == time.max()) & (time < cap)
    return replace(outcome, event=event)


def _new_weight(outcome: Outcome) -> float:
    """A new subject's weight: 1, or with clusters the mean size of a subject's cluster."""
    if outcome.cluster is None:
        return 1.0
    sizes = outcome.size_per_weight * outcome.unit_sums(torch.ones_like(outcome.time)[:, None])
    return float(sizes.square().sum() / sizes.sum())


def calibrated(curves: Curves, outcome: Outcome, x: Tensor, effects: list[Effect]) -> Conformal:
    """From rows that are new to the fit. Censoring is checked against ``x``, of shape (n, p).

    With competing events, the bound is for the first event of any kind.
    """
    if outcome.entry is not None and outcome.entry.any():
        raise InputError(
            "The censoring weights do not allow for delayed entry. Conformalize on subjects who "
            "were followed from time 0."
        )
    counted = outcome.row_weight > 0
    curves, x = curves[counted], x[counted]
    outcome = replace(outcome.of_any_cause().alone(), entry=None)[counted]
    cap = _cap(outcome, curves.horizon)
    closed = _with_ends_as_events(outcome, cap)
    weighted = Weighting(cap).weigh(closed)
    # Case weights are in units of one subject, as the weight of the new one is.
    weight = outcome.size_per_weight * outcome.weighted(weighted.weights)
    new = _new_weight(outcome)
    total = new + outcome.effective_size
    is_at_zero = closed.event & (outcome.time <= ZERO_TIME)
    at_zero = float(weight[is_at_zero].sum())
    fails = closed.event & ~reaches(outcome.time, cap) & ~is_at_zero
    scores, order = _scores(curves[fails], outcome.time[fails]).sort()
    below = new + at_zero + torch.cat([weight.new_zeros(1), weight[fails][order].cumsum(0)])
    risks = below[torch.searchsorted(scores, scores)] / total
    scores, safety = StepCurve(scores, 1 - risks).thinned(_MOST_SCORES)

    cautions: list[str] = []
    if blamed := blamed_for_censoring(x, outcome.restricted(cap), effects):
        note = Note(
            f"In the calibration rows, censoring depends on {listing(blamed)}, which the weights "
            "assume it does not, so the lower bounds may hold less often than their level says. "
            "Conformalize with groups of that as strata.",
            "dependent_censoring",
        )
        cautions.append(note)
    return Conformal(
        rows=weighted.diagnostics.rows,
        cap=cap,
        scores=scores.tolist(),
        levels=safety.tolist(),
        level_at_cap=1 - float(below[-1]) / total,
        at_zero=at_zero / total,
        cautions=cautions,
    )


def lower_bounds(conformal: Conformal | None, curves: Curves, level: float) -> Tensor:
    """Shape (n,). It is NaN for a subject with no prediction."""
    is_unknown = curves.location.isnan()
    score = threshold(conformal, level)
    assert conformal is not None
    bounds = torch.full_like(curves.location, conformal["cap"])
    if score is not None:
        bounds = bounds.minimum(JUST_BELOW * _time_of(curves, score))
    return bounds.masked_fill(is_unknown, torch.nan)


def threshold(conformal: Conformal | None, level: float) -> float | None:
    """The largest score that holds at this level, or None if the cap alone holds."""
    if conformal is None:
        raise InputError(
            "Lower bounds need a fit that has been conformalized on rows that are new to it: "
            "fit = fit.conformalize(...), or the command conformalize."
        )
    wanted = level - 1e-12
    if conformal["level_at_cap"] >= wanted:
        return None
    pairs = zip(conformal["scores"], conformal["levels"], strict=True)
    holding = [score for score, held in pairs if held >= wanted]
    if not holding:
        highest = max([conformal["level_at_cap"], *conformal["levels"]])
        cause = "needs more calibration rows, or with clusters more of those"
        if (at_zero := conformal.get("at_zero", 0)) >= 1 - level:
            cause = f"cannot hold, since {at_zero:.0%} of the calibration rows have an event at 0"
        raise InputError(
            f"level={level:g} {cause}. These {conformal['rows']:,} rows support a level of at most "
            f"{int(1e4 * highest) / 1e4:g}."
        )
    return holding[-1]


def capped_notes(conformal: Conformal | None, level: float) -> list[str]:
    if conformal is None or threshold(conformal, level) is not None:
        return []
    note = Note(
        f"Fewer than {100 * (1 - level):.3g}% have the event by {conformal['cap']:g}, the last "
        "time that enough calibration rows were followed to, so that is everyone's lower bound.",
        "bounds_capped",
    )
    return [note]
