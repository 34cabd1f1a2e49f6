"""``fit``: train, print the result, and write the fitted folder."""

import sys
import warnings
import zipfile
from pathlib import Path
from typing import Any

from pytorch_lightning import LightningDataModule, Trainer

from .._errors import FitWarning, InputError, notes_among
from .._progress import showing_progress
from ..fits._fit import Fit, result_of
from ..fits._scores import scores
from ..fits.storage._atomic import check_writable
from ..fits.storage._folder import check_folder, write_folder
from ..fits.text._layout import print_with_notes
from ..fits.text._summary import said_in_text
from ..report._html import render
from ..training._linear import LinearAFT, keep_path
from ..training._neural import NeuralAFT
from ..training._selection import CHECKPOINT_NAME
from ..training._server import server_of
from ._use import score_text

_LOGGED = ("val_score", "val_concordance", "train_loss")


def checkpoints_of(output: Path) -> Path:
    """Beside the output, which must stay whole until the new fit replaces it."""
    output = output.resolve()
    return output.with_name(f"{output.name}.checkpoints")


def _check_monitors(trainer: Trainer) -> None:
    for callback in trainer.early_stopping_callbacks:
        if callback.monitor not in _LOGGED:
            raise InputError(
                f"monitor must be one of {', '.join(_LOGGED)}; got {callback.monitor!r}."
            )


def _validation_scores(fitted: Fit[Any], data: LightningDataModule) -> dict[str, float] | None:
    server = server_of(data)
    if not server or not server.served:
        return None
    validation = server.served.split.validation
    return scores(result_of(fitted), validation) if validation else None


def fit(
    trainer: Trainer,
    model: LinearAFT | NeuralAFT,
    data: LightningDataModule,
    config: str,
    inputs: list[Path],
    *,
    output: Path,
    overwrite: bool,
    ckpt_path: Path | None,
) -> None:
    """Check the output before training, and write it from the first process alone."""
    if ckpt_path is not None and not zipfile.is_zipfile(ckpt_path):
        raise InputError(f"{ckpt_path} is missing, cut short, or not a checkpoint.")
    _check_monitors(trainer)
    checkpoints = checkpoints_of(output)
    last = checkpoints / "last.ckpt"
    finished = checkpoints / "finished"
    if trainer.is_global_zero:
        check_folder(output, overwrite=overwrite, inputs=inputs)
        saver = trainer.checkpoint_callback
        if saver and saver.dirpath == str(checkpoints):  # type: ignore[attr-defined]
            check_writable(last)
        left = [last] if last.exists() and not finished.exists() else []
        left += checkpoints.glob(CHECKPOINT_NAME)
        if left and not (ckpt_path or overwrite):
            raise InputError(
                f"An unfinished run left {left[-1]}. Resume it with --ckpt_path, or start again "
                "with --overwrite."
            )
        finished.unlink(missing_ok=True)
    if isinstance(model, LinearAFT):
        keep_path(model)
    has_bars = trainer.is_global_zero and bool(sys.stderr.isatty() or trainer.progress_bar_callback)
    with warnings.catch_warnings(record=True) as caught, showing_progress(has_bars):
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", FitWarning)
        trainer.fit(model, datamodule=data, ckpt_path=ckpt_path, weights_only=True)
        fitted = model.fitted
        validation_scores = _validation_scores(fitted, data)
    if not trainer.is_global_zero:
        return
    text = str(fitted)
    if validation_scores:
        text += f"\n\nValidation\n{score_text(validation_scores)}"
    print_with_notes(text, [*fitted.notes, *notes_among(caught)], said_in_text(result_of(fitted)))
    sys.stdout.flush()
    texts = {"config.yaml": config, "report.html": render(fitted)}
    write_folder(output, result_of(fitted), texts, overwrite=overwrite)
    if last.exists():
        finished.touch()
    print(f"\nWrote {output}; open {output / 'report.html'} for the plots.")
