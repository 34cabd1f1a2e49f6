"""A fit in words and tables, for the terminal, a notebook and the report."""

import math
from collections.abc import Callable
from html import escape
from typing import Any

import numpy as np

from .._errors import cautions, code_of, counted, listing
from .._intervals import Z95
from ..censoring._expectile import central_level
from ..censoring._weights import percent
from ..data._schema import INTERCEPT_TERM
from ..linear._method import PILOT, TAIL
from ..nn._ensemble import Ensemble
from ..results._result import LinearResult, NeuralResult, Result
from ..results.analysis._coefficients import (
    basis_of,
    caveats,
    coefficient_table,
    has_ridge,
    is_selective,
)
from ..results.analysis._process import on_tail
from ._analysis import (
    comparison_table,
    has_interactions,
    input_tables,
    joint_test_sentences,
    network_tables,
    performance_tables,
    within_table,
)
from ._layout import aligned, labelled, spaced, wrapped
from ._numbers import TextTable, number, p_text, ratio_text
from ._process import process_findings, process_table
from ._ratios import ratios_sentence
from ._terms import is_plain, step_text, term_steps
from ._treatment import CAUSE_SPECIFIC, cause_name, incidence_tables, treatment_tables

_MOST_SHRUNK, _SHOWN_SHRUNK = 100, 20
_LEAST_IN_ONE_TABLE = 3
_RULES = {
    "bic": "chosen by BIC",
    "aic": "chosen by AIC",
    "cv": "chosen by cross-validation",
    "paper": "n^0.4",
}


def cohort_facts(result: Result) -> dict[str, str]:
    """The head of a summary: the rows, the events and the follow-up, then the method's facts."""
    record = result.record
    origin, seen, options = record.origin, record.diagnostics, record.options
    rows = f"{seen.rows:,} used, {origin.dropped:,} dropped"
    if record.subjects is not None:
        rows += f"; they are start-stop rows of {counted(record.subjects, 'subject')}"
    competing = 0 if result.competing is None else result.competing.record.events
    censored_share = max(1 - (record.events + competing) / (record.subjects or seen.rows), 0)
    events = f"{record.events:,}" + (f", and {competing:,} competing" if competing else "")
    events += f" ({censored_share:.0%} censored)"
    marks, competitors = origin.schema.event_values, origin.schema.competing_values
    if result.is_competitor and competitors is not None:
        marks, competitors = competitors, marks
    if result.is_competitor and competitors is None:
        events += "; event: the one given as competing"
    elif marks is not None:
        events += f"; event: {origin.schema.event} = {listing(marks)}"
        if competitors is not None:
            events += f"; competing: {listing(competitors)}"
        if censored := origin.schema.censored_values:
            events += f"; censored: {listing(censored, most=12)}"
    elif origin.schema.event_flag is not None:
        events += f"; event: {origin.schema.event} = {origin.schema.event_flag}"
    if origin.held_out:
        rows += f", {origin.held_out:,} held out for validation"
    facts = {"Rows": rows, "Events": events}
    if (horizon := options["horizon"]) is None:
        facts["Follow-up"] = f"{percent(seen.coverage)}% of the event-time distribution is observed"
    else:
        facts["Horizon"] = f"the fit is for min(T, {horizon:g}), and says nothing of later times"
        if origin.is_horizon_chosen:
            facts["Horizon"] += "; chosen from the censoring curve"
    facts |= record.facts
    if "Follow-up" in facts:  # the model's share beyond it takes the place of Kaplan-Meier's
        facts["Follow-up"] = facts.pop(TAIL, facts["Follow-up"])
    if record.concordance is not None:
        facts["Ranking"] = (
            f"concordance C = {record.concordance:.3f} on the fitted rows (0.5 is chance)"
        )
    if (conformal := record.conformal) is not None:
        facts["Lower bounds"] = (
            f"conformal, from {counted(conformal['rows'], 'new row')}; none is later than "
            f"{conformal['cap']:g}"
        )
    return facts


def said_in_text(result: Result) -> list[str]:
    """The notes that a printed summary already has: the cautions, and what its tables say."""
    has_table = result.record.within is not None
    on_tail = [note for note in result.notes if has_table and code_of(note) == "rests_on_tail"]
    return cautions(result.notes) + on_tail


def level_tables(result: LinearResult, *, in_steps: bool = False) -> list[TextTable]:
    """The coefficients at each level. ``refit`` is shown only where it is not the estimate.

    A time ratio is for one unit, or ``in_steps`` for those of the other tables.
    """
    summary, terms = coefficient_table(result), result.schema.terms
    steps = term_steps(result, rounded=True) if in_steps else np.ones(len(terms))
    steps[~is_plain(result)] = np.nan  # a spline's column has no time ratio
    summary["step"] = summary.term.map(dict(zip(terms, steps, strict=True))).astype(float)
    levels = zip(result.levels, result.estimate.lam.tolist(), strict=True)
    return [_level_table(result, summary[summary.tau == tau], tau, lam) for tau, lam in levels]


