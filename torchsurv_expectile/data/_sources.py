"""A cohort's source, split into training and validation rows or read again for a fitted model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import torch
from torch import Tensor

from .._errors import InputError, Note, after, code_of, counted
from .._listed import MaybeList, either_way, separated
from .._remote import refuse_secrets
from .._support import NETWORK, TABULAR, VALIDATION, require_supported
from .._tensors import CPU
from ..censoring._outcome import ZERO_TIME, Outcome
from ..design._rows import Rows, TensorRows
from ..design._splits import held_out
from ..options._tables import Format, Loading, Roles
from ._arrays import Arrays
from ._cohort import TableCohort
from ._imputations import stack_column
from ._processes import Processes
from ._scan import Holdout, Scan, scanned
from ._schema import Origin, Schema
from ._split import Cohort, Split, date_notes, fingerprint
from ._table import Table
from .columns._cells import Cells, is_text
from .columns._encode import TableRows, is_streamed, require_features
from .formats._files import chosen_rows, open_table, same_endpoint
from .formats._join import joined, merged_rows

# Before the columns are read, this many are allowed for that will not be features.
_SPARE_COLUMNS = 10
_MOST_STREAMED_ROWS = 100_000


class Request(NamedTuple):
    """What a fit asks of the reading of its cohort. The defaults are a network's."""

    check_width: Callable[[int], None] = lambda width: None
    """It refuses more covariates than the fit can take, before they are all read."""
    is_linear: bool = False
    """A linear fit takes a stack of imputations, and has exact copies of a row joined."""
    scan: Scan | None = None
    """If a large file may stay on disk with its outcome, which is then only tallied."""
    is_coded: bool = False
    """Whether each column stays one, with its gaps, as ``TabularEncoder`` takes them."""


def _check_stack(outcome: Outcome, request: Request, *, holds_out: bool) -> None:
    traits = {NETWORK: not request.is_linear, VALIDATION: holds_out}
    if request.is_coded:
        require_supported({TABULAR: True} | outcome.traits)
    require_supported({"imputation": outcome.imputation is not None} | traits)


def _held_out(outcome: Outcome, fraction: float, seed: int) -> Tensor:
    outcome.require_event()
    return held_out(outcome, fraction, seed)


def _rows_to_score(
    origin: Origin, outcome: Outcome, stage: str, keep: np.ndarray | None = None
) -> tuple[Tensor | None, list[str]]:
    """Of the fitted cohort, ``validate`` takes the rows held out. Anything else is scored whole.

    ``keep`` marks the outcome's rows in their table.
    """
    if origin.fingerprint not in (fingerprint(outcome), fingerprint(outcome, in_any_order=True)):
        return None, []
    if stage == "validate" and origin.val_fraction and origin.held_out:
        if origin.held_fingerprint is None:
            return _held_out(outcome, origin.val_fraction, origin.seed), []
        keep = np.ones(len(outcome), dtype=bool) if keep is None else keep
        holdout = Holdout.of(len(keep), origin.val_fraction, origin.seed)
        held = torch.from_numpy(holdout.has(np.flatnonzero(keep)))
        if fingerprint(outcome[held]) == origin.held_fingerprint:  # else the rows have moved
            return held, []
    return None, [
        Note(
            "These are the rows that the model was fitted on, so the scores flatter it.",
            "scored_on_fitted_rows",
        )
    ]


