"""What a fit found of its treatment, in sentences."""

import re

import numpy as np

from ..._errors import listing
from .._record import Columns, Treatment
from .._result import LinearResult
from ._numbers import p_phrase
from ._phrases import CLEAR, joined_with_and, moment, time_unit, up_to
from ._treatment import is_unsupported, log_rank_sentences, other_features, time_format

# Curves are said to cross if each is, at some time, above the other by this many standard errors.
_CROSSING = 2.0
_MOST_NAMED = 8
_NAMES_NOTHING = re.compile(r"[-+.\d]+|yes|no|true|false|[a-z]", re.IGNORECASE)


def treatment_findings(result: LinearResult) -> list[str]:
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
    shown, unit = time_format(treatment, digits=3), time_unit(result)
    unit = f" {unit}" if unit else ""
    own, reference = means["restricted_mean"][arm], means["restricted_mean"][0]
    gain, p = means["difference"][arm], means["p_value"][arm]
    lower, upper = means["difference_lower"][arm], means["difference_upper"][arm]
    start = treatment.get("start", 0)
    among = f", for those alive at {moment(result, float(f'{start:.3g}'))}," if start else ""
    beyond = " (partly extrapolated)" if means.get("beyond_follow_up", [0] * (arm + 1))[arm] else ""
    sentence = (
        f"The {_adjusted(result)}mean time lived {up_to(result, horizon)}{beyond}{among} was "
        f"{shown(own)}{unit} against {shown(reference)}"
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
            "No other feature is allowed for, so this is the treatment's own effect only if the "
            "groups were randomised."
        )
    names = joined_with_and(others) if len(others) <= _MOST_NAMED else listing(others)
    return (
        f"These figures are adjusted for {names}. They are the effect of {treatment['feature']} "
        "itself if it was randomised, or if nothing else bears on both it and survival."
    )
