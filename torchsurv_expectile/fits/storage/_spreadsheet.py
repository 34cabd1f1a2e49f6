"""CSV in which users' text stays text when a spreadsheet opens it."""

import csv
import io
from collections.abc import Sequence

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

_FORMULA, _NUMBER = r"^\s*[=+\-@]", r"^[+-]\d+(\.\d+)?$"


def _inert(text: pa.ChunkedArray) -> pa.ChunkedArray:
    """Put an apostrophe before whatever a spreadsheet would take for a formula."""
    risky = pc.and_not(*(pc.match_substring_regex(text, p) for p in (_FORMULA, _NUMBER)))
    return pc.if_else(risky, pc.utf8_replace_slice(text, 0, 0, "'"), text)


def header_csv(names: Sequence[str]) -> bytes:
    out = io.StringIO()
    csv.writer(out, lineterminator="\n").writerow(_inert(pa.chunked_array([names])).to_pylist())
    return out.getvalue().encode()


def rows_csv(table: pa.Table) -> bytes:
    columns, quote = table.columns, False
    for j, column in enumerate(columns):
        if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
            columns[j] = _inert(column)
            quote |= bool(pc.any(pc.match_substring_regex(column, r'[",;\t\r\n]')).as_py())
    out = io.BytesIO()
    options = pyarrow.csv.WriteOptions(
        include_header=False, quoting_style="needed" if quote else "none"
    )
    pyarrow.csv.write_csv(pa.table(columns, table.column_names), out, options)
    return out.getvalue()


def frame_csv(frame: pd.DataFrame) -> str:
    table = pa.Table.from_pandas(frame, preserve_index=False)
    return (header_csv(table.column_names) + rows_csv(table)).decode()
