"""Whole batches by index, which is some thirty times faster than collating rows."""

import math
from collections.abc import Callable, Iterator, Sequence
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from .._tensors import CPU
from ..censoring._outcome import Outcome
from ..censoring._split import generator
from ..design._rows import Rows
from ..nn._inputs import IN_ORDER


def map_batch(change: Callable[[Tensor], Tensor], batch: Sequence[Any]) -> tuple[Any, ...]:
    """Change every tensor of a batch, including those in the dict that may end it."""
    changed: list[Any] = []
    for part in batch:
        if isinstance(part, dict):
            changed.append({name: change(values) for name, values in part.items()})
        else:
            changed.append(change(part))
    return tuple(changed)


def _batch_sizes(rows: int, count: int, size: int, processes: int) -> list[int]:
    """How a process's rows are cut into ``count`` batches: evenly, unless it is the only one."""
    if processes == 1:
        return [min(size, rows - k * size) for k in range(count)]
    return [(k + 1) * rows // count - k * rows // count for k in range(count)]


class Batches:
    """Features and then the outcome's columns, from this process's shard of the rows.

    Every process gets the same number of batches, or DDP would hang, and no row is repeated to
    achieve that. With a ``seed``, the order changes each epoch: blocks from disk are shuffled, and
    so are the rows within each. An epoch passes over the rows as often as it takes to have
    ``least_steps`` batches, and each batch goes through ``convert``.
    """

    def __init__(
        self,
        rows: Rows,
        outcome: Outcome | None,
        size: int,
        *,
        processes: int = 1,
        seed: int | None = None,
        least_steps: int = 1,
        convert: Callable[[Sequence[Tensor]], tuple[Tensor, ...]] = tuple,
    ) -> None:
        self.rows = rows
        self._seed = seed
        self._convert = convert
        self._epoch = 0
        columns = {} if outcome is None else outcome.columns
        self._others = [name for name in columns if name not in IN_ORDER]
        self._columns = [rows.shard.local(column) for column in columns.values()]
        total = rows.shard.total
        count = math.ceil(total / (size * processes))
        self._sizes = _batch_sizes(len(rows.shard), count, size, processes)
        self._passes = math.ceil(least_steps / count)
        self.is_full = count == 1
        self.is_bare = False
        """Whether a batch is x itself, and not a tuple."""
        self.mean_size = total / (count * processes)
        """What a summed loss is divided by, so that rows in a short batch count no more."""
        self.batch_sampler = SimpleNamespace(sampler=self)  # where Lightning looks for set_epoch

    def set_epoch(self, epoch: int) -> None:
        self._epoch = epoch

    def __len__(self) -> int:
        return self._passes * len(self._sizes)

    def __iter__(self) -> Iterator[Any]:
        draws = None
        if self._seed is not None and not self.is_full:
            draws = generator(hash((self._seed, self._epoch, self.rows.shard.start)) % 2**63)
        self._epoch += 1
        for _ in range(self._passes):
            for parts in self._one_pass(draws):
                batch = self._with_others_named(self._convert(parts))
                if not self.is_bare:
                    yield batch
                elif batch:
                    yield batch[0]

    def _with_others_named(self, batch: tuple[Any, ...]) -> tuple[Any, ...]:
        count = len(self._others)
        if not batch or not count:
            return batch
        others = dict(zip(self._others, batch[-count:], strict=True))
        return (*batch[:-count], others)

    def _blocks(
        self, draws: torch.Generator | None
    ) -> Iterator[tuple[list[Tensor], Tensor | None]]:
        """Each block's x and outcome columns, with the order of its rows if they are shuffled."""
        for offset, x in self.rows.blocks(draws):
            columns = [column[offset : offset + len(x)].to(x.device) for column in self._columns]
            order = None
            if draws is not None:
                order = torch.randperm(len(x), generator=draws, device=CPU).to(x.device)
            yield [x, *columns], order

    def _one_pass(self, draws: torch.Generator | None) -> Iterator[Sequence[Tensor]]:
        """Cut the blocks into batches. A batch that spans blocks is joined from a piece of each."""
        blocks = self._blocks(draws)
        used = length = 0
        for size in self._sizes:
            pieces = []
            wanted = size
            while wanted:
                if used == length:
                    block, order = next(blocks)
                    length = len(block[0])
                    used = 0
                stop = min(used + wanted, length)
                pieces.append(_piece(block, order, slice(used, stop)))
                wanted -= stop - used
                used = stop
            if len(pieces) == 1:
                yield pieces[0]
            else:  # with no piece, a process that has run out of rows gets an empty tuple
                yield [torch.cat(parts) for parts in zip(*pieces, strict=True)]


def _piece(block: list[Tensor], order: Tensor | None, rows: slice) -> list[Tensor]:
    if order is None:
        return [tensor[rows] for tensor in block]
    index = order[rows]
    return [tensor.index_select(0, index) for tensor in block]
