"""The report's own sentences: its title, what the model holds, and the figures' captions."""

import numpy as np

from .._errors import counted, listing
from ..fits._result import LinearResult, Result
from ..fits.analysis._coefficients import basis_of, is_selective, quoted, quoted_within
from ..fits.text._numbers import ratio_text
from ..fits.text._phrases import joined_with_and, up_to
from ..fits.text._treatment import other_features
from ._forest import MOST_FOREST_TERMS, Row
from ._terms import (
    INTERACTION_MARK,
    is_in_interaction,
    level_index,
    refits,
    step_text,
    term_sizes,
    term_steps,
)
from ._treatment import is_extrapolated

_MOST_IN_TITLE, _MOST_LISTED = 3, 30


def title(result: Result) -> str:
    schema, treatment = result.schema, result.record.treatment
    if treatment is not None:
        return f"Survival by {treatment['feature']}"
    if schema.named and 0 < len(schema.columns) <= _MOST_IN_TITLE:
        features = joined_with_and(schema.columns)
    else:
        features = counted(len(schema.columns), "feature") if schema.columns else "its inputs"
    if result.competing is not None:
        return f"Competing risks in relation to {features}"
    if isinstance(result, LinearResult):
        return f"Survival in relation to {features}"
    return f"Survival predicted by a neural network from {features}"


def subtitle(result: Result) -> str:
    record = result.record
    text = f"{counted(record.diagnostics.rows, 'row')} with {counted(record.events, 'event')}"
    if record.origin.dropped:
        text += f"; {record.origin.dropped:,} more could not be used"
    return text


def model_facts(result: Result) -> dict[str, str]:
    """Which rows and features the model was given, and which terms each level kept."""
    schema = result.schema
    facts = {}
    if schema.where:
        conditions = [_condition(column, wanted) for column, wanted in schema.where.items()]
        facts["Only rows with"] = "; ".join(conditions)
    if schema.columns:
        facts["Features"] = listing(schema.columns, most=_MOST_LISTED)
    if schema.formula is not None:
        facts["Formula"] = schema.formula.text
    if isinstance(result, LinearResult) and is_penalised(result):
        for tau, refit in zip(result.levels, refits(result)[0], strict=True):
            kept = schema.layout.naming(np.flatnonzero(np.isfinite(refit)).tolist())
            name = f"Selected at τ = {tau:g}" if len(result.levels) > 1 else "Selected"
            facts[name] = listing(kept, most=_MOST_LISTED) or "none"
    return facts


def _condition(column: str, wanted: object) -> str:
    values = wanted if isinstance(wanted, list | tuple) else [wanted]
    return f"{column}: {listing(values, most=_MOST_LISTED)}"


def is_penalised(result: LinearResult) -> bool:
    return bool(result.estimate.lam.any())


def central_tau(result: LinearResult) -> str:
    return f"τ = {result.levels[level_index(result, None)]:g}"


def treatment_caption(result: LinearResult) -> str:
    treatment = result.record.treatment
    assert treatment is not None
    sentences = []
    if "observed" in treatment:
        sentences.append(
            "The thin steps are each group's Kaplan-Meier curve. They, the medians, the test and "
            "the numbers at risk are as observed, with no adjustment."
        )
    if other_features(result):
        sentences.append(
            "The thick curves are the whole cohort's survival if everyone had that value of "
            f"{treatment['feature']}, with their other features as they are. The findings and "
            "the adjusted tables are from these."
        )
        if "observed" in treatment:
            sentences.append("Their medians can therefore differ from those in the legend.")
    else:
        sentences.append("The thick curves have no other feature to adjust for.")
    if is_extrapolated(treatment):
        sentences.append("A dotted part is extrapolated, since too few are still followed.")
    return " ".join(sentences)


def forest_caption(result: LinearResult, rows: list[Row]) -> str:
    """What the rows are, and why a number here can differ from one elsewhere on the page."""
    level, within = level_index(result, None), result.record.within
    columns = [row.column for row in rows if row.column is not None]
    intervals = "" if basis_of(result) is None else ", with 95% intervals"
    sentences = [f"Time ratios at {central_tau(result)}{intervals}."]
    if within is not None:
        start = "Quote the squares, which" if result.record.treatment is None else "The squares"
        sentences.append(
            f"{start} are for the time lived {up_to(result, within['horizon'])}. "
            "The grey circles are for whole lifetimes, which follow-up does not cover."
        )
    sentences += _step_sentences(result, columns)
    if is_in_interaction(result, level)[columns].any():
        sentences.append(
            f"A term marked {INTERACTION_MARK} is also in an interaction, so its ratio holds only "
            "where the other factor is 0 or at its reference. The interaction's row multiplies it."
        )
    if (count := np.count_nonzero(term_sizes(result)[level])) > MOST_FOREST_TERMS:
        sentences.append(f"These are the {MOST_FOREST_TERMS} largest of {count:,} terms.")
    unselected = np.flatnonzero(np.isnan(refits(result)[0][level])).tolist()
    if unselected:
        names = listing(result.schema.layout.naming(unselected), most=10)
        sentences.append(f"Not selected, and so not estimated: {names}.")
    if result.record.treatment is not None:
        sentences.append(
            f"A ratio for {result.record.treatment['feature']} is the model's one-number summary. "
            "To compare the groups, quote the tables above."
        )
    return " ".join(sentences)


def _step_sentences(result: LinearResult, columns: list[int]) -> list[str]:
    """With the first measurement as an example, how a ratio for a step relates to that for 1."""
    steps, shown = term_steps(result), quoted_within(result) or quoted(result)
    refit, stderr = (values[level_index(result, None)] for values in shown.selected(result))
    measured = [j for j in columns if steps[j] != 1 and np.isfinite(refit[j])]
    if not measured:
        return []
    j = measured[0]
    # The standard error sets the digits, which are then those of the plot and the tables.
    per_step = ratio_text(refit[j] * steps[j], stderr[j] * steps[j]).split()[0]
    per_unit = ratio_text(refit[j], stderr[j]).split()[0]
    return [
        "A measurement is drawn for one standard deviation, as its label says, while the "
        f"sentences and tables are for one unit: for {result.schema.terms[j]}, "
        f"{per_step} per {step_text(steps[j])} is the same effect as "
        f"{per_unit} per unit."
    ]


def selection_text(result: LinearResult) -> str:
    """Which estimate each part of the page uses, where a penalty makes them differ."""
    if not is_penalised(result):
        return ""
    source = "a refit of the selected terms without it"
    if is_selective(result) and basis_of(result) is not None:
        source = "the fit of all the candidates, and its interval allows for the selection"
    text = (
        f"A penalty selected the terms. Every time ratio on this page is from {source}. Predicted "
        "times, and so the concordance and the groups by predicted risk, use the selected model."
    )
    if result.handling.fits_law:
        chosen = "the terms that any level selected" if len(result.levels) > 1 else "those terms"
        text += (
            " The model's survival curves are from a distribution of survival times (the law), "
            f"fitted again on {chosen}."
        )
    return text


def path_caption(result: LinearResult) -> str:
    text = (
        f"The λ path at {central_tau(result)}: terms enter as the penalty falls. These are "
        "penalised log time ratios, for one standard deviation of a measurement."
    )
    if is_penalised(result):
        text += (
            " At the chosen λ they are the tables' estimates times that standard deviation, and "
            "not the fit that gives the time ratios."
        )
    else:
        text += " This fit has no penalty, so it lies beyond the right end."
    return f"{text} The largest selected terms are in colour; dashed lines are approximate."
