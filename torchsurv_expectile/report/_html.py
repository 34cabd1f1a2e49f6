"""One self-contained HTML page about a fit, and what it shares with the page on a validation."""

import base64
import io
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from .._errors import Caution, FitWarning, cautions, code_of, counted, listing, notes_among, warn
from .._version import __version__
from ..models._fit import result_of
from ..models._linear_fit import LinearFit
from ..models._neural_fit import NeuralFit
from ..results._result import LinearResult, Result
from ..results.analysis._coefficients import basis_of, is_selective, within_result
from ..results.storage._files import check_file, replacing
from ..text._analysis import (
    comparison_table,
    input_tables,
    network_tables,
    performance_tables,
    within_table,
)
from ..text._findings import findings, up_to
from ..text._layout import joined_with_and, spaced
from ..text._numbers import TextTable, p_text
from ..text._process import process_table, shown_effects
from ..text._ratios import ratio_of
from ..text._summary import cohort_facts, level_tables, reading_guide, said_in_text, training_text
from ..text._terms import INTERACTION_SENTENCE, is_in_interaction, splines, term_steps
from ..text._treatment import (
    CAUSE_SPECIFIC,
    baseline_table,
    incidence_tables,
    observed_table,
    other_features,
    treatment_tables,
)
from ._forest import (
    MOST_FOREST_TERMS,
    Row,
    forest_rows,
    forest_size,
    level_index,
    plot_report_forest,
    refits,
    term_sizes,
)
from ._plots import plot_history, plot_path, plot_spline, plot_stability, stability_size
from ._process import draw_process, process_caption
from ._survival import (
    checked_panels,
    estimate_name,
    is_extrapolated,
    panel_size,
    plot_calibration,
    plot_check,
    plot_risk_groups,
    plot_treatment,
    treatment_size,
)

_MOST_PANELS, _MOST_CHECK_PLOTS = 15, 2
_SMALL = (3.6, 2.7)
# The other facts are about the method, and go with the technical details.
_COHORT_FACTS = ("Rows", "Events", "Follow-up", "Horizon", "Design")
_MOST_IN_TITLE, _MOST_LISTED = 3, 30


def image(plot: Callable[..., Any], *args: Any, size: tuple[float, float]) -> str:
    figure = Figure(figsize=size, layout="constrained")
    return _drawn(figure, lambda: plot(*args, ax=figure.subplots()))


def _drawn(figure: Figure, draw: Callable[[], Any]) -> str:
    out = io.BytesIO()
    with warnings.catch_warnings():
        # A note says so once, where matplotlib would for every character.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        draw()
        figure.savefig(out, format="png", dpi=150, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(out.getvalue()).decode()


def _readable(value: Any) -> Any:
    return spaced(value) if isinstance(value, str) and not hasattr(value, "__html__") else value


def filled(template: str, **parts: Any) -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, ""), autoescape=True, finalize=_readable
    )
    return templates.get_template(template).render(version=__version__, **parts)


def _treatment_part(fit: LinearFit) -> dict[str, Any] | None:
    result = result_of(fit)
    treatment = result.record.treatment
    if treatment is None:
        return None
    return {
        "feature": treatment["feature"],
        "baseline": baseline_table(result),
        "figure": image(plot_treatment, fit, size=treatment_size(treatment)),
        "caption": _treatment_caption(result),
        "tables": observed_table(result) + treatment_tables(result),
    }


