"""From a trained network and its cohort to a fitted model."""

from collections.abc import Callable
from typing import Any

import torch

from .._errors import InputError
from .._tensors import exact
from ..censoring._outcome import Predicted
from ..data._schema import Origin
from ..design._rows import TensorRows
from ..design._sample import SAMPLE_ROWS, sample_of
from ..fits._neural_fit import NeuralFit
from ..fits._record import Record
from ..fits._result import NeuralResult, Training
from ..nn._aft_network import Network
from ._objectives import Objective


def network_fit(
    network: Network,
    predict: Callable[[Network], Predicted],
    objective: Objective,
    options: dict[str, Any],
    origin: Origin,
    training: Training,
    notes: list[str],
) -> NeuralFit:
    """The fit takes ``network`` for its own. ``predict`` runs it over the training cohort."""
    seen = predict(network)
    if not seen.log_time.isfinite().all():
        raise InputError("Training diverged. Check that x is finite, or lower lr.")
    central, model, facts, own_notes = objective.conclude(network, seen)
    rest = exact(seen.log_time[:, len(network.levels) :], central.device)
    x, outcome, _ = sample_of(
        TensorRows(torch.column_stack([central, rest])), seen.outcome, SAMPLE_ROWS
    )
    curves = model.curves(x[:, 1:], x[:, 0])
    record = Record.of(
        options, origin, objective.method, facts, own_notes + notes, model, x[:, 0], curves, outcome
    )
    return NeuralFit(NeuralResult(record, network.cpu().eval(), training))
