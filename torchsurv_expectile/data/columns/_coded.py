"""Columns for ``TabularEncoder``, each of which stays one column of the matrix.

A category becomes its level's position, a date becomes days from 1970, and a gap stays NaN.
"""

import re
from collections import Counter

import numpy as np
import pyarrow as pa

from ..._errors import InputError, Note, counted
from .._schema import Feature
from ._cells import Cells, is_text, looks_like_dates
from ._dates import read_dates

MOST_CODED_LEVELS = 1_000_000
# A level with fewer training rows shares the fallback.
_LEAST_ROWS = 3
_CODE_NAME = re.compile(
    r"zip|post_?code|postal|(?<![a-z])(code|sku|icd\d*|fips|naics|region|store|site|product)s?(?![a-z])"
)
# Whole numbers are suspected by their name from this many values on, and else from this many.
_FEW_CODES, _MANY_CODES = 10, 100
# Neighbouring values of a measurement have a χ² of about 1 between their counts.
_ROUGH = 2.0


def holds_dates(cells: Cells, name: str) -> bool:
    column = cells.table.column(name)
    if name in cells.table.as_dates or _is_typed_date(column):
        return True
    is_labelled = name in cells.table.value_labels
    return (
        is_text(column) and not is_labelled and looks_like_dates(cells.text(name, column[:10_000]))
    )


def _is_typed_date(column: pa.ChunkedArray) -> bool:
    return bool(pa.types.is_date(column.type) or pa.types.is_timestamp(column.type))


def days_of(cells: Cells, name: str) -> np.ndarray:
    """A whole column of dates, as days from 1970. It is read once."""
    if name not in cells.days:
        column = cells.table.column(name)
        if _is_typed_date(column) and not cells.table.format.na_values:
            moments = column.cast(pa.timestamp("us"), safe=False).to_numpy()
            cells.days[name] = (moments - np.datetime64(0, "D")) / np.timedelta64(1, "D")
            return cells.days[name]
        (days,), are_counts, day_first = read_dates(cells, [cells.table.find(name)])
        if are_counts and not np.isnan(days).all():
            raise InputError(f"Column {name!r} held dates in the fit, but has plain numbers here.")
        cells.days[name] = days
        cells.day_first = cells.day_first if day_first is None else day_first
    return cells.days[name]


def learn_coded(cells: Cells, name: str, counts: Counter[str]) -> tuple[Feature, list[str]]:
    """A category's levels that have enough rows, and a note that counts the others."""
    sizes: Counter[str] = Counter()
    spellings: dict[str, str] = {}
    for spelling, size in counts.items():
        key = cells.table.key(spelling)
        sizes[key] += size
        spellings[key] = min(spelling, spellings.get(key, spelling))
    levels = sorted(spellings[key] for key, size in sizes.items() if size >= _LEAST_ROWS)
    rare = [size for size in sizes.values() if size < _LEAST_ROWS]
    note = Note(
        f"In {name!r}, {len(rare):,} of {counted(len(sizes), 'level')} had fewer than "
        f"{_LEAST_ROWS} rows. One fallback is trained on their {counted(sum(rare), 'row')}, and "
        "unseen levels get it too.",
        "rare_levels",
    )
    return Feature(name, levels, is_coded=True), [note] if rare else []


def codes_notes(name: str, values: np.ndarray) -> list[str]:
    """A note if whole numbers look like codes: by their name, or by their uneven counts."""
    values = values[~np.isnan(values)]
    if not len(values) or (values[:1_000] % 1).any() or (values % 1).any() or values.min() < 0:
        return []
    distinct, counts = np.unique(values, return_counts=True)
    is_named = len(distinct) > _FEW_CODES and _CODE_NAME.search(name.lower())
    counts = counts[distinct % 5 != 0]  # measurements heap at round numbers
    # The cap keeps a few common values, such as a default, from deciding it.
    squares = (np.diff(counts) ** 2 / (counts[1:] + counts[:-1])).clip(max=10 * _ROUGH)
    is_rough = len(counts) >= _MANY_CODES and squares.mean() > _ROUGH
    note = Note(
        f"Column {name!r} is read as a number, but its {len(distinct):,} whole values look like "
        "codes. If they are, name it in categorical.",
        "number_like_codes",
    )
    return [note] if is_named or is_rough else []
