"""A fit in words and tables, for the terminal and for the report."""

import math
import textwrap
from typing import TYPE_CHECKING, Any, NamedTuple

from .._errors import counted, listing
from ..censoring._weights import percent
from ..data._schema import INTERCEPT
from ._record import Record

if TYPE_CHECKING:
    from ._linear_fit import LinearFit
    from ._neural_fit import NeuralFit

_RULES = {"bic": "chosen by BIC", "cv": "chosen by cross-validation", "paper": "n^0.4"}


def wrapped(text: str) -> str:
    return textwrap.fill(text, 96, break_long_words=False, break_on_hyphens=False)


def aligned(rows: list[list[str]]) -> str:
    """Columns of text: the first to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    )


def cohort_facts(record: Record) -> dict[str, str]:
    origin, seen, options = record.origin, record.diagnostics, record.options
    rows = f"{seen.rows:,} used, {origin.dropped:,} dropped"
    events = f"{record.events:,} ({1 - record.events / seen.rows:.0%} censored)"
    if (marks := origin.schema.event_values) is not None:
        events += f"; event: {origin.schema.event} = {listing(marks)}"
        if censored := origin.schema.censored_values:
            events += f"; censored: {listing(censored, most=12)}"
    imputes = options["censoring"] == "impute"
    method = "Buckley-James imputation" if imputes else "inverse-probability weights"
    if options["horizon"] is not None:
        method += f", with times cut at {options['horizon']:g}"
    return {
        "Rows": rows
        + (f", {origin.held_out:,} held out for validation" if origin.held_out else ""),
        "Events": events,
        "Follow-up": f"covers {percent(seen.coverage)}% of the event-time distribution",
        "Censoring": method,
        "Weights": f"effective sample size {seen.effective_size:,.1f}, largest "
        f"{seen.max_weight:.2f}" + (" (not used by imputation)" if imputes else ""),
    }


def cohort_text(record: Record) -> str:
    return "\n".join(f"{name:<10} {fact}" for name, fact in cohort_facts(record).items())


class LevelTable(NamedTuple):
    title: str
    rows: list[list[str]]
    """The header first."""
    left_out: str


def _number(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.4g}"


def _ratio(row: Any) -> str:
    """With enough digits to tell the ratio from 1, for a feature in small units."""
    if row.term == INTERCEPT or math.isnan(row.refit):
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


def level_tables(fit: "LinearFit") -> list[LevelTable]:
    summary, rule, tables = fit.summary(), fit._record.options["lam"], []
    for tau, lam in zip(fit._levels, fit._estimate.lam.tolist(), strict=True):
        part = summary[summary.tau == tau]
        shown = (part.estimate != 0) | (part.term == INTERCEPT)
        rows = [["term", "estimate", "refit", "std. error", "time ratio (95% interval)", "p"]]
        row: Any
        for row in part[shown].itertuples():
            numbers = map(_number, (row.estimate, row.refit, row.stderr))
            rows.append([row.term, *numbers, _ratio(row), _p_value(row.p_value)])
        if "selection_frequency" in part:
            shares = ["" if math.isnan(f) else f"{f:.0%}" for f in part.selection_frequency[shown]]
            rows = [[*row, f] for row, f in zip(rows, ["selected in", *shares], strict=True)]
        if fit._estimate.stderr is None:
            rows = [[*row[:3], row[4].removesuffix(" (95% interval)")] for row in rows]
        left_out = list(part.term[~shown])
        title = f"tau = {tau:g}, no penalty"
        if lam:
            how = f" ({_RULES[rule]})" if rule in _RULES else ""
            kept = f"{len(fit.terms) - len(left_out):,} of {counted(len(fit.terms), 'term')}"
            title = f"tau = {tau:g}, lambda = {lam:.3g}{how}: {kept} selected"
        rest = f"Not selected: {listing(left_out, most=20)}." if left_out else ""
        tables.append(LevelTable(title, rows, rest))
    return tables


def reading_guide(fit: "LinearFit") -> list[str]:
    guide = (
        "A time ratio multiplies the survival time for each unit of its term: below 1 is shorter."
    )
    if categories := [f"{f.name}={f.levels[0]}" for f in fit._schema.features if f.levels]:
        guide += f" Reference levels: {listing(categories, most=20)}."
    if method := fit._estimate.stderr_method:
        guide += f" Standard errors are from the {method}."
    return [guide, *(fit._caveats if method else [])]


def coefficient_text(fit: "LinearFit") -> str:
    parts = [
        "\n".join(filter(None, [table.title, aligned(table.rows), wrapped(table.left_out)]))
        for table in level_tables(fit)
    ]
    return "\n\n".join([*parts, wrapped(" ".join(reading_guide(fit)))])


def training_text(fit: "NeuralFit") -> str:
    text = f"Trained for {counted(len(fit.history), 'epoch')}"
    if not fit.history or (score := fit.history[fit.best_epoch]["val_score"]) is None:
        return f"{text}, without validation; the last weights were kept."
    name = "Gehan" if fit._record.options["censoring"] == "impute" else "expectile"
    return f"{text}; epoch {fit.best_epoch + 1} was kept (validation {name} score {score:.4g})."
