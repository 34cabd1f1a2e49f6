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
from ...options._tables import Format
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
from ._lines import (
    RowLikeness,
    above_header_notes,
    check_name_count,
    is_same_header,
    split_line,
    swallowed_notes,
)

_DELIMITERS = ("\t", ";", ",", "|")
_SAMPLE_ROWS = 100
_SAMPLE_BYTES = 2**22
_SPACES = re.compile(rb'("(?:[^"\\\n]|\\.)*")|[ \t]+')


class _Score(NamedTuple):
    """How well a delimiter suits a file. Scores are compared field by field."""

    matches: int
    """The expected names that the header has."""
    regular: float
    """The share of rows as wide as the header, or −1 if it has no match and does not split."""
    splits: bool


class _Layout(NamedTuple):
    score: _Score
    delimiter: str
    header: list[str]
    row: int
    lines: int
    """The lines of text up to the header's end."""
    width: int
    """The cells in the first row of data."""


def _layout(sample: str, delimiter: str, form: Format, expected: Sequence[str]) -> _Layout | None:
    """The header and the score that a delimiter gives, or None if the sample has no such row."""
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
    if form.column_names is not None:
        return _named_layout(rows, ends, delimiter, form.column_names, form.header_row)
    candidates = [rows[first]] if form.header_row else rows[first:]
    position, matches = find_header(candidates, expected)
    row = first + position
    header = rows[row]
    widths = [len(cells) for cells in rows[row + 1 :] if "".join(cells).strip()]
    regular = widths.count(len(header)) / len(widths) if widths else 1.0
    splits = len(header) > 1
    score = _Score(matches, regular if matches or splits else -1.0, splits)
    width = widths[0] if widths else len(header)
    return _Layout(score, delimiter, header, row + 1, ends[row], width)


def _named_layout(
    rows: list[list[str]],
    ends: list[int],
    delimiter: str,
    names: Sequence[str],
    header_row: int | None,
) -> _Layout:
    """The names stand for a header, or replace the one in ``header_row``."""
    row = header_row or int(is_same_header(rows[0], names))
    widths = [len(cells) for cells in rows[row:] if "".join(cells).strip()] or [len(names)]
    regular = widths.count(widths[0]) / len(widths)
    score = _Score(int(widths[0] == len(names)), regular if widths[0] > 1 else -1.0, widths[0] > 1)
    return _Layout(score, delimiter, list(names), row, ends[row - 1] if row else 0, widths[0])


def _tabbed(text: bytes) -> bytes:
    """Runs of spaces between cells as tabs. R puts a backslash before a quote within quotes."""
    text = re.sub(rb"(?m)^[ \t]+|[ \t]+$", b"", text)
    if b'"' not in text:
        return re.sub(rb"[ \t]+", b"\t", text)
    return _SPACES.sub(lambda match: (match[1] or b"\t").replace(b'\\"', b'""'), text)


def _with_spaces(
    text: bytes, best: _Layout, form: Format, expected: Sequence[str]
) -> tuple[bytes, _Layout]:
    """The text split at spaces, if that finds more names or nothing else splits it."""
    head = text[:_SAMPLE_BYTES]
    runs = _layout(_tabbed(head).decode(errors="ignore"), "\t", form, expected)
    if runs is None:
        return text, best
    finds_more = runs.score.matches > best.score.matches
    splits_better = not best.score.splits and runs.score > best.score
    if not (finds_more or splits_better):
        return text, best
    # With single spaces, two in a row are an empty cell.
    single = _layout(head.replace(b" ", b"\t").decode(errors="ignore"), "\t", form, expected)
    if (
        single is not None
        and all(single.header[1:])
        and single.score > runs.score
        and single.score.regular == 1
    ):
        return text, single._replace(delimiter=" ")
    return _tabbed(text), runs


