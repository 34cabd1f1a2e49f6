"""The package's way to predict from a table, in one call."""

import logging
import os
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from pytorch_lightning import Trainer
from pytorch_lightning.plugins.environments import LightningEnvironment

from .._devices import Device, device_named, explaining_memory
from .._errors import FitWarning, InputError, nearest, warn
from .._progress import showing_progress
from .._tensors import CPU, alignment_notes, as_vector, check_aligned, is_frame
from ..censoring._outcome import check_length
from ..censoring._settings import Horizon
from ..data._arrow import as_pandas
from ..data._sources import TableSource
from ..fitting._linear import structured_outcome
from ..models._fit import result_of
from ..models._neural_fit import NeuralFit
from ..options._fits import TabularOptions
from ..options._option import documented
from ..options._tables import Format, Label, Loading, Roles, RowValues, Running
from ..results.storage._folder import check_folder, write_folder
from ._datamodule import SurvivalDataModule
from ._server import server_of
from ._tabular import TabularEnsemble
from ._trainer import QuietProgress

_OF_MODEL = [field.name for field in TabularOptions.declared()]
_OF_ROWS = [field.name for field in RowValues.declared()]
_OF_TABLES = [field.name for kind in (Roles, Format, Loading) for field in kind.declared()]
_OF_ARRAYS = [*_OF_ROWS, "id", "min_time", "resolution", "val_fraction", "batch_size", "seed"]
_LOGGERS = [
    f"{package}{part}"
    for package in ("pytorch_lightning", "lightning_fabric")
    for part in ("", ".utilities.rank_zero")
]
_OPTIONS = [*_OF_MODEL, *_OF_TABLES, *_OF_ARRAYS]


@documented(TabularOptions, Roles, Running)
def fit_network(
    table: Any,
    event: Any = None,
    time: Any = None,
    *,
    event_values: Sequence[Label] | Label | None = None,
    categorical: Sequence[str] | str | None = None,
    tau: float | Sequence[float] = 0.5,
    horizon: Horizon = None,
    lam: float | Literal["auto"] = 0.0,
    seed: int = 0,
    device: Device = None,
    progress: bool = True,
    output: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    **options: Any,
) -> NeuralFit:
    """Fit the package's best predictor for a table. It needs no tuning.

    Five networks train side by side on the likelihood of their hazards, each without one fold of
    the rows. Those folds stop the training, and weigh the networks against a linear AFT model. The
    fit's expectiles are those of the mean curve. Numbers, gaps, dates and categories need no
    preparing: see ``TabularEncoder``. Print the result for its held-out scores.

    Args:
        table: A file, a folder of Parquet files or a data frame; or covariates of shape (n, p).
        event: The name of the event's column, by default event; or the events themselves. With
            scikit-survival's structured ``y``, leave out ``time``.
        time: The name of the time's column, by default time; or the times themselves.
        seed: For the folds, the weights and the batches. The global generators are left alone.
        progress: Show a bar, if the fit takes more than two seconds.
        output: A folder to write the fitted model and its report to.
        overwrite: Replace an earlier fit in that folder.
        options: Any other option of ``TabularEnsemble``, or of ``SurvivalDataModule`` for reading
            a table, such as ``features``, ``exclude``, ``id``, ``cluster`` or ``val_fraction``.

    Examples:
        >>> fit = fit_network("examples/data/pbc.csv", event="status", event_values=[2], id="id")
        >>> fit.predict_survival("examples/data/pbc.csv", [365, 1825]).shape
        torch.Size([418, 2])
    """
    for name in options.keys() - set(_OPTIONS):
        raise InputError(f"fit_network has no option {name!r}. {nearest(name, _OPTIONS)}")
    if options.get("missing", "refuse") != "refuse":
        raise InputError("fit_network learns what gaps mean, so missing can only be 'refuse'.")
    given: dict[str, Any] = options | {"tau": tau, "horizon": horizon, "lam": lam, "seed": seed}
    given |= {"event_values": event_values, "categorical": categorical}
    model = TabularEnsemble(**{name: given.pop(name) for name in _OF_MODEL if name in given})
    data, doubts = _data(table, event, time, {k: v for k, v in given.items() if v is not None})
    folder = None if output is None else Path(output).expanduser()
    if folder is not None:
        source = server_of(data).source  # type: ignore[union-attr]
        inputs = source.paths if isinstance(source, TableSource) else []
        check_folder(folder, overwrite=overwrite, inputs=inputs)

    home = table.device if isinstance(table, torch.Tensor) else CPU
    with _quietly(), showing_progress(progress), explaining_memory(), torch.inference_mode(False):
        trainer = _trainer(device_named(device) or home, progress)
        trainer.fit(model, datamodule=data)
    fit = model.fitted
    result_of(fit).record.origin.notes.extend(doubts)
    if folder is not None:
        from ..report._html import NO_REPORT_YET, add_report

        write_folder(folder, result_of(fit), NO_REPORT_YET, overwrite=overwrite)
        add_report(fit, folder)
    warn(*fit.notes)
    return fit


def _data(
    table: Any, event: Any, time: Any, options: dict[str, Any]
) -> tuple[SurvivalDataModule, list[str]]:
    """The data module, and doubts about how the arguments line up."""
    is_named = event is None or isinstance(event, str)
    if time is not None and is_named != _is_names(time):
        raise InputError("Give event and time both as names of columns, or both as values.")
    if is_named:
        if not (is_frame(table) or isinstance(table, str | os.PathLike)):
            raise InputError("With covariates as an array, give the events and the times too.")
        return SurvivalDataModule(table, event=event, time=time, **options), []
    if time is None:
        event, time = structured_outcome(event)
    values = {k: options[k] for k in (*_OF_ROWS, "id") if not isinstance(options.get(k, ""), str)}
    doubts = alignment_notes(x=table, event=event, time=time, **values)
    if not is_frame(table):
        for name in options.keys() - set(_OF_ARRAYS):
            raise InputError(f"{name} needs a data frame or a file, whose columns have names.")
        return SurvivalDataModule.from_tensors(table, event, time, **options), doubts

    check_aligned(x=table, event=event, time=time, **values)
    frame, names = as_pandas(table).copy(deep=False), {}
    taken = {str(name).casefold() for name in frame.columns}
    for role, column in (values | {"event": event, "time": time}).items():
        column = as_vector(role, column).cpu() if isinstance(column, torch.Tensor) else column
        check_length(role, column, len(frame))
        names[role] = role if role not in taken else f"({role})"
        frame[names[role]] = np.asarray(column)
    return SurvivalDataModule.from_frame(frame, **options | names), doubts


def _is_names(time: Any) -> bool:
    names = time if isinstance(time, list | tuple) else [time]
    return all(isinstance(name, str) for name in names)


def _trainer(device: torch.device, has_bar: bool) -> Trainer:
    return Trainer(
        accelerator=device.type,
        devices=1 if device.type == "cpu" else [device.index or 0],
        plugins=[LightningEnvironment()],  # whatever cluster it runs on, it is one process
        callbacks=[QuietProgress(is_asked=True)] if has_bar else [],
        max_epochs=-1,
        limit_val_batches=0,
        barebones=True,
    )


@contextmanager
def _quietly() -> Iterator[None]:
    """Without Lightning's messages, or its exit on Ctrl-C. The notes are given afterwards."""
    loggers = [logging.getLogger(name) for name in _LOGGERS]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", FitWarning)
            warnings.filterwarnings("ignore", module="pytorch_lightning|lightning_fabric")
            yield
    except SystemExit as stop:
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)
