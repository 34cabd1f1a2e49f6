"""What ``CompetingRisksHead`` returns: a loss, incidences, and the curves of the first event."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._errors import InputError
from .._tensors import is_traced, without_autocast
from ..censoring._outcome import check_causes
from ..curves._competing import CompetingCurves, incidence_of
from ..curves._survival import Curves
from ._head_output import HeadOutput, distributions_of, exact_curves, means_of, quantiles_of, shaped
from ._head_settings import Settings, asked_times, mask_of, per_row, starts_of
from ._loss import Reduction


class _Fields(NamedTuple):
    log_time: Tensor
    causes: tuple[HeadOutput, ...]


class CompetingOutput(_Fields):
    """A batch's predictions. Its arguments are those of ``HeadOutput``, with ``cause`` for events.

    It also has that class's ``detach``, ``to``, ``cpu``, ``take`` and ``join``.

    Attributes:
        log_time: Shape (*rows, K), or (*rows, K, k): each cause's expectiles of log time, as if
            the other causes were censoring.
        causes: Each cause's own ``HeadOutput``, in that sense too.
    """

    __slots__ = ()

    def __new__(cls, *fields: Any, **named: Any) -> "CompetingOutput":
        """Libraries rebuild a tuple from one iterable, and a named tuple from its fields."""
        if len(fields) == 1 and not named:
            fields = tuple(fields[0])
        return super().__new__(cls, *fields, **named)

    def loss(
        self,
        cause: Any,
        time: Any,
        *,
        case_weights: Any = None,
        entry: Any = None,
        reduction: Reduction = "mean",
        mask: Any = None,
    ) -> Tensor:
        """The sum of the causes' losses."""
        options = {"case_weights": case_weights, "entry": entry, "reduction": reduction}
        return _summed(self, HeadOutput.loss, cause, time, mask, options)

    def negative_log_likelihood(
        self,
        cause: Any,
        time: Any,
        *,
        case_weights: Any = None,
        entry: Any = None,
        reduction: Reduction = "mean",
        mask: Any = None,
    ) -> Tensor:
        """The negative log likelihood of the causes and their log times. Lower is better."""
        options = {"case_weights": case_weights, "entry": entry, "reduction": reduction}
        return _summed(self, HeadOutput.negative_log_likelihood, cause, time, mask, options)

    def incidence(self, times: Any, *, given: Any = None) -> Tensor:
        """The chance of each cause by ``times``: (*rows, K, T). With ``survival`` they add to 1."""
        causes = [distributions_of(out) for out in self.causes]
        settings, like = causes[0][0].settings, causes[0][1]
        start = starts_of(given, like, settings)
        times = asked_times(times, like, settings, has_start=start is not None)
        horizon = settings.horizon or torch.inf
        each = (
            Curves(
                predicted.errors,
                predicted.location,
                predicted.scale,
                horizon,
                start,
                predicted.multipliers,
            )
            for predicted, _ in causes
        )
        curves = CompetingCurves.of(*each)
        with without_autocast(like.device):
            return shaped(incidence_of(curves, times.expand(like.numel(), -1)), like)

    def survival(self, times: Any, *, given: Any = None) -> Tensor:
        """The chance of no event of any kind by ``times``: shape (*rows, T)."""
        return torch.stack([out.survival(times, given=given) for out in self.causes]).prod(0)

    def quantile(self, q: Any, *, given: Any = None) -> Tensor:
        """The time by which a share ``q`` has had an event of any kind."""
        curves, like = _first_event(self, given)
        return quantiles_of(curves, q, like)

    def restricted_mean(self, horizon: float, *, given: Any = None) -> Tensor:
        """The mean time free of any event, up to ``horizon``."""
        curves, like = _first_event(self, given)
        return means_of(curves, horizon, like)

    def detach(self) -> "CompetingOutput":
        return _of([out.detach() for out in self.causes])

    def to(self, *args: Any, **kwargs: Any) -> "CompetingOutput":
        return _of([out.to(*args, **kwargs) for out in self.causes])

    def cpu(self) -> "CompetingOutput":
        return self.to("cpu")

    def take(self, rows: Any) -> "CompetingOutput":
        return _of([out.take(rows) for out in self.causes])

    @staticmethod
    def join(outputs: Iterable["CompetingOutput"]) -> "CompetingOutput":
        batches = [out.causes for out in outputs]
        if len({len(causes) for causes in batches}) != 1:
            raise InputError("Give one or more outputs, with the same number of causes.")
        return _of([HeadOutput.join(same) for same in zip(*batches, strict=True)])


def _of(causes: list[HeadOutput]) -> CompetingOutput:
    log_time = torch.stack([out.log_time for out in causes], dim=causes[0].scale.ndim)
    return CompetingOutput(log_time, tuple(causes))


def _first_event(out: CompetingOutput, given: Any) -> tuple[Curves, Tensor]:
    predicted, like = distributions_of(out.causes[0])
    start = starts_of(given, like, predicted.settings)
    return CompetingCurves.of(
        *(exact_curves(distributions_of(one)[0], start) for one in out.causes)
    ), like


def _summed(
    out: CompetingOutput,
    loss: Callable[..., Tensor],
    cause: Any,
    time: Any,
    mask: Any,
    options: dict[str, Any],
) -> Tensor:
    predicted, like = distributions_of(out.causes[0])
    codes = per_row("cause", cause, like.shape)
    if predicted.settings.validate and not is_traced():
        counted = mask_of(mask, like.shape, predicted.settings)
        check_causes(codes if counted is None else codes[counted.to(codes.device)], len(out.causes))
    codes = codes.reshape(like.shape)
    losses = [
        loss(one, codes == code, time, mask=mask, **options)
        for code, one in enumerate(out.causes, 1)
    ]
    return torch.stack(losses).sum(0)


# Outputs hold only tensors and plain values, so ``torch.load`` may open them with weights_only.
torch.serialization.add_safe_globals([CompetingOutput, HeadOutput, Settings])
