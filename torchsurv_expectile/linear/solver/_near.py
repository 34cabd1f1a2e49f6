"""A copy of the rows whose residual is near 0: in a small step, only they can change sign."""

from collections.abc import Iterator

import torch
from torch import Tensor

from ...design._design import Design
from ...design._rows import Rows

_MOST_VALUES = 2**24
# Under a normal law, a small share q of the residuals lies within √(π/2) · q deviations of 0.
_MARGIN_PER_SHARE = 1.25
_SPARE_ROOM = 1.3


class NearRows(Rows):
    """About ``share`` of the rows, or none if ``spread`` is 0. A row missed only costs a step."""

    def __init__(self, design: Design, spread: float, share: float) -> None:
        super().__init__(design.width, design.shard, design.rows.device)
        self.is_kept = spread > 0
        share = min(share, _MOST_VALUES / (max(design.width, 1) * design.shard.total))
        self._source = design
        self._room = int(_SPARE_ROOM * share * len(design.shard))
        self._margin = _MARGIN_PER_SHARE * share * spread
        self._indices: list[Tensor] = []
        self._blocks: list[Tensor] = []

    def offer(self, where: slice, x: Tensor, residual: Tensor, weight: Tensor) -> None:
        """Copy the block's rows that are near 0 and have weight, while there is room."""
        if self.is_kept and self._room > 0:
            is_near = (residual.abs() < self._margin) & (weight != 0)
            index = is_near.nonzero()[: self._room, 0]
            self._room -= len(index)
            self._indices.append(index + where.start)
            self._blocks.append(x.index_select(0, index))

    def holds_all_within(self, distance: float) -> bool:
        """Whether every row whose residual was this near 0 is here, in every process."""
        full = torch.tensor([self._room <= 0], dtype=torch.float64, device=self.device)
        return distance < self._margin and not self.shard.sum(full)

    def index(self) -> Tensor:
        """Where the copied rows stand among this process's rows."""
        return torch.cat([torch.zeros(0, dtype=torch.int64, device=self.device), *self._indices])

    def design(self) -> Design:
        return self._source.on_own_blocks(self)

    def blocks(self, shuffle: torch.Generator | None = None) -> Iterator[tuple[int, Tensor]]:
        step = max(1, len(self._blocks) // 8)  # many small blocks would be slow
        offset = 0
        for first in range(0, len(self._blocks), step):
            block = torch.cat(self._blocks[first : first + step])
            yield offset, block
            offset += len(block)
