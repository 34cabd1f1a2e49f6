"""From the text of a formula to a ``Formula``. formulaic parses it, and runs none of it."""

import ast
import copy
from collections.abc import Callable
from typing import Any

import numpy as np

from ..._errors import InputError
from ._bases import learn_basis
from ._expressions import BASES, Category, Columns, called, columns_in, evaluate, parse
from ._formula import Factor, Formula

_LONGEST = 20_000
_MOST_TERMS = 2_000


class ParsedFormula:
    """A user's formula, checked before any row is read. ``spelling`` gives a column's own name."""

    def __init__(self, text: str, spelling: Callable[[str], str]) -> None:
        self.text = text
        self._calls: dict[str, tuple[str, ast.expr, ast.expr]] = {}
        """For each factor: the text and the tree of its argument, and the tree of the whole."""
        self.categorical: dict[str, Any] = {}
        """The columns inside C(), each with its reference level or None."""
        self._terms = [
            [self._add(expression, spelling) for expression in term] for term in _terms_of(text)
        ]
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
        terms = [term for term in self._terms if constant.isdisjoint(term)]
        distinct = dict.fromkeys(tuple(places[name] for name in term) for term in terms)
        return Formula(self.text, factors, [list(term) for term in distinct])

    def _learn_factor(
        self, name: str, source: Columns, cite: Callable[[np.ndarray], str]
    ) -> Factor:
        expression, inner, node = self._calls[name]
        if isinstance(node, ast.Name):
            column = source[name]
            if isinstance(column, Category):
                return Factor(name, expression, column.levels)
        moments: dict[str, list[float]] = {}
        with np.errstate(all="ignore"):
            values = evaluate(inner, source, moments)
        bad = np.flatnonzero(~np.isfinite(values))
        if len(bad):
            raise InputError(f"The formula's {name} has no finite value in {cite(bad)}.")
        basis = None
        if isinstance(node, ast.Call) and called(node) in BASES:
            basis = _basis(name, node, values)
        return Factor(name, expression, None, basis, moments)


def _respell_columns(node: ast.expr, spelling: Callable[[str], str]) -> None:
    functions = {id(part.func) for part in ast.walk(node) if isinstance(part, ast.Call)}
    for part in ast.walk(node):
        if isinstance(part, ast.Name) and id(part) not in functions:
            part.id = spelling(part.id)


def _terms_of(text: str) -> list[list[str]]:
    """The text of each factor of each term, without the intercept."""
    import formulaic

    if not isinstance(text, str) or len(text) > _LONGEST:
        raise InputError(
            f"formula must be text of up to {_LONGEST:,} characters; got {text!r:.60}."
        )
    _refuse_explosion(text)
    try:
        parsed: Any = formulaic.Formula(text.strip().removeprefix("~"))
    except (
        formulaic.errors.FormulaicError,
        SyntaxError,
        RecursionError,
        TypeError,
        ValueError,
        AttributeError,
    ) as error:
        raise InputError(f"The formula cannot be read: {str(error).splitlines()[0]}") from None
    if not isinstance(parsed, formulaic.SimpleFormula):
        raise InputError(
            "A formula is only the right-hand side, such as 'arm + age'. Name the outcome with "
            "time and event."
        )
    terms = [
        [f"`{f.expr}`" if f.eval_method.value == "lookup" else f.expr for f in term.factors]
        for term in parsed
    ]
    if ["1"] not in terms:
        raise InputError("A formula cannot remove the intercept: set fit_intercept=False instead.")
    if len(terms) == 1:
        raise InputError("The formula has no term.")
    return [term for term in terms if term != ["1"]]


def _refuse_explosion(text: str) -> None:
    """A short formula can stand for millions of interactions, so their number is estimated first.

    Each open bracket has a count of the terms in its finished summands, and one for the summand
    being read. Crossing a terms with b gives (a + 1)(b + 1) − 1.
    """
    from formulaic.parser.algos import tokenize

    try:
        tokens = [(token.token, token.kind and token.kind.value) for token in tokenize(text)]
    except Exception:  # the parser will say what is wrong
        return
    sums = [0.0]
    products = [0.0]
    for (token, kind), (before, _) in zip(tokens, [("", None), *tokens], strict=False):
        size = 1.0
        if token == "(":
            sums.append(0.0)
            products.append(0.0)
            continue
        if token == ")" and len(sums) > 1:
            size = sums.pop() + products.pop()
        elif kind == "operator":
            if token[0] in "+-":
                sums[-1] += products[-1]
                products[-1] = 0
            continue
        if before in ("**", "^") and token.isdecimal():
            products[-1] = products[-1] ** min(int(token), 20) / 50  # most products repeat
        else:
            products[-1] = (products[-1] + 1) * (size + 1) - 1
        if sums[-1] + products[-1] > _MOST_TERMS:
            raise InputError(
                f"The formula stands for more than {_MOST_TERMS:,} terms, which is the limit."
            )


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
    except ValueError:
        raise InputError(f"The formula's {name} must have plain numbers as its options.") from None
    try:
        return learn_basis(str(called(call)), values, args, options)
    except (TypeError, ValueError) as error:
        raise InputError(f"The formula's {name} cannot be built: {error}") from None
