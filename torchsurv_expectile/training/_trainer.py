"""What the package needs from a Trainer, and its own entry in a checkpoint."""

import copy
import json
import math
import sys
from collections.abc import Iterable
from contextlib import AbstractContextManager
from dataclasses import asdict
from typing import Any

import safetensors.torch
import torch
from pytorch_lightning import Callback, LightningModule, Trainer
from torch.utils.data import (
    DataLoader,
    DistributedSampler,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
    WeightedRandomSampler,
)
from tqdm import tqdm

from .._errors import InputError
from .._progress import DELAY_SECONDS, asked_for_by, showing_progress
from .._tensors import evenly_drawn
from ..data._processes import Processes
from ..data._schema import Origin, rows_identity
from ..models._fit import Fit, result_of
from ..options._fits import FitOptions
from ..results.storage._encoding import Stored, encode, tensor_bytes

KEY = "torchsurv_expectile"


def processes_of(trainer: Trainer | None) -> Processes:
    if trainer is None:
        return Processes()
    return Processes(trainer.global_rank, trainer.world_size, trainer.strategy.root_device)


def progress_of(trainer: Trainer | None) -> AbstractContextManager[None]:
    """A context in which the package's own passes show progress, if the Trainer's steps do."""
    has_bar = trainer is not None and trainer.progress_bar_callback and trainer.is_global_zero
    return showing_progress() if has_bar else asked_for_by("The Trainer's enable_progress_bar")


def is_validating_a_fit(trainer: Trainer) -> bool:
    """For validation hooks, which ``Trainer.validate`` and the sanity check also call."""
    return trainer.state.fn == "fit" and not trainer.sanity_checking


def is_last_epoch(trainer: Trainer) -> bool:
    """Whether training stops after this epoch. Ask it in the hook at an epoch's end."""
    return (
        trainer.should_stop
        or trainer.current_epoch + 1 == trainer.max_epochs
        or trainer.global_step == trainer.max_steps
    )


def is_a(thing: object, *names: str) -> bool:
    """By the name of its class or of a base, which are the same in both of Lightning's packages."""
    return any(base.__name__ in names for base in type(thing).__mro__)


def callbacks_named(trainer: Any, *names: str) -> list[Any]:
    return [callback for callback in trainer.callbacks if is_a(callback, *names)]


def training_loader(trainer: Trainer) -> Any:
    # Lightning has no public way to a loader before it builds the optimiser.
    return trainer.fit_loop._data_source.dataloader()  # noqa: SLF001


def _as_it_is(loader: Any) -> Iterable[Any]:
    """A pass over a loader with persistent workers would restart the epoch that is under way."""
    if not getattr(loader, "persistent_workers", False):
        return loader
    fresh = copy.copy(loader)
    vars(fresh).update(persistent_workers=False, _iterator=None)
    return fresh


def _unwrapped(sampler: Any) -> Any:
    """The user's sampler, which Lightning wraps as the dataset of a distributed one."""
    wrapper = getattr(sampler, "dataset", None)
    return getattr(wrapper, "_sampler", sampler)


def each_row_once(loader: Any, processes: Processes, most: int | None = None) -> Iterable[Any]:
    """This process's share of a user's loader, without the rows that it would drop or repeat.

    With ``most``, it takes a sample of a larger dataset, where the loader allows that.
    """
    if type(loader) is not DataLoader or not loader.batch_size:
        return _as_it_is(loader)
    sampler = _unwrapped(loader.sampler)
    if type(sampler) is WeightedRandomSampler:
        raise InputError(
            "WeightedRandomSampler changes the cohort that the loss sees, which biases the fit. "
            "The loss already allows for censoring: use shuffle=True."
        )
    if type(sampler) is SubsetRandomSampler:
        rows = sampler.indices
    elif type(sampler) in (SequentialSampler, RandomSampler, DistributedSampler):
        rows = range(len(loader.dataset))  # type: ignore[arg-type]
    else:
        return _as_it_is(loader)
    if most is not None:
        rows = [rows[k] for k in evenly_drawn(len(rows), most).tolist()]
    return DataLoader(
        loader.dataset,
        batch_size=loader.batch_size,
        sampler=rows[processes.rank :: processes.size],
        collate_fn=loader.collate_fn,
        num_workers=loader.num_workers,
        worker_init_fn=loader.worker_init_fn,
    )


def unpadded_rows(loader: Any) -> int | None:
    """How many of a loader's rows come before those that DistributedSampler repeats."""
    sampler: Any = getattr(loader, "sampler", None)
    if not isinstance(sampler, DistributedSampler) or not getattr(loader, "batch_size", None):
        return None
    total = len(sampler.dataset)  # type: ignore[arg-type]
    return len(range(sampler.rank, total, sampler.num_replicas))


class QuietProgress(Callback):
    """One bar on standard error for a whole run, shown only if it proves long."""

    _bar: Any = None

    def __init__(self, *, is_asked: bool = False) -> None:
        self._is_asked = is_asked
        """Whether it is shown even where that is no terminal, as in a notebook."""

    def on_train_start(self, trainer: Trainer, module: LightningModule) -> None:
        is_seen = self._is_asked or sys.stderr.isatty()
        quiet = not (trainer.is_global_zero and module.automatic_optimization and is_seen)
        self._bar = tqdm(
            bar_format="{l_bar}{bar}| {n_fmt}/{total_fmt} steps [{elapsed} in all]",
            delay=DELAY_SECONDS,
            mininterval=1,
            miniters=1,
            leave=False,
            disable=quiet,
        )

    def on_train_epoch_start(self, trainer: Trainer, module: LightningModule) -> None:
        """Training may stop after any epoch, so the bar counts the steps of each."""
        steps = trainer.num_training_batches
        self._bar.total = steps if math.isfinite(steps) else None
        self._bar.n = self._bar.last_print_n = 0
        self._bar.set_description(f"Epoch {trainer.current_epoch + 1}", refresh=False)

    def on_train_batch_end(self, *args: Any, **kwargs: Any) -> None:
        self._bar.update()

    def on_train_end(self, trainer: Trainer, module: LightningModule) -> None:
        self._bar.close()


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


def check_same_model(saved: dict[str, Any], options: FitOptions) -> None:
    """Refuse a checkpoint of another model. An option that it lacks had its default."""
    old, new = type(options)().given() | saved, options.given()
    for name in (field.name for field in options.declared() if field.metadata.get("defines_model")):
        if old[name] != new[name]:
            raise InputError(
                f"The checkpoint has {name}={old[name]!r}, but this model has {new[name]!r}. Give "
                "the options that it was trained with."
            )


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


def adamw(module: LightningModule, lr: float, weight_decay: float) -> torch.optim.AdamW:
    """For the module's trainable weights. It is fused where the device and the Trainer allow."""
    weights = [weight for weight in module.parameters() if weight.requires_grad]
    can_fuse = module.device.type in ("cpu", "cuda") and not module.trainer.gradient_clip_val
    fused = can_fuse or None  # False would turn foreach off too
    return torch.optim.AdamW(weights, lr, weight_decay=weight_decay, fused=fused)
