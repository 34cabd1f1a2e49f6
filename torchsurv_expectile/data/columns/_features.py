"""Choosing the columns that become features, deciding what each holds, and learning its levels."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Literal, NamedTuple

import numpy as np
import pyarrow as pa

from ..._errors import Caution, InputError, Note, counted, listing, nearest
from ...options._tables import Label, Roles
from .._schema import Feature
from .._table import Table
from ..formulas._text import ParsedFormula
from ._cells import (
    MAX_LEVELS,
    Cells,
    is_text,
    label,
    looks_boolean,
    looks_like_dates,
    looks_numeric,
    matches,
    plain_numbers,
)
from ._coded import MOST_CODED_LEVELS, days_of, holds_dates
from ._markers import is_id_name, may_mean_missing
from ._outcomes import code

_ALSO_FEATURES = ("strata", "cluster", "entry")
Kind = Literal["number", "category", "date", "unused"]
# A few values such as "2 copies" are categories; more than this many are a measurement.
_MEASURED_VALUES = 20
_WITH_UNIT = r"^[<>≤≥$€£]? ?[+-]?\d[\d.,]* ?[^\d]*$"
# Digits and then letters, as in an id, and not as in a number with its unit.
_CODE = r"^\d+[-_/][A-Za-z]+$|^\d{3,}[A-Z]{3,}$"
_FEW_ROWS = 10
# A column is suspected of being an id only if it has more values than this.
_ID_VALUES = 20
_ID_ADVICE = "If it is an id, name it in id or exclude."
_ADVICE = (
    "Correct it, list it in na_values if it means missing, or name the column in categorical or "
    "exclude."
)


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
    names = [table.find(name, "covariate column") for name in features]
    for name in names:
        if name in taken:
            raise InputError(f"{name!r} is the {taken[name]}, so it cannot be a covariate.")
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
            note = Note(
                f"Column {table.place(name) + 1} has no name, so it is taken for an index and not "
                "used as a covariate.",
                "unnamed_column",
            )
            notes.append(note)
    return [name for name in names if name not in table.unnamed], notes


class Survey(NamedTuple):
    kind: Kind
    missing: np.ndarray
    """One bit for each row."""
    note: str = ""


def _kind_of_text(cells: Cells, name: str, column: pa.ChunkedArray) -> Kind:
    """What a column of text holds. Mixed text counts as numbers, so that reading refuses it."""
    if cells.is_plain(name):
        return "number"
    text = cells.text(name, column)
    if plain_numbers(text) is not None:
        return "number"
    present = len(text) - text.null_count
    distinct = len(text.unique().drop_null())
    # A streamed table is not searched for a few repeats, and so they count nowhere.
    nearly_all = distinct > MAX_LEVELS and distinct >= 0.99 * present
    all_differ = nearly_all or (distinct == present and present > 2)
    numeric = int(looks_numeric(text).sum())
    if numeric == present or looks_boolean(text):
        return "number"
    if all_differ and (is_id_name(name) or matches(text, _CODE).sum() == present):
        return "unused"
    if looks_like_dates(text):
        raise InputError(
            f"Column {name!r} holds dates. Turn it into a number, such as an age, or name it in "
            "exclude."
        )
    if 2 * numeric >= present:
        return "number"
    if distinct > _MEASURED_VALUES and matches(text, _WITH_UNIT).sum() == present:
        return "number"
    if all_differ:
        return "unused"
    return "number" if numeric else "category"


def labels_rows(cells: Cells, name: str, rows: np.ndarray) -> bool:
    """Whether the column has different text in each of these rows."""
    column = cells.table.column(name)
    return is_text(column) and _kind_of_text(cells, name, column.filter(rows)) == "unused"


def _kind_of(cells: Cells, name: str, column: pa.ChunkedArray, declared: Kind | None) -> Kind:
    if pa.types.is_duration(column.type):
        return "number"
    if declared is not None:
        return declared
    if name in cells.table.value_labels:
        return "category"
    if pa.types.is_dictionary(column.type):  # a factor, whatever its labels
        return "unused" if _kind_of_text(cells, name, column) == "unused" else "category"
    return _kind_of_text(cells, name, column) if is_text(column) else "number"


def _numeric_id_note(name: str, values: np.ndarray, missing: np.ndarray) -> str:
    if len(values) > _ID_VALUES and values[0] in (0, 1) and (np.diff(values) == 1).all():
        return Caution(f"Feature {name!r} only counts the rows. {_ID_ADVICE}", "id_as_feature")
    if not is_id_name(name):
        return ""
    are_whole = not (values[~missing] % 1).any()
    if are_whole and len(np.unique(values)) > _ID_VALUES:
        return Caution(f"Feature {name!r} looks like an id. {_ID_ADVICE}", "id_as_feature")
    return ""


def _category_id_note(name: str, levels: int, missing: np.ndarray) -> str:
    if levels > _ID_VALUES and (is_id_name(name) or 2 * levels > (~missing).sum()):
        return Caution(
            f"Feature {name!r} looks like an id: it has {levels:,} levels. {_ID_ADVICE}",
            "id_as_feature",
        )
    return ""


def survey(cells: Cells, name: str, declared: Kind | None, *, is_coded: bool = False) -> Survey:
    """Find a column's kind, unless it is given, and its missing cells. Stray text is refused."""
    column = cells.table.column(name)
    if is_coded and declared is None and holds_dates(cells, name):
        declared = "date"
    kind = _kind_of(cells, name, column, declared)
    if kind == "date":
        missing, note = np.isnan(days_of(cells, name)), ""
    elif kind == "number":
        values = cells.numbers(name, column, advice=_ADVICE)
        missing = np.isnan(values)
        note = _numeric_id_note(name, values, missing)
    elif kind == "category":
        labels = cells.labels(name, column, MOST_CODED_LEVELS if is_coded else MAX_LEVELS)
        missing = labels.codes < 0
        note = "" if declared else _category_id_note(name, len(labels.spellings), missing)
    else:
        missing = np.zeros(len(column), dtype=bool)
        note = Note(
            f"Column {name!r} has different text in every row, so it is not used as a covariate.",
            "distinct_text",
        )
    return Survey(kind, np.packbits(missing), note)


