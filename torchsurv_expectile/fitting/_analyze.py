"""A table in, an answer out."""

import math
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._devices import device_named, explaining_memory
from .._errors import InputError, nearest, warn
from .._listed import separated
from .._progress import showing_progress
from .._tensors import CPU
from ..censoring._methods import Censoring
from ..data._processes import Processes
from ..data._scan import Scan
from ..data._sources import Request, TableSource
from ..models._linear_fit import LinearFit
from ..options._fits import LamRule, LinearOptions
from ..options._option import documented
from ..options._tables import Format, Label, Loading, Roles, RowValues, Running, reading_options
from ..results._scores import left_out_notes, scores
from ..results.storage._folder import check_folder, write_folder
from ._result import fit_split, width_check

_KINDS = (Roles, Format, RowValues, Loading, Running, LinearOptions)
OPTIONS = [field.name for kind in _KINDS for field in kind.declared()]


def request_for(options: LinearOptions) -> Request:
    """What a linear fit asks of the reading of its cohort."""
    method = options.censoring_method
    scan = Scan(options.horizon, method.is_augmented, is_coarse=method.is_parametric)
    return Request(width_check(options), True, scan if options.needs_only_sums else None)


@documented(Roles, LinearOptions)
def analyze(
    table: Any,
    *,
    time: str | Sequence[str] | None = None,
    event: str | None = None,
    event_values: Sequence[Label] | Label | None = None,
    tau: float | Sequence[float] = 0.5,
    lam: float | LamRule = 0.0,
    censoring: Censoring = "model",
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    **options: Any,
) -> LinearFit:
    """Fit an accelerated failure time (AFT) model to a table, with defaults for real cohorts.

    A censored row adds its expected loss under a parametric model, so short follow-up, and
    censoring that depends on the covariates, do not bias it. Every covariate stays in the model.
    Print the result.

    Args:
        table: A file, a folder of Parquet files, or a data frame, with one row for each subject.
        tau: The expectile level. Give several, such as [0.2, 0.5, 0.8], to see which covariates
            make the times more or less varied: 0.2 leans on early events, and 0.8 on late.
        output: A folder to write the fitted model and its report to.
        overwrite: Replace an earlier fit in that folder.
        options: Any other option of ``fit_linear`` or of ``SurvivalDataModule``, such as
            ``features``, ``id`` or ``horizon``. A value for each row is given as a column's name.

    Examples:
        >>> fit = analyze(
        ...     "examples/data/pbc.csv", event="status", event_values=[2], features=["age", "bili"]
        ... )
        >>> fit.summary().time_ratio.round(2).tolist()[1:]
        [0.96, 0.87]
    """
    for name in options.keys() - set(OPTIONS):
        raise InputError(f"analyze has no option {name!r}. {nearest(name, OPTIONS)}")
    named = {"time": time, "event": event, "event_values": event_values}
    given = options | named | {"tau": tau, "lam": lam, "censoring": censoring}
    linear, running = LinearOptions.among(given), Running.among(given)
    roles, form, loading = reading_options(given)
    source = TableSource.of(table, roles, form, loading)
    folder = None if output is None else Path(output).expanduser()
    if folder is not None:
        check_folder(folder, overwrite=overwrite, inputs=source.paths)
        linear.path = True  # for the report
    processes = Processes(device=device_named(running.device) or CPU)
    with showing_progress(running.progress), explaining_memory():
        split = source.split(
            processes, loading.val_fraction or 0.0, linear.seed, request_for(linear)
        )
        linear.keep = separated(linear.keep, split.origin.schema.layout.knows)
        linear.spread = separated(linear.spread, split.origin.schema.layout.knows)
        fit = LinearFit(result := fit_split(split, linear))
        if split.validation is not None:
            found = scores(result, split.validation)
            result.record.notes += left_out_notes(split.validation.outcome)
            result.record.validation = {
                k: v if math.isfinite(v) else None for k, v in found.items()
            }
    if folder is not None:
        from ..report._html import NO_REPORT_YET, add_report

        write_folder(folder, result, NO_REPORT_YET, overwrite=overwrite)
        add_report(fit, folder)
    warn(*fit.notes)
    return fit