@dataclass
class TableSource:
    """A file or data frame, with the options that say how to read it."""

    table: Any
    validation: Any
    roles: Roles
    form: Format
    stream: bool | None
    join: Any = None

    def __post_init__(self) -> None:
        for table in self.tables:
            refuse_secrets(table)

    @classmethod
    def of(cls, table: Any, roles: Roles, form: Format, loading: Loading) -> "TableSource":
        return cls(table, loading.val_path, roles, form, loading.stream, loading.join)

    @property
    def tables(self) -> list[Any]:
        return [self.table, self.validation, self.join]

    @property
    def paths(self) -> list[Path]:
        return [Path(one).expanduser() for one in self.tables if isinstance(one, str | PathLike)]

    def open(self, schema: Schema, source: Any = None, *, is_scored: bool = False) -> Table:
        """A table to be read as the fitted one was."""
        if source is None and self.table is None:
            raise InputError("Give the rows' file: path, or --data.path on the command line.")
        form = replace(
            self.form,
            na_values=[*schema.na_values, *self.form.na_values],
            keep_default_na=schema.keep_default_na and self.form.keep_default_na,
            match_case=schema.match_case,
            day_first=schema.day_first if self.form.day_first is None else self.form.day_first,
        )
        id_name = self.roles.id or schema.id
        expected = schema.columns
        if self.join is not None:
            expected = [*expected, id_name or ""]
        table = self._open(self.table if source is None else source, form, expected, id_name)
        if is_scored and not form.where:
            table = same_endpoint(table, schema)
        if self.roles.merge_rows or (is_scored and schema.merge_rows and table.has(id_name or "")):
            table = merged_rows(table, id_name)
        return table

    def _open(self, source: Any, form: Format, expected: list[str], id_name: str | None) -> Table:
        table = open_table(source, form, expected)
        table.format = _settled_format(table)
        if self.join is not None:
            table = joined(table, self.join, id_name)
        return chosen_rows(table, id_name)

    def split(self, processes: Processes, fraction: float, seed: int, request: Request) -> Split:
        """The training rows, and those that were given or are held out for validation."""
        if self.validation is not None and fraction:
            raise InputError("Give a validation table or val_fraction, not both.")
        time = None if self.roles.start else self.roles.time or "time"
        event = self.roles.event or "event"
        roles = replace(self.roles, time=time, event=event)
        expected = either_way([*roles.clock, event, *(roles.features or ())])
        table = self._open(self.table, self.form, expected, roles.id)
        if roles.merge_rows:
            table = merged_rows(table, roles.id)
        if "upper" in roles.columns and self.roles.event is None and not table.has(event):
            roles = replace(roles, event=None)
        roles = _settled_roles(table, roles)
        require_supported({TABULAR: request.is_coded, "formula": roles.formula})
        if roles.formula is None:
            least_width = len(table.names) - len(roles.exclude) - _SPARE_COLUMNS
            request.check_width(len(roles.features or ()) or least_width)
        values = len(roles.features or table.names) * table.length
        may_scan = table.streams and self.validation is None
        if request.scan and may_scan and is_streamed(table, values, self.stream):
            split = scanned(table, roles, processes, request.scan, fraction, seed)
            if split is not None:
                return split
        with table.explaining():
            cohort = TableCohort(table, roles, processes, is_coded=request.is_coded)
            outcome = cohort.outcome.take_outcome()
        _check_stack(outcome, request, holds_out=bool(fraction) or self.validation is not None)
        digest = fingerprint(outcome)
        held = _held_out(outcome, fraction, seed).numpy()
        fitted = outcome[torch.from_numpy(~held)] if held.any() else outcome
        chosen = ~held
        if request.is_linear:
            fitted, chosen = cohort.without_copies(fitted, chosen)
        counts = None if fitted.case_weights is None else fitted.case_weights.numpy()
        schema = cohort.learn(chosen, counts)
        request.check_width(len(schema.terms))

        validation = None
        if self.validation is not None:
            validation = self._validation_file(cohort, schema)
        elif held.any():
            known = cohort.with_known_levels(schema, held)
            if known.any():
                rows = cohort.rows(schema, known, self.stream)
                validation = Cohort(rows, outcome[torch.as_tensor(known, device=CPU)])
        training = Cohort(cohort.rows(schema, chosen, self.stream), fitted)
        origin = Origin(
            schema,
            notes=cohort.notes,
            dropped=cohort.dropped + int((~held & ~chosen).sum()) - cohort.joined,
            val_fraction=fraction,
            seed=seed,
            fingerprint=digest,
            gaps=list(cohort.gaps.counts),
        )
        return Split.assembled(training, origin, validation, cohort.feature_rows(schema, chosen))

    def _validation_file(self, training: TableCohort, schema: Schema) -> Cohort:
        table, id_name = self.open(schema, self.validation), training.named.get("id")
        has_subjects = id_name is not None and "entry" in training.named and table.has(id_name)
        roles = replace(training.roles, id=id_name if has_subjects else None)
        cohort = TableCohort(table, roles, training.processes, schema)
        outcome = cohort.outcome.take_outcome()
        cohort.require_known_levels(schema)
        if outcome.strata is not None:
            strata = cohort.outcome.labels["strata"]
            known = training.outcome.labels["strata"]
            if new := set(strata) - set(known):
                raise InputError(f"The training rows have no stratum {min(new)!r} to validate by.")
            codes = outcome.strata.new_tensor([known.index(label) for label in strata])
            outcome = replace(outcome, strata=codes[outcome.strata])
        training.notes += [after("Validation table: ", note) for note in cohort.notes]
        return Cohort(cohort.rows(schema, None, self.stream), outcome)

    def _scoring_roles(self, table: Table, origin: Origin, stage: str, weighs: bool) -> Roles:
        """The roles that were given now, and otherwise those of the fit."""
        schema, given = origin.schema, self.roles
        fitted_design = {k: name for k, name in schema.design_columns.items() if table.has(name)}
        unused = () if weighs else ("strata", "weights")
        design = {k: name for k, name in given.columns.items() if k not in unused}
        columns = fitted_design | design
        clock: Roles | Schema = given if given.clock else schema
        # An earlier release split rows with one id apart, and that split must be repeated.
        needs_id = schema.ids_repeat or stage == "test" or {"entry", "cluster"} <= columns.keys()
        id_name = (given.id or schema.id) if needs_id else None
        if (
            stage == "test"
            and "imputation" not in columns
            and (stack := stack_column(table, schema))
        ):
            columns["imputation"] = stack
        return Roles(
            time=None if clock.start else clock.time or "time",
            start=clock.start,
            end=clock.end,
            # Another cohort has another cut-off.
            cutoff=given.cutoff or (schema.cutoff if stage == "validate" and clock.start else None),
            drop_negative=given.drop_negative or schema.drop_negative,
            id=id_name if id_name and table.has(id_name) else None,
            event=given.event or schema.event or (None if "upper" in columns else "event"),
            competing_values=given.competing_values or schema.competing_values,
            resolution=given.resolution or schema.resolution,
            event_values=given.event_values or schema.event_values,
            min_time=given.min_time or schema.min_time,
            missing=given.missing,
            columns=columns,
            # The fit's split can be repeated only on the very rows that it kept.
            complete=[name for name in origin.gaps if stage == "validate" and table.has(name)],
        )

    def scored(
        self,
        origin: Origin,
        processes: Processes,
        stage: str,
        *,
        weighs: bool = False,
        takes_stack: bool = False,
        calibrates: bool = False,
    ) -> tuple[Cohort, list[str]]:
        """The rows to score a fitted model on, and notes on them.

        With ``weighs``, the outcome has what shapes the censoring weights too. Rows that it
        ``calibrates`` on also have the fit's strata, and keep their times below ``min_time``.
        """
        schema = origin.schema
        if self.roles.event_values is not None:
            schema = replace(schema, censored_values=None)
        source = self.validation if stage == "validate" else None
        table = self.open(schema, source, is_scored=True)
        roles = self._scoring_roles(table, origin, stage, weighs)
        min_time = roles.min_time
        if calibrates and table.has(schema.strata or ""):
            roles = replace(roles, columns={"strata": schema.strata or "", **roles.columns})
        if calibrates and min_time is not None and not roles.resolution:
            roles = replace(roles, min_time=ZERO_TIME)
        with table.explaining():
            cohort = TableCohort(table, roles, processes, schema)
            outcome = cohort.outcome.take_outcome()
        as_if_fitted = outcome
        if roles.min_time != min_time:
            as_if_fitted = replace(outcome, time=outcome.time.clamp_min(min_time or 0))
            cohort.notes[:] = [note for note in cohort.notes if code_of(note) != "times_raised"]
        held, notes = _rows_to_score(origin, as_if_fitted, stage, cohort.keep)
        if outcome.imputation is not None and not takes_stack:
            raise InputError("Scores are for one imputation at a time. Choose it with where.")
        cohort.notes += date_notes(outcome)
        cohort.notes += [
            Note(
                f"The fit had {role} in {name!r}, which this table lacks, so the scores ignore it.",
                "column_missing",
            )
            for role, name in schema.design_columns.items()
            if role not in roles.columns and role != "cluster"
        ]
        known = None
        if held is not None:
            known = cohort.with_known_levels(schema, held.numpy())
            outcome = outcome[torch.as_tensor(known, device=CPU)]
        elif stage == "validate" and source is None and origin.held_out and not notes:
            notes = [
                Note(
                    f"This is not the fitted cohort, so all {counted(len(outcome), 'row')} count.",
                    "not_the_fitted_cohort",
                )
            ]
        return Cohort(cohort.rows(schema, known, self.stream), outcome), cohort.notes + notes

    def features(self, schema: Schema, processes: Processes) -> Rows:
        """Every row, with NaN for what is missing."""
        cells = Cells(self.open(schema))
        require_features(cells, schema)
        keep = torch.ones(cells.table.length, dtype=torch.bool, device=CPU).numpy()
        return TableRows(cells, schema, keep, processes.shard(len(keep)), processes.device)


