"""Which of a linear fit's terms the plots show, for what step, and under what name."""

import math

import numpy as np

from .._errors import InputError
from ..censoring._levels import central_level
from ..fits._result import LinearResult
from ..fits.analysis._coefficients import quoted
from ._axes import shortened

INTERACTION_MARK = "†"


def level_index(result: LinearResult, tau: float | None) -> int:
    levels = result.levels
    if tau is not None and tau not in levels:
        raise InputError(f"tau must be one of the fit's levels, {levels}; got {tau!r}.")
    return central_level(levels) if tau is None else levels.index(tau)


def refits(result: LinearResult) -> tuple[np.ndarray, np.ndarray]:
    """Log time ratios for one unit, and errors that give their intervals: each (levels, terms).

    Both are NaN for a term that a level did not select.
    """
    return quoted(result).selected(result)


def term_steps(result: LinearResult) -> np.ndarray:
    """One standard deviation of a measurement, and one unit of a level or a 0/1 feature.

    An interaction has the product of its factors' steps, so that its ratio multiplies theirs.
    """
    formula, effects = result.schema.formula, result.schema.layout.effects
    steps = result.estimate.scale.cpu().numpy().astype(float)
    steps[result.record.two_valued] = 1
    for effect in effects:
        if effect.levels:
            steps[effect.columns] = 1
    if formula is None:
        return steps

    factor_steps = {k: 1.0 for k, factor in enumerate(formula.factors) if factor.levels}
    for term, effect in zip(formula.terms, effects, strict=True):
        if len(term) == 1 and len(effect.columns) == 1:
            factor_steps[term[0]] = steps[effect.columns[0]]
    for term, effect in zip(formula.terms, effects, strict=True):
        if factor_steps.keys() >= set(term):
            steps[effect.columns] = math.prod(factor_steps[k] for k in term)
    return steps


def is_plain(result: LinearResult) -> np.ndarray:
    """False for a spline's columns, which mean nothing alone."""
    formula, layout = result.schema.formula, result.schema.layout
    plain = np.ones(len(layout.names), dtype=bool)
    if formula is not None:
        for term, effect in zip(formula.terms, layout.effects, strict=True):
            plain[effect.columns] = not any(formula.factors[k].basis for k in term)
    return plain


def is_in_interaction(result: LinearResult, level: int) -> np.ndarray:
    """True for a term whose features are also in a larger term that this level selected."""
    formula, layout = result.schema.formula, result.schema.layout
    marked = np.zeros(len(layout.names), dtype=bool)
    if formula is None:
        return marked
    is_selected = np.isfinite(refits(result)[0][level])
    terms = list(zip(formula.terms, layout.effects, strict=True))
    for larger, interaction in terms:
        if len(larger) == 1 or not is_selected[interaction.columns].any():
            continue
        for term, effect in terms:
            if len(term) < len(larger) and set(effect.features) <= set(interaction.features):
                marked[effect.columns] = True
    return marked


def largest(sizes: np.ndarray, most: int) -> np.ndarray:
    """The positions of the largest sizes above 0, the largest first."""
    order = np.argsort(-sizes, kind="stable")[:most]
    return order[sizes[order] > 0]


def term_sizes(result: LinearResult) -> np.ndarray:
    """|log time ratio| for a step, of shape (levels, terms); 0 if unselected or of a spline."""
    return abs(np.nan_to_num(refits(result)[0])) * term_steps(result) * is_plain(result)


def largest_terms(result: LinearResult, most: int) -> list[int]:
    """The terms that are largest at any level, in the model's order."""
    return sorted(largest(term_sizes(result).max(0), most).tolist())


def term_label(name: str, step: float, is_marked: bool) -> str:
    label = shortened(name)
    if step != 1:
        label += f" (per {step_text(step)})"
    return f"{label} {INTERACTION_MARK}" if is_marked else label


def step_text(step: float) -> str:
    return f"{step:,.0f}" if 100 <= step < 1e9 else f"{step:.3g}"
