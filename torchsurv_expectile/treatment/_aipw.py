"""Doubly robust curves, by augmented inverse probability weighting (AIPW).

For arm a, with the weighted residual Rᵢ of ``Residuals``, each subject contributes

    φᵢ(t) = S(t | a, xᵢ) · [1 − 1{Aᵢ = a} · Rᵢ(t)].

The curve is the mean of φ, and its variance is that of a mean. It is right if the model is, or if
the models of the arm and of dropout both are. With no other covariates it is Kaplan-Meier's.

R's ``riskRegression::ate`` has such an estimator around a Cox model.
"""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from .._tensors import CPU
from ..censoring._at_risk import AtRisk
from ..censoring._nonparametric import AalenJohansen
from ..censoring._outcome import Outcome
from ..linear.augmented._curve import Clock, Residuals, grid_of
from ..linear.augmented._dropout import Dropout
from ..linear.solver._damped_newton import CentredRows
from ._arms import ArmedCohort, ArmOutcomes, Block
from ._augmentation import GridModels, from_start
from ._nuisance import Propensity
from ._statistics import Estimates, Source, Span

# A row may always count for this many of its arm's others, and in a large arm for √n of them.
_LEAST_BOUND = 10.0
# A subject has hardly any chance of an arm below this part of the arm's share of the cohort.
_HARDLY = 0.1


class ArmOnGrid(NamedTuple):
    """One arm's AIPW curve up to the end of its follow-up, on the CPU."""

    survival: Estimates
    clock: Clock
    span: Span
    unlike: float
    """The share of the cohort that had hardly any chance of this arm."""
    bounded: float
    """The weight that the bound removed, as a share of the cohort."""


def common_start(groups: Iterable[AtRisk]) -> float:
    """The time from which all the groups that ever have enough at risk do."""
    return max((group.start for group in groups if group.start < torch.inf), default=0.0)


class Moments:
    """For V arms and K grid points. A row has V · K contributions φ, V weights w, and a 1.

    With Φ the mean of φ, a row's influence is φ − Φ + C · (w − w̄) / w̄, where C is the mean
    augmentation. The last term is there because each arm's share of the cohort was estimated.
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
        self._augmentations = zeros(arms, points + 1)
        """The last column is the weight that the bound removed."""
        self._squares = zeros(cohort.units.clusters or width, width)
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
        self._sums += outcome.row_weight @ rows
        if outcome.cluster is not None:
            self._squares.index_add_(0, outcome.cluster, rows.mul_(outcome.row_weight[:, None]))
            return
        if outcome.case_weights is not None:
            rows = self._cohort.units.sums(rows, outcome)
        self._squares.addmm_(rows.T, rows)

    def add_augmentation(self, arm: int, augmentation: Tensor, lost: Tensor) -> None:
        self._augmentations[arm, :-1] += augmentation
        self._augmentations[arm, -1] += lost

    def total(self) -> tuple[list[Estimates], list[float]]:
        """Each arm's curve on the grid, and the share of weight that the bound removed."""
        shard, units = self._cohort.shard, self._cohort.units
        sums, augmentations, squares = (
            shard.sum(part).to(CPU) for part in (self._sums, self._augmentations, self._squares)
        )
        total_weight = sums[-1]
        means, augmentations = sums / total_weight, augmentations / total_weight
        source = units.source if units.clusters else Source(squares)
        curves = []
        for arm in range(self._arms):
            own = slice(arm * self._points, (arm + 1) * self._points)
            weight = self._arms * self._points + arm
            augmentation = augmentations[arm, :-1]
            influence = means.new_zeros(self._width, self._points)
            influence[own].fill_diagonal_(1)
            influence[weight] = augmentation / means[weight]
            influence[-1] = -means[own] - augmentation
            influence *= self._small_sample_factor() / total_weight
            slopes = squares @ influence if units.clusters else influence
            curves.append(Estimates(means[own], {source: slopes}))
        return curves, augmentations[:, -1].tolist()

    def _small_sample_factor(self) -> float:
        """Residuals from fitted models are too small, and so is the spread among few clusters."""
        outcome = self._cohort.outcome
        size = outcome.effective_size
        factor = size / max(size - self._features, size / 2)
        if outcome.cluster is not None:
            clusters = len(outcome.cluster.unique())
            factor *= clusters / max(clusters - 1, 1)
        return factor**0.5


