"""A table's columns other than its features: the outcome, the study's design and the id."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from .._errors import Caution, InputError, Note, counted
from .._support import COMPETING, INTERVAL_CENSORING, require_supported
from ..censoring._outcome import (
    CENSORED_WITHIN,
    LABEL_COLUMNS,
    Outcome,
    enters_late,
    is_censored_within,
)
from ..options._tables import Roles
from ._arrays import RaisedTimes
from ._imputations import read_stack, stack_notes
from ._start_stop import checked_subjects
from .columns._cells import MAX_LEVELS, Cells
from .columns._dates import span_notes
from .columns._gaps import Gaps
from .columns._ids import blank_id_notes, repeated_ids, start_column
from .columns._outcomes import (
    Events,
    both_times_notes,
    read_bound,
    read_causes,
    read_events,
    read_times,
    read_upper,
    refuse_events_at_zero,
    refuse_negative,
    refuse_negative_times,
    totals_notes,
    until_cutoff,
)

_MANY_NEGATIVE = 0.05  # a share of the rows
_CUTOFF_REMEDY = " If those still followed have no end, give the date of the cut-off as cutoff."


def _start_stop_caution(start: str) -> str:
    return Caution(
        f"These look like start-stop rows: {start!r} is where the id's earlier row ended. Name it "
        "in entry. Without that each row counts from time 0, which biases the fit.",
        "start_stop_rows",
    )


class OutcomeColumns:
    """It drops the rows that lack one of them from ``gaps``, and adds to ``notes``."""

    def __init__(
        self,
        cells: Cells,
        roles: Roles,
        gaps: Gaps,
        notes: list[str],
        censored_values: Sequence[str] | None,
    ) -> None:
        self._cells = cells
        self._table = table = cells.table
        self._roles = roles
        self._gaps = gaps
        self._notes = notes
        self.clock = [table.find(name, "time column") for name in roles.clock]
        given = {"event": roles.event, "id": roles.id, **roles.columns}
        self.named = {k: table.find(v, f"{k} column") for k, v in given.items() if v is not None}
        """The column of each role but the time."""
        ends = self.clock[roles.start is not None :]
        can_be_blank = len(ends) > 1 or roles.cutoff is not None
        if (event := self.named.get("event")) in self.clock and not (
            can_be_blank and event == ends[0]
        ):
            raise InputError(
                f"time and event both name the column {event!r}. If a value there marks an event, "
                "name it first, and then the column or the cutoff that ends the others' follow-up."
            )
        self.values: dict[str, np.ndarray] = {}
        """Each field of the outcome, for all the table's rows."""
        self.labels: dict[str, list[str]] = {}
        self.events: Events | None = None
        self.repeats_note: str | None = None
        self.originals = 0
        """In a stack of imputations, the rows that they replace."""
        if "imputation" in self.named:
            self.values["imputation"], is_replaced = read_stack(cells, self.named["imputation"])
            self.originals = int(is_replaced.sum())
            gaps.set_apart("", is_replaced)
        else:
            notes += stack_notes(table)
        if roles.event is not None or ("upper" in roles.columns and self.clock):
            self._read_events_and_times(censored_values)
        self._read_optional()

    def _read_events_and_times(self, censored_values: Sequence[str] | None) -> None:
        cells, roles, clock = self._cells, self._roles, self.clock
        are_dates = roles.start is not None
        name = f"{' or '.join(clock[1:])} - {clock[0]}" if are_dates else " or ".join(clock)
        if "upper" in self.named and len(clock) == 1:
            time = read_bound(cells, clock[0], "-")
        else:
            time = read_times(cells, clock, are_dates=are_dates)
        upper = None
        if "upper" in self.named:
            has_competing = roles.competing_values is not None or "competing" in self.named
            others = {"cutoff": roles.cutoff is not None, "resolution": roles.resolution}
            require_supported(
                {"upper": True, INTERVAL_CENSORING: True, COMPETING: has_competing} | others
            )
            upper = read_upper(cells, self.named["upper"], clock[0] if are_dates else None)
            time = np.where(np.isnan(time) & ~np.isnan(upper), 0, time)
            self.values["upper"] = upper
        flags, competing = self._read_causes(censored_values, upper)
        if upper is None and not are_dates:
            self._notes += both_times_notes(cells, clock, flags)
        self._notes += totals_notes(self._table, time)
        has_ended = flags if competing is None else np.maximum(flags, competing)
        if roles.cutoff is not None:
            has_ended, time, notes = until_cutoff(cells, clock, has_ended, roles.cutoff)
            self._notes += notes
        self.values |= {"time": time, "event": flags * has_ended}
        if competing is not None:
            self.values["competing"] = competing * has_ended
        remedy = _CUTOFF_REMEDY if are_dates and roles.cutoff is None else ""
        event_name = self.named.get("event") or self.named["upper"]
        self._gaps.drop_outcome(event_name, has_ended, name, time, remedy)
        if are_dates:
            self._notes += span_notes(self._table, time)
        if not roles.drop_negative:
            refuse_negative_times(cells, name, time)
        elif len(negative := np.flatnonzero(time < 0)):
            self._gaps.set_apart("A negative time", time < 0)
            note = Note(
                f"Dropped {counted(len(negative), 'row')} with a negative time: "
                f"{self._table.cite(negative)}.",
                "negative_times",
            )
            is_many = len(negative) > _MANY_NEGATIVE * len(time)
            self._notes.append(Caution(note) if is_many else note)

    def _read_causes(
        self, censored_values: Sequence[str] | None, upper: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray | None]:
        """Flags for the event, and for any competing one."""
        roles, named = self._roles, self.named
        if "event" not in named:
            assert upper is not None
            return 1.0 * ~np.isnan(upper), None
        values = roles.event_values, censored_values, roles.competing_values
        self.events = read_causes(self._cells, named["event"], *values, clock=self.clock)
        self._notes += self.events.notes
        if "competing" in named:
            return self.events.flags, read_events(self._cells, named["competing"], None).flags
        return self.events.flags, self.events.competing

    def _read_optional(self) -> None:
        cells, values = self._cells, self.values
        for role in [role for role in self._roles.columns if role not in values]:
            name = self.named[role]
            if role in LABEL_COLUMNS:
                labels = cells.labels(name, most=None if role == "cluster" else MAX_LEVELS)
                keys = [self._table.key(spelling) for spelling in labels.spellings]
                self.labels[role] = sorted(set(keys))
                places = {key: k for k, key in enumerate(self.labels[role])}
                values[role] = labels.mapped(map(places.__getitem__, keys), np.nan)
            else:
                values[role] = cells.numbers(name)
                refuse_negative(cells, name, values[role])
            self._gaps.drop(name, np.isnan(values[role]))
        if "entry" in values:
            self._notes += self._gaps.drop_without_follow_up(self.named["entry"], values["entry"])

    def cluster_by_id(self) -> bool:
        """Whether ids repeat and now are the clusters. Call it once all rows have been dropped."""
        if "id" not in self.named:
            return False
        self._notes += blank_id_notes(self._cells, self.named["id"])
        as_clusters = "cluster" not in self.values
        keep = self._gaps.keep
        numbers = self.values.get("imputation")
        if numbers is not None:  # every id is in each imputation, so one of them tells
            keep = keep & np.isin(numbers, [0, numbers.max()])
        repeats = repeated_ids(self._cells, self.named["id"], keep, as_clusters=as_clusters)
        if repeats is None:
            return False
        self.repeats_note = repeats.note
        if "entry" in self.values:
            self.values["subject"] = repeats.clusters
            self.labels["subject"] = []
        elif "time" in self.values:
            start = start_column(self._cells, repeats.clusters, self.values["time"], keep)
            self.repeats_note = repeats.note if start is None else _start_stop_caution(start)
        self._notes.append(self.repeats_note)
        if as_clusters:
            self.values["cluster"] = repeats.clusters
            self.labels["cluster"] = []
        return as_clusters

    def take_outcome(self) -> Outcome:
        """The outcome of the usable rows. It can be taken once: a large cohort needs the room."""
        values, keep, min_time = self.values, self._gaps.keep, self._roles.min_time
        resolution = self._roles.resolution
        if "upper" in values:
            self._check_bounds()
        if min_time is None and resolution is None:
            has_ended = values["event"] + values.get("competing", 0)
            latest = np.fmax(values["time"], values.get("upper", 0))
            refuse_events_at_zero(self._table, keep, has_ended, latest)
        if "entry" in values:
            late = np.flatnonzero(keep & enters_late(values["entry"], values["time"]))
            if len(late):
                raise InputError(
                    f"Column {self.named['entry']!r} must come before the time, on the same clock, "
                    f"but does not in {self._table.cite(late)}."
                )
        kept = self.take()
        codes = {role: kept.pop(role).long() for role in self.labels}
        outcome = Outcome.checked(**kept, min_time=min_time, resolution=resolution)
        if outcome.upper is None:
            raised = RaisedTimes.of(kept["event"], kept["time"], min_time)
            self._notes += raised.notes(outcome, min_time)
        return self.with_checked_subjects(replace(outcome, **codes))

    def with_checked_subjects(self, outcome: Outcome) -> Outcome:
        """For the outcome of the usable rows. Start-stop rows need no caution on their ids."""
        keep = self._gaps.keep
        outcome, notes = checked_subjects(
            outcome, lambda rows: self._table.cite(np.flatnonzero(keep)[rows])
        )
        if outcome.subject is not None and self.repeats_note is not None:
            self._notes.remove(self.repeats_note)
            self.repeats_note = None
        self._notes += notes
        return outcome

    def _check_bounds(self) -> None:
        event, time, upper = (self.values[role] for role in ("event", "time", "upper"))
        faults = {
            f"Column {self.named['upper']!r} must not come before the time": upper < time,
            CENSORED_WITHIN: is_censored_within(event, time, upper),
        }
        for fault, is_so in faults.items():
            if len(rows := np.flatnonzero(is_so & self._gaps.keep)):
                raise InputError(f"{fault}: {self._table.cite(rows)}.")

    def take(self) -> dict[str, Any]:
        values, self.values = self.values, {}
        return {role: torch.from_numpy(column[self._gaps.keep]) for role, column in values.items()}
