"""Reading columns of dates as days."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import pyarrow as pa

from ..._errors import Caution, InputError
from .._table import Table
from ._cells import Cells, is_text, looks_numeric

_MOST_DAY_COUNT, _LONGEST_LIFE = 80_000, 36_525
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
    """NaN for a year that is a slip or a placeholder, such as 0217 or 9999."""
    dates = pd.to_datetime(dates, utc=True)
    seconds = (
        dates.where(dates.dt.year.between(1_700, 2_200)).dt.tz_localize(None).to_numpy("M8[ms]")
    )
    return (seconds - np.datetime64(0, "ms")) / np.timedelta64(1, "D")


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
    for form in _PLAIN + _ORDERS[day_first]:
        dates = pd.to_datetime(date, format=form, errors="coerce")
        if "%y" in form:  # follow-up has not ended in the future
            dates = dates.where(
                dates.dt.year <= pd.Timestamp.now().year + 1, dates - pd.DateOffset(years=100)
            )
        found.append(_days(dates) + hours)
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
    known = numbers[~np.isnan(numbers)]
    if (known > 1e7).any() and (known < 1e8).all():  # 20240131
        return None
    if (abs(known) > _MOST_DAY_COUNT).any() or (
        len(known) and ((known >= 1_900) & (known < 2_100)).all()
    ):
        raise InputError(
            f"Column {name!r} holds numbers such as {known.max():g}, which are neither whole dates "
            "nor counts of days. Write the dates as 2024-01-31, or give durations as time."
        )
    return numbers


def span_notes(table: Table, days: np.ndarray) -> list[str]:
    """Refuses spans that show the dates to have been misread."""
    if (backwards := np.flatnonzero(days < 0)).size > max(5, 0.2 * len(days)):
        raise InputError(
            f"The end comes before the start in {table.cite(backwards)}. Check their order, and "
            "write the dates as 2024-01-31: a year of two digits is taken to stand last."
        )
    long = np.flatnonzero(days > _LONGEST_LIFE)
    note = (
        f"Follow-up is over a century in {table.cite(long)}. List a placeholder date in na_values."
    )
    return [Caution(note)] * bool(len(long))
