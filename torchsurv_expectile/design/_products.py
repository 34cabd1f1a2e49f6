"""Products of a tall block, arranged so that each CPU core keeps its own rows in its own cache.

The plain products either use one core or split the block by columns, and take about twice as long.
"""

import torch
from torch import Tensor

# Wider blocks have enough work in each row for the plain Gram product to be as fast.
_NARROW = 300
# A block of up to this many values is not worth sharing between threads.
_SMALL = 2**15
# A symmetric product in float32 is taken in panels of this many rows, from the diagonal on.
_PANEL = 64
_HAS_ONEDNN = hasattr(torch.ops.mkldnn, "_linear_pointwise")


def _parts(x: Tensor) -> int:
    """Into how many equal runs of rows to split a block: one for each thread, or just one."""
    threads = torch.get_num_threads()
    is_worth_it = x.is_cpu and x.numel() > _SMALL
    splits_evenly = len(x) % threads == 0 and x.is_contiguous()
    return threads if is_worth_it and splits_evenly else 1


def matrix_vector(x: Tensor, vector: Tensor) -> Tensor:
    """x @ vector, for shapes (n, p) and (p,)."""
    parts = _parts(x)
    if parts == 1:
        return x @ vector
    runs = x.unflatten(0, (parts, -1))
    return torch.bmm(vector.expand(parts, 1, -1), runs.mT).view(-1)


def vector_matrix(x: Tensor, vector: Tensor) -> Tensor:
    """vector @ x, for shapes (n,) and (n, p)."""
    parts = _parts(x)
    if parts == 1:
        return vector @ x
    runs = x.unflatten(0, (parts, -1))
    return torch.bmm(vector.view(parts, 1, -1), runs).sum((0, 1))


def column_sums(x: Tensor) -> Tensor:
    runs = x.unflatten(0, (_parts(x), -1))
    return runs.sum(1).sum(0)


def add_gram(total: Tensor, x: Tensor, weight: Tensor) -> None:
    """total += xᵀ diag(weight) x, for shapes (p, p), (n, p) and (n,). x may be in float32."""
    if x.dtype != total.dtype:
        add_product(total, x * weight.to(x.dtype)[:, None], x)
        return
    shared_rows = len(x) - len(x) % torch.get_num_threads()
    parts = _parts(x[:shared_rows]) if x.shape[1] <= _NARROW else 1
    if parts > 1:
        runs = x[:shared_rows].unflatten(0, (parts, -1))
        run_weights = weight[:shared_rows].view(parts, -1, 1)
        total += torch.bmm((runs * run_weights).mT, runs).sum(0)
        x = x[shared_rows:]
        weight = weight[shared_rows:]
    if len(x):
        total.addmm_((x * weight[:, None]).T, x)


def add_product(total: Tensor, left: Tensor, right: Tensor) -> None:
    """total += leftᵀ right, for shapes (p, q), (n, p) and (n, q). Those two may be in float32."""
    if left.dtype == total.dtype:
        total.addmm_(left.T, right)
    else:
        total += _cross(left, right)


def add_squares(total: Tensor, x: Tensor) -> None:
    """total += xᵀ x for an x in float32. Of a wide one, little more than half is computed."""
    product = x.new_zeros(total.shape)
    for first in range(0, x.shape[1], _PANEL):
        rows = slice(first, first + _PANEL)
        product[rows, first:] = _cross(x[:, rows], x[:, first:])
    total += mirrored(product)


def mirrored(upper: Tensor) -> Tensor:
    """The symmetric matrix that has this one's upper triangle."""
    return upper.triu().add_(upper.triu(1).T)


def _cross(left: Tensor, right: Tensor) -> Tensor:
    """leftᵀ right in float32. It is fastest if each column is contiguous.

    On AMD's processors, oneDNN's product is over twice as fast as torch's default one.
    """
    if not (len(left) and _HAS_ONEDNN):
        return left.T @ right
    return torch.ops.mkldnn._linear_pointwise(  # noqa: SLF001
        left.T.contiguous(), right.T.contiguous(), None, "none", [], ""
    )


def has_true_float32() -> bool:
    """Autocast, or a lower ``float32_matmul_precision``, would leave a product three digits."""
    x = torch.arange(2**15, dtype=torch.float64, device="cpu").sin().view(-1, 64)
    single = x.float()
    products = torch.stack([_cross(single, single), (single.T @ single).float()])
    return bool((products - x.T @ x).abs().max() < 1e-3)
