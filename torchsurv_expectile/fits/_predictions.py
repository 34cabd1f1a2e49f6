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
from ..censoring._outcome import check_times
from ..data._table import Table
from ..data.columns._cells import Cells
from ..data.columns._encode import encoded_chunks, require_features
from ._result import Prediction, Result, beyond_horizon_notes, missing_features_note, within_horizon
from .storage._spreadsheet import header_csv, rows_csv
from .text._layout import number_label


@dataclass
class Predictions:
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

    def __post_init__(self) -> None:
        schema, self._cells, self._lost = self.result.schema, Cells(self.table), 0
        self._late: list[str] = []
        if not schema.features:
            raise InputError("This model was not fitted on a table. Predict with it from Python.")
        with self.table.explaining():
            require_features(self._cells, schema)
        if self.id is None and schema.id is not None and self.table.has(schema.id):
            self.id = schema.id
        if self.id is not None:
            self.id = self.table.find(self.id, "id column")
        if self.interval is not None:
            check_number("interval", self.interval, below=1)
        self.quantiles = [check_number("quantiles", share, below=1) for share in self.quantiles]
        if self.restricted_mean is not None:
            within_horizon(self.restricted_mean, self.result.record.options["horizon"])

    @property
    def notes(self) -> list[str]:
        notes = [*self.table.notes, *self._cells.notes, *self._late]
        if self._lost:
            notes.append(missing_features_note(self._lost))
        return notes

    def _columns(self, prediction: Prediction) -> dict[str, Tensor]:
        columns, curves = dict[str, Tensor](), prediction.curves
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
        if (end := self.restricted_mean) is not None:
            columns[f"restricted_mean_{number_label(end)}"] = curves.restricted_mean(end)
        if len(self.times):
            names = (f"survival_{number_label(time)}" for time in self.times)
            columns |= zip(names, curves.at(times := check_times(self.times)).T, strict=True)
            self._late = beyond_horizon_notes(curves, times)
        return {name: column.cpu() for name, column in columns.items()}

    def _blocks(self) -> Iterator[pa.Table]:
        table, ids = self.table, None
        if self.id is not None:
            ids = pc.utf8_trim_whitespace(self._cells.verbatim(self.id, table.column(self.id)))
        blocks = encoded_chunks(self._cells, self.result.schema, 0, table.length)
        for first, x in progress(blocks, "Predicting", rows=table.length):
            prediction = self.result.predict(x.to(exact_device(self.device)))
            self._lost += int(prediction.central.isnan().sum())
            columns = self._columns(prediction)
            block = pa.table({k: pa.array(v.numpy(), from_pandas=True) for k, v in columns.items()})
            yield (
                block if ids is None else block.add_column(0, self.id, ids[first : first + len(x)])
            )

    def write(self, out: IO[bytes], suffix: str = ".csv") -> None:
        if suffix.lower() == ".parquet":
            return self._write_parquet(out)
        if suffix.lower() in (".xlsx", ".xls", ".gz", ".tsv", ".zip"):
            raise InputError(f"Predictions are written as .csv or .parquet, not {suffix}.")
        for k, block in enumerate(self._blocks()):
            out.write((b"" if k else header_csv(block.column_names)) + rows_csv(block))
        return None

    def _write_parquet(self, out: IO[bytes]) -> None:
        blocks = self._blocks()
        first = next(blocks)
        with pq.ParquetWriter(out, first.schema) as writer:
            writer.write_table(first)
            for block in blocks:
                writer.write_table(block)
