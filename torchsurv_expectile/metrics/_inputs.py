"""What every metric checks first, and the censoring curve that it weighs by."""

from typing import Any

import torch
from torch import Tensor

from .._alignment import check_aligned
from .._errors import InputError, Note, listing, warn
from .._tensors import as_tensor, bad_rows, exact
from ..censoring._kaplan_meier import StepCurve, kaplan_meier
from ..censoring._outcome import Outcome, Predicted, check_outcome
from ..nn._loss import as_columns

Training = tuple[Any, Any] | None


class Unsupported(InputError):
    """The rows are valid, but too few or followed too briefly for the score."""


def checked(
    estimate: Any, event: Any, time: Any, columns: int = 1, *, needs_log: bool = False
) -> Predicted:
    """The estimate as float64 columns, with the outcome on its device."""
    check_aligned(estimate=estimate, event=event, time=time)
    estimate = exact(as_tensor("estimate", estimate))
    event, time = check_outcome(event, time, needs_log=needs_log)
    if not len(time):
        raise Unsupported("There are no rows to score.")
    estimate = as_columns(estimate, len(time), columns)
    finite = estimate.isfinite().all(1)
    if not finite.all():
        raise InputError(f"estimate must be finite: {bad_rows(~finite, estimate.sum(1))}.")
    return Predicted(estimate, Outcome(event, time).to(estimate.device))


def censoring_curve(outcome: Outcome, training: Training) -> StepCurve:
    """Ĝ, from the ``training`` cohort if there is one, and else from the scored outcome."""
    if training is None:
        return kaplan_meier(outcome.of_any_cause(), of_censoring=True)
    if not isinstance(training, tuple | list) or len(training) != 2:
        raise InputError("training must be the training cohort's pair (event, time).")
    trained = Outcome(*check_outcome(*training, needs_log=False))
    return kaplan_meier(trained, of_censoring=True).to(outcome.time.device)


def still_followed(curve: StepCurve, times: Tensor) -> Tensor:
    """G at each time, which must be one that somebody was followed beyond."""
    survival = curve.at(times)
    ended = survival == 0
    if ended.any():
        raise Unsupported(
            f"Follow-up ends at {curve.knots[-1].item():g}, so it cannot support a score at "
            f"{listing(f'{t:g}' for t in times[ended].tolist())}. Choose earlier times."
        )
    return survival


def undefined(reason: str, like: Tensor) -> Tensor:
    """Warn, and give a NaN in the type and on the device of ``like``."""
    warn(Note(f"{reason}, so the score is NaN.", "undefined_score"))
    return like.new_full((), torch.nan)
