"""A fit beside a second one: by another method if it is doubtful, or within follow-up."""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._errors import Caution, InputError, Note, listing
from .._intervals import Z95
from ..censoring._expectile import central_level
from ..censoring._outcome import Outcome
from ..design._rows import TensorRows
from ..design._sample import sample_of
from ..design._terms import SLOPES, Terms
from ..metrics._ranking import count_pairs
from ._choice import method_for, two_stage_method
from ._estimate import Estimate, combine
from ._method import Method
from ._problem import Problem
from .parametric._method import ParametricMethod
from .stages._stages import Stages

# The other fit takes a whole cohort of up to this many rows, or else a sample.
_MOST_ROWS, _SAMPLE_ROWS = 3_000, 1_500
_MOST_TERMS, _MOST_SAMPLED_TERMS = 30, 10
_EVENTS_PER_TERM = 4
# Sizes of z: an effect that is found, and one so clear that it should have been.
_FOUND, _CLEAR = Z95, 3.0
_LEAST_GAIN = 0.02
# In standard errors. Twice as much is a caution.
_NOTED_MOVE = 0.5


def concordance(central: Tensor, outcome: Outcome) -> float | None:
    """Harrell's C, or None if no pair of rows can be compared."""
    pairs = count_pairs(central, outcome)
    return pairs.concordance().item() if pairs.comparable.any() else None


def compare(method: Method, estimate: Estimate, censoring: str) -> list[str]:
    """A note on what differs at the central level, if anything does."""
    problem = method.problem
    k = central_level(problem.options.levels)
    most_rows = _MOST_ROWS if problem.size <= _MOST_ROWS else _SAMPLE_ROWS
    x, outcome, _ = sample_of(TensorRows(method.sample.x), method.sample.outcome, most_rows)
    is_whole = len(x) == problem.size
    columns = _compared_columns(problem, estimate, k, outcome)
    if not len(columns):
        return []

    coef = estimate.coef[k, SLOPES]
    features = x[:, columns.to(x.device)]
    rest = coef.index_fill(0, columns, 0)
    if rest.any():  # the other terms are adjusted for as one
        features = torch.column_stack([features, x @ rest.to(x.device)])
    try:
        other = _other_fit(problem, censoring, features, outcome, is_whole)
    except InputError:  # a check must never cost the user the fit
        return []

    assert other.stderr is not None
    stderr = 0 * coef if estimate.stderr is None else estimate.stderr[k, SLOPES]
    compared = slice(len(columns))
    differences = _differences(
        coef[columns], stderr[columns], other.coef[0, compared], other.stderr[0, compared]
    )
    faults = [
        phrase.format(listing(problem.terms.names[j] for j in columns[marked].tolist()))
        for phrase, marked in differences.items()
        if marked.any()
    ]
    ours = concordance(x @ coef.to(x.device), outcome)
    theirs = concordance(features @ other.coef[0, SLOPES].to(x.device), outcome)
    if ours is None or theirs is None or not (faults or theirs - ours > _LEAST_GAIN):
        return []
    where = "" if is_whole else f" on a sample of {len(x):,} rows"
    caution = Caution(
        f"Beside censoring={censoring!r}{where}, the weights "
        f"{' and '.join(faults or ['rank worse'])}; C is {ours:.2f} against {theirs:.2f}.",
        "weights_disagree",
    )
    return [caution]


def _compared_columns(problem: Problem, estimate: Estimate, k: int, outcome: Outcome) -> Tensor:
    """The terms with the largest effects, which get a coefficient of their own in the other fit."""
    supported = max(int(outcome.event.sum()) // _EVENTS_PER_TERM, 3)
    most = _MOST_TERMS if len(outcome) == problem.size else _MOST_SAMPLED_TERMS
    slopes, usable = estimate.pilot[k, SLOPES], ~problem.design.constant
    if int(usable.sum()) > supported:  # the pilot's largest may then be noise
        slopes = estimate.coef[k, SLOPES]
        usable = slopes != 0
    sizes = (slopes * estimate.scale).abs().masked_fill_(~usable, -1)
    return sizes.topk(min(most, supported, int(usable.sum()))).indices.sort().values


def _other_fit(
    problem: Problem, censoring: Any, x: Tensor, outcome: Outcome, is_whole: bool
) -> Estimate:
    """The unpenalised fit at the central level."""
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
        stability=False,
        spread="auto" if is_whole else None,  # a large cohort must not wait for the choice
    )
    terms = Terms.each_alone([str(j) for j in range(x.shape[1])])
    method = method_for(TensorRows(x), replace(outcome, strata=None, weights=None), terms, options)
    estimate, _ = combine(method, [method.solve(tau)])
    return estimate


