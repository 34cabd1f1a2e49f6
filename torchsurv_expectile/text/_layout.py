"""Paragraphs, columns and numbers as plain text."""

import textwrap
from collections.abc import Iterable
from typing import Any


def wrapped(text: str) -> str:
    return textwrap.fill(text, 96, break_long_words=False, break_on_hyphens=False)


def aligned(rows: list[list[str]]) -> str:
    """Columns of text: the first to the left, the others to the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    )


def number_label(value: float) -> str:
    """A number in a name: as short as it can be and still be itself."""
    return repr(float(value)).removesuffix(".0")


def print_notes(notes: Iterable[str], file: Any = None) -> None:
    for note in notes:
        print("\n" + wrapped(f"Note: {note}"), file=file)
