"""Reading raw cells as numbers or as labels."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._errors import InputError, Note, counted
from ..._tensors import days_note
from ...options._tables import Format, Label
from .._schema import UnusualValues
from .._table import Table, tidy

MAX_LEVELS = 1_000
_LONG = 20_000  # rows, from which threads pay
_FLOATS = (pa.float64(), pa.float32())
_DEFAULT_NA = ("NA", "na", "N/A", "n/a", "NaN", "nan", "NAN", ".", "#N/A", "<NA>", "NULL", "null")
_SPACERS = " '\u2019\u00a0\u202f"
_OTHER_MARK = {".": ",", ",": "."}
_BOOLEAN = r"(?i)^(true|false)$"
_DATE = (
    r"^(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4}|\d\d?[- ]?[A-Za-z]{3}[- ]?\d{2,4})\b"
)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_WHOLE = re.compile(r"([+-]?\d+)[.,]0{1,2}")


def _number(mark: str) -> str:
    """The pattern of a number with this decimal mark, perhaps with its thousands grouped."""
    grouped = rf"[1-9]\d{{0,2}}([{_OTHER_MARK[mark]}{_SPACERS}]\d{{3}})+"
    digits = rf"(\d+|{grouped})([{mark}]\d*)?|[{mark}]\d+"
    return rf"^[+\-−]?(({digits})([eE][+-]?\d+)?|(?i:inf|infinity))$"


def matches(text: pa.ChunkedArray, pattern: str) -> np.ndarray:
    """Which cells match. A missing one does not."""
    return pc.match_substring_regex(text, pattern).fill_null(False).to_numpy()


def is_text(column: pa.ChunkedArray) -> bool:
    kind = column.type
    types = pa.types
    return not (
        types.is_integer(kind)
        or types.is_floating(kind)
        or types.is_boolean(kind)
        or types.is_decimal(kind)
        or types.is_null(kind)
    )


def looks_numeric(text: pa.ChunkedArray) -> np.ndarray:
    return matches(text, f"{_number('.')}|{_number(',')}")


def plain_numbers(text: pa.ChunkedArray) -> pa.ChunkedArray | None:
    """The usual case, which needs no patterns: every cell is a number as a program writes it."""
    try:
        text[:100].cast(pa.float64())  # failing on the whole of a long column is slow
        return text.cast(pa.float64())
    except pa.ArrowInvalid:
        return None


def looks_boolean(text: pa.ChunkedArray) -> bool:
    return bool(matches(text, _BOOLEAN).sum() == len(text) - text.null_count)


def looks_like_dates(text: pa.ChunkedArray) -> bool:
    sample = text[:10_000]
    return bool(2 * matches(sample, _DATE).sum() > len(sample) - sample.null_count)


def label(value: Label) -> str:
    """One spelling for a code, which a file may hold as 2, 2.0 or 2,0."""
    text = tidy(str(value))
    whole = _WHOLE.fullmatch(text)
    return whole[1] if whole else text


def check_level_count(name: str, count: int, most: int = MAX_LEVELS) -> None:
    if count > most:
        remedy = " fit_network takes up to a million." * (most == MAX_LEVELS)
        raise InputError(
            f"Column {name!r} has {count:,} different values, and a column of categories may have "
            f"{most:,}. Group its values, or name it in id or exclude.{remedy}"
        )


class Labels(NamedTuple):
    codes: np.ndarray
    """Each row's position in ``spellings``, or −1 where it is missing."""
    spellings: list[str]
    stored: list[str]
    """The same, but as codes where the file has value labels."""

    def counts(self, rows: np.ndarray | slice = slice(None)) -> Counter[str]:
        """The rows with each spelling that any of them has."""
        sizes = np.bincount(self.codes[rows] + 1, minlength=len(self.spellings) + 1)
        counts: Counter[str] = Counter()
        for spelling, size in zip(self.spellings, sizes[1:].tolist(), strict=True):
            counts[spelling] += size
        return +counts

    def mapped(self, values: Iterable[float], missing: float) -> np.ndarray:
        """For each row, the value that goes with its spelling."""
        return np.array([*values, missing])[self.codes]


def _na_spellings(na_values: Sequence[Label]) -> list[str]:
    """The user's markers of missing values, in every form that a file may give them."""
    markers = [label(value) for value in na_values]
    spellings = list(markers)
    for marker in markers:
        # YAML takes "[Not Available]" for a list, and a spreadsheet hides the quote in "'--".
        spellings += [f"[{marker}]", f"'{marker}"]
        if marker.lstrip("-").isdecimal():
            spellings += [marker + zeros for zeros in (".0", ".00", ",0", ",00")]
    return spellings


def missing_spellings(form: Format) -> list[str]:
    return ["", *_na_spellings(form.na_values), *(_DEFAULT_NA if form.keep_default_na else ())]


