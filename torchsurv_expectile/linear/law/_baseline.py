"""Covariates that could stand in for a baseline hazard of the wrong shape.

One that changes during follow-up, or that sets how often a subject is seen, carries news of time
itself. If the error distribution cannot follow the true hazard, such a covariate makes up the
difference, and gets an effect that it does not have.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..._errors import Caution, listing
from ..._intervals import Z95
from ..._tensors import CPU
from ...censoring._at_risk import AtRisk
from ...censoring._outcome import Outcome
from ...censoring._split import spread_out
from ...censoring._turnbull import turnbull
from ..solver._regression import Centred, maximise

# A covariate sets the schedule if it has this correlation with the log gap between visits.
_LEAST_CORRELATION, _BEYOND_CHANCE = 0.4, 4.0
# The check objects to an effect if it finds less than this z, which is also less by this much.
_CONFIRMED, _LEAST_GAP = 1.9, 0.4
_MOST_TURNBULL_ROWS = 1_000


def tied_to_time(x: Tensor, outcome: Outcome) -> list[int]:
    """The columns of x, (n, p), that vary within a subject or go with the gaps between visits."""
    if outcome.subject is not None:
        subject, order = outcome.subject.sort()
        changes = (x[order].diff(dim=0) != 0) & (subject.diff() == 0)[:, None]
        return changes.any(0).nonzero()[:, 0].tolist()
    if outcome.upper is None or outcome.lower is None:
        return []
    rows = outcome.event & (outcome.upper > outcome.lower)
    gaps = (outcome.upper - outcome.lower)[rows].log()
    if len(gaps) < 3 or gaps.max() - gaps.min() < 1e-3:
        return []
    # A covariate that delays events moves them to later visits, which may be further apart. So
    # the gaps are compared among the rows that were last seen well at about the same time.
    last_seen = outcome.lower[rows]
    band = torch.searchsorted(last_seen.sort().values, last_seen) * 8 // len(gaps)
    both = torch.column_stack([x[rows], gaps])
    sums = both.new_zeros(8, both.shape[1]).index_add_(0, band, both)
    both = both - sums[band] / band.bincount(minlength=8)[band, None]
    correlation = (both[:, -1] @ both[:, :-1] / both[:, :-1].norm(dim=0) / both[:, -1].norm()).abs()
    is_tied = correlation > max(_LEAST_CORRELATION, _BEYOND_CHANCE / len(gaps) ** 0.5)
    return is_tied.nonzero()[:, 0].tolist()


def _cox_z(z: Centred, outcome: Outcome) -> Tensor:
    """Shape (p,): Wald's z in Cox's model with Breslow's ties, signed as a time ratio is."""
    x, events = z.z, outcome.worth * outcome.mass * outcome.event
    at_risk, times, mass = AtRisk(outcome, has_counts=True), outcome.time, outcome.mass
    ascending, order = times.sort()
    entry = torch.zeros_like(times) if outcome.entry is None else outcome.entry
    first, last = (torch.searchsorted(ascending, ends, right=True) for ends in (entry, times))

    def likelihood(coef: Tensor) -> tuple[float, Tensor, Tensor]:
        risk = mass * (x @ coef).exp()
        total = at_risk.total(risk, times).clamp_min(1e-300)
        positive, negative = ((risk[:, None] * part.clamp_min(0)) for part in (x, -x))
        means = (at_risk.total(positive, times) - at_risk.total(negative, times)) / total[:, None]
        hazard = torch.nn.functional.pad((events / total)[order].cumsum(0), (1, 0))
        expected = risk * (hazard[last] - hazard[first])
        information = (x.T * expected) @ x - (means.T * events) @ means
        return float(events @ (x @ coef - total.log())), (events - expected) @ x, information

    precision = z.precision / x.shape[1]
    coef, information = maximise(likelihood, x.new_zeros(x.shape[1]), precision)
    return -coef / torch.linalg.inv(information + precision).diagonal().sqrt()


def _log_rank_z(z: Centred, outcome: Outcome) -> Tensor:
    """Shape (p,): Finkelstein's score test, of each column less its regression on the others.

    With Turnbull's S, a row in (L, U] scores (S(L) log S(L) − S(U) log S(U)) / (S(L) − S(U)).
    """
    assert outcome.lower is not None and outcome.upper is not None
    lower = outcome.lower * (1 - 1e-9 * (outcome.lower == outcome.upper).double())
    ends = torch.cat([lower, outcome.upper.where(outcome.event, 0)])
    few = outcome[spread_out(len(outcome), _MOST_TURNBULL_ROWS).cpu()]
    low, high = turnbull(few, ends).nan_to_num_(0).chunk(2)
    high = high * outcome.event
    scores = (torch.xlogy(low, low) - torch.xlogy(high, high)) / (low - high).clamp_min(1e-12)
    apart = z.z @ torch.linalg.inv(z.precision)
    terms = outcome.unit_sums(apart * scores[:, None])
    return -(outcome.weighted(scores) @ apart) / terms.norm(dim=0)


def unconfirmed_notes(
    x: Tensor, outcome: Outcome, columns: Sequence[int], z_scores: Tensor, names: Sequence[str]
) -> list[str]:
    """A caution for those of ``columns`` whose effect a test without a baseline does not find.

    ``z_scores`` has shape (k, p): each estimate over its standard error.
    """
    z_scores = z_scores.cpu()
    claimed = [j for j in columns if (z_scores[:, j].abs() > Z95).any()]
    if not claimed:
        return []
    x, outcome = x.cpu(), outcome.to(CPU)
    centred, has_bounds = Centred(x, outcome.mass), outcome.upper is not None
    found = torch.zeros_like(z_scores[0])
    found[centred.varies] = (_log_rank_z if has_bounds else _cox_z)(centred, outcome)
    agreeing = found * z_scores.sign()
    is_doubted = (z_scores.abs() > Z95) & (agreeing < _CONFIRMED)
    is_doubted &= agreeing < z_scores.abs() - _LEAST_GAP
    doubted = [names[j] for j in claimed if is_doubted[:, j].any()]
    test = "A log-rank test for interval censoring" if has_bounds else "A Cox model"
    tie = "goes with the gaps between visits" if has_bounds else "changes during follow-up"
    note = (
        f"{test} does not confirm the effect of {listing(doubted)}. A covariate that {tie} can "
        "stand in for a baseline hazard that the fitted distribution misses, so do not rely on it."
    )
    return [Caution(note, "stands_in_for_baseline")] if doubted else []
