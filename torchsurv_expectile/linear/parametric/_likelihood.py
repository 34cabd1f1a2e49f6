"""The location-scale AFT model, and its log likelihood with the gradient and the information.

The products behind the information are most of a large fit's work. They set its steps and its
standard errors, but not its estimates, whose gradients are always in float64. So where it is safe
they are taken in float32, which is more than twice as fast, and added up in float64.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, cast

import torch
from torch import Tensor

from ..._tensors import CPU
from ...censoring._outcome import Outcome
from ...curves._distribution import ErrorDistribution, log_survival
from ...curves._survival import ParametricModel
from ...design._design import Design
from ...design._rows import (
    add_gram,
    add_product,
    has_true_float32,
    matrix_vector,
    mirrored,
    vector_matrix,
)
from ...design._sums import VectorSum
from ...design._terms import INTERCEPT, SLOPES, joined

# On a CPU a run has at least this many rows, and more of them if they are narrow.
_ROWS, _VALUES = 4096, 2**18
# From this many multiplications for a Gram matrix on, float32 is worth its checks.
_COSTLY = 2**30
# Float32 has seven digits, of which a matrix with this condition number leaves more than three.
_WORST_CONDITION = 3e3
# The squares of case weights up to this size, or down to its inverse, are well within its range.
_LARGEST_WEIGHT = 1e8
BLOCK_ROWS = 65_536
"""Arithmetic on this many rows at a time stays in the cache, and is shared between threads."""
# A time of 0 says nothing. Its error is put here, so far out in the tail that every term vanishes.
_LOWEST_ERROR = -1e6
# The least chance of an event between its bounds, given the lower one. Its square must be finite.
_LEAST_SHARE = 1e-100


def product_dtype(design: Design, outcome: Outcome, information: Tensor) -> torch.dtype:
    """The type that products need, given a sample's information on the fitted parameters."""
    is_costly = design.shard.total * design.width**2 >= _COSTLY
    if not (is_costly and design.rows.device.type == "cpu" and has_true_float32()):
        return torch.float64
    size = information.diagonal().abs().sqrt()
    values = torch.linalg.eigvalsh((information / size / size[:, None]).nan_to_num_(0, 0, 0))
    is_well_conditioned = values[-1] < _WORST_CONDITION * values[0]
    is_in_range = 1 / _LARGEST_WEIGHT < outcome.row_weight.max() < _LARGEST_WEIGHT
    return torch.float32 if is_well_conditioned and is_in_range else torch.float64


