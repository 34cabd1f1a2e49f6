"""How an option is declared, and how docstrings are written from the declarations.

An option is a field of a dataclass, and its help is the docstring under that field. The first
sentence is also the help of its flag, so it must be short and stand alone.
"""

import ast
import inspect
import re
import textwrap
from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import Field, field, fields, is_dataclass
from functools import cache, partial
from itertools import pairwise
from typing import Any, ClassVar, Self, TypeVar

from .._errors import InputError, check_choice, check_count, check_number

Check = Callable[[str, Any], Any]
"""From an option's name and value to that value in its plain form. It raises if that is bad."""
Names = list[str | int] | str | int
_Documented = TypeVar("_Documented", bound=Callable[..., Any])


def option(
    default: Any, check: Check | None = None, *, metavar: str = "", defines_model: bool = False
) -> Any:
    """A dataclass field with a check. Where its default is None, None is not checked.

    If it ``defines_model``, a checkpoint cannot be continued with another value of it.
    """
    metadata = {"check": check, "metavar": metavar, "defines_model": defines_model}
    if isinstance(default, dict):
        return field(default_factory=dict, metadata=metadata)
    return field(default=default, metadata=metadata)


@cache
def _docstrings(kind: type) -> dict[str, str]:
    """The text under each of a class's own fields. A program without its source has none."""
    try:
        (definition,) = ast.parse(inspect.getsource(kind)).body
    except OSError:
        return {}
    return {
        ast.unparse(declaration.target): " ".join(ast.literal_eval(below.value).split())
        for declaration, below in pairwise(ast.iter_child_nodes(definition))
        if isinstance(declaration, ast.AnnAssign) and isinstance(below, ast.Expr)
    }


class Options:
    """The base of the dataclasses whose fields are options. Making one checks each of them."""

    __dataclass_fields__: ClassVar[dict[str, Field[Any]]]

    @classmethod
    def declared(cls) -> list[Field[Any]]:
        """The fields that a user can set."""
        return [f for f in fields(cls) if "derived" not in f.metadata]

    @classmethod
    def helps(cls) -> dict[str, str]:
        texts = ChainMap(*(_docstrings(kind) for kind in cls.__mro__ if is_dataclass(kind)))
        return {f.name: texts.get(f.name, "") for f in cls.declared()}

    @classmethod
    def among(cls, values: Mapping[str, Any]) -> Self:
        """From a function's arguments, or from stored options. What is absent has its default."""
        return cls(**{f.name: values[f.name] for f in fields(cls) if f.name in values})

    def given(self) -> dict[str, Any]:
        """The options as plain values, which is how fits and checkpoints store them."""
        return {f.name: getattr(self, f.name) for f in fields(self)}

    def __post_init__(self) -> None:
        for f in self.declared():
            value, check = getattr(self, f.name), f.metadata.get("check")
            if check is not None and not (value is None and f.default is None):
                object.__setattr__(self, f.name, check(f.name, value))


def number(**bounds: Any) -> Check:
    """A finite number within the bounds that ``check_number`` takes: by default, above 0."""
    return partial(check_number, **bounds)


def count(least: int = 1) -> Check:
    return partial(check_count, least=least)


def truth(name: str, value: Any) -> bool:
    return bool(value)


def one_of(*choices: str | None, otherwise: Check | None = None) -> Check:
    """One of these words. Any value that is not a word goes to the check ``otherwise``."""

    def check(name: str, value: Any) -> Any:
        if otherwise is not None and not isinstance(value, str):
            return None if value is None and None in choices else otherwise(name, value)
        check_choice(name, value, choices)
        return value

    return check


def covariates(name: str, given: Any) -> list[str | int]:
    """A list of names or positions, from one or from several."""
    given = given.tolist() if hasattr(given, "tolist") else given
    names = list(given) if isinstance(given, list | tuple | range) else [given]
    names = [one.item() if hasattr(one, "item") else one for one in names]
    if not all(isinstance(one, str) or type(one) is int for one in names):
        raise InputError(f"{name} must hold covariates' names or positions; got {given!r:.80}.")
    return names


def documented(*kinds: type[Options]) -> Callable[[_Documented], _Documented]:
    """Complete the ``Args`` of a docstring with the help of the parameters that it leaves out."""
    helps = ChainMap(*(kind.helps() for kind in kinds))

    def complete(target: _Documented) -> _Documented:
        text = inspect.cleandoc(target.__doc__ or "")
        before, _, rest = text.partition("\n\nArgs:\n")
        own, blank, after = rest.partition("\n\n")
        written = dict(re.findall(r"^    (\w+): (.*(?:\n {8}.*)*)", own, re.M))
        lines = [
            textwrap.fill(
                f"{name}: {' '.join((written.get(name) or helps[name]).split())}",
                width=96,
                initial_indent=" " * 4,
                subsequent_indent=" " * 8,
                break_on_hyphens=False,
            )
            for name in inspect.signature(target).parameters
            if name in written or name in helps  # python -OO leaves nothing written
        ]
        whole = "\n".join([f"{before}\n\nArgs:", *lines]) + blank + after
        target.__doc__ = textwrap.indent(whole, " " * 4).lstrip()
        return target

    return complete
