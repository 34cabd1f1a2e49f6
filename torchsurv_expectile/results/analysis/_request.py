"""From the arguments of a fit's method to its subjects, with their outcome if it is at hand."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._errors import InputError, Note, warn
from ..._tensors import CPU, check_aligned, exact
from ...censoring._outcome import INTERVAL_REASON
from ...data._frames import encode_table, named_table
from ...data._imputations import rows_of_each, stack_column
from ...data._schema import Schema
from ...data._start_stop import START_STOP_REASON
from ...data._subjects import SubjectReader, Subjects, as_fitted, holds_outcome
from ...data._table import Table
from .._predict import features_of, is_table
from .._result import Result


def observed_subjects(
    result: Result, schema: Schema, x: Any, given: dict[str, Any], method: str, by: Any = None
) -> Subjects:
    """For a ``method`` that needs each subject's exact outcome, as the result's cause sees it."""
    require_outcome(result, schema, x, given, method)
    if is_table(x) and (table := named_table(x, schema)) is not None:
        check_one_imputation(table, schema, method)
    return with_one_row_each(result, _subjects_of(schema, x, given, by, corrected=True), method)


def require_outcome(
    result: Result, schema: Schema, x: Any, given: dict[str, Any], method: str
) -> None:
    is_exact = method == "conformalize" and given["time"] is not None  # other rows, known exactly
    if result.record.has_bounds and not is_exact:
        raise InputError(f"{method} needs exact times, but in this fit {INTERVAL_REASON}.")
    if (given["event"] is None) != (given["time"] is None):
        raise InputError("Give both event and time, or neither.")
    check_aligned(x=x, **given)
    if given["time"] is None and not (
        is_table(x) and holds_outcome(named_table(x, schema), schema)
    ):
        raise InputError(
            "Give event and time, or a table with the columns that the fit took them from."
        )


def check_one_imputation(table: Table, schema: Schema, method: str) -> None:
    if stack_column(table, schema) is not None:
        raise InputError(f"{method} takes one imputation at a time, not the stack.")


def with_one_row_each(result: Result, subjects: Subjects, method: str) -> Subjects:
    if subjects.outcome.subject is not None:
        raise InputError(f"{method} needs one row for each subject, but {START_STOP_REASON}.")
    return subjects._replace(outcome=result.oriented(subjects.outcome))


def imputed_rows(schema: Schema, x: Any, count: int) -> list[np.ndarray | None]:
    """For each of a pooled fit's imputations, its rows of a stack; or None, for all the rows."""
    table = named_table(x, schema) if is_table(x) else None
    if table is None or not table.has(schema.imputation or ""):
        return [None] * count
    found = rows_of_each(table, schema.imputation or "")
    if len(found) != count:
        raise InputError(f"The fit has {count} imputations, but this table has {len(found)}.")
    return [*found]


def subjects_to_adjust(
    result: Result,
    x: Any,
    given: dict[str, Any],
    by: Any,
    corrected: bool | None,
    among: np.ndarray | None,
) -> Subjects:
    """The subjects to adjust for, with their outcome if it is at hand and AIPW can use it."""
    if result.competing is not None:
        if corrected is False:
            raise InputError("With competing events, corrected=False is not supported.")
        return observed_subjects(result, result.schema, x, given, "With competing events, this", by)
    if result.record.has_bounds and corrected is not False:
        if corrected:
            raise InputError(f"AIPW (corrected=True) cannot be used: {INTERVAL_REASON}.")
        note = Note(
            f"These are the parametric model's results, without AIPW, since {INTERVAL_REASON}.",
            "not_corrected",
        )
        warn(note)
        corrected = False
    subjects = _subjects_of(result.schema, x, given, by, corrected, among)
    if subjects.outcome.subject is not None:
        raise InputError(
            f"Adjusted results need one row for each subject, but {START_STOP_REASON}. Give each "
            "subject's first row, with corrected=False."
        )
    return subjects


def _subjects_of(
    schema: Schema,
    x: Any,
    given: dict[str, Any],
    by: Any,
    corrected: bool | None,
    among: np.ndarray | None = None,
) -> Subjects:
    """``given`` has the arguments event, time, entry, case_weights and cluster."""
    if corrected not in (None, True, False):
        raise InputError(f"corrected must be True, False or None; got {corrected!r:.40}.")
    if (given["event"] is None) != (given["time"] is None):
        raise InputError("Give both event and time, or neither.")
    check_aligned(x=x, by=by, **given)
    schema = replace(schema, formula=None)
    table = named_table(x, schema) if is_table(x) else None

    def read(*, with_outcome: bool) -> Subjects:
        rows = table
        if rows is not None and with_outcome and given["time"] is None:
            rows = as_fitted(rows, schema)
        features = features_of(schema, x) if rows is None else encode_table(rows, schema)
        reader = SubjectReader(exact(features, CPU), rows, schema, among=among)
        return reader.read(given, by, with_outcome=with_outcome)

    is_given = given["time"] is not None
    if corrected is False or not (is_given or holds_outcome(table, schema)):
        if corrected:
            raise InputError(
                "corrected=True needs the outcome: give event and time, or a table with the "
                "columns that the fit took them from."
            )
        return read(with_outcome=False)
    if corrected or is_given:
        return read(with_outcome=True)
    try:
        return read(with_outcome=True)
    except InputError as error:  # new subjects' tables often have such columns, but empty
        subjects = read(with_outcome=False)
        note = Note(
            "The table's outcome could not be used, so these are the parametric model's results. "
            f"{error}",
            "not_corrected",
        )
        warn(note)
        return subjects
