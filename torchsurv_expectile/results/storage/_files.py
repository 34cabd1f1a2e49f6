"""Replacing a file or a folder in one step, so that a crash leaves the old one whole."""

import ctypes
import errno
import os
import shutil
import stat
import sys
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ..._errors import InputError
from ..._remote import SCHEME

# Linux's values for renameat2: paths start from the working folder, and the two are swapped.
_AT_FDCWD = -100
_RENAME_EXCHANGE = 2
# Some network shares give these errors because they have no fsync, which is no failure to write.
_CANNOT_SYNC = (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS, errno.EBADF, errno.EACCES, errno.EPERM)


class Immovable(OSError):
    """A folder could not be swapped for another, and is as it was."""


def previous(path: Path) -> Path:
    """Where an earlier release left the old folder, if it was stopped while it saved."""
    return path.with_name(f".{path.name}.previous")


def refuse_input(path: Path, inputs: Iterable[Path]) -> None:
    for source in inputs:
        if path.exists() and source.exists() and path.samefile(source):
            raise InputError(f"{path} is an input, and is never replaced. Choose another output.")
        if source.is_dir() and path.resolve().is_relative_to(source.resolve()):
            raise InputError(f"{path} is inside the input {source}. Choose another output.")


def check_writable(path: Path) -> None:
    if SCHEME.match(path.as_posix()):
        raise InputError(
            "Only the predict command writes to an object store. Give a local path, and copy it."
        )
    existing = next(parent for parent in path.resolve().parents if parent.exists())
    if not existing.is_dir() or not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"{path} cannot be written: {existing} is not a writable folder.")


def check_file(path: Path, *, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    refuse_input(path, inputs)
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is not a regular file. Give a file's name.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists. Set overwrite (--overwrite), or choose another output.")
    check_writable(path)


def is_movable(folder: Path) -> bool:
    """Swapping the working folder would leave the user's shell in a deleted one."""
    folder = folder.resolve()
    if not folder.is_dir():
        return True
    is_pinned = os.path.ismount(folder) or Path.cwd().is_relative_to(folder)
    return not is_pinned and os.access(folder.parent, os.W_OK | os.X_OK)


def _draft_of(path: Path) -> Path:
    return path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")


def start_like(draft: Path, old: Path) -> None:
    """Make a file's draft with the old one's permissions, before anything is written to it."""
    if old.is_file():
        draft.touch(0o600)
        with suppress(OSError):  # some network shares have neither modes nor groups
            draft.chmod(stat.S_IMODE(old.stat().st_mode) | stat.S_IWUSR)
            if os.name == "posix":
                os.chown(draft, -1, old.stat().st_gid)


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """A hidden sibling to fill with a file or a folder, which then takes the place of ``path``.

    It is flushed to disk first. If the block fails, it is removed and ``path`` stays as it was.
    """
    path = path.resolve()
    draft = _draft_of(path)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        start_like(draft, path)
        yield draft
        if draft.is_dir():
            for part in draft.iterdir():
                _sync(part)
        _sync(draft)
        if not path.is_dir():
            replace_file(draft, path)
        elif not _swap(draft, path):
            raise Immovable(path)
        _sync(path.parent)
    except OSError as error:
        raise naming(error, path) from None
    finally:
        if draft.is_dir():
            shutil.rmtree(draft, ignore_errors=True)
        elif draft.exists():
            draft.unlink()


def naming(error: OSError, path: Path) -> OSError:
    """A failed write names no file, or else a hidden draft."""
    if error.errno is not None and (error.filename is None or ".partial" in str(error.filename)):
        error.filename = str(path)
    return error


def replace_file(draft: Path, path: Path) -> None:
    try:
        draft.replace(path)
    except OSError as error:
        # It may be mounted into a container, or be a link to another disk.
        if error.errno not in (errno.EBUSY, errno.EXDEV):
            raise
        shutil.copyfile(draft, path)


def _sync(path: Path) -> None:
    if os.name != "posix" or path.is_symlink():
        return
    try:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        if error.errno not in _CANNOT_SYNC:
            raise


def _swap(draft: Path, path: Path) -> bool:
    """Exchange two folders in one system call. False where the system or file system cannot."""
    if sys.platform != "linux":
        return False
    renameat2 = getattr(ctypes.CDLL(None), "renameat2", None)
    if renameat2 is None:
        return False
    status = renameat2(_AT_FDCWD, bytes(draft), _AT_FDCWD, bytes(path), _RENAME_EXCHANGE)
    return status == 0
