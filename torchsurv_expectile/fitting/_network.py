"""From a trained network and its cohort to a fitted model."""

from collections.abc import Callable
from typing import Any

from .._errors import InputError
from .._tensors import exact
from ..censoring._expectile import expectile
from ..censoring._levels import central_level, check_levels
from ..censoring._outcome import Predicted
from ..data._schema import Origin
from ..linear._rows import TensorRows
from ..linear._sample import SAMPLE_ROWS, sample_of
from ..methods._trainable import TrainableMethod
from ..models._neural_fit import NeuralFit
from ..nn._network import AFTNetwork
from ..results._record import Record
from ..results._result import NeuralResult, Training


def start_at_cohort(network: AFTNetwork, method: TrainableMethod, tau: float) -> None:
    """Start from the cohort's own expectile, in units of its spread."""
    values, mass = method.marginal_law()
    values, order = values.sort()
    location = expectile(values, mass[order], tau)
    spread = (mass[order].dot((values - location) ** 2) / mass.sum()).sqrt()
    network.location.fill_(float(location))
    network.scale.fill_(float(spread) or 1.0)


def network_fit(
    network: AFTNetwork,
    predict: Callable[[AFTNetwork], Predicted],
    method: TrainableMethod,
    options: dict[str, Any],
    origin: Origin,
    training: Training,
    notes: list[str],
) -> NeuralFit:
    """The fit takes ``network`` for its own. ``predict`` runs it over the training cohort."""
    levels, _ = check_levels(options["tau"])
    (log_time, outcome), k = predict(network), central_level(levels)
    if not (central := log_time[:, k]).isfinite().all():
        raise InputError("Training diverged. Check that x is finite, or lower lr.")
    shift = method.final_shift(central, outcome, levels[k])
    network.location += shift
    central = exact(central + shift, outcome.time.device)
    sample = sample_of(TensorRows(central[:, None]), outcome, SAMPLE_ROWS)
    model, notes = method.curve_model(central, outcome), method.notes() + notes
    record = Record.of(options, origin, method, notes, model, sample, sample.x[:, 0])
    return NeuralFit(NeuralResult(record, network.cpu().eval(), training))
