"""Reading the time and event columns."""

import re
from collections import Counter
from collections.abc import Callable, Sequence
from itertools import compress
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._errors import Caution, InputError, Note, code_of, counted, listing
from ...options._tables import Label
from .._table import Table
from ._cells import Cells, Labels, is_text, label, looks_like_dates
from ._dates import are_packed_dates, iso_day, read_dates
from ._markers import censoring_name_notes, may_mean_missing, means_death, means_no_event

_FLAGS = dict.fromkeys(("1", "true", "t", "yes", "y"), "1")
_FLAGS |= dict.fromkeys(("0", "false", "f", "no", "n"), "0")
# Among fewer rows, one time could be the sum of the others by chance.
_LEAST_TOTALLED_ROWS = 10
_NO_BOUND = {"+": r"(?i)^\s*\+?(inf|infinity|∞)\s*$", "-": r"(?i)^\s*[-−](inf|infinity|∞)\s*$"}


class Events(NamedTuple):
    flags: np.ndarray
    """1, 0, or NaN where missing."""
    event_values: list[str] | None
    censored_values: list[str] | None
    notes: list[str]
    flag: str | None = None
    """Without ``event_values``, how the column spells an event."""
    competing: np.ndarray | None = None
    """Like ``flags``."""
    competing_values: list[str] | None = None


def _folded(value: Label) -> str:
    return label(value).casefold()


def code(value: Label) -> str:
    """One spelling for all the ways of saying yes or no, which YAML does not keep apart."""
    return _FLAGS.get(_folded(value), _folded(value))


def _is_described_by_codes(labels: Labels, event_values: Sequence[Label] | None) -> bool:
    """A column with value labels may be described by them or by its codes."""
    if event_values:
        return set(map(_folded, labels.spellings)).isdisjoint(map(_folded, event_values))
    return not set(map(code, labels.spellings)) <= {"0", "1"}


def _comparison_key(
    labels: Labels, event_values: Sequence[Label] | None, match_case: bool
) -> Callable[[Label], str]:
    """F and N both say "no", but where a column has both, they are codes for two things."""
    if match_case and any(label(value) in labels.spellings for value in event_values or ()):
        return label
    literal = {_folded(spelling) for spelling in labels.spellings}
    as_written = any(_folded(value) in literal for value in event_values or ())
    return _folded if as_written else code


def _require_flags(name: str, counts: Counter[str], contents: str) -> None:
    """Without ``event_values``, a column must say yes or no, with yes for an event."""
    if "cnsr" in name.casefold():
        raise InputError(
            f"In CDISC's {name!r}, 0 is the event and the other values are censoring. It holds "
            f"{contents}. Set event_values to 0, or to whatever marks an event here."
        )
    if not set(map(code, counts)) <= {"0", "1"}:
        raise InputError(
            f"Column {name!r} holds these values (and counts): {contents}. Say which of them mark "
            "an event with event_values; the others count as censored."
        )


def read_events(
    cells: Cells,
    name: str,
    event_values: Sequence[Label] | None,
    censored_values: Sequence[str] | None = None,
) -> Events:
    """With ``censored_values``, as a fitted model has them, any third value is refused."""
    labels = cells.labels(name)
    shown = labels.spellings
    if _is_described_by_codes(labels, event_values):
        labels = labels._replace(spellings=labels.stored)
    key = _comparison_key(labels, event_values, cells.table.format.match_case)
    codes = [key(spelling) for spelling in labels.spellings]
    marked = {"1"} if event_values is None else set(map(key, event_values))
    is_event = [value in marked for value in codes]
    flags = labels.mapped(map(float, is_event), np.nan)
    shown_events = list(compress(shown, is_event))
    counts = labels.counts()
    entries = (f"{value!r} ({count:,})" for value, count in sorted(counts.items()))
    contents = listing(entries, most=12) or "no value"

    if event_values is None:
        _require_flags(name, counts, contents)
        flag = shown_events[0] if shown_events else "1"
        notes = censoring_name_notes(name) or _event_notes(name, [flag])
        return Events(flags, None, None, notes, flag)

    events = [label(value) for value in event_values]
    censored = sorted(value for value in counts if key(value) not in marked)
    if censored_values is not None:
        if not set(map(key, counts)) <= marked | set(map(key, censored_values)):
            raise InputError(
                f"Column {name!r} holds {contents}, but in the fitted cohort {listing(events)} "
                f"marked an event and {listing(censored_values) or 'nothing'} censoring. Say which "
                "values mark an event here with event_values."
            )
        return Events(flags, events, censored, censored_notes(name, events, censored, counts))

    absent = listing(repr(value) for value in events if key(value) not in codes)
    if not any(is_event):
        raise InputError(f"event_values has {absent or 'nothing'}, but {name!r} holds {contents}.")
    notes = (
        [Note(f"event_values has {absent}, which {name!r} never holds.", "unused_event_value")]
        if absent
        else []
    )
    notes += _event_notes(name, shown_events)
    return Events(flags, events, censored, notes + censored_notes(name, events, censored, counts))


