"""A rank or power transform of skewed features, as a layer that is stored with its network."""

from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from .._tensors import count_below
from ..censoring._split import weighted_quantiles

Transform = Literal["rank", "power"]

# A curve's knots are the quantiles at evenly spaced normal scores, up to this far from 0.
_KNOTS, _MOST_SCORE = 65, 3.2
_LEAST_SKEWNESS = 1.0
_POWERS = [k / 8 for k in range(-8, 8)]


class Unskew(nn.Module):
    """Each skewed feature goes through a rising curve that is straight between its knots.

    "rank" gives the normal score of a value's rank, and is level beyond the training rows' range.
    "power" is Box and Cox's transform with the least skewness; it keeps rising in the long tail.
    """

    is_skewed: Tensor
    knots: Tensor
    """Shape (p, knots), like ``values``."""
    values: Tensor
    limits: Tensor
    """Shape (2, p): beyond these the curve is level."""

    def __init__(self, width: int, kind: Transform) -> None:
        super().__init__()
        self._kind = kind
        self.register_buffer("is_skewed", torch.zeros(width))
        self.register_buffer("knots", torch.zeros(width, _KNOTS))
        self.register_buffer("values", torch.zeros(width, _KNOTS))
        self.register_buffer("limits", torch.zeros(2, width))

    def learn(self, x: Tensor, mass: Tensor) -> None:
        """From training rows, (n, p) in float64, and their case weights."""
        share = mass / mass.sum()
        scores = torch.linspace(-_MOST_SCORE, _MOST_SCORE, _KNOTS, device="cpu")
        quantiles = weighted_quantiles(x, mass, torch.special.ndtr(scores).tolist())
        skewness = _skewness(x, share)
        for j in (skewness.abs() > _LEAST_SKEWNESS).nonzero()[:, 0].tolist():
            knots = quantiles[:, j].float().unique().double()
            if len(knots) > 2:  # a flag stays as it is
                self._set(j, x[:, j], share, knots, sign=float(skewness[j].sign()))

    def _set(self, j: int, column: Tensor, share: Tensor, knots: Tensor, sign: float) -> None:
        limits = knots[[0, -1]]
        if self._kind == "rank":
            values = _normal_scores(column, share, knots)
        else:
            values = sign * _box_cox(sign * column, share, sign * knots)
            limits[int(sign > 0)] = sign * 1e30
        inner = _interpolated(column.clamp(*limits)[None], knots[None], values[None])[0]
        mean = share.dot(inner)
        values = (values - mean) / share.dot((inner - mean).square()).sqrt()
        # Ties leave fewer knots. The line of the first cell goes on to make up the rest.
        steps = torch.arange(_KNOTS - len(knots), 0, -1, device=knots.device)
        for buffer, points in ((self.knots, knots), (self.values, values)):
            before = points[0] - steps * (points[1] - points[0])
            buffer[j] = torch.cat([before, points]).float().to(buffer.device)
        self.limits[:, j] = limits.float().to(self.limits.device)
        self.is_skewed[j] = 1

    def forward(self, x: Tensor) -> Tensor:
        x = x.to(self.knots.dtype)
        limited = x.maximum(self.limits[0]).minimum(self.limits[1])
        curved = _interpolated(limited.T, self.knots, self.values).T
        return torch.where(self.is_skewed > 0.5, curved, x)


def _interpolated(x: Tensor, knots: Tensor, values: Tensor) -> Tensor:
    """Shape (p, n), from ``x`` of that shape. The outer cells' lines go on."""
    high = count_below(knots, x).clamp(1, knots.shape[1] - 1)
    start, end = knots.gather(1, high - 1), knots.gather(1, high)
    through = (x - start) / (end - start).clamp_min(1e-30)
    return torch.lerp(values.gather(1, high - 1), values.gather(1, high), through)


def _skewness(x: Tensor, share: Tensor) -> Tensor:
    centred = x - share @ x
    return (share @ centred**3 / (share @ centred**2) ** 1.5).nan_to_num(0)


def _normal_scores(column: Tensor, share: Tensor, knots: Tensor) -> Tensor:
    """Φ⁻¹ of each knot's rank, which for a tie is its middle."""
    ascending, order = column.float().double().sort()
    reached = pad(share[order].cumsum(0), (1, 0))
    below = reached[torch.searchsorted(ascending, knots)]
    up_to = reached[torch.searchsorted(ascending, knots, right=True)]
    return torch.special.ndtri(((below + up_to) / 2).clamp(1e-6, 1 - 1e-6))


def _box_cox(column: Tensor, share: Tensor, knots: Tensor) -> Tensor:
    """(uᵖ − 1) / p at the knots, for the least skewed p.

    u is the distance from the lowest knot over the median such distance, plus a tenth.
    """
    lowest = knots.min()
    distance = (column - lowest).clamp_min(0)
    unit = distance[distance > 0].median()
    powers = column.new_tensor(_POWERS)

    def transformed(distances: Tensor) -> Tensor:
        logs = (distances / unit + 0.1).log()[:, None]
        return torch.where(powers == 0, logs, (powers * logs).expm1() / powers)

    best = _skewness(transformed(distance), share).abs().argmin()
    return transformed(knots - lowest)[:, best]
