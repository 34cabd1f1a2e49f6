"""An argument such as ``Dead, of disease``, which only the table shows to be one value or two."""

from collections.abc import Callable, Iterable
from typing import Any, Self


class MaybeList(str):
    """The argument as it was typed. ``parts`` is what it holds if it is a list."""

    parts: list[str]

    def __new__(cls, text: str, parts: Iterable[str] = ()) -> Self:
        listed = super().__new__(cls, text)
        listed.parts = list(parts)
        return listed


def separated(values: Any, is_whole: Callable[[str], bool]) -> Any:
    """A list in which each ``MaybeList`` is kept whole or else split. All else is unchanged."""
    if not isinstance(values, list):
        return values
    settled: list[Any] = []
    for value in values:
        if not isinstance(value, MaybeList):
            settled.append(value)
        elif is_whole(str(value)):
            settled.append(str(value))
        else:
            settled += value.parts
    return settled


def either_way(values: Iterable[Any]) -> list[str]:
    """Every name that these may turn out to hold."""
    return [str(name) for value in values for name in (value, *getattr(value, "parts", ()))]
