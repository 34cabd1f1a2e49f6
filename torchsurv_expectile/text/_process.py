"""A fit's effects across its levels, in one table and in words."""

import math
from collections.abc import Collection
from typing import Any

import numpy as np

from .._errors import counted, listing
from .._intervals import Z95
from ..censoring._expectile import central_level
from ..design._terms import Effect
from ..results._result import LinearResult
from ..results.analysis._coefficients import has_ridge, p_name, quoted
from ..results.analysis._inference import assumed_notes
from ..results.analysis._process import (
    Process,
    has_process,
    has_time_ratio_test,
    on_tail,
    processes,
    valid_level_tests,
)
from ._layout import joined_with_and
from ._numbers import TextTable, p_phrase, p_text, ratio_text
from ._ratios import ratios_sentence
from ._terms import (
    INTERACTION_MARK,
    INTERACTION_SENTENCE,
    more_of,
    ratios_of,
    stands_alone,
    step_of,
    term_steps,
)
from ._treatment import cause_name

# A finding is called clear below this p-value.
CLEAR = 0.05
MOST_FINDINGS = 6
TAIL_MARK = "*"
_MOST_EFFECTS = 50
# With more levels, a band's two limits need a line each.
_MOST_WIDE_CELLS = 5


def _is_selected(result: LinearResult) -> np.ndarray:
    """Shape (k, p + 1)."""
    return result.estimate.refit.isfinite().cpu().numpy()


def shown_effects(result: LinearResult, most: int) -> list[Effect]:
    """Those that any level selected, in the model's order. Of too many, the clearest or largest."""
    is_selected = _is_selected(result)
    effects = [e for e in result.schema.layout.effects if is_selected[:, e.columns].any()]
    if len(effects) <= most:
        return effects
    sizes = np.nan_to_num(abs(quoted(result).estimate)).max(0)[:-1] * term_steps(result)
    ranks: Any = {effect.name: -sizes[effect.columns].max() for effect in effects}
    if has_process(result) and not has_ridge(result):
        ranks = valid_level_tests(result).min(axis=1).fillna(1).to_dict()
    kept = sorted((effect.name for effect in effects), key=ranks.__getitem__)[:most]
    return [effect for effect in effects if effect.name in kept]


def process_table(result: LinearResult) -> list[TextTable]:
    """A row for each time ratio and a column for each level, with the bands and the two tests."""
    effects = shown_effects(result, _MOST_EFFECTS) if len(result.levels) > 1 else []
    if not effects:
        return []
    order = np.argsort(result.levels)
    tests: Any = None
    marks = np.where(on_tail(result), TAIL_MARK, "")
    head = ["term", *(f"{result.levels[k]:g}{marks[k]}" for k in order)]
    if has_process(result):
        tests = valid_level_tests(result)
        head += [f"{p_name(result)} any", f"{p_name(result)} pure"]

    rows, ratios = [head], ratios_of(result, effects)
    found = iter(processes(result, [ratio.contrast for own in ratios for ratio in own]))
    for effect, own in zip(effects, ratios, strict=True):
        lines = [line for ratio in own for line in _lines(ratio.label, next(found), order)]
        if tests is not None:
            if len(own) != 1:  # the tests are of the whole effect
                lines.insert(0, [effect.name, *[""] * len(order)])
            lines[0] += map(p_text, tests.loc[effect.name])
        rows += lines
    if (tail := result.record.tail) is not None:
        rows.append(["weight beyond follow-up", *(f"{tail['shares'][k]:.0%}" for k in order)])
    rows = [row + [""] * (len(head) - len(row)) for row in rows]

    title = "Time ratios at each level tau; a low one leans on early events"
    if result.competing is not None:
        title = f"Cause-specific, for {cause_name(result)}: time ratios at each level tau"
    return [TextTable(title, rows, " ".join(_footnotes(result, effects, rows)))]


def _lines(label: str, process: Process, order: np.ndarray) -> list[list[str]]:
    """The ratio at each level, and under it the band."""
    texts = [ratio_text(process.estimate[k], process.margin[k] / Z95) for k in order]
    cells = [text.removesuffix(")").partition(" (") for text in texts]
    lines, bands = [[label, *(cell[0] for cell in cells)]], [cell[2] for cell in cells]
    if not any(bands):
        return lines
    if len(order) <= _MOST_WIDE_CELLS:
        return [*lines, ["", *(band and f"({band.replace(' to ', ', ')})" for band in bands)]]
    limits = [band.partition(" to ") for band in bands]
    return [
        *lines,
        ["  lower", *(a for a, _, _ in limits)],
        ["  upper", *(b for _, _, b in limits)],
    ]


def _footnotes(result: LinearResult, effects: list[Effect], rows: list[list[str]]) -> list[str]:
    name, sentences = p_name(result), [ratios_sentence(result, None)]
    if has_process(result):
        sentences.append(
            f"Each has a 95% band that holds at all levels at once, and so is wider than one "
            f"level's interval. '{name} any' tests that there is no effect at any level, and "
            f"'{name} pure' that it is a pure time ratio, which stretches all times alike."
        )
        if result.record.options["horizon"] is not None:
            sentences.append("Even that comes nearer to 1 at high levels, because of the horizon.")
    if on_tail(result).any():
        sentences.append(f"A level marked {TAIL_MARK} rests on the tail.")
    if any(row[0].endswith(INTERACTION_MARK) for row in rows):
        sentences.append(INTERACTION_SENTENCE)
    return sentences + _selection_sentences(result, effects) + assumed_notes(result)


