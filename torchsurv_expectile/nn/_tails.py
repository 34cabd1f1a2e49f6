"""The tail integrals of a law that changes with every step, in few operations.

Between the points of a grid the logit is taken as linear, where the integrals have a closed form.
``linear/law/_completion.py`` is the exact counterpart, for a law that stands still.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..censoring._law import ErrorLaw

_CELLS = 96
# The grid passes the outer knots by this share of their range. The logit is linear from there on.
_MARGIN = 0.25
# These keep divisions by a cell's slope, and by the chance of outliving a start, finite.
_LEAST_SLOPE = 1e-4
_LEAST_SURVIVAL = 1e-30
# Newton's method starts within a cell of the expectile of ε, but a cap can move that far off.
_STEPS = 1
_CAPPED_STEPS = 5


class Tails(NamedTuple):
    """G(z) = E[(ε − z)₊]."""

    grid: Tensor
    """Shape (cells + 1,): the evenly spaced edges of the cells."""
    cells: Tensor
    """Shape (3, cells): the logit's intercept and slope, and what G adds to that line's own."""
    mean: Tensor
    """E[ε]."""
    above: Tensor
    """G at the start of each cell."""

    @classmethod
    def of(cls, law: ErrorLaw) -> "Tails":
        """Add up G(z) = ∫ P(ε > u) du over u > z, cell by cell from the right.

        If the logit went on as a line of slope b, that integral would be softplus(−logit(z)) / b.
        """
        knots = law.knots
        shares = torch.linspace(
            -_MARGIN, 1 + _MARGIN, _CELLS + 1, dtype=knots.dtype, device=knots.device
        )
        grid = torch.lerp(knots[0], knots[-1], shares)
        logit = law.logit(grid)
        slope = ((logit[1:] - logit[:-1]) / (grid[1] - grid[0])).clamp_min(_LEAST_SLOPE)
        intercept = logit[:-1] - slope * grid[:-1]

        area = softplus(-logit)
        line_from_start = area[:-1] / slope
        # The last cell has no end.
        line_from_end = area[1:-1] / slope[:-1]
        within_cell = torch.cat([line_from_start[:-1] - line_from_end, line_from_start[-1:]])
        above = within_cell.flip(0).cumsum(0).flip(0)

        # E[ε] = z + E[(ε − z)₊] − E[(z − ε)₊] at any z, here the grid's first point.
        below_grid = softplus(logit[0]) / slope[0]
        mean = grid[0] + above[0] - below_grid
        cells = torch.stack([intercept, slope, above - line_from_start])
        return cls(grid, cells, mean, above)

    def detach(self) -> "Tails":
        return Tails(*(part.detach() for part in self))

    def at(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """P(ε > z) and G(z), each in the shape of z."""
        place = ((z - self.grid[0]) / (self.grid[1] - self.grid[0])).clamp(0, _CELLS - 1)
        cell = place.nan_to_num().long().flatten()
        intercept, slope, rest = (part.index_select(0, cell).view_as(z) for part in self.cells)
        survival_logit = torch.addcmul(intercept, slope, z).neg()
        return survival_logit.sigmoid(), torch.addcdiv(rest, softplus(survival_logit), slope)

    def excess(self, z: Tensor) -> Tensor:
        """G(z) alone."""
        _, above = self.at(z)
        return above

    def expectiles(self, tau: Tensor, cap: Tensor | None) -> Tensor:
        """Shape (1, k) for ε; or (n, k) for min(ε, cap), with ``cap`` of shape (n, 1).

        Each is the root e of the expected score,

            (1 − τ) · (E[ε] − e) + (2τ − 1) · G(e) − τ · G(cap).
        """
        starts = self.grid[:-1, None]
        lean = 2 * tau - 1
        # The score falls as e rises. Newton's steps start from the last cell where it is positive.
        start_scores = (1 - tau) * (self.mean - starts) + lean * self.above[:, None]
        cell = ((start_scores > 0).sum(0, keepdim=True) - 1).clamp_min(0)
        point = starts[cell, 0]

        lost_to_cap: Tensor | float = 0.0
        if cap is not None:
            point = point.minimum(cap)
            lost_to_cap = tau * self.excess(cap)
        for _ in range(_STEPS if cap is None else _CAPPED_STEPS):
            survival, above = self.at(point)
            score = (1 - tau) * (self.mean - point) + lean * above - lost_to_cap
            curvature = 1 - tau + lean * survival
            point = point + score / curvature
        return point

    def scores(
        self, point: Tensor, tau: Tensor, start: Tensor | None, cap: Tensor | None
    ) -> Tensor:
        """E[a · r] for r = min(ε, cap) − point and a = |τ − 1{r < 0}|, given that ε > start.

        That is (1 − τ) · E[r] + (2τ − 1) · E[r₊]. ``point`` and the result have shape (n, k),
        ``tau`` has (k,), and ``start`` and ``cap`` have (n, 1).
        """
        lost_to_cap = 0.0 if cap is None else self.excess(cap)
        # Beyond the cap no residual is positive.
        capped_point = point if cap is None else point.minimum(cap)
        mean_positive = self.excess(capped_point) - lost_to_cap
        if start is None:
            mean_residual = self.mean - lost_to_cap - point
        else:
            survival, above = self.at(start)
            survival = survival.clamp_min(_LEAST_SURVIVAL)
            mean_residual = (above - lost_to_cap) / survival + start - point
            # From a start beyond the point, every residual is positive.
            mean_positive = torch.where(point > start, mean_positive / survival, mean_residual)
        return (1 - tau) * mean_residual + (2 * tau - 1) * mean_positive
