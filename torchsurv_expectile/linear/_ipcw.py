"""``censoring="ipcw"``: the paper's estimator, its sandwich covariance, and a check of its weights.

See Ciuperca, "Right-censored models by the expectile method", section 3.

The loss is Σᵢ wᵢ ρ_τ(log Yᵢ − zᵢ·θ), with wᵢ = δᵢ / Ĝ(Yᵢ−) times any case weight. zᵢ is the row of
the design matrix, and θ the coefficients.
"""

from collections.abc import Callable, Iterator, Sequence
from itertools import pairwise
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._errors import Caution, Note, listing
from .._tensors import running_sum
from ..censoring._expectile import asymmetry, central_level
from ..censoring._follow_up import FollowUp
from ..censoring._kaplan_meier import from_the_end, risk_sets
from ..censoring._outcome import Outcome
from ..censoring._weights import Weighted, design_effects, log_time_of_events, strata_of
from ..curves._survival import CurveModel
from ..design._design import Design
from ..design._rows import Rows, add_gram
from ..design._sums import ScoreSquares
from ..design._terms import Effect
from ..metrics._residuals import weighted_loss
from ._method import Remarks, Solution
from ._problem import Problem
from .parametric._fit import curves_around
from .solver._newton import Newton, started_nearby
from .solver._solver import Refit, Solver, bread_around
from .stages._method import TwoStageMethod
from .stages._stages import Criterion, Scorer, log_loss_criterion

# The sums K take this many values at most. More censoring times than fit take more passes.
_TABLE_VALUES = 2**25
# The share of sound cohorts in which some covariate is blamed for the censoring.
_FALSE_ALARMS = 0.01


class IPCWMethod(TwoStageMethod):
    def solver(self, tau: float) -> Solver:
        return weighted_solver(self.problem, tau)

    def criterion(self, solver: Solver, pilot: Refit) -> Criterion:
        return log_loss_criterion(solver, self.problem.follow_up.diagnostics.effective_size)

    def fold_scorer(self, rows: Rows, held_out: Outcome, tau: float) -> Scorer:
        return weighted_scorer(self.problem, rows, held_out, tau)

    def sandwich(self, refits: Sequence[Refit]) -> tuple[Tensor, list[str]]:
        return weighted_sandwich(self.problem, refits)

    def information_weights(self) -> Tensor:
        if not self.sample.is_whole:
            return super().information_weights()
        return self.problem.follow_up.weighted.weights

    def curves(self, solutions: Sequence[Solution]) -> CurveModel:
        problem = self.problem
        central = problem.design.predict(solutions[central_level(problem.options.levels)].coef)
        return curves_around(central, problem.observed, problem.options.horizon)

    def remarks(self) -> Remarks:
        follow_up = self.problem.follow_up
        dependence = self._dependence_cautions()
        short = follow_up.cautions()
        notes = [*dependence, *self.group_notes(), *short, *follow_up.weighted.notes]
        return Remarks(
            follow_up.facts(), notes, compare_with="model" if dependence or short else None
        )

    def _dependence_cautions(self) -> list[str]:
        """Name the covariates that censoring depends on, the clearest first."""
        problem = self.problem
        is_uncensored = problem.follow_up.restricted.event.all()
        if problem.observed.weights is not None or is_uncensored or not problem.design.width:
            return []
        outcome = self.sample.outcome.restricted(problem.options.horizon)
        blamed = blamed_for_censoring(self.sample.x, outcome, problem.terms.effects)
        if not blamed:
            return []
        caution = Caution(
            f"Censoring depends on {listing(map(repr, blamed))}, which the weights assume it does "
            "not, so effects may be false. Give groups of that covariate as strata, or set "
            "censoring to 'aipcw' or 'model'.",
            "dependent_censoring",
        )
        return [caution]


def weighted_solver(problem: Problem, tau: float) -> Newton:
    follow_up = problem.follow_up
    target = log_time_of_events(follow_up.restricted)
    weights = problem.observed.weighted(follow_up.weighted.weights)
    return started_nearby(problem.design, target, weights, tau, problem.options.fit_intercept)


def held_out_loss(
    training: FollowUp, held_out: Outcome, levels: Sequence[float]
) -> Callable[[Tensor], float]:
    """The mean weighted loss of held-out log times, (n, k), under the training rows' curve."""
    weights, _ = training.weighting.weigh_held_out(held_out, training.observed)
    weights = held_out.weighted(weights)
    time = held_out.restricted(training.horizon).time
    return lambda log_time: weighted_loss(log_time, time, weights, levels).sum().item()


def weighted_scorer(problem: Problem, rows: Rows, held_out: Outcome, tau: float) -> Scorer:
    design = problem.design.on(rows)
    loss = held_out_loss(problem.follow_up, held_out, [tau])
    return lambda coef: loss(design.predict(coef)[:, None])


def weighted_sandwich(problem: Problem, refits: Sequence[Refit]) -> tuple[Tensor, list[str]]:
    follow_up = problem.follow_up
    # Capped weights and the user's own do not follow our curve.
    estimated = problem.observed.weights is None and not follow_up.diagnostics.clipped
    covariance = sandwich(problem.design, follow_up.weighted, refits, estimated=estimated)
    note = Note(
        "The sandwich treats these weights as fixed, which tends to widen it.", "weights_fixed"
    )
    return covariance, [] if estimated else [note]


