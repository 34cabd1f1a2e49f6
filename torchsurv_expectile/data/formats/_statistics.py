"""The files of Stata, SPSS and SAS, read with pyreadstat, and their formats for dates.

pyreadstat knows the common ones. A column with any other stays a number, unless it is asked for as
a date.
"""

import codecs
import io
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ..._errors import Caution, InputError, Note, code_of, listing, require_extra
from ...options._tables import Format
from .._table import MAX_CELLS, MemoryTable, Table, as_column, check_columns
from ..columns._cells import label
from ..columns._markers import may_mean_missing
from ._encodings import likely_encodings

_STARTS = {
    "dta": rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01",
    "sav": rb"\$FL[23]",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
}
_NAMES = {"dta": "Stata", "sav": "SPSS", "sas7bdat": "SAS", "xport": "SAS transport"}
_ICONV_NAMES = {"mac-roman": "macintosh", "shift_jis": "shift_jis", "utf-8-sig": "utf-8"}
_FROM_1960 = -3_653
_FROM_1582 = -141_428
_SECONDS = 86_400
_SAS_DATES = (
    "DATE|DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYMON|MONYY|YYQ|WORDDAT|WEEKDAT|JULIAN|NLDATE|EURDF(?!DT)|"
    "[BE]8601DA|IS8601DA|MINGUO|NENGO"
)
_SAS_MOMENTS = "DATETIME|DATEAMPM|DT|MDYAMPM|NLDATM|EURDFDT|[BE]8601D[NTXZ]|IS8601D[NTZ]"


def package_of(raw: bytes) -> str | None:
    return next((package for package, start in _STARTS.items() if re.match(start, raw)), None)


def read_statistics(raw: bytes, package: str, name: str, form: Format) -> Table:
    """A value that the file declares missing is missing, and value labels name categories."""
    library = require_extra("pyreadstat", "stats", f"Reading the {_NAMES[package]} file {name}")
    read = getattr(library, f"read_{package}")
    if package == "xport" and len(raw) % 80:
        raise InputError(f"{name} is cut short: a SAS transport file has records of 80 bytes.")
    errors = library.ReadstatError, library.PyreadstatError, UnicodeError, OverflowError
    try:
        frame, meta, notes = _read_in_some_encoding(partial(_read, read, raw, name), form, errors)
    except errors as error:
        hint = " Set encoding." if _is_about_encoding(error) else ""
        raise InputError(
            f"{name} cannot be read as a {_NAMES[package]} file: {error}.{hint}"
        ) from None
    columns = [as_column(column) for _, column in frame.items()]
    table = MemoryTable(name, list(frame.columns), columns, range(1, len(frame) + 1), form)
    table.notes += [
        (Caution if isinstance(note, Caution) else Note)(note.format(name), code_of(note))
        for note in notes
    ]
    for column, shown_as in meta.original_variable_types.items():
        as_days = _day_counter(package, shown_as or "")
        if as_days is not None and frame[column].dtype.kind in "iuf":
            table.as_dates[table.find(column)] = as_days
    for column, meanings in meta.variable_value_labels.items():
        _add_value_labels(table, column, frame[column], meanings)
    return table


def _read(read: Any, raw: bytes, name: str, encoding: str | None) -> tuple[pd.DataFrame, Any]:
    _, meta = read(io.BytesIO(raw), metadataonly=True, encoding=encoding)
    check_columns(meta.number_columns, name)
    # A transport file states no number of rows, but its rows have one length.
    rows = meta.number_rows or len(raw) // max(sum(meta.variable_storage_width.values()), 1)
    if rows > MAX_CELLS // max(meta.number_columns, 1):
        raise InputError(f"{name} has more than {MAX_CELLS:,} cells. Save it as Parquet.")
    try:
        return read(io.BytesIO(raw), encoding=encoding, dates_as_pandas_datetime=True)
    except OverflowError:  # it takes the seconds of some formats, such as DTDATE, for days
        return read(io.BytesIO(raw), encoding=encoding, disable_datetime_conversion=True)


def _is_about_encoding(error: Exception) -> bool:
    return isinstance(error, UnicodeError) or bool(re.search("encod|character set", str(error)))


