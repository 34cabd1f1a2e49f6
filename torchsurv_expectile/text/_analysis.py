"""The tables that follow the coefficients: within follow-up, between levels, and held out."""

import math
from typing import Any

from .._errors import listing
from .._intervals import Z95
from ..censoring._expectile import central_level
from ..linear._method import TAIL
from ..results._record import left_at_each_point
from ..results._result import LinearResult, NeuralResult
from ..results.analysis._coefficients import p_name, quoted, quoted_within
from ..results.analysis._inference import (
    assumed_notes,
    capped_notes,
    has_tests,
    level_differences,
    valid_p,
)
from ._numbers import TextTable, or_nan, p_phrase, p_text, ratio_text
from ._ratios import ratio_of, ratios_sentence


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
    numbers = (part[k] for part in (*known.selected(result), *quoted(result).selected(result)))
    for term, estimate, stderr, *whole in zip(result.schema.terms, *numbers, strict=True):
        if not math.isnan(estimate):
            rows.append([term, ratio_text(estimate, stderr), ratio_text(*whole)])
    footnote = (
        f"{result.record.facts.get(TAIL, 'Many event times lie beyond follow-up')}. The "
        "extrapolated ratios are for whole lifetimes, so they rest on the tail of the fitted "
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
    title = f"Time ratios within follow-up and beyond it, at tau = {tau:g}"
    return [TextTable(title, rows, footnote)] if len(rows) > 1 else []


def compared_levels(result: LinearResult) -> Any:
    """Between the lowest and the highest level, with the valid ``p`` and ``effect_p``; or None."""
    if len(result.levels) == 1 or not (
        result.censoring_method.compares_levels and has_tests(result)
    ):
        return None
    table = level_differences(result, None, None, 0.95).dropna(subset="difference")
    return (
        table.assign(p=valid_p(table), effect_p=valid_p(table, "effect_")) if len(table) else None
    )


def comparison_table(result: LinearResult) -> list[TextTable]:
    table, name = compared_levels(result), p_name(result)
    if table is None:
        return []
    low, high = table.attrs["tau"]
    rows = [["term", f"at {low:g}", f"at {high:g}", "their ratio (95% interval)", name]]
    for row in table.itertuples():
        difference = ratio_text(row.difference, (row.upper - row.difference) / Z95)
        rows.append(
            [row.term, ratio_text(row.low), ratio_text(row.high), difference, p_text(row.p)]
        )

    footnotes = []
    with_several = table[table.duplicated("effect")].drop_duplicates("effect")
    tested = with_several.dropna(subset="effect_p").itertuples()
    if joint := [f"{row.effect} {p_phrase(row.effect_p, name)}" for row in tested]:
        footnotes.append(f"Joint tests: {'; '.join(joint)}.")
    footnotes.append(
        f"{ratios_sentence(result, None)} Their ratio is above 1 where a term widens the spread of "
        "log times, and below 1 where it narrows it. Each level depends on every subject."
    )
    uncompared = {result.schema.terms[j] for j in result.record.uncompared or ()}
    if withheld := [term for term in table.term if term in uncompared]:
        footnotes.append(f"The events are too few for an interval for {listing(withheld)}.")
    footnotes += capped_notes(result) + assumed_notes(result)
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
        rows.append([label, *(f"{or_nan(scores[key + name]):.3f}" for key in models.values())])
    footnote = "These rows chose the epoch, so they flatter the network a little."
    return [TextTable("On the validation rows", rows, footnote)]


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
