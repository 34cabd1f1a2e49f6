"""The expressions inside a formula. They are walked as trees and never run as Python."""

import ast
import operator
import re
from collections.abc import Callable, Iterator, Mapping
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
# A quoted name or label, a comparison of two signs, or any one character.
_WORD = re.compile(r"""`[^`]*`|"(?:\\.|[^"\\])*"|'(?:\\.|[^'\\])*'|[<>=!]=|.""", re.S)
_LONGEST = 300
# A stored expression spells each column as Q('…'), and so is longer than what was typed.
_LONGEST_STORED = 100 * _LONGEST
_AS_CATEGORY = "For a category, write C(stage), or C(arm, Treatment('placebo'))."
_AS_SPLINE = "For a smooth effect, write ns(age, df=3): a restricted cubic spline with four knots."
_AS_CLUSTERS = "Leave it out of the formula, and name that column in cluster."
_FROM_R = {
    **dict.fromkeys(("factor", "as.factor", "ordered", "relevel", "catg"), _AS_CATEGORY),
    **dict.fromkeys(("rcs", "pspline", "s", "nsk", "lsp"), _AS_SPLINE),
    **dict.fromkeys(("cluster", "frailty"), _AS_CLUSTERS),
    **dict.fromkeys(
        ("strata", "strat"),
        "For a baseline in each group, write C(site) in the formula and name site in spread.",
    ),
    "Surv": "Name the outcome's columns with time and event, and give only the right-hand side.",
    "ridge": "Write the covariates as they are, and set the option ridge.",
    "tt": "For effects that differ between early and late events, give several levels of tau.",
}


class Category(NamedTuple):
    codes: np.ndarray
    """Positions in ``levels``, as floats, and NaN where missing."""
    levels: list[str]

    def mapped(self, values: np.ndarray) -> np.ndarray:
        """Each row's entry of ``values``, which has one for each level and a last for a gap."""
        return values[np.nan_to_num(self.codes, nan=-1).astype(int)]


Columns = Mapping[str, np.ndarray | Category]


def check_length(text: str, most: int = _LONGEST) -> None:
    if len(text) > most:
        raise InputError(f"A term of a formula may have {most} characters; got {text!r:.60}.")


def with_comparisons_bracketed(text: str) -> str:
    """``a | b > 1`` becomes ``a |( b > 1)``: in R a comparison binds first, but in Python last."""
    if "&" not in text and "|" not in text:
        return text
    words: list[str] = []
    # For each open bracket: where its current operand began, and whether that compares.
    starts, compares = [0], [False]
    for word in _WORD.findall(text):
        if word in ("&", "|", ",", "=", ")"):
            if compares[-1]:
                words.insert(starts[-1], "(")
                words.append(")")
            starts[-1], compares[-1] = len(words) + 1, False
        words.append(word)
        if word == "(":
            starts.append(len(words))
            compares.append(False)
        elif word == ")" and len(starts) > 1:
            del starts[-1], compares[-1]
        elif word in ("<", ">", "<=", ">=", "==", "!="):
            compares[-1] = True
    if compares[-1]:
        words.insert(starts[-1], "(")
        words.append(")")
    return "".join(words)


def parse(text: str, *, is_checked: bool = False) -> ast.expr:
    """A name in backticks, in Q("…") or with dots becomes one ``ast.Name``."""
    check_length(text, _LONGEST_STORED if is_checked else _LONGEST)
    try:
        quoted = re.sub(r"`([^`]*)`", lambda name: f"Q({name[1]!r})", text)
        return _Names().visit(ast.parse(quoted, mode="eval").body)
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise InputError(f"The formula's term {text!r:.100} cannot be read.") from None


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


def advice_for_r(text: str) -> str | None:
    """What to write in place of a call that R's survival packages know."""
    call = re.match(r"\s*([\w.]+)\s*\(", text)
    if call is None or call[1] not in _FROM_R:
        return None
    return f"A formula cannot have R's {call[1]}(). {_FROM_R[call[1]]}"


def _refusal(node: ast.expr) -> InputError:
    if advice := advice_for_r(ast.unparse(node)):
        return InputError(advice)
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
        case ast.Constant(int() | float() as number) if abs(number) < 1e308:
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


def evaluate(
    node: ast.expr, columns: Columns, moments: dict[str, list[float]], prefers_exact_case: bool
) -> Any:
    """``moments`` holds each scaled expression's mean and SD, and learns those that it lacks."""

    def value(part: ast.expr) -> Any:
        return evaluate(part, columns, moments, prefers_exact_case)

    match node:
        case ast.Name(name):
            return _numbers(name, columns[name])
        case ast.Constant(int() | float() as number):
            return np.float64(number)
        case ast.Compare(ast.Name(name), [kind], [ast.Constant(str(level))]):
            codes, place = _codes_and_level(name, columns[name], level, prefers_exact_case)
            return _COMPARISONS[type(kind)](codes, place) + 0 * codes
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


def _codes_and_level(
    name: str, column: np.ndarray | Category, level: str, prefers_exact_case: bool
) -> tuple[np.ndarray, int]:
    """A category's codes, and that of ``level``."""
    if isinstance(column, Category):
        if prefers_exact_case and level in column.levels:
            return column.codes, column.levels.index(level)
        folded = [known.casefold() for known in column.levels]
        if level.casefold() in folded:
            return column.codes, folded.index(level.casefold())
    raise never_holds(name, level)


def never_holds(name: str, level: str) -> InputError:
    return InputError(f"The formula compares {name!r} with {level!r}, which it never holds.")


def compared_labels(node: ast.expr) -> Iterator[tuple[str, str]]:
    """Each column that an expression compares with a label, and that label."""
    for part in ast.walk(node):
        match part:
            case ast.Compare(ast.Name(name), _, [ast.Constant(str(level))]):
                yield name, level


def conditions_in(node: ast.expr) -> Iterator[ast.expr]:
    """The operands of &, | and ~."""
    for part in ast.walk(node):
        match part:
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr(), right):
                yield from (left, right)
            case ast.UnaryOp(ast.Invert(), operand):
                yield operand


def _numbers(name: str, column: np.ndarray | Category) -> np.ndarray:
    """A category can be calculated with if its levels are numbers."""
    if not isinstance(column, Category):
        return column
    try:
        values = np.array([*map(float, column.levels), np.nan])
    except ValueError:
        raise InputError(f"The formula calculates with {name!r}, which holds categories.") from None
    return column.mapped(values)
