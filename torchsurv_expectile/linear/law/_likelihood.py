"""A law whose location and log spread are linear in the features, with its likelihood."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ..._tensors import CPU
from ...censoring._curves import LawModel
from ...censoring._law import ErrorLaw, log_survival
from ...censoring._outcome import Outcome
from ...design._design import Design
from ...design._layout import INTERCEPT, SLOPES, joined
from ...design._products import matrix_vector
from ._runs import standardised_runs

BLOCK_ROWS = 65_536
"""Arithmetic on this many rows at a time stays in the cache, and is shared between threads."""
# A time of 0 says nothing. Its error is put here, so far out in the tail that every term vanishes.
_LOWEST_ERROR = -1e6
# The least chance of an event between its bounds, given the lower one. Its square must be finite.
_LEAST_SHARE = 1e-100


class Block(NamedTuple):
    """Some consecutive rows, with the location and scale that a law gives to each."""

    where: slice
    x: Tensor
    outcome: Outcome
    location: Tensor
    scale: Tensor
    clipped: Tensor
    """Shape (n, s): the spread's columns of x, within their limits, until the next block."""


@dataclass(frozen=True)
class LinearLaw:
    """log T = z·location + exp(c·spread) · ε, for standardised z and some of its columns c.

    With p features and s ``columns``, ``location`` has shape (p + 1,) and ``spread`` (s + 1,),
    each with its intercept last. The law's shape is the K log slopes of ``errors``.
    """

    location: Tensor
    spread: Tensor
    errors: ErrorLaw
    columns: Tensor
    limits: Tensor
    """Shape (2, s), to which c is clipped."""

    @property
    def parts(self) -> tuple[slice, slice, slice]:
        """Where the location, the spread and the shape stand in ``vector``."""
        spread_start = len(self.location)
        shape_start = spread_start + len(self.spread)
        return slice(spread_start), slice(spread_start, shape_start), slice(shape_start, None)

    @property
    def vector(self) -> Tensor:
        return torch.cat([self.location, self.spread, self.errors.log_slopes])

    def moved_to(self, vector: Tensor) -> "LinearLaw":
        location, spread, shape = (vector[part] for part in self.parts)
        errors = ErrorLaw(self.errors.knots, shape)
        return replace(self, location=location, spread=spread, errors=errors)

    def with_spread_on(self, columns: Tensor, limits: Tensor) -> "LinearLaw":
        """Other ascending columns, with their limits. Those that stay keep their slopes."""
        slopes = torch.zeros_like(self.location[SLOPES])
        slopes.index_copy_(0, self.columns, self.spread[SLOPES])
        spread = joined(slopes[columns], self.spread[INTERCEPT])
        return replace(self, spread=spread, columns=columns, limits=limits)

    def blocks(self, design: Design, outcome: Outcome) -> Iterator[Block]:
        columns, limits, spread = (
            part.to(design.rows.device) for part in (self.columns, self.limits, self.spread)
        )
        offset, unit = design.offset[columns], design.scale[columns]
        low, high = limits * unit + offset
        slopes = spread[SLOPES] / unit
        intercept = spread[INTERCEPT] - slopes @ offset
        buffer = unit.new_empty(0, len(columns))
        for where, x, location in design.fitted(self.location, BLOCK_ROWS):
            if len(buffer) < len(x):
                buffer = unit.new_empty(len(x), len(columns))
            chosen = x if len(columns) == design.width else x[:, columns]
            clipped = torch.clamp(chosen, low, high, out=buffer[: len(x)])
            scale = matrix_vector(clipped, slopes).add_(intercept).exp_()
            yield Block(where, x, design.rows.outcome_at(where, outcome), location, scale, clipped)

    def runs(
        self, design: Design, x: Tensor, used: Tensor, dtype: torch.dtype
    ) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """Runs of a block's rows, with the ``used`` columns of z, and with c. Both end in a 1."""
        if not len(self.columns):
            yield from ((at, z, z[:, -1:]) for at, z in standardised_runs(design, x, used, dtype))
            return
        columns = joined(self.columns, design.width).to(x.device)
        low, high = (joined(limit, 1.0).to(dtype).to(x.device) for limit in self.limits)
        is_all = len(columns) == len(used) == design.width + 1
        for rows, z in standardised_runs(design, x, used, dtype):
            c = z if is_all else design.standardised(x[rows], columns).to(dtype)
            yield rows, z, c.clamp(low, high)

    def in_original_units(
        self, design: Design, horizon: float | None, covariance: Tensor | None = None
    ) -> LawModel:
        """The same law on the CPU, for features that are not standardised.

        ``covariance`` is that of ``vector``, and changes units with it.
        """
        location = design.unscale(self.location).to(CPU)
        columns = self.columns.to(CPU)
        shift = design.shift.to(CPU)[columns]
        scale = design.scale.to(CPU)[columns]
        spread_slopes = self.spread[SLOPES].to(CPU) / scale
        if covariance is not None:
            change = self._change_of_units(design, shift, scale)
            covariance = change.T @ covariance.to(CPU) @ change
        return LawModel(
            self.errors.to(CPU),
            location[SLOPES],
            location[INTERCEPT],
            columns,
            self.limits.to(CPU) * scale + shift,
            spread_slopes,
            self.spread[INTERCEPT].to(CPU) - spread_slopes @ shift,
            horizon,
            covariance=covariance,
        )

    def _change_of_units(self, design: Design, shift: Tensor, scale: Tensor) -> Tensor:
        """The matrix J for which ``vector`` @ J is in the original units.

        ``shift`` and ``scale`` are those of the spread's columns.
        """

        def identity(part: Tensor) -> Tensor:
            return torch.eye(len(part), dtype=part.dtype, device=CPU)

        spread = identity(self.spread)
        spread_slopes = spread[:, SLOPES] / scale
        spread_intercept = spread[:, INTERCEPT] - spread_slopes @ shift
        return torch.block_diag(
            design.unscale(identity(self.location)),
            joined(spread_slopes, spread_intercept),
            identity(self.errors.knots),
        )


