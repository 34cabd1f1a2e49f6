"""The expressions inside a formula. They are walked as trees and never run as Python."""

import ast
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ..._errors import InputError, listing

_PLAIN: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("log", "log2", "log10", "log1p", "exp", "sqrt", "abs")},
    "I": lambda values: values,
}
_SCALINGS = ("center", "scale", "standardize")
BASES = ("bs", "cr", "ns", "poly")
_FUNCTIONS = (*_PLAIN, *_SCALINGS, *BASES, "C")
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.BitAnd: np.minimum,
    ast.BitOr: np.maximum,
    ast.Invert: lambda flags: 1 - flags,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_LONGEST = 300


class Category(NamedTuple):
    codes: np.ndarray
    """Positions in ``levels``, as floats, and NaN where missing."""
    levels: list[str]


Columns = Mapping[str, np.ndarray | Category]


def parse(text: str) -> ast.expr:
    """A name in backticks, in Q("…") or with dots becomes one ``ast.Name``."""
    if len(text) > _LONGEST:
        raise InputError(f"A term of a formula may have {_LONGEST} characters; got {text!r:.60}.")
    try:
        quoted = re.sub(r"`([^`]*)`", lambda name: f"Q({name[1]!r})", text)
        return _Names().visit(ast.parse(quoted, mode="eval").body)
    except (SyntaxError, ValueError, RecursionError):
        raise InputError(f"The formula's term {text!r} cannot be read.") from None


class _Names(ast.NodeTransformer):
    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        owner = self.visit(node.value)
        return ast.Name(f"{owner.id}.{node.attr}") if isinstance(owner, ast.Name) else node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        match node:
            case ast.Call(ast.Name("Q"), [ast.Constant(str(name))], []):
                return ast.Name(name)
            case ast.Call(ast.Name(name)):
                node.func = ast.Name(name.removeprefix("np."))
        return node


def called(node: ast.expr) -> str | None:
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def _refusal(node: ast.expr) -> InputError:
    return InputError(
        f"A formula cannot have {ast.unparse(node)!r:.80}. It may use columns, numbers, "
        f"arithmetic, comparisons and {listing(_FUNCTIONS, most=20)}; {listing((*BASES, 'C'))} "
        "only as a whole factor. A power is written **."
    )


def columns_in(node: ast.expr) -> list[str]:
    """The columns that an expression reads. Anything that ``evaluate`` does not know is refused."""
    match node:
        case ast.Name(name):
            return [name]
        case ast.Constant(int() | float()):
            return []
        case ast.Compare(ast.Name(name), [ast.Eq() | ast.NotEq()], [ast.Constant(str())]):
            return [name]
        case ast.Compare(left, [kind], [right]) if type(kind) in _COMPARISONS:
            return columns_in(left) + columns_in(right)
        case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
            return columns_in(left) + columns_in(right)
        case ast.UnaryOp(prefix, operand) if type(prefix) in _OPERATORS:
            return columns_in(operand)
        case ast.Call(ast.Name(name), [argument], []) if name in (*_PLAIN, *_SCALINGS):
            return columns_in(argument)
    raise _refusal(node)


def evaluate(node: ast.expr, columns: Columns, moments: dict[str, list[float]]) -> Any:
    """``moments`` holds each scaled expression's mean and SD, and learns those that it lacks."""

    def value(part: ast.expr) -> Any:
        return evaluate(part, columns, moments)

    match node:
        case ast.Name(name):
            return _numbers(name, columns[name])
        case ast.Constant(int() | float() as number):
            return np.float64(number)
        case ast.Compare(ast.Name(name), [kind], [ast.Constant(str(level))]):
            return _compare_level(name, columns[name], _COMPARISONS[type(kind)], level)
        case ast.Compare(left, [kind], [right]):
            sides = value(left), value(right)
            return _COMPARISONS[type(kind)](*sides) + 0 * (sides[0] + sides[1])  # NaN stays NaN
        case ast.BinOp(left, sign, right):
            return _OPERATORS[type(sign)](value(left), value(right))
        case ast.UnaryOp(prefix, operand):
            return _OPERATORS[type(prefix)](value(operand))
        case ast.Call(ast.Name(name), [argument], []) if name in _PLAIN:
            return _PLAIN[name](value(argument))
        case ast.Call(ast.Name(name), [argument], []) if name in _SCALINGS:
            values = value(argument)
            key = ast.unparse(argument)
            if key not in moments:
                moments[key] = [float(np.mean(values)), float(np.std(values, ddof=1)) or 1.0]
            mean, sd = moments[key]
            return (values - mean) / (1 if name == "center" else sd)
    raise _refusal(node)


def _compare_level(
    name: str, column: np.ndarray | Category, compare: Callable[..., Any], level: str
) -> np.ndarray:
    """1 or 0 for each row of a category, and NaN where it is missing."""
    if isinstance(column, Category):
        levels = [known.casefold() for known in column.levels]
        if level.casefold() in levels:
            return compare(column.codes, levels.index(level.casefold())) + 0 * column.codes
    raise InputError(f"The formula compares {name!r} with {level!r}, which it never holds.")


def _numbers(name: str, column: np.ndarray | Category) -> np.ndarray:
    """A category can be calculated with if its levels are numbers."""
    if not isinstance(column, Category):
        return column
    try:
        values = np.array([*map(float, column.levels), np.nan])
    except ValueError:
        raise InputError(f"The formula calculates with {name!r}, which holds categories.") from None
    return values[np.nan_to_num(column.codes, nan=-1).astype(int)]
