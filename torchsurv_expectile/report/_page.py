"""What the HTML pages share: figures as data, and the templates."""

import base64
import io
import warnings
from collections.abc import Callable
from typing import Any

import jinja2
from matplotlib.figure import Figure

from .._version import __version__
from ..fits.text._layout import spaced


def image(plot: Callable[..., Any], *args: Any, size: tuple[float, float]) -> str:
    figure = Figure(figsize=size, layout="constrained")
    out = io.BytesIO()
    with warnings.catch_warnings():
        # A note says so once, where matplotlib would for every character.
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        plot(*args, ax=figure.subplots())
        figure.savefig(out, format="png", dpi=150, metadata={"Software": None})
    return "data:image/png;base64," + base64.b64encode(out.getvalue()).decode()


def _readable(value: Any) -> Any:
    return spaced(value) if isinstance(value, str) and not hasattr(value, "__html__") else value


def filled(template: str, **parts: Any) -> str:
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, ""), autoescape=True, finalize=_readable
    )
    return templates.get_template(template).render(version=__version__, **parts)
