"""The tables that follow the coefficients: within follow-up, between levels, and held out."""

import math
from typing import Any

import numpy as np

from .._errors import listing
from .._intervals import Z95
from ..censoring._expectile import central_level
from ..nn._columns import MOST_FLAGGED
from ..nn._ensemble import Ensemble
from ..results._record import left_at_each_point
from ..results._result import LinearResult, NeuralResult
from ..results.analysis._coefficients import p_name, quoted, quoted_within, within_result
from ..results.analysis._inference import (
    assumed_notes,
    has_tests,
    joint_tests,
    level_differences,
    valid_p,
)
from ._numbers import TextTable, or_nan, p_phrase, p_text, ratio_text
from ._ratios import ratio_of, ratios_sentence
from ._terms import INTERACTION_SENTENCE, is_in_interaction, is_plain, term_label, term_steps


def score_rows(scores: dict[str, Any]) -> list[list[str]]:
    def shown(value: float | None) -> str:
        return f"{value:,}" if isinstance(value, int) else f"{or_nan(value):.4f}"

    return [[name, shown(value)] for name, value in scores.items()]


def within_table(result: LinearResult) -> list[TextTable]:
    """Each effect up to a time within follow-up, beside the one that rests on the model's tail."""
    within, known = result.record.within, quoted_within(result)
    if within is None or known is None:
        return []
    k, horizon = central_level(result.levels), within["horizon"]
    tau = result.levels[k]
    rows = [["term", f"up to {horizon:g} (95% interval)", "extrapolated (95% interval)"]]
    numbers = [part[k] for part in (*known.selected(result), *quoted(result).selected(result))]
    steps, is_marked = term_steps(result, rounded=True), is_in_interaction(result, k)
    shown = np.flatnonzero(np.isfinite(numbers[0]) & is_plain(result))
    for j in shown:
        estimate, stderr, *whole = (steps[j] * part[j] for part in numbers)
        label = term_label(result.schema.terms[j], steps[j], is_marked[j])
        rows.append([label, ratio_text(estimate, stderr), ratio_text(*whole)])
    footnote = (
        "The extrapolated ratios are for whole lifetimes, so they rest on the tail of the fitted "
        f"distribution, which the data cannot check. They are of {ratio_of(result, tau)}, and "
        f"those up to time {horizon:g} are of {ratio_of(result, tau, horizon)}."
    )
    if result.record.options["treatment"] is None:
        footnote += f" Quote those up to time {horizon:g}."
    if within["rows"] is not None:
        footnote += (
            f" The former are from a sample of {within['rows']:,} rows; horizon={horizon:g} gives "
            "them from all."
        )
    sentences = [footnote, *[INTERACTION_SENTENCE] * bool(is_marked[shown].any())]
    if (followed := within_result(result)) is not None:
        sentences += joint_test_sentences(followed, tau, f", up to time {horizon:g}")
    title = f"Time ratios within follow-up and beyond it, at tau = {tau:g}"
    return [TextTable(title, rows, " ".join(sentences))] if np.isfinite(numbers[0]).any() else []


def joint_test_sentences(result: LinearResult, tau: float, scope: str = "") -> list[str]:
    """Of the effects with several columns, and with interactions of each covariate as a whole."""
    schema = result.schema
    if not has_tests(result):
        return []
    if len(schema.layout.effects) == len(schema.terms) and not has_interactions(result):
        return []
    terms: Any = joint_tests(result, "term")
    lists = {"Joint tests": terms[terms.df > 1]}
    if has_interactions(result):
        features = joint_tests(result, "feature").rename(columns={"feature": "term"})
        crossed = [effect.name for effect in schema.layout.effects if effect.margins]
        lists = {
            "Each covariate with all its terms": features,
            "Joint tests": terms[terms.term.isin(crossed) & (terms.df > 1)],
        }
    sentences = []
    for heading, tests in lists.items():
        is_shown = (tests.tau == tau) & (tests.df > 0) & valid_p(tests).notna()
        tests = tests.assign(p=valid_p(tests), df=tests.get("full_df", tests.df))
        phrases = [
            f"{test.term} {p_phrase(test.p, p_name(result))} ({test.df} df)"
            for test in tests[is_shown].itertuples()
        ]
        if phrases:
            sentences.append(f"{heading}{scope}: {'; '.join(phrases)}.")
    return sentences


