"""Labels in scripts that matplotlib's own font lacks, such as Chinese and Japanese."""

from collections.abc import Callable
from contextlib import suppress
from functools import cache, wraps
from typing import ParamSpec

from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text

from .._errors import Note, listing, warn

_P = ParamSpec("_P")


def legible(plot: Callable[_P, Axes]) -> Callable[_P, Axes]:
    """Gives a plot's text the installed fonts that it needs, or warns that there is none."""

    @wraps(plot)
    def with_fonts(*args: _P.args, **kwargs: _P.kwargs) -> Axes:
        ax = plot(*args, **kwargs)
        labels = ax.get_xticklabels() + ax.get_yticklabels()
        lacking: set[str] = set()
        for text in {*labels, *ax.findobj(Text)}:
            if isinstance(text, Text) and not text.get_text().isascii():
                lacking |= _add_fallbacks(text)
        if lacking:
            warn(
                Note(
                    f"No installed font can draw {listing(sorted(lacking), most=3)}, so some "
                    "labels in the plots are boxes. Install a font for that script: for Chinese, "
                    "Japanese and Korean, Noto Sans CJK (fonts-noto-cjk in Debian and Ubuntu).",
                    "missing_font",
                )
            )
        return ax

    return with_fonts


def _add_fallbacks(text: Text) -> set[str]:
    """It returns the characters that are still missing."""
    own = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
    families, lacking = list(text.get_fontfamily()), set()
    for character in filter(str.isprintable, text.get_text()):
        if not own.get_char_index(ord(character)):
            if family := _family_with(character):
                families.append(family)
            else:
                lacking.add(character)
    text.set_fontfamily(list(dict.fromkeys(families)))
    return lacking


@cache
def _family_with(character: str) -> str | None:
    for path in _installed():
        with suppress(OSError, RuntimeError):  # a damaged font, or one of bitmaps
            font = FT2Font(path)
            # A font of last resort has a box for every character.
            if font.get_char_index(ord(character)) and "last" not in font.family_name.casefold():
                _register(path)
                return font.family_name
    return None


@cache
def _installed() -> list[str]:
    """Sans-serif fonts first. matplotlib's own list lacks those installed since it was made."""
    return sorted(font_manager.findSystemFonts(), key=lambda path: ("Sans" not in path, path))


@cache
def _register(path: str) -> None:
    font_manager.fontManager.addfont(path)
