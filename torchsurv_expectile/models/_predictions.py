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
from ..censoring._outcome import check_times
from ..data._cells import Cells
from ..data._encode import encoded_chunks, require_features
from ..data._table import Table
from ._fit import Fit, missing_features_note
from ._spreadsheet import header_csv, rows_csv


def short(value: float) -> str:
    """A number in a column's name: as short as it can be and still be itself."""
    return repr(float(value)).removesuffix(".0")


@dataclass
class Predictions:
    fit: Fit
    table: Table
    id: str | None
    times: Sequence[float]
    median: bool
    interval: float | None
    device: torch.device

    def __post_init__(self) -> None:
        schema, self._cells, self._lost = self.fit._schema, Cells(self.table), 0
        if not schema.features:
            raise InputError("This model was not fitted on a table. Predict with it from Python.")
        require_features(self._cells, schema)
        if self.id is None and schema.id is not None and self.table.has(schema.id):
            self.id = schema.id
        if self.id is not None:
            self.id = self.table.find(self.id, "id column")
        if self.interval is not None:
            check_number("interval", self.interval, below=1)

    @property
    def notes(self) -> list[str]:
        notes = list(self.table.notes)
        if self._lost:
            notes.append(missing_features_note(self._lost))
        if self._cells.filled:
            notes.append(self._cells.filled_note)
        return notes

    def _columns(self, log_time: Tensor) -> dict[str, Tensor]:
        fit = self.fit
        columns: dict[str, Tensor] = {}
        for tau, column in zip(fit._levels, log_time.T, strict=True):
            columns |= {f"log_time_{short(tau)}": column, f"time_{short(tau)}": column.exp()}
        if self.median:
            columns["median_time"] = fit._quantiles(log_time, [0.5])[:, 0]
        if self.interval is not None:
            columns["time_lower"], columns["time_upper"] = fit._interval(log_time, self.interval).T
        if len(self.times):
            survival = fit._survival(log_time, check_times(self.times))
            columns |= {
                f"survival_{short(t)}": s for t, s in zip(self.times, survival.T, strict=True)
            }
        return columns

    def _blocks(self) -> Iterator[pa.Table]:
        table, ids = self.table, None
        if self.id is not None:
            ids = pc.utf8_trim_whitespace(self._cells.verbatim(self.id, table.column(self.id)))
        blocks = encoded_chunks(self._cells, self.fit._schema, 0, table.length)
        for first, x in progress(blocks, "Predicting", rows=table.length):
            x = x.float() if self.device.type == "mps" else x
            log_time = self.fit._log_time(x.to(self.device)).cpu()
            self._lost += int(log_time[:, 0].isnan().sum())
            columns = self._columns(log_time)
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
