"""A linear fit's findings in paragraphs. The first answers the question that the fit was asked."""

import math
import re
from typing import Any

import numpy as np

from .._errors import counted, listing
from .._intervals import Z95
from ..censoring._expectile import central_level
from ..results._record import Columns, Treatment
from ..results._result import LinearResult
from ..results.analysis._coefficients import (
    basis_of,
    has_ridge,
    p_name,
    quoted,
    quoted_within,
    within_result,
)
from ..results.analysis._inference import (
    has_tests,
    joint_tests,
    valid_p,
)
from ..results.analysis._process import on_tail
from ._layout import joined_with_and
from ._numbers import p_phrase, ratio_text
from ._process import CLEAR, MOST_FINDINGS, process_findings
from ._ratios import ratios_sentence
from ._terms import more_of, stands_alone, step_of
from ._treatment import (
    cause_name,
    incidence_findings,
    is_unsupported,
    log_rank_sentences,
    other_features,
    time_format,
)

_UNIT = re.compile(r"(?<![a-z])(hour|day|week|month|year)s?(?![a-z])")
# Curves are said to cross if each is, at some time, above the other by this many standard errors.
_CROSSING = 2.0
_MOST_NAMED = 8
_NAMES_NOTHING = re.compile(r"[-+.\d]+|yes|no|true|false|[a-z]", re.IGNORECASE)


def _time_unit(result: LinearResult) -> str | None:
    """Such as "months", if the time column's name says so, or days between two dates."""
    schema = result.schema
    if schema.start is not None:
        return "days"
    named = _UNIT.findall(str(schema.time or "").casefold())
    return f"{named[0]}s" if len(set(named)) == 1 else None


def moment(result: LinearResult, time: float) -> str:
    """A time in words, as in "at 24 months" or "at time 24"."""
    unit = _time_unit(result)
    return f"time {time:g}" if unit is None else f"{time:g} {unit}"


def up_to(result: LinearResult, time: float) -> str:
    return f"up to {moment(result, time)}"


def findings(result: LinearResult) -> list[str]:
    """A treatment comes first; or else the effects. Then come the differences between levels."""
    paragraphs = _treatment_findings(result) + incidence_findings(result)
    if not result.schema.terms:
        return ["This fit has no covariates, so it describes the cohort as a whole."]
    if basis_of(result) is None or has_ridge(result):
        remark = "This fit has no valid tests of its time ratios, so read them as predictions only."
        return [*paragraphs, remark]
    if not has_tests(result):
        return [*paragraphs, "This fit keeps no joint tests, so read its time ratios in the table."]
    if paragraphs:  # the other covariates are confounders, and their effects are not causal
        return paragraphs + process_findings(result)
    central, told = _effect_findings(result)
    return central + process_findings(result, told)


def _effect_findings(result: LinearResult) -> tuple[list[str], list[str]]:
    """The clearest covariates at the central level, and the names of all that are clear there.

    They are those within follow-up, if much lies beyond it.
    """
    if on_tail(result)[central_level(result.levels)] and result.record.within is None:
        return ["These time ratios rest on what lies beyond follow-up, so none is put forward."], []
    tests: Any = joint_tests(within_result(result) or result, "feature")
    tests["p_value"] = valid_p(tests).where(tests.df > 0)
    tau = result.levels[central_level(result.levels)]
    tests = tests[tests.tau == tau].sort_values("p_value")
    if tests.empty:
        return [], []

    shown = (quoted_within(result) or quoted(result)).selected(result)
    numbers = [values[central_level(result.levels)] for values in shown]
    phrases: dict[str, tuple[str, str]] = {}
    for test in tests.itertuples():
        effects = result.schema.layout.effects
        effect = next(e for e in effects if test.feature in (e.features or [e.name]))
        if not stands_alone(result, effect):
            if test.p_value < CLEAR:
                p = p_phrase(test.p_value, p_name(result))
                phrases[test.feature] = "depends", f"{test.feature} ({p})"
            continue
        refit, stderr = (float(values[effect.columns[0]]) for values in numbers)
        if not math.isnan(stderr) and abs(refit) > Z95 * stderr:
            step, unit = step_of(result, effect)
            ratio, _, interval = ratio_text(step * refit, step * stderr).partition(" (")
            limits = f"; 95% interval {interval}" if interval else ")"
            phrase = f"{more_of(result, effect)} (time ratio {ratio}{unit}{limits}"
            phrases[test.feature] = "longer" if refit > 0 else "shorter", phrase
    # A test of a part can show an effect, but not its absence.
    is_open = tests.feature.isin(_tested_in_part(result)) & (tests.p_value >= CLEAR)
    untested = tests.feature[(tests.p_value.isna() | is_open) & (tests.df > 0)].tolist()
    paragraph = _effect_paragraph(result, [*phrases.values()], "other " if untested else "")
    if untested:
        remark = f"The events are too few to test {listing(untested)}."
        paragraph = f"{remark} {paragraph}" if phrases or len(untested) < len(tests) else remark
    return [paragraph], [*phrases]


