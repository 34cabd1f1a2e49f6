"""The paper's way: each event also stands for the censored rows, by its weight."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from .._tensors import exact
from ..censoring._kaplan_meier import StepCurve
from ..censoring._outcome import Outcome
from ..censoring._weights import beyond_curve_note, invert, log_time_of_events, percent
from ..linear._design import Design
from ..linear._newton import started_nearby
from ..linear._sandwich import sandwich
from ..linear._solver import Refit, Solver
from ..metrics._residuals import weighted_loss
from ..nn._ipcw_loss import IPCWExpectileLoss
from ._method import Method

if TYPE_CHECKING:
    from ._options import Options

_ENOUGH_PERCENT = 90


class Weights(Method):
    title = "inverse-probability weights"
    score_name = "expectile"
    criterion = IPCWExpectileLoss

    def notes(self) -> list[str]:
        seen = self.diagnostics
        if percent(seen.coverage) < _ENOUGH_PERCENT:
            trouble = (
                f"Follow-up covers only {percent(seen.coverage)}% of the event-time "
                "distribution, so this weighted fit describes those who fail within follow-up, not "
                "the whole cohort."
            )
        elif 4 * seen.effective_size < seen.events:
            trouble = (
                f"A few large weights make {seen.events:,} events worth only "
                f"{seen.effective_size:,.0f}, so this weighted fit is unstable."
            )
        else:
            return super().notes()
        remedy = (
            f"Set {'a' if self.weighting.horizon is None else 'an earlier'} horizon to model "
            "survival up to that time, or set censoring to 'impute'."
        )
        return [f"{trouble} {remedy}", *super().notes()]

    def solver(self, design: Design, options: "Options", tau: float, *, rough: bool) -> Solver:
        target = log_time_of_events(self.outcome)
        return started_nearby(design, target, self.weighted.weights, tau, options.fit_intercept)

    @property
    def sample_size(self) -> float:
        return self.diagnostics.effective_size

    def scorer(self, held_out: Outcome, levels: Sequence[float]) -> Callable[[Tensor], float]:
        weights, _ = self.weighting.weigh_held_out(held_out, self.observed)
        time = held_out.restricted(self.weighting.horizon).time
        return lambda log_time: weighted_loss(log_time, time, weights, levels).sum().item()

    def held_out_notes(self, held_out: Outcome) -> list[str]:
        _, beyond = self.weighting.weigh_held_out(held_out, self.observed)
        return [beyond_curve_note(beyond)] if beyond else []

    def sandwich(self, design: Design, refits: Sequence[Refit]) -> tuple[Tensor, list[str]]:
        # Capped weights and the user's own do not follow our curve.
        estimated = self.outcome.weights is None and not self.diagnostics.clipped
        note = "The sandwich treats these weights as fixed, which tends to widen it."
        covariance = sandwich(design, self.weighted, refits, estimated=estimated)
        return covariance, [] if estimated else [note]

    def marginal_law(self) -> tuple[Tensor, Tensor]:
        event = self.outcome.event
        return self.outcome.time[event].log(), self.weighted.weights[event]

    def batch_loss(self, criterion: Any, log_time: Tensor, batch: Outcome) -> Tensor:
        batch = batch.restricted(self.weighting.horizon)
        if (weight := batch.weights) is None:
            time = exact(batch.time).clamp_min(criterion.min_time or 0)
            self._censoring_curve = self._censoring_curve.to(time.device)
            weight = invert(batch.event.bool().to(time.device), self._censoring_curve.before(time))
        weight = weight.clamp_max(self.weighting.max_weight or torch.inf)
        return criterion(log_time, batch.event, batch.time, weight)

    @cached_property
    def _censoring_curve(self) -> StepCurve:
        return self.weighting.censoring_curve(self.outcome)
