"""A head's options, and their form as a tensor, which safetensors and the like keep."""

import struct
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._errors import check_count, check_number
from ..censoring._levels import check_levels

_MOST_CUTS = 100
# The tensor starts with this, by which it is told from memory that was never written.
_MARK = b"tse head"
_DEFAULTS = {"levels": (0.5,), "horizon": None, "min_time": None}


class Settings(NamedTuple):
    levels: tuple[float, ...]
    several: bool
    horizon: float | None
    min_time: float | None
    validate: bool
    cuts: int = 0

    @classmethod
    def checked(
        cls,
        tau: float | Sequence[float],
        horizon: float | None,
        min_time: float | None,
        validate: bool,
        cuts: int,
    ) -> "Settings":
        return cls(
            *check_levels(tau),
            horizon=None if horizon is None else check_number("horizon", horizon),
            min_time=None if min_time is None else check_number("min_time", min_time),
            validate=bool(validate),
            cuts=check_cuts(cuts),
        )

    def as_tensor(self, like: Tensor) -> Tensor:
        """The bytes of the float64 values, each as one number of ``like``'s floating type.

        Whole numbers below 256 survive a cast to half precision, and an average of equal states.
        """
        numbers = (self.cuts, self.horizon or 0, self.min_time or 0, *self.levels)
        return like.new_tensor(list(_MARK + struct.pack(f"<{len(numbers)}d", *numbers)))

    def stored_in(self, tensor: Tensor) -> "Settings | None":
        """These settings with the values that the tensor holds, or None if it holds none."""
        values = tensor.detach().to("cpu").flatten().float().round().to(torch.uint8)
        content = bytes(values.tolist())
        if not content.startswith(_MARK) or len(content) % 8 or len(content) < 40:
            return None
        _, cuts, horizon, min_time, *levels = struct.unpack(f"<{len(content) // 8}d", content)
        return self._replace(
            levels=tuple(levels), horizon=horizon or None, min_time=min_time or None, cuts=int(cuts)
        )

    def completed_by(self, stored: "Settings") -> "Settings":
        """With the stored value of each setting that was left at its default."""
        unset = [name for name, value in _DEFAULTS.items() if getattr(self, name) == value]
        return self._replace(**{name: getattr(stored, name) for name in unset})

    def differing_from(self, other: "Settings") -> str:
        """Such as "tau=0.2, horizon=500"; empty if there is no difference."""
        tau = self.levels[0] if len(self.levels) == 1 else list(self.levels)
        shown = {"levels": f"tau={tau}", "cuts": f"cuts={self.cuts}"}
        shown |= {name: f"{name}={getattr(self, name)}" for name in ("horizon", "min_time")}
        return ", ".join(
            text for name, text in shown.items() if getattr(self, name) != getattr(other, name)
        )


def check_cuts(cuts: int) -> int:
    check_number("cuts", check_count("cuts", cuts, 0), or_equal=True, below=_MOST_CUTS + 1)
    return int(cuts)
