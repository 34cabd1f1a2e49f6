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
from ..solver._solver import Refit
from ..weights._sandwich import around
from ._completed import CompletedRows
from ._completion import Completion, TailTable
from ._likelihood import Block, RowTerms, beyond_location, row_terms
from ._posterior import Mode

# The completed score is differentiated by steps of this size, which leaves about five digits.
_STEP = 1e-5
# The correction for leverage doubles the work, and matters little to a cohort with more values.
_MOST_CORRECTED_VALUES = 2**23


def _nudged(rows: CompletedRows, tables: Sequence[TailTable], block: Block) -> list[Completion]:
    """The block's completions after a step in the location, the log scale and each slope of h."""
    _, _, outcome, location, scale, _ = block
    laws = [(rows.table, location + _STEP, scale), (rows.table, location, scale * (1 + _STEP))]
    laws += [(table, location, scale) for table in tables]
    return [Completion(table, outcome, at, width, rows.horizon) for table, at, width in laws]


def _law_scores(block: Block, z: Tensor, derivatives: Tensor) -> Tensor:
    return torch.cat([z * derivatives[:, :1], beyond_location(block, derivatives)], dim=1)


def law_sandwich(rows: CompletedRows, mode: Mode, refits: Sequence[Refit]) -> Tensor:
    """The joint covariance of the refits' used coefficients, and then of the law's parameters."""
    design, outcome, errors = rows.design, rows.outcome, rows.table.law
    device, inverse = design.rows.device, mode.covariance().to(design.rows.device)
    steps = _STEP * torch.eye(len(errors.knots), dtype=torch.float64, device=device)
    tables = [TailTable(ErrorLaw(errors.knots, errors.log_slopes + s)) for s in steps if refits]
    every, location = torch.arange(design.width + 1, device=device), rows.law.parts[0]
    columns = [refit.used.nonzero()[:, 0].to(device) for refit in refits]
    breads = [inverse.new_zeros(len(index), len(index)) for index in columns]
    gains = [inverse.new_zeros(len(index), len(inverse)) for index in columns]
    squares = ScoreSquares(design, outcome, sum(map(len, columns)) + len(inverse))
    corrects = design.shard.total * design.width <= _MOST_CORRECTED_VALUES
    for block, completion in rows.blocks():
        z, mass = design.standardised(block.x, every), block.outcome.mass
        terms: RowTerms = row_terms(errors, block, curvature=corrects)
        nudged, scores, shifts = _nudged(rows, tables, block) if refits else [], [], []
        for refit, index, bread, gain in zip(refits, columns, breads, gains, strict=True):
            own, prediction = z[:, index], z @ refit.coef.to(device)
            curvature, score, _ = completion.expected(prediction, refit.tau)
            moved = [other.expected(prediction, refit.tau).score for other in nudged]
            derivatives = (torch.stack(moved, dim=1) - score[:, None]) / _STEP
            bread.addmm_(own.T * (mass * curvature), own)
            gain.addmm_(own.T * mass, _law_scores(block, z, derivatives))
            scores.append(own * score[:, None])
            shifts.append(own * (derivatives[:, 0] - curvature)[:, None])
        squares.add(block.where, torch.cat([*scores, _law_scores(block, z, terms.score)], 1), mass)
        if terms.location_row is not None:
            # A fit passes nearer to its own rows than the truth does, most of all in a rare level.
            # Put back what the noise of each row's fitted location took from its scores.
            noise = ((z @ inverse[location, location]) * z).sum(1, keepdim=True).clamp_min(0).sqrt()
            shifts.append(_law_scores(block, z, terms.location_row))
            squares.add_apart(torch.cat(shifts, dim=1) * noise, mass)

    inverse *= outcome.worth  # as the inverse information of the weights' own sum
    gain = torch.cat([design.shard.sum(part) for part in gains] or [inverse[:0]]) @ inverse
    influence = torch.eye(len(gain) + len(inverse), dtype=gain.dtype, device=device)
    influence[:, len(gain) :] = torch.cat([gain, inverse])
    meat = influence @ squares.total() @ influence.T
    return around(meat, [design.shard.sum(bread) for bread in breads], refits)
