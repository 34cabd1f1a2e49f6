"""Whether a user's loader serves the rows of its dataset as they are.

Both checks look at what the loader gives, since a sampler's class does not tell.
"""

import copy
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
)

from .._errors import Caution, InputError
from .._tensors import CPU, evenly_drawn, exact
from ..censoring._outcome import Outcome
from ..nn._network import unpack

_SHUFFLING = (RandomSampler, SubsetRandomSampler, WeightedRandomSampler)
_LISTS = (list, tuple, range, np.ndarray, Tensor)
_MOST_DATASET_ROWS = 2_000
# Kolmogorov and Smirnov's limit at a level of 0.001, and a gap too small to matter.
_BEYOND_CHANCE, _LEAST_GAP = 1.95, 0.02
# Rows can be told apart by x if nearly every x has one outcome.
_TELLING = 0.95


def _samplers(loader: DataLoader) -> tuple[Any, Any]:
    """What gives a pass's batches, and what gives their rows if that is a plain batch sampler."""
    outer: Any = loader.sampler if loader.batch_sampler is None else loader.batch_sampler
    return outer, outer.sampler if type(outer) is BatchSampler else outer


def drops_rows(loader: DataLoader) -> bool:
    return loader.drop_last or bool(getattr(_samplers(loader)[0], "drop_last", False))


def in_order(loader: DataLoader) -> DataLoader:
    """The loader, if it gives rows in their order, or in that of a list that is its sampler."""
    refusal = InputError(
        "This loader shuffles, reorders or drops rows, so predictions could not be matched to "
        "them. Use shuffle=False and drop_last=False, with no sampler or batch_sampler."
    )
    outer, inner = _samplers(loader)
    if isinstance(inner, _SHUFFLING) or drops_rows(loader):
        raise refusal
    is_listed = inner is not outer and isinstance(inner, _LISTS)
    if is_listed or type(inner) is SequentialSampler or isinstance(loader.dataset, IterableDataset):
        return loader
    batches = list(outer)
    rows = np.concatenate([np.ravel(batch) for batch in batches] or [np.zeros(0)])
    if rows.dtype.kind in "iu" and (rows[1:] <= rows[:-1]).any():
        raise refusal
    fixed = copy.copy(loader)  # the next pass might draw other batches
    name = "sampler" if loader.batch_sampler is None else "batch_sampler"
    vars(fixed).update({name: batches}, persistent_workers=False, _iterator=None)
    return fixed


def row_keys(x: Any, rows: int) -> Tensor:
    """Shape (rows,), on the CPU: numbers that are equal for equal x, however it is padded."""
    keys = torch.zeros(rows, dtype=torch.float64, device=CPU)
    for part in tree_leaves(x):
        if isinstance(part, Tensor) and part.shape[:1] == (rows,) and part.layout == torch.strided:
            keys += exact(part.reshape(rows, -1)[:, :256], CPU).nan_to_num().sin().sum(1)
    return keys.round(decimals=9)


def resampling_notes(loader: Any, keys: Tensor, outcome: Outcome) -> list[str]:
    """A caution if one pass, with these ``row_keys``, favours some outcomes over others.

    It is compared with its own distinct rows, and under a user's sampler with the dataset's.
    """
    if outcome.case_weights is not None:  # they may well undo it
        return []
    served = _signed_times(outcome)
    distinct = np.unique(np.column_stack([keys.cpu().numpy(), served]), axis=0)
    peers = {"dataset": _dataset_outcomes(loader)}
    if len(np.unique(distinct[:, 0])) >= _TELLING * len(distinct):
        peers["distinct rows"] = distinct[:, 1]
    for name, others in peers.items():
        if others is not None and _differ(served, others):
            note = Caution(
                f"The loader's batches have other outcomes than its {name}: "
                f"{(served > 0).mean():.0%} are events, against {(others > 0).mean():.0%}. "
                "Drawing rows by their outcome, as in balancing events, biases risks, times and "
                "scores. Give each row once, with shuffle=True.",
                "resampled_outcomes",
            )
            return [note]
    return []


def _signed_times(outcome: Outcome) -> np.ndarray:
    """Each row's time, which is negative if it was censored."""
    time = exact(outcome.time, CPU).flatten()
    return time.where(outcome.event.cpu().bool().flatten(), -time).numpy()


def _differ(first: np.ndarray, second: np.ndarray) -> bool:
    from scipy import stats

    gap = stats.ks_2samp(first, second, method="asymp").statistic
    return gap > max(_BEYOND_CHANCE * (1 / len(first) + 1 / len(second)) ** 0.5, _LEAST_GAP)


def _dataset_outcomes(loader: Any) -> np.ndarray | None:
    """The signed times of some rows, if a user's sampler stands between them and the batches."""
    if not isinstance(loader, DataLoader) or loader.batch_sampler is None:
        return None
    sampler = _samplers(loader)[1]
    sampler = getattr(getattr(sampler, "dataset", None), "_sampler", sampler)  # Lightning's wrapper
    is_plain = type(sampler) in (SequentialSampler, RandomSampler, SubsetRandomSampler)
    is_listed = loader.batch_size is not None and isinstance(sampler, _LISTS)
    dataset: Any = loader.dataset
    if is_plain or is_listed or isinstance(dataset, IterableDataset):
        return None
    try:
        rows = evenly_drawn(len(dataset), _MOST_DATASET_ROWS).tolist()
        with torch.random.fork_rng(devices=[]):
            outcomes = [unpack(loader.collate_fn([dataset[row]]))[1] for row in rows]
    except (TypeError, LookupError, ValueError):  # its rows go by keys, and not by their places
        return None
    return np.concatenate([_signed_times(outcome) for outcome in outcomes])
