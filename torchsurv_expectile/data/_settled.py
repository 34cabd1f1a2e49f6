"""Arguments from the command line that are one name or a list, settled by the table."""

from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from .._listed import Listed, separated
from ._schema import Format, Roles
from ._table import Table
from .columns._cells import Cells, is_text

_MOST_STREAMED_ROWS = 100_000


def settled_format(table: Table) -> Format:
    """A marker of missing values is whole if some cell holds it."""
    if not any(isinstance(value, Listed) for value in table.format.na_values):
        return table.format
    rows = min(table.length, _MOST_STREAMED_ROWS) if table.streams else table.length
    first_rows, cells = table.excerpt(table.names, [0], rows), Cells(table)

    def is_held(marker: str) -> bool:
        for name in table.names:
            column = first_rows.column(name)
            if is_text(column) and not pa.types.is_nested(column.type):
                text = pc.utf8_trim_whitespace(cells.verbatim(name, column))
                if pc.any(pc.equal(text, marker)).as_py():
                    return True
        return False

    return replace(table.format, na_values=separated(table.format.na_values, is_held))


def settled_roles(table: Table, roles: Roles) -> Roles:
    def is_event_value(text: str) -> bool:
        labels = Cells(table).labels(table.find(roles.event or "event", "event column"))
        return table.key(text) in map(table.key, labels.spellings)

    lists = ("time", "end", "features", "exclude", "categorical")
    names = {role: separated(getattr(roles, role), table.has) for role in lists}
    values = ("event_values", "competing_values")
    names |= {role: separated(getattr(roles, role), is_event_value) for role in values}
    return replace(roles, **names)
