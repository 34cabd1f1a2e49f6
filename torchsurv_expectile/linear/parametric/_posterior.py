"""The model's penalised likelihood, and Newton's method for its maximum."""

from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ...censoring._outcome import Outcome
from ...censoring._weights import design_effects
from ...design._design import Design
from ...design._terms import INTERCEPT, SLOPES, joined
from ..solver._damped_newton import ROUNDING, SUFFICIENT_GAIN, halvings
from ._likelihood import Likelihood, LocationScale, likelihood, row_terms

LOCATION, LOG_SCALE = 0, 1
"""Their places in a row's score."""
MAX_STEPS = 100
# The step that ends the search, in standard errors. Taking it leaves a tenth of that, or far less.
_LAST_STEP, _LAST_LARGE_STEP = 1e-5, 0.05
_LAST_ROUGH_STEP, _LAST_COSTLY_ROUGH_STEP = 0.01, 0.5
_LARGE = 50_000
# From this many multiplications on, a pass with curvature costs several without.
_COSTLY = 2**25
# A curvature is kept while each step is at most this share of the last.
_GOOD_RATE = 0.3
# How far a step takes the row that it moves most, in units of the scale.
_SHORT_MOVE, _FAR_MOVE, _MOST_MOVE = 0.05, 0.5, 10.0
# The prior's standard deviation for the change in log scale over a covariate's whole range.
_SCALE_SD = 2.5
# Equally likely points with the mean and the variance of a standard normal distribution.
_NORMAL_POINTS = (-1.37, -0.35, 0.35, 1.37)


class Mode(NamedTuple):
    """Where a search ended. ``free`` marks the entries of the model's ``vector`` that it fitted."""

    model: LocationScale
    value: float
    information: Tensor
    free: Tensor
    converged: bool

    def covariance(self) -> Tensor:
        """The inverse of the information, with 0 for what was held fixed."""
        index = self.free.nonzero()[:, 0]
        covariance = torch.zeros_like(self.information)
        factor, _ = definite_factor(self.information[index[:, None], index])
        covariance[index[:, None], index] = torch.cholesky_inverse(factor)
        return covariance


def definite_factor(matrix: Tensor) -> tuple[Tensor, bool]:
    """The Cholesky factor, after damping if it is needed, and whether it was.

    Damping scales the matrix to a unit diagonal, and there replaces each eigenvalue by its
    absolute value, kept away from 0. Newton's step then always goes uphill.
    """
    lower, failed = torch.linalg.cholesky_ex(matrix)
    if not failed:
        return lower, False
    size = matrix.diagonal().abs().clamp_min(1e-12).sqrt()
    values, vectors = torch.linalg.eigh((matrix / size / size[:, None]).nan_to_num_(0, 0, 0))
    mirrored = (vectors * values.abs().clamp_min(1e-3)) @ vectors.T
    return torch.linalg.cholesky(mirrored) * size[:, None], True


class _Tolerances(NamedTuple):
    """When the search for a mode may stop, and when it should save on curvatures."""

    is_costly: bool
    last_step: float
    """In standard errors."""
    last_move: float
    """In units of the scale."""
    near: float
    """A curvature from this near the mode, in squared standard errors, can stand for the mode's."""

    @classmethod
    def of(cls, design: Design, parameters: int, rough: bool) -> "_Tolerances":
        rows = design.shard.total
        is_large = rows > _LARGE
        is_costly = is_large or rows * design.width**2 > _COSTLY
        near = 1e-3 * rows**0.5 * parameters if is_large else 1e-4
        if rough:
            last_step = _LAST_COSTLY_ROUGH_STEP if is_costly else _LAST_ROUGH_STEP
            return cls(is_costly, last_step, _FAR_MOVE, near)
        last_step = _LAST_LARGE_STEP if is_large else _LAST_STEP
        return cls(is_costly, last_step, _SHORT_MOVE, near)


