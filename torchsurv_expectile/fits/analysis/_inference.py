"""Tests from a linear fit's covariance: of whole effects, and of differences between levels."""

from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np
import torch

from ..._errors import InputError
from ...data._schema import INTERCEPT_TERM
from .._result import LinearResult
from ._checks import chi_square_tail

if TYPE_CHECKING:
    import pandas as pd


def capped_notes(result: LinearResult) -> list[str]:
    if (horizon := result.record.options["horizon"]) is None:
        return []
    return [
        f"Times are cut at {horizon:g}, which alone shrinks every effect among long survivors. A "
        "difference between levels may show only that; compare them in a fit without a horizon."
    ]


class Inference:
    """A fit's refits and their covariance. What was not selected, or is withheld, is NaN."""

    def __init__(self, result: LinearResult) -> None:
        estimate, self._result = result.estimate, result
        if estimate.covariance is None:
            raise InputError(
                "This fit has no covariance: it was fitted without standard errors, has more "
                "terms than events, or was stored in format 1. Fit it again with stderr set, or "
                "with fewer terms."
            )
        self.refit = estimate.refit.cpu().numpy()
        self._covariance = np.pad(estimate.covariance.cpu().numpy(), (0, 1), constant_values=np.nan)
        used = np.isfinite(self.refit)
        self._places = np.where(used, used.cumsum().reshape(used.shape) - 1, -1)

    def between(self, k: int, other: int, columns: np.ndarray | range) -> np.ndarray:
        """The covariance of these columns at two levels."""
        return self._block(self._places[k, columns], self._places[other, columns])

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
        import pandas as pd

        rows = [
            {
                "tau": tau,
                "term": effect.name,
                **_wald(self.refit[k, effect.columns], self.between(k, k, effect.columns)),
            }
            for k, tau in enumerate(self._result.levels)
            for effect in self._result.schema.layout.effects
        ]
        return pd.DataFrame(rows)

    def level_differences(
        self, low: float | None, high: float | None, confidence: float
    ) -> "pd.DataFrame":
        import pandas as pd

        result, levels = self._result, self._result.levels
        if not result.handling.compares_levels:
            raise InputError(
                f"censoring={result.record.options['censoring']!r} assumes that every level has "
                "the same effects, so it cannot compare them. Use censoring='model'."
            )
        low, high = min(levels) if low is None else low, max(levels) if high is None else high
        if low == high or not {low, high} <= set(levels):
            raise InputError(
                f"Comparing levels takes two of the fit's, which are {list(levels)}. Fit with "
                "several, such as tau=[0.2, 0.8]."
            )
        a, b = levels.index(low), levels.index(high)
        z, tables = NormalDist().inv_cdf((1 + confidence) / 2), []
        for name, columns, *_ in result.schema.layout.effects:
            difference = self.refit[b, columns] - self.refit[a, columns]
            cross = self.between(a, b, columns)
            covariance = self.between(a, a, columns) + self.between(b, b, columns) - cross - cross.T
            stderr = np.sqrt(covariance.diagonal().clip(0))
            for j, own, error in zip(columns, difference, stderr, strict=True):
                row = {
                    "term": result.schema.layout.names[j],
                    "low": self.refit[a, j],
                    "high": self.refit[b, j],
                    "difference": own,
                    "stderr": error,
                }
                row |= {"lower": own - z * error, "upper": own + z * error}
                row["p_value"] = _wald(np.array([own]), np.array([[error**2]]))["p_value"]
                tables.append(
                    row
                    | {"effect": name, "effect_p_value": _wald(difference, covariance)["p_value"]}
                )
        table = pd.DataFrame(tables)
        table.attrs["tau"] = (low, high)
        return table


def _wald(estimate: np.ndarray, covariance: np.ndarray) -> dict[str, float]:
    """On the coefficients that were fitted. If any of their errors is withheld, so is the test."""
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
