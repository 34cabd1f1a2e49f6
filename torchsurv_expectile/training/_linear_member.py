"""Fitting an ensemble's linear model, and what it would predict for each fold without that fold."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..censoring._outcome import Outcome
from ..curves._distribution import ErrorDistribution, log_survival
from ..curves._survival import Curves
from ..design._design import Design
from ..design._rows import TensorRows
from ..design._sample import Sample
from ..linear.parametric._fit import ParametricFit, require_different_times
from ..linear.parametric._scale import ScalePlan
from ..nn._ensemble import LinearMember
from ..nn._hazard_grid import Exposure

# An interval's factor is (observed + this) / (expected + this) events.
_PRIOR_EVENTS = 10.0
_NUDGE = 1e-3


def fit_linear_member(
    member: LinearMember,
    inputs: Tensor,
    outcome: Outcome,
    exposure: Exposure,
    fold: Tensor,
    log_ends: Tensor,
) -> Tensor:
    """Give it the parametric model with a ridge and one scale. It returns held-out hazards, (n, K).

    Leaving out fold k moves the slopes by one Newton step, (Σ hzzᵀ + prior)⁻¹ Σₖ gz, where g and h
    are a row's derivatives in its location, and the first sum is over the other folds.
    """
    require_different_times(outcome)
    x = inputs.double()
    names = [f"x{j}" for j in range(x.shape[1])]
    design = Design(TensorRows(x), names, centre=True, counts=outcome.counts)
    fit = ParametricFit(
        design,
        outcome,
        Sample(x, outcome, None),
        plan=ScalePlan(),
        ridge="auto",
        penalised=~design.constant,
        needs_information=False,
    )
    model = fit.model.in_original_units(design, None)
    member.slopes.copy_(model.slopes)
    member.intercept.copy_(model.intercept)
    member.scale.copy_(model.spread_intercept.exp())
    member.knots.copy_(model.errors.knots)
    member.log_slopes.copy_(model.errors.log_slopes)

    location, weight = member.location(inputs), outcome.size_per_weight * outcome.row_weight
    followed = exposure.survived.shape[-1]
    at_risk = exposure.survived + exposure.failed / 2
    expected = weight.float() @ (member(location, log_ends)[:, :followed] * at_risk)
    observed = weight.float() @ (exposure.failed > 0).float()
    member.factors[:followed] = (observed + _PRIOR_EVENTS) / (expected + _PRIOR_EVENTS)

    nudge = _NUDGE * float(member.scale)
    curves = model.curves_at(x)
    low, middle, high = (
        weight * _losses(replace(curves, location=curves.location + k * nudge), outcome)
        for k in (-1, 0, 1)
    )
    gradient = (high - low) / (2 * nudge)
    curvature = ((high + low - 2 * middle) / nudge**2).clamp_min(0)
    z = design.z_of(x)
    whole = (z.T * curvature) @ z + pad(fit.posterior.precision, (0, 1, 0, 1))
    whole.diagonal().add_(1e-6)
    for k in fold.unique():
        own = z[fold == k]
        others = whole - (own.T * curvature[fold == k]) @ own
        move = own @ torch.linalg.solve(others, gradient[fold == k] @ own)
        location[fold == k] += move.float()
    return member(location, log_ends)


def _losses(curves: Curves, outcome: Outcome) -> Tensor:
    """Each row's negative log likelihood, less a term that is free of its location."""
    assert isinstance(curves.errors, ErrorDistribution)
    log_time = outcome.time.clamp_min(1e-300).log()[:, None]
    logit, slope = curves.errors.logit_and_slope(curves.standardised(log_time)[:, 0])
    losses = -log_survival(logit) - outcome.event * (log_survival(-logit) + slope.log())
    if outcome.entry is None:
        return losses
    return losses - curves.cumulative_hazard(outcome.entry.log()[:, None])[:, 0]