def _differences(
    ours: Tensor, our_stderr: Tensor, theirs: Tensor, their_stderr: Tensor
) -> dict[str, Tensor]:
    """For each way in which the weights may mislead, the terms for which they do."""
    their_z = (theirs / their_stderr).abs()
    is_apart = (ours - theirs).abs() / their_stderr > _FOUND
    is_found = ours.abs() > _FOUND * our_stderr
    # A sign that the weights are sure of counts even where the other fit only leans against it.
    is_reversed = (ours * theirs < 0) & ((their_z > _FOUND) | (is_found & ~(their_z < 1)))
    is_missed = ~is_reversed & ~is_found & (their_z > _CLEAR) & (is_apart | (ours == 0))
    is_invented = ~is_reversed & is_found & (their_z < _FOUND) & is_apart
    return {
        "reverse the sign of {}": is_reversed,
        "lose the effect of {}": is_missed,
        "find an effect of {} that it does not": is_invented,
    }


def within_follow_up(method: Method, horizon: float) -> Estimate:
    """All the terms, fitted to min(T, horizon) on the method's sample.

    It is what the same call would give with that horizon and no selection.
    """
    problem, sample = method.unselected.problem, method.sample
    options = replace(
        problem.options,
        horizon=horizon,
        lam=0.0,
        stderr="sandwich",
        path=False,
        treatment_horizon=None,
        stability=False,
    )
    whole = Problem(TensorRows(sample.x), sample.outcome, problem.terms, options)
    restricted = two_stage_method(whole.comparing(problem.compared))
    solutions = [restricted.solve(tau) for tau in options.levels]
    return combine(restricted, solutions, is_full=problem.options.lam != 0)[0]


def moved_by_levels(method: Method, estimate: Estimate) -> list[str]:
    """A note if the central level's fit would be another, had it been asked for alone.

    ``estimate`` is that of all the terms. A large cohort's two fits are made on its sample.
    """
    method = method.unselected
    if not (isinstance(method, ParametricMethod) and method.has_scale_for_levels):
        return []
    problem, (x, outcome, _) = method.problem, method.sample
    options = replace(problem.options, lam=0.0, stderr=None, stability=False)
    k = central_level(options.levels)
    tau, sampled = options.levels[k], Problem(TensorRows(x), outcome, problem.terms, options)

    def slopes(own: Problem) -> Tensor:
        coef = Stages(two_stage_method(own), tau).unpenalised().refit.coef
        return own.design.unscale(coef)[SLOPES]

    together = estimate.refit[k, SLOPES]
    if not method.sample.is_whole:
        together = slopes(sampled.comparing(problem.compared))
    assert estimate.stderr is not None
    stderr = estimate.stderr[k, SLOPES] * (problem.size / len(x)) ** 0.5
    moves = ((together - slopes(sampled.at_level(tau))) / stderr).abs().nan_to_num_(0)
    moved = (moves > _NOTED_MOVE).nonzero()[:, 0].tolist()
    if not moved:
        return []
    names = [e.name for e in problem.terms.effects if not set(moved).isdisjoint(e.columns)]
    most = float(moves.max())
    note = (
        f"Asking for several levels put the terms in the model's scale, which moved the fit at "
        f"tau = {tau:g} by up to {most:.1f} standard errors, for {listing(names)}. With "
        "censoring='aipcw', no level depends on the others."
    )
    return [(Caution if most > 2 * _NOTED_MOVE else Note)(note, "moved_by_levels")]
