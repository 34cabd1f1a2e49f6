"""Deciding what each feature column holds, and learning its levels from the training rows."""

from collections import Counter
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa

from .._errors import InputError, listing, nearest
from ._cells import (
    Cells,
    is_text,
    label,
    looks_boolean,
    looks_like_dates,
    looks_numeric,
    matches,
    plain_numbers,
)
from ._outcomes import code
from ._schema import Feature, Label

Kind = Literal["number", "category", "unused"]
# A few values such as "2 copies" are categories; more than this many are a measurement.
_MEASURED_VALUES = 20
_WITH_UNIT = r"^[<>≤≥$€£]? ?[+-]?\d[\d.,]* ?[^\d]*$"
_ADVICE = (
    "Correct it, list it in na_values if it means missing, or name the column in categorical or "
    "exclude."
)


class Survey(NamedTuple):
    kind: Kind
    missing: np.ndarray
    """One bit for each row."""
    note: str = ""


def _kind_of_text(cells: Cells, name: str, column: pa.ChunkedArray) -> Kind:
    text = cells.text(name, column)
    if plain_numbers(text) is not None:
        return "number"
    present, distinct = len(text) - text.null_count, len(text.unique().drop_null())
    numeric = int(looks_numeric(text).sum())
    if numeric == present or looks_boolean(text):
        return "number"
    if looks_like_dates(text):
        raise InputError(
            f"Column {name!r} holds dates. Turn it into a number, such as an age, or name it in "
            "exclude."
        )
    if 2 * numeric >= present or (
        distinct > _MEASURED_VALUES and matches(text, _WITH_UNIT).sum() == present
    ):
        return "number"
    if distinct == present > 2:
        return "unused"
    return "number" if numeric else "category"


def survey(cells: Cells, name: str, kind: Kind | None) -> Survey:
    """Find a column's kind, unless it is given, and its missing cells. Stray text is refused."""
    column = cells.table.column(name)
    if pa.types.is_duration(column.type):
        kind = "number"
    if kind is None and pa.types.is_dictionary(column.type):  # a factor, whatever its labels
        kind = "unused" if _kind_of_text(cells, name, column) == "unused" else "category"
    kind = kind or (_kind_of_text(cells, name, column) if is_text(column) else "number")
    note = ""
    if kind == "number":
        values = cells.numbers(name, column, advice=_ADVICE)
        missing = np.isnan(values)
        if len(values) > 20 and values[0] in (0, 1) and (np.diff(values) == 1).all():
            note = (
                f"Feature {name!r} only counts the rows. If it is an id, name it in id or exclude."
            )
    elif kind == "category":
        missing = cells.labels(name, column).codes < 0
    else:
        missing = np.zeros(len(column), dtype=bool)
        note = f"Column {name!r} has different text in every row, so it is not used as a feature."
    return Survey(kind, np.packbits(missing), note)


def learn_number(cells: Cells, name: str, training: np.ndarray, impute: bool) -> Feature:
    if not impute:
        return Feature(name)
    values = cells.numbers(name)[training].astype(np.float64)
    if np.isnan(values).all():
        raise InputError(f"Column {name!r} has no value in the training rows to impute from.")
    return Feature(name, fill=float(np.nanmedian(values)))


def learn_category(
    cells: Cells, name: str, training: np.ndarray, impute: bool, reference: Label | None
) -> tuple[Feature, list[str]]:
    column = cells.table.column(name)
    labels, key = cells.labels(name, column), cells.table.key
    spellings: dict[str, Counter[str]] = {}
    for spelling, count in sorted(zip(labels.spellings, labels.counts(training), strict=True)):
        if count:
            spellings.setdefault(key(spelling), Counter())[spelling] += count
    if not spellings:
        raise InputError(f"Column {name!r} has no value in the training rows.")
    keys = sorted(spellings)
    if all(k.removeprefix("-").isdecimal() for k in keys):
        keys.sort(key=int)
    if pa.types.is_dictionary(column.type):  # a factor has an order of its own
        declared = [key(label(v)) for chunk in column.chunks for v in chunk.dictionary.to_pylist()]
        keys.sort(key=declared.index)
    if reference is not None:
        wanted = key(label(reference))
        wanted = next((k for k in keys if code(k) == code(wanted) and wanted not in keys), wanted)
        if wanted not in keys:
            raise InputError(f"Column {name!r} has no level {reference!r}. {nearest(wanted, keys)}")
        keys.sort(key=lambda k: k != wanted)
    levels = [spellings[k].most_common(1)[0][0] for k in keys]
    commonest = max(range(len(keys)), key=lambda j: spellings[keys[j]].total())
    notes = []
    if merged := [" = ".join(map(repr, group)) for group in spellings.values() if len(group) > 1]:
        notes.append(
            f"In {name!r}, labels that differ only in letter case were joined: {listing(merged)}. "
            "Set match_case to keep them apart."
        )
    if lone := [repr(*group) for group in spellings.values() if group.total() == 1]:
        notes.append(f"In {name!r}, only one row has {listing(lone)}. Check for typing errors.")
    if len(levels) == 1:
        notes.append(f"Constant, so it has no coefficient: {name!r}.")
    return Feature(name, levels, commonest if impute else None), notes