def has_interactions(result: LinearResult) -> bool:
    formula = result.schema.formula
    return formula is not None and any(len(term) > 1 for term in formula.terms)


def comparison_table(result: LinearResult) -> list[TextTable]:
    """For two levels without a horizon, the ratio of their time ratios."""
    is_plain_pair = len(result.levels) == 2 and result.record.options["horizon"] is None
    if not (is_plain_pair and result.censoring_method.compares_levels and has_tests(result)):
        return []
    table: Any = level_differences(result, None, None, 0.95)
    table = table.assign(step=term_steps(result, rounded=True))[is_plain(result)]
    if (table := table.dropna(subset="difference")).empty:
        return []
    low, high = table.attrs["tau"]
    rows = [["term", f"at {low:g}", f"at {high:g}", "their ratio (95% interval)"]]
    for row in table.itertuples():
        ends = (ratio_text(row.step * end) for end in (row.low, row.high))
        stderr = (row.upper - row.difference) / Z95
        difference = ratio_text(row.step * row.difference, row.step * stderr)
        rows.append([term_label(row.term, row.step, False), *ends, difference])

    footnotes = []
    footnotes.append(
        f"{ratios_sentence(result, None)} Their ratio is above 1 where a term widens the spread of "
        "log times, and below 1 where it narrows it. Each level depends on every subject."
    )
    uncompared = {result.schema.terms[j] for j in result.record.uncompared or ()}
    if withheld := [term for term in table.term if term in uncompared]:
        footnotes.append(f"The events are too few for an interval for {listing(withheld)}.")
    footnotes += assumed_notes(result)
    title = f"Time ratios at tau = {low:g}, which leans more on early events, and at {high:g}"
    return [TextTable(title, rows, " ".join(footnotes))]


def performance_tables(result: LinearResult) -> list[TextTable]:
    record = result.record
    tables = [] if record.performance is None else [_cross_validation(record.performance)]
    if record.validation is not None:
        rows = [["score", "held out"], *score_rows(record.validation)]
        tables.append(TextTable("Validation", rows))
    return tables


def _cross_validation(performance: dict[str, Any]) -> TextTable:
    scores = {name: or_nan(score) for name, score in performance["scores"].items()}
    brier, without = "integrated_brier_score", "integrated_brier_score_without_features"
    rows = [
        ["score", "held out", "without covariates"],
        ["concordance", f"{scores['concordance']:.3f}", "0.500"],
        ["Brier score", f"{scores[brier]:.3f}", f"{scores[without]:.3f}"],
        ["calibration error", f"{scores['calibration_error']:.3f}", ""],
    ]
    if intervals := performance.get("intervals"):  # an earlier format has none
        rows[0][1] += " (95% interval)"
        for row, name in zip(rows[1:], ("concordance", brier), strict=False):
            lower, upper = (or_nan(intervals[name][end]) for end in ("lower", "upper"))
            row[1] += f" ({lower:.3f} to {upper:.3f})"
    footnote = (
        f"The whole fit was repeated in each fold. The Brier score is the mean from time "
        f"{scores['first_time']:.4g} to {scores['last_time']:.4g}, and lower is better. The "
        f"calibration error is the mean gap in survival at {scores['at_time']:.4g}."
    )
    return TextTable(f"Cross-validation in {scores['folds']} folds", rows, footnote)


