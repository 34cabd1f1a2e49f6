"""A law whose location and log spread are linear in the features, with its likelihood."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..._tensors import CPU
from ...censoring._curves import LawModel
from ...censoring._law import ErrorLaw, log_survival
from ...censoring._outcome import Outcome
from ...design._design import Design
from ...design._layout import INTERCEPT, SLOPES, joined
from ...design._sums import GramSum, VectorSum

# Arithmetic on this many rows at a time stays in the cache.
_ROWS = 32_768


class Block(NamedTuple):
    where: slice
    x: Tensor
    outcome: Outcome
    location: Tensor
    scale: Tensor
    spread_features: Tensor
    """Shape (n, s + 1), the intercept last."""


@dataclass(frozen=True)
class LinearLaw:
    """log T = z·location + exp(c·spread) · ε, for standardised z and some of its columns c."""

    location: Tensor
    spread: Tensor
    errors: ErrorLaw
    columns: Tensor
    limits: Tensor
    """Shape (2, s), to which c is clipped."""

    @property
    def parts(self) -> tuple[slice, slice, slice]:
        """Where the location, the spread and the shape stand in ``vector``."""
        first, second = len(self.location), len(self.location) + len(self.spread)
        return slice(first), slice(first, second), slice(second, None)

    @property
    def vector(self) -> Tensor:
        return torch.cat([self.location, self.spread, self.errors.log_slopes])

    def moved_to(self, vector: Tensor) -> "LinearLaw":
        location, spread, shape = (vector[part] for part in self.parts)
        errors = ErrorLaw(self.errors.knots, shape)
        return replace(self, location=location, spread=spread, errors=errors)

    def with_spread_on(self, columns: Tensor, limits: Tensor) -> "LinearLaw":
        """Other ascending columns, with their limits. Those that stay keep their slopes."""
        slopes = torch.zeros_like(self.location[SLOPES]).index_copy_(
            0, self.columns, self.spread[SLOPES]
        )
        spread = joined(slopes[columns], self.spread[INTERCEPT])
        return replace(self, spread=spread, columns=columns, limits=limits)

    def blocks(self, design: Design, outcome: Outcome) -> Iterator[Block]:
        device = design.rows.device
        limits, spread = self.limits.to(device), self.spread.to(device)
        for where, x, location in design.fitted(self.location, _ROWS):
            features = torch.ones_like(location)[:, None]
            if len(self.columns):
                features = _columns(
                    design.standardised(x, self.columns).clamp_(*limits).T, features.T
                )
            own = design.rows.outcome_at(where, outcome)
            yield Block(where, x, own, location, (features * spread).sum(1).exp_(), features)

    def in_original_units(
        self, design: Design, horizon: float | None, covariance: Tensor | None = None
    ) -> LawModel:
        location, columns = design.unscale(self.location).to(CPU), self.columns.to(CPU)
        shift, scale = design.shift.to(CPU)[columns], design.scale.to(CPU)[columns]
        slopes = self.spread[SLOPES].to(CPU) / scale
        if covariance is not None:
            one = [
                torch.eye(len(p), dtype=p.dtype, device=CPU)
                for p in (self.location, self.spread, self.errors.knots)
            ]
            by_spread = one[1][:, SLOPES] / scale
            by_spread = joined(by_spread, one[1][:, INTERCEPT] - by_spread @ shift)
            change = torch.block_diag(design.unscale(one[0]), by_spread, one[2])
            covariance = change.T @ covariance.to(CPU) @ change
        return LawModel(
            self.errors.to(CPU),
            location[SLOPES],
            location[INTERCEPT],
            columns,
            self.limits.to(CPU) * scale + shift,
            slopes,
            self.spread[INTERCEPT].to(CPU) - slopes @ shift,
            horizon,
            covariance=covariance,
        )


class RowTerms(NamedTuple):
    """Rows' log likelihoods, and their derivatives in the location, log scale and shape."""

    value: Tensor
    score: Tensor
    """Shape (n, 2 + K)."""
    location_row: Tensor | None = None
    """Shape (n, 2 + K): the derivative of ``score`` with respect to the location."""
    scale_row: Tensor | None = None
    shape_block: Tensor | None = None
    """Shape (K, K): the second derivatives in the shape, summed with the case weights."""


def row_terms(errors: ErrorLaw, block: Block, *, curvature: bool) -> RowTerms:
    """Delayed entry divides by the chance of living to it, as a censored row would multiply."""
    outcome = block.outcome
    terms = _terms(errors, block, outcome.event, outcome.time, curvature)
    if outcome.entry is None:
        return terms
    before = _terms(errors, block, torch.zeros_like(outcome.event), outcome.entry, curvature)
    return RowTerms(
        *(a - b for a, b in zip(terms, before, strict=True) if a is not None and b is not None)
    )


