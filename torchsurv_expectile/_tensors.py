"""Arrays as tensors on a device that has float64, their alignment, and exact sums and sorts."""

import math
import sys
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from itertools import combinations
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ._errors import Caution, InputError, Note, listing, warn

CPU = torch.device("cpu")
WITHOUT_FLOAT64 = {"mps"}
# Above this many values, NumPy's faster sort repays the copy that it needs.
_NUMPY_SORT_VALUES = 2**14
# Rounding must not keep a sum that reaches a share exactly on paper from reaching it.
_ALMOST_ONE = 1 - 1e-12


def is_pandas(x: Any, *kinds: str) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(x, tuple(getattr(pandas, kind) for kind in kinds))


def is_frame(x: Any) -> bool:
    """Of pandas, or of any library that speaks Arrow's interchange, such as polars."""
    kind = type(x)
    speaks_arrow = hasattr(kind, "__arrow_c_stream__") or hasattr(kind, "collect_schema")
    return is_pandas(x, "DataFrame") or (speaks_arrow and hasattr(kind, "columns"))


def days_note(name: str) -> str:
    return Note(f"{name} holds time spans, which were read as days.", "spans_read_as_days")


def densified(name: str, values: Any) -> Any:
    """A sparse matrix of SciPy's as an array. Anything else is returned as it is."""
    sparse = sys.modules.get("scipy.sparse")
    if sparse is None or not sparse.issparse(values):
        return values
    try:
        return values.toarray()
    except MemoryError:
        raise InputError(
            f"{name} is sparse, and in the dense form that a fit needs, its shape "
            f"{values.shape} does not fit in memory. Use fewer rows or columns."
        ) from None


def as_tensor(name: str, values: Any) -> Tensor:
    """View a tensor, array, Series or list as a tensor, without a copy where possible."""
    if isinstance(values, Tensor):
        return values if values.layout == torch.strided or values.is_nested else values.to_dense()
    values = densified(name, values)
    if np.ma.is_masked(values):
        values = values.astype(np.float64).filled(np.nan)
    try:
        array = np.asarray(values)
        if array.dtype.kind == "O" and not any(isinstance(v, str) for v in array.flat):
            array = array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers, with none missing: {error}") from error
    if array.dtype.kind == "M":
        raise InputError(f"{name} holds dates. Give durations, such as days.")
    if array.dtype.kind == "m":
        warn(days_note(name))
        array = np.asarray(array / np.timedelta64(1, "D"))
    if array.dtype.kind not in "biuf":
        seen = listing(dict.fromkeys(map(repr, array.ravel()[:1000].tolist())))
        raise InputError(f"{name} must hold numbers; it holds {seen}.")
    return torch.from_numpy(_for_torch(array))


def _for_torch(array: np.ndarray) -> np.ndarray:
    """The array with a dtype and strides that torch can view, copied only if it must be."""
    if array.dtype.kind == "u" or not array.dtype.isnative or array.dtype.itemsize > 8:
        array = array.astype(np.float64)
    if any(stride < 0 or stride % array.itemsize for stride in array.strides):
        array = array.copy()
    if not array.flags.writeable:
        array = np.asarray(_Borrowed(array))
    return array


class _Borrowed:
    """Shows a read-only array (pandas 3 gives them) as writeable, which is all that torch takes.

    The package never writes to its input, so this saves a copy of the features.
    """

    def __init__(self, array: np.ndarray) -> None:
        self.array = array
        self.__array_interface__ = {**array.__array_interface__, "data": (array.ctypes.data, False)}


def as_vector(name: str, values: Any) -> Tensor:
    """One value per row, from shape (n,) or (n, 1)."""
    vector = as_tensor(name, values)
    if vector.ndim == 2 and vector.shape[1] == 1:
        vector = vector[:, 0]
    if vector.ndim != 1:
        raise InputError(f"{name} must have one value per row; got shape {tuple(vector.shape)}.")
    return vector


def exact_device(device: torch.device) -> torch.device:
    """Where float64 work for ``device`` runs: Apple's MPS has no float64."""
    return CPU if device.type in WITHOUT_FLOAT64 else device


