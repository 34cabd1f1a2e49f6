"""What the path over a network's inputs minimises, in units of log likelihood.

That is a log-logistic model's likelihood, or else the augmented expectile loss over its dispersion.
Each takes a location and a log scale for every row, of shape (n, causes).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import softplus

from ..censoring._augmented import ServedWeights, augmented_loss, with_derivatives
from ..censoring._expectile import central_level
from ..censoring._outcome import Outcome
from ..censoring._settings import Target

_FURTHEST_LOG_TIME = 100.0
# A logistic distribution's scale is this share of its standard deviation.
_LOGISTIC_SCALE = math.sqrt(3) / math.pi
_NEWTON_STEPS = 12
# However well a point fits, the dispersion that it leaves counts as this share of the cohort's.
_LEAST_LEFT = 0.02


def _row_weights(outcome: Outcome, design_effect: float) -> Tensor:
    weight = outcome.row_weight
    return (weight if outcome.has_counts else weight / weight.mean())[:, None] / design_effect


class Likelihood(NamedTuple):
    """An outcome on the log scale. Each has shape (n, 1), but ``event`` has (n, causes)."""

    event: Tensor
    lower: Tensor
    upper: Tensor
    entry: Tensor
    weight: Tensor

    @classmethod
    def of(cls, outcome: Outcome, design_effect: float = 1.0) -> "Likelihood":
        lower = outcome.time if outcome.lower is None else outcome.lower
        upper = lower if outcome.upper is None else outcome.upper
        entry = torch.zeros_like(lower) if outcome.entry is None else outcome.entry
        causes = [cause for cause in (outcome.event, outcome.competing) if cause is not None]
        logs = torch.stack([lower, upper, entry]).log()[..., None]
        logs = logs.clamp(-_FURTHEST_LOG_TIME, _FURTHEST_LOG_TIME)
        return cls(
            torch.stack(causes, 1).double(),
            logs[0],
            logs[1],
            logs[2],
            _row_weights(outcome, design_effect),
        )

    def take(self, rows: Tensor | slice) -> "Likelihood":
        return Likelihood(*(part[rows] for part in self))

    def loss(self, location: Tensor, log_scale: Tensor) -> Tensor:
        """−Σ weight · log P(outcome | T > entry), where (log T − location) / scale is logistic.

        With z for the bounds, an event has the probability σ(z_upper) σ(−z_lower) (1 − e^(−gap)),
        for gap = z_upper − z_lower. At an exact time the last factor becomes 1 / scale.
        """
        inverse = (-log_scale).exp()
        width = self.upper - self.lower
        gap = width.where(width > 0, 1) * inverse
        last_factor = torch.where(width > 0, (-(-gap).expm1()).log(), -log_scale)
        of_event = softplus((location - self.upper) * inverse) - last_factor
        lived = softplus((self.lower - location) * inverse)
        before_entry = softplus((self.entry - location) * inverse)
        return (self.weight * (lived - before_entry + self.event * of_event)).sum()

    def on(self, device: torch.device) -> "Likelihood":
        return Likelihood(*(part.float().to(device) for part in self))

    @property
    def information(self) -> float:
        """About the variance of an input's gradient by chance: the number of events."""
        return float((self.weight * self.event).sum())

    def start(self) -> Tensor:
        """Shape (2, causes): the location and the log scale without any input."""
        typical = torch.stack([self.upper.median(), self.upper.new_zeros(())])[:, None]
        causes = self.event.shape[1]
        return _calibrated(self, typical.repeat(1, causes), self.upper.new_zeros(1, 2, 1))[1]

    def score(self, start: Tensor, moves: Tensor) -> float:
        return _calibrated(self, start, moves)[0]


