"""Delimited text: finding its encoding, delimiter and header, and parsing it with pyarrow."""

import csv
import io
import itertools
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from ..._errors import InputError
from .._schema import Format
from .._table import (
    MAX_COLUMNS,
    MemoryTable,
    Table,
    check_columns,
    empty_rows_note,
    find_header,
    has_only,
)
from ._encodings import as_utf8

_DELIMITERS = ("\t", ";", ",", "|")
_SAMPLE_ROWS, _SAMPLE_BYTES = 100, 2**22
_SPACES = re.compile(rb'("(?:[^"\\\n]|\\.)*")|[ \t]+')


class _Layout(NamedTuple):
    fit: tuple[int, float, bool]
    """Expected names found, the share of rows as wide as the header, and whether it splits."""
    delimiter: str
    header: list[str]
    row: int
    lines: int
    """The lines of text up to the header's end."""
    width: int
    """The cells in the first row of data."""


def _layout(sample: str, delimiter: str, form: Format, expected: Sequence[str]) -> _Layout | None:
    reader = csv.reader(io.StringIO(sample), delimiter=delimiter, skipinitialspace=True)
    rows, ends = [], []
    try:
        for cells in itertools.islice(reader, _SAMPLE_ROWS + (form.header_row or 0)):
            rows.append(cells[: MAX_COLUMNS + 1])
            ends.append(reader.line_num)
    except csv.Error:
        pass  # a huge cell: the rows before it are enough
    first = (form.header_row or 1) - 1
    if first >= len(rows):
        return None
    row, found = find_header(rows[first : first + 1 if form.header_row else None], expected)
    row += first
    widths = [len(cells) for cells in rows[row + 1 :] if "".join(cells).strip()]
    header = rows[row]
    regular = widths.count(len(header)) / len(widths) if widths else 1.0
    fit = (found, regular if found or len(header) > 1 else -1.0, len(header) > 1)
    return _Layout(fit, delimiter, header, row + 1, ends[row], (widths or [len(header)])[0])


def _tabbed(text: bytes) -> bytes:
    """Runs of spaces between cells as tabs. R puts a backslash before a quote within quotes."""
    text = re.sub(rb"(?m)^[ \t]+|[ \t]+$", b"", text)
    if b'"' not in text:
        return re.sub(rb"[ \t]+", b"\t", text)
    return _SPACES.sub(lambda found: (found[1] or b"\t").replace(b'\\"', b'""'), text)


def _with_spaces(
    text: bytes, best: _Layout, form: Format, expected: Sequence[str]
) -> tuple[bytes, _Layout]:
    """The text split at spaces, if that finds more names or nothing else splits it."""
    head = text[:_SAMPLE_BYTES]
    runs = _layout(_tabbed(head).decode(errors="ignore"), "\t", form, expected)
    if runs is None or not (
        runs.fit[0] > best.fit[0] or (len(best.header) == 1 and runs.fit > best.fit)
    ):
        return text, best
    # With single spaces, two in a row are an empty cell.
    single = _layout(head.replace(b" ", b"\t").decode(errors="ignore"), "\t", form, expected)
    if (
        single is not None
        and all(single.header[1:])
        and single.fit > runs.fit
        and single.fit[1] == 1
    ):
        return text, single._replace(delimiter=" ")
    return _tabbed(text), runs


