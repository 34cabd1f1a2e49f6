"""Whole batches by index, which is some thirty times faster than collating rows."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import SimpleNamespace
from typing import Any

import torch
from torch import Tensor

from .._errors import InputError
from .._tensors import CPU, as_vector
from ..censoring._outcome import Outcome
from ..censoring._split import generator
from ..design._rows import Rows
from ..nn._inputs import OUTCOME_KEYS, named_features

# These columns of an outcome follow x in a batch. Any others come after them, in a dict.
_IN_ORDER = ("event", "time", "weights")
_RENAMED = {"weight": "weights"}


def unpack(batch: Any) -> tuple[Any, Outcome]:
    """A batch's features, and its outcome with unchecked values."""
    if isinstance(batch, Mapping) and {"event", "time"} <= batch.keys():
        named = {_RENAMED.get(key, key): batch[key] for key in OUTCOME_KEYS if key in batch}
        return named_features(batch), _outcome_of(named)
    parts = list(batch) if isinstance(batch, tuple | list) else []
    ends_with_dict = len(parts) > 3 and isinstance(parts[-1], Mapping)
    others = parts.pop() if ends_with_dict else {}
    if len(parts) not in (3, 4):
        raise InputError(
            "A batch must be (x, event, time) or (x, event, time, weight), or a dict with the "
            "keys x, event and time."
        )
    x, *in_order = parts
    columns = dict(zip(_IN_ORDER, in_order, strict=False))
    return x, _outcome_of(columns | dict(others))


def _outcome_of(columns: dict[str, Any]) -> Outcome:
    given = {name: values for name, values in columns.items() if values is not None}
    return Outcome(**{name: as_vector(name, values) for name, values in given.items()})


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
        self._others = [name for name in columns if name not in _IN_ORDER]
        self._columns = [rows.shard.local(column) for column in columns.values()]
        total = rows.shard.total
        count = math.ceil(total / (size * processes))
        self._sizes = _batch_sizes(len(rows.shard), count, size, processes)
        self._passes = math.ceil(least_steps / count)
        self.is_full = count == 1
        self.mean_size = total / (count * processes)
        """What a summed loss is divided by, so that rows in a short batch count no more."""
        self.batch_sampler = SimpleNamespace(sampler=self)  # where Lightning looks for set_epoch

    def set_epoch(self, epoch: int) -> None:
        self._epoch = epoch

    def __len__(self) -> int:
        return self._passes * len(self._sizes)

    def __iter__(self) -> Iterator[tuple[Tensor, ...]]:
        draws = None
        if self._seed is not None and not self.is_full:
            draws = generator(hash((self._seed, self._epoch, self.rows.shard.start)) % 2**63)
        self._epoch += 1
        for _ in range(self._passes):
            for parts in self._one_pass(draws):
                yield self._with_others_named(self._convert(parts))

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
