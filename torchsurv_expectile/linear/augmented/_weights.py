"""Each row's signed weights in the augmented loss, from working models that use its covariates.

The weights are the steps of the row's curve φ. The step at its own event stays at that time, and
the rest of each interval's lie at the mean time of the interval's events.
"""

import copy
from collections.abc import Collection
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..._errors import InputError
from ..._tensors import exact
from ...censoring._at_risk import AtRisk
from ...censoring._augmented import (
    MOST_UNBINNED,
    censoring_floor,
    horizon_cautions,
)
from ...censoring._counts import tally_of
from ...censoring._kaplan_meier import kaplan_meier
from ...censoring._outcome import Outcome, Tally
from ...censoring._weights import martingale_residuals, strata_of
from ...design._design import Design, blocks_of
from ...design._rows import Rows
from ...design._sample import Sample, parametric_sample_size, sample_of
from ...design._terms import Terms
from ..solver._damped_newton import CentredRows
from ..stages._groups import two_valued
from ._curve import Clock, GridModel, Residuals, grid_of
from ._dropout import Dropout
from ._survival import SurvivalModel

# Of more columns than this, the working models get only those that clearly matter.
_MOST_COLUMNS = 200
# A design of a few flags has a censoring curve for each of its cells, if they have this many rows.
_MOST_CELLS, _LEAST_CELL_ROWS = 8, 20
# Beyond this many rows the grid has half as many intervals, which saves time and memory.
_MOST_FINE_ROWS = 250_000
# On a CPU, the curves of this many rows stay in the cache.
_RUN_ROWS = 8_192
_LEAST_SURVIVAL = 1e-6
# More weights than this are kept in float32.
_MOST_EXACT_VALUES = 2**22


class _Stratum(NamedTuple):
    dropout: Dropout
    residuals: Residuals
    least_followed: Tensor
    """Shape (K,): the stratum's Ḡ at the end of each interval, over the floor of G."""


