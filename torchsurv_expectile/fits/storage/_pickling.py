"""A result as the state of a pickle: the stored format, and none of the package's own classes."""

import json
from typing import Any

import safetensors.torch

from .._result import NeuralResult, Result
from ._encoding import decode, decode_around, encode, tensor_bytes
from ._folder import FORMAT_VERSION, check_version


def pickled(result: Result) -> dict[str, Any]:
    """A network goes whole, since its encoder may be the user's and ``nn`` keeps its paths."""
    values, tensors = encode(result)
    network = result.network if isinstance(result, NeuralResult) else None
    tensors = {name: t for name, t in tensors.items() if not name.startswith("network.")}
    return {
        "format_version": FORMAT_VERSION,
        "values": json.dumps(values),
        "tensors": tensor_bytes(tensors),
        "network": network,
    }


def unpickled(state: dict[str, Any]) -> Result:
    check_version(state["format_version"], "This pickle")
    stored = json.loads(state["values"]), safetensors.torch.load(state["tensors"])
    return decode(stored) if state["network"] is None else decode_around(stored, state["network"])
