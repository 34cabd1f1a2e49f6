"""Reading the time and event columns."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..._errors import Caution, InputError, listing
from .._schema import Label
from .._table import Table
from ._cells import Cells, is_text, label, looks_like_dates
from ._dates import are_packed_dates, read_dates
from ._markers import censoring_name_notes, may_mean_missing, means_death, means_no_event

_FLAGS = dict.fromkeys(("1", "true", "t", "yes", "y"), "1")
_FLAGS |= dict.fromkeys(("0", "false", "f", "no", "n"), "0")


class Events(NamedTuple):
    flags: np.ndarray
    """1, 0, or NaN where missing."""
    event_values: list[str] | None
    censored_values: list[str] | None
    notes: list[str]
    flag: str | None = None
    """Without ``event_values``, how the column spells an event."""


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
    shown = labels.spellings
    # A column with value labels may be described by them or by its codes.
    if not {*map(_folded, shown)} & {*map(_folded, event_values or ())} and (
        event_values or {*map(code, shown)} - {"0", "1"}
    ):
        labels = labels._replace(spellings=labels.stored)
    # F and N both say "no", but where a column has both, they are codes for two things.
    literal = {_folded(spelling) for spelling in labels.spellings}
    as_written = any(_folded(value) in literal for value in event_values or ())
    key = _folded if as_written else code
    codes = [key(spelling) for spelling in labels.spellings]
    counts = labels.counts()
    seen = listing((f"{value!r} ({count:,})" for value, count in sorted(counts.items())), most=12)
    marked = {"1"} if event_values is None else set(map(key, event_values))
    flags = labels.mapped((float(c in marked) for c in codes), np.nan)
    if event_values is None:
        if "cnsr" in name.casefold():
            raise InputError(
                f"In CDISC's {name!r}, 0 is the event and the other values are censoring. It holds "
                f"{seen}. Set event_values to 0, or to whatever marks an event here."
            )
        if not set(map(key, counts)) <= {"0", "1"}:
            raise InputError(
                f"Column {name!r} holds these values (and counts): {seen}. Say which of them mark "
                "an event with event_values; the others count as censored."
            )
        flag = next((s for s, c in zip(shown, codes, strict=True) if c == "1"), "1")
        notes = censoring_name_notes(name) or _event_notes(name, [flag])
        return Events(flags, None, None, notes, flag)
    events = [label(value) for value in event_values]
    censored = sorted(value for value in counts if key(value) not in marked)
    if censored_values is not None:
        if not set(map(key, counts)) <= marked | set(map(key, censored_values)):
            raise InputError(
                f"Column {name!r} holds {seen}, but in the fitted cohort {listing(events)} marked "
                f"an event and {listing(censored_values) or 'nothing'} censoring. Say which values "
                "mark an event here with event_values."
            )
        return Events(flags, events, censored, censored_notes(name, events, censored, counts))
    absent = listing(repr(value) for value in events if key(value) not in codes)
    if not marked & set(codes):
        raise InputError(f"event_values has {absent or 'nothing'}, but {name!r} holds {seen}.")
    notes = [f"event_values has {absent}, which {name!r} never holds."] if absent else []
    notes += _event_notes(name, [s for s, c in zip(shown, codes, strict=True) if c in marked])
    return Events(flags, events, censored, notes + censored_notes(name, events, censored, counts))


def _event_notes(name: str, marks: list[str]) -> list[str]:
    doubtful = listing(repr(mark) for mark in marks if means_no_event(mark))
    note = f"In {name!r}, {doubtful} was read as the event. If it is not, set event_values."
    return [Caution(note)] if doubtful else []


def censored_notes(
    name: str, events: list[str], censored: list[str], counts: Counter[str]
) -> list[str]:
    is_death = any(map(means_death, events))
    doubtful = {
        "If it means that the outcome is not known, list it in na_values.": [
            v for v in censored if may_mean_missing(v) or (v in ("9", "-1") and len(censored) > 1)
        ],
        "If it is an event too, add it to event_values.": [
            v for v in censored if is_death and means_death(v)
        ],
    }
    return [
        Caution(
            f"In {name!r}, {listing(f'{v!r} ({counts[v]:,})' for v in values)} counts as "
            f"censored. {advice}"
        )
        for advice, values in doubtful.items()
        if values
    ]


def read_times(cells: Cells, names: Sequence[str], *, are_dates: bool) -> np.ndarray:
    """From the first column that has a value. Among dates, the first column is the start."""
    columns = read_dates(cells, names) if are_dates else [_durations(cells, name) for name in names]
    time, *others = columns[are_dates:]
    for other in others:
        time = np.where(np.isnan(time), other, time)
    return time - columns[0] if are_dates else time


def _durations(cells: Cells, name: str) -> np.ndarray:
    column = cells.table.column(name)
    if cells.is_plain(name) or not (is_text(column) and looks_like_dates(cells.text(name, column))):
        advice = (
            "It must hold durations as plain numbers. List text that means missing in na_values."
        )
        time = cells.numbers(name, column, advice=advice).astype(np.float64, copy=False)
        if not are_packed_dates(time):
            return time
    raise InputError(
        f"Column {name!r} holds dates, but it must hold durations, such as the days from entry to "
        "the event or to the last contact. Or name two columns of dates as start and end."
    )


def refuse_negative(cells: Cells, name: str, values: np.ndarray, advice: str = "") -> None:
    if len(rows := np.flatnonzero(values < 0)):
        cited = cells.table.cite(rows, values[rows[:6]].tolist())
        raise InputError(f"Column {name!r} is negative in {cited}.{advice}")


def refuse_negative_times(cells: Cells, name: str, time: np.ndarray) -> None:
    refuse_negative(cells, name, time, " Correct it, or set drop_negative.")


def refuse_events_at_zero(
    table: Table, keep: np.ndarray, event: np.ndarray, time: np.ndarray
) -> None:
    if len(rows := np.flatnonzero(keep & (time == 0) & (event == 1))):
        raise InputError(
            f"An event at time 0 has no log time: {table.cite(rows)}. Set min_time to the least "
            "time that could have been recorded, such as half a day."
        )
