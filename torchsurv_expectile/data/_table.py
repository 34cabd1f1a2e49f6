"""A table of raw cells, read a column or a run of rows at a time."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import torch

from .._errors import InputError, Note, cautions, listing, nearest
from ..options._tables import Format
from ._arrow import end_to_end, plain_column

MAX_COLUMNS = 110_000
MAX_CELLS = 50_000_000
"""Of a file that is read cell by cell."""
CHUNK_VALUES = 2**22
# What pandas, readr and Parquet call a column that had no name.
_UNNAMED = re.compile(r"|Unnamed: \d+|\.\.\.\d+|__index_level_\d+__")
_NUMBER = re.compile(r"[-+]?[\d.,]*\d([eE][-+]?\d+)?")
# Limits of the search for rows of units or types.
_MOST_HEADER_ROWS, _FIRST_ROWS, _FIRST_COLUMNS = 4, 40, 50
_NO_HEADER = " If its first row is data and it has no header, name its columns with column_names."


def _are_values(names: Sequence[str]) -> bool:
    """Two numbers in a header, like a time and an event, suggest that it is none."""
    return sum(bool(re.fullmatch(r"[-+]?[\d.,/:-]*\d", name)) for name in names[:1_000]) >= 2


@lru_cache(maxsize=2**12)  # each chunk of a streamed table has the same names
def tidy(text: str) -> str:
    """Text without stray spaces, and with one spelling of each accent."""
    return " ".join(unicodedata.normalize("NFC", text).replace("\ufeff", "").split())


def check_columns(count: int, label: str) -> None:
    if count > MAX_COLUMNS:
        raise InputError(f"{label} has more than {MAX_COLUMNS:,} columns, which is the limit.")


class Table:
    """Named columns. An unnamed one is called by its place, and listed in ``unnamed``."""

    streams = False

    def __init__(self, label: str, header: Sequence[str], length: int, form: Format) -> None:
        check_columns(len(header), label)
        self.label = label
        self.length = length
        self.format = form
        self.notes: list[str] = []
        self.dot_is_likely = True
        """Whether 1.234 may be taken for a decimal when nothing else in the table tells."""
        self.aside: set[str] = set()
        """Columns that are features only when they are named, such as a frame's index."""
        self.value_labels: dict[str, dict[str, str]] = {}
        """For a column of codes, what each means, in their order."""
        self.unmatched: np.ndarray | None = None
        """The rows that a joined table lacks."""
        self.joined: list[str] = []
        """That table's columns."""
        self.sources: dict[str, Table] = {}
        """After a join, the table whose decimal mark each column has."""
        self.as_dates: dict[str, Callable[[np.ndarray], np.ndarray]] = {}
        """For a column of numbers that its file shows as dates, what gives their days from 1970."""
        self.left_out: dict[str, str] = {}
        """Why the table no longer has a column, under that column's key."""
        header = [tidy(name) for name in header]
        self.names = [name or f"(column {j + 1})" for j, name in enumerate(header)]
        self.unnamed = {self.names[j] for j, name in enumerate(header) if _UNNAMED.fullmatch(name)}
        self.repeated: set[str] = set()
        """The keys of the names that several columns have. They are refused only if used."""
        self._set_repeats_aside()
        self._exact = {name: j for j, name in enumerate(self.names)}
        self._places = {self.key(name): j for j, name in enumerate(self.names)}

    def _set_repeats_aside(self) -> None:
        keys = list(map(self.key, self.names))
        self.repeated = {key for key, count in Counter(keys).items() if count > 1}
        places = [j for j, key in enumerate(keys) if key in self.repeated]
        if not places:
            return
        spellings = dict.fromkeys(self.names[j] for j in places)
        message = (
            f"{self.label} has more than one column called {listing(map(repr, spellings))}. Rename "
            f"one{', or set match_case' if len(spellings) > len(self.repeated) else ''}."
        )
        if _are_values(self.names) or not isinstance(self, MemoryTable):  # it is read by name
            raise InputError(message + _NO_HEADER * _are_values(self.names))
        self.left_out |= dict.fromkeys(self.repeated, message)
        for j in places:
            self.names[j] = f"{self.names[j]} (column {j + 1})"
            self.aside.add(self.names[j])

    def key(self, text: str) -> str:
        """What two spellings of one name or label have in common."""
        if self.format.match_case:
            return tidy(text)
        return unicodedata.normalize("NFKC", tidy(text)).casefold()

    def has(self, name: str) -> bool:
        return self.key(str(name)) in self._places

    def place(self, name: str, role: str = "column") -> int:
        if name in self._exact:
            return self._exact[name]
        if self.key(str(name)) in self.left_out:
            raise InputError(self.left_out[self.key(str(name))])
        if not self.has(name):
            hint = nearest(name, self.names)
            if _are_values(self.names):
                hint += _NO_HEADER
            raise InputError(f"{self.label} has no {role} {name!r}. {hint}")
        return self._places[self.key(str(name))]

    def find(self, name: str, role: str = "column") -> str:
        """The table's own spelling of a column's name."""
        return self.names[self.place(name, role)]

    @contextmanager
    def explaining(self) -> Iterator[None]:
        """Add to a refusal what is doubtful about the file itself, which may be its real cause."""
        try:
            yield
        except InputError as error:
            causes = [*cautions(self.notes), *self._rows_under_header()]
            raise InputError(" ".join([str(error), *causes])) from None

    def _rows_under_header(self) -> list[str]:
        """A sentence if the first rows have words in columns of numbers, and never a number."""
        if self.streams or self.length < 2 * _MOST_HEADER_ROWS:
            return []
        columns = [self.column(name)[:_FIRST_ROWS] for name in self.names[:_FIRST_COLUMNS]]
        cells = [
            ["" if cell is None else str(cell).strip() for cell in column.to_pylist()]
            for column in columns
        ]
        is_number = np.array([[bool(_NUMBER.fullmatch(cell)) for cell in one] for one in cells])
        of_numbers = is_number[:, _MOST_HEADER_ROWS:].mean(1) > 0.25
        count = int(is_number[of_numbers].any(0).argmax())
        words = [one[0] for one, is_in in zip(cells, of_numbers, strict=True) if is_in and one[0]]
        if not 0 < count <= _MOST_HEADER_ROWS or not words or of_numbers.sum() < 2:
            return []
        return [
            f"Under the header, {self.cite(np.arange(count))} {'has' if count == 1 else 'have'} "
            f"words in place of numbers, such as {words[0]!r:.30}. If those are units, types or "
            "descriptions, delete such rows from the file."
        ]

    def cite(self, rows: np.ndarray, values: Iterable[Any] | None = None) -> str:
        """Name the first rows as the file numbers them, each with its value."""
        cited = [self.row_name(int(row)) for row in rows[:6]]
        if values is not None:
            cited = [f"{row} ({value!r:.40})" for row, value in zip(cited, values, strict=False)]
        return listing(cited, len(rows))

    def __len__(self) -> int:
        return self.length

    def excerpt(self, names: Sequence[str], starts: Sequence[int], rows: int) -> "Excerpt":
        """A run of rows from each start."""
        runs = []
        for start in starts:
            runs += [columns for _, columns in self.chunks(names, start, start + rows)]
        pieces_by_column = zip(*runs, strict=True)
        columns = dict(zip(names, map(end_to_end, pieces_by_column), strict=True))
        row_numbers = np.add.outer(starts, np.arange(rows)).ravel()
        return Excerpt(self, columns, row_numbers)

    def row_name(self, row: int) -> str:
        raise NotImplementedError

    def column(self, name: str) -> pa.ChunkedArray:
        raise NotImplementedError

    def chunks(
        self, names: Sequence[str], start: int, stop: int, shuffle: torch.Generator | None = None
    ) -> Iterator[tuple[int, list[pa.ChunkedArray]]]:
        """Runs of rows that cover ``start`` to ``stop``, each with its first row."""
        columns = [self.column(name) for name in names]
        step = chunk_rows(len(names))
        for first in range(start, stop, step):
            yield first, [column[first : min(first + step, stop)] for column in columns]


