"""An argument parser whose errors are one line, and that reads configs saved on any system."""

import re
import traceback
from difflib import get_close_matches
from inspect import signature
from pathlib import Path
from typing import Any, NoReturn

import yaml
from jsonargparse import ArgumentParser

from .._errors import InputError
from ..data.formats._encodings import as_utf8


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


def read_config(path: Path) -> str:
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
            raise InputError(f"There is no option {name}.{_suggestion(name)} See --help.")
        if wrong := re.search(r'key "model":\s+Expected a dot import path string: (.*)', message):
            raise InputError(f"model must be LinearAFT or NeuralAFT; got {wrong[1]!r}.")
        raise InputError(_one_line(message))

    def format_help(self, *args: Any) -> str:
        # Every subclass of nn.Module would fill pages.
        return re.sub(r",\s+known\s+subclasses:[^)]*", "", super().format_help(*args))

    def parse_path(self, path: Any, **options: Any) -> Any:
        return self.parse_string(read_config(Path(path)), **options)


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
