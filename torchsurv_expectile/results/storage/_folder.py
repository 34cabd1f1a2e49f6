"""The fitted folder, and a pickle's state in the same format. See docs/reference/format.md."""

import hashlib
import json
import os
import shutil
from collections.abc import Iterable
from contextlib import ExitStack, suppress
from fnmatch import fnmatch
from pathlib import Path
from typing import Any

import safetensors.torch

from ..._errors import InputError, Note, warn
from ..._version import __version__
from .._result import LinearResult, NeuralResult, Result
from ..analysis._process import summary_table
from ._encoding import Stored, decode, decode_around, encode, tensor_bytes
from ._files import (
    Immovable,
    check_writable,
    is_movable,
    previous,
    refuse_input,
    replace_file,
    replacing,
    start_like,
)

FORMAT, FORMAT_VERSION = "torchsurv-expectile", 5
_VALUES, _TENSORS = "model.json", "model.safetensors"
# These describe the model, so they go when it is replaced. Anything else is the user's, and stays.
OWN_FILES = (_VALUES, _TENSORS, "coefficients.csv", "config.yaml", "report.html")
_OWN_SCORES = ("test-*.json", "validate-*.json")
# What systems and tools leave in a folder that its owner takes for empty.
_LITTER = (
    ".DS_Store",
    "._*",
    "Thumbs.db",
    "desktop.ini",
    ".directory",
    ".gitkeep",
    ".gitignore",
    ".ipynb_checkpoints",
    "lost+found",
    ".*.partial",
)


def _digest(values: dict[str, Any]) -> str:
    """A checksum of the content, so that other line ends or indentation do no harm."""
    content = {key: value for key, value in values.items() if key != "sha256"}
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def _is_own(name: str) -> bool:
    return any(fnmatch(name, pattern) for pattern in (*OWN_FILES, *_OWN_SCORES))


def texts_in(path: Path) -> dict[str, str]:
    """A fitted folder's config, report and scores, by name."""
    files = [file for file in path.iterdir() if _is_own(file.name)]
    return {f.name: f.read_bytes().decode() for f in files if f.name not in (_VALUES, _TENSORS)}


def _is_own_draft(name: str) -> bool:
    """What an interrupted save left."""
    return any(fnmatch(name, f".*{own}.*.partial") for own in OWN_FILES)


def _is_litter(name: str) -> bool:
    return any(fnmatch(name, pattern) for pattern in _LITTER)


def _is_fitted(path: Path) -> bool:
    try:
        with (path / _VALUES).open("rb") as file:
            return FORMAT.encode() in file.read(200)
    except OSError:
        return False


