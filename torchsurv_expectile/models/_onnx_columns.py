"""A schema as the first part of an ONNX graph: from a table's columns to the model's terms.

A ``Column`` records the arithmetic that is done with it, so a formula is walked by the very code
that evaluates it in a fit.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from onnx import NodeProto, TensorProto, ValueInfoProto, helper, numpy_helper

from ..data._schema import Feature, Schema
from ..data.columns._cells import missing_numbers, missing_spellings
from ..data.formulas._expressions import Category
from ..data.formulas._formula import basis_columns

ROWS = "rows"
_ARITHMETIC = {
    "add": "Add",
    "subtract": "Sub",
    "multiply": "Mul",
    "divide": "Div",
    "power": "Pow",
    "negative": "Neg",
    "positive": "Identity",
    "absolute": "Abs",
    "minimum": "Min",
    "maximum": "Max",
    "exp": "Exp",
    "log": "Log",
    "sqrt": "Sqrt",
}
_COMPARISONS = {
    "equal": "Equal",
    "less": "Less",
    "less_equal": "LessOrEqual",
    "greater": "Greater",
    "greater_equal": "GreaterOrEqual",
}
_COMPOSED = {
    "log2": lambda x: np.log(x) / np.log(2),
    "log10": lambda x: np.log(x) / np.log(10),
    "log1p": lambda x: np.log(1 + x),
    "not_equal": lambda a, b: 1 - (a == b),
}
# What Python's missing values become as text, as onnxruntime and astype(str) write them.
_PRINTED_GAPS = ("", "None", "nan", "<NA>", "NaT")


class Graph:
    """Its own values' names start with a line break, which no column's name has."""

    def __init__(self) -> None:
        self.inputs: list[ValueInfoProto] = []
        self.nodes: list[NodeProto] = []
        self.constants: list[TensorProto] = []

    def name_of(self, value: Any) -> str:
        if isinstance(value, Column):
            return value.name
        if isinstance(value, str):
            return value
        array = value if isinstance(value, np.ndarray) else np.array(value, np.float64)
        self.constants.append(numpy_helper.from_array(array, f"\nconstant {len(self.constants)}"))
        return self.constants[-1].name

    def add(self, operator: str, *inputs: Any, **attributes: Any) -> "Column":
        name, names = f"\n{operator} {len(self.nodes)}", [*map(self.name_of, inputs)]
        self.nodes.append(helper.make_node(operator, names, [name], **attributes))
        return Column(self, name)

    def input(self, name: str, kind: int) -> "Column":
        self.inputs.append(helper.make_tensor_value_info(name, kind, [ROWS]))
        return self.add("Unsqueeze", name, np.array([1]))


class Column(NDArrayOperatorsMixin):
    """A value of shape (rows, 1), or of several columns. It is float64 wherever it is computed."""

    def __init__(self, graph: Graph, name: str) -> None:
        self.graph, self.name = graph, name

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any) -> Any:
        name = ufunc.__name__
        if name in _COMPOSED:
            return _COMPOSED[name](*inputs)  # type: ignore[operator]
        if name in _COMPARISONS:
            return self.graph.add(_COMPARISONS[name], *inputs).cast(TensorProto.DOUBLE)
        return self.graph.add(_ARITHMETIC[name], *inputs)

    def cast(self, kind: int) -> "Column":
        return self.graph.add("Cast", self, to=kind)

    def is_gap(self) -> "Column":
        return self.graph.add("IsNaN", self)

    def where(self, condition: "Column", other: Any) -> "Column":
        """``other`` where the condition holds."""
        return self.graph.add("Where", condition, other, self)

    def looked_up(self, table: np.ndarray) -> "Column":
        """Shape (rows, m): the rows of ``table``, (k, m), at these positions."""
        return self.graph.add("GatherND", table, self.cast(TensorProto.INT64))


class _Codes(Category):
    def mapped(self, values: np.ndarray) -> Any:
        codes: Any = self.codes
        return codes.where(codes.is_gap(), len(values) - 1).looked_up(values[:, None])


def _places(feature: Feature, schema: Schema) -> dict[str, float]:
    """Each spelling's level, or NaN for a gap. ONNX cannot fold case, so it lists usual forms."""
    places: dict[str, float] = dict.fromkeys(_PRINTED_GAPS, np.nan)
    for place, level in enumerate(feature.levels or ()):
        if level.lstrip("-").isdecimal():
            places[f"{level}.0"] = place  # as a column of whole numbers with a gap is printed
        elif not schema.match_case:
            forms = level.lower(), level.upper(), level.title(), level.capitalize()
            places |= dict.fromkeys(forms, place)
    places |= dict.fromkeys(missing_spellings(schema.format), np.nan)
    return places | {level: place for place, level in enumerate(feature.levels or ())}


