"""What the two censored expectile losses share: levels, shapes, checks and reduction."""

from collections.abc import Sequence
from typing import Any, Literal, get_args

import torch
from torch import Tensor

from .._errors import InputError, check_choice, check_number
from .._tensors import as_vector, exact_device
from ..censoring._levels import check_levels
from ..censoring._outcome import check_length, check_outcome
from ._exact_state import ExactState

Reduction = Literal["mean", "sum", "none"]


def as_columns(estimate: Tensor, rows: int, levels: int) -> Tensor:
    """``estimate`` with shape (rows, levels). It is never broadcast."""
    if estimate.shape == (rows, levels):
        return estimate
    has_one_per_row = estimate.shape == (rows,) or (rows == 1 and estimate.ndim == 0)
    if levels == 1 and has_one_per_row:
        return estimate.reshape(rows, 1)
    if levels == 1 and estimate.ndim == 2 and len(estimate) == rows:
        raise InputError(
            f"estimate must have shape ({rows}, 1) or ({rows},); got {tuple(estimate.shape)}. If "
            "its columns are expectile levels, take one level, such as estimate[:, 0]."
        )
    raise InputError(
        f"estimate must have shape ({rows}, {levels}), with a row for each subject and a column "
        f"for each level or time asked for; got {tuple(estimate.shape)}."
    )


class CensoredLoss(ExactState):
    """The base of the losses."""

    def __init__(
        self,
        *,
        tau: float | Sequence[float] = 0.5,
        reduction: Reduction = "mean",
        min_time: float | None = None,
        validate: bool = True,
    ) -> None:
        super().__init__()
        check_choice("reduction", reduction, get_args(Reduction))
        self._levels, self._several = check_levels(tau)
        self.reduction = reduction
        self.min_time = None if min_time is None else check_number("min_time", min_time)
        self.validate = validate

    @property
    def tau(self) -> float | tuple[float, ...]:
        return self._levels if self._several else self._levels[0]

    def extra_repr(self) -> str:
        return f"tau={self.tau}, reduction={self.reduction!r}"

    @property
    def _checks(self) -> bool:
        # Checking values reads them on the host, which would break a compiled graph.
        return self.validate and not torch.compiler.is_compiling()

    def _batch(self, estimate: Tensor, event: Any, time: Any) -> tuple[Tensor, Tensor, Tensor]:
        """The estimate as float32 or wider columns, the event as bool, and the time."""
        event, time = as_vector("event", event), as_vector("time", time)
        check_length("event", event, len(time))
        if self._checks:
            check_outcome(event, time, min_time=self.min_time)
        columns = as_columns(estimate, len(time), len(self._levels))
        if not time.is_floating_point():
            time = time.to(exact_device(time.device)).double()
        if self.min_time is not None:
            time = time.clamp_min(self.min_time)
        dtype = torch.promote_types(estimate.dtype, torch.float32)
        return columns.to(dtype), event.to(columns.device).bool(), time

    @staticmethod
    def _log(time: Tensor, like: Tensor) -> Tensor:
        """log(time), taken in the wider of the two types, in ``like``'s type and device."""
        wide = time.to(torch.promote_types(time.dtype, like.dtype))
        return wide.log().to(like.dtype).to(like.device)

    def _reduce(self, losses: Tensor) -> Tensor:
        if self.reduction == "none":
            return losses if self._several else losses[:, 0]
        total = losses.sum()
        return total if self.reduction == "sum" else total / max(len(losses), 1)
