"""What every metric checks first, the censoring curve that it weighs by, and its standard error.

A score is a smooth function of the rows' case weights.

The derivative in a row's weight is that row's influence, also through the censoring curve. The
squares of those, summed within clusters first, add up to the variance.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, NamedTuple

import torch
from torch import Tensor

from .._errors import InputError, Note, listing, warn
from .._intervals import half_widths
from .._tensors import as_tensor, bad_rows, check_aligned, exact
from ..censoring._kaplan_meier import StepCurve, kaplan_meier
from ..censoring._outcome import Outcome, Predicted, check_outcome
from ..nn._loss import as_columns

Training = tuple[Any, Any] | None
Scale = Literal["logit", "log", "plain"]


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


def censoring_curve(outcome: Outcome, training: Training, times: Tensor | None = None) -> StepCurve:
    """Ĝ, from the ``training`` cohort if there is one, and else from the scored outcome.

    ``times`` are those of the scores, which may be the training cohort's last.
    """
    if training is None:
        return kaplan_meier(outcome.of_any_cause(), of_censoring=True)
    if not isinstance(training, tuple | list) or len(training) != 2:
        raise InputError("training must be the training cohort's pair (event, time).")
    trained = Outcome(*check_outcome(*training, needs_log=False))
    if times is not None:
        trained = trained.scored_at(times)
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


class Score(NamedTuple):
    estimate: Tensor
    influence: Tensor
    """Shape (units,): of each independent row or cluster."""

    @classmethod
    def of(cls, score: Callable[[Outcome], Tensor], outcome: Outcome) -> "Score":
        with torch.inference_mode(False), torch.enable_grad():
            weight = outcome.row_weight.clone().requires_grad_()
            estimate = score(replace(outcome.map(torch.clone), case_weights=weight))
            slopes = torch.full_like(outcome.time, torch.nan)
            if estimate.isfinite():
                (slopes,) = torch.autograd.grad(estimate, weight)
        return cls(estimate.detach(), outcome.unit_sums(slopes[:, None])[:, 0])

    def less(self, other: "Score") -> "Score":
        return Score(self.estimate - other.estimate, self.influence - other.influence)

    def limits(self, scale: Scale, confidence: float) -> dict[str, float]:
        """``estimate``, ``stderr``, ``lower`` and ``upper``. The limits are even on that scale."""
        value, stderr = self.estimate.cpu(), self.influence.norm().cpu()
        margins = half_widths(stderr, None, confidence) * value.new_tensor([-1, 1])
        ends = value + margins
        if scale == "logit" and 0 < value < 1:
            ends = (value.logit() + margins / (value * (1 - value))).sigmoid()
        if scale == "log" and value > 0:
            ends = value * (margins / value).exp()
        if stderr < 1e-12:  # as for a perfect ranking of a few rows, which proves nothing
            stderr, ends = stderr * torch.nan, ends * torch.nan
        lower, upper = ends.tolist()
        return {"estimate": float(value), "stderr": float(stderr), "lower": lower, "upper": upper}
