"""A feature whose values are compared, called arms here whether or not they were randomised."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...._errors import InputError, listing, nearest
from ....censoring._curves import LawModel
from ....data._schema import Schema
from ....design._terms import Effect
from ..._result import LinearResult

_MOST_VALUES = 6


def feature_named(schema: Schema, name: Any) -> Effect | None:
    effects = {effect.name.casefold(): effect for effect in schema.feature_effects}
    return effects.get(str(name).casefold())


def value_label(feature: str, value: Any) -> str:
    return f"{feature}={value:g}" if isinstance(value, float | int) else f"{feature}={value}"


class Arms:
    """``features``, here and in its methods, are encoded rows as they are before any formula."""

    def __init__(
        self, result: LinearResult, features: Tensor, name: str, values: Sequence[Any] | None = None
    ) -> None:
        self.schema = schema = result.schema
        effect = feature_named(schema, name)
        if effect is None:
            raise InputError(f"The fit has no feature {name!r}. {nearest(name, schema.columns)}")
        model = result.record.curve_model
        if not isinstance(model, LawModel) or model.on_prediction:
            raise InputError("Adjusted curves and means need a fit with censoring='model'.")
        if values is not None and (np.ndim(values) != 1 or not len(values)):
            raise InputError(f"values must be a list of the feature's values; got {values!r:.60}.")
        self.feature = effect.name
        self.model = model
        self.rival = None if result.competing is None else result.competing.record.curve_model
        """The competing cause's law."""
        self.terms = schema.layout.involving(effect.name, "feature")
        """The model's columns that the feature is part of."""
        self._columns = slice(effect.columns.start, effect.columns.stop)
        self.values: list[Any]
        if effect.levels is None:
            distinct = features[:, effect.columns.start].unique()
            self.has_groups = len(distinct) <= _MOST_VALUES
            self.values = self._numbers(distinct, values)
            self._settings = [[value] for value in self.values]
        else:
            self.has_groups = True
            self.values = self._levels(effect.levels, values)
            self._settings = [
                [float(value == level) for level in effect.levels[1:]] for value in self.values
            ]

    def _numbers(self, distinct: Tensor, values: Sequence[Any] | None) -> list[float]:
        if values is not None:
            return [float(value) for value in values]
        if not self.has_groups:
            raise InputError(
                f"{self.feature!r} has {len(distinct):,} different values, so it has no groups. "
                "Give some as values to adjusted_survival or adjusted_restricted_mean."
            )
        return distinct.tolist()

    def _levels(self, levels: Sequence[str], values: Sequence[Any] | None) -> list[str]:
        wanted = list(levels) if values is None else [str(value) for value in values]
        for value in wanted:
            if value not in levels:
                raise InputError(
                    f"{self.feature!r} has no level {value!r}; it has {listing(levels)}."
                )
        return wanted

    def __len__(self) -> int:
        return len(self.values)

    def label(self, arm: int) -> str:
        return value_label(self.feature, self.values[arm])

    def codes(self, features: Tensor) -> Tensor:
        """Shape (n,): each row's arm, or the number of arms if it has some other value."""
        codes = torch.full((len(features),), len(self), device=features.device)
        for arm, setting in enumerate(self._settings):
            # A table may hold 0.1 in single precision.
            matches = features[:, self._columns].float() == features.new_tensor(setting).float()
            codes.masked_fill_(matches.all(1), arm)
        return codes

    def terms_under(self, arm: int, features: Tensor) -> Tensor:
        """The model's terms, (n, p), with everyone given that arm."""
        features = features.clone()
        features[:, self._columns] = features.new_tensor(self._settings[arm])
        return self.schema.from_features(features)

    def others(self, features: Tensor, terms: Tensor) -> Tensor:
        """Shape (n, q), what is adjusted for: the model's terms that the arm has no part in.

        A feature that appears only together with the arm is added as it is.
        """
        apart = [e for e in self.schema.layout.effects if e.columns.start not in self.terms]
        columns = terms[:, [j for effect in apart for j in effect.columns]]
        if self.schema.formula is None:
            return columns
        present = {self.feature, *(name for effect in apart for name in effect.features)}
        absent = [e for e in self.schema.feature_effects if e.name not in present]
        return torch.cat([columns, features[:, [j for e in absent for j in e.columns]]], dim=1)