def read_causes(
    cells: Cells,
    name: str,
    event_values: Sequence[Label] | None,
    censored_values: Sequence[str] | None,
    competing_values: Sequence[Label] | None,
    clock: Sequence[str] = (),
) -> Events:
    """``read_events`` for a column that may have competing events. The event is 1 by default.

    A column of the ``clock``, such as the date of death, marks an event wherever it has a value.
    """
    if name in clock:
        if event_values is not None or competing_values is not None:
            raise InputError(f"{name!r} is a time, so any value marks an event. Drop event_values.")
        is_blank = cells.text(name).is_null().to_numpy()
        return Events(1.0 - is_blank, None, None, [], "any value")
    if competing_values is None:
        return read_events(cells, name, event_values, censored_values)
    own = [label(value) for value in event_values or ["1"]]
    competitors = [label(value) for value in competing_values]
    if not competitors or not set(map(code, own)).isdisjoint(map(code, competitors)):
        raise InputError(
            f"competing_values must hold other values than the event's, {listing(own)}; got "
            f"{listing(competitors) or 'none'}."
        )
    either = read_events(cells, name, [*own, *competitors], censored_values)
    others = [*(either.censored_values or ()), *competitors]
    flags = read_events(cells, name, own, others).flags
    competing = either.flags - flags
    if censored_values is None and not (competing == 1).any():
        raise InputError(
            f"competing_values has {listing(competitors)}, which {name!r} never holds."
        )
    # This user knows the option, so the caution that names it becomes a plain note.
    notes = [Note(n) if code_of(n) == "several_censoring_codes" else n for n in either.notes]
    return Events(flags, own, either.censored_values, notes, None, competing, competitors)


def _event_notes(name: str, marks: list[str]) -> list[str]:
    doubtful = listing(repr(mark) for mark in marks if means_no_event(mark))
    note = Caution(
        f"In {name!r}, {doubtful} was read as the event. If it is not, set event_values.",
        "event_guessed",
    )
    return [note] if doubtful else []


def censored_notes(
    name: str, events: list[str], censored: list[str], counts: Counter[str]
) -> list[str]:
    """Cautions on values that count as censored, but look like a missing value or a death."""
    unknown_codes = ("9", "-1") if len(censored) > 1 else ()
    unknown = [value for value in censored if may_mean_missing(value) or value in unknown_codes]
    deaths = list(filter(means_death, censored)) if any(map(means_death, events)) else []
    notes: list[str] = []
    for values, advice in (
        (unknown, "If it means that the outcome is not known, list it in na_values."),
        (deaths, "If it is an event too, add it to event_values."),
    ):
        if values:
            named = listing(f"{value!r} ({counts[value]:,})" for value in values)
            notes.append(
                Caution(
                    f"In {name!r}, {named} counts as censored. {advice}", "doubtful_censoring_code"
                )
            )
    codes = [value for value in censored if value not in unknown and counts[value]]
    if len(codes) > 1 and "cnsr" not in name.casefold():
        named = listing(f"{value!r} ({counts[value]:,})" for value in codes)
        caution = Caution(
            f"In {name!r}, the censored rows have several codes: {named}. If one is an event that "
            "rules this one out, such as death from another cause, name it in competing_values. "
            "Otherwise the predicted risks are too high.",
            "several_censoring_codes",
        )
        notes.append(caution)
    return notes


def read_times(cells: Cells, names: Sequence[str], *, are_dates: bool) -> np.ndarray:
    """From the first column that has a value. Among dates, the first column is the start."""
    if are_dates:
        start, *ends = read_dates(cells, names).days
        return _first_present(ends) - start
    return _first_present([_durations(cells, name) for name in names])


def read_upper(cells: Cells, name: str, start: str | None) -> np.ndarray:
    """NaN where there is no bound, which may also be written as Inf. With ``start``, a date."""
    if start is not None:
        return read_times(cells, [start, name], are_dates=True)
    return read_bound(cells, name, "+")


