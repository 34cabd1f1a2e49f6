"""The bootstrap and the grouped jackknife. Each resample has its own curve and scaling."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._progress import progress
from .._tensors import CPU
from ..censoring._split import folds, generator
from ..linear._layout import SLOPES
from ._problem import Problem, Stages


class Resampled(NamedTuple):
    stderr: Tensor
    """Shape (k, p + 1), of the refit, in original units."""
    frequency: Tensor | None
    """Shape (k, p), the share of bootstrap samples that selected each feature."""
    notes: list[str]


def _samples(problem: Problem, bootstrap: bool, count: int) -> Iterator[Tensor]:
    event, seed = problem.method.outcome.event, problem.options.seed
    if bootstrap:
        draws = generator(seed)
        for _ in range(count):
            index = torch.randint(len(event), event.shape, generator=draws, device=CPU)
            yield index.sort().values.to(event.device)
    else:
        group = folds(event, count, seed)
        for k in range(count):
            yield (group != k).nonzero()[:, 0]


def resample(
    problem: Problem, lams: Sequence[float], used: Tensor, *, bootstrap: bool
) -> Resampled:
    """Refit the coefficients in ``used`` on each resample; the bootstrap also selects again."""
    options = problem.options
    count = options.n_resamples if bootstrap else min(options.n_resamples, problem.size)
    refits = torch.full((count, *used.shape), torch.nan, dtype=torch.float64, device=used.device)
    selected = torch.full_like(refits[..., SLOPES], torch.nan)
    samples = _samples(problem, bootstrap, count)
    for b, index in enumerate(progress(samples, "Bootstrap" if bootstrap else "Jackknife", count)):
        if not problem.method.weighted.weights[index].any():
            continue
        sample = problem.resampled(index)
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
    notes = []
    if used.any() and (lost := count - int(kept[used].min())):
        notes.append(
            f"Up to {lost} of {count} resamples could not determine a coefficient and were left "
            "out of its standard error, which may be too small. Some features have few events."
        )
    return Resampled(stderr, selected.nanmean(0) if bootstrap and any(lams) else None, notes)
