"""How a network is trained and concluded, for each way of handling censoring."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from .._tensors import CPU, exact
from ..censoring._buckley_james import error_distribution, error_expectile, gehan_loss
from ..censoring._expectile import central_level, expectile
from ..censoring._follow_up import FollowUp
from ..censoring._kaplan_meier import StepCurve, kaplan_meier
from ..censoring._outcome import Outcome, Predicted, Tally
from ..censoring._weights import beyond_curve_note, invert
from ..curves._competing import CompetingCurves
from ..curves._distribution import ShiftedDistribution
from ..curves._survival import CurveModel, Curves, NetworkModel
from ..linear._ipcw import held_out_loss
from ..linear._method import TAIL, Remarks
from ..linear._tail import share_beyond_follow_up, tail_fact, tail_notes
from ..linear.parametric._fit import curves_around
from ..nn._aft_network import AFTNetwork, ParametricNetwork, columns_of
from ..nn._aipcw_loss import AIPCWExpectileLoss, store_curves
from ..nn._censored_head import errors_of
from ..nn._hazard_grid import each_cause
from ..nn._head_state import cured_share_notes, start_at
from ..nn._imputed_loss import ImputedExpectileLoss
from ..nn._ipcw_loss import IPCWExpectileLoss
from ..nn._loss import CensoredLoss
from ..nn._network import is_augmented
from ..options._fits import FitOptions

# The share of the distribution's tail is taken from about this many rows.
_TAIL_ROWS = 20_000


class Conclusion(NamedTuple):
    central: Tensor
    """The cohort's final predictions at the central level."""
    curves: CurveModel
    remarks: Remarks


class Objective(ABC):
    """How a network is trained and scored on one cohort, and how its fit is concluded."""

    def __init__(self, follow_up: FollowUp, options: FitOptions, criterion: Any) -> None:
        self.follow_up = follow_up
        self._options = options
        self._levels = options.levels
        self._criterion = criterion
        self._central = central_level(options.levels)

    @classmethod
    def criterion(cls, levels: tuple[float, ...], min_time: float | None) -> CensoredLoss | None:
        """The loss as a module, unless the network's head has its own."""
        return None

    @abstractmethod
    def start(self, network: Any) -> None:
        """Bring a new network to the cohort's own scale."""

    def refresh(self, predict: Callable[[], Predicted]) -> None:
        """Get ready for an epoch."""

    @abstractmethod
    def loss(
        self, network: Any, forward: Callable[[Any], Tensor], x: Any, batch: Outcome
    ) -> Tensor:
        """The loss, summed over rows and averaged over seeds. ``forward`` is the module's own."""

    def scored(
        self, network: Any, forward: Callable[[Any], Tensor], x: Any, batch: Outcome
    ) -> Tensor:
        """Held-out rows' log times, and then whatever else ``score`` needs."""
        return forward(x)

    @abstractmethod
    def score(self, seen: Predicted) -> float:
        """The validation score, where lower is better. It is NaN if the rows have no event."""

    @abstractmethod
    def held_out_curves(self, network: Any, seen: Predicted) -> Curves:
        """From the columns that ``scored`` gave."""

    def held_out_notes(self, held_out: Outcome) -> list[str]:
        return []

    @abstractmethod
    def conclude(self, network: Any, seen: Predicted) -> Conclusion:
        """The curves and remarks, from the training rows' ``columns``. It may shift the network."""


class LossObjective(Objective):
    """A network of log times, trained on a loss module. The proximal solver uses these too."""

    loss_class: ClassVar[type[CensoredLoss]]

    @classmethod
    def criterion(cls, levels: tuple[float, ...], min_time: float | None) -> CensoredLoss | None:
        return cls.loss_class(tau=levels, reduction="sum", min_time=min_time, validate=False)

    @abstractmethod
    def marginal_distribution(self) -> tuple[Tensor, Tensor]:
        """Log times and their masses, whatever the features."""

    @abstractmethod
    def batch_loss(self, log_time: Tensor, batch: Outcome) -> Tensor:
        """A batch's loss, summed over its rows."""

    def start(self, network: AFTNetwork) -> None:
        values, weight = self.marginal_distribution()
        values, order = values.sort()
        location = expectile(values, weight[order], self._levels[self._central])
        spread = (weight[order].dot((values - location) ** 2) / weight.sum()).sqrt()
        network.location.fill_(float(location))
        network.scale.fill_(float(spread) or 1.0)

    def loss(
        self, network: AFTNetwork, forward: Callable[[Any], Tensor], x: Any, batch: Outcome
    ) -> Tensor:
        if network.seeds == 1:
            return self.batch_loss(forward(x), batch)
        repeated = Outcome.joined([batch] * network.seeds)
        return self.batch_loss(network(x, apart=True), repeated) / network.seeds

    def held_out_curves(self, network: AFTNetwork, seen: Predicted) -> Curves:
        """They are laid around these rows' own predictions, which saves a pass over the others."""
        central = seen.log_time[:, self._central]
        model = curves_around(central.clone(), seen.outcome, self.follow_up.horizon)
        return model.curves(central[:, None], central)

    def _conclusion(self, central: Tensor, outcome: Outcome, notes: list[str]) -> Conclusion:
        central = exact(central, outcome.time.device)
        curves = curves_around(central.clone(), outcome, self.follow_up.horizon)
        return Conclusion(central, curves, Remarks(self.follow_up.facts(), notes))


