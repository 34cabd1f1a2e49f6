"""Reading columns of dates as days."""

import re
from collections.abc import Sequence
from datetime import date
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa

from ..._errors import Caution, InputError, Note, listing
from .._table import Table
from ._cells import Cells, Labels, is_text, looks_numeric

_MOST_DAY_COUNT = 80_000
_CENTURY_DAYS = 36_525
_TIME_OF_DAY = r"[ T:]+(\d\d?:\d\d(?::[\d.]+)?(?: ?[AaPp][Mm])?)$"
_ZONED = re.compile(r"^(.{8,12}[ T]\d\d:\d\d[\d:.]{0,13}) ?(Z|UTC|[+-]\d\d(?::?\d\d)?)$")
# The forms in which the day cannot be taken for the month.
_PLAIN = [
    "%Y-%m-%d",
    "%Y%m%d",
    *("%d%b%Y", "%d%b%y", "%d%B%Y", "%d%B%y"),
    *("%d-%b-%Y", "%d-%b-%y", "%d-%B-%Y", "%d-%B-%y"),
    "%b-%d-%Y",
    "%B-%d-%Y",
]
_DAY_FIRST = ["%d-%m-%Y", "%d-%m-%y"]
_MONTH_FIRST = ["%m-%d-%Y", "%m-%d-%y"]

_Reading = dict[str, np.ndarray]
"""For each column, the days that its spellings stand for under one order of day and month."""


def are_packed_dates(values: np.ndarray) -> bool:
    """Dates written as 20240131."""
    if (values < 19_000_101).any():
        return False
    known = values[~np.isnan(values)]
    if not len(known):
        return False
    day = known % 100
    month = known // 100 % 100
    is_date = (known < 22_000_000) & (day >= 1) & (day <= 31) & (month >= 1) & (month <= 12)
    return bool(is_date.all())


def _days(dates: pd.Series) -> np.ndarray:
    """NaN for a year that is a slip or a placeholder, such as 0217 or 9999."""
    dates = pd.to_datetime(dates, utc=True)
    plausible = dates.where(dates.dt.year.between(1_700, 2_200))
    moments = plausible.dt.tz_localize(None).to_numpy("M8[ms]")
    return (moments - np.datetime64(0, "ms")) / np.timedelta64(1, "D")


def _parsed(spellings: Sequence[str], day_first: bool) -> np.ndarray:
    """Days, or NaN. A column has one form: a spreadsheet that converts some cells swaps them."""
    text = pd.Series(spellings, dtype=object)
    is_whole = text.str.match(r"\d{4}-\d\d-\d\d")  # ISO 8601 would also take a bare year
    iso = _days(pd.to_datetime(text.where(is_whole), format="ISO8601", errors="coerce", utc=True))
    if not np.isnan(iso).any():
        return iso
    clock = "1970-01-01 " + text.str.extract(_TIME_OF_DAY)[0].fillna("0:00")
    hours = _days(pd.to_datetime(clock, format="mixed", errors="coerce"))
    day = text.str.replace(_TIME_OF_DAY, "", regex=True).str.replace(r"[-/., ]+", "-", regex=True)
    attempts = [iso]
    for form in _PLAIN + (_DAY_FIRST if day_first else _MONTH_FIRST):
        dates = pd.to_datetime(day, format=form, errors="coerce")
        if "%y" in form:  # follow-up has not ended in the future
            is_past = dates.dt.year <= pd.Timestamp.now().year + 1
            dates = dates.where(is_past, dates - pd.DateOffset(years=100))
        attempts.append(_days(dates) + hours)
    return min(attempts, key=lambda days: np.isnan(days).sum())


class Dates(NamedTuple):
    days: list[np.ndarray]
    """For each column, with NaN where it is missing."""
    are_counts: bool
    """Whether they count from an unknown origin, and not from 1970."""
    day_first: bool | None
    """None if the order was neither given nor needed."""


def read_dates(cells: Cells, names: Sequence[str]) -> Dates:
    """All the columns have one order of day and month."""
    table = cells.table
    typed = {
        n: table.as_dates[n](cells.numbers(n).astype(float)) for n in names if n in table.as_dates
    }
    counts = {n: c for n in names if n not in typed and (c := _day_counts(cells, n)) is not None}
    dated = [name for name in names if name not in counts]
    plain = [name for name in counts if not np.isnan(counts[name]).all()]
    if dated and plain:
        raise InputError(f"Column {dated[0]!r} holds dates, but {plain[0]!r} holds plain numbers.")

    labels = {name: cells.labels(name, most=None) for name in dated if name not in typed}
    spellings = _on_one_clock(cells, labels, has_plain_dates=bool(typed))
    orders = [True, False] if table.format.day_first is None else [table.format.day_first]
    readings = [{n: _parsed(spellings[n], order) for n in labels} for order in orders]
    unread = [_count_unread(reading) for reading in readings]
    chosen = int(np.argmin(unread))
    best, competitor = readings[chosen], readings[-1 - chosen]
    day_first = orders[chosen] if len(set(unread)) == len(orders) else None
    _refuse_unread(table, labels, best)
    if not _count_unread(competitor):
        _refuse_ambiguous(labels, best, competitor)
    days = typed | {name: labels[name].mapped(best[name], np.nan) for name in labels}
    if markers := [str(value) for value in table.format.na_values]:
        placeholders = [day for marker in markers if (day := iso_day(marker)) is not None]
        days = {n: np.where(np.isin(np.floor(d), placeholders), np.nan, d) for n, d in days.items()}
    return Dates([(days | counts)[name] for name in names], not dated, day_first)


