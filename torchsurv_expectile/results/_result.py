"""A fitted model as a plain value: its record, and how it predicts."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar, NamedTuple, Self

import torch
from torch import Tensor

from .._errors import Caution, InputError, Note, check_number, counted, listing, ranked
from .._tensors import exact
from ..censoring._expectile import central_level
from ..censoring._methods import CensoringMethod, method_named
from ..censoring._outcome import Outcome
from ..censoring._settings import check_levels
from ..curves._competing import CompetingCurves
from ..curves._survival import CurveModel, Curves, PooledCurves
from ..data._schema import Schema
from ..design._terms import INTERCEPT, SLOPES
from ..linear._estimate import Estimate
from ..nn._aft_network import Network
from ..nn._network import Form, device_of, evaluating
from ._record import Record

_BATCH_VALUES, _LEAST_BATCH, _MOST_BATCH = 2**19, 16, 8_192


def missing_features_note(count: int) -> str:
    return Note(
        f"{counted(count, 'row')} with a missing covariate got no prediction.", "no_prediction"
    )


def within_horizon(end: float, horizon: float | None) -> float:
    if (end := check_number("horizon", end)) > (horizon or end):
        raise InputError(
            f"This fit ends at its horizon of {horizon:g}, so it says nothing of time {end:g}."
        )
    return end


def beyond_horizon_notes(curves: Curves, times: Tensor) -> list[str]:
    if not (late := times[times > curves.horizon].tolist()):
        return []
    note = Note(
        f"This fit ends at its horizon of {curves.horizon:g}, so survival at "
        f"{listing(f'{time:g}' for time in late)} is left empty.",
        "beyond_horizon",
    )
    return [note]


def beyond_follow_up_notes(record: Record, count: int) -> list[str]:
    """A note that ``count`` predicted times lie after ``end_of_follow_up``, if any do."""
    if not count:
        return []
    note = Note(
        f"Follow-up ends at {record.end_of_follow_up():g}, and {counted(count, 'predicted time')} "
        f"{'passes' if count == 1 else 'pass'} it. The data cannot check the curves there, so "
        "read such a time as 'later than follow-up'.",
        "beyond_follow_up",
    )
    return [note]


class Prediction(NamedTuple):
    """All is NaN for a row with a missing covariate."""

    log_time: Tensor
    """Shape (n, k)."""
    central: Tensor
    """Shape (n,), at the level nearest 0.5."""
    curves: Curves

    @classmethod
    def of(
        cls, x: Any, log_time: Tensor, levels: Sequence[float], model: CurveModel
    ) -> "Prediction":
        log_time = exact(log_time)
        log_time.masked_fill_(~log_time.isfinite().all(1, keepdim=True), torch.nan)
        central = log_time[:, central_level(levels)]
        return cls(log_time, central, model.curves(x, central))

    @classmethod
    def joined(
        cls, parts: Sequence["Prediction"], gather: Callable[[Tensor], Tensor] = lambda rows: rows
    ) -> "Prediction":
        """Batches' predictions as one. ``gather`` adds the rows of other processes."""
        log_time = gather(torch.cat([part.log_time for part in parts]))
        central = gather(torch.cat([part.central for part in parts]))
        curves = type(parts[0].curves).joined([part.curves for part in parts], gather)
        return cls(log_time, central, curves)

    def take(self, rows: Tensor) -> "Prediction":
        return Prediction(self.log_time[rows], self.central[rows], self.curves[rows])

    def against(self, competitor: "Prediction") -> "Prediction":
        """This prediction, with curves that allow for the competing cause."""
        return self._replace(curves=CompetingCurves.of(self.curves, competitor.curves))


