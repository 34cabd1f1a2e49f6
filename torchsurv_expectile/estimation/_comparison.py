"""A doubtful fit beside that of another method, on the same rows or on a sample of them."""

from dataclasses import replace

from torch import Tensor

from .._errors import InputError, listing
from ..censoring._levels import central_level
from ..censoring._outcome import Outcome
from ..linear._layout import SLOPES
from ..linear._rows import TensorRows
from ..linear._terms import Terms
from ..metrics._ranking import count_pairs
from ._estimate import Estimate, combine, solve_level
from ._problem import Problem

_MOST_TERMS = 100
# Sizes of z: an effect that is found, and one so clear that a selection should have kept it.
_FOUND, _CLEAR = 1.96, 3.0


def concordance(central: Tensor, outcome: Outcome) -> float | None:
    pairs = count_pairs(central, outcome)
    return pairs.concordance().item() if pairs.comparable.any() else None


def compare(problem: Problem, estimate: Estimate, censoring: str) -> list[str]:
    """A note on what differs at the central level, if anything does."""
    (x, outcome, index), k = problem.method.sample, central_level(problem.options.levels)
    coef, columns = estimate.coef[k, SLOPES], (~problem.design.constant).nonzero()[:, 0]
    most = min(_MOST_TERMS, max(int(outcome.event.sum()) // 4, 3))
    if len(columns) > most:  # unpenalised, so many terms would flatter the other fit
        sizes = (coef * estimate.scale).abs()
        columns = sizes.topk(min(most, int(sizes.count_nonzero()))).indices.sort().values
    if not len(columns):
        return []
    names = [problem.terms.names[j] for j in columns.tolist()]
    options = replace(
        problem.options,
        censoring=censoring,  # type: ignore[arg-type]
        tau=problem.options.levels[k],
        lam=0.0,
        curve="kaplan-meier",
        max_weight=None,
        stderr="sandwich",
        keep=None,
        path=False,
        # A large cohort must not wait for its spread to be chosen.
        spread="auto" if index is None else None,
    )
    chosen = x[:, columns.to(x.device)]
    try:
        other = Problem(
            TensorRows(chosen),
            replace(outcome, strata=None, weights=None),
            Terms.each_alone(names),
            options,
        )
    except InputError:  # it must never cost the user the fit
        return []
    rival, _ = combine(other, [solve_level(other, options.levels[0])])
    assert rival.stderr is not None
    theirs, error, ours = rival.coef[0, SLOPES], rival.stderr[0, SLOPES], coef[columns]
    z = (theirs / error).abs()
    own_error = 0 * ours if estimate.stderr is None else estimate.stderr[k, SLOPES][columns]
    is_found = ours.abs() > _FOUND * own_error
    apart = (ours - theirs).abs() > _CLEAR * error
    reversed_ = (ours * theirs < 0) & ((z > _FOUND) | (error.isnan() & is_found))
    differences = {
        "reverse the sign of {}": reversed_,
        "lose the effect of {}": (z > _CLEAR)
        & ~reversed_
        & ~is_found
        & apart.logical_or(ours == 0),
        "find an effect of {} that it does not": is_found
        & (z < _FOUND)
        & (ours - theirs).abs().gt(_FOUND * error),
    }
    said = [
        phrase.format(listing(names[j] for j in found.nonzero()[:, 0].tolist()))
        for phrase, found in differences.items()
        if found.any()
    ]
    scores = (
        concordance(x @ coef.to(x.device), outcome),
        concordance(chosen @ theirs.to(x.device), outcome),
    )
    if scores[0] is None or scores[1] is None or not (said or scores[1] - scores[0] > 0.02):
        return []
    where = "" if index is None else f" on a sample of {len(x):,} rows"
    return [
        f"Beside censoring={censoring!r}{where}, the weights "
        f"{' and '.join(said or ['rank worse'])}; C is {scores[0]:.2f} against {scores[1]:.2f}."
    ]
