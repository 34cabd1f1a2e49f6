"""The tables that follow the coefficients, and the findings in sentences."""

import math
from typing import Any

from ...censoring._levels import central_level
from .._result import LinearResult
from ..analysis._coefficients import coefficient_table, has_ridge
from ..analysis._inference import Inference, capped_notes
from ._summary import TextTable, p_phrase, p_text, ratio_text

_MOST_FINDINGS = 6


def score_rows(found: dict[str, Any]) -> list[list[str]]:
    def shown(value: float | None) -> str:
        return (
            f"{value:,}"
            if isinstance(value, int)
            else f"{math.nan if value is None else value:.4f}"
        )

    return [[name, shown(value)] for name, value in found.items()]


def _differences(result: LinearResult) -> Any:
    """Between the lowest and the highest level, for the terms that both have; or None."""
    if (
        len(result.levels) < 2
        or result.estimate.covariance is None
        or not result.handling.compares_levels
    ):
        return None
    table = Inference(result).level_differences(None, None, 0.95)
    return table if table.difference.notna().any() else None


def comparison_table(result: LinearResult) -> list[TextTable]:
    if (table := _differences(result)) is None:
        return []
    low, high = table.attrs["tau"]
    rows = [["term", f"at {low:g}", f"at {high:g}", "their ratio (95% interval)", "p"]]
    for row in table.dropna(subset="difference").itertuples():
        ratios = (ratio_text(value, math.nan) for value in (row.low, row.high))
        rows.append(
            [row.term, *ratios, ratio_text(row.difference, row.stderr), p_text(row.p_value)]
        )
    whole = (
        table[table.duplicated("effect")].drop_duplicates("effect").dropna(subset="effect_p_value")
    )
    joint = "; ".join(f"{row.effect} {p_phrase(row.effect_p_value)}" for row in whole.itertuples())
    footnote = (
        f"Joint tests: {joint}. "
        * bool(joint)
        + "Their ratio is above 1 where a term's time ratio "
        "is higher among long survivors, and below 1 where it is higher among short ones."
    )
    footnote = " ".join([footnote, *capped_notes(result)])
    return [
        TextTable(
            f"Time ratios of short (tau = {low:g}) and long (tau = {high:g}) survivors",
            rows,
            footnote,
        )
    ]


def _interval(means: dict[str, list[Any]], k: int, name: str, prefix: str) -> str:
    value, lower, upper = (means[key][k] for key in (name, f"{prefix}lower", f"{prefix}upper"))
    if value is None:
        return ""
    digits = max(0, 3 - math.floor(math.log10(means["restricted_mean"][0] or 1)))
    return f"{value:,.{digits}f}" + (
        "" if lower is None else f" ({lower:,.{digits}f} to {upper:,.{digits}f})"
    )


def group_label(treatment: dict[str, Any], k: int) -> str:
    value = treatment["values"][k]
    return f"{treatment['feature']}={value if isinstance(value, str) else f'{value:g}'}"


def treatment_table(result: LinearResult) -> list[TextTable]:
    if (found := result.record.treatment) is None:
        return []
    rows = [["if everyone had", "mean (95% interval)", "difference (95% interval)", "p"]]
    means = found["means"]
    for k, p in enumerate(means["p_value"]):
        cells = (
            _interval(means, k, "restricted_mean", ""),
            _interval(means, k, "difference", "difference_"),
        )
        rows.append([group_label(found, k), *cells, "" if p is None else p_text(p)])
    if not any(p is not None for p in means["p_value"]):
        rows = [[cell.removesuffix(" (95% interval)") for cell in row[:3]] for row in rows]
    return [
        TextTable(
            f"Mean time lived up to {found['horizon']:g}, adjusted for the other features", rows
        )
    ]


def performance_tables(result: LinearResult) -> list[TextTable]:
    tables, record = [], result.record
    if record.performance is not None:
        found = {k: math.nan if v is None else v for k, v in record.performance["scores"].items()}
        rows = [
            ["score", "held out", "without features"],
            ["concordance", f"{found['concordance']:.3f}", "0.500"],
            [
                "Brier score",
                *(
                    f"{found[f'integrated_brier_score{end}']:.3f}"
                    for end in ("", "_without_features")
                ),
            ],
            ["calibration error", f"{found['calibration_error']:.3f}", ""],
        ]
        footnote = (
            f"The whole fit was repeated in each fold. The Brier score is the mean from time "
            f"{found['first_time']:.4g} to {found['last_time']:.4g}, and lower is better. The "
            f"calibration error is the mean gap in survival at {found['at_time']:.4g}."
        )
        tables.append(TextTable(f"Cross-validation in {found['folds']} folds", rows, footnote))
    if record.validation is not None:
        tables.append(
            TextTable("Validation", [["score", "held out"], *score_rows(record.validation)])
        )
    return tables


def findings(result: LinearResult) -> list[str]:
    """The treatment, the clearest effects at the central level, and those that differ by level."""
    found = []
    if (treatment := result.record.treatment) is not None:
        for k in range(1, len(treatment["values"])):
            gain = _interval(treatment["means"], k, "difference", "difference_")
            found.append(
                f"With {group_label(treatment, k)} instead of {group_label(treatment, 0)}, "
                f"the mean time lived up to {treatment['horizon']:g} changes by {gain}."
            )
    if result.estimate.covariance is None or has_ridge(result):
        return [*found, "This fit has no valid tests, so read its time ratios as predictions only."]
    found += _effects(result) or ["No effect has p below 0.05."]
    if (table := _differences(result)) is not None and not capped_notes(result):
        clear = table[table.effect_p_value < 0.05].sort_values("p_value").drop_duplicates("effect")
        for row in clear.head(_MOST_FINDINGS).itertuples():
            low, high = (ratio_text(value, math.nan) for value in (row.low, row.high))
            sizes = f": {row.term} has a time ratio of {low} among the short, {high} among the long"
            found.append(
                f"The effect of {row.effect} differs between short and long survivors "
                f"({p_phrase(row.effect_p_value)}){'' if '[' in row.term else sizes}."
            )
        if clear.empty:
            found.append("No effect clearly differs between short and long survivors.")
    return found


def _effects(result: LinearResult) -> list[str]:
    tau = result.levels[central_level(result.levels)]
    tests: Any = Inference(result).term_tests()
    clear = tests[(tests.tau == tau) & (tests.p_value < 0.05)].sort_values("p_value")
    summary: Any = coefficient_table(result).query("tau == @tau").set_index("term")
    layout, found = result.schema.layout, []
    effects = {effect.name: effect for effect in layout.effects}
    inside = {layout.effects[k].name for effect in layout.effects for k in effect.margins}
    for test in clear.head(_MOST_FINDINGS).itertuples():
        effect = effects[test.term]
        if len(effect.columns) > 1 or effect.margins or effect.name in inside:
            found.append(f"Survival depends on {test.term} ({p_phrase(test.p_value)}).")
            continue
        row = summary.loc[name := layout.names[effect.columns[0]]]
        subject = name if effect.levels else f"Each unit more of {name}"
        found.append(
            f"{subject} goes with {'longer' if row.refit > 0 else 'shorter'} survival: time ratio "
            f"{ratio_text(row.refit, row.stderr)}, {p_phrase(test.p_value)}."
        )
    more = len(clear) - _MOST_FINDINGS
    return found + [f"{more} more have p below 0.05; see the table."] * (more > 0)
