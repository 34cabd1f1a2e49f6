"""Sources of row blocks, and fast products of such a block.

The solver cannot tell memory from disk, or one process from many. The products keep each CPU
core's rows in its own cache. The plain ones use one core or split the block by columns, and take
about twice as long.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._devices import free_memory
from .._tensors import exact_device
from ..censoring._outcome import Outcome

# A selection with at most this many values is copied, to save reading its source on every pass.
_COPIED_VALUES = 2**23
# On the CPU, a larger one is picked from its source in blocks of this many values.
_PICKED_VALUES = 2**20
# A GPU's work on a block takes at most this many float64 values for each of a row's covariates, and
# this many more for the row itself. A test holds both to what a fit really takes.
_WORK_PER_FEATURE, _WORK_PER_ROW = 20, 120
# It may take a quarter of the free memory, up to this many bytes: larger blocks are no faster.
_MOST_BLOCK_BYTES = 2**31
# Wider blocks have enough work in each row for the plain Gram product to be as fast.
_NARROW = 300
# A block of up to this many values is not worth sharing between threads.
_SMALL = 2**15
# A symmetric product in float32 is taken in panels of this many rows, from the diagonal on.
_PANEL = 64
_ROUND_ROWS = 512
_HAS_ONEDNN = hasattr(torch.ops.mkldnn, "_linear_pointwise")


def _alone(values: Tensor) -> Tensor:
    """The sum across processes when there is only one."""
    return values


def _only(value: Any) -> list[Any]:
    return [value]


@dataclass(frozen=True)
class Shard:
    """The run of a cohort's rows that this process holds, and how to sum across processes."""

    start: int
    stop: int
    total: int
    sum: Callable[[Tensor], Tensor] = _alone
    collect: Callable[[Any], list[Any]] = _only
    """Every process's value, in their order."""

    def __len__(self) -> int:
        return self.stop - self.start

    @property
    def is_alone(self) -> bool:
        return self.sum is _alone

    def local(self, values: Tensor) -> Tensor:
        """This process's part of values that have one row for each of the cohort's."""
        return values[self.start : self.stop]

    def gather(self, values: Tensor) -> Tensor:
        """Every process's values, one per row of the cohort."""
        if self.is_alone:
            return values
        whole = values.new_zeros(self.total, *values.shape[1:])
        whole[self.start : self.stop] = values
        return self.sum(whole)


