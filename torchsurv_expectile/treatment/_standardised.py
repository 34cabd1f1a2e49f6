"""An adjusted curve by regression standardisation (the g-formula): the mean predicted curve."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from .._tensors import evenly_drawn
from ..censoring._outcome import Outcome
from ..curves._distribution import ErrorDistribution
from ..curves._survival import Curves, ParametricModel
from ..design._terms import joined
from ._statistics import AdjustedCurve, Estimates, Source, Span, without_errors

Statistic = Callable[[Curves], Tensor]
"""From n subjects' curves to m numbers for each, of shape (n, m)."""

_STEP = 1e-5
# So many rows, from all along the order of predictions, give the gradient to about 1%.
_GRADIENT_ROWS = 300
_BISECTIONS = 40


class Units:
    """The independent units of a cohort, as the source of the errors from sampling it."""

    def __init__(self, outcome: Outcome) -> None:
        self.has_counts = outcome.has_counts
        self.clusters = 0 if outcome.cluster is None else int(outcome.cluster.max()) + 1
        self.source = Source()

    def of_subgroup(self, outcome: Outcome) -> "Units":
        """Subgroups are independent, unless they share clusters."""
        if self.clusters:
            return self
        units = Units(outcome)
        units.has_counts = self.has_counts
        return units

    def sums(self, values: Tensor, outcome: Outcome) -> Tensor:
        """From rows' values, (n, m), those of units, whose squares add up to a variance."""
        weight = outcome.row_weight[:, None]
        if outcome.cluster is None:
            return values * (weight.sqrt() if self.has_counts else weight)
        totals = values.new_zeros(self.clusters, values.shape[1])
        return totals.index_add_(0, outcome.cluster, values * weight)


class StandardisedCurve(AdjustedCurve):
    """S(t) = Σᵢ wᵢ S(t | xᵢ) / Σᵢ wᵢ, for terms x of shape (n, p) that already have the arm.

    Its errors are those of the model's parameters, by the delta method, and of sampling the cohort.
    """

    is_corrected = False

    def __init__(
        self,
        model: ParametricModel,
        x: Tensor,
        outcome: Outcome,
        span: Span,
        *,
        model_errors: Source | None,
        units: Units | None,
    ) -> None:
        """Without ``model_errors`` there is no standard error. Without ``units``, x is fixed."""
        self.span = span
        self._model = model
        self._x = x
        self._outcome = outcome
        self._model_errors = model_errors
        self._units = units
        self._share = outcome.row_weight / outcome.row_weight.sum()
        self._curves = model.curves_at(x)
        if span.start > 0:
            self._curves = self._curves.given(x.new_tensor([span.start]))

    def at(self, times: Tensor) -> Estimates:
        return self._mean(lambda curves: curves.at(times))

    def area(self, end: float) -> Estimates:
        return self._mean(lambda curves: curves.restricted_mean(end)[:, None])

    def time_of(self, levels: Tensor, *, extrapolate: bool = True) -> Tensor:
        """By bisection in log time, between the earliest and the latest subject's own quantile."""
        curves = replace(self._curves, horizon=torch.inf)
        is_reached = levels > 0
        own = curves.quantile(1 - levels.nan_to_num(0.5).clamp(1e-12, 1 - 1e-12)).log()
        low, high = own.amin(0), own.amax(0)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            is_early = self._share @ curves.at(middle.exp()) > levels
            low = torch.where(is_early, middle, low)
            high = torch.where(is_early, high, middle)
        times = high.exp()
        last = self._curves.horizon if extrapolate else min(self._curves.horizon, self.span.end)
        return times.masked_fill(~is_reached | (times > last), torch.nan)

    def _mean(self, statistic: Statistic) -> Estimates:
        values = statistic(self._curves)
        mean = self._share @ values
        if self._model_errors is None:
            return without_errors(mean)
        slopes = {self._model_errors: self._gradient(statistic)}
        if self._units is not None:
            deviations = self._units.sums(values - mean, self._outcome)
            slopes[self._units.source] = deviations / self._outcome.row_weight.sum()
        return Estimates(mean, slopes)

    @cached_property
    def _typical(self) -> Tensor:
        return typical_rows(self._curves.location, self._share, _GRADIENT_ROWS)

    def _gradient(self, statistic: Statistic) -> Tensor:
        """Shape (parameters, m): by the location's slopes, the scale's, and then the shape."""
        x, curves = self._x[self._typical], self._curves[self._typical]
        share = self._share[self._typical] / self._share[self._typical].sum()
        base = statistic(curves)

        def slopes_towards(moved: Curves) -> Tensor:
            return share[:, None] * (statistic(moved) - base) / _STEP

        by_location = slopes_towards(replace(curves, location=curves.location + _STEP))
        by_log_scale = slopes_towards(replace(curves, scale=curves.scale * (1 + _STEP)))
        errors = self._model.errors
        by_shape = []
        for step in _STEP * torch.ones_like(errors.knots).diag():
            nudged = ErrorDistribution(errors.knots, errors.log_slopes + step)
            by_shape.append(slopes_towards(replace(curves, errors=nudged)).sum(0))
        return torch.cat(
            [
                joined(x, 1.0).T @ by_location,
                joined(self._model.scale_features(x), 1.0).T @ by_log_scale,
                torch.stack(by_shape),
            ]
        )


def typical_rows(location: Tensor, weight: Tensor, count: int) -> Tensor:
    """Up to ``count`` rows that have some weight, from all along the order of ``location``."""
    counted = weight.nonzero()[:, 0]
    places = evenly_drawn(len(counted), count).to(weight.device)
    return counted[location[counted].argsort()[places]]
