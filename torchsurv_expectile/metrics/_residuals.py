"""How near predicted log times are to the observed ones."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from .._errors import check_number
from ..censoring._buckley_james import gehan_loss
from ..censoring._expectile import asymmetry, ipcw_expectile_loss
from ..censoring._outcome import Outcome
from ..censoring._settings import Target, check_levels
from ..censoring._weights import invert, warn_beyond_curve
from ._inputs import Training, censoring_curve, checked, undefined


def expectile_score(
    estimate: Any,
    event: Any,
    time: Any,
    *,
    tau: float | Sequence[float] = 0.5,
    training: Training = None,
    horizon: float | None = None,
) -> Tensor:
    """The mean IPCW expectile loss: one value, or one for each level. Lower is better.

    It sees only the times that follow-up reaches, so on short follow-up it favours weighted fits
    over imputed ones.

    Args:
        estimate: Shape (n,), or (n, k) for a sequence of levels; log times.
        event: Shape (n,).
        time: Shape (n,).
        tau: The level or levels.
        training: The ``(event, time)`` that Ĝ is estimated from; by default the scored cohort's.
            An event later than that curve reaches gets weight 0, with a warning.
        horizon: Score against min(time, horizon), for a model fitted with that horizon.
    """
    levels, several = check_levels(tau)
    estimate, outcome = checked(estimate, event, time, len(levels), needs_log=True)
    checked_horizon = None if horizon is None else check_number("horizon", horizon)
    scores = expectile_scores(estimate, outcome, levels, checked_horizon, training)
    return scores if several else scores[0]


def expectile_scores(
    estimate: Tensor,
    outcome: Outcome,
    levels: Sequence[float],
    horizon: float | None,
    training: Training = None,
    *,
    target: Target = "log_time",
) -> Tensor:
    """Shape (k,): the mean of δ / Ĝ(Y−) · ρ(log Y − estimate), with Y cut at the horizon.

    For a fit of the time itself, ρ is its own: Poisson's deviance, in units of the horizon.
    """
    cut = outcome.restricted(horizon)
    weight = invert(cut.event, censoring_curve(outcome, training).before(cut.time))
    warn_beyond_curve(cut.event, weight)
    if not cut.event.any():
        return undefined("There is no event", estimate).repeat(len(levels))
    weight = cut.weighted(weight) / cut.row_weight.mean()
    if target == "log_time" or horizon is None:
        return weighted_loss(estimate, cut.time, weight, levels)
    time, mean = (cut.time / horizon)[:, None], estimate.exp() / horizon
    deviance = 2 * (torch.xlogy(time, time / mean) - time + mean)
    side = asymmetry(time < mean, estimate.new_tensor(levels), estimate.dtype)
    return (weight[:, None] * side * deviance).mean(0)


def weighted_loss(
    estimate: Tensor, time: Tensor, weight: Tensor, levels: Sequence[float]
) -> Tensor:
    """Shape (k,): Σ weight · ρ(log time − estimate) / n, for estimates of shape (n, k)."""
    return ipcw_expectile_loss(estimate, time.log(), weight != 0, weight, levels).mean(0)


def gehan_score(estimate: Any, event: Any, time: Any) -> Tensor:
    """The mean of (rⱼ − rᵢ)₊ over events i and all rows j, where r = log(time) − estimate.

    Lower is better. It needs no censoring curve, and in an AFT model is least at the true
    predictions, up to a constant. Use it to compare the epochs of a model trained by imputation.

    Examples:
        >>> gehan_score([0.0, -2.0], [1, 0], [1.0, 1.0]).item()
        1.0
    """
    estimate, outcome = checked(estimate, event, time, needs_log=True)
    if not outcome.event.any():
        return undefined("There is no event", estimate)
    return gehan_loss(outcome.event, outcome.time.log() - estimate[:, 0])
