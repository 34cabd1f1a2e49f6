"""Products of a tall block, arranged so that each CPU core keeps its own rows in its own cache.

The plain products either use one core or split the block by columns, and take about twice as long.
"""

import torch
from torch import Tensor

# Wider blocks have enough work in each row for the plain Gram product to be as fast.
_NARROW = 300


def _parts(x: Tensor) -> int:
    threads = torch.get_num_threads()
    split = x.is_cpu and x.numel() > 2**15 and len(x) % threads == 0 and x.is_contiguous()
    return threads if split else 1


def matrix_vector(x: Tensor, vector: Tensor) -> Tensor:
    """x @ vector."""
    if (parts := _parts(x)) == 1:
        return x @ vector
    return torch.bmm(vector.expand(parts, 1, -1), x.unflatten(0, (parts, -1)).mT).view(-1)


def vector_matrix(x: Tensor, vector: Tensor) -> Tensor:
    """vector @ x."""
    if (parts := _parts(x)) == 1:
        return vector @ x
    return torch.bmm(vector.view(parts, 1, -1), x.unflatten(0, (parts, -1))).sum((0, 1))


def column_sums(x: Tensor) -> Tensor:
    return x.unflatten(0, (_parts(x), -1)).sum(1).sum(0)


def add_gram(total: Tensor, x: Tensor, weight: Tensor) -> None:
    """total += xᵀ diag(weight) x."""
    even = len(x) - len(x) % torch.get_num_threads()
    if x.shape[1] <= _NARROW and (parts := _parts(x[:even])) > 1:
        split = x[:even].unflatten(0, (parts, -1))
        total += torch.bmm((split * weight[:even].view(parts, -1, 1)).mT, split).sum(0)
        x, weight = x[even:], weight[even:]
    if len(x):
        total.addmm_((x * weight[:, None]).T, x)
