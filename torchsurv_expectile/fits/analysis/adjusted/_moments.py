"""The mean of the subjects' contributions φ and its errors, summed block by block."""

from torch import Tensor

from ...._tensors import CPU
from ....censoring._outcome import Outcome
from ._cohort import ArmedCohort
from ._estimated import Estimated, Source


class Moments:
    """For V arms and K grid points. A row has V · K contributions φ, V weights w, and a 1.

    With Φ the mean of φ, a row's influence is φ − Φ + C · (w − w̄) / w̄, where C is the mean
    correction. The last term is there because each arm's share of the cohort was estimated.
    """

    def __init__(self, cohort: ArmedCohort, arms: int, points: int, features: int) -> None:
        """``features`` is the number that are adjusted for."""
        self._cohort = cohort
        self._arms = arms
        self._points = points
        self._features = features
        self._width = width = arms * (points + 1) + 1
        zeros = cohort.outcome.time.new_zeros
        self._sums = zeros(width)
        self._corrections = zeros(arms, points + 1)
        """The last column is the weight that the bound removed."""
        self._spread = zeros(cohort.units.clusters or width, width)
        """Each cluster's sums, or without clusters the sums of squares and products."""

    def new_rows(self, count: int) -> tuple[Tensor, Tensor]:
        """Where a block's φ, (n, V, K), and w, (n, V), are to be written before ``add_rows``."""
        split = self._arms * self._points
        self._rows = self._sums.new_empty(count, self._width)
        self._rows[:, split:-1] = 0
        self._rows[:, -1] = 1
        return self._rows[:, :split].view(count, self._arms, self._points), self._rows[:, split:-1]

    def add_rows(self, outcome: Outcome) -> None:
        rows = self._rows
        self._sums += outcome.mass @ rows
        if outcome.cluster is not None:
            self._spread.index_add_(0, outcome.cluster, rows.mul_(outcome.mass[:, None]))
            return
        if outcome.case_weights is not None:
            rows = self._cohort.units.sums(rows, outcome)
        self._spread.addmm_(rows.T, rows)

    def add_correction(self, arm: int, correction: Tensor, lost: Tensor) -> None:
        self._corrections[arm, :-1] += correction
        self._corrections[arm, -1] += lost

    def total(self) -> tuple[list[Estimated], list[float]]:
        """Each arm's curve on the grid, and the share of weight that the bound removed."""
        shard, units = self._cohort.shard, self._cohort.units
        sums, corrections, spread = (
            shard.sum(part).to(CPU) for part in (self._sums, self._corrections, self._spread)
        )
        mass = sums[-1]
        means, corrections = sums / mass, corrections / mass
        source = units.source if units.clusters else Source(spread)
        curves = []
        for arm in range(self._arms):
            own = slice(arm * self._points, (arm + 1) * self._points)
            weight = self._arms * self._points + arm
            correction = corrections[arm, :-1]
            influence = means.new_zeros(self._width, self._points)
            influence[own].fill_diagonal_(1)
            influence[weight] = correction / means[weight]
            influence[-1] = -means[own] - correction
            influence *= self._small_sample_factor() / mass
            slopes = spread @ influence if units.clusters else influence
            curves.append(Estimated(means[own], {source: slopes}))
        return curves, corrections[:, -1].tolist()

    def _small_sample_factor(self) -> float:
        """Residuals from fitted models are too small, and so is the spread among few clusters."""
        outcome = self._cohort.outcome
        size = outcome.worth * float(outcome.mass.sum())
        factor = size / max(size - self._features, size / 2)
        if outcome.cluster is not None:
            clusters = len(outcome.cluster.unique())
            factor *= clusters / max(clusters - 1, 1)
        return factor**0.5
