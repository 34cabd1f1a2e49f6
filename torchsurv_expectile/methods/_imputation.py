"""Buckley and James's way: a censored row is completed from the residuals' Kaplan-Meier law."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

from torch import Tensor

from .._errors import InputError
from ..censoring._imputation import error_distribution, error_expectile, gehan_loss
from ..censoring._levels import central_level
from ..censoring._outcome import Outcome, Predicted
from ..censoring._weights import Diagnostics, Weighting, log_time_of_events
from ..linear._buckley_james import BuckleyJames
from ..linear._design import Design
from ..linear._newton import started_nearby
from ..linear._solver import Solver
from ..nn._imputed_loss import ImputedExpectileLoss
from ._method import Method, refuse_weight_options
from ._weights import Weights

if TYPE_CHECKING:
    from ._options import Options

# "auto" runs the bootstrap up to this much work, a minute or two on two cores.
_BOOTSTRAP_WORK = 2.5e7


class Imputation(Method):
    title = "Buckley-James imputation"
    score_name = "Gehan"
    criterion = ImputedExpectileLoss

    def __init__(self, weighting: Weighting, observed: Outcome) -> None:
        refuse_weight_options("impute", weighting, observed)
        super().__init__(weighting, observed)

    @classmethod
    def check(cls, options: "Options") -> None:
        if options.stderr == "sandwich":
            raise InputError(
                "stderr='sandwich' holds for weights only. With censoring='impute', use "
                "'bootstrap' or 'jackknife'."
            )

    @classmethod
    def facts(cls, diagnostics: Diagnostics) -> dict[str, str]:
        return {k: f"{v} (not used by imputation)" for k, v in super().facts(diagnostics).items()}

    def solver(self, design: Design, options: "Options", tau: float, *, rough: bool) -> Solver:
        target, weights = log_time_of_events(self.outcome), self.weighted.weights
        newton = started_nearby(design, target, weights, tau, options.fit_intercept)
        if self.outcome.event.all():
            return newton
        return BuckleyJames(newton, self.outcome, rough=rough)

    @property
    def sample_size(self) -> float:
        return self.diagnostics.events

    def scorer(self, held_out: Outcome, levels: Sequence[float]) -> Callable[[Tensor], float]:
        """The imputed loss moves with the residuals' law, so it cannot compare models."""
        cut, k = held_out.restricted(self.weighting.horizon), central_level(levels)
        target = cut.time.log()
        return lambda log_time: gehan_loss(cut.event, target - log_time[:, k]).item()

    def fold_scorer(self, held_out: Outcome, tau: float) -> Callable[[Tensor], float]:
        if self.outcome.event.all() and held_out.restricted(self.weighting.horizon).event.all():
            return Weights(self.weighting, self.observed).scorer(held_out, [tau])
        return self.scorer(held_out, [tau])

    def automatic_stderr(self, options: "Options", width: int) -> tuple[str | None, list[str]]:
        rows = len(self.outcome) + 2_000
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
