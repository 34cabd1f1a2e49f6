"""A doubtful fit beside that of another method, on the same rows or on a sample of them."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._errors import Caution, InputError, listing
from ..censoring._levels import central_level
from ..censoring._outcome import Outcome
from ..design._layout import SLOPES
from ..design._rows import TensorRows
from ..design._sample import sample_of
from ..design._terms import Terms
from ..metrics._ranking import count_pairs
from ._estimate import Estimate, combine, solve_level
from ._problem import Problem

# The other fit takes a whole cohort of up to this many rows, or else a sample.
_MOST_ROWS, _SAMPLE_ROWS = 3_000, 1_500
_MOST_TERMS, _MOST_SAMPLED_TERMS = 30, 10
# Sizes of z: an effect that is found, and one so clear that it should have been.
_FOUND, _CLEAR = 1.96, 3.0
_LEAST_GAIN = 0.02


def concordance(central: Tensor, outcome: Outcome) -> float | None:
    pairs = count_pairs(central, outcome)
    return pairs.concordance().item() if pairs.comparable.any() else None


def _columns(problem: Problem, estimate: Estimate, k: int, outcome: Outcome) -> Tensor:
    """The terms that get a coefficient of their own in the other fit."""
    usable, events = ~problem.design.constant, int(outcome.event.sum())
    most = _MOST_TERMS if len(outcome) == problem.size else _MOST_SAMPLED_TERMS
    most = min(most, max(events // 4, 3))
    sizes = (estimate.pilot[k, SLOPES] * estimate.scale).abs()
    if int(usable.sum()) > max(events // 4, 3):  # the pilot's largest may then be noise
        sizes = (estimate.coef[k, SLOPES] * estimate.scale).abs()
        usable = estimate.coef[k, SLOPES] != 0
    return sizes.masked_fill_(~usable, -1).topk(min(most, int(usable.sum()))).indices.sort().values


def _other_fit(
    problem: Problem, censoring: Any, x: Tensor, outcome: Outcome, is_whole: bool
) -> Estimate:
    tau = problem.options.levels[central_level(problem.options.levels)]
    options = replace(
        problem.options,
        censoring=censoring,
        tau=tau,
        lam=0.0,
        curve="kaplan-meier",
        max_weight=None,
        stderr="sandwich",
        keep=None,
        spread="auto" if is_whole else None,  # a large cohort must not wait for the choice
    )
    terms = Terms.each_alone([str(j) for j in range(x.shape[1])])
    other = Problem(TensorRows(x), replace(outcome, strata=None, weights=None), terms, options)
    return combine(other, [solve_level(other, tau)])[0]


def _differences(
    ours: Tensor, own_error: Tensor, theirs: Tensor, error: Tensor
) -> dict[str, Tensor]:
    z, apart = (theirs / error).abs(), (ours - theirs).abs() / error
    is_found = ours.abs() > _FOUND * own_error
    # A sign that the weights are sure of counts even where the other fit only leans against it.
    is_reversed = (ours * theirs < 0) & ((z > _FOUND) | (is_found & ~(z < 1)))
    is_missed = ~is_reversed & ~is_found & (z > _CLEAR) & ((apart > _FOUND) | (ours == 0))
    is_invented = ~is_reversed & is_found & (z < _FOUND) & (apart > _FOUND)
    return {
        "reverse the sign of {}": is_reversed,
        "lose the effect of {}": is_missed,
        "find an effect of {} that it does not": is_invented,
    }


def compare(problem: Problem, estimate: Estimate, censoring: str) -> list[str]:
    """A note on what differs at the central level, if anything does."""
    sample, k = problem.method.sample, central_level(problem.options.levels)
    rows = _MOST_ROWS if problem.size <= _MOST_ROWS else _SAMPLE_ROWS
    x, outcome, _ = sample_of(TensorRows(sample.x), sample.outcome, rows)
    coef, columns = estimate.coef[k, SLOPES], _columns(problem, estimate, k, outcome)
    if not (count := len(columns)):
        return []
    chosen, is_whole = x[:, columns.to(x.device)], len(x) == problem.size
    if (rest := coef.index_fill(0, columns, 0)).any():  # they are adjusted for as one
        chosen = torch.column_stack([chosen, x @ rest.to(x.device)])
    try:
        other = _other_fit(problem, censoring, chosen, outcome, is_whole)
    except InputError:  # a check must never cost the user the fit
        return []
    assert other.stderr is not None
    own_error = 0 * coef if estimate.stderr is None else estimate.stderr[k, SLOPES]
    found = _differences(
        coef[columns], own_error[columns], other.coef[0, :count], other.stderr[0, :count]
    )
    said = [
        phrase.format(listing(problem.terms.names[j] for j in columns[marked].tolist()))
        for phrase, marked in found.items()
        if marked.any()
    ]
    ours = concordance(x @ coef.to(x.device), outcome)
    theirs = concordance(chosen @ other.coef[0, SLOPES].to(x.device), outcome)
    if ours is None or theirs is None or not (said or theirs - ours > _LEAST_GAIN):
        return []
    where = "" if is_whole else f" on a sample of {len(x):,} rows"
    return [
        Caution(
            f"Beside censoring={censoring!r}{where}, the weights "
            f"{' and '.join(said or ['rank worse'])}; C is {ours:.2f} against {theirs:.2f}."
        )
    ]