def chunk_rows(width: int) -> int:
    return max(1_024, CHUNK_VALUES // max(width, 16))


class MemoryTable(Table):
    def __init__(
        self,
        label: str,
        header: Sequence[str],
        columns: Sequence[pa.ChunkedArray],
        row_numbers: Any,
        form: Format,
    ) -> None:
        super().__init__(label, header, len(row_numbers), form)
        self._columns = columns
        self._row_numbers = row_numbers

    def row_name(self, row: int) -> str:
        return f"row {self._row_numbers[row]}"

    def column(self, name: str) -> pa.ChunkedArray:
        return self._columns[self.place(name)]


class Excerpt(MemoryTable):
    """Some rows of a table, which messages number as they are there, perhaps with more columns."""

    def __init__(self, source: Table, columns: dict[str, pa.ChunkedArray], rows: Any) -> None:
        super().__init__(source.label, [*columns], [*columns.values()], rows, source.format)
        self._source = source
        self.dot_is_likely = source.dot_is_likely
        self.notes = list(source.notes)
        self.value_labels = dict(source.value_labels)
        self.unnamed = set(source.unnamed)
        self.aside = set(source.aside)
        self.as_dates = dict(source.as_dates)
        self.left_out = dict(source.left_out)
        self.repeated = set(source.repeated)
        self.joined = source.joined
        self.sources = source.sources

    def row_name(self, row: int) -> str:
        return self._source.row_name(int(self._row_numbers[row]))


def _as_text(value: Any) -> str:
    """A cell that is already the number 1.234 must never be read as thousands."""
    return re.sub(r"\.\d{3}$", r"\g<0>0", str(value)) if isinstance(value, float) else str(value)


def as_column(values: Any) -> pa.ChunkedArray:
    """A Series or a list as an Arrow column. Cells of mixed types all become text."""
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        values = values.cat.rename_categories(str)  # such as the intervals of pd.cut
    try:
        array = pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):
        array = pa.array([None if pd.isna(v) is True else _as_text(v) for v in values], pa.string())
    return plain_column(array if isinstance(array, pa.ChunkedArray) else pa.chunked_array([array]))