def iso_day(text: str) -> float | None:
    """The days from 1970 to a date such as 2024-06-30, or None for any other text."""
    try:
        return float((date.fromisoformat(text) - date(1970, 1, 1)).days)
    except ValueError:
        return None


def _on_one_clock(
    cells: Cells, labels: dict[str, Labels], *, has_plain_dates: bool
) -> dict[str, list[str]]:
    """Where only some columns have a time zone, the others are taken to be in that zone too."""
    spellings = {name: labels[name].spellings for name in labels}
    zones = {
        name: sorted({match[2] for match in map(_ZONED.fullmatch, spellings[name]) if match})
        for name in labels
    }
    if has_plain_dates or any(spellings[name] and not zones[name] for name in labels):
        for name in filter(zones.__getitem__, labels):
            spellings[name] = [_ZONED.sub(r"\1", spelling) for spelling in spellings[name]]
            zone = getattr(cells.table.column(name).type, "tz", None) or listing(zones[name])
            cells.remarks[name] = Note(
                f"Column {name!r} has the time zone {'UTC' if zone == 'Z' else zone}, so the dates "
                "without one were taken to be in that zone too.",
                "time_zone",
            )
    return spellings


def _count_unread(reading: _Reading) -> int:
    return sum(np.isnan(days).sum() for days in reading.values())


def _refuse_unread(table: Table, labels: dict[str, Labels], reading: _Reading) -> None:
    for name, days in reading.items():
        rows = np.flatnonzero(labels[name].mapped(np.isnan(days), False))
        if len(rows):
            values = [labels[name].spellings[code] for code in labels[name].codes[rows[:6]]]
            raise InputError(
                f"Column {name!r} must hold whole dates in one form, but has other text in "
                f"{table.cite(rows, values)}. Correct it, or list it in na_values if it means "
                "missing."
            )


def _refuse_ambiguous(labels: dict[str, Labels], reading: _Reading, competitor: _Reading) -> None:
    for name, days in reading.items():
        differing = np.flatnonzero(days != competitor[name])
        if len(differing):
            raise InputError(
                f"In {name!r}, {labels[name].spellings[differing[0]]!r} could have the day or "
                "the month first, and no date tells. Set day_first to true or false."
            )


def _day_counts(cells: Cells, name: str) -> np.ndarray | None:
    """The column, if it already counts days from some origin, as a spreadsheet's dates do."""
    column = cells.table.column(name)
    if is_text(column) and not pa.types.is_duration(column.type):
        text = cells.text(name, column)
        present = len(text) - text.null_count
        if present and 2 * looks_numeric(text).sum() <= present:
            return None
    numbers = cells.numbers(name, column).astype(np.float64)
    known = numbers[~np.isnan(numbers)]
    if (known > 1e7).any() and (known < 1e8).all():  # 20240131
        return None
    are_years = len(known) > 0 and ((known >= 1_900) & (known < 2_100)).all()
    if are_years and (known % 1 == 0).all():  # 2009.01 may be a month, which must not be subtracted
        raise InputError(
            f"Column {name!r} holds calendar years, such as {known.max():g}, but start and end "
            "need whole dates. Add a column of the end's year less the start's, and name it as "
            "time. If that is often 0, set min_time to 0.5 too."
        )
    if are_years or (abs(known) > _MOST_DAY_COUNT).any():
        raise InputError(
            f"Column {name!r} holds numbers such as {known.max():g}, which are neither whole dates "
            "nor counts of days. Write the dates as 2024-01-31, or give durations as time."
        )
    return numbers


def span_notes(table: Table, days: np.ndarray) -> list[str]:
    """Refuses spans that show the dates to have been misread."""
    backwards = np.flatnonzero(days < 0)
    if len(backwards) > max(5, 0.2 * len(days)):
        raise InputError(
            f"The end comes before the start in {table.cite(backwards)}. Check their order, and "
            "write the dates as 2024-01-31: a year of two digits is taken to stand last."
        )
    long = np.flatnonzero(days > _CENTURY_DAYS)
    note = Caution(
        f"Follow-up is over a century in {table.cite(long)}. List a placeholder date in na_values.",
        "very_long_follow_up",
    )
    return [note] if len(long) else []