def read_bound(cells: Cells, name: str, sign: str) -> np.ndarray:
    """Durations, with NaN for an infinity of this sign."""
    column = cells.table.column(name)
    if is_text(column):
        column = cells.text(name, column)
        is_open = pc.match_substring_regex(column, _NO_BOUND[sign])
    else:
        is_open = (
            pc.equal(column, float(f"{sign}inf")) if pa.types.is_floating(column.type) else None
        )
    if is_open is not None and pc.any(is_open).as_py():
        column = pc.if_else(is_open, None, column)
    elif sign == "-":
        return _durations(cells, name)
    return Cells(cells.table).numbers(name, column).astype(np.float64)


def both_times_notes(cells: Cells, names: Sequence[str], flags: np.ndarray) -> list[str]:
    """A list of times means the first with a value, but users give an event's bounds so too."""
    if len(names) != 2:
        return []
    first, second = (_durations(cells, name) for name in names)
    differ = (first != second) & ~np.isnan(first + second) & (flags == 1)
    if not differ.any():
        return []
    lower, upper = names if np.median((second - first)[differ]) > 0 else reversed(names)
    caution = Caution(
        f"{counted(int(differ.sum()), 'event')} have different times in {names[0]!r} and "
        f"{names[1]!r}, and the first counted. If an event is known only to lie between them, "
        f"give {lower!r} as time and {upper!r} as upper.",
        "two_times",
    )
    return [caution]


def totals_notes(table: Table, time: np.ndarray) -> list[str]:
    """A spreadsheet's row of totals would pass for a subject who lived very long."""
    if len(time) < _LEAST_TOTALLED_ROWS:
        return []
    for row, others in ((len(time) - 1, time[:-1]), (0, time[1:])):
        if time[row] > 0 and np.isclose(time[row], np.nansum(others), rtol=1e-3, atol=0):
            caution = Caution(
                f"The time in {table.row_name(row)} is the sum of all the others. If that is a row "
                "of totals, delete it.",
                "row_of_totals",
            )
            return [caution]
    return []


def until_cutoff(
    cells: Cells, names: Sequence[str], flags: np.ndarray, cutoff: Label
) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The events and the times, if follow-up closed at ``cutoff``; and notes.

    That is the end of a censored row that has none. An end on a later day is censored there.
    """
    (start, *ends), are_counts, _ = read_dates(cells, names)
    day = iso_day(str(cutoff))
    if are_counts:
        day = float(cutoff) if re.fullmatch(r"-?\d{1,5}(\.\d+)?", str(cutoff)) else None
    if day is None:
        wanted = "a count of days, as the dates are" if are_counts else "a date such as 2024-06-30"
        raise InputError(f"cutoff must be {wanted}; got {cutoff!r:.40}.")
    if len(late := np.flatnonzero(start >= day + 1)):
        raise InputError(
            f"Column {names[0]!r} comes after the cutoff, {cutoff}, in {cells.table.cite(late)}."
        )
    end = _first_present(ends)
    is_open, is_later = np.isnan(end) & (flags == 0), end >= day + 1
    note = Note(
        f"{counted(int(is_open.sum()), 'censored row')} without an end ran to {cutoff}.", "cutoff"
    )
    if is_later.any():
        events = counted(int((is_later & (flags == 1)).sum()), "event")
        note += f" {int(is_later.sum()):,} that ended later, with {events}, were censored there."
    end = np.where(is_open | is_later, np.maximum(day, start), end)
    return np.where(is_later, 0.0, flags), end - start, [note]


def _first_present(columns: list[np.ndarray]) -> np.ndarray:
    values, *others = columns
    for other in others:
        values = np.where(np.isnan(values), other, values)
    return values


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
    rows = np.flatnonzero(values < 0)
    if len(rows):
        cited = cells.table.cite(rows, values[rows[:6]].tolist())
        raise InputError(f"Column {name!r} is negative in {cited}.{advice}")


def refuse_negative_times(cells: Cells, name: str, time: np.ndarray) -> None:
    refuse_negative(cells, name, time, " Correct it, or set drop_negative.")


def refuse_events_at_zero(
    table: Table, keep: np.ndarray, event: np.ndarray, time: np.ndarray
) -> None:
    rows = np.flatnonzero(keep & (time == 0) & (event == 1))
    if len(rows):
        raise InputError(
            f"An event at time 0 has no log time: {table.cite(rows)}. Set min_time to the least "
            "time that could have been recorded, such as half a day. If times are completed "
            "units, such as whole months, analyze can take resolution instead."
        )