class RowTerms(NamedTuple):
    """Rows' log likelihoods, and their derivatives in the location, log scale and shape.

    The last three fields are None unless the curvature was asked for.
    """

    value: Tensor
    """Shape (n,)."""
    score: Tensor
    """Shape (n, 2 + K)."""
    location_row: Tensor | None = None
    """Shape (n, 2 + K): the derivative of ``score`` with respect to the location."""
    scale_row: Tensor | None = None
    """Shape (n, 2 + K): the derivative of ``score`` with respect to the log scale."""
    shape_block: Tensor | None = None
    """Shape (K, K): the second derivatives in the shape, summed with the case weights."""


def row_terms(errors: ErrorLaw, block: Block, *, curvature: bool) -> RowTerms:
    """Delayed entry divides by the chance of living to it, as a censored row would multiply."""
    outcome = block.outcome
    if outcome.upper is not None:
        return _bounded_terms(errors, block, curvature)
    at_exit = _terms(errors, block, outcome.event, outcome.time, curvature)
    if outcome.entry is None:
        return at_exit
    at_entry = _terms(errors, block, torch.zeros_like(outcome.event), outcome.entry, curvature)
    differences = []
    for exit_term, entry_term in zip(at_exit, at_entry, strict=True):
        if exit_term is not None and entry_term is not None:
            differences.append(exit_term - entry_term)
    return RowTerms(*differences)


