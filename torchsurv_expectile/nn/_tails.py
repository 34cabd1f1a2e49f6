"""The tail integrals of a law that changes with every step, in few operations.

Between the points of a grid the logit is taken as linear, where the integrals have a closed form.
``censoring/_completion.py`` is the exact counterpart, for a law that stands still.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..censoring._law import ErrorLaw

_CELLS = 96
# The grid passes the outer knots by this share of their range. The logit is linear from there on.
_MARGIN = 0.25


class Tails(NamedTuple):
    """G(z) = E[(ε − z)₊], with no gradient."""

    grid: Tensor
    cells: Tensor
    """Shape (3, cells): the logit's intercept and slope, and what G adds to that line's own."""
    mean: Tensor
    above: Tensor
    """G at the start of each cell."""

    @classmethod
    def of(cls, law: ErrorLaw) -> "Tails":
        knots = law.knots
        shares = torch.linspace(
            -_MARGIN, 1 + _MARGIN, _CELLS + 1, dtype=knots.dtype, device=knots.device
        )
        grid = torch.lerp(knots[0], knots[-1], shares)
        logit = law.logit(grid).detach()
        slope = ((logit[1:] - logit[:-1]) / (grid[1] - grid[0])).clamp_min(1e-4)
        area = softplus(-logit)
        own = area[:-1] / slope
        # The last cell has no end.
        pieces = torch.cat([own[:-1] - area[1:-1] / slope[:-1], own[-1:]])
        above = pieces.flip(0).cumsum(0).flip(0)
        mean = grid[0] + above[0] - softplus(logit[0]) / slope[0]
        cells = torch.stack([logit[:-1] - slope * grid[:-1], slope, above - own])
        return cls(grid, cells, mean, above)

    def at(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """P(ε > z) and G(z)."""
        place = ((z - self.grid[0]) / (self.grid[1] - self.grid[0])).clamp(0, _CELLS - 1)
        cell = place.nan_to_num().long().flatten()
        start, slope, rest = (part.index_select(0, cell).view_as(z) for part in self.cells)
        odds = torch.addcmul(start, slope, z).neg()
        return odds.sigmoid(), torch.addcdiv(rest, softplus(odds), slope)

    def expectiles(self, tau: Tensor, cap: Tensor | None) -> Tensor:
        """Shape (1, k) for ε; or (n, k) for min(ε, cap), with ``cap`` of shape (n, 1)."""
        starts, lean = self.grid[:-1, None], 2 * tau - 1
        # The expected score falls as the point rises. Newton's steps start from its last cell.
        scores = (1 - tau) * (self.mean - starts) + lean * self.above[:, None]
        point = starts[((scores > 0).sum(0, keepdim=True) - 1).clamp_min(0), 0]
        lost: Tensor | float = 0.0
        if cap is not None:
            point, lost = point.minimum(cap), tau * self.at(cap)[1]
        for _ in range(1 if cap is None else 5):
            survival, above = self.at(point)
            score = (1 - tau) * (self.mean - point) + lean * above - lost
            point = point + score / (1 - tau + lean * survival)
        return point

    def scores(
        self, point: Tensor, tau: Tensor, start: Tensor | None, cap: Tensor | None
    ) -> Tensor:
        """E[a · r] for r = min(ε, cap) − point and a = |τ − 1{r < 0}|, given that ε > start."""
        lost = 0.0 if cap is None else self.at(cap)[1]
        # Beyond the cap no residual is positive.
        upper = self.at(point if cap is None else point.minimum(cap))[1] - lost
        if start is None:
            return (1 - tau) * (self.mean - lost - point) + (2 * tau - 1) * upper
        survival, above = self.at(start)
        survival = survival.clamp_min(1e-30)
        mean = (above - lost) / survival + start - point
        return (1 - tau) * mean + (2 * tau - 1) * torch.where(point > start, upper / survival, mean)