class WorkingModels:
    """The parametric model of survival, and in each stratum a ridge Cox model of censoring.

    Both are fitted to the ``sample``. The curves of censoring, and one last step of their slopes,
    are the whole cohort's. Without covariates, both models are Kaplan-Meier's curves.
    """

    def __init__(
        self, rows: Rows, outcome: Outcome, sample: Sample, terms: Terms, horizon: float
    ) -> None:
        self.horizon = horizon
        seen = sample.outcome.censored_at(horizon)
        self._columns = worth_using(sample.x, seen)
        x = sample.x[:, self._columns]
        coarseness = 1 if rows.shard.total <= _MOST_FINE_ROWS else 2
        self._grid = grid = grid_of(seen, 0.0, [horizon], coarseness)
        binned, is_large = outcome, rows.shard.total > MOST_UNBINNED
        if is_large and not isinstance(outcome, Tally):
            has_strata = outcome.strata is not None
            binned = tally_of([outcome], horizon, has_strata=has_strata).to(rows.device)
        curve = kaplan_meier(binned.censored_at(horizon))
        self.times = pad(_mean_times(Clock.of(curve, grid, horizon), grid), (0, 1), value=horizon)
        """Shape (K + 1,): where each interval's weight lies, and then the horizon."""
        self._marginal = curve.at(grid).clamp_min(_LEAST_SURVIVAL)
        self.survival: SurvivalModel | None = None
        """None without covariates, or if it cannot be fitted. Kaplan-Meier's curve stands in."""
        with suppress(InputError):
            self.survival = SurvivalModel(x, seen, terms, grid) if x.shape[1] else None
        self._model = None if self.survival is None else self.survival.on_grid

        self._cells = _cells_of(x) if outcome.strata is None else None
        self._floor = censoring_floor(outcome)
        if self._cells is not None:
            binned = self._by_cell(rows, outcome, is_large=is_large)
        groups = {code: binned[own] for code, own in strata_of(binned)}
        sampled = self._with_strata(x, sample.outcome.restricted(horizon))
        dropouts = self._dropouts(x if self._cells is None else x[:, :0], sampled, groups)
        self._strata = {k: self._stratum(group, dropouts[k]) for k, group in groups.items()}
        if not sample.is_whole and len(self._centred.varies):
            self._refine(rows, outcome)
        floored, is_modelled = self._floored_share(sample), self.survival is not None
        self.cautions = horizon_cautions(binned, horizon, floored, is_modelled=is_modelled)

    @classmethod
    def of(
        cls, rows: Rows, outcome: Outcome, terms: Terms | None, horizon: float
    ) -> "WorkingModels":
        """On the sample that a linear fit would draw. Without ``terms``, x is not looked at."""
        outcome = outcome.to(rows.device)
        if terms is None:
            sample = Sample(outcome.time.new_empty(len(outcome), 0), outcome, None)
            return cls(rows, outcome, sample, Terms.each_alone([]), horizon)
        design = Design(rows, terms.names, centre=True, counts=outcome.counts)
        sample = sample_of(rows, outcome, parametric_sample_size(rows.width), design)
        return cls(rows, outcome, sample, terms, horizon)

    def under(self, model: GridModel) -> "WorkingModels":
        """The same with another model of survival."""
        other = copy.copy(self)
        other._model = model  # noqa: SLF001
        return other

    def _used(self, x: Tensor) -> Tensor:
        if not len(self._columns):  # x need not be a table
            return self.times.new_empty(len(x), 0)
        return exact(x if len(self._columns) == x.shape[1] else x[:, self._columns])

    def _cell_of(self, x: Tensor) -> Tensor:
        assert self._cells is not None
        return (x[:, None] != self._cells).sum(2).argmin(1)

    def _with_strata(self, x: Tensor, outcome: Outcome) -> Outcome:
        if self._cells is None:
            return outcome
        return replace(outcome, strata=self._cell_of(x))

    def _by_cell(self, rows: Rows, outcome: Outcome, *, is_large: bool) -> Outcome:
        """The cohort's outcome, or its tally, with the design's cells as strata."""
        if is_large:
            parts = (
                self._with_strata(self._used(x), rows.observed_at(where, outcome))
                for where, x in blocks_of(rows)
            )
            tally = tally_of(parts, self.horizon, rows.shard.collect, has_strata=True)
            return tally.to(rows.device)
        codes = [self._cell_of(self._used(block)) for _, block in blocks_of(rows)]
        none = outcome.time.new_zeros(0, dtype=torch.int64)
        return replace(outcome, strata=rows.shard.gather(torch.cat([none, *codes])))

    def _dropouts(self, x: Tensor, sampled: Outcome, codes: Collection[int]) -> dict[int, Dropout]:
        """Each stratum's model of censoring. If none has a slope, they need not read x again."""
        self._centred = centred = CentredRows(x, sampled.row_weight)
        dropouts = {}
        for code in codes:
            own = slice(None) if sampled.strata is None else sampled.strata == code
            dropouts[code] = Dropout(
                centred.z[own],
                sampled[own],
                centred.precision,
                sampled.size_per_weight,
                tunes_ridge=True,
            )
        if x.shape[1] and not any(dropout.slopes.any() for dropout in dropouts.values()):
            return self._dropouts(x[:, :0], sampled, codes)
        return dropouts

    def _stratum(self, outcome: Outcome, dropout: Dropout) -> _Stratum:
        followed = kaplan_meier(outcome.restricted(self.horizon), of_censoring=True)
        least_followed = followed.before(self._grid[1:]) / self._floor
        at_risk = AtRisk(outcome.censored_at(self.horizon), has_counts=outcome.has_counts)
        total = float(outcome.row_weight.sum())
        bounds = least_followed.clamp_min(1)
        residuals = Residuals(at_risk, self._grid, self.horizon, dropout, total, bounds)
        return _Stratum(dropout, residuals, least_followed)

    def _refine(self, rows: Rows, outcome: Outcome) -> None:
        """Move the models of censoring from the sample to the cohort, in one pass."""
        tallies = {code: stratum.dropout.new_tally() for code, stratum in self._strata.items()}
        for where, x in blocks_of(rows, _RUN_ROWS * max(rows.width, 1)):
            x = self._used(x)
            block = self._with_strata(x, rows.observed_at(where, outcome).restricted(self.horizon))
            z = self._centred.of(x)
            for code, members in strata_of(block):
                self._strata[code].dropout.add(tallies[code], z[members], block[members])
        for code, stratum in self._strata.items():
            stratum.dropout.refine(outcome.size_per_weight * rows.shard.sum(tallies[code]))

    def _survival(self, x: Tensor) -> Tensor:
        """Shape (n, K + 1)."""
        if self._model is None:
            return self._marginal.expand(len(x), -1)
        return self._model.survival(x)

    def _stratum_of(self, code: int) -> _Stratum:
        """A held-out row may be of a stratum that no training row has. It gets the first."""
        return self._strata.get(code) or next(iter(self._strata.values()))

    def weights(self, x: Tensor, outcome: Outcome) -> Tensor:
        """Shape (n, K + 2): each row's weight at its own time, and then at each of ``times``."""
        x = self._used(x)
        outcome = self._with_strata(x, outcome.censored_at(self.horizon))
        weights = x.new_empty(len(x), len(self.times) + 1)
        for code, members in strata_of(outcome):
            survival = self._survival(x[members])
            augmentation, _, interval, own = self._stratum_of(code).residuals.of(
                survival, self._centred.of(x[members]), None, outcome[members]
            )
            curve = torch.sub(survival[:, 1:], augmentation, out=augmentation)
            steps = torch.cat(
                [own, 1 - curve[:, :1], curve[:, :-1] - curve[:, 1:], curve[:, -1:]], 1
            )
            weights[members] = steps.scatter_add_(1, interval + 1, -own)
        return weights

    def weights_of(self, rows: Rows, outcome: Outcome) -> Tensor:
        """The ``weights`` of this process's rows. Very many are rounded to float32."""
        weights = self.empty_weights(rows, len(rows.shard))
        outcome = outcome.to(rows.device)
        for where, x in blocks_of(rows):
            self.fill(weights[where], rows, x, rows.outcome_at(where, outcome))
        return weights

    def empty_weights(self, rows: Rows, count: int) -> Tensor:
        is_large = rows.shard.total * (len(self.times) + 1) > _MOST_EXACT_VALUES
        dtype = torch.float32 if is_large else torch.float64
        return self.times.new_empty(count, len(self.times) + 1, dtype=dtype)

    def fill(self, weights: Tensor, rows: Rows, x: Tensor, outcome: Outcome) -> Tensor:
        """With those of one block of ``rows``."""
        step = _RUN_ROWS if x.is_cpu else max(rows.device_block_rows // 8, 1)
        for first in range(0, len(x), step):
            run = slice(first, first + step)
            weights[run] = self.weights(x[run], outcome[run])
        return weights

    def _floored_share(self, sample: Sample) -> float:
        """The mean of S(t | x) at the first time t when G(t | x) is below its floor."""
        x = self._used(sample.x)
        outcome, alive = self._with_strata(x, sample.outcome), x.new_zeros(len(x))
        for code, members in strata_of(outcome):
            dropout, _, least_followed = self._stratum_of(code)
            excess = dropout.excess(self._centred.of(x[members]), None, self._grid)
            alive[members] = (self._survival(x[members])[:, 1:] * (excess > least_followed)).amax(1)
        return float(outcome.row_weight.dot(alive) / outcome.row_weight.sum())


def with_times(weights: Tensor, time: Tensor, times: Tensor) -> Tensor:
    """Shape (n, 2, K + 2): a batch's ``weights`` under the times that they lie at."""
    own = time.to(weights.dtype).where(weights[:, 0] != 0, times[-1])
    both = torch.cat([own[:, None], times.expand(len(own), -1), weights], dim=1)
    return both.view(len(own), 2, -1)


def _mean_times(clock: Clock, grid: Tensor) -> Tensor:
    """Shape (K,): the mean time at which the clock moves in each interval."""
    interval = torch.searchsorted(grid, clock.knots) - 1
    return torch.zeros_like(grid[1:]).index_add_(0, interval, clock.steps * clock.knots)


def worth_using(x: Tensor, outcome: Outcome) -> Tensor:
    """The columns that vary. Of very many, those that a log-rank test ties to either outcome."""
    columns = (x.amax(0) > x.amin(0)).nonzero()[:, 0]
    if len(columns) <= _MOST_COLUMNS:
        return columns
    centred = x[:, columns] - x[:, columns].mean(0)
    is_dropout = ~outcome.event & (outcome.time < outcome.time.max())
    scores = x.new_zeros(len(columns))
    for event in (outcome.event, is_dropout):
        residual = outcome.weighted(martingale_residuals(Outcome(event, outcome.time)))
        squared = (residual @ centred).square() / (residual.square() @ centred.square())
        scores = scores.fmax(squared)
    clear = int((scores > 2 * scores.new_tensor(len(columns)).log()).sum())
    return columns[scores.topk(min(clear, _MOST_COLUMNS)).indices].sort().values


def _cells_of(x: Tensor) -> Tensor | None:
    """The distinct rows of x, if it has only a few flags and none of those rows is rare."""
    if not 0 < x.shape[1] < _MOST_CELLS or len(two_valued(x)) < x.shape[1]:
        return None
    cells, sizes = x.cpu().unique(dim=0, return_counts=True)
    return (
        cells.to(x.device)
        if len(cells) <= _MOST_CELLS and sizes.min() >= _LEAST_CELL_ROWS
        else None
    )
