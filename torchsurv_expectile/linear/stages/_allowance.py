"""A fit's standard errors and joint tests, with the allowance for a small sample.

``design/_small_samples.py`` has its formulas.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from ..._intervals import MANY_DEGREES, JointDegrees
from ...design._sample import Sample
from ...design._small_samples import Influences, saturation
from .._method import Uncertainty
from .._problem import Problem
from ..solver._solver import Refit


def with_allowance(
    found: Uncertainty,
    refits: Sequence[Refit],
    problem: Problem,
    sample: Sample,
    weights: Tensor,
    need: Tensor,
    power: float,
) -> Uncertainty:
    """With degrees of freedom, and errors that are raised by this ``power`` of the inflation.

    ``weights``, (n,), say how much each row of the sample informs the fit. ``need``, (p + 1,), is
    the share of the allowance that each coefficient gets.
    """
    assert found.stderr is not None
    design, used = problem.design, torch.stack([refit.used for refit in refits])
    z = design.z_of(sample.x)
    factors, degrees = torch.ones_like(found.stderr), torch.full_like(found.stderr, torch.nan)
    joint = degrees.new_zeros(len(refits), len(problem.terms.tested_together), 2)
    for columns in used.cpu().unique(dim=0).to(used.device):
        own = columns.to(z.device)
        influences = Influences(z[:, own], weights, sample.outcome)
        inflation, own_degrees = influences.allowance().in_part(need[own])
        noise = _residual_noise(problem, int(columns.sum()))
        for k in (used == columns).all(1).nonzero()[:, 0].tolist():
            factors[k, columns] = inflation.to(used.device) ** power
            degrees[k, columns] = 1 / (1 / own_degrees.to(used.device) + noise)
            for s, tested in enumerate(problem.terms.tested_together):
                own_need = float(need[list(tested)].max())
                full = _joint_degrees(found, refits, k, tested, problem, influences)
                joint[k, s] = 1 / (own_need / joint.new_tensor(full) + noise)
    # A withheld column is only compared with others, so a rare reference's leverage must not count.
    has_error = found.stderr.isfinite()
    factors = factors.where(has_error, factors.where(has_error, 1).amax(1, keepdim=True))
    covariance = found.covariance
    if covariance is not None:
        covariance = covariance * factors[used] * factors[used][:, None]
    return found._replace(
        stderr=found.stderr * factors,
        covariance=covariance,
        degrees=degrees.clamp_min(1),
        joint_degrees=joint.clamp(1, MANY_DEGREES),
    )


def _residual_noise(problem: Problem, coefficients: int) -> float:
    """One over the degrees of freedom that the coefficients leave, as far as they are few."""
    events = problem.follow_up.restricted.events
    return saturation(events, coefficients) / max(events - coefficients, 1)


def _joint_degrees(
    found: Uncertainty,
    refits: Sequence[Refit],
    k: int,
    tested: Sequence[int],
    problem: Problem,
    influences: Influences,
) -> JointDegrees:
    """For the test at level k that Cβ = 0. Its strongest contrast is Cᵀ (C V Cᵀ)⁻¹ Cβ."""
    is_used = refits[k].used.cpu().numpy()
    columns = [j for j in tested if is_used[j]]
    if found.covariance is None or found.stderr is None or not columns:
        return JointDegrees()
    places = is_used.cumsum()[columns] - 1
    rows = (places + sum(int(refit.used.sum()) for refit in refits[:k])).tolist()
    covariance = found.covariance[rows][:, rows].cpu().numpy()
    has_error = found.stderr[k, columns].isfinite().cpu().numpy()
    contrasts = problem.terms.testable(columns, has_error, np.isfinite(covariance.diagonal()))
    if not len(contrasts):
        return JointDegrees()

    # The refits and the influences are on the standardised scale, and the covariance is not.
    scale = problem.design.scale[columns]
    unit = scale.cpu().numpy()
    covariance = contrasts @ np.nan_to_num(covariance) @ contrasts.T
    size = np.sqrt(covariance.diagonal().clip(1e-300))
    contrasts = contrasts / unit / size[:, None]
    z_scores = contrasts @ refits[k].coef[columns].cpu().numpy()
    strongest = np.linalg.lstsq(covariance / np.outer(size, size), z_scores, rcond=1e-12)[0]
    index = torch.as_tensor(places, device=scale.device)
    return JointDegrees(
        influences.degrees_of(index, scale.new_tensor(contrasts)),
        influences.degrees_of(index, scale.new_tensor(strongest @ contrasts)[None]),
    )
