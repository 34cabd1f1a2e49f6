"""Subjects who have several rows."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from ..._errors import Caution, Note, counted, listing
from ._cells import Cells
from ._markers import is_id_name, names_people, names_rows

# Limits of the search for an id that was given no role.
_MOST_ROWS = 10_000_000
_MOST_COLUMNS = 100
_LEAST_SUBJECTS = 20
# Limits of the search for what tells an id's rows apart.
_MOST_SEARCHED = 300
_MOST_PAIRS = 5_000
_MANY_BLANK = 0.05  # a share of the rows


class RepeatedIds(NamedTuple):
    clusters: np.ndarray
    """For each row of the table. A row with no id stands alone."""
    note: str


class ScatteredRows(NamedTuple):
    message: str
    is_total: bool
    """Whether no row at all is complete."""


def id_codes(cells: Cells, name: str) -> np.ndarray:
    """Each row's id, numbered as they first come. A row with no id stands alone."""
    text = cells.text(name)
    distinct = text.unique().drop_null()
    codes = pc.index_in(text, distinct).fill_null(-1).to_numpy()
    return np.where(codes < 0, len(distinct) + np.arange(len(codes)), codes)


def value_codes(cells: Cells, name: str) -> np.ndarray:
    """One code for all the spellings of a value, and −1 where it is missing."""
    labels = cells.labels(name, most=None)
    keys: dict[str, int] = {}
    return labels.mapped(
        (keys.setdefault(cells.table.key(s), len(keys)) for s in labels.spellings), -1
    )


def repeated_ids(
    cells: Cells, name: str, keep: np.ndarray, *, as_clusters: bool
) -> RepeatedIds | None:
    """The clusters that the ids form, or None if no id repeats among the rows in ``keep``."""
    text = cells.text(name)
    if len(text.unique().drop_null()) == len(text) - text.null_count:
        return None
    clusters = id_codes(cells, name)
    sizes = np.bincount(clusters[keep])
    sizes = sizes[sizes > 1]
    if not len(sizes):
        return None
    note = f"{counted(len(sizes), 'id')} in {name!r} repeat, over {int(sizes.sum()):,} rows. "
    if differing := _differing_columns(cells, clusters, keep):
        note += f"An id's rows differ in {listing(map(repr, differing))}. "
    if as_clusters:
        note += "The rows of one id are a cluster, in standard errors and in splits. "
    note += (
        "Each row still counts as a follow-up of its own. Start-stop rows need entry; of several "
        "endpoints, choose one with where; and if they are one follow-up, set merge_rows."
    )
    return RepeatedIds(clusters, Caution(note, "repeated_ids"))


def start_column(cells: Cells, ids: np.ndarray, time: np.ndarray, keep: np.ndarray) -> str | None:
    """A column that mostly holds the time of the id's previous row, as start-stop rows have."""
    rows = np.flatnonzero(keep)
    rows = rows[np.lexsort([time[rows], ids[rows]])]
    pairs = np.flatnonzero((np.diff(ids[rows]) == 0) & (np.diff(time[rows]) > 0))[:_MOST_PAIRS]
    for name in _plain_columns(cells) if len(pairs) else ():
        try:
            later = Cells(cells.table).numbers(name, cells.table.column(name).take(rows[pairs + 1]))
        except (ValueError, NotImplementedError):  # it holds no numbers
            continue
        if np.isclose(later, time[rows[pairs]]).mean() > 0.5:
            return name
    return None


def _plain_columns(cells: Cells) -> list[str]:
    table = cells.table
    names = table.names[:_MOST_SEARCHED] if table.length <= _MOST_ROWS else []
    return [name for name in names if not pa.types.is_nested(table.column(name).type)]


def _differing_columns(cells: Cells, ids: np.ndarray, keep: np.ndarray) -> list[str]:
    """Those with the fewest values first, since they are the likeliest to tell the rows' kinds."""
    rows = np.flatnonzero(keep)
    rows = rows[ids[rows].argsort(kind="stable")]
    pairs = np.flatnonzero(np.diff(ids[rows]) == 0)[:_MOST_PAIRS]
    rows = np.concatenate([rows[pairs], rows[pairs + 1]])
    values = {}
    for name in _plain_columns(cells):
        text = cells.text(name, cells.table.column(name).take(rows)).fill_null("")
        if not text[: len(pairs)].equals(text[len(pairs) :]):
            values[name] = len(text.unique())
    return sorted(values, key=values.__getitem__)


def _subject_ids(cells: Cells, names: Iterable[str]) -> list[str]:
    """The columns that may identify subjects, by their names.

    If one differs in every row, as an employee's number does, an id that repeats is of something
    else, such as a position: unless the former is a visit's, or the latter a person's.
    """
    table = cells.table
    ids = [n for n in filter(is_id_name, names) if not pa.types.is_nested(table.column(n).type)]
    unique = [n for n in ids if not names_rows(n) and len(cells.text(n).unique()) == table.length]
    if any(map(names_people, unique)):
        return unique
    return [name for name in ids if name in unique or names_people(name)] if unique else ids


def scattered_values(
    cells: Cells, id_name: str | None, present: Iterable[np.ndarray]
) -> ScatteredRows | None:
    """The ids that have every value, but no row with them all, as in REDCap's long export.

    ``present`` tells, for each column that the fit needs, which rows have a value there.
    """
    if id_name is None:
        id_name = next(iter(_subject_ids(cells, _plain_columns(cells))), None)
    if id_name is None:
        return None
    ids = id_codes(cells, id_name)
    is_subject = np.bincount(ids) > 0
    if is_subject.sum() == len(ids):
        return None
    has_all, is_complete = is_subject.copy(), np.ones(len(ids), dtype=bool)
    for rows in present:
        has_all &= np.bincount(ids, rows) > 0
        is_complete &= rows
    count = int((has_all & (np.bincount(ids, is_complete) == 0)).sum())
    if not count:
        return None
    message = Note(
        f"For {counted(count, 'id')} in {id_name!r}, the values are on different rows, as in a "
        f"long export with a row for each visit or form. Set id to {id_name!r} and merge_rows, to "
        "make one row for each subject.",
        "scattered_values",
    )
    return ScatteredRows(message, is_total=not is_complete.any() and 2 * count > is_subject.sum())


def unnamed_id_notes(cells: Cells, used: set[str], keep: np.ndarray) -> list[str]:
    """For a column that is called like an id and repeats, though it was given no role."""
    table = cells.table
    if table.length > _MOST_ROWS:
        return []
    for name in _subject_ids(cells, table.names[:_MOST_COLUMNS]):
        if name in used:
            continue
        ids = cells.text(name).filter(pa.array(keep)).drop_null()
        count = len(ids.unique())
        if _LEAST_SUBJECTS < count < len(ids):
            note = Caution(
                f"{name!r} has {count:,} values in {len(ids):,} rows. If a subject has several "
                "rows, name it in id, or standard errors will be too small.",
                "unnamed_id",
            )
            return [note]
    return []


def blank_id_notes(cells: Cells, name: str) -> list[str]:
    """A workbook's merged cells give an id only on a subject's first row."""
    is_blank = cells.text(name).is_null().to_numpy()
    if is_blank[:1].any() or is_blank.sum() < max(_MANY_BLANK * len(is_blank), 2):
        return []
    note = (
        f"The id {name!r} is blank in {cells.table.cite(np.flatnonzero(is_blank))}, and each such "
        "row counts as a subject of its own. If a blank means the id above, as with merged cells, "
        "fill the ids down."
    )
    return [Caution(note, "blank_ids")]
