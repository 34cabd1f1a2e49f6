"""Progress bars on standard error, shown only once work has proved to be long."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import TypeVar

_T = TypeVar("_T")
_DELAY_SECONDS = 2.0
_enabled = ContextVar("progress", default=False)


@contextmanager
def showing_progress(enabled: bool = True) -> Iterator[None]:
    token = _enabled.set(enabled)
    try:
        yield
    finally:
        _enabled.reset(token)


def progress(items: Iterable[_T], label: str, total: int | None = None) -> Iterable[_T]:
    if not _enabled.get():
        return items
    from tqdm import tqdm

    return tqdm(items, desc=label, total=total, delay=_DELAY_SECONDS, leave=False, mininterval=0.5)
