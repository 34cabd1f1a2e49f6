"""What ``CensoredExpectileHead`` returns: expectiles, a loss and curves.

DDP, ``torch.export`` and Hugging Face's ``Trainer`` walk through dicts and tuples, and expect only
tensors at the bottom, with rows on the first axis. So the settings are a dict's one key, which they
leave alone. The tensors that all rows share have a first axis of 1, along which batches pile up.
"""

from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._errors import InputError, Note, check_number, warn
from .._tensors import as_tensor, back_to, exact, is_traced, widened, without_autocast
from ..censoring._outcome import Outcome
from ..curves._distribution import ShiftedDistribution
from ..curves._survival import Curves, HazardMultipliers, quantiles_at
from ._head_loss import BatchLoss, Corrected, Cut, RowDistributions, Tails, reduced
from ._head_settings import Settings, asked_times, batch_outcome, mask_of, starts_of, tensor_of
from ._head_state import is_standard
from ._loss import Reduction, readable

Tensors = tuple[Tensor, ...]
Parts = dict[Settings, tuple[Tensors, Tensors]]
"""Under the settings: the tensors that the rows share, and those of each row."""
# It stands in for a time of 0, whose logarithm would spoil the gradient.
_LEAST_TIME = 1e-30
# Log times are far from 0 if their mean passes this, by two of the logistic's standard errors.
_FAR, _LOGISTIC_SD = 1.0, 1.8


def packed(predicted: RowDistributions, shape: torch.Size) -> Parts:
    """``shape`` is that of the rows, which ``predicted`` has flat."""
    shared = [predicted.errors.knots, predicted.errors.log_slopes, predicted.errors.offset]
    if isinstance(predicted.rest, Corrected):
        shared += predicted.rest.tails
        of_rows = [predicted.rest.points]
    else:
        shared.append(predicted.rest.log_cuts)
        of_rows = list(predicted.rest[1:])
    if len(shape) != 1:
        of_rows = [part.reshape(*shape, part.shape[1]) for part in of_rows]
    return {predicted.settings: (tuple(part[None] for part in shared), tuple(of_rows))}


def unpacked(parts: Parts, location: Tensor, scale: Tensor) -> RowDistributions:
    """The rows' distributions from an output's tensors, with all the rows on one axis."""
    ((settings, (piled, of_rows)),) = parts.items()
    if not is_traced() and len(piled[0]) > 1 and any((part != part[0]).any() for part in piled):
        raise InputError(
            "These outputs were joined from different weights, as during training, so they share "
            "no distribution. Their log_time holds; take the loss or the curves of each before "
            "joining."
        )
    knots, log_slopes, offset, *others = (part.squeeze(0) for part in _first(piled))
    flat = [part.flatten(0, -2) for part in of_rows]
    rest = Cut(*others, *flat) if settings.cuts else Corrected(Tails(*others), *flat)
    errors = ShiftedDistribution(knots, log_slopes, offset)
    return RowDistributions(settings, errors, location.flatten(), scale.flatten(), rest)


def _first(piled: Tensors) -> Tensors:
    return piled if len(piled[0]) == 1 else tuple(part[:1] for part in piled)


def mapped(
    parts: Parts, of_rows: Callable[[Tensor], Tensor], shared: Callable[[Tensor], Tensor]
) -> Parts:
    return {
        settings: (tuple(map(shared, piled)), tuple(map(of_rows, rows)))
        for settings, (piled, rows) in parts.items()
    }


def _joined_parts(batches: Sequence[Parts]) -> Parts:
    settings = next(iter(batches[0]))
    if any(settings not in parts for parts in batches):
        raise InputError("These outputs are from heads with different settings.")
    piled, of_rows = zip(*(parts[settings] for parts in batches), strict=True)
    shared = tuple(torch.cat(same) for same in zip(*piled, strict=True))
    return {settings: (shared, tuple(joined_rows(same) for same in zip(*of_rows, strict=True)))}


def joined_rows(batches: Sequence[Tensor]) -> Tensor:
    """Along the first axis. Shorter sequences are padded at their end with NaN."""
    if len({batch.ndim for batch in batches}) > 1:
        raise InputError("These outputs differ in their number of axes.")
    longest = [max(sizes) for sizes in zip(*(batch.shape for batch in batches), strict=True)]
    padded = []
    for batch in batches:
        widths = []
        for axis in reversed(range(1, batch.ndim)):
            widths += [0, longest[axis] - batch.shape[axis]]
        padded.append(pad(batch, widths, value=torch.nan) if any(widths) else batch)
    return torch.cat(padded)


class _Fields(NamedTuple):
    log_time: Tensor
    location: Tensor
    scale: Tensor
    private: Parts


