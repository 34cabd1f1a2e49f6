"""Reading the time and event columns."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._errors import InputError, listing
from ._cells import Cells, is_text, label, looks_like_dates
from ._schema import Label

_FLAGS = dict.fromkeys(("1", "true", "t", "yes", "y"), "1")
_FLAGS |= dict.fromkeys(("0", "false", "f", "no", "n"), "0")


class Events(NamedTuple):
    flags: np.ndarray
    """1, 0, or NaN where missing."""
    event_values: list[str] | None
    censored_values: list[str] | None
    notes: list[str]


def _folded(value: Label) -> str:
    return label(value).casefold()


def code(value: Label) -> str:
    """One spelling for all the ways of saying yes or no, which YAML does not keep apart."""
    return _FLAGS.get(_folded(value), _folded(value))


def read_events(
    cells: Cells,
    name: str,
    event_values: Sequence[Label] | None,
    censored_values: Sequence[str] | None = None,
) -> Events:
    """With ``censored_values``, as a fitted model has them, any third value is refused."""
    labels = cells.labels(name)
    # F and N both say "no", but where a column has both, they are codes for two things.
    literal = {_folded(spelling) for spelling in labels.spellings}
    as_written = any(_folded(value) in literal for value in event_values or ())
    key = _folded if as_written else code
    codes = [key(spelling) for spelling in labels.spellings]
    counts: Counter[str] = Counter()
    for spelling, count in zip(labels.spellings, labels.counts().tolist(), strict=True):
        counts[spelling] += count
    seen = listing((f"{value!r} ({count:,})" for value, count in sorted(counts.items())), most=12)
    marked = {"1"} if event_values is None else set(map(key, event_values))
    flags = labels.mapped((float(c in marked) for c in codes), np.nan)
    if event_values is None:
        if not set(codes) <= {"0", "1"}:
            raise InputError(
                f"Column {name!r} holds these values (and counts): {seen}. Say which of them mark "
                "an event with event_values; the others count as censored."
            )
        return Events(flags, None, None, [])
    events = [label(value) for value in event_values]
    censored = sorted(value for value in counts if key(value) not in marked)
    if censored_values is not None:
        if not set(codes) <= marked | set(map(key, censored_values)):
            raise InputError(
                f"Column {name!r} holds {seen}, but in the fitted cohort {listing(events)} marked "
                f"an event and {listing(censored_values) or 'nothing'} censoring. Say which values "
                "mark an event here with event_values."
            )
        return Events(flags, events, censored, [])
    absent = listing(repr(value) for value in events if key(value) not in codes)
    if not marked & set(codes):
        raise InputError(f"event_values has {absent or 'nothing'}, but {name!r} holds {seen}.")
    notes = [f"event_values has {absent}, which {name!r} never holds."] if absent else []
    return Events(flags, events, censored, notes)


def read_times(cells: Cells, name: str) -> np.ndarray:
    column = cells.table.column(name)
    if not (is_text(column) and looks_like_dates(cells.text(name, column))):
        advice = "It must hold durations as plain numbers."
        time = cells.numbers(name, column, advice=advice).astype(np.float64, copy=False)
        if not _are_packed_dates(time):
            refuse_negative(cells, name, time)
            return time
    raise InputError(
        f"Column {name!r} holds dates, but it must hold durations, such as the days from entry to "
        "the event or to the last contact."
    )


def _are_packed_dates(time: np.ndarray) -> bool:
    """Dates written as 20240131."""
    if (time < 19_000_101).any() or not len(known := time[~np.isnan(time)]):
        return False
    day, month = known % 100, known // 100 % 100
    return bool(((known < 22e6) & (day >= 1) & (day <= 31) & (month >= 1) & (month <= 12)).all())


def refuse_negative(cells: Cells, name: str, values: np.ndarray) -> None:
    if len(rows := np.flatnonzero(values < 0)):
        cited = cells.table.cite(rows, values[rows[:6]].tolist())
        raise InputError(f"Column {name!r} is negative in {cited}.")
