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
from ..models._atomic import check_file, replacing
from ..models._linear_fit import LinearFit
from ..models._neural_fit import NeuralFit
from ..models._text import cohort_facts, level_tables, reading_guide, training_text
from . import _plots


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
    levels = []
    for tau, table in zip(fit._levels, level_tables(fit), strict=True):
        height = 1.0 + 0.3 * min(len(table.rows), _plots.MOST_FOREST_TERMS)
        forest = _image(_plots.plot_forest, fit, height, tau=tau)
        path = _image(_plots.plot_path, fit, tau=tau) if fit.paths else None
        levels.append({"table": table, "forest": forest, "path": path})
    across = _image(_plots.plot_levels, fit) if len(levels) > 1 else None
    return {"levels": levels, "across": across, "guide": reading_guide(fit)}


def render(fit: LinearFit | NeuralFit) -> str:
    if isinstance(fit, LinearFit):
        parts = _linear_parts(fit)
    else:
        parts = {"training": training_text(fit), "history": _image(_plots.plot_history, fit)}
    templates = jinja2.Environment(loader=jinja2.PackageLoader(__package__, ""), autoescape=True)
    return templates.get_template("report.html").render(
        kind=fit._kind,
        facts=cohort_facts(fit._record),
        notes=fit.notes,
        groups=_image(_plots.plot_risk_groups, fit),
        options=fit._record.options,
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