def _tested_in_part(result: LinearResult) -> list[str]:
    """The covariates with a column that was fitted, but has no standard error."""
    basis, k = basis_of(result), central_level(result.levels)
    assert basis is not None and basis.estimate.stderr is not None
    lacks = (basis.estimate.refit[k].isfinite() & basis.estimate.stderr[k].isnan()).cpu().numpy()
    effects = [effect for effect in result.schema.layout.effects if lacks[effect.columns].any()]
    return [name for effect in effects for name in effect.features or [effect.name]]


def _effect_paragraph(result: LinearResult, phrases: list[tuple[str, str]], other: str) -> str:
    tau = result.levels[central_level(result.levels)]
    if not phrases:
        where = f" at tau = {tau:g}" if len(result.levels) > 1 else ""
        return f"No {other}covariate has a clear effect on survival{where}."
    within = result.record.within
    subject = "Survival" if within is None else f"Survival {up_to(result, within['horizon'])}"
    if result.competing is not None:
        subject = subject.replace("Survival", f"The cause-specific time to {cause_name(result)}")
    sentences: list[str] = []
    for kind in ("shorter", "longer", "depends"):
        chosen = [phrase for its_kind, phrase in phrases[:MOST_FINDINGS] if its_kind == kind]
        if not chosen:
            continue
        if kind != "depends":
            start = f"{'It' if sentences else subject} is {kind} with"
        elif within is not None and within_result(result) is None:  # as format 4 stored it
            start = "Extrapolated to whole lifetimes, survival depends on"
        else:
            start = "It also depends on" if sentences else f"{subject} depends on"
        sentences.append(f"{start} {joined_with_and(chosen)}.")
    if len(phrases) > MOST_FINDINGS:
        sentences.append(
            f"The tables have {counted(len(phrases) - MOST_FINDINGS, 'more clear effect')}."
        )
    if any(kind != "depends" for kind, _ in phrases[:MOST_FINDINGS]):
        sentences.append(
            ratios_sentence(result, tau, None if within is None else within["horizon"])
        )
        if len(result.schema.features) > 1:
            sentences.append("Each is adjusted for the other covariates.")
    return " ".join(sentences)


def _treatment_findings(result: LinearResult) -> list[str]:
    """The verdict on each arm after the first, its figures, and what they allow for."""
    treatment = result.record.treatment
    if treatment is None:
        return []
    if is_unsupported(result):
        return [
            f"These data cannot support an adjusted comparison of the groups of "
            f"{treatment['feature']}, for the reason in the caution."
        ]
    arms = range(1, len(treatment["values"]))
    verdicts = [_verdict(result, treatment, arm) for arm in arms]
    figures = [_figures(result, treatment, arm) for arm in arms]
    if len(arms) == 1:
        paragraphs = [f"{verdicts[0]} {figures[0]}"]
    else:
        labels = (f"{_group(treatment, arm)} against {_group(treatment, 0)}" for arm in arms)
        details = [
            f"For {label}: {text[0].lower()}{text[1:]}"
            for label, text in zip(labels, figures, strict=True)
        ]
        paragraphs = [" ".join(verdicts), *details] if verdicts else []
    return [*paragraphs, _adjustment(result, treatment)]


def _group(treatment: Treatment, arm: int) -> str:
    value = treatment["values"][arm]
    label = value if isinstance(value, str) else f"{value:g}"
    if _NAMES_NOTHING.fullmatch(label):
        return f"{treatment['feature']} {label}"
    return label


def _quoted(treatment: Treatment) -> tuple[float, Columns]:
    """The horizon to quote, which lies within follow-up if any does, and its means."""
    if "earlier" in treatment:
        return treatment["earlier"]["horizon"], treatment["earlier"]["means"]
    return treatment["horizon"], treatment["means"]


def _verdict(result: LinearResult, treatment: Treatment, arm: int) -> str:
    _, means = _quoted(treatment)
    group, reference = _group(treatment, arm), _group(treatment, 0)
    gain, p = means["difference"][arm], means["p_value"][arm]
    if p is None:
        verdict = f"The difference between {group} and {reference} could not be given an interval."
        is_pair = len(treatment["values"]) == 2
        return " ".join([verdict, *(log_rank_sentences(treatment) if is_pair else ())])
    is_corrected = treatment.get("is_corrected", [True] * (arm + 1))
    if any(is_corrected) and not (is_corrected[arm] and is_corrected[0]):
        return f"Too few were followed for the data to compare {group} with {reference}."
    crossing = _crossing(treatment, arm)
    if crossing is not None:
        time, starts_better = crossing
        early, late = ("better", "worse") if starts_better else ("worse", "better")
        return (
            f"Survival was {early} with {group} than with {reference} at first, and {late} later: "
            f"the curves cross near {moment(result, time)}, which no single number shows."
        )
    if p < CLEAR:
        direction = "longer" if gain > 0 else "shorter"
        return f"Survival was {direction} with {group} than with {reference}."
    return f"Mean survival did not clearly differ between {group} and {reference}."