def _category(graph: Graph, feature: Feature, schema: Schema) -> tuple[Column, Column]:
    """Its codes, and where it is missing. An unseen level is the fallback, or else NaN."""
    places = _places(feature, schema)
    codes = graph.add(
        "LabelEncoder",
        graph.input(feature.name, TensorProto.STRING),
        domain="ai.onnx.ml",
        keys_strings=list(places),
        values_floats=[*map(float, places.values())],
        default_float=-1.0,
    ).cast(TensorProto.DOUBLE)
    if feature.is_coded:
        return codes, codes.is_gap()
    return codes.where(graph.add("Less", codes, 0), np.nan), codes.is_gap()


def _number(graph: Graph, feature: Feature, schema: Schema) -> tuple[Column, Column]:
    values = graph.input(feature.name, TensorProto.DOUBLE)
    for marker in () if feature.is_date else missing_numbers(schema.format):
        values = values.where(graph.add("Equal", values, marker), np.nan)
    return values, values.is_gap()


def _piecewise(basis: dict[str, Any], values: Any) -> list[Any]:
    """A basis as a polynomial on each piece between its knots, and on the two beyond them.

    The coefficients interpolate the fit's own columns, in u = (x − the piece's middle) / its width.
    """
    if basis["kind"] == "poly":
        degree, knots = len(basis["alpha"]), np.zeros(0)
        spread = (basis["norms2"][1] / basis["norms2"][0]) ** 0.5
        middles, widths = np.array(basis["alpha"][:1]), np.array([4 * spread])
    else:
        degree, knots = basis["degree"], np.unique(basis["knots"])
        span = knots[-1] - knots[0]
        edges = np.r_[knots[0] - span, knots, knots[-1] + span]
        middles, widths = (edges[1:] + edges[:-1]) / 2, np.diff(edges)
    points = np.polynomial.chebyshev.chebpts1(degree + 1) / 2
    exact = np.array(basis_columns(basis, (middles[:, None] + widths[:, None] * points).ravel()))
    # Shape (columns, pieces, powers), with the highest power first.
    coef = exact.reshape(len(exact), len(middles), -1) @ np.linalg.inv(np.vander(points)).T

    graph, zero = values.graph, 0 * values  # NaN for a gap, or for an infinite value
    if basis["kind"] == "bs":  # it stays level, where rounding would grow with u
        values = np.minimum(np.maximum(values, knots[0]), knots[-1])
    piece = graph.add("ReduceSum", values >= np.r_[knots, np.inf], np.array([1]))
    u = (values - piece.looked_up(middles[:, None])) / piece.looked_up(widths[:, None])
    if basis["kind"] == "cr":
        coef[:, [0, -1], :-2] = 0  # it goes on in a line
    total = zero
    for power in coef.transpose(2, 1, 0):
        total = total * u + piece.looked_up(np.ascontiguousarray(power))
    return [graph.add("Gather", total, np.array([j]), axis=1) for j in range(len(coef))]


def _formula_terms(schema: Schema, values: Sequence[Column], zero: Column) -> list[Any]:
    assert schema.formula is not None
    source: dict[str, Any] = {
        feature.name: column if feature.levels is None else _Codes(column, list(feature.levels))  # type: ignore[arg-type]
        for feature, column in zip(schema.features, values, strict=True)
    }
    terms: list[Any] = schema.formula.columns(source, _piecewise)
    for effect in schema.layout.effects:
        if not set(schema.columns) >= set(effect.features):
            terms[effect.columns.start : effect.columns.stop] = [zero] * len(effect.columns)
    return terms


def terms_graph(schema: Schema) -> tuple[Graph, str]:
    """The graph, and the name of its matrix (rows, terms). It does what ``encode`` does."""
    graph = Graph()
    read = {
        feature.name: (_number if feature.levels is None else _category)(graph, feature, schema)
        for feature in schema.read_features
    }
    zero = 0 * next(iter(read.values()))[1].cast(TensorProto.DOUBLE)
    values = []
    for feature in schema.features:
        if (feature.marks or feature.name) not in read:
            values.append(zero)
            continue
        column, is_gap = read[feature.marks or feature.name]
        if feature.marks is not None:
            column = is_gap.cast(TensorProto.DOUBLE)
        elif feature.fill is not None:
            column = column.where(is_gap, feature.fill)
        values.append(column)
    if schema.formula is not None:
        return graph, graph.add("Concat", *_formula_terms(schema, values, zero), axis=1).name
    terms = []
    for feature, column in zip(schema.features, values, strict=True):
        if feature.levels is None or feature.is_coded:
            terms.append(column)
        elif len(feature.levels) > 1:
            terms.append(0 * column + (column == np.arange(1.0, len(feature.levels))))
    return graph, graph.add("Concat", *terms, axis=1).name
