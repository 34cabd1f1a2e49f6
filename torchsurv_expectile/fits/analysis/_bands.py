"""How uncertain one subject's predicted survival is, from the covariance of the fitted law."""

import torch
from torch import Tensor

from ..._errors import InputError
from ..._intervals import half_widths
from ..._tensors import exact
from ...censoring._curves import LawModel
from ...design._layout import joined
from .._result import LinearResult, Result
from ._coefficients import typical_degrees
from ._rubin import Pooled

_BLOCK_VALUES = 2**22


def survival_limits(
    result: Result, x: Tensor, times: Tensor, start: Tensor | None, confidence: float
) -> Tensor:
    """Shape (n, T, 2). The limits are even on the scale of log H, where S = exp(−H)."""
    members = result.imputations if isinstance(result, LinearResult) else []
    if start is not None:
        start = start.to(exact(x[:0]).device).expand(len(x))
    step = max(1, _BLOCK_VALUES // (len(times) * (x.shape[1] + 1)))
    degrees = typical_degrees(result) if isinstance(result, LinearResult) else None
    blocks = []
    for first in range(0, max(len(x), 1), step):
        rows = slice(first, first + step)
        arguments = exact(x[rows]), times, None if start is None else start[rows]
        if members:
            pooled = Pooled.of(
                *map(torch.stack, zip(*(_log_hazard(m, *arguments) for m in members), strict=True))
            )
            log_hazard, margin = pooled.estimate, pooled.margin(confidence)
        else:
            log_hazard, stderr = _log_hazard(result, *arguments)
            margin = half_widths(stderr, degrees, confidence)
        margin = margin.masked_fill(log_hazard == -torch.inf, 0)  # survival is 1 for certain
        blocks.append(
            torch.stack([log_hazard + margin, log_hazard - margin], dim=2).exp().neg().exp()
        )
    is_late = times > (result.record.options["horizon"] or torch.inf)
    return torch.cat(blocks).masked_fill(is_late.to(blocks[0].device)[:, None], torch.nan)


def _log_hazard(
    result: Result, x: Tensor, times: Tensor, start: Tensor | None
) -> tuple[Tensor, Tensor]:
    """log H from the start on, and its standard error. Two causes' laws are independent."""
    times = times.to(x.device).expand(len(x), -1)
    hazard = variance = torch.zeros_like(times)
    for cause in (result, result.competing):
        if cause is None:
            continue
        model = cause.record.curve_model
        if not isinstance(model, LawModel) or model.covariance is None or model.on_prediction:
            raise InputError(
                "Limits for survival need a linear fit with censoring='model' and standard errors, "
                "with more events than terms."
            )
        own, slopes = _with_slopes(
            model, x, times if start is None else times.maximum(start[:, None])
        )
        if start is not None:
            before, earlier_slopes = _with_slopes(model, x, start[:, None])
            own, slopes = own - before, slopes - earlier_slopes
        hazard = hazard + own
        variance = variance + ((slopes @ model.covariance.to(x.device)) * slopes).sum(2)
    return hazard.log(), variance.clamp_min(0).sqrt() / hazard


def _with_slopes(model: LawModel, x: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
    """H = softplus(h(z)), (n, T), and its derivatives in the law's parameters, (n, T, m).

    ∂H/∂h is F = sigmoid(h). Then ∂h/∂location = −h′ / scale, and ∂h/∂log scale = −h′ z.
    """
    curves, errors = model.curves(x, x.sum(1)), model.errors.to(x.device)
    scale = curves.scale[:, None]
    z = ((times.log() - curves.location[:, None]) / scale).clamp_min(-1e6)
    basis = errors.basis(z.flatten(), twists=False)
    logit, slope = (terms.sum(0).view_as(z) for terms in (basis.logit, basis.slope))
    parts = [
        -(slope / scale)[..., None] * joined(x, 1.0)[:, None],
        -(slope * z)[..., None] * joined(model.spread_features(x), 1.0)[:, None],
        basis.logit.T.reshape(*z.shape, len(errors.knots)),
    ]
    return errors.cumulative_hazard(z), logit.sigmoid()[..., None] * torch.cat(parts, dim=2)
