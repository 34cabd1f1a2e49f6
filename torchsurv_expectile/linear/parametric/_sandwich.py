"""The sandwich covariance of a parametric fit, allowing for the estimated model.

With ψᵢ a row's expected score, sᵢ its score for the model, H the model's information and D the
derivative of Σ ψᵢ with respect to the model, each row's influence is ξᵢ = ψᵢ + D H⁻¹ sᵢ. One pass
sums D and the squares of (ψᵢ, sᵢ), from which those of ξᵢ follow.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...censoring._buckley_james import Expectations
from ...censoring._outcome import Outcome
from ...curves._distribution import ErrorDistribution
from ...design._rows import add_gram, add_product, rows_at
from ...design._sums import ScoreSquares
from ...design._terms import INTERCEPT
from ..solver._solver import Refit, bread_around
from ._expected_loss import ExpectedLoss, ExpectedLossRows, TailTable
from ._likelihood import Block, Part, row_terms, side_by_side, widened
from ._posterior import Mode

# The expected score is differentiated by steps of this size, which leaves about five digits.
_STEP = 1e-5
# The correction for leverage doubles the work, and matters little to a cohort with more values.
_MOST_CORRECTED_VALUES = 2**23
# A variance may be overstated by this factor, which is 5% of a standard error.
_HARMLESS = 1.1
# A pass is saved from this many rows on, if predictions move by this share of the errors' spread.
_LEAST_REUSING_ROWS, _VERY_NEAR = 5_000_000, 0.005


def parametric_sandwich(rows: ExpectedLossRows, mode: Mode, refits: Sequence[Refit]) -> Tensor:
    """The joint covariance of the refits' used coefficients, and then of the model's parameters.

    It is square, with a row for each used coefficient of each level and each entry of the model's
    ``vector``.

    To allow for leverage, each row's location is shifted, and its prediction with it. A prediction
    that is cut at a horizon follows only in part, so the whole shift overstates its errors. Where
    that is harmless it stays, since users rely on those numbers.
    """
    whole = _sandwich(rows, mode, refits, None)
    if rows.horizon is None or not refits or not _corrects_leverage(rows):
        return whole
    partial = _sandwich(rows, mode, refits, rows.horizon)
    return whole if (whole.diagonal() <= _HARMLESS * partial.diagonal()).all() else partial


def _corrects_leverage(rows: ExpectedLossRows) -> bool:
    return rows.design.shard.total * rows.design.width <= _MOST_CORRECTED_VALUES


def _sandwich(
    rows: ExpectedLossRows, mode: Mode, refits: Sequence[Refit], horizon: float | None
) -> Tensor:
    """A prediction follows a shift of its location as far as this ``horizon`` lets it."""
    size = len(mode.free)
    meat, breads, kept = _sums_near(rows, mode, refits) or _summed(rows, mode, refits, horizon)
    covariance = bread_around(meat, breads, refits)
    first = len(covariance) - len(kept)
    places = torch.cat([torch.arange(first, device=meat.device), first + kept])
    return widened(covariance, places, first + size)


class _Summed(NamedTuple):
    meat: Tensor
    breads: list[Tensor]
    kept: Tensor
    """The places, in the model's ``vector``, of the meat's last rows."""


def _summed(
    rows: ExpectedLossRows, mode: Mode, refits: Sequence[Refit], horizon: float | None
) -> _Summed:
    design, sums = rows.design, _Sums(rows, mode, refits)
    for block, expected_loss in rows.blocks():
        sums.add(block, expected_loss, _share_followed(rows, block, horizon))

    # As the inverse information of the weights' own sum.
    model_covariance = sums.model_covariance * rows.outcome.size_per_weight
    derivatives = [design.shard.sum(level.model_derivative) for level in sums.levels]
    influence = _influence(derivatives, model_covariance)
    meat = influence @ sums.squares.total() @ influence.T
    breads = [one.bread if one.has_bread else design.shard.sum(one.bread) for one in sums.levels]
    summed = _Summed(meat, breads, sums.kept)
    if len(refits) == 1 and design.shard.total >= _LEAST_REUSING_ROWS:
        rows.first_sums = rows.first_sums or (mode, refits[0], summed)
    return summed


def _sums_near(rows: ExpectedLossRows, mode: Mode, refits: Sequence[Refit]) -> _Summed | None:
    """A very large cohort's sums for the BIC, if this fit only lacks some idle terms of its pilot.

    The errors then agree with those of a pass of their own to about four digits.
    """
    if rows.first_sums is None or len(refits) != 1:
        return None
    (refit,), (earlier_mode, earlier, (meat, (bread,), kept)) = refits, rows.first_sums
    if earlier_mode is not mode or earlier.tau != refit.tau or (refit.used & ~earlier.used).any():
        return None
    if not earlier.used[INTERCEPT]:  # its score measures the errors' spread
        return None
    step, own = (refit.coef - earlier.coef)[earlier.used].to(meat.device), refit.used[earlier.used]
    variance = meat[len(bread) - 1, len(bread) - 1] / bread[-1, -1] ** 2 * rows.design.shard.total
    if not step @ bread @ step / bread[-1, -1] <= _VERY_NEAR**2 * variance:
        return None
    own = own.to(meat.device)
    both = torch.cat([own, own.new_ones(len(kept))])
    return _Summed(meat[both][:, both], [bread[own][:, own]], kept)


def _share_followed(rows: ExpectedLossRows, block: Block, horizon: float | None) -> Tensor:
    """Shape (n,): how far E[log min(T, h)] moves with the location, which is P(T < h)."""
    if horizon is None:
        return torch.ones_like(block.location)
    return 1 - rows.table.errors.at((math.log(horizon) - block.location) / block.scale)


class _Level:
    """The sums that one refit needs, with k used coefficients and a model of size m."""

    def __init__(
        self, refit: Refit, used: Tensor, model_covariance: Tensor, even: Tensor | None
    ) -> None:
        """``used`` are the model's columns of z, which include the refit's. ``even`` is the Gram
        matrix at τ = 0.5, if it is known.
        """
        self.tau = refit.tau
        self.coef = refit.coef.to(model_covariance.device)
        self._columns = refit.used.to(used.device)[used].nonzero()[:, 0]
        size = len(self._columns)
        self.bread = model_covariance.new_zeros(size, size)
        """Shape (k, k): Σ cᵢ curvatureᵢ zᵢ zᵢᵀ."""
        self.has_bread = False
        if even is not None and refit.tau == 0.5:
            self.bread, self.has_bread = even[refit.used][:, refit.used].to(used.device), True
        self.model_derivative = model_covariance.new_zeros(size, len(model_covariance))
        """Shape (k, m): D."""

    def own(self, z: Tensor) -> Tensor:
        return z if len(self._columns) == z.shape[1] else z[:, self._columns]


class _Sums:
    """All that one pass adds up. Slopes that neither the model nor a refit uses are left out."""

    def __init__(self, rows: ExpectedLossRows, mode: Mode, refits: Sequence[Refit]) -> None:
        design, device = rows.design, rows.design.rows.device
        location, _, _ = rows.model.parts
        is_kept = torch.ones_like(mode.free)
        is_kept[location] = torch.stack([mode.free[location], *(r.used for r in refits)]).any(0)
        self.kept = is_kept.nonzero()[:, 0].to(device)
        """Their places in the model's ``vector``."""
        self._used = self.kept[self.kept <= design.width]
        self._rows = rows
        self.model_covariance = mode.covariance().to(device)[self.kept[:, None], self.kept]
        self.levels = [
            _Level(refit, self._used, self.model_covariance, rows.even_curvature)
            for refit in refits
        ]
        size = sum(len(level.bread) for level in self.levels) + len(self.kept)
        self.squares = ScoreSquares(design, rows.outcome, size)
        self._tables = _nudged_tables(rows.table.errors) if refits else []
        self._corrects_leverage = _corrects_leverage(rows)

    def _runs(self, x: Tensor) -> Iterator[tuple[slice, Tensor, Tensor]]:
        return self._rows.model.runs(self._rows.design, x, self._used, self._rows.dtype)

    def add(self, block: Block, expected_loss: ExpectedLoss, follows: Tensor) -> None:
        terms = row_terms(self._rows.table.errors, block, curvature=self._corrects_leverage)
        weight, start = block.outcome.row_weight, block.where.start
        predictions = [self._rows.design.predict_block(block.x, one.coef) for one in self.levels]
        expected = [
            expected_loss.at(prediction, level.tau)
            for level, prediction in zip(self.levels, predictions, strict=True)
        ]
        by_location = self._add_derivatives(block, predictions, expected) if self.levels else []
        for rows, z, c in self._runs(block.x):
            own = [level.own(z) for level in self.levels]
            for level, features, one in zip(self.levels, own, expected, strict=True):
                if not level.has_bread:
                    add_gram(level.bread, features, weight[rows] * one.curvature[rows])
            scores = [Part(x, one.score[rows]) for x, one in zip(own, expected, strict=True)]
            where = slice(start + rows.start, start + rows.start + len(z))
            self.squares.add(where, with_model(scores, z, c, terms.score[rows]), weight[rows])
            if terms.location_row is not None:
                # A shift of a row's location moves its prediction too.
                shifts = [
                    Part(x, rate[rows] - follows[rows] * one.curvature[rows])
                    for x, rate, one in zip(own, by_location, expected, strict=True)
                ]
                shifted = with_model(shifts, z, c, terms.location_row[rows])
                self.squares.add_apart(shifted.mul_(self._location_noise(z)), weight[rows])

    def _location_noise(self, z: Tensor) -> Tensor:
        """Shape (n, 1): the standard error of each row's fitted location.

        A fit passes nearer to its own rows than the truth does, most of all in a rare level. A
        shift of this size puts back what that took from their scores.
        """
        covariance = self.model_covariance[: z.shape[1], : z.shape[1]].to(z.dtype)
        return ((z @ covariance) * z).sum(1, keepdim=True).clamp_min(0).sqrt()

    def _add_derivatives(
        self, block: Block, predictions: Sequence[Tensor], expected: Sequence[Expectations]
    ) -> list[Tensor]:
        """Add to each level's D, and return its scores' derivatives in the location, each (n,).

        The score of an event that was seen from the start does not depend on the model.
        """
        outcome = block.outcome
        is_plain = outcome.entry is None and outcome.upper is None
        index = (~(outcome.event & is_plain)).nonzero()[:, 0]
        outcome, location, scale = outcome[index], block.location[index], block.scale[index]
        nudged = _nudged_losses(self._rows, self._tables, outcome, location, scale)
        weighted, by_location = [], []
        for level, prediction, one in zip(self.levels, predictions, expected, strict=True):
            point = prediction[index]
            scores = torch.stack([other.at(point, level.tau).score for other in nudged])
            derivatives = (scores - one.score[index]) / _STEP
            weighted.append((derivatives * outcome.row_weight).T)
            by_location.append(torch.zeros_like(prediction).index_copy_(0, index, derivatives[0]))
        for rows, z, c in self._runs(rows_at(block.x, index)):
            for level, derivatives in zip(self.levels, weighted, strict=True):
                by_model = with_model([], z, c, derivatives[rows])
                add_product(level.model_derivative, level.own(z), by_model)
        return by_location


