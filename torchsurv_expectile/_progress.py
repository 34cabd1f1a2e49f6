"""Progress bars on standard error, shown only once work has proved to be long."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from operator import length_hint
from typing import Any, TypeVar

_T = TypeVar("_T")
DELAY_SECONDS = 2.0
_SILENT_SECONDS = 10.0
_enabled = ContextVar("progress", default=False)
_option = ContextVar("option", default="progress=True")


@contextmanager
def showing_progress(enabled: bool = True) -> Iterator[None]:
    token = _enabled.set(enabled)
    try:
        yield
    finally:
        _enabled.reset(token)


@contextmanager
def asked_for_by(option: str) -> Iterator[None]:
    """The option that would show bars, where that is not the usual one."""
    token = _option.set(option)
    try:
        yield
    finally:
        _option.reset(token)


def _mentioned_if_long(items: Iterable[_T], label: str, total: int) -> Iterator[_T]:
    """Without bars, one line in the log says why a call has not returned."""
    start = first_ended = time.monotonic()
    is_due = bool(total)
    for done, item in enumerate(items):
        now = time.monotonic()
        if done == 1:  # the first step also pays for what the others share, so it sets no pace
            first_ended = now
        remaining = (now - first_ended) / max(done - 1, 1) * (total - done)
        if is_due and min(now - start, remaining) > _SILENT_SECONDS:
            is_due = False
            message = "%s: %d of %d done, and perhaps %.0f s to go. %s shows bars."
            values = label, done, total, remaining, _option.get()
            logging.getLogger(__package__).warning(message, *values)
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


def open_progress(items: Iterable[_T], label: str, status: Callable[[], str]) -> Iterator[_T]:
    """For steps whose number is not known: ``status`` says how far the work has come."""
    from tqdm import tqdm

    start, is_due = time.monotonic(), not _enabled.get()
    form = "{desc} [{elapsed}]"
    with tqdm(desc=label, bar_format=form, delay=DELAY_SECONDS, leave=False, disable=is_due) as bar:
        for item in items:
            yield item
            bar.set_description_str(f"{label}: {status()}", refresh=False)
            bar.update()
            if is_due and time.monotonic() - start > _SILENT_SECONDS:
                is_due = False
                message = "%s: %s. %s shows progress."
                logging.getLogger(__package__).warning(message, label, status(), _option.get())
