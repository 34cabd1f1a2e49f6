"""The tables of ``LinearFit``'s adjusted methods, for a user's own rows."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch

from .._errors import InputError, after, warn
from .._tensors import CPU, exact
from ..censoring._at_risk import AtRisk
from ..censoring._outcome import Outcome
from ..data._subjects import Subjects
from ..design._rows import TensorRows
from ..design._sample import parametric_sample_size, sample_of
from ..linear.solver._damped_newton import CentredRows
from ..results._predict import design_column, features_of
from ..results._result import LinearResult
from ..results.analysis._request import imputed_rows, subjects_to_adjust
from ..results.analysis._rubin import pooled_columns, pooled_p_values
from ._adjust import AdjustedCurves, Adjuster, overfits
from ._aipw import common_start
from ._arms import ArmedCohort, Arms, feature_named, value_label
from ._nuisance import Propensity
from ._standardised import Units
from ._statistics import AdjustedCurve, Statistic, columns_of, interaction_p_values


class AdjustedTable:
    """One row for each subgroup, arm and point, such as a time."""

    def __init__(
        self,
        result: LinearResult,
        subjects: Subjects,
        feature: str,
        values: Sequence[Any] | None,
        corrected: bool | None,
        *,
        of_cause: bool = False,
    ) -> None:
        """With ``of_cause``, the curves are 1 − the own cause's incidence."""
        self._result = result
        self._subjects = subjects._replace(outcome=subjects.outcome.of_any_cause())
        self._of_cause = of_cause
        self._arms = Arms(result, subjects.features, feature, values)
        by = feature_named(result.schema, subjects.by)
        if by is not None and by.name == self._arms.feature:
            raise InputError(f"by must be another column than the compared covariate, {by.name!r}.")
        insists = corrected is True or result.competing is not None
        self._corrects = subjects.has_outcome and self._can_correct(insists=insists)

    def _can_correct(self, *, insists: bool) -> bool:
        if not self._arms.has_groups:
            reason = f"{self._arms.feature!r} has too many different values to form groups"
        elif len(set(self._arms.values)) < len(self._arms):
            reason = "values names a group twice"
        elif overfits(self._result):
            reason = "the fit has more terms than events"
        else:
            return True
        if insists:
            raise InputError(f"AIPW (corrected=True) cannot be used: {reason}.")
        return False

    def _common_start(self) -> float:
        """With delayed entry, subgroups can be compared only for those who live to one time."""
        subjects = self._subjects
        if subjects.by is None or subjects.outcome.entry is None:
            return 0.0
        codes, has_counts = self._arms.codes(subjects.features), subjects.outcome.has_counts
        return common_start(
            AtRisk(subjects.outcome[rows][codes[rows] == arm], has_counts=has_counts)
            for _, rows in subjects.groups
            for arm in range(len(self._arms))
        )

    @cached_property
    def _adjusted(self) -> list[AdjustedCurves]:
        return list(self._subgroups())

    def _subgroups(self) -> Iterator[AdjustedCurves]:
        subjects = self._subjects
        adjuster = Adjuster(self._result, self._arms)
        whole = Units(subjects.outcome)
        start = self._common_start() if self._corrects else 0.0
        for label, rows in subjects.groups:
            features, outcome = subjects.features[rows], subjects.outcome[rows]
            units = whole.of_subgroup(outcome)
            if not self._corrects:
                yield adjuster.standardised(features, outcome, units)
                continue
            source = TensorRows(features)
            sample = sample_of(
                source, outcome, parametric_sample_size(len(self._result.schema.terms))
            )
            cohort = ArmedCohort(self._arms, source, outcome, sample, units)
            adjusted = adjuster.augmented(cohort, start, of_cause=self._of_cause)
            where = "" if subjects.by is None else f"With {value_label(subjects.by, label)}: "
            for note in adjusted.notes:
                warn(after(where, note))
            yield adjusted

    def frame(
        self,
        name: str,
        statistic: Callable[[AdjustedCurve], Statistic],
        points: dict[str, list[float]],
        confidence: float,
    ) -> pd.DataFrame:
        """``points`` is the column that tells a statistic's numbers apart, if it has several."""
        statistics, frames = [], []
        for adjusted in self._adjusted:
            statistics.append([statistic(curve) for curve in adjusted.curves])
            columns = columns_of(name, statistics[-1], confidence)
            beyond = columns.pop("beyond_follow_up")
            is_corrected = beyond.new_tensor([curve.is_corrected for curve in adjusted.curves])
            columns["corrected"] = is_corrected[:, None].expand_as(beyond)
            columns["beyond_follow_up"] = beyond
            table = {"value": [value for value in self._arms.values for _ in beyond[0]]}
            table |= {column: values * len(self._arms) for column, values in points.items()}
            table |= {column: values.flatten().tolist() for column, values in columns.items()}
            frames.append(pd.DataFrame(table))
        if self._subjects.by is None:
            return frames[0]
        p_values = interaction_p_values(statistics).flatten().tolist()
        for (label, _), frame in zip(self._subjects.groups, frames, strict=True):
            frame.insert(0, "group", label)
            frame.insert(list(frame).index("corrected"), "interaction_p_value", p_values)
        return pd.concat(frames, ignore_index=True)