def input_tables(result: NeuralResult) -> list[TextTable]:
    """The points of a selection at which inputs left, and the one that was chosen."""
    selection = result.record.selection
    if selection is None:
        return []
    rows = [["lambda", "inputs", "held-out score", "", "left"]]
    for k, left in enumerate(left_at_each_point(selection)):
        if left or k == selection["chosen"]:
            numbers = f"{selection['lam'][k]:.3g}", f"{selection['inputs'][k]:,}"
            mark = "chosen" if k == selection["chosen"] else "pilot" * (selection["stage"][k] == 1)
            rows.append([*numbers, f"{selection['score'][k]:.4f}", mark, listing(left, most=3)])
    selected = result.schema.columns
    title = f"Selected {len(selected):,} of {len(selected) + len(result.schema.unused):,} features"
    is_augmented = result.censoring_method.is_augmented
    score = "augmented loss, on a log scale," if is_augmented else "negative log likelihood"
    footnote = (
        f"The network uses {listing(selected, most=30) if selected else 'none'}. The last to leave "
        f"matter most. The score is the {score} of the small network that selects, and lower is "
        "better."
    )
    return [TextTable(title, rows, footnote)]


def network_tables(result: NeuralResult) -> list[TextTable]:
    """Its scores on the validation rows, beside those of a linear fit if it has them."""
    scores = result.record.validation
    if scores is None:
        return []
    models = {"network": ""} | ({"linear fit": "linear_"} if "linear_concordance" in scores else {})
    rows = [["score", *models]]
    for label, name in (("concordance", "concordance"), ("Brier score", "integrated_brier_score")):
        if scores[name] is not None:
            rows.append([label, *(f"{or_nan(scores[key + name]):.3f}" for key in models.values())])
    title, is_ensemble = "On the validation rows", isinstance(result.network, Ensemble)
    footnote = "These rows chose the epoch, so they flatter the network a little."
    if is_ensemble and result.record.origin.held_out:
        footnote = "These rows played no part in the fit."
    elif is_ensemble:
        title = "On the held-out folds"
        footnote = (
            "These same folds chose the epoch and the weights, which flatters the network a "
            "little. But each row is scored with one member, and new rows get the mean of all. "
            "For rows that play no part in the fit, set val_fraction."
        )
    many = [f.name for f in result.schema.features if len(f.levels or ()) > MOST_FLAGGED]
    if many and is_ensemble:
        footnote += f" The linear fit lacks {listing(many, most=3)}, for the number of levels."
    return [TextTable(title, rows, footnote)]


_METRICS = {
    "auc": "AUC",
    "brier": "Brier score",
    "brier_without_features": "Brier score without covariates",
    "observed_expected": "observed / expected",
    "calibration_slope": "calibration slope",
}


def validation_text(table: Any) -> TextTable:
    """The frame that ``validate`` gives as text, with 95% intervals."""

    def shown(value: float, lower: float, upper: float) -> str:
        limits = "" if math.isnan(lower) else f" ({lower:.3f} to {upper:.3f})"
        return "" if math.isnan(value) else f"{value:.3f}{limits}"

    rows = [["score", "time", "estimate (95% interval)"]]
    is_compared = "reference" in table
    if is_compared:
        rows[0] += ["other fit", "difference (95% interval)", "p"]
    for row in table.itertuples():
        time = "" if math.isnan(row.time) else f"{row.time:g}"
        rows.append(
            [_METRICS.get(row.metric, row.metric), time, shown(row.estimate, row.lower, row.upper)]
        )
        if is_compared:
            difference = shown(row.difference, row.difference_lower, row.difference_upper)
            rows[-1] += [shown(row.reference, math.nan, math.nan), difference, p_text(row.p_value)]
    footnote = (
        "For the concordance and the AUC, 0.5 is chance. A lower Brier score is better. Observed / "
        "expected is above 1 if the risks are too low, and the slope is below 1 if they are too "
        "extreme."
    )
    return TextTable("", rows, footnote)
