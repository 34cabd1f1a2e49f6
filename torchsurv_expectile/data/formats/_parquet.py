"""A Parquet file, or a folder of them. A small one is read once, and a large one on every pass."""

import bisect
import itertools
import os
from collections import Counter
from collections.abc import Container, Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import torch

from ..._errors import InputError, Note, listing
from ..._tensors import CPU
from ...options._tables import Format
from .._arrow import end_to_end, plain_column
from .._table import Table, chunk_rows

# A table with at most this many cells is held in memory.
_HELD_CELLS = 2**25
# These formats keep deleted and replaced rows in their Parquet files.
_WITH_LOGS = {
    "_delta_log": "a Delta Lake",
    ".hoodie": "a Hudi",
    "metadata/*.metadata.json": "an Iceberg",
}


class _Part(NamedTuple):
    path: Path
    metadata: Any
    names: set[str]
    keys: dict[str, Any]
    """The values in the names of its folders."""
    start: int


@contextmanager
def _opened(path: Path, metadata: Any = None) -> Iterator[pq.ParquetFile]:
    try:
        # A buffer makes pyarrow read page by page, however large a row group is.
        with pq.ParquetFile(path, metadata=metadata, buffer_size=2**18, pre_buffer=False) as file:
            yield file
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} cannot be read as Parquet: {error}") from None


def _refuse_logged_tables(folder: Path) -> None:
    """The folder may be such a table's root, or one of its partitions or its data folder."""
    resolved = folder.resolve()
    roots = [resolved]
    for ancestor in (resolved, *resolved.parents):
        if "=" in ancestor.name or ancestor.name == "data":
            roots.append(ancestor.parent)
    for (marker, kind), root in itertools.product(_WITH_LOGS.items(), roots):
        if any(root.glob(marker)):
            raise InputError(
                f"{root} is {kind} table (it has {marker}), whose files also hold deleted rows. "
                "Read it with its own library, and pass the data frame or save it as Parquet."
            )


def _refuse_broken_links(folder: Path) -> None:
    for parent, _, names in os.walk(folder):
        for name in names:
            link = Path(parent, name)
            if name[0] not in "._" and not link.exists():
                raise InputError(f"{link} is a link that leads nowhere, so rows may be missing.")


def _hive_partitioning(folder: Path, paths: list[Path]) -> ds.Partitioning:
    """It reads the values in folder names such as ``site=3`` as text."""
    keys = set()
    for path in paths:
        folders = path.relative_to(folder).parts[:-1]
        keys |= {name.split("=")[0] for name in folders if "=" in name}
    return ds.partitioning(pa.schema(dict.fromkeys(sorted(keys), pa.string())), flavor="hive")


def _each_once(folder: Path, paths: list[Path]) -> list[Path]:
    """In order of name. A file that links also lead to counts once, in its own place."""
    resolved = folder.resolve()

    def preference(path: Path) -> tuple[bool, int]:
        is_own_place = path.resolve() == resolved / path.relative_to(folder)
        return is_own_place, -len(path.parts)

    preferred = {path.resolve(): path for path in sorted(paths, key=preference)}
    return sorted(preferred.values())


def _is_marker(path: Path) -> bool:
    """As in Spark, a name that starts with _ is no data, unless it is a folder's key=value."""
    *folders, name = path.parts
    return name.startswith("_") or any(part[0] == "_" and "=" not in part for part in folders)


def _skipped_notes(folder: Path) -> list[str]:
    skipped = sorted(
        path.relative_to(folder).as_posix()
        for path in folder.rglob("*.parquet")
        if path.is_file() and _is_marker(path.relative_to(folder))
    )
    note = Note(
        f"In {folder}, {listing(skipped, most=3)} was not read, since a name that starts with _ "
        "marks what is not data. Rename it if it is.",
        "files_skipped",
    )
    return [note] if skipped else []


def _files(folder: Path) -> list[tuple[Path, dict[str, Any]]]:
    """Each file with its folders' values, but no hidden ones or markers such as ``_SUCCESS``."""
    _refuse_logged_tables(folder)
    files = []
    try:
        # A given schema spares the opening of any file, and lets the parts differ.
        found = ds.dataset(folder, pa.schema([]), "parquet", ignore_prefixes=["."]).files
        paths = [path for path in map(Path, found) if not _is_marker(path.relative_to(folder))]
        hive = _hive_partitioning(folder, paths)
        for path in _each_once(folder, paths):
            partition = hive.parse(f"/{path.relative_to(folder).as_posix()}")
            files.append((path, ds.get_partition_keys(partition)))
    except pa.ArrowException as error:
        raise InputError(f"{folder} cannot be read as a folder of Parquet files: {error}") from None
    _refuse_broken_links(folder)
    if not files:
        raise InputError(f"The folder {folder} holds no Parquet file.")
    return files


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

    def __init__(self, path: Path, form: Format) -> None:
        self._parts: list[_Part] = []
        files_with: Counter[str] = Counter()
        length = 0
        pandas = None
        files = _files(path.absolute()) if path.is_dir() else [(path, {})]
        for name, keys in files:
            with _opened(name) as file:
                schema, metadata = file.schema_arrow, file.metadata
            if len(set(schema.names)) < len(schema.names):
                super().__init__(str(name), schema.names, 0, form)  # it names the repeated column
            if not metadata.num_rows:
                continue
            pandas = pandas or schema.pandas_metadata
            self._parts.append(_Part(name, metadata, set(schema.names), keys, length))
            files_with.update(dict.fromkeys([*schema.names, *keys], 1))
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
        if path.is_dir():
            self.notes += _skipped_notes(path)

    def _set_aside(self, path: Path, pandas: dict[str, Any], files_with: Counter[str]) -> None:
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
            in_folders.update(part.keys)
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
        where = ""
        if len(self._parts) > 1:
            where = f" of {part.path.relative_to(Path(self.label).absolute()).as_posix()}"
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
            with _opened(part.path, part.metadata) as file:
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
            with _opened(part.path, part.metadata) as file:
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
        else pa.chunked_array([pa.repeat(part.keys.get(name), length)])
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