def _effects_part(fit: LinearFit) -> dict[str, Any]:
    """The central level's forest, and the curves of the splines that it selected."""
    result = result_of(fit)
    level = level_index(result, None)
    rows = forest_rows(result, level, term_steps(result, rounded=True))
    size = forest_size(rows, is_paired=result.record.within is not None)
    followed = within_result(result)
    curved = fit if followed is None else LinearFit(followed)
    is_selected = np.isfinite(refits(result)[0][level])
    is_marked = is_in_interaction(result, level)
    selected = {
        feature: columns
        for feature, (_, columns) in splines(result).items()
        if is_selected[columns].any()
    }
    return {
        "forest": fit.terms and image(plot_report_forest, fit, size=size),
        "width": size[0],
        "caption": _forest_caption(result, rows),
        "within": within_table(result),
        "stability": result.estimate.stability is not None
        and image(plot_stability, fit, size=stability_size(result)),
        "splines": [image(plot_spline, curved, feature, size=_SMALL) for feature in selected],
        "ratios": ratio_of(followed or result, result.levels[level]),
        "is_extrapolated": result.record.within is not None and followed is None,
        "crossed": [feature for feature, columns in selected.items() if is_marked[columns].any()],
    }


def _levels_part(fit: LinearFit) -> dict[str, Any] | None:
    result = result_of(fit)
    if len(result.levels) == 1:
        return None
    tables = process_table(result) + comparison_table(result)
    if not (effects := shown_effects(result, _MOST_PANELS)):
        return {"tables": tables}
    figure = Figure(layout="constrained")
    return {
        "figure": _drawn(figure, lambda: draw_process(figure, result, effects)),
        "width": figure.get_figwidth(),
        "caption": process_caption(result),
        "tables": tables,
    }


def _points(gap: float | None) -> str:
    return "" if gap is None else f"{100 * gap:.1f}"


def _causes_part(fit: LinearFit | NeuralFit) -> dict[str, Any] | None:
    """Both causes against Aalen-Johansen curves, and the other one's coefficients."""
    competitor = fit.competing
    if competitor is None:
        return None
    arms = []
    for cause in (fit, competitor):
        if (found := result_of(cause).record.incidences) is not None:
            arms.append(image(plot_treatment, cause, size=panel_size(found["panel"])))
    size = panel_size(result_of(competitor).record.risk_groups)
    return {
        "arms": arms,
        "tables": incidence_tables(result_of(fit)),
        "meaning": CAUSE_SPECIFIC,
        "groups": image(plot_risk_groups, competitor, size=size),
        "coefficients": level_tables(result_of(competitor), in_steps=True)
        if isinstance(competitor, LinearFit)
        else [],
    }


def _checks_part(fit: LinearFit | NeuralFit) -> dict[str, Any] | None:
    checks = result_of(fit).record.checks
    if not checks:
        return None
    rows = [["covariate", "largest gap (points)", "p"]]
    rows += [[c["feature"], _points(c["gap"]), p_text(c["p_value"])] for c in checks]
    worst = list(checked_panels(fit).items())[:_MOST_CHECK_PLOTS]
    return {
        "table": TextTable("", rows),
        "figures": {
            feature: image(plot_check, fit, feature, size=panel_size(panel))
            for feature, panel in worst
        },
    }


def _linear_parts(fit: LinearFit) -> dict[str, Any]:
    result = result_of(fit)
    return {
        "findings": findings(result),
        "treatment": _treatment_part(fit),
        "effects": _effects_part(fit),
        "levels": _levels_part(fit),
        "central": _central_tau(result),
        "is_extrapolated": result.record.within is not None,
        "is_selective": is_selective(result) and basis_of(result) is not None,
        "selection": _selection_text(result),
        "performance": performance_tables(result),
        "calibration": image(plot_calibration, fit, size=(3.6, 3.4)),
        "coefficients": level_tables(result, in_steps=True),
        "guide": reading_guide(result),
        "path": fit.paths and image(plot_path, fit, size=(7.2, 3.6)),
        "path_caption": _path_caption(result),
        "checks": _checks_part(fit),
    }


def _neural_parts(fit: NeuralFit) -> dict[str, Any]:
    return {
        "training": training_text(result_of(fit)),
        "history": image(plot_history, fit, size=(5.4, 3.0)),
        "performance": network_tables(result_of(fit)),
        "inputs": input_tables(result_of(fit)),
        "inputs_plot": result_of(fit).record.selection and image(plot_path, fit, size=(7.2, 3.6)),
        "checks": _checks_part(fit),
    }


