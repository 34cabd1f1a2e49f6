"""The outcome of a cohort, and the one check of it that every route shares.

It may have left truncation (``entry``), interval censoring (``lower`` and ``upper``) or competing
risks. A ``Tally`` is an outcome in bins of time, whose size does not grow with the cohort.
"""

import math
from collections.abc import Callable, Sequence, Sized
from dataclasses import dataclass, field, fields, replace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._errors import InputError, check_number, listing
from .._support import COMPETING, COUNTS, INTERVAL_CENSORING, START_STOP, require_supported
from .._tensors import as_tensor, as_vector, bad_rows, check_aligned, exact, exact_device

# Bounds that differ by less than this share of the time are one exact time.
_NARROWEST = 1e-6
_MOST_CAUSES = 100
ZERO_TIME = 1e-300
"""As ``min_time``, it lets an event at time 0 pass, and leaves every other time as it is."""
# A bin's times share all but these last bits, and so lie within 0.1% of each other.
DROPPED_BITS = 42
# A number with at most this many significant bits is a round one.
_ROUND_BITS = 16


class BoundedTimes(NamedTuple):
    event: Tensor
    time: Tensor
    """The middle of an event's bounds."""
    lower: Tensor
    upper: Tensor
    """For an exact event or a censored row, both bounds are its time."""


def bounded(
    event: Tensor | None, time: Tensor, upper: Tensor | None, resolution: float | None
) -> BoundedTimes:
    """From a user's columns, where an event lies in (time, upper] or in [time, time + resolution).

    An ``upper`` that is NaN or infinite is no bound, and a ``time`` that is NaN or −∞ beside a
    bound is 0. Without ``event``, the rows with a bound are the events.
    """
    if resolution is not None:
        if upper is not None or event is None:
            raise InputError("resolution takes the place of upper, and needs event.")
        upper = torch.where(event != 0, time + check_number("resolution", resolution), time)
    assert upper is not None
    has_bound = upper < torch.inf
    lower = torch.where(~(time > -torch.inf) & has_bound, 0, time)
    upper = torch.where(has_bound, upper, lower)
    upper = torch.where((upper - lower).abs() > _NARROWEST * lower, upper, lower)
    return BoundedTimes(has_bound if event is None else event, (lower + upper) / 2, lower, upper)


def _check_bounds(rows: BoundedTimes) -> None:
    if (reversed_ := rows.upper < rows.lower).any():
        raise InputError(f"upper must not come before time: {bad_rows(reversed_, rows.upper)}.")
    if (negative := rows.lower < 0).any():
        raise InputError(f"time must not be negative: {bad_rows(negative, rows.lower)}.")
    if (censored := is_censored_within(rows.event, rows.lower, rows.upper)).any():
        raise InputError(f"{CENSORED_WITHIN}: {bad_rows(censored, rows.upper)}.")


CENSORED_WITHIN = "A row whose upper is after its time had the event, but event says otherwise"


def is_censored_within(event: Any, lower: Any, upper: Any) -> Any:
    return (event == 0) & (upper > lower) & (upper < torch.inf)


def check_length(name: str, values: Sized, rows: int) -> None:
    if len(values) != rows:
        raise InputError(f"{name} has {len(values):,} rows, but time has {rows:,}.")


def check_outcome(
    event: Any, time: Any, *, min_time: float | None = None, needs_log: bool = True
) -> tuple[Tensor, Tensor]:
    """Return ``event`` as bool and ``time`` as float64, or say what is wrong with them.

    ``needs_log`` refuses an event at time 0, whose logarithm is not finite.
    """
    check_aligned(event=event, time=time)
    time = exact(as_vector("time", time))
    event = as_vector("event", event).detach().to(time.device)
    check_length("event", event, len(time))
    if event.dtype != torch.bool and ((event != 0) & (event != 1)).any():
        seen = listing(f"{value:g}" for value in event.unique().tolist())
        raise InputError(
            f"event must be 1 for an event and 0 for censoring, but it holds {seen}. Recode it, "
            "and check that the arguments run (event, time)."
        )
    event = event.bool()
    _check_not_negative("time", time)
    if min_time is not None:
        time = time.clamp_min(check_number("min_time", min_time))
    if needs_log:
        _check_no_event_at_zero(event, time)
    return event, time


def _check_not_negative(name: str, values: Tensor) -> None:
    usable = (values >= 0) & (values < torch.inf)
    if not usable.all():
        raise InputError(f"{name} must be finite and not negative: {bad_rows(~usable, values)}.")


