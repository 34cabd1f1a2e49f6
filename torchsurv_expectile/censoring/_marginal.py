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
_POINTS, _LATE_POINTS, _STIFFNESS = 64, 8, 0.01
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
    atoms = torch.cat([curve.knots, outcome.time.max()[None]]).log()
    mass = -curve.values.diff(prepend=curve.values.new_ones(1), append=curve.values.new_zeros(1))
    return torch.stack([expectile(atoms, mass, tau) for tau in levels])


def marginal_law(outcome: Outcome) -> Marginal:
    """A smooth law through the Kaplan-Meier curve, by least squares on the logit scale."""
    log_time, logit = _points(outcome)
    centre = log_time[_POINTS // 2]
    # With a single event time there is no slope to see.
    unit = (log_time.std() / logit.std()).nan_to_num(0)
    unit = torch.where(log_time[-1] > log_time[0], unit.clamp(1e-6, 1e3), 1.0)
    low, high = (log_time[[1, -2]] - centre) / unit + log_time.new_tensor(_MARGINS)
    later, level = _late_points(outcome, log_time[-2])
    log_time, logit = torch.cat([log_time, later]), torch.cat([logit, level])
    followed = kaplan_meier(outcome, of_censoring=True).before(log_time.exp() * (1 - 1e-9))
    weight = (logit.sigmoid() * logit.neg().sigmoid() * followed).sqrt()
    one = torch.ones_like(logit)
    z, steps = (log_time - centre) / unit, torch.arange(KNOTS, device=logit.device)
    knots = low + (high - low) * steps / (KNOTS - 1)
    design = torch.column_stack([one, ErrorLaw(knots, 0 * knots).basis(z).logit.T])
    design, gap = design * (weight / weight.norm())[:, None], (logit - z) * weight / weight.norm()
    identity = torch.eye(KNOTS + 1, dtype=z.dtype, device=z.device)
    rough = identity[1:].diff(dim=0)
    gram = design.T @ design + _STIFFNESS * (rough.T @ rough + 0.01 * identity[1:].T @ identity[1:])
    found = torch.linalg.solve(gram, design.T @ gap)
    return Marginal(
        centre, unit, ShiftedLaw(knots, (1 + found[1:]).clamp(0.03, 10).log(), found[0])
    )


def _points(outcome: Outcome) -> tuple[Tensor, Tensor]:
    """Log times at even shares of the curve's fall, with the logit at the middle of each step."""
    curve = kaplan_meier(outcome)
    fallen = 1 - curve.values
    shares = (torch.arange(_POINTS, device=fallen.device) + 0.5) / _POINTS * fallen[-1]
    steps = torch.searchsorted(fallen, shares).clamp_max(len(fallen) - 1)
    middle = 1 - (curve.after(steps) + curve.after(steps + 1)) / 2
    return curve.knots[steps].log(), middle.logit(1e-9)


def _late_points(outcome: Outcome, start: Tensor) -> tuple[Tensor, Tensor]:
    """The same through any follow-up after the events, where a curve may stay level."""
    end = weighted_quantiles(outcome.time, outcome.mass, [0.98]).log()
    shares = torch.arange(1, _LATE_POINTS + 1, device=start.device) / _LATE_POINTS
    log_time = (start + shares * (end - start))[: _LATE_POINTS * bool(end > start)]
    return log_time, (1 - kaplan_meier(outcome).at(log_time.exp())).logit(1e-3)
