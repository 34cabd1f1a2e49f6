"""Excel workbooks, read with openpyxl."""

import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import openpyxl
from openpyxl.utils import column_index_from_string

from ..._errors import Caution, InputError, listing, nearest
from ...options._tables import Format
from .._table import (
    MAX_CELLS,
    MemoryTable,
    Table,
    as_column,
    empty_rows_note,
    find_header,
    has_only,
)
from ._lines import RowLikeness, above_header_notes, check_name_count, is_same_header

_SAMPLE_ROWS = 100
# A formula whose result is empty text has the type "str".
_WITHOUT_VALUE = re.compile(
    rb'<c r="([A-Z]+)\d+"(?![^>]*t="str")[^>]*><f(?:[^>]*/>|[^<]*</f>)(?:<v ?/>|<v></v>)?</c>'
)


def _shown(cell: Any) -> Any:
    """A cell's value, with the leading zeros that its format shows, as in an id of 007."""
    value = cell.value
    if type(value) is int:
        digits = cell.number_format
        if len(digits) > 1 and not digits.strip("0"):
            return str(value).zfill(len(digits))
    return None if isinstance(value, str) and not value.strip() else value


def _rows(sheet: Any, label: str) -> Iterator[list[Any]]:
    sheet.reset_dimensions()  # the stated size is often wrong
    count = 0
    for cells in sheet.iter_rows():
        count += len(cells) + 1
        if count > MAX_CELLS:
            raise _too_large(label)
        values = [_shown(cell) for cell in cells]
        while values and values[-1] is None:
            values.pop()
        yield values


def _too_large(label: str) -> InputError:
    return InputError(f"{label} has more than {MAX_CELLS:,} cells. Save it as Parquet.")


def _text(row: list[Any]) -> list[str]:
    return ["" if value is None else str(value) for value in row]


def read_excel(raw: bytes, label: str, form: Format, expected: Sequence[str]) -> Table:
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # styles that it cannot keep
            book = openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True)
            sheet, header_position = _find_sheet(book, label, form, expected)
            table = _read_sheet(sheet, header_position, label, form, expected)
            table.notes += _formula_notes(raw, sheet, table)
            return table
    except InputError:
        raise
    except Exception as error:  # openpyxl lets every error of zip and XML through
        raise InputError(f"{label} cannot be read as an xlsx workbook: {error}") from None


def _find_sheet(book: Any, label: str, form: Format, expected: Sequence[str]) -> tuple[Any, int]:
    """The sheet with the most expected names, and the position of its header."""
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    if form.sheet is not None and form.sheet not in sheets:
        raise InputError(f"{label} has no sheet {form.sheet!r}. {nearest(form.sheet, [*sheets])}")
    first = (form.header_row or 1) - 1
    stop = form.header_row or _SAMPLE_ROWS
    titles = list(sheets) if form.sheet is None else [form.sheet]
    positions: dict[str, int] = {}
    matches: dict[str, int] = {}
    for title in titles:
        sample = [_text(row) for row in itertools.islice(_rows(sheets[title], label), first, stop)]
        if any(sample) and form.column_names is not None:
            positions[title], matches[title] = 0, 0
        elif any(sample):
            positions[title], matches[title] = find_header(sample, expected)
    if not matches:
        raise InputError(f"{label} is empty.")
    most = max(matches.values())
    best = [title for title, count in matches.items() if count == most]
    if len(best) > 1 and most:
        raise InputError(
            f"{label} has these columns on several sheets: {listing(map(repr, best))}. "
            "Choose one with sheet."
        )
    return sheets[best[0]], first + positions[best[0]]


def _read_sheet(
    sheet: Any, header_position: int, label: str, form: Format, expected: Sequence[str]
) -> Table:
    """The rows below the header, numbered as the spreadsheet shows them."""
    numbered = enumerate(_rows(sheet, label), start=1)
    above = [_text(row) for _, row in itertools.islice(numbered, header_position)]
    header_row, header = next(numbered)
    body = {number: row for number, row in numbered if row}
    if form.column_names is not None:
        if not (form.header_row or is_same_header(_text(header), form.column_names)):
            body, header_row = ({header_row: header} if header else {}) | body, header_row - 1
        header = list(form.column_names)
        check_name_count(len(header), max(map(len, body.values()), default=len(header)), label)
    if body and has_only(_text(header), expected):
        body = {number: body.get(number, []) for number in range(header_row + 1, max(body) + 1)}
    width = max(map(len, [header, *body.values()]))
    if width * len(body) > MAX_CELLS:
        raise _too_large(label)
    columns = [
        as_column([row[j] if j < len(row) else None for row in body.values()]) for j in range(width)
    ]
    numbers = np.array([*body])
    table = MemoryTable(label, _text(header) + [""] * (width - len(header)), columns, numbers, form)
    table.notes += empty_rows_note(label, header_row, numbers)
    if above and not form.header_row:
        likeness = RowLikeness([_text(row) for row in itertools.islice(body.values(), 200)], width)
        padded = [row + [""] * (width - len(row)) for row in above]
        table.notes += above_header_notes(label, padded, likeness, "rows")
    return table


def _formula_notes(raw: bytes, sheet: Any, table: Table) -> list[str]:
    """A workbook that a program wrote has formulas, but not their results."""
    xml = zipfile.ZipFile(io.BytesIO(raw)).read(sheet._worksheet_path)  # noqa: SLF001 - no public way
    cells = _WITHOUT_VALUE.findall(xml) if b"<f" in xml else []
    places = sorted({column_index_from_string(letters.decode()) - 1 for letters in cells})
    names = [repr(table.names[j]) for j in places if j < len(table.names)]
    note = Caution(
        f"In {table.label}, formulas in {listing(names)} have no stored values, so they read as "
        "missing. Open the workbook in a spreadsheet, and save it again.",
        "formulas_without_values",
    )
    return [note] if names else []
