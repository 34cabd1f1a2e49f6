"""A law's log likelihood, summed over a cohort, with its gradient and its information."""

from typing import NamedTuple

import torch
from torch import Tensor

from ...censoring._outcome import Outcome
from ...design._design import Design
from ...design._products import add_gram, add_product, mirrored, vector_matrix
from ...design._sums import VectorSum
from ._likelihood import Block, LinearLaw, RowTerms, row_terms
from ._runs import Part, side_by_side


class Likelihood(NamedTuple):
    """A log likelihood, with its derivatives in ``LinearLaw.vector``."""

    value: float
    gradient: Tensor
    information: Tensor | None
    """Minus the Hessian."""


def likelihood(
    law: LinearLaw,
    design: Design,
    outcome: Outcome,
    *,
    curvature: bool,
    used: Tensor | None = None,
    dtype: torch.dtype = torch.float64,
) -> Likelihood:
    """Σ massᵢ ℓᵢ with its gradient, and with ``curvature`` its information, in one pass.

    The information is only for the slopes that are ``used``, and its products are in ``dtype``.
    """
    errors = law.errors.to(design.rows.device)
    by_location = VectorSum(design)
    # These three share a tensor, so that the processes add them up in one exchange.
    sizes = [1, len(law.columns), 1 + len(errors.knots)]
    sums = design.scale.new_zeros(sum(sizes))
    value, by_clipped, by_rest = sums.split(sizes)
    hessian = _Hessian(law, design, used, dtype) if curvature else None
    for block in law.blocks(design, outcome):
        terms, mass = row_terms(errors, block, curvature=curvature), block.outcome.mass
        value += mass.dot(terms.value)
        by_location.add(block.x, mass * terms.score[:, 0])
        if len(law.columns):
            by_clipped += vector_matrix(block.clipped, mass * terms.score[:, 1])
        by_rest += mass @ terms.score[:, 1:]
        if hessian is not None:
            hessian.add(block, terms)

    value, by_clipped, by_rest = design.shard.sum(sums).split(sizes)
    columns = law.columns.to(design.rows.device)
    by_spread = (by_clipped - by_rest[0] * design.offset[columns]) / design.scale[columns]
    rest = torch.cat([by_spread, by_rest]).to(design.solve_device)
    information = None if hessian is None else hessian.total().neg_()
    return Likelihood(float(value), torch.cat([by_location.total(), rest]), information)


class _Hessian:
    """Its blocks on and above the diagonal, for the used location, the spread and the shape."""

    def __init__(
        self, law: LinearLaw, design: Design, used: Tensor | None, dtype: torch.dtype
    ) -> None:
        self._law, self._design, self._dtype = law, design, dtype
        is_kept = torch.ones_like(law.vector, dtype=torch.bool)
        self._size = len(is_kept)
        if used is not None:
            is_kept[: design.width] = used
        self._kept = is_kept.nonzero()[:, 0]
        self._used = self._kept[self._kept <= design.width].to(design.rows.device)
        self._sum = design.scale.new_zeros(len(self._kept), len(self._kept))

    def add(self, block: Block, terms: RowTerms) -> None:
        assert terms.location_row is not None and terms.scale_row is not None
        mass, total = block.outcome.mass[:, None], self._sum
        by_location, by_scale = terms.location_row * mass, terms.scale_row * mass
        spread, shape = len(self._used), len(self._used) + len(self._law.spread)
        for rows, z, c in self._law.runs(self._design, block.x, self._used, self._dtype):
            add_gram(total[:spread, :spread], z, by_location[rows, 0])
            rest = side_by_side([Part(c, by_location[rows, 1])], by_location[rows, 2:])
            add_product(total[:spread, spread:], z, rest)
            rest = side_by_side([Part(c, by_scale[rows, 1])], by_scale[rows, 2:])
            add_product(total[spread:shape, spread:], c, rest)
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