class _CensoringTimes(NamedTuple):
    """Each censoring time has a slot, latest first within each stratum."""

    slot: Tensor
    """For each row, that of the last censoring time that it was at risk for, or −1."""
    leaving: Tensor
    """For each slot, d."""
    at_risk: Tensor
    """For each slot, R."""
    starts: list[int]
    """The slot at which each stratum starts, and then the end."""

    @classmethod
    def of(cls, outcome: Outcome) -> "_CensoringTimes":
        slot = torch.empty_like(outcome.time, dtype=torch.int64)
        counts = []
        starts = [0]
        for _, rows in strata_of(outcome):
            sets = risk_sets(outcome[rows], of_censoring=True)
            passed = sets.passed()
            starts.append(starts[-1] + len(sets.knots))
            slot[rows] = (starts[-1] - passed).masked_fill_(passed == 0, -1)
            counts.append(torch.stack([sets.leaving, sets.at_risk]).flip(1))
        leaving, at_risk = torch.cat(counts, dim=1)
        return cls(slot, leaving, at_risk, starts)


class _Scores:
    """Passes over the rows' scores ψ. The first also sums each level's curvature.

    A pass gives each block's place, its scores of shape (n, size) with the levels side by side, and
    its case weights.
    """

    def __init__(self, design: Design, weighted: Weighted, refits: Sequence[Refit]) -> None:
        self._design, self._refits = design, refits
        local = design.shard.local
        self._target = local(log_time_of_events(weighted.outcome))
        self._weights = local(weighted.weights)
        self._row_weight = local(weighted.outcome.row_weight)
        self._columns = [refit.used.nonzero()[:, 0] for refit in refits]
        self.breads = [self._target.new_zeros(len(index), len(index)) for index in self._columns]
        self.size = sum(map(len, self._columns))
        self._is_first = True

    def __iter__(self) -> Iterator[tuple[slice, Tensor, Tensor]]:
        for where, x in self._design.blocks():
            weight = self._row_weight[where]
            scores = []
            for refit, index, bread in zip(self._refits, self._columns, self.breads, strict=True):
                z = self._design.standardised(x, index)
                residual = self._target[where] - z @ refit.coef[index].to(z.device)
                curvature = self._weights[where] * asymmetry(residual < 0, refit.tau, z.dtype)
                scores.append(z * (curvature * residual)[:, None])
                if self._is_first:
                    add_gram(bread, z, weight * curvature)
            yield where, scores[0] if len(scores) == 1 else torch.cat(scores, dim=1), weight
        self._is_first = False


