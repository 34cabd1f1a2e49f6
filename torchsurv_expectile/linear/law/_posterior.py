"""The law's penalised likelihood, and Newton's method for its maximum."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from ...censoring._outcome import Outcome
from ...design._design import Design
from ...design._layout import INTERCEPT, SLOPES, joined
from ._likelihood import Likelihood, LinearLaw, likelihood

MAX_STEPS = 100
# The step that ends the search, in standard errors. Taking it leaves a tenth of that, or far less.
_LAST_STEP, _LAST_LARGE_STEP = 1e-5, 0.05
_LAST_ROUGH_STEP, _LAST_COSTLY_ROUGH_STEP = 0.01, 0.5
_LARGE = 50_000
# From this many multiplications on, a pass with curvature costs several without.
_COSTLY = 2**25
# A curvature is kept while each step is at most this share of the last.
_GOOD_RATE = 0.3
_SHORT_MOVE, _FAR_MOVE, _MOST_MOVE = 0.05, 0.5, 10.0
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
    reach: Tensor | None = None
    """The largest size of each standardised feature."""
    guide: tuple[Design, Outcome] | None = None
    """A sample, whose curvature is enough to set the steps."""
    needs_information: bool = True
    """Whether the mode's information must be the cohort's own."""

    def at(self, law: LinearLaw, *, curvature: bool = True, guessed: bool = False) -> Likelihood:
        """A ``guessed`` curvature is the guide's."""
        found = likelihood(law, self.design, self.outcome, curvature=curvature and not guessed)
        if guessed and self.guide is not None:
            information = likelihood(law, *self.guide, curvature=True).information
            assert information is not None
            ratio = float(self.outcome.mass.sum() / self.guide[1].mass.sum())
            found = found._replace(information=information.mul_(ratio))
        worth = self.outcome.worth
        vector, (_, spread, shape) = law.vector, law.parts
        steps = torch.eye(len(vector[shape]), dtype=vector.dtype, device=vector.device).diff(dim=0)
        prior = torch.block_diag(
            self.precision,
            vector.new_zeros(1, 1),
            joined((law.limits.diff(dim=0)[0] / _SPREAD_SD).square(), 0.0).diag(),
            (self.stiffness or 0.0) * steps.T @ steps,
        )
        pull = prior @ vector
        value = worth * found.value - float(pull.dot(vector)) / 2
        gradient = worth * found.gradient - pull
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

    def _move(self, law: LinearLaw, step: Tensor) -> float:
        """The furthest that one slope's step takes a row, in units of the scale.

        For a rare level, a step that is nothing beside its standard error can still be enormous.
        """
        if self.reach is None:
            return 0.0
        return float(
            (step[law.parts[0]][SLOPES].abs() * self.reach).max() / law.spread[INTERCEPT].exp()
        )

    def mode(self, law: LinearLaw, *, rough: bool = False) -> Mode:
        rows, free = self.design.shard.total, self.free(law)
        is_costly = rows * self.design.width**2 > _COSTLY or rows > _LARGE
        last = _LAST_LARGE_STEP if rows > _LARGE else _LAST_STEP
        if rough:
            last = _LAST_COSTLY_ROUGH_STEP if is_costly else _LAST_ROUGH_STEP
        is_guessed = is_costly and self.guide is not None
        index, here, earlier = free.nonzero()[:, 0], self.at(law, guessed=is_guessed), torch.inf
        # A curvature from this near the mode, in squared standard errors, can stand for the mode's.
        near, is_known = 1e-3 * rows**0.5 * len(index) if rows > _LARGE else 1e-4, False
        for _ in range(MAX_STEPS):
            if here.information is not None:
                information = here.information
                factor, damped = definite_factor(information[index[:, None], index])
            step = torch.zeros_like(here.gradient)
            step[index] = torch.cholesky_solve(here.gradient[index, None], factor)[:, 0]
            gain, move = float(step.dot(here.gradient)), self._move(law, step) if is_costly else 0
            is_short = move <= (_FAR_MOVE if rough else _SHORT_MOVE)
            if here.information is not None:
                is_known = not is_guessed and is_short and gain < max(near, last**2)
                is_guessed = False
            is_owed = not is_known and self.needs_information and not rough
            if gain <= last**2 and is_short and not is_owed:
                final = law.moved_to(law.vector + step)
                return Mode(final, here.value + gain / 2, information, free, True)
            length = 1 / max(1.0, move / _MOST_MOVE, float(step[law.parts[0].stop :].abs().max()))
            is_steady = (
                not damped and move <= _FAR_MOVE and gain < min(0.1 * rows, _GOOD_RATE**2 * earlier)
            )
            keeps = is_costly and is_steady and not (is_owed and gain < 100 * near)
            for _ in range(30):
                trial = law.moved_to(law.vector + length * step)
                there = self.at(trial, curvature=not keeps)
                if there.value >= here.value + 1e-4 * length * gain - 1e-13 * abs(here.value):
                    break
                length, keeps = length / 2, False
            else:
                break
            law, here, earlier = trial, there, gain
        return Mode(law, here.value, information, free, False)
