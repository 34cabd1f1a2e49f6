"""Reading columns of dates as days."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from .._errors import InputError
from ._cells import Cells, is_text, looks_numeric

_EPOCH, _DAY = pd.Timestamp(0, tz="UTC"), pd.Timedelta(days=1)
_TIME_OF_DAY = r"[ T:]+(\d\d?:\d\d(?::[\d.]+)?(?: ?[AaPp][Mm])?)$"
_PLAIN = [
    "%Y-%m-%d",
    "%Y%m%d",
    *(f"%d{gap}{m}{gap}{y}" for gap in ("", "-") for m in ("%b", "%B") for y in ("%Y", "%y")),
    "%b-%d-%Y",
    "%B-%d-%Y",
]
_ORDERS = {True: ["%d-%m-%Y", "%d-%m-%y"], False: ["%m-%d-%Y", "%m-%d-%y"]}


def are_packed_dates(values: np.ndarray) -> bool:
    """Dates written as 20240131."""
    if (values < 19_000_101).any() or not len(known := values[~np.isnan(values)]):
        return False
    day, month = known % 100, known // 100 % 100
    return bool(((known < 22e6) & (day >= 1) & (day <= 31) & (month >= 1) & (month <= 12)).all())


def _days(dates: pd.Series) -> np.ndarray:
    return ((pd.to_datetime(dates, utc=True) - _EPOCH) / _DAY).to_numpy(float, na_value=np.nan)


def _parsed(spellings: Sequence[str], day_first: bool) -> np.ndarray:
    """Days, or NaN. A column has one form: a spreadsheet that converts some cells swaps them."""
    text = pd.Series(spellings, dtype=object)
    is_whole = text.str.match(r"\d{4}-\d\d-\d\d")  # ISO 8601 would also take a bare year
    found = [
        _days(pd.to_datetime(text.where(is_whole), format="ISO8601", errors="coerce", utc=True))
    ]
    if not np.isnan(found[0]).any():
        return found[0]
    clock = "1970-01-01 " + text.str.extract(_TIME_OF_DAY)[0].fillna("0:00")
    hours = _days(pd.to_datetime(clock, format="mixed", errors="coerce"))
    date = text.str.replace(_TIME_OF_DAY, "", regex=True).str.replace(r"[-/., ]+", "-", regex=True)
    # A two-digit year at the front, as in 20-03-04, must not pass for the year 20.
    for form in _PLAIN + _ORDERS[day_first]:
        days = _days(pd.to_datetime(date, format=form, errors="coerce")) + hours
        found.append(np.where(days > -200 * 365, days, np.nan))
    return min(found, key=lambda days: np.isnan(days).sum())


def read_dates(cells: Cells, names: Sequence[str]) -> list[np.ndarray]:
    """Each column as days, NaN where missing. All have one order of day and month."""
    table, given = cells.table, cells.table.format.day_first
    counted = {name: numbers for name in names if (numbers := _day_counts(cells, name)) is not None}
    dated = [name for name in names if name not in counted]
    if dated and (plain := [name for name in counted if not np.isnan(counted[name]).all()]):
        raise InputError(f"Column {dated[0]!r} holds dates, but {plain[0]!r} holds plain numbers.")
    labels = {name: cells.labels(name, most=None) for name in dated}
    readings = [
        {name: _parsed(own.spellings, order) for name, own in labels.items()}
        for order in ([True, False] if given is None else [given])
    ]
    readings.sort(key=lambda reading: sum(np.isnan(days).sum() for days in reading.values()))
    for name, days in readings[0].items():
        if len(rows := np.flatnonzero(labels[name].mapped(np.isnan(days), False))):
            values = [labels[name].spellings[code] for code in labels[name].codes[rows[:6]]]
            raise InputError(
                f"Column {name!r} must hold whole dates in one form, but has other text in "
                f"{table.cite(rows, values)}. Correct it, or list it in na_values if it means "
                "missing."
            )
    if not any(np.isnan(days).any() for days in readings[-1].values()):
        for name, days in readings[0].items():
            if len(differs := np.flatnonzero(days != readings[-1][name])):
                raise InputError(
                    f"In {name!r}, {labels[name].spellings[differs[0]]!r} could have the day or "
                    "the month first, and no date tells. Set day_first to true or false."
                )
    return [counted[n] if n in counted else labels[n].mapped(readings[0][n], np.nan) for n in names]


def _day_counts(cells: Cells, name: str) -> np.ndarray | None:
    """The column, if it already counts days from some origin, as a spreadsheet's dates do."""
    column = cells.table.column(name)
    if is_text(column) and not pa.types.is_duration(column.type):
        text = cells.text(name, column)
        if (present := len(text) - text.null_count) and 2 * looks_numeric(text).sum() <= present:
            return None
    numbers = cells.numbers(name, column).astype(np.float64)
    return None if are_packed_dates(numbers) else numbers