def _check_no_event_at_zero(event: Tensor, time: Tensor) -> None:
    at_zero = event & (time == 0)
    if at_zero.any():
        raise InputError(
            f"An event at time 0 has no log time: {bad_rows(at_zero, time)}. Set min_time to the "
            "least time that could have been recorded, such as half a day. If times are completed "
            "units, such as whole months, analyze can take resolution instead."
        )


def enters_late(entry: Any, time: Any) -> Any:
    """Whether each row enters no earlier than its time. An entry of 0 is never too late."""
    return (entry >= time) & (entry > 0)


def has_no_follow_up(entry: Any, time: Any) -> Any:
    return (entry == time) & (entry > 0)


def check_times(times: Any, name: str = "times") -> Tensor:
    """One or more times that a user asks about, as a float64 vector."""
    times = as_tensor(name, times)
    if times.ndim == 0:
        times = times[None]
    times = exact(as_vector(name, times))
    if not len(times) or not ((times >= 0) & times.isfinite()).all():
        raise InputError(f"{name} must be finite and not negative; got {listing(times.tolist())}.")
    return times


def check_row_times(times: Any, rows: int, *, has_start: bool = False) -> Tensor:
    """Times for all the rows, of shape (T,), or each row's own, of shape (rows, T).

    As for the heads, a single column is for all the rows, unless each has a start.
    """
    times = as_tensor("times", times)
    if times.ndim == 2 and len(times) == rows and (has_start or times.shape[1] > 1):
        return check_times(times.flatten()).view(rows, -1)
    if times.ndim > 1 and times.shape[1:] != (1,):
        raise InputError(
            f"times must have shape (T,), or ({rows}, T) for each row's own; got "
            f"{tuple(times.shape)}."
        )
    return check_times(times)


def in_float32(value: float) -> float:
    """Rounded to 24 bits, in arithmetic that torch.compile can follow."""
    if not math.isfinite(value):
        return value
    fraction, exponent = math.frexp(value)
    return math.ldexp(round(fraction * 2**24), exponent - 24)


def is_recorded_as(time: Tensor, value: float) -> Tensor:
    """Which times are ``value``, or what float32 made of it: 2.1 becomes 2.0999999."""
    return (time == value) | (time == _as_recorded(value))


def _as_recorded(value: float) -> float:
    """A value just short of a round one, such as 12 − 1e-9, is meant to differ from it."""
    rounded = in_float32(value)
    is_round = math.isfinite(value) and (math.frexp(rounded)[0] * 2**_ROUND_BITS).is_integer()
    return value if is_round else rounded


def reaches(time: Tensor, horizon: float) -> Tensor:
    return (time >= horizon) | is_recorded_as(time, horizon)


def check_causes(cause: Any, most: int | None = None) -> Tensor:
    """A vector of 0 for censoring, and from 1 up for the causes."""
    codes = as_vector("cause", cause).detach()
    codes = codes.long() if codes.dtype == torch.bool else codes
    is_bad = ~((codes >= 0) & (codes % 1 == 0) & (codes <= (most or _MOST_CAUSES)))
    if is_bad.any():
        raise InputError(
            f"cause must be 0 for censoring, or a whole number from 1 to {most or _MOST_CAUSES}: "
            f"{bad_rows(is_bad, codes)}. Check that the arguments run (cause, time)."
        )
    return codes


def check_weights(name: str, weights: Tensor) -> None:
    _check_not_negative(name, weights)


def _label_codes(name: str, values: Any) -> Tensor:
    """Each row's label as its rank among the distinct labels."""
    labels = np.asarray(values.cpu() if isinstance(values, Tensor) else values)
    try:
        has_nan = bool((labels != labels).any())
        missing = has_nan or (labels.dtype == object and None in labels)
        codes = np.unique(labels, return_inverse=True)[1].reshape(labels.shape)
    except TypeError:
        missing = True
    if missing:
        raise InputError(f"{name} must give every row a label of one type, with none missing.")
    return as_vector(name, codes)


def _bounded(event: Any, time: Any, upper: Any, resolution: Any) -> BoundedTimes:
    time = exact(as_vector("time", time))
    given = {"event": event, "upper": upper}
    for name, values in given.items():
        if values is not None:
            given[name] = exact(as_vector(name, values), time.device)
            check_length(name, given[name], len(time))
    rows = bounded(given["event"], time, given["upper"], resolution)
    _check_bounds(rows)
    return rows


