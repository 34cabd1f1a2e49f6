"""One self-contained HTML page about a fit."""

import os
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import FitWarning, cautions, code_of, notes_among, warn
from ..fits._fit import result_of
from ..fits._linear_fit import LinearFit
from ..fits._neural_fit import NeuralFit
from ..fits.storage._atomic import check_file, replacing
from ..fits.text._analysis import (
    comparison_table,
    input_tables,
    network_tables,
    performance_tables,
    within_table,
)
from ..fits.text._competing import CAUSE_SPECIFIC, incidence_tables
from ..fits.text._findings import findings
from ..fits.text._numbers import TextTable, p_text
from ..fits.text._summary import (
    cohort_facts,
    level_tables,
    reading_guide,
    said_in_text,
    training_text,
)
from ..fits.text._treatment import baseline_table, observed_table, treatment_tables
from . import _wording
from ._forest import forest_rows, forest_size, plot_forest, plot_paired_forest
from ._page import filled
from ._page import image as _image
from ._plots import (
    plot_history,
    plot_path,
    plot_ratio_by_level,
    plot_spline,
    plot_stability,
    splines,
    stability_size,
)
from ._survival import (
    checked_panels,
    estimate_name,
    panel_size,
    plot_calibration,
    plot_check,
    plot_risk_groups,
)
from ._terms import is_in_interaction, largest_terms, level_index, refits
from ._treatment import plot_treatment, treatment_size

_MOST_SMALL_PLOTS, _MOST_CHECK_PLOTS = 6, 2
_SMALL = (3.6, 2.7)
# The other facts are about the method, and go with the technical details.
_COHORT_FACTS = ("Rows", "Events", "Follow-up", "Horizon", "Design")


def _treatment_part(fit: LinearFit) -> dict[str, Any] | None:
    result = result_of(fit)
    treatment = result.record.treatment
    if treatment is None:
        return None
    return {
        "feature": treatment["feature"],
        "baseline": baseline_table(result),
        "figure": _image(plot_treatment, fit, size=treatment_size(treatment)),
        "caption": _wording.treatment_caption(result),
        "tables": observed_table(result) + treatment_tables(result),
    }


def _effects_part(fit: LinearFit) -> dict[str, Any]:
    """The central level's forest, and the curves of the splines that it selected."""
    result = result_of(fit)
    level = level_index(result, None)
    rows, is_paired = forest_rows(result, level), result.record.within is not None
    size = forest_size(rows, is_paired)
    is_selected = np.isfinite(refits(result)[0][level])
    is_marked = is_in_interaction(result, level)
    selected = {
        feature: columns
        for feature, (_, columns) in splines(fit).items()
        if is_selected[columns].any()
    }
    return {
        "forest": fit.terms
        and _image(plot_paired_forest if is_paired else plot_forest, fit, size=size),
        "width": size[0],
        "caption": _wording.forest_caption(result, rows),
        "within": within_table(result),
        "stability": result.estimate.stability is not None
        and _image(plot_stability, fit, size=stability_size(result)),
        "splines": [_image(plot_spline, fit, feature, size=_SMALL) for feature in selected],
        "crossed": [feature for feature, columns in selected.items() if is_marked[columns].any()],
    }


def _levels_part(fit: LinearFit) -> dict[str, Any] | None:
    result = result_of(fit)
    if len(result.levels) == 1:
        return None
    columns = largest_terms(result, _MOST_SMALL_PLOTS)
    is_marked = [is_in_interaction(result, k)[columns] for k in range(len(result.levels))]
    return {
        "figures": [_image(plot_ratio_by_level, fit, j, size=_SMALL) for j in columns],
        "has_marks": np.any(is_marked),
        "tables": comparison_table(result),
    }


def _points(gap: float | None) -> str:
    return "" if gap is None else f"{100 * gap:.1f}"


def _causes_part(fit: LinearFit | NeuralFit) -> dict[str, Any] | None:
    """Both causes against Aalen-Johansen curves, and the other one's coefficients."""
    rival = fit.competing
    if rival is None:
        return None
    arms = []
    for cause in (fit, rival):
        if (found := result_of(cause).record.incidences) is not None:
            arms.append(_image(plot_treatment, cause, size=panel_size(found["panel"])))
    size = panel_size(result_of(rival).record.risk_groups)
    return {
        "arms": arms,
        "tables": incidence_tables(result_of(fit)),
        "meaning": CAUSE_SPECIFIC,
        "groups": _image(plot_risk_groups, rival, size=size),
        "coefficients": level_tables(result_of(rival)) if isinstance(rival, LinearFit) else [],
    }


def _checks_part(fit: LinearFit | NeuralFit) -> dict[str, Any] | None:
    checks = result_of(fit).record.checks
    if not checks:
        return None
    rows = [["feature", "largest gap (points)", "p"]]
    rows += [[c["feature"], _points(c["gap"]), p_text(c["p_value"])] for c in checks]
    worst = list(checked_panels(fit).items())[:_MOST_CHECK_PLOTS]
    return {
        "table": TextTable("", rows),
        "figures": {
            feature: _image(plot_check, fit, feature, size=panel_size(panel))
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
        "central": _wording.central_tau(result),
        "is_extrapolated": result.record.within is not None,
        "selection": _wording.selection_text(result),
        "performance": performance_tables(result),
        "calibration": _image(plot_calibration, fit, size=(3.6, 3.4)),
        "coefficients": level_tables(result),
        "guide": reading_guide(result),
        "path": fit.paths and _image(plot_path, fit, size=(7.2, 3.6)),
        "path_caption": _wording.path_caption(result),
        "checks": _checks_part(fit),
    }


def _neural_parts(fit: NeuralFit) -> dict[str, Any]:
    return {
        "training": training_text(result_of(fit)),
        "history": _image(plot_history, fit, size=(5.4, 3.0)),
        "performance": network_tables(result_of(fit)),
        "inputs": input_tables(result_of(fit)),
        "inputs_plot": result_of(fit).record.selection and _image(plot_path, fit, size=(7.2, 3.6)),
        "checks": _checks_part(fit),
    }


def render(fit: LinearFit | NeuralFit) -> str:
    """The page: the answer, then the clinical part, then the technical details."""
    result = result_of(fit)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        parts = _linear_parts(fit) if isinstance(fit, LinearFit) else _neural_parts(fit)
        parts["causes"] = _causes_part(fit)
        groups = _image(plot_risk_groups, fit, size=panel_size(result.record.risk_groups))
    font_notes = [note for note in notes_among(caught) if code_of(note) == "missing_font"][:1]
    for note in font_notes:
        warn(note)
    method = cohort_facts(result)
    cohort = {name: method.pop(name) for name in _COHORT_FACTS if name in method}
    ranking = method.pop("Ranking", None)
    urgent = cautions(fit.notes)
    return filled(
        "report.html",
        is_linear=isinstance(fit, LinearFit),
        title=_wording.title(result),
        subtitle=_wording.subtitle(result),
        taus=[f"{tau:g}" for tau in sorted(result.levels)],
        cohort=cohort | _wording.model_facts(result),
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
