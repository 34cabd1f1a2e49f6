"""Wald tests from a linear fit's covariance: of whole effects, and between expectile levels."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from ..._errors import InputError, Note, listing
from ..._intervals import MANY_DEGREES, JointDegrees, half_widths, joint_p_values, p_values
from ...curves._survival import ParametricModel
from ...data._schema import INTERCEPT_TERM
from ...design._terms import SLOPES
from .._result import LinearResult
from ._coefficients import (
    basis_of,
    candidates_of,
    is_selective,
    q_values,
    raised,
)
from ._rubin import Pooled, joint_test
from ._simultaneous import Largest

if TYPE_CHECKING:
    import pandas as pd


def capped_notes(result: LinearResult) -> list[str]:
    horizon = result.record.options["horizon"]
    if horizon is None:
        return []
    note = Note(
        f"Times are cut at {horizon:g}, which alone shrinks every effect at a high level. A "
        "difference between levels may show only that; test_levels allows for it.",
        "levels_cut_at_horizon",
    )
    return [note]


def has_tests(result: LinearResult) -> bool:
    basis = basis_of(result)
    return basis is not None and basis.estimate.covariance is not None and bool(result.schema.terms)


def _is_compared(result: LinearResult) -> list[bool]:
    """The full fit compares a term that any level selected; a refit, one that two levels have."""
    levels = result.estimate.refit.isfinite().sum(0)
    return (levels > (0 if is_selective(result) and len(result.levels) > 1 else 1)).tolist()


def _withheld_terms(result: LinearResult) -> list[str]:
    """Of the terms that are compared, those whose difference has no interval."""
    is_compared = _is_compared(result)
    return result.schema.layout.naming(
        [j for j in result.record.uncompared or () if is_compared[j]]
    )


def uncompared_notes(result: LinearResult) -> list[str]:
    names = _withheld_terms(result)
    if not names or not has_tests(result):
        return []
    note = Note(
        f"Differences between expectile levels have no intervals for {listing(names)}: the events "
        "are too few to give every term a scale of its own, and without one a difference is "
        "pulled towards 0. Use fewer terms, or name the few that you planned to compare in the "
        "option spread.",
        "levels_not_compared",
    )
    return [note]


def outside_scale(result: LinearResult) -> list[int]:
    """For a fit whose scale was not made for comparing levels, the terms that it leaves out."""
    record, model = result.record, result.record.curve_model
    is_planned = record.options.get("spread") == "auto" and record.uncompared is not None
    is_censored = record.events < record.diagnostics.rows
    if is_planned or not (
        is_censored and result.censoring_method.is_parametric and isinstance(model, ParametricModel)
    ):
        return []
    in_scale = model.spread_columns.tolist()
    return [j for j in range(len(result.schema.terms)) if j not in in_scale]


def assumed_notes(result: LinearResult) -> list[str]:
    record, is_compared = result.record, _is_compared(result)
    columns = [j for j in outside_scale(result) if is_compared[j]]
    if not columns:
        return []
    remedy = "Fit it again" if record.options.get("spread") == "auto" else "Use spread='auto'"
    note = Note(
        f"This fit's scale leaves out {listing(result.schema.layout.naming(columns))}, so "
        "censored rows pull those differences between levels towards 0, and their intervals are "
        f"too narrow. {remedy} to compare them.",
        "scale_leaves_out_terms",
    )
    return [note]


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
        members = [one.estimate for one in result.imputations or [result]]
        self._degrees = _mean([one.degrees for one in members])
        """Those of complete data, if they are finite."""
        self._joint_degrees = _mean([one.joint_degrees for one in members])
        # The last row and column are NaN, and stand for every coefficient that was not fitted.
        self._covariance = np.pad(estimate.covariance.cpu().numpy(), (0, 1), constant_values=np.nan)
        used = np.isfinite(self.refit)
        self._all_places = np.where(used, used.cumsum().reshape(used.shape) - 1, -1)
        assert estimate.stderr is not None
        self._has_error = estimate.stderr.isfinite().cpu().numpy()
        self._places = np.where(self._has_error, self._all_places, -1)

    def between(self, k: int, other: int, columns: np.ndarray | Sequence[int]) -> np.ndarray:
        """The covariance of these columns at two levels."""
        return self._block(self._places[k, columns], self._places[other, columns])

    def across_levels(self, columns: np.ndarray | Sequence[int]) -> np.ndarray:
        """Shape (k, m, k, m): the covariance of these m columns at all k levels."""
        return self._by_level(self._places[:, columns])

    def _by_level(self, places: np.ndarray) -> np.ndarray:
        """Shape (k, m, k, m): the covariance of the coefficients at ``places``, of shape (k, m)."""
        return self._block(places.ravel(), places.ravel()).reshape(*places.shape, *places.shape)

    def any_of(
        self, sums: np.ndarray, columns: Sequence[int], withheld: Sequence[int] = ()
    ) -> float:
        """The p-value that several sums of refits are all 0 in these columns.

        ``sums`` has a row of the levels' weights for each. The least of their separate p-values is
        raised by as much as their correlations ask.
        """
        tests = [{int(k): row[k] for k in np.flatnonzero(row)} for row in sums]
        each = np.array([self._test(levels, columns, withheld)["p_value"] for levels in tests])
        if np.isnan(each).all():
            return np.nan
        sums = sums[np.isfinite(each)]
        places = self._all_places[:, [j for j in columns if j not in withheld]]
        blocks = self._by_level(places)
        covariance = np.einsum("sa,aibj->sibj", sums, np.nan_to_num(blocks))
        covariance = np.einsum("sibj,tb->sitj", covariance, sums)
        known = np.flatnonzero(np.einsum("sisi->si", covariance).all(0))
        if not len(known):
            return min(float(np.nanmin(each)) * len(sums), 1.0)
        return Largest(covariance[:, known][..., known]).p_value(float(np.nanmin(each)))

    def _test(
        self, levels: dict[int, float], columns: Sequence[int], withheld: Sequence[int] = ()
    ) -> dict[str, float]:
        """That a sum of refits is 0 in all these columns. ``levels`` has each level's weight.

        It tests as much of that as has standard errors, and is not ``withheld``.
        """
        ks, weights = list(levels), np.array(list(levels.values()))
        columns = [j for j in columns if np.isfinite(self.refit[ks, j]).all()]
        places = self._all_places[np.ix_(ks, columns)]
        blocks = self._by_level(places)
        covariance = np.einsum("a,aibj,b->ij", weights, blocks, weights)
        has_variance = (covariance.diagonal() > 0) & ~np.isin(columns, withheld)
        has_error = has_variance & self._has_error[np.ix_(ks, columns)].all(0)
        contrasts = self._result.schema.layout.testable(columns, has_error, has_variance)
        # A fit with the degrees of format 4 keeps its tests, which are of all columns or of none.
        is_older = self._degrees is not None and self._joint_degrees is None
        if not len(contrasts) or (is_older and not has_error.all()):
            return {"df": len(columns), "chi_square": np.nan, "p_value": np.nan}

        def of_refits(refit: np.ndarray) -> np.ndarray:
            return contrasts @ (weights @ refit[np.ix_(ks, columns)])

        covariance = contrasts @ np.nan_to_num(covariance) @ contrasts.T
        degrees = self._degrees_of(ks, columns, contrasts)
        if not len(self._imputed):
            return _wald(of_refits(self.refit), covariance, degrees)
        each = np.array([of_refits(refit) for refit in self._imputed])
        # A fit from format 4 keeps its p-values, which took complete data to be ample.
        return joint_test(each, covariance, None if self._joint_degrees is None else degrees)

    def _degrees_of(
        self, ks: list[int], columns: list[int], contrasts: np.ndarray
    ) -> JointDegrees | None:
        """Those of a test. A single term has its own, as every term has in a fit from format 4."""
        if self._degrees is None:
            return None
        tested = np.array(columns)[contrasts.any(0)].tolist()
        if len(tested) == 1 or self._joint_degrees is None:
            return JointDegrees(strongest=self._degrees[np.ix_(ks, tested)].min())
        sets = self._result.schema.layout.tested_together
        holding = [s for s, one in enumerate(sets) if set(columns) <= set(one)]
        whole, strongest = self._joint_degrees[ks, min(holding, key=lambda s: len(sets[s]))].min(0)
        # The strongest contrast at one level says nothing of that between two.
        return JointDegrees(whole, strongest if len(ks) == 1 else whole)

    def _fewest_degrees(self, of_refits: Callable[[np.ndarray], np.ndarray]) -> np.ndarray | None:
        """For each function, the fewest degrees of freedom among the coefficients that it uses."""
        if self._degrees is None:
            return None
        zeros = np.zeros_like(self.refit)
        fewest = np.full_like(of_refits(zeros), np.inf)
        for place in zip(*np.isfinite(self._degrees).nonzero(), strict=True):
            zeros[place] = 1
            fewest = np.where(of_refits(zeros) != 0, fewest.clip(max=self._degrees[place]), fewest)
            zeros[place] = 0
        return fewest.clip(max=MANY_DEGREES)

    def margins(
        self, of_refits: Callable[[np.ndarray], np.ndarray], stderrs: np.ndarray, confidence: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """For such functions, each alone: half the width of its interval, and its p-value."""
        degrees = self._fewest_degrees(of_refits)
        if len(self._imputed):
            each = torch.from_numpy(np.array([of_refits(refit) for refit in self._imputed]))
            between = (1 + 1 / len(each)) * each.var(0)
            within = (torch.from_numpy(stderrs).square() - between).clamp_min(0).sqrt()
            complete = None if degrees is None else torch.from_numpy(degrees)
            degrees = Pooled.of(each, within.expand_as(each), complete).degrees.numpy()
        margins = half_widths(stderrs, degrees, confidence)
        return margins, p_values(of_refits(self.refit), stderrs, degrees)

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
        return self._tests("feature", schema.layout.of_features)

    def _tests(self, label: str, sets: dict[str, list[int]]) -> "pd.DataFrame":
        """At each level, Wald's test that all the coefficients of a set are 0."""
        import pandas as pd

        rows = []
        for k, tau in enumerate(self._result.levels):
            for name, columns in sets.items():
                rows.append({"tau": tau, label: name, **self._test({k: 1}, columns)})
        return pd.DataFrame(rows, columns=["tau", label, "df", "chi_square", "p_value"])

    def _two_levels(self, low: float | None, high: float | None) -> tuple[float, float]:
        result, levels = self._result, self._result.levels
        if not result.censoring_method.compares_levels:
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
        self, low: float | None, high: float | None, confidences: np.ndarray
    ) -> "pd.DataFrame":
        """β(high) − β(low), with variance V(high) + V(low) − C − Cᵀ for their covariance C.

        ``confidences`` has each term's level.
        """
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
            effect_p_value = self._test({a: -1, b: 1}, columns, uncompared)["p_value"]
            numbers = gaps(self.refit), stderrs, *self.margins(gaps, stderrs, confidences[columns])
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
        if not rows:
            raise InputError("This fit has no covariate whose effects could be compared.")
        table = pd.DataFrame(rows)
        table.attrs["tau"] = (low, high)
        return table


