"""From the rows that a user hands to a fitted model to its prediction for them."""

import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, get_args

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from .._errors import InputError, Note, check_choice, warn
from .._tensors import as_tensor, check_aligned, is_frame, is_pandas
from ..censoring._outcome import Outcome, check_length
from ..data._schema import Schema, Unseen, UnusualValues
from ..nn._network import Form, device_of, features_in
from ._loaders import in_order
from ._result import Prediction, Result, missing_features_note


def is_table(x: Any) -> bool:
    """A data frame, one of its rows, a file, or a pair of tables to be joined."""
    parts = x if isinstance(x, tuple) and len(x) == 2 else [x]
    is_source = all(isinstance(part, str | os.PathLike) or is_frame(part) for part in parts)
    is_open = hasattr(x, "cite")  # the package's own kind, whose module loads pandas
    return is_source or is_open or is_pandas(x, "Series")


def features_of(schema: Schema, x: Any, unusual: UnusualValues | None = None) -> Any:
    if isinstance(x, Mapping | tuple) and not schema.is_tabular:
        return x  # for a network's own encoder
    is_named = is_table(x)
    if is_named:
        from ..data._frames import encode_named

        x = encode_named(x, schema, unusual)
    x, width = as_tensor("x", x), len(schema.terms)
    if schema.is_tabular and (x.ndim != 2 or x.shape[1] != width):
        raise InputError(
            f"x must have shape (rows, {width}), with one column for each of the fit's terms; got "
            f"{tuple(x.shape)}."
        )
    if schema.keeps_gaps and not is_named:
        _check_codes(schema, x)
    if unusual is not None and unusual.limits and not is_named and schema.formula is None:
        _look_at_terms(unusual, schema, x)
    return x


def plain_features(result: Result, x: Any, unseen: Unseen) -> Tensor:
    """A user's rows as they are before any formula."""
    schema = result.schema
    if schema.formula is not None and not is_table(x):
        raise InputError("This fit has a formula, so give a table with its columns, not an array.")
    return features_of(replace(schema, formula=None), x, unusual_values_for(result, unseen))


def named_column(schema: Schema, x: Any, name: str) -> Any:
    """A column of numbers from the table x, with NaN where it is missing."""
    from ..data._frames import named_table
    from ..data.columns._cells import Cells

    table = named_table(x, replace(schema, named=True)) if is_table(x) else None
    if table is None:
        raise InputError(f"given={name!r} names a column, so x must be a table.")
    with table.explaining():
        return Cells(table).numbers(table.find(name, "given column"))


def _check_codes(schema: Schema, x: Tensor) -> None:
    """A matrix has a category's positions, which its own numbers could be taken for."""
    for feature, column in zip(schema.features, x.T, strict=True):
        if feature.levels is not None and feature.name not in schema.unused:
            known = column[~column.isnan()]
            if ((known < -1) | (known >= len(feature.levels)) | (known % 1 != 0)).any():
                raise InputError(
                    f"In an array, {feature.name!r} must be its level's position, from 0 to "
                    f"{len(feature.levels) - 1}, or −1 for another. Give a data frame instead."
                )


def _look_at_terms(unusual: UnusualValues, schema: Schema, x: Tensor) -> None:
    """One pass finds the few columns that need a closer look."""
    if not len(x):
        return
    lows, highs = (ends.cpu().tolist() for ends in (x.amin(0), x.amax(0)))
    for effect in schema.layout.effects:
        if effect.name in unusual.limits:
            (low, high), j = unusual.limits[effect.name], effect.columns.start
            if not (low <= lows[j] and highs[j] <= high):
                unusual.look_at(effect.name, x[:, j])
    warn(*unusual.notes)


def unusual_values_for(result: Result, unseen: Unseen) -> UnusualValues:
    """A fit with ``where`` can predict its whole table, whatever levels the other rows have."""
    check_choice("unseen", unseen, get_args(Unseen))
    return UnusualValues(result.record.limits or {}, unseen == "empty" or bool(result.schema.where))


def predict(result: Result, x: Any, unseen: Unseen = "refuse") -> tuple[Prediction, torch.device]:
    """The prediction for a user's rows, and the device that they are on."""
    batches = inputs_of(x, result.form) if isinstance(x, DataLoader) else [x]
    (prediction,), device = predict_batches([result], batches, unseen)
    return prediction, device


def predict_batches(
    results: Sequence[Result], batches: Iterable[Any], unseen: Unseen = "refuse"
) -> tuple[list[Prediction], torch.device]:
    """Each result's prediction, from one pass over batches of x."""
    parts: list[list[Prediction]] = [[] for _ in results]
    emptied = 0
    for batch in batches:
        for result, own in zip(results, parts, strict=True):
            is_list = result.form == "list" and isinstance(batch, list)
            unusual = unusual_values_for(result, unseen)
            x = batch if is_list else features_of(result.schema, batch, unusual)
            emptied += unusual.emptied * (result is results[0])
            own.append(result.predict(x))
    if not parts[0]:
        raise InputError("The loader gave no batch.")
    predictions = [own[0] if len(own) == 1 else Prediction.joined(own) for own in parts]
    if (lost := int(predictions[0].central.isnan().sum()) - emptied) > 0:
        warn(missing_features_note(lost))
    return predictions, device_of(x) or predictions[0].central.device


def inputs_of(loader: DataLoader, form: Form | None) -> Iterator[Any]:
    return (features_in(batch, form) for batch in in_order(loader))


def design_column(schema: Schema, x: Any, role: str, given: Any) -> Any:
    """Case weights, clusters or entry times: as given, or from the column that the fit used."""
    name = schema.design_columns.get(role) if given is None else given
    if isinstance(name, str) and is_frame(x):
        from ..data._arrow import as_pandas

        if name in (frame := as_pandas(x)).columns:
            return frame[name]
    if given is None and name is not None and role != "cluster":
        note = Note(
            f"The fit had {role} in {name!r}, which x lacks, so this result ignores it.",
            "column_missing",
        )
        warn(note)
    return given


def predict_observed(
    result: Result, x: Any, event: Any, time: Any, **columns: Any
) -> tuple[Prediction, Outcome]:
    """The prediction for a user's rows, with their outcome on its device."""
    columns = {k: design_column(result.schema, x, k, given) for k, given in columns.items()}
    check_aligned(x=x, event=event, time=time, **columns)
    outcome = Outcome.checked(event, time, min_time=result.schema.min_time, **columns)
    prediction, _ = predict(result, x)
    check_length("x", prediction.central, len(outcome))
    return prediction, outcome.to(prediction.central.device)


def outcome_arguments(
    event: Any, time: Any, entry: Any, case_weights: Any, cluster: Any, competing: Any
) -> dict[str, Any]:
    """What a fit's methods take beside x. Each is an array, a column's name or None."""
    design = {"entry": entry, "case_weights": case_weights, "cluster": cluster}
    return {"event": event, "time": time, **design, "competing": competing}