def standardised_runs(
    design: Design, x: Tensor, columns: Tensor, dtype: torch.dtype
) -> Iterator[tuple[slice, Tensor]]:
    """Each run's place in the block x, and those ascending columns of its z."""
    step = (
        max(_ROWS, design.width, _VALUES // len(columns) // 64 * 64) if x.is_cpu else max(len(x), 1)
    )
    for first in range(0, len(x), step):
        rows = slice(first, first + step)
        if len(columns) <= design.width or dtype == x.dtype:
            yield rows, design.standardised(x[rows], columns).to(dtype)
            continue
        z = _by_columns(x, len(x[rows]), design.width + 1, dtype)
        z[:, :-1] = x[rows] - design.offset
        z[:, :-1].mul_(design.scale.reciprocal().to(dtype))
        z[:, -1] = 1
        yield rows, z


def runs_by_level(
    design: Design, x: Tensor, columns: list[Tensor], dtype: torch.dtype
) -> Iterator[tuple[slice, list[Tensor]]]:
    """The same with each level's own ``columns``. Levels that have the most share one z."""
    widest = max(columns, key=len)
    for run, z in standardised_runs(design, x, widest, dtype):
        yield (
            slice(run.start, run.start + len(z)),
            [
                z if torch.equal(own, widest) else design.standardised(x[run], own).to(dtype)
                for own in columns
            ],
        )


def _by_columns(like: Tensor, rows: int, columns: int, dtype: torch.dtype) -> Tensor:
    """An empty matrix. In float32 each column is contiguous, as its products want."""
    if dtype == torch.float32:
        return like.new_empty(columns, rows, dtype=dtype).T
    return like.new_empty(rows, columns, dtype=dtype)


class Part(NamedTuple):
    """Some rows' covariates, (n, m), and a number that multiplies each row, (n,)."""

    features: Tensor
    values: Tensor


def side_by_side(parts: list[Part], last: Tensor) -> Tensor:
    """The parts' products as columns, and then ``last``, in the covariates' dtype."""
    widths = [part.features.shape[1] for part in parts]
    like = parts[0].features
    out = _by_columns(like, len(last), sum(widths) + last.shape[1], like.dtype)
    *places, rest = out.split([*widths, last.shape[1]], dim=1)
    for (features, values), place in zip(parts, places, strict=True):
        torch.mul(features, values.to(features.dtype)[:, None], out=place)
    rest.copy_(last)
    return out


class Block(NamedTuple):
    """Some consecutive rows, with the location and scale that a model gives to each."""

    where: slice
    x: Tensor
    outcome: Outcome
    location: Tensor
    scale: Tensor
    clipped: Tensor
    """Shape (n, s): the scale's columns of x, within their limits, until the next block."""


@dataclass(frozen=True)
class LocationScale:
    """log T = z·location + exp(c·log_scale) · ε, for standardised z and some of its columns c.

    With p covariates and s ``columns``, ``location`` has shape (p + 1,) and ``log_scale`` (s + 1,),
    each with its intercept last. The model's shape is the K log slopes of ``errors``.
    """

    location: Tensor
    log_scale: Tensor
    errors: ErrorDistribution
    columns: Tensor
    limits: Tensor
    """Shape (2, s), to which c is clipped."""

    @property
    def parts(self) -> tuple[slice, slice, slice]:
        """Where the location, the scale and the shape stand in ``vector``."""
        scale_start = len(self.location)
        shape_start = scale_start + len(self.log_scale)
        return slice(scale_start), slice(scale_start, shape_start), slice(shape_start, None)

    @property
    def vector(self) -> Tensor:
        return torch.cat([self.location, self.log_scale, self.errors.log_slopes])

    def moved_to(self, vector: Tensor) -> "LocationScale":
        location, log_scale, shape = (vector[part] for part in self.parts)
        errors = ErrorDistribution(self.errors.knots, shape)
        return replace(self, location=location, log_scale=log_scale, errors=errors)

    def with_scale_on(self, columns: Tensor, limits: Tensor) -> "LocationScale":
        """Other ascending columns, with their limits. Those that stay keep their slopes."""
        slopes = torch.zeros_like(self.location[SLOPES])
        slopes.index_copy_(0, self.columns, self.log_scale[SLOPES])
        log_scale = joined(slopes[columns], self.log_scale[INTERCEPT])
        return replace(self, log_scale=log_scale, columns=columns, limits=limits)

    def narrowed(self, design: Design, used: Tensor) -> Design:
        """The design for a model whose location has only the ``used`` slopes."""
        return design.on(design.rows.narrowed(used.index_fill(0, self.columns, True)))

    def blocks(self, design: Design, outcome: Outcome) -> Iterator[Block]:
        columns, limits, log_scale = (
            part.to(design.rows.device) for part in (self.columns, self.limits, self.log_scale)
        )
        offset, unit = design.offset[columns], design.scale[columns]
        low, high = limits * unit + offset
        slopes = log_scale[SLOPES] / unit
        intercept = log_scale[INTERCEPT] - slopes @ offset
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
    ) -> ParametricModel:
        """The same model on the CPU, for covariates that are not standardised.

        ``covariance`` is that of ``vector``, and changes units with it.
        """
        location = design.unscale(self.location).to(CPU)
        columns = self.columns.to(CPU)
        shift = design.shift.to(CPU)[columns]
        scale = design.scale.to(CPU)[columns]
        spread_slopes = self.log_scale[SLOPES].to(CPU) / scale
        if covariance is not None:
            change = self._change_of_units(design, shift, scale)
            covariance = change.T @ covariance.to(CPU) @ change
        return ParametricModel(
            self.errors.to(CPU),
            location[SLOPES],
            location[INTERCEPT],
            columns,
            self.limits.to(CPU) * scale + shift,
            spread_slopes,
            self.log_scale[INTERCEPT].to(CPU) - spread_slopes @ shift,
            horizon,
            covariance=covariance,
        )

    def _change_of_units(self, design: Design, shift: Tensor, scale: Tensor) -> Tensor:
        """The matrix J for which ``vector`` @ J is in the original units.

        ``shift`` and ``scale`` are those of the scale's columns.
        """

        def identity(part: Tensor) -> Tensor:
            return torch.eye(len(part), dtype=part.dtype, device=CPU)

        log_scale = identity(self.log_scale)
        spread_slopes = log_scale[:, SLOPES] / scale
        spread_intercept = log_scale[:, INTERCEPT] - spread_slopes @ shift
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


