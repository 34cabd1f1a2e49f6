"""From the text of a formula to a ``Formula``. None of it is ever run.

formulaic splits the text into tokens, and the operators and the order of terms are its own. They
are worked out here, within limits, because formulaic lists every product before it drops repeats:
it takes most of a minute on a sum of eight columns to the seventh power.
"""

import ast
import copy
import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, product
from typing import Any, NamedTuple

import numpy as np

from ..._errors import Caution, InputError, Note, listing
from ...design._design import MAX_FEATURES
from ._expressions import (
    BASES,
    Category,
    Columns,
    advice_for_r,
    called,
    check_length,
    columns_in,
    compared_labels,
    conditions_in,
    evaluate,
    never_holds,
    parse,
    with_comparisons_bracketed,
)
from ._formula import (
    Factor,
    Formula,
    categories_among,
    full_factors,
    learn_basis,
    without_reference_slope,
)

_LONGEST = 1_000_000
# Factors that may be copied in all. The largest formula within the limit of terms needs a third.
_MOST_WORK = 5_000_000
_PRECEDENCE = {"+": 1, "-": 1, "*": 2, "/": 2, "in": 2, ":": 3, "**": 4, "^": 4}
_INTERCEPT = "1"
Term = tuple[str, ...]
"""The text of each factor. A column's name stands in backticks."""
_Terms = dict[frozenset[str], Term]
"""Distinct terms in their order, each under its set of factors."""


class _Token(NamedTuple):
    kind: str
    """An "operator", a "factor", or a bracket itself."""
    text: str


def terms_of(text: str) -> list[Term]:
    """The terms without the intercept: the main effects first, and the longer terms last."""
    if not isinstance(text, str) or len(text) > _LONGEST:
        raise InputError(
            f"formula must be text of up to {_LONGEST:,} characters; got {text!r:.60}."
        )
    intercept = [_Token("factor", _INTERCEPT), _Token("operator", "+")]
    tokens = list(_tokens(text.strip().removeprefix("~")))
    terms = _Expansion().of(_with_single_signs(intercept + tokens)) if tokens else {}
    if tokens and not terms.pop(frozenset([_INTERCEPT]), None):
        raise InputError("A formula cannot remove the intercept: set fit_intercept=False instead.")
    if not tokens:
        raise InputError("The formula has no term.")
    return sorted(terms.values(), key=len)


def _unreadable(reason: str) -> InputError:
    return InputError(f"The formula cannot be read: {reason:.200}")


def _tokens(text: str) -> Iterator[_Token]:
    from formulaic.errors import FormulaicError
    from formulaic.parser.algos.sanitize_tokens import sanitize_tokens
    from formulaic.parser.algos.tokenize import tokenize

    try:
        tokens = list(tokenize(text))
        if any(token.kind.value == "operator" and "~" in token.token for token in tokens):
            raise InputError(
                "A formula is only the right-hand side, such as 'arm + age'. In place of "
                "'Surv(t, d) ~', name the outcome's columns with time and event."
            )
        for token in tokens:
            check_length(token.token)
            if token.kind.value != "python":
                continue
            if advice := advice_for_r(token.token):
                raise InputError(advice)
            token.token = with_comparisons_bracketed(token.token)
        tokens = list(sanitize_tokens(tokens))
    except InputError:
        raise
    except (FormulaicError, SyntaxError, ValueError, RecursionError, MemoryError) as error:
        raise _unreadable(str(error).partition("\n")[0]) from None
    except IndexError:  # formulaic's answer to a pair of backticks with nothing between them
        raise _unreadable("a name in backticks is empty") from None
    for token in tokens:
        kind, word = token.kind.value, token.token
        if kind == "operator":
            yield from _operators(word)
        elif kind == "context":
            yield _Token(word, word)
        elif kind == "value" and word == "0":
            yield from (_Token("operator", "-"), _Token("factor", _INTERCEPT))
        else:
            yield _Token("factor", f"`{word}`" if kind == "name" else word)


def _operators(word: str) -> list[_Token]:
    """A token of formulaic's may hold several signs."""
    if word == ".":
        raise _unreadable("'.' is not supported. Without a formula, every other column is used.")
    signs = list(word) if re.fullmatch("[+-]+", word) else [word]
    if signs[0] not in _PRECEDENCE:
        raise _unreadable(f"{word!r} is not one of its operators + - * / : ** ^ %in%.")
    return [_Token("operator", sign) for sign in signs]


def _with_single_signs(tokens: Iterable[_Token]) -> list[_Token]:
    """A run of + and − is one sign."""
    signs = _Token("operator", "+"), _Token("operator", "-")
    merged: list[_Token] = []
    for token in tokens:
        if token in signs and merged and merged[-1] in signs:
            merged[-1] = signs[token != merged[-1]]
        else:
            merged.append(token)
    return merged