@dataclass
class TensorSource:
    """Features and an outcome that are already tensors."""

    x: Tensor
    outcome: Outcome
    validation: "TensorSource | None" = None
    min_time: float | None = None
    notes: Sequence[str] = ()
    dropped: int = 0

    def cohort(self, processes: Processes, chosen: Tensor | None = None) -> Cohort:
        if chosen is None:
            return Cohort(self.features(None, processes), self.outcome)
        index = chosen.nonzero()[:, 0]
        shard = processes.shard(len(index))
        x = self.x[shard.local(index).to(self.x.device)]
        return Cohort(TensorRows(x, shard, processes.device), self.outcome[index])

    def split(self, processes: Processes, fraction: float, seed: int, request: Request) -> Split:
        """The training rows, and those that were given or are held out for validation."""
        request.check_width(self.x.shape[1])
        if self.validation is not None and fraction:
            raise InputError("Give validation rows or val_fraction, not both.")
        _check_stack(self.outcome, request, holds_out=bool(fraction))
        held = _held_out(self.outcome, fraction, seed)
        fitted = Arrays(self.x, self.outcome, [*self.notes], self.dropped)
        if held.any():
            fitted = fitted._replace(x=self.x[~held.to(self.x.device)], outcome=self.outcome[~held])
        if request.is_linear and self.x.ndim == 2:
            fitted = fitted.without_copies()
        training = TensorSource(fitted.x, fitted.outcome).cohort(processes)
        validation = None
        if self.validation is not None:
            validation = self.validation.cohort(processes)
        elif held.any():
            validation = self.cohort(processes, held)
        schema = Schema.unnamed(self.x.shape[1] if self.x.ndim == 2 else 0, self.min_time)
        schema = replace(schema, keeps_gaps=request.is_coded)
        origin = Origin(
            schema,
            notes=fitted.notes,
            dropped=fitted.dropped,
            val_fraction=fraction,
            seed=seed,
            fingerprint=fingerprint(self.outcome),
        )
        return Split.assembled(training, origin, validation)

    def scored(
        self, origin: Origin, processes: Processes, stage: str, *, weighs: bool = False
    ) -> tuple[Cohort, list[str]]:
        if stage == "validate" and self.validation is not None:
            return self.validation.cohort(processes), []
        held, notes = _rows_to_score(origin, self.outcome, stage)
        return self.cohort(processes, held), notes

    def features(self, schema: Schema | None, processes: Processes) -> Rows:
        shard = processes.shard(len(self.x))
        return TensorRows(shard.local(self.x), shard, processes.device)


