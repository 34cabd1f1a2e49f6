"""From the arguments of ``validate`` and ``conformalize`` to predictions with their outcome."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from .._errors import InputError, Note, warn
from .._tensors import CPU, exact
from ..censoring._outcome import INTERVAL_REASON, ZERO_TIME, Outcome
from ..data._frames import named_table
from ..data._imputations import rows_of_each, stack_column
from ..data._split import fingerprint
from ..data._subjects import SubjectReader, as_fitted
from ..design._terms import Effect
from ..nn._network import all_placed, unpack
from ..results._loaders import drops_rows, resampling_notes, row_keys
from ..results._predict import features_of, is_table, predict, predict_batches, unusual_values_for
from ..results._result import Prediction, Result
from ..results.analysis._conformal import calibrated, row_marks
from ..results.analysis._request import check_one_imputation, require_outcome, with_one_row_each
from ..results.analysis._validation import pooled_scores, validation_table, validation_times

_R = TypeVar("_R", bound=Result)
# With more terms than this, censoring is checked against the prediction alone.
_MOST_CHECKED_TERMS = 500
# With whole times, this share of the fitted rows may have a double among new ones.
_CHANCE_MATCHES = 0.25


class ScoredRows(NamedTuple):
    """The rows that every fit predicts and whose outcome is known."""

    predictions: list[Prediction]
    outcome: Outcome
    x: Tensor | None = None
    """Their terms, if these were asked for and the fit is of a table."""


def scored_rows(
    results: list[Result],
    x: Any,
    given: dict[str, Any],
    method: str = "validate",
    *,
    strata: Any = None,
    calibrates: bool = False,
    device: torch.device | None = None,
    among: np.ndarray | None = None,
    known: list[Prediction] | None = None,
) -> ScoredRows:
    """The first result says how the outcome is read. A loader's batches go to any ``device``.

    Rows that it ``calibrates`` on keep their terms, the fit's strata, and times below ``min_time``.
    In a stack, ``among`` has one imputation's rows, and ``known`` the whole stack's predictions.
    """
    result, schema = results[0], results[0].schema
    table, keeps_terms = None, calibrates and checks_terms(result)
    if calibrates and schema.min_time is not None:
        schema = replace(schema, min_time=ZERO_TIME)
    if isinstance(x, DataLoader) and given["time"] is None and given["event"] is None:
        predictions, columns, terms = _from_loader(results, x, method, keeps_terms, device)
        given = columns | {name: values for name, values in given.items() if values is not None}
        given = dict.fromkeys(("entry", "case_weights", "cluster")) | given
    else:
        require_outcome(result, schema, x, given, method)
        table = named_table(x, schema) if is_table(x) else None
        if table is not None:
            if among is None:
                check_one_imputation(table, schema, method)
            x = table = as_fitted(table, schema) if given["time"] is None else table
            if calibrates and strata is None and table.has(schema.strata or ""):
                strata = schema.strata
        predictions = known or [predict(one, x)[0] for one in results]
        has_terms = keeps_terms and not isinstance(x, DataLoader)
        terms = features_of(schema, x, unusual_values_for(result, "empty")) if has_terms else None
    device = predictions[0].central.device
    # The predictions stand in for the features, and the last column tells which rows were kept.
    places = torch.arange(len(predictions[0].central), dtype=torch.float64, device=CPU)
    stand_in = torch.stack([*(one.central.to(CPU) for one in predictions), places], dim=1)
    subjects = SubjectReader(stand_in, table, schema, among=among, ignored=1).read(
        given, strata, with_outcome=True, most_groups=None
    )
    outcome = with_one_row_each(result, subjects, method).outcome
    if strata is not None:
        codes = torch.zeros_like(outcome.time, dtype=torch.int64)
        for code, (_, members) in enumerate(subjects.groups):
            codes[members] = code
        outcome = replace(outcome, strata=codes)
    rows = subjects.features[:, -1].long().to(device)
    terms = None if terms is None else exact(terms, device)[rows]
    return ScoredRows([one.take(rows) for one in predictions], outcome.to(device), terms)


def _from_loader(
    results: list[Result],
    loader: DataLoader,
    method: str,
    keeps_terms: bool,
    device: torch.device | None,
) -> tuple[list[Prediction], dict[str, Tensor], Tensor | None]:
    """One pass keeps each row with its outcome, so the loader may shuffle."""
    if drops_rows(loader):
        raise InputError(f"This loader drops rows. For {method}, use drop_last=False.")
    outcomes, keys, terms = [], [], []

    def inputs() -> Iterator[Any]:
        for batch in loader:
            x, outcome = unpack(batch)
            outcomes.append(outcome.map(lambda values: exact(values, CPU)))
            keys.append(row_keys(x, len(outcome)))
            if keeps_terms:
                terms.append(exact(x, CPU))
            yield x if device is None else all_placed(x, device)

    predictions, _ = predict_batches(results, inputs())
    outcome = Outcome.joined(outcomes)
    if outcome.upper is not None:
        raise InputError(f"{method} needs exact times, but in these batches {INTERVAL_REASON}.")
    warn(*resampling_notes(loader, torch.cat(keys), outcome))
    return predictions, outcome.columns, torch.cat(terms) if terms else None


def validate(
    result: Result, other: Result | None, x: Any, given: dict[str, Any], times: Any, level: float
) -> pd.DataFrame:
    results = [result] if other is None else [result, other]
    return table_of(results, each_imputation(results, x, given), times, level)


def each_imputation(results: list[Result], x: Any, given: dict[str, Any]) -> list[ScoredRows]:
    """The rows to score: all of them, or in a stack those of each imputation."""
    schema = results[0].schema
    table = named_table(x, schema) if is_table(x) else None
    if table is None or (name := stack_column(table, schema)) is None:
        return [scored_rows(results, x if table is None else table, given)]
    table = as_fitted(table, schema) if given["time"] is None else table
    known = [predict(one, table)[0] for one in results]
    return [
        scored_rows(results, table, given, among=rows, known=known)
        for rows in rows_of_each(table, name)
    ]


def table_of(
    results: list[Result], parts: list[ScoredRows], times: Any, level: float
) -> pd.DataFrame:
    """Several ``parts`` are imputations, whose scores are pooled."""
    if len({(one.competing is None, one.is_competitor) for one in results}) > 1:
        raise InputError("Two fits can be compared only if they are for the same cause.")
    horizon = min(one.curves.horizon for one in parts[0].predictions)
    times = validation_times(times, parts[0].outcome, horizon)
    tables = [
        validation_table(own, rows, times, level, *others) for (own, *others), rows, _ in parts
    ]
    return tables[0] if len(tables) == 1 else pooled_scores(tables, level)


def checks_terms(result: Result) -> bool:
    """Whether ``conformalized`` wants the rows' terms, to check censoring against each."""
    return 0 < len(result.schema.terms) <= _MOST_CHECKED_TERMS