def row_terms(errors: ErrorDistribution, block: Block, *, curvature: bool) -> RowTerms:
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


def _bounded_terms(errors: ErrorDistribution, block: Block, curvature: bool) -> RowTerms:
    """An interval-censored event has ℓ = log(eᵃ − eᵇ), where a and b are log S at its two bounds.

    With the weights u = 1 / (1 − eᵇ⁻ᵃ) and v = 1 − u, its score is u ∇a + v ∇b, and its Hessian
    u ∇²a + v ∇²b + u v (∇a − ∇b)(∇a − ∇b)ᵀ. Any other row has u = 1.
    """
    outcome = block.outcome
    assert outcome.lower is not None and outcome.upper is not None
    is_between = outcome.upper > outcome.lower
    rows = is_between.nonzero()[:, 0]
    location, scale, weight = block.location[rows], block.scale[rows], outcome.row_weight[rows]
    bounds = torch.stack([outcome.lower[rows], outcome.upper[rows]])
    a, b = -errors.cumulative_hazard((bounds.log() - location) / scale)
    share = -torch.expm1(b - a).clamp_max(-_LEAST_SHARE)
    v = 1 - 1 / share
    u = torch.ones_like(block.scale).index_copy_(0, rows, 1 / share)

    weighted = block._replace(outcome=replace(outcome, case_weights=outcome.row_weight * u))
    first = _terms(errors, weighted, outcome.event & ~is_between, outcome.lower, curvature)
    ends = Outcome(torch.zeros_like(rows, dtype=torch.bool), bounds[1], case_weights=weight * v)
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
    shape_block = at_lower[2] + at_upper_bound[2] + (outer[:, 2:].T * weight) @ gap[:, 2:]
    return RowTerms(value, score, location_row, scale_row, shape_block)


