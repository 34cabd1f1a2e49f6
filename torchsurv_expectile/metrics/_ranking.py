"""How well estimates order subjects."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._errors import check_number, warn
from .._tensors import argsort, as_tensor
from ..censoring._kaplan_meier import from_the_end, risk_sets
from ..censoring._outcome import Outcome, check_times
from ..censoring._weights import beyond_curve_note, invert
from ._inputs import Training, censoring_curve, checked, still_followed, undefined


class Pairs(NamedTuple):
    """For each event, counts of the subjects known to have outlived it."""

    time: Tensor
    comparable: Tensor
    discordant: Tensor
    tied: Tensor

    def concordance(self, weight: Tensor | int = 1) -> Tensor:
        total = (weight * self.comparable).sum()
        if total == 0:
            return undefined("No subject is known to have outlived an event", self.time)
        return 1 - (weight * (2 * self.discordant + self.tied)).sum().double() / (2 * total)


def count_pairs(estimate: Tensor, outcome: Outcome) -> Pairs:
    """In order of time, those who outlive an event are a run of rows that goes on to the last."""
    sets, ascending = risk_sets(Outcome(outcome.event, outcome.time)), argsort(estimate)
    dense = estimate[ascending].unique_consecutive(return_inverse=True)[1]
    # Half the bytes make each pass nearly twice as fast.
    small = torch.int32 if len(outcome) < 2**31 else torch.int64
    rank = torch.empty_like(dense).scatter_(0, ascending, dense).to(small)
    bits = int(dense[-1]).bit_length()
    events = sets.order[outcome.event[sets.order]]
    leaving = sets.leaving.long()
    mass = outcome.case_weights
    times = sets.knots.repeat_interleave(leaving)
    first = (len(outcome) - sets.at_risk.long() + leaving).repeat_interleave(leaving)

    def from_row(start: Tensor, order: Tensor) -> Tensor:
        weights = None if mass is None else mass[order]
        return _count_ranks(rank[order], weights, start.to(small), rank[events], bits)

    counts = from_row(first, sets.order)
    if outcome.entry is not None:  # those who had not yet entered cannot be compared
        entry, order = outcome.entry.sort()
        counts -= from_row(torch.searchsorted(entry, times), order)
    return Pairs(times, *(counts if mass is None else counts * mass[events]))


def _count_ranks(rank: Tensor, mass: Tensor | None, low: Tensor, own: Tensor, bits: int) -> Tensor:
    """Of the rows from each ``low`` on: all, those below the ``own`` rank, and those equal to it.

    It is a wavelet matrix. One stable partition for each bit of the ranks narrows every run to the
    rows whose rank still shares its leading bits with its own.
    """
    size = len(rank)
    high = torch.full_like(own, size)
    place = torch.arange(size, dtype=rank.dtype, device=rank.device)
    ones = rank.new_zeros(size + 1)

    def follow(position: Tensor, ones_before: Tensor, bit: Tensor) -> Tensor:
        zeros_before = position - ones_before
        return zeros_before + bit * (size - ones[-1] + ones_before - zeros_before)

    def in_run(values: Tensor | None) -> Tensor:
        if values is None:
            return (high - low).long()
        sums = from_the_end(values)
        return sums.index_select(0, low) - sums.index_select(0, high)

    every = in_run(mass)
    lower = torch.zeros_like(own if mass is None else every)
    for shift in reversed(range(bits if len(own) else 0)):
        bit, own_bit = (rank >> shift) & 1, (own >> shift) & 1
        torch.cumsum(bit, 0, dtype=rank.dtype, out=ones[1:])
        ones_low, ones_high = ones.index_select(0, low), ones.index_select(0, high)
        lower += own_bit * (
            high - ones_high - low + ones_low if mass is None else in_run(mass * (1 - bit))
        )
        low, high = follow(low, ones_low, own_bit), follow(high, ones_high, own_bit)
        moves = follow(place, ones[:-1], bit).long()
        rank = torch.empty_like(rank).scatter_(0, moves, rank)
        mass = None if mass is None else torch.empty_like(mass).scatter_(0, moves, mass)
    return torch.stack([every, lower.to(every.dtype), in_run(mass)])


def concordance_index(estimate: Any, event: Any, time: Any) -> Tensor:
    """Harrell's C: the share of comparable pairs in which the longer survivor's estimate is higher.

    An event is comparable with every later time, and with a censoring at the same time. Tied
    estimates count a half. It takes O(n log n) time and O(n) memory. With no comparable pair it
    warns and gives NaN.

    Args:
        estimate: Shape (n,), log times.
        event: Shape (n,), true for an event and false for censoring.
        time: Shape (n,), the observed times.

    Example:
        >>> concordance_index([1.0, 3.0, 2.0, 4.0], [1, 1, 0, 1], [1, 2, 3, 4]).item()
        0.8
    """
    estimate, outcome = checked(estimate, event, time)
    return count_pairs(estimate[:, 0], outcome).concordance()


def uno_concordance_index(
    estimate: Any,
    event: Any,
    time: Any,
    *,
    training: Training = None,
    horizon: float | None = None,
) -> Tensor:
    """Uno's C: Harrell's pairs, each weighted by 1 / Ĝ(Y−)² at its event.

    Args:
        estimate: Shape (n,), log times.
        event: Shape (n,).
        time: Shape (n,).
        training: The ``(event, time)`` that Ĝ is estimated from; by default the scored cohort's.
        horizon: Count only events before this time. Late events have unstable weights.
    """
    estimate, outcome = checked(estimate, event, time)
    end = torch.inf if horizon is None else check_number("horizon", horizon)
    return uno(count_pairs(estimate[:, 0], outcome), outcome, end, training)


def uno(pairs: Pairs, outcome: Outcome, end: float, training: Training = None) -> Tensor:
    counts = pairs.time < end
    weight = invert(counts, censoring_curve(outcome, training).before(pairs.time))
    if beyond := int((counts & (weight == 0)).sum()):
        warn(beyond_curve_note(beyond))
    return pairs.concordance(weight**2)


def time_dependent_auc(
    estimate: Any, event: Any, time: Any, times: Any, *, training: Training = None
) -> Tensor:
    """The cumulative/dynamic AUC at each of ``times``, with shape (T,).

    Cases had their event by that time and weigh 1 / Ĝ(Y−). Controls were followed beyond it.

    Args:
        estimate: Shape (n,), log times; or (n, T), such as survival probabilities at ``times``.
        event: Shape (n,).
        time: Shape (n,).
        times: Shape (T,).
        training: The ``(event, time)`` that Ĝ is estimated from; by default the scored cohort's.
    """
    times, estimate = check_times(times), as_tensor("estimate", estimate)
    columns = len(times) if estimate.ndim == 2 and estimate.shape[1] > 1 else 1
    return auc(*checked(estimate, event, time, columns), times, training)


def auc(estimate: Tensor, outcome: Outcome, times: Tensor, training: Training = None) -> Tensor:
    curve, event, time = censoring_curve(outcome, training), outcome.event, outcome.time
    still_followed(curve, times.to(time.device))
    weight, scores = outcome.weighted(invert(event, curve.before(time))), []
    for at, column in zip(times.tolist(), estimate.expand(-1, len(times)).T, strict=True):
        case = event & (time <= at)
        controls, order = column[time > at].sort()
        if not len(controls) or not case.any():
            scores.append(undefined(f"There is no event by time {at:g}, or nobody after it", time))
            continue
        beyond = from_the_end(outcome.mass[time > at][order])
        above = sum(
            beyond[torch.searchsorted(controls, column[case], right=r)] for r in (False, True)
        )
        scores.append((weight[case] * above).sum() / (2 * beyond[0] * weight[case].sum()))
    return torch.stack(scores)