def _best_layout(
    text: bytes, label: str, form: Format, expected: Sequence[str]
) -> tuple[bytes, _Layout]:
    """The text and its layout. Where runs of spaces part the cells, they have become tabs."""
    sample = text[:_SAMPLE_BYTES].decode(errors="ignore")
    if not sample.strip():
        raise InputError(f"{label} is empty.")
    delimiters = [form.delimiter] if form.delimiter else _DELIMITERS
    tried = [_layout(sample, delimiter, form, expected) for delimiter in delimiters]
    layouts = [layout for layout in tried if layout is not None]
    if not layouts:
        raise InputError(f"{label} has no header in row {form.header_row or 1}.")
    best = max(layouts, key=lambda layout: layout.score)
    if not form.delimiter and not (best.score.splits and best.score.matches):
        return _with_spaces(text, best, form, expected)
    return text, best


def read_delimited(raw: bytes, label: str, form: Format, expected: Sequence[str]) -> Table:
    """A table whose cells are all text, without its empty rows."""
    text, notes = as_utf8(raw, label, form.encoding, expected)
    text, layout = _best_layout(text, label, form, expected)
    if not layout.header:
        raise InputError(f"{label} has no header in row {layout.row}: that row is empty.")
    check_columns(len(layout.header), label)
    start = 0
    for _ in range(layout.lines):
        start = text.index(b"\n", start) + 1

    header, delimiter = layout.header, layout.delimiter
    width = len(header)
    if form.column_names is not None:
        check_name_count(width, layout.width, label)
    has_extra_cell = layout.width == width + 1
    lacks_unnamed_cells = layout.width < width and not any(header[layout.width :])
    if has_extra_cell or lacks_unnamed_cells:
        width = layout.width
    columns, numbers = _parse(text, start, layout, width, label)
    notes += _lost_line_notes(text, start, layout, columns, numbers, label, form)
    if has_extra_cell:
        if _blank(columns[-1]).all():  # each row ends with a delimiter
            columns.pop()
        elif _are_row_names(columns[0], delimiter != "," or text[start : start + 1] == b'"'):
            header = ["", *header]
        else:
            raise _ragged(label, int(numbers[0]), width, len(header))

    empty = _blank_rows(columns, len(numbers))
    if len(columns) == 1:  # there, an empty line before the end is a missing value
        empty = np.logical_and.accumulate(empty[::-1])[::-1]
    elif empty.any() and has_only(header, expected):
        lines = text[start:].split(b"\n")
        if len(lines) == numbers[-1] - layout.row + 1:  # no cell spans lines
            rows = numbers[empty] - layout.row - 1
            empty[empty] = [delimiter.encode() not in lines[row] for row in rows]
    if empty.any():
        keep = pa.array(~empty)
        columns = [column.filter(keep) for column in columns]
        numbers = numbers[~empty]

    table = MemoryTable(label, header[: len(columns)], columns, numbers, form)
    table.notes += notes + empty_rows_note(label, layout.row, numbers)
    table.dot_is_likely = delimiter == "," or len(columns) == 1
    return table


def _lost_line_notes(
    text: bytes,
    start: int,
    layout: _Layout,
    columns: list[pa.ChunkedArray],
    numbers: np.ndarray,
    label: str,
    form: Format,
) -> list[str]:
    """Notes on lines that gave no row of their own, though they look like one."""
    notes: list[str] = []
    if layout.lines > 1 and not form.header_row:
        lines = text[:start].decode(errors="replace").split("\n")[:-1]
        above = [split_line(line, layout.delimiter) for line in lines]
        is_header = [
            is_same_header([c.strip(' "') for c in cells], layout.header) for cells in above
        ]
        above = [[] if skipped else cells for cells, skipped in zip(above, is_header, strict=True)]
        notes += above_header_notes(label, above, RowLikeness.of_columns(columns), "lines")
    if text.find(b'"', start) >= 0 and text.count(b"\n", start) > len(numbers):
        places = numbers - layout.row - 1
        notes += swallowed_notes(
            label, text.split(b"\n"), layout.lines, columns, places, layout.delimiter
        )
    return notes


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


def _blank_rows(columns: list[pa.ChunkedArray], length: int) -> np.ndarray:
    blank = np.ones(length, dtype=bool)
    for column in columns:
        if not blank.any():
            break
        blank &= _blank(column)
    return blank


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
