"""Finding a network's input in a batch, whatever holds it."""

from collections.abc import Mapping
from typing import Any, Literal

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves

from .._tensors import exact_device

Form = Literal["tensor", "list", "other"]
OUTCOME_KEYS = ("event", "time", "weight", "weights", "case_weights", "entry", "competing", "upper")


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
