"""Survival, RMST and quantiles of an adjusted curve, and their differences between arms.

RMST is the restricted mean survival time. Estimates carry their errors by the delta method.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from .._intervals import Z95, half_widths, joint_p_values, p_values

_SLIGHT_INFLATION = 1.05
_DIFFERENCE = ("difference", "difference_stderr", "difference_lower", "difference_upper", "p_value")


@dataclass(frozen=True, eq=False)
class Source:
    """q sampling errors, independent of those of any other source."""

    covariance: Tensor | None = None
    """Shape (q, q). None stands for the identity."""
    is_tail: bool = False
    """Whether it is the model's error beyond follow-up. That one does move with the others, by an
    unknown amount, so its standard error is added to theirs."""


@dataclass(frozen=True)
class Estimates:
    """m estimates, each about its true value plus Σ over sources of slopes · errors."""

    value: Tensor
    """Shape (m,)."""
    slopes: dict[Source, Tensor]
    """Each of shape (q, m). A NaN means that the estimate has no standard error."""

    def __add__(self, other: "Estimates") -> "Estimates":
        slopes = dict(self.slopes)
        for source, added in other.slopes.items():
            slopes[source] = slopes[source] + added if source in slopes else added
        return Estimates(self.value + other.value, slopes)

    def __sub__(self, other: "Estimates") -> "Estimates":
        return self + other.moved_to(-other.value, -1.0)

    def __mul__(self, other: "Estimates") -> "Estimates":
        product = self.value * other.value
        return self.moved_to(product, other.value) + other.moved_to(0 * product, self.value)

    def __truediv__(self, other: "Estimates") -> "Estimates":
        return self * other.moved_to(1 / other.value, -1 / other.value**2)

    def moved_to(self, value: Tensor, derivative: Tensor | float) -> "Estimates":
        """A function of these estimates, given by its value and its derivative."""
        slopes = {source: derivative * slope for source, slope in self.slopes.items()}
        return Estimates(value, slopes)

    def first(self, count: int) -> "Estimates":
        slopes = {source: slope[:, :count] for source, slope in self.slopes.items()}
        return Estimates(self.value[:count], slopes)

    def placed(self, where: Tensor) -> "Estimates":
        """These estimates at the true places of a longer mask, and exactly 0 at the others."""

        def spread_over(values: Tensor) -> Tensor:
            longer = values.new_zeros(*values.shape[:-1], len(where))
            longer[..., where] = values
            return longer

        slopes = {source: spread_over(slope) for source, slope in self.slopes.items()}
        return Estimates(spread_over(self.value), slopes)

    @property
    def stderr(self) -> Tensor:
        """Shape (m,)."""
        within = _covariance(self, self, is_tail=False)
        beyond = _covariance(self, self, is_tail=True)
        return within.clamp_min(0).sqrt() + beyond.clamp_min(0).sqrt()

    def correlation(self, other: "Estimates") -> Tensor:
        """Shape (m,), of each estimate with the other's at the same place."""

        def covariance(first: Estimates, second: Estimates) -> Tensor:
            return _covariance(first, second, False) + _covariance(first, second, True)

        scale = (covariance(self, self) * covariance(other, other)).sqrt()
        return (covariance(self, other) / scale).nan_to_num(0, 0, 0).clamp(-1, 1)


def _covariance(first: Estimates, second: Estimates, is_tail: bool) -> Tensor:
    """Shape (m,): Σ aᵀ V b over the shared sources of one kind."""
    total = torch.zeros_like(first.value)
    for source, slopes in first.slopes.items():
        if source.is_tail == is_tail and source in second.slopes:
            theirs = second.slopes[source]
            if source.covariance is not None:
                theirs = source.covariance @ theirs
            total = total + (slopes * theirs).sum(0)
    return total


def without_errors(value: Tensor) -> Estimates:
    """Estimates whose standard errors are unknown or withheld."""
    return Estimates(value, {Source(): torch.full_like(value, torch.nan)[None]})


