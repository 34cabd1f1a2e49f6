"""A formula as plain data: its terms, what they learnt from the cohort, and their columns."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import reduce
from itertools import product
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
        if self.levels is not None:
            return [f"{self.name}={level}" for level in self.levels[not full :]]
        if self.basis is not None:
            return [f"{self.name}[{j + 1}]" for j in range(basis_width(self.basis))]
        return [self.name]

    def columns(self, source: Columns, full: bool) -> list[np.ndarray]:
        if self.levels is not None:
            codes = source[self.reads[0]][0]
            return [0 * codes + (codes == j) for j in range(not full, len(self.levels))]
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
        formula = cls(values["text"], [Factor(**one) for one in values["factors"]], values["terms"])
        for factor in formula.factors:
            _ = factor.reads  # it refuses what a formula may not hold
        return formula

    def _coded(self, term: Sequence[int]) -> tuple[list[tuple[Factor, bool]], int]:
        """As in R, a category has all its levels where the rest of its term is not in the model.

        Where that spans the intercept too, the count of leading columns to leave out is 1.
        """
        present = {frozenset(), *map(frozenset, self.terms)}
        coded = [(self.factors[k], frozenset(term) - {k} not in present) for k in term]
        return coded, all(full and factor.levels is not None for factor, full in coded)

    def layout(self) -> Terms:
        names: list[str] = []
        effects = []
        for term in self.terms:
            (coded, skipped), start = self._coded(term), len(names)
            names += [":".join(parts) for parts in product(*(f.labels(full) for f, full in coded))][
                skipped:
            ]
            effects.append(
                Effect(
                    ":".join(factor.name for factor, _ in coded),
                    range(start, len(names)),
                    coded[0][0].levels if len(term) == 1 else None,
                    [k for k, other in enumerate(self.terms) if set(other) < set(term)],
                    [name for factor, _ in coded for name in factor.reads],
                )
            )
        return Terms(names, effects, grouped=True)

    def width(self) -> int:
        return sum(
            int(np.prod([float(len(f.labels(full))) for f, full in self._coded(t)[0]]))
            for t in self.terms
        )

    def columns(self, source: Columns) -> list[np.ndarray]:
        """A value that a function does not have, such as the log of 0, comes out as NaN or ±∞."""
        found = []
        with np.errstate(all="ignore"):
            for term in self.terms:
                coded, skipped = self._coded(term)
                parts = product(*(factor.columns(source, full) for factor, full in coded))
                found += [reduce(np.multiply, one) for one in parts][skipped:]
        return found