def _level_table(result: LinearResult, summary: Any, tau: float, lam: float) -> TextTable:
    is_shown = (summary.estimate != 0) | (summary.term == INTERCEPT_TERM)
    left_out = list(summary.term[~is_shown])
    why = "Not selected" if lam else "Left out, as constant or collinear"
    footnotes = [f"{why}: {listing(left_out, most=20)}."] if left_out else []
    if "stability" in summary:
        footnotes = ["Stability is the share of subsamples in which the term is selected."]
    if has_ridge(result) and int(is_shown.sum()) > _MOST_SHRUNK:
        scale = [math.inf, *result.estimate.scale.tolist()][-len(summary) :]
        ranks = (summary.estimate.abs() * scale).rank(ascending=False, method="first")
        is_shown = ranks <= _SHOWN_SHRUNK + 1
        footnotes = [
            "These are the largest for one standard deviation; the summary has all "
            f"{len(summary) - 1:,}."
        ]
    if "stability" in summary:
        is_shown |= summary.stability.notna()
    columns = _columns(result, summary[is_shown])
    rows = [list(columns), *map(list, zip(*columns.values(), strict=True))]
    footnotes += [*joint_test_sentences(result, tau), ratios_sentence(result, tau)]
    k, tail = result.levels.index(tau), result.record.tail
    if tail is not None and result.levels != (0.5,):
        rests = ", so it rests on the tail" if on_tail(result)[k] else ""
        footnotes.append(
            f"{tail['shares'][k]:.0%} of this level's weight is beyond follow-up{rests}."
        )
    footnote = " ".join(footnotes)
    title = _level_title(result, tau, lam, len(left_out))
    if result.competing is not None:
        title = f"Cause-specific, for {cause_name(result)}: {title}"
    return TextTable(title, rows, footnote)


def _columns(result: LinearResult, summary: Any) -> dict[str, list[str]]:
    """Each printed column's cells, under its heading."""
    columns = {"term": list(summary.term), "estimate": [*map(number, summary.estimate)]}
    if is_selective(result):
        return columns | _selective_columns(result, summary)
    refit = [*map(number, summary.refit)]
    if refit != columns["estimate"]:
        columns["refit"] = refit
    ratios = [_ratio_cell(row.step, row.refit, row.upper) for row in summary.itertuples()]
    if result.estimate.stderr is None:
        return columns | {"time ratio": ratios}
    columns["std. error"] = [*map(number, summary.stderr)]
    columns["time ratio (95% interval)"] = ratios
    columns["p"] = [*map(p_text, summary.p_value)]
    return columns | _shares(summary)


def _ratio_cell(step: float, estimate: float, upper: float = math.nan) -> str:
    text = ratio_text(step * estimate, step * (upper - estimate) / Z95)
    return f"{text} per {step_text(step)}" if text and step != 1 else text


def _selective_columns(result: LinearResult, summary: Any) -> dict[str, list[str]]:
    """A term that was not selected has a row only for its stability."""
    rows = list(summary.itertuples())
    is_quoted = [row.term != INTERCEPT_TERM and not math.isnan(row.refit) for row in rows]

    def cells(text: Callable[[Any], str]) -> list[str]:
        return [text(row) if shown else "" for row, shown in zip(rows, is_quoted, strict=True)]

    if basis_of(result) is None:
        return {"time ratio": cells(lambda row: _ratio_cell(row.step, row.estimate))} | _shares(
            summary
        )
    columns = {
        "full fit": cells(lambda row: number(row.full_estimate)),
        "time ratio (95% interval)": cells(
            lambda row: _ratio_cell(row.step, row.full_estimate, row.selective_upper)
        ),
        "q": cells(lambda row: p_text(row.q_value)),
    }
    return columns | _shares(summary)


def _shares(summary: Any) -> dict[str, list[str]]:
    headings = {"stability": "stability", "missing_information": "missing info."}
    return {
        heading: ["" if math.isnan(share) else f"{share:.0%}" for share in summary[name]]
        for name, heading in headings.items()
        if name in summary
    }


def _level_title(result: LinearResult, tau: float, lam: float, left_out: int) -> str:
    if not lam:
        return f"tau = {tau:g}, no {'selection' if has_ridge(result) else 'penalty'}"
    rule = result.record.options["lam"]
    if rule in ("bic", "aic") and PILOT in result.record.facts:  # a wide cohort
        rule = "cv"
    how = f" ({_RULES[rule]})" if rule in _RULES else ""
    terms = len(result.schema.terms)
    kept = f"{terms - left_out:,} of {counted(terms, 'term')}"
    if result.imputations or (result.record.options.get("share_selection") and result.several):
        return f"tau = {tau:g}: {kept} in the shared selection{how}"
    return f"tau = {tau:g}, lambda = {lam:.3g}{how}: {kept} selected"