def exact(values: Tensor, device: torch.device | None = None) -> Tensor:
    """``values`` in float64, on their own device or the given one."""
    return values.detach().to(exact_device(device or values.device)).to(torch.float64)


def widened(values: Tensor) -> Tensor:
    """The values in float64, as ``exact`` gives them, but with their gradient."""
    return values.to(exact_device(values.device)).to(torch.float64)


def back_to(values: Tensor, device: torch.device) -> Tensor:
    """Return a float64 result to the caller's device, as float32 where it has nothing wider."""
    return (values if exact_device(device) == device else values.float()).to(device)


def constants(values: Sequence[float], like: Tensor) -> Tensor:
    """``like.new_tensor(values)`` for a few numbers, without a copy that a GPU would wait for."""
    if like.is_cpu:
        return like.new_tensor(values)
    return torch.stack([like.new_full((), value) for value in values])


def short_product(left: Tensor, right: Tensor) -> Tensor:
    """left @ right for a short inner axis, with every digit: TF32 would keep three of float32's."""
    if left.dtype == torch.float64:
        return left @ right
    return (left[..., None] * right).sum(-2)


def full_product(left: Tensor, right: Tensor) -> Tensor:
    """The same for a long inner axis, by way of float64. An export keeps the plain product."""
    if exact_device(left.device) != left.device or (left.is_cpu and is_traced()):
        return left @ right
    return (left.double() @ right.double()).to(left.dtype)


def without_autocast(device: torch.device) -> AbstractContextManager[Any]:
    if device.type == "meta":  # it has no autocast, and refuses even to turn it off
        return nullcontext()
    return torch.autocast(device.type, enabled=False)


def is_traced() -> bool:
    """Whether the code is being compiled or exported, so that values cannot be looked at."""
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def count_below(ascending: Tensor, values: Tensor) -> Tensor:
    """``searchsorted``, or while exporting a form of it that ONNX has."""
    if not is_traced():
        return torch.searchsorted(ascending.contiguous(), values.contiguous())
    if ascending.ndim > 1:
        ascending = ascending[..., None, :]
    return (ascending < values[..., None]).sum(-1)


