"""For what step, and under what name, a term's time ratio is shown."""

import math
import re
from typing import NamedTuple

import numpy as np

from ..data.formulas._formula import Factor
from ..design._terms import Effect
from ..results._result import LinearResult
from ..results.analysis._coefficients import quoted

INTERACTION_MARK = "†"
INTERACTION_SENTENCE = (
    f"A term marked {INTERACTION_MARK} is also in an interaction, so its ratio holds only where "
    "the other factor is 0 or at its reference."
)
_LOGARITHM = re.compile(r"log\([^-+*/(),]+\)")
_DOUBLING, _TENTH_MORE = math.log(2), math.log(1.1)


def term_steps(result: LinearResult, *, rounded: bool = False) -> np.ndarray:
    """One standard deviation of a measurement, and one unit of a level or a 0/1 covariate.

    If it is ``rounded``, a measurement's step is a power of ten, and 1 wherever that reads well;
    for a logarithm it is a doubling, or 10% more.
    An interaction has the product of its factors' steps, so that its ratio multiplies theirs.
    """
    formula, effects = result.schema.formula, result.schema.layout.effects
    steps = result.estimate.scale.cpu().numpy().astype(float)
    if rounded:
        is_log = [bool(formula and _LOGARITHM.fullmatch(name)) for name in result.schema.terms]
        of_logs = np.where(steps < _DOUBLING / 2, _TENTH_MORE, _DOUBLING)
        reads_well = (steps >= 0.1) & (steps < 5)
        steps = np.where(reads_well, 1, 10 ** np.floor(np.log10(2 * steps.clip(1e-300))))
        steps = np.where(is_log, of_logs, steps)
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
    """True for a term whose covariates are also in a larger term of the fit that is quoted."""
    formula, layout = result.schema.formula, result.schema.layout
    marked = np.zeros(len(layout.names), dtype=bool)
    if formula is None:
        return marked
    is_fitted = np.isfinite(quoted(result).estimate[level])
    terms = list(zip(formula.terms, layout.effects, strict=True))
    for larger, interaction in terms:
        if len(larger) == 1 or not is_fitted[interaction.columns].any():
            continue
        for term, effect in terms:
            if len(term) < len(larger) and set(effect.features) <= set(interaction.features):
                marked[effect.columns] = True
    return marked


def step_text(step: float) -> str:
    if step in (_DOUBLING, _TENTH_MORE):
        return "doubling" if step == _DOUBLING else "10% more"
    return f"{step:,.0f}" if 100 <= step < 1e9 else f"{step:.3g}"


def term_label(name: str, step: float, is_marked: bool) -> str:
    label = name if step == 1 else f"{name} (per {step_text(step)})"
    return f"{label} {INTERACTION_MARK}" if is_marked else label


def splines(result: LinearResult) -> dict[str, tuple[Factor, range]]:
    """For each covariate that has one, its spline and that spline's own columns."""
    columns = {effect.name: effect.columns for effect in result.schema.layout.effects}
    return {
        factor.reads[0]: (factor, columns[factor.name])
        for factor in (result.schema.formula.factors if result.schema.formula else ())
        if factor.basis
        and factor.name in columns
        and set(factor.reads) <= {factor.reads[0]} & result.record.spans.keys()
    }


class Ratio(NamedTuple):
    """A time ratio that means something alone."""

    label: str
    contrast: np.ndarray
    """Shape (p,): what multiplies the slopes to give its logarithm."""


def ratios_of(result: LinearResult, effects: list[Effect]) -> list[list[Ratio]]:
    """For each effect: a ratio for each of its terms, or for a spline one between two values.

    Those lie halfway from the covariate's median to each end. A spline's interaction has none.
    """
    names, steps, plain = result.schema.terms, term_steps(result, rounded=True), is_plain(result)
    is_marked = np.any([is_in_interaction(result, k) for k in range(len(result.levels))], 0)
    curved = {columns: (name, factor) for name, (factor, columns) in splines(result).items()}
    found = []
    for effect in effects:
        ratios = [
            Ratio(
                term_label(names[j], steps[j], is_marked[j]), steps * (np.arange(len(names)) == j)
            )
            for j in effect.columns
            if plain[j]
        ]
        if effect.columns in curved:
            feature, factor = curved[effect.columns]
            low, middle, high = result.record.spans[feature]
            digits = 1 - math.floor(math.log10(max(high - low, 1e-300)))
            values = ((np.array([high, low]) + middle) / 2).round(digits)
            basis = np.stack(factor.columns({feature: values}, False), axis=1)
            contrast = np.zeros(len(names))
            contrast[effect.columns] = basis[0] - basis[1]
            name = f"{feature} {values[0]:g} against {values[1]:g}"
            ratios = [Ratio(term_label(name, 1, is_marked[effect.columns[0]]), contrast)]
        found.append(ratios)
    return found


def stands_alone(result: LinearResult, effect: Effect) -> bool:
    """Whether it is one column, whose covariates are in no other term."""
    others = (other for other in result.schema.layout.effects if other is not effect)
    is_shared = any(set(effect.features) & set(other.features) for other in others)
    return len(effect.columns) == 1 and len(set(effect.features)) <= 1 and not is_shared


def more_of(result: LinearResult, effect: Effect) -> str:
    """What the ratio of an effect that stands alone is for, as in "hormon = 1" or "higher age"."""
    if effect.levels:
        return f"{effect.name} {effect.levels[1]} rather than {effect.levels[0]}"
    limits = (result.record.limits or {}).get(effect.name)
    if effect.columns[0] in result.record.two_valued and limits is not None:
        return f"{effect.name} = {round(sum(limits) / 2 + 0.5, 6):g}"
    is_log = result.schema.formula and _LOGARITHM.fullmatch(effect.name)
    return f"higher {effect.features[0] if is_log else effect.name}"


def step_of(result: LinearResult, effect: Effect) -> tuple[float, str]:
    """The step of an effect that stands alone, and the words that follow its ratio."""
    step = term_steps(result, rounded=True)[effect.columns[0]]
    if effect.levels or effect.columns[0] in result.record.two_valued:
        return step, ""
    return step, " per unit" if step == 1 else f" per {step_text(step)}"
