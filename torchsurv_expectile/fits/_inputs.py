"""The rows that a user hands to a fitted model, as the terms that it was fitted on."""

import os
from collections.abc import Mapping
from typing import Any, get_args

from torch import Tensor

from .._errors import InputError, check_choice, warn
from .._tensors import as_tensor, is_frame, is_pandas
from ..data._schema import Schema
from ..data.columns._watch import Unseen, Watch
from ._result import Result


def is_table(x: Any) -> bool:
    """A data frame, one of its rows, a file, or a pair of tables to be joined."""
    parts = x if isinstance(x, tuple) and len(x) == 2 else [x]
    is_source = all(isinstance(part, str | os.PathLike) or is_frame(part) for part in parts)
    is_open = hasattr(x, "cite")  # the package's own kind, whose module loads pandas
    return is_source or is_open or is_pandas(x, "Series")


def features_of(schema: Schema, x: Any, watch: Watch | None = None) -> Any:
    if isinstance(x, Mapping | tuple) and not schema.is_tabular:
        return x  # for a network's own encoder
    is_named = is_table(x)
    if is_named:
        from ..data._frames import encode_named

        x = encode_named(x, schema, watch)
    x, width = as_tensor("x", x), len(schema.terms)
    if schema.is_tabular and (x.ndim != 2 or x.shape[1] != width):
        raise InputError(
            f"x must have shape (rows, {width}), with one column for each of the fit's terms; got "
            f"{tuple(x.shape)}."
        )
    if watch is not None and watch.limits and not is_named and schema.formula is None:
        _look_at_terms(watch, schema, x)
    return x


def _look_at_terms(watch: Watch, schema: Schema, x: Tensor) -> None:
    """One pass finds the few columns that need a closer look."""
    if not len(x):
        return
    lows, highs = (ends.cpu().tolist() for ends in (x.amin(0), x.amax(0)))
    for effect in schema.layout.effects:
        if effect.name in watch.limits:
            (low, high), j = watch.limits[effect.name], effect.columns.start
            if not (low <= lows[j] and highs[j] <= high):
                watch.look_at(effect.name, x[:, j])
    for note in watch.notes:
        warn(note)


def watch_for(result: Result, unseen: Unseen) -> Watch:
    """A fit with ``where`` can predict its whole table, whatever levels the other rows have."""
    check_choice("unseen", unseen, get_args(Unseen))
    return Watch(result.record.limits or {}, unseen == "empty" or bool(result.schema.where))
