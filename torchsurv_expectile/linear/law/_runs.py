"""A block's features in short runs of rows, for the products behind curvatures and errors.

Those products are most of a large fit's work. They set its steps and its standard errors, but not
its estimates, whose gradients are always in float64. So where it is safe they are taken in float32,
which is more than twice as fast, and added up in float64.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ...censoring._outcome import Outcome
from ...design._design import Design
from ...design._products import has_true_float32

# On a CPU a run has at least this many rows, and more of them if they are narrow.
_ROWS, _VALUES = 4096, 2**18
# From this many multiplications for a Gram matrix on, float32 is worth its checks.
_COSTLY = 2**30
# Float32 has seven digits, of which a matrix with this condition number leaves more than three.
_WORST_CONDITION = 3e3
# The squares of case weights up to this size, or down to its inverse, are well within its range.
_LARGEST_WEIGHT = 1e8


def product_dtype(design: Design, outcome: Outcome, information: Tensor) -> torch.dtype:
    """From the information of a sample, for the parameters that are fitted."""
    is_costly = design.shard.total * design.width**2 >= _COSTLY
    if not (is_costly and design.rows.device.type == "cpu" and has_true_float32()):
        return torch.float64
    size = information.diagonal().abs().sqrt()
    values = torch.linalg.eigvalsh((information / size / size[:, None]).nan_to_num_(0, 0, 0))
    is_well_conditioned = values[-1] < _WORST_CONDITION * values[0]
    is_in_range = 1 / _LARGEST_WEIGHT < outcome.mass.max() < _LARGEST_WEIGHT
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


def _by_columns(like: Tensor, rows: int, columns: int, dtype: torch.dtype) -> Tensor:
    """An empty matrix. In float32 each column is contiguous, as its products want."""
    if dtype == torch.float32:
        return like.new_empty(columns, rows, dtype=dtype).T
    return like.new_empty(rows, columns, dtype=dtype)


class Part(NamedTuple):
    """Some rows' features, (n, m), and a number that multiplies each row, (n,)."""

    features: Tensor
    values: Tensor


def side_by_side(parts: list[Part], last: Tensor) -> Tensor:
    """The parts' products as columns, and then ``last``, in the features' dtype."""
    widths = [part.features.shape[1] for part in parts]
    like = parts[0].features
    out = _by_columns(like, len(last), sum(widths) + last.shape[1], like.dtype)
    *places, rest = out.split([*widths, last.shape[1]], dim=1)
    for (features, values), place in zip(parts, places, strict=True):
        torch.mul(features, values.to(features.dtype)[:, None], out=place)
    rest.copy_(last)
    return out
