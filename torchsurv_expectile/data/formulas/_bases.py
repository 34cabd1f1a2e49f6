"""Splines and polynomials, by formulaic, with what they learn kept as plain lists of numbers."""

from typing import Any

import numpy as np

from ..._errors import InputError

_ARGUMENTS = {"bs": ("df", "knots", "degree"), "cr": ("df", "knots"), "poly": ("degree",)}
_MOST_COLUMNS, _MOST_DEGREE = 50, 10


def _transform(kind: str) -> Any:
    from formulaic.transforms import TRANSFORMS

    return TRANSFORMS[kind]


def learn_basis(
    kind: str, values: np.ndarray, args: list[Any], options: dict[str, Any]
) -> dict[str, Any]:
    kind = "cr" if kind == "ns" else kind  # both are natural cubic splines
    options = dict(zip(_ARGUMENTS[kind], args, strict=False)) | options
    allowed = {*_ARGUMENTS[kind], *(() if kind == "poly" else ("lower_bound", "upper_bound"))}
    options.pop("constraints", None)  # the intercept is always left out
    if unknown := options.keys() - allowed:
        raise InputError(f"{kind} takes {', '.join(sorted(allowed))}; got {min(unknown)}.")
    if np.ndim(options.get("knots") or []) != 1:
        raise InputError("knots must be a list, as in knots=[50, 65].")
    sizes = [options.get("df") or 0, 5 * options.get("degree", 0), len(options.get("knots") or ())]
    if max(sizes) > _MOST_COLUMNS:
        raise InputError(f"{kind} may have {_MOST_COLUMNS} columns, and degree {_MOST_DEGREE}.")
    state: dict[str, Any] = {}
    if kind == "poly":
        _transform(kind)(values, **options, _state=state)
        return {"kind": kind} | {k: [float(v[j]) for j in sorted(v)] for k, v in state.items()}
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
    if basis["kind"] == "poly":
        return len(basis["alpha"])
    return len(basis["knots"]) - (basis["degree"] + 2 if basis["kind"] == "bs" else 1)


def basis_columns(basis: dict[str, Any], values: np.ndarray) -> list[np.ndarray]:
    """Beyond its end knots a B-spline stays level, and a natural spline goes on in a line."""
    kind, known = basis["kind"], np.isfinite(values)
    if basis_width(basis) > _MOST_COLUMNS + _MOST_DEGREE or basis.get("degree", 0) > _MOST_DEGREE:
        raise InputError(f"{kind} has too many columns.")
    filled = np.where(known, values, 0)
    if kind == "poly":
        state = {name: dict(enumerate(basis[name])) for name in ("alpha", "norms2")}
        columns = list(
            np.asarray(_transform(kind)(filled, degree=basis_width(basis), _state=state)).T
        )
    else:
        knots = basis["knots"]
        state = {"knots": knots, "lower_bound": knots[0], "upper_bound": knots[-1]}
        if kind == "bs":
            found = _transform("bs")(
                filled, degree=basis["degree"], extrapolation="clip", _state=state
            )
            columns = list(found.values())
        else:  # without the first, which the intercept makes redundant
            found = _transform("cr")(
                filled, knots=knots[1:-1], _state=state | {"constraints": None, "cyclic": False}
            )
            columns = list(found.values())[1:]
    return [np.where(known, column, np.nan) for column in columns]
