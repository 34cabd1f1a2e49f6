"""What a cohort's times look like without any feature. Networks start there."""

from typing import NamedTuple

import torch
from torch import Tensor

from ._expectile import expectile
from ._kaplan_meier import kaplan_meier
from ._law import ErrorLaw, ShiftedLaw
from ._outcome import Outcome
from ._split import weighted_quantiles

KNOTS = 8
_STEPS_WITHIN = 5
# The law is fitted to this many points where the curve falls, and this many after that.
_POINTS = 64
_LATE_POINTS = 8
# The late points stop at this quantile of follow-up.
_FOLLOW_UP_SHARE = 0.98
# The penalty on changes of slope, and beside it the relative pull of each slope towards 1.
_STIFFNESS = 0.01
_SHRINKAGE = 0.01
_SLOPE_LIMITS = (0.03, 10)
_UNIT_LIMITS = (1e-6, 1e3)
# Features spread the subjects' own logits wider than the cohort's.
_MARGINS = (-1.0, 2.0)


class Marginal(NamedTuple):
    """log T = centre + unit · ε."""

    centre: Tensor
    unit: Tensor
    errors: ShiftedLaw


def marginal_expectiles(outcome: Outcome, levels: tuple[float, ...]) -> Tensor:
    """Of log time, by Kaplan-Meier. Those who outlive follow-up count at its end."""
    curve = kaplan_meier(outcome)
    end = outcome.time.max()[None]
    atoms = torch.cat([curve.knots, end]).log()
    survival = curve.values
    mass = -survival.diff(prepend=survival.new_ones(1), append=survival.new_zeros(1))
    return torch.stack([expectile(atoms, mass, tau) for tau in levels])


def spread_within_bounds(outcome: Outcome) -> Outcome:
    """Each event between bounds as exact ones at even steps across them, which share its mass.

    The middles alone would pile up at a few times, and make the law start too narrow.
    """
    if outcome.lower is None or outcome.upper is None:
        return outcome
    shares = (torch.arange(_STEPS_WITHIN, device=outcome.time.device) + 0.5) / _STEPS_WITHIN
    times = outcome.lower[:, None] + shares * (outcome.upper - outcome.lower)[:, None]
    event, mass = (part.repeat_interleave(_STEPS_WITHIN) for part in (outcome.event, outcome.mass))
    return Outcome(event, times.flatten(), case_weights=mass / _STEPS_WITHIN)


def marginal_law(outcome: Outcome) -> Marginal:
    """A smooth law through the Kaplan-Meier curve, by least squares on the logit scale.

    A point where the curve has fallen by F weighs F · (1 − F) · Ĝ(t−) in the sum of squares, since
    its logit is least certain in the tails and where few are still followed.
    """
    log_time, logit = _falling_points(outcome)
    centre = log_time[_POINTS // 2]
    unit = _unit(log_time, logit)
    low, high = (log_time[[1, -2]] - centre) / unit + log_time.new_tensor(_MARGINS)
    knots = low + (high - low) * torch.arange(KNOTS, device=logit.device) / (KNOTS - 1)

    late_log_time, late_logit = _late_points(outcome, log_time[-2])
    log_time = torch.cat([log_time, late_log_time])
    logit = torch.cat([logit, late_logit])

    just_before = log_time.exp() * (1 - 1e-9)  # exp(log t) may round to above t
    followed = kaplan_meier(outcome, of_censoring=True).before(just_before)
    root_weight = (logit.sigmoid() * logit.neg().sigmoid() * followed).sqrt()
    z = (log_time - centre) / unit
    return Marginal(centre, unit, _law_through(z, logit, root_weight, knots))


def _unit(log_time: Tensor, logit: Tensor) -> Tensor:
    """The change in log time that goes with a change of 1 in the logit."""
    unit = (log_time.std() / logit.std()).nan_to_num(0).clamp(*_UNIT_LIMITS)
    # With a single event time there is no slope to see.
    return torch.where(log_time[-1] > log_time[0], unit, 1.0)


def _law_through(z: Tensor, logit: Tensor, root_weight: Tensor, knots: Tensor) -> ShiftedLaw:
    """The law whose h(z) is nearest ``logit``. With its slopes s, it minimises

        Σ w (logit − h(z))² / Σ w + stiffness · (Σ (sₖ₊₁ − sₖ)² + shrinkage · Σ (sₖ − 1)²),

    where w is the square of ``root_weight``. That is a linear problem, because h(z) − z is linear
    in the offset and in s − 1.
    """
    logistic = ErrorLaw(knots, log_slopes=0 * knots)
    design = torch.column_stack([torch.ones_like(logit), logistic.basis(z).logit.T])
    norm = root_weight.norm()
    design = design * (root_weight / norm)[:, None]
    target = (logit - z) * root_weight / norm

    pick_slopes = torch.eye(KNOTS + 1, dtype=z.dtype, device=z.device)[1:]
    pick_changes = pick_slopes.diff(dim=0)
    penalty = pick_changes.T @ pick_changes + _SHRINKAGE * pick_slopes.T @ pick_slopes
    gram = design.T @ design + _STIFFNESS * penalty
    solution = torch.linalg.solve(gram, design.T @ target)
    slopes = (1 + solution[1:]).clamp(*_SLOPE_LIMITS)
    return ShiftedLaw(knots, slopes.log(), offset=solution[0])


def _falling_points(outcome: Outcome) -> tuple[Tensor, Tensor]:
    """Log times at even shares of the curve's fall, with the logit at the middle of each step."""
    curve = kaplan_meier(outcome)
    fallen = 1 - curve.values
    shares = (torch.arange(_POINTS, device=fallen.device) + 0.5) / _POINTS * fallen[-1]
    steps = torch.searchsorted(fallen, shares).clamp_max(len(fallen) - 1)
    middle = 1 - (curve.after(steps) + curve.after(steps + 1)) / 2
    return curve.knots[steps].log(), middle.logit(eps=1e-9)


def _late_points(outcome: Outcome, start: Tensor) -> tuple[Tensor, Tensor]:
    """Even log times from ``start`` through any later follow-up, with the curve's logit at each.

    The curve may stay level there, which the points of its fall cannot show.
    """
    end = weighted_quantiles(outcome.time, outcome.mass, [_FOLLOW_UP_SHARE]).log()
    count = _LATE_POINTS if end > start else 0
    shares = torch.arange(1, count + 1, device=start.device) / _LATE_POINTS
    log_time = start + shares * (end - start)
    fallen = 1 - kaplan_meier(outcome).at(log_time.exp())
    return log_time, fallen.logit(eps=1e-3)
