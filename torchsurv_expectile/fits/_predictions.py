"""Predictions for a table of any size, a block of rows at a time."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq
import torch
from torch import Tensor

from .._errors import InputError, check_number
from .._progress import progress
from .._tensors import exact_device
from ..censoring._curves import Curves
from ..censoring._outcome import check_times
from ..data._table import Table
from ..data.columns._cells import Cells
from ..data.columns._encode import encoded_chunks, require_features
from ..data.columns._watch import Unseen
from ._inputs import watch_for
from ._result import Prediction, Result, beyond_horizon_notes, missing_features_note, within_horizon
from .analysis._bands import survival_limits
from .storage._spreadsheet import header_csv, rows_csv
from .text._layout import number_label


@dataclass
class Predictions:
    """The predictions asked for, checked when this is made and computed as they are written."""

    result: Result
    table: Table
    id: str | None
    times: Sequence[float]
    median: bool
    interval: float | None
    quantiles: Sequence[float]
    restricted_mean: float | None
    given: float | None
    device: torch.device
    incidence: bool = False
    confidence: float | None = None
    unseen: Unseen = "refuse"

    def __post_init__(self) -> None:
        schema = self.result.schema
        self._cells = Cells(self.table)
        self._cells.watch = watch_for(self.result, self.unseen)
        self._unpredicted = 0
        self._horizon_notes: list[str] = []
        if not schema.features:
            raise InputError("This model was not fitted on a table. Predict with it from Python.")
        with self.table.explaining():
            require_features(self._cells, schema)
        if self.id is None and schema.id is not None and self.table.has(schema.id):
            self.id = schema.id
        if self.id is not None:
            self.id = self.table.find(self.id, "id column")
        if (self.incidence or self.confidence is not None) and not len(self.times):
            raise InputError("incidence and confidence need times, such as --times [365,730].")
        if self.confidence is not None:
            check_number("confidence", self.confidence, below=1)
        if self.interval is not None:
            check_number("interval", self.interval, below=1)
        self.quantiles = [check_number("quantiles", share, below=1) for share in self.quantiles]
        if self.restricted_mean is not None:
            within_horizon(self.restricted_mean, self.result.record.options["horizon"])

    @property
    def notes(self) -> list[str]:
        """They are complete only after ``write``."""
        notes = [*self.table.notes, *self._cells.notes, *self._horizon_notes]
        if self._unpredicted:
            notes.append(missing_features_note(self._unpredicted))
        return notes

    def _columns(self, prediction: Prediction) -> dict[str, Tensor]:
        """One block's columns by name, in the order of the output. Each has shape (n,)."""
        columns: dict[str, Tensor] = {}
        curves = prediction.curves
        if self.given is not None:
            curves = curves.given(check_times(self.given, "given"))
        for tau, column in zip(self.result.levels, prediction.log_time.T, strict=True):
            label = number_label(tau)
            columns |= {f"log_time_{label}": column, f"time_{label}": column.exp()}
        if self.median:
            columns["median_time"] = curves.quantile([0.5])[:, 0]
        if self.interval is not None:
            columns["time_lower"], columns["time_upper"] = curves.interval(self.interval).T
        for share in self.quantiles:
            columns[f"quantile_{number_label(share)}"] = curves.quantile([share])[:, 0]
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
        return {name: column.cpu() for name, column in columns.items()}

    def _limits(self, x: Tensor) -> dict[str, Tensor]:
        if self.confidence is None:
            return {}
        start = None if self.given is None else check_times(self.given, "given")
        limits = survival_limits(self.result, x, check_times(self.times), start, self.confidence)
        return {
            f"survival_{number_label(time)}_{end}": limits[:, k, side].cpu()
            for k, time in enumerate(self.times)
            for side, end in enumerate(("lower", "upper"))
        }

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

    def _blocks(self) -> Iterator[pa.Table]:
        table = self.table
        ids = None
        if self.id is not None:
            ids = pc.utf8_trim_whitespace(self._cells.verbatim(self.id, table.column(self.id)))
        blocks = encoded_chunks(self._cells, self.result.schema, 0, table.length)
        for first, x in progress(blocks, "Predicting", rows=table.length):
            x = x.to(exact_device(self.device))
            prediction = self.result.predict(x)
            self._unpredicted += int(prediction.central.isnan().sum())
            block = _as_table(self._columns(prediction) | self._limits(x))
            if ids is not None:
                block = block.add_column(0, self.id, ids[first : first + len(x)])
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
        blocks = self._blocks()
        first = next(blocks)
        with pq.ParquetWriter(out, first.schema) as writer:
            writer.write_table(first)
            for block in blocks:
                writer.write_table(block)


def _as_table(columns: dict[str, Tensor]) -> pa.Table:
    """NaN becomes a missing value."""
    arrays = {name: pa.array(column.numpy(), from_pandas=True) for name, column in columns.items()}
    return pa.table(arrays)
