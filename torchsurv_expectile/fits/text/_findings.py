"""A linear fit's findings in paragraphs. The first answers the question that the fit was asked."""

import math
from typing import Any

from ..._errors import listing
from ..._intervals import Z95
from ...censoring._levels import central_level
from ...design._terms import Effect
from .._result import LinearResult
from ..analysis._coefficients import basis_of, has_ridge, p_name, quoted, quoted_within
from ..analysis._inference import assumed_notes, capped_notes, has_tests, joint_tests, valid_p
from ._analysis import compared_levels
from ._competing import cause_name, incidence_findings
from ._numbers import p_phrase, ratio_text
from ._phrases import CLEAR, joined_with_and, up_to
from ._treatment_findings import treatment_findings

_MOST_FINDINGS = 6
_LEAST_LOG_RATIO, _MOST_LOG_RATIO = 0.02, 3.0


def findings(result: LinearResult) -> list[str]:
    """A treatment comes first; then, of several levels, their differences; or else the effects."""
    paragraphs = treatment_findings(result) + incidence_findings(result)
    if not result.schema.terms:
        return ["This fit has no covariates, so it describes the cohort as a whole."]
    if basis_of(result) is None or has_ridge(result):
        remark = "This fit has no valid tests of its time ratios, so read them as predictions only."
        return [*paragraphs, remark]
    if not has_tests(result):
        return [*paragraphs, "This fit keeps no joint tests, so read its time ratios in the table."]
    if paragraphs:  # the other features are there as confounders, and their effects are not causal
        return paragraphs + _level_findings(result)
    return _level_findings(result) + _effect_findings(result)


def _level_findings(result: LinearResult) -> list[str]:
    table = compared_levels(result)
    if table is None or capped_notes(result) or assumed_notes(result):
        return []
    tested = table.dropna(subset="effect_p")
    if tested.empty:
        return ["The events are too few to tell whether any effect differs between levels."]
    clear = tested[tested.effect_p < CLEAR].sort_values("p").drop_duplicates("effect")
    if clear.empty:
        return [
            "No feature that could be tested clearly widens or narrows the spread of survival "
            "times: its time ratio is much the same whether the fit leans on early events or on "
            "late ones."
        ]
    sentences = []
    for row in clear.head(_MOST_FINDINGS).itertuples():
        effect = _effect_named(result, row.effect)
        p = p_phrase(row.effect_p, p_name(result))
        if not _stands_alone(result, effect):
            sentences.append(f"The spread of survival times depends on {row.effect} ({p}).")
            continue
        step, unit = _readable_step(result, effect, max(row.low, row.high, key=abs))
        sentences.append(
            f"Survival times are {'more' if row.difference > 0 else 'less'} spread out with "
            f"{_more_of(result, effect)}: its time ratio{unit * (step != 1)} is "
            f"{ratio_text(step * row.low)} where the fit leans on early events, and "
            f"{ratio_text(step * row.high)} where it leans on late ones ({p})."
        )
    return [" ".join(sentences)]


def _effect_named(result: LinearResult, name: str) -> Effect:
    return next(effect for effect in result.schema.layout.effects if effect.name == name)


def _stands_alone(result: LinearResult, effect: Effect) -> bool:
    """Whether it is one column, whose features are in no other term."""
    others = (other for other in result.schema.layout.effects if other is not effect)
    is_shared = any(set(effect.features) & set(other.features) for other in others)
    return len(effect.columns) == 1 and len(set(effect.features)) <= 1 and not is_shared


def _is_step(result: LinearResult, effect: Effect) -> bool:
    return bool(effect.levels) or effect.columns[0] in result.record.two_valued


def _more_of(result: LinearResult, effect: Effect) -> str:
    if effect.levels:
        return f"{effect.name} {effect.levels[1]} rather than {effect.levels[0]}"
    return f"{'the' if _is_step(result, effect) else 'a'} higher {effect.name}"


def _readable_step(result: LinearResult, effect: Effect, slope: float) -> tuple[float, str]:
    """A power of ten of the feature's units, over which the time ratio is easy to read."""
    if _is_step(result, effect):
        return 1, ""
    step = 1.0
    if slope and not _LEAST_LOG_RATIO <= abs(slope) <= _MOST_LOG_RATIO:
        step = 10.0 ** math.ceil(math.log10(_LEAST_LOG_RATIO / abs(slope)))
    return step, " for each unit" if step == 1 else f" for each {step:,.10g} units"


def _effect_findings(result: LinearResult) -> list[str]:
    """The clearest features at the central level."""
    tests: Any = joint_tests(result, "feature")
    tests["p_value"] = valid_p(tests).where(tests.df > 0)
    tau = result.levels[central_level(result.levels)]
    tests = tests[tests.tau == tau].sort_values("p_value")
    if tests.empty:
        return []

    # Within follow-up, if much lies beyond it.
    shown = (quoted_within(result) or quoted(result)).selected(result)
    numbers = [values[central_level(result.levels)] for values in shown]
    phrases: list[tuple[str, str]] = []
    for test in tests.itertuples():
        effects = result.schema.layout.effects
        effect = next(e for e in effects if test.feature in (e.features or [e.name]))
        if not _stands_alone(result, effect):
            if test.p_value < CLEAR:
                phrases.append(
                    ("depends", f"{test.feature} ({p_phrase(test.p_value, p_name(result))})")
                )
            continue
        refit, stderr = (float(values[effect.columns[0]]) for values in numbers)
        if not math.isnan(stderr) and abs(refit) > Z95 * stderr:
            step, unit = _readable_step(result, effect, refit)
            ratio, _, interval = ratio_text(step * refit, step * stderr).partition(" (")
            limits = f"; 95% interval {interval}" if interval else ")"
            phrase = f"{_more_of(result, effect)} (time ratio {ratio}{unit}{limits}"
            phrases.append(("longer" if refit > 0 else "shorter", phrase))
    untested = tests.feature[tests.p_value.isna() & (tests.df > 0)].tolist()
    if not untested:
        return [_effect_paragraph(result, phrases, "")]
    remark = f"The events are too few to test {listing(untested)}."
    if len(untested) == len(tests) and not phrases:
        return [remark]
    return [f"{remark} {_effect_paragraph(result, phrases, 'other ')}"]


def _effect_paragraph(result: LinearResult, phrases: list[tuple[str, str]], other: str) -> str:
    if not phrases:
        return f"No {other}feature has a clear effect on survival."
    within = result.record.within
    subject = "Survival" if within is None else f"Survival {up_to(result, within['horizon'])}"
    if result.competing is not None:
        subject = subject.replace("Survival", f"The cause-specific time to {cause_name(result)}")
    sentences: list[str] = []
    for kind in ("shorter", "longer", "depends"):
        chosen = [phrase for its_kind, phrase in phrases[:_MOST_FINDINGS] if its_kind == kind]
        if not chosen:
            continue
        if kind != "depends":
            start = f"{'It' if sentences else subject} is {kind} with"
        elif within is not None:  # the joint tests are the whole fit's
            start = "Extrapolated to whole lifetimes, survival depends on"
        else:
            start = "It also depends on" if sentences else f"{subject} depends on"
        sentences.append(f"{start} {joined_with_and(chosen)}.")
    if len(phrases) > _MOST_FINDINGS:
        sentences.append(f"The table has {len(phrases) - _MOST_FINDINGS} more that are as clear.")
    return " ".join(sentences)