def sandwich(
    design: Design, weighted: Weighted, refits: Sequence[Refit], *, estimated: bool
) -> Tensor:
    """A⁻¹ (Σ ξᵢξᵢᵀ) A⁻¹: the covariance of the refits' used coefficients, level after level.

    With the residual r and cᵢ = wᵢ |τ − 1{rᵢ < 0}|, the bread is A = Σ cᵢ zᵢzᵢᵀ, and the score is
    ψᵢ = cᵢ rᵢ zᵢ. At a censoring time s, d(s) of the R(s) at risk are censored. With
    K(s) = Σ{Yᵢ > s} ψᵢ / R(s), a row's influence, also through Ĝ, is

        ξᵢ = ψᵢ + (1 − δᵢ) K(Yᵢ) − Σ{s at which i is at risk of censoring} K(s) d(s) / R(s).

    For independent rows the terms of Σ ξξᵀ between different times cancel exactly, which leaves

        Σ ψᵢψᵢᵀ − Σₛ d(s) (1 + d(s) / R(s)) K(s) K(s)ᵀ.

    So estimating Ĝ lowers the variance, where the paper adds a term. This form needs the rows in no
    particular order, so it also serves disks and several processes. Unless the weights were
    ``estimated`` by the cohort's own curve, they count as fixed, and ξ = ψ.
    """
    outcome, shard = weighted.outcome, design.shard
    scores = _Scores(design, weighted, refits)
    times = _CensoringTimes.of(outcome)
    squares = ScoreSquares(design, outcome, scores.size)
    slot = shard.local(times.slot)
    slots = times.starts[-1] if estimated else 0
    # Whether the short form holds. Its table of K(s) is then filled a part at a time, for memory.
    cancels = not slots or (outcome.cluster is None and outcome.has_counts)
    slots_per_pass = max(1, _TABLE_VALUES // max(scores.size, 1)) if cancels else slots
    correction = times.at_risk.new_zeros(scores.size, scores.size)
    carried = times.at_risk.new_zeros(scores.size)
    for first in range(0, max(slots, 1), slots_per_pass):
        table = correction.new_zeros(min(slots_per_pass, slots - first), scores.size)
        for where, psi, weight in scores:
            if first == 0 and cancels:
                squares.add(where, psi, weight)
            place = slot[where] - first
            inside = ((place >= 0) & (place < len(table))).nonzero()[:, 0]
            table.index_add_(0, place[inside], psi[inside].mul_(weight[inside, None]))
        table = shard.sum(table)
        carried = _accumulate_within_strata(table, first, times.starts, carried)
        leaving = times.leaving[first : first + len(table)]
        at_risk = times.at_risk[first : first + len(table)]
        table /= at_risk[:, None]  # it now holds K
        if cancels:
            add_gram(correction, table, leaving * (1 + leaving / at_risk))
        else:
            _add_influences(squares, scores, table, times, slot, shard.local(outcome.event))
    meat = squares.total() - correction
    return bread_around(meat, [shard.sum(bread) for bread in scores.breads], refits)


def _accumulate_within_strata(
    table: Tensor, first: int, starts: Sequence[int], carried: Tensor
) -> Tensor:
    """Turn the sums of ψ in the slots from ``first`` on into Σ{Yᵢ > s} ψᵢ, in place.

    ``carried`` is the last row of the table before, for a stratum that began there. It returns
    what to carry to the next.
    """
    for start, stop in pairwise(starts):
        low = max(start, first)
        high = min(stop, first + len(table))
        if low < high:
            part = table[low - first : high - first]
            part.copy_(running_sum(part))
            if start < first:
                part += carried
            carried = part[-1].clone()
    return carried


def _add_influences(
    squares: ScoreSquares,
    scores: _Scores,
    table: Tensor,
    times: _CensoringTimes,
    slot: Tensor,
    event: Tensor,
) -> None:
    """With clusters or sampling weights nothing cancels, so each ξ is formed from K's ``table``."""
    increments = table * (times.leaving / times.at_risk)[:, None]
    by_stratum = [
        from_the_end(increments[start:stop])[:-1] for start, stop in pairwise(times.starts)
    ]
    # A last row of zeros serves those who were never at risk of censoring, whose slot is −1.
    table = pad(table, (0, 0, 0, 1))
    compensator = pad(torch.cat(by_stratum), (0, 0, 0, 1))
    for where, psi, weight in scores:
        last_slot = slot[where]
        influence = psi + table[last_slot] * ~event[where, None] - compensator[last_slot]
        squares.add(where, influence, weight)


def blamed_for_censoring(x: Tensor, outcome: Outcome, effects: Sequence[Effect]) -> list[str]:
    """The names of the effects that censoring depends on, the clearest first."""
    scores = _censoring_scores(x, outcome).abs().cpu()
    threshold = NormalDist().inv_cdf(1 - _FALSE_ALARMS / 2 / len(scores))
    if not scores.max() > threshold:
        return []
    sizes = {e.name: max(scores[list(e.columns)].tolist()) for e in effects if e.columns}
    blamed = [name for name, size in sizes.items() if size > threshold]
    return sorted(blamed, key=lambda name: -sizes[name])


def _censoring_scores(x: Tensor, outcome: Outcome) -> Tensor:
    """For each column, the z of a log-rank test for the hazard of censoring, within strata.

    With h the hazard of censoring, Λ its running sum and x̄ a stratum's mean under the weights
    cᵢ eᵢ, it is U / √V, where

        U = Σ cᵢ (1 − δᵢ − Λ(Yᵢ)) (xᵢ − x̄)
        V = Σ cᵢ vᵢ (xᵢ − x̄)², with the case weight cᵢ squared unless it is a count.

    The expected variance has vᵢ = eᵢ, the sum of h (1 − h) while row i is at risk, and the observed
    one has vᵢ = (1 − δᵢ) (1 − h(Yᵢ)). It takes the larger, so that a rare or skewed covariate
    raises no false alarm, and multiplies it by the clusters' design effect. ``x`` has shape (n, p),
    and the result (p,).
    """
    score = x.new_zeros(x.shape[1])
    variances = x.new_zeros(2, x.shape[1])
    by_row = None if outcome.cluster is None else torch.zeros_like(x)
    for _, rows in strata_of(outcome):
        stratum = outcome[rows]
        sets = risk_sets(stratum, of_censoring=True)
        passed = sets.passed()
        hazard = pad(sets.leaving / sets.at_risk, (1, 0))
        censored = (~stratum.event).to(x.dtype)
        # Where everyone left is censored at once, as at a study's end, there is nothing to learn.
        expected = (hazard * (1 - hazard)).cumsum(0)[passed]
        observed = censored * (1 - hazard[passed])
        weight = stratum.row_weight
        total = weight.dot(expected)
        if total > 0:
            centred = x[rows] - (weight * expected) @ x[rows] / total
            martingale = censored - hazard.cumsum(0)[passed]
            score += (weight * martingale) @ centred
            if by_row is not None:
                by_row[rows] = centred * martingale[:, None]
            variance_weight = weight if outcome.has_counts else weight.square()
            variances += (torch.stack([expected, observed]) * variance_weight) @ centred.square_()
    variance = variances.amax(0)
    if by_row is not None:
        variance *= design_effects(outcome, by_row)
    varies = variance > 1e-20 * x.abs().amax(0).square()
    return torch.where(varies, score / variance.sqrt(), 0)
