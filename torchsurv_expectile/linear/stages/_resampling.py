"""The bootstrap and the grouped jackknife. Each resample has its own curve and scaling."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._errors import InputError
from ..._progress import progress
from ...censoring._outcome import Outcome
from ...censoring._split import bootstrap_sample, folds, generator
from ...design._layout import SLOPES
from .._problem import Problem, Stages


class Resampled(NamedTuple):
    stderr: Tensor
    """Shape (k, p + 1), of the refit, in original units."""
    covariance: Tensor | None
    """Of the coefficients in ``used``."""
    frequency: Tensor | None
    """Shape (k, p), the share of bootstrap samples that selected each feature."""
    notes: list[str]


def _samples(problem: Problem, bootstrap: bool, count: int) -> Iterator[tuple[Tensor, Outcome]]:
    observed, seed = problem.method.observed, problem.options.seed
    if bootstrap:
        draws = generator(seed)
        yield from (bootstrap_sample(observed, draws) for _ in range(count))
        return
    if observed.case_weights is not None and observed.has_counts and observed.cluster is None:
        raise InputError(
            "stderr='jackknife' leaves out whole rows, so it does not support case_weights that "
            "are counts. Use 'sandwich' or 'bootstrap'."
        )
    group = folds(problem.method.outcome, count, seed)
    for k in range(count):
        yield (index := (group != k).nonzero()[:, 0]), observed[index]


def resample(
    problem: Problem, lams: Sequence[float], used: Tensor, *, bootstrap: bool, is_joint: bool
) -> Resampled:
    """Refit the coefficients in ``used`` on each resample; the bootstrap also selects again."""
    options = problem.options
    units = problem.method.clusters or problem.size
    count = options.n_resamples if bootstrap else min(options.n_resamples, units)
    refits = torch.full((count, *used.shape), torch.nan, dtype=torch.float64, device=used.device)
    selected = torch.full_like(refits[..., SLOPES], torch.nan)
    samples = _samples(problem, bootstrap, count)
    for b, (index, outcome) in enumerate(
        progress(samples, "Bootstrap" if bootstrap else "Jackknife", count)
    ):
        if not outcome.weighted(problem.method.weighted.weights[index]).any():
            continue
        sample = problem.resampled(index, outcome)
        for k, (tau, lam) in enumerate(zip(options.levels, lams, strict=True)):
            stages = Stages(sample, tau)
            if bootstrap and lam > 0:
                selected[b, k] = stages.penalised(lam)[SLOPES] != 0
            identified = stages.identify(used[k])
            refit = sample.design.unscale(stages.solver.solve(identified.penalty))
            if stages.solver.converged:
                refits[b, k] = refit.masked_fill_(
                    identified.undetermined | ~stages.usable, torch.nan
                )

    kept = refits.isfinite().sum(0)
    squares = (refits - refits.nanmean(0)).square_().nansum(0)
    variance = squares / (kept - 1) if bootstrap else squares * (count - 1) / kept
    stderr = variance.sqrt().masked_fill_(kept < max(2, count // 2), torch.nan)
    covariance = None
    if is_joint:
        centred = (refits - refits.nanmean(0))[:, used].nan_to_num_(0)
        scaled = centred * (stderr / squares.sqrt()).nan_to_num_(0)[used]
        covariance = scaled.T @ scaled
    notes = []
    if used.any() and (lost := count - int(kept[used].min())):
        notes.append(
            f"Up to {lost} of {count} resamples could not determine a coefficient and were left "
            "out of its standard error, which may be too small. Some features have few events."
        )
    frequency = selected.nanmean(0) if bootstrap and any(lams) else None
    return Resampled(stderr, covariance, frequency, notes)
