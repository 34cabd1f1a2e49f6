"""Opening a table. A file's first bytes say what it is, whatever it is called."""

import bz2
import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import pyarrow as pa

from ..._errors import InputError, Note, listing
from ..._remote import SCHEME, Remote, is_remote
from ..._tensors import is_frame
from ...options._tables import Format
from .._arrow import as_pandas
from .._schema import Schema
from .._table import Excerpt, Table, frame_table
from ..columns._cells import Cells, label
from ._delimited import read_delimited
from ._parquet import ParquetTable
from ._statistics import package_of, read_statistics

MAX_UNPACKED_BYTES = 2**31
_ZIP = b"PK\x03\x04"
_PACKED: dict[bytes, tuple[str, Callable[..., Any]]] = {
    rb"\x1f\x8b": ("gzip", gzip.open),
    rb"BZh\d1AY": ("bzip2", bz2.open),
    rb"\xfd7zXZ": ("xz", lzma.open),
}
_FROM_PYTHON = "Read it in Python, and pass the data frame or save it as Parquet."
_UNREAD = {
    rb"\xd0\xcf\x11\xe0": "an old or password-protected Excel file. Save it as xlsx or CSV.",
    rb"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it first.",
    rb"7z\xbc\xaf|Rar!\x1a|(?s:.{257})ustar[\0 ]": "an archive of 7z, rar or tar. Unpack it first.",
    rb"RD[XAB][23]\n|[XB]\n\0\0\0|A\n[23]\n\d{6}\n": (
        "R's own format (.rds or .RData). In R, load it and save the table with write.csv."
    ),
    rb"(?i)(\s|%[^\n]*\n)*+@relation\s": (
        "an ARFF file. Read it with scipy.io.arff, and save it as CSV."
    ),
    rb"ARROW1\0|FEA1": f"a Feather file. {_FROM_PYTHON}",
    rb"\x89HDF": f"an HDF5 file. {_FROM_PYTHON}",
    rb"\x93NUMPY|\x80[\x02-\x05]": f"a NumPy or pickle file. {_FROM_PYTHON}",
    rb"SQLite format 3\0": "an SQLite database. Export one table as CSV.",
    rb'\s*(\[\s*)?\{\s*"': f"JSON. {_FROM_PYTHON}",
    rb"(?i)(\xef\xbb\xbf)?\s*<(!doctype|html|\?xml|table)": (
        "HTML or XML. Open it in a spreadsheet, and save it as CSV."
    ),
    rb"(?s:.{40})ASCII SPSS PORT FILE": "an SPSS portable file. Save it as .sav or CSV.",
    rb"%PDF": "a PDF, not a table.",
}


def open_table(source: Any, form: Format, expected: Sequence[str]) -> Table:
    """A data frame, a file or a Parquet folder. ``expected`` names help to find the header."""
    if is_frame(source):
        _refuse_names(form, "A data frame")
        return frame_table(as_pandas(source), form)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A table must be a path or a data frame; got {type(source).__name__}.")
    if is_remote(source):
        table = _open_remote(Remote.at(source), form, expected)
    else:
        table = _open_local(Path(source).expanduser(), form, expected)
    if not table.length:
        raise InputError(f"{table.label} has no rows below its header.")
    return table


def _open_local(path: Path, form: Format, expected: Sequence[str]) -> Table:
    try:
        return _open_path(path, form, expected)
    except FileNotFoundError:
        where = "" if path.is_absolute() else f" Relative paths start from {Path.cwd()}."
        if SCHEME.match(path.as_posix()):
            where = " Give an object store's address as text, such as 's3://bucket/key'."
        raise InputError(f"There is no file {path}.{where}") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None


def _open_remote(path: Remote, form: Format, expected: Sequence[str]) -> Table:
    found = path.info()
    if not found.is_file:
        if not path.exists():
            raise InputError(f"There is no object or folder {path}.")
        return _open_parquet(path, form, is_folder=True)
    with path.opened() as file:
        raw = None if _is_parquet(file.read_at(min(5, found.size), 0)) else file.read()
    if raw is None:
        return _open_parquet(replace(path, size=found.size), form)
    return _read_packed(raw, str(path), form, expected)


def _refuse_names(form: Format, holder: str) -> None:
    if form.column_names is not None:
        raise InputError(f"{holder} names its own columns: column_names is for text and xlsx.")


def _open_parquet(path: Path | Remote, form: Format, *, is_folder: bool = False) -> Table:
    _refuse_names(form, "Parquet")
    return ParquetTable(path, form, is_folder=is_folder)


