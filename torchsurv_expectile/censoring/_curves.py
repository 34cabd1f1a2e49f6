"""Survival curves of subjects, and the models that give them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._errors import check_number
from .._tensors import as_tensor, exact
from ._kaplan_meier import StepCurve
from ._law import ErrorLaw, ShiftedLaw


@dataclass(frozen=True)
class Curves:
    """Each subject's law: log T = location + scale · ε, where ε follows ``errors``.

    Beyond the ``horizon`` nothing is known, so survival and quantiles are NaN there.
    """

    errors: StepCurve | ErrorLaw
    location: Tensor
    scale: Tensor
    horizon: float = torch.inf
    start: Tensor | None = None
    """The times that the subjects are known to have outlived."""

    def __getitem__(self, rows: Tensor | slice) -> "Curves":
        start = None if self.start is None else self.start[rows]
        return replace(self, location=self.location[rows], scale=self.scale[rows], start=start)

    def given(self, start: Tensor | None) -> "Curves":
        """For those alive at ``start``: one time, or one for each subject."""
        if start is None:
            return self
        return replace(self, start=start.to(self.location.device).expand(len(self.location)))

    def at(self, times: Tensor) -> Tensor:
        """Shape (n, T): the probabilities of surviving beyond ``times``, (T,) or (n, T)."""
        times = times.to(self.location.device)
        if self.start is None:
            return self._from_zero(times)
        start = self.start[:, None]
        return self._from_zero(times.maximum(start)) / self._from_zero(start)

    def _from_zero(self, times: Tensor) -> Tensor:
        location = self.location[:, None]
        survival = self.errors.to(times.device).at((times.log() - location) / self.scale[:, None])
        return survival.masked_fill_(location.isnan() | (times > self.horizon), torch.nan)

    def quantile(self, shares: Sequence[float] | Tensor) -> Tensor:
        """Shape (n, m): the times by which these shares have had the event."""
        times = self._quantile(
            torch.as_tensor(shares, dtype=torch.float64, device=self.location.device)
        )
        return times.masked_fill_(times > self.horizon, torch.nan)

    def _quantile(self, shares: Tensor) -> Tensor:
        if self.start is not None:
            alive = self._from_zero(self.start[:, None])
            shares = (1 - alive * (1 - shares)).masked_fill_(alive == 0, torch.nan)
        errors = self.errors.to(shares.device).quantile(shares)
        return (self.location[:, None] + self.scale[:, None] * errors).exp()

    def restricted_mean(self, end: float) -> Tensor:
        """Shape (n,), the mean of min(T, end): the area under each curve."""
        blocks = (self[first : first + 4_096] for first in range(0, len(self.location) or 1, 4_096))
        return torch.cat([block.area(end) for block in blocks])

    def area(self, end: float) -> Tensor:
        """A step curve is cut at its steps, and a smooth one at quantiles, for Gauss's rule."""
        location, device = self.location[:, None], self.location.device
        if isinstance(self.errors, StepCurve):
            edges, count = (location + self.errors.knots.to(device)).exp(), 1
        else:
            logits = torch.arange(-15.0, 16, 1.5, dtype=torch.float64, device=device)
            edges = (location + self.scale[:, None] * self.errors.to(device).inverse(logits)).exp()
            count = 5
        start = (0 * location if self.start is None else self.start[:, None]).clamp_max(end)
        edges = torch.cat([start, edges.clamp_max(end).maximum(start), 0 * location + end], dim=1)
        points, weights = (
            location.new_tensor(part) for part in np.polynomial.legendre.leggauss(count)
        )
        widths = edges.diff()[..., None] / 2
        heights = self.at((edges[:, :-1, None] + widths * (1 + points)).flatten(1))
        return start[:, 0] + (heights * (widths * weights).flatten(1)).sum(1)

    def interval(self, probability: float) -> Tensor:
        tail = (1 - probability) / 2
        return self.quantile([tail, 1 - tail])


def quantiles_at(curves: Curves, q: Any) -> Tensor:
    """For a user's share or shares: shape (n,), or (n, m)."""
    shares = as_tensor("q", q)
    times = curves.quantile([check_number("q", one, below=1) for one in shares.flatten().tolist()])
    return times if shares.ndim else times[:, 0]


class ResidualModel(NamedTuple):
    """One error law for everyone, shifted by the prediction at the central level."""

    residuals: StepCurve

    def curves(self, x: Any, central: Tensor) -> Curves:
        return Curves(self.residuals, central, torch.ones_like(central))


class LawModel(NamedTuple):
    """A smooth law whose location and log scale are linear, in the features' original units."""

    errors: ErrorLaw
    slopes: Tensor
    intercept: Tensor
    spread_columns: Tensor
    spread_limits: Tensor
    """Shape (2, s). The spread does not follow a feature beyond these."""
    spread_slopes: Tensor
    spread_intercept: Tensor
    horizon: float | None = None
    on_prediction: bool = False
    """Whether the law's one feature is the prediction at the central level."""
    covariance: Tensor | None = None
    """Of the slopes and intercept, then the spread's, and then the shape's ``log_slopes``."""

    def spread_features(self, x: Tensor) -> Tensor:
        x = exact(x[:, self.spread_columns.to(x.device)])
        return x.clamp(*self.spread_limits.to(x.device))

    def curves(self, x: Any, central: Tensor) -> Curves:
        x, device = central[:, None] if self.on_prediction else x, central.device
        blocks = x.split(max(1, 2**22 // x.shape[1]))  # no float64 copy of the whole
        location = torch.cat([exact(block) @ self.slopes.to(device) for block in blocks])
        location = (location + float(self.intercept)).masked_fill_(central.isnan(), torch.nan)
        spread = self.spread_features(x) @ self.spread_slopes.to(device)
        scale = (spread + float(self.spread_intercept)).exp()
        return Curves(self.errors, location, scale, self.horizon or torch.inf)


class NetworkLaw(NamedTuple):
    """A smooth law whose location and scale are a network's outputs."""

    errors: ShiftedLaw
    horizon: float | None

    def curves(self, x: Tensor, central: Tensor) -> Curves:
        """``x`` has those two columns."""
        location, scale = exact(x, central.device).T
        location = location.masked_fill(central.isnan(), torch.nan)
        return Curves(self.errors, location, scale, self.horizon or torch.inf)


CurveModel = ResidualModel | LawModel | NetworkLaw
