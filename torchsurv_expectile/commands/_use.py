"""The commands that use a fitted folder: predict, test, validate and conformalize."""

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

from .._devices import device_named
from .._errors import Caution, FitWarning, InputError, Note, notes_among
from .._remote import Remote
from .._tensors import CPU
from ..data._processes import Processes
from ..data._schema import Origin
from ..data._sources import TableSource
from ..data._split import Cohort
from ..design._design import blocks_of
from ..models._fit import result_of
from ..models._load import load
from ..models._predictions import Predictions
from ..models._validate import (
    ScoredRows,
    calibration_rows,
    checks_terms,
    conformalized,
    each_imputation,
    scored_rows,
    table_of,
)
from ..results._result import LinearResult, Result
from ..results._scores import left_out_notes, predict_rows, scores_of
from ..results.storage._files import check_file, replacing
from ..results.storage._folder import OWN_FILES, check_folder, texts_in, write_folder
from ..text._analysis import score_rows, validation_text
from ..text._layout import aligned, print_notes, print_with_notes, wrapped
from ._parser import OwnData

Source = TableSource | OwnData
_NO_OUTCOME = dict.fromkeys(("event", "time", "entry", "case_weights", "cluster", "competing"))


def _check_output(output: Path, fitted: Path, inputs: list[Path], overwrite: bool) -> None:
    fitted_files = [fitted / name for name in OWN_FILES]
    check_file(output, overwrite=overwrite, inputs=[*inputs, *fitted_files])


def _device(name: str) -> torch.device:
    return device_named(name) or CPU


def predict(
    source: Source,
    configs: list[Path],
    *,
    fitted: Path,
    output: Path | str | None,
    overwrite: bool,
    encoder: nn.Module | None,
    device: str,
    **asked: Any,
) -> None:
    """Write a fitted folder's predictions for a table to ``output``, or else to standard output.

    An ``output`` that is text is an address in an object store. ``asked`` are the fields of
    ``Predictions`` that choose its columns.
    """
    if isinstance(source, TableSource) and source.table is None:
        raise InputError("Give the file to predict for with --data.path.")
    result = result_of(load(fitted, encoder=encoder))
    if isinstance(output, str):
        remote, inputs = Remote.at(output), source.tables if isinstance(source, TableSource) else []
        remote.check_output(overwrite=overwrite, inputs=inputs)
        writing = remote.replacing()
    elif output is not None:
        _check_output(output, fitted, source.paths + configs, overwrite)
        writing = replacing(output)
    predictions = Predictions(
        result,
        source.loader("predict") if isinstance(source, OwnData) else source.open(result.schema),
        None if isinstance(source, OwnData) else source.roles.id,
        device=_device(device),
        **asked,
    )
    if output is None:
        predictions.write(sys.stdout.buffer)
    else:
        with writing as draft, draft.open("wb") as file:
            predictions.write(file, Path(output).suffix)
        print(f"Wrote predictions for {predictions.rows:,} rows to {output}")
    print_notes(predictions.notes, sys.stderr)


def score_text(values: dict[str, float]) -> str:
    return aligned(score_rows(values))


def _score_json(values: dict[str, float], validation: list[Any] | None = None) -> str:
    """JSON has no NaN or infinity, so they become null."""
    finite = {name: value if math.isfinite(value) else None for name, value in values.items()}
    further = {} if validation is None else {"validation": validation}
    return json.dumps(finite | further, indent=1) + "\n"


def _compared(results: list[Result], source: Source, stage: str) -> list[ScoredRows]:
    """The rows that both results can predict."""
    if stage != "test":
        raise InputError("against needs rows that neither fit has seen, so use it with test.")
    if isinstance(source, OwnData):
        return [scored_rows(results, source.loader(stage), _NO_OUTCOME)]
    roles, schema = source.roles, results[0].schema
    if roles.clock or roles.event or roles.event_values or roles.competing_values:
        raise InputError("With against, the table must have the outcome as the fit's own did.")
    table = source.open(schema, is_scored=True)
    return each_imputation(results, table, _NO_OUTCOME | dict(roles.columns))


def _predicted(result: Result, cohort: Cohort) -> ScoredRows:
    prediction = predict_rows(result.predict, cohort.rows)
    return ScoredRows([prediction], result.oriented(cohort.outcome).to(prediction.central.device))


def _by_imputation(scored: ScoredRows) -> list[ScoredRows]:
    (prediction,), outcome, _ = scored
    if outcome.imputation is None:
        return [scored]
    return [
        ScoredRows([prediction.take(rows)], replace(outcome[rows], imputation=None))
        for rows in outcome.rows_by_imputation()
    ]


def _or_fitted(source: Source, fitted: Path, origin: Origin, command: str) -> Source:
    """If no table is given, those that ``fit`` had: from its saved config, read as plain data."""
    if isinstance(source, OwnData) or source.table is not None or source.validation is not None:
        return source
    try:
        data = yaml.safe_load((fitted / "config.yaml").read_bytes())["data"]
        data = data.get("init_args", data)
        form = {k: data[k] for k in ("delimiter", "decimal", "encoding", "header_row", "sheet")}
        form |= {k: data[k] for k in ("day_first", "where") if data.get(k) is not None}
        tables = {"table": data["path"], "validation": data["val_path"], "join": data.get("join")}
    except (OSError, yaml.YAMLError, AttributeError, KeyError, TypeError):
        raise InputError(f"Give the file to {command} on with --data.path.") from None
    if not origin.held_out:
        raise InputError(
            f"This fit held out no rows. Give a file to {command} on with --data.path."
        )
    return replace(source, **tables, form=replace(source.form, **form))


