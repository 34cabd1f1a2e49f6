"""Progress bars on standard error, shown only once work has proved to be long."""

import logging
import time
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from operator import length_hint
from typing import Any, TypeVar

_T = TypeVar("_T")
DELAY_SECONDS = 2.0
_SILENT_SECONDS = 10.0
_enabled = ContextVar("progress", default=False)


@contextmanager
def showing_progress(enabled: bool = True) -> Iterator[None]:
    token = _enabled.set(enabled)
    try:
        yield
    finally:
        _enabled.reset(token)


def _mentioned_if_long(items: Iterable[_T], label: str, total: int) -> Iterator[_T]:
    """Without bars, one line in the log says why a call has not returned."""
    start = time.monotonic()
    is_due = bool(total)
    for done, item in enumerate(items):
        spent = time.monotonic() - start
        if is_due and spent > _SILENT_SECONDS:
            is_due = False
            remaining = spent * (total / max(done, 1) - 1)
            message = "%s: %d of %d done, and perhaps %.0f s to go. progress=True shows bars."
            logging.getLogger(__package__).warning(message, label, done, total, remaining)
        yield item


def progress(
    items: Iterable[_T], label: str, total: int | None = None, *, rows: int | None = None
) -> Iterator[_T]:
    """Count the items; or, given the total ``rows``, the rows of ``(offset, block)`` pairs."""
    if not _enabled.get():
        yield from items if rows else _mentioned_if_long(items, label, total or length_hint(items))
        return
    from tqdm import tqdm

    total = rows or total or length_hint(items) or None
    options: Any = {"unit": " rows", "unit_scale": True} if rows else {}
    with tqdm(desc=label, total=total, delay=DELAY_SECONDS, leave=False, **options) as bar:
        for item in items:
            yield item
            bar.update(len(item[1]) if rows and isinstance(item, tuple) else 1)
