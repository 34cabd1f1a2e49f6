"""From the text of a formula to a ``Formula``. None of it is ever run."""

import ast
import copy
from collections.abc import Callable
from itertools import chain
from typing import Any

import numpy as np

from ..._errors import Caution, InputError, Note, listing
from ._algebra import terms_of
from ._bases import learn_basis
from ._coding import full_factors, without_reference_slope
from ._expressions import (
    BASES,
    Category,
    Columns,
    called,
    columns_in,
    compared_labels,
    evaluate,
    never_holds,
    parse,
)
from ._formula import Factor, Formula, categories_among


class ParsedFormula:
    """A user's formula, checked before any row is read. ``spelling`` gives a column's own name."""

    def __init__(self, text: str, spelling: Callable[[str], str], *, match_case: bool) -> None:
        self.text = text
        self._match_case = match_case
        self._calls: dict[str, tuple[str, ast.expr, ast.expr]] = {}
        """For each factor: the text and the tree of its argument, and the tree of the whole."""
        self.categorical: dict[str, Any] = {}
        """The columns inside C(), each with its reference level or None."""
        self._bare: set[str] = set()
        """The columns that are factors by themselves."""
        terms = terms_of(text)
        factors = dict.fromkeys(chain.from_iterable(terms))
        names = {factor: self._add(factor, spelling) for factor in factors}
        self._terms = [list(dict.fromkeys(names[factor] for factor in term)) for term in terms]
        columns = []
        for _, inner, _ in self._calls.values():
            columns += columns_in(inner)
        self.columns = list(dict.fromkeys(columns))

    def _add(self, text: str, spelling: Callable[[str], str]) -> str:
        """Check and record one factor, and return its name."""
        node = parse(text)
        inner = node
        if isinstance(node, ast.Call) and called(node) in (*BASES, "C") and node.args:
            inner = node.args[0]
        if not columns_in(inner):
            raise InputError(f"The formula's term {text!r} uses no column.")
        _respell_columns(inner, spelling)
        if isinstance(node, ast.Name):
            self._bare.add(node.id)
        if isinstance(node, ast.Call) and called(node) == "C":
            if not isinstance(inner, ast.Name | ast.Compare):
                raise InputError(f"C takes a column, as in C(stage); got {text!r}.")
            if isinstance(inner, ast.Name):
                self.categorical[inner.id] = _reference(node) or self.categorical.get(inner.id)
                node = inner
        name = node.id if isinstance(node, ast.Name) else text
        self._calls[name] = _quoted(inner), inner, node
        return name

    def learn(self, source: Columns, cite: Callable[[np.ndarray], str]) -> Formula:
        """From the training rows' columns. ``cite`` names some of those rows."""
        factors = [self._learn_factor(name, source, cite) for name in self._calls]
        places = {factor.name: k for k, factor in enumerate(factors)}
        # A category with one level has no columns.
        constant = {f.name for f in factors if f.levels is not None and len(f.levels) < 2}
        distinct: dict[frozenset[str], list[int]] = {}
        for term in sorted(filter(constant.isdisjoint, self._terms), key=len):
            distinct.setdefault(frozenset(term), [places[name] for name in term])
        terms = list(distinct.values())
        return Formula(self.text, factors, terms, full_factors(terms, categories_among(factors)))

    def _learn_factor(
        self, name: str, source: Columns, cite: Callable[[np.ndarray], str]
    ) -> Factor:
        expression, inner, node = self._calls[name]
        if isinstance(node, ast.Name):
            column = source[name]
            if isinstance(column, Category):
                return Factor(name, expression, column.levels)
        for compared, level in compared_labels(inner) if self._match_case else ():
            if level not in getattr(source[compared], "levels", ()):
                raise never_holds(compared, level)
        moments: dict[str, list[float]] = {}
        with np.errstate(all="ignore"):
            values = evaluate(inner, source, moments, prefers_exact_case=True)
        bad = np.flatnonzero(~np.isfinite(values))
        if len(bad):
            raise InputError(f"The formula's {name} has no finite value in {cite(bad)}.")
        basis = None
        if isinstance(node, ast.Call) and called(node) in BASES:
            basis = _basis(name, node, values)
        is_flag = called(node) == "C"
        return Factor(name, expression, None, basis, moments, is_flag, prefers_exact_case=True)

    def notes(self, formula: Formula) -> list[str]:
        """On what a formula may not mean as its writer expects."""
        factors, notes = formula.factors, list[str]()
        for place, k in without_reference_slope(formula.terms, categories_among(factors))[:1]:
            term = formula.terms[place]
            rest = ":".join(factors[j].name for j in term if j != k)
            notes.append(
                Caution(
                    f"As in R, {':'.join(factors[j].name for j in term)} has no column for the "
                    f"reference level of {factors[k].name}, whose effect of {rest} is held at 0. "
                    f"Add {rest} to the formula to free it.",
                    "reference_without_column",
                )
            )
        both_ways = [
            factor.name
            for factor in factors
            if factor.name in self._bare
            and factor.name in self.categorical
            and all(level.lstrip("-").replace(".", "").isdigit() for level in factor.levels or "-")
        ]
        if both_ways:
            notes.append(
                Note(
                    f"C() makes {listing(both_ways)} a category in the whole formula. Where its "
                    f"number is meant, write I({both_ways[0]}).",
                    "category_in_formula",
                )
            )
        return notes


def _respell_columns(node: ast.expr, spelling: Callable[[str], str]) -> None:
    functions = {id(part.func) for part in ast.walk(node) if isinstance(part, ast.Call)}
    for part in ast.walk(node):
        if isinstance(part, ast.Name) and id(part) not in functions:
            part.id = spelling(part.id)


def _quoted(node: ast.expr) -> str:
    """Text that parses back to the same tree, whatever the columns are called."""

    class Quote(ast.NodeTransformer):
        def visit_Call(self, call: ast.Call) -> ast.AST:
            return ast.Call(call.func, [self.visit(argument) for argument in call.args], [])

        def visit_Name(self, name: ast.Name) -> ast.AST:
            return ast.Call(ast.Name("Q"), [ast.Constant(name.id)], [])

    return ast.unparse(Quote().visit(copy.deepcopy(node)))


def _reference(call: ast.Call) -> Any:
    """From C(x, Treatment("a")) or C(x, contr.treatment(base="a"))."""
    match [*call.args[1:], *(keyword.value for keyword in call.keywords)]:
        case []:
            return None
        case [ast.Call(ast.Name("Treatment" | "contr.treatment"), args, keywords)]:
            match [*args, *(keyword.value for keyword in keywords)]:
                case []:
                    return None
                case [ast.Constant(level)]:
                    return str(level)
    raise InputError(
        f"C takes a column and a reference level, as in C(arm, Treatment('placebo')); got "
        f"{ast.unparse(call)!r:.80}."
    )


def _basis(name: str, call: ast.Call, values: np.ndarray) -> dict[str, Any]:
    try:
        args = [ast.literal_eval(argument) for argument in call.args[1:]]
        options = {str(keyword.arg): ast.literal_eval(keyword.value) for keyword in call.keywords}
    except (ValueError, TypeError):
        raise InputError(f"The formula's {name} must have plain numbers as its options.") from None
    try:
        return learn_basis(str(called(call)), values, args, options)
    except (TypeError, ValueError) as error:
        raise InputError(f"The formula's {name} cannot be built: {error}") from None