def _read_in_some_encoding(
    read: Callable[[str | None], tuple[pd.DataFrame, Any]],
    form: Format,
    errors: tuple[type[Exception], ...],
) -> tuple[pd.DataFrame, Any, list[str]]:
    """In the user's encoding, or the file's own, or else the one that its text looks like."""
    if form.encoding is not None:
        return *read(_for_iconv(form.encoding)), []
    try:
        frame, meta = read(None)
    except errors as error:
        if not _is_about_encoding(error):
            raise
        frame, meta = read("ISO-8859-1")  # it keeps every byte
        guess = (likely_encodings(_words(frame, meta, "latin-1")) or ["windows-1252"])[0]
        note = f"{{}} is not in the encoding that it states, so it was read as {guess}. "
        return *read(_for_iconv(guess)), [
            Note(note + "Set encoding if its labels look wrong.", "encoding")
        ]
    is_western = str(meta.file_encoding).casefold() in ("windows-1252", "iso-8859-1")
    if is_western and (guesses := likely_encodings(_words(frame, meta, "windows-1252"))):
        note = Note(
            f"The labels of {{}} look garbled. Set encoding, which may be {listing(guesses)}.",
            "encoding",
        )
        return frame, meta, [Caution(note)]
    return frame, meta, []


def _words(frame: pd.DataFrame, meta: Any, encoding: str) -> list[bytes]:
    """The file's names, labels and first cells of text that are not ASCII, as bytes again."""
    words = [*frame.columns, *meta.column_labels]
    for meanings in meta.variable_value_labels.values():
        words += meanings.values()
    words += (
        frame.head(1_000).select_dtypes(exclude=["number", "datetime"]).to_numpy().ravel().tolist()
    )
    foreign = (word for word in words if isinstance(word, str) and not word.isascii())
    return [word.encode(encoding, "replace") for word in dict.fromkeys(foreign)]


def _for_iconv(encoding: str) -> str:
    """pyreadstat takes iconv's names, which Python spells in other ways too."""
    try:
        name = codecs.lookup(encoding).name
    except LookupError:
        return encoding
    return _ICONV_NAMES.get(name, name.replace("_", "-"))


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
        note = Caution(
            f"In {name!r}, {named} is read as a value. If it means missing, list it in na_values.",
            "missing_marker",
        )
        table.notes.append(note)


def _counted(per_day: float, origin: int, values: np.ndarray) -> np.ndarray:
    return values / per_day + origin


def _periods(per_year: int, origin_year: int, values: np.ndarray) -> np.ndarray:
    """The first day of each of Stata's weeks, months, quarters, half-years or years."""
    years, periods = np.divmod(np.nan_to_num(values).clip(-1e6, 1e6).astype(int), per_year)
    months = 12 * (years + origin_year - 1970) + (periods * 12 // per_year if per_year <= 12 else 0)
    days = months.astype("M8[M]").astype("M8[D]").astype(float)
    return days + (7 * periods if per_year > 12 else 0) + 0 * values


_FORMATS = {
    "dta": {
        "%-?t?d": partial(_counted, 1, _FROM_1960),
        "%-?t[cC]": partial(_counted, 1_000 * _SECONDS, _FROM_1960),
        "%-?tw": partial(_periods, 52, 1960),
        "%-?tm": partial(_periods, 12, 1960),
        "%-?tq": partial(_periods, 4, 1960),
        "%-?th": partial(_periods, 2, 1960),
        "%-?ty": partial(_periods, 1, 0),
    },
    "sav": {"[AEJS]?DATE|MOYR|QYR|WKYR|YMDHMS": partial(_counted, _SECONDS, _FROM_1582)},
    "sas7bdat": {
        f"(?i){_SAS_MOMENTS}": partial(_counted, _SECONDS, _FROM_1960),
        f"(?i){_SAS_DATES}": partial(_counted, 1, _FROM_1960),
    },
}

_FORMATS["xport"] = _FORMATS["sas7bdat"]


def _day_counter(package: str, shown_as: str) -> Callable[[np.ndarray], np.ndarray] | None:
    """What turns such numbers into days from 1970, or None if the format is no date's."""
    formats = _FORMATS[package].items()
    return next((convert for start, convert in formats if re.match(start, shown_as)), None)
