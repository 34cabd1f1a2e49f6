"""The standardised design matrix, applied block by block and never formed."""

import copy
from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from .._devices import uploaded
from .._errors import InputError
from .._tensors import CPU, exact
from ._rows import Rows, TensorRows, column_sums, columns_at, is_by_columns, matrix_vector
from ._terms import INTERCEPT, SLOPES, joined

MAX_FEATURES = 10_000
MAX_WIDE_FEATURES = 100_000
# Below this width, the CPU factorises faster than a GPU can launch the many small steps.
_DEVICE_SOLVE_WIDTH = 2_000
# Further than this many standard deviations from 0, a covariate loses digits in x·β.
_FAR = 100.0
# A standard deviation below this share of the mean is only rounding.
_CONSTANT = 1e-14
# The values in a block. The moments' blocks are smaller, because each is copied and read again.
_CPU_BLOCK_VALUES = 2**22
_MOMENT_BLOCK_VALUES = 2**18
# The least rows in a block, up to ``MAX_FEATURES`` and beyond it.
_FEWEST_ROWS = 512
_FEWEST_WIDE_ROWS = 16
# With at most one slope in this many in use, reading only their columns moves far less memory.
_SPARSE_RATIO = 10


def check_width(width: int) -> None:
    if width > MAX_FEATURES:
        raise InputError(
            f"There are {width:,} or more covariates; the solver takes at most {MAX_FEATURES:,}: "
            f"it keeps several p × p matrices, of {8 * width**2 / 1e9:.1f} GB each here. Screen "
            f"the covariates first. censoring='model' takes {MAX_WIDE_FEATURES:,} on up to 10,000 "
            "rows, with an intercept and the default stderr and spread."
        )


def check_wide_width(width: int) -> None:
    if width > MAX_WIDE_FEATURES:
        raise InputError(
            f"There are {width:,} or more covariates; at most {MAX_WIDE_FEATURES:,} can be fitted. "
            "Screen the covariates first."
        )


def blocks_of(rows: Rows, values: int = _CPU_BLOCK_VALUES) -> Iterator[tuple[slice, Tensor]]:
    """Blocks on the working device, each with its place in the shard.

    On a CPU they hold about ``values`` values, to suit its cache. On a GPU they are as large as its
    memory allows.
    """
    step = _rows_per_block(rows, values)
    for offset, block in rows.blocks():
        parts = [block[first : first + step] for first in range(0, len(block), step)]
        for k, part in enumerate(uploaded(parts, rows.device)):
            start = offset + k * step
            yield slice(start, start + len(part)), part


