"""An argument parser with one-line errors, configs from any system, and users' data modules."""

import pkgutil
import re
import traceback
from collections.abc import Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from inspect import signature
from pathlib import Path
from typing import Any, NoReturn

import yaml
from jsonargparse import ArgumentParser
from torch.utils.data import DataLoader

from .._errors import InputError
from ..data.formats._encodings import as_utf8
from . import COMMANDS, PROGRAM

_LOADERS = {
    "predict": "predict_dataloader",
    "test": "test_dataloader",
    "validate": "val_dataloader",
}
_FILE_ENDINGS = (".csv", ".xlsx", ".parquet", ".yaml", ".yml", ".json")
_HOOKS = (
    *_LOADERS.values(),
    "train_dataloader",
    "prepare_data",
    "setup",
    "teardown",
    "state_dict",
    "load_state_dict",
    "transfer_batch_to_device",
    "on_before_batch_transfer",
    "on_after_batch_transfer",
)


class _UniqueKeys(yaml.SafeLoader):
    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        seen = set()
        for key, _ in node.value:
            if isinstance(key.value, str) and key.value in seen:
                raise yaml.MarkedYAMLError(
                    problem=f"{key.value} is given twice", problem_mark=key.start_mark
                )
            seen.add(str(key.value))
        return super().construct_mapping(node, deep)


def _read_config(path: Path) -> str:
    """A config's text, whatever its encoding and line ends."""
    try:
        text = as_utf8(path.read_bytes(), str(path), None)[0].decode()
        content = yaml.load(text, _UniqueKeys)
    except OSError as error:
        raise InputError(f"The config {path} cannot be read: {error.strerror}.") from None
    except yaml.YAMLError as error:
        mark = getattr(error, "problem_mark", None)
        problem = getattr(error, "problem", error)
        where = f" at line {mark.line + 1}" if mark else ""
        hint = " Put a Windows path in single quotes." if "escape" in str(problem) else ""
        raise InputError(f"{path} is not valid YAML{where}: {problem}.{hint}") from None
    if not isinstance(content, dict):
        raise InputError(f"{path} must hold options, such as 'data:' and 'model:'.")
    return text


def _one_line(message: str) -> str:
    """jsonargparse explains a bad value over many lines, once for each type that it tried."""
    if inner := re.search(r"(There is no option|\S+ cannot be ).*", message):
        return inner[0]  # a model's own parser has spoken already
    lines = [line.strip(" -") for line in message.splitlines() if line.strip()]
    keys = re.findall(r'Parser key "([^"]+)"', message)
    given = re.search(r"(?:Given value|Got value): (.*)", message)
    expected = dict.fromkeys(re.findall(r"Expected an? (.+?)(?:\. Got value.*)?$", message, re.M))
    if keys and given and expected:
        kinds = re.sub(r"<class '(\w+)'>|typing\.(?:Literal)?", r"\1", " or ".join(expected))
        option = ".".join(dict.fromkeys(keys)).replace("init_args.", "")
        return f"{option} cannot be {given[1]}: expected {kinds.replace('NoneType', 'null')}."
    return " ".join(lines)


def _failed_import(error: BaseException | None) -> str:
    """What went wrong in importing a class path, and where; empty if that was not the trouble."""
    while error is not None and not isinstance(error, InputError):
        frames = traceback.extract_tb(error.__traceback__)
        if any(frame.name == "import_object" for frame in frames):
            inside = [frame for frame in frames if frame.name == "<module>"]
            if inside:
                where = f"{inside[0].filename}, line {inside[0].lineno}"
                return f"its module raised {type(error).__name__} in {where}: {error}."
            if isinstance(error, ModuleNotFoundError):
                return f"{error}. Its folder must be on PYTHONPATH."
            if isinstance(error, AttributeError | SyntaxError):
                return f"{error}."
        error = error.__cause__ or error.__context__
    return ""


class Parser(ArgumentParser):
    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        if cause := _failed_import(ex):
            option = ".".join(re.findall(r'Parser key "([^"]+)"', message)) or "A class"
            raise InputError(f"{option} cannot be imported: {cause}")
        unknown = re.search(r"(?:rguments: --|[Oo]ption '|[Kk]ey ')([\w.]+)", message)
        if unknown and re.search("nrecognized|not accept|not expected", message):
            name = unknown[1].replace("init_args.", "")
            listing = (
                "fit --help-all" if self.prog == PROGRAM or "fit" in self.prog.split() else "--help"
            )
            raise InputError(f"There is no option {name}.{_suggestion(name)} See {listing}.")
        if wrong := re.search(r'key "model":\s+Expected a dot import path string: (.*)', message):
            raise InputError(f"model must be LinearAFT or NeuralAFT; got {wrong[1]!r}.")
        raise InputError(_one_line(message))

    def format_help(self, *args: Any) -> str:
        # Every subclass of nn.Module would fill pages.
        return re.sub(r",\s+known\s+subclasses:[^)]*", "", super().format_help(*args))

    def parse_path(self, path: Any, **options: Any) -> Any:
        return self.parse_string(_read_config(Path(path)), **options)


