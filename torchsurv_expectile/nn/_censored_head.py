"""A last layer that learns the whole law of the times, and their expectiles with it."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import pad, softplus

from .._errors import InputError, check_count, check_number
from .._tensors import without_autocast
from ..censoring._law import ShiftedLaw
from ..censoring._levels import central_level, check_levels
from ..censoring._marginal import KNOTS, marginal_law
from ..censoring._outcome import Outcome
from ._head_output import HeadOutput, Parts, Settings
from ._tails import Tails

# How fast each part learns, beside the location. They were chosen on public cohorts, and stored
# weights depend on them.
_SPREAD_GAIN = 0.2
_SHAPE_GAIN = 0.5
_OFFSET_GAIN = 0.3
# A row's log scale stays within this of the cohort's.
_MOST_LOG_SPREAD = 3.0
# softplus is 1 here, so an offset of 0 leaves a gap between levels as the law has it.
_NO_STRETCH = math.log(math.e - 1)


class CensoredExpectileHead(nn.Module):
    """A last layer for censored times. Build it with ``from_cohort``.

    It learns log T = location(x) + scale(x) · ε, with a smooth law for ε. Each expectile is that
    law's own, plus a correction in x that the expectile loss learns, and levels cannot cross. It
    needs no weights and no pass between epochs, and censoring may depend on the features. It
    computes in float32 or wider, also under autocast.

    Args:
        in_features: The width of the input.
        tau: The expectile level in (0, 1), or a sequence of k levels.
        horizon: Model survival up to this time. The expectiles are then those of min(T, horizon).
        min_time: Earlier times are raised to this. Without it an event at time 0 is refused.
        validate: As in ``IPCWExpectileLoss``.

    Example:
        >>> event, time = torch.tensor([1, 0, 1, 1]), torch.tensor([90.0, 200.0, 400.0, 900.0])
        >>> head = CensoredExpectileHead.from_cohort(3, event, time, tau=[0.2, 0.8])
        >>> out = head(torch.randn(4, 3))
        >>> out.loss(event, time).backward()
        >>> out.log_time.shape, out.survival([100, 365, 730]).shape
        (torch.Size([4, 2]), torch.Size([4, 3]))
    """

    start: Tensor
    """The cohort's centre and log unit, and the law's logit at 0."""
    knots: Tensor
    log_slopes: Tensor

    def __init__(
        self,
        in_features: int,
        *,
        tau: float | Sequence[float] = 0.5,
        horizon: float | None = None,
        min_time: float | None = None,
        validate: bool = True,
    ) -> None:
        super().__init__()
        levels, several = check_levels(tau)
        ascending = sorted(levels)
        self._settings = Settings(
            levels,
            several,
            horizon=None if horizon is None else check_number("horizon", horizon),
            min_time=None if min_time is None else check_number("min_time", min_time),
            validate=bool(validate),
        )
        self._ascending = ascending
        self._centre = central_level(ascending)
        self._ranks = [ascending.index(level) for level in levels]
        outputs = 2 + len(levels)  # the location, the scale, and an offset for each level
        self.weight = nn.Parameter(torch.zeros(outputs, check_count("in_features", in_features)))
        self.bias = nn.Parameter(torch.zeros(outputs))
        self.bends = nn.Parameter(torch.zeros(KNOTS))
        self.register_buffer("start", torch.zeros(3))
        self.register_buffer("knots", torch.linspace(-5, 5, KNOTS))
        self.register_buffer("log_slopes", torch.zeros(KNOTS))

    @classmethod
    def from_cohort(
        cls,
        in_features: int,
        event: Any,
        time: Any,
        *,
        tau: float | Sequence[float] = 0.5,
        horizon: float | None = None,
        min_time: float | None = None,
        case_weights: Any = None,
        entry: Any = None,
        validate: bool = True,
    ) -> Self:
        """A head that starts at the training cohort's Kaplan-Meier curve, in any unit of time."""
        head = cls(in_features, tau=tau, horizon=horizon, min_time=min_time, validate=validate)
        outcome = Outcome.checked(
            event, time, min_time=min_time, case_weights=case_weights, entry=entry
        )
        start_at(head, outcome, horizon)
        return head

    def extra_repr(self) -> str:
        levels = self._settings.levels
        tau = list(levels) if self._settings.several else levels[0]
        return f"in_features={self.weight.shape[1]}, tau={tau}"

    def forward(self, features: Tensor) -> HeadOutput:
        """From shape (n, in_features). Each log time is location + scale · (its expectile of ε)."""
        if features.ndim != 2 or features.shape[1] != self.weight.shape[1]:
            raise InputError(
                f"features must have shape (rows, {self.weight.shape[1]}); got "
                f"{tuple(features.shape)}."
            )
        dtype = torch.promote_types(self.weight.dtype, torch.float32)
        horizon = self._settings.horizon
        with without_autocast(features.device):
            location, scale, offsets = self._outputs(features.to(dtype))
            law = law_of(self, dtype)
            tails = Tails.of(law)
            cap = None
            if horizon is not None:
                cap = (math.log(horizon) - location.detach()[:, None]) / scale.detach()[:, None]
            points = self._points(tails, cap, offsets)
            log_time = torch.addcmul(location[:, None], scale[:, None], points)
            if horizon is not None:
                log_time = log_time.clamp_max(math.log(horizon))
        if not self._settings.several:
            log_time = log_time[:, 0]
        parts = Parts(law.knots, law.log_slopes, law.offset, points, cap, tails, self._settings)
        return HeadOutput(log_time, location, scale, parts)

    def _outputs(self, features: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The location and the scale, each of shape (n,), and the levels' offsets, (n, k).

        From the linear outputs shift and spread, and the cohort's centre and unit,

            location = centre + unit · shift,
            scale = unit · exp(most · tanh(gain · spread / most)).
        """
        dtype = features.dtype
        # A row for each output: the many small operations then run on contiguous vectors.
        linear = torch.addmm(self.bias.to(dtype)[:, None], self.weight.to(dtype), features.T)
        shift, spread = linear[:2]
        offsets = linear[2:].T
        centre, log_unit, _ = self.start.to(dtype)
        location = torch.addcmul(centre, shift, log_unit.exp())
        bounded = (spread * (_SPREAD_GAIN / _MOST_LOG_SPREAD)).tanh()
        scale = torch.add(log_unit, bounded, alpha=_MOST_LOG_SPREAD).exp()
        return location, scale, offsets

    def _points(self, tails: Tails, cap: Tensor | None, offsets: Tensor) -> Tensor:
        """Shape (n, k): the expectiles in units of ε, in the order of the user's levels.

        The first offset moves the law's central expectile. Each other one stretches a gap between
        neighbouring levels by a positive factor, so they cannot cross.
        """
        expectiles = tails.expectiles(offsets.new_tensor(self._ascending), cap)
        centre = slice(self._centre, self._centre + 1)
        central = torch.add(expectiles[:, centre], offsets[:, :1], alpha=_OFFSET_GAIN)
        if len(self._ranks) == 1:
            return central
        stretch = softplus(offsets[:, 1:] * _OFFSET_GAIN + _NO_STRETCH)
        gaps = (expectiles[:, 1:] - expectiles[:, :-1]).clamp_min(0) * stretch
        above_lowest = pad(gaps.cumsum(1), (1, 0))
        ascending = central + (above_lowest - above_lowest[:, centre])
        return ascending[:, self._ranks]


def law_of(head: CensoredExpectileHead, dtype: torch.dtype) -> ShiftedLaw:
    """The head's law of ε: the one that it started at, with the learnt bends in its slopes."""
    log_slopes = torch.add(head.log_slopes.to(dtype), head.bends.to(dtype), alpha=_SHAPE_GAIN)
    return ShiftedLaw(head.knots.to(dtype), log_slopes, head.start[2].to(dtype))


def start_at(head: CensoredExpectileHead, outcome: Outcome, horizon: float | None) -> None:
    """Set the head's buffers to the cohort's marginal law up to the horizon."""
    followed = outcome.censored_at(horizon)
    if horizon is not None and outcome.event.any() and not followed.event.any():
        raise InputError(
            f"There is no event before the horizon of {horizon:g}. Choose a later one."
        )
    followed.require_event()
    centre, unit, errors = marginal_law(followed)
    head.start.copy_(torch.stack([centre, unit.log(), errors.offset]).to(head.start.dtype))
    head.knots.copy_(errors.knots.to(head.knots.dtype))
    head.log_slopes.copy_(errors.log_slopes.to(head.knots.dtype))