@dataclass(frozen=True)
class AugmentedLoss:
    """Σ weight · L / 2φ, for the augmented loss L summed over the levels.

    The dispersion φ is Σ score² / Σ curvature without any input, so that noise gains χ² / 2, as in
    a likelihood. Locations are log times in units of the horizon, and each level lies a fixed
    number of scales from them.
    """

    rows: ServedWeights
    weight: Tensor
    levels: Sequence[float]
    target: Target
    gaps: Sequence[float] = ()
    dispersion: float = 1.0
    first: tuple[float, float] = (0.0, 0.0)
    """The location and the log scale without any input."""

    @classmethod
    def of(
        cls,
        served: Tensor,
        outcome: Outcome,
        design_effect: float,
        levels: Sequence[float],
        target: Target,
    ) -> "AugmentedLoss":
        rows, weight = ServedWeights.of(served, target), _row_weights(outcome, design_effect)
        share = weight[:, 0] / weight.sum()
        points, scores, curvature = [], torch.zeros_like(share), 0.0
        for tau in levels:
            point = torch.zeros_like(share)
            for _ in range(_NEWTON_STEPS):
                terms = with_derivatives(point, rows.moments(point, tau), rows.earliest, target)
                point = point + share.dot(terms.score) / share.dot(terms.curvature.abs())
            points.append(float(point[0]))
            scores, curvature = scores + terms.score, curvature + float(share.dot(terms.curvature))
        dispersion = max(float(share.dot(scores.square())) / curvature, 1e-12)
        scale = _LOGISTIC_SCALE * math.sqrt(dispersion / curvature)
        centre = points[central_level(levels)]
        gaps = [(point - centre) / scale for point in points]
        return cls(rows, weight, levels, target, gaps, dispersion, (centre, math.log(scale)))

    def take(self, rows: Tensor | slice) -> "AugmentedLoss":
        taken = ServedWeights(*(part[rows] for part in self.rows))
        return replace(self, rows=taken, weight=self.weight[rows])

    def on(self, device: torch.device) -> "AugmentedLoss":
        moved = ServedWeights(*(part.float().to(device) for part in self.rows))
        return replace(self, rows=moved, weight=self.weight.float().to(device))

    def loss(self, location: Tensor, log_scale: Tensor) -> Tensor:
        rows, losses = self.rows, []
        for tau, gap in zip(self.levels, self.gaps, strict=True):
            estimate = (location + gap * log_scale.exp())[:, 0].expand(len(self.weight))
            moments = rows.moments(estimate.detach(), tau)
            losses.append(augmented_loss(estimate, moments, rows.earliest, self.target))
        return (self.weight[:, 0] * torch.stack(losses)).sum() / (2 * self.dispersion)

    @property
    def information(self) -> float:
        return float(self.weight.sum())

    def start(self) -> Tensor:
        return self.weight.new_tensor(self.first)[:, None]

    def score(self, start: Tensor, moves: Tensor) -> float:
        """n / 2 · log(the share of the dispersion that is left), as for normal errors."""
        gain = float(self.loss(*self.start()[:, None])) - _calibrated(self, start, moves)[0]
        size = self.information
        return size / 2 * math.log(max(1 - 2 * gain / size, _LEAST_LEFT))


PathLoss = Likelihood | AugmentedLoss


def _calibrated(times: PathLoss, start: Tensor, outputs: Tensor) -> tuple[float, Tensor]:
    """The least loss over shifts and positive multiples of the outputs, with those shifts.

    So a point is judged by the inputs that it has, and not by how far they are shrunk. ``start``
    has shape (2, causes), for the location and the log scale, and ``outputs`` (n, 2, causes).
    """
    shift, root = start.clone().requires_grad_(), torch.ones_like(start, requires_grad=True)
    optimizer = torch.optim.LBFGS(
        [shift, root], max_iter=15, tolerance_change=1e-3, line_search_fn="strong_wolfe"
    )

    def loss() -> Tensor:
        optimizer.zero_grad()
        value = times.loss(*(shift + root.square() * outputs).unbind(1))
        value.backward()
        return value

    optimizer.step(loss)
    return float(loss().detach()), shift.detach()
