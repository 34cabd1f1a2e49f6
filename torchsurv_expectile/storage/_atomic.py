"""Replacing a file or a folder in one step, so that a crash leaves the old one whole."""

import ctypes
import os
import shutil
import sys
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path

from .._errors import InputError

_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


def previous(path: Path) -> Path:
    """Where the old folder waits, on a system that cannot swap two folders."""
    return path.with_name(f".{path.name}.previous")


def refuse_input(path: Path, inputs: Iterable[Path]) -> None:
    for source in inputs:
        if path.exists() and source.exists() and path.samefile(source):
            raise InputError(f"{path} is an input, and is never replaced. Choose another output.")
        if source.is_dir() and path.resolve().is_relative_to(source.resolve()):
            raise InputError(f"{path} is inside the input {source}. Choose another output.")


def check_writable(path: Path) -> None:
    existing = next(parent for parent in path.resolve().parents if parent.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"{path} cannot be written: {existing} is not a writable folder.")


def check_file(path: Path, *, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    refuse_input(path, inputs)
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a regular file. Give a file's name.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Set overwrite to replace it, or choose another output.")
    check_writable(path)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A hidden sibling to fill with a file or a folder, which then takes the place of ``path``."""
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        yield draft
        for part in [*draft.iterdir(), draft] if draft.is_dir() else [draft]:
            _sync(part)
        if not path.is_dir():
            draft.replace(path)
        elif not _swap(draft, path):
            shutil.rmtree(previous(path), ignore_errors=True)
            path.rename(previous(path))
            try:
                draft.rename(path)
            except OSError:
                previous(path).rename(path)
                raise
            shutil.rmtree(previous(path), ignore_errors=True)
        _sync(path.parent)
    finally:
        if draft.is_dir():
            shutil.rmtree(draft, ignore_errors=True)
        else:
            draft.unlink(missing_ok=True)


def _sync(path: Path) -> None:
    if os.name == "posix" and not path.is_symlink():
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def _swap(one: Path, other: Path) -> bool:
    """Exchange two folders in one system call, where Linux and the file system can."""
    call = getattr(ctypes.CDLL(None), "renameat2", None) if sys.platform == "linux" else None
    return bool(call and not call(_AT_FDCWD, bytes(one), _AT_FDCWD, bytes(other), _RENAME_EXCHANGE))
