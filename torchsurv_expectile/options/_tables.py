"""The options that say how a table is read, and which of its columns is what."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Any, Literal, get_args

import numpy as np

from .._errors import InputError, check_number
from ._option import Options, count, number, one_of, option

Missing = Literal["drop", "impute", "indicate", "refuse"]
Label = str | int | float | bool
Columns = str | Sequence[str]
File = str | os.PathLike[str]


def _plain_list(name: str, given: Any) -> list[Any]:
    """One value or several, from Python, NumPy or pandas, as plain values without NaN."""
    if getattr(getattr(given, "dtype", None), "kind", "") == "M":
        given = list(np.ravel(given))
    elif hasattr(given, "tolist"):
        given = given.tolist()
    if isinstance(given, Label | date):
        given = [given]
    values = []
    for entry in given:
        values += entry if isinstance(entry, list) else [entry]
    return [_plain(name, value) for value in values if value is not None and value == value]


def _plain(name: str, value: Any) -> Any:
    """A Python value from one of NumPy or pandas. A date becomes text, which a fit can store."""
    if isinstance(value, np.datetime64):
        value = value.astype("M8[us]")
    value = value.item() if hasattr(value, "item") else value
    return value.isoformat().removesuffix("T00:00:00") if isinstance(value, date) else value


def names_in(given: Columns | None) -> list[str]:
    names = [] if given is None else _plain_list("", given)
    return [name if isinstance(name, str) else str(name) for name in names]


def _where(name: str, where: Any) -> dict[str, list[Any]]:
    if not isinstance(where, Mapping):
        raise InputError(f"where must be {{column: value}}; got {where!r:.40}.")
    return {column: _plain_list(name, values) for column, values in where.items()}


def _delimiter(name: str, delimiter: Any) -> str:
    delimiter = "\t" if delimiter in ("tab", "\\t") else delimiter
    is_character = isinstance(delimiter, str) and len(delimiter) == 1 and delimiter.isascii()
    if not is_character or delimiter in '"\r\n\0':
        raise InputError(f"delimiter must be one character, or 'tab'; got {delimiter!r}.")
    return delimiter


def _share(name: str, share: Any) -> float:
    return check_number(name, 0 if share is False else share, or_equal=True, below=1)


def _column(name: str, column: Any) -> str:
    if not isinstance(column, str):
        raise InputError(f"With a table, {name} must be the name of a column; got {column!r:.40}.")
    return column


@dataclass(frozen=True)
class Format(Options):
    """Overrides for what is otherwise guessed from a file."""

    delimiter: str | None = option(None, _delimiter, metavar="CHAR")
    """Overrides the guess among comma, semicolon, tab, bar and spaces."""
    decimal: str | None = option(None, one_of(".", ",", None))
    """Overrides the guess of the decimal mark, a point or a comma."""
    encoding: str | None = None
    """Overrides the guess among UTF-8, UTF-16 and Windows-1252."""
    header_row: int | None = option(None, count())
    """Overrides the guess of the header's row, counted from 1."""
    sheet: str | None = option(None, lambda name, sheet: str(sheet))
    """The sheet of a workbook. By default it is the one that has the named columns."""
    na_values: Sequence[Label] = option((), _plain_list, metavar="V")
    """More values that mean missing, such as -99."""
    keep_default_na: bool = True
    """Whether NA, N/A, NaN, NULL, #N/A and '.' mean missing."""
    match_case: bool = False
    """Keep apart names and labels that differ only in letter case."""
    day_first: bool | None = None
    """Whether 03/04/2020 is in April, where no date tells."""
    where: Mapping[str, Any] = option({}, _where, metavar="NAME=VALUE")
    """Read only the rows that have these values, by column."""
    column_names: Sequence[str] | None = option(None, lambda _, n: names_in(n))
    """The names of the columns of a file without a header."""


@dataclass(frozen=True)
class RowValues(Options):
    """The optional parts of an ``Outcome``. Each is a column's name, or an array of shape (n,)."""

    strata: str | None = option(None, _column)
    """With ipcw, groups that each get their own censoring curve."""
    weights: str | None = option(None, _column)
    """With ipcw, your own censoring weights in place of the curve's."""
    case_weights: str | None = option(None, _column)
    """Counts of subjects, or sampling or propensity weights. Whole numbers are counts, and any
    others are weights that are taken as known."""
    cluster: str | None = option(None, _column)
    """Labels of rows that are not independent, such as a family's. Splits keep them together."""
    entry: str | None = option(None, _column)
    """When each subject came under observation, for left truncation."""
    competing: str | None = option(None, _column)
    """True where another kind of event ended follow-up."""
    upper: str | None = option(None, _column)
    """For interval censoring: the event lies in (time, upper]. A missing or infinite bound is no
    event, so event may then be left out."""
    imputation: str | None = option(None, _column)
    """Each row's number in a stack of multiple imputations, such as .imp. They are pooled by
    Rubin's rules, and share any selection. 0 marks the originals."""


