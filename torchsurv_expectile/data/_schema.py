"""What a model remembers of its table, and the options that say how to read one."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from datetime import date
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np
from torch import Tensor

from .._errors import InputError, Note, check_choice, check_count, check_number, listing
from ..censoring._horizon import Horizon, auto_horizon
from ..censoring._outcome import OPTIONAL_COLUMNS, Outcome
from ..design._terms import Effect, Terms
from .formulas._expressions import Category
from .formulas._formula import Formula

Unseen = Literal["refuse", "empty"]

INTERCEPT_TERM = "(intercept)"
Missing = Literal["drop", "impute", "indicate", "refuse"]
Label = str | int | float | bool
Names = str | Sequence[str]


def _plain_list(given: Any) -> list[Any]:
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
    present = [value for value in values if value is not None and value == value]
    return [_plain(value) for value in present]


def _plain(value: Any) -> Any:
    """A date becomes text, which a fit can store."""
    if isinstance(value, np.datetime64):
        value = value.astype("M8[us]")
    value = value.item() if hasattr(value, "item") else value
    return value.isoformat().removesuffix("T00:00:00") if isinstance(value, date) else value


@dataclass(frozen=True)
class Format:
    """Overrides for what is otherwise guessed from a file. See ``SurvivalDataModule``."""

    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    header_row: int | None = None
    sheet: str | None = None
    na_values: Sequence[Label] = ()
    keep_default_na: bool = True
    match_case: bool = False
    day_first: bool | None = None
    where: Mapping[str, Any] = field(default_factory=dict)
    column_names: Sequence[str] | None = None

    def __post_init__(self) -> None:
        if self.column_names is not None:
            object.__setattr__(self, "column_names", names_in(self.column_names))
        if not isinstance(self.where, Mapping):
            raise InputError(f"where must be {{column: value}}; got {self.where!r:.40}.")
        object.__setattr__(self, "where", {k: _plain_list(v) for k, v in self.where.items()})
        if self.delimiter in ("tab", "\\t"):
            object.__setattr__(self, "delimiter", "\t")
        delimiter = self.delimiter
        is_character = isinstance(delimiter, str) and len(delimiter) == 1 and delimiter.isascii()
        if delimiter is not None and (not is_character or delimiter in '"\r\n\0'):
            raise InputError(f"delimiter must be one character, or 'tab'; got {delimiter!r}.")
        object.__setattr__(self, "na_values", _plain_list(self.na_values))
        if self.sheet is not None:
            object.__setattr__(self, "sheet", str(self.sheet))
        check_choice("decimal", self.decimal, (".", ",", None))
        if self.header_row is not None:
            check_count("header_row", self.header_row)


@dataclass(frozen=True)
class Roles:
    """What each column is for. See ``SurvivalDataModule``."""

    time: Names | None = None
    event: str | None = None
    event_values: Sequence[Label] | None = None
    start: str | None = None
    end: Names | None = None
    drop_negative: bool = False
    id: str | None = None
    features: Sequence[str] | None = None
    exclude: Sequence[str] = ()
    categorical: Sequence[str] = ()
    reference: Mapping[str, Label] = field(default_factory=dict)
    columns: Mapping[str, str] = field(default_factory=dict)
    """The column for each optional part of the outcome that has one."""
    min_time: float | None = None
    missing: Missing = "drop"
    formula: str | None = None
    cutoff: Label | None = None
    merge_rows: bool = False
    competing_values: Sequence[Label] | None = None
    resolution: float | None = None
    complete: Sequence[str] = ()
    """Columns with no other role, in which a row must still have a value."""

    def __post_init__(self) -> None:
        check_choice("missing", self.missing, get_args(Missing))
        if (self.start is None) != (self.end is None) or (self.start and self.time):
            raise InputError("Give time, or else both start and end.")
        if self.cutoff is not None:
            if self.start is None:
                raise InputError("cutoff is a date, so it needs start and end in place of time.")
            object.__setattr__(self, "cutoff", _plain(self.cutoff))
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
        if self.resolution is not None:
            object.__setattr__(self, "resolution", check_number("resolution", self.resolution))
        for name, column in self.columns.items():
            if not isinstance(column, str):
                raise InputError(
                    f"With a table, {name} must be the name of a column; got {column!r:.40}."
                )
        for name in ("event_values", "competing_values", "features", "exclude", "categorical"):
            value = getattr(self, name)
            if value is not None:
                object.__setattr__(self, name, _plain_list(value))

    @property
    def fills(self) -> bool:
        return self.missing in ("impute", "indicate")

    @property
    def clock(self) -> list[str]:
        """The columns that the time comes from, any start first."""
        return names_in(self.start) + names_in(self.end) + names_in(self.time)


def names_in(given: Names | None) -> list[str]:
    return (
        []
        if given is None
        else [name if isinstance(name, str) else str(name) for name in _plain_list(given)]
    )


def reading_options(given: Mapping[str, Any]) -> tuple[Roles, Format]:
    """From a function's arguments of the same names, where None stands for the default."""
    given = {name: value for name, value in given.items() if value is not None}
    roles = {option.name: given[option.name] for option in fields(Roles) if option.name in given}
    form = {option.name: given[option.name] for option in fields(Format) if option.name in given}
    columns = {name: given[name] for name in OPTIONAL_COLUMNS if name in given}
    return Roles(**roles, columns=columns), Format(**form)