def _selection_sentences(result: LinearResult, shown: list[Effect]) -> list[str]:
    is_selected, effects = _is_selected(result), result.schema.layout.effects
    levels_of = {
        effect.name: sorted(np.array(result.levels)[is_selected[:, effect.columns].any(1)])
        for effect in effects
    }
    sentences = []
    partly = [
        f"{effect.name} at {listing((f'{tau:g}' for tau in levels_of[effect.name]), most=11)}"
        for effect in shown
        if len(levels_of[effect.name]) < len(result.levels)
    ]
    if partly:
        sentences.append(f"Selected at some levels only: {'; '.join(partly)}.")
    if never := [name for name, levels in levels_of.items() if not levels]:
        why = "Not selected" if result.estimate.lam.any() else "Left out, as constant or collinear"
        sentences.append(f"{why}: {listing(never, most=20)}.")
    if unshown := len(effects) - len(never) - len(shown):
        sentences.append(f"The summary has {counted(unshown, 'more effect')}.")
    return sentences


def process_findings(result: LinearResult, told: Collection[str] | None = None) -> list[str]:
    """Which effects are more than a time ratio.

    Unless ``told`` is None, it first names the effects of any level whose covariates are not in it.
    """
    if not has_process(result) or has_ridge(result) or assumed_notes(result):
        return []
    if on_tail(result).any():
        return [
            "Some levels rest on what lies beyond follow-up, so this fit cannot tell whether an "
            "effect acts early or late."
        ]
    effects = {effect.name: effect for effect in shown_effects(result, _MOST_EFFECTS)}
    tests: Any = valid_level_tests(result).loc[list(effects)]
    sentences = []
    if told is not None and tests.any_level.notna().any():
        clear = tests.any_level[tests.any_level < CLEAR]
        untold = [name for name in clear.index if set(effects[name].features or [name]) - set(told)]
        if told and untold:
            named = [f"{name} ({p_phrase(clear[name], p_name(result))})" for name in untold]
            sentences.append(f"Over all levels, survival also depends on {joined_with_and(named)}.")
        elif untold:
            sentences.append(f"Survival depends on {joined_with_and(untold)}.")
        elif not told:
            sentences.append("No covariate that could be tested has a clear effect at any level.")
    if has_time_ratio_test(result) and effects:
        sentences += _time_ratio_sentences(result, effects, tests.time_ratio.dropna())
        if told and result.record.options["horizon"] is not None:
            sentences.append("The horizon alone brings every ratio nearer to 1 at high levels.")
    return [" ".join(sentences)] if sentences else []


def _time_ratio_sentences(result: LinearResult, effects: dict[str, Effect], p: Any) -> list[str]:
    if p.empty:
        return ["The events are too few to tell whether any effect differs between levels."]
    clear = p[p < CLEAR].sort_values()
    if clear.empty:
        return [
            "There is no clear sign that an effect acts early or late: each that could be tested "
            "agrees with a pure time ratio, which stretches all times alike."
        ]
    sentences = [
        _departure(result, effects[name], p_phrase(value, p_name(result)))
        for name, value in clear.head(MOST_FINDINGS).items()
    ]
    if len(clear) > MOST_FINDINGS:
        sentences.append(
            f"The table has {counted(len(clear) - MOST_FINDINGS, 'more such effect')}."
        )
    elif len(p) > len(clear):
        sentences.append("No other effect clearly acts early or late.")
    return sentences


def _departure(result: LinearResult, effect: Effect, p: str) -> str:
    """How an effect differs from a pure time ratio, at the levels where it is stronger."""
    if not stands_alone(result, effect):
        return f"The effect of {effect.name} is more than a pure time ratio ({p})."
    ((ratio,),) = ratios_of(result, [effect])
    ((estimate, margin, pure),) = processes(result, [ratio.contrast])
    low, high = np.argsort(result.levels)[[0, -1]]
    unit, subject = step_of(result, effect)[1], more_of(result, effect)

    def at(k: int, unit: str = "") -> str:
        text = ratio_text(estimate[k], margin[k] / Z95).partition(" (")[0]
        return f"{text}{unit} at tau = {result.levels[k]:g}"

    sizes = np.nan_to_num(estimate / margin)
    if sizes.max() > 1 and sizes.min() < -1:
        ends = sorted([sizes.argmin(), sizes.argmax()], key=result.levels.__getitem__)
        return (
            f"The effect of {subject} reverses: its time ratio is {at(ends[0], unit)}, and "
            f"{at(ends[1])} ({p})."
        )
    sign, gaps = math.copysign(1, sizes[abs(sizes).argmax()]), estimate - pure
    is_early = sign * (gaps[low] - gaps[high]) > 0
    kind = f"{'benefit' if sign > 0 else 'harm'} of {subject}"
    ends = [k for k in (low, high) if k != central_level(result.levels)]
    found = joined_with_and([at(k, unit if k == ends[0] else "") for k in ends])
    expected = [ratio_text(pure[k], margin[k] / Z95).partition(" (")[0] for k in ends]
    return (
        f"The {kind} comes {'early' if is_early else 'late'}: its time ratio is {found}, where a "
        f"pure one would give {joined_with_and(expected)} ({p})."
    )
