"""From a table to a cohort: which rows are used, what the outcome is, and the schema."""

from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import chain

import numpy as np
import torch

from .._errors import Caution, InputError, Note, after, check_number, counted
from ..censoring._outcome import Outcome
from ..design._design import check_width
from ..design._rows import Rows
from ..options._tables import Roles
from ._imputations import not_features
from ._outcome_columns import OutcomeColumns
from ._processes import Processes
from ._schema import INTERCEPT_TERM, Feature, Schema
from ._start_stop import copies_note, first_copies, joined_notes, joined_rows, without_lone_clusters
from ._table import Table
from .columns._cells import MAX_LEVELS, Cells
from .columns._coded import MOST_CODED_LEVELS, codes_notes, days_of, learn_coded
from .columns._encode import (
    TableRows,
    encode,
    feature_values,
    formula_source,
    is_missing,
    level_codes,
    require_features,
)
from .columns._features import (
    Kind,
    constant_note,
    count_levels,
    default_features,
    formula_as_roles,
    learn_category,
    learn_number,
    named_features,
    survey,
)
from .columns._gaps import Gaps, per_column
from .columns._ids import scattered_values, unnamed_id_notes, value_codes
from .columns._outcomes import censored_notes, code
from .formulas._formula import Formula
from .formulas._text import ParsedFormula

_DESIGN = ("case_weights", "cluster", "entry", "competing", "upper")
_MOST_REPEATED = 10_000_000  # rows, once each is repeated by its case weight
LevelCounts = dict[str, tuple[Counter[str], list[str]]]


def _one_or_more(names: list[str]) -> str | list[str] | None:
    if len(names) == 1:
        return names[0]
    return names or None