def _settled_format(table: Table) -> Format:
    """A marker of missing values is whole if some cell holds it."""
    if not any(isinstance(value, MaybeList) for value in table.format.na_values):
        return table.format
    rows = min(table.length, _MOST_STREAMED_ROWS) if table.streams else table.length
    first_rows, cells = table.excerpt(table.names, [0], rows), Cells(table)

    def is_held(marker: str) -> bool:
        for name in table.names:
            column = first_rows.column(name)
            if is_text(column) and not pa.types.is_nested(column.type):
                text = pc.utf8_trim_whitespace(cells.verbatim(name, column))
                if pc.any(pc.equal(text, marker)).as_py():
                    return True
        return False

    return replace(table.format, na_values=separated(table.format.na_values, is_held))


def _settled_roles(table: Table, roles: Roles) -> Roles:
    def is_event_value(text: str) -> bool:
        labels = Cells(table).labels(table.find(roles.event or "event", "event column"))
        return table.key(text) in map(table.key, labels.spellings)

    lists = ("time", "end", "features", "exclude", "categorical")
    names = {role: separated(getattr(roles, role), table.has) for role in lists}
    values = ("event_values", "competing_values")
    names |= {role: separated(getattr(roles, role), is_event_value) for role in values}
    return replace(roles, **names)
