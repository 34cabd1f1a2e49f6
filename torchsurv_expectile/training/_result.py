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
from ..fits._result import NeuralResult, Prediction, Training
from ..fitting._record import record_of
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
    central, model, account = objective.conclude(network, seen)
    account = account._replace(notes=account.notes + notes)
    for_curves = exact(seen.log_time[:, len(network.levels) :], central.device)
    columns = TensorRows(torch.column_stack([central, for_curves]))
    sample = sample_of(columns, seen.outcome, SAMPLE_ROWS)
    central, for_curves = sample.x[:, 0], sample.x[:, 1:]
    prediction = Prediction(central[:, None], central, model.curves(for_curves, central))
    record = record_of(
        options, origin, objective.follow_up, account, model, prediction, sample.outcome
    )
    return NeuralFit(NeuralResult(record, network.cpu().eval(), training))
