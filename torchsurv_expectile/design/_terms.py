"""The names of a design's columns, and which of them belong together.

A coefficient vector θ has a slope for each term, and then the intercept.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._errors import InputError, nearest

SLOPES = slice(None, -1)
INTERCEPT = -1


class Effect(NamedTuple):
    """A covariate or a term of a formula, with its columns."""

    name: str
    columns: range
    levels: Sequence[str] | None = None
    """For a category whose columns are its levels after the first."""
    margins: Sequence[int] = ()
    """For an interaction, the positions of the effects that it is built on."""
    features: Sequence[str] = ()
    """In a formula, the covariates that it uses."""


@dataclass(frozen=True)
class Terms:
    """The name of each column, and the effects that the columns make up."""

    names: Sequence[str]
    effects: Sequence[Effect]
    grouped: bool = False
    """Whether the columns of an effect enter and leave a model together."""

    @classmethod
    def each_alone(cls, names: Sequence[str]) -> "Terms":
        """Terms in which every column is an effect of its own."""
        return cls(names, [Effect(name, range(j, j + 1)) for j, name in enumerate(names)])

    def naming(self, columns: Sequence[int]) -> list[str]:
        """The columns' names, with an effect's own name where all of its columns are there."""
        wanted = set(columns)
        names = []
        for effect in self.effects:
            if effect.columns and wanted.issuperset(effect.columns):
                names.append(effect.name)
            else:
                names.extend(self.names[j] for j in effect.columns if j in wanted)
        return names

    @property
    def of_features(self) -> dict[str, list[int]]:
        """In a formula, each covariate with all the columns that it is part of."""
        columns: dict[str, list[int]] = {}
        for effect in self.effects:
            for feature in dict.fromkeys(effect.features):
                columns.setdefault(feature, []).extend(effect.columns)
        return columns

    @cached_property
    def tested_together(self) -> list[tuple[int, ...]]:
        """The effects and the covariates that have several columns. Stored fits keep this order."""
        sets = [*(effect.columns for effect in self.effects), *self.of_features.values()]
        return list(dict.fromkeys(tuple(columns) for columns in sets if len(columns) > 1))

    def testable(
        self, columns: Sequence[int], has_error: np.ndarray, has_variance: np.ndarray
    ) -> np.ndarray:
        """Shape (q, m): the contrasts of m columns that a joint test can use, from two masks, (m,).

        They are the columns with a standard error. Where a category's reference has too few events,
        the other levels have a variance but no error, and are compared with each other.
        """
        each, is_relative = np.eye(len(columns)), has_variance & ~has_error
        rows = [each[has_error]]
        for effect in self.effects if is_relative.any() else ():
            rows.append(np.diff(each[is_relative & np.isin(columns, effect.columns)], axis=0))
        return np.concatenate(rows)

    def knows(self, name: str) -> bool:
        """Whether a term, an effect or a covariate is called so."""
        known = [*self.names, *(n for e in self.effects for n in (e.name, *e.features))]
        return _loosely(name) in map(_loosely, known)

    def involving(self, name: str | int, option: str) -> list[int]:
        """The columns of a covariate, in whatever terms of a formula use it; or those of a term."""
        is_exact = any(name in effect.features for effect in self.effects)
        key = str if is_exact else _loosely
        columns: list[int] = []
        for effect in self.effects:
            if key(str(name)) in map(key, effect.features):
                columns.extend(effect.columns)
        return columns or self.find(option, [name])

    def named(self, option: str, names: Sequence[str | int]) -> list[int]:
        """The ascending columns of terms or effects. A covariate with no term means its uses."""
        effect_names = {_loosely(effect.name) for effect in self.effects}
        columns: set[int] = set()
        for name in names:
            if _loosely(str(name)) in effect_names:
                columns.update(self.find(option, [name]))
            else:
                columns.update(self.involving(name, option))
        return sorted(columns)

    def kept(self, names: Sequence[str | int]) -> list[int]:
        """The columns that the option ``keep`` names. In a formula an effect is kept whole."""
        columns = self.named("keep", names)
        return sorted(self._whole_effects(set(columns))) if self.grouped else columns

    def _whole_effects(self, columns: set[int]) -> set[int]:
        """All the columns of each effect that has any of these."""
        whole: set[int] = set()
        for effect in self.effects:
            if columns.intersection(effect.columns):
                whole.update(effect.columns)
        return whole

    def find(self, option: str, wanted: Sequence[str | int]) -> list[int]:
        """The ascending columns of effects or terms, given by name or by position."""
        by_name = {name: range(j, j + 1) for j, name in enumerate(self.names)}
        by_name |= {effect.name: effect.columns for effect in self.effects}
        by_loose_name = {_loosely(name): columns for name, columns in by_name.items()}
        chosen: set[int] = set()
        for term in wanted:
            if not isinstance(term, str):
                if not 0 <= term < len(self.names):
                    raise InputError(
                        f"{option} has position {term}, but the terms run from 0 to "
                        f"{len(self.names) - 1}."
                    )
                chosen.add(term)
            elif columns := by_name.get(term) or by_loose_name.get(_loosely(term)):
                chosen.update(columns)
            else:
                hint = nearest(term, list(by_name))
                raise InputError(f"{option} names {term!r}, which is not in the model. {hint}")
        return sorted(chosen)


def _loosely(name: str) -> str:
    """A name without its spaces and case, so that ``BS(a,df=4)`` finds ``bs(a, df=4)``."""
    return "".join(name.split()).casefold()


def joined(slopes: Tensor, intercept: Tensor | float) -> Tensor:
    """θ from its parts, or a stack of them."""
    last = torch.as_tensor(intercept, dtype=slopes.dtype, device=slopes.device)
    return torch.cat([slopes, last.expand(slopes.shape[:-1])[..., None]], dim=-1)
