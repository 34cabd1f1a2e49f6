"""``predict``, ``test`` and ``validate``: the commands that use a fitted folder."""

import json
import math
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
import yaml
from torch import nn

from .._errors import FitWarning, InputError, notes_among
from ..data._processes import Processes
from ..data._schema import Origin
from ..data._sources import TableSource
from ..data._split import Cohort
from ..data.columns._watch import Unseen
from ..fits._fit import result_of
from ..fits._load import load
from ..fits._predictions import Predictions
from ..fits._result import Result
from ..fits._scores import left_out_notes, predict_rows, scores
from ..fits._validate import Scored, scored_rows, table_of
from ..fits.storage._atomic import check_file, replacing
from ..fits.storage._folder import OWN_FILES
from ..fits.text._analysis import score_rows, validation_text
from ..fits.text._layout import aligned, print_notes, print_with_notes, wrapped


def _check_output(output: Path, fitted: Path, inputs: list[Path], overwrite: bool) -> None:
    fitted_files = [fitted / name for name in OWN_FILES]
    check_file(output, overwrite=overwrite, inputs=[*inputs, *fitted_files])


def _device(name: str) -> torch.device:
    try:
        return torch.zeros(0, device=name).device
    except (AssertionError, RuntimeError, ImportError) as error:
        raise InputError(f"device {name!r} cannot be used: {error!s:.100}") from None


def predict(
    source: TableSource,
    configs: list[Path],
    *,
    fitted: Path,
    output: Path | None,
    overwrite: bool,
    encoder: nn.Module | None,
    device: str,
    times: list[float],
    median: bool,
    interval: float | None,
    quantiles: list[float],
    restricted_mean: float | None,
    given: float | None,
    incidence: bool,
    confidence: float | None,
    unseen: Unseen,
) -> None:
    """Write a fitted folder's predictions for a table to ``output``, or else to standard output."""
    if source.table is None:
        raise InputError("Give the file to predict for with --data.path.")
    result = result_of(load(fitted, encoder=encoder))
    if output is not None:
        _check_output(output, fitted, source.paths + configs, overwrite)
    table = source.open(result.schema)
    predictions = Predictions(
        result,
        table,
        source.roles.id,
        times,
        median,
        interval,
        quantiles,
        restricted_mean,
        given,
        _device(device),
        incidence,
        confidence,
        unseen,
    )
    if output is None:
        predictions.write(sys.stdout.buffer)
    else:
        with replacing(output) as draft, draft.open("wb") as file:
            predictions.write(file, output.suffix)
        print(f"Wrote {table.length:,} predictions to {output}")
    print_notes(predictions.notes, sys.stderr)


def score_text(values: dict[str, float]) -> str:
    return aligned(score_rows(values))


def score_json(values: dict[str, float], validation: list[Any] | None = None) -> str:
    """JSON has no NaN or infinity, so they become null."""
    finite = {name: value if math.isfinite(value) else None for name, value in values.items()}
    further = {} if validation is None else {"validation": validation}
    return json.dumps(finite | further, indent=1) + "\n"


def _scored(results: list[Result], cohort: Cohort, source: TableSource, stage: str) -> Scored:
    """The first result's cohort, or with two the table's rows that both can predict."""
    result = results[0]
    if reasons := left_out_notes(cohort.outcome):
        raise InputError(f"times, against and report cannot be used for these rows. {reasons[0]}")
    if len(results) == 1:
        prediction = predict_rows(result.predict, cohort.rows)
        return Scored([prediction], result.oriented(cohort.outcome).to(prediction.central.device))
    if stage != "test":
        raise InputError("against needs rows that neither fit has seen, so use it with test.")
    roles, schema = source.roles, result.schema
    if roles.clock or roles.event or roles.event_values or roles.competing_values:
        raise InputError("With against, the table must have the outcome as the fit's own did.")
    given = dict.fromkeys(("event", "time", "entry", "case_weights", "cluster", "competing"))
    return scored_rows(results, source.open(schema, is_scored=True), given | dict(roles.columns))


def _fitted_source(source: TableSource, fitted: Path, origin: Origin) -> TableSource:
    """The tables that ``fit`` was given, from its saved configuration, read as plain data."""
    try:
        data = yaml.safe_load((fitted / "config.yaml").read_bytes())["data"]
        form = {k: data[k] for k in ("delimiter", "decimal", "encoding", "header_row", "sheet")}
        form |= {k: data[k] for k in ("day_first", "where") if data.get(k) is not None}
        tables = {"table": data["path"], "validation": data["val_path"], "join": data.get("join")}
    except (OSError, yaml.YAMLError, KeyError, TypeError):
        raise InputError("Give the file to validate on with --data.path.") from None
    if not origin.held_out:
        raise InputError("This fit held out no rows. Give a file to validate on with --data.path.")
    return replace(source, **tables, form=replace(source.form, **form))


def score(
    stage: str,
    source: TableSource,
    configs: list[Path],
    *,
    fitted: Path,
    output: Path | None,
    overwrite: bool,
    encoder: nn.Module | None,
    device: str,
    times: list[float],
    against: Path | None,
    report: Path | None,
) -> None:
    """Print a fitted folder's scores and save them as JSON. ``stage`` is test or validate."""
    result = result_of(load(fitted, encoder=encoder))
    origin = result.record.origin
    if stage == "validate" and source.table is None and source.validation is None:
        source = _fitted_source(source, fitted, origin)
    table = source.table
    if stage == "validate" and source.validation:
        table = source.validation
    if table is None:
        raise InputError("Give the file to test on with --data.path.")
    path = output or fitted / f"{stage}-{Path(table).stem}.json"
    inputs = source.paths + configs
    if output is not None:
        _check_output(path, fitted, inputs, overwrite)
    if report is not None:
        _check_output(report, fitted, inputs, overwrite)
    cohort, notes = source.scored(origin, Processes(device=_device(device)), stage)
    values = scores(result, cohort)
    notes += left_out_notes(cohort.outcome)
    printed, table_rows = score_text(values), None
    if times or against or report:
        results = [result, *([result_of(load(against))] if against else [])]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FitWarning)
            scored = _scored(results, cohort, source, stage)
            frame = table_of(results, scored, times or None, 0.95)
        notes += notes_among(caught)
        shown = validation_text(frame)
        printed += f"\n\n{aligned(shown.rows)}\n{wrapped(shown.footnote)}"
        table_rows = json.loads(frame.to_json(orient="records", double_precision=15))
        if report is not None:
            from ..report._validation import render_validation

            with replacing(report) as draft:
                draft.write_bytes(render_validation(result, scored, frame, notes).encode())
            printed += f"\n\nWrote {report}"
    print_with_notes(printed, notes)
    text = score_json(values, table_rows).encode()
    # The same scores again replace nothing.
    if not (path.is_file() and path.read_bytes() == text):
        _check_output(path, fitted, inputs, overwrite)
        with replacing(path) as draft:
            draft.write_bytes(text)
    print(f"\nWrote {path}")