def _terms(
    errors: ErrorLaw, block: Block, event: Tensor, time: Tensor, curvature: bool
) -> RowTerms:
    # A time of 0 says nothing: so far out in the tail, every term below vanishes.
    z = ((time.log() - block.location) / block.scale).clamp_min_(-1e6)
    basis, seen, inverse = errors.basis(z, twists=curvature), event.to(z.dtype), 1 / block.scale
    logit, slope, bend = basis.logit.sum(0), basis.slope.sum(0), basis.bend.sum(0)
    failed, relative_bend, share = logit.sigmoid(), bend / slope, basis.slope / slope
    pull = seen - (1 + seen) * failed
    value = seen * (logit + (slope * inverse).log()) + (1 + seen) * log_survival(logit)
    by_z = pull * slope + seen * relative_bend
    by_shape = torch.addcmul(pull * basis.logit, seen, share)
    score = _columns(-by_z * inverse, -by_z * z - seen, by_shape)
    if not curvature:
        return RowTerms(value, score)
    stiffness = (1 + seen) * failed * (1 - failed)
    twist = basis.twist.sum(0) / slope - relative_bend.square()
    by_z_z = pull * bend - stiffness * slope.square() + seen * twist
    by_z_shape = (
        pull * basis.slope
        - stiffness * slope * basis.logit
        + seen * (basis.bend / slope - relative_bend * share)
    )
    mixed, mass = z * by_z_z + by_z, block.outcome.mass
    location_row = _columns(by_z_z * inverse, mixed, -by_z_shape) * inverse[:, None]
    scale_row = _columns(mixed * inverse, z * mixed, -z * by_z_shape)
    shape_block = (
        (by_shape @ mass).diag()
        - (basis.logit * (mass * stiffness)) @ basis.logit.T
        - (share * (mass * seen)) @ share.T
    )
    return RowTerms(value, score, location_row, scale_row, shape_block)


def _columns(*parts: Tensor) -> Tensor:
    """Vectors and rows of a matrix as columns, each of which stays contiguous."""
    return torch.vstack(parts).T


def beyond_location(block: Block, derivatives: Tensor) -> Tensor:
    """Derivatives in (location, log scale, shape), as those in the spread's and shape's parts."""
    return _columns(block.spread_features.T * derivatives[:, 1], derivatives[:, 2:].T)


class Likelihood(NamedTuple):
    value: float
    gradient: Tensor
    information: Tensor | None
    """Minus the Hessian."""


def likelihood(law: LinearLaw, design: Design, outcome: Outcome, *, curvature: bool) -> Likelihood:
    """One pass over the rows."""
    errors, terms_of_spread = law.errors.to(design.rows.device), len(law.spread)
    size = terms_of_spread + len(errors.knots)
    sums = design.scale.new_zeros(size + 2, size)  # the value, the gradient, and the Hessian
    by_location, crossed, gram = VectorSum(design), VectorSum(design, size), GramSum(design)
    for block in law.blocks(design, outcome):
        terms, mass = row_terms(errors, block, curvature=curvature), block.outcome.mass
        sums[0, 0] += mass.dot(terms.value)
        sums[1] += mass @ beyond_location(block, terms.score)
        by_location.add(block.x, mass * terms.score[:, 0])
        if terms.location_row is not None and terms.scale_row is not None:
            gram.add(block.x, mass * terms.location_row[:, 0], torch.zeros_like(mass))
            crossed.add(block.x, beyond_location(block, terms.location_row * mass[:, None]))
            by_scale = beyond_location(block, terms.scale_row * mass[:, None])
            sums[2 : 2 + terms_of_spread] += block.spread_features.T @ by_scale
        if terms.shape_block is not None:
            sums[2 + terms_of_spread :, terms_of_spread:] += terms.shape_block
    sums = design.shard.sum(sums).to(design.solve_device)
    value, gradient = float(sums[0, 0]), torch.cat([by_location.total(), sums[1]])
    if not curvature:
        return Likelihood(value, gradient, None)
    rest, cross = sums[2:].triu() + sums[2:].triu(1).T, crossed.total()
    rows = torch.cat([gram.total().gram, cross.T], dim=1), torch.cat([cross, rest], dim=1)
    return Likelihood(value, gradient, torch.cat(rows).neg_())