def calibration_rows(result: Result, x: Any, given: dict[str, Any], **options: Any) -> ScoredRows:
    return scored_rows([result], x, given, "conformalize", calibrates=True, **options)


def conformalized(result: _R, rows: ScoredRows) -> _R:
    """A copy of the result that has lower bounds. It shares all else with the original."""
    (prediction,), outcome, terms = rows
    as_if_fitted = replace(outcome, time=outcome.time.clamp_min(result.schema.min_time or 0))
    _check_new(result, as_if_fitted)
    columns = prediction.central[:, None]
    effects = []
    if terms is not None:
        columns = torch.column_stack([terms, columns])
        effects = [
            effect._replace(name=repr(effect.name)) for effect in result.schema.layout.effects
        ]
    effects.append(Effect("the predicted time", range(columns.shape[1] - 1, columns.shape[1])))
    conformal = calibrated(prediction.curves, outcome, columns, effects)
    if result.record.has_strata and outcome.strata is None:
        note = Note(
            "The fit had strata, each with its own censoring, but the calibration rows have none. "
            "So the lower bounds may hold less often than their level says. Give strata.",
            "strata_missing",
        )
        conformal["cautions"].append(note)
    marks = result.record.marks or []
    found = np.isin(marks, row_marks(prediction.central, as_if_fitted)).sum()
    if found > _CHANCE_MATCHES * len(marks):
        note = Note(
            f"About {found / len(marks):.0%} of the fitted rows seem to be among the calibration "
            "rows, so the lower bounds may be too high. Conformalize on new rows alone.",
            "calibrated_on_fitted_rows",
        )
        conformal["cautions"].append(note)

    def with_bounds(one: _R) -> _R:
        changed = copy.copy(one)
        changed.record = replace(one.record, conformal=conformal)
        return changed

    own = with_bounds(result)
    if result.competing is not None:
        own.competing = with_bounds(result.competing)
        own.competing.competing = own
    return own


def _check_new(result: Result, outcome: Outcome) -> None:
    as_given = outcome.swapped() if result.is_competitor else outcome
    seen = {fingerprint(outcome, in_any_order=True), fingerprint(as_given)}
    if seen & {result.record.fingerprint, result.record.origin.fingerprint}:
        raise InputError(
            "These are the rows that the model was fitted on, so its lower bounds would be too "
            "high. Conformalize on rows that are new to it."
        )
