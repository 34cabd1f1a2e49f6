"""Choosing the columns that may become features, from the roles that the user gave."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

from ..._errors import InputError, Note
from .._schema import Roles
from .._table import Table
from ..formulas._text import ParsedFormula
from ._cells import Cells

_ALSO_FEATURES = ("strata", "cluster", "entry")


def formula_as_roles(roles: Roles, formula: ParsedFormula) -> Roles:
    """The roles, with the formula's columns as features and those inside C() as categories."""
    references = {name: level for name, level in formula.categorical.items() if level is not None}
    return replace(
        roles,
        formula=None,
        features=formula.columns,
        categorical=[*roles.categorical, *formula.categorical],
        reference={**roles.reference, **references},
    )


def named_features(
    table: Table,
    features: Sequence[str],
    named: Mapping[str, str],
    clock: Sequence[str],
    *,
    has_formula: bool,
) -> list[str]:
    """The features that the user listed. ``named`` has the column of each role but the time."""
    taken = {name: role for role, name in named.items() if role not in _ALSO_FEATURES}
    taken |= dict.fromkeys(clock, "time")
    names = [table.find(name, "feature column") for name in features]
    for name in names:
        if name in taken:
            raise InputError(f"{name!r} is the {taken[name]}, so it cannot be a feature.")
    if not has_formula and {*names, *taken}.isdisjoint(table.joined):
        names += table.joined  # nothing else would use the second table
    return names


def default_features(
    cells: Cells, named: Mapping[str, str], clock: Sequence[str], excluded: set[str]
) -> tuple[list[str], list[str]]:
    """Every column with a name and no other role, and notes on those without a name."""
    table = cells.table
    # A stratum is usually a feature too; the other roles are only if they are named.
    taken = {name for role, name in named.items() if role != "strata"}
    taken |= {*clock, *table.aside, *excluded}
    names = [name for name in table.names if name not in taken]
    notes: list[str] = []
    for name in sorted(table.unnamed.intersection(names)):
        if cells.text(name).null_count < table.length:
            notes.append(
                Note(
                    f"Column {table.place(name) + 1} has no name, so it is taken for an index "
                    "and not used as a feature.",
                    "unnamed_column",
                )
            )
    return [name for name in names if name not in table.unnamed], notes