@dataclass(frozen=True)
class Feature:
    """A column of numbers, or of categories whose first level is the reference."""

    name: str
    levels: Sequence[str] | None = None
    fill: float | None = None
    """What replaces a missing value: a number, or the position of a level."""
    marks: str | None = None
    """For an indicator, the feature whose missing values it marks with 1."""
    unfitted: Sequence[str] = ()
    """The keys of levels that the table had only in rows that were not fitted."""

    @classmethod
    def indicator_of(cls, feature: "Feature") -> "Feature":
        return cls(f"{feature.name} is missing", fill=0.0, marks=feature.name)

    @property
    def terms(self) -> list[str]:
        if self.levels is None:
            return [self.name]
        return [f"{self.name}={level}" for level in self.levels[1:]]


@dataclass(frozen=True)
class Schema:
    """All that is needed to read new rows as the training rows were read."""

    features: Sequence[Feature]
    named: bool = True
    """False when the features came as an array, so that their names are made up."""
    id: str | None = None
    time: Names | None = None
    event: str | None = None
    event_values: Sequence[str] | None = None
    censored_values: Sequence[str] | None = None
    min_time: float | None = None
    na_values: Sequence[Label] = ()
    keep_default_na: bool = True
    match_case: bool = False
    formula: Formula | None = None
    design_columns: Mapping[str, str] = field(default_factory=dict)
    """The columns of the outcome's optional parts, such as entry, which scores respect too."""
    event_flag: str | None = None
    """Without ``event_values``, how the table spelt an event."""
    start: str | None = None
    end: Names | None = None
    drop_negative: bool = False
    ids_repeat: bool = False
    """Whether the ids were the clusters."""
    where: Mapping[str, Any] = field(default_factory=dict)
    is_joined: bool = False
    cutoff: Label | None = None
    merge_rows: bool = False
    competing_values: Sequence[str] | None = None
    resolution: float | None = None
    imputation: str | None = None
    unused: Sequence[str] = ()
    """The features that a network left out. They are not read, and their terms are 0."""
    strata: str | None = None
    """The column of groups that each had their own censoring curve."""

    @classmethod
    def unnamed(cls, width: int, min_time: float | None = None) -> "Schema":
        features = [Feature(f"x{j}") for j in range(width)]
        return cls(features, named=False, min_time=None if min_time is None else float(min_time))

    @property
    def is_tabular(self) -> bool:
        """False if a network's own encoder takes other inputs. A table may have no features."""
        return self.named or bool(self.features)

    @property
    def columns(self) -> list[str]:
        return [feature.name for feature in self.read_features]

    @property
    def read_features(self) -> list[Feature]:
        """Those that are columns of a table. Any indicators come after them."""
        unused = set(self.unused)
        return [f for f in self.features if f.marks is None and f.name not in unused]

    def features_in(self, is_used: Sequence[bool]) -> list[str]:
        """The names of the features behind the terms that are marked, in the model's order."""
        effects = [e for e in self.layout.effects if any(is_used[j] for j in e.columns)]
        return list(dict.fromkeys(name for e in effects for name in e.features or [e.name]))

    @property
    def terms(self) -> list[str]:
        return list(self.layout.names)

    @cached_property
    def layout(self) -> Terms:
        if self.formula is not None:
            return self.formula.layout()
        names: list[str] = []
        effects = []
        for feature in self.features:
            start = len(names)
            names += feature.terms
            effects.append(Effect(feature.name, range(start, len(names)), feature.levels))
        return Terms(names, effects)

    @property
    def feature_effects(self) -> Sequence[Effect]:
        """The features, and their columns before any formula."""
        plain = self if self.formula is None else replace(self, formula=None)
        return plain.layout.effects

    def from_features(self, x: Tensor) -> Tensor:
        """The model's terms, from rows that were encoded without the formula."""
        if self.formula is None:
            return x
        values = x.cpu().numpy()
        source: dict[str, np.ndarray | Category] = {}
        for effect in self.feature_effects:
            block = values[:, effect.columns.start : effect.columns.stop]
            if effect.levels is None:
                source[effect.name] = block[:, 0]
            else:
                codes = block @ np.arange(1.0, len(effect.levels))  # the reference has no column
                source[effect.name] = Category(codes, list(effect.levels))
        return x.new_tensor(np.stack(self.formula.columns(source), axis=1))

    @property
    def format(self) -> Format:
        return Format(
            na_values=self.na_values,
            keep_default_na=self.keep_default_na,
            match_case=self.match_case,
        )


