"""Turning a file's bytes into UTF-8, and naming a likelier encoding where that was a guess."""

import codecs
import re
from collections.abc import Sequence

from ..._errors import Caution, InputError, Note

# What spreadsheets write where Windows-1252 is not the custom.
_OTHERS = [
    "gb18030",
    "cp932",
    "big5",
    "euc_kr",
    "euc_jp",
    *(f"cp125{k}" for k in range(7)),
    "cp874",
]
_SAMPLE_BYTES = 2**20
_CELL = re.compile(rb'[^,;\t\r\n"]+')
# In western text, a character beyond ASCII is mostly a letter among plain ones, or a unit's sign.
_FOREIGN = re.compile(
    r"[^\x00-\x7f]{3}|(?<![A-Za-z])[^\x00-\x7f°µ]{2}|[A-Za-zÀ-ÿ][¡-¬¯±-³¶-¹¼-¿][A-Za-z]|[\ufffd¤¦¨¬¯¸ýþ]"
)
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)


def _encodings(raw: bytes) -> list[str]:
    """The encodings to try, from a byte order mark or from the zero bytes of UTF-16."""
    for mark, name in _MARKS:
        if raw.startswith(mark):
            return [name]
    head = raw[:2_000]
    if head.count(0) > len(head) // 4:
        return ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    return ["utf-8", "windows-1252"]


def _is_mostly_utf8(raw: bytes) -> bool:
    """Windows-1252 would take such a file, and garble every accent in it."""
    text = raw.decode(errors="replace")
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    undecoded = text.count("\ufffd")
    return beyond_ascii >= 2 * undecoded


def as_utf8(
    raw: bytes, label: str, encoding: str | None, expected: Sequence[str] = ()
) -> tuple[bytes, list[str]]:
    """The text in UTF-8 with plain line ends, and a note if its encoding was a guess."""
    candidates = [encoding] if encoding else _spelling(raw, expected) + _encodings(raw)
    for attempt, name in enumerate(candidates):
        try:
            text = raw if name == "utf-8" and raw.isascii() else raw.decode(name).encode()
        except LookupError:
            raise InputError(f"encoding {name!r} is not one that Python knows.") from None
        except UnicodeDecodeError as error:
            if name == "utf-8" and _is_mostly_utf8(raw):
                line = raw.count(b"\n", 0, error.start) + 1
                raise InputError(
                    f"{label} is UTF-8 but for a stray byte in line {line}. Correct it, or set "
                    "encoding."
                ) from None
            continue
        if b"\0" in text:
            break
        text = text.removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a")
        if b"\r" in text:
            text = text.replace(b"\r\r\n", b"\n").replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        notes = [_fallback_note(raw, label)] if attempt else []
        if not text.endswith(b"\n"):
            text += b"\n"
        return text, notes
    if 0 < raw.count(b"\0") < len(raw) / 200 and b"\n" in raw[: raw.index(b"\0")]:
        line = raw.count(b"\n", 0, raw.index(b"\0")) + 1
        raise InputError(f"{label} has a NUL character in row {line}. Remove it.")
    if not encoding and b"\0" in raw:
        raise InputError(
            f"{label} is not text, nor a known kind of table. Save it as CSV or Parquet."
        )
    raise InputError(
        f"{label} is not text in {encoding or 'UTF-8, UTF-16 or Windows-1252'}. Set encoding, or "
        f"save it as CSV, xlsx or Parquet.{_likelier(raw)}"
    )


def _fallback_note(raw: bytes, label: str) -> str:
    note = Note(
        f"{label} is not UTF-8, so it was read as Windows-1252. Set encoding if it is not.",
        "encoding",
    )
    suggestion = _likelier(raw)
    return Caution(note + suggestion) if suggestion else note


def likely_encodings(words: Sequence[bytes]) -> list[str]:
    """Up to three that some words beyond ASCII look like, or none if they look western."""
    sample = b" ".join(words[:200])
    if not _FOREIGN.search(sample.decode("windows-1252", "replace")):
        return []
    from charset_normalizer import from_bytes

    # On a few words the detector has no language to go by, unless they are repeated.
    detected = []
    for text in ((sample + b" ") * 10, sample):
        detected += [match.encoding for match in from_bytes(text, cp_isolation=_OTHERS)]
    return [name for name in dict.fromkeys(detected) if name != "cp1252"][:3]


def _likelier(raw: bytes) -> str:
    """A sentence with the encodings that the text looks like, unless it looks western."""
    cells = [*dict.fromkeys(c for c in _CELL.findall(raw[:_SAMPLE_BYTES]) if not c.isascii())]
    names = likely_encodings(cells)
    shown = [f"{name} ({cells[0].decode(name, 'replace')!r:.30})" for name in names]
    return f" Its encoding may be {' or '.join(shown)}." if shown else ""


def _spelling(raw: bytes, expected: Sequence[str]) -> list[str]:
    """The encoding in which the file has the user's own column names, if that tells."""
    names = [name for name in expected[:100] if not name.isascii()]
    if not names:
        return []
    head = raw[:_SAMPLE_BYTES]
    for encoding in ["utf-8", "windows-1252", *_OTHERS]:
        if all(name in head.decode(encoding, "replace") for name in names):
            return [encoding] if encoding in _OTHERS else []
    return []
