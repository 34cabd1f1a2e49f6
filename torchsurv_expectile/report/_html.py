"""One self-contained HTML page about a fit."""

import base64
import io
import os
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jinja2
from matplotlib.figure import Figure

from .._errors import cautions
from .._version import __version__
from ..censoring._levels import central_level
from ..fits._fit import result_of
from ..fits._linear_fit import LinearFit
from ..fits._neural_fit import NeuralFit
from ..fits.storage._atomic import check_file, replacing
from ..fits.text._analysis import comparison_table, findings, performance_tables, treatment_table
from ..fits.text._summary import (
    TextTable,
    cohort_facts,
    level_tables,
    p_text,
    reading_guide,
    training_text,
)
from ._plots import (
    MOST_FOREST_TERMS,
    largest_terms,
    plot_forest,
    plot_history,
    plot_levels,
    plot_path,
    plot_spline,
    splines,
)
from ._survival import (
    checked_panels,
    plot_calibration,
    plot_check,
    plot_risk_groups,
    plot_treatment,
)

_MOST_SMALL_PLOTS, _MOST_CHECK_PLOTS = 6, 2


def _image(
    plot: Callable[..., Any], *args: Any, size: tuple[float, float] = (7.2, 3.6), **options: Any
) -> str:
    figure = Figure(figsize=size, layout="constrained")
    plot(*args, ax=figure.subplots(), **options)
    out = io.BytesIO()
    with warnings.catch_warnings():
        # The tables beside the plots show a name whose script the font lacks.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure.savefig(out, format="png", dpi=130, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(out.getvalue()).decode()


def _linear_parts(fit: LinearFit) -> dict[str, Any]:
    result, small = result_of(fit), (3.6, 2.7)
    height = 1.0 + 0.3 * max(len(largest_terms(fit, MOST_FOREST_TERMS)), 1)
    across = largest_terms(fit, _MOST_SMALL_PLOTS) if len(result.levels) > 1 else []
    checks = [
        [c["feature"], f"{100 * c['gap']:.1f}", p_text(c["p_value"])] for c in result.record.checks
    ]
    return {
        "findings": findings(result),
        "performance": performance_tables(result),
        "central": f"{result.levels[central_level(result.levels)]:g}",
        "forest": _image(plot_forest, fit, size=(7.2, height)),
        "tables": level_tables(result),
        "guide": reading_guide(result),
        "splines": [_image(plot_spline, fit, name, size=small) for name in splines(fit)],
        "several": len(result.levels) > 1,
        "across": [_image(plot_levels, fit, terms=[term], size=small) for term in across],
        "comparison": comparison_table(result),
        "treatment": treatment_table(result),
        "adjusted": result.record.treatment and _image(plot_treatment, fit),
        "calibration": _image(plot_calibration, fit, size=(3.6, 3.4)),
        "checks": checks and TextTable("", [["feature", "largest gap (points)", "p"], *checks]),
        "check_plots": [
            _image(plot_check, fit, name, size=(7.2, 4.2))
            for name in [*checked_panels(fit)][:_MOST_CHECK_PLOTS]
        ],
        "path": fit.paths and _image(plot_path, fit),
    }


def render(fit: LinearFit | NeuralFit) -> str:
    result = result_of(fit)
    if isinstance(fit, LinearFit):
        parts = _linear_parts(fit)
    else:
        parts = {"training": training_text(result_of(fit)), "history": _image(plot_history, fit)}
    templates = jinja2.Environment(loader=jinja2.PackageLoader(__package__, ""), autoescape=True)
    return templates.get_template("report.html").render(
        kind=result.kind,
        facts=cohort_facts(result),
        notes=fit.notes,
        cautions=cautions(fit.notes),
        groups=_image(plot_risk_groups, fit, size=(7.2, 4.2)),
        options=result.record.options,
        formula=result.schema.formula,
        version=__version__,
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
