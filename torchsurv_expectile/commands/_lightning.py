"""The commands that take configs, as a ``LightningCLI``, and what ``fit`` prints and writes."""

import logging
import os
import sys
import warnings
import zipfile
from argparse import SUPPRESS
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from pytorch_lightning import LightningDataModule, Trainer
from pytorch_lightning.callbacks import ModelCheckpoint
from pytorch_lightning.cli import (
    LightningArgumentParser,
    LightningCLI,
    LRSchedulerTypeTuple,
    instantiate_class,
)
from pytorch_lightning.plugins.environments import LightningEnvironment
from pytorch_lightning.utilities.exceptions import MisconfigurationException
from torch.optim import Optimizer

from .._errors import FitWarning, InputError, Note, notes_among, warn
from .._progress import showing_progress
from .._version import __version__
from ..models._fit import Fit, result_of
from ..report._html import NO_REPORT_YET, add_report
from ..results._scores import scores
from ..results.storage._files import check_writable
from ..results.storage._folder import check_folder, write_folder
from ..text._layout import print_with_notes
from ..text._summary import said_in_text
from ..training._datamodule import SurvivalDataModule
from ..training._linear import LinearAFT, keep_path
from ..training._module import AFTModule
from ..training._neural import NeuralAFT
from ..training._selection import CHECKPOINT_NAME
from ..training._server import server_of
from ..training._tabular import TabularEnsemble
from ..training._trainer import QuietProgress
from . import COMMANDS, PROGRAM, default_output, written
from ._options import add_output_arguments, add_use_arguments, described, settled, use
from ._parser import OwnData, Parser, add_data_class, data_class_in, for_trainer
from ._use import score_text

_COMMANDS = {name: text for name, text in COMMANDS.items() if name != "analyze"}
_TRAINER = {
    "max_epochs": 500,
    "logger": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
    "num_sanity_val_steps": 0,
}
# Each has its base classes, and the argument that the command fills in.
_STEPPERS: dict[str, tuple[Any, str]] = {
    "optimizer": (Optimizer, "params"),
    "lr_scheduler": (LRSchedulerTypeTuple, "optimizer"),
}
_LOGGED = ("val_score", "val_concordance", "val_brier", "train_loss")


class _Parser(Parser, LightningArgumentParser):
    def format_help(self, *args: Any) -> str:
        """jsonargparse leaves out the models' options. They go before the Trainer's long list."""
        text = super().format_help(*args)
        trainer = (self.groups or {}).get("trainer")
        if trainer is None:
            return text
        models = []
        for kind in (LinearAFT, NeuralAFT, TabularEnsemble):
            parser = Parser(description="", usage=SUPPRESS, add_help=False)
            parser.add_class_arguments(kind, "model")
            models.append(f"With --model {kind.__name__}:\n{parser.format_help()}\n")
        own, title, of_trainer = text.partition(str(trainer.title))
        return "".join([own, *models, title, of_trainer])


