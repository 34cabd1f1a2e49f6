"""Splines and polynomials, by formulaic, with what they learn kept as plain lists of numbers."""

import math
from typing import Any

import numpy as np

from ..._errors import InputError, check_count, check_number

_ARGUMENTS = {"bs": ("df", "knots", "degree"), "cr": ("df", "knots"), "poly": ("degree",)}
_MOST_COLUMNS = 50
_MOST_DEGREE = 10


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


def basis_width(basis: dict[str, Any]) -> int:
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
    if basis_width(basis) > _MOST_COLUMNS + _MOST_DEGREE or basis.get("degree", 0) > _MOST_DEGREE:
        raise InputError(f"{kind} has too many columns.")
    filled = np.where(known, values, 0)
    if kind == "poly":
        state = {name: dict(enumerate(basis[name])) for name in ("alpha", "norms2")}
        matrix = _transform(kind)(filled, degree=basis_width(basis), _state=state)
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
