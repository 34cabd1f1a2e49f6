"""What a model remembers of its table, so that it reads new rows in the same way."""

from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
from torch import Tensor

from .._errors import InputError, Note, listing
from ..censoring._horizon import auto_horizon, require_earlier_event
from ..censoring._outcome import Outcome
from ..censoring._settings import Horizon
from ..design._terms import Effect, Terms
from ..options._tables import Columns, Format, Label, Roles  # noqa: F401 - pickles name two here
from .formulas._expressions import Category
from .formulas._formula import Formula

Unseen = Literal["refuse", "empty"]

INTERCEPT_TERM = "(intercept)"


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
    is_coded: bool = False
    """Whether a category stays one column: its level's position, or −1 for any other level."""
    is_date: bool = False

    @classmethod
    def indicator_of(cls, feature: "Feature") -> "Feature":
        return cls(f"{feature.name} is missing", fill=0.0, marks=feature.name)

    def places(self, key: Callable[[str], str], match_case: bool) -> dict[str, int]:
        """Each level's position by its ``key``. It is kept, since there may be a million."""
        known = vars(self).setdefault("_places", {})
        if match_case not in known:
            known[match_case] = {key(level): j for j, level in enumerate(self.levels or ())}
        return known[match_case]

    @property
    def terms(self) -> list[str]:
        if self.levels is None or self.is_coded:
            return [self.name]
        return [f"{self.name}={level}" for level in self.levels[1:]]


@dataclass(frozen=True)
class Schema:
    """All that is needed to read new rows as the training rows were read."""

    features: Sequence[Feature]
    named: bool = True
    """False when the features came as an array, so that their names are made up."""
    id: str | None = None
    time: Columns | None = None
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
    end: Columns | None = None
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
    keeps_gaps: bool = False
    """Whether a missing covariate stays NaN, for a network that has learnt what to make of it."""
    day_first: bool | None = None
    """How the covariates' dates were written, where that could be told."""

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
        """The features that are read from a table's columns. Any indicators come after them."""
        unused = set(self.unused)
        return [f for f in self.features if f.marks is None and f.name not in unused]

    @property
    def level_counts(self) -> list[int]:
        """For each feature, its number of levels; or −1 for a number."""
        return [-1 if f.levels is None else len(f.levels) for f in self.features]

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
            levels = None if feature.is_coded else feature.levels
            effects.append(Effect(feature.name, range(start, len(names)), levels))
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
            day_first=self.day_first,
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
    held_fingerprint: str | None = None
    """That of the validation rows, if they were held out by their places in a streamed table."""

    def with_horizon(
        self, outcome: Outcome, of_model: Horizon, of_data: Horizon = None, *, is_augmented: bool
    ) -> "Origin":
        """From the training rows' outcome, and the options of a model and of its data module."""
        if is_augmented and of_model is None and of_data is None:
            of_model = "auto"
        is_chosen = "auto" in (of_model, of_data)
        chosen = auto_horizon(outcome, is_augmented) if is_chosen else None
        model, data = (chosen if given == "auto" else given for given in (of_model, of_data))
        if None not in (model, data) and model != data:
            meaning = f" Here 'auto' is {chosen:g}." if is_chosen else ""
            raise InputError(
                f"The model has horizon={of_model!r}, but its data module has {of_data!r}."
                f"{meaning} Give it to only one of them, or the same to both."
            )
        if is_augmented:
            require_earlier_event(outcome, model or data)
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
class UnusualValues:
    """Counts the values that are out of range or unusable, while rows are encoded to predict."""

    limits: Mapping[str, Sequence[float]] = field(default_factory=dict)
    """For each number, the values beyond which a prediction extrapolates."""
    empties_unseen: bool = False
    """Whether a row with an unseen level gets no prediction, where else it would be refused."""
    outside: Counter[str] = field(default_factory=Counter)
    unusable: Counter[str] = field(default_factory=Counter)
    fallbacks: Counter[str] = field(default_factory=Counter)
    emptied: int = 0
    """The rows with an unusable value. No other note need count them."""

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
            "Rare and unseen levels share one fallback": self.fallbacks,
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
