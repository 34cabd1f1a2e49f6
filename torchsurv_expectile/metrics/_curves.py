"""How near predicted survival probabilities are to what happened: Brier scores and calibration.

The Brier scores equal those of R's ``riskRegression::Score``.
"""

from typing import Any

import torch
from torch import Tensor

from .._errors import InputError, check_count
from .._tensors import bad_rows, quantile_groups
from ..censoring._kaplan_meier import StepCurve, kaplan_meier
from ..censoring._nonparametric import AalenJohansen
from ..censoring._outcome import Outcome, check_times
from ..censoring._weights import invert
from ._inputs import Training, censoring_curve, checked, still_followed, undefined

_STEPS = 30
_LEAST_RISK = 1e-10


def _checked(survival: Any, event: Any, time: Any, times: Any) -> tuple[Tensor, Outcome, Tensor]:
    """The probabilities, of shape (n, T), with the outcome and the times on their device."""
    times = check_times(times)
    survival, outcome = checked(survival, event, time, len(times))
    outside = (survival - 0.5).abs() > 0.5
    if outside.any():
        first_outside = survival.gather(1, outside.long().argmax(1, keepdim=True))[:, 0]
        raise InputError(
            "survival must hold probabilities, as from predict_survival, not log times: "
            f"{bad_rows(outside.any(1), first_outside)}."
        )
    return survival, outcome.scored_at(times), times.to(survival.device)


def brier_score(
    survival: Any, event: Any, time: Any, times: Any, *, training: Training = None
) -> Tensor:
    """The Brier score at each of ``times``, with shape (T,). Lower is better.

    At time t, an event by then adds S² / Ĝ(Y−), and a subject followed beyond it adds
    (1 − S)² / Ĝ(t). The sum is divided by n. At the very end of follow-up, those who are
    censored there count as followed beyond it. A later time is refused.

    Args:
        survival: Shape (n, T), the predicted probabilities of surviving beyond ``times``.
        event: Shape (n,).
        time: Shape (n,).
        times: Shape (T,).
        training: The ``(event, time)`` that Ĝ is estimated from; by default the scored cohort's.

    Examples:
        >>> brier_score([[0.5], [1.0]], [1, 1], [1, 3], [2]).tolist()
        [0.125]
    """
    survival, outcome, times = _checked(survival, event, time, times)
    return brier(survival, outcome, times, training)


