"""Finding a network's input and its outcome in a batch, whatever holds it."""

from collections.abc import Mapping
from typing import Any, Literal

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from .._errors import InputError
from .._tensors import as_vector, exact_device
from ..censoring._outcome import Outcome

Form = Literal["tensor", "list", "other"]
OUTCOME_KEYS = ("event", "time", "weight", "weights", "case_weights", "entry", "competing", "upper")
# These columns of an outcome follow x in a batch. Any others come after them, in a dict.
IN_ORDER = ("event", "time", "weights")
_RENAMED = {"weight": "weights"}


def form_of(x: Any) -> Form:
    if isinstance(x, Tensor):
        return "tensor"
    return "list" if isinstance(x, list | tuple) else "other"


def named_features(batch: Mapping[str, Any]) -> Any:
    """``x``; or else all that is not the outcome, which is unwrapped if it is one thing."""
    others = {name: part for name, part in batch.items() if name not in OUTCOME_KEYS}
    if "x" in others:
        return others["x"]
    return next(iter(others.values())) if len(others) == 1 else others


def features_in(batch: Any, form: Form | None) -> Any:
    """From a batch with or without its outcome, for a network that was trained on this form."""
    if isinstance(batch, Mapping):
        is_wrapped = form in ("tensor", "list") or isinstance(batch.get("x"), Mapping)
        has_outcome = "event" in batch and "time" in batch
        return named_features(batch) if is_wrapped or has_outcome else batch
    if not isinstance(batch, list | tuple):
        return batch
    is_input_itself = form == "list" and form_of(batch[0]) != "list"
    return batch if is_input_itself else batch[0]


def device_of(x: Any) -> torch.device | None:
    """The device of the first tensor in an input, however deeply it is nested."""
    parts = tree_leaves(dict(x) if isinstance(x, Mapping) else x)
    return next((part.device for part in parts if isinstance(part, Tensor)), None)


def placed(values: Tensor, device: torch.device) -> Tensor:
    """On the device, unless it is float64 and the device has none."""
    return values.to(exact_device(device) if values.dtype == torch.float64 else device)


def all_placed(x: Any, device: torch.device) -> Any:
    """``placed`` for each tensor in an input, however deeply it is nested."""
    return tree_map_only(Tensor, lambda part: placed(part, device), x)


def unpack(batch: Any) -> tuple[Any, Outcome]:
    """A batch's features, and its outcome with unchecked values."""
    if isinstance(batch, Mapping) and {"event", "time"} <= batch.keys():
        named = {_RENAMED.get(key, key): batch[key] for key in OUTCOME_KEYS if key in batch}
        return named_features(batch), _outcome_of(named)
    parts = list(batch) if isinstance(batch, tuple | list) else []
    ends_with_dict = len(parts) > 3 and isinstance(parts[-1], Mapping)
    others = parts.pop() if ends_with_dict else {}
    if len(parts) not in (3, 4):
        raise InputError(
            "A batch must be (x, event, time) or (x, event, time, weight), or a dict with the "
            "keys x, event and time."
        )
    x, *in_order = parts
    columns = dict(zip(IN_ORDER, in_order, strict=False))
    return x, _outcome_of(columns | dict(others))


def _outcome_of(columns: dict[str, Any]) -> Outcome:
    given = {name: values for name, values in columns.items() if values is not None}
    return Outcome(**{name: as_vector(name, values) for name, values in given.items()})