def _checked_competing(competing: Tensor, event: Tensor, time: Tensor) -> Tensor:
    if (other := (competing != 0) & (competing != 1)).any():
        raise InputError(f"competing must be 1 or 0: {bad_rows(other, competing)}.")
    if (both := event & competing.bool()).any():
        raise InputError(f"A row cannot have event and competing both: {bad_rows(both, time)}.")
    _check_no_event_at_zero(competing.bool(), time)
    return competing.bool()


@dataclass(frozen=True)
class Outcome:
    """All that is known of each subject apart from the covariates.

    A new optional field is checked, read from tables, split and resampled with no other change. It
    holds numbers from 0 up, unless it is marked as labels.
    """

    event: Tensor
    time: Tensor
    strata: Tensor | None = field(default=None, metadata={"labels": True})
    weights: Tensor | None = None
    """Censoring weights."""
    case_weights: Tensor | None = None
    cluster: Tensor | None = field(default=None, metadata={"labels": True})
    entry: Tensor | None = None
    competing: Tensor | None = None
    """Whether another kind of event ended the row. For ``event``, that is a censoring."""
    upper: Tensor | None = None
    """An event lies in (``lower``, ``upper``], and ``time`` is then their middle.

    That is near enough for starting values and samples. A likelihood, a loss or a score must use
    the bounds.
    """
    lower: Tensor | None = field(default=None, metadata={"derived": True})
    imputation: Tensor | None = None
    """In a stack of imputations, each row's, from 1. A row with 0 is in all of them."""
    subject: Tensor | None = field(default=None, metadata={"labels": True, "derived": True})
    """For start-stop rows, whose follow-up each is a part of."""

    @classmethod
    def checked(
        cls,
        event: Any,
        time: Any,
        *,
        min_time: float | None = None,
        will_drop: Any = False,
        resolution: Any = None,
        **optional: Any,
    ) -> "Outcome":
        """From a user's columns. ``optional`` holds the other fields, of which any may be None.

        ``will_drop`` lets rows with no follow-up pass, for a caller that drops and counts them.
        """
        check_aligned(event=event, time=time, **optional)
        has_bounds = optional.get("upper") is not None or resolution is not None
        if has_bounds and optional.get("lower") is None:
            has_competing = optional.get("competing") is not None
            require_supported(
                {
                    INTERVAL_CENSORING: True,
                    "entry": optional.get("entry") is not None,
                    COMPETING: has_competing,
                }
            )
            rows = _bounded(event, time, optional.get("upper"), resolution)
            event, time = rows.event, rows.time
            optional |= {"lower": rows.lower, "upper": rows.upper}
        event, time = check_outcome(event, time, min_time=min_time)
        columns = {}
        for name, values in optional.items():
            if values is None:
                continue
            if name in LABEL_COLUMNS:
                columns[name] = _label_codes(name, values).to(time.device)
            else:
                columns[name] = exact(as_vector(name, values), time.device)
                check_weights(name, columns[name])
            check_length(name, columns[name], len(time))
        if has_bounds:
            is_exact = columns["lower"] == columns["upper"]  # min_time may have raised such a row
            for name in ("lower", "upper"):
                columns[name] = torch.where(is_exact, time, columns[name])
            time = torch.where(is_exact, time, (columns["lower"] + columns["upper"]) / 2)
        if "competing" in columns:
            columns["competing"] = _checked_competing(columns["competing"], event, time)
        if "entry" in columns:
            late = enters_late(columns["entry"], time)
            if will_drop:
                late &= ~has_no_follow_up(columns["entry"], time)
            if late.any():
                raise InputError(
                    f"entry must come before time: {bad_rows(late, columns['entry'])}."
                )
        return cls(event, time, **columns)

    @classmethod
    def joined(cls, parts: Sequence["Outcome"]) -> "Outcome":
        columns = {}
        for name in parts[0].columns:
            columns[name] = torch.cat([part.columns[name] for part in parts])
        return cls(**columns)

    @property
    def columns(self) -> dict[str, Tensor]:
        return {name: values for name, values in vars(self).items() if values is not None}

    @property
    def traits(self) -> dict[str, bool]:
        """What ``require_supported`` must know of this outcome."""
        return dict.fromkeys(self.columns, True) | {
            INTERVAL_CENSORING: self.upper is not None,
            COMPETING: self.competing is not None,
            START_STOP: self.subject is not None,
            COUNTS: self.case_weights is not None and self.cluster is None and self.has_counts,
        }

    def rows_by_imputation(self) -> list[Tensor]:
        """For a stack, the positions of each imputation's rows."""
        numbers = self.imputation
        assert numbers is not None
        each = numbers[numbers > 0].unique()
        return [((numbers == k) | (numbers == 0)).nonzero()[:, 0] for k in each]

    def map(self, change: Callable[[Tensor], Tensor]) -> "Outcome":
        return type(self)(**{name: change(values) for name, values in self.columns.items()})

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Tensor | slice) -> "Outcome":
        return self.map(lambda values: values[rows])

    def to(self, device: torch.device) -> "Outcome":
        return self.map(lambda values: values.to(exact_device(device)))

    def restricted(self, horizon: float | None) -> "Outcome":
        """The outcome of min(T, horizon): reaching the horizon counts as an event there."""
        if horizon is None:
            return self
        has_reached = reaches(self.time, horizon)
        reached = self.event.bool() | has_reached
        competing = None if self.competing is None else self.competing.bool() & ~reached
        time = self.time.masked_fill(has_reached, horizon)
        return replace(self, event=reached, time=time, competing=competing)

    def censored_at(self, horizon: float | None) -> "Outcome":
        """As if follow-up had ended at the horizon, unless some event's bounds hold it.

        Then nothing is cut. Of such a subject it is not known whether it reached the horizon, and
        cutting only the others would depend on the outcome, which biases a likelihood.
        """
        if horizon is None:
            return self
        entry = None if self.entry is None else self.entry.clamp_max(horizon)
        is_before = ~reaches(self.time if self.lower is None else self.lower, horizon)
        if self.upper is not None:
            passes = (self.upper > horizon) & ~is_recorded_as(self.upper, horizon)
            is_before = is_before | (is_before & passes).any()
        cut = replace(self, time=self.time.where(is_before, horizon), entry=entry)
        changed = {"event": self.event.bool() & is_before}
        if self.competing is not None:
            changed["competing"] = self.competing.bool() & is_before
        if self.lower is not None and self.upper is not None:
            changed["lower"] = self.lower.where(is_before, horizon)
            changed["upper"] = self.upper.where(is_before, horizon)
        return replace(cut, **changed)

    def scored_at(self, times: Tensor) -> "Outcome":
        """For scores at these times, which ask who was followed beyond each.

        A row that float32 moved off such a time is put back on it. If one is the end of follow-up,
        the rows censored there are known to have outlived it, so they are moved just past it.
        """
        time, end = self.time, float(self.time.max())
        for at in times.tolist():
            is_at = is_recorded_as(time, at)
            time = time.masked_fill(is_at, at)
            if end in (at, _as_recorded(at)):
                is_censored = ~self.of_any_cause().event
                time = time.masked_fill(is_at & is_censored, math.nextafter(at, math.inf))
        return replace(self, time=time)

    @property
    def effective_size(self) -> float:
        """The number of subjects; or with sampling weights c, (Σc)² / Σc²."""
        return self.size_per_weight * float(self.row_weight.sum())

    @property
    def last_at_risk_of_censoring(self) -> Tensor:
        """Each row's time, but just before it for an event, which precedes tied censorings."""
        return torch.where(self.event, self.time.nextafter(0 * self.time), self.time)

    def stretched(self, factor: Tensor) -> "Outcome":
        """With all the times of each row multiplied by its factor, of shape (n,)."""
        names = [name for name in ("time", "entry", "lower", "upper") if name in self.columns]
        return replace(self, **{name: self.columns[name] * factor for name in names})

    def swapped(self) -> "Outcome":
        """The outcome of the competing event."""
        assert self.competing is not None
        return replace(self, event=self.competing.bool(), competing=self.event.bool())

    def alone(self) -> "Outcome":
        """This outcome, with any competing event counted as plain censoring."""
        return self if self.competing is None else replace(self, competing=None)

    def of_any_cause(self) -> "Outcome":
        """With either kind as the ``event``. The own cause is then ``event & ~competing``."""
        if self.competing is None:
            return self
        return replace(self, event=self.event.bool() | self.competing.bool())

    def weighted(self, values: Tensor) -> Tensor:
        """``values``, one for each row, times the case weights."""
        return values if self.case_weights is None else values * self.case_weights

    def unit_sums(self, values: Tensor) -> Tensor:
        """Rows of ``values`` summed over independent units. Their squares add up to a variance.

        Shape (n, m) gives (clusters, m), or (n, m) without clusters. A row that counts c subjects
        stands for c independent units, so it is multiplied by √c.
        """
        if self.cluster is None:
            factor = self.row_weight.sqrt() if self.has_counts else self.row_weight
            return values * factor[:, None]
        labels, cluster = self.cluster.unique(return_inverse=True)
        totals = values.new_zeros(len(labels), values.shape[1])
        return totals.index_add_(0, cluster, values * self.row_weight[:, None])

    @property
    def row_weight(self) -> Tensor:
        """Each row's case weight, or 1 if there are none."""
        return torch.ones_like(self.time) if self.case_weights is None else self.case_weights

    @property
    def has_counts(self) -> bool:
        """Whole case weights count subjects. Any others are sampling or propensity weights."""
        return self.case_weights is None or bool((self.case_weights.frac() == 0).all())

    @property
    def counts(self) -> Tensor | None:
        """The effective sample size of each row, if there are case weights."""
        return None if self.case_weights is None else self.size_per_weight * self.case_weights

    @property
    def size_per_weight(self) -> float:
        """The effective sample size of one unit of case weight, whatever their scale.

        It is 1 for counts, and Σc / Σc² for other case weights c.
        """
        return (
            1.0
            if self.has_counts
            else float(self.row_weight.sum() / self.row_weight.square().sum())
        )

    @property
    def events(self) -> int:
        """The subjects with an event if rows count subjects, and else such rows of weight > 0."""
        weight = self.weighted(self.event)
        if self.has_counts:
            return int(weight.sum())
        return int((weight > 0).sum())

    @property
    def effective_events(self) -> float:
        """The effective sample size of the events."""
        return self.size_per_weight * float(self.weighted(self.event).sum())

    def for_batches(self, weights: Tensor | None) -> "Outcome":
        """Labels stay behind: the censoring ``weights`` carry what a loss needs of them."""
        numbers = {
            name: values for name, values in self.columns.items() if name not in LABEL_COLUMNS
        }
        return replace(Outcome(**numbers), weights=weights, imputation=None)

    def require_event(self) -> None:
        if not self.weighted(self.event).any():
            raise InputError(
                f"The cohort has no event among its {len(self):,} rows, so nothing can be "
                "estimated. Check which values of event mark one."
            )