def _status(
    outcome: Outcome, curve: StepCurve, at: Tensor, event_weight: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Who is free of the event at t, the weight of each known status, and each row's share.

    The weight is 1 / Ĝ(t) for those still followed, and ``event_weight``, δ / Ĝ(Y−), for the
    others. With delayed entry, only those who had entered count, and their chance of being followed
    runs from their entry. All three have shape (n,).
    """
    is_free = outcome.time > at
    weight = torch.where(is_free, 1 / still_followed(curve, at[None]), event_weight)
    if outcome.competing is not None:
        is_free = is_free | outcome.competing
    row_weight = outcome.row_weight
    if outcome.entry is not None:
        row_weight = row_weight * (outcome.entry < at)
        weight = weight * curve.at(outcome.entry)
    return is_free, weight, row_weight / row_weight.sum()


def event_weights(outcome: Outcome, curve: StepCurve) -> Tensor:
    """δ / Ĝ(Y−), where δ is an event of any cause."""
    return invert(outcome.of_any_cause().event, curve.before(outcome.time))


def brier(survival: Tensor, outcome: Outcome, times: Tensor, training: Training = None) -> Tensor:
    """Shape (T,): the weighted mean of (1{no event by t} − S(t))², for ``survival`` of (n, T).

    With delayed entry, ``survival`` is given that each row was alive at its entry. With competing
    events, it is 1 − the incidence.
    """
    curve = censoring_curve(outcome, training, times)
    still_followed(curve, times)
    event_weight = event_weights(outcome, curve)

    def score(at: Tensor, predicted: Tensor) -> Tensor:
        alive, weight, share = _status(outcome, curve, at, event_weight)
        terms = share * weight * (alive.double() - predicted) ** 2
        return terms[share > 0].sum()

    return torch.stack([score(at, column) for at, column in zip(times, survival.T, strict=True)])


def brier_weights(outcome: Outcome, times: Tensor) -> tuple[Tensor, Tensor]:
    """Who is free of the event at each time, and each row's weight in the score: both (n, T)."""
    curve = censoring_curve(outcome, None)
    event_weight = event_weights(outcome, curve)
    statuses = [_status(outcome, curve, at, event_weight) for at in times]
    alive = torch.stack([alive for alive, _, _ in statuses], dim=1)
    return alive, torch.stack([weight * share for _, weight, share in statuses], dim=1)


def integrated_brier_score(
    survival: Any, event: Any, time: Any, times: Any, *, training: Training = None
) -> Tensor:
    """The mean of ``brier_score`` from the first of ``times`` to the last, by trapezoids."""
    times = check_times(times)
    if len(times) < 2 or not (times.diff() > 0).all():
        raise InputError("times must hold two or more increasing times to integrate over.")
    scores = brier_score(survival, event, time, times, training=training)
    times = times.to(scores.device)
    return torch.trapezoid(scores, times) / (times[-1] - times[0])


def calibration_error(
    survival: Any, event: Any, time: Any, times: Any, *, groups: int = 10
) -> Tensor:
    """The mean gap between predicted and Kaplan-Meier survival at each of ``times``: shape (T,).

    Subjects are cut into ``groups`` of about equal size by their predicted survival, and each
    group's absolute gap counts by its size. Even a perfect model scores about √(groups / n) / 3.
    The result is NaN, with a warning, where a group's follow-up ends too early.
    """
    survival, outcome, times = _checked(survival, event, time, times)
    return calibration(survival, outcome, times, check_count("groups", groups))


def calibration(survival: Tensor, outcome: Outcome, times: Tensor, groups: int) -> Tensor:
    """Shape (T,): Σ share · |observed − predicted| over the groups at each time."""
    still_followed(censoring_curve(outcome, None), times)
    scores = []
    for at, column in zip(times, survival.T, strict=True):
        predicted, observed, share = calibration_groups(column, outcome, at, groups)
        gap = share.dot((observed - predicted).abs())
        if gap.isnan():
            gap = undefined(f"One group's follow-up ends before time {at.item():g}", column)
        scores.append(gap)
    return torch.stack(scores)


def calibration_groups(survival: Tensor, outcome: Outcome, at: Tensor, groups: int) -> Tensor:
    """Shape (3, groups): each one's predicted and observed survival, and its share of the rows."""
    if outcome.entry is not None:
        has_entered = outcome.entry < at
        survival = survival[has_entered]
        outcome = outcome[has_entered]
    summaries = []
    for rows in quantile_groups(survival, groups):
        group = outcome[rows]
        total_weight = group.row_weight.sum()
        predicted = group.row_weight.dot(survival[rows]) / total_weight
        observed = _observed_survival(group, outcome, at)
        summaries.append(
            torch.stack([predicted, observed, total_weight / outcome.row_weight.sum()])
        )
    if not summaries:
        return survival.new_full((3, 1), torch.nan)
    table = torch.stack(summaries, dim=1)
    _, _, share = table
    return table[:, share != 0]


def _observed_survival(group: Outcome, cohort: Outcome, at: Tensor) -> Tensor:
    """The share of a group that outlives a time, or NaN if its follow-up ends too early to tell."""
    if group.entry is None:
        free = kaplan_meier(group) if group.competing is None else AalenJohansen(group).free
        observed = free.at(at[None])[0]
    else:  # Kaplan-Meier would run from time 0, and the predictions run from each entry
        curve = censoring_curve(cohort, None)
        event_weight = event_weights(group, curve)
        alive, weight, share = _status(group, curve, at, event_weight)
        observed = (share * weight).dot(alive.double()) / share.dot(weight)
    last = group.time.argmax()
    has_ended = observed <= 0 if group.competing is None else group.of_any_cause().event[last]
    is_unknown = ~has_ended & (group.time[last] < at)
    return observed.masked_fill(is_unknown, torch.nan)


def _cases(outcome: Outcome, at: Tensor) -> tuple[Tensor, Tensor]:
    """Who had the event by then, and the weights of those whose status is known. They add to 1."""
    is_free, weights = brier_weights(outcome, at[None])
    return (~is_free[:, 0]).double(), weights[:, 0] / weights.sum()


def observed_risk(outcome: Outcome, at: Tensor) -> Tensor:
    """Without delayed entry it is one less Kaplan-Meier's estimate, or Aalen and Johansen's."""
    is_case, weights = _cases(outcome, at)
    return weights.dot(is_case)


def observed_over_expected(risk: Tensor, outcome: Outcome, at: Tensor) -> Tensor:
    weight = (
        outcome.row_weight if outcome.entry is None else outcome.row_weight * (outcome.entry < at)
    )
    return observed_risk(outcome, at) / (weight.dot(risk) / weight.sum())


def calibration_slope(risk: Tensor, outcome: Outcome, at: Tensor) -> Tensor:
    """b in the weighted binomial model g(P(event by then)) = a + b · g(risk).

    g(p) = log(−log(1 − p)). It is NaN if the risks are all alike, or part the cases perfectly.
    """
    is_case, weights = _cases(outcome, at)
    score = torch.log1p(-risk.clamp(_LEAST_RISK, 1 - _LEAST_RISK)).neg().log()
    x = torch.stack([torch.ones_like(score), score - score.mean()], dim=1)

    def step(coef: Tensor, weights: Tensor) -> Tensor:
        """Newton's. With H = exp(x · coef), a case adds log(1 − exp(−H)), and any other row −H."""
        hazard = (x @ coef).clamp(-30, 5).exp()
        ratio = hazard / hazard.expm1()
        slope = torch.where(is_case > 0, ratio, -hazard)
        curvature = torch.where(is_case > 0, ratio * (hazard + ratio - 1), hazard)
        information = (x.T * (weights.detach() * curvature)) @ x
        return torch.linalg.solve_ex(information, x.T @ (weights * slope)).result

    coef = torch.stack([score.mean(), torch.ones_like(score[0])])
    for _ in range(_STEPS):
        move = step(coef, weights.detach())
        if not move.abs().max() > 1e-9:
            break
        coef = coef + move / (x @ move).abs().mean().clamp_min(1)
    # A last step of length 0 carries the derivatives in the weights.
    last = step(coef, weights)
    return (coef + last)[1].masked_fill(~(last.abs().max() < 1e-6), torch.nan)
