"""The standardised design matrix, applied block by block and never formed."""

import copy
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .._errors import InputError
from .._tensors import CPU, exact
from ._layout import INTERCEPT, SLOPES, joined
from ._products import column_sums, matrix_vector
from ._rows import Rows

MAX_FEATURES, MAX_WIDE_FEATURES = 10_000, 100_000
# Below this width, the CPU factorises faster than a GPU can launch the many small steps.
_DEVICE_SOLVE_WIDTH = 2_000
# Further than this many standard deviations from 0, a feature loses digits in x·β.
_FAR = 100.0


def check_width(width: int) -> None:
    if width > MAX_FEATURES:
        raise InputError(
            f"There are {width:,} or more features; the solver takes at most {MAX_FEATURES:,}: it "
            f"keeps several p × p matrices, of {8 * width**2 / 1e9:.1f} GB each here. Screen the "
            f"features first. censoring='model' takes {MAX_WIDE_FEATURES:,} on up to 10,000 rows, "
            "with an intercept and the default stderr and spread."
        )


def check_wide_width(width: int) -> None:
    if width > MAX_WIDE_FEATURES:
        raise InputError(
            f"There are {width:,} or more features; at most {MAX_WIDE_FEATURES:,} can be fitted. "
            "Screen the features first."
        )


def blocks_of(rows: Rows, values: int = 2**22) -> Iterator[tuple[slice, Tensor]]:
    """Blocks on the working device: of cache size on a CPU, and large enough to fill a GPU."""
    values = values if rows.device.type == "cpu" else 2**25
    step = max(512 if rows.width <= MAX_FEATURES else 16, values // max(rows.width, 1))
    step = step - step % torch.get_num_threads() or step
    for offset, block in rows.blocks():
        for first in range(0, len(block), step):
            part = block[first : first + step]
            yield slice(offset + first, offset + first + len(part)), part.to(rows.device)


class Design:
    """Rows, centred (with an intercept) and divided by their standard deviations."""

    def __init__(
        self, rows: Rows, names: Sequence[str], *, centre: bool, counts: Tensor | None = None
    ) -> None:
        """``counts`` says how many subjects each row of the cohort stands for."""
        self.rows, self.shard, self.width = rows, rows.shard, rows.width
        self.solve_device = CPU if rows.width < _DEVICE_SOLVE_WIDTH else rows.device
        self.mean, sd = _moments(rows, names, counts)
        self.constant = (sd <= 1e-14 * self.mean.abs()).to(self.solve_device)
        size = torch.where(self.mean == 0, 1, self.mean.abs())
        self.scale = torch.where(self.constant.to(rows.device), size, sd)
        self.shift = self.mean if centre else torch.zeros_like(self.mean)
        self.shifts_blocks = bool((self.shift.abs() > _FAR * self.scale).any())
        # What is left to subtract from the blocks that ``blocks`` yields.
        self.offset = torch.zeros_like(self.shift) if self.shifts_blocks else self.shift

    def on(self, rows: Rows) -> "Design":
        """Other rows, under the same scaling."""
        other = copy.copy(self)
        other.rows, other.shard = rows, rows.shard
        return other

    def on_own_blocks(self, rows: Rows) -> "Design":
        """Rows taken from ``blocks``, which must not be shifted a second time."""
        other = self.on(rows)
        other.shifts_blocks = False
        return other

    def blocks(self, most_rows: int = 2**22) -> Iterator[tuple[slice, Tensor]]:
        """Blocks in float64. Each may be overwritten by the next: fresh memory is slow."""
        buffer = self.scale.new_empty(0, self.width)
        for where, x in blocks_of(self.rows, min(2**22, most_rows * self.width)):
            if self.shifts_blocks or x.dtype != torch.float64:
                if len(buffer) < len(x):
                    buffer = buffer.new_empty(x.shape)
                x = buffer[: len(x)].copy_(x)
            yield where, x.sub_(self.shift) if self.shifts_blocks else x

    def unscale(self, coef: Tensor) -> Tensor:
        """θ, or a stack of them, in the features' original units."""
        slopes = coef[..., SLOPES] / self.scale.to(coef.device)
        intercept = coef[..., INTERCEPT] - slopes @ self.shift.to(coef.device)
        return joined(slopes, intercept)

    def fitted(
        self, coef: Tensor, most_rows: int = 2**22
    ) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """One pass: each block with its predictions."""
        coef = coef.to(self.rows.device)
        slopes = coef[SLOPES] / self.scale
        intercept = coef[INTERCEPT] - slopes @ self.offset
        used = slopes.nonzero()[:, 0]
        sparse = 10 * len(used) <= self.width
        for where, x in self.blocks(most_rows):
            if sparse:  # reading a few columns moves far less memory
                product = x.gather(1, used.expand(len(x), -1)) @ slopes[used]
            else:
                product = matrix_vector(x, slopes)
            yield where, x, product.add_(intercept)

    def predict_block(self, x: Tensor, coef: Tensor) -> Tensor:
        coef = coef.to(x.device)
        slopes = coef[SLOPES] / self.scale
        return matrix_vector(x, slopes).add_(coef[INTERCEPT] - slopes @ self.offset)

    def predict(self, coef: Tensor) -> Tensor:
        """Predictions for the whole cohort."""
        out = self.scale.new_empty(len(self.shard))
        for where, _, prediction in self.fitted(coef):
            out[where] = prediction
        return self.shard.gather(out)

    def standardised(self, x: Tensor, columns: Tensor) -> Tensor:
        """The chosen columns of a block, which ascend and are numbered as θ is."""
        columns = columns.to(x.device)
        if len(columns) == self.width + 1:
            return joined((x - self.offset).div_(self.scale), 1.0)
        slopes = columns[columns < self.width]
        z = x.index_select(1, slopes).sub_(self.offset[slopes]).div_(self.scale[slopes])
        return z if len(slopes) == len(columns) else joined(z, 1.0)


def _moments(rows: Rows, names: Sequence[str], counts: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each feature's mean and sample standard deviation, in one pass that also checks it."""
    shard, origin = rows.shard, None
    sums = torch.zeros(2, rows.width, dtype=torch.float64, device=rows.device)
    own, total = float(len(shard)), float(shard.total)
    if counts is not None:
        total, counts = float(counts.sum()), shard.local(counts)
        own = float(counts.sum())
    for where, x in blocks_of(rows, 2**18):
        origin = exact(x[0]) if origin is None else origin
        centred = (x.double() if x.dtype == torch.bool else x) - origin
        sums[0] += column_sums(centred) if counts is None else counts[where] @ centred
        centred.square_()
        sums[1] += column_sums(centred) if counts is None else counts[where] @ centred
    if not sums.isfinite().all():
        raise InputError(_unusable_value(rows, names, int((~sums[1].isfinite()).nonzero()[0])))
    own_mean = sums[0] if origin is None else origin + sums[0] / (own or 1)
    mean = shard.sum(own_mean * (own / total))
    squares = sums[1] - sums[0] ** 2 / (own or 1) + own * (own_mean - mean) ** 2
    return mean, (shard.sum(squares).clamp_min(0) / max(total - 1, 1)).sqrt()


def _unusable_value(rows: Rows, names: Sequence[str], column: int) -> str:
    for where, x in blocks_of(rows):
        if len(bad := (~x[:, column].isfinite()).nonzero()):
            return (
                f"x must be finite, but feature {names[column]!r} is {x[bad[0], column].item()} in "
                f"row {rows.shard.start + where.start + int(bad[0])}. Drop or impute such rows."
            )
    return f"Feature {names[column]!r} is too large to square. Give it in smaller units."