def reading_guide(result: LinearResult) -> list[str]:
    horizon = result.record.options["horizon"]
    time = "survival time" if horizon is None else f"time lived up to {horizon:g}"
    guide = (
        f"In this accelerated failure time (AFT) model, a time ratio multiplies the {time} for "
        "each unit of its term, or for the step that it names: below 1 is shorter."
    )
    if result.competing is not None:
        guide = CAUSE_SPECIFIC
    if result.record.subjects is not None:
        guide += (
            " With start-stop rows, it compares subjects who would keep their covariates from time "
            "0 on; at any moment, the risk is that of the covariates then."
        )
    if categories := [f"{f.name}={f.levels[0]}" for f in result.schema.features if f.levels]:
        guide += f" Reference levels: {listing(categories, most=20)}."
    if result.schema.formula and any(factor.basis for factor in result.schema.formula.factors):
        guide += " A spline's columns mean little alone: read its joint test and its plot."
    if has_interactions(result):
        guide += (
            " The row of a term that is also in an interaction is its effect where the other "
            "factor is 0 or at its reference; contrast gives it at any other value."
        )
        if is_selective(result):
            guide += " That is so even if the interaction was not selected: the full fit holds it."
    if method := result.estimate.stderr_method:
        how = "robust (sandwich)" if method == "sandwich" else f"from the {method}"
        guide += f" Standard errors are {how}."
    return [guide, *(caveats(result) if method or is_selective(result) else [])]


def training_text(result: NeuralResult) -> str:
    history, best, _ = result.training
    options, seeds = result.record.options, result.network.seeds
    if isinstance(result.network, Ensemble):
        return (
            f"Trained {seeds} networks for {counted(len(history), 'epoch')} on the likelihood of "
            f"their hazards, each without one fold of the rows. Those folds kept epoch {best + 1}, "
            f"and gave the networks {float(result.network.share):.0%} of each curve and a linear "
            "model the rest. The expectiles are those of that curve."
        )
    how = "Trained" if seeds == 1 else f"Averaged {seeds} networks, trained"
    text = f"{how} for {counted(len(history), 'epoch')}"
    if not history or (score := history[best]["val_score"]) is None:
        kept = "the last weights were" if best == len(history) - 1 else f"epoch {best + 1} was"
        return f"{text}, without validation; {kept} kept."
    monitor = options.get("monitor", "val_score")
    by = "" if monitor == "val_score" else f" by {monitor}"
    name = result.censoring_method.score_name
    return f"{text}; epoch {best + 1} was kept{by} (validation {name} score {score:.4g})."


def _effect_parts(result: LinearResult) -> list[TextTable | str]:
    """Three levels or more share one table. Only a level's own can show a term's stability."""
    across = [*process_table(result), *comparison_table(result)]
    if len(result.levels) < _LEAST_IN_ONE_TABLE or not across:
        in_steps = result.record.within is not None or bool(across)
        return [*level_tables(result, in_steps=in_steps), *across]
    parts: list[TextTable | str] = [*process_findings(result, told=()), *across]
    if result.estimate.stability is not None:
        parts.append(level_tables(result, in_steps=True)[central_level(result.levels)])
    return parts


def _parts(result: Result) -> list[TextTable | str]:
    if isinstance(result, NeuralResult):
        return [training_text(result), *input_tables(result), *network_tables(result)]
    assert isinstance(result, LinearResult)
    return [
        *treatment_tables(result),
        *incidence_tables(result),
        *within_table(result),
        *_effect_parts(result),
        *([] if result.competing is None else _effect_parts(result.competing)),
        " ".join(reading_guide(result)),
        *performance_tables(result),
    ]


def as_text(result: Result) -> str:
    parts = ["\n".join(f"{name:<10} {fact}" for name, fact in cohort_facts(result).items())]
    parts += [wrapped(labelled(note)) for note in cautions(result.notes)]
    for part in _parts(result):
        if isinstance(part, str):
            parts.append(wrapped(part))
        else:
            lines = [part.title, aligned(part.rows), wrapped(part.footnote)]
            parts.append("\n".join(line for line in lines if line))
    return "\n\n".join(parts)


def _row(cells: list[str], tag: str) -> str:
    first = f'<th style="text-align:left">{escape(spaced(cells[0]))}</th>'
    return f"<tr>{first}{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells[1:])}</tr>"


def as_html(result: Result) -> str:
    facts = "".join(_row([name, fact], "td") for name, fact in cohort_facts(result).items())
    repeated = set(said_in_text(result)) - set(cautions(result.notes))
    parts = [
        f"<table>{facts}</table>",
        *(
            f"<p><b>{escape(labelled(note))}</b></p>"
            for note in result.notes
            if note not in repeated
        ),
    ]
    for part in _parts(result):
        if isinstance(part, TextTable):
            rows = _row(part.rows[0], "th") + "".join(_row(row, "td") for row in part.rows[1:])
            parts.append(f"<p><b>{escape(part.title)}</b></p><table>{rows}</table>")
        parts.append(f"<p>{escape(part if isinstance(part, str) else part.footnote)}</p>")
    return "\n".join(parts)
