"""A fit in words and tables, for the terminal and for the report."""

import math
from typing import Any, NamedTuple

from .._errors import counted, listing
from ..censoring._weights import percent
from ..data._schema import INTERCEPT_TERM
from ..results._coefficients import caveats, coefficient_table
from ..results._result import LinearResult, NeuralResult, Result
from ._layout import aligned, wrapped

_RULES = {"bic": "chosen by BIC", "cv": "chosen by cross-validation", "paper": "n^0.4"}


def cohort_facts(result: Result) -> dict[str, str]:
    record = result.record
    origin, seen, options = record.origin, record.diagnostics, record.options
    rows = f"{seen.rows:,} used, {origin.dropped:,} dropped"
    events = f"{record.events:,} ({1 - record.events / seen.rows:.0%} censored)"
    if (marks := origin.schema.event_values) is not None:
        events += f"; event: {origin.schema.event} = {listing(marks)}"
        if censored := origin.schema.censored_values:
            events += f"; censored: {listing(censored, most=12)}"
    method = result.method.title
    if options["horizon"] is not None:
        method += f", with times cut at {options['horizon']:g}"
    return {
        "Rows": rows
        + (f", {origin.held_out:,} held out for validation" if origin.held_out else ""),
        "Events": events,
        "Follow-up": f"covers {percent(seen.coverage)}% of the event-time distribution",
        "Censoring": method,
        **result.method.facts(seen),
    }


def cohort_text(result: Result) -> str:
    return "\n".join(f"{name:<10} {fact}" for name, fact in cohort_facts(result).items())


class LevelTable(NamedTuple):
    title: str
    rows: list[list[str]]
    """The header first."""
    left_out: str


def _number(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.4g}"


def _ratio(row: Any) -> str:
    """With enough digits to tell the ratio from 1, for a feature in small units."""
    if row.term == INTERCEPT_TERM or math.isnan(row.refit):
        return ""
    size = max(abs(row.refit), 0 if math.isnan(row.stderr) else row.stderr, 1e-9)
    form = f".{max(2, 1 - math.floor(math.log10(size)))}f" if size < 4 else ".3g"
    if math.isnan(row.stderr):
        return f"{row.time_ratio:{form}}"
    return (
        f"{row.time_ratio:{form}} ({row.time_ratio_lower:{form}} to {row.time_ratio_upper:{form}})"
    )


def _p_value(p: float) -> str:
    return "" if math.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


def level_tables(result: LinearResult) -> list[LevelTable]:
    summary, rule, tables = coefficient_table(result), result.record.options["lam"], []
    for tau, lam in zip(result.levels, result.estimate.lam.tolist(), strict=True):
        part = summary[summary.tau == tau]
        shown = (part.estimate != 0) | (part.term == INTERCEPT_TERM)
        rows = [["term", "estimate", "refit", "std. error", "time ratio (95% interval)", "p"]]
        row: Any
        for row in part[shown].itertuples():
            numbers = map(_number, (row.estimate, row.refit, row.stderr))
            rows.append([row.term, *numbers, _ratio(row), _p_value(row.p_value)])
        if "selection_frequency" in part:
            shares = ["" if math.isnan(f) else f"{f:.0%}" for f in part.selection_frequency[shown]]
            rows = [[*row, f] for row, f in zip(rows, ["selected in", *shares], strict=True)]
        if result.estimate.stderr is None:
            rows = [[*row[:3], row[4].removesuffix(" (95% interval)")] for row in rows]
        left_out = list(part.term[~shown])
        title = f"tau = {tau:g}, no penalty"
        if lam:
            how = f" ({_RULES[rule]})" if rule in _RULES else ""
            terms = len(result.schema.terms)
            kept = f"{terms - len(left_out):,} of {counted(terms, 'term')}"
            title = f"tau = {tau:g}, lambda = {lam:.3g}{how}: {kept} selected"
        rest = f"Not selected: {listing(left_out, most=20)}." if left_out else ""
        tables.append(LevelTable(title, rows, rest))
    return tables


def reading_guide(result: LinearResult) -> list[str]:
    guide = (
        "A time ratio multiplies the survival time for each unit of its term: below 1 is shorter."
    )
    if categories := [f"{f.name}={f.levels[0]}" for f in result.schema.features if f.levels]:
        guide += f" Reference levels: {listing(categories, most=20)}."
    if method := result.estimate.stderr_method:
        guide += f" Standard errors are from the {method}."
    return [guide, *(caveats(result) if method else [])]


def coefficient_text(result: LinearResult) -> str:
    parts = [
        "\n".join(filter(None, [table.title, aligned(table.rows), wrapped(table.left_out)]))
        for table in level_tables(result)
    ]
    return "\n\n".join([*parts, wrapped(" ".join(reading_guide(result)))])


def training_text(result: NeuralResult) -> str:
    history, best, _ = result.training
    text = f"Trained for {counted(len(history), 'epoch')}"
    if not history or (score := history[best]["val_score"]) is None:
        return f"{text}, without validation; the last weights were kept."
    name = result.method.score_name
    return f"{text}; epoch {best + 1} was kept (validation {name} score {score:.4g})."
