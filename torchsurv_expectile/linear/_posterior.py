"""The law's penalised likelihood, and Newton's method for its maximum."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ..censoring._outcome import Outcome
from ._design import Design
from ._law import Likelihood, LinearLaw, likelihood
from ._layout import INTERCEPT, joined

MAX_STEPS = 100
# The step that ends the search, in standard errors. What it leaves is of the order of its square.
_LAST_STEP, _LAST_LARGE_STEP = 1e-5, 1e-2
_LARGE = 50_000
# The prior's standard deviation for the change in log scale over a feature's whole range.
_SPREAD_SD = 2.5


class Mode(NamedTuple):
    law: LinearLaw
    value: float
    information: Tensor
    free: Tensor
    converged: bool

    def covariance(self) -> Tensor:
        """The inverse of the information, with 0 for what was held fixed."""
        index, covariance = self.free.nonzero()[:, 0], torch.zeros_like(self.information)
        factor, _ = definite_factor(self.information[index[:, None], index])
        covariance[index[:, None], index] = torch.cholesky_inverse(factor)
        return covariance


def definite_factor(matrix: Tensor) -> tuple[Tensor, bool]:
    """The Cholesky factor, after damping if it is needed, and whether it was."""
    lower, failed = torch.linalg.cholesky_ex(matrix)
    if not failed:
        return lower, False
    size = matrix.diagonal().abs().clamp_min(1e-12).sqrt()
    values, vectors = torch.linalg.eigh((matrix / size / size[:, None]).nan_to_num_(0, 0, 0))
    mirrored = (vectors * values.abs().clamp_min(1e-3)) @ vectors.T
    return torch.linalg.cholesky(mirrored) * size[:, None], True


@dataclass(frozen=True)
class Posterior:
    design: Design
    outcome: Outcome
    precision: Tensor
    """Of the normal prior on the location's slopes."""
    used: Tensor
    """The slopes that are fitted. The others stay where they are."""
    least_scale: float
    """Where a barrier stops the scale, which a perfect fit would drive to 0."""
    stiffness: float | None = None
    """The penalty on the shape's bends, or None for the logistic law."""

    def at(self, law: LinearLaw, *, curvature: bool = True) -> Likelihood:
        found, worth = (
            likelihood(law, self.design, self.outcome, curvature=curvature),
            self.outcome.worth,
        )
        vector, (_, spread, shape) = law.vector, law.parts
        steps = torch.eye(len(vector[shape]), dtype=vector.dtype, device=vector.device).diff(dim=0)
        prior = torch.block_diag(
            self.precision,
            vector.new_zeros(1, 1),
            joined((law.limits.diff(dim=0)[0] / _SPREAD_SD).square(), 0.0).diag(),
            (self.stiffness or 0.0) * steps.T @ steps,
        )
        pull = prior @ vector
        value, gradient = (
            worth * found.value - float(pull.dot(vector)) / 2,
            worth * found.gradient - pull,
        )
        # The overall scale is shared between the spread's intercept and the shape's mean.
        narrowing = torch.zeros_like(vector)
        narrowing[spread.stop - 1], narrowing[shape] = -1, 1 / len(vector[shape])
        barrier = self.least_scale * float(narrowing.dot(vector).exp())
        value, gradient = value - barrier**2 / 2, gradient - barrier**2 * narrowing
        if found.information is None:
            return Likelihood(value, gradient, None)
        information = found.information.mul_(worth).addr_(
            narrowing, narrowing, alpha=2 * barrier**2
        )
        return Likelihood(value, gradient, information.add_(prior))

    def free(self, law: LinearLaw) -> Tensor:
        """A free shape takes over the overall scale from the spread's intercept."""
        spread = torch.ones_like(law.spread, dtype=torch.bool)
        spread[INTERCEPT] = self.stiffness is None
        shape = torch.full_like(law.errors.knots, self.stiffness is not None, dtype=torch.bool)
        return torch.cat([joined(self.used, True), spread, shape])

    def mode(self, law: LinearLaw, *, rough: bool = False) -> Mode:
        free, here, is_large = self.free(law), self.at(law), self.design.shard.total > _LARGE
        index, last = free.nonzero()[:, 0], _LAST_LARGE_STEP if is_large or rough else _LAST_STEP
        for _ in range(MAX_STEPS):
            if here.information is not None:
                information = here.information
                factor, damped = definite_factor(information[index[:, None], index])
            step = torch.zeros_like(here.gradient)
            step[index] = torch.cholesky_solve(here.gradient[index, None], factor)[:, 0]
            gain = float(step.dot(here.gradient))
            if gain <= last**2:
                final = law.moved_to(law.vector + step)
                return Mode(final, here.value + gain / 2, information, free, True)
            # The curvature barely changes in a step that is small beside the errors' spread.
            stays = (
                is_large and not damped and gain < 1e-3 * self.design.shard.total**0.5 * len(index)
            )
            length = min(1.0, 1 / max(float(step[law.parts[0].stop :].abs().max()), 1e-9))
            for _ in range(30):
                trial = law.moved_to(law.vector + length * step)
                there = self.at(trial, curvature=not stays)
                if there.value >= here.value + 1e-4 * length * gain - 1e-13 * abs(here.value):
                    break
                length, stays = length / 2, False
            else:
                break
            law, here = trial, there
        return Mode(law, here.value, information, free, False)
