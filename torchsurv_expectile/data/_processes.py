"""The processes that fit one cohort together."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
import torch.distributed as dist
from torch import Tensor

from .._errors import InputError
from .._progress import progress
from .._tensors import CPU
from ..design._rows import Shard

_T = TypeVar("_T")
_R = TypeVar("_R")


@dataclass(frozen=True)
class Processes:
    """One process by default; otherwise torch's default process group."""

    rank: int = 0
    size: int = 1
    device: torch.device = CPU

    def sum(self, values: Tensor) -> Tensor:
        total = values.to(self.device).contiguous()
        dist.all_reduce(total)
        return total.to(values.device)

    def shard(self, total: int) -> Shard:
        if self.size == 1:
            return Shard(0, total, total)
        start = total * self.rank // self.size
        stop = total * (self.rank + 1) // self.size
        return Shard(start, stop, total, self.sum, self.gather)

    def gather(self, value: _T) -> list[_T]:
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        dist.all_gather_object(values, value)
        return values

    def map(self, work: Callable[[_T], _R], items: Sequence[_T], label: str) -> list[_R]:
        """Deal out the items, and give every process all the results, or the same refusal."""
        done: list[Any] = []
        for item in progress(items[self.rank :: self.size], label):
            try:
                done.append(work(item))
            except InputError as error:
                done.append(error)
                break
        done_by_rank = self.gather(done)
        results = []
        for k in range(len(items)):
            turn, rank = divmod(k, self.size)
            result = done_by_rank[rank][turn]
            if isinstance(result, InputError):
                raise result
            results.append(result)
        return results
