"""``censoring="ipcw"``: the paper's estimator, and a check of its weights.

See Ciuperca, "Right-censored models by the expectile method", section 3.

The loss is Σᵢ wᵢ ρ_τ(log Yᵢ − zᵢ·θ), with wᵢ = δᵢ / Ĝ(Yᵢ−) times any case weight. zᵢ is the row of
the design matrix, and θ the coefficients.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from statistics import NormalDist

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._errors import Caution, Note, listing
from ..censoring._buckley_james import residual_curve
from ..censoring._counts import TimeCounts
from ..censoring._expectile import central_level
from ..censoring._follow_up import FollowUp
from ..censoring._kaplan_meier import risk_sets
from ..censoring._outcome import Outcome
from ..censoring._weights import design_effects, log_time_of_events, strata_of
from ..curves._survival import CurveModel, ResidualModel
from ..design._rows import Rows, TensorRows
from ..design._terms import Effect
from ..metrics._residuals import weighted_loss
from ._ipcw_sandwich import MOST_UNBINNED_ROWS, Visitor, sandwich
from ._method import SAMPLE, Remarks, Solution, Uncertainty
from ._problem import Problem
from .parametric._fit import curves_around
from .parametric._likelihood import product_dtype
from .solver._newton import Newton, at_mean, rough_solution, started_nearby
from .solver._solver import Refit, Solver
from .stages._method import TwoStageMethod
from .stages._stages import Criterion, Scorer, log_loss_criterion
from .stages._uncertainty import MOST_JOINT

# The share of sound cohorts in which some covariate is blamed for the censoring.
_FALSE_ALARMS = 0.01


class IPCWMethod(TwoStageMethod):
    def __init__(self, problem: Problem, choose: Callable[[Problem], TwoStageMethod]) -> None:
        super().__init__(problem, choose)
        self._solvers: dict[float, Newton] = {}
        """A large cohort's, whose curvatures its sandwich takes."""
        self._residuals: _ResidualCounts | None = None
        self._full_refits: list[Refit] = []
        self._full_covariance: tuple[Tensor, list[str]] | None = None

    def solver(self, tau: float) -> Solver:
        problem = self.problem
        solver = self._streamed_solver(tau) if problem.is_tallied else weighted_solver(problem, tau)
        if problem.size >= max(MOST_UNBINNED_ROWS, 100 * problem.design.width):
            self._solvers[tau] = solver
        return solver

    def _streamed_solver(self, tau: float) -> Newton:
        """It starts at the sample's solution."""
        problem, (x, outcome, _) = self.problem, self.sample
        design, fit_intercept = problem.design, problem.options.fit_intercept
        outcome = outcome.restricted(problem.options.horizon)
        sampled = (
            log_time_of_events(outcome),
            outcome.weighted(problem.follow_up.weights_of(outcome)),
        )
        own, start = design.on(TensorRows(x)), at_mean(design, *sampled, fit_intercept)
        start, residual_sd = rough_solution(own, *sampled, tau, start, fit_intercept)

        def targets(where: slice) -> tuple[Tensor, Tensor]:
            outcome, weights = problem.weighted_at(where)
            return log_time_of_events(outcome), weights

        return Newton(design, targets, tau, start, residual_sd, is_streamed=True)

    def criterion(self, solver: Solver, pilot: Refit) -> Criterion:
        return log_loss_criterion(solver, self.problem.follow_up.diagnostics.effective_size)

    def fold_scorer(self, rows: Rows, held_out: Outcome, tau: float) -> Scorer:
        return weighted_scorer(self.problem, rows, held_out, tau)

    def uncertainty(self, solutions: Sequence[Solution]) -> Uncertainty:
        """A streamed cohort's one pass also serves the fit of all the terms, and the curves."""
        problem, full = self.problem, [s.full.refit for s in solutions if s.full is not None]
        if problem.is_tallied and self._full_covariance is None:
            is_joint = sum(int(refit.used.sum()) for refit in full) <= MOST_JOINT // 2
            self._full_refits = full if is_joint and len(full) == len(solutions) else []
            if problem.options.horizon is None and self._residuals is None:
                coef = solutions[central_level(problem.options.levels)].coef
                self._residuals = _ResidualCounts(problem, coef)
        return super().uncertainty(solutions)

    def sandwich(self, refits: Sequence[Refit]) -> tuple[Tensor, list[str]]:
        full = self._full_refits
        if self._full_covariance is not None and [*map(id, refits)] == [*map(id, full)]:
            return self._full_covariance[0].clone(), self._full_covariance[1]
        if self._full_covariance is not None or not full:
            return self._sandwich(refits)
        both, notes = self._sandwich([*refits, *full])
        size = sum(int(refit.used.sum()) for refit in refits)
        self._full_covariance = both[size:, size:], notes
        return both[:size, :size].clone(), notes

    def _sandwich(self, refits: Sequence[Refit]) -> tuple[Tensor, list[str]]:
        problem, solvers = self.problem, [self._solvers.get(refit.tau) for refit in refits]
        pairs = zip(solvers, refits, strict=True)
        known = [solver.curvature_at(refit.coef) if solver else None for solver, refit in pairs]
        dtype = torch.float64
        if solvers[0] is not None:
            used = torch.stack([refit.used for refit in refits]).any(0)
            gram = solvers[0].quadratic.gram[used][:, used]
            dtype = product_dtype(problem.design, problem.observed, gram)
        counts = self._residuals
        also = None if counts is None or counts.is_started else counts.add
        return weighted_sandwich(problem, refits, known, dtype, also)

    def information_weights(self) -> Tensor:
        if not self.sample.is_whole:
            return super().information_weights()
        return self.problem.follow_up.weighted.weights

    def curves(self, solutions: Sequence[Solution]) -> CurveModel:
        problem = self.problem
        coef, horizon = (
            solutions[central_level(problem.options.levels)].coef,
            problem.options.horizon,
        )
        if not problem.is_tallied:
            return curves_around(problem.design.predict(coef), problem.observed, horizon)
        if horizon is None:
            counts = self._residuals
            if counts is None or counts.coef is not coef:
                counts = _ResidualCounts(problem, coef)
            return ResidualModel(residual_curve(counts.total()))
        x, outcome, _ = self.sample
        return curves_around(problem.design.predict_rows(x, coef), outcome, horizon)

    def remarks(self) -> Remarks:
        follow_up = self.problem.follow_up
        dependence = self._dependence_cautions()
        short = follow_up.cautions()
        notes = [*dependence, *self.group_notes(), *short, *follow_up.weighted.notes]
        facts = follow_up.facts()
        if self.problem.is_tallied:
            facts[SAMPLE] = f"the checks and plots are from {len(self.sample.x):,} rows"
        return Remarks(facts, notes, compare_with="model" if dependence or short else None)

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


