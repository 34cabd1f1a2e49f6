"""Turning a table's rows into a feature matrix, as a schema says."""

from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from ..._errors import InputError, listing
from ..._progress import progress
from ..._tensors import CPU
from ...design._rows import Rows, Shard, TensorRows
from .._schema import Feature, Schema
from .._table import CHUNK_VALUES, Table
from ..formulas._expressions import Category, Columns
from ._cells import MAX_LEVELS, Cells
from ._coded import days_of

_T = TypeVar("_T")
_UNSEEN, _UNFITTED = -2, -3
# Larger Parquet cohorts stay on disk, unless the user says otherwise.
_IN_MEMORY_BYTES = 2**30


def is_streamed(table: Table, values: int, stream: bool | None) -> bool:
    """As the user chose, or else whether so many float64 values had better stay on disk."""
    if stream is not None:
        return stream
    return table.streams and 8 * values > _IN_MEMORY_BYTES


def read_ahead(items: Iterator[_T]) -> Iterator[_T]:
    """Decode the next chunk in a thread while this one is worked on."""
    with ThreadPoolExecutor(1) as pool:
        waiting = pool.submit(next, items, None)
        while True:
            item = waiting.result()
            if item is None:
                return
            waiting = pool.submit(next, items, None)
            yield item


def level_codes(
    cells: Cells, feature: Feature, column: pa.ChunkedArray | None = None
) -> np.ndarray:
    """Each row's level: NaN where it is missing, and negative where the model never saw it."""
    labels = cells.labels(feature.name, column, None if feature.is_coded else MAX_LEVELS)
    key = cells.table.key
    places = feature.places(key, cells.table.format.match_case)
    if feature.unfitted:
        places = places | dict.fromkeys(feature.unfitted, _UNFITTED)
    codes = []
    for spelling, stored in zip(labels.spellings, labels.stored, strict=True):
        by_stored_code = places.get(key(stored), _UNSEEN)
        codes.append(places.get(key(spelling), by_stored_code))
    return labels.mapped(codes, np.nan)


def require_features(cells: Cells, schema: Schema) -> None:
    for name in schema.columns:
        if schema.is_joined and not cells.table.joined and not cells.table.has(name):
            raise InputError(
                f"{cells.table.label} has no covariate column {name!r}. The model was fitted on "
                "two tables: give the second with join."
            )
        cells.table.find(name, "covariate column")
    cells.parse_all(schema.columns)


def feature_values(
    cells: Cells,
    feature: Feature,
    column: pa.ChunkedArray,
    first: int,
    rows: np.ndarray | slice,
    unusable: list[np.ndarray] | None = None,
) -> np.ndarray:
    """Numbers, or a category's codes. A missing value with no fill stays NaN.

    ``unusable`` gains a mask of any rows that are emptied for their level.
    """
    is_empty: Any = np.False_
    if feature.levels is None:
        if feature.is_date:
            values = days_of(cells, feature.name)[first : first + len(column)][rows]
        else:
            values = cells.numbers(feature.name, column, first)[rows]
        if cells.unusual is not None:
            cells.unusual.look_at(feature.name, values)
    elif feature.is_coded:
        values = level_codes(cells, feature, column)[rows].clip(-1).astype(np.float32)
        if cells.unusual is not None:
            cells.unusual.fallbacks[feature.name] += int((values < 0).sum())
    else:
        values = level_codes(cells, feature, column)[rows]
        if cells.unusual is not None:
            is_empty = (values < 0) if cells.unusual.empties_unseen else (values == _UNFITTED)
            cells.unusual.unusable[feature.name] += int(is_empty.sum())
            values = np.where(is_empty, np.nan, values)
            if unusable is not None:
                unusable.append(is_empty)
        if (values < 0).any():
            unseen = np.arange(len(column))[rows][values < 0]
            cited = cells.table.cite(first + unseen, column.take(unseen[:6]).to_pylist())
            raise InputError(
                f"Column {feature.name!r} has a level that the model was not fitted on, in "
                f"{cited}. Its levels are {listing(map(repr, feature.levels), most=12)}."
                + (" Set unseen to 'empty' to predict the other rows." if cells.unusual else "")
            )
    if feature.fill is None:
        return values
    missing = np.isnan(values) & ~is_empty
    cells.filled += int(missing.sum())
    return np.where(missing, feature.fill, values.astype(np.float64))


def is_missing(cells: Cells, feature: Feature, column: pa.ChunkedArray, first: int) -> np.ndarray:
    if feature.levels is None:
        return np.isnan(cells.numbers(feature.name, column, first))
    return np.isnan(level_codes(cells, feature, column))


def formula_source(features: Sequence[Feature], values: Sequence[np.ndarray]) -> Columns:
    source: dict[str, np.ndarray | Category] = {}
    for feature, column in zip(features, values, strict=True):
        if feature.levels is None:
            source[feature.name] = column.astype(np.float64)
        else:
            source[feature.name] = Category(column, list(feature.levels))
    return source


def encode(
    cells: Cells,
    schema: Schema,
    columns: list[pa.ChunkedArray],
    first: int,
    keep: np.ndarray | None = None,
) -> Tensor:
    """The matrix (rows, terms) of the cells that ``keep`` marks. ``first`` is their first row."""
    return _side_by_side(terms_of(cells, schema, columns, first, keep))


