"""``predict``, ``test`` and ``validate``: the commands that use a fitted folder."""

import json
import math
import sys
from dataclasses import replace
from pathlib import Path

import torch
import yaml
from torch import nn

from .._errors import InputError
from ..data._processes import Processes
from ..data._schema import Origin
from ..data._sources import TableSource
from ..fits._fit import result_of
from ..fits._load import load
from ..fits._predictions import Predictions
from ..fits._scores import left_out_notes, scores
from ..fits.storage._atomic import check_file, replacing
from ..fits.storage._folder import OWN_FILES
from ..fits.text._analysis import score_rows
from ..fits.text._layout import aligned, print_notes, print_with_notes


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


def score_json(values: dict[str, float]) -> str:
    """JSON has no NaN or infinity, so they become null."""
    finite = {name: value if math.isfinite(value) else None for name, value in values.items()}
    return json.dumps(finite, indent=1) + "\n"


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
    cohort, notes = source.scored(origin, Processes(device=_device(device)), stage)
    values = scores(result, cohort)
    notes += left_out_notes(cohort.outcome)
    print_with_notes(score_text(values), notes)
    text = score_json(values).encode()
    # The same scores again replace nothing.
    if not (path.is_file() and path.read_bytes() == text):
        _check_output(path, fitted, inputs, overwrite)
        with replacing(path) as draft:
            draft.write_bytes(text)
    print(f"\nWrote {path}")
