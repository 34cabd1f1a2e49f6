"""The package's entry in a checkpoint: where the rows came from, and a fit."""

import json
import math
from dataclasses import asdict
from typing import Any

import safetensors.torch
import torch

from .._errors import InputError
from ..data._schema import Origin
from ..fits._fit import Fit, result_of
from ..fits.storage._encoding import Stored, encode, tensor_bytes
from ._trainer import callbacks_named

KEY = "torchsurv_expectile"
# Another value for one of these is another model, which a checkpoint cannot continue.
_DEFINING = ("tau", "censoring", "horizon", "gamma", "fit_intercept", "solver", "hidden")
_ADDED_LATER = {"n_seeds": 1, "cuts": 0, "transform": None, "lam": 0.0}


def entry_of(origin: Origin | None, fit: Fit[Any] | None, state: dict[str, Any]) -> dict[str, Any]:
    """What goes under ``KEY``. It has only plain values and tensors, for ``weights_only``."""
    values, tensors = (None, {}) if fit is None else encode(result_of(fit))
    plain_origin = None if origin is None else asdict(origin)
    text = json.dumps({"version": 2, "origin": plain_origin, "fitted": values})
    # As bytes, the fit's float64 values come through any map_location, even to MPS.
    packed = torch.frombuffer(bytearray(tensor_bytes(tensors)), dtype=torch.uint8)
    return {"json": text, "packed": packed, "state": state}


def opened(entry: dict[str, Any]) -> tuple[Origin | None, Stored | None]:
    """An entry's origin and its fit in the stored format, where it has them."""
    values = json.loads(entry["json"])
    origin = None if values["origin"] is None else Origin.restored(values["origin"])
    if values["fitted"] is None:
        return origin, None
    if "packed" in entry:
        tensors = safetensors.torch.load(entry["packed"].cpu().numpy().tobytes())
    else:  # an earlier layout of the entry
        tensors = {name: tensor.cpu() for name, tensor in entry["tensors"].items()}
    return origin, (values["fitted"], tensors)


def check_same_model(saved: dict[str, Any], options: dict[str, Any]) -> None:
    defaults = dict.fromkeys(_DEFINING) | _ADDED_LATER
    for name, default in defaults.items():
        old = saved.get(name, default)
        new = options.get(name, default)
        if old != new:
            raise InputError(
                f"The checkpoint has {name}={old!r}, but this model has {new!r}. Give the options "
                "that it was trained with."
            )


def rows_identity(origin: Origin | None) -> Any:
    if origin is None:
        return None
    return origin.fingerprint, origin.schema.terms, origin.held_out, origin.seed


def check_same_rows(saved: Origin | None, current: Origin | None) -> None:
    if rows_identity(saved) != rows_identity(current):
        raise InputError("The checkpoint was trained on other rows, features or another split.")
    # A user's own loader has no fingerprint, and has not been read for its horizon yet.
    if saved and current and current.fingerprint and saved.horizon != current.horizon:
        raise InputError(
            f"The checkpoint's data had horizon={saved.horizon}, but these have "
            f"{current.horizon}. Give the options that it was trained with."
        )


def random_state(device: torch.device) -> dict[str, Any]:
    """The CPU's generator, and that of the device on which dropout draws."""
    state: dict[str, Any] = {"random": torch.get_rng_state()}
    if device.type != "cpu":
        state[f"random_{device.type}"] = torch.get_device_module(device).get_rng_state(device)
    return state


def set_random_state(state: dict[str, Any], device: torch.device) -> None:
    torch.set_rng_state(state["random"].cpu())
    device_state = state.get(f"random_{device.type}")
    if device_state is not None:
        torch.get_device_module(device).set_rng_state(device_state.cpu(), device)


def is_chosen_by_monitor(trainer: Any) -> bool:
    """Whether a ``ModelCheckpoint`` is saving the current epoch as one of its best."""
    for saver in callbacks_named(trainer, "ModelCheckpoint"):
        if saver.current_score is None:
            continue
        logged = trainer.callback_metrics.get(saver.monitor, math.nan)
        if float(saver.current_score) == float(logged):
            return True
    return False