class _CLI(LightningCLI):
    """Only ``fit`` runs a Trainer. The other commands work from the fitted folder alone."""

    def __init__(self, args: Sequence[str]) -> None:
        self._data_class = data_class_in(args)
        parsers: dict[str, Any] = {name: described(name) for name in _COMMANDS}
        super().__init__(
            AFTModule,
            SurvivalDataModule,
            subclass_mode_model=True,
            save_config_callback=None,
            trainer_defaults=_TRAINER,
            seed_everything_default=0,
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
            parser_class=_Parser,
            parser_kwargs={
                "prog": PROGRAM,
                "description": "Survival regression with expectiles.",
                "version": __version__,
                **parsers,
            },
            args=list(args),
        )

    @staticmethod
    def subcommands() -> dict[str, set[str]]:
        return {name: set() for name in _COMMANDS}

    def _add_subcommands(self, parser: LightningArgumentParser, **kwargs: Any) -> None:
        subcommands = parser.add_subcommands()
        self._subcommand_parsers = {}
        for name, text in _COMMANDS.items():
            subparser = self.init_parser(**kwargs[name])
            self._subcommand_parsers[name] = subparser
            add_output_arguments(subparser, name)
            if name == "fit":
                self._add_fit_arguments(subparser)
            else:
                add_use_arguments(subparser, name, self._data_class)
            subcommands.add_subcommand(name, subparser, help=text)

    def _add_fit_arguments(self, parser: LightningArgumentParser) -> None:
        parser.add_argument("--ckpt_path", type=str | None, help="A checkpoint to resume from.")
        self.add_default_arguments_to_parser(parser)
        if self._data_class:
            add_data_class(parser, self._data_class)
        else:
            parser.add_lightning_class_args(SurvivalDataModule, "data")
        parser.add_argument(
            "--model",
            type=AFTModule,
            default={"class_path": "torchsurv_expectile.LinearAFT"},
            help="LinearAFT, NeuralAFT or TabularEnsemble. Give it before its options.",
        )
        for name, (bases, given) in _STEPPERS.items():
            parser.add_subclass_arguments(
                bases, name, instantiate=False, fail_untyped=False, skip={given}
            )
        parser.add_lightning_class_args(self.trainer_class, "trainer")
        parser.set_defaults({f"trainer.{name}": value for name, value in _TRAINER.items()})

    def _parse_ckpt_path(self) -> None:
        """Lightning would let the checkpoint silently override the command line."""

    def _set_seed(self) -> None:
        if self.subcommand == "fit":
            super()._set_seed()

    def instantiate_classes(self) -> None:
        self.config_init = self.parser.instantiate_classes(self.config)
        self.datamodule = self._get(self.config_init, "data")

    def _run_subcommand(self, subcommand: str) -> None:
        options, source, configs = settled(
            subcommand, self.config_init[subcommand], self.config, self.config[subcommand]
        )
        if subcommand == "fit":
            table = source.name if isinstance(source, OwnData) else source.table
            self._fit(options, table, source.paths + configs)
        else:
            use(subcommand, options, source, configs)

    def _build_trainer(self, options: Any, output: Path) -> Trainer:
        """Unless the user chose otherwise, it is quiet and saves checkpoints beside the output."""
        given = options.callbacks or []
        callbacks = given if isinstance(given, list) else [given]
        checkpointing = options.enable_checkpointing
        has_saver = any(isinstance(callback, ModelCheckpoint) for callback in callbacks)
        if checkpointing is None:  # the exact solver takes one step, so there is nothing to resume
            checkpointing = has_saver or self.model.automatic_optimization
        if checkpointing and not has_saver:
            folder = _checkpoints_of(output)
            callbacks.append(ModelCheckpoint(folder, "last", enable_version_counter=False))
        if not options.enable_progress_bar:
            callbacks.append(QuietProgress())
        try:
            return self.instantiate_trainer(
                callbacks=callbacks, enable_checkpointing=checkpointing, **_one_device(options)
            )
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"trainer: {error}") from None

    def _fit(self, options: dict[str, Any], table: Any, inputs: list[Path]) -> None:
        """Build the Trainer and fit. The saved config is one that starts the same fit afresh."""
        if table is None:
            raise InputError(
                "Give the cohort's file with --data.path, or a --config that names it."
            )
        self.model = options["model"]
        _set_optimizers(self.model, options.get("optimizer"), options.get("lr_scheduler"))
        output = options["output"] or default_output(table)
        self.trainer = self._build_trainer(options["trainer"], output)
        saved = self.config["fit"].clone()
        saved.overwrite = False
        saved.ckpt_path = None
        fit(
            self.trainer,
            self.model,
            for_trainer(self.datamodule, self.trainer),
            self._parser("fit").dump(saved, skip_none=False),
            inputs,
            output=output,
            overwrite=options["overwrite"],
            ckpt_path=options["ckpt_path"],
        )


def _set_optimizers(model: Any, optimizer: Any, scheduler: Any) -> None:
    """They are made when the Trainer asks for them, since the layers come from the data."""
    if not (optimizer or scheduler):
        return
    if isinstance(model, LinearAFT):
        raise InputError("LinearAFT has its own solver: leave optimizer and lr_scheduler out.")
    own = model.configure_optimizers

    def configure() -> Any:
        weights = [weight for weight in model.parameters() if weight.requires_grad]
        try:
            made = instantiate_class(weights, optimizer.as_dict()) if optimizer else own()
            schedule = instantiate_class(made, scheduler.as_dict()) if scheduler else None
        except (TypeError, ValueError) as error:
            raise InputError(f"optimizer or lr_scheduler: {error}") from None
        return LightningCLI.configure_optimizers(model, made, schedule)

    model.configure_optimizers = configure


