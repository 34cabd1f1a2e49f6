"""The curves of fits to several imputations, as one."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ._curves import Curves, first_reaching


@dataclass(frozen=True)
class PooledCurves(Curves):
    """log H is the mean of the members', where S = exp(−H). The other fields are the first's."""

    members: tuple[Curves, ...] = ()

    @classmethod
    def of(cls, members: Sequence[Curves]) -> "PooledCurves":
        first = members[0]
        return cls(first.errors, first.location, first.scale, first.horizon, members=tuple(members))

    @classmethod
    def joined(
        cls, parts: Sequence[Curves], gather: Callable[[Tensor], Tensor] = lambda rows: rows
    ) -> "PooledCurves":
        members = zip(*(part.members for part in parts if isinstance(part, cls)), strict=True)
        return cls.of([Curves.joined(same, gather) for same in members])

    def __getitem__(self, rows: Tensor | slice) -> "PooledCurves":
        start = None if self.start is None else self.start[rows]
        return replace(self.of([member[rows] for member in self.members]), start=start)

    @property
    def has_one_shape(self) -> bool:
        return False

    def cumulative_hazard(self, log_times: Tensor) -> Tensor:
        logs = [member.cumulative_hazard(log_times).log() for member in self.members]
        return torch.stack(logs).mean(0).exp()

    def log_time_of(self, hazard: Tensor) -> Tensor:
        low, high = torch.stack([member.log_time_of(hazard) for member in self.members]).aminmax(
            dim=0
        )
        return first_reaching(self, hazard, low, high)