class _ResidualCounts:
    """A streamed cohort's log Y − z·θ. Where there are many, those within 0.001 share a bin."""

    def __init__(self, problem: Problem, coef: Tensor) -> None:
        self._problem, self.coef = problem, coef
        self._counts, self.is_started = TimeCounts(None), False

    def add(self, where: slice, x: Tensor) -> None:
        design, self.is_started = self._problem.design, True
        outcome = design.rows.observed_at(where, self._problem.observed)
        ratio = outcome.time * design.predict_block(x, self.coef).neg_().exp_()
        self._counts.add(Outcome(outcome.event, ratio))

    def total(self) -> Outcome:
        design = self._problem.design
        if not any(design.shard.collect(self.is_started)):
            for where, x in design.blocks():
                self.add(where, x)
        tally = self._counts.with_others(design.shard.collect).tally()
        return replace(tally, time=tally.time.log())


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


def weighted_sandwich(
    problem: Problem,
    refits: Sequence[Refit],
    known: Sequence[Tensor | None] = (),
    dtype: torch.dtype = torch.float64,
    also: Visitor | None = None,
) -> tuple[Tensor, list[str]]:
    # Capped weights and the user's own do not follow our curve.
    estimated = problem.observed.weights is None and not problem.follow_up.diagnostics.clipped
    covariance = sandwich(
        problem, refits, known or [None] * len(refits), dtype, estimated=estimated, also=also
    )
    note = Note(
        "The sandwich treats these weights as fixed, which tends to widen it.", "weights_fixed"
    )
    return covariance, [] if estimated else [note]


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