def learn_number(cells: Cells, name: str, training: np.ndarray, impute: bool) -> Feature:
    if not impute:
        return Feature(name)
    values = cells.numbers(name)[training].astype(np.float64)
    if np.isnan(values).all():
        raise InputError(f"Column {name!r} has no value in the training rows to impute from.")
    return Feature(name, fill=float(np.nanmedian(values)))


def count_levels(cells: Cells, name: str, rows: np.ndarray) -> tuple[Counter[str], list[str]]:
    """The rows with each spelling, and the order that a factor or value labels give them."""
    column = cells.table.column(name)
    order = list(cells.table.value_labels.get(name, {}).values())
    if pa.types.is_dictionary(column.type):
        order = []
        for chunk in column.chunks:
            order += map(label, chunk.dictionary.to_pylist())
    return cells.labels(name, column, most=None).counts(rows), order


def learn_category(
    name: str,
    counts: Counter[str],
    order: list[str],
    key: Callable[[str], str],
    impute: bool,
    reference: Label | None,
) -> tuple[Feature, list[str]]:
    """A category's levels, with the reference first, and notes on them.

    Spellings with the same ``key`` are one level, which is named by the commonest of them. The
    levels follow ``order`` if there is one, and are otherwise sorted as numbers or as text.
    """
    spellings: dict[str, Counter[str]] = {}
    for spelling, count in sorted(counts.items()):
        spellings.setdefault(key(spelling), Counter())[spelling] += count
    if not spellings:
        raise InputError(f"Column {name!r} has no value in the training rows.")
    keys = sorted(spellings)
    if all(k.removeprefix("-").isdecimal() for k in keys):
        keys.sort(key=int)
    if order:
        keys.sort(key=[*map(key, order)].index)
    if reference is not None:
        reference_key = _find_level(name, keys, reference, key)
        keys.remove(reference_key)
        keys.insert(0, reference_key)
    levels = [spellings[k].most_common(1)[0][0] for k in keys]
    sizes = [spellings[k].total() for k in keys]
    commonest = sizes.index(max(sizes))
    notes = _spelling_notes(name, list(spellings.values()))
    notes += _level_notes(name, levels, sizes, is_chosen=reference is not None)
    return Feature(name, levels, commonest if impute else None), notes


def _find_level(name: str, keys: list[str], level: Label, key: Callable[[str], str]) -> str:
    """The key of a level as it is written, or else as another way of saying yes or no."""
    wanted = key(label(level))
    if wanted in keys:
        return wanted
    for candidate in keys:
        if code(candidate) == code(wanted):
            return candidate
    raise InputError(f"Column {name!r} has no level {level!r}. {nearest(wanted, keys)}")


def _spelling_notes(name: str, groups: list[Counter[str]]) -> list[str]:
    """Each group counts the spellings of one level."""
    notes: list[str] = []
    if merged := [" = ".join(map(repr, group)) for group in groups if len(group) > 1]:
        note = Note(
            f"In {name!r}, labels that differ only in letter case were joined: {listing(merged)}. "
            "Set match_case to keep them apart.",
            "labels_joined",
        )
        notes.append(note)
    if lone := [repr(*group) for group in groups if group.total() == 1]:
        note = Note(
            f"In {name!r}, only one row has {listing(lone)}. Check for typing errors.", "rare_label"
        )
        notes.append(note)
    return notes


def constant_note(name: str) -> str:
    return Note(f"Constant, so it has no coefficient: {name!r}.", "constant_feature")


def _level_notes(name: str, levels: list[str], sizes: list[int], is_chosen: bool) -> list[str]:
    """Notes on a constant, on levels that may mean missing, and on a rare reference."""
    notes: list[str] = []
    if len(levels) == 1:
        notes.append(constant_note(name))
    elif doubtful := [level for level in levels if may_mean_missing(level)]:
        is_reference = levels[0] in doubtful
        role = "a level of its own, and the reference" if is_reference else "a level of its own"
        note = Note(
            f"In {name!r}, {listing(map(repr, doubtful))} is {role}. If it means missing, list it "
            "in na_values.",
            "missing_marker",
        )
        notes.append(Caution(note) if is_reference else note)
    is_rare = sizes[0] < _FEW_ROWS and 10 * sizes[0] < sum(sizes) and max(sizes) >= _FEW_ROWS
    if is_rare and not is_chosen:
        note = Note(
            f"The reference level of {name!r}, {levels[0]!r}, has only {counted(sizes[0], 'row')}, "
            "so every comparison with it is uncertain. Choose another with reference.",
            "small_reference_level",
        )
        notes.append(Caution(note))
    return notes