class _Expansion:
    """Dijkstra's two stacks: the operands so far, and the operators that wait for theirs."""

    def __init__(self) -> None:
        self._operands: list[_Terms] = []
        self._waiting: list[str] = []
        self._work = 0

    def of(self, tokens: Iterable[_Token]) -> _Terms:
        needs_operand = True
        for kind, text in tokens:
            if needs_operand and text in ("+", "-") and self._waiting[-1:] in (["("], ["["]):
                self._operands.append({})  # a sign after a bracket adds to nothing
                needs_operand = False
            if needs_operand != (kind in ("factor", "(", "[")):
                lacking = "a term" if needs_operand else "an operator"
                raise _unreadable(f"it lacks {lacking} before {text!r}.")
            if kind == "factor":
                self._operands.append({frozenset([text]): (text,)})
            elif kind in ("(", "["):
                self._waiting.append(kind)
            elif kind == "operator":
                is_power = text in ("**", "^")  # it alone groups from the right
                self._apply_down_to(_PRECEDENCE[text] + is_power)
                self._waiting.append(text)
            else:
                self._close(kind)
            needs_operand = kind in ("operator", "(", "[")
        if needs_operand:
            raise _unreadable("it ends where a term should follow.")
        self._apply_down_to(1)
        if self._waiting:
            raise _unreadable(f"a {self._waiting[-1]!r} is never closed.")
        return self._operands[0]

    def _close(self, bracket: str) -> None:
        self._apply_down_to(1)
        if not self._waiting or self._waiting.pop() + bracket not in ("()", "[]"):
            raise _unreadable(f"a {bracket!r} closes no bracket.")

    def _apply_down_to(self, precedence: int) -> None:
        while self._waiting and _PRECEDENCE.get(self._waiting[-1], 0) >= precedence:
            right, left = self._operands.pop(), self._operands.pop()
            self._operands.append(self._applied(self._waiting.pop(), left, right))

    def _applied(self, operator: str, left: _Terms, right: _Terms) -> _Terms:
        """The terms that an operator gives. It may change ``left``, so a long sum is quick."""
        match operator:
            case "+":
                return self._extended(left, right.values())
            case "-":
                for key in right:
                    left.pop(key, None)
                return left
            case ":":
                return self._crossed(left, right)
            case "*":
                crossed = self._crossed(left, right)
                return self._extended(left, chain(right.values(), crossed.values()))
            case "/":
                return self._nested(left, right)
            case "in":
                return self._nested(right, left)
        return self._power(left, right)

    def _extended(self, terms: _Terms, more: Iterable[Term]) -> _Terms:
        for factors in more:
            self._work += len(factors)
            key = frozenset(factors)
            if key not in terms:
                terms[key] = tuple(dict.fromkeys(factors))
            if len(terms) > MAX_FEATURES + 1:
                raise InputError(
                    f"The formula stands for more than {MAX_FEATURES:,} columns, which is the "
                    "limit. Keep to interactions of two, as in (a + b + c) ** 2."
                )
            if self._work > _MOST_WORK:
                raise InputError(
                    "The formula repeats its products too often to be worked out. Write each once."
                )
        return terms

    def _crossed(self, left: _Terms, right: _Terms) -> _Terms:
        return self._extended({}, (a + b for a, b in product(left.values(), right.values())))

    def _nested(self, outer: _Terms, inner: _Terms) -> _Terms:
        """The outer terms, and each inner one within all of them."""
        common = tuple(chain.from_iterable(outer.values()))
        return self._extended(outer, (common + term for term in inner.values()))

    def _power(self, base: _Terms, exponent: _Terms) -> _Terms:
        digits = "".join(*exponent.values()) if len(exponent) == 1 else ""
        if not re.fullmatch("0*[1-9][0-9]*", digits):
            raise _unreadable("a power of terms must be a whole number, as in (a + b) ** 2.")
        terms = base
        for _ in range(int(digits) - 1):
            higher = self._crossed(terms, base)
            if list(higher.values()) == list(terms.values()):
                break
            terms = higher
        return terms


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
        """Learn the formula's levels and knots from training rows, which ``cite`` can name."""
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
        _check_conditions(name, inner, source, moments)
        basis = None
        if isinstance(node, ast.Call) and called(node) in BASES:
            basis = _basis(name, node, values)
        is_flag = called(node) == "C"
        return Factor(name, expression, None, basis, moments, is_flag, prefers_exact_case=True)

    def notes(self, formula: Formula) -> list[str]:
        """Notes on what a formula may not mean as its writer expects."""
        factors, notes = formula.factors, list[str]()
        for place, k in without_reference_slope(formula.terms, categories_among(factors))[:1]:
            term = formula.terms[place]
            rest = ":".join(factors[j].name for j in term if j != k)
            caution = Caution(
                f"As in R, {':'.join(factors[j].name for j in term)} has no column for the "
                f"reference level of {factors[k].name}, whose effect of {rest} is held at 0. Add "
                f"{rest} to the formula to free it.",
                "reference_without_column",
            )
            notes.append(caution)
        both_ways = [
            factor.name
            for factor in factors
            if factor.name in self._bare
            and factor.name in self.categorical
            and all(level.lstrip("-").replace(".", "").isdigit() for level in factor.levels or "-")
        ]
        if both_ways:
            note = Note(
                f"C() makes {listing(both_ways)} a category in the whole formula. Where its "
                f"number is meant, write I({both_ways[0]}).",
                "category_in_formula",
            )
            notes.append(note)
        return notes


def _check_conditions(
    name: str, node: ast.expr, source: Columns, moments: dict[str, list[float]]
) -> None:
    """R takes any number but 0 for true, where these operators would calculate with it."""
    for condition in conditions_in(node):
        if not np.isin(evaluate(condition, source, moments, True), (0, 1)).all():
            text = ast.unparse(condition)
            raise InputError(
                f"In the formula's {name}, &, | and ~ need conditions, but {text} is not only 0 "
                f"and 1. Compare it in brackets, as in ({text} > 0)."
            )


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
    """The reference level in C(x, Treatment("a")) or C(x, contr.treatment(base="a"))."""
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
