"""The parts of a coefficient vector θ: a slope for each term, and then the intercept."""

import torch
from torch import Tensor

SLOPES = slice(None, -1)
INTERCEPT = -1


def joined(slopes: Tensor, intercept: Tensor | float) -> Tensor:
    """θ from its parts, or a stack of them."""
    last = torch.as_tensor(intercept, dtype=slopes.dtype, device=slopes.device)
    return torch.cat([slopes, last.expand(slopes.shape[:-1])[..., None]], dim=-1)