def chosen_rows(table: Table, id_name: str | None = None) -> Table:
    """The rows that the format's ``where`` asks for, by their labels or else by their codes."""
    where = table.format.where
    if not where:
        return table
    cells = Cells(table)
    keep = np.ones(table.length, dtype=bool)
    for name, values in where.items():
        labels = cells.labels(table.find(name), most=None)
        wanted = {table.key(label(value)) for value in values}
        keys = [table.key(spelling) for spelling in labels.spellings]
        if not wanted.issubset(keys):
            keys = [table.key(code) for code in labels.stored]
        if absent := wanted.difference(keys):
            raise InputError(
                f"where asks for {listing(map(repr, sorted(absent)))}, but {name!r} holds "
                f"{listing(map(repr, labels.spellings), most=12)}."
            )
        keep &= labels.mapped((key in wanted for key in keys), False)
    if not keep.any():
        raise InputError(f"No row of {table.label} has all that where asks for.")
    mask = pa.array(keep)
    columns = {name: table.column(name).filter(mask) for name in table.names}
    chosen = Excerpt(table, columns, np.flatnonzero(keep))
    chosen.unmatched = None if table.unmatched is None else table.unmatched[keep]
    chosen.aside |= {table.find(name) for name, values in where.items() if len(values) == 1}
    note = Note(
        f"where chose {chosen.length:,} of the {table.length:,} rows, by {listing(where)}.",
        "rows_chosen",
    )
    if id_name is not None and table.has(id_name):
        ids = cells.text(table.find(id_name))
        before, after = len(ids.unique()), len(ids.filter(mask).unique())
        if after < before < table.length:
            note += f" Of {before:,} ids, {before - after:,} have no such row."
    chosen.notes.append(note)
    return chosen


def same_endpoint(table: Table, schema: Schema) -> Table:
    """The rows that a fit's ``where`` asks for, as far as the table has those columns."""
    where = {name: values for name, values in schema.where.items() if table.has(name)}
    table.format = replace(table.format, where=where)
    return chosen_rows(table)


def _open_path(path: Path, form: Format, expected: Sequence[str]) -> Table:
    if path.is_dir():
        return _open_parquet(path, form, is_folder=True)
    with path.open("rb", buffering=0) as file:
        if file.seekable():
            if _is_parquet(file.read(5)):
                return _open_parquet(path, form)
            file.seek(0)
        raw = file.read()
    return _read_packed(raw, str(path), form, expected)


def _read_packed(raw: bytes, name: str, form: Format, expected: Sequence[str]) -> Table:
    if raw.startswith(_ZIP):
        member = _only_member(raw, name)
        if member is not None:
            raw = member
    for start, (kind, opener) in _PACKED.items():
        if re.match(start, raw):
            raw = _unpacked(raw, name, kind, opener)
    return _read_bytes(raw, name, form, expected)


def _is_parquet(start: bytes) -> bool:
    """PAR1 is also a gene's name, but in text a printable character follows it."""
    return start.startswith(b"PAR1") and not ord(" ") <= start[:5][-1] <= ord("~")


def _read_bytes(raw: bytes, name: str, form: Format, expected: Sequence[str]) -> Table:
    if raw.startswith(_ZIP):
        from ._excel import read_excel

        if _only_member(raw, name) is not None:
            raise InputError(f"{name} is an archive within an archive. Unpack it first.")
        return read_excel(raw, name, form, expected)
    if _is_parquet(raw):
        raise InputError(f"{name} holds Parquet, which is read from its own file. Unpack it first.")
    if package := package_of(raw):
        _refuse_names(form, name)
        return read_statistics(raw, package, name, form)
    for start, kind in _UNREAD.items():
        if re.match(start, raw[: 2**16]):
            raise InputError(f"{name} is {kind}")
    return read_delimited(raw, name, form, expected)


def _too_large(name: str) -> InputError:
    return InputError(
        f"{name} unpacks to more than {MAX_UNPACKED_BYTES / 2**30:g} GiB, which is the limit. "
        "Save the cohort as Parquet, which is streamed."
    )


def _unpacked(raw: bytes, name: str, kind: str, opener: Callable[..., Any]) -> bytes:
    try:
        # Measure first, keeping nothing, so that a refusal takes little memory.
        with opener(io.BytesIO(raw)) as file:
            while file.read(2**20):
                if file.tell() > MAX_UNPACKED_BYTES:
                    raise _too_large(name)
            file.seek(0)
            return file.read()
    except (OSError, EOFError, zlib.error, lzma.LZMAError) as error:
        raise InputError(f"{name} is a damaged or incomplete {kind} file: {error}.") from None


def _only_member(raw: bytes, name: str) -> bytes | None:
    """The one table in a zip archive, or None if the archive is a workbook."""
    try:
        archive = zipfile.ZipFile(io.BytesIO(raw))
        members = archive.infolist()
        if sum(member.file_size for member in members) > MAX_UNPACKED_BYTES:
            raise _too_large(name)
        if any(member.filename.startswith("xl/") for member in members):
            return None
        if "content.xml" in archive.namelist():
            raise InputError(f"{name} is an OpenDocument file. Save it as xlsx or CSV.")
        tables = [m.filename for m in members if not m.is_dir() and not _is_extra(m.filename)]
        if len(tables) != 1:
            raise InputError(
                f"{name} is a zip archive of {len(tables)} files ({listing(tables)}), not of one "
                "table. Unpack it first."
            )
        return archive.read(tables[0])
    except (zipfile.BadZipFile, zlib.error, EOFError):
        raise InputError(f"{name} is a damaged or incomplete xlsx or zip file.") from None
    except RuntimeError as error:  # a password, or a rare method of compression
        raise InputError(
            f"{name} cannot be unpacked here ({error!s:.100}). Unpack it first."
        ) from None


def _is_extra(member: str) -> bool:
    path = PurePosixPath(member.casefold())
    return path.name.startswith((".", "readme", "licen")) or path.parts[0] == "__macosx"
