"""Subjects who have several rows."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._errors import Caution, counted
from ._cells import Cells
from ._markers import is_id_name

# Limits of the search for an id that was given no role.
_MOST_ROWS = 10_000_000
_MOST_COLUMNS = 100
_LEAST_SUBJECTS = 20


class Repeats(NamedTuple):
    clusters: np.ndarray
    """For each row of the table. A row with no id stands alone."""
    note: str


def repeated_ids(cells: Cells, name: str, keep: np.ndarray, *, as_clusters: bool) -> Repeats | None:
    """The clusters that the ids form, or None if no id repeats among the rows in ``keep``."""
    text = cells.text(name)
    distinct = text.unique().drop_null()
    if len(distinct) == len(text) - text.null_count:
        return None
    codes = pc.index_in(text, distinct).fill_null(-1).to_numpy()
    sizes = np.bincount(codes[keep & (codes >= 0)])
    sizes = sizes[sizes > 1]
    if not len(sizes):
        return None
    handling = ""
    if as_clusters:
        handling = "The rows of one id are a cluster, in standard errors and in splits. "
    note = (
        f"{counted(len(sizes), 'id')} in {name!r} repeat, over {int(sizes.sum()):,} rows. "
        f"{handling}Each row still counts as a follow-up of its own: start-stop rows are not "
        "supported, and of several endpoints, choose one with where."
    )
    clusters = np.where(codes < 0, len(distinct) + np.arange(len(codes)), codes)
    return Repeats(clusters, Caution(note))


def unnamed_id_notes(cells: Cells, used: set[str], keep: np.ndarray) -> list[str]:
    """For a column that is called like an id and repeats, though it was given no role."""
    table = cells.table
    if table.length > _MOST_ROWS:
        return []
    for name in table.names[:_MOST_COLUMNS]:
        if name in used or not is_id_name(name) or pa.types.is_nested(table.column(name).type):
            continue
        ids = cells.text(name).filter(pa.array(keep)).drop_null()
        count = len(ids.unique())
        if _LEAST_SUBJECTS < count < len(ids):
            note = (
                f"{name!r} has {count:,} values in {len(ids):,} rows. If a subject has several "
                "rows, name it in id, or standard errors will be too small."
            )
            return [Caution(note)]
    return []
