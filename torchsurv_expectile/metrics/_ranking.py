"""How well estimates order subjects."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._errors import check_number
from .._tensors import argsort, as_tensor
from ..censoring._kaplan_meier import from_the_end, risk_sets
from ..censoring._outcome import Outcome, check_times
from ..censoring._weights import invert, warn_beyond_curve
from ._inputs import Training, censoring_curve, checked, still_followed, undefined


class Pairs(NamedTuple):
    """For each event, counts of the subjects known to have outlived it."""

    time: Tensor
    comparable: Tensor
    """All of them."""
    discordant: Tensor
    """Those with a lower estimate than the event's."""
    tied: Tensor
    """Those with the same estimate."""

    def concordance(self, weight: Tensor | int = 1) -> Tensor:
        """1 − Σ w · (discordant + tied / 2) / Σ w · comparable, with a weight w for each event."""
        total = (weight * self.comparable).sum()
        if total == 0:
            return undefined("No subject is known to have outlived an event", self.time)
        # Doubling keeps counts whole, and so exact.
        twice_wrong = (weight * (2 * self.discordant + self.tied)).sum()
        return 1 - twice_wrong.double() / (2 * total)


def count_pairs(estimate: Tensor, outcome: Outcome) -> Pairs:
    """The pairs of each event, in order of time. A pair counts by its two case weights.

    In that order, those who outlive an event are a run of rows that goes on to the last.
    """
    if outcome.upper is not None:
        return _bounded_pairs(estimate, outcome)
    sets = risk_sets(Outcome(outcome.event, outcome.time))
    rank, bits = _dense_ranks(estimate)
    weight = outcome.case_weights
    events = sets.order[outcome.event[sets.order]]
    leaving = sets.leaving.long()
    times = sets.knots.repeat_interleave(leaving)
    first_survivor = (len(outcome) - sets.at_risk.long() + leaving).repeat_interleave(leaving)

    def count_from(start: Tensor, order: Tensor) -> Tensor:
        ordered_weight = None if weight is None else weight[order]
        return _count_ranks(rank[order], ordered_weight, start.to(rank.dtype), rank[events], bits)

    counts = count_from(first_survivor, sets.order)
    if outcome.entry is not None:  # those who had not yet entered cannot be compared
        entry, by_entry = outcome.entry.sort()
        counts -= count_from(torch.searchsorted(entry, times), by_entry)
    if weight is not None:
        counts = counts * weight[events]
    comparable, discordant, tied = counts
    return Pairs(times, comparable, discordant, tied)


def _bounded_pairs(estimate: Tensor, outcome: Outcome) -> Pairs:
    """An event is outlived by the rows whose lower bound is at or after its upper one."""
    assert outcome.lower is not None and outcome.upper is not None
    is_exact = outcome.event & (outcome.lower == outcome.upper)
    outlived = torch.where(is_exact, outcome.lower.nextafter(0 * outcome.lower), outcome.lower)
    events = outcome.event.nonzero()[:, 0]
    times = outcome.upper[events]
    counts = (
        counts_from(estimate, outlived, outcome.row_weight, events, times)
        * outcome.row_weight[events]
    )
    return Pairs(times, *counts)


def counts_from(
    estimate: Tensor, keys: Tensor, weight: Tensor, events: Tensor, least: Tensor
) -> Tensor:
    """Shape (3, events): the weight of the rows whose key is at least each event's ``least``.

    The three are all those rows, those with a lower estimate than the event's, and those with its
    own. ``events`` are positions among the rows.
    """
    rank, bits = _dense_ranks(estimate)
    ascending, order = keys.sort()
    start = torch.searchsorted(ascending, least.contiguous()).to(rank.dtype)
    return _count_ranks(rank[order], weight[order], start, rank[events], bits)


def _dense_ranks(estimate: Tensor) -> tuple[Tensor, int]:
    """Each estimate's rank among the distinct ones, and how many bits the highest rank takes."""
    order = argsort(estimate)
    _, ascending_ranks = estimate[order].unique_consecutive(return_inverse=True)
    rank = torch.empty_like(order).scatter_(0, order, ascending_ranks)
    # Half the bytes make each pass nearly twice as fast.
    dtype = torch.int32 if len(estimate) < 2**31 else torch.int64
    return rank.to(dtype), int(ascending_ranks[-1]).bit_length()


