"""Standard errors by the sandwich, the bootstrap or the jackknife, and which can be believed.

Each method has its own sandwich: see ``linear/_ipcw.py`` and ``linear/parametric/_sandwich.py``.
Each resample has its own censoring curve and scaling.
"""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..._errors import Caution, Note, counted, listing
from ..._progress import progress
from ..._tensors import generator
from ...censoring._outcome import Outcome
from ...design._splits import bootstrap_sample, folds
from ...design._terms import INTERCEPT, SLOPES
from .._method import Solution, Uncertainty
from .._problem import Problem
from ..solver._solver import Refit
from ._groups import Group
from ._stages import Loss, Stages

# Beyond this many coefficients, each level is taken alone and only standard errors are kept.
MOST_JOINT = 2_000
_ENOUGH_CLUSTERS, _EVENTS_EACH = 10, 2


def uncertainty(
    loss: Loss, kind: str, solutions: Sequence[Solution], too_small: Sequence[Group]
) -> Uncertainty:
    """Standard errors of the given ``kind``, with NaN for those that cannot be believed.

    ``too_small`` are the groups of subjects that have too few events for one.
    """
    follow_up = loss.problem.follow_up
    refits = [solution.refit for solution in solutions]
    used = torch.stack([refit.used for refit in refits])
    known = used & ~torch.stack([solution.identified.undetermined for solution in solutions])
    # A fit through every event has no residuals to measure its noise by.
    known &= used.sum(1, keepdim=True) < follow_up.diagnostics.events
    is_underdetermined = any(solution.identified.wide for solution in solutions)
    is_joint = int(used.sum()) <= MOST_JOINT and not is_underdetermined

    if kind == "sandwich":
        found = _by_sandwich(loss, refits, used, known, is_joint=is_joint)
    else:
        lams = [solution.lam for solution in solutions]
        found = resample(loss, kind, lams, used, is_joint=is_joint)
        if not torch.equal(known, used):  # another note says why resamples were lost
            found = found._replace(notes=[])

    for_clusters, cluster_notes = _withheld_for_clusters(follow_up.clusters, used)
    known &= ~for_clusters
    assert found.stderr is not None
    if found.covariance is not None:
        on_their_own = [group for group in too_small if not group.is_shared_reference]
        unknown = (~known | found.stderr.isnan() | _resting_on(on_their_own, used))[used]
        found.covariance.masked_fill_(unknown | unknown[:, None], torch.nan)
    found.stderr.masked_fill_(~known | _resting_on(too_small, used), torch.nan)
    group_notes = _withheld_notes(too_small, used)
    events, count = follow_up.diagnostics.events, int(used.sum(1).max())
    observed = follow_up.restricted
    if observed.case_weights is not None and not observed.has_counts:
        events = min(events, round(observed.effective_events))
    if events < _EVENTS_EACH * count and found.stderr.isfinite().any():
        note = (
            f"There are only {counted(events, 'event')} for {counted(count, 'coefficient')}, so "
            "the intervals may be too narrow. Use fewer terms."
        )
        if events < follow_up.diagnostics.events:
            note = (
                f"The case weights are so uneven that the events count as {events:,}, for "
                f"{counted(count, 'coefficient')}. The errors are unreliable: cap the weights."
            )
        group_notes.append(Caution(note, "few_events_for_terms"))
    return found._replace(notes=[*found.notes, *group_notes, *cluster_notes])


def _by_sandwich(
    loss: Loss, refits: Sequence[Refit], used: Tensor, known: Tensor, *, is_joint: bool
) -> Uncertainty:
    stderr = torch.full_like(used, torch.nan, dtype=torch.float64)
    covariance, notes = None, list[str]()
    if is_joint:
        covariance, notes = _sandwich_in_original_units(loss, refits)
        stderr[used] = covariance.diagonal().sqrt()
    else:
        for k in known.any(1).nonzero()[:, 0].tolist():
            alone, notes = _sandwich_in_original_units(loss, refits[k : k + 1])
            stderr[k, used[k]] = alone.diagonal().sqrt()
    return Uncertainty("sandwich", stderr, covariance, None, notes)


def _sandwich_in_original_units(loss: Loss, refits: Sequence[Refit]) -> tuple[Tensor, list[str]]:
    """A V Aᵀ, where A undoes the standardising of each level's used coefficients."""
    design = loss.problem.design
    covariance, notes = loss.sandwich(refits)
    covariance = covariance.to(design.solve_device)
    start = 0
    for refit in refits:
        level = slice(start, start + int(refit.used.sum()))
        for side in (covariance, covariance.T):
            padded = side.new_zeros(len(side), len(refit.used))
            padded[:, refit.used] = side[:, level]
            side[:, level] = design.unscale(padded)[:, refit.used]
        start = level.stop
    return (covariance + covariance.T) / 2, notes


def _resting_on(groups: Sequence[Group], used: Tensor) -> Tensor:
    """The coefficients that rest on these groups' events, in the shape of ``used``."""
    resting = torch.zeros_like(used)
    for group in groups:
        columns = list(group.columns)
        resting[:, columns] = True
        resting[:, INTERCEPT] |= used[:, columns].any(1) & group.is_reference
    return resting


