"""A formula as plain data: its terms, what they learnt from the cohort, and their columns.

Splines and polynomials are formulaic's. Categories are coded as in R's ``model.matrix``.
"""

import ast
import math
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property, reduce
from itertools import chain, combinations, product
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError, check_count, check_number
from ...design._terms import Effect, Terms
from ._expressions import Columns, columns_in, evaluate, parse

_ARGUMENTS = {"bs": ("df", "knots", "degree"), "cr": ("df", "knots"), "poly": ("degree",)}
_MOST_COLUMNS = 50
_MOST_DEGREE = 10
_Terms = Sequence[Sequence[int]]
"""The positions of each term's factors, the shorter terms first."""
_Basis = Callable[[dict[str, Any], np.ndarray], list[np.ndarray]]


def _transform(kind: str) -> Any:
    from formulaic.transforms import TRANSFORMS

    return TRANSFORMS[kind]


def _checked_options(kind: str, args: list[Any], options: dict[str, Any]) -> dict[str, Any]:
    """The arguments of a call in a formula, all by name."""
    options = dict(zip(_ARGUMENTS[kind], args, strict=False)) | options
    allowed = set(_ARGUMENTS[kind])
    if kind != "poly":
        allowed |= {"lower_bound", "upper_bound"}
    options.pop("constraints", None)  # the intercept is always left out
    if unknown := options.keys() - allowed:
        raise InputError(f"{kind} takes {', '.join(sorted(allowed))}; got {min(unknown)}.")
    if len(args) > len(_ARGUMENTS[kind]):
        raise InputError(f"{kind} takes {', '.join(_ARGUMENTS[kind])} after its column.")
    options = {name: value for name, value in options.items() if value is not None}
    knots = options.get("knots", [])
    if not isinstance(knots, list | tuple):
        raise InputError("knots must be a list, as in knots=[50, 65].")
    for name, least in (("df", 1), ("degree", 1 if kind == "poly" else 0)):
        if name in options:
            check_count(name, options[name], least)
    for value in [*knots, *(options.get(name, 0) for name in ("lower_bound", "upper_bound"))]:
        check_number("A knot or a bound", value, above=-math.inf)
    if "knots" in options:
        options["knots"] = sorted(knots)
    is_large = max(options.get("df", 0), len(knots)) > _MOST_COLUMNS
    if is_large or options.get("degree", 0) > _MOST_DEGREE:
        raise InputError(f"{kind} may have {_MOST_COLUMNS} columns, and degree {_MOST_DEGREE}.")
    return options


def learn_basis(
    kind: str, values: np.ndarray, args: list[Any], options: dict[str, Any]
) -> dict[str, Any]:
    """A spline's knots, or the recurrence of orthogonal polynomials, from values of shape (n,)."""
    kind = "cr" if kind == "ns" else kind  # both are natural cubic splines
    options = _checked_options(kind, args, options)
    state: dict[str, Any] = {}
    if kind == "cr" and (options.get("df") == 1 or options.get("knots") == []):
        ends = options.get("lower_bound", values.min()), options.get("upper_bound", values.max())
        if not ends[0] < ends[1]:
            raise InputError("it needs two different values.")
        return {"kind": kind, "knots": [*map(float, ends)], "degree": 3}
    if kind == "poly":
        if len(np.unique(values)) <= options.get("degree", 1):
            raise InputError("it needs more different values than its degree.")
        _transform(kind)(values, **options, _state=state)
        basis: dict[str, Any] = {"kind": kind}
        for name, by_degree in state.items():
            basis[name] = [float(by_degree[degree]) for degree in sorted(by_degree)]
        return basis
    if kind == "cr":
        if options.get("df") is None and options.get("knots") is None:
            raise InputError("cr and ns need df or knots, as in ns(age, df=3).")
        options["constraints"] = "center"
    _transform(kind)(values, **options, extrapolation="clip", _state=state)
    return {
        "kind": kind,
        "knots": [*map(float, state["knots"])],
        "degree": options.get("degree", 3),
    }


def _basis_width(basis: dict[str, Any]) -> int:
    """The number of columns. A spline has one fewer than its basis, for the intercept."""
    if basis["kind"] == "poly":
        return len(basis["alpha"])
    if basis["kind"] == "bs":
        return len(basis["knots"]) - basis["degree"] - 2
    return len(basis["knots"]) - 1


def basis_columns(basis: dict[str, Any], values: np.ndarray) -> list[np.ndarray]:
    """Beyond its end knots a B-spline stays level, and a natural spline goes on in a line."""
    kind = basis["kind"]
    known = np.isfinite(values)
    if _basis_width(basis) > _MOST_COLUMNS + _MOST_DEGREE or basis.get("degree", 0) > _MOST_DEGREE:
        raise InputError(f"{kind} has too many columns.")
    filled = np.where(known, values, 0)
    if kind == "poly":
        state = {name: dict(enumerate(basis[name])) for name in ("alpha", "norms2")}
        matrix = _transform(kind)(filled, degree=_basis_width(basis), _state=state)
        columns = list(np.asarray(matrix).T)
    else:
        columns = _spline_columns(basis, filled)
    return [np.where(known, column, np.nan) for column in columns]


def _spline_columns(basis: dict[str, Any], values: np.ndarray) -> list[np.ndarray]:
    knots = basis["knots"]
    state = {"knots": knots, "lower_bound": knots[0], "upper_bound": knots[-1]}
    if basis["kind"] == "bs":
        columns = _transform("bs")(
            values, degree=basis["degree"], extrapolation="clip", _state=state
        )
        return list(columns.values())
    if len(knots) == 2:  # with no knot inside, it is a straight line
        return [(values - knots[0]) / (knots[1] - knots[0])]
    state |= {"constraints": None, "cyclic": False}
    columns = _transform("cr")(values, knots=knots[1:-1], _state=state)
    return list(columns.values())[1:]  # the intercept makes the first redundant