class HeadOutput(_Fields):
    """A batch's predictions. Below, "rows" are the input's leading axes, such as (batch, steps).

    It is a named tuple, with a tensor's ``detach``, ``to`` and ``cpu``.

    Attributes:
        log_time: The expectiles of log time: shape (*rows), or (*rows, k) for a sequence of levels.
        location: Shape (*rows), of the distribution of log time.
        scale: Shape (*rows), likewise.
    """

    __slots__ = ()

    def __new__(cls, *fields: Any, **named: Any) -> "HeadOutput":
        """Libraries rebuild a tuple from one iterable, and a named tuple from its fields."""
        if len(fields) == 1 and not named:
            fields = tuple(fields[0])
        return super().__new__(cls, *fields, **named)

    def loss(
        self,
        event: Any,
        time: Any,
        *,
        case_weights: Any = None,
        entry: Any = None,
        reduction: Reduction = "mean",
        mask: Any = None,
        upper: Any = None,
        resolution: float | None = None,
    ) -> Tensor:
        """The loss to train on: ``negative_log_likelihood`` plus a tenth of the expectile loss.

        The expectile loss is in units of each row's scale, and trains only the corrections. A
        censored row counts at the one time whose gradient is that expected under the distribution.
        With cuts there are no corrections, and a small penalty on the log multipliers takes its
        place.
        """
        given = {"event": event, "time": time, "case_weights": case_weights, "entry": entry}
        given |= {"upper": upper, "resolution": resolution}
        return _loss(self, BatchLoss.training_loss, given, mask, reduction)

    def negative_log_likelihood(
        self,
        event: Any,
        time: Any,
        *,
        case_weights: Any = None,
        entry: Any = None,
        reduction: Reduction = "mean",
        mask: Any = None,
        upper: Any = None,
        resolution: float | None = None,
    ) -> Tensor:
        """Of the log times. It compares epochs and models on held-out rows; lower is better.

        Args:
            event: Shape (*rows), like the others. Any of them may have only the first axes, as
                when all of a subject's visits share its outcome.
            time: The observed times.
            case_weights: They multiply the rows' terms.
            entry: The time that each row is known to have outlived: when the subject came under
                observation, or the time of the visit.
            reduction: "mean" divides the sum by the rows in the mask, and "none" gives each row's.
            mask: False for padding, whose outcome may hold anything.
            upper: An event lies in (time, upper]. NaN or infinity is no bound.
            resolution: Times are completed units of this length, so an event lies in
                [time, time + resolution).
        """
        given = {"event": event, "time": time, "case_weights": case_weights, "entry": entry}
        given |= {"upper": upper, "resolution": resolution}
        return _loss(self, BatchLoss.likelihood_loss, given, mask, reduction)

    def survival(self, times: Any, *, given: Any = None) -> Tensor:
        """The chances of surviving beyond ``times``: shape (*rows, T). NaN beyond a horizon.

        ``times`` has shape (T,), or (*rows, T) for each row's own. Here and below, ``given`` is a
        time that the rows are known to have outlived: one for all, or one for each. All times
        still count from 0.
        """
        predicted, like = distributions_of(self)
        start = starts_of(given, like, predicted.settings)
        times = asked_times(times, like, predicted.settings, has_start=start is not None)
        curves = Curves(
            predicted.errors, predicted.location, predicted.scale, multipliers=predicted.multipliers
        )
        with without_autocast(like.device):
            if start is not None:
                times = times.maximum(start[:, None])
            hazard = _hazard_until(curves, times)
            if start is not None:
                hazard = hazard - _hazard_until(curves, start[:, None])
        is_late = times > (predicted.settings.horizon or torch.inf)
        return shaped(hazard.neg().exp().masked_fill(is_late, torch.nan), like)

    def quantile(self, q: Any, *, given: Any = None) -> Tensor:
        """The time by which a share ``q`` has had the event: (*rows), or (*rows, m) for several."""
        predicted, like = distributions_of(self)
        start = starts_of(given, like, predicted.settings)
        if is_traced():
            return shaped(_traced_quantile(predicted, tensor_of("q", q), start), like)
        return quantiles_of(exact_curves(predicted, start), q, like)

    def restricted_mean(self, horizon: float, *, given: Any = None) -> Tensor:
        """The restricted mean survival time (RMST), or area under the curve: (*rows)."""
        predicted, like = distributions_of(self)
        return means_of(
            exact_curves(predicted, starts_of(given, like, predicted.settings)), horizon, like
        )

    def detach(self) -> "HeadOutput":
        return _changed(self, Tensor.detach, Tensor.detach)

    def to(self, *args: Any, **kwargs: Any) -> "HeadOutput":
        """On another device or in another floating type, with the arguments of ``Tensor.to``."""

        def moved(part: Tensor) -> Tensor:
            return part.to(*args, **kwargs)

        return _changed(self, moved, moved)

    def cpu(self) -> "HeadOutput":
        return self.to("cpu")

    def take(self, rows: Any) -> "HeadOutput":
        """Some rows, by any index of a tensor: a slice, positions, a mask, or a tuple of these.

        ``out[0]`` is ``log_time``, as in any tuple, so indexing cannot do this.
        """
        scale = as_tensor("scale", self.scale)
        places = torch.arange(scale.numel(), device=scale.device).view_as(scale)
        chosen = torch.atleast_1d(places[rows])
        return _changed(self, lambda part: part.flatten(0, scale.ndim - 1)[chosen], lambda p: p)

    @staticmethod
    def join(outputs: Iterable["HeadOutput"]) -> "HeadOutput":
        """Batches as one, along the first axis. Shorter sequences are padded with NaN."""
        batches = [_as_tensors(out) for out in outputs]
        if not batches:
            raise InputError("There is no output to join.")
        log_times, locations, scales, parts = zip(*batches, strict=True)
        private = _joined_parts(parts)
        return HeadOutput(*map(joined_rows, (log_times, locations, scales)), private)


