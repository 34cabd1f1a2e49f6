"""Delimited text: finding its encoding, delimiter and header, and parsing it with pyarrow."""

import codecs
import csv
import io
import itertools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from .._errors import InputError
from ._schema import Format
from ._table import (
    MAX_COLUMNS,
    MemoryTable,
    Table,
    check_columns,
    empty_rows_note,
    find_header,
    has_only,
)

_DELIMITERS = ("\t", ";", ",", "|")
_SAMPLE_ROWS, _SAMPLE_BYTES = 100, 2**22
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def _encodings(raw: bytes) -> list[str]:
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return [name]
    head = raw[:2_000]
    if head.count(0) > len(head) // 4:
        return ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    return ["utf-8", "windows-1252"]


def _is_mostly_utf8(raw: bytes) -> bool:
    """Windows-1252 would take such a file, and garble every accent in it."""
    text = raw.decode(errors="replace")
    return len(text) - len(text.encode("ascii", "ignore")) >= 2 * text.count("\ufffd")


def as_utf8(raw: bytes, label: str, encoding: str | None) -> tuple[bytes, list[str]]:
    """The text in UTF-8 with plain line ends, and a note if its encoding was a guess."""
    for k, name in enumerate([encoding] if encoding else _encodings(raw)):
        try:
            text = raw if name == "utf-8" and raw.isascii() else raw.decode(name).encode()
        except LookupError:
            raise InputError(f"encoding {name!r} is not one that Python knows.") from None
        except UnicodeDecodeError as error:
            if name == "utf-8" and _is_mostly_utf8(raw):
                line = raw.count(b"\n", 0, error.start) + 1
                raise InputError(
                    f"{label} is UTF-8 but for a stray byte in line {line}. Correct it, or set "
                    "encoding."
                ) from None
            continue
        if b"\0" in text:
            break
        text = text.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
        if b"\r" in text:
            text = text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        guess = f"{label} is not UTF-8, so it was read as Windows-1252. Set encoding if it is not."
        return text if text.endswith(b"\n") else text + b"\n", [guess] if k else []
    raise InputError(
        f"{label} is not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'}. Set encoding, or "
        "save it as CSV, xlsx or Parquet."
    )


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


def read_delimited(raw: bytes, label: str, form: Format, expected: Sequence[str]) -> Table:
    text, notes = as_utf8(raw, label, form.encoding)
    sample = text[:_SAMPLE_BYTES].decode(errors="ignore")
    if not sample.strip():
        raise InputError(f"{label} is empty.")
    delimiters = form.delimiter or _DELIMITERS
    layouts = [found for d in delimiters if (found := _layout(sample, d, form, expected))]
    if not layouts:
        raise InputError(f"{label} has no header in row {form.header_row or 1}.")
    layout = max(layouts, key=lambda candidate: candidate.fit)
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
    try:
        parsed = pyarrow.csv.read_csv(
            body,
            # One thread is what makes pyarrow number the rows that it rejects.
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False, block_size=2**25),
            pyarrow.csv.ParseOptions(
                delimiter=layout.delimiter,
                newlines_in_values=True,
                ignore_empty_lines=False,
                invalid_row_handler=on_ragged,
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
        )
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
    if b'%b "' % layout.delimiter.encode() in text:  # pyarrow keeps quotes that follow a space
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