def with_time_lost(incidences: pd.DataFrame, lost: pd.DataFrame) -> pd.DataFrame:
    """The second table's own columns, under its name, before the first's two flags."""
    numbers = lost.loc[:, "time_lost":"p_value"]
    numbers.columns = pd.Index(
        ["time_lost", *(f"time_lost_{name}" for name in numbers.columns[1:])]
    )
    return pd.concat([incidences.iloc[:, :-2], numbers, incidences.iloc[:, -2:]], axis=1)


class PooledTable:
    """The same tables for a fit of several imputations, by Rubin's rules."""

    def __init__(self, tables: Sequence[AdjustedTable]) -> None:
        self._tables = tables

    def frame(
        self,
        name: str,
        statistic: Callable[[AdjustedCurve], Statistic],
        points: dict[str, list[float]],
        confidence: float,
    ) -> pd.DataFrame:
        frames = [table.frame(name, statistic, points, confidence) for table in self._tables]
        keys = [column for column in ("group", "value") if column in frames[0]]
        if not all(frame[keys].equals(frames[0][keys]) for frame in frames):
            raise InputError("The imputations differ in their groups, so they cannot be pooled.")
        columns = pooled_columns(frames, name, confidence)
        pooled = frames[0].assign(**{column: values.numpy() for column, values in columns.items()})
        pooled["corrected"] = np.all([frame.corrected for frame in frames], axis=0)
        pooled["beyond_follow_up"] = np.any([frame.beyond_follow_up for frame in frames], axis=0)
        if "group" in pooled:
            p_values = np.array([frame.interaction_p_value for frame in frames])
            pooled["interaction_p_value"] = pooled_p_values(
                p_values, max(pooled.group.nunique() - 1, 1)
            )
        return pooled


def table_for(
    result: LinearResult,
    x: Any,
    feature: str,
    values: Sequence[Any] | None,
    outcome: dict[str, Any],
    by: Any,
    corrected: bool | None,
    *,
    of_cause: bool = False,
) -> AdjustedTable | PooledTable:
    """The table of adjusted results, from the arguments of ``LinearFit``'s adjusted methods."""

    def table(one: LinearResult, among: np.ndarray | None) -> AdjustedTable:
        subjects = subjects_to_adjust(one, x, outcome, by, corrected, among)
        return AdjustedTable(one, subjects, feature, values, corrected, of_cause=of_cause)

    members = result.imputations
    if not members:
        return table(result, None)
    return PooledTable(list(map(table, members, imputed_rows(result.schema, x, len(members)))))


def propensities(result: LinearResult, x: Any, feature: str | None) -> pd.DataFrame:
    """Each row's chance of each arm, as ``LinearFit.propensity`` gives it."""
    feature = feature or result.record.options.get("treatment")
    if feature is None:
        raise InputError("This fit names no treatment, so give the covariate.")
    rows = exact(features_of(replace(result.schema, formula=None), x), CPU)
    is_complete = rows.isfinite().all(1)
    features, ones = rows[is_complete], torch.ones_like(rows[:, 0])
    name = result.schema.design_columns.get("case_weights")
    weights = design_column(result.schema, x, "case_weights", None) if name else None
    outcome = Outcome.checked(ones, ones, case_weights=weights).to(CPU)[is_complete]
    arms = Arms(result, features, feature)
    centred = CentredRows(
        arms.others(features, result.schema.from_features(features)), outcome.row_weight
    )
    model = Propensity(centred, arms.codes(features), outcome, len(arms) + 1)
    chances = rows.new_full((len(rows), len(arms)), torch.nan)
    chances[is_complete] = model.chances(centred.z)[:, :-1]
    index = x.index if isinstance(x, pd.DataFrame) else None
    return pd.DataFrame(chances.numpy(), index, arms.values)
