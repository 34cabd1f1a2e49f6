"""The check of fit for a head in a user's own loop."""

from typing import TYPE_CHECKING, Any

from ..._errors import InputError, warn
from ..._tensors import CPU, as_tensor, exact
from ...censoring._levels import central_level
from ...censoring._outcome import Outcome
from ...design._terms import Terms
from ...nn._head_batch import batch_outcome, mask_of
from ...nn._head_output import HeadOutput, exact_curves, laws_of
from .._result import Prediction
from ._checks import MOST_FEATURES, check_predictions, check_table, misfit_notes

if TYPE_CHECKING:
    import pandas as pd


def check_fit(
    out: HeadOutput,
    event: Any,
    time: Any,
    *,
    x: Any = None,
    case_weights: Any = None,
    entry: Any = None,
    mask: Any = None,
) -> "pd.DataFrame":
    """Observed against predicted survival on held-out rows, as in ``NeuralFit.check_fit``.

    A clear misfit is also a ``FitWarning``.

    Args:
        out: The head's output for those rows, in eval mode. ``HeadOutput.join`` collects batches.
        event: As for ``out.loss``, like ``time``, ``case_weights``, ``entry`` and ``mask``. The
            first axis is taken as subjects, whose visits are not independent.
        x: Shape (*rows, p), numbers to form groups by beside the predicted time. A data frame
            names them.
    """
    if not isinstance(out, HeadOutput):
        raise InputError(f"out must be a head's output; got {type(out).__name__}.")
    out = out.detach().cpu()
    laws, like = laws_of(out)
    settings = laws.settings._replace(validate=True)
    given = {"event": event, "time": time, "case_weights": case_weights, "entry": entry}
    columns = batch_outcome(given, mask_of(mask, like.shape, settings), like, settings).columns
    columns = {name: exact(values, CPU) for name, values in columns.items()}
    columns["event"] = columns["event"].bool()
    if like.ndim > 1:
        columns["cluster"] = like.new_ones(len(like)).cumsum(0).repeat_interleave(like[0].numel())
    counts = columns["time"] > 0
    outcome = Outcome(**columns)[counts]
    outcome.require_event()

    log_time = exact(out.log_time).reshape(like.numel(), -1)[counts]
    if not log_time.isfinite().all():
        raise InputError("out has predictions that are not finite. Give a mask for any padding.")
    central = log_time[:, central_level(settings.levels)]
    prediction = Prediction(log_time, central, exact_curves(laws)[counts])
    features, names = None, []
    if x is not None:
        features = exact(as_tensor("x", x), CPU)
        if (
            features.shape[:-1] != like.shape
            or not features.flatten(0, -2)[counts].isfinite().all()
        ):
            raise InputError(f"x must be finite, and its first axes {tuple(like.shape)}.")
        features = features.flatten(0, -2)[counts]
        names = [f"x{j}" for j in range(features.shape[1])]
        names = [str(name) for name in getattr(x, "columns", names)]
    effects = Terms.each_alone(names).effects[:MOST_FEATURES]
    checks = check_predictions(features, effects, prediction, outcome)
    advice = "Train for longer, or try a larger network." if settings.cuts else "Try cuts=8."
    for note in misfit_notes(checks, advice):
        warn(note)
    return check_table(checks)
