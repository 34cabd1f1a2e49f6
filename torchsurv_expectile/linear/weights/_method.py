"""The paper's way: each event also stands for the censored rows, by its weight."""

from collections.abc import Callable, Sequence
from functools import cached_property
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor

from ..._errors import Caution, listing
from ..._tensors import exact
from ...censoring._kaplan_meier import StepCurve
from ...censoring._outcome import Outcome
from ...censoring._weights import Weighting, beyond_curve_note, invert, log_time_of_events, percent
from ...metrics._residuals import weighted_loss
from ...nn._ipcw_loss import IPCWExpectileLoss
from .._method import refuse_columns
from .._trainable import TrainableMethod
from ..solver._newton import started_nearby
from ..solver._solver import Refit, Solver
from ._dependence import censoring_scores
from ._sandwich import sandwich

_ENOUGH_PERCENT = 90
# The share of sound cohorts in which some feature is blamed for the censoring.
_FALSE_ALARMS = 0.01


class Weights(TrainableMethod):
    title = "inverse-probability weights"
    score_name = "expectile"
    criterion = IPCWExpectileLoss

    def __init__(self, weighting: Weighting, observed: Outcome) -> None:
        refuse_columns("ipcw", observed, "entry")
        super().__init__(weighting, observed)
        # Case weights multiply the censoring weights wherever rows are summed.
        self._summed = self.weighted._replace(weights=observed.weighted(self.weighted.weights))

    def facts(self) -> dict[str, str]:
        own = {} if self.observed.weights is None else {"Censoring": "your own weights"}
        return super().facts() | own

    def _trouble(self) -> str | None:
        seen = self.diagnostics
        if percent(seen.coverage) < _ENOUGH_PERCENT:
            return (
                f"Follow-up covers only {percent(seen.coverage)}% of the event-time "
                "distribution, so this weighted fit describes those who fail within follow-up, not "
                "the whole cohort."
            )
        if 4 * seen.effective_size < self.outcome.effective_events:
            return (
                f"A few large weights make {seen.events:,} events worth only "
                f"{seen.effective_size:,.0f}, so this weighted fit is unstable."
            )
        return None

    def notes(self) -> list[str]:
        if (trouble := self._trouble()) is None:
            return super().notes()
        remedy = (
            f"Set {'a' if self.weighting.horizon is None else 'an earlier'} horizon to model "
            "survival up to that time, or set censoring to 'model' or 'impute'."
        )
        return [Caution(f"{trouble} {remedy}"), *super().notes()]

    def doubts(self) -> tuple[list[str], str | None]:
        notes: list[str] = []
        if self.observed.weights is None and not self.outcome.event.all():
            x, outcome, _ = self.sample
            scores = censoring_scores(x, outcome.restricted(self.weighting.horizon)).abs().cpu()
            least = NormalDist().inv_cdf(1 - _FALSE_ALARMS / 2 / len(scores))
            sizes = (
                {
                    e.name: max(scores[e.columns.start : e.columns.stop].tolist())
                    for e in self.terms.effects
                }
                if scores.max() > least
                else {}
            )
            if named := sorted((n for n in sizes if sizes[n] > least), key=lambda n: -sizes[n]):
                notes.append(
                    Caution(
                        f"Censoring depends on {listing(map(repr, named))}, which the weights "
                        "assume it does not, so effects may be false. Give groups of that "
                        "feature as strata, or set censoring to 'model'."
                    )
                )
        return notes, "model" if notes or self._trouble() else None

    def solver(self, tau: float, *, rough: bool) -> Solver:
        target, weights = log_time_of_events(self.outcome), self._summed.weights
        return started_nearby(self.design, target, weights, tau, self.options.fit_intercept)

    @property
    def sample_size(self) -> float:
        return self.diagnostics.effective_size

    def scorer(self, held_out: Outcome, levels: Sequence[float]) -> Callable[[Tensor], float]:
        weights, _ = self.weighting.weigh_held_out(held_out, self.observed)
        time, weights = held_out.restricted(self.weighting.horizon).time, held_out.weighted(weights)
        return lambda log_time: weighted_loss(log_time, time, weights, levels).sum().item()

    def held_out_notes(self, held_out: Outcome) -> list[str]:
        _, beyond = self.weighting.weigh_held_out(held_out, self.observed)
        return [beyond_curve_note(beyond)] if beyond else []

    def sandwich(self, refits: Sequence[Refit]) -> tuple[Tensor, list[str]]:
        # Capped weights and the user's own do not follow our curve.
        estimated = self.outcome.weights is None and not self.diagnostics.clipped
        note = "The sandwich treats these weights as fixed, which tends to widen it."
        covariance = sandwich(self.design, self.weighted, refits, estimated=estimated)
        return covariance, [] if estimated else [note]

    def marginal_law(self) -> tuple[Tensor, Tensor]:
        event = self.outcome.event
        return self.outcome.time[event].log(), self._summed.weights[event]

    def batch_loss(self, criterion: Any, log_time: Tensor, batch: Outcome) -> Tensor:
        batch = batch.restricted(self.weighting.horizon)
        if (weight := batch.weights) is None:
            time = exact(batch.time).clamp_min(criterion.min_time or 0)
            self._censoring_curve = self._censoring_curve.to(time.device)
            weight = invert(batch.event.bool().to(time.device), self._censoring_curve.before(time))
        weight = batch.weighted(weight.clamp_max(self.weighting.max_weight or torch.inf))
        return criterion(log_time, batch.event, batch.time, weight)

    @cached_property
    def _censoring_curve(self) -> StepCurve:
        return self.weighting.censoring_curve(self.outcome)
