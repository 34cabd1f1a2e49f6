"""The covariance of a fit's refits, and which of their standard errors can be believed."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._errors import counted, listing
from ...design._layout import INTERCEPT
from .._groups import Group
from .._problem import Problem
from ..solver._identify import Identified
from ..solver._solver import Refit
from ._resampling import resample

# Beyond this many coefficients, each level is taken alone and only standard errors are kept.
MOST_JOINT = 2_000
_ENOUGH_CLUSTERS = 30


class Uncertainty(NamedTuple):
    kind: str | None
    stderr: Tensor | None
    covariance: Tensor | None
    frequency: Tensor | None
    notes: list[str]


def _sandwich(problem: Problem, refits: Sequence[Refit]) -> tuple[Tensor, list[str]]:
    """In original units."""
    design, (covariance, notes) = problem.design, problem.method.sandwich(refits)
    covariance, start = covariance.to(design.solve_device), 0
    for refit in refits:
        own = slice(start, start := start + int(refit.used.sum()))
        for side in (covariance, covariance.T):
            full = side.new_zeros(len(side), len(refit.used))
            full[:, refit.used] = side[:, own]
            side[:, own] = design.unscale(full)[:, refit.used]
    return (covariance + covariance.T) / 2, notes


def _withheld(problem: Problem, groups: Sequence[Group], used: Tensor) -> tuple[Tensor, list[str]]:
    withheld, named = torch.zeros_like(used), []
    for group in groups:
        columns = list(group.columns)
        if not problem.method.can_measure(group.events, group.rows):
            fitted = used[:, columns].any(1)
            withheld[:, columns] = True
            withheld[:, INTERCEPT] |= fitted & group.is_reference
            named += [f"{group.label} ({counted(int(group.events), 'event')})"] * bool(
                group.events and fitted.any()
            )
    note = (
        f"Intervals and p-values that rest on {listing(named)} are withheld: with so few events "
        "they would be far too confident. Join rare levels, or choose another reference."
    )
    return withheld, [note] if named else []


def uncertainty(
    problem: Problem,
    lams: Sequence[float],
    refits: Sequence[Refit],
    identified: Sequence[Identified],
    groups: Sequence[Group],
) -> Uncertainty:
    kind: str | None = problem.options.stderr
    notes: list[str] = []
    if kind == "auto":
        kind, notes = problem.method.automatic_stderr()
    if kind is None:
        return Uncertainty(None, None, None, None, notes)
    used = torch.stack([refit.used for refit in refits])
    known = used & ~torch.stack([one.undetermined for one in identified])
    # A fit through every event has no residuals to measure its noise by.
    known &= used.sum(1, keepdim=True) < problem.method.diagnostics.events
    is_joint = int(used.sum()) <= MOST_JOINT and not any(one.wide for one in identified)
    stderr = torch.full_like(used, torch.nan, dtype=torch.float64)
    covariance = frequency = None
    if kind != "sandwich":
        found = resample(problem, lams, used, bootstrap=kind == "bootstrap", is_joint=is_joint)
        stderr, covariance, frequency, lost = found
        notes += lost if torch.equal(known, used) else []
    elif is_joint:
        covariance, notes = _sandwich(problem, refits)
        stderr[used] = covariance.diagonal().sqrt()
    else:
        for k in known.any(1).nonzero()[:, 0].tolist():
            alone, notes = _sandwich(problem, refits[k : k + 1])
            stderr[k, used[k]] = alone.diagonal().sqrt()
    withheld, reasons = _withheld(problem, groups, used)
    if (
        0 < (clusters := problem.method.clusters) < _ENOUGH_CLUSTERS
        or 0 < clusters <= used.sum(1).max()
    ):
        too_few = clusters <= used.sum(1, keepdim=True)  # their sums span too few directions
        verdict = "are withheld" if too_few.any() else "are probably too narrow"
        withheld = withheld | too_few
        reasons = [*reasons, f"With only {counted(clusters, 'cluster')}, the intervals {verdict}."]
    stderr.masked_fill_(~known | withheld, torch.nan)
    if covariance is not None:
        unknown = stderr[used].isnan()
        covariance.masked_fill_(unknown | unknown[:, None], torch.nan)
    return Uncertainty(kind, stderr, covariance, frequency, notes + reasons)
