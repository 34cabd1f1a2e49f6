"""A whole linear fit: every level, the refit and its uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._errors import Caution, code_of, counted, has_code
from ..design._terms import SLOPES, joined
from ._method import LambdaPath, Method, Solution

# The fields of an ``Estimate`` that hold further fits, of all the terms.
FURTHER_FITS = "full", "levelled", "within"


@dataclass
class Estimate:
    """What a linear fit found. Coefficient tables have shape (k, p + 1), the intercept last."""

    lam: Tensor
    pilot: Tensor
    coef: Tensor
    refit: Tensor
    stderr: Tensor | None
    covariance: Tensor | None
    """Of the refit's numbers that are not NaN, one level after another.

    Where ``stderr`` is withheld it is NaN too, unless only a category's reference lacks events.
    """
    frequency: Tensor | None
    scale: Tensor
    paths: list[LambdaPath]
    stderr_method: str | None
    converged: bool
    degrees: Tensor | None = None
    """Each standard error's degrees of freedom, where they are few enough to matter."""
    joint_degrees: Tensor | None = None
    """With those, shape (k, s, 2): the ``JointDegrees`` of each of ``Terms.tested_together``."""
    missing_information: Tensor | None = None
    full: "Estimate | None" = None
    """After a selection, the fit of all the terms without the lasso. Tests rest on it."""
    candidates: Tensor | None = None
    """After a selection, shape (p + 1,): true for the terms that it could have left out."""
    stability: Tensor | None = None
    """The share of subsamples that selected each candidate."""
    levelled: "Estimate | None" = None
    """With a horizon and several levels, all the terms with the horizon's shrinkage taken out."""
    within: "Estimate | None" = None
    """If the central level rests on the tail, the fit of all the terms within follow-up."""


def combine(
    method: Method, solutions: Sequence[Solution], *, is_full: bool = False
) -> tuple[Estimate, list[str]]:
    """The levels' solutions in original units, with their standard errors; and their notes.

    The full fit behind a selection is read far out in the tails, so it always allows for small
    samples.
    """
    design = method.problem.design
    uncertainty = method.for_small_samples(
        method.uncertainty(solutions), solutions, in_full=is_full
    )
    pilot = design.unscale(torch.stack([solution.pilot for solution in solutions]))
    coef = design.unscale(torch.stack([solution.coef for solution in solutions]))
    refit = design.unscale(torch.stack([solution.refit.coef for solution in solutions]))
    used = torch.stack([solution.refit.used for solution in solutions])
    estimate = Estimate(
        lam=coef.new_tensor([solution.lam for solution in solutions]),
        pilot=pilot,
        coef=coef,
        refit=refit.masked_fill_(~used, torch.nan),
        stderr=uncertainty.stderr,
        covariance=uncertainty.covariance,
        frequency=uncertainty.frequency,
        degrees=uncertainty.degrees,
        joint_degrees=uncertainty.joint_degrees,
        scale=design.scale.to(coef.device),
        paths=[solution.path for solution in solutions if solution.path is not None],
        stderr_method=uncertainty.kind,
        converged=all(solution.converged for solution in solutions),
    )
    own_notes = list(uncertainty.notes)
    notes = [note for solution in solutions for note in solution.notes]
    if any(solution.lam for solution in solutions):
        estimate.candidates = joined(method.problem.is_candidate, False)
        notes += _few_clusters_notes(method)
    elif estimate.stderr is not None:
        notes += method.checks_of((estimate.refit / estimate.stderr)[:, SLOPES])
    full = [solution.full for solution in solutions if solution.full is not None]
    if len(full) == len(solutions) and uncertainty.kind is not None:
        estimate.full, full_notes = combine(method.unselected, full, is_full=True)
        notes += full_notes
        if has_code(full_notes, "few_clusters"):  # it is the full fit's intervals that are shown
            own_notes = [note for note in own_notes if code_of(note) != "few_clusters"]
    return estimate, [*notes, *own_notes]


def _few_clusters_notes(method: Method) -> list[str]:
    """Few clusters tell too little of the pilot's covariance, which weighs the evidence."""
    clusters, terms = method.problem.follow_up.clusters, int(method.problem.is_candidate.sum())
    note = (
        f"With only {counted(clusters, 'cluster')} for {counted(terms, 'candidate')}, the "
        "selection may keep much noise."
    )
    return [Caution(note, "few_clusters")] if 0 < clusters < 2 * terms else []