def valid_inference(result: LinearResult) -> Inference:
    """The inference that stays valid after a selection, which is that of the full fit."""
    basis = basis_of(result)
    if basis is None and is_selective(result) and result.estimate.stderr is not None:
        raise InputError("After a selection this needs a fit of all the terms, and so more events.")
    return Inference(basis or result)


def level_differences(
    result: LinearResult, low: float | None, high: float | None, confidence: float
) -> "pd.DataFrame":
    """The table of differences between two levels that ``LinearFit.compare_levels`` gives."""
    is_compared, is_candidate = np.array(_is_compared(result)), candidates_of(result)
    confidences = raised(confidence, is_compared, is_candidate)
    table = valid_inference(result).level_differences(low, high, confidences)
    if not is_selective(result):
        return table
    is_candidate = is_candidate[SLOPES]
    table["q_value"] = q_values(table.p_value.to_numpy(), is_candidate)
    effects = table.assign(is_candidate=is_candidate).groupby("effect", sort=False)
    q = q_values(effects.effect_p_value.first().to_numpy(), effects.is_candidate.any().to_numpy())
    table["effect_q_value"] = q[effects.ngroup()]
    table.loc[~is_compared[SLOPES], table.select_dtypes("number").columns] = np.nan
    return table


def joint_tests(result: LinearResult, of: str) -> "pd.DataFrame":
    """Of each "term" or each "covariate". After a selection, ``q_value`` is from the full fit."""
    tests = Inference.term_tests if of == "term" else Inference.feature_tests
    if not is_selective(result):
        return tests(Inference(result))
    if not has_tests(result):
        return tests(Inference(result)).assign(q_value=np.nan)
    effects, marks = result.schema.layout.effects, candidates_of(result)
    open_to_it = [effect for effect in effects if marks[effect.columns].any()]
    names = {
        n for e in open_to_it for n in (e.features if of == "feature" and e.features else [e.name])
    }
    full = tests(valid_inference(result))
    q = [
        q_values(level.p_value.to_numpy(), level[of].isin(names).to_numpy())
        for _, level in full.groupby("tau", sort=False)
    ]
    return tests(Inference(result)).assign(full_df=full.df, q_value=np.concatenate(q))


def valid_p(table: Any, stem: str = "") -> Any:
    """A table's q-values if it has them, and else its p-values."""
    return table.get(f"{stem}q_value", table[f"{stem}p_value"])


def _gaps(refit: np.ndarray, low: int, high: int, columns: range) -> np.ndarray:
    return refit[high, columns] - refit[low, columns]


def _mean(parts: Sequence[Any]) -> np.ndarray | None:
    """The mean of the imputations' tensors, or None if they have none."""
    given = [part for part in parts if part is not None]
    return torch.stack(given).mean(0).cpu().numpy() if given else None


def _wald(
    estimate: np.ndarray, covariance: np.ndarray, degrees: JointDegrees | None
) -> dict[str, float]:
    """χ² = βᵀ V⁻ β, with as many degrees of freedom as V has rank."""
    size = np.sqrt(covariance.diagonal().clip(1e-300))
    solved, _, rank, _ = np.linalg.lstsq(
        covariance / np.outer(size, size), estimate / size, rcond=1e-12
    )
    statistic, count = float(solved @ (estimate / size)), int(rank)
    tail = (
        joint_p_values(statistic, count) if degrees is None else degrees.p_value(statistic, count)
    )
    return {"df": count, "chi_square": statistic, "p_value": float(tail)}
