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

from .._version import __version__
from ..models._fit import result_of
from ..models._linear_fit import LinearFit
from ..models._neural_fit import NeuralFit
from ..storage._atomic import check_file, replacing
from ..text._summary import cohort_facts, level_tables, reading_guide, training_text
from ._plots import (
    MOST_FOREST_TERMS,
    plot_forest,
    plot_history,
    plot_levels,
    plot_path,
    plot_risk_groups,
)


def _image(plot: Callable[..., Any], fit: Any, height: float = 3.6, **options: Any) -> str:
    figure = Figure(figsize=(8, height), layout="constrained")
    plot(fit, ax=figure.subplots(), **options)
    out = io.BytesIO()
    with warnings.catch_warnings():
        # The tables beside the plots show a name whose script the font lacks.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure.savefig(out, format="png", dpi=130, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(out.getvalue()).decode()


def _linear_parts(fit: LinearFit) -> dict[str, Any]:
    levels, result = [], result_of(fit)
    for tau, table in zip(result.levels, level_tables(result), strict=True):
        height = 1.0 + 0.3 * min(len(table.rows), MOST_FOREST_TERMS)
        forest = _image(plot_forest, fit, height, tau=tau)
        path = _image(plot_path, fit, tau=tau) if fit.paths else None
        levels.append({"table": table, "forest": forest, "path": path})
    across = _image(plot_levels, fit) if len(levels) > 1 else None
    return {"levels": levels, "across": across, "guide": reading_guide(result)}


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
        groups=_image(plot_risk_groups, fit),
        options=result.record.options,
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