class AIPW:
    """It reads the cohort twice: for each arm's outcome and the weights' models, and then for φ."""

    def __init__(
        self, cohort: ArmedCohort, earliest: float = 0.0, *, of_cause: bool = False
    ) -> None:
        """With competing events, the cohort's ``event`` is of any cause.

        The curves are then free of any event, or with ``of_cause`` 1 − the own cause's incidence.
        """
        self._cohort = cohort
        self._of_cause = of_cause
        sample, has_counts = cohort.sample, cohort.units.has_counts
        self._centred = CentredRows(sample.others, sample.outcome.row_weight)
        self._propensity = Propensity(
            self._centred, sample.codes, sample.outcome, len(cohort.arms) + 1
        )
        sampled = (arm for arm in sample.codes.unique().tolist() if arm < len(cohort.arms))
        self._dropouts = {arm: self._dropout(arm) for arm in sampled}
        self.observed = [AtRisk(arm, has_counts=has_counts) for arm in self._survey()]
        """Each arm's outcome."""
        self.start = max(common_start(self.observed), earliest)
        """With delayed entry, the time from which every arm has enough at risk."""
        self._at_risk = self.observed
        if self.start > 0:
            later = [from_start(arm.outcome, self.start) for arm in self.observed]
            self._at_risk = [AtRisk(outcome, has_counts=has_counts) for outcome in later]
        self._ends = self._ends_of_follow_up()

    def _dropout(self, arm: int) -> Dropout:
        sample, centred = self._cohort.sample, self._centred
        rows = (sample.codes == arm).nonzero()[:, 0]
        return Dropout(
            centred.z[rows], sample.outcome[rows], centred.precision, sample.outcome.size_per_weight
        )

    def _survey(self) -> list[Outcome]:
        """Each arm's outcome. Models that were fitted on a sample are moved to the cohort's."""
        cohort = self._cohort
        outcomes = ArmOutcomes(cohort)
        gradient = torch.zeros_like(self._propensity.coef)
        tallies = {arm: dropout.new_tally() for arm, dropout in self._dropouts.items()}
        for where, block in cohort.blocks():
            outcomes.add(where, block)
            if not cohort.is_whole:
                z = self._centred.of(block.others)
                gradient += self._propensity.gradient(z, block.codes, block.outcome.row_weight)
                for arm, dropout in self._dropouts.items():
                    rows = (block.codes == arm).nonzero()[:, 0]
                    dropout.add(tallies[arm], z[rows], block.outcome[rows])
        if not cohort.is_whole:
            size_per_weight = cohort.outcome.size_per_weight
            total = size_per_weight * float(cohort.outcome.row_weight.sum())
            self._propensity.refine(size_per_weight * cohort.shard.sum(gradient), total)
            for arm, dropout in self._dropouts.items():
                dropout.refine(size_per_weight * cohort.shard.sum(tallies[arm]))
        return outcomes.total()

    def _ends_of_follow_up(self) -> dict[int, float]:
        """Where follow-up ends, in each arm that has enough subjects for AIPW."""
        horizon = self._cohort.arms.model.horizon or torch.inf
        ends = {}
        for arm, at_risk in enumerate(self._at_risk):
            is_sampled = bool(self._propensity.coef[arm, -1].isfinite())
            if is_sampled and min(at_risk.end, horizon) > self.start:
                ends[arm] = min(at_risk.end, horizon)
        return ends

    def _residuals(self, arm: int, grid: Tensor, model: GridModels) -> Residuals:
        cohort, sample = self._cohort, self._cohort.sample
        rows = (sample.codes == arm).nonzero()[:, 0]
        outcome = sample.outcome[rows]
        dropout = self._dropouts[arm]
        total_weight = float(self.observed[arm].outcome.row_weight.sum())
        share = total_weight / float(cohort.outcome.row_weight.sum())
        at_risk = self._at_risk[arm]
        bound = max(_LEAST_BOUND, at_risk.size**0.5) / share
        bounds = torch.full_like(grid[1:], bound)
        residuals = Residuals(at_risk, grid, self._ends[arm], dropout, total_weight, bounds)
        if outcome.entry is not None:
            terms = cohort.arms.terms_under(arm, sample.features[rows])
            residuals.learn_entries(model.survival(terms), outcome)
        return residuals

    def curves(self) -> dict[int, ArmOnGrid]:
        """The curve of each arm that has enough subjects."""
        if not self._ends:
            return {}
        grid = grid_of(self._cohort.sample.outcome, self.start, self._ends.values())
        model = GridModels(self._cohort.arms, grid)
        residuals = {arm: self._residuals(arm, grid, model) for arm in self._ends}
        moments = Moments(self._cohort, len(residuals), len(grid) - 1, self._centred.z.shape[1])
        for block in self._cohort.small_blocks():
            self._add(block, model, residuals, moments)
        estimates, bounded = moments.total()

        curves = {}
        for place, (arm, end) in enumerate(self._ends.items()):
            count = int((grid[1:] <= end).sum())
            survival = estimates[place].first(count)
            clock = residuals[arm].clock
            if self._of_cause:
                clock = Clock.of(AalenJohansen(self._at_risk[arm].outcome).free, grid, end)
            span = Span(self.start, end)
            curves[arm] = ArmOnGrid(
                survival, clock.to_cpu(), span, self._unlike(arm), bounded[place]
            )
        return curves

    def _add(
        self, block: Block, model: GridModels, residuals: dict[int, Residuals], moments: Moments
    ) -> None:
        z = self._centred.of(block.others)
        chances = self._propensity.chances(z)
        contributions, weights = moments.new_rows(len(z))
        for place, (arm, of_arm) in enumerate(residuals.items()):
            terms = self._cohort.arms.terms_under(arm, block.features)
            rows = (block.codes == arm).nonzero()[:, 0]
            if self._of_cause:
                survival, incidence = model.with_incidence(terms)
                free, own_incidence = 1 - incidence, incidence[rows]
            else:
                survival = model.survival(terms)
                free, own_incidence = survival, None
            own, outcome = survival.index_select(0, rows), block.outcome[rows]
            inverse_chance = 1 / chances[rows, arm].clamp_min(1e-12)
            augmentation, lost, _, _ = of_arm.of(
                own, z[rows], inverse_chance, outcome, own_incidence
            )
            contributions[:, place] = free[:, 1:].index_add_(0, rows, augmentation, alpha=-1)
            weights[rows, place] = inverse_chance.clamp_max(of_arm.bounds[0])
            moments.add_augmentation(
                place, outcome.row_weight @ augmentation, outcome.row_weight.dot(lost)
            )
        moments.add_rows(block.outcome)

    def _unlike(self, arm: int) -> float:
        weight = self._cohort.sample.outcome.row_weight
        chance = self._propensity.chances(self._centred.z)[:, arm]
        share = weight.dot(chance) / weight.sum()
        return float(weight[chance < _HARDLY * share].sum() / weight.sum())
