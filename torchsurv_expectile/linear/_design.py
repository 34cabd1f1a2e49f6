"""The standardised design matrix, applied block by block and never formed.

A coefficient vector θ has one entry per feature, on the standardised scale, and then the intercept.
"""

import copy
from collections.abc import Iterator, Sequence
from functools import cached_property

import torch
from torch import Tensor

from .._errors import InputError
from .._tensors import CPU, exact
from ._products import add_gram, column_sums, times, transposed_times
from ._rows import Rows

MAX_FEATURES = 10_000
# Below this width, the CPU factorises faster than a GPU can launch the many small steps.
_DEVICE_SOLVE_WIDTH = 2_000
# Further than this many standard deviations from 0, a feature loses digits in x·β.
_FAR = 100.0


def check_width(width: int) -> None:
    if width > MAX_FEATURES:
        raise InputError(
            f"There are {width:,} or more features; the solver takes at most {MAX_FEATURES:,}: "
            f"it keeps several p × p matrices, of {8 * width**2 / 1e9:.1f} GB each here. Screen "
            "the features first."
        )


def blocks_of(rows: Rows, values: int = 2**22) -> Iterator[tuple[slice, Tensor]]:
    """Blocks on the working device: of cache size on a CPU, and large enough to fill a GPU."""
    values = values if rows.device.type == "cpu" else 2**25
    step = max(512, values // max(rows.width, 1))
    step -= step % torch.get_num_threads()
    for offset, block in rows.blocks():
        for first in range(0, len(block), step):
            part = block[first : first + step]
            yield slice(offset + first, offset + first + len(part)), part.to(rows.device)


class Design:
    """Rows, centred (with an intercept) and divided by their standard deviations."""

    def __init__(self, rows: Rows, names: Sequence[str], *, centre: bool) -> None:
        self.rows, self.share, self.width = rows, rows.share, rows.width
        self.small = CPU if rows.width < _DEVICE_SOLVE_WIDTH else rows.device
        self.mean, sd = _moments(rows, names)
        self.constant = (sd <= 1e-14 * self.mean.abs()).to(self.small)
        size = torch.where(self.mean == 0, 1, self.mean.abs())
        self.scale = torch.where(self.constant.to(rows.device), size, sd)
        self.shift = self.mean if centre else torch.zeros_like(self.mean)
        self._far = bool((self.shift.abs() > _FAR * self.scale).any())
        # What is left to subtract from the blocks that ``blocks`` yields.
        self._offset = torch.zeros_like(self.shift) if self._far else self.shift

    def on(self, rows: Rows) -> "Design":
        """Other rows, under the same scaling."""
        other = copy.copy(self)
        other.rows, other.share = rows, rows.share
        return other

    def on_own_blocks(self, rows: Rows) -> "Design":
        """Rows taken from ``blocks``, which must not be shifted a second time."""
        other = self.on(rows)
        other._far = False
        return other

    def blocks(self) -> Iterator[tuple[slice, Tensor]]:
        """Blocks in float64. Each may be overwritten by the next: fresh memory is slow."""
        buffer = self.scale.new_empty(0, self.width)
        for where, x in blocks_of(self.rows):
            if self._far or x.dtype != torch.float64:
                if len(buffer) < len(x):
                    buffer = buffer.new_empty(x.shape)
                x = buffer[: len(x)].copy_(x)
            yield where, x.sub_(self.shift) if self._far else x

    def unscale(self, coef: Tensor) -> Tensor:
        """θ, or a stack of them, in the features' original units."""
        slopes = coef[..., :-1] / self.scale.to(coef.device)
        intercept = coef[..., -1] - slopes @ self.shift.to(coef.device)
        return torch.cat([slopes, intercept[..., None]], dim=-1)

    def rescale(self, coef: Tensor) -> Tensor:
        """The inverse of ``unscale``, for one vector."""
        coef = coef.to(self.scale.device)
        return torch.cat([coef[:-1] * self.scale, coef[-1:] + coef[:-1] @ self.shift])

    def fitted(self, coef: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """One pass: each block with its predictions."""
        coef = coef.to(self.rows.device)
        slopes = coef[:-1] / self.scale
        intercept = coef[-1] - slopes @ self._offset
        used = slopes.nonzero()[:, 0]
        sparse = 10 * len(used) <= self.width
        for where, x in self.blocks():
            if sparse:  # reading a few columns moves far less memory
                product = x.gather(1, used.expand(len(x), -1)) @ slopes[used]
            else:
                product = times(x, slopes)
            yield where, x, product.add_(intercept)

    def predict(self, coef: Tensor) -> Tensor:
        """Predictions for the whole cohort."""
        out = self.scale.new_empty(len(self.share))
        for where, _, prediction in self.fitted(coef):
            out[where] = prediction
        return self.share.gather(out)

    def standardised(self, x: Tensor, columns: Tensor) -> Tensor:
        """The chosen columns of a block, where the last column is the intercept's."""
        z = (x - self._offset) / self.scale
        return torch.cat([z, z.new_ones(len(z), 1)], dim=1)[:, columns.to(z.device)]


class VectorSum:
    """Σ vᵢ zᵢ over blocks and processes."""

    def __init__(self, design: Design) -> None:
        self._design = design
        self._sum = design.scale.new_zeros(design.width + 1)

    def add(self, x: Tensor, values: Tensor) -> None:
        self._sum[:-1] += transposed_times(x, values)
        self._sum[-1] += values.sum()

    def total(self) -> Tensor:
        design = self._design
        total = design.share.sum(self._sum)
        total[:-1] = (total[:-1] - total[-1] * design._offset) / design.scale
        return total.to(design.small)


class GramSum:
    """Σ aᵢ uᵢ uᵢᵀ over blocks and processes, where u is z followed by a target."""

    def __init__(self, design: Design) -> None:
        self._design = design

    @cached_property
    def _sum(self) -> Tensor:  # often nothing is added, and a wide design's matrix is large
        return self._design.scale.new_zeros(self._design.width + 2, self._design.width + 2)

    def add(self, x: Tensor, weight: Tensor, target: Tensor) -> int:
        """Add the rows whose weight is not 0, and count them."""
        used, p = weight.nonzero()[:, 0], self._design.width
        step = max(1024 * torch.get_num_threads(), p) if x.is_cpu else len(x)
        for index in used.split(step) if len(used) else ():
            u = x.new_empty(len(index), p + 2)
            torch.sub(x.index_select(0, index), self._design._offset, out=u[:, :p])
            u[:, p], u[:, p + 1] = 1, target.index_select(0, index)
            add_gram(self._sum, u, weight.index_select(0, index))
        return len(used)

    def total(self) -> Tensor:
        design = self._design
        scale = torch.cat([design.scale, design.scale.new_ones(2)])
        return design.share.sum(self._sum).div_(scale).div_(scale[:, None]).to(design.small)


def _moments(rows: Rows, names: Sequence[str]) -> tuple[Tensor, Tensor]:
    """Each feature's mean and sample standard deviation, in one pass that also checks it."""
    sums = torch.zeros(2, rows.width, dtype=torch.float64, device=rows.device)
    origin = None
    for _, x in blocks_of(rows, 2**18):
        origin = exact(x[0]) if origin is None else origin
        centred = (x.double() if x.dtype == torch.bool else x) - origin
        sums[0] += column_sums(centred)
        sums[1] += column_sums(centred.square_())
    if not sums.isfinite().all():
        raise InputError(_unusable_value(rows, names, int((~sums[1].isfinite()).nonzero()[0])))
    own, share = len(rows.share), rows.share
    own_mean = sums[0] if origin is None else origin + sums[0] / own
    mean = share.sum(own_mean * (own / share.total))
    squares = sums[1] - sums[0] ** 2 / max(own, 1) + own * (own_mean - mean) ** 2
    return mean, (share.sum(squares).clamp_min(0) / max(share.total - 1, 1)).sqrt()


def _unusable_value(rows: Rows, names: Sequence[str], column: int) -> str:
    for where, x in blocks_of(rows):
        if len(bad := (~x[:, column].isfinite()).nonzero()):
            return (
                f"x must be finite, but feature {names[column]!r} is {x[bad[0], column].item()} in "
                f"row {rows.share.start + where.start + int(bad[0])}. Drop or impute such rows."
            )
    return f"Feature {names[column]!r} is too large to square. Give it in smaller units."
