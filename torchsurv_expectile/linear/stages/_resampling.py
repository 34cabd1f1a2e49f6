"""The bootstrap and the grouped jackknife. Each resample has its own curve and scaling."""

from collections.abc import Iterator, Sequence

import torch
from torch import Tensor

from ..._errors import Note
from ..._progress import progress
from ...censoring._outcome import Outcome
from ...censoring._split import bootstrap_sample, folds, generator
from ...design._layout import SLOPES
from .._problem import Problem
from .._solution import Uncertainty
from ._loss import Loss
from ._stages import Stages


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
        notes.append(
            Note(
                f"Up to {lost} of {count} resamples could not determine a coefficient and were "
                "left out of its standard error, which may be too small. Some features have few "
                "events.",
                "resamples_lost",
            )
        )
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