def _one_device(trainer: Any) -> dict[str, Any]:
    """Lightning would take every GPU and every task of a job, however small the cohort."""
    is_launched = "TORCHELASTIC_RUN_ID" in os.environ
    is_asked = (
        trainer.strategy != "auto"
        or trainer.num_nodes != 1
        or str(trainer.devices) not in ("auto", "1")
    )
    if is_asked or is_launched:
        return {}
    tasks = os.environ.get("SLURM_NTASKS", "1")
    if tasks == "1" or trainer.plugins:
        return {"devices": 1}
    advice = "To share the work, set --trainer.devices and --trainer.strategy ddp."
    if os.environ.get("SLURM_PROCID", "0") != "0":
        print(f"Only the first of SLURM's {tasks} tasks fits. {advice}", file=sys.stderr)
        raise SystemExit(0)
    warn(Note(f"SLURM gave {tasks} tasks, but the fit uses one. {advice}", "one_task"))
    return {"devices": 1, "plugins": [LightningEnvironment()]}


def run(args: Sequence[str]) -> None:
    for name in ("pytorch_lightning", "lightning_fabric"):
        logging.getLogger(name).setLevel(logging.ERROR)
    try:
        _CLI(args)
    except MisconfigurationException as error:
        raise InputError(str(error)) from None


def _checkpoints_of(output: Path) -> Path:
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
    model: LinearAFT | NeuralAFT | TabularEnsemble,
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
    checkpoints = _checkpoints_of(output)
    last = checkpoints / "last.ckpt"
    finished = checkpoints / "finished"
    if trainer.is_global_zero:
        check_folder(output, overwrite=overwrite, inputs=inputs)
        saver = trainer.checkpoint_callback
        if saver and saver.dirpath == str(checkpoints):  # type: ignore[attr-defined]
            check_writable(last)
        if (left := _unfinished(checkpoints)) and not (ckpt_path or overwrite):
            raise InputError(
                f"An unfinished run left {left}. Resume it with --ckpt_path, or start again "
                "with --overwrite."
            )
        finished.unlink(missing_ok=True)
    if isinstance(model, LinearAFT):
        keep_path(model)
    has_bars = trainer.is_global_zero and bool(sys.stderr.isatty() or trainer.progress_bar_callback)
    with warnings.catch_warnings(record=True) as caught, showing_progress(has_bars):
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", FitWarning)
        with _keeping_work(checkpoints, trainer):
            trainer.fit(model, datamodule=data, ckpt_path=ckpt_path, weights_only=True)
        fitted = model.fitted
        if trainer.is_global_zero:  # before anything else can fail
            texts = {"config.yaml": config, **NO_REPORT_YET}
            write_folder(output, result_of(fitted), texts, overwrite=overwrite)
            if last.exists():
                finished.touch()
        validation_scores = _validation_scores(fitted, data)
        if not trainer.is_global_zero:
            return
        add_report(fitted, output)
    text = str(fitted)
    if validation_scores:
        text += f"\n\nValidation\n{score_text(validation_scores)}"
    print_with_notes(text, [*fitted.notes, *notes_among(caught)], said_in_text(result_of(fitted)))
    print(written(output))


def _unfinished(checkpoints: Path) -> Path | None:
    """The checkpoint from which a run that did not finish goes on."""
    left = [checkpoints / CHECKPOINT_NAME]
    if not (checkpoints / "finished").exists():
        left.append(checkpoints / "last.ckpt")
    return next(filter(Path.exists, left), None)


@contextmanager
def _keeping_work(checkpoints: Path, trainer: Trainer) -> Iterator[None]:
    """On a signal, say where the work is. Lightning would turn Ctrl-C into a silent status 1."""
    try:
        yield
    except SystemExit as stop:
        if trainer.is_global_zero and (left := _unfinished(checkpoints)):
            print(f"The work so far is kept. Go on with --ckpt_path {left}", file=sys.stderr)
        if isinstance(stop.__context__, KeyboardInterrupt):
            raise KeyboardInterrupt from None
        raise