def _changed(
    out: HeadOutput, of_rows: Callable[[Tensor], Tensor], shared: Callable[[Tensor], Tensor]
) -> HeadOutput:
    *public, private = _as_tensors(out)
    return HeadOutput(*map(of_rows, public), mapped(private, of_rows, shared))


def _as_tensors(out: HeadOutput) -> Any:
    """Hugging Face's ``Trainer.predict`` hands an output back with arrays in it."""
    if isinstance(out.scale, Tensor):
        return out
    *public, private = out
    return HeadOutput(*map(torch.tensor, public), mapped(private, torch.tensor, torch.tensor))


def distributions_of(out: HeadOutput) -> tuple[RowDistributions, Tensor]:
    """Its rows' distributions, flat, and a tensor with the rows' shape, type and device."""
    out = _as_tensors(out)
    return unpacked(out.private, out.location, out.scale), out.scale


def shaped(values: Tensor, like: Tensor) -> Tensor:
    return values if like.ndim == 1 else values.reshape(*like.shape, *values.shape[1:])


def quantiles_of(curves: Curves, q: Any, like: Tensor) -> Tensor:
    return readable(shaped(back_to(quantiles_at(curves, q), like.device).to(like.dtype), like))


def means_of(curves: Curves, horizon: float, like: Tensor) -> Tensor:
    end = check_number("horizon", horizon)
    if end > curves.horizon:
        raise InputError(f"This head ends at {curves.horizon:g}, before time {end:g}.")
    means = back_to(curves.restricted_mean(end), like.device)
    return readable(shaped(means.to(like.dtype), like))


def _loss(
    out: HeadOutput,
    of_rows: Callable[[BatchLoss], Tensor],
    given: dict[str, Any],
    mask: Any,
    reduction: Reduction,
) -> Tensor:
    predicted, like = distributions_of(out)
    mask = mask_of(mask, like.shape, predicted.settings)
    outcome = batch_outcome(given, mask, like, predicted.settings)
    if predicted.settings.validate and predicted.scale.requires_grad and not is_traced():
        _check_started(predicted, outcome)
    batch = BatchLoss(predicted, outcome)
    with without_autocast(like.device):
        return reduced(batch.weighted(of_rows(batch)), mask, like.shape, reduction)


def _check_started(predicted: RowDistributions, outcome: Outcome) -> None:
    """A head without a cohort starts at times near 1. One with cuts has warned already."""
    if predicted.settings.cuts or not is_standard(predicted.errors.offset, predicted.errors.knots):
        return
    log_time = outcome.time[outcome.time > 0].log()
    if len(log_time) and log_time.mean().abs() > _FAR + 2 * _LOGISTIC_SD / len(log_time) ** 0.5:
        note = Note(
            "This head has seen no cohort, so it starts at times near 1, far from these. Before "
            "training, call start_from(event, time), or build it with from_cohort.",
            "head_not_started",
        )
        warn(note)


def _hazard_until(curves: Curves, times: Tensor) -> Tensor:
    """Shape (n, T): the cumulative hazard, with a finite gradient at time 0 too."""
    hazard = curves.cumulative_hazard(times.clamp_min(_LEAST_TIME).log())
    return hazard.masked_fill(times == 0, 0)


def exact_curves(predicted: RowDistributions, start: Tensor | None = None) -> Curves:
    """The predicted curves in float64."""
    errors = ShiftedDistribution(
        *map(
            widened, (predicted.errors.knots, predicted.errors.log_slopes, predicted.errors.offset)
        )
    )
    multipliers = (
        None
        if predicted.multipliers is None
        else HazardMultipliers(*map(widened, predicted.multipliers))
    )
    horizon = predicted.settings.horizon or torch.inf
    curves = Curves(
        errors, widened(predicted.location), widened(predicted.scale), horizon, None, multipliers
    )
    return curves.given(None if start is None else exact(start))


def _traced_quantile(predicted: RowDistributions, q: Tensor, start: Tensor | None) -> Tensor:
    """In the head's own precision: ONNX's runtime lacks some operations in float64."""
    curves = Curves(
        predicted.errors, predicted.location, predicted.scale, multipliers=predicted.multipliers
    )
    with without_autocast(predicted.scale.device):
        hazard = -torch.log1p(
            -q.to(predicted.scale.dtype).to(predicted.scale.device).reshape(1, -1)
        )
        if start is not None:
            hazard = hazard + _hazard_until(curves, start[:, None])
        times = curves.log_time_of(hazard).exp()
    times = times.masked_fill(times > (predicted.settings.horizon or torch.inf), torch.nan)
    return times if q.ndim else times[:, 0]
