"""Predictions for a table of any size, a block of rows at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import IO, Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import torch
from torch import Tensor
from torch.utils.data import DataLoader

from .._errors import InputError, Note, check_number, counted, number_label
from .._progress import progress
from .._tensors import exact_device
from ..censoring._outcome import check_times
from ..curves._survival import Curves
from ..data._schema import Unseen
from ..data._table import Table
from ..data.columns._cells import Cells
from ..data.columns._encode import encoded_chunks, require_features
from ..nn._network import all_placed
from ..results._further_risk import checked_starts, late_risk_notes, risks_within
from ..results._predict import inputs_of, unusual_values_for
from ..results._result import (
    Prediction,
    Result,
    beyond_follow_up_notes,
    beyond_horizon_notes,
    missing_features_note,
    within_horizon,
)
from ..results.analysis._coefficients import survival_limits
from ..results.analysis._conformal import capped_notes, lower_bounds, threshold
from ..results.analysis._explanation import BASE, ORDERS, Explainer
from ..results.storage._spreadsheet import header_csv, rows_csv

_NOTED_STDERR = 1e-5  # less is rounding


@dataclass
class Predictions:
    """The predictions asked for, checked when this is made and computed as they are written."""

    result: Result
    table: Table | DataLoader
    """Or the loader of a user's own data module."""
    id: str | None
    times: Sequence[float]
    median: bool
    interval: float | None
    quantiles: Sequence[float]
    restricted_mean: float | None
    given: float | str | None
    """One time that all have lasted, or the name of a column of each row's."""
    device: torch.device
    incidence: bool = False
    confidence: float | None = None
    unseen: Unseen = "refuse"
    lower_bound: float | None = None
    within: Sequence[float] = ()
    explain: bool = False

    def __post_init__(self) -> None:
        self.rows = self._unpredicted = self._late = self._past_horizon = self._late_risks = 0
        self._horizon_notes: list[str] = []
        self._start_notes: list[str] = []
        self._cells = self._open(self.table) if isinstance(self.table, Table) else None
        self._starts = self._read_starts()
        self._explainer = Explainer(self.result) if self.explain else None
        self._largest_stderr = 0.0
        if self.explain and self._cells is None:
            raise InputError("explain needs a table, not a data module of your own.")
        if (self.incidence or self.confidence is not None) and not len(self.times):
            raise InputError("incidence and confidence need times, such as --times [365,730].")
        if self.confidence is not None:
            check_number("confidence", self.confidence, below=1)
        if self.interval is not None:
            check_number("interval", self.interval, below=1)
        self.quantiles = [check_number("quantiles", share, below=1) for share in self.quantiles]
        if self.restricted_mean is not None:
            within_horizon(self.restricted_mean, self.result.record.options["horizon"])
        if self.lower_bound is not None:
            level = check_number("lower_bound", self.lower_bound, below=1)
            threshold(self.result.record.conformal, level)
            if self.given is not None:
                raise InputError("A lower bound counts from time 0, so it cannot take given.")

    def _read_starts(self) -> Tensor | None:
        """Shape (rows,) from a column, or else (1,). With a column, ``times`` count from it too."""
        if not isinstance(self.given, str):
            return None if self.given is None else check_times(self.given, "given")
        if self._cells is None:
            raise InputError("given names a column, which needs a table.")
        table = self._cells.table
        with table.explaining():
            values = self._cells.numbers(table.find(self.given, "given column"))
        starts, self._start_notes = checked_starts(values, self.given)
        self.within = self.within or self.times
        return starts

    def _starts_of(self, count: int) -> Tensor | None:
        """Those of the next block of rows."""
        if self._starts is None or not isinstance(self.given, str):
            return self._starts
        return self._starts[self.rows : self.rows + count]

    def _open(self, table: Table) -> Cells:
        schema = self.result.schema
        cells = Cells(table)
        cells.unusual = unusual_values_for(self.result, self.unseen)
        if not schema.is_tabular:
            raise InputError(
                "This model was not fitted on a table. Give its data module as data.class_path, or "
                "predict with it from Python."
            )
        with table.explaining():
            require_features(cells, schema)
        if self.id is None and schema.id is not None and table.has(schema.id):
            self.id = schema.id
        if self.id is not None:
            self.id = table.find(self.id, "id column")
        return cells

    @property
    def notes(self) -> list[str]:
        """The notes on the predictions, which are complete only after ``write``."""
        record, cells = self.result.record, self._cells
        notes = [] if cells is None else [*cells.table.notes, *cells.notes]
        notes += self._start_notes + self._horizon_notes
        notes += beyond_follow_up_notes(record, self._late)
        notes += late_risk_notes(record, self._late_risks)
        if self._largest_stderr > _NOTED_STDERR:
            note = Note(
                f"The shares come from {ORDERS} random orders of the columns. A column's standard "
                f"error is typically at most {self._largest_stderr:.2g}.",
                "shares_sampled",
            )
            notes.append(note)
        if self._past_horizon:
            horizon = f"{record.options['horizon']:g}"
            note = Note(
                f"The fit is for min(T, {horizon}), but the predicted time passes {horizon} in "
                f"{counted(self._past_horizon, 'row')}. Read it there as reaching the horizon.",
                "predicted_past_horizon",
            )
            notes.append(note)
        if self.lower_bound is not None:
            notes += capped_notes(record.conformal, self.lower_bound)
        emptied = 0 if cells is None or cells.unusual is None else cells.unusual.emptied
        if self._unpredicted > emptied:
            notes.append(missing_features_note(self._unpredicted - emptied))
        return notes

    def _columns(self, prediction: Prediction) -> dict[str, Tensor]:
        """One block's columns by name, in the order of the output. Each has shape (n,)."""
        columns: dict[str, Tensor] = {}
        curves = prediction.curves.given(self._starts_of(len(prediction.central)))
        for tau, column in zip(self.result.levels, prediction.log_time.T, strict=True):
            label = number_label(tau)
            columns |= {f"log_time_{label}": column, f"time_{label}": column.exp()}
        columns |= self._quantiles(curves)
        if self.lower_bound is not None:
            bounds = lower_bounds(self.result.record.conformal, curves, self.lower_bound)
            columns[f"lower_bound_{number_label(self.lower_bound)}"] = bounds
        if self.restricted_mean is not None:
            end = self.restricted_mean
            columns[f"restricted_mean_{number_label(end)}"] = curves.restricted_mean(end)
        if len(self.times):
            times = check_times(self.times)
            for time, column in zip(self.times, curves.at(times).T, strict=True):
                columns[f"survival_{number_label(time)}"] = column
            if self.incidence:
                columns |= self._incidences(curves, times)
            self._horizon_notes = beyond_horizon_notes(curves, times)
        if len(self.within):
            within = check_times(self.within, "within")
            risks, late = risks_within(self.result.record, curves, within)
            self._late_risks += late
            for time, column in zip(self.within, risks.T, strict=True):
                columns[f"risk_within_{number_label(time)}"] = column
        return {name: column.cpu() for name, column in columns.items()}

    def _quantiles(self, curves: Curves) -> dict[str, Tensor]:
        columns = {}
        if self.median:
            columns["median_time"] = curves.quantile([0.5])[:, 0]
        if self.interval is not None:
            columns["time_lower"], columns["time_upper"] = curves.interval(self.interval).T
        for share in self.quantiles:
            columns[f"quantile_{number_label(share)}"] = curves.quantile([share])[:, 0]
        end = self.result.record.end_of_follow_up()
        self._late += sum(int((times > end).sum()) for times in columns.values())
        return columns

    def _limits(self, x: Tensor) -> dict[str, Tensor]:
        if self.confidence is None:
            return {}
        start = self._starts_of(len(x))
        limits = survival_limits(self.result, x, check_times(self.times), start, self.confidence)
        return {
            f"survival_{number_label(time)}_{end}": limits[:, k, side].cpu()
            for k, time in enumerate(self.times)
            for side, end in enumerate(("lower", "upper"))
        }

    def _shares(self, x: Tensor) -> dict[str, Tensor]:
        if self._explainer is None:
            return {}
        schema = self.result.schema
        if schema.formula is not None:
            assert self._cells is not None
            cells = Cells(self._cells.table)  # its notes have been counted once
            cells.unusual = unusual_values_for(self.result, self.unseen)
            rows = self.rows, self.rows + len(x)
            blocks = encoded_chunks(cells, replace(schema, formula=None), *rows)
            x = torch.cat([block for _, block in blocks])
        values, stderr = self._explainer(x)
        typical = stderr.square().nanmean(0).sqrt().nan_to_num(0)
        self._largest_stderr = max(self._largest_stderr, float(typical.max()))
        names = [*self._explainer.names, BASE]
        return {f"share_{name}": column for name, column in zip(names, values.T, strict=True)}

    def _incidences(self, curves: Curves, times: Tensor) -> dict[str, Tensor]:
        own = 1 - curves.free_of_event(times)
        causes = {"incidence": own}
        if self.result.competing is not None:
            causes["competing_incidence"] = (1 - own - curves.at(times)).clamp_min(0)
        return {
            f"{name}_{number_label(time)}": column
            for name, values in causes.items()
            for time, column in zip(self.times, values.T, strict=True)
        }

    def _inputs(self) -> Iterator[Any]:
        if self._cells is None:
            assert isinstance(self.table, DataLoader)
            for x in inputs_of(self.table, self.result.form):
                yield all_placed(x, self.device)
            return
        length = self._cells.table.length
        blocks = encoded_chunks(self._cells, self.result.schema, 0, length)
        for _, x in progress(blocks, "Predicting", rows=length):
            yield x.to(exact_device(self.device))

    def _ids(self, keeps_type: bool) -> pa.ChunkedArray | None:
        if self._cells is None or self.id is None:
            return None
        ids = self._cells.table.column(self.id)
        if keeps_type and not (pa.types.is_string(ids.type) or pa.types.is_large_string(ids.type)):
            return ids
        return pc.utf8_trim_whitespace(self._cells.verbatim(self.id, ids))

    def _blocks(self, *, keeps_type: bool = False) -> Iterator[pa.Table]:
        ids = self._ids(keeps_type)
        for x in self._inputs():
            prediction = self.result.predict(x)
            self._unpredicted += int(prediction.central.isnan().sum())
            if (horizon := self.result.record.options["horizon"]) is not None:
                self._past_horizon += int((prediction.log_time.exp() > horizon).any(1).sum())
            block = _as_table(self._columns(prediction) | self._limits(x) | self._shares(x))
            if ids is not None:
                block = block.add_column(0, self.id, ids[self.rows : self.rows + len(block)])
            self.rows += len(block)
            yield block

    def write(self, out: IO[bytes], suffix: str = ".csv") -> None:
        if suffix.lower() in (".xlsx", ".xls", ".gz", ".tsv", ".zip"):
            raise InputError(f"Predictions are written as .csv or .parquet, not {suffix}.")
        if suffix.lower() == ".parquet":
            self._write_parquet(out)
        else:
            self._write_csv(out)

    def _write_csv(self, out: IO[bytes]) -> None:
        for index, block in enumerate(self._blocks()):
            header = header_csv(block.column_names) if index == 0 else b""
            out.write(header + rows_csv(block))

    def _write_parquet(self, out: IO[bytes]) -> None:
        blocks = self._blocks(keeps_type=True)
        first = next(blocks)
        with pq.ParquetWriter(out, first.schema) as writer:
            writer.write_table(first)
            for block in blocks:
                writer.write_table(block)


def _as_table(columns: dict[str, Tensor]) -> pa.Table:
    """NaN becomes a missing value."""
    arrays = {name: pa.array(column.numpy(), from_pandas=True) for name, column in columns.items()}
    return pa.table(arrays)