class Span(NamedTuple):
    """The times within follow-up."""

    start: float
    """With delayed entry, the curve is for those who live to this time."""
    end: float


class Widening(NamedTuple):
    """What an arm's intervals need for having few subjects, events or clusters."""

    need: float = 0.0
    """From 0 for none to 1."""
    inflation: float = 1.0
    degrees: float | None = None

    def z(self, confidence: float) -> float:
        """The number of standard errors in half an interval."""
        return float(half_widths(self.inflation, self.degrees, confidence))


class AdjustedCurve(ABC):
    """S(t), the mean survival of a cohort with everyone given one arm. All is on the CPU."""

    is_corrected: bool
    span: Span
    widening = Widening()

    @abstractmethod
    def at(self, times: Tensor) -> Estimates:
        """S at each of ``times``."""

    @abstractmethod
    def area(self, end: float) -> Estimates:
        """The integral of S from 0 to ``end``, as one estimate."""

    @abstractmethod
    def time_of(self, levels: Tensor, *, extrapolate: bool = True) -> Tensor:
        """The first times at which S is down to ``levels``, or NaN if it never is.

        Without ``extrapolate``, it is also NaN beyond follow-up.
        """


class UnknownCurve(AdjustedCurve):
    """Where the data cannot speak and events compete, so that no one model can either."""

    is_corrected = False

    def __init__(self, span: Span) -> None:
        self.span = span

    def at(self, times: Tensor) -> Estimates:
        return without_errors(torch.full_like(times, torch.nan))

    def area(self, end: float) -> Estimates:
        return self.at(torch.zeros(1, dtype=torch.float64, device="cpu"))

    def time_of(self, levels: Tensor, *, extrapolate: bool = True) -> Tensor:
        return torch.full_like(levels, torch.nan)


class Statistic(NamedTuple):
    """m numbers from one arm's curve. Each tensor has shape (m,)."""

    estimate: Estimates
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

    @property
    def stderr(self) -> Tensor:
        """The standard error to report. It has the inflation of the limits, where that matters."""
        inflation = self.widening.inflation
        return self.estimate.stderr * (inflation if inflation > _SLIGHT_INFLATION else 1)


def _of_share(
    estimate: Estimates,
    start: float,
    length: float,
    is_beyond: Tensor,
    curve: AdjustedCurve,
    confidence: float,
) -> Statistic:
    """The statistic of an estimate that lies between ``start`` and ``start + length``."""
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


def _survival(curve: AdjustedCurve, times: Tensor, given: float) -> Estimates:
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
    """A cause's incidence at these times, from the curve of 1 − that incidence."""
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

    If the data reach the quantile but not its upper limit, that limit is ∞: the model's tail must
    not bound what the data cannot.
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
    """A share's interval, made on the logit scale so that it stays between 0 and 1.

    Very near either, that would span the whole range, so no limit is further than ten margins.
    """
    share = share.clamp(0, 1)
    margin = z * stderr
    logit_margin = margin / (share * (1 - share))
    lower = (share.logit() - logit_margin).sigmoid().fmax(share - 10 * margin)
    upper = (share.logit() + logit_margin).sigmoid().fmin(share + 10 * margin)
    return lower.clamp(0, 1), upper.clamp(0, 1)


def columns_of(name: str, arms: Sequence[Statistic], confidence: float) -> dict[str, Tensor]:
    """A table's columns, each of shape (arms, m). The first arm's differences are NaN."""
    reference = arms[0]
    blank = [torch.full_like(reference.lower, torch.nan)] * len(_DIFFERENCE)
    differences = [blank, *(_difference(arm, reference, confidence) for arm in arms[1:])]
    columns = {
        name: [arm.estimate.value for arm in arms],
        "stderr": [arm.stderr for arm in arms],
        "lower": [arm.lower for arm in arms],
        "upper": [arm.upper for arm in arms],
    }
    for k, column in enumerate(_DIFFERENCE):
        columns[column] = [difference[k] for difference in differences]
    columns["beyond_follow_up"] = [arm.is_beyond | reference.is_beyond for arm in arms]
    return {column: torch.stack(rows) for column, rows in columns.items()}


