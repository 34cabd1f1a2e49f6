"""What the cohort's survival would be if everyone had one value of a feature."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._errors import InputError, listing, nearest
from ...censoring._curves import Curves, LawModel
from ...censoring._law import ErrorLaw
from ...censoring._outcome import Outcome
from ...censoring._split import spread_out
from ...design._layout import joined
from .._result import LinearResult

_STEP, _GRADIENT_ROWS, _MOST_VALUES = 1e-5, 300, 6


def _law_for(result: LinearResult, feature: str) -> LawModel:
    """The fit's law, without its covariance if the feature's own errors are withheld."""
    model, estimate = result.record.curve_model, result.estimate
    if not isinstance(model, LawModel) or model.on_prediction:
        raise InputError("Adjusted curves and means need a fit with censoring='model'.")
    columns = result.schema.layout.involving(feature, "feature")
    if not estimate.coef[:, columns].any():
        raise InputError(
            f"{feature!r} has no effect in this fit. If it was not selected, name it in keep."
        )
    if estimate.stderr is not None:
        withheld = estimate.refit.isfinite() & estimate.stderr.isnan()
        if not (withheld | (estimate.pilot == 0))[:, columns].any():
            return model
    return model._replace(covariance=None)


class Adjusted:
    """The mean over a cohort's ``features``, with one of them set to each of ``values`` in turn.

    Its variance adds that of the law, by the delta method, to that of sampling the cohort.
    """

    def __init__(
        self,
        result: LinearResult,
        features: Tensor,
        outcome: Outcome,
        feature: str,
        values: Sequence[Any] | None = None,
    ) -> None:
        schema = result.schema
        effects = {e.name.casefold(): e for e in schema.feature_effects}
        if (effect := effects.get(str(feature).casefold())) is None:
            raise InputError(
                f"The fit has no feature {feature!r}. {nearest(feature, schema.columns)}"
            )
        self._model = _law_for(result, effect.name)
        self._outcome = outcome
        self.feature = effect.name
        self._columns = slice(effect.columns.start, effect.columns.stop)
        self._schema, self._features = schema, features
        if values is not None and (np.ndim(values) != 1 or not len(values)):
            raise InputError(f"values must be a list of the feature's values; got {values!r:.60}.")
        if effect.levels is not None:
            self.values: list[Any] = list(effect.levels if values is None else map(str, values))
            if unknown := [value for value in self.values if value not in effect.levels]:
                raise InputError(
                    f"{effect.name!r} has no level {unknown[0]!r}; it has {listing(effect.levels)}."
                )
            self._settings = [
                [float(value == level) for level in effect.levels[1:]] for value in self.values
            ]
            return
        self.values = (
            features[:, self._columns].unique().tolist()
            if values is None
            else [*map(float, values)]
        )
        if values is None and len(self.values) > _MOST_VALUES:
            raise InputError(
                f"{effect.name!r} has {len(self.values):,} different values, so it has no "
                "groups. Give some as values to adjusted_survival or adjusted_restricted_mean."
            )
        self._settings = [[value] for value in self.values]

    def _estimate(self, statistic: Callable[[Curves], Tensor]) -> tuple[Tensor, Tensor]:
        """The means, of shape (values, m), and their covariances, (m, values, values)."""
        model, outcome, means, influences, gradients = self._model, self._outcome, [], [], []
        share = outcome.mass / outcome.mass.sum()
        counted = share.nonzero()[:, 0]
        places = spread_out(len(counted), _GRADIENT_ROWS).to(share.device)
        for setting in self._settings:
            features = self._features.clone()
            features[:, self._columns] = features.new_tensor(setting)
            x = self._schema.from_features(features)
            curves = model.curves(x, x[:, 0])
            means.append(share @ (own := statistic(curves)))
            influences.append(outcome.unit_sums(own - means[-1]) / outcome.mass.sum())
            if model.covariance is not None:
                # Rows from all along the order of predictions give the gradient to about 1%.
                few = counted[curves.location[counted].argsort()[places]]
                gradients.append(
                    self._gradient(statistic, curves[few], x[few], share[few] / share[few].sum())
                )
        influence = torch.stack(influences).permute(2, 0, 1)
        covariance = influence @ influence.mT
        if model.covariance is None:
            return torch.stack(means), covariance * torch.nan
        gradient = torch.stack(gradients).permute(2, 0, 1)
        return torch.stack(means), covariance + gradient @ model.covariance.to(
            gradient
        ) @ gradient.mT

    def _gradient(
        self, statistic: Callable[[Curves], Tensor], curves: Curves, x: Tensor, share: Tensor
    ) -> Tensor:
        errors, base = self._model.errors, statistic(curves)

        def slope(**change: Any) -> Tensor:
            return share[:, None] * (statistic(replace(curves, **change)) - base) / _STEP

        steps = _STEP * torch.eye(
            len(errors.knots), dtype=torch.float64, device=errors.knots.device
        )
        return torch.cat(
            [
                joined(x, 1.0).T @ slope(location=curves.location + _STEP),
                joined(self._model.spread_features(x), 1.0).T
                @ slope(scale=curves.scale * (1 + _STEP)),
                torch.stack(
                    [
                        slope(errors=ErrorLaw(errors.knots, errors.log_slopes + s)).sum(0)
                        for s in steps
                    ]
                ),
            ]
        )

    def survival(self, times: Tensor, confidence: float) -> dict[str, Tensor]:
        """Columns of shape (values, times)."""
        mean, covariance = self._estimate(lambda curves: curves.at(times))
        stderr = covariance.diagonal(dim1=1, dim2=2).T.clamp_min(0).sqrt()
        mean = mean.clamp(0, 1)
        lower, upper = _share_interval(mean, stderr, confidence)
        return {"survival": mean, "stderr": stderr, "lower": lower, "upper": upper}

    def restricted_mean(self, end: float, confidence: float) -> dict[str, Tensor]:
        """Columns with a number for each value. Differences are from the first."""
        means, covariances = self._estimate(lambda curves: curves.restricted_mean(end)[:, None])
        mean, covariance, z = means[:, 0], covariances[0], _z(confidence)
        stderr, difference = covariance.diagonal().sqrt(), mean - mean[0]
        apart = (covariance.diagonal() - 2 * covariance[0] + covariance[0, 0]).clamp_min(0).sqrt()
        difference[0] = apart[0] = torch.nan
        lower, upper = _share_interval(mean / end, stderr / end, confidence)
        return {
            "restricted_mean": mean,
            "stderr": stderr,
            "lower": end * lower,
            "upper": end * upper,
            "difference": difference,
            "difference_stderr": apart,
            "difference_lower": difference - z * apart,
            "difference_upper": difference + z * apart,
            "p_value": torch.special.erfc((difference / apart).abs() / 2**0.5),
        }


def _share_interval(share: Tensor, stderr: Tensor, confidence: float) -> tuple[Tensor, Tensor]:
    """On the logit scale, so that it stays between 0 and 1."""
    margin = _z(confidence) * stderr / (share * (1 - share)).clamp_min(1e-12)
    logit = share.clamp(0, 1).logit()
    return (logit - margin).sigmoid(), (logit + margin).sigmoid()


def _z(confidence: float) -> float:
    return NormalDist().inv_cdf((1 + confidence) / 2)
