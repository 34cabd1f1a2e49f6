"""A data frame of features, as ``fit_linear`` and the ``predict_`` methods take it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import torch
from torch import Tensor

from .._errors import InputError, warn
from .._tensors import CPU, as_tensor, as_vector, is_frame
from ..censoring._outcome import Outcome, check_length
from ..design._rows import Rows, TensorRows
from ..options._tables import Format, Roles
from ._arrays import RaisedTimes, with_subjects
from ._arrow import as_pandas
from ._cohort import TableCohort
from ._processes import Processes
from ._schema import Origin, Schema, UnusualValues
from ._split import Cohort, Split
from ._table import MemoryTable, Table, as_column, frame_table
from .columns._cells import Cells, is_text
from .columns._encode import encoded_chunks, require_features
from .columns._gaps import Gaps
from .columns._outcomes import read_events
from .formats._files import open_table
from .formats._join import joined

_TEXT_OR_OBJECTS = "OUT"  # NumPy's codes for those kinds of dtype
_STAND_IN_TIME = 1e300


def with_gaps(name: str, values: Any, frame: pd.DataFrame) -> np.ndarray:
    """Numbers with NaN where one is missing. Events may be words, as in a file."""
    is_vector = not isinstance(values, Tensor) and np.ndim(values) == 1
    if is_vector and np.asarray(values).dtype.kind in _TEXT_OR_OBJECTS:
        check_length(name, values, len(frame))
        column = as_column(values)
        cells = Cells(MemoryTable("x", [name], [column], frame.index, Format()))
        if name == "event" and is_text(column):
            return read_events(cells, name, None).flags
        if column.null_count or pa.types.is_duration(column.type):
            return cells.numbers(name).astype(np.float64)
    return as_vector(name, values).detach().cpu().double().numpy()


def _has_one_float_type(frame: pd.DataFrame) -> bool:
    dtypes = set(frame.dtypes)
    return len(dtypes) == 1 and dtypes.pop() in (np.float32, np.float64)


def _with_outcome_apart(
    frame: pd.DataFrame, columns: dict[str, Any]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Columns that are named as the id or as a part of the event leave the frame."""
    columns = dict(columns)
    for role in ("id", "upper", "competing"):
        name = columns[role]
        if isinstance(name, str):
            if name not in frame.columns:
                raise InputError(f"x has no {role} column {name!r}.")
            frame, columns[role] = frame.drop(columns=name), frame[name]
    numbers = columns["imputation"]
    if numbers is not None and not isinstance(numbers, str):
        numbers = with_gaps("imputation", numbers, frame)
        check_length("imputation", numbers, len(frame))
        frame, columns["imputation"] = frame.assign(_Imputation_=numbers), "_Imputation_"
    return frame, with_subjects(columns)


