"""What ``CensoredExpectileHead`` returns: expectiles, a loss and curves."""

from typing import Any, NamedTuple, get_args

import torch
from torch import Tensor
from torch.nn.functional import softplus

from .._errors import InputError, check_choice
from .._tensors import as_tensor, as_vector, back_to, exact, without_autocast
from ..censoring._curves import Curves, quantiles_at
from ..censoring._expectile import asymmetry, expectile_loss
from ..censoring._law import ShiftedLaw
from ..censoring._outcome import Outcome, check_length, check_times
from ._loss import Reduction
from ._tails import Tails

# The expectile loss's weight beside the likelihood, in units of each row's scale.
_EXPECTILE_WEIGHT = 0.1
# It stands in for a time of 0, whose logarithm would spoil the gradient.
_LEAST_TIME = 1e-30


class Settings(NamedTuple):
    """The head's checked options."""

    levels: tuple[float, ...]
    several: bool
    horizon: float | None
    min_time: float | None
    validate: bool


class Parts(NamedTuple):
    """Tuples of tensors, because DDP and torch.export look through them."""

    knots: Tensor
    log_slopes: Tensor
    offset: Tensor
    points: Tensor
    """Shape (n, k): the expectiles in units of ε."""
    cap: Tensor | None
    """Shape (n, 1): the horizon in those units."""
    tails: Tails
    settings: Settings

    @property
    def law(self) -> ShiftedLaw:
        return ShiftedLaw(self.knots, self.log_slopes, self.offset)


class HeadOutput(NamedTuple):
    """A batch's predictions."""

    log_time: Tensor
    """The expectiles of log time: shape (n,), or (n, k) for a sequence of levels."""
    location: Tensor
    scale: Tensor
    private: Parts
    """Not part of the interface."""

    def loss(
        self,
        event: Any,
        time: Any,
        *,
        case_weights: Any = None,
        entry: Any = None,
        reduction: Reduction = "mean",
    ) -> Tensor:
        """The loss to train on: ``negative_log_likelihood`` plus a tenth of the expectile loss.

        The expectile loss is in units of each row's scale, and trains only the corrections. A
        censored row counts at the one time whose gradient is that expected under the law.
        """
        rows = _Rows(self, _batch_outcome(self, event, time, case_weights, entry))
        with without_autocast(self.scale.device):
            losses = torch.add(
                rows.likelihood_loss(), rows.expectile_loss(), alpha=_EXPECTILE_WEIGHT
            )
            return rows.reduced(losses, reduction)

    def negative_log_likelihood(
        self,
        event: Any,
        time: Any,
        *,
        case_weights: Any = None,
        entry: Any = None,
        reduction: Reduction = "mean",
    ) -> Tensor:
        """Of the log times. It compares epochs and models on held-out rows; lower is better.

        ``case_weights`` multiply the rows' terms, and ``entry`` is when each subject came under
        observation. ``"mean"`` divides the sum by the rows, and ``"none"`` gives shape (n,).
        """
        rows = _Rows(self, _batch_outcome(self, event, time, case_weights, entry))
        with without_autocast(self.scale.device):
            return rows.reduced(rows.likelihood_loss(), reduction)

    def survival(self, times: Any) -> Tensor:
        """The probabilities of surviving beyond ``times``: shape (n, T). NaN beyond a horizon."""
        settings = self.private.settings
        if settings.validate and not torch.compiler.is_compiling():
            check_times(times)
        times = torch.atleast_1d(_tensor("times", times)).flatten()
        times = times.to(self.scale.dtype).to(self.scale.device)
        log_times = times.clamp_min(_LEAST_TIME).log()
        z = (log_times - self.location[:, None]) / self.scale[:, None]
        with without_autocast(z.device):
            survival = self.private.law.at(z).masked_fill(times == 0, 1)
        return survival.masked_fill(times > (settings.horizon or torch.inf), torch.nan)

    def quantile(self, q: Any) -> Tensor:
        """The time by which a share ``q`` has had the event: shape (n,), or (n, m) for several."""
        parts = self.private
        law = ShiftedLaw(exact(parts.knots), exact(parts.log_slopes), exact(parts.offset))
        horizon = parts.settings.horizon or torch.inf
        curves = Curves(law, exact(self.location), exact(self.scale), horizon)
        return back_to(quantiles_at(curves, q), self.scale.device).to(self.scale.dtype)


def _tensor(name: str, values: Any) -> Tensor:
    """``as_tensor``, which goes through NumPy, or a form of it that can be compiled."""
    if torch.compiler.is_compiling() and not isinstance(values, Tensor):
        return torch.tensor(values)
    return as_tensor(name, values)


