"""From a user's rows to a result's prediction for them."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import torch
from torch.utils.data import DataLoader, RandomSampler, SubsetRandomSampler, WeightedRandomSampler

from .._alignment import check_aligned
from .._errors import InputError, Note, warn
from .._tensors import is_frame
from ..censoring._outcome import Outcome, check_length
from ..data._schema import Schema
from ..data.columns._watch import Unseen
from ..nn._inputs import Form, device_of, features_in
from ._inputs import features_of, watch_for
from ._result import Prediction, Result, missing_features_note


def predict(result: Result, x: Any, unseen: Unseen = "refuse") -> tuple[Prediction, torch.device]:
    """From a user's rows, with the device that they are on."""
    batches = inputs_of(x, result.form) if isinstance(x, DataLoader) else [x]
    (prediction,), device = predict_batches([result], batches, unseen)
    return prediction, device


def predict_batches(
    results: Sequence[Result], batches: Iterable[Any], unseen: Unseen = "refuse"
) -> tuple[list[Prediction], torch.device]:
    """Each result's prediction, from one pass over batches of x."""
    parts: list[list[Prediction]] = [[] for _ in results]
    for batch in batches:
        for result, own in zip(results, parts, strict=True):
            is_list = result.form == "list" and isinstance(batch, list)
            x = batch if is_list else features_of(result.schema, batch, watch_for(result, unseen))
            own.append(result.predict(x))
    if not parts[0]:
        raise InputError("The loader gave no batch.")
    predictions = [own[0] if len(own) == 1 else Prediction.joined(own) for own in parts]
    if lost := int(predictions[0].central.isnan().sum()):
        warn(missing_features_note(lost))
    return predictions, device_of(x) or predictions[0].central.device


def inputs_of(loader: DataLoader, form: Form | None) -> Iterator[Any]:
    shuffles = isinstance(
        loader.sampler, RandomSampler | SubsetRandomSampler | WeightedRandomSampler
    )
    if shuffles or loader.drop_last:
        raise InputError(
            "This loader shuffles or drops rows, so predictions could not be matched to them. "
            "Use shuffle=False and drop_last=False."
        )
    return (features_in(batch, form) for batch in loader)


def design_column(schema: Schema, x: Any, role: str, given: Any) -> Any:
    """Case weights, clusters or entry times: as given, or from the column that the fit used."""
    name = schema.design_columns.get(role) if given is None else given
    if isinstance(name, str) and is_frame(x):
        from ..data._arrow import as_pandas

        if name in (frame := as_pandas(x)).columns:
            return frame[name]
    if given is None and name is not None and role != "cluster":
        warn(
            Note(
                f"The fit had {role} in {name!r}, which x lacks, so this result ignores it.",
                "column_missing",
            )
        )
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