class TableCohort:
    """A table's usable rows. With ``schema``, they are read as a fitted model's were."""

    def __init__(
        self,
        table: Table,
        roles: Roles,
        processes: Processes,
        schema: Schema | None = None,
        gaps: Gaps | None = None,
        *,
        is_coded: bool = False,
    ) -> None:
        self.is_coded = is_coded or (schema is not None and schema.keeps_gaps)
        """Whether each column stays one, with its gaps, as ``TabularEncoder`` takes them."""
        self.cells = Cells(table)
        self.table = table
        self.roles = roles
        self.processes = processes
        self.notes = list(table.notes)
        self.gaps = gaps or Gaps(table, roles.missing)
        self.keep = self.gaps.keep
        self._filled: dict[str, int] = {}
        self.joined = 0
        """The start-stop rows that became part of another."""
        self.empty: list[str] = []
        self.distinct: list[str] = []
        """The columns that are not used because their text differs in every row."""
        self._formula = None
        if roles.formula is not None and schema is None:
            self._formula = ParsedFormula(
                roles.formula,
                lambda name: table.find(name, "covariate column"),
                match_case=table.format.match_case,
            )
            self.roles = formula_as_roles(roles, self._formula)
        censored_values = None if schema is None else schema.censored_values
        self.outcome = OutcomeColumns(self.cells, roles, self.gaps, self.notes, censored_values)
        self.named, self.clock = self.outcome.named, self.outcome.clock
        self._read_features(schema)
        self._check_scattered()
        self._report_gaps()
        self.ids_repeat = self.outcome.cluster_by_id()
        values = self.outcome.values
        self._bias_notes = []
        if "imputation" not in values:  # its test would take the stack for independent rows
            self._bias_notes = self.gaps.bias_notes(
                values.get("cluster"), has_entry="entry" in values
            )
        self._id_notes: list[str] = []
        if schema is None and not {"id", "cluster", "imputation"} & self.named.keys():
            used = {*self.named.values(), *self.kinds}
            self._id_notes = unnamed_id_notes(self.cells, used, self.keep)
        self.notes += self._bias_notes + self._id_notes

    def _check_scattered(self) -> None:
        """The gaps may only seem so, because each subject's values are on different rows."""
        if not (self.gaps.counts or self._filled) or "imputation" in self.named:
            return
        outcome = (~np.isnan(values) for values in self.outcome.values.values())
        features = (self.cells.text(name).is_valid().to_numpy() for name in self.kinds)
        scattered = scattered_values(self.cells, self.named.get("id"), chain(outcome, features))
        if scattered is not None and scattered.is_total:
            raise InputError(f"No row of {self.table.label} is complete. {scattered.message}")
        if scattered is not None:
            self.notes.append(Caution(scattered.message))

    def _read_features(self, schema: Schema | None) -> None:
        if schema is None:
            self.kinds = self._survey(self._candidates(), self.roles.fills, strict=False)
            return
        require_features(self.cells, schema)
        kinds: dict[str, Kind | None] = {
            feature.name: "number" if feature.levels is None else "category"
            for feature in schema.read_features
        }
        kinds |= {feature.name: "date" for feature in schema.read_features if feature.is_date}
        self.kinds = self._survey(
            kinds, impute=any(f.fill is not None for f in schema.features), strict=True
        )

    def _report_gaps(self) -> None:
        for name in self.roles.complete:
            self.gaps.drop(name, self.cells.text(name).is_null().to_numpy())
        self.notes += self.gaps.report() + self.cells.notes
        self.notes += self._filled_notes(self._filled)

    def _filled_notes(self, filled: dict[str, int]) -> list[str]:
        if not filled:
            return []
        counts = f"Per column: {per_column(filled)}."
        if self.is_coded:
            kept = "Missing values were kept, and the network learns what a gap means."
            return [Note(f"{kept} {counts}", "gaps_kept")]
        rest = "which standard errors do not allow for."
        if self.roles.missing == "indicate":
            rest = "and marked them with indicators. That suits prediction, but can bias an effect."
        usual = "the training rows' median or commonest category"
        return [Note(f"Filled missing values with {usual}, {rest} {counts}", "filled")]

    @property
    def keeps_rows_with_gaps(self) -> bool:
        return self.roles.missing != "refuse" if self.is_coded else self.roles.fills

    @property
    def most_levels(self) -> int:
        return MOST_CODED_LEVELS if self.is_coded else MAX_LEVELS

    @property
    def has_formula(self) -> bool:
        return self._formula is not None

    def _candidates(self) -> dict[str, Kind | None]:
        """The columns that may be features, each with its kind if the user declared one."""
        table, roles = self.table, self.roles
        twice = table.repeated - set(map(table.key, roles.exclude))
        if twice and roles.features is None:
            raise InputError(table.left_out[min(twice)])
        once = [name for name in roles.exclude if table.key(name) not in table.repeated]
        excluded = {table.find(name, "column to exclude") for name in once}
        declared = {table.find(name) for name in (*roles.categorical, *roles.reference)}
        if roles.features is None:
            names, notes = default_features(self.cells, self.named, self.clock, excluded)
            self.notes += notes
            if (numbers := self.outcome.values.get("imputation")) is not None:
                unsure = [name for name in names if name not in declared]
                excluded |= not_features(self.cells, unsure, numbers)
        else:
            names = named_features(
                table, roles.features, self.named, self.clock, has_formula=self._formula is not None
            )
        return {n: "category" if n in declared else None for n in names if n not in excluded}

    def _survey(
        self, kinds: dict[str, Kind | None], impute: bool, *, strict: bool
    ) -> dict[str, Kind]:
        """The kind of each usable column. With ``strict``, none is left out or remarked on."""
        self.cells.parse_all([name for name in kinds if kinds[name] != "category"])
        surveys = self.processes.map(
            lambda n: survey(self.cells, n, kinds[n], is_coded=self.is_coded), [*kinds], "Checking"
        )
        impute = self.keeps_rows_with_gaps if self.is_coded else impute
        used: dict[str, Kind] = {}
        for name, (kind, bits, note) in zip(kinds, surveys, strict=True):
            missing = np.unpackbits(bits, count=self.table.length).view(bool)
            if kind == "unused":
                self.distinct.append(name)
            if missing.all() and not strict and self.roles.features is None:
                kind = "unused"
                note = Note(
                    f"Column {name!r} is empty, so it is not used as a covariate.", "empty_column"
                )
                self.empty.append(name)
            if note and not strict:
                self.notes.append(note)
            if kind != "unused":
                used[name] = kind
                self.gaps.drop_feature(name, missing, is_filled=impute)
                filled = np.count_nonzero(missing & self.keep) if impute else 0
                if filled:
                    self._filled[name] = int(filled)
        return used

    @property
    def dropped(self) -> int:
        return self.table.length - int(np.count_nonzero(self.keep)) - self.outcome.originals

    def without_copies(self, outcome: Outcome, chosen: np.ndarray) -> tuple[Outcome, np.ndarray]:
        """The chosen rows' outcome and that choice, with each row once if all have copies.

        A run of like start-stop rows becomes one row too.
        """
        rows = self.mask(chosen)
        features = (value_codes(self.cells, name)[rows] for name in self.kinds)
        if outcome.subject is not None:
            outcome, kept = joined_rows(outcome, features)
            self.notes += joined_notes(kept)
            self.joined = int((~kept).sum())
            chosen = chosen.copy()
            chosen[chosen] = kept
            return outcome, chosen
        keep = first_copies(outcome, features)
        if keep is None:
            return outcome, chosen
        outcome = without_lone_clusters(outcome[torch.from_numpy(keep)])
        if outcome.cluster is None and self.outcome.repeats_note is not None:
            self.notes.remove(self.outcome.repeats_note)
        self.notes.append(copies_note(keep))
        chosen = chosen.copy()
        chosen[chosen] = keep
        return outcome, chosen

    def mask(self, chosen: np.ndarray | None) -> np.ndarray:
        """A choice among the usable rows, as a mask of the table's rows."""
        mask = self.keep.copy()
        if chosen is not None:
            mask[self.keep] = chosen
        return mask

    def learn(
        self,
        training: np.ndarray | None = None,
        counts: np.ndarray | None = None,
        level_counts: LevelCounts | None = None,
        spellings: Mapping[str, Collection[str]] | None = None,
        drawn: Table | None = None,
    ) -> Schema:
        """The schema, with levels and fills from the training rows alone.

        The last three arguments are those of a larger table that this one is a part of. Fills and
        knots are then learnt from the usable rows that were ``drawn`` from it.
        """
        cells, roles = self.cells, self.roles
        rows = self.mask(training)
        if drawn is not None:
            cells, rows = Cells(drawn), np.ones(drawn.length, dtype=bool)
        references = {self.table.find(name): level for name, level in roles.reference.items()}
        impute = roles.fills

        def learn(name: str) -> tuple[Feature, list[str]]:
            if self.is_coded:
                return self._learn_coded(name, rows, level_counts or {})
            if self.kinds[name] == "number":
                return learn_number(cells, name, rows, impute), []
            seen, order = (level_counts or {}).get(name) or count_levels(cells, name, rows)
            key = self.table.key
            feature, notes = learn_category(name, seen, order, key, impute, references.get(name))
            fitted = set(map(key, seen))
            everywhere = (spellings or {}).get(name) or cells.labels(name).spellings
            unfitted = sorted({key(one) for one in everywhere} - fitted)
            return replace(feature, unfitted=unfitted), notes

        learnt = self.processes.map(learn, [*self.kinds], "Learning levels")
        for _, notes in learnt:
            self.notes += notes
        marks = roles.missing == "indicate" and not self.is_coded
        marked = [f for f, _ in learnt if marks and self._has_gaps(f, rows, drawn)]
        features = [f for f, _ in learnt if f.terms or self._formula or f in marked]
        features += map(Feature.indicator_of, marked)
        for feature in marked:  # such as yes or blank, whose indicator is its only term
            constant = constant_note(feature.name)
            self.notes[:] = [note for note in self.notes if note != constant]
        schema = self._schema(features, self._learn_formula(cells, features, rows, counts))
        if not schema.terms and (self.kinds or self.distinct or self.empty):
            raise InputError(
                " ".join([f"{self.table.label} has no covariate to use.", *self.notes])
            )
        term, count = Counter([*schema.terms, INTERCEPT_TERM]).most_common(1)[0]
        if count > 1:
            raise InputError(f"Two terms of the model would be called {term!r}. Rename a column.")
        return schema

    def _learn_coded(
        self, name: str, rows: np.ndarray, level_counts: LevelCounts
    ) -> tuple[Feature, list[str]]:
        if self.kinds[name] == "category":
            counts, _ = level_counts.get(name) or count_levels(self.cells, name, rows)
            return learn_coded(self.cells, name, counts)
        if self.kinds[name] == "date":
            return Feature(name, is_date=True), []
        return Feature(name), codes_notes(name, self.cells.numbers(name)[rows])

    def _has_gaps(self, feature: Feature, rows: np.ndarray, drawn: Table | None) -> bool:
        if drawn is not None:
            return feature.name in self._filled
        return bool(is_missing(self.cells, feature, self.table.column(feature.name), 0)[rows].any())

    def _schema(self, features: list[Feature], formula: Formula | None) -> Schema:
        """What was learnt, together with how the table was read."""
        roles, form, events = self.roles, self.table.format, self.outcome.events
        return Schema(
            features,
            formula=formula,
            design_columns={role: name for role, name in self.named.items() if role in _DESIGN},
            id=self.named.get("id"),
            time=None if roles.start else _one_or_more(self.clock),
            start=self.clock[0] if roles.start else None,
            end=_one_or_more(self.clock[1:]) if roles.start else None,
            drop_negative=roles.drop_negative,
            ids_repeat=self.ids_repeat,
            where=form.where,
            is_joined=bool(self.table.joined),
            event=self.named.get("event"),
            event_values=None if events is None else events.event_values,
            censored_values=None if events is None else events.censored_values,
            event_flag=None if events is None else events.flag,
            min_time=None if roles.min_time is None else check_number("min_time", roles.min_time),
            na_values=list(form.na_values),
            keep_default_na=form.keep_default_na,
            match_case=form.match_case,
            cutoff=roles.cutoff,
            merge_rows=roles.merge_rows,
            competing_values=None if events is None else events.competing_values,
            resolution=roles.resolution,
            imputation=self.named.get("imputation"),
            strata=self.named.get("strata"),
            keeps_gaps=self.is_coded,
            day_first=self._day_first(),
        )

    def _day_first(self) -> bool | None:
        """Of the covariates that are dates. Any process may have been the one to read them."""
        for name, kind in self.kinds.items():
            if kind == "date":
                days_of(self.cells, name)
        return self.cells.day_first

    def learn_as_part_of(
        self,
        levels: LevelCounts,
        spellings: Mapping[str, Collection[str]],
        filled: dict[str, int],
        drawn: Table | None,
    ) -> tuple[Schema, list[str]]:
        """The schema and the notes for a larger table, given its counts of levels and gaps."""
        events = self.outcome.events
        name = self.named["event"]
        counted_here = self.gaps.report() + self._bias_notes + self._id_notes
        counted_here += self._filled_notes(self._filled)
        self._filled = filled
        schema = self.learn(level_counts=levels, spellings=spellings, drawn=drawn)
        assert events is not None
        notes = [note for note in self.notes if note not in counted_here]
        notes += self._filled_notes(filled)
        notes += [
            Caution(after("In a sample, ", note)) for note in self.gaps.notes + self._id_notes
        ]
        if events.event_values is not None:
            counts, _ = levels[name]
            marks = set(map(code, events.event_values))
            unmarked = {value for value in counts if code(value) not in marks}
            censored = sorted(unmarked.union(events.censored_values or ()))
            notes = [note for note in notes if note not in events.notes]
            notes += censored_notes(name, events.event_values, censored, counts)
            schema = replace(schema, censored_values=censored)
        return schema, notes

    def _learn_formula(
        self, cells: Cells, features: list[Feature], rows: np.ndarray, counts: np.ndarray | None
    ) -> Formula | None:
        """Knots and means count each row as often as ``counts`` says."""
        if self._formula is None:
            return None
        index = np.flatnonzero(rows)
        if counts is not None and not (counts % 1).any() and counts.sum() <= _MOST_REPEATED:
            index = index.repeat(counts.astype(int))
        values = [feature_values(cells, f, cells.table.column(f.name), 0, index) for f in features]
        formula = self._formula.learn(
            formula_source(features, values), lambda bad: cells.table.cite(np.unique(index[bad]))
        )
        check_width(formula.width())
        self.notes += self._formula.notes(formula)
        return formula

    def with_known_levels(self, schema: Schema, chosen: np.ndarray) -> np.ndarray:
        """The held-out rows without those whose level no training row has."""
        known = chosen.copy()
        for feature in schema.features:
            if feature.levels is not None and not feature.is_coded and chosen.any():
                known &= ~(level_codes(self.cells, feature)[self.keep] < 0)
        if lost := int((chosen & ~known).sum()):
            note = Note(
                "Left out of validation, for a level that no training row has: "
                f"{counted(lost, 'row')}.",
                "unseen_level",
            )
            self.notes.append(note)
        return known

    def require_known_levels(self, schema: Schema) -> None:
        """Refuse now and in every process, not later in the one that reads the row."""
        for feature in schema.features:
            if feature.levels is not None and not feature.is_coded:
                column = self.table.column(feature.name)
                encode(
                    self.cells,
                    Schema([replace(feature, fill=None, unfitted=())]),
                    [column],
                    0,
                    self.keep,
                )

    def feature_rows(self, schema: Schema, chosen: np.ndarray | None) -> Rows | None:
        """With a formula, the rows as they are before it. They are read only when asked for."""
        if schema.formula is None:
            return None
        return self.rows(replace(schema, formula=None), chosen, stream=True)

    def rows(self, schema: Schema, chosen: np.ndarray | None, stream: bool | None) -> Rows:
        mask = self.mask(chosen)
        shard = self.processes.shard(int(np.count_nonzero(mask)))
        return TableRows(self.cells, schema, mask, shard, self.processes.device).settled(stream)
