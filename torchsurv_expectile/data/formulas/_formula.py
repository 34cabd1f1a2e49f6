"""A formula as plain data: its terms, what they learnt from the cohort, and their columns."""

import ast
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, reduce
from itertools import chain, product
from typing import Any, NamedTuple

import numpy as np

from ...design._terms import Effect, Terms
from ._bases import basis_columns, basis_width
from ._coding import full_factors_of_format_2, margins_of
from ._expressions import Columns, columns_in, evaluate, parse


@dataclass(frozen=True)
class Factor:
    """One column, or an expression of columns."""

    name: str
    expression: str
    """For a basis or a category, what is inside its brackets."""
    levels: Sequence[str] | None = None
    basis: dict[str, Any] | None = None
    moments: dict[str, list[float]] = field(default_factory=dict)
    is_flag: bool = False
    """Whether it is a comparison inside C(), and so a category of 0 and 1."""
    prefers_exact_case: bool = False
    """Whether a label that is compared with is first sought as written. It is not in format 2."""

    @cached_property
    def _tree(self) -> ast.expr:
        return parse(self.expression, is_checked=True)

    @cached_property
    def reads(self) -> list[str]:
        return columns_in(self._tree)

    @property
    def is_category(self) -> bool:
        return self.is_flag or self.levels is not None

    def width(self, full: bool) -> int:
        """With ``full``, a category's reference level has a column too."""
        if self.is_category:
            return len(self.levels or "01") - (not full)
        return 1 if self.basis is None else basis_width(self.basis)

    def labels(self, full: bool) -> list[str]:
        if self.levels is not None:
            levels = self.levels if full else self.levels[1:]
            return [f"{self.name}={level}" for level in levels]
        if self.basis is not None:
            return [f"{self.name}[{j + 1}]" for j in range(basis_width(self.basis))]
        return [f"{self.name}=0", f"{self.name}=1"] if full else [self.name]

    def columns(self, source: Columns, full: bool) -> list[np.ndarray]:
        if self.levels is not None:
            codes = source[self.reads[0]][0]
            first = 0 if full else 1
            nan_if_missing = 0 * codes
            return [nan_if_missing + (codes == j) for j in range(first, len(self.levels))]
        values = evaluate(self._tree, source, dict(self.moments), self.prefers_exact_case)
        if self.basis is not None:
            return basis_columns(self.basis, values)
        return [1 - values, values] if full else [values]


class _Coded(NamedTuple):
    factors: list[tuple[int, bool]]
    """Each factor's position, and whether it has all its levels."""
    skipped: int
    """1 if the term spans the intercept, so that its first column is left out; else 0."""


@dataclass(frozen=True)
class Formula:
    text: str
    factors: Sequence[Factor]
    terms: Sequence[Sequence[int]]
    """The positions of each term's factors."""
    full: Sequence[Sequence[int]] | None = None
    """For each term, its categories that have a column for every level. Format 2 lacks it."""

    @classmethod
    def restored(cls, values: dict[str, Any]) -> "Formula":
        factors = [Factor(**factor) for factor in values["factors"]]
        for factor in factors:
            _ = factor.reads  # it refuses what a formula may not hold
        return cls(values["text"], factors, values["terms"], values.get("full"))

    @cached_property
    def _coded(self) -> list[_Coded]:
        by_term = self.full or full_factors_of_format_2(self.terms, categories_among(self.factors))
        return [
            _Coded([(k, k in full) for k in term], skipped=int(len(full) == len(term)))
            for term, full in zip(self.terms, by_term, strict=True)
        ]

    def layout(self) -> Terms:
        """The name of each column, and an effect for each term."""
        names: list[str] = []
        effects = []
        for (coded, skipped), margins in zip(self._coded, margins_of(self.terms), strict=True):
            start = len(names)
            combinations = product(*(self.factors[k].labels(full) for k, full in coded))
            names += [":".join(labels) for labels in combinations][skipped:]
            factors = [self.factors[k] for k, _ in coded]
            name = ":".join(factor.name for factor in factors)
            levels = factors[0].levels if len(factors) == 1 else None
            reads = list(chain.from_iterable(factor.reads for factor in factors))
            effects.append(Effect(name, range(start, len(names)), levels, margins, reads))
        return Terms(names, effects, grouped=True)

    def width(self) -> int:
        """The number of columns, found without listing them."""
        return sum(
            math.prod(self.factors[k].width(full) for k, full in coded) - skipped
            for coded, skipped in self._coded
        )

    def has_reference(self) -> bool:
        """Whether some group of subjects is left to the intercept."""
        return any(all(self.factors[k].is_category for k in term) for term in self.terms)

    def columns(self, source: Columns) -> list[np.ndarray]:
        """A value that a function does not have, such as the log of 0, comes out as NaN or ±∞."""

        @cache
        def of_factor(k: int, full: bool) -> list[np.ndarray]:
            return self.factors[k].columns(source, full)

        columns = []
        with np.errstate(all="ignore"):
            for coded, skipped in self._coded:
                combinations = product(*(of_factor(k, full) for k, full in coded))
                columns += [reduce(np.multiply, factors) for factors in combinations][skipped:]
        return columns


def categories_among(factors: Sequence[Factor]) -> set[int]:
    return {k for k, factor in enumerate(factors) if factor.is_category}
