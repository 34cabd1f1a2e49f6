"""How a network is trained and concluded, for each way of handling censoring."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from .._tensors import CPU, exact
from ..censoring._curves import CurveModel, NetworkLaw
from ..censoring._expectile import expectile
from ..censoring._law import ShiftedLaw
from ..censoring._levels import central_level
from ..censoring._outcome import Outcome, Predicted
from ..linear._registry import method_named
from ..linear._trainable import TrainableMethod
from ..linear.law._method import Model, tail_fact, tail_notes
from ..nn._aft_network import AFTNetwork, LawNetwork, Network
from ..nn._censored_head import law_of, start_at
from ..nn._loss import CensoredLoss


class Conclusion(NamedTuple):
    central: Tensor
    """The cohort's final predictions at the central level."""
    curves: CurveModel
    facts: dict[str, str]
    notes: list[str]


class Objective(ABC):
    """For one training cohort."""

    network: ClassVar[type[Network]]

    def __init__(self, method: Any, levels: tuple[float, ...], criterion: Any) -> None:
        self.method, self._levels, self._criterion = method, levels, criterion
        self._central = central_level(levels)

    @classmethod
    def criterion(cls, options: dict[str, Any]) -> CensoredLoss | None:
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
        """Summed over the rows, and averaged over the seeds. ``forward`` is the module's own."""

    def scored(
        self, network: Any, forward: Callable[[Any], Tensor], x: Any, batch: Outcome
    ) -> Tensor:
        """Held-out rows' log times, and then whatever else ``score`` needs."""
        return forward(x)

    @abstractmethod
    def score(self, seen: Predicted) -> float:
        """Lower is better. It is NaN if the rows have no event."""

    def held_out_notes(self, held_out: Outcome) -> list[str]:
        return []

    @abstractmethod
    def conclude(self, network: Any, seen: Predicted) -> Conclusion:
        """From the network's ``columns`` for the training rows. It may shift the network."""


class LossObjective(Objective):
    method: TrainableMethod
    network = AFTNetwork

    @classmethod
    def criterion(cls, options: dict[str, Any]) -> CensoredLoss:
        method: Any = method_named(options["censoring"])
        levels = options["tau"] if isinstance(options["tau"], list) else [options["tau"]]
        return method.criterion(
            tau=levels, reduction="sum", min_time=options["min_time"], validate=False
        )

    def start(self, network: AFTNetwork) -> None:
        values, mass = self.method.marginal_law()
        values, order = values.sort()
        location = expectile(values, mass[order], self._levels[self._central])
        spread = (mass[order].dot((values - location) ** 2) / mass.sum()).sqrt()
        network.location.fill_(float(location))
        network.scale.fill_(float(spread) or 1.0)

    def refresh(self, predict: Callable[[], Predicted]) -> None:
        self.method.refresh(self._criterion, predict)

    def loss(
        self, network: AFTNetwork, forward: Callable[[Any], Tensor], x: Any, batch: Outcome
    ) -> Tensor:
        if network.seeds == 1:
            return self.method.batch_loss(self._criterion, forward(x), batch)
        log_time, batch = network(x, apart=True), Outcome.joined([batch] * network.seeds)
        return self.method.batch_loss(self._criterion, log_time, batch) / network.seeds

    def score(self, seen: Predicted) -> float:
        if not seen.outcome.restricted(self.method.weighting.horizon).event.any():
            return math.nan
        return self.method.scorer(seen.outcome, self._levels)(seen.log_time)

    def held_out_notes(self, held_out: Outcome) -> list[str]:
        return self.method.held_out_notes(held_out)

    def conclude(self, network: AFTNetwork, seen: Predicted) -> Conclusion:
        method, central, outcome = self.method, seen.log_time[:, self._central], seen.outcome
        shift = method.final_shift(central, outcome, self._levels[self._central])
        network.location += shift
        central = exact(central + shift, outcome.time.device)
        curves = method.curve_model(central.clone(), outcome)
        return Conclusion(central, curves, method.facts(), method.notes())


class LawObjective(Objective):
    method: Model
    network = LawNetwork

    def start(self, network: LawNetwork) -> None:
        start_at(network.head, self.method.observed, self.method.weighting.horizon)

    def loss(
        self, network: LawNetwork, forward: Callable[[Any], Tensor], x: Any, batch: Outcome
    ) -> Tensor:
        batch = Outcome.joined([batch] * network.seeds) if network.seeds > 1 else batch
        out = network.output(x, apart=True)
        return out.loss(**_arguments(batch), reduction="sum") / network.seeds

    def scored(
        self, network: LawNetwork, forward: Callable[[Any], Tensor], x: Any, batch: Outcome
    ) -> Tensor:
        out = network.output(x)
        losses = out.negative_log_likelihood(**_arguments(batch), reduction="none")
        return torch.column_stack([out.log_time, losses])

    def score(self, seen: Predicted) -> float:
        if not seen.outcome.censored_at(self.method.weighting.horizon).event.any():
            return math.nan
        return float(seen.log_time[:, -1].sum() / seen.outcome.mass.sum())

    def conclude(self, network: LawNetwork, seen: Predicted) -> Conclusion:
        method, law = self.method, law_of(network.head, torch.float32)
        errors = ShiftedLaw(*(exact(t, CPU) for t in (law.knots, law.log_slopes, law.offset)))
        model = NetworkLaw(errors, method.weighting.horizon)
        columns = exact(seen.log_time, seen.outcome.time.device)
        central = columns[:, self._central]
        step = -(-len(central) // 20_000)
        curves = model.curves(columns[::step, -2:], central[::step])
        beyond = method.share_beyond_follow_up(curves, seen.outcome[::step])
        facts = method.cohort_facts() | {"Tail": tail_fact(beyond)}
        return Conclusion(central, model, facts, [*method.weighted.notes, *tail_notes(beyond)])


def _arguments(batch: Outcome) -> dict[str, Any]:
    return {name: getattr(batch, name) for name in ("event", "time", "case_weights", "entry")}


def objective_named(censoring: str) -> type[Objective]:
    return LossObjective if issubclass(method_named(censoring), TrainableMethod) else LawObjective
