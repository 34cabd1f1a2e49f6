"""From a table to a cohort: which rows are used, what the outcome is, and the schema."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from .._errors import InputError, check_number, counted, listing
from ..censoring._outcome import LABEL_COLUMNS, Outcome, enters_late
from ..linear._design import check_width
from ..linear._rows import Rows
from ._cells import MAX_LEVELS, Cells
from ._encode import (
    TableRows,
    encode,
    feature_values,
    formula_source,
    level_codes,
    require_features,
)
from ._features import Kind, learn_category, learn_number, survey
from ._formula import Formula
from ._formula_text import ParsedFormula
from ._outcomes import read_events, read_times, refuse_negative
from ._processes import Processes
from ._schema import INTERCEPT_TERM, Feature, Roles, Schema
from ._table import Table

_ALSO_FEATURES = ("strata", "cluster", "entry")
_DESIGN = ("case_weights", "cluster", "entry")
_MOST_REPEATED = 10_000_000


class TableCohort:
    """A table's usable rows. With ``schema``, they are read as a fitted model's were."""

    def __init__(
        self, table: Table, roles: Roles, processes: Processes, schema: Schema | None = None
    ) -> None:
        self.cells, self.table, self.roles, self.processes = Cells(table), table, roles, processes
        self.notes = list(table.notes)
        self.keep = np.ones(table.length, dtype=bool)
        self.gaps: dict[str, int] = {}
        self._filled: dict[str, int] = {}
        self._columns: dict[str, np.ndarray] = {}
        self.labels: dict[str, list[str]] = {}
        self._named = self._find_roles()
        self._formula = None
        if roles.formula is not None and schema is None:
            self._formula = parsed = ParsedFormula(
                roles.formula, lambda n: table.find(n, "feature column")
            )
            chosen = {
                name: level for name, level in parsed.categorical.items() if level is not None
            }
            self.roles = roles = replace(
                roles,
                formula=None,
                features=parsed.columns,
                categorical=[*roles.categorical, *parsed.categorical],
                reference={**roles.reference, **chosen},
            )
        self._event_values: Sequence[str] | None = None
        self._censored_values: Sequence[str] | None = None
        if roles.time is not None:
            self._read_outcome(None if schema is None else schema.censored_values)
        self._read_optional_columns()
        if schema is None:
            self._kinds = self._survey(self._candidates(), roles.missing == "impute", strict=False)
        else:
            require_features(self.cells, schema)
            kinds: dict[str, Kind | None] = {
                f.name: "number" if f.levels is None else "category" for f in schema.features
            }
            self._survey(kinds, schema.features[0].fill is not None, strict=True)
        for name in roles.complete:
            self._drop(name, self.cells.text(name).is_null().to_numpy())
        self._report_gaps()

    def _find_roles(self) -> dict[str, str]:
        roles = self.roles
        given = {"time": roles.time, "event": roles.event, "id": roles.id, **roles.columns}
        named = {k: self.table.find(v, f"{k} column") for k, v in given.items() if v is not None}
        if "time" in named and named["time"] == named.get("event"):
            raise InputError(f"time and event both name the column {named['time']!r}.")
        return named

    def _read_outcome(self, censored_values: Sequence[str] | None) -> None:
        cells, named, columns = self.cells, self._named, self._columns
        columns["time"] = read_times(cells, named["time"])
        events = read_events(cells, named["event"], self.roles.event_values, censored_values)
        columns["event"], self._event_values, self._censored_values, notes = events
        self.notes += notes

    def _read_optional_columns(self) -> None:
        cells, named, columns = self.cells, self._named, self._columns
        for role in self.roles.columns:
            name = named[role]
            if role in LABEL_COLUMNS:
                labels = cells.labels(name, most=None if role == "cluster" else MAX_LEVELS)
                keys = [self.table.key(spelling) for spelling in labels.spellings]
                self.labels[role] = sorted(set(keys))
                places = {key: k for k, key in enumerate(self.labels[role])}
                columns[role] = labels.mapped(map(places.__getitem__, keys), np.nan)
            else:
                columns[role] = cells.numbers(name)
                refuse_negative(cells, name, columns[role])
        for role, values in columns.items():
            self._drop(named[role], np.isnan(values))

    def _candidates(self) -> dict[str, Kind | None]:
        table, roles = self.table, self.roles
        taken = {name: role for role, name in self._named.items() if role not in _ALSO_FEATURES}
        excluded = {table.find(name, "column to exclude") for name in roles.exclude}
        declared = {table.find(name) for name in (*roles.categorical, *roles.reference)}
        if roles.features is not None:
            names = [table.find(name, "feature column") for name in roles.features]
            for name in names:
                if name in taken:
                    raise InputError(f"{name!r} is the {taken[name]}, so it cannot be a feature.")
        else:
            # A stratum is usually a feature too; the other roles are only if they are named.
            roled = {name for role, name in self._named.items() if role != "strata"}
            names = [name for name in table.names if name not in roled]
            for name in sorted(table.unnamed.intersection(names) - excluded):
                excluded.add(name)
                if self.cells.text(name).null_count < table.length:
                    self.notes.append(
                        f"Column {table.place(name) + 1} has no name, so it is taken for an index "
                        "and not used as a feature."
                    )
        return {n: "category" if n in declared else None for n in names if n not in excluded}

    def _survey(
        self, kinds: dict[str, Kind | None], impute: bool, *, strict: bool
    ) -> dict[str, Kind]:
        surveys = self.processes.map(
            lambda n: survey(self.cells, n, kinds[n]), [*kinds], "Checking"
        )
        used: dict[str, Kind] = {}
        for name, (kind, bits, note) in zip(kinds, surveys, strict=True):
            missing = np.unpackbits(bits, count=self.table.length).view(bool)
            if missing.all() and not strict and self.roles.features is None:
                kind, note = "unused", f"Column {name!r} is empty, so it is not used as a feature."
            if note and not strict:
                self.notes.append(note)
            if kind != "unused":
                used[name] = kind
                if not impute:
                    self._drop(name, missing)
                elif count := np.count_nonzero(missing & self.keep):
                    self._filled[name] = int(count)
        return used

    def _drop(self, name: str, missing: np.ndarray) -> None:
        if missing.any():
            if self.roles.missing == "refuse":
                cited = self.table.cite(np.flatnonzero(missing))
                raise InputError(f"Column {name!r} is missing in {cited}, and missing is 'refuse'.")
            self.gaps[name] = int(missing.sum())
            self.keep &= ~missing

    def _report_gaps(self) -> None:
        def per_column(counts: dict[str, int]) -> str:
            return listing((f"{n} {c:,}" for n, c in Counter(counts).most_common()), most=30)

        if not self.keep.any():
            raise InputError(
                f"No row of {self.table.label} is complete. Missing values per column: "
                f"{per_column(self.gaps)}. Leave out such columns, or set missing to 'impute'."
            )
        if self.gaps:
            self.notes.append(
                f"Dropped {self.dropped:,} of {counted(self.table.length, 'row')} for missing "
                f"values. Per column: {per_column(self.gaps)}."
            )
        if self._filled:
            self.notes.append(
                "Filled missing values with the training rows' median or commonest level, which "
                f"standard errors do not allow for. Per column: {per_column(self._filled)}."
            )

    @property
    def dropped(self) -> int:
        return self.table.length - int(np.count_nonzero(self.keep))

    def take_outcome(self) -> Outcome:
        """The outcome of the usable rows. It can be taken once: a large cohort needs the room."""
        columns = self._columns
        at_zero = np.flatnonzero(self.keep & (columns["time"] == 0) & (columns["event"] == 1))
        if len(at_zero) and self.roles.min_time is None:
            raise InputError(
                f"An event at time 0 has no log time: {self.table.cite(at_zero)}. Set min_time to "
                "the least time that could have been recorded, such as half a day."
            )
        if "entry" in columns and len(
            late := np.flatnonzero(self.keep & enters_late(columns["entry"], columns["time"]))
        ):
            raise InputError(
                f"Column {self._named['entry']!r} must come before the time, on the same clock, "
                f"but does not in {self.table.cite(late)}."
            )
        kept = self.take_columns()
        codes = {role: kept.pop(role).long() for role in self.labels}
        return replace(Outcome.checked(**kept, min_time=self.roles.min_time), **codes)

    def take_columns(self) -> dict[str, Any]:
        columns, self._columns = self._columns, {}
        return {role: torch.from_numpy(values[self.keep]) for role, values in columns.items()}

    def mask(self, chosen: np.ndarray | None) -> np.ndarray:
        """A choice among the usable rows, as a mask of the table's rows."""
        mask = self.keep.copy()
        if chosen is not None:
            mask[self.keep] = chosen
        return mask

    def learn(self, training: np.ndarray | None = None, counts: np.ndarray | None = None) -> Schema:
        """The schema, with levels and fills from the training rows alone."""
        cells, roles, form, rows = self.cells, self.roles, self.table.format, self.mask(training)
        references = {self.table.find(name): level for name, level in roles.reference.items()}
        impute = roles.missing == "impute"

        def learn(name: str) -> tuple[Feature, list[str]]:
            if self._kinds[name] == "number":
                return learn_number(cells, name, rows, impute), []
            return learn_category(cells, name, rows, impute, references.get(name))

        learnt = self.processes.map(learn, [*self._kinds], "Learning levels")
        self.notes += [note for _, notes in learnt for note in notes]
        features = [feature for feature, _ in learnt if feature.terms or self._formula]
        schema = Schema(
            features,
            formula=self._learn_formula(features, rows, counts),
            design_columns={role: name for role, name in self._named.items() if role in _DESIGN},
            id=self._named.get("id"),
            time=self._named.get("time"),
            event=self._named.get("event"),
            event_values=self._event_values,
            censored_values=self._censored_values,
            min_time=None if roles.min_time is None else check_number("min_time", roles.min_time),
            na_values=list(form.na_values),
            keep_default_na=form.keep_default_na,
            match_case=form.match_case,
        )
        if not schema.terms:
            raise InputError(" ".join([f"{self.table.label} has no feature to use.", *self.notes]))
        term, count = Counter([*schema.terms, INTERCEPT_TERM]).most_common(1)[0]
        if count > 1:
            raise InputError(f"Two terms of the model would be called {term!r}. Rename a column.")
        return schema

    def _learn_formula(
        self, features: list[Feature], rows: np.ndarray, counts: np.ndarray | None
    ) -> Formula | None:
        """Knots and means count each row as often as ``counts`` says."""
        if (parsed := self._formula) is None:
            return None
        index = np.flatnonzero(rows)
        if counts is not None and not (counts % 1).any() and counts.sum() <= _MOST_REPEATED:
            index = index.repeat(counts.astype(int))
        values = [
            feature_values(self.cells, f, self.table.column(f.name), 0, index) for f in features
        ]
        formula = parsed.learn(
            formula_source(features, values), lambda bad: self.table.cite(np.unique(index[bad]))
        )
        check_width(formula.width())
        return formula

    def with_known_levels(self, schema: Schema, chosen: np.ndarray) -> np.ndarray:
        """The held-out rows without those whose level no training row has."""
        known = chosen.copy()
        for feature in schema.features:
            if feature.levels is not None and chosen.any():
                known &= ~(level_codes(self.cells, feature)[self.keep] < 0)
        if lost := int((chosen & ~known).sum()):
            self.notes.append(
                f"Left out of validation, for a level that no training row has: "
                f"{counted(lost, 'row')}."
            )
        return known

    def require_known_levels(self, schema: Schema) -> None:
        """Refuse now and in every process, not later in the one that reads the row."""
        for feature in schema.features:
            if feature.levels is not None:
                column = self.table.column(feature.name)
                encode(self.cells, Schema([replace(feature, fill=None)]), [column], 0, self.keep)

    def feature_rows(self, schema: Schema, chosen: np.ndarray | None) -> Rows | None:
        """With a formula, the rows as they are before it. They are read only when asked for."""
        if schema.formula is None:
            return None
        return self.rows(replace(schema, formula=None), chosen, stream=True)

    def rows(self, schema: Schema, chosen: np.ndarray | None, stream: bool | None) -> Rows:
        mask = self.mask(chosen)
        shard = self.processes.shard(int(np.count_nonzero(mask)))
        return TableRows(self.cells, schema, mask, shard, self.processes.device).settled(stream)
