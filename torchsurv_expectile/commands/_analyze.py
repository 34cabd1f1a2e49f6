"""``analyze``: fit a table, print the result, and write the fitted folder, without Lightning."""

import sys
import warnings
from collections.abc import Sequence
from pathlib import Path

from .._errors import FitWarning, notes_among
from ..fits.text._layout import print_with_notes
from . import default_output
from ._flags import parse


def analyze(args: Sequence[str]) -> None:
    options = parse(args)  # first, so that the help and a mistake need not wait for torch
    from ..fits._fit import result_of
    from ..fits.text._summary import said_in_text
    from ..fitting._analyze import analyze

    output = Path(options.pop("output", None) or default_output(options["table"])).expanduser()
    has_bars = options.pop("progress", False) or sys.stderr.isatty()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", FitWarning)
        fit = analyze(**options, output=output, progress=has_bars)
    print_with_notes(str(fit), notes_among(caught), said_in_text(result_of(fit)))
    print(f"\nWrote {output}; open {output / 'report.html'} for the plots.")
