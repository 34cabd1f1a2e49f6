"""Buckley and James's way: a censored row is completed from the residuals' Kaplan-Meier law."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from ..._errors import InputError
from ...censoring._imputation import error_distribution, error_expectile, gehan_loss, residual_curve
from ...censoring._levels import central_level
from ...censoring._outcome import Outcome, Predicted
from ...censoring._weights import Diagnostics, Weighting, log_time_of_events
from ...design._layout import SLOPES, joined
from ...design._rows import Rows
from ...nn._imputed_loss import ImputedExpectileLoss
from .._method import refuse_columns, refuse_weight_options
from .._trainable import TrainableMethod
from ..solver._newton import started_nearby
from ..solver._solver import Refit, Solver
from ..weights._method import Weights
from ._buckley_james import BuckleyJames

if TYPE_CHECKING:
    from .._options import Options

# "auto" runs the bootstrap up to this much work, a minute or two on two cores.
_BOOTSTRAP_WORK = 2.5e7
_FEW_UNREACHED = 0.2


class Imputation(TrainableMethod):
    title = "Buckley-James imputation"
    score_name = "Gehan"
    criterion = ImputedExpectileLoss
    is_flexible = False

    def __init__(self, weighting: Weighting, observed: Outcome) -> None:
        refuse_weight_options("impute", weighting, observed)
        refuse_columns("impute", observed, "case_weights", "entry")
        super().__init__(weighting, observed)

    @classmethod
    def check(cls, options: "Options") -> None:
        super().check(options)
        if options.stderr == "sandwich":
            raise InputError(
                "stderr='sandwich' holds for a fitted law or weights only. With "
                "censoring='impute', use "
                "'bootstrap' or 'jackknife'."
            )

    @classmethod
    def weight_facts(cls, diagnostics: Diagnostics) -> dict[str, str]:
        facts = super().weight_facts(diagnostics)
        return {name: f"{fact} (not used by imputation)" for name, fact in facts.items()}

    def solver(self, tau: float, *, rough: bool) -> Solver:
        target, weights = log_time_of_events(self.outcome), self.weighted.weights
        newton = started_nearby(self.design, target, weights, tau, self.options.fit_intercept)
        if self.outcome.event.all():
            return newton
        return BuckleyJames(newton, self.outcome, rough=rough)

    def deviance(self, solver: Solver, pilot: Refit) -> Callable[[Tensor], float]:
        """Mass beyond the last event sits at the largest residual, which any noise pushes out.

        Where there is much of it, the intercept follows the noise terms and would keep them in. So
        each point is scored at its best intercept.
        """
        plain = super().deviance(solver, pilot)
        residual = self.design.predict(pilot.coef).neg_().add_(self.outcome.time.log())
        if residual_curve(Outcome(self.outcome.event, residual)).values[-1] < _FEW_UNREACHED:
            return plain
        unit = joined(torch.zeros_like(pilot.coef[SLOPES]), 1.0)

        def at_best_intercept(coef: Tensor) -> float:
            below, here, above = (solver.loss(coef + shift * unit) for shift in (-1, 0, 1))
            return plain(coef + unit * (below - above) / (2 * (below + above) - 4 * here))

        return at_best_intercept

    def scorer(self, held_out: Outcome, levels: Sequence[float]) -> Callable[[Tensor], float]:
        """The imputed loss moves with the residuals' law, so it cannot compare models."""
        cut, k = held_out.restricted(self.weighting.horizon), central_level(levels)
        target = cut.time.log()
        return lambda log_time: gehan_loss(cut.event, target - log_time[:, k]).item()

    def fold_scorer(self, rows: Rows, held_out: Outcome, tau: float) -> Callable[[Tensor], float]:
        if self.outcome.event.all() and held_out.restricted(self.weighting.horizon).event.all():
            ordinary = Weights(self.weighting, self.observed)
            ordinary.prepare(self.design, self.terms, self.options)
            return ordinary.fold_scorer(rows, held_out, tau)
        return super().fold_scorer(rows, held_out, tau)

    def automatic_stderr(self) -> tuple[str | None, list[str]]:
        rows, options, width = len(self.outcome) + 2_000, self.options, self.design.width
        if options.n_resamples * len(options.levels) * rows * (20 + width) <= _BOOTSTRAP_WORK:
            return "bootstrap", []
        return None, [
            "Standard errors were skipped: with imputation they need the bootstrap, which would "
            f"fit this cohort {options.n_resamples} more times. Set stderr to 'bootstrap' to run "
            "it."
        ]

    def marginal_law(self) -> tuple[Tensor, Tensor]:
        return error_distribution(self.outcome.event, self.outcome.time.log())

    def refresh(self, criterion: Any, predict: Callable[[], Predicted]) -> None:
        log_time, observed = predict()
        cut = observed.restricted(self.weighting.horizon)
        criterion.refresh(log_time, cut.event, cut.time)

    def batch_loss(self, criterion: Any, log_time: Tensor, batch: Outcome) -> Tensor:
        batch = batch.restricted(self.weighting.horizon)
        return criterion(log_time, batch.event, batch.time)

    def final_shift(self, central: Tensor, observed: Outcome, tau: float) -> float:
        """The validation score is blind to a constant."""
        cut = observed.restricted(self.weighting.horizon)
        return float(error_expectile(cut.event, cut.time.log() - central, tau))
