"""Tests from a linear fit's covariance: of whole effects, and of differences between levels."""

from collections.abc import Callable, Sequence
from functools import partial
from operator import itemgetter
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np
import torch

from ..._errors import InputError, listing
from ...censoring._curves import LawModel
from ...data._schema import INTERCEPT_TERM
from ...design._layout import SLOPES
from .._result import LinearResult
from ._observed import chi_square_tail
from ._rubin import Pooled, joint_test

if TYPE_CHECKING:
    import pandas as pd


def capped_notes(result: LinearResult) -> list[str]:
    horizon = result.record.options["horizon"]
    if horizon is None:
        return []
    return [
        f"Times are cut at {horizon:g}, which alone shrinks every effect at a high level. A "
        "difference between levels may show only that; compare them in a fit without a horizon."
    ]


def _withheld_terms(result: LinearResult) -> list[str]:
    """Of the terms that two levels have, those whose difference has no interval."""
    is_compared = (result.estimate.refit.isfinite().sum(0) > 1).tolist()
    return result.schema.layout.naming(
        [j for j in result.record.uncompared or () if is_compared[j]]
    )


def uncompared_notes(result: LinearResult) -> list[str]:
    names = _withheld_terms(result)
    if not names or result.estimate.covariance is None:
        return []
    return [
        f"Differences between levels have no intervals for {listing(names)}: the events are too "
        "few to give every term a spread of its own, and without one a difference is pulled "
        "towards 0. Use fewer terms, or name the few that you planned to compare in spread."
    ]


def assumed_notes(result: LinearResult) -> list[str]:
    """For a fit whose spread was not made for comparing levels, the terms that it leaves out."""
    record, model = result.record, result.record.curve_model
    is_planned = record.options.get("spread") == "auto" and record.uncompared is not None
    is_censored = record.events < record.diagnostics.rows
    if is_planned or not (is_censored and result.handling.fits_law and isinstance(model, LawModel)):
        return []
    is_compared = (result.estimate.refit[:, SLOPES].isfinite().sum(0) > 1).tolist()
    in_spread = model.spread_columns.tolist()
    columns = [j for j, compared in enumerate(is_compared) if compared and j not in in_spread]
    if not columns:
        return []
    remedy = "Fit it again" if record.options.get("spread") == "auto" else "Use spread='auto'"
    return [
        f"This fit's spread leaves out {listing(result.schema.layout.naming(columns))}, so "
        "censored rows pull those differences between levels towards 0, and their intervals are "
        f"too narrow. {remedy} to compare them."
    ]


