"""The options of the commands that take configs, and running those that need no Trainer."""

import sys
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from jsonargparse import ActionYesNo, ArgumentParser, Namespace
from torch import nn

from .._devices import explaining_memory
from .._progress import showing_progress
from .._remote import is_remote, refuse_secrets
from ..data._schema import Unseen
from ..data._sources import TableSource
from ..training._data_options import DataOptions
from ..training._server import server_of
from . import COMMANDS, PROGRAM
from ._parser import OwnData, Parser, add_data_class, data_class_in
from ._use import Source, conformalize, predict, score

_OUTPUTS = {
    "fit": "The folder to write. By default, runs/<name of the data file>.",
    "predict": "The .csv or .parquet file to write, here or in S3. By default, standard output.",
    "test": "The JSON file to write. By default, <fitted>/test-<name of the data file>.json.",
    "validate": "The JSON file to write. By default, <fitted>/validate-<name of the file>.json.",
    "conformalize": "The folder to write. By default, <fitted>-conformal.",
}


def described(command: str) -> dict[str, Any]:
    return {"description": COMMANDS[command], "usage": f"{PROGRAM} {command} [options]"}


# Each is an option's type, its default and its help.
_OF_EVERY_USE = {
    "device": (str, "cpu", "Where to compute, such as cuda."),
    "encoder": (nn.Module | None, None, "A network's own encoder, by class_path."),
}
_OF_PREDICTIONS = {
    "times": (list[float], [], "Add survival at these times: [365,730]."),
    "median": (bool, False, "Add the median time."),
    "incidence": (bool, False, "Add the chance of the event and of its competitor by each time."),
    "interval": (float | None, None, "Add a prediction interval of this level: 0.9."),
    "lower_bound": (float | None, None, "After conformalize, add a time this share reaches: 0.9."),
    "quantiles": (list[float], [], "Add these quantiles: [0.25,0.75]."),
    "restricted_mean": (float | None, None, "Add the RMST up to this time."),
    "given": (float | str | None, None, "The time already lasted: a number, or a column's name."),
    "within": (list[float], [], "Add the chance of the event within these further times: [30]."),
    "explain": (bool, False, "Add each column's share of the log time."),
    "confidence": (float | None, None, "Add limits of this level to each survival: 0.95."),
    "unseen": (Unseen, "refuse", "For a level new to the fit: refuse, or leave the row empty."),
}
_OF_SCORES: dict[str, tuple[Any, Any, str]] = {
    "times": (list[float], [], "Add scores with intervals at these times."),
    "against": (str | None, None, "A second fitted folder, to compare on the same rows."),
    "report": (str | None, None, "An HTML file to write, with calibration plots."),
}


def _add(parser: ArgumentParser, options: Mapping[str, tuple[Any, Any, str]]) -> None:
    for name, (kind, default, text) in options.items():
        reading = {"action": ActionYesNo, "nargs": "?"} if kind is bool else {"type": kind}
        parser.add_argument(f"--{name}", default=default, help=text, **reading)


def add_output_arguments(parser: ArgumentParser, name: str) -> None:
    _add(parser, {"output": (str | None, None, _OUTPUTS[name])})
    _add(parser, {"overwrite": (bool, False, "Replace an earlier output.")})


def add_use_arguments(parser: ArgumentParser, command: str, data_class: str | None) -> None:
    """The options of a command that works from a fitted folder."""
    parser.add_argument("--fitted", type=str, required=True, help="The folder that fit wrote.")
    _add(parser, _OF_EVERY_USE)
    if command != "conformalize":
        _add(parser, _OF_PREDICTIONS if command == "predict" else _OF_SCORES)
    if data_class:
        add_data_class(parser, data_class)
    else:
        parser.add_class_arguments(DataOptions, "data", fail_untyped=False, sub_configs=True)


def settled(
    command: str, given: Namespace, *parsed: Namespace
) -> tuple[dict[str, Any], Source, list[Path]]:
    """A command's own options, its tables, and the configs that any of ``parsed`` read."""
    options = dict(vars(given))
    for name in ("output", "fitted", "ckpt_path", "against", "report"):
        refuse_secrets(path := options.get(name))
        is_uploaded = (command, name) == ("predict", "output") and is_remote(path)
        if path is not None and not is_uploaded:
            options[name] = Path(path).expanduser()
    options.pop("config", None)
    configs = []
    for namespace in parsed:
        configs += [Path(config) for config in namespace.get("config") or () if config]
    data = options.pop("data")
    server = server_of(data)
    if server is not None and isinstance(server.source, TableSource):
        return options, server.source, configs
    return options, OwnData(data), configs


def use(command: str, options: dict[str, Any], source: Source, configs: list[Path]) -> None:
    with showing_progress(sys.stderr.isatty()), explaining_memory():
        if command == "predict":
            predict(source, configs, **options)
        elif command == "conformalize":
            conformalize(source, configs, **options)
        else:
            score(command, source, configs, **options)


def run(command: str, args: Sequence[str]) -> None:
    parser = Parser(
        prog=f"{PROGRAM} {command}", env_prefix=f"PL_{command.upper()}_", **described(command)
    )
    parser.add_argument("-c", "--config", action="config", help="A YAML or JSON file of options.")
    add_output_arguments(parser, command)
    add_use_arguments(parser, command, data_class_in(args))
    parsed = parser.parse_args(args)
    use(command, *settled(command, parser.instantiate_classes(parsed), parsed))
