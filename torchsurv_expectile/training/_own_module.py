"""What the data module does for a user's own Lightning module, which knows nothing of its rows."""

import json
from dataclasses import asdict
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .._errors import InputError
from .._tensors import exact
from ..data._schema import Origin
from ..nn._censored_head import CensoredExpectileHead
from ..nn._imputed_loss import ImputedExpectileLoss
from ..nn._ipcw_loss import IPCWExpectileLoss
from ._checkpoints import rows_identity

# A trained module keeps its encoding under this name, for whichever data module it meets next.
MODULE_ATTRIBUTE = "_torchsurv_expectile_encoding"


class Encoding(NamedTuple):
    """How the training rows were read and standardised. Later rows get the same."""

    origin: Origin
    scaling: Tensor | None
    """Shape (2, p): each term's shift and scale. None if x is not a table."""

    def scaled(self, x: Tensor) -> Tensor:
        """(x − shift) / scale, computed in float64 and given in float32."""
        if self.scaling is None:
            return x
        shift, scale = self.scaling
        if x.shape[1:] != shift.shape:
            raise InputError(f"x must have shape (rows, {len(shift)}); got {tuple(x.shape)}.")
        return (exact(x, shift.device) - shift).div_(scale).float().to(x.device)

    def equals(self, other: "Encoding") -> bool:
        """Whether both are of the same rows, split and horizon."""
        own, theirs = ((rows_identity(e.origin), e.origin.horizon) for e in (self, other))
        if own != theirs or self.scaling is None or other.scaling is None:
            return own == theirs
        return torch.allclose(self.scaling.cpu(), other.scaling.cpu())

    def state(self) -> dict[str, Any]:
        """Plain values, for ``weights_only``. As bits, float64 comes through any map_location."""
        bits = None if self.scaling is None else self.scaling.cpu().view(torch.int64)
        return {"origin": json.dumps(asdict(self.origin)), "scaling": bits}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Encoding":
        bits = state["scaling"]
        scaling = None if bits is None else bits.cpu().view(torch.float64)
        return cls(Origin.restored(json.loads(state["origin"])), scaling)


def uses_weights(module: nn.Module | None) -> bool:
    """Unless the only losses that it holds do without them."""
    parts = [] if module is None else list(module.modules())
    has_weighted = any(isinstance(part, IPCWExpectileLoss) for part in parts)
    others = (CensoredExpectileHead, ImputedExpectileLoss)
    return has_weighted or not any(isinstance(part, others) for part in parts)


def check_same_horizon(module: nn.Module | None, horizon: float | None) -> None:
    """Restricted batches have an event at the horizon, which a head must know to be censoring."""
    if module is None or horizon is None:
        return
    for name, part in module.named_modules():
        is_loss = isinstance(part, IPCWExpectileLoss) and part.horizon is not None
        if (is_loss or isinstance(part, CensoredExpectileHead)) and part.horizon != horizon:
            raise InputError(
                f"The module's {name} has horizon={part.horizon}, but the data module's batches "
                f"end at {horizon:g}. Build it with the data module's horizon."
            )