def _name_of(source: Source, stage: str) -> str:
    if isinstance(source, OwnData):
        return source.name
    table = source.validation if stage == "validate" and source.validation else source.table
    if table is None:
        raise InputError("Give the file to test on with --data.path.")
    return Path(table).stem


def score(
    stage: str,
    source: Source,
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
    if stage == "validate":
        source = _or_fitted(source, fitted, origin, stage)
    path = output or fitted / f"{stage}-{_name_of(source, stage)}.json"
    inputs = source.paths + configs
    if output is not None:
        _check_output(path, fitted, inputs, overwrite)
    if report is not None:
        _check_output(report, fitted, inputs, overwrite)
    if isinstance(source, OwnData):
        loader, notes = source.loader(stage), list[str]()
        parts = [scored_rows([result], loader, _NO_OUTCOME, stage, device=_device(device))]
    else:
        cohort, notes = source.scored(
            origin, Processes(device=_device(device)), stage, takes_stack=True
        )
        parts = _by_imputation(_predicted(result, cohort))
    each = [scores_of(result, part.predictions[0], part.outcome) for part in parts]
    values = each[0] | {
        name: sum(one.get(name, math.nan) for one in each) / len(each)
        for name in each[0].keys() - {"rows", "events"}
    }
    if len(parts) > 1:
        pooled = f"The scores of {len(parts)} imputations were pooled by Rubin's rules."
        notes.append(Note(pooled, "scores_pooled"))
    reasons = left_out_notes(parts[0].outcome)
    notes += reasons
    printed, table_rows = score_text(values), None
    if times or against or report:
        if reasons:
            raise InputError(
                f"times, against and report cannot be used for these rows. {reasons[0]}"
            )
        results = [result, *([result_of(load(against))] if against else [])]
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", FitWarning)
            parts = _compared(results, source, stage) if against else parts
            frame = table_of(results, parts, times or None, 0.95)
        notes += notes_among(caught)
        shown = validation_text(frame)
        printed += f"\n\n{aligned(shown.rows)}\n{wrapped(shown.footnote)}"
        table_rows = json.loads(frame.to_json(orient="records", double_precision=15))
        if report is not None:
            from ..report._validation import render_validation

            with replacing(report) as draft:
                draft.write_bytes(render_validation(result, parts[0], frame, notes).encode())
            printed += f"\n\nWrote {report}"
    print_with_notes(printed, notes)
    text = _score_json(values, table_rows).encode()
    # The same scores again replace nothing.
    if not (path.is_file() and path.read_bytes() == text):
        _check_output(path, fitted, inputs, overwrite)
        with replacing(path) as draft:
            draft.write_bytes(text)
    print(f"\nWrote {path}")


def conformalize(
    source: Source,
    configs: list[Path],
    *,
    fitted: Path,
    output: Path | None,
    overwrite: bool,
    encoder: nn.Module | None,
    device: str,
) -> None:
    """Write a copy of a fitted folder that has lower bounds."""
    result = result_of(load(fitted, encoder=encoder))
    stage = "test" if isinstance(source, OwnData) or source.table is not None else "validate"
    source = _or_fitted(source, fitted, result.record.origin, "conformalize")
    output = output or fitted.resolve().with_name(f"{fitted.resolve().name}-conformal")
    check_folder(output, overwrite=overwrite, inputs=source.paths + configs)
    if isinstance(source, OwnData):
        loader, notes = source.loader(stage), list[str]()
        rows = calibration_rows(result, loader, _NO_OUTCOME, device=_device(device))
    else:
        rows, notes = _calibration_table(result, source, _device(device), stage)
    result = conformalized(result, rows)
    conformal = result.record.conformal
    assert conformal is not None
    write_folder(output, result, texts_in(fitted), overwrite=overwrite)
    text = f"Calibrated on {conformal['rows']:,} rows. No lower bound passes {conformal['cap']:g}."
    print_with_notes(text, [*map(Caution, conformal["cautions"]), *notes])
    print(f"\nWrote {output}; predict with it and --lower_bound 0.9.")


def _calibration_table(
    result: Result, source: TableSource, device: torch.device, stage: str
) -> tuple[ScoredRows, list[str]]:
    cohort, notes = source.scored(
        result.record.origin, Processes(device=device), stage, weighs=True, calibrates=True
    )
    if left_out_notes(cohort.outcome):
        raise InputError("conformalize needs one row and one exact time for each subject.")
    rows = _predicted(result, cohort)
    if checks_terms(result):
        terms = torch.cat([x for _, x in blocks_of(cohort.rows)])
        rows = rows._replace(x=terms.to(rows.outcome.time))
    if stage == "validate" and not isinstance(result, LinearResult):
        note = Note(
            "These rows chose the network's epoch, so the bounds may hold a little less often "
            "than on rows that it has never seen.",
            "calibrated_on_validation_rows",
        )
        notes.append(note)
    return rows, notes
