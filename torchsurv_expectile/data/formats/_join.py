"""Joining a second table by id. Its subjects may be in rows, or in columns as genes often come."""

from collections import Counter
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from ..._errors import Caution, InputError, counted, listing
from ..._tensors import is_frame, is_pandas
from .._table import Excerpt, Table, check_columns
from ..columns._cells import Cells, label
from ..columns._markers import is_id_name
from ._files import open_table

_ID_COLUMNS = 5
# With more of the cohort unmatched than this, the ids are probably written differently.
_MANY_UNMATCHED = 0.2
Columns = dict[str, pa.ChunkedArray]


def _ids(table: Table, name: str) -> list[str | None]:
    labels = Cells(table).labels(name, most=None)
    keys: list[str | None] = [*map(table.key, labels.stored), None]
    return [keys[code] for code in labels.codes]


def joined(table: Table, source: Any, id_name: str | None) -> Table:
    """The table with the other's columns. It keeps every row, and marks those without a match."""
    if id_name is None:
        raise InputError("join needs id, the column that names the subjects in both tables.")
    id_name = table.find(id_name, "id column")
    own = _ids(table, id_name)
    wanted = {key for key in own if key is not None}
    # The overrides of the layout describe the first table.
    form = replace(table.format, delimiter=None, decimal=None, header_row=None, sheet=None)
    if (
        is_pandas(source, "DataFrame")
        and source.index.names == [None]
        and not source.index.equals(pd.RangeIndex(len(source)))
    ):
        source = source.rename_axis("(index)")
    other = open_table(source, form, [id_name])
    other.label = "the second table" if is_frame(source) else other.label
    theirs, columns, notes = _subjects(other, id_name, wanted)
    places = {key: k for k, key in enumerate(theirs) if key is not None}
    if twice := [key for key, n in Counter(theirs).items() if n > 1 and key in wanted]:
        raise InputError(f"{other.label} has more than one row for {listing(map(repr, twice))}.")
    rows = np.array([places.get(key or "", -1) for key in own])
    if shared := [name for name in columns if table.has(name)]:
        notes.append(f"Both tables have {listing(map(repr, shared))}, so the first one's was read.")
    index = pa.array(rows, mask=rows < 0)
    added = {n: c for n, c in columns.items() if not table.has(n)}
    both = {name: table.column(name) for name in table.names}
    result = Excerpt(
        table, both | {n: c.take(index) for n, c in added.items()}, range(table.length)
    )
    result.unmatched, result.joined = rows < 0, [name for name in added if name not in other.aside]
    result.sources = dict.fromkeys(both, table) | dict.fromkeys(added, other)
    result.aside |= other.aside & added.keys()
    result.value_labels |= {n: v for n, v in other.value_labels.items() if n in added}
    note = (
        f"Joined {other.label} by {id_name!r}: {len(wanted & places.keys()):,} subjects match, "
        f"{len(wanted - places.keys()):,} are only in the first table, and "
        f"{len(places.keys() - wanted):,} only in the second."
    )
    if (rows < 0).any():
        note += f" Without a match: {table.cite(np.flatnonzero(rows < 0))}."
    result.notes += [
        *other.notes,
        *notes,
        Caution(note) if (rows < 0).mean() > _MANY_UNMATCHED else note,
    ]
    return result


def _subjects(
    other: Table, id_name: str, wanted: set[str]
) -> tuple[list[str | None], Columns, list[str]]:
    """The second table's ids, and its other columns with a row for each."""
    names = [other.find(id_name)] if other.has(id_name) else other.names[:_ID_COLUMNS]
    matches = {
        name: len(wanted.intersection(_ids(other, name))) for name in [*names, *sorted(other.aside)]
    }

    def rank(name: str) -> tuple[bool, ...]:
        """Row numbers and measurements can equal numeric ids by chance."""
        is_named = other.key(name) == other.key(id_name) or is_id_name(name)
        is_likely = (
            name == names[0]
            or name in other.aside
            or 2 * matches[name] > min(len(wanted), other.length)
        )
        return (
            matches[name] > 0,
            is_named,
            is_likely,
            name not in other.unnamed and name != "(index)",
        )

    key = max(matches, key=rank)
    in_header = len(wanted.intersection(other.key(label(name)) for name in other.names))
    if not (matches[key] or in_header):
        raise InputError(
            f"No id matches. {id_name!r} has {listing(map(repr, sorted(wanted)), most=2)}, but "
            f"{other.label} has the columns {listing(map(repr, other.names), most=3)}, and rows "
            f"that start with {listing(map(repr, _ids(other, names[0])), most=2)}."
        )
    if in_header >= matches[key]:
        return _transposed(other, wanted)
    rest = [name for name in other.names if name != key and name not in other.unnamed]
    return _ids(other, key), {name: other.column(name) for name in rest}, []


def _transposed(other: Table, wanted: set[str]) -> tuple[list[str | None], Columns, list[str]]:
    """The first column names the features. Others before the first subject only describe them."""
    check_columns(other.length, f"{other.label}, with its rows as columns,")
    cells, first = Cells(other), next(iter(sorted(other.aside)), other.names[0])
    subjects = [name for name in other.names if name != first]
    matched = [name for name in subjects if other.key(label(name)) in wanted]
    if other.key(label(first)) in wanted:
        raise InputError(f"{other.label} needs a first column that names its rows.")
    shapes = {(len(name), name[:1]) for name in matched}
    start = next(
        k for k, name in enumerate(subjects) if name in matched or (len(name), name[:1]) in shapes
    )
    names, notes = _distinct(other, cells.text(first).to_pylist())
    ids: list[str | None] = [other.key(label(name)) for name in subjects[start:]]
    cells.parse_all(subjects[start:])
    with suppress(InputError):
        values = np.stack([cells.numbers(name) for name in subjects[start:]], axis=1)
        return (
            ids,
            {n: pa.chunked_array([row]) for n, row in zip(names, values, strict=True)},
            notes,
        )
    text = pa.concat_arrays(
        [
            chunk
            for name in subjects[start:]
            for chunk in cells.text(name).cast(pa.large_string()).chunks
        ]
    )
    by_row = pa.chunked_array([text.take(np.arange(len(text)).reshape(len(ids), -1).T.ravel())])
    return ids, {n: by_row[k * len(ids) : (k + 1) * len(ids)] for k, n in enumerate(names)}, notes


def _distinct(table: Table, names: list[str | None]) -> tuple[list[str], list[str]]:
    """Gene symbols repeat, and some are empty."""
    seen, distinct = Counter[str](), []
    for name in (label(name or "(no name)") for name in names):
        seen[key := table.key(name)] += 1
        distinct.append(name if seen[key] == 1 else f"{name} ({seen[key]})")
    repeats = len(names) - len(seen)
    note = f"In {table.label}, {counted(repeats, 'row')} repeat a name, and were numbered."
    return distinct, [note] * bool(repeats)