INTERVAL_REASON = "the events are interval-censored"

OPTIONAL_COLUMNS = tuple(
    f.name for f in fields(Outcome) if f.default is None and "derived" not in f.metadata
)

LABEL_COLUMNS = tuple(f.name for f in fields(Outcome) if f.metadata.get("labels"))


class Predicted(NamedTuple):
    """Log times of shape (n, k), with the outcome of the same rows."""

    log_time: Tensor
    outcome: Outcome


class Tally(Outcome):
    """A cohort whose rows are not at hand. Each of its own has its subjects as the case weight.

    In those that ``of`` makes, a row is a bin at its last time. Events and censorings have separate
    bins, and none spans the horizon, so counts are exact. ``TimeCounts`` makes finer ones.
    """

    @classmethod
    def of(cls, parts: Sequence[Outcome], horizon: float | None) -> "Tally":
        """The tally of all the parts, each of which is an outcome or a tally itself."""
        event = torch.cat([part.event for part in parts])
        time = torch.cat([part.time for part in parts])
        weight = torch.cat([part.row_weight for part in parts])
        keys, bin_of_row = _bin_keys(event, time, horizon).unique(return_inverse=True)
        is_event = keys % 2 == 1
        last_time = time.new_zeros(len(keys)).scatter_reduce_(0, bin_of_row, time, "amax")
        subjects = time.new_zeros(len(keys)).index_add_(0, bin_of_row, weight)
        return cls(is_event, last_time, case_weights=subjects)

    @property
    def counts(self) -> Tensor | None:
        """Each row of the covariates is one subject."""
        return None

    @property
    def traits(self) -> dict[str, bool]:
        return super().traits | {"case_weights": False, COUNTS: False}


def _bin_keys(event: Tensor, time: Tensor, horizon: float | None) -> Tensor:
    """Each row's bin: the time's leading bits, a bit for the horizon, and a bit for the event."""
    leading_bits = time.view(torch.int64) >> DROPPED_BITS
    reaches_horizon = reaches(time, horizon or torch.inf)
    return 4 * leading_bits + 2 * reaches_horizon + event