def render(fit: LinearFit | NeuralFit) -> str:
    """The page: the answer, then the clinical part, then the technical details."""
    result = result_of(fit)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        parts = _linear_parts(fit) if isinstance(fit, LinearFit) else _neural_parts(fit)
        parts["causes"] = _causes_part(fit)
        groups = image(plot_risk_groups, fit, size=panel_size(result.record.risk_groups))
    font_notes = [note for note in notes_among(caught) if code_of(note) == "missing_font"][:1]
    warn(*font_notes)
    method = cohort_facts(result)
    cohort = {name: method.pop(name) for name in _COHORT_FACTS if name in method}
    ranking = method.pop("Ranking", None)
    urgent = cautions(fit.notes)
    return filled(
        "report.html",
        is_linear=isinstance(fit, LinearFit),
        title=title(result),
        subtitle=subtitle(result),
        taus=[f"{tau:g}" for tau in sorted(result.levels)],
        cohort=cohort | _model_facts(result),
        method=method,
        ranking=ranking,
        cautions=urgent,
        notes=[note for note in fit.notes if note not in said_in_text(result)] + font_notes,
        groups=groups,
        estimate=estimate_name(result.record.risk_groups),
        options=result.record.options,
        **parts,
    )


def write_report(
    fit: LinearFit | NeuralFit, path: str | os.PathLike[str], *, overwrite: bool = False
) -> None:
    """Write the report that the command line's ``fit`` writes. It needs no data and no network."""
    path = Path(path).expanduser()
    check_file(path, overwrite=overwrite)
    with replacing(path) as draft:
        draft.write_bytes(render(fit).encode())


# Saved with a fit. It holds the report's place, and so the permissions of an earlier one.
NO_REPORT_YET = {"report.html": "<p>The fit is saved, but its report was not drawn.</p>\n"}


def add_report(fit: LinearFit | NeuralFit, folder: Path) -> None:
    """To a fitted folder that is already saved. A report that fails must not cost the fit."""
    try:
        page = render(fit)
    except Exception as error:
        cause = " ".join(str(error).split())
        note = (
            f"The fit is saved in {folder}, but its report could not be drawn: "
            f"{type(error).__name__}: {cause:.200}"
        )
        warn(Caution(note, "report_failed"))
        (folder / "report.html").unlink(missing_ok=True)
        return
    with replacing(folder / "report.html") as draft:
        draft.write_bytes(page.encode())


def title(result: Result) -> str:
    schema, treatment = result.schema, result.record.treatment
    if treatment is not None:
        return f"Survival by {treatment['feature']}"
    if schema.named and 0 < len(schema.columns) <= _MOST_IN_TITLE:
        features = joined_with_and(schema.columns)
    else:
        features = counted(len(schema.columns), "covariate") if schema.columns else "its inputs"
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


def _model_facts(result: Result) -> dict[str, str]:
    """Which rows and covariates the model was given, and which terms each level kept."""
    schema = result.schema
    facts = {}
    if schema.where:
        conditions = [_condition(column, wanted) for column, wanted in schema.where.items()]
        facts["Only rows with"] = "; ".join(conditions)
    if schema.columns:
        facts["Covariates"] = listing(schema.columns, most=_MOST_LISTED)
    if schema.formula is not None:
        facts["Formula"] = schema.formula.text
    if isinstance(result, LinearResult) and _is_penalised(result):
        for tau, refit in zip(result.levels, refits(result)[0], strict=True):
            kept = schema.layout.naming(np.flatnonzero(np.isfinite(refit)).tolist())
            name = f"Selected at τ = {tau:g}" if len(result.levels) > 1 else "Selected"
            facts[name] = listing(kept, most=_MOST_LISTED) or "none"
    return facts


