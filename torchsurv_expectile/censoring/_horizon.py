"""A horizon h, which turns the time T into min(T, h), and the rule behind ``horizon="auto"``."""

from typing import Any, Literal

from torch import Tensor

from .._errors import InputError, check_number
from .._tensors import CPU, as_vector, back_to, check_aligned, weighted_quantiles
from ._at_risk import rounded_down
from ._kaplan_meier import kaplan_meier
from ._outcome import Outcome, Tally, check_outcome, in_float32, reaches
from ._settings import Horizon, check_horizon

# The rule's constants were chosen on half of the public cohorts in docs/method/accuracy.md.
_LEAST_FOLLOWED, _LEAST_FOLLOWED_IF_AUGMENTED = 0.8, 0.2
_LATEST_QUANTILE = 0.95
_ENOUGH_EVENTS = 200
_FEWEST_EVENT_SHARE, _MOST_EVENT_SHARE = 0.25, 0.5


def horizon_for(horizon: Horizon, outcome: Outcome, is_augmented: bool = False) -> float | None:
    """The time that an option stands for in this training cohort. AIPCW always has one."""
    checked = check_horizon(horizon) or ("auto" if is_augmented else None)
    if checked == "auto":
        return auto_horizon(outcome, is_augmented)
    if is_augmented:
        require_earlier_event(outcome, checked)
    return checked


def require_earlier_event(outcome: Outcome, horizon: float | None) -> None:
    if horizon is not None and not outcome.censored_at(horizon).event.any():
        raise InputError(f"No event comes before the horizon of {horizon:g}. Choose a later one.")


def auto_horizon(outcome: Outcome, is_augmented: bool = False) -> float:
    """The last time h with Ĝ(h−) ≥ 0.8, so that the weights 1 / Ĝ stay near 1.

    Augmented weights lose little to censoring, so for them Ĝ may fall to 0.2.

    It is at most the 95th percentile of the observed times. Where censoring starts long before the
    events do, it waits for 200 events: but for at least a quarter of them, and at most half.
    It is then rounded down to three digits, unless the augmented loss's rows already end at it.

    The rule reads binned times, which is all that a streamed cohort has, so every route agrees.
    """
    outcome.require_event()
    subjects = _last_rows(outcome).to(CPU)
    any_cause = _binned(subjects.of_any_cause())
    followed = kaplan_meier(any_cause, of_censoring=True).before(any_cause.time)
    least = _LEAST_FOLLOWED_IF_AUGMENTED if is_augmented else _LEAST_FOLLOWED
    well_followed = any_cause.time[followed >= least - 1e-12].max()
    latest = weighted_quantiles(any_cause.time, any_cause.row_weight, [_LATEST_QUANTILE])[0]

    own = any_cause if subjects.competing is None else _binned(subjects)
    events = own[own.event]
    share = _ENOUGH_EVENTS / subjects.effective_events
    share = min(max(share, _FEWEST_EVENT_SHARE), _MOST_EVENT_SHARE)
    last_needed = weighted_quantiles(events.time, events.row_weight, [share])
    last_needed = last_needed.maximum(events.time.unique()[:2].max())  # a fit needs two times
    later = own.time[own.time > last_needed]
    earliest = later.min() if len(later) else last_needed[0]

    horizon = float(well_followed.minimum(latest).maximum(earliest))
    last = any_cause[any_cause.time == any_cause.time.max()]
    if is_augmented and horizon == last.time[0] and last.event.all() and len(events) > len(last):
        return float(subjects.time.max())  # the rows were restricted to it already
    as_typed = float(f"{horizon:.3g}")  # float32 holds 2.1 as a little less
    for candidate in (
        as_typed if in_float32(as_typed) == horizon else rounded_down(horizon),
        horizon,
    ):
        if not reaches(events.time.min(), candidate):
            return candidate
    raise InputError(
        f"horizon='auto' found no time with an event before it: all are at {horizon:g}, when "
        "follow-up ends."
    )


def _binned(outcome: Outcome) -> Outcome:
    tally = Tally.of([outcome], None)
    return tally[tally.row_weight > 0]


def _last_rows(outcome: Outcome) -> Outcome:
    """Only a subject's last start-stop row ends in an event or a censoring."""
    if outcome.subject is None:
        return outcome
    labels, subject = outcome.subject.unique(return_inverse=True)
    ends = outcome.time.new_zeros(len(labels)).scatter_reduce_(0, subject, outcome.time, "amax")
    return outcome[outcome.time == ends[subject]]


def restrict(event: Any, time: Any, *, horizon: float | Literal["auto"]) -> tuple[Tensor, Tensor]:
    """Turn an outcome for T into one for min(T, horizon).

    Everyone followed to the horizon is known to have reached it, so counts as observed there.

    Args:
        event: Shape (n,), true for an event and false for censoring.
        time: Shape (n,), the observed times.
        horizon: A time that some subjects were followed to. "auto" chooses it from these rows, and
            the largest time returned is then that horizon.

    Examples:
        >>> event, time = restrict([1, 0, 0], [2.0, 3.0, 9.0], horizon=5)
        >>> event.tolist(), time.tolist()
        ([True, False, True], [2.0, 3.0, 5.0])
    """
    check_aligned(event=event, time=time)
    time = as_vector("time", time)
    outcome = Outcome(*check_outcome(event, time, needs_log=False))
    cut = outcome.restricted(check_number("horizon", horizon_for(horizon, outcome)))
    return cut.event.to(time.device), back_to(cut.time, time.device)