def _rows_per_block(rows: Rows, cpu_values: int) -> int:
    if rows.device.type != "cpu":
        return max(rows.device_block_rows, _FEWEST_WIDE_ROWS)
    fewest = _FEWEST_ROWS if rows.width <= MAX_FEATURES else _FEWEST_WIDE_ROWS
    count = max(fewest, cpu_values // max(rows.width, 1))
    # The products share a block between the threads only if each gets as many rows.
    threads = torch.get_num_threads()
    return count - count % threads if count >= threads else count


class Design:
    """Rows, centred (with an intercept) and divided by their standard deviations.

    A row x of p covariates stands for z = ((x − shift) / scale, 1), and coefficients θ of shape
    (p + 1,) predict z·θ.

    Attributes:
        mean: Shape (p,), each covariate's mean.
        constant: Shape (p,), whether each covariate is the same in every row.
        scale: Shape (p,), the standard deviations. A constant covariate gets |mean|, or 1 for
            zeros.
        shift: Shape (p,), the means, or zeros if the design is not centred.
        shifts_blocks: Whether ``blocks`` subtracts the shift, as a covariate far from 0 needs.
        offset: Shape (p,), what is left to subtract from the blocks that ``blocks`` yields.
        solve_device: Where sums over the rows go, and the solver's small steps run.
    """

    def __init__(
        self, rows: Rows, names: Sequence[str], *, centre: bool, counts: Tensor | None = None
    ) -> None:
        """``counts`` says how many subjects each row of the cohort stands for."""
        self.rows = rows
        self.shard = rows.shard
        self.width = rows.width
        self.solve_device = CPU if rows.width < _DEVICE_SOLVE_WIDTH else rows.device
        self.mean, sd = rows.known_moments() or _moments(rows, names, counts)
        self.constant = (sd <= _CONSTANT * self.mean.abs()).to(self.solve_device)
        size = torch.where(self.mean == 0, 1, self.mean.abs())
        self.scale = torch.where(self.constant.to(rows.device), size, sd)
        self.shift = self.mean if centre else torch.zeros_like(self.mean)
        self.shifts_blocks = bool((self.shift.abs() > _FAR * self.scale).any())
        self.offset = torch.zeros_like(self.shift) if self.shifts_blocks else self.shift

    def on(self, rows: Rows) -> "Design":
        """Other rows, under the same scaling."""
        other = copy.copy(self)
        other.rows = rows
        other.shard = rows.shard
        return other

    def on_own_blocks(self, rows: Rows) -> "Design":
        """Rows taken from ``blocks``, which must not be shifted a second time."""
        other = self.on(rows)
        other.shifts_blocks = False
        return other

    def blocks(self, most_rows: int | None = None) -> Iterator[tuple[slice, Tensor]]:
        """Blocks in float64. Each may be overwritten by the next: fresh memory is slow."""
        buffer = self.scale.new_empty(0, self.width)
        values = _CPU_BLOCK_VALUES
        if most_rows is not None:
            values = min(2 * values, most_rows * self.width)
        for where, x in blocks_of(self.rows, values):
            if self.shifts_blocks or x.dtype != torch.float64:
                if len(buffer) < len(x):
                    buffer = buffer.new_empty(x.shape)
                x = buffer[: len(x)].copy_(x)
            if self.shifts_blocks:
                x.sub_(self.shift)
            yield where, x

    def unscale(self, coef: Tensor) -> Tensor:
        """θ, or a stack of them, in the covariates' original units."""
        slopes = coef[..., SLOPES] / self.scale.to(coef.device)
        intercept = coef[..., INTERCEPT] - slopes @ self.shift.to(coef.device)
        return joined(slopes, intercept)

    def fitted(
        self, coef: Tensor, most_rows: int | None = None
    ) -> Iterator[tuple[slice, Tensor, Tensor]]:
        """One pass: each block's place in the shard, the block, and its predictions z·θ."""
        slopes, intercept = self._for_blocks(coef.to(self.rows.device))
        used = slopes.nonzero()[:, 0]
        is_sparse = _SPARSE_RATIO * len(used) <= self.width
        for where, x in self.blocks(most_rows):
            product = columns_at(x, used) @ slopes[used] if is_sparse else matrix_vector(x, slopes)
            yield where, x, product.add_(intercept)

    def predict_block(self, x: Tensor, coef: Tensor) -> Tensor:
        """z·θ for a block that ``blocks`` yielded."""
        slopes, intercept = self._for_blocks(coef.to(x.device))
        return matrix_vector(x, slopes).add_(intercept)

    def _for_blocks(self, coef: Tensor) -> tuple[Tensor, Tensor]:
        """The slopes and the intercept for which x·slopes + intercept = z·θ in a block x."""
        slopes = coef[SLOPES] / self.scale
        return slopes, coef[INTERCEPT] - slopes @ self.offset

    def predict(self, coef: Tensor) -> Tensor:
        """Predictions for the whole cohort."""
        out = self.scale.new_empty(len(self.shard))
        for where, _, prediction in self.fitted(coef):
            out[where] = prediction
        return self.shard.gather(out)

    def z_of(self, x: Tensor) -> Tensor:
        """Shape (n, p + 1), for rows x in their original units, such as a sample's."""
        return joined((x - self.shift) / self.scale, 1.0)

    def predict_rows(self, x: Tensor, coef: Tensor) -> Tensor:
        """z·θ for such rows."""
        return self.on(TensorRows(x)).predict(coef)

    def standardised(self, x: Tensor, columns: Tensor) -> Tensor:
        """The chosen columns of z for a block x. They ascend, and are numbered as θ is."""
        columns = columns.to(x.device)
        if len(columns) == self.width + 1:
            if not is_by_columns(x):
                return joined((x - self.offset).div_(self.scale), 1.0)
            z = x.new_ones(self.width + 1, len(x)).T
            torch.sub(x, self.offset, out=z[:, :-1]).div_(self.scale)
            return z
        features = columns[columns < self.width]
        z = columns_at(x, features)
        z.sub_(self.offset[features]).div_(self.scale[features])
        has_intercept = len(features) < len(columns)
        return joined(z, 1.0) if has_intercept else z


def _moments(rows: Rows, names: Sequence[str], counts: Tensor | None) -> tuple[Tensor, Tensor]:
    """Each covariate's mean and sample standard deviation, in one pass that also checks it.

    A process with n rows of mean m adds Σ (x − m)² + n · (m − mean)² to the sum of squares.
    """
    shard = rows.shard
    if counts is None:
        total_size = float(shard.total)
        local_size = float(len(shard))
    else:
        total_size = float(counts.sum())
        counts = shard.local(counts)
        local_size = float(counts.sum())

    origin, sums, squares = _sums_about_first_row(rows, counts)
    if not (sums.isfinite().all() and squares.isfinite().all()):
        column = int((~squares.isfinite()).nonzero()[0])
        raise InputError(_unusable_value(rows, names, column))

    divisor = local_size or 1  # a process may hold no rows
    local_mean = origin + sums / divisor
    mean = shard.sum(local_mean * (local_size / total_size))
    within = squares - sums**2 / divisor
    between = local_size * (local_mean - mean) ** 2
    variance = shard.sum(within + between).clamp_min(0) / max(total_size - 1, 1)
    return mean, variance.sqrt()


def _sums_about_first_row(rows: Rows, counts: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """This process's first row x₀, Σ c (x − x₀) and Σ c (x − x₀)², where c is each row's count.

    Squares about 0 would lose the digits of a covariate that lies far from 0.
    """
    origin, sums, squares = torch.zeros(3, rows.width, dtype=torch.float64, device=rows.device)
    for number, (where, x) in enumerate(blocks_of(rows, _MOMENT_BLOCK_VALUES)):
        if number == 0:
            origin = exact(x[0]).clone()
        centred = (x.double() if x.dtype == torch.bool else x) - origin
        sums += column_sums(centred) if counts is None else counts[where] @ centred
        centred.square_()
        squares += column_sums(centred) if counts is None else counts[where] @ centred
    return origin, sums, squares


def _unusable_value(rows: Rows, names: Sequence[str], column: int) -> str:
    """The message for a covariate whose sum of squares is not finite."""
    for where, x in blocks_of(rows):
        bad_rows = (~x[:, column].isfinite()).nonzero()[:, 0]
        if len(bad_rows):
            row = int(bad_rows[0])
            return (
                f"x must be finite, but covariate {names[column]!r} is {x[row, column].item()} in "
                f"row {rows.shard.start + where.start + row}. Drop or impute such rows."
            )
    return f"Covariate {names[column]!r} is too large to square. Give it in smaller units."