def terms_of(
    cells: Cells,
    schema: Schema,
    columns: list[pa.ChunkedArray],
    first: int,
    keep: np.ndarray | None,
) -> list[np.ndarray]:
    """That matrix's columns. A column of plain numbers is the table's own memory."""
    rows = slice(None) if keep is None or keep.all() else np.flatnonzero(keep)
    read = dict(zip(schema.columns, zip(schema.read_features, columns, strict=True), strict=True))
    values = []
    unusable: list[np.ndarray] = []
    for feature in schema.features:
        if (feature.marks or feature.name) not in read:
            values.append(np.zeros(len(columns[0]), np.float32)[rows])
        elif feature.marks is None:
            values.append(feature_values(cells, *read[feature.name], first, rows, unusable))
        else:
            values.append(is_missing(cells, *read[feature.marks], first)[rows].astype(np.float32))

    if schema.formula is not None:
        terms = schema.formula.columns(formula_source(schema.features, values))
        for effect in schema.layout.effects:
            if not read.keys() >= set(effect.features):
                terms[effect.columns.start : effect.columns.stop] = [
                    np.zeros_like(terms[j]) for j in effect.columns
                ]
        complete = np.isfinite(values).all(0)
        for name, term in zip(schema.layout.names, terms, strict=True):
            bad = complete & ~np.isfinite(term)
            if bad.any() and cells.unusual is not None:
                cells.unusual.unusable[name] += int(bad.sum())
                unusable.append(bad)
            elif bad.any():
                cited = cells.table.cite(first + np.arange(len(columns[0]))[rows][bad])
                raise InputError(f"The formula's {name} has no finite value in {cited}.")
    else:
        terms = _plain_terms(schema, values)
    if cells.unusual is not None and unusable:
        cells.unusual.emptied += int(np.any(unusable, axis=0).sum())
    return terms


def _plain_terms(schema: Schema, values: list[np.ndarray]) -> list[np.ndarray]:
    terms = []
    for feature, column in zip(schema.features, values, strict=True):
        if feature.levels is None or feature.is_coded:
            terms.append(column)
        else:
            nan_if_missing = (0 * column).astype(np.float32)
            terms += [nan_if_missing + (column == j) for j in range(1, len(feature.levels))]
    return terms


def _side_by_side(terms: list[np.ndarray]) -> Tensor:
    out = np.empty((len(terms[0]), len(terms)), np.result_type(*{term.dtype for term in terms}))
    # Transposing a slab that fits the cache is several times faster than the whole at once.
    step = max(256, 2**16 // len(terms))
    for first in range(0, len(out), step):
        out[first : first + step] = np.stack([term[first : first + step] for term in terms]).T
    return torch.from_numpy(out)


def encoded_chunks(
    cells: Cells,
    schema: Schema,
    start: int,
    stop: int,
    keep: np.ndarray | None = None,
    shuffle: torch.Generator | None = None,
) -> Iterator[tuple[int, Tensor]]:
    """Blocks of the matrix, each with the table's row at which it starts."""
    step = max(1_024, CHUNK_VALUES // max(len(schema.terms), 1))  # one-hot columns widen a chunk
    if not schema.columns:  # no covariates, or a network that selected none
        for low in range(start, stop, step):
            high = min(low + step, stop)
            count = high - low if keep is None else int(keep[low:high].sum())
            yield low, torch.zeros(count, len(schema.terms), device=CPU)
        return
    chunks = cells.table.chunks(schema.columns, start, stop, shuffle)
    # A second thread must not draw from the generator that also orders the batches.
    if cells.table.streams and shuffle is None:
        chunks = read_ahead(chunks)
    unmatched = cells.table.unmatched
    for first, columns in chunks:
        for offset in range(0, len(columns[0]), step):
            part = columns
            if len(columns[0]) > step:
                part = [column[offset : offset + step] for column in columns]
            low = first + offset
            rows = slice(low, low + len(part[0]))
            mask = None if keep is None else keep[rows]
            block = encode(cells, schema, part, low, mask)
            if unmatched is not None:  # no fill stands in for these
                lost = unmatched[rows] if mask is None else unmatched[rows][mask]
                block[torch.as_tensor(lost, device=CPU)] = (
                    torch.inf if schema.keeps_gaps else torch.nan
                )
            yield low, block


class TableRows(Rows):
    """This process's shard of the rows that ``keep`` marks, encoded afresh on every pass."""

    def __init__(
        self, cells: Cells, schema: Schema, keep: np.ndarray, shard: Shard, device: torch.device
    ) -> None:
        super().__init__(len(schema.terms), shard, device)
        self._cells = cells
        self._schema = schema
        self._keep = keep
        rows = np.flatnonzero(keep)[shard.start : shard.stop]
        self._start = int(rows[0]) if len(rows) else 0
        self._stop = int(rows[-1]) + 1 if len(rows) else 0
        self._passes = 0

    def blocks(self, shuffle: torch.Generator | None = None) -> Iterator[tuple[int, Tensor]]:
        self._passes += 1
        blocks = encoded_chunks(
            self._cells, self._schema, self._start, self._stop, self._keep, shuffle
        )
        last = self._start
        offset = 0
        for first, block in progress(blocks, f"Reading, pass {self._passes}", rows=len(self.shard)):
            # Shuffled blocks come in any order, so the offset moves either way.
            between = int(np.count_nonzero(self._keep[min(first, last) : max(first, last)]))
            offset += between if first > last else -between
            last = first
            if len(block):
                yield offset, block

    def settled(self, stream: bool | None) -> Rows:
        """These rows, or a copy in memory if they are to be held there."""
        if is_streamed(self._cells.table, self.width * self.shard.total, stream):
            return self
        x = torch.empty(0, self.width, device=CPU)
        for offset, block in self.blocks():
            if not len(x):
                x = block.new_empty(len(self.shard), self.width)
            x = x.to(torch.promote_types(x.dtype, block.dtype))
            x[offset : offset + len(block)] = block
        return TensorRows(x, self.shard, self.device)