def places_among(ascending: Tensor, values: Tensor, *, right: bool = False) -> Tensor:
    """``searchsorted`` for a vector. Many values are found far sooner once they are in order."""
    if not values.is_cpu or values.ndim != 1 or min(len(ascending), len(values) // 32) < 64:
        return torch.searchsorted(ascending, values.contiguous(), right=right)
    points = values.numpy()
    order, places = points.argsort(), np.empty(len(points), np.int64)
    places[order] = ascending.numpy().searchsorted(points[order], "right" if right else "left")
    return torch.from_numpy(places)


def running_product(values: Tensor) -> Tensor:
    """A vector's cumulative product. It runs on the CPU: CUDA's has no deterministic path."""
    return values.cpu().cumprod(0).to(values.device)


def running_sum(values: Tensor) -> Tensor:
    """Down the rows. Scanning a matrix that way, CUDA would use one thread for each column."""
    if values.ndim == 1 or values.device == CPU:
        return values.cumsum(0)
    return values.T.contiguous().cumsum(1).T


def argsort(values: Tensor, *, overwrite: bool = False) -> Tensor:
    """A stable argsort of a float64 vector without NaN.

    It sorts the bit patterns: torch has a radix sort for integers that is several times faster.
    """
    bits = (values.add_(0.0) if overwrite else values + 0.0).view(torch.int64)  # −0 becomes +0
    # Negative floats grow in magnitude as they fall, so all but their sign bit is flipped.
    bits ^= (bits >> 63).bitwise_and_(torch.iinfo(torch.int64).max)
    return bits.argsort(stable=True)


def bad_rows(bad: Tensor, values: Tensor) -> str:
    """Name the first flagged rows, counted from 0, with their values."""
    rows = bad.nonzero()[:, 0]
    return listing((f"row {i} ({values[i].item():g})" for i in rows[:10].tolist()), len(rows))


def generator(seed: int) -> torch.Generator:
    """Draws are made on the CPU, so that a seed gives the same split on every device."""
    return torch.Generator(CPU).manual_seed(seed)


def quantile_groups(values: Tensor, count: int) -> list[Tensor]:
    """The rows of up to ``count`` groups of about equal size, ascending. Ties stay together."""
    ascending, order = values.sort()
    last = (torch.arange(1, count, device=values.device) * len(values) - 1) // count
    ends = torch.searchsorted(ascending, ascending[last], right=True).tolist()
    return [rows for rows in order.tensor_split(ends) if len(rows)]


def weighted_quantiles(values: Tensor, weight: Tensor, shares: Sequence[float]) -> Tensor:
    """The first values that reach each share of the weight, along the first axis.

    For m shares and ``weight`` of shape (n,), values of shape (n,) give (m,), and (n, p) give (m,
    p).
    """
    if values.is_cpu and values.numel() > _NUMPY_SORT_VALUES and weight.min() == weight.max():
        return _unweighted_quantiles(values, shares)
    ascending, order = values.sort(dim=0)
    reached = running_sum(weight[order])
    total = reached[-1]
    ranks = [(reached < share * total * _ALMOST_ONE).sum(0) for share in shares]
    return ascending.gather(0, torch.stack(ranks))


def _unweighted_quantiles(values: Tensor, shares: Sequence[float]) -> Tensor:
    ranks = [max(math.ceil(share * len(values) * _ALMOST_ONE) - 1, 0) for share in shares]
    columns = np.array(values.numpy().T, order="C")
    columns.sort()  # NumPy's is ten times as fast, since it keeps no order
    return torch.from_numpy(np.ascontiguousarray(columns[..., ranks].T))


def evenly_drawn(total: int, count: int) -> Tensor:
    """One row at random from each of ``count`` equal runs. A fixed stride could follow a cycle."""
    if count >= total:
        return torch.arange(total, device=CPU)
    edges = torch.arange(count + 1, device=CPU) * total // count
    draws = torch.rand(count, generator=generator(0), dtype=torch.float64, device=CPU)
    return edges[:-1] + (draws * edges.diff()).long()


def scattered(places: np.ndarray, salt: int = 0) -> np.ndarray:
    """A number in [0, 1) for each place, as if drawn at random. It is SplitMix64's hash."""
    bits = places.astype(np.uint64) + np.uint64((salt + 1) * 0x9E3779B97F4A7C15 % 2**64)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits ^= bits >> np.uint64(shift)
        bits *= np.uint64(factor)
    return (bits >> np.uint64(11)) / 2.0**53


def check_aligned(**given: Any) -> None:
    warn(*alignment_notes(**given))


def alignment_notes(**given: Any) -> list[str]:
    """Refuse pandas objects whose indexes disagree, or caution where they may still be in order."""
    indexes = {name: v.index for name, v in given.items() if is_pandas(v, "Series", "DataFrame")}
    for (name, index), (other_name, other) in combinations(indexes.items(), 2):
        if len(index) != len(other) or index.equals(other):
            continue
        shared = index.to_flat_index().isin(other.to_flat_index())
        pair = f"{name} and {other_name}"
        remedy = f"Align them, or pass {other_name}.to_numpy() to match rows by position."
        if shared.all():
            raise InputError(f"{pair} have the same index in different orders. {remedy}")
        if not shared.any():
            continue
        difference = (
            f"{pair} have different indexes: only {name} has {index[~shared].tolist()[0]!r}."
        )
        if (~shared).sum() == 1 or not (_counts_rows(index) or _counts_rows(other)):
            raise InputError(f"{difference} {remedy}")
        # That is also what reset_index leaves, with every row in its right place.
        caution = Caution(
            f"{difference} Their rows were matched by position; check that they agree.",
            "unaligned_rows",
        )
        return [caution]
    return []


def _counts_rows(index: Any) -> bool:
    return index.tolist() == list(range(len(index)))