def _withheld_notes(groups: Sequence[Group], used: Tensor) -> list[str]:
    """A group with no event has a caution of its own."""
    named = [
        f"{group.label} ({counted(int(group.events), 'event')})"
        for group in groups
        if group.events and used[:, list(group.columns)].any()
    ]
    note = Note(
        f"Intervals and p-values that rest on {listing(named)} are withheld: with so few events "
        "they would be far too confident. A joint test is of the other levels. Join rare levels, "
        "or choose another reference.",
        "intervals_withheld",
    )
    return [note] if named else []


def _withheld_for_clusters(clusters: int, used: Tensor) -> tuple[Tensor, list[str]]:
    """No more clusters than coefficients have sums that span too few directions."""
    if not clusters:
        return torch.zeros_like(used), []
    too_few = clusters <= used.sum(1, keepdim=True)
    if clusters >= _ENOUGH_CLUSTERS and not too_few.any():
        return too_few, []
    verdict = "are withheld" if too_few.any() else "may be too narrow"
    return too_few, [
        Caution(
            f"With only {counted(clusters, 'cluster')}, the intervals {verdict}.", "few_clusters"
        )
    ]


def resample(
    loss: Loss, kind: str, lams: Sequence[float], used: Tensor, *, is_joint: bool
) -> Uncertainty:
    """Refit the coefficients in ``used``, of shape (k, p + 1), on each of B resamples.

    With s = Σ (θᵦ − θ̄)² over the m resamples that determine a coefficient, its variance is
    s / (m − 1) by the bootstrap, and s (B − 1) / m by the jackknife.
    """
    problem, is_bootstrap = loss.problem, kind == "bootstrap"
    count = problem.options.n_resamples
    if not is_bootstrap:
        count = min(count, problem.follow_up.clusters or problem.size)
    refits, selected = _refits(loss, lams, used, count, is_bootstrap)

    determined = refits.isfinite().sum(0)
    centred = refits - refits.nanmean(0)
    squares = centred.square().nansum(0)
    variance = squares / (determined - 1) if is_bootstrap else squares * (count - 1) / determined
    stderr = variance.sqrt().masked_fill_(determined < max(2, count // 2), torch.nan)
    covariance = None
    if is_joint:  # the resamples' correlations, with those standard errors
        scaled = centred[:, used].nan_to_num_(0) * (stderr / squares.sqrt()).nan_to_num_(0)[used]
        covariance = scaled.T @ scaled

    notes = []
    lost = count - int(determined[used].min()) if used.any() else 0
    if lost:
        note = Note(
            f"Up to {lost} of {count} resamples could not determine a coefficient and were left "
            "out of its standard error, which may be too small. Some covariates have few events.",
            "resamples_lost",
        )
        notes.append(note)
    frequency = selected.nanmean(0) if is_bootstrap and any(lams) else None
    return Uncertainty(kind, stderr, covariance, frequency, notes)


def _refits(
    loss: Loss, lams: Sequence[float], used: Tensor, count: int, is_bootstrap: bool
) -> tuple[Tensor, Tensor]:
    """Each resample's refits, (B, k, p + 1), and the terms that it selects anew, (B, k, p).

    Both are NaN where a resample could not tell.
    """
    problem = loss.problem
    refits = torch.full((count, *used.shape), torch.nan, dtype=torch.float64, device=used.device)
    selected = torch.full_like(refits[..., SLOPES], torch.nan)
    if is_bootstrap:
        samples = progress(_bootstrap_samples(problem, count), "Bootstrap", count)
    else:
        samples = progress(_jackknife_samples(problem, count), "Jackknife", count)
    for b, (index, outcome) in enumerate(samples):
        if not outcome.weighted(problem.follow_up.weighted.weights[index]).any():
            continue
        resampled = loss.resampled(index, outcome)
        for k, (tau, lam) in enumerate(zip(problem.options.levels, lams, strict=True)):
            stages = Stages(resampled, tau)
            if is_bootstrap and lam > 0:
                selected[b, k] = stages.penalised(lam)[SLOPES] != 0
            identified = stages.identify(used[k])
            refit = resampled.problem.design.unscale(stages.solver.solve(identified.penalty))
            if stages.solver.converged:
                unknown = identified.undetermined | ~stages.usable
                refits[b, k] = refit.masked_fill_(unknown, torch.nan)
    return refits, selected


def _bootstrap_samples(problem: Problem, count: int) -> Iterator[tuple[Tensor, Outcome]]:
    draws = generator(problem.options.seed)
    for _ in range(count):
        yield bootstrap_sample(problem.observed, draws)


def _jackknife_samples(problem: Problem, count: int) -> Iterator[tuple[Tensor, Outcome]]:
    observed = problem.observed
    group = folds(problem.follow_up.restricted, count, problem.options.seed)
    for k in range(count):
        index = (group != k).nonzero()[:, 0]
        yield index, observed[index]