def _bounded_terms(errors: ErrorLaw, block: Block, curvature: bool) -> RowTerms:
    """An event between bounds has ℓ = log(eᵃ − eᵇ), where a and b are log S at its two bounds.

    With the weights u = 1 / (1 − eᵇ⁻ᵃ) and v = 1 − u, its score is u ∇a + v ∇b, and its Hessian
    u ∇²a + v ∇²b + u v (∇a − ∇b)(∇a − ∇b)ᵀ. Any other row has u = 1.
    """
    outcome = block.outcome
    assert outcome.lower is not None and outcome.upper is not None
    is_between = outcome.upper > outcome.lower
    rows = is_between.nonzero()[:, 0]
    location, scale, mass = block.location[rows], block.scale[rows], outcome.mass[rows]
    bounds = torch.stack([outcome.lower[rows], outcome.upper[rows]])
    a, b = -errors.cumulative_hazard((bounds.log() - location) / scale)
    share = -torch.expm1(b - a).clamp_max(-_LEAST_SHARE)
    v = 1 - 1 / share
    u = torch.ones_like(block.scale).index_copy_(0, rows, 1 / share)

    weighted = block._replace(outcome=replace(outcome, case_weights=outcome.mass * u))
    first = _terms(errors, weighted, outcome.event & ~is_between, outcome.lower, curvature)
    ends = Outcome(torch.zeros_like(rows, dtype=torch.bool), bounds[1], case_weights=mass * v)
    at_upper = block._replace(outcome=ends, location=location, scale=scale)
    second = _terms(errors, at_upper, ends.event, ends.time, curvature)

    def mixed(lower: Tensor, upper: Tensor) -> Tensor:
        return (lower * u[:, None]).index_add_(0, rows, upper * v[:, None])

    value, score = first.value.index_add(0, rows, share.log()), mixed(first.score, second.score)
    if not curvature:
        return RowTerms(value, score)
    gap = first.score[rows] - second.score
    outer = gap * (v / share)[:, None]
    at_lower, at_upper_bound = (cast(list[Tensor], terms[2:]) for terms in (first, second))
    location_row, scale_row = (
        mixed(at_lower[k], at_upper_bound[k]).index_add_(0, rows, outer * gap[:, k, None])
        for k in (0, 1)
    )
    shape_block = at_lower[2] + at_upper_bound[2] + (outer[:, 2:].T * mass) @ gap[:, 2:]
    return RowTerms(value, score, location_row, scale_row, shape_block)


def _terms(
    errors: ErrorLaw, block: Block, event: Tensor, time: Tensor, curvature: bool
) -> RowTerms:
    """Each row's log likelihood ℓ for its log time, with its derivatives.

    With location μ, scale σ, event δ, z = (log time − μ) / σ and F = sigmoid(h(z)),

        ℓ     = δ (h + log(h′ / σ)) + (1 + δ) log(1 − F)
        ∂ℓ/∂h = δ − (1 + δ) F
        ∂ℓ/∂z = h′ ∂ℓ/∂h + δ h″ / h′.

    The rest is the chain rule, with ∂z/∂μ = −1 / σ and ∂z/∂log σ = −z. The derivative of h in the
    k-th log slope is the k-th row of its basis. Below, ``by_a_b`` stands for ∂²ℓ/∂a∂b, and what
    involves the shape is (K, n).
    """
    z = ((time.log() - block.location) / block.scale).clamp_min_(_LOWEST_ERROR)
    delta = event.to(z.dtype)
    inverse_scale = 1 / block.scale
    basis = errors.basis(z, twists=curvature)
    logit = basis.logit.sum(0)
    slope = basis.slope.sum(0)
    bend = basis.bend.sum(0)
    failed = logit.sigmoid()
    relative_bend = bend / slope
    slope_share = basis.slope / slope

    value = delta * (logit + (slope * inverse_scale).log()) + (1 + delta) * log_survival(logit)
    by_logit = delta - (1 + delta) * failed
    by_z = by_logit * slope + delta * relative_bend
    by_shape = torch.addcmul(by_logit * basis.logit, delta, slope_share)
    score = _columns(-by_z * inverse_scale, -by_z * z - delta, by_shape)
    if not curvature:
        return RowTerms(value, score)

    logit_information = (1 + delta) * failed * (1 - failed)
    relative_bend_rate = basis.twist.sum(0) / slope - relative_bend.square()
    by_z_z = by_logit * bend - logit_information * slope.square() + delta * relative_bend_rate
    by_z_shape = (
        by_logit * basis.slope
        - logit_information * slope * basis.logit
        + delta * (basis.bend / slope - relative_bend * slope_share)
    )
    mixed = z * by_z_z + by_z  # σ ∂²ℓ/∂μ∂log σ
    location_row = _columns(by_z_z * inverse_scale, mixed, -by_z_shape) * inverse_scale[:, None]
    scale_row = _columns(mixed * inverse_scale, z * mixed, -z * by_z_shape)
    mass = block.outcome.mass
    shape_block = (
        (by_shape @ mass).diag()
        - (basis.logit * (mass * logit_information)) @ basis.logit.T
        - (slope_share * (mass * delta)) @ slope_share.T
    )
    return RowTerms(value, score, location_row, scale_row, shape_block)


def _columns(*parts: Tensor) -> Tensor:
    """Vectors and rows of a matrix as columns, each of which stays contiguous."""
    return torch.vstack(parts).T
