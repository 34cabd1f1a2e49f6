"""Whole batches by index, which is some thirty times faster than collating rows."""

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

_IN_ORDER = ("event", "time", "weights")


def unpack(batch: Any) -> tuple[Any, Outcome]:
    """A batch's features, and its outcome with unchecked values."""
    if isinstance(batch, Mapping) and {"event", "time"} <= batch.keys():
        named = {"weights" if k == "weight" else k: batch[k] for k in OUTCOME_KEYS if k in batch}
        batch = (named_features(batch), None, None, named)
    parts = list(batch) if isinstance(batch, tuple | list) else []
    others = parts.pop() if len(parts) > 3 and isinstance(parts[-1], Mapping) else {}
    if len(parts) not in (3, 4):
        raise InputError(
            "A batch must be (x, event, time) or (x, event, time, weight), or a dict with the "
            "keys x, event and time."
        )
    columns = dict(zip(_IN_ORDER, parts[1:], strict=False)) | dict(others)
    return parts[0], Outcome(**{k: as_vector(k, v) for k, v in columns.items() if v is not None})


def map_batch(change: Callable[[Tensor], Tensor], batch: Sequence[Any]) -> tuple[Any, ...]:
    return tuple(
        {name: change(values) for name, values in part.items()}
        if isinstance(part, dict)
        else change(part)
        for part in batch
    )


class Batches:
    """Features and then the outcome's columns, from this process's shard of the rows.

    Every process gets the same number of batches, or DDP would hang, and no row is repeated to
    achieve that. With a ``seed``, the order changes each epoch: blocks from disk are shuffled, and
    so are the rows within each.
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
        self.rows, self._seed, self._convert, self._epoch = rows, seed, convert, 0
        columns = {} if outcome is None else outcome.columns
        self._others = [name for name in columns if name not in _IN_ORDER]
        self._columns = [rows.shard.local(column) for column in columns.values()]
        own, total = len(rows.shard), rows.shard.total
        count = -(-total // (size * processes))
        if processes == 1:
            self._sizes = [min(size, own - k * size) for k in range(count)]
        else:
            self._sizes = [(k + 1) * own // count - k * own // count for k in range(count)]
        self._passes = -(-least_steps // count)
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
                batch: tuple[Any, ...] = self._convert(parts)
                if batch and (count := len(self._others)):
                    batch = (*batch[:-count], dict(zip(self._others, batch[-count:], strict=True)))
                yield batch

    def _one_pass(self, draws: torch.Generator | None) -> Iterator[Sequence[Tensor]]:
        blocks = self.rows.blocks(draws)
        block: list[Tensor] = []
        order, used, length = None, 0, 0
        for size in self._sizes:
            pieces = []
            while size:
                if used == length:
                    offset, x = next(blocks)
                    used, length = 0, len(x)
                    block = [x, *(c[offset : offset + length].to(x.device) for c in self._columns)]
                    if draws is not None:
                        order = torch.randperm(length, generator=draws, device=CPU).to(x.device)
                run = slice(used, min(used + size, length))
                pieces.append(
                    [t[run] if order is None else t.index_select(0, order[run]) for t in block]
                )
                size, used = size - (run.stop - used), run.stop
            if len(pieces) == 1:
                yield pieces[0]
            else:  # with no piece, a process that has run out of rows gets an empty tuple
                yield [torch.cat(parts) for parts in zip(*pieces, strict=True)]
