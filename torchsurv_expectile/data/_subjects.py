"""The rows that an adjusted result averages over: their features, design, outcome and subgroups."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._errors import InputError, Note, counted, listing, warn
from .._tensors import CPU
from ..censoring._outcome import Outcome, has_no_follow_up
from ..options._tables import names_in
from ._frames import with_gaps
from ._schema import Schema
from ._start_stop import is_start_stop, joined_rows, until_next_visit
from ._table import Table
from .columns._cells import Cells, is_text
from .columns._ids import id_codes
from .columns._outcomes import read_causes, read_events, read_times, until_cutoff
from .formats._files import same_endpoint
from .formats._join import merged_rows

_MOST_SUBGROUPS = 20
_ALL = slice(None)


class Subjects(NamedTuple):
    features: Tensor
    """Shape (n, p), before any formula."""
    outcome: Outcome
    """Without ``has_outcome``, only its case weights and clusters mean anything."""
    has_outcome: bool
    by: str | None
    groups: list[tuple[Any, Tensor | slice]]
    """Each subgroup's label and rows; without ``by``, one of all the rows."""


def holds_outcome(table: Table | None, schema: Schema) -> bool:
    """Whether it has the columns that the fit took its events and times from."""
    names = [*_clock(schema), schema.event or schema.design_columns.get("upper")]
    return table is not None and len(names) > 1 and all(name and table.has(name) for name in names)


def as_fitted(table: Table, schema: Schema) -> Table:
    """The rows of the fit's endpoint, merged if the fit's were."""
    table = same_endpoint(table, schema)
    is_merged = schema.merge_rows and table.has(schema.id or "")
    return merged_rows(table, schema.id) if is_merged else table


def _clock(schema: Schema) -> list[str]:
    return [name for part in (schema.start, schema.end, schema.time) for name in names_in(part)]


