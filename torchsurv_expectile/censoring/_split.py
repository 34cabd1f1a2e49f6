"""Splitting a cohort: at random with the same share of events in every part, or by a value."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._tensors import CPU, running_sum
from ._outcome import Outcome


def generator(seed: int) -> torch.Generator:
    """Draws are made on the CPU, so that a seed gives the same split on every device."""
    return torch.Generator(CPU).manual_seed(seed)


def _shuffled_units(outcome: Outcome, seed: int) -> tuple[list[Tensor], Tensor | slice]:
    """Those with an event and those without, and each row's unit: itself, or its cluster."""
    draws, event = generator(seed), outcome.event.cpu()
    unit: Tensor | slice = slice(None)
    if outcome.cluster is not None:
        labels, codes = outcome.cluster.cpu().unique(return_inverse=True)
        event = torch.zeros_like(labels, dtype=torch.bool).index_fill_(0, codes[event], True)
        unit = codes
    groups = [event.nonzero()[:, 0], (~event).nonzero()[:, 0]]
    return [rows[torch.randperm(len(rows), generator=draws, device=CPU)] for rows in groups], unit


def folds(outcome: Outcome, count: int, seed: int) -> Tensor:
    """Each row's fold, from 0 to ``count`` − 1."""
    groups, unit = _shuffled_units(outcome, seed)
    order = torch.cat(groups)
    dealt = torch.arange(len(order), device=CPU) % count
    return torch.empty_like(order).scatter_(0, order, dealt)[unit].to(outcome.event.device)


def held_out(outcome: Outcome, fraction: float, seed: int) -> Tensor:
    """A mask of about ``fraction`` of the rows. Given two events, each side gets at least one."""
    if fraction == 0:
        return torch.zeros_like(outcome.event)
    groups, unit = _shuffled_units(outcome, seed)
    mask = torch.zeros(sum(map(len, groups)), dtype=torch.bool, device=CPU)
    for rows, least in zip(groups, (1, 0), strict=True):
        count = min(max(round(fraction * len(rows)), least), max(len(rows) - 1, 0))
        mask[rows[:count]] = True
    return mask[unit].to(outcome.event.device)


def bootstrap_sample(outcome: Outcome, draws: torch.Generator) -> tuple[Tensor, Outcome]:
    """Ascending rows and their outcome. It draws whole clusters, and counted subjects singly."""
    device, size = outcome.event.device, len(outcome)
    if outcome.cluster is not None:
        labels, unit = outcome.cluster.cpu().unique(return_inverse=True)
        drawn = torch.randint(len(labels), labels.shape, generator=draws, device=CPU)
        repeats = drawn.bincount(minlength=len(labels))[unit]
        index = torch.arange(size, device=CPU).repeat_interleave(repeats).to(device)
    elif outcome.case_weights is not None and outcome.has_counts:
        counts = outcome.case_weights.cpu().numpy()
        seed = int(torch.randint(2**31, (), generator=draws, device=CPU))
        drawn = outcome.time.new_tensor(
            np.random.default_rng(seed).multinomial(int(counts.sum()), counts / counts.sum())
        )
        index = drawn.nonzero()[:, 0]
        return index, replace(outcome, case_weights=drawn)[index]
    else:
        index = torch.randint(size, (size,), generator=draws, device=CPU).sort().values.to(device)
    return index, outcome[index]


def quantile_groups(values: Tensor, count: int) -> list[Tensor]:
    """The rows of up to ``count`` groups of about equal size, ascending. Ties stay together."""
    ascending, order = values.sort()
    last = (torch.arange(1, count, device=values.device) * len(values) - 1) // count
    ends = torch.searchsorted(ascending, ascending[last], right=True).tolist()
    return [rows for rows in order.tensor_split(ends) if len(rows)]


def weighted_quantiles(values: Tensor, mass: Tensor, shares: Sequence[float]) -> Tensor:
    """The first values that reach each share of the mass, along the first axis."""
    if values.is_cpu and values.numel() > 2**14 and mass.min() == mass.max():
        ranks = [max(math.ceil(share * len(mass) * (1 - 1e-12)) - 1, 0) for share in shares]
        columns = np.array(values.numpy().T, order="C")
        columns.sort()  # NumPy's is ten times as fast, since it keeps no order
        return torch.from_numpy(np.ascontiguousarray(columns[..., ranks].T))
    ascending, order = values.sort(dim=0)
    reached = running_sum(mass[order])
    places = [(reached < share * reached[-1] * (1 - 1e-12)).sum(0) for share in shares]
    return ascending.gather(0, torch.stack(places))


def spread_out(total: int, count: int) -> Tensor:
    """One row at random from each of ``count`` equal runs. A fixed stride could follow a cycle."""
    if count >= total:
        return torch.arange(total, device=CPU)
    edges = torch.arange(count + 1, device=CPU) * total // count
    draws = torch.rand(count, generator=generator(0), dtype=torch.float64, device=CPU)
    return edges[:-1] + (draws * edges.diff()).long()
