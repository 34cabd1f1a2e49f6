"""Opening a table. A file's first bytes say what it is, whatever it is called."""

import gzip
import io
import os
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from .._errors import InputError
from ._delimited import read_delimited
from ._parquet import ParquetTable
from ._schema import Format
from ._table import Table, frame_table

MAX_UNPACKED_BYTES = 2**31
_UNREAD = {
    b"\xd0\xcf\x11\xe0": "an old or password-protected Excel file",
    b"BZh91AY": "compressed with bzip2",
    b"\xfd7zXZ": "compressed with xz",
    b"\x28\xb5\x2f\xfd": "compressed with zstd",
}


def open_table(source: Any, form: Format, expected: Sequence[str]) -> Table:
    """A DataFrame, a file or a Parquet folder. ``expected`` names help to find the header."""
    if isinstance(source, pd.DataFrame):
        return frame_table(source, form)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A table must be a path or a DataFrame; got {type(source).__name__}.")
    path = Path(source).expanduser()
    try:
        table = _open_path(path, form, expected)
    except FileNotFoundError:
        where = "" if path.is_absolute() else f" Relative paths start from {Path.cwd()}."
        raise InputError(f"There is no file {path}.{where}") from None
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror or error}.") from None
    if not table.length:
        raise InputError(f"{path} has no rows below its header.")
    return table


def _open_path(path: Path, form: Format, expected: Sequence[str]) -> Table:
    if path.is_dir():
        return ParquetTable(path, form)
    with path.open("rb") as file:
        raw = file.read(5)
        if raw.startswith(b"PAR1") and not 32 <= raw[-1] < 127:  # PAR1 is also a gene's name
            return ParquetTable(path, form)
        raw += file.read()
    label = str(path)
    if raw.startswith(b"\x1f\x8b"):
        raw = _gunzip(raw, label)
    if raw.startswith(b"PK\x03\x04"):
        from ._excel import read_excel

        _check_workbook(raw, label)
        return read_excel(io.BytesIO(raw), label, form, expected)
    for start, kind in _UNREAD.items():
        if raw.startswith(start):
            raise InputError(f"{label} is {kind}. Save it as CSV, gzip, xlsx or Parquet.")
    return read_delimited(raw, label, form, expected)


def _too_large(label: str) -> InputError:
    return InputError(
        f"{label} unpacks to more than {MAX_UNPACKED_BYTES / 2**30:g} GiB, which is the limit. "
        "Save the cohort as Parquet, which is streamed."
    )


def _gunzip(raw: bytes, label: str) -> bytes:
    try:
        # Measure first, keeping nothing, so that a refusal takes little memory.
        with gzip.open(io.BytesIO(raw)) as file:
            while file.read(2**20):
                if file.tell() > MAX_UNPACKED_BYTES:
                    raise _too_large(label)
            file.rewind()
            return file.read()
    except (OSError, EOFError, zlib.error) as error:
        raise InputError(f"{label} is a damaged or incomplete gzip file: {error}.") from None


def _check_workbook(raw: bytes, label: str) -> None:
    try:
        members = zipfile.ZipFile(io.BytesIO(raw)).infolist()
    except zipfile.BadZipFile:
        raise InputError(f"{label} is a damaged or incomplete xlsx file.") from None
    if not any(member.filename.startswith("xl/") for member in members):
        raise InputError(f"{label} is a zip archive, not an xlsx workbook. Unpack it first.")
    if sum(member.file_size for member in members) > MAX_UNPACKED_BYTES:
        raise _too_large(label)
