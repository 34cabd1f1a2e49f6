"""Splitting a cohort: at random with the same share of events in every part, or by a value."""

import torch
from torch import Tensor

from .._tensors import CPU


def generator(seed: int) -> torch.Generator:
    """Draws are made on the CPU, so that a seed gives the same split on every device."""
    return torch.Generator(CPU).manual_seed(seed)


def _shuffled_groups(event: Tensor, seed: int) -> list[Tensor]:
    draws, event = generator(seed), event.cpu()
    groups = [event.nonzero()[:, 0], (~event).nonzero()[:, 0]]
    return [rows[torch.randperm(len(rows), generator=draws, device=CPU)] for rows in groups]


def folds(event: Tensor, count: int, seed: int) -> Tensor:
    """Each row's fold, from 0 to ``count`` − 1."""
    order = torch.cat(_shuffled_groups(event, seed))
    dealt = torch.arange(len(order), device=CPU) % count
    return torch.empty_like(order).scatter_(0, order, dealt).to(event.device)


def held_out(event: Tensor, fraction: float, seed: int) -> Tensor:
    """A mask of about ``fraction`` of the rows. Given two events, each side gets at least one."""
    mask = torch.zeros(len(event), dtype=torch.bool, device=CPU)
    if fraction > 0:
        for rows, least in zip(_shuffled_groups(event, seed), (1, 0), strict=True):
            count = min(max(round(fraction * len(rows)), least), max(len(rows) - 1, 0))
            mask[rows[:count]] = True
    return mask.to(event.device)


def quantile_groups(values: Tensor, count: int) -> list[Tensor]:
    """The rows of up to ``count`` groups of about equal size, ascending. Ties stay together."""
    ascending, order = values.sort()
    last = (torch.arange(1, count, device=values.device) * len(values) - 1) // count
    ends = torch.searchsorted(ascending, ascending[last], right=True).tolist()
    return [rows for rows in order.tensor_split(ends) if len(rows)]