def _count_ranks(
    rank: Tensor, weight: Tensor | None, start: Tensor, event_rank: Tensor, bits: int
) -> Tensor:
    """Of the rows from each event's ``start`` on: all, those of lower rank, and those of its rank.

    ``rank`` and ``weight`` have shape (n,), ``start`` and ``event_rank`` have (events,), and the
    result has (3, events). Without a ``weight``, each row counts 1.

    It is a wavelet matrix. For each bit of the ranks, from the highest, a stable partition puts the
    rows with a 0 before those with a 1. Each event's run, from ``start`` to ``stop``, follows the
    rows that share its bit. If that bit is 1, the rows that it leaves behind have a lower rank.
    """
    size = len(rank)
    stop = torch.full_like(event_rank, size)
    positions = torch.arange(size, dtype=rank.dtype, device=rank.device)
    ones = rank.new_zeros(size + 1)  # how many rows before each position have the bit set

    def partitioned(position: Tensor, ones_before: Tensor, bit: Tensor) -> Tensor:
        """Where a position goes: to ``zeros_before`` if its bit is 0, else past all the zeros."""
        all_zeros = size - ones[-1]
        zeros_before = position - ones_before
        return zeros_before + bit * (all_zeros + ones_before - zeros_before)

    def sum_over_runs(values: Tensor | None) -> Tensor:
        if values is None:
            return (stop - start).long()
        sums = from_the_end(values)
        return sums.index_select(0, start) - sums.index_select(0, stop)

    comparable = sum_over_runs(weight)
    if not len(event_rank):
        return comparable.new_zeros(3, 0)
    lower = torch.zeros_like(event_rank if weight is None else comparable)
    for shift in reversed(range(bits)):
        bit = (rank >> shift) & 1
        event_bit = (event_rank >> shift) & 1
        torch.cumsum(bit, 0, dtype=rank.dtype, out=ones[1:])
        ones_at_start = ones.index_select(0, start)
        ones_at_stop = ones.index_select(0, stop)
        if weight is None:
            lower += event_bit * (stop - ones_at_stop - start + ones_at_start)
        else:
            lower += event_bit * sum_over_runs(weight * (1 - bit))

        start = partitioned(start, ones_at_start, event_bit)
        stop = partitioned(stop, ones_at_stop, event_bit)
        moves = partitioned(positions, ones[:-1], bit).long()
        rank = torch.empty_like(rank).scatter_(0, moves, rank)
        if weight is not None:
            weight = torch.empty_like(weight).scatter_(0, moves, weight)
    tied = sum_over_runs(weight)
    return torch.stack([comparable, lower.to(comparable.dtype), tied])


def concordance_index(estimate: Any, event: Any, time: Any) -> Tensor:
    """Harrell's C: the share of comparable pairs in which the longer survivor's estimate is higher.

    An event is comparable with every later time, and with a censoring at the same time. Tied
    estimates count a half. It takes O(n log n) time and O(n) memory. With no comparable pair it
    warns and gives NaN.

    Args:
        estimate: Shape (n,), log times.
        event: Shape (n,), true for an event and false for censoring.
        time: Shape (n,), the observed times.

    Examples:
        >>> concordance_index([1.0, 3.0, 2.0, 4.0], [1, 1, 0, 1], [1, 2, 3, 4]).item()
        0.8
    """
    estimate, outcome = checked(estimate, event, time)
    return count_pairs(estimate[:, 0], outcome).concordance()


def uno_concordance_index(
    estimate: Any, event: Any, time: Any, *, training: Training = None, horizon: float | None = None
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
    """The concordance of the events before ``end``, each with the weight 1 / Ĝ(Y−)²."""
    is_counted = pairs.time < end
    weight = invert(is_counted, censoring_curve(outcome, training).before(pairs.time))
    warn_beyond_curve(is_counted, weight)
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
    times = check_times(times)
    estimate = as_tensor("estimate", estimate)
    columns = len(times) if estimate.ndim == 2 and estimate.shape[1] > 1 else 1
    estimate, outcome = checked(estimate, event, time, columns)
    return auc(estimate, outcome.scored_at(times), times, training)


def auc(estimate: Tensor, outcome: Outcome, times: Tensor, training: Training = None) -> Tensor:
    """Shape (T,): the weighted share of case-control pairs where the control is rated higher.

    ``estimate`` has shape (n, 1) or (n, T). Tied estimates count a half. Those who had a
    competing event by then are controls too.
    """
    event, time = outcome.event, outcome.time
    curve = censoring_curve(outcome, training, times)
    still_followed(curve, times.to(time.device))
    weight = outcome.weighted(invert(outcome.of_any_cause().event, curve.before(time)))
    scores = []
    for at, column in zip(times.tolist(), estimate.expand(-1, len(times)).T, strict=True):
        is_case = event & (time <= at)
        is_control, row_weight = time > at, outcome.row_weight
        if outcome.competing is not None:  # their weights are relative to that of the living
            row_weight = torch.where(
                is_control, row_weight, weight * curve.at(time.new_tensor([at]))
            )
            is_control = is_control | outcome.competing
        if not is_case.any() or not is_control.any():
            scores.append(undefined(f"There is no event by time {at:g}, or nobody after it", time))
            continue
        controls, order = column[is_control].sort()
        weight_from = from_the_end(row_weight[is_control][order])
        # The controls at or above a case, and then those above it: ties come once, the rest twice.
        twice_above = weight_from[torch.searchsorted(controls, column[is_case])]
        twice_above += weight_from[torch.searchsorted(controls, column[is_case], right=True)]
        twice_all_pairs = 2 * weight_from[0] * weight[is_case].sum()
        scores.append((weight[is_case] * twice_above).sum() / twice_all_pairs)
    return torch.stack(scores)
