"""Progress bars on standard error, shown only once work has proved to be long."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from operator import length_hint
from typing import Any, TypeVar

_T = TypeVar("_T")
DELAY_SECONDS = 2.0
_enabled = ContextVar("progress", default=False)


@contextmanager
def showing_progress(enabled: bool = True) -> Iterator[None]:
    token = _enabled.set(enabled)
    try:
        yield
    finally:
        _enabled.reset(token)


def progress(
    items: Iterable[_T], label: str, total: int | None = None, *, rows: int | None = None
) -> Iterator[_T]:
    """Count the items; or, given the total ``rows``, the rows of ``(offset, block)`` pairs."""
    if not _enabled.get():
        yield from items
        return
    from tqdm import tqdm

    total = rows or total or length_hint(items) or None
    options: Any = {"unit": " rows", "unit_scale": True} if rows else {}
    with tqdm(desc=label, total=total, delay=DELAY_SECONDS, leave=False, **options) as bar:
        for item in items:
            yield item
            bar.update(len(item[1]) if rows and isinstance(item, tuple) else 1)