@dataclass(frozen=True)
class Origin:
    """Where the fitted rows came from."""

    schema: Schema
    notes: list[str] = field(default_factory=list)
    dropped: int = 0
    held_out: int = 0
    val_fraction: float = 0.0
    seed: int = 0
    fingerprint: str | None = None
    """A hash of the table's outcomes, by which scoring knows the cohort when it sees it again."""
    gaps: list[str] = field(default_factory=list)
    """The columns for which rows were dropped."""
    horizon: float | None = None
    """If the data settled it: by the rule for "auto", or as a data module's option."""
    is_horizon_chosen: bool = False

    def with_horizon(
        self, outcome: Outcome, of_model: Horizon, of_data: Horizon = None
    ) -> "Origin":
        """From the training rows' outcome, and the options of a model and of its data module."""
        is_chosen = "auto" in (of_model, of_data)
        chosen = auto_horizon(outcome) if is_chosen else None
        model, data = (chosen if given == "auto" else given for given in (of_model, of_data))
        if None not in (model, data) and model != data:
            meaning = f" Here 'auto' is {chosen:g}." if is_chosen else ""
            raise InputError(
                f"The model has horizon={of_model!r}, but its data module has {of_data!r}."
                f"{meaning} Give it to only one of them, or the same to both."
            )
        if of_model not in (None, "auto"):
            return self
        return replace(self, horizon=model or data, is_horizon_chosen=is_chosen)

    @classmethod
    def restored(cls, values: dict[str, Any]) -> "Origin":
        """The inverse of ``asdict``."""
        features = [Feature(**feature) for feature in values["schema"]["features"]]
        schema = values["schema"] | {"features": features}
        if schema.get("formula") is not None:
            schema["formula"] = Formula.restored(schema["formula"])
        values = values | {"schema": Schema(**schema)}
        return cls(**values)


@dataclass
class Watch:
    """It counts while rows are encoded for a prediction."""

    limits: Mapping[str, Sequence[float]] = field(default_factory=dict)
    """For each number, the values beyond which a prediction extrapolates."""
    empties_unseen: bool = False
    """Whether a row with an unseen level gets no prediction, where else it would be refused."""
    outside: Counter[str] = field(default_factory=Counter)
    unusable: Counter[str] = field(default_factory=Counter)

    def look_at(self, name: str, values: Any) -> None:
        if name in self.limits:
            low, high = self.limits[name]
            self.outside[name] += int(((values < low) | (values > high)).sum())

    @property
    def notes(self) -> list[str]:
        kinds = {
            "Some covariates lie well outside the range of the fitted rows, so those predictions "
            "are extrapolated": self.outside,
            "Rows with a value that the fit cannot use, such as a level that it has not seen, are "
            "left empty": self.unusable,
        }
        notes: list[str] = []
        for text, counts in kinds.items():
            if entries := [f"{name} {count:,}" for name, count in counts.most_common() if count]:
                notes.append(
                    Note(f"{text}. Rows per column: {listing(entries, most=10)}.", "unusual_values")
                )
        return notes


def rows_identity(origin: Origin | None) -> Any:
    if origin is None:
        return None
    return origin.fingerprint, origin.schema.terms, origin.held_out, origin.seed
