"""A Parquet file, or a folder of them. A small one is read once, and a large one on every pass."""

import bisect
from collections import Counter
from collections.abc import Container, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import torch

from ..._errors import InputError, Note, listing
from ..._remote import Remote
from ..._tensors import CPU
from ...options._tables import Format
from .._arrow import end_to_end, plain_column
from .._table import Table, chunk_rows
from ._folders import File, Place, files_in

# A table with at most this many cells is held in memory.
_HELD_CELLS = 2**25
# An object store is asked for this many files' metadata at once.
_REQUESTS = 16


class _Part(NamedTuple):
    file: File
    metadata: Any
    names: set[str]
    start: int


@contextmanager
def _opened(path: Place, metadata: Any = None) -> Iterator[pq.ParquetFile]:
    if isinstance(path, Remote):  # one request brings a row group's columns
        with path.opened() as source:
            yield pq.ParquetFile(source, metadata=metadata, pre_buffer=True)
        return
    try:
        # A buffer makes pyarrow read page by page, however large a row group is.
        with pq.ParquetFile(path, metadata=metadata, buffer_size=2**18, pre_buffer=False) as file:
            yield file
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} cannot be read as Parquet: {error}") from None


def _described(file: File) -> tuple[pa.Schema, Any]:
    with _opened(file.path) as opened:
        return opened.schema_arrow, opened.metadata


def _range_indexes(pandas: dict[str, Any], taken: Container[str], length: int) -> dict[str, range]:
    """pandas stores an index in even steps, such as ids from 1, only as a description."""
    ranges = {}
    for index in pandas["index_columns"]:
        if isinstance(index, dict) and index["name"] and index["name"] not in taken:
            steps = range(index["start"], index["stop"], index["step"])
            if len(steps) == length:
                ranges[str(index["name"])] = steps
    return ranges


