"""Names and labels that mean something by custom."""

import re
from typing import Any

from ..._errors import Caution

_MISSING = re.compile(
    r"[\[(<]?(not[ _](available|applicable|evaluated|reported|known|recorded|done|assessed|stated)"
    r"|unknown|unk|missing|no data|discrepancy|don'?t know|refused"
    r"|no answer|n\.?[/ ]?[ad]\.?|nan|null"
    r"|'?-+|\?+|#[a-z/0]+[!?]?|-9+|99+)[\])>]?",
    re.I,
)
_DEATH = re.compile(r"\b(dead|died|deceased|death)\b", re.I)
_ID_WORDS = {"id", "uuid", "mrn", "barcode", "usubjid", "subjid", "patid", "pid", "ptid"}
_SUBJECTS = {"patient", "subject", "sample", "case", "participant", "person", "customer", "record"}
_PEOPLE = {
    *("patient", "subject", "participant", "person", "customer", "client", "user", "member"),
    *("employee", "emp", "pat", "pt", "subj", "usubj", "pid", "mrn"),
}
_ROWS = {"row", "record", "visit", "sample", "specimen", "encounter", "admission", "stay", "obs"}
_NO_EVENT = re.compile(
    r"cnsr|(?<!li)(?<!in)cens(?!us)|zensiert|\b(cen|alive|living|survived|survivor|lost)\b"
    r"|^(no|not|non) \w|free$"
)


def _words_of(name: str) -> list[str]:
    """A name's words in lower case. A capital inside it, as in patientId, starts a word."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.findall(r"[a-z]+", spaced.casefold())


def may_mean_missing(label: str) -> bool:
    return bool(_MISSING.fullmatch(label.strip()))


def means_death(label: str) -> bool:
    return bool(_DEATH.search(label.replace("_", " ")))


def is_id_name(name: str) -> bool:
    words = [word for word in _words_of(name) if word not in ("no", "nr", "num", "number")]
    if not words:
        return False
    return words[-1] in _ID_WORDS or "".join(words).removesuffix("id") in _SUBJECTS


def _names_one_of(name: str, nouns: set[str]) -> bool:
    return any(word in nouns or word.removesuffix("id") in nouns for word in _words_of(name))


def names_people(name: str) -> bool:
    return _names_one_of(name, _PEOPLE)


def names_rows(name: str) -> bool:
    """Whether an id is of something that one subject may have several of."""
    return _names_one_of(name, _ROWS)


def means_no_event(text: str) -> bool:
    return bool(_NO_EVENT.search(" ".join(_words_of(text))))


def censoring_name_notes(name: str) -> list[str]:
    """Some columns of such a name do mean that 1 is the event."""
    note = Caution(
        f"The name of the event column {name!r} suggests that 1 means no event, but 1 was read as "
        "the event. Say which value marks an event with event_values, or recode or rename the "
        "column.",
        "event_reversed",
    )
    return [note] if means_no_event(name) else []


def series_name_notes(event: Any) -> list[str]:
    """A Series keeps its name when it is recoded, so it is never refused."""
    name = str(getattr(event, "name", ""))
    is_recoded = "cnsr" in name.casefold() and "bool" in str(event.dtype).casefold()
    return [] if is_recoded else censoring_name_notes(name)
