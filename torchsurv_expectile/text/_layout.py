"""Paragraphs, columns and notes as plain text."""

import re
import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

from .._errors import Caution, cautions, ranked


def spaced(text: str) -> str:
    """The term ``size=>50`` is the category ">50", and must not read as "at least"."""
    signs = {"<=": "≤", ">=": "≥", "<": "<", ">": ">"}
    return re.sub(r"(?<=[^<>=!\s])=([<>]=?) ?", lambda found: f" {signs[found[1]]} ", text)


def wrapped(text: str) -> str:
    return textwrap.fill(spaced(text), 96, break_long_words=False, break_on_hyphens=False)


def aligned(rows: list[list[str]]) -> str:
    """Columns of text: the first to the left, the others to the right."""
    rows = [list(map(spaced, row)) for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    )


def joined_with_and(parts: Sequence[str]) -> str:
    return parts[0] if len(parts) == 1 else f"{', '.join(parts[:-1])} and {parts[-1]}"


def labelled(note: str) -> str:
    return f"{'Caution' if isinstance(note, Caution) else 'Note'}: {note}"


def print_notes(notes: Iterable[str], file: Any = None) -> None:
    for note in ranked(notes):
        print("\n" + wrapped(labelled(note)), file=file)


def print_with_notes(text: str, notes: Iterable[str], shown: Iterable[str] = ()) -> None:
    """Cautions, the text, and the other notes. ``shown`` are those that the text already has."""
    notes = [note for note in ranked(notes) if note not in shown]
    print("\n\n".join([*(wrapped(labelled(note)) for note in cautions(notes)), text]))
    print_notes(note for note in notes if not isinstance(note, Caution))
