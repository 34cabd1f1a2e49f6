"""The files of Stata, SPSS and SAS, read with pyreadstat."""

import io
import re
from typing import Any

import pandas as pd

from ..._errors import Caution, InputError, listing, require_extra
from .._schema import Format
from .._table import MAX_CELLS, MemoryTable, Table, as_column, check_columns
from ..columns._cells import label
from ..columns._markers import may_mean_missing

_STARTS = {
    "dta": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "sav": rb"\$FL[23]",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
}
_NAMES = {"dta": "Stata", "sav": "SPSS", "sas7bdat": "SAS", "xport": "SAS transport"}


def package_of(raw: bytes) -> str | None:
    return next((package for package, start in _STARTS.items() if re.match(start, raw)), None)


def read_statistics(raw: bytes, package: str, name: str, form: Format) -> Table:
    """A value that the file declares missing is missing, and value labels name categories."""
    library = require_extra("pyreadstat", "stats", f"Reading the {_NAMES[package]} file {name}")
    read = getattr(library, f"read_{package}")
    if package == "xport" and len(raw) % 80:
        raise InputError(f"{name} is cut short: a SAS transport file has records of 80 bytes.")
    try:
        _, meta = read(io.BytesIO(raw), metadataonly=True, encoding=form.encoding)
        check_columns(meta.number_columns, name)
        most = MAX_CELLS // max(meta.number_columns, 1)
        # A transport file states no number of rows, but its rows have one length.
        rows = meta.number_rows or len(raw) // max(sum(meta.variable_storage_width.values()), 1)
        if rows > most:
            raise InputError(f"{name} has more than {MAX_CELLS:,} cells. Save it as Parquet.")
        frame, meta = read(io.BytesIO(raw), encoding=form.encoding, dates_as_pandas_datetime=True)
    except (library.ReadstatError, library.PyreadstatError, UnicodeError, OverflowError) as error:
        is_encoding = "encod" in str(error) or isinstance(error, UnicodeError)
        hint = " Set encoding." if is_encoding else ""
        raise InputError(
            f"{name} cannot be read as a {_NAMES[package]} file: {error}.{hint}"
        ) from None
    columns = [as_column(column) for _, column in frame.items()]
    table = MemoryTable(name, list(frame.columns), columns, range(1, len(frame) + 1), form)
    for column, meanings in meta.variable_value_labels.items():
        _add_value_labels(table, column, frame[column], meanings)
    return table


def _add_value_labels(table: Table, name: str, values: pd.Series, meanings: dict[Any, str]) -> None:
    """Labels make a column categories if they cover it. Otherwise they may mark missing values."""
    codes = set(values.dropna()) - {""}
    labelled = codes & meanings.keys()
    if codes <= meanings.keys() or (codes <= {0, 1} and labelled):
        table.value_labels[table.find(name)] = {
            label(code): label(meanings.get(code, "")) or label(code) for code in sorted(codes)
        }
        return
    declared = {label(value) for value in table.format.na_values}
    doubtful = [
        code
        for code in labelled
        if may_mean_missing(meanings[code]) and label(code) not in declared
    ]
    if doubtful:
        named = listing(f"{label(code)} ({meanings[code]})" for code in doubtful)
        note = (
            f"In {name!r}, {named} is read as a value. If it means missing, list it in na_values."
        )
        table.notes.append(Caution(note))