def _suggestion(name: str) -> str:
    """A sentence that names the option that was probably meant, or nothing."""
    from pytorch_lightning import Trainer

    from ..training._datamodule import SurvivalDataModule
    from ..training._linear import LinearAFT
    from ..training._neural import NeuralAFT

    classes = {"data": SurvivalDataModule, "model": LinearAFT, "trainer": Trainer}
    known = []
    for group, kind in classes.items():
        known += [f"{group}.{parameter}" for parameter in signature(kind).parameters]
    neural = [f"model.{parameter}" for parameter in signature(NeuralAFT).parameters]
    full = f"model.{name.removeprefix('model.')}"
    if full in known or full in neural:
        owner = "LinearAFT" if full in known else "NeuralAFT"
        return f" There is {full}, for fit with --model {owner}."
    close = [option for option in known + neural if option.endswith("." + name.split(".")[-1])]
    if not close:
        close = get_close_matches(name if "." in name else full, known + neural, n=1, cutoff=0.8)
    return f" Did you mean {close[0]}?" if close else ""


def data_class_in(args: Sequence[str]) -> str | None:
    """The last class path given for ``data``. It decides the options that the parser offers."""
    found = None
    for arg, following in zip(args, [*args[1:], ""], strict=False):
        option, has_value, value = arg.partition("=")
        value = value if has_value else following
        if option == "--data.class_path":
            found = value
        elif option == "--data":
            found = _class_path(value) or found
        elif option in ("-c", "--config"):
            found = _class_in_config(_content(value)) or found
    return found


def _content(text: str) -> Any:
    """The content of a config file or of YAML text. The parser reports what is wrong with it."""
    try:
        return yaml.safe_load(_read_config(Path(text)) if Path(text).is_file() else text)
    except (InputError, OSError, yaml.YAMLError):
        return None


def _class_in_config(content: Any) -> str | None:
    """The class path of ``data`` in a config, at its top or under the name of a command."""
    if not isinstance(content, dict):
        return None
    own = content.get("data.class_path") or _class_path(content.get("data"))
    return own or next(filter(None, (_class_in_config(content.get(c)) for c in COMMANDS)), None)


def _class_path(data: Any) -> str | None:
    if isinstance(data, str):
        data = _content(data)
    if isinstance(data, dict):
        return data.get("class_path")
    is_name = isinstance(data, str) and all(part.isidentifier() for part in data.split("."))
    return data if is_name and not data.endswith(_FILE_ENDINGS) else None


def add_data_class(parser: ArgumentParser, class_path: str) -> None:
    """Add a data module's options to the parser, whichever Lightning package it is built on."""
    from pytorch_lightning import LightningDataModule

    try:
        kind = pkgutil.resolve_name(class_path)
    except Exception:  # the parser imports it again, and says what went wrong
        kind = LightningDataModule
    bases = [b for b in getattr(kind, "__mro__", ()) if b.__name__ == "LightningDataModule"]
    if not bases:
        raise InputError(f"data must be a LightningDataModule; got {class_path}.")
    parser.add_subclass_arguments(bases[-1], "data", fail_untyped=False, required=True)


def for_trainer(data: Any, trainer: Any) -> Any:
    """The command's Trainer is pytorch_lightning's, so a module of ``lightning`` gets a proxy."""
    from pytorch_lightning import LightningDataModule

    if isinstance(data, LightningDataModule):
        return data
    data.trainer = trainer
    hooks = {name: staticmethod(getattr(data, name)) for name in _HOOKS if _defines(data, name)}
    proxy = type(type(data).__name__, (LightningDataModule,), hooks)()
    vars(proxy).update(vars(data))
    return proxy


def _defines(data: Any, hook: str) -> bool:
    package = getattr(type(data), hook).__module__.split(".")[0]
    return package not in ("lightning", "pytorch_lightning")


@dataclass
class OwnData:
    """A user's own data module, which the commands take in place of a ``TableSource``."""

    module: Any

    @property
    def name(self) -> str:
        return type(self.module).__name__.lower()

    @property
    def paths(self) -> list[Path]:
        return []

    def loader(self, stage: str) -> DataLoader:
        """``stage`` is predict, test or validate."""
        hook, kind = _LOADERS[stage], type(self.module).__name__
        if not _defines(self.module, hook):
            raise InputError(f"{kind} has no {hook}, from which this command takes its rows.")
        self.module.prepare_data()
        self.module.setup(stage)
        loader = getattr(self.module, hook)()
        if not isinstance(loader, DataLoader):
            raise InputError(
                f"{kind}.{hook} must give one DataLoader; got {type(loader).__name__}."
            )
        return loader