def _batch_outcome(
    out: HeadOutput, event: Any, time: Any, case_weights: Any, entry: Any
) -> Outcome:
    """The checked outcome of the rows that gave ``out``, censored at the horizon."""
    settings = out.private.settings
    given = {"event": event, "time": time, "case_weights": case_weights, "entry": entry}
    columns = {
        name: as_vector(name, values) for name, values in given.items() if values is not None
    }
    rows = len(out.scale)
    if len(columns["time"]) != rows:
        raise InputError(f"time has {len(columns['time']):,} rows, but the head got {rows:,}.")
    for name, values in columns.items():
        check_length(name, values, rows)
    if settings.validate and not torch.compiler.is_compiling():
        Outcome.checked(**columns, min_time=settings.min_time)
    if not columns["time"].is_floating_point():
        columns["time"] = columns["time"].to(out.scale.dtype)
    if settings.min_time is not None:
        columns["time"] = columns["time"].clamp_min(settings.min_time)
    return Outcome(**columns).censored_at(settings.horizon)


class _Rows:
    """A batch's outcome in units of ε: z = (log time − location) / scale."""

    def __init__(self, out: HeadOutput, outcome: Outcome) -> None:
        self._out = out
        self._parts = out.private
        dtype, device = out.scale.dtype, out.scale.device
        self._event = outcome.event.bool().to(device)
        self._z, self._weight = self._standardised(outcome.time)
        if outcome.case_weights is not None:
            self._weight = self._weight * outcome.case_weights.to(dtype).to(device)
        self._entry = None if outcome.entry is None else self._standardised(outcome.entry)

    def _standardised(self, time: Tensor) -> tuple[Tensor, Tensor]:
        """z, and whether the time is above 0. A time of 0 says nothing, and gets a harmless z."""
        location, scale = self._out.location, self._out.scale
        time = time.to(scale.dtype).to(scale.device)
        known = time != 0
        return torch.where(known, time.log() - location, 0) / scale, known

    def likelihood_loss(self) -> Tensor:
        """Shape (n,): −log S(z) − δ · log hazard(z) + log S(entry), where S = 1 − sigmoid(h)."""
        law = self._parts.law
        logit, slope = law.logit_and_slope(self._z)
        # An event's density is its survival times the hazard, F · h′ / scale.
        log_hazard = (slope / self._out.scale).log() - softplus(-logit)
        losses = softplus(logit) - log_hazard * self._event
        if self._entry is not None:
            entry, enters_late = self._entry
            losses = losses - softplus(law.logit(entry)) * enters_late
        return losses

    def expectile_loss(self) -> Tensor:
        """Shape (n,): ρ(completed − point), summed over the levels.

        The completed value is the one whose score a · (completed − point) is the row's expected
        score, with a = |τ − 1{completed < point}|. It has no gradient.
        """
        points = self._parts.points
        fixed_points = points.detach()
        tau = points.new_tensor(self._parts.settings.levels)
        scores = self._expected_scores(fixed_points, tau)
        completed = fixed_points + scores / asymmetry(scores < 0, tau, scores.dtype)
        return expectile_loss(completed - points, tau).sum(1)

    def _expected_scores(self, points: Tensor, tau: Tensor) -> Tensor:
        """Shape (n, k): a · (z − point) for an event, and its mean over ε > z for the others."""
        tails, cap = self._parts.tails, self._parts.cap
        z = self._z.detach()[:, None]
        residual = z - points
        event_scores = residual * asymmetry(residual < 0, tau, residual.dtype)
        censored_scores = tails.scores(points, tau, z, cap)
        scores = torch.where(self._event[:, None], event_scores, censored_scores)
        if self._entry is None:
            return scores

        # A late entrant shares its weight with those like it who did not live to enter.
        entry, enters_late = (part.detach()[:, None] for part in self._entry)
        lives_to_enter, _ = tails.at(entry)
        surprise = scores - tails.scores(points, tau, entry, cap)
        late_scores = lives_to_enter * surprise + tails.scores(points, tau, None, cap)
        return torch.where(enters_late, late_scores, scores)

    def reduced(self, losses: Tensor, reduction: Reduction) -> Tensor:
        check_choice("reduction", reduction, get_args(Reduction))
        losses = losses * self._weight
        if reduction == "none":
            return losses
        return losses.sum() if reduction == "sum" else losses.sum() / max(len(losses), 1)