class WeightedObjective(LossObjective):
    loss_class = IPCWExpectileLoss

    def marginal_distribution(self) -> tuple[Tensor, Tensor]:
        outcome = self.follow_up.restricted
        weights = outcome.weighted(self.follow_up.weighted.weights)
        return outcome.time[outcome.event].log(), weights[outcome.event]

    def batch_loss(self, log_time: Tensor, batch: Outcome) -> Tensor:
        batch = batch.restricted(self.follow_up.horizon)
        weight = batch.weights
        if weight is None:  # a user's own loader brings none
            time = exact(batch.time).clamp_min(self._criterion.min_time or 0)
            self._censoring_curve = self._censoring_curve.to(time.device)
            weight = invert(batch.event.bool().to(time.device), self._censoring_curve.before(time))
        weight = weight.clamp_max(self.follow_up.weighting.max_weight or torch.inf)
        return self._criterion(log_time, batch.event, batch.time, batch.weighted(weight))

    @cached_property
    def _censoring_curve(self) -> StepCurve:
        return self.follow_up.weighting.censoring_curve(self.follow_up.restricted)

    def score(self, seen: Predicted) -> float:
        if not seen.outcome.restricted(self.follow_up.horizon).event.any():
            return math.nan
        return held_out_loss(self.follow_up, seen.outcome, self._levels)(seen.log_time)

    def held_out_notes(self, held_out: Outcome) -> list[str]:
        _, beyond = self.follow_up.weighting.weigh_held_out(held_out, self.follow_up.observed)
        return [beyond_curve_note(beyond)] if beyond else []

    def conclude(self, network: AFTNetwork, seen: Predicted) -> Conclusion:
        notes = self.follow_up.cautions() + self.follow_up.weighted.notes
        return self._conclusion(seen.log_time[:, self._central], seen.outcome, notes)


class AugmentedObjective(LossObjective):
    """A data module's batches bring their weights. A loader's get the Kaplan-Meier curves' own."""

    @classmethod
    def criterion(cls, levels: tuple[float, ...], min_time: float | None) -> None:
        """Its curves come with the cohort, too late to be a module's buffers."""

    @cached_property
    def _loss(self) -> AIPCWExpectileLoss:
        loss = AIPCWExpectileLoss(
            tau=self._levels,
            reduction="none",
            min_time=getattr(self._options, "min_time", None),
            validate=False,
            target=self._options.target,
        )
        store_curves(loss, self.follow_up.observed, self.follow_up.weighting)
        return loss

    def marginal_distribution(self) -> tuple[Tensor, Tensor]:
        return _log_time_masses(self.follow_up.restricted)

    def start(self, network: AFTNetwork) -> None:
        super().start(network)
        if self._options.target == "time":
            log_times, mass = self.marginal_distribution()
            location = expectile(log_times.exp(), mass, self._levels[self._central]).log()
            network.location.fill_(float(location))

    def _row_losses(self, log_time: Tensor, batch: Outcome) -> Tensor:
        loss = self._loss if is_augmented(batch.weights) else self._loss.to(log_time.device)
        losses = loss(log_time, batch.event, batch.time, batch.weights).sum(1)
        if batch.case_weights is None:
            return losses
        return losses * batch.case_weights.to(losses.dtype).to(losses.device)

    def batch_loss(self, log_time: Tensor, batch: Outcome) -> Tensor:
        return self._row_losses(log_time, batch).sum()

    def scored(
        self, network: AFTNetwork, forward: Callable[[Any], Tensor], x: Any, batch: Outcome
    ) -> Tensor:
        log_time = forward(x)
        return torch.column_stack([log_time, self._row_losses(log_time, batch)])

    def score(self, seen: Predicted) -> float:
        return _mean_of_last_column(seen, self.follow_up.horizon)

    def conclude(self, network: AFTNetwork, seen: Predicted) -> Conclusion:
        return self._conclusion(seen.log_time[:, self._central], seen.outcome, [])


