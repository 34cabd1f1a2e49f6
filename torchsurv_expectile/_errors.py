"""How the package refuses input and warns about results."""

import difflib
import importlib
import inspect
import math
import numbers
import warnings
from collections.abc import Iterable, Sequence
from types import FrameType, ModuleType
from typing import Any, Self

# A user's call reaches the package through these: decorators, Module.__call__ and the Trainer.
_NOT_THE_USERS = (
    __package__,
    "contextlib",
    "functools",
    "torch",
    "torchmetrics",
    "pytorch_lightning",
    "lightning",
)


class InputError(ValueError):
    """Input that cannot be used. The command line prints the message without a traceback."""


class FitWarning(UserWarning):
    """A result was produced, but something about the data limits it."""

    @property
    def code(self) -> str:
        """The code of the note that it warns of."""
        return code_of(self.args[0])


class Note(str):
    """A remark on a result. Its wording may change in a later release, but its ``code`` stays."""

    code = "stored"
    """This default is for the notes of fits that were stored before notes had codes."""

    def __new__(cls, text: str, code: str | None = None) -> Self:
        """By default it has the code of ``text``, if that is a note too."""
        note = super().__new__(cls, text)
        note.code = code or code_of(text)
        return note

    def __add__(self, more: str) -> Self:
        return type(self)(str(self) + more, self.code)


class Caution(Note):
    """A note that the result may be wrong. It stands before the others, and before the numbers."""


def code_of(note: str) -> str:
    return getattr(note, "code", Note.code)


def has_code(notes: Iterable[str], code: str) -> bool:
    return any(code_of(note) == code for note in notes)


def after(start: str, note: str) -> Note:
    """The same note, with more words before it."""
    return (Caution if isinstance(note, Caution) else Note)(start + note, code_of(note))


def ranked(notes: Iterable[str]) -> list[str]:
    """The distinct notes, with the cautions first."""
    return sorted(dict.fromkeys(notes), key=lambda note: not isinstance(note, Caution))


def cautions(notes: Iterable[str]) -> list[str]:
    return [note for note in notes if isinstance(note, Caution)]


def warn(*notes: str) -> None:
    """Warn from the user's own line: the nearest caller outside the package and its wrappers."""
    if not notes:  # as for most predictions, which need not walk the stack
        return
    level = 1
    frame: FrameType | None = inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USERS:
        frame = frame.f_back
        level += 1
    for note in notes:
        warnings.warn(FitWarning(note), stacklevel=level)


def notes_among(caught: Iterable[warnings.WarningMessage]) -> list[str]:
    return [entry.message.args[0] for entry in caught if isinstance(entry.message, FitWarning)]


def require_extra(module: str, extra: str, purpose: str) -> ModuleType:
    """An optional library, or the command that installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs {module}. Install it: pip install 'torchsurv-expectile[{extra}]'"
        ) from None


def listing(items: Iterable[Any], total: int | None = None, *, most: int = 5) -> str:
    """Join the first few items, and count the rest."""
    items = list(items)
    rest = (len(items) if total is None else total) - most
    shown = ", ".join(map(str, items[:most]))
    return f"{shown} and {rest:,} more" if rest > 0 else shown


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}" + ("" if count == 1 else "s")


def nearest(name: str, known: Sequence[str]) -> str:
    """A sentence that suggests the closest known name, or else lists the known ones."""
    spellings = {option.casefold(): option for option in known}
    if close := difflib.get_close_matches(str(name).casefold(), spellings, n=1):
        return f"Did you mean {spellings[close[0]]!r}?"
    return f"There are: {listing((f'{option!r:.60}' for option in known), most=20)}."


def check_choice(name: str, value: Any, choices: Sequence[Any]) -> None:
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise InputError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def check_number(
    name: str, value: Any, *, above: float = 0.0, or_equal: bool = False, below: float = math.inf
) -> float:
    """Return ``value`` as a float, if it is one number inside the bounds."""
    try:
        number = math.nan if isinstance(value, str | bool) else float(value)
    except (TypeError, ValueError, RuntimeError):
        number = math.nan
    is_above = number >= above if or_equal else number > above
    if not (is_above and number < below):
        lower = f"at least {above:g}" if or_equal else f"above {above:g}"
        upper = "" if below == math.inf else f" and below {below:g}"
        raise InputError(f"{name} must be a finite number {lower}{upper}; got {value!r}.")
    return number


def check_count(name: str, value: Any, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}; got {value!r}.")
    return int(value)


def number_label(value: float) -> str:
    """A number in a name: as short as it can be and still be itself."""
    return repr(float(value)).removesuffix(".0")
