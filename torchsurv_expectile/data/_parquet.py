"""A Parquet file, or a folder of them, read from disk each time."""

import bisect
import itertools
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import torch

from .._errors import InputError, listing
from .._tensors import CPU
from ._schema import Format
from ._table import Table, chunk_rows


@contextmanager
def _opened(path: Path) -> Iterator[pq.ParquetFile]:
    try:
        # A buffer makes pyarrow read page by page, however large a row group is.
        with pq.ParquetFile(path, buffer_size=2**18, pre_buffer=False) as file:
            yield file
    except (pa.ArrowException, OSError) as error:
        raise InputError(f"{path} cannot be read as Parquet: {error}") from None


def parquet_files(folder: Path) -> list[Path]:
    """The files in order of name, without hidden ones and markers such as ``_SUCCESS``."""
    files = [
        path
        for path in sorted(folder.rglob("*"))
        if path.is_file() and not any(p[0] in "._" for p in path.relative_to(folder).parts)
    ]
    if not files:
        raise InputError(f"The folder {folder} holds no Parquet file.")
    return files


class ParquetTable(Table):
    streams = True

    def __init__(self, path: Path, form: Format) -> None:
        self._files = parquet_files(path) if path.is_dir() else [path]
        self._groups: list[tuple[Path, int, int, int]] = []
        self._starts, length = [], 0
        for k, name in enumerate(self._files):
            with _opened(name) as file:
                header = file.schema_arrow.names
                if k == 0:
                    self._stored = header
                elif odd := sorted(set(header) ^ set(self._stored)):
                    raise InputError(
                        f"{name} and {self._files[0]} must have the same columns; only one has "
                        f"{listing(map(repr, odd))}."
                    )
                self._starts.append(length)
                for group in range(file.num_row_groups):
                    rows = file.metadata.row_group(group).num_rows
                    self._groups.append((name, group, length, length + rows))
                    length += rows
        super().__init__(str(path), self._stored, length, form)
        if keys := {p.split("=")[0] for f in self._files for p in _folders(f, path) if "=" in p}:
            self.notes.append(
                f"Values in the names of folders are not read as columns: {listing(sorted(keys))}."
            )

    def row_name(self, row: int) -> str:
        k = bisect.bisect_right(self._starts, row) - 1
        where = f" of {self._files[k].name}" if len(self._files) > 1 else ""
        return f"row {row - self._starts[k] + 1}{where}"

    def column(self, name: str) -> pa.ChunkedArray:
        stored, parts = self._stored[self.place(name)], []
        for path in self._files:
            with _opened(path) as file:
                parts.append(file.read(columns=[stored]).select([stored]))
        try:
            return pa.concat_tables(parts, promote_options="permissive").column(0)
        except pa.ArrowException as error:
            raise InputError(
                f"Column {name!r} has different types in {self.label}: {error}"
            ) from None

    def chunks(
        self, names: Sequence[str], start: int, stop: int, shuffle: torch.Generator | None = None
    ) -> Iterator[tuple[int, list[pa.ChunkedArray]]]:
        stored = [self._stored[self.place(name)] for name in names]
        groups = [group for group in self._groups if group[2] < stop and group[3] > start]
        if shuffle is not None:
            order = torch.randperm(len(groups), generator=shuffle, device=CPU)
            groups = [groups[k] for k in order.tolist()]
        for path, run in itertools.groupby(groups, key=lambda group: group[0]):
            with _opened(path) as file:
                for _, group, first, _ in run:
                    wanted = list(dict.fromkeys(stored))
                    for batch in file.iter_batches(chunk_rows(len(names)), [group], wanted):
                        low, high = max(start, first), min(stop, first + len(batch))
                        if low < high:
                            part = pa.table(batch[low - first : high - first])
                            yield low, [part.column(name) for name in stored]
                        if (first := first + len(batch)) >= stop:
                            break


def _folders(file: Path, root: Path) -> tuple[str, ...]:
    return file.relative_to(root).parts[:-1]
