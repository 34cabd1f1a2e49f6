"""A data module of the user's own, which a command line or a config names by its class path."""

import pkgutil
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import ArgumentParser
from torch.utils.data import DataLoader

from .._errors import InputError
from . import COMMANDS
from ._parser import read_config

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
    """Of a file or of YAML. The parser reports whatever is wrong with either."""
    try:
        return yaml.safe_load(read_config(Path(text)) if Path(text).is_file() else text)
    except (InputError, OSError, yaml.YAMLError):
        return None


def _class_in_config(content: Any) -> str | None:
    """At its top, or under the name of a command."""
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
    """Its base is that of whichever Lightning package the class comes from."""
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
    """It stands where a ``TableSource`` would."""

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