class ParquetTable(Table):
    """The rows of its files, end to end. Opening it reads only their metadata."""

    streams = True

    def __init__(self, path: Place, form: Format, *, is_folder: bool) -> None:
        self._parts: list[_Part] = []
        files_with: Counter[str] = Counter()
        length = 0
        pandas = None
        files, notes = files_in(path) if is_folder else ([File(path, "", {})], [])
        with ThreadPoolExecutor(_REQUESTS if isinstance(path, Remote) else 1) as pool:
            described = list(pool.map(_described, files))
        for file, (schema, metadata) in zip(files, described, strict=True):
            if len(set(schema.names)) < len(schema.names):
                super().__init__(str(file.path), schema.names, 0, form)  # it names that column
            if not metadata.num_rows:
                continue
            pandas = pandas or schema.pandas_metadata
            self._parts.append(_Part(file, metadata, set(schema.names), length))
            files_with.update(dict.fromkeys([*schema.names, *file.keys], 1))
            length += metadata.num_rows
        pandas = pandas or {"index_columns": [], "columns": []}
        self._ranges = _range_indexes(pandas, files_with, length) if len(self._parts) == 1 else {}
        self._stored = [*files_with, *self._ranges]
        self._held: dict[str, pa.ChunkedArray] = {}
        super().__init__(str(path), self._stored, length, form)
        self._factors = {
            column["field_name"]
            for column in pandas["columns"]
            if column["pandas_type"] == "categorical"
        }
        self._set_aside(path, pandas, files_with)
        self.notes += notes

    def _set_aside(self, path: Place, pandas: dict[str, Any], files_with: Counter[str]) -> None:
        """Indexes, folders' values and columns that some files lack are used only when named."""
        indexes = [name for name in pandas["index_columns"] if isinstance(name, str)]
        partial = [
            name
            for name, count in files_with.items()
            if count < len(self._parts) and name not in indexes
        ]
        # Where pandas split a frame by a column, that was a feature of the frame.
        in_files = {column["field_name"] for column in pandas["columns"]}
        in_folders: set[str] = set()
        for part in self._parts:
            in_files |= part.names
            in_folders.update(part.file.keys)
        folders = sorted(in_folders - in_files)
        self.aside = {
            self.find(name)
            for name in [*indexes, *self._ranges, *partial, *folders]
            if name and self.has(name)
        }
        if partial:
            note = Note(
                f"Only some files of {path} have {listing(map(repr, partial))}, so it is not used "
                "unless it is named.",
                "column_set_aside",
            )
            self.notes.append(note)
        if folders:
            note = Note(
                f"The folders' names give {listing(map(repr, folders))}, which is used only if it "
                "is named.",
                "column_set_aside",
            )
            self.notes.append(note)

    def row_name(self, row: int) -> str:
        part = self._parts[bisect.bisect_right(self._parts, row, key=lambda part: part.start) - 1]
        where = f" of {part.file.name}" if len(self._parts) > 1 else ""
        return f"row {row - part.start + 1}{where}"

    @property
    def _is_small(self) -> bool:
        return self.length * len(self.names) <= _HELD_CELLS

    def column(self, name: str) -> pa.ChunkedArray:
        stored = self._stored[self.place(name)]
        if stored in self._ranges:
            steps = self._ranges[stored]
            return pa.chunked_array([np.arange(steps.start, steps.stop, steps.step)])
        if not self._is_small:
            return self._read([stored])[stored]
        if not self._held:
            self._held = self._read(self._stored)
        return self._held[stored]

    def _read(self, stored: list[str]) -> dict[str, pa.ChunkedArray]:
        pieces = []
        for part in self._parts:
            with _opened(part.file.path, part.metadata) as file:
                rows = file.read([name for name in stored if name in part.names])
            pieces.append(_columns(part, rows, stored, part.metadata.num_rows))
        columns = self._typed(stored, map(end_to_end, zip(*pieces, strict=True)))
        return dict(zip(stored, columns, strict=True))

    def _typed(
        self, stored: list[str], columns: Iterable[pa.ChunkedArray]
    ) -> list[pa.ChunkedArray]:
        return [
            _as_factor(column) if name in self._factors else column
            for name, column in zip(stored, columns, strict=True)
        ]

    def _row_groups(self, start: int, stop: int) -> list[tuple[_Part, int, int]]:
        """Those with rows from ``start`` to ``stop``: each one's file, number and first row."""
        groups = []
        for part in self._parts:
            first = part.start
            for group in range(part.metadata.num_row_groups):
                rows = part.metadata.row_group(group).num_rows
                if first < stop and first + rows > start:
                    groups.append((part, group, first))
                first += rows
        return groups

    def chunks(
        self, names: Sequence[str], start: int, stop: int, shuffle: torch.Generator | None = None
    ) -> Iterator[tuple[int, list[pa.ChunkedArray]]]:
        """Runs of rows, each with its first row. ``shuffle`` draws the order of the row groups."""
        if self._is_small and shuffle is None:
            yield from super().chunks(names, start, stop)
            return
        stored = [self._stored[self.place(name)] for name in names]
        groups = self._row_groups(start, stop)
        if shuffle is not None:
            order = torch.randperm(len(groups), generator=shuffle, device=CPU)
            groups = [groups[k] for k in order.tolist()]
        for part, group, first in groups:
            with _opened(part.file.path, part.metadata) as file:
                wanted = [name for name in dict.fromkeys(stored) if name in part.names]
                for batch in file.iter_batches(chunk_rows(len(names)), [group], wanted):
                    low = max(start, first)
                    high = min(stop, first + len(batch))
                    if low < high:
                        rows = pa.table(batch[low - first : high - first])
                        yield low, self._typed(stored, _columns(part, rows, stored, high - low))
                    first += len(batch)
                    if first >= stop:
                        break


def _columns(
    part: _Part, rows: pa.Table, stored: Sequence[str], length: int
) -> list[pa.ChunkedArray]:
    """A column that the file lacks comes from its folder's name, or is missing."""
    in_file = dict(zip(rows.column_names, rows.columns, strict=True))
    return [
        plain_column(in_file[name])
        if name in in_file
        else pa.chunked_array([pa.repeat(part.file.keys.get(name), length)])
        for name in stored
    ]


def _as_factor(column: pa.ChunkedArray) -> pa.ChunkedArray:
    """Parquet keeps a pandas categorical of numbers as plain numbers."""
    if (
        pa.types.is_dictionary(column.type)
        or pa.types.is_nested(column.type)
        or pa.types.is_null(column.type)
    ):
        return column
    levels = column.unique().drop_null().sort()
    codes = pc.index_in(column, levels).combine_chunks()
    return pa.chunked_array([pa.DictionaryArray.from_arrays(codes, levels.cast(pa.string()))])
