"""Buckley and James's way: a censored row is completed from the residuals' Kaplan-Meier law."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._errors import Note
from ...censoring._curves import CurveModel
from ...censoring._imputation import gehan_loss, residual_curve
from ...censoring._levels import central_level
from ...censoring._outcome import Outcome
from ...design._layout import SLOPES, joined
from ...design._rows import Rows
from .._method import Account
from .._residual_curves import curves_around
from .._solution import Solution, Uncertainty
from ..solver._solver import Refit, Solver
from ..stages._loss import Criterion, Scorer, log_loss_criterion
from ..stages._method import TwoStageMethod
from ..weights._method import weighted_solver
from ._buckley_james import BuckleyJames

# "auto" runs the bootstrap up to this much work, a minute or two on two cores.
_BOOTSTRAP_WORK = 2.5e7
_FEW_UNREACHED = 0.2


class ImputationMethod(TwoStageMethod):
    def solver(self, tau: float) -> Solver:
        problem = self.problem
        start = weighted_solver(problem, tau)
        return BuckleyJames(start, problem.follow_up.restricted, rough=problem.is_resample)

    def criterion(self, solver: Solver, pilot: Refit) -> Criterion:
        """Mass beyond the last event sits at the largest residual, which any noise pushes out.

        Where there is much of it, the intercept follows the noise terms and would keep them in. So
        each point is scored at its best intercept, the vertex of a parabola through three losses.
        """
        outcome = self.problem.follow_up.restricted
        plain = log_loss_criterion(solver, outcome.effective_events)
        residual = self.problem.design.predict(pilot.coef).neg_().add_(outcome.time.log())
        unreached = residual_curve(Outcome(outcome.event, residual)).values[-1]
        if unreached < _FEW_UNREACHED:
            return plain
        intercept = joined(torch.zeros_like(pilot.coef[SLOPES]), 1.0)

        def at_best_intercept(coef: Tensor) -> float:
            below, here, above = (solver.loss(coef + shift * intercept) for shift in (-1, 0, 1))
            vertex = (below - above) / (2 * (below + above) - 4 * here)
            return plain.deviance(coef + intercept * vertex)

        return plain._replace(deviance=at_best_intercept)

    def fold_scorer(self, rows: Rows, held_out: Outcome, tau: float) -> Scorer:
        """Gehan's loss. The imputed one moves with the residuals' law, so it compares no models."""
        design = self.problem.design.on(rows)
        outcome = held_out.restricted(self.problem.options.horizon)
        target = outcome.time.log()
        return lambda coef: gehan_loss(outcome.event, target - design.predict(coef)).item()

    def uncertainty(self, solutions: Sequence[Solution]) -> Uncertainty:
        options = self.problem.options
        if options.stderr != "auto":
            return self.uncertainty_by(options.stderr, solutions)
        # A fit's fixed costs are about those of 2,000 rows and 20 terms.
        one_fit = (self.problem.size + 2_000) * (self.problem.design.width + 20)
        if options.n_resamples * len(options.levels) * one_fit <= _BOOTSTRAP_WORK:
            return self.uncertainty_by("bootstrap", solutions)
        note = Note(
            "Standard errors were skipped: with imputation they need the bootstrap, which would "
            f"fit this cohort {options.n_resamples} more times. Set stderr to 'bootstrap' to run "
            "it.",
            "errors_skipped",
        )
        return Uncertainty(notes=[note])

    def curves(self, solutions: Sequence[Solution]) -> CurveModel:
        problem = self.problem
        central = problem.design.predict(solutions[central_level(problem.options.levels)].coef)
        return curves_around(central, problem.observed, problem.options.horizon)

    def account(self) -> Account:
        return Account(self.problem.follow_up.facts(), self.group_notes())
