"""The sandwich covariance of a completed fit, allowing for the estimated law.

With ψᵢ a row's completed score, sᵢ its score for the law, H the law's information and D the
derivative of Σ ψᵢ with respect to the law, each row's influence is ξᵢ = ψᵢ + D H⁻¹ sᵢ. One pass
sums D and the squares of (ψᵢ, sᵢ), from which those of ξᵢ follow.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...censoring._law import ErrorLaw
from ...design._sums import ScoreSquares
from ..solver._bread import around
from ..solver._solver import Refit
from ._completed import CompletedRows
from ._completion import Completion, TailTable
from ._likelihood import Block, beyond_location, row_terms
from ._posterior import Mode

# The completed score is differentiated by steps of this size, which leaves about five digits.
_STEP = 1e-5
# The correction for leverage doubles the work, and matters little to a cohort with more values.
_MOST_CORRECTED_VALUES = 2**23


def law_sandwich(rows: CompletedRows, mode: Mode, refits: Sequence[Refit]) -> Tensor:
    """The joint covariance of the refits' used coefficients, and then of the law's parameters.

    It is square, with a row for each used coefficient of each level and each entry of the law's
    ``vector``.
    """
    design, errors = rows.design, rows.table.law
    device = design.rows.device
    law_covariance = mode.covariance().to(device)
    location, _, _ = rows.law.parts
    levels = [_Level(refit, law_covariance) for refit in refits]
    tables = _nudged_tables(errors) if levels else []
    size = sum(len(level.columns) for level in levels) + len(law_covariance)
    squares = ScoreSquares(design, rows.outcome, size)
    corrects_leverage = design.shard.total * design.width <= _MOST_CORRECTED_VALUES
    every_column = torch.arange(design.width + 1, device=device)

    for block, completion in rows.blocks():
        z = design.standardised(block.x, every_column)
        mass = block.outcome.mass
        terms = row_terms(errors, block, curvature=corrects_leverage)
        nudged = _nudged_completions(rows, tables, block) if levels else []
        scores, shifts = [], []
        for level in levels:
            score, shift = level.add(block, z, completion, nudged)
            scores.append(score)
            shifts.append(shift)
        squares.add(block.where, torch.cat([*scores, _by_law(block, z, terms.score)], dim=1), mass)
        if terms.location_row is not None:
            # A fit passes nearer to its own rows than the truth does, most of all in a rare level.
            # Put back what the noise of each row's fitted location took from its scores.
            variance = ((z @ law_covariance[location, location]) * z).sum(1, keepdim=True)
            noise = variance.clamp_min(0).sqrt()
            shifts.append(_by_law(block, z, terms.location_row))
            squares.add_apart(torch.cat(shifts, dim=1) * noise, mass)

    law_covariance *= rows.outcome.worth  # as the inverse information of the weights' own sum
    derivatives = [design.shard.sum(level.law_derivative) for level in levels]
    influence = _influence(derivatives, law_covariance)
    meat = influence @ squares.total() @ influence.T
    return around(meat, [design.shard.sum(level.bread) for level in levels], refits)


class _Level:
    """The sums over the rows that one refit needs, with k used coefficients and a law of size m."""

    def __init__(self, refit: Refit, law_covariance: Tensor) -> None:
        self._tau = refit.tau
        self._coef = refit.coef.to(law_covariance.device)
        self.columns = refit.used.nonzero()[:, 0].to(law_covariance.device)
        self.bread = law_covariance.new_zeros(len(self.columns), len(self.columns))
        """Shape (k, k): Σ massᵢ curvatureᵢ zᵢ zᵢᵀ."""
        self.law_derivative = law_covariance.new_zeros(len(self.columns), len(law_covariance))
        """Shape (k, m): D."""

    def add(
        self, block: Block, z: Tensor, completion: Completion, nudged: Sequence[Completion]
    ) -> tuple[Tensor, Tensor]:
        """Add a block to the sums, and return its ψ and the rate at which ψ shifts, each (n, k).

        In that shift a row's prediction and its location under the law move together.
        """
        used_z = z[:, self.columns]
        mass = block.outcome.mass
        prediction = z @ self._coef
        curvature, score, _ = completion.expected(prediction, self._tau)
        nudged_scores = [other.expected(prediction, self._tau).score for other in nudged]
        derivatives = (torch.stack(nudged_scores, dim=1) - score[:, None]) / _STEP
        self.bread.addmm_(used_z.T * (mass * curvature), used_z)
        self.law_derivative.addmm_(used_z.T * mass, _by_law(block, z, derivatives))
        shift = derivatives[:, 0] - curvature
        return used_z * score[:, None], used_z * shift[:, None]


def _nudged_tables(errors: ErrorLaw) -> list[TailTable]:
    """The law's table after a step in each of its log slopes."""
    steps = _STEP * torch.eye(len(errors.knots), dtype=torch.float64, device=errors.knots.device)
    return [TailTable(ErrorLaw(errors.knots, errors.log_slopes + step)) for step in steps]


def _nudged_completions(
    rows: CompletedRows, tables: Sequence[TailTable], block: Block
) -> list[Completion]:
    """The block's completions after a step in the location, the log scale and each log slope."""

    def completion(table: TailTable, location: Tensor, scale: Tensor) -> Completion:
        return Completion(table, block.outcome, location, scale, rows.horizon)

    return [
        completion(rows.table, block.location + _STEP, block.scale),
        completion(rows.table, block.location, block.scale * (1 + _STEP)),
        *(completion(table, block.location, block.scale) for table in tables),
    ]


def _by_law(block: Block, z: Tensor, derivatives: Tensor) -> Tensor:
    """Derivatives in (location, log scale, shape), as those in the law's ``vector``."""
    return torch.cat([z * derivatives[:, :1], beyond_location(block, derivatives)], dim=1)


def _influence(derivatives: Sequence[Tensor], law_covariance: Tensor) -> Tensor:
    """The matrix that takes (ψ, s) to (ψ + D H⁻¹ s, H⁻¹ s), given each level's rows of D."""
    no_rows = law_covariance[:0]
    through_law = torch.cat([no_rows, *derivatives]) @ law_covariance
    size = len(through_law) + len(law_covariance)
    influence = torch.eye(size, dtype=law_covariance.dtype, device=law_covariance.device)
    influence[:, len(through_law) :] = torch.cat([through_law, law_covariance])
    return influence
