"""A copy of the rows whose residual is near 0: in a small step, only they can change sign."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ...design._design import Design
from ...design._rows import Rows

_MOST_VALUES = 2**24


class NearRows(Rows):
    """About ``share`` of the rows, or none if ``spread`` is 0. A row missed only costs a step."""

    def __init__(self, design: Design, spread: float, share: float) -> None:
        super().__init__(design.width, design.shard, design.rows.device)
        self.is_kept = spread > 0
        share = min(share, _MOST_VALUES / (design.width * design.shard.total))
        self._source, self._room = design, int(1.3 * share * len(design.shard))
        self._margin = 1.25 * share * spread  # that share, under a normal law
        self._indices: list[Tensor] = []
        self._blocks: list[Tensor] = []

    def offer(self, where: slice, x: Tensor, residual: Tensor, weight: Tensor) -> None:
        if self.is_kept and self._room > 0:
            index = ((residual.abs() < self._margin) & (weight != 0)).nonzero()[: self._room, 0]
            self._room -= len(index)
            self._indices.append(index + where.start)
            self._blocks.append(x.index_select(0, index))

    def holds_all_within(self, distance: float) -> bool:
        """Whether every row whose residual was this near 0 is here, in every process."""
        full = torch.tensor([self._room <= 0], dtype=torch.float64, device=self.device)
        return distance < self._margin and not self.shard.sum(full)

    def index(self) -> Tensor:
        return torch.cat([torch.zeros(0, dtype=torch.int64, device=self.device), *self._indices])

    def design(self) -> Design:
        return self._source.on_own_blocks(self)

    def blocks(self, shuffle: torch.Generator | None = None) -> Iterator[tuple[int, Tensor]]:
        offset, step = 0, max(1, len(self._blocks) // 8)
        for first in range(0, len(self._blocks), step):  # many small blocks would be slow
            block = torch.cat(self._blocks[first : first + step])
            yield offset, block
            offset += len(block)