def frame_table(frame: pd.DataFrame, form: Format) -> Table:
    """A data frame's columns, and the named levels of its index as columns that are set aside."""
    check_columns(frame.shape[1], "The table")
    columns = [as_column(column) for _, column in frame.items()]
    header = list(map(str, frame.columns))
    taken = {tidy(name).casefold() for name in header}
    indexes = [
        n for n in frame.index.names if isinstance(n, str) and tidy(n).casefold() not in taken
    ]
    columns += [as_column(pd.Series(frame.index.get_level_values(name))) for name in indexes]
    table = MemoryTable("The table", header + indexes, columns, frame.index, form)
    table.aside |= set(table.names[len(header) :])
    return table


def find_header(rows: Sequence[Sequence[str]], expected: Sequence[str]) -> tuple[int, int]:
    """The position of the header among a table's first rows, and the expected names that it has.

    It is the row with the most expected names, or else the first that is mostly filled.
    """
    wanted = {tidy(name).casefold() for name in expected}
    matches = [len(wanted & {tidy(cell).casefold() for cell in row}) for row in rows]
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    most_matches = max(matches)
    widest = max(filled)
    candidates = [k for k in range(len(rows)) if matches[k] == most_matches]
    mostly_filled = [k for k in candidates if 2 * filled[k] > widest]
    return (mostly_filled or candidates)[0], most_matches


def has_only(header: Sequence[str], expected: Sequence[str]) -> bool:
    """With no id or other column, a row of empty cells may be a subject with no values."""
    return {tidy(n).casefold() for n in header} <= {tidy(n).casefold() for n in ("", *expected)}


def empty_rows_note(label: str, header_row: int, kept: np.ndarray) -> list[str]:
    """Rows skipped before the end of a file shift what follows, which the user should know."""
    skipped = int(kept[-1]) - header_row - len(kept) if len(kept) else 0
    return [Note(f"Empty rows skipped in {label}: {skipped:,}.", "empty_rows")] if skipped else []
