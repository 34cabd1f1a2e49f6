"""Survival, restricted means and quantiles of an adjusted curve, each with its interval."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ...._intervals import Z95, half_widths
from ._curve import AdjustedCurve, Widening
from ._estimated import Estimated


class Statistic(NamedTuple):
    """m numbers from one arm's curve. Each tensor has shape (m,)."""

    estimate: Estimated
    lower: Tensor
    upper: Tensor
    is_beyond: Tensor
    """Whether it rests on times outside follow-up."""
    sides: Callable[[float], tuple[Tensor, Tensor]]
    """For a confidence level, the standard errors that give its limits below and above."""
    most: Tensor | float = torch.inf
    """The largest possible difference between two arms."""
    widening: Widening = Widening()
    is_lopsided: bool = True
    """Whether ``sides`` are other than the standard error."""


def _of_share(
    estimate: Estimated,
    start: float,
    length: float,
    is_beyond: Tensor,
    curve: AdjustedCurve,
    confidence: float,
) -> Statistic:
    """For an estimate that lies between ``start`` and ``start + length``."""
    value, stderr, widening = estimate.value, estimate.stderr, curve.widening

    def limits(confidence: float) -> list[Tensor]:
        ends = _share_interval((value - start) / length, stderr / length, widening.z(confidence))
        return [start + length * end for end in ends]

    def sides(confidence: float) -> tuple[Tensor, Tensor]:
        z = half_widths(1.0, None, confidence)
        below, above = (
            stderr.lerp((end - value).abs() / z, widening.need) for end in limits(confidence)
        )
        return below, above

    lower, upper = limits(confidence)
    return Statistic(estimate, lower, upper, is_beyond, sides, length, widening, widening.need > 0)


def _survival(curve: AdjustedCurve, times: Tensor, given: float) -> Estimated:
    """S(t) / S(given)."""
    if not given:
        return curve.at(times)
    return curve.at(times.clamp_min(given)) / curve.at(times.new_tensor([given]))


def survival(curve: AdjustedCurve, times: Tensor, given: float, confidence: float) -> Statistic:
    estimate = _survival(curve, times, given)
    is_later = (times > given).double()  # until then it is 1 for certain
    estimate = estimate.moved_to(estimate.value.clamp(0, 1), is_later)
    return _of_share(estimate, 0, 1, times.clamp_min(given) > curve.span.end, curve, confidence)


def restricted_mean(curve: AdjustedCurve, end: float, given: float, confidence: float) -> Statistic:
    """given + ∫ S(t) / S(given), from ``given`` to ``end``."""
    estimate = curve.area(end)
    if given:
        alive = curve.at(estimate.value.new_tensor([given]))
        later = (estimate - curve.area(given)) / alive
        estimate = later.moved_to(given + later.value, 1.0)
    is_beyond = torch.full_like(estimate.value, end > curve.span.end, dtype=torch.bool)
    return _of_share(estimate, given, end - given, is_beyond, curve, confidence)


def incidence(curve: AdjustedCurve, times: Tensor, confidence: float) -> Statistic:
    """For the curve of 1 − a cause's incidence."""
    return _taken_from(survival(curve, times, 0, confidence), 1.0)


def time_lost(curve: AdjustedCurve, times: Tensor, confidence: float) -> Statistic:
    """The area under that incidence up to each of ``times``."""
    parts = [restricted_mean(curve, end or 1e-300, 0, confidence) for end in times.tolist()]
    places = torch.eye(len(times), dtype=torch.bool, device=times.device)
    estimates = [part.estimate.placed(place) for part, place in zip(parts, places, strict=True)]
    lower, upper, is_beyond = (
        torch.cat(same) for same in zip(*(p[1:4] for p in parts), strict=True)
    )

    def sides(confidence: float) -> tuple[Tensor, Tensor]:
        below, above = map(torch.cat, zip(*(part.sides(confidence) for part in parts), strict=True))
        return below, above

    estimate = sum(estimates[1:], estimates[0])
    area = parts[0]._replace(
        estimate=estimate, lower=lower, upper=upper, is_beyond=is_beyond, sides=sides, most=times
    )
    return _taken_from(area, times)


def _taken_from(statistic: Statistic, whole: Tensor | float) -> Statistic:
    return statistic._replace(
        estimate=statistic.estimate.moved_to(whole - statistic.estimate.value, -1.0),
        lower=whole - statistic.upper,
        upper=whole - statistic.lower,
        sides=lambda confidence: statistic.sides(confidence)[::-1],
    )


def quantile(
    curve: AdjustedCurve, shares: Tensor, given: float, confidence: float, extrapolate: bool = True
) -> Statistic:
    """Woodruff's limits: the times at which the curve is z standard errors above and below 1 − q.

    If the data reach the quantile but not its upper limit, that limit is ∞: the law's tail must not
    bound what the data cannot.
    """
    alive = curve.at(shares.new_tensor([given])).value if given else 1.0
    time = curve.time_of(alive * (1 - shares), extrapolate=extrapolate)
    there = _survival(curve, time.nan_to_num(given), given)
    stderr = there.stderr.masked_fill(time.isnan(), torch.nan)
    is_beyond = ~(time <= curve.span.end)

    # Its standard error and its tests come from its 95% limits.
    z, z_95 = curve.widening.z(confidence), curve.widening.z(0.95)
    margins = shares.new_tensor([z, z_95, -z, -z_95])
    levels = alive * (1 - shares + margins[:, None] * stderr)
    needs_tail = extrapolate and bool(is_beyond.any() or not curve.is_corrected)
    limits = curve.time_of(levels.flatten(), extrapolate=needs_tail)
    limits = limits.view_as(levels).clamp_min(given)
    is_unbounded = limits.isnan() & stderr.isfinite()
    if curve.is_corrected:
        is_unbounded |= (limits > curve.span.end) & ~is_beyond
    lower, lower_95, upper, upper_95 = limits.masked_fill(is_unbounded, torch.inf)

    below, above = (time - lower_95) / Z95, (upper_95 - time) / Z95
    time_stderr = torch.where(above.isinf(), below, (below + above) / 2)
    estimate = there.moved_to(time, time_stderr / stderr.clamp_min(1e-300))
    return Statistic(estimate, lower, upper, is_beyond, lambda _: (below, above))


def _share_interval(share: Tensor, stderr: Tensor, z: float) -> tuple[Tensor, Tensor]:
    """On the logit scale, so that it stays between 0 and 1.

    Very near either, that would span the whole range, so no limit is further than ten margins.
    """
    share = share.clamp(0, 1)
    margin = z * stderr
    logit_margin = margin / (share * (1 - share))
    lower = (share.logit() - logit_margin).sigmoid().fmax(share - 10 * margin)
    upper = (share.logit() + logit_margin).sigmoid().fmin(share + 10 * margin)
    return lower.clamp(0, 1), upper.clamp(0, 1)
