"""How ``NeuralAFT(lam=...)`` selects its inputs, before the network itself is trained on them."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.utilities.exceptions import SIGTERMException
from torch import Tensor

from .._errors import InputError
from .._progress import open_progress
from .._tensors import CPU, exact
from ..censoring._outcome import Outcome
from ..data._schema import Origin, Schema
from ..design._rows import TensorRows
from ..design._splits import held_out
from ..linear.augmented._weights import WorkingModels, with_times
from ..nn._aft_network import Network
from ..nn._input_path import InputPath
from ..nn._path_losses import AugmentedLoss
from ..options._fits import NetworkOptions
from ..results._record import InputSelection
from ._cohorts import TrainingCohort

CHECKPOINT_NAME = "selection.ckpt"
# The path holds its rows in memory, so it takes a sample of a larger cohort.
_MOST_ROWS, _MOST_VALUES, _LEAST_ROWS = 100_000, 2**25, 2_000
_POINTS_PER_CHECKPOINT, MOST_POINTS = 10, 100

_Rows = tuple[Tensor, Outcome]


def input_groups(schema: Schema, keep: Sequence[str | int]) -> tuple[list[str], list[int | None]]:
    """The candidates' names, and each column's position among them, or None if it is kept.

    A category's columns are one candidate, and so are a feature and its missing-value indicator.
    """
    marked = {feature.name: feature.marks for feature in schema.features}
    owners = [
        marked.get(effect.name) or effect.name
        for effect in schema.layout.effects
        for _ in effect.columns
    ]
    kept = {owners[j] for j in schema.layout.kept(keep)}
    names = [name for name in dict.fromkeys(owners) if name not in kept]
    places = {name: place for place, name in enumerate(names)}
    return names, [places.get(owner) for owner in owners]


def with_unused(origin: Origin, network: Network) -> Origin:
    """The origin, whose schema no longer reads the features that the network has left out."""
    if network.is_selected is None:
        return origin
    used = set(origin.schema.features_in(network.is_selected.tolist()))
    unused = [f.name for f in origin.schema.features if f.marks is None and f.name not in used]
    return replace(origin, schema=replace(origin.schema, unused=unused))


def _rows(network: Network, cohort: TrainingCohort, horizon: float | None) -> list[_Rows]:
    """The training rows and the validation rows; or with none, a fifth of the former."""
    most = min(max(_MOST_VALUES // (network.shape.scaled or 1), _LEAST_ROWS), _MOST_ROWS)
    x, outcome = cohort.features(most)
    parts = [(x, outcome.censored_at(horizon))]
    validation = cohort.held_out(network)
    if validation is not None and validation.x is not None:
        parts.append((validation.x, validation.seen.outcome.censored_at(horizon)))
    if len(parts) == 1 or not parts[1][1].event.any():
        x, outcome = parts[0]
        is_held = held_out(outcome, 0.2, seed=0)
        parts = [(x[rows], outcome[rows]) for rows in (~is_held, is_held)]
    if not all(outcome.event.any() for _, outcome in parts):
        raise InputError("lam needs events among both the training and the held-out rows.")
    with torch.no_grad():
        scaled = [network.scaled(x).float().to(network.last_weight.device) for x, _ in parts]
    if not all(x.isfinite().all() for x in scaled):
        raise InputError("lam needs x to be finite. Fill or drop its missing values.")
    return [(x, outcome) for x, (_, outcome) in zip(scaled, parts, strict=True)]


def _augmented_losses(
    training: _Rows, held_out: _Rows, schema: Schema, options: NetworkOptions, design_effect: float
) -> list[AugmentedLoss]:
    """Under working models of the training rows."""
    rows = [(exact(x, CPU), outcome) for x, outcome in (training, held_out)]
    x, outcome = rows[0]
    models = WorkingModels.of(TensorRows(x), outcome, schema.layout, options.horizon)
    losses = []
    for x, outcome in rows:
        served = with_times(models.weights(x, outcome), outcome.time, models.times)
        losses.append(
            AugmentedLoss.of(served, outcome, design_effect, options.levels, options.target)
        )
    return losses


def select_inputs(
    trainer: Trainer,
    network: Network,
    cohort: TrainingCohort,
    schema: Schema,
    options: NetworkOptions,
    state: dict[str, Any] | None,
    keep_state: Callable[[dict[str, Any]], None],
) -> InputSelection:
    """Close the network's gates on the inputs that are not selected.

    The first process walks the path, from ``state`` if it was interrupted, and hands the state
    after each point to ``keep_state``.
    """
    names, labels = input_groups(schema, options.keep or [])
    training, validation = _rows(network, cohort, options.horizon)
    path = None
    if trainer.is_global_zero:
        lam = None if options.lam == "auto" else options.lam
        has_scale = len(network.levels) > 1 or options.cuts > 0
        losses = None
        if options.censoring_method.is_augmented:
            losses = partial(_augmented_losses, training, validation, schema, options)
        path = InputPath(
            training, validation, labels, lam=lam, has_scale=has_scale, state=state, losses=losses
        )

    file = _checkpoint_file(trainer)
    try:
        _walk(trainer, path, keep_state, file)
    except (KeyboardInterrupt, SystemExit):
        # Saving waits for every process, and a signal may have reached only this one.
        if file is not None and trainer.world_size == 1:
            trainer.save_checkpoint(file, weights_only=False)
        raise
    if file is not None:  # it stays until training has a checkpoint of its own
        trainer.save_checkpoint(file, weights_only=False)

    found = None if path is None else selection_record(path, names, labels)
    is_in, record = trainer.strategy.broadcast(found)  # type: ignore[misc]
    network.select(is_in)
    return record


def _walk(
    trainer: Trainer,
    path: InputPath | None,
    keep_state: Callable[[dict[str, Any]], None],
    file: str | None,
) -> None:
    points: Iterable[int] = range(1, MOST_POINTS)
    if path is not None:
        points = open_progress(points, "Selecting inputs", path.status)
    for count in points:
        if trainer.strategy.broadcast(path is not None and path.is_over):
            break
        if path is not None:
            path.advance()
            keep_state(path.state)
        must_stop = trainer.strategy.reduce_boolean_decision(trainer.received_sigterm, all=False)
        if file is not None and (must_stop or count % _POINTS_PER_CHECKPOINT == 0):
            trainer.save_checkpoint(file, weights_only=False)
        if must_stop:
            raise SIGTERMException


def _checkpoint_file(trainer: Trainer) -> str | None:
    folder = getattr(trainer.checkpoint_callback, "dirpath", None)
    return None if folder is None else f"{folder}/{CHECKPOINT_NAME}"


def drop_checkpoint(trainer: Trainer, *, is_finished: bool = False) -> None:
    """Remove the selection's checkpoint, once training has finished or has saved a later one."""
    saver, file = trainer.checkpoint_callback, _checkpoint_file(trainer)
    has_later = any(getattr(saver, name, "") for name in ("best_model_path", "last_model_path"))
    if file is not None and (is_finished or has_later):
        trainer.strategy.remove_checkpoint(file)


def selection_record(
    path: InputPath, names: list[str], labels: list[int | None]
) -> tuple[list[bool], InputSelection]:
    points, chosen = path.walked(), path.chosen()
    is_in = torch.stack([point["is_in"].cpu() for point in points])
    ends = (is_in * torch.arange(1, len(points) + 1, device=is_in.device)[:, None]).amax(0)
    left_at = dict(zip(labels, ends.tolist(), strict=True))
    return chosen["is_in"].tolist(), {
        "candidates": names,
        "left_at": [left_at[place] for place in range(len(names))],
        "stage": [point["stage"] for point in points],
        "lam": [point["lam"] for point in points],
        "inputs": [point["inputs"] for point in points],
        "score": [point["held_out"] / path.held_out_weight for point in points],
        "chosen": next(k for k, point in enumerate(points) if point is chosen),
    }