def _nudged_tables(errors: ErrorDistribution) -> list[TailTable]:
    """The model's table after a step in each of its log slopes."""
    steps = _STEP * torch.eye(len(errors.knots), dtype=torch.float64, device=errors.knots.device)
    return [TailTable(ErrorDistribution(errors.knots, errors.log_slopes + step)) for step in steps]


def _nudged_losses(
    rows: ExpectedLossRows,
    tables: Sequence[TailTable],
    outcome: Outcome,
    location: Tensor,
    scale: Tensor,
) -> list[ExpectedLoss]:
    """Some rows' expected losses after a step in the location, the log scale and each log slope."""
    models = [(rows.table, location + _STEP, scale), (rows.table, location, scale * (1 + _STEP))]
    models += [(table, location, scale) for table in tables]
    return [ExpectedLoss(table, outcome, mu, sigma, rows.horizon) for table, mu, sigma in models]


def with_model(parts: list[Part], z: Tensor, c: Tensor, derivatives: Tensor) -> Tensor:
    """The parts, and then derivatives in (location, log scale, shape) as those in the model."""
    own = [Part(z, derivatives[:, 0]), Part(c, derivatives[:, 1])]
    return side_by_side(parts + own, derivatives[:, 2:])


def _influence(derivatives: Sequence[Tensor], model_covariance: Tensor) -> Tensor:
    """The matrix that takes (ψ, s) to (ψ + D H⁻¹ s, H⁻¹ s), given each level's rows of D."""
    no_rows = model_covariance[:0]
    through_model = torch.cat([no_rows, *derivatives]) @ model_covariance
    size = len(through_model) + len(model_covariance)
    influence = torch.eye(size, dtype=model_covariance.dtype, device=model_covariance.device)
    influence[:, len(through_model) :] = torch.cat([through_model, model_covariance])
    return influence