def read_frame(
    x: Any,
    event: Any,
    time: Any,
    columns: dict[str, Any],
    min_time: float | None,
    formula: str | None,
    check_width: Callable[[int], None],
    device: torch.device,
) -> Split:
    """The complete rows. Each of the outcome's optional ``columns`` may be the name of one."""
    frame = as_pandas(x)
    if formula is None:
        check_width(frame.shape[1])
    frame, columns = _with_outcome_apart(frame, columns)
    named = {role: name for role, name in columns.items() if isinstance(name, str)}
    time = with_gaps("time", time, frame)
    check_length("x", frame, len(time))
    if columns["upper"] is not None:
        upper = columns["upper"] = with_gaps("upper", columns["upper"], frame)
        check_length("upper", upper, len(time))
        time = np.where(~(time > -np.inf) & np.isfinite(upper), 0, time)
        event = np.isfinite(upper) if event is None else event
    event = with_gaps("event", event, frame)
    check_length("event", event, len(time))
    table = frame_table(frame, Format())
    roles = Roles(min_time=min_time, formula=formula, columns=named)
    gaps = Gaps(table, roles.missing)
    has_ended = event
    if columns["competing"] is not None:
        competing = with_gaps("competing", columns["competing"], frame)
        check_length("competing", competing, len(time))
        has_ended, columns["competing"] = np.maximum(event, competing), np.nan_to_num(competing)
    gaps.drop_outcome("event", has_ended, "time", time)
    if columns["upper"] is not None:
        columns["upper"] = np.where(gaps.keep, columns["upper"], np.nan)
    given = {role: values for role, values in columns.items() if role not in named}
    # A dropped row gets values that pass the checks, so that other rows keep their numbers.
    filled_event = np.nan_to_num(event, posinf=np.inf)
    filled_time = np.where(np.isnan(time), _STAND_IN_TIME, time)
    outcome = Outcome.checked(filled_event, filled_time, min_time=min_time, will_drop=True, **given)
    outcome.require_event()
    notes = []
    if outcome.entry is not None:
        notes = gaps.drop_without_follow_up("entry", outcome.entry.cpu().numpy())

    cohort = TableCohort(table, roles, Processes(device=device), gaps=gaps)
    outcome = outcome.to(CPU)[torch.from_numpy(cohort.keep)]
    if frame_columns := cohort.outcome.take():
        outcome = Outcome.checked(min_time=None, **outcome.columns | frame_columns)
    if outcome.upper is None:
        notes += RaisedTimes.of(event[cohort.keep], time[cohort.keep], min_time).notes(
            outcome, min_time
        )
    outcome = cohort.outcome.with_checked_subjects(outcome)
    outcome, chosen = cohort.without_copies(outcome, np.ones(len(outcome), dtype=bool))
    dropped = table.length - len(outcome) - cohort.joined - cohort.outcome.originals
    counts = outcome.case_weights
    schema = cohort.learn(chosen, None if counts is None else counts.numpy())

    keeps_shape = len(outcome) == table.length and len(schema.terms) == frame.shape[1]
    if keeps_shape and not schema.formula and _has_one_float_type(frame):
        values = as_tensor("x", frame.to_numpy())  # a view, where pandas has one
        rows: Rows = TensorRows(values, device=device)
    else:
        check_width(len(schema.terms))
        rows = cohort.rows(schema, chosen, stream=False)
    origin = Origin(schema, notes + cohort.notes, dropped)
    features = cohort.feature_rows(schema, chosen)
    return Split.assembled(Cohort(rows, outcome), origin, features=features)


def coded_features(
    source: Any, features: Any, exclude: Any, categorical: Any, form: Format
) -> tuple[Schema, Tensor, list[str]]:
    """A table of covariates alone, as ``TabularEncoder`` takes it, and the notes on reading it."""
    table = open_table(source, form, [])
    roles = Roles(features=features, exclude=exclude, categorical=categorical)
    with table.explaining():
        cohort = TableCohort(table, roles, Processes(), is_coded=True)
        schema = cohort.learn()
        rows = cohort.rows(schema, None, stream=False)
    assert isinstance(rows, TensorRows)
    return schema, rows.x, cohort.notes


def named_table(x: Any, schema: Schema) -> Table | None:
    """A table, a pair of them or one row, opened; None if there are no names to match."""
    if isinstance(x, Table):
        return x
    if isinstance(x, pd.Series):
        if not schema.named:
            return None
        x = pd.DataFrame([x.tolist()], columns=x.index)
    x = as_pandas(x) if is_frame(x) else x
    if not schema.named and is_frame(x) and not set(schema.columns) <= set(x.columns):
        return None
    if not isinstance(x, tuple):
        return open_table(x, schema.format, schema.columns)
    if schema.id is None:
        raise InputError("Two tables are joined by id, and this model was fitted without one.")
    first = open_table(x[0], schema.format, [schema.id, *schema.columns])
    return joined(first, x[1], schema.id)


def encode_table(table: Table, schema: Schema, unusual: UnusualValues | None = None) -> Tensor:
    """Every row's terms, with NaN for what is missing."""
    cells = Cells(table)
    cells.unusual = unusual
    with table.explaining():
        require_features(cells, schema)
        blocks = [block for _, block in encoded_chunks(cells, schema, 0, table.length)]
    warn(*table.notes, *cells.notes)
    return torch.cat(blocks) if blocks else torch.zeros(0, len(schema.terms), device=CPU)


def encode_named(x: Any, schema: Schema, unusual: UnusualValues | None = None) -> Any:
    """The terms of a table whose columns are matched by name. Without names, ``x`` itself."""
    table = named_table(x, schema)
    if table is None:
        return as_pandas(x) if is_frame(x) else x
    return encode_table(table, schema, unusual)
