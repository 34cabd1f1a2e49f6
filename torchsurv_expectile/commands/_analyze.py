"""``analyze``: fit a table, print the result, and write the fitted folder, without Lightning."""

import warnings
from collections.abc import Sequence
from pathlib import Path

from .._errors import FitWarning, cautions, notes_among
from ..fits.text._layout import print_with_notes
from . import default_output
from ._flags import parse


def analyze(args: Sequence[str]) -> None:
    options = parse(args)  # first, so that the help and a mistake need not wait for torch
    from ..fitting._analyze import analyze

    output = Path(options.pop("output", None) or default_output(options["table"])).expanduser()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        fit = analyze(**options, output=output, progress=True)
    print_with_notes(str(fit), notes_among(caught), cautions(fit.notes))
    print(f"\nWrote {output}; open {output / 'report.html'} for the plots.")
