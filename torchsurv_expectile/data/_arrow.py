"""Data frames of other libraries, through Arrow's interchange."""

from typing import Any

import pandas as pd
import pyarrow as pa

from .._errors import InputError


def _plain_type(kind: pa.DataType) -> pa.DataType:
    """polars holds text in views, which few of Arrow's functions take."""
    if pa.types.is_dictionary(kind):
        return pa.dictionary(pa.int32(), _plain_type(kind.value_type), kind.ordered)
    return pa.large_string() if pa.types.is_string_view(kind) else kind


def plain_column(column: pa.ChunkedArray) -> pa.ChunkedArray:
    kind = _plain_type(column.type)
    return column if kind == column.type else column.cast(kind)


def as_pandas(frame: Any) -> pd.DataFrame:
    """Any data frame as one of pandas, whose columns stay in Arrow's memory."""
    if isinstance(frame, pd.DataFrame):
        return frame
    try:
        table = pa.table(frame.collect() if hasattr(type(frame), "collect") else frame)
    except (TypeError, ValueError, pa.ArrowException) as error:
        raise InputError(
            f"This {type(frame).__name__} cannot be read as a table: {error}"
        ) from None
    columns = [plain_column(column) for column in table.columns]
    plain = pa.table(columns, names=table.column_names, metadata=table.schema.metadata)
    return plain.to_pandas(types_mapper=pd.ArrowDtype)