def _terms(
    errors: ErrorDistribution, block: Block, event: Tensor, time: Tensor, curvature: bool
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
    basis = errors.basis(z, with_third=curvature)
    logit = basis.logit.sum(0)
    slope = basis.slope.sum(0)
    second = basis.second.sum(0)
    failed = logit.sigmoid()
    relative_second = second / slope
    slope_share = basis.slope / slope

    value = delta * (logit + (slope * inverse_scale).log()) + (1 + delta) * log_survival(logit)
    by_logit = delta - (1 + delta) * failed
    by_z = by_logit * slope + delta * relative_second
    by_shape = torch.addcmul(by_logit * basis.logit, delta, slope_share)
    score = _columns(-by_z * inverse_scale, -by_z * z - delta, by_shape)
    if not curvature:
        return RowTerms(value, score)

    logit_information = (1 + delta) * failed * (1 - failed)
    relative_second_rate = basis.third.sum(0) / slope - relative_second.square()
    by_z_z = by_logit * second - logit_information * slope.square() + delta * relative_second_rate
    by_z_shape = (
        by_logit * basis.slope
        - logit_information * slope * basis.logit
        + delta * (basis.second / slope - relative_second * slope_share)
    )
    mixed = z * by_z_z + by_z  # σ ∂²ℓ/∂μ∂log σ
    location_row = _columns(by_z_z * inverse_scale, mixed, -by_z_shape) * inverse_scale[:, None]
    scale_row = _columns(mixed * inverse_scale, z * mixed, -z * by_z_shape)
    weight = block.outcome.row_weight
    shape_block = (
        (by_shape @ weight).diag()
        - (basis.logit * (weight * logit_information)) @ basis.logit.T
        - (slope_share * (weight * delta)) @ slope_share.T
    )
    return RowTerms(value, score, location_row, scale_row, shape_block)


def _columns(*parts: Tensor) -> Tensor:
    """Vectors and rows of a matrix as columns, each of which stays contiguous."""
    return torch.vstack(parts).T


class Likelihood(NamedTuple):
    """A log likelihood, with its derivatives in ``LocationScale.vector``."""

    value: float
    gradient: Tensor
    information: Tensor | None
    """Minus the Hessian."""


def likelihood(
    model: LocationScale,
    design: Design,
    outcome: Outcome,
    *,
    curvature: bool,
    used: Tensor | None = None,
    dtype: torch.dtype = torch.float64,
) -> Likelihood:
    """Σ cᵢ ℓᵢ with its gradient, and with ``curvature`` its information, in one pass.

    The information is only for the slopes that are ``used``, and its products are in ``dtype``.
    """
    errors = model.errors.to(design.rows.device)
    by_location = VectorSum(design)
    # These three share a tensor, so that the processes add them up in one exchange.
    sizes = [1, len(model.columns), 1 + len(errors.knots)]
    sums = design.scale.new_zeros(sum(sizes))
    value, by_clipped, by_rest = sums.split(sizes)
    hessian = _Hessian(model, design, used, dtype) if curvature else None
    for block in model.blocks(design, outcome):
        terms, weight = row_terms(errors, block, curvature=curvature), block.outcome.row_weight
        value += weight.dot(terms.value)
        by_location.add(block.x, weight * terms.score[:, 0])
        if len(model.columns):
            by_clipped += vector_matrix(block.clipped, weight * terms.score[:, 1])
        by_rest += weight @ terms.score[:, 1:]
        if hessian is not None:
            hessian.add(block, terms)

    value, by_clipped, by_rest = design.shard.sum(sums).split(sizes)
    columns = model.columns.to(design.rows.device)
    by_log_scale = (by_clipped - by_rest[0] * design.offset[columns]) / design.scale[columns]
    rest = torch.cat([by_log_scale, by_rest]).to(design.solve_device)
    information = None if hessian is None else hessian.total().neg_()
    return Likelihood(float(value), torch.cat([by_location.total(), rest]), information)


class _Hessian:
    """Its blocks on and above the diagonal, for the used location, the scale and the shape."""

    def __init__(
        self, model: LocationScale, design: Design, used: Tensor | None, dtype: torch.dtype
    ) -> None:
        self._model, self._design, self._dtype = model, design, dtype
        is_kept = torch.ones_like(model.vector, dtype=torch.bool)
        self._size = len(is_kept)
        if used is not None:
            is_kept[: design.width] = used
        self._kept = is_kept.nonzero()[:, 0]
        self._used = self._kept[self._kept <= design.width].to(design.rows.device)
        self._sum = design.scale.new_zeros(len(self._kept), len(self._kept))

    def add(self, block: Block, terms: RowTerms) -> None:
        assert terms.location_row is not None and terms.scale_row is not None
        weight, total = block.outcome.row_weight[:, None], self._sum
        by_location, by_scale = terms.location_row * weight, terms.scale_row * weight
        log_scale, shape = len(self._used), len(self._used) + len(self._model.log_scale)
        for rows, z, c in self._model.runs(self._design, block.x, self._used, self._dtype):
            add_gram(total[:log_scale, :log_scale], z, by_location[rows, 0])
            rest = side_by_side([Part(c, by_location[rows, 1])], by_location[rows, 2:])
            add_product(total[:log_scale, log_scale:], z, rest)
            rest = side_by_side([Part(c, by_scale[rows, 1])], by_scale[rows, 2:])
            add_product(total[log_scale:shape, log_scale:], c, rest)
        assert terms.shape_block is not None
        total[shape:, shape:] += terms.shape_block

    def total(self) -> Tensor:
        upper = self._design.shard.sum(self._sum).to(self._design.solve_device)
        return widened(mirrored(upper), self._kept, self._size)


def widened(matrix: Tensor, places: Tensor, size: int) -> Tensor:
    """A square matrix of that size, with ``matrix`` at those rows and columns, and 0 elsewhere."""
    if len(places) == size:
        return matrix
    out = matrix.new_zeros(size, size)
    out[places[:, None], places] = matrix
    return out
