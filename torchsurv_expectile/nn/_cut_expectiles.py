"""The expectiles of a head with cuts, where each row has a law of its own."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._tensors import constants, count_below

# The grid runs a little beyond the law's knots, by this share of their range.
_CELLS, _MARGIN = 32, 0.1
# From there the logit is nearly linear, and the grid goes on until it has risen by these amounts.
_RISES = (0.4, 0.8, 1.25, 1.8, 2.4, 3.1, 4.0, 5.0, 6.5, 9.0)
# The last cell ends where the cumulative hazard has risen by this much, and nothing is left.
_LAST_RISE = 30.0
_LEAST = 1e-12
# Newton's method starts at the near end of the expectile's cell, which may be a long one.
_STEPS = 3


class Hazards(NamedTuple):
    z: Tensor
    """Points in units of ε."""
    own: Tensor
    """The law's own cumulative hazard there."""


def grid_of(knots: Tensor, log_slopes: Tensor) -> Tensor:
    """The values of z at which every row's law is looked at."""
    shares = torch.linspace(
        -_MARGIN, 1 + _MARGIN, _CELLS + 1, dtype=knots.dtype, device=knots.device
    )
    inner = torch.lerp(knots[0], knots[-1], shares)
    return torch.cat([inner, inner[-1] + constants(_RISES, knots) / log_slopes[-1].exp()])


class RowSurvival:
    """S = exp(−H) for each row, with the cumulative hazard H taken as linear between N nodes."""

    def __init__(self, grid: Hazards, cuts: Hazards, changes: Tensor, log_slopes: Tensor) -> None:
        """At each of the ``cuts``, (n, K + 1), the multiplier changes by ``changes``. So

        H = own + Σⱼ changeⱼ · (own − own at cut j)₊.
        """
        self._slopes = log_slopes.exp()
        # Beyond the grid the law's own H is linear, so there the cuts are the only nodes needed.
        self._nodes = _joined(grid.z, cuts.z, _LAST_RISE / self._slopes[-1])
        own = _joined(grid.own, cuts.own, _LAST_RISE)
        later = torch.arange(len(grid.z), own.shape[1] - 1, device=own.device)
        first = torch.where(cuts.own > grid.own[-1], later, count_below(grid.own, cuts.own))
        gained = torch.zeros_like(own).scatter_add_(1, first, changes).cumsum(1)
        before = torch.zeros_like(own).scatter_add_(1, first, changes * cuts.own).cumsum(1)
        self._logs = before - (gained + 1) * own
        """log S, of shape (n, N)."""

    def expectiles(self, levels: Sequence[float], cap: Tensor | None) -> Tensor:
        """Shape (n, k), of U = min(ε, cap), where ``cap`` has shape (n, 1) or is infinite.

        With A(z) = E[min(ε, z)], each is the root e of the expected score, which falls as e rises:

            τ · (E[U] − A(e)) − (1 − τ) · (e − A(e)).
        """
        nodes, logs = self._nodes, self._logs
        rises = (logs[:, :-1] - logs[:, 1:]).clamp_min(_LEAST)
        reach = nodes.diff() / rises
        survival = logs.exp()
        areas = _area(survival[:, :-1], survival[:, 1:], rises, reach)
        # E[(z − ε)₊] at the first node is about H there, over the logit's slope.
        first = nodes[:, :1] + logs[:, :1] / self._slopes[0]
        if cap is None and tuple(levels) == (0.5,):
            return first + areas.sum(1, keepdim=True)
        means = torch.cat([first, areas], dim=1).cumsum(1)

        def within(cell: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
            """S(z) and A(z), for z in these cells or before the first."""
            start, at_start, cell_reach = (t.gather(1, cell) for t in (nodes, survival, reach))
            rise = (z - start).clamp_min(0) / cell_reach.clamp_min(_LEAST)
            at_z = at_start * (-rise).exp()
            mean = means.gather(1, cell) + _area(at_start, at_z, rise, cell_reach)
            return at_z, mean + (z - start).clamp_max(0)

        tau, last_cell = constants(levels, nodes), nodes.shape[1] - 2
        mean = means[:, -1:]
        if cap is not None:
            _, mean = within((count_below(nodes, cap) - 1).clamp(0, last_cell), cap)
        # A node is the expectile at the level (z − A) / (z − A + E[U] − A), which rises with z.
        with torch.no_grad():
            below = (nodes - means).clamp_min_(_LEAST)
            node_levels = below / (mean - means).clamp_min_(0).add_(below)
        cell = (count_below(node_levels, tau.expand(nodes.shape[0], -1)) - 1).clamp(0, last_cell)
        point = nodes.gather(1, cell)
        for _ in range(_STEPS):
            at_point, mean_below = within(cell, point)
            score = tau * (mean - mean_below) - (1 - tau) * (point - mean_below)
            point = point + score / (1 - tau + (2 * tau - 1) * at_point)
        return point


def _area(at_start: Tensor, at_end: Tensor, rise: Tensor, reach: Tensor) -> Tensor:
    """Under S, across a cell in which H has this ``rise`` and the slope 1 / ``reach``.

    It is (S at the start − S at the end) · reach, in a form that keeps its digits where S is level.
    """
    return (at_start + at_end) * (rise / 2).tanh() * reach


def _joined(shared: Tensor, of_rows: Tensor, last_step: Tensor | float) -> Tensor:
    """Shape (n, N), ascending: the shared values, each row's later ones, and one step more."""
    later = of_rows.maximum(shared[-1])
    rows = shared.expand(later.shape[0], -1)
    return torch.cat([rows, later, later[:, -1:] + last_step], dim=1)
