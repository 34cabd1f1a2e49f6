"""A formula as plain data: its terms, what they learnt from the cohort, and their columns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import chain, product
from typing import Any

import numpy as np

from ...design._terms import Effect, Terms
from ._bases import basis_columns, basis_width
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

    @property
    def reads(self) -> list[str]:
        return columns_in(parse(self.expression))

    def labels(self, full: bool) -> list[str]:
        """The names of its columns. With ``full``, a category's reference level has one too."""
        if self.levels is not None:
            levels = self.levels if full else self.levels[1:]
            return [f"{self.name}={level}" for level in levels]
        if self.basis is not None:
            return [f"{self.name}[{j + 1}]" for j in range(basis_width(self.basis))]
        return [self.name]

    def columns(self, source: Columns, full: bool) -> list[np.ndarray]:
        if self.levels is not None:
            codes = source[self.reads[0]][0]
            first = 0 if full else 1
            nan_if_missing = 0 * codes
            return [nan_if_missing + (codes == j) for j in range(first, len(self.levels))]
        values = evaluate(parse(self.expression), source, dict(self.moments))
        return [values] if self.basis is None else basis_columns(self.basis, values)


@dataclass(frozen=True)
class Formula:
    text: str
    factors: Sequence[Factor]
    terms: Sequence[Sequence[int]]
    """The positions of each term's factors."""

    @classmethod
    def restored(cls, values: dict[str, Any]) -> "Formula":
        factors = [Factor(**factor) for factor in values["factors"]]
        formula = cls(values["text"], factors, values["terms"])
        for factor in formula.factors:
            _ = factor.reads  # it refuses what a formula may not hold
        return formula

    def _coded(self, term: Sequence[int]) -> tuple[list[tuple[Factor, bool]], int]:
        """As in R, a category has all its levels where the rest of its term is not in the model.

        Where that spans the intercept too, the count of leading columns to leave out is 1.
        """
        present = {frozenset(), *map(frozenset, self.terms)}
        coded = [(self.factors[k], frozenset(term) - {k} not in present) for k in term]
        spans_intercept = all(full and factor.levels is not None for factor, full in coded)
        return coded, 1 if spans_intercept else 0

    def layout(self) -> Terms:
        """The name of each column, and an effect for each term."""
        names: list[str] = []
        effects = []
        for term in self.terms:
            coded, skipped = self._coded(term)
            start = len(names)
            combinations = product(*(factor.labels(full) for factor, full in coded))
            names += [":".join(labels) for labels in combinations][skipped:]
            factors = [factor for factor, _ in coded]
            name = ":".join(factor.name for factor in factors)
            levels = factors[0].levels if len(factors) == 1 else None
            margins = [k for k, other in enumerate(self.terms) if set(other) < set(term)]
            reads = list(chain.from_iterable(factor.reads for factor in factors))
            effects.append(Effect(name, range(start, len(names)), levels, margins, reads))
        return Terms(names, effects, grouped=True)

    def width(self) -> int:
        """A bound on the number of columns, found without listing those of interactions."""
        total = 0
        for term in self.terms:
            coded, _ = self._coded(term)
            sizes = [float(len(factor.labels(full))) for factor, full in coded]
            total += int(np.prod(sizes))
        return total

    def columns(self, source: Columns) -> list[np.ndarray]:
        """A value that a function does not have, such as the log of 0, comes out as NaN or ±∞."""
        columns = []
        with np.errstate(all="ignore"):
            for term in self.terms:
                coded, skipped = self._coded(term)
                combinations = product(*(factor.columns(source, full) for factor, full in coded))
                columns += [reduce(np.multiply, factors) for factors in combinations][skipped:]
        return columns