def full_factors(terms: _Terms, categories: Container[int]) -> list[list[int]]:
    """R's rule: a category has all its levels unless an earlier term holds the rest of its own.

    So in ``k:age + drug:age``, k has a slope for each level, and drug only a difference in slopes.
    """
    earlier = _EarlierTerms()
    full = []
    for term in terms:
        lone = [k for k in term if k in categories and not earlier.holding(frozenset(term) - {k})]
        full.append(lone)
        earlier.add(frozenset(term))
    return full


def _full_factors_of_format_2(terms: _Terms, categories: Container[int]) -> list[list[int]]:
    """A category has all its levels unless the rest of its term is itself a term."""
    present = {frozenset(), *map(frozenset, terms)}
    return [
        [k for k in term if k in categories and frozenset(term) - {k} not in present]
        for term in terms
    ]


def without_reference_slope(terms: _Terms, categories: Container[int]) -> list[tuple[int, int]]:
    """The terms, each with a category, in which R's rule holds the reference level's slope at 0.

    In ``age:bili + k:age``, it takes ``age:bili`` to stand for ``age``, which it does not.
    """
    earlier = _EarlierTerms()
    found = []
    for place, term in enumerate(terms):
        for k in filter(categories.__contains__, term):
            rest = frozenset(term) - {k}
            holders = earlier.holding(rest)
            if holders and not any(all(j in categories for j in one - rest) for one in holders):
                found.append((place, k))
        earlier.add(frozenset(term))
    return found


class _EarlierTerms:
    """The terms so far, the intercept first, with an index by factor."""

    def __init__(self) -> None:
        self._terms: set[frozenset[int]] = {frozenset()}
        self._with_factor: dict[int, list[frozenset[int]]] = {}

    def add(self, term: frozenset[int]) -> None:
        self._terms.add(term)
        for k in term:
            self._with_factor.setdefault(k, []).append(term)

    def holding(self, factors: frozenset[int]) -> list[frozenset[int]]:
        """The term of just these factors if there is one, and otherwise all that have them."""
        if factors in self._terms:
            return [factors]
        fewest = min((self._with_factor.get(k, []) for k in factors), key=len)
        return [term for term in fewest if factors <= term]


def _margins_of(terms: _Terms) -> list[list[int]]:
    """For each term, the positions of those that have only some of its factors."""
    places = {frozenset(term): place for place, term in enumerate(terms)}
    margins = []
    for term in terms:
        if 2 ** len(term) <= len(terms):
            parts = chain.from_iterable(combinations(term, size) for size in range(1, len(term)))
            found = [places[part] for part in map(frozenset, parts) if part in places]
        else:
            whole = frozenset(term)
            found = [place for other, place in places.items() if other < whole]
        margins.append(sorted(found))
    return margins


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
        """The number of columns. With ``full``, a category's reference level has one too."""
        if self.is_category:
            return len(self.levels or "01") - (not full)
        return 1 if self.basis is None else _basis_width(self.basis)

    def labels(self, full: bool) -> list[str]:
        if self.levels is not None:
            levels = self.levels if full else self.levels[1:]
            return [f"{self.name}={level}" for level in levels]
        if self.basis is not None:
            return [f"{self.name}[{j + 1}]" for j in range(_basis_width(self.basis))]
        return [f"{self.name}=0", f"{self.name}=1"] if full else [self.name]

    def columns(
        self, source: Columns, full: bool, of_basis: _Basis = basis_columns
    ) -> list[np.ndarray]:
        if self.levels is not None:
            codes = source[self.reads[0]][0]
            first = 0 if full else 1
            nan_if_missing = 0 * codes
            return [nan_if_missing + (codes == j) for j in range(first, len(self.levels))]
        values = evaluate(self._tree, source, dict(self.moments), self.prefers_exact_case)
        if self.basis is not None:
            return of_basis(self.basis, values)
        return [1 - values, values] if full else [values]


class _CodedFactor(NamedTuple):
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
    def _coded(self) -> list[_CodedFactor]:
        by_term = self.full or _full_factors_of_format_2(self.terms, categories_among(self.factors))
        return [
            _CodedFactor([(k, k in full) for k in term], skipped=int(len(full) == len(term)))
            for term, full in zip(self.terms, by_term, strict=True)
        ]

    def layout(self) -> Terms:
        """The name of each column, and an effect for each term."""
        names: list[str] = []
        effects = []
        for (coded, skipped), margins in zip(self._coded, _margins_of(self.terms), strict=True):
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

    def columns(self, source: Columns, of_basis: _Basis = basis_columns) -> list[np.ndarray]:
        """A value that a function does not have, such as the log of 0, comes out as NaN or ±∞."""

        @cache
        def of_factor(k: int, full: bool) -> list[np.ndarray]:
            return self.factors[k].columns(source, full, of_basis)

        columns = []
        with np.errstate(all="ignore"):
            for coded, skipped in self._coded:
                combinations = product(*(of_factor(k, full) for k, full in coded))
                columns += [reduce(np.multiply, factors) for factors in combinations][skipped:]
        return columns


def categories_among(factors: Sequence[Factor]) -> set[int]:
    return {k for k, factor in enumerate(factors) if factor.is_category}
