"""Arrow's columns in plain types, and other libraries' data frames through its interchange."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import chain
from typing import Any

import pandas as pd
import pyarrow as pa

from .._errors import InputError


def _plain_type(kind: pa.DataType) -> pa.DataType:
    """Few of Arrow's functions take half floats, or the views in which polars holds text."""
    if pa.types.is_float16(kind):
        return pa.float32()
    if pa.types.is_dictionary(kind):
        return pa.dictionary(pa.int32(), _plain_type(kind.value_type), kind.ordered)
    return pa.large_string() if pa.types.is_string_view(kind) else kind


def plain_column(column: pa.ChunkedArray) -> pa.ChunkedArray:
    kind = _plain_type(column.type)
    return column if kind == column.type else column.cast(kind)


def end_to_end(pieces: Sequence[pa.ChunkedArray]) -> pa.ChunkedArray:
    """One column from files whose types for it may differ. Text holds anything."""
    if len({piece.type for piece in pieces}) == 1:
        chunks = list(chain.from_iterable(piece.chunks for piece in pieces))
        return pa.chunked_array(chunks, pieces[0].type)
    try:
        tables = [pa.table([piece], ["x"]) for piece in pieces]
        return pa.concat_tables(tables, promote_options="permissive").column(0)
    except pa.ArrowException:
        pass
    types = pa.types
    kinds = [piece.type for piece in pieces]
    has_numbers = any(types.is_integer(kind) or types.is_floating(kind) for kind in kinds)
    if has_numbers and any(map(types.is_boolean, kinds)):
        return end_to_end([p.cast(pa.int8()) if types.is_boolean(p.type) else p for p in pieces])
    if not any(types.is_nested(kind) or types.is_duration(kind) for kind in kinds):
        with suppress(pa.ArrowException):
            return end_to_end([piece.cast(pa.large_string()) for piece in pieces])
    # Such a column is refused only if it is used, and the message then shows this type.
    mixed = pa.struct({f"in some files {kind}": pa.null() for kind in kinds})
    return pa.chunked_array([pa.nulls(sum(map(len, pieces)), mixed)])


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