class SubjectReader:
    """Reads one value for each row, given as an array or as the name of a column of ``table``."""

    def __init__(
        self,
        features: Tensor,
        table: Table | None,
        schema: Schema,
        *,
        among: np.ndarray | None = None,
        ignored: int = 0,
    ) -> None:
        """Only the rows in ``among`` count. So many last columns do not tell rows apart."""
        self._among = among
        self._telling = features.shape[1] - ignored
        self._features = features
        self._table = table
        self._cells = None if table is None else Cells(table)
        self._schema = schema

    def read(
        self,
        given: dict[str, Any],
        by: Any,
        *,
        with_outcome: bool,
        most_groups: int | None = _MOST_SUBGROUPS,
    ) -> Subjects:
        """``given`` has event, time, entry, case_weights and cluster; None is the fit's column."""
        columns = self._design(given, with_outcome=with_outcome)
        if with_outcome:
            columns |= self._event_and_time(given["event"], given["time"])
            if (competing := self._competing(given.get("competing"))) is not None:
                columns["competing"] = competing
        if by is not None:
            columns["by"], labels = self._subgroups(by, most_groups)
        keep = self._complete(columns)
        codes = columns.pop("by", None)
        outcome = self._outcome(columns, keep)
        as_subjects = until_next_visit(replace(outcome, subject=self._subjects(outcome, keep)))
        if with_outcome and is_start_stop(as_subjects):
            alike = [
                *self._features[keep, : self._telling].numpy().T,
                *([] if codes is None else [codes[keep.numpy()]]),
            ]
            outcome, kept = joined_rows(as_subjects, alike)
            keep[keep.clone()] = torch.from_numpy(kept)
        if codes is None:
            return Subjects(self._features[keep], outcome, with_outcome, None, [(None, _ALL)])
        codes = codes[keep.numpy()]
        groups: list[tuple[Any, Tensor | slice]] = [
            (labels[int(code)], torch.from_numpy(np.flatnonzero(codes == code)))
            for code in np.unique(codes[outcome.row_weight.numpy() > 0])
        ]
        name = by if isinstance(by, str) else "group"
        return Subjects(self._features[keep], outcome, with_outcome, name, groups)

    def _subjects(self, outcome: Outcome, keep: Tensor) -> Tensor | None:
        """Whose follow-up each row is: by the fit's id if the table has it, or else by cluster."""
        name = self._schema.id or ""
        if outcome.entry is None or self._cells is None or not self._cells.table.has(name):
            return outcome.cluster
        return torch.from_numpy(id_codes(self._cells, self._cells.table.find(name)))[keep]

    def _complete(self, columns: dict[str, np.ndarray]) -> Tensor:
        """Shape (n,), true for the rows that lack nothing that the fit needs."""
        gaps = {}
        if not self._schema.keeps_gaps:
            gaps["feature"] = ~self._features.isfinite().all(1).numpy()
        gaps |= {role: np.isnan(values) for role, values in columns.items()}
        if "time" in columns and self._schema.drop_negative:
            gaps["time"] |= columns["time"] < 0
        if "entry" in columns:
            gaps["follow-up"] = has_no_follow_up(columns["entry"], columns["time"])
        keep = (
            np.ones(len(self._features), dtype=bool) if self._among is None else self._among.copy()
        )
        for role, is_missing in gaps.items():
            name = "subgroup" if role == "by" else role
            if lost := int((keep & is_missing).sum()):
                note = Note(
                    f"{counted(lost, 'row')} with a missing {name} did not count.", "rows_dropped"
                )
                warn(note)
            keep &= ~is_missing
        if not keep.any():
            raise InputError("x has no complete row to average over.")
        return torch.from_numpy(keep)

    def _outcome(self, columns: dict[str, np.ndarray], keep: Tensor) -> Outcome:
        """A dropped row gets values that pass the checks, so that the others keep their numbers."""
        stand_ins = {
            "event": 0.0,
            "time": 1e300,
            "entry": 0.0,
            "case_weights": 1.0,
            "cluster": -1.0,
            "competing": 0.0,
        }
        values = {"event": np.ones(len(keep)), "time": np.ones(len(keep))} | columns
        values = {role: np.where(keep.numpy(), v, stand_ins[role]) for role, v in values.items()}
        outcome = Outcome.checked(**values, min_time=self._schema.min_time).to(CPU)[keep]
        if not outcome.row_weight.any():
            raise InputError(
                "case_weights is 0 for every row, so there is nothing to average over."
            )
        return outcome

    def _design(self, given: dict[str, Any], *, with_outcome: bool) -> dict[str, np.ndarray]:
        fitted = dict(self._schema.design_columns)
        if with_outcome and self._schema.id is not None and self._ids_repeat(self._schema.id):
            fitted.setdefault("cluster", self._schema.id)
        roles = (
            ["case_weights", "cluster", "entry"] if with_outcome else ["case_weights", "cluster"]
        )
        columns = {}
        for role in roles:
            values = given[role]
            if values is None and role in fitted:
                values = self._fitted_column(role, fitted[role], with_outcome=with_outcome)
            if values is not None:
                is_label = role == "cluster"
                columns[role] = (
                    self._labels(role, values)[0] if is_label else self._numbers(role, values)
                )
        return columns

    def _ids_repeat(self, name: str) -> bool:
        """Whether an id stands in several rows, in the fitted cohort or in these rows."""
        if self._schema.ids_repeat or self._cells is None or not self._cells.table.has(name):
            return self._schema.ids_repeat
        ids = id_codes(self._cells, self._cells.table.find(name))
        if self._among is not None:
            ids = ids[self._among]
        return len(np.unique(ids)) < len(ids) and not self._cells.text(name).null_count

    def _fitted_column(self, role: str, name: str, *, with_outcome: bool) -> str | None:
        if self._table is not None and self._table.has(name):
            return name
        if role == "entry":
            raise InputError(f"The fit had entry in {name!r}, which x lacks. Give it as entry.")
        if role != "cluster" or with_outcome:
            note = Note(
                f"The fit had {role} in {name!r}, which x lacks, so this result ignores it.",
                "column_missing",
            )
            warn(note)
        return None

    def _event_and_time(self, event: Any, time: Any) -> dict[str, np.ndarray]:
        schema, clock = self._schema, list[str]()
        if time is None:
            cells, name = self._column("event", schema.event or "event")
            clock = [cells.table.find(column) for column in _clock(schema)]
            times = read_times(cells, clock, are_dates=schema.start is not None)
            event = name
        else:
            times = self._numbers("time", time)
        if not isinstance(event, str):
            return {"event": self._numbers("event", event), "time": times}
        cells, name = self._column("event", event)
        is_fitted = cells.table.key(name) == cells.table.key(schema.event or "")
        values = schema.event_values, schema.censored_values, schema.competing_values
        events = read_causes(cells, name, *(values if is_fitted else (None, None, None)), clock)
        flags = {"event": events.flags}
        if events.competing is not None:
            flags["competing"] = events.competing
        if time is None and schema.cutoff is not None:
            has_ended = np.sum(list(flags.values()), axis=0)
            has_ended, times, _ = until_cutoff(cells, clock, has_ended, schema.cutoff)
            flags = {role: marks * has_ended for role, marks in flags.items()}
        return flags | {"time": times}

    def _competing(self, given: Any) -> np.ndarray | None:
        name = self._schema.design_columns.get("competing")
        if given is None and name is not None and self._table is not None and self._table.has(name):
            given = name
        if isinstance(given, str):
            return read_events(*self._column("competing", given), None).flags
        return None if given is None else self._numbers("competing", given)

    def _column(self, role: str, name: str) -> tuple[Cells, str]:
        if self._cells is None:
            raise InputError(
                f"{role} is the name {name!r}, but x has no named columns. Give one value for each "
                "row instead."
            )
        return self._cells, self._cells.table.find(name, f"{role} column")

    def _check_length(self, role: str, values: Any) -> None:
        rows = len(self._features)
        if np.ndim(values) == 0 or len(values) != rows:
            raise InputError(f"{role} must have one value for each of the {rows:,} rows of x.")

    def _numbers(self, role: str, values: Any) -> np.ndarray:
        if isinstance(values, str):
            cells, name = self._column(role, values)
            return cells.numbers(name).astype(np.float64)
        self._check_length(role, values)
        return with_gaps(role, values, pd.DataFrame(index=range(len(values))))

    def _labels(self, role: str, values: Any) -> tuple[np.ndarray, list[Any]]:
        """Each row's place among the sorted labels, or NaN; and those labels."""
        if isinstance(values, str):
            values = self._column_labels(*self._column(role, values))
        self._check_length(role, values)
        values = values.cpu().numpy() if isinstance(values, Tensor) else values
        if np.ndim(values) > 1:
            values = np.asarray(values).squeeze(1)
        codes, labels = pd.factorize(pd.Series(values), sort=True)
        return np.where(codes < 0, np.nan, codes), labels.tolist()

    def _column_labels(self, cells: Cells, name: str) -> Any:
        """Numbers as they are, and text in its first spelling."""
        column = cells.table.column(name)
        if not is_text(column) and name not in cells.table.value_labels:
            return column.to_pandas()
        labels = cells.labels(name, most=None)
        first: dict[str, str] = {}
        spellings = [first.setdefault(cells.table.key(one), one) for one in labels.spellings]
        return np.array([*spellings, None], dtype=object)[labels.codes]

    def _subgroups(self, by: Any, most: int | None) -> tuple[np.ndarray, list[Any]]:
        codes, labels = self._labels("by", by)
        if most is not None and len(labels) > most:
            raise InputError(
                f"by has {len(labels):,} different values ({listing(labels, most=3)}), and at most "
                f"{most} subgroups can be compared. Cut it into a few groups first."
            )
        return codes, labels