def _condition(column: str, wanted: object) -> str:
    values = wanted if isinstance(wanted, list | tuple) else [wanted]
    return f"{column}: {listing(values, most=_MOST_LISTED)}"


def _is_penalised(result: LinearResult) -> bool:
    return bool(result.estimate.lam.any())


def _central_tau(result: LinearResult) -> str:
    return f"τ = {result.levels[level_index(result, None)]:g}"


def _treatment_caption(result: LinearResult) -> str:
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
            f"{treatment['feature']}, with their other covariates as they are. The findings and "
            "the adjusted tables are from these."
        )
        if "observed" in treatment:
            sentences.append("Their medians can therefore differ from those in the legend.")
    else:
        sentences.append("The thick curves have no other covariate to adjust for.")
    if is_extrapolated(treatment):
        sentences.append("A dotted part is extrapolated, since too few are still followed.")
    return " ".join(sentences)


def _forest_caption(result: LinearResult, rows: list[Row]) -> str:
    """What the rows are, and why a number here can differ from one elsewhere on the page."""
    level, within = level_index(result, None), result.record.within
    columns = [row.column for row in rows if row.column is not None]
    tau = result.levels[level]
    intervals = "" if basis_of(result) is None else ", with 95% intervals"
    sentences = [f"Time ratios at {_central_tau(result)}{intervals}."]
    if within is not None:
        start = "Quote the squares, which" if result.record.treatment is None else "The squares"
        sentences.append(
            f"{start} are for the time lived {up_to(result, within['horizon'])}. "
            "The grey circles are for whole lifetimes, which follow-up does not cover. The squares "
            f"are ratios of {ratio_of(result, tau, within['horizon'])}, and the circles of "
            f"{ratio_of(result, tau)}."
        )
    if is_in_interaction(result, level)[columns].any():
        sentences.append(f"{INTERACTION_SENTENCE} The interaction's ratio multiplies it.")
    if (count := np.count_nonzero(term_sizes(result)[level])) > MOST_FOREST_TERMS:
        sentences.append(f"These are the {MOST_FOREST_TERMS} largest of {count:,} terms.")
    unselected = np.flatnonzero(np.isnan(refits(result)[0][level])).tolist()
    if unselected:
        names = listing(result.schema.layout.naming(unselected), most=10)
        is_held = is_selective(result) and basis_of(result) is not None
        held = ", though the full fit that gives these ratios holds them" * is_held
        sentences.append(f"Not selected, and so not drawn{held}: {names}.")
    if result.record.treatment is not None:
        sentences.append(
            f"A ratio for {result.record.treatment['feature']} is the model's one-number summary. "
            "To compare the groups, quote the tables above."
        )
    return " ".join(sentences)


def _selection_text(result: LinearResult) -> str:
    """Which estimate each part of the page uses, where a penalty makes them differ."""
    if not _is_penalised(result):
        return ""
    source = "a refit of the selected terms without it"
    if is_selective(result) and basis_of(result) is not None:
        source = "the fit of all the candidates, and its interval allows for the selection"
    text = (
        f"A penalty selected the terms. Every time ratio on this page is from {source}. Predicted "
        "times, and so the concordance and the groups by predicted risk, use the selected model."
    )
    if result.censoring_method.is_parametric:
        chosen = "the terms that any level selected" if len(result.levels) > 1 else "those terms"
        text += f" Survival curves are from the parametric model, fitted again on {chosen}."
    return text


def _path_caption(result: LinearResult) -> str:
    text = (
        f"The λ path at {_central_tau(result)}: terms enter as the penalty falls. These are "
        "penalised log time ratios, for one standard deviation of a measurement."
    )
    if _is_penalised(result):
        text += (
            " At the chosen λ they are the tables' estimates times that standard deviation, and "
            "not the fit that gives the time ratios."
        )
    else:
        text += " This fit has no penalty, so it lies beyond the right end."
    return f"{text} The largest selected terms are in colour, and any dashed part is approximate."