def check_folder(path: Path, *, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse a place that is not free for a fitted folder. Call it before ``write_folder``."""
    inputs = list(inputs)
    refuse_input(path, inputs)
    if path.exists() and not path.is_dir():
        raise InputError(f"{path} is a file. The output of a fit is a folder.")
    if path.exists() and (entries := [e for e in path.iterdir() if not _is_litter(e.name)]):
        if not _is_fitted(path):
            raise InputError(f"{path} holds files and is not a fitted folder. Choose a new one.")
        if not overwrite:
            raise InputError(
                f"{path} holds an earlier fit. Set overwrite (--overwrite), or choose a new folder."
            )
        for entry in entries:
            if _is_own(entry.name):
                refuse_input(entry, inputs)
    check_writable(path if is_movable(path) else path / _VALUES)


def _link(source: str, target: str) -> None:
    try:
        os.link(source, target)
    except OSError:
        shutil.copy2(source, target)


def write_folder(path: Path, result: Result, texts: dict[str, str], *, overwrite: bool) -> None:
    """Write a result, and ``texts`` under their file names, whole or not at all."""
    # A logger may have put files there since the caller's check; only a fit must not be lost.
    if _is_fitted(path):
        check_folder(path, overwrite=overwrite)
    if isinstance(result, LinearResult):
        from ._spreadsheet import frame_csv

        texts = {"coefficients.csv": frame_csv(summary_table(result)), **texts}
    values, tensors = encode(result)
    blob = tensor_bytes(tensors)
    values = {
        "format": FORMAT,
        "format_version": FORMAT_VERSION,
        "package_version": __version__,
        **values,
        "tensors_sha256": hashlib.sha256(blob).hexdigest(),
    }
    text = json.dumps(values | {"sha256": _digest(values)}, indent=1, allow_nan=False) + "\n"
    files = {name: content.encode() for name, content in {_VALUES: text, **texts}.items()}
    files[_TENSORS] = blob
    if (waiting := previous(path.resolve())).exists():
        note = Note(
            f"An interrupted save left {waiting}. Take any files of your own from it, and delete "
            "it.",
            "interrupted_save",
        )
        warn(note)
    if is_movable(path):
        with suppress(Immovable):
            return _swap_in(path, files)
    return _write_within(path, files)


def _swap_in(path: Path, files: dict[str, bytes]) -> None:
    def own(folder: str, names: list[str]) -> list[str]:
        replaced = [name for name in names if _is_own(name) or _is_own_draft(name)]
        return replaced if folder == str(path) else []

    with replacing(path) as draft:
        if path.exists():
            shutil.copytree(path, draft, symlinks=True, ignore=own, copy_function=_link)
        draft.mkdir(exist_ok=True)
        for name, content in files.items():
            start_like(draft / name, path / name)
            (draft / name).write_bytes(content)


def _waiting_tensors(path: Path, checksum: object) -> Path:
    return path / f".{_TENSORS}.{checksum!s:.16}.partial"


def _write_within(path: Path, files: dict[str, bytes]) -> None:
    """For a folder that must stay where it is. Replacing the JSON is the one step that counts.

    Before it, the old fit is whole. The new tensors wait under a name that their checksum gives, so
    after it they are found, there or in their own place. They move last.
    """
    waiting = _waiting_tensors(path, hashlib.sha256(files[_TENSORS]).hexdigest())
    with ExitStack() as stack:  # it replaces the files in the reverse of this order
        for name in sorted(files.keys() - {_TENSORS}, key=lambda name: name == _VALUES):
            stack.enter_context(replacing(path / name)).write_bytes(files[name])
        with replacing(waiting) as draft:
            start_like(draft, path / _TENSORS)
            draft.write_bytes(files[_TENSORS])
    for entry in path.iterdir():
        if _is_own(entry.name) and entry.name not in files:
            entry.unlink()
    replace_file(waiting, (path / _TENSORS).resolve())
    for entry in path.glob(".*.partial"):
        if _is_own_draft(entry.name):
            entry.unlink(missing_ok=True)


def _tensors_of(path: Path, checksum: object) -> bytes:
    waiting = _waiting_tensors(path, checksum)
    if not (str(checksum).isalnum() and waiting.is_file()):
        return _read(path, _TENSORS)
    note = Note(
        f"The last save to {path} was interrupted. The model is whole, but the report and the "
        "other files may be those of another fit. Save it again with overwrite.",
        "interrupted_save",
    )
    warn(note)
    return waiting.read_bytes()


def _read(path: Path, name: str) -> bytes:
    try:
        return (path / name).read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        waiting = previous(path.resolve())
        hint = ""
        if waiting.exists():
            hint = f" A save was interrupted; the earlier fit is in {waiting}."
        raise InputError(f"{path} is not a whole fitted folder: it has no {name}.{hint}") from None


def _check_version(version: object, holder: str) -> None:
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{holder} has the newer format {version}, and this version ({__version__}) reads up "
            f"to {FORMAT_VERSION}. Upgrade {FORMAT}."
        )


def read_folder(path: Path) -> Stored:
    """The values and tensors of a folder whose format and checksums are right."""
    text = _read(path, _VALUES)
    try:
        values = json.loads(text)
    except (ValueError, RecursionError):
        raise InputError(f"{path / _VALUES} is cut short or damaged: it is not JSON.") from None
    if not isinstance(values, dict) or values.get("format") != FORMAT:
        raise InputError(f"{path / _VALUES} was not written by {FORMAT}.")
    _check_version(values.get("format_version"), str(path))
    if values.get("sha256") != _digest(values):
        raise InputError(f"{path / _VALUES} was edited or damaged: its checksum does not match.")
    blob = _tensors_of(path, values.get("tensors_sha256"))
    if values.get("tensors_sha256") != hashlib.sha256(blob).hexdigest():
        raise InputError(
            f"{path / _TENSORS} is cut short, edited or from another fit: its checksum does not "
            "match."
        )
    try:
        return values, safetensors.torch.load(blob)
    except safetensors.SafetensorError as error:
        raise InputError(f"{path / _TENSORS} is damaged: {error}") from None


def pickled(result: Result) -> dict[str, Any]:
    """A network goes whole, since its encoder may be the user's and ``nn`` keeps its paths."""
    values, tensors = encode(result)
    network = result.network if isinstance(result, NeuralResult) else None
    tensors = {name: t for name, t in tensors.items() if not name.startswith("network.")}
    return {
        "format_version": FORMAT_VERSION,
        "values": json.dumps(values),
        "tensors": tensor_bytes(tensors),
        "network": network,
    }


def unpickled(state: dict[str, Any]) -> Result:
    _check_version(state["format_version"], "This pickle")
    stored = json.loads(state["values"]), safetensors.torch.load(state["tensors"])
    return decode(stored) if state["network"] is None else decode_around(stored, state["network"])
