"""Scores for one cause, where others compete with it."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._errors import InputError, check_count, check_number
from .._tensors import as_tensor, bad_rows, exact
from ..censoring._outcome import Outcome, check_causes, check_times
from ..censoring._weights import invert
from ._curves import brier, event_weights
from ._inputs import Training, censoring_curve, checked
from ._ranking import Pairs, auc, counts_from


def _checked(
    incidence: Any, cause: Any, time: Any, which: int, columns: int
) -> tuple[Tensor, Outcome]:
    """The chosen cause's incidence, of shape (n, columns), and its outcome."""
    which, codes = check_count("which", which), check_causes(cause)
    incidence = as_tensor("incidence", incidence)
    if incidence.ndim == 3:
        if which > incidence.shape[1]:
            raise InputError(f"which is {which}, but incidence has {incidence.shape[1]} causes.")
        incidence = incidence[:, which - 1]
    incidence, outcome = checked(incidence, codes == which, time, columns)
    outside = ((incidence - 0.5).abs() > 0.5 + 1e-6).any(1)
    if outside.any():
        raise InputError(
            f"incidence must hold probabilities: {bad_rows(outside, incidence[:, 0])}."
        )
    competing = exact(codes, incidence.device).bool() & ~outcome.event
    return incidence, replace(outcome, competing=competing)


def _of_any_cause(training: Training) -> Training:
    if not isinstance(training, tuple | list) or len(training) != 2:
        return training
    return check_causes(training[0]) > 0, training[1]


def cause_brier_score(
    incidence: Any, cause: Any, time: Any, times: Any, *, which: int = 1, training: Training = None
) -> Tensor:
    """The Brier score for one cause at each of ``times``, with shape (T,). Lower is better.

    At time t, that cause by then adds (1 − F)² / Ĝ(Y−), and another adds F² / Ĝ(Y−). A subject
    followed beyond t adds F² / Ĝ(t). The sum is divided by n.

    Args:
        incidence: Shape (n, T), the predicted chances F of that cause by ``times``; or (n, K, T)
            for all the causes.
        cause: Shape (n,): 0 for censoring, and from 1 up for the causes.
        time: Shape (n,).
        times: Shape (T,).
        which: The cause that is scored.
        training: The ``(cause, time)`` that Ĝ is estimated from; by default the scored cohort's.

    Examples:
        >>> cause_brier_score([[0.5], [0.5]], [1, 2], [1, 1], [2]).tolist()
        [0.25]
    """
    times = check_times(times)
    incidence, outcome = _checked(incidence, cause, time, which, len(times))
    outcome = outcome.scored_at(times)
    return brier(1 - incidence, outcome, times.to(incidence.device), _of_any_cause(training))


def cause_auc(
    incidence: Any, cause: Any, time: Any, times: Any, *, which: int = 1, training: Training = None
) -> Tensor:
    """The AUC for one cause at each of ``times``, with the arguments of ``cause_brier_score``.

    Cases had that cause by then. Controls were followed beyond it, or had another cause.
    """
    times = check_times(times)
    incidence, outcome = _checked(incidence, cause, time, which, len(times))
    return auc(-incidence, outcome.scored_at(times), times, _of_any_cause(training))


def cause_concordance_index(
    incidence: Any,
    cause: Any,
    time: Any,
    *,
    which: int = 1,
    horizon: float | None = None,
    training: Training = None,
) -> Tensor:
    """Wolbers' concordance: how often a subject with the cause has the higher incidence of a pair.

    The other subject outlived it, or had another cause first. ``incidence`` has shape (n,), such
    as that at the ``horizon``, and only events up to the horizon count.
    """
    incidence, outcome = _checked(incidence, cause, time, which, 1)
    end = torch.inf if horizon is None else check_number("horizon", horizon)
    return cause_pairs(-incidence[:, 0], outcome, end, _of_any_cause(training)).concordance()


def cause_pairs(estimate: Tensor, outcome: Outcome, end: float, training: Training = None) -> Pairs:
    """The weighted pairs of each event up to ``end``. A low estimate stands for a high risk.

    For an event i, a later row weighs 1 / (Ĝ(Yᵢ−) Ĝ(Yᵢ)), and a row j that had a competing event by
    then 1 / (Ĝ(Yᵢ−) Ĝ(Yⱼ−)).
    """
    assert outcome.competing is not None
    time = outcome.time
    curve = censoring_curve(outcome, training, time.new_tensor([end]))
    weight = outcome.weighted(event_weights(outcome, curve))
    events = (outcome.event & (time <= end)).nonzero()[:, 0]
    times = time[events]
    later = counts_from(estimate, time, outcome.row_weight, events, times.nextafter(times + 1))
    earlier = counts_from(estimate, -time, weight * outcome.competing, events, -times)
    later = later * invert(outcome.event[events], curve.at(times))
    return Pairs(times, *(later + earlier) * weight[events])
