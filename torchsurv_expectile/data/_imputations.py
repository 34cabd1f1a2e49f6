"""A table in which several imputations of one cohort are stacked."""

from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from .._errors import Caution
from ._arrays import check_imputations
from ._schema import Schema
from ._table import Table
from .columns._cells import Cells
from .columns._features import labels_rows
from .columns._ids import id_codes

# As mice, SAS, Stata and SPSS call the column.
_NAMES = (".imp", "_imputation_", "_mi_m", "_mj", "imputation_", "imputation")
_BOOKKEEPING = (".id", "_mi_id", "_mi_miss", "_mi")
"""The other columns that they add."""


class Stack(NamedTuple):
    numbers: np.ndarray
    """Each row's imputation, or 0 for an original row."""
    is_replaced: np.ndarray
    """Whether it is an original row that is not to be used."""


def read_stack(cells: Cells, name: str) -> Stack:
    """Stata's style mlong repeats only the incomplete rows, so the other originals stay."""
    numbers = check_imputations(f"Column {name!r}", cells.numbers(name).astype(np.float64))
    is_replaced = numbers == 0
    if cells.table.has("_mi_id"):
        ids = id_codes(cells, cells.table.find("_mi_id"))
        is_replaced &= np.isin(ids, ids[numbers > 0])
    return Stack(numbers, is_replaced)


def not_features(cells: Cells, names: list[str], numbers: np.ndarray) -> set[str]:
    """The stack's own columns, and those that would be left out of one imputation as ids."""
    table, rows = cells.table, numbers == numbers.max()
    own = {table.find(name) for name in _BOOKKEEPING if table.has(name)}
    return own | {name for name in names if labels_rows(cells, name, rows)}


def stack_notes(table: Table) -> list[str]:
    """Notes if a table looks like stacked imputations, but was given no ``imputation``."""
    return [
        Caution(
            f"{name!r} seems to number stacked imputations. Name it in imputation, to pool them by "
            "Rubin's rules. Fitted as one table, their intervals are wrong.",
            "stacked_imputations",
        )
        for name in table.names
        if name.casefold() in _NAMES
    ]


def stack_column(table: Table, schema: Schema) -> str | None:
    """In a table to score a fit on, the column that numbers two or more imputations."""
    for name in (schema.imputation or "", *_NAMES):
        if table.has(name) and (name := table.find(name)) not in schema.columns:
            numbers = Cells(table).text(name)
            is_whole = pc.all(
                pc.match_substring_regex(numbers, r"^\d+(\.0*)?$"), skip_nulls=False
            ).as_py()
            if is_whole and len(numbers.unique()) > 1:
                return name
    return None


def rows_of_each(table: Table, name: str) -> list[np.ndarray]:
    """For each imputation of a stack, the mask of its rows."""
    numbers, is_replaced = read_stack(Cells(table), table.find(name))
    return [
        ((numbers == k) | (numbers == 0)) & ~is_replaced for k in np.unique(numbers[numbers > 0])
    ]