def read_delimited(raw: bytes, label: str, form: Format, expected: Sequence[str]) -> Table:
    text, notes = as_utf8(raw, label, form.encoding, expected)
    sample = text[:_SAMPLE_BYTES].decode(errors="ignore")
    if not sample.strip():
        raise InputError(f"{label} is empty.")
    delimiters = form.delimiter or _DELIMITERS
    layouts = [found for d in delimiters if (found := _layout(sample, d, form, expected))]
    if not layouts:
        raise InputError(f"{label} has no header in row {form.header_row or 1}.")
    layout = max(layouts, key=lambda candidate: candidate.fit)
    if not form.delimiter and (len(layout.header) == 1 or not layout.fit[0]):
        text, layout = _with_spaces(text, layout, form, expected)
    check_columns(len(layout.header), label)
    start = 0
    for _ in range(layout.lines):
        start = text.index(b"\n", start) + 1

    header, delimiter = layout.header, layout.delimiter
    width = len(header)
    if layout.width == width + 1 or (layout.width < width and not any(header[layout.width :])):
        width = layout.width
    columns, numbers = _parse(text, start, layout, width, label)
    if width > len(header):
        if _blank(columns[-1]).all():  # each row ends with a delimiter
            columns.pop()
        elif _are_row_names(columns[0], delimiter != "," or text[start : start + 1] == b'"'):
            header = ["", *header]
        else:
            raise _ragged(label, int(numbers[0]), width, len(header))

    empty = np.ones(len(numbers), dtype=bool)
    for column in columns:
        if empty.any():
            empty &= _blank(column)
    if len(columns) == 1:  # there, an empty line before the end is a missing value
        empty = np.logical_and.accumulate(empty[::-1])[::-1]
    elif empty.any() and has_only(header, expected):
        lines = text[start:].split(b"\n")
        if len(lines) == numbers[-1] - layout.row + 1:  # no cell spans lines
            rows = numbers[empty] - layout.row - 1
            empty[empty] = [delimiter.encode() not in lines[row] for row in rows]
    if empty.any():
        keep = pa.array(~empty)
        columns, numbers = [column.filter(keep) for column in columns], numbers[~empty]
    table = MemoryTable(label, header[: len(columns)], columns, numbers, form)
    table.notes += notes + empty_rows_note(label, layout.row, numbers)
    table.dot_is_likely = delimiter == "," or len(columns) == 1
    return table


def _parse(
    text: bytes, start: int, layout: _Layout, width: int, label: str
) -> tuple[list[pa.ChunkedArray], np.ndarray]:
    """Every cell as text, and the file's own number of each row."""
    skipped: list[int] = []
    ragged: list[Any] = []

    def on_ragged(row: Any) -> str:
        if row.text.strip(layout.delimiter + ' \t"'):
            ragged.append(row)
            return "error"
        skipped.append(row.number - 1)
        return "skip"

    names = [str(j) for j in range(width)]
    body = pa.py_buffer(text)[start:] if start < len(text) else pa.py_buffer(b"\n")
    has_quotes = text.find(b'"', start) >= 0

    def read(*, numbered: bool) -> pa.Table:
        # Only with one thread does pyarrow number the rows that it rejects.
        size = 2**25 if numbered else min(max(2**22, 2**12 * width), 2**28)
        return pyarrow.csv.read_csv(
            body,
            pyarrow.csv.ReadOptions(column_names=names, use_threads=not numbered, block_size=size),
            pyarrow.csv.ParseOptions(
                delimiter=layout.delimiter,
                newlines_in_values=has_quotes,
                ignore_empty_lines=False,
                invalid_row_handler=on_ragged if numbered else None,
            ),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(names, pa.string()), check_utf8=False
            ),
        )

    try:
        parsed = read(numbered=False)
    except pa.ArrowInvalid:
        try:
            parsed = read(numbered=True)
        except pa.ArrowInvalid as error:
            if ragged:
                row = ragged[0]
                raise _ragged(label, layout.row + row.number, row.actual_columns, width) from None
            raise InputError(f"{label} cannot be read as a table: {error!s:.200}") from None
    numbers = np.delete(np.arange(len(parsed) + len(skipped)), skipped) + layout.row + 1
    # An open quote in the last column swallows the rest of the file without a ragged row.
    last = parsed.columns[-1][-1].as_py() if len(parsed) else ""
    if last.endswith("\n") and not text.rstrip().endswith(b'"'):
        raise InputError(f"{label} has a quotation mark in row {numbers[-1]} that never closes.")
    # pyarrow keeps quotes that follow a space.
    if has_quotes and b'%b "' % layout.delimiter.encode() in text:
        unquote = {"pattern": r'^ +"(.*)" *$', "replacement": r"\1"}
        return [pc.replace_substring_regex(c, **unquote) for c in parsed.columns], numbers
    return parsed.columns, numbers


def _blank(column: pa.ChunkedArray) -> np.ndarray:
    return pc.equal(pc.utf8_trim_whitespace(column), "").to_numpy()


def _are_row_names(column: pa.ChunkedArray, plausible: bool) -> bool:
    """R's ``write.table`` gives its row names no header cell."""
    names = column.filter(pa.array(~_blank(column)))
    return plausible and len(names.unique()) == len(names)


def _ragged(label: str, row: int, cells: int, width: int) -> InputError:
    return InputError(
        f"Row {row} of {label} has {cells:,} cells, but the header has {width:,}. The file may be "
        "cut short, or a cell may hold a delimiter or a stray quotation mark. If the layout was "
        "misjudged, set delimiter or header_row."
    )
