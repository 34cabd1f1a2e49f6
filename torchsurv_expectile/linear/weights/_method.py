"""The paper's way: each event also stands for the censored rows, by its weight.

The loss is Σᵢ wᵢ ρ_τ(log Yᵢ − zᵢ·θ), with wᵢ = δᵢ / Ĝ(Yᵢ−) times any case weight.
"""

from collections.abc import Callable, Sequence

from torch import Tensor

from ..._errors import Caution, Note, listing
from ...censoring._curves import CurveModel
from ...censoring._levels import central_level
from ...censoring._outcome import Outcome
from ...censoring._weights import log_time_of_events
from ...design._rows import Rows
from ...metrics._residuals import weighted_loss
from .._censoring import FollowUp
from .._method import Account
from .._problem import Problem
from .._residual_curves import curves_around
from .._solution import Solution
from ..solver._newton import Newton, started_nearby
from ..solver._solver import Refit, Solver
from ..stages._loss import Criterion, Scorer, log_loss_criterion
from ..stages._method import TwoStageMethod
from ._dependence import blamed_for_censoring
from ._sandwich import sandwich


class WeightsMethod(TwoStageMethod):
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

    def account(self) -> Account:
        follow_up = self.problem.follow_up
        dependence = self._dependence_cautions()
        short = follow_up.cautions()
        notes = [*dependence, *self.group_notes(), *short, *follow_up.weighted.notes]
        return Account(follow_up.facts(), notes, rival="model" if dependence or short else None)

    def _dependence_cautions(self) -> list[str]:
        """Name the features that censoring depends on, the clearest first."""
        problem = self.problem
        is_uncensored = problem.follow_up.restricted.event.all()
        if problem.observed.weights is not None or is_uncensored or not problem.design.width:
            return []
        outcome = self.sample.outcome.restricted(problem.options.horizon)
        blamed = blamed_for_censoring(self.sample.x, outcome, problem.terms.effects)
        if not blamed:
            return []
        return [
            Caution(
                f"Censoring depends on {listing(map(repr, blamed))}, which the weights assume it "
                "does not, so effects may be false. Give groups of that feature as strata, or "
                "set censoring to 'model'.",
                "dependent_censoring",
            )
        ]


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