class Rows(ABC):
    """This process's shard of a covariate matrix, and the device that works on it."""

    def __init__(self, width: int, shard: Shard, device: torch.device) -> None:
        self.width = width
        self.shard = shard
        self.device = exact_device(device)

    @abstractmethod
    def blocks(self, shuffle: torch.Generator | None = None) -> Iterator[tuple[int, Tensor]]:
        """Blocks of any size, type and device, each with its first row's place in the shard.

        They come in order, unless ``shuffle`` is given.
        """

    def outcome_at(self, where: slice, outcome: Outcome) -> Outcome:
        """The outcome at ``where`` in the shard, which must lie in the block that was read last."""
        return outcome[self.shard.start + where.start : self.shard.start + where.stop]

    def observed_at(self, where: slice, outcome: Outcome) -> Outcome:
        """As ``outcome_at``, for an outcome that is not cut at the fit's horizon."""
        return self.outcome_at(where, outcome)

    def places_at(self, where: slice) -> np.ndarray:
        """Numbers that those same rows have on every pass, in whatever order the blocks come."""
        return self.shard.start + np.arange(where.start, where.stop)

    def narrowed(self, is_used: Tensor) -> "Rows":
        """For work that reads only the columns that this mask marks. The others may be 0."""
        return self

    def known_moments(self) -> tuple[Tensor, Tensor] | None:
        """Each column's mean and standard deviation, if they need no pass over the rows."""
        return None

    @cached_property
    def device_block_rows(self) -> int:
        """The rows in a block on a GPU. It never changes, so every pass has the same blocks."""
        room = min(free_memory(self.device) // 4, _MOST_BLOCK_BYTES)
        return room // (8 * (_WORK_PER_FEATURE * self.width + _WORK_PER_ROW))

    def resident(self) -> "Rows":
        """These rows in their GPU's memory, if they take under half of what is free."""
        if self.device.type == "cpu" or not self._fit_on_device(8):
            return self
        x = torch.empty(len(self.shard), self.width, dtype=torch.float64, device=self.device)
        for offset, block in self.blocks():
            x[offset : offset + len(block)] = block
        return TensorRows(x, self.shard)

    def _fit_on_device(self, bytes_each: int) -> bool:
        return 2 * bytes_each * len(self.shard) * self.width < free_memory(self.device)

    def select(self, index: Tensor) -> "Rows":
        """The cohort's rows at ``index``, which ascends and may repeat."""
        chosen = _Selection(self, index)
        if len(index) * self.width > _COPIED_VALUES:
            return chosen
        parts = [block for _, block in chosen.blocks()]
        x = torch.cat(parts) if parts else torch.zeros(0, self.width, device=self.device)
        return TensorRows(x, chosen.shard, self.device)


class TensorRows(Rows):
    """Rows in memory. Without a ``shard`` they are the whole cohort."""

    def __init__(
        self, x: Tensor, shard: Shard | None = None, device: torch.device | None = None
    ) -> None:
        if shard is None:
            shard = Shard(start=0, stop=len(x), total=len(x))
        super().__init__(x.shape[1], shard, device or x.device)
        self.x = x.detach()

    def blocks(self, shuffle: torch.Generator | None = None) -> Iterator[tuple[int, Tensor]]:
        yield 0, self.x

    def resident(self) -> Rows:
        if self.x.device == self.device or not self._fit_on_device(self.x.element_size()):
            return self
        return TensorRows(self.x.to(self.device), self.shard)


class _Selection(Rows):
    """Some rows of a source, which are picked from its blocks on every pass."""

    def __init__(self, source: Rows, index: Tensor) -> None:
        start, stop = _positions(index, source.shard.start, source.shard.stop)
        shard = replace(source.shard, start=start, stop=stop, total=len(index))
        super().__init__(source.width, shard, source.device)
        self._source = source
        self._index = index[start:stop] - source.shard.start

    def blocks(self, shuffle: torch.Generator | None = None) -> Iterator[tuple[int, Tensor]]:
        is_on_cpu = self.device.type == "cpu"
        step = max(1, _PICKED_VALUES // max(self.width, 1) if is_on_cpu else self.device_block_rows)
        for offset, block in self._source.blocks(shuffle):
            start, stop = _positions(self._index, offset, offset + len(block))
            for first in range(start, stop, step):
                index = self._index[first : min(first + step, stop)] - offset
                yield first, rows_at(block, index.to(block.device))


def _positions(index: Tensor, start: int, stop: int) -> list[int]:
    """The bounds of the run of an ascending ``index`` whose values lie in [start, stop)."""
    return torch.searchsorted(index, index.new_tensor([start, stop])).tolist()


def _parts(x: Tensor) -> int:
    """Into how many equal runs of rows to split a block: one for each thread, or just one."""
    threads = torch.get_num_threads()
    is_worth_it = x.is_cpu and x.numel() > _SMALL
    splits_evenly = len(x) % threads == 0 and x.is_contiguous()
    return threads if is_worth_it and splits_evenly else 1


def is_by_columns(x: Tensor) -> bool:
    """Whether each column is contiguous, as in a data frame or in rows from a file."""
    return x.stride(0) == 1 and x.stride(1) > 1


def rows_at(x: Tensor, index: Tensor) -> Tensor:
    """x[index], read in the order in which x lies in memory."""
    if is_by_columns(x):
        return x.T.gather(1, index.expand(x.shape[1], -1)).T
    return x.index_select(0, index)


def columns_at(x: Tensor, index: Tensor) -> Tensor:
    """x[:, index], likewise."""
    if is_by_columns(x):
        return x.T.index_select(0, index).T
    return x.gather(1, index.expand(len(x), -1))


def matrix_vector(x: Tensor, vector: Tensor) -> Tensor:
    """x @ vector, for shapes (n, p) and (p,)."""
    parts = _parts(x)
    if parts == 1:
        return x @ vector
    runs = x.unflatten(0, (parts, -1))
    return torch.bmm(vector.expand(parts, 1, -1), runs.mT).view(-1)


def vector_matrix(x: Tensor, vector: Tensor) -> Tensor:
    """vector @ x, for shapes (n,) and (n, p)."""
    parts = _parts(x)
    if parts == 1:
        return vector @ x
    runs = x.unflatten(0, (parts, -1))
    return torch.bmm(vector.view(parts, 1, -1), runs).sum((0, 1))


def column_sums(x: Tensor) -> Tensor:
    runs = x.unflatten(0, (_parts(x), -1))
    return runs.sum(1).sum(0)


def add_gram(total: Tensor, x: Tensor, weight: Tensor) -> None:
    """total += xᵀ diag(weight) x, for shapes (p, p), (n, p) and (n,). x may be in float32."""
    if x.dtype != total.dtype:
        add_product(total, x * weight.to(x.dtype)[:, None], x)
        return
    shared_rows = len(x) - len(x) % torch.get_num_threads()
    parts = _parts(x[:shared_rows]) if x.shape[1] <= _NARROW else 1
    if parts > 1:
        runs = x[:shared_rows].unflatten(0, (parts, -1))
        run_weights = weight[:shared_rows].view(parts, -1, 1)
        total += torch.bmm((runs * run_weights).mT, runs).sum(0)
        x = x[shared_rows:]
        weight = weight[shared_rows:]
    if len(x):
        total.addmm_((x * weight[:, None]).T, x)


def add_product(total: Tensor, left: Tensor, right: Tensor) -> None:
    """total += leftᵀ right, for shapes (p, q), (n, p) and (n, q). Those two may be in float32."""
    if left.dtype == total.dtype:
        total.addmm_(left.T, right)
    else:
        total += _cross(left, right)


def add_squares(total: Tensor, x: Tensor) -> None:
    """total += xᵀ x for an x in float32. Of a wide one, little more than half is computed."""
    product = x.new_zeros(total.shape)
    for first in range(0, x.shape[1], _PANEL):
        rows = slice(first, first + _PANEL)
        product[rows, first:] = _cross(x[:, rows], x[:, first:])
    total += mirrored(product)


def mirrored(upper: Tensor) -> Tensor:
    """The symmetric matrix that has this one's upper triangle."""
    return upper.triu().add_(upper.triu(1).T)


def _cross(left: Tensor, right: Tensor) -> Tensor:
    """leftᵀ right in float32. It is fastest if each column is contiguous.

    On AMD's processors, oneDNN's product is over twice as fast as torch's default one. It keeps
    memory for each shape that it has seen, so it gets only round numbers of rows.
    """
    most = len(left) - len(left) % _ROUND_ROWS
    if not (most and _HAS_ONEDNN):
        return left.T @ right
    product = torch.ops.mkldnn._linear_pointwise(  # noqa: SLF001
        left[:most].T.contiguous(), right[:most].T.contiguous(), None, "none", [], ""
    )
    return product if most == len(left) else product + left[most:].T @ right[most:]


def has_true_float32() -> bool:
    """Autocast, or a lower ``float32_matmul_precision``, would leave a product three digits."""
    x = torch.arange(2**15, dtype=torch.float64, device="cpu").sin().view(-1, 64)
    single = x.float()
    products = torch.stack([_cross(single, single), (single.T @ single).float()])
    return bool((products - x.T @ x).abs().max() < 1e-3)