def missing_numbers(form: Format) -> list[float]:
    markers = _na_spellings(form.na_values)
    return sorted({float(text) for text in markers if re.fullmatch(r"[+-]?\d*\.?\d+", text)})


class Cells:
    """Reads a table's columns, whole or in part, with one decimal mark for each column."""

    def __init__(self, table: Table) -> None:
        self.table = table
        markers = missing_spellings(table.format)
        self._na_text, self._na_numbers = (
            pa.array(markers, pa.string()),
            missing_numbers(table.format),
        )
        self._na_dates = pa.array([m for m in markers if _ISO_DATE.fullmatch(m)], pa.string())
        self._marks: dict[str, str] = {}
        self._parsed: dict[str, np.ndarray] = {}
        self._homes: dict[int, Cells] = {}
        self.days: dict[str, np.ndarray] = {}
        """The covariates that are dates, once they have been read."""
        self.day_first: bool | None = None
        """The order that those proved to have."""
        self.remarks: dict[str, str] = {}
        """A note on how a column was read, under its name."""
        self.is_checked = False
        """Whether an earlier pass has found these numbers finite."""
        self.filled = 0
        """How many missing cells encoding has replaced."""
        self.unusual: UnusualValues | None = None
        """It is set for rows that are to be predicted."""

    @property
    def notes(self) -> list[str]:
        notes = list(self.remarks.values())
        if self.filled:
            filled = counted(self.filled, "missing value")
            notes.append(Note(f"Filled {filled} with the training rows' usual one.", "filled"))
        return notes if self.unusual is None else notes + self.unusual.notes

    def parse_all(self, names: Sequence[str]) -> None:
        """Parse a long table's columns of plain numbers on all cores, once."""
        if self.table.length >= _LONG and not self.table.streams:
            with ThreadPoolExecutor(pa.cpu_count()) as pool:
                list(pool.map(self.is_plain, names))

    def is_plain(self, name: str) -> bool:
        """Whether a column is text that holds numbers as a program writes them. They are kept."""
        if name in self._parsed:
            return True
        column = self.table.column(name)
        form = self._home(name).table.format
        if self.table.streams or column.type != pa.string() or form.decimal == ",":
            return False
        numbers = None if form.na_values else plain_numbers(column)
        if numbers is None:
            column = self.text(name, column)
            numbers = plain_numbers(column)
        if numbers is None:
            return False
        if (
            not form.decimal
            and _evident_mark(column[:20]) != "."
            and pc.any(pc.match_substring(column, ".")).as_py()
        ):
            return False  # 1.234 needs a closer look
        self._parsed[name] = numbers.to_numpy()
        return True

    def text(self, name: str, column: pa.ChunkedArray | None = None) -> pa.ChunkedArray:
        """The cells as trimmed text, null where missing."""
        column = self.table.column(name) if column is None else column
        if pa.types.is_floating(column.type):
            column = pc.if_else(pc.is_nan(column), None, column)
        text = pc.utf8_trim_whitespace(self.verbatim(name, column))
        is_missing = pc.is_in(text, self._na_text)
        if len(self._na_dates):  # a typed date is spelt with its time of day
            is_missing = pc.or_(
                is_missing, pc.is_in(pc.utf8_slice_codeunits(text, 0, 10), self._na_dates)
            )
        return pc.if_else(is_missing, None, text)

    def verbatim(self, name: str, column: pa.ChunkedArray) -> pa.ChunkedArray:
        if pa.types.is_floating(column.type) or pa.types.is_decimal(column.type):
            with suppress(pa.ArrowInvalid):  # or a long id would come out as 1.2345678901e+10
                column = column.cast(pa.int64())
        try:
            return column.cast(pa.string())
        except pa.ArrowException:
            raise InputError(
                f"Column {name!r} holds {column.type}, which is neither numbers nor text."
            ) from None

    def labels(
        self, name: str, column: pa.ChunkedArray | None = None, most: int | None = MAX_LEVELS
    ) -> Labels:
        """The cells as categories, of which there may be ``most``."""
        column = self.table.column(name) if column is None else column
        if not is_text(column) and column.type != pa.null():
            values = column.unique()
            if len(values) < len(column):  # spelling each cell is slow
                few = self.labels(name, pa.chunked_array([values]), most)
                return few._replace(codes=few.codes[pc.index_in(column, values).to_numpy()])
        text = self.text(name, column)
        distinct = text.unique().drop_null()
        if most is not None:
            check_level_count(name, len(distinct), most)
        codes = pc.index_in(text, distinct).fill_null(-1).to_numpy()
        stored = [*map(label, distinct.to_pylist())]
        meanings = self.table.value_labels.get(self.table.find(name), {})
        spellings = [meanings.get(code, code) for code in stored]
        if meanings:  # na_values may name a value by its label
            absent = pc.is_in(pa.array(spellings, pa.string()), self._na_text).to_pylist()
            codes = np.where(np.array([*absent, True])[codes], -1, codes)
        return Labels(codes, spellings, stored)

    def numbers(
        self, name: str, column: pa.ChunkedArray | None = None, first: int = 0, advice: str = ""
    ) -> np.ndarray:
        """The cells as finite floats, NaN where missing. ``first`` is the row of the first cell."""
        column = self.table.column(name) if column is None else column
        if pa.types.is_duration(column.type):
            self.remarks[name] = days_note(f"Column {name!r}")
            values = column.to_numpy() / np.timedelta64(1, "D")
        elif name in self._parsed:
            values = self._parsed[name][first : first + len(column)]
        else:
            if is_text(column):
                column = self._parse(name, self.text(name, column), first, advice)
            if column.type not in _FLOATS:
                column = column.cast(pa.float64(), safe=False)
            values = column.to_numpy()
        if self._na_numbers:
            markers = np.array(self._na_numbers, values.dtype)
            values = np.where(np.isin(values, markers), np.nan, values)
        if not self.is_checked and (infinite := np.isinf(values)).any():
            rows = self.table.cite(first + np.flatnonzero(infinite))
            raise InputError(f"Column {name!r} is infinite in {rows}.")
        return values

    def _column_mark(self, name: str, text: pa.ChunkedArray) -> str:
        """The decimal mark of the whole column, of which ``text`` may be a part."""
        if name not in self._marks:
            whole = text if len(text) == self.table.length else self.text(name)
            home = self._home(name)
            if home is not self and home.table.has(name):
                self._marks[name] = home.mark(name, home.text(name))
            else:
                self._marks[name] = self.mark(name, whole)
        return self._marks[name]

    def _parse(self, name: str, text: pa.ChunkedArray, first: int, advice: str) -> pa.ChunkedArray:
        """Numbers, or true and false, from text. Any other text is refused with ``advice``."""
        mark = self._column_mark(name, text)
        plain = plain_numbers(text) if mark == "." else None
        if plain is not None:
            return plain
        stray = np.flatnonzero(~matches(text, _number(mark)) & text.is_valid().to_numpy())
        if len(stray):
            if looks_boolean(text):
                return pc.equal(pc.utf8_lower(text), "true")
            if matches(text, "[０-９．]").any():  # as East Asian keyboards type them
                for wide, plain_digit in zip("０１２３４５６７８９．", "0123456789.", strict=True):
                    text = pc.replace_substring(text, wide, plain_digit)
                return self._parse(name, text, first, advice)
            values = text.take(stray[:6])
            if looks_numeric(values).any():
                advice = f"The other cells have {mark!r} as their decimal mark; use one throughout."
            raise InputError(
                f"Column {name!r} must hold numbers, but has other text in "
                f"{self.table.cite(first + stray, values.to_pylist())}. "
                + (advice or "Correct it, or list it in na_values if it means missing.")
            )
        text = pc.replace_substring_regex(text, f"[{_OTHER_MARK[mark]}{_SPACERS}]", "")
        text = pc.replace_substring(text, "−", "-")
        text = pc.replace_substring(text, ",", ".")
        return text.cast(pa.float64())

    def _home(self, name: str) -> "Cells":
        """After a join, the cells of the table that the column came from."""
        source = self.table.sources.get(self.table.find(name))
        if source is None:
            return self
        if id(source) not in self._homes:
            self._homes[id(source)] = Cells(source)
        return self._homes[id(source)]

    def mark(self, name: str, text: pa.ChunkedArray) -> str:
        """The decimal mark: from the options, the column's own cells, or the other columns."""
        if self.table.format.decimal:
            return self.table.format.decimal
        if not matches(text, "[.,]").any():
            return "."
        if mark := _evident_mark(text):
            return mark
        doubtful = np.flatnonzero(matches(text, "[.,]") & looks_numeric(text))
        if not len(doubtful):
            return "."
        example = text[int(doubtful[0])].as_py()
        marks = set(self._evident_marks)
        if not marks and self.table.dot_is_likely and "." in example:
            return "."
        if len(marks) != 1:
            raise InputError(
                f"Column {name!r} has {example!r} in {self.table.cite(doubtful[:1])}, which could "
                "be a decimal or thousands. Set decimal to '.' or ','."
            )
        return marks.pop()

    @cached_property
    def _evident_marks(self) -> set[str]:
        marks = set()
        for name in self.table.names:
            column = self.table.column(name)
            if pa.types.is_string(column.type) or pa.types.is_large_string(column.type):
                text = self.text(name, column)
                if looks_numeric(text).sum() == len(text) - text.null_count:
                    marks.add(_evident_mark(text))
        return marks - {""}


def _evident_mark(text: pa.ChunkedArray) -> str:
    """The mark under which more cells are numbers, or nothing if they do not tell."""
    for cells in (text[:1_000], text):
        dot, comma = (matches(cells, _number(mark)).sum() for mark in ".,")
        if dot != comma:
            return "." if dot > comma else ","
    return ""