@dataclass(frozen=True)
class Posterior:
    """The log posterior of a model's ``vector`` v: size_per_weight · Σ cᵢ ℓᵢ − ½ vᵀ P v − ½ b².

    P is the precision of a normal prior, and the barrier b is ``least_scale`` over the model's
    overall scale.
    """

    design: Design
    outcome: Outcome
    precision: Tensor
    """Of the normal prior on the location's slopes."""
    used: Tensor
    """The slopes that are fitted. The others stay where they are."""
    least_scale: float
    """Where a barrier stops the scale, which a perfect fit would drive to 0."""
    stiffness: float | None = None
    """The penalty on the shape's changes of slope, or None for the logistic distribution."""
    reach: Tensor | None = None
    """The largest size of each standardised covariate."""
    guide: tuple[Design, Outcome] | None = None
    """A sample, whose curvature is enough to set the steps."""
    needs_information: bool = True
    """Whether the mode's information must be the cohort's own."""
    dtype: torch.dtype = torch.float64
    """That of the products behind the information."""

    def at(
        self, model: LocationScale, *, curvature: bool = True, guessed: bool = False
    ) -> Likelihood:
        """The log posterior and its derivatives. A ``guessed`` curvature is the guide's."""
        data = self._likelihood(model, self.design, self.outcome, curvature and not guessed)
        if guessed and self.guide is not None:
            data = data._replace(information=self._scaled_information(model, *self.guide))
        size_per_weight = self.outcome.size_per_weight
        vector = model.vector

        prior = self._prior_precision(model)
        prior_gradient = prior @ vector
        narrowing = _narrowing(model)
        barrier = self.least_scale * float(narrowing.dot(vector).exp())

        value = (
            size_per_weight * data.value - float(prior_gradient.dot(vector)) / 2 - barrier**2 / 2
        )
        gradient = size_per_weight * data.gradient - prior_gradient - barrier**2 * narrowing
        if data.information is None:
            return Likelihood(value, gradient, None)
        information = data.information.mul_(size_per_weight)
        information.addr_(narrowing, narrowing, alpha=2 * barrier**2)
        return Likelihood(value, gradient, information.add_(prior))

    def smoothed_information(self, model: LocationScale, noise: Tensor) -> Tensor:
        """The mean information when each row's location is off by its ``noise``, of shape (n,).

        A very flexible density has bumps, and a few rows on them can leave the likelihood almost
        flat at its mode, but not a standard error away. This is Brown and Wang's induced smoothing.
        """
        total = model.vector.new_zeros(len(model.vector), len(model.vector))
        for point in _NORMAL_POINTS:
            moved = replace(self, outcome=self.outcome.stretched((point * noise).exp()))
            total += cast(Tensor, moved.at(model).information)
        return total / len(_NORMAL_POINTS)

    def design_effects(self, model: LocationScale, x: Tensor, part: int) -> Tensor:
        """Shape (m,): the clusters' effect on a slope in the ``LOCATION`` or the ``LOG_SCALE``.

        ``x``, of shape (n, m), holds those covariates for all the rows.
        """
        if self.outcome.cluster is None:
            return x.new_ones(x.shape[1])
        errors = model.errors.to(x.device)
        blocks = model.blocks(self.design, self.outcome)
        score = torch.cat([row_terms(errors, b, curvature=False).score[:, part] for b in blocks])
        return design_effects(self.outcome, (x - x.mean(0)) * score[:, None])

    def _likelihood(
        self, model: LocationScale, design: Design, outcome: Outcome, curvature: bool
    ) -> Likelihood:
        return likelihood(
            model, design, outcome, curvature=curvature, used=self.used, dtype=self.dtype
        )

    def _scaled_information(self, model: LocationScale, design: Design, outcome: Outcome) -> Tensor:
        """A sample's information, scaled up to the cohort's weight."""
        information = self._likelihood(model, design, outcome, True).information
        assert information is not None
        return information.mul_(float(self.outcome.row_weight.sum() / outcome.row_weight.sum()))

    def _prior_precision(self, model: LocationScale) -> Tensor:
        """P. It leaves the intercepts free, and acts on differences between the shape's slopes."""
        shape = model.errors.log_slopes
        differences = torch.eye(len(shape), dtype=shape.dtype, device=shape.device).diff(dim=0)
        ranges = model.limits.diff(dim=0)[0]
        return torch.block_diag(
            self.precision,
            shape.new_zeros(1, 1),
            joined((ranges / _SCALE_SD).square(), 0.0).diag(),
            (self.stiffness or 0.0) * differences.T @ differences,
        )

    def free(self, model: LocationScale) -> Tensor:
        """Which entries of ``vector`` are fitted.

        A free shape takes over the overall scale from the log scale's intercept.
        """
        log_scale = torch.ones_like(model.log_scale, dtype=torch.bool)
        log_scale[INTERCEPT] = self.stiffness is None
        shape = torch.full_like(model.errors.knots, self.stiffness is not None, dtype=torch.bool)
        return torch.cat([joined(self.used, True), log_scale, shape])

    def _move(self, model: LocationScale, step: Tensor) -> float:
        """The furthest that one slope's step takes a row, in units of the scale.

        For a rare level, a step that is nothing beside its standard error can still be enormous.
        """
        if self.reach is None:
            return 0.0
        location, _, _ = model.parts
        moves = step[location][SLOPES].abs() * self.reach
        return float(moves.max() / model.log_scale[INTERCEPT].exp())

    def mode(self, model: LocationScale, *, rough: bool = False) -> Mode:
        """The maximum, by Newton's method from ``model``.

        With gradient g and information H on the free parameters, the step is H⁻¹g. Its ``gain``,
        gᵀH⁻¹g, is its squared length in standard errors, and twice the rise that it promises.

        Where H is costly, the first one is the guide's, and one is kept for as long as the steps
        shrink quickly. A ``rough`` search stops sooner, and returns whichever H it has.
        """
        free = self.free(model)
        index = free.nonzero()[:, 0]
        tolerances = _Tolerances.of(self.design, len(index), rough)
        is_guessed = tolerances.is_costly and self.guide is not None
        owes_information = needs_information = self.needs_information and not rough
        here = self.at(model, guessed=is_guessed)
        previous_gain, is_hurried = torch.inf, self.dtype == torch.float32 and not rough
        for _ in range(MAX_STEPS):
            if here.information is not None:
                information = here.information
                factor, is_damped = definite_factor(information[index[:, None], index])
            step = torch.zeros_like(here.gradient)
            step[index] = torch.cholesky_solve(here.gradient[index, None], factor)[:, 0]
            gain = float(step.dot(here.gradient))
            move = self._move(model, step) if tolerances.is_costly else 0.0
            is_short = move <= tolerances.last_move

            if here.information is not None:
                is_near = is_short and gain < max(tolerances.near, tolerances.last_step**2)
                owes_information = needs_information and (is_guessed or not is_near)
                is_guessed = False
            # At the rate of the last step, this one leaves as little as a last step would.
            leaves_little = gain**2 <= (tolerances.last_step / 10) ** 2 * previous_gain < torch.inf
            is_last = gain <= tolerances.last_step**2 or (is_hurried and leaves_little)
            if is_last and is_short and not owes_information:
                final = model.moved_to(model.vector + step)
                return Mode(final, here.value + gain / 2, information, free, True)

            is_shrinking = gain < min(0.1 * self.design.shard.total, _GOOD_RATE**2 * previous_gain)
            is_steady = is_shrinking and not is_damped and move <= _FAR_MOVE
            # The next point is likely to be near enough for its curvature to be the mode's.
            is_due = owes_information and gain * self._contraction(len(index)) < tolerances.near
            keeps_curvature = tolerances.is_costly and is_steady and not is_due
            accepted = self._line_search(model, here.value, step, gain, move, keeps_curvature)
            if accepted is None:
                break
            model, here = accepted
            previous_gain = gain
        return Mode(model, here.value, information, free, False)

    def _contraction(self, parameters: int) -> float:
        """About what share of the gain is left after a step with the guide's curvature."""
        if self.guide is None or self.dtype != torch.float32:
            return 0.01
        return max(0.01, 3 * parameters / len(self.guide[1]))

    def _line_search(
        self,
        model: LocationScale,
        value: float,
        step: Tensor,
        gain: float,
        move: float,
        keeps_curvature: bool,
    ) -> tuple[LocationScale, Likelihood] | None:
        """The first point that rises enough above ``value`` as the step is halved, if one does.

        No step moves a row by more than ``_MOST_MOVE``, or a term of the scale or the shape by
        more than 1. A step that has to be halved shows that the curvature needs renewing.
        """
        _, log_scale, _ = model.parts
        largest_change = float(step[log_scale.start :].abs().max())
        longest = 1 / max(1.0, move / _MOST_MOVE, largest_change)
        for share, vector in halvings(model.vector, model.vector + longest * step):
            trial = model.moved_to(vector)
            there = self.at(trial, curvature=not keeps_curvature or share < 1)
            enough = SUFFICIENT_GAIN * share * longest * gain - ROUNDING * abs(value)
            if there.value >= value + enough:
                return trial, there
        return None


def _narrowing(model: LocationScale) -> Tensor:
    """The u for which u·``vector`` is minus the log of the overall scale.

    That scale is shared between the log scale's intercept and the mean of the shape.
    """
    _, log_scale, shape = model.parts
    narrowing = torch.zeros_like(model.vector)
    narrowing[log_scale][INTERCEPT] = -1
    narrowing[shape] = 1 / len(model.errors.log_slopes)
    return narrowing
