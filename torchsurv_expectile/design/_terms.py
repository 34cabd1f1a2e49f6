"""The names of a design's columns, and which of them belong together."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from .._errors import InputError, nearest


class Effect(NamedTuple):
    """A feature or a term of a formula, with its columns."""

    name: str
    columns: range
    levels: Sequence[str] | None = None
    """For a category whose columns are its levels after the first."""
    margins: Sequence[int] = ()
    """For an interaction, the positions of the effects that it is built on."""
    features: Sequence[str] = ()
    """In a formula, the features that it uses."""


@dataclass(frozen=True)
class Terms:
    names: Sequence[str]
    effects: Sequence[Effect]
    grouped: bool = False
    """Whether the columns of an effect enter and leave a model together."""

    @classmethod
    def each_alone(cls, names: Sequence[str]) -> "Terms":
        return cls(names, [Effect(name, range(j, j + 1)) for j, name in enumerate(names)])

    def naming(self, columns: Sequence[int]) -> list[str]:
        """The columns' names, with an effect's own name where all of its columns are there."""
        wanted, names = set(columns), []
        for effect in self.effects:
            own = [self.names[j] for j in effect.columns if j in wanted]
            names += [effect.name] if len(own) == len(effect.columns) else own
        return names

    def involving(self, name: str | int, option: str) -> list[int]:
        """The columns of a feature, in whatever terms of a formula use it; or those of a term."""
        own = [e for e in self.effects if _loosely(str(name)) in map(_loosely, e.features)]
        return [j for effect in own for j in effect.columns] or self.find(option, [name])

    def kept(self, names: Sequence[str | int]) -> list[int]:
        """In a formula an effect is kept whole. A feature with no term stands for its uses."""
        known, columns = {_loosely(effect.name) for effect in self.effects}, set[int]()
        for name in names:
            has_term = _loosely(str(name)) in known
            columns.update(self.find("keep", [name]) if has_term else self.involving(name, "keep"))
        if self.grouped:
            columns = {
                j for e in self.effects if columns.intersection(e.columns) for j in e.columns
            }
        return sorted(columns)

    def find(self, option: str, wanted: Sequence[str | int]) -> list[int]:
        """The ascending columns of effects or terms, given by name or by position."""
        known = {name: range(j, j + 1) for j, name in enumerate(self.names)}
        known |= {effect.name: effect.columns for effect in self.effects}
        loose = {_loosely(name): columns for name, columns in known.items()}
        found: set[int] = set()
        for one in wanted:
            if not isinstance(one, str):
                if not 0 <= one < len(self.names):
                    raise InputError(
                        f"{option} has position {one}, but the terms run from 0 to "
                        f"{len(self.names) - 1}."
                    )
                found.add(one)
            elif columns := known.get(one) or loose.get(_loosely(one)):
                found.update(columns)
            else:
                raise InputError(
                    f"{option} names {one!r}, which is not in the model. {nearest(one, [*known])}"
                )
        return sorted(found)


def _loosely(name: str) -> str:
    return "".join(name.split()).casefold()
