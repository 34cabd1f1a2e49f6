"""A fit in words and tables, for the terminal and for the report."""

import math
from statistics import NormalDist
from typing import Any, NamedTuple

from ..._errors import counted, listing
from ...censoring._weights import percent
from ...data._schema import INTERCEPT_TERM
from .._result import LinearResult, NeuralResult, Result
from ..analysis._coefficients import caveats, coefficient_table, has_ridge
from ..analysis._inference import Inference

_Z = NormalDist().inv_cdf(0.975)
_MOST_SHRUNK, _SHOWN_SHRUNK = 100, 20
_RULES = {
    "bic": "chosen by BIC",
    "aic": "chosen by AIC",
    "cv": "chosen by cross-validation",
    "paper": "n^0.4",
}


def cohort_facts(result: Result) -> dict[str, str]:
    record = result.record
    origin, seen, options = record.origin, record.diagnostics, record.options
    rows = f"{seen.rows:,} used, {origin.dropped:,} dropped"
    events = f"{record.events:,} ({1 - record.events / seen.rows:.0%} censored)"
    if (marks := origin.schema.event_values) is not None:
        events += f"; event: {origin.schema.event} = {listing(marks)}"
        if censored := origin.schema.censored_values:
            events += f"; censored: {listing(censored, most=12)}"
    elif origin.schema.event_flag is not None:
        events += f"; event: {origin.schema.event} = {origin.schema.event_flag}"
    if origin.held_out:
        rows += f", {origin.held_out:,} held out for validation"
    facts = {"Rows": rows, "Events": events}
    if (horizon := options["horizon"]) is None:
        facts["Follow-up"] = f"covers {percent(seen.coverage)}% of the event-time distribution"
    else:
        facts["Horizon"] = f"the fit is for min(T, {horizon:g}), and says nothing of later times"
    facts |= record.facts
    if record.concordance is not None:
        facts["Ranking"] = (
            f"concordance C = {record.concordance:.3f} on the fitted rows (0.5 is chance)"
        )
    return facts


class TextTable(NamedTuple):
    title: str
    rows: list[list[str]]
    """The header first."""
    footnote: str = ""


def number(value: float) -> str:
    return "" if math.isnan(value) else f"{value:.4g}"


def _ratio(row: Any) -> str:
    if row.term == INTERCEPT_TERM or math.isnan(row.refit):
        return ""
    return ratio_text(row.refit, row.stderr)


def ratio_text(estimate: float, stderr: float) -> str:
    """exp(estimate) and its 95% interval, with enough digits to tell it from 1."""
    if math.isnan(estimate):
        return ""
    size = max(abs(estimate), 0 if math.isnan(stderr) else stderr, 1e-9)
    form = f".{max(2, 1 - math.floor(math.log10(size)))}f" if size < 4 else ".3g"
    ratio, lower, upper = (
        math.exp(min(estimate + k * _Z * stderr, 700) if k else min(estimate, 700))
        for k in (0, -1, 1)
    )
    return f"{ratio:{form}}" + (
        "" if math.isnan(stderr) else f" ({lower:{form}} to {upper:{form}})"
    )


def p_text(p: float) -> str:
    return "" if math.isnan(p) else "<0.001" if p < 0.001 else f"{p:.3f}"


def _joint_tests(result: LinearResult, tau: float) -> list[str]:
    if result.estimate.covariance is None or len(result.schema.layout.effects) == len(
        result.schema.terms
    ):
        return []
    tests: Any = Inference(result).term_tests()
    tests = tests[(tests.tau == tau) & (tests.df > 1) & tests.p_value.notna()]
    found = [f"{row.term} {p_phrase(row.p_value)} ({row.df} df)" for row in tests.itertuples()]
    return [f"Joint tests: {'; '.join(found)}."] * bool(found)


def p_phrase(p: float) -> str:
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}"


def level_tables(result: LinearResult) -> list[TextTable]:
    summary, rule, tables = coefficient_table(result), result.record.options["lam"], []
    if rule in ("bic", "aic") and "Pilot" in result.record.facts:  # a wide cohort
        rule = "cv"
    for tau, lam in zip(result.levels, result.estimate.lam.tolist(), strict=True):
        part = summary[summary.tau == tau]
        shown = (part.estimate != 0) | (part.term == INTERCEPT_TERM)
        is_cut = "Ridge" in result.record.facts and int(shown.sum()) > _MOST_SHRUNK
        if is_cut:
            sizes = part.estimate.abs() * [math.inf, *result.estimate.scale.tolist()][-len(part) :]
            shown = sizes.rank(ascending=False, method="first") <= _SHOWN_SHRUNK + 1
        rows = [["term", "estimate", "refit", "std. error", "time ratio (95% interval)", "p"]]
        row: Any
        for row in part[shown].itertuples():
            numbers = map(number, (row.estimate, row.refit, row.stderr))
            rows.append([row.term, *numbers, _ratio(row), p_text(row.p_value)])
        if "selection_frequency" in part:
            shares = ["" if math.isnan(f) else f"{f:.0%}" for f in part.selection_frequency[shown]]
            rows = [[*row, f] for row, f in zip(rows, ["selected in", *shares], strict=True)]
        if result.estimate.stderr is None:
            rows = [[*row[:3], row[4].removesuffix(" (95% interval)")] for row in rows]
        left_out = list(part.term[~shown])
        title = f"tau = {tau:g}, no {'selection' if has_ridge(result) else 'penalty'}"
        if lam:
            how = f" ({_RULES[rule]})" if rule in _RULES else ""
            terms = len(result.schema.terms)
            kept = f"{terms - len(left_out):,} of {counted(terms, 'term')}"
            title = f"tau = {tau:g}, lambda = {lam:.3g}{how}: {kept} selected"
        rest = [f"Not selected: {listing(left_out, most=20)}."] * bool(left_out)
        if is_cut:
            rest = [
                "These are the largest for one standard deviation; the summary has all "
                f"{len(part) - 1:,}."
            ]
        tables.append(TextTable(title, rows, " ".join(rest + _joint_tests(result, tau))))
    return tables


def reading_guide(result: LinearResult) -> list[str]:
    horizon = result.record.options["horizon"]
    time = "survival time" if horizon is None else f"time lived up to {horizon:g}"
    guide = f"A time ratio multiplies the {time} for each unit of its term: below 1 is shorter."
    if categories := [f"{f.name}={f.levels[0]}" for f in result.schema.features if f.levels]:
        guide += f" Reference levels: {listing(categories, most=20)}."
    if result.schema.formula and any(factor.basis for factor in result.schema.formula.factors):
        guide += " A spline's columns mean little alone: read its joint test and its plot."
    if method := result.estimate.stderr_method:
        guide += f" Standard errors are from the {method}."
    return [guide, *(caveats(result) if method else [])]


def training_text(result: NeuralResult) -> str:
    history, best, _ = result.training
    options, seeds = result.record.options, result.network.seeds
    text = f"{'Trained' if seeds == 1 else f'Averaged {seeds} networks, trained'} for "
    text += counted(len(history), "epoch")
    if not history or (score := history[best]["val_score"]) is None:
        kept = "the last weights were" if best == len(history) - 1 else f"epoch {best + 1} was"
        return f"{text}, without validation; {kept} kept."
    monitor = options.get("monitor", "val_score")
    by = "" if monitor == "val_score" else f" by {monitor}"
    name = result.handling.score_name
    return f"{text}; epoch {best + 1} was kept{by} (validation {name} score {score:.4g})."
