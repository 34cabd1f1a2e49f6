"""One row for each id, from an export that spreads a subject over several."""

import numpy as np
import pyarrow as pa

from ..._errors import InputError, Note, listing
from .._table import Excerpt, Table
from ..columns._cells import Cells
from ..columns._ids import blank_id_notes, id_codes, value_codes


def merged_rows(table: Table, id_name: str | None) -> Table:
    """Each column has the one value that an id's rows have. One with several is left out."""
    if id_name is None:
        raise InputError("merge_rows needs id, the column that names the subjects.")
    cells = Cells(table)
    ids = id_codes(cells, table.find(id_name, "id column"))
    _, first_rows, subject = np.unique(ids, return_index=True, return_inverse=True)
    if len(first_rows) == table.length:
        for blank in blank_id_notes(cells, table.find(id_name)):
            raise InputError(f"merge_rows finds no id with two rows. {blank}")
        return table

    columns, conflicts = {}, {}
    for name in table.names:
        column = table.column(name)
        source = first_rows.copy()
        if name not in table.joined and not pa.types.is_nested(column.type):
            codes = value_codes(cells, name)
            present = np.flatnonzero(codes >= 0)
            having, first = np.unique(subject[present], return_index=True)
            source[having] = present[first]
            differing = present[codes[present] != codes[source[subject[present]]]]
            if len(differing):
                conflicts[name] = np.array([source[subject[differing[0]]], differing[0]])
                continue
        columns[name] = column.take(source)

    merged = Excerpt(table, columns, first_rows)
    merged.unmatched = None if table.unmatched is None else table.unmatched[first_rows]
    for name, rows in conflicts.items():
        cited = table.cite(rows, cells.text(name).take(rows).to_pylist())
        merged.left_out[table.key(name)] = (
            f"The rows of one id cannot be merged in {name!r}, where they differ: {cited}. Choose "
            "among them with where."
        )
    note = Note(
        f"Merged {table.length:,} rows into one for each of {merged.length:,} ids.", "rows_merged"
    )
    if conflicts:
        note += f" Left out, since an id's rows differ there: {listing(map(repr, conflicts))}."
    merged.notes.append(note)
    return merged
