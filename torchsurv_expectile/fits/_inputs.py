"""The rows that a user hands to a fitted model, as the terms that it was fitted on."""

import os
from collections.abc import Mapping
from typing import Any

from .._errors import InputError
from .._tensors import as_tensor, is_frame, is_pandas
from ..data._schema import Schema


def is_table(x: Any) -> bool:
    """A data frame, one of its rows, a file, or a pair of tables to be joined."""
    parts = x if isinstance(x, tuple) and len(x) == 2 else [x]
    is_source = all(isinstance(part, str | os.PathLike) or is_frame(part) for part in parts)
    return is_source or is_pandas(x, "Series")


def features_of(schema: Schema, x: Any) -> Any:
    if isinstance(x, Mapping | tuple) and not schema.features:
        return x  # for a network's own encoder
    if is_table(x):
        from ..data._frames import encode_named

        x = encode_named(x, schema)
    x, width = as_tensor("x", x), len(schema.terms)
    if schema.features and (x.ndim != 2 or x.shape[1] != width):
        raise InputError(
            f"x must have shape (rows, {width}), with one column for each of the fit's terms; got "
            f"{tuple(x.shape)}."
        )
    return x