def linear_log_time(coef: Tensor, x: Tensor) -> Tensor:
    coef = exact(coef, x.device)
    blocks = x.split(max(1, 2**22 // (x.shape[1] + 1)))  # no float64 copy of the whole
    return torch.cat([exact(b) @ coef[:, SLOPES].T + coef[:, INTERCEPT] for b in blocks])


@dataclass
class Result(ABC):
    kind: ClassVar[str]
    record: Record
    # An earlier release's pickle has neither, so these are the class's own values too.
    competing: "Self | None" = field(default=None, init=False, repr=False, compare=False)
    """The other cause's result, whose own ``competing`` is this one."""
    is_competitor: bool = field(default=False, init=False)
    """Whether its cause is the one that the cohort gave as competing."""

    def compete_with(self, competitor: Self) -> None:
        self.competing, competitor.competing, competitor.is_competitor = competitor, self, True

    def oriented(self, outcome: Outcome) -> Outcome:
        """An outcome as the cohort gave it, with this result's cause as the event."""
        if self.competing is None:
            return outcome.alone()
        if outcome.competing is None:
            raise InputError("This fit has a competing event. Say which rows had it, as competing.")
        return outcome.swapped() if self.is_competitor else outcome

    @cached_property
    def levels(self) -> tuple[float, ...]:
        return check_levels(self.record.options["tau"])[0]

    @property
    def several(self) -> bool:
        """Whether the levels came as a sequence, which adds an axis to what users get."""
        return isinstance(self.record.options["tau"], list)

    @property
    def schema(self) -> Schema:
        return self.record.origin.schema

    @property
    def censoring_method(self) -> CensoringMethod:
        return method_named(self.record.options["censoring"])

    @property
    def form(self) -> Form | None:
        """What held the covariates in training."""
        return "tensor"

    @property
    def notes(self) -> list[str]:
        conformal = self.record.conformal
        of_bounds = map(Caution, conformal["cautions"] if conformal else ())
        return ranked([*self.record.origin.notes, *self.record.notes, *of_bounds])

    def predict(self, x: Any) -> Prediction:
        """The prediction for encoded covariates."""
        own = self.predict_alone(x)
        return own if self.competing is None else own.against(self.competing.predict_alone(x))

    @abstractmethod
    def predict_alone(self, x: Any) -> Prediction:
        """The prediction as if any competing event were censoring."""


@dataclass
class LinearResult(Result):
    kind = "linear"
    estimate: Estimate
    imputations: Sequence["LinearResult"] = ()
    """If it is pooled, each imputation's own."""

    def predict_alone(self, x: Tensor) -> Prediction:
        log_time = linear_log_time(self.estimate.coef, x)
        prediction = Prediction.of(x, log_time, self.levels, self.record.curve_model)
        if not self.imputations:
            return prediction
        curves = [one.record.curve_model.curves(x, prediction.central) for one in self.imputations]
        return prediction._replace(curves=PooledCurves.of(curves))


class Training(NamedTuple):
    history: list[dict[str, float | None]]
    best_epoch: int
    encoder: str | None
    """The class's name of a user's own encoder, for messages only."""


@dataclass
class NeuralResult(Result):
    kind = "neural"
    network: Network
    training: Training

    @property
    def form(self) -> Form | None:
        return self.network.shape.form

    def predict_alone(self, x: Any) -> Prediction:
        network, device = self.network, device_of(x)
        if device not in (None, network.last_weight.device):
            network = copy.deepcopy(network).to(device)  # the user's own stays where it is
        batches = [x]
        if isinstance(x, Tensor):
            rows = _BATCH_VALUES // x.shape[1:].numel()
            batches = list(x.split(min(max(rows, _LEAST_BATCH), _MOST_BATCH)))
        with evaluating(network):
            out = torch.cat([network.columns(batch) for batch in batches])
        if isinstance(x, Tensor) and self.schema.features:  # an encoder might hide a NaN
            used = (
                x if network.is_selected is None else x.where(network.is_selected.to(x.device), 0)
            )
            is_unusable = used.isinf() if self.schema.keeps_gaps else ~used.isfinite()
            out = out.masked_fill(is_unusable.any(1, keepdim=True), torch.nan)
        return self.from_columns(out)

    def from_columns(self, columns: Tensor) -> Prediction:
        """From the network's ``columns``, as if any competing event were censoring."""
        log_time, for_curves = columns.tensor_split([len(self.levels)], dim=1)
        return Prediction.of(for_curves, log_time, self.levels, self.record.curve_model)