def _figures(result: LinearResult, treatment: Treatment, arm: int) -> str:
    mean = _mean_sentence(result, treatment, *_quoted(treatment), arm)
    return " ".join([mean, *_landmark_sentences(result, treatment, arm)])


def _adjusted(result: LinearResult) -> str:
    return "adjusted " if other_features(result) else ""


def _mean_sentence(
    result: LinearResult, treatment: Treatment, horizon: float, means: Columns, arm: int
) -> str:
    shown, unit = time_format(treatment, digits=3), _time_unit(result)
    unit = f" {unit}" if unit else ""
    own, reference = means["restricted_mean"][arm], means["restricted_mean"][0]
    gain, p = means["difference"][arm], means["p_value"][arm]
    lower, upper = means["difference_lower"][arm], means["difference_upper"][arm]
    start = treatment.get("start", 0)
    among = f", for those alive at {moment(result, float(f'{start:.3g}'))}," if start else ""
    beyond = " (partly extrapolated)" if means.get("beyond_follow_up", [0] * (arm + 1))[arm] else ""
    sentence = (
        f"The {_adjusted(result)}restricted mean survival time (RMST) "
        f"{up_to(result, horizon)}{beyond}{among} was {shown(own)}{unit} against {shown(reference)}"
    )
    if p is None:
        return f"{sentence}, with no interval."
    if p >= CLEAR:
        return (
            f"{sentence}, and the data fit anything from a loss of {shown(-lower)} to a gain of "
            f"{shown(upper)}{unit} ({p_phrase(p)})."
        )
    least, most = sorted((abs(lower), abs(upper)))
    return (
        f"{sentence}, a {'gain' if gain > 0 else 'loss'} of {shown(abs(gain))}{unit} (95% interval "
        f"{shown(least)} to {shown(most)}; {p_phrase(p)})."
    )


def _landmark_sentences(result: LinearResult, treatment: Treatment, arm: int) -> list[str]:
    """Survival at the horizon, and the medians, as far as follow-up reaches them."""
    if "survival" not in treatment or "medians" not in treatment:
        return []
    parts = []
    survival, medians = treatment["survival"], treatment["medians"]["quantile"]
    if not survival["beyond_follow_up"][arm]:
        own, reference = survival["survival"][arm], survival["survival"][0]
        when = moment(result, treatment["horizon"])
        parts.append(f"survival at {when} was {own:.0%} against {reference:.0%}")
    if medians[arm] is not None and medians[0] is not None:
        own, reference = map(time_format(treatment, digits=3), (medians[arm], medians[0]))
        parts.append(f"the {_adjusted(result)}median was {own} against {reference}")
    sentence = ", and ".join(parts)
    return [f"{sentence[0].upper()}{sentence[1:]}."] if parts else []


def _crossing(treatment: Treatment, arm: int) -> tuple[float, bool] | None:
    """If the curves clearly cross in follow-up: about when, and whether the arm starts above."""
    if "ends" not in treatment:
        return None
    times = np.array(treatment["times"])
    survival, stderr = (
        np.array(treatment["curves"][k], dtype=float) for k in ("survival", "stderr")
    )
    gap = survival[arm] - survival[0]
    is_clear = abs(gap) > _CROSSING * np.hypot(stderr[arm], stderr[0]) + 0.01
    clear = np.flatnonzero(is_clear & (times <= min(treatment["ends"][arm], treatment["ends"][0])))
    if not len(clear) or gap[clear[0]] * gap[clear[-1]] > 0:
        return None
    still_first = np.flatnonzero(gap[: clear[-1]] * gap[clear[0]] > 0)
    return float(f"{times[still_first[-1]]:.2g}"), bool(gap[clear[0]] > 0)


def _adjustment(result: LinearResult, treatment: Treatment) -> str:
    others = other_features(result)
    if not others:
        return (
            "No other covariate is allowed for, so this is the treatment's own effect only if the "
            "groups were randomised."
        )
    names = joined_with_and(others) if len(others) <= _MOST_NAMED else listing(others)
    return (
        f"These figures are adjusted for {names}. They are the effect of {treatment['feature']} "
        "itself if it was randomised, or if nothing else bears on both it and survival."
    )