@dataclass(frozen=True)
class Roles(Options):
    """What each column is for."""

    time: Columns | None = None
    """The column of durations, by default time. Of a list, the first with a value counts. A fitted
    model remembers its own."""
    event: str | None = None
    """The column of events, by default event. It tells an event from censoring as 0/1, TRUE/FALSE
    or yes/no. A fitted model remembers its own."""
    event_values: Sequence[Label] | None = option(None, _plain_list, metavar="V")
    """The values that mark an event, unless 0/1 or yes/no."""
    start: str | None = None
    """In place of time, the column of dates at which follow-up began. Times are in days."""
    end: Columns | None = None
    """The column of dates at which it ended, or a list."""
    drop_negative: bool = False
    """Drop rows with a negative time, and do not refuse them."""
    id: str | None = None
    """The column that names the subjects. It is copied to predictions, and is not a covariate. Rows
    that share an id are a cluster, and with entry they are a subject's start-stop rows."""
    features: Sequence[str] | None = option(None, _plain_list)
    """The covariates, by default all columns with no other role."""
    exclude: Sequence[str] = option((), _plain_list)
    """Columns that are not covariates."""
    categorical: Sequence[str] = option((), _plain_list)
    """Columns whose numbers are codes of categories. Text is found by itself."""
    reference: Mapping[str, Label] = option({}, metavar="NAME=LEVEL")
    """A category's reference level, by default its first."""
    min_time: float | None = None
    """Earlier times are raised to this. Without it an event at time 0 is refused."""
    missing: Missing = option("drop", one_of(*get_args(Missing)))
    """For a missing covariate: drop, impute, indicate or refuse. impute takes the training rows'
    median or commonest category, and indicate also adds a term that marks the gaps. An outcome is
    never imputed."""
    formula: str | None = option(None, metavar="TEXT")
    """The model's terms, as in 'arm + bs(age, df=4) + stage * sex'."""
    cutoff: Label | None = option(None, _plain, metavar="DATE")
    """The date at which follow-up closed, such as 2024-06-30. It is the end of the censored rows
    that have none, and any later end is censored there."""
    merge_rows: bool = False
    """Make one row of each id's rows. It has the one value that each column has in them."""
    competing_values: Sequence[Label] | None = option(None, _plain_list, metavar="V")
    """The event column's values that mark a competing event."""
    resolution: float | None = option(None, number())
    """Times are rounded down to this unit: an event is in [t, t + unit)."""
    columns: Mapping[str, str] = field(default_factory=dict, metadata={"derived": True})
    """The column for each of the ``RowValues`` that has one."""
    complete: Sequence[str] = field(default=(), metadata={"derived": True})
    """Columns with no other role, in which a row must still have a value."""

    def __post_init__(self) -> None:
        super().__post_init__()
        if (self.start is None) != (self.end is None) or (self.start and self.time):
            raise InputError("Give time, or else both start and end.")
        if self.cutoff is not None and self.start is None:
            raise InputError("cutoff is a date, so it needs start and end in place of time.")
        if self.formula is not None and self.features is not None:
            raise InputError(
                "A formula names its own covariates: give formula or features, not both."
            )
        if self.formula is not None and self.missing == "indicate":
            raise InputError(
                "missing='indicate' adds terms, and a formula names its own. Give features, or "
                "put an indicator in the table."
            )
        if self.competing_values is not None and "competing" in self.columns:
            raise InputError("Give competing_values, or a column as competing, not both.")

    @property
    def fills(self) -> bool:
        return self.missing in ("impute", "indicate")

    @property
    def clock(self) -> list[str]:
        """The columns that the time comes from, any start first."""
        return names_in(self.start) + names_in(self.end) + names_in(self.time)


@dataclass(frozen=True)
class Loading(Options):
    """Which other tables are read, which rows are held out, and whether rows stay on disk."""

    val_path: File | None = option(None, metavar="TABLE")
    """A second table to validate on."""
    val_fraction: float | None = option(None, _share)
    """The share of rows held out for validation, stratified by event. By default it is 0.2 for
    NeuralAFT without val_path, and otherwise 0."""
    stream: bool | None = None
    """Read Parquet from disk on every pass. It is the default from 1 GiB of covariates."""
    join: File | None = option(None, metavar="TABLE")
    """A second table, such as gene expression, joined by id. Its subjects may be in rows or in
    columns."""


@dataclass(frozen=True)
class Running(Options):
    """How a call without a Trainer runs. These do not change the fit."""

    progress: bool = False
    """Show progress bars during long work, even without a terminal."""
    device: str | None = None
    """Where to compute, such as cuda. By default it is where the rows are. Rows that do not fit
    there pass through it in blocks, and the results return to the rows' device."""


def reading_options(given: Mapping[str, Any]) -> tuple[Roles, Format, Loading]:
    """From a function's arguments of the same names, where None stands for the default."""
    given = {name: value for name, value in given.items() if value is not None}
    columns = {k: v for k, v in RowValues.among(given).given().items() if v is not None}
    return Roles.among(given | {"columns": columns}), Format.among(given), Loading.among(given)