class ImputedObjective(LossObjective):
    loss_class = ImputedExpectileLoss

    def marginal_distribution(self) -> tuple[Tensor, Tensor]:
        outcome = self.follow_up.restricted
        if isinstance(outcome, Tally):
            return _log_time_masses(outcome)
        return error_distribution(outcome.event, outcome.time.log())

    def refresh(self, predict: Callable[[], Predicted]) -> None:
        log_time, observed = predict()
        outcome = observed.restricted(self.follow_up.horizon)
        self._criterion.refresh(log_time, outcome.event, outcome.time)

    def batch_loss(self, log_time: Tensor, batch: Outcome) -> Tensor:
        batch = batch.restricted(self.follow_up.horizon)
        return self._criterion(log_time, batch.event, batch.time)

    def score(self, seen: Predicted) -> float:
        """Gehan's loss. The imputed one moves with the residuals, so it compares no models."""
        outcome = seen.outcome.restricted(self.follow_up.horizon)
        if not outcome.event.any():
            return math.nan
        residual = outcome.time.log() - seen.log_time[:, self._central]
        return gehan_loss(outcome.event, residual).item()

    def conclude(self, network: AFTNetwork, seen: Predicted) -> Conclusion:
        """The validation score is blind to a constant, so the residuals' expectile is added."""
        central = seen.log_time[:, self._central]
        outcome = seen.outcome.restricted(self.follow_up.horizon)
        residual = outcome.time.log() - central
        shift = float(error_expectile(outcome.event, residual, self._levels[self._central]))
        network.location += shift
        return self._conclusion(central + shift, seen.outcome, [])


class ParametricObjective(Objective):
    """A network whose head learns the distribution of the times along with their expectiles."""

    def start(self, network: ParametricNetwork) -> None:
        observed = self.follow_up.observed
        for head, outcome in zip(network.heads, each_cause(observed), strict=True):
            start_at(head, outcome)

    def loss(
        self, network: ParametricNetwork, forward: Callable[[Any], Tensor], x: Any, batch: Outcome
    ) -> Tensor:
        batch = Outcome.joined([batch] * network.seeds) if network.seeds > 1 else batch
        causes = zip(network.outputs(x, apart=True), each_cause(batch), strict=True)
        first, *others = (out.loss(**_arguments(own), reduction="sum") for out, own in causes)
        return sum(others, first) / network.seeds

    def scored(
        self, network: ParametricNetwork, forward: Callable[[Any], Tensor], x: Any, batch: Outcome
    ) -> Tensor:
        outputs = network.outputs(x)
        losses = [
            out.negative_log_likelihood(**_arguments(own), reduction="none")
            for out, own in zip(outputs, each_cause(batch), strict=True)
        ]
        return torch.column_stack([*map(columns_of, outputs), torch.stack(losses).sum(0)])

    def score(self, seen: Predicted) -> float:
        return _mean_of_last_column(seen, self.follow_up.horizon)

    def held_out_curves(self, network: ParametricNetwork, seen: Predicted) -> Curves:
        parts, count = seen.log_time[:, :-1].chunk(len(network.heads), dim=1), len(self._levels)
        first, *others = (
            self._model(network, cause).curves(own[:, count:], own[:, self._central])
            for cause, own in enumerate(parts)
        )
        return CompetingCurves.of(first, *others) if others else first

    def _model(self, network: ParametricNetwork, cause: int) -> NetworkModel:
        head = network.heads[cause]
        own = errors_of(head, torch.float32)
        errors = ShiftedDistribution(
            *(exact(t, CPU) for t in (own.knots, own.log_slopes, own.offset))
        )
        log_cuts = exact(head.log_cuts, CPU) if network.further_columns > 2 else None
        return NetworkModel(errors, self.follow_up.horizon, log_cuts)

    def conclude(self, network: ParametricNetwork, seen: Predicted) -> Conclusion:
        model, cuts = self._model(network, network.cause), network.further_columns - 2
        columns = exact(seen.log_time, seen.outcome.time.device)
        central = columns[:, self._central]
        step = math.ceil(len(central) / _TAIL_ROWS)
        curves = model.curves(columns[::step, len(self._levels) :], central[::step])
        beyond = share_beyond_follow_up(self.follow_up, curves, seen.outcome[::step])
        facts = self.follow_up.facts() | {TAIL: tail_fact(beyond)}
        notes = cured_share_notes(seen.outcome[::step], self.follow_up.horizon, cuts)
        return Conclusion(central, model, Remarks(facts, notes + tail_notes(beyond)))


def _log_time_masses(outcome: Outcome) -> tuple[Tensor, Tensor]:
    times, survival = kaplan_meier(outcome)
    return times.log(), -survival.diff(prepend=survival.new_ones(1))


def _mean_of_last_column(seen: Predicted, horizon: float | None) -> float:
    """Of the rows' losses, which have their case weights already. It is NaN without an event."""
    if not seen.outcome.censored_at(horizon).event.any():
        return math.nan
    return float(seen.log_time[:, -1].sum() / seen.outcome.row_weight.sum())


def _arguments(batch: Outcome) -> dict[str, Any]:
    names = ("event", "time", "case_weights", "entry", "upper")
    arguments = {name: getattr(batch, name) for name in names}
    return arguments if batch.lower is None else arguments | {"time": batch.lower}