def _difference(arm: Statistic, reference: Statistic, confidence: float) -> list[Tensor]:
    """The parts that ``_DIFFERENCE`` names."""
    difference = arm.estimate - reference.estimate
    value, correlation = difference.value, arm.estimate.correlation(reference.estimate)

    def sides(confidence: float) -> tuple[Tensor, Tensor]:
        """Zou and Donner join the two sides that push the difference the same way."""
        own, other = arm.sides(confidence), reference.sides(confidence)
        if not (arm.is_lopsided or reference.is_lopsided):
            return difference.stderr, difference.stderr
        return _joined(own[0], other[1], correlation), _joined(own[1], other[0], correlation)

    below, above = (half_widths(side, None, confidence) for side in sides(confidence))
    towards_zero = torch.where(value > 0, *sides(0.95))
    is_rounding = _is_rounding(difference, arm.estimate, reference.estimate)
    p_value = p_values(value, towards_zero).masked_fill_(
        towards_zero.isinf() | is_rounding, torch.nan
    )
    lower, upper = (end.clamp(-arm.most, arm.most) for end in (value - below, value + above))
    stderr = difference.stderr
    if max(arm.widening.inflation, reference.widening.inflation) > _SLIGHT_INFLATION:
        stderr = _joined(arm.stderr, reference.stderr, correlation)
    return [value, stderr, lower, upper, p_value]


def _is_rounding(gap: Estimates, *parts: Estimates) -> Tensor:
    """Where a gap is 0 for certain, its ratio to its standard error means nothing."""
    size = torch.stack([part.value.abs() + part.stderr.nan_to_num(0) for part in parts]).amax(0)
    return gap.value.abs() + gap.stderr <= 1e-6 * size


def _joined(first: Tensor, second: Tensor, correlation: Tensor) -> Tensor:
    """√(a² + b² − 2ρab), which is ∞ if either is."""
    variance = first**2 + second**2 - 2 * correlation * first * second
    return variance.clamp_min(0).sqrt().masked_fill((first + second).isinf(), torch.inf)


def interaction_p_values(groups: Sequence[Sequence[Statistic]]) -> Tensor:
    """Shape (arms, m): Wald's test that an arm's difference is the same in every subgroup.

    With d the subgroups' differences less the first subgroup's, χ² = dᵀ Var(d)⁻¹ d.
    """
    tests = [torch.full_like(groups[0][0].lower, torch.nan)]
    for arm in range(1, len(groups[0])):
        first, *others = (group[arm].estimate - group[0].estimate for group in groups)
        gaps = [other - first for other in others]
        if not gaps:
            tests.append(tests[0])
            continue
        each = [group[k].widening.z(0.95) / Z95 for group in groups for k in (0, arm)]
        widening = sum(each) / len(each)
        is_fixed = torch.stack([_is_rounding(gap, groups[0][arm].estimate) for gap in gaps]).any(0)
        tests.append(_wald(gaps, widening).masked_fill_(is_fixed, torch.nan))
    return torch.stack(tests)


def _wald(gaps: Sequence[Estimates], widening: float) -> Tensor:
    scores = torch.stack([gap.value / gap.stderr for gap in gaps], dim=1)
    rows = [torch.stack([gap.correlation(other) for other in gaps], dim=1) for gap in gaps]
    inverse = torch.linalg.pinv(torch.stack(rows, dim=1), hermitian=True)
    statistic = (scores[:, None] @ inverse @ scores[:, :, None]).flatten()
    return joint_p_values(statistic / widening**2, len(gaps))