class Inference:
    """A fit's refits and their covariance. What was not selected, or is withheld, is NaN."""

    def __init__(self, result: LinearResult) -> None:
        self._result = result
        estimate = result.estimate
        if estimate.covariance is None:
            raise InputError(
                "This fit has no covariance: it was fitted without standard errors, has more "
                "terms than events, or was stored in format 1. Fit it again with stderr set, or "
                "with fewer terms."
            )
        self.refit = estimate.refit.cpu().numpy()
        self._imputed = np.array([one.estimate.refit.cpu().numpy() for one in result.imputations])
        """Shape (m, k, p + 1) if it is pooled, and else empty."""
        # The last row and column are NaN, and stand for every coefficient that was not fitted.
        self._covariance = np.pad(estimate.covariance.cpu().numpy(), (0, 1), constant_values=np.nan)
        used = np.isfinite(self.refit)
        self._places = np.where(used, used.cumsum().reshape(used.shape) - 1, -1)

    def between(self, k: int, other: int, columns: np.ndarray | Sequence[int]) -> np.ndarray:
        """The covariance of these columns at two levels."""
        return self._block(self._places[k, columns], self._places[other, columns])

    def test(
        self, of_refits: Callable[[np.ndarray], np.ndarray], covariance: np.ndarray
    ) -> dict[str, float]:
        """That some linear functions of the refits, which have this covariance, are all 0."""
        estimate = of_refits(self.refit)
        test = _wald(estimate, covariance)
        if not len(self._imputed) or np.isnan(test["p_value"]):
            return test
        fitted = np.isfinite(estimate)
        each = np.array([of_refits(refit)[fitted] for refit in self._imputed])
        return joint_test(each, covariance[np.ix_(fitted, fitted)])

    def margins(
        self, of_refits: Callable[[np.ndarray], np.ndarray], stderrs: np.ndarray, confidence: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """For such functions, each alone: half the width of its interval, and its p-value."""
        estimate, stderr = (torch.from_numpy(part) for part in (of_refits(self.refit), stderrs))
        if not len(self._imputed):
            p_values = torch.special.erfc((estimate / stderr).abs() / 2**0.5)
            return NormalDist().inv_cdf((1 + confidence) / 2) * stderrs, p_values.numpy()
        each = torch.from_numpy(np.array([of_refits(refit) for refit in self._imputed]))
        within = (stderr.square() - (1 + 1 / len(each)) * each.var(0)).clamp_min(0).sqrt()
        pooled = Pooled.of(each, within.expand_as(each))
        return pooled.margin(confidence).numpy(), pooled.p_value().numpy()

    def _block(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        return self._covariance[np.ix_(rows, columns)]

    def covariance(self) -> "pd.DataFrame":
        import pandas as pd

        result = self._result
        first = 0 if result.record.options["fit_intercept"] else 1
        names = [INTERCEPT_TERM, *result.schema.terms][first:]
        places = np.roll(self._places, 1, 1)[:, first:].ravel()
        index = pd.MultiIndex.from_product([result.levels, names], names=["tau", "term"])
        labels = index if result.several else index.droplevel("tau")
        return pd.DataFrame(self._block(places, places), labels, labels)

    def term_tests(self) -> "pd.DataFrame":
        effects = self._result.schema.layout.effects
        return self._tests("term", {effect.name: list(effect.columns) for effect in effects})

    def feature_tests(self) -> "pd.DataFrame":
        schema = self._result.schema
        if schema.formula is None:
            return self.term_tests().rename(columns={"term": "feature"})
        columns: dict[str, list[int]] = {}
        for effect in schema.layout.effects:
            for feature in dict.fromkeys(effect.features):
                columns.setdefault(feature, []).extend(effect.columns)
        return self._tests("feature", columns)

    def _tests(self, label: str, sets: dict[str, list[int]]) -> "pd.DataFrame":
        """At each level, Wald's test that all the coefficients of a set are 0."""
        import pandas as pd

        rows = []
        for k, tau in enumerate(self._result.levels):
            for name, columns in sets.items():
                test = self.test(itemgetter((k, columns)), self.between(k, k, columns))
                rows.append({"tau": tau, label: name, **test})
        return pd.DataFrame(rows)

    def _two_levels(self, low: float | None, high: float | None) -> tuple[float, float]:
        result, levels = self._result, self._result.levels
        if not result.handling.compares_levels:
            raise InputError(
                f"censoring={result.record.options['censoring']!r} assumes that every level has "
                "the same effects, so it cannot compare them. Use censoring='model'."
            )
        low = min(levels) if low is None else low
        high = max(levels) if high is None else high
        if low == high or not {low, high} <= set(levels):
            raise InputError(
                f"Comparing levels takes two of the fit's, which are {list(levels)}. Fit with "
                "several, such as tau=[0.2, 0.8]."
            )
        return low, high

    def level_differences(
        self, low: float | None, high: float | None, confidence: float
    ) -> "pd.DataFrame":
        """β(high) − β(low), with variance V(high) + V(low) − C − Cᵀ for their covariance C."""
        import pandas as pd

        layout, uncompared = self._result.schema.layout, self._result.record.uncompared or []
        low, high = self._two_levels(low, high)
        a, b = self._result.levels.index(low), self._result.levels.index(high)
        rows = []
        for effect in layout.effects:
            columns = effect.columns
            gaps = partial(_gaps, low=a, high=b, columns=columns)
            cross = self.between(a, b, columns)
            covariance = self.between(a, a, columns) + self.between(b, b, columns) - cross - cross.T
            is_withheld = np.isin(columns, uncompared)
            covariance[is_withheld, is_withheld] = np.nan
            stderrs = np.sqrt(covariance.diagonal().clip(0))
            effect_p_value = self.test(gaps, covariance)["p_value"]
            numbers = gaps(self.refit), stderrs, *self.margins(gaps, stderrs, confidence)
            for j, difference, stderr, margin, p_value in zip(columns, *numbers, strict=True):
                row = {
                    "term": layout.names[j],
                    "low": self.refit[a, j],
                    "high": self.refit[b, j],
                    "difference": difference,
                    "stderr": stderr,
                    "lower": difference - margin,
                    "upper": difference + margin,
                    "p_value": p_value if stderr > 0 else np.nan,
                    "effect": effect.name,
                    "effect_p_value": effect_p_value,
                }
                rows.append(row)
        table = pd.DataFrame(rows)
        table.attrs["tau"] = (low, high)
        return table


def _gaps(refit: np.ndarray, low: int, high: int, columns: range) -> np.ndarray:
    return refit[high, columns] - refit[low, columns]


def _wald(estimate: np.ndarray, covariance: np.ndarray) -> dict[str, float]:
    """χ² = βᵀ V⁻ β, on the coefficients that were fitted. A withheld error withholds the test."""
    fitted = np.isfinite(estimate)
    estimate, covariance = estimate[fitted], covariance[np.ix_(fitted, fitted)]
    if not len(estimate) or not (covariance.diagonal() > 0).all():
        return {"df": len(estimate), "chi_square": np.nan, "p_value": np.nan}
    size = np.sqrt(covariance.diagonal())
    solved, _, rank, _ = np.linalg.lstsq(
        covariance / np.outer(size, size), estimate / size, rcond=1e-12
    )
    statistic = float(solved @ (estimate / size))
    tail = chi_square_tail(*torch.tensor([statistic, rank], dtype=torch.float64, device="cpu"))
    return {"df": int(rank), "chi_square": statistic, "p_value": float(tail)}
