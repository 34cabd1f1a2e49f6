"""Which rows of a table are dropped, and why."""

from collections import Counter

import numpy as np

from ..._errors import Caution, InputError, counted, listing
from .._schema import Missing
from .._table import Table

# Fewer rows than this may all lack a value by chance.
_TELLING_ROWS = 5


def per_column(counts: dict[str, int]) -> str:
    return listing((f"{n} {c:,}" for n, c in Counter(counts).most_common()), most=30)


def dropped_note(dropped: int, rows: int, counts: dict[str, int]) -> str:
    return (
        f"Dropped {dropped:,} of {counted(rows, 'row')} for missing values. Per column: "
        f"{per_column(counts)}."
    )


class Gaps:
    def __init__(self, table: Table, policy: Missing) -> None:
        self._table, self._policy = table, policy
        self.keep = np.ones(table.length, dtype=bool)
        self.counts: dict[str, int] = {}
        self.notes: list[str] = []
        self._event: np.ndarray | None = None
        self._apart = np.zeros(table.length, dtype=bool)
        if table.unmatched is not None:
            if policy == "refuse" and table.unmatched.any():
                cited = table.cite(np.flatnonzero(table.unmatched))
                raise InputError(f"The joined table lacks {cited}, and missing is 'refuse'.")
            self.keep &= ~table.unmatched
            self._apart |= table.unmatched

    def set_apart(self, cause: str, rows: np.ndarray) -> None:
        """Drop rows that another note counts."""
        self._doubt(cause, rows)
        self._apart |= rows
        self.keep &= ~rows

    def _doubt(self, cause: str, rows: np.ndarray) -> None:
        if found := self._one_sided(rows):
            self.notes.append(
                Caution(f"{cause} takes away {found[0]}, and few others. That biases the fit.")
            )

    def drop(self, name: str, missing: np.ndarray) -> None:
        if not missing.any() or not (missing := missing & ~self._apart).any():
            return
        if self._policy == "refuse":
            cited = self._table.cite(np.flatnonzero(missing))
            raise InputError(f"Column {name!r} is missing in {cited}, and missing is 'refuse'.")
        self.counts[name] = int(missing.sum())
        self.keep &= ~missing

    def drop_feature(self, name: str, missing: np.ndarray, *, is_filled: bool) -> None:
        if found := self._one_sided(missing):
            note = (
                f"{name!r} is missing for {found[0]}, so it seems to be known only after the "
                "outcome, and it biases the fit. Leave it out, as with exclude."
            )
            self.notes.append(Caution(note))
        if not is_filled:
            self.drop(name, missing)

    def drop_outcome(self, event_name: str, event: np.ndarray, name: str, time: np.ndarray) -> None:
        self._event, missing = event, np.isnan(time)
        if found := self._one_sided(missing):
            message = (
                f"The time {name!r} is missing for {found[0]}, so dropping them would bias the "
                "fit. Everyone needs a time: give a list of columns, such as the days to death "
                "and to the last contact, and the first with a value counts."
            )
            if found[1]:
                raise InputError(message)
            self.notes.append(Caution(message))
        if self._table.unmatched is not None:
            self._apart[:] = False
            self.set_apart("The join", self._table.unmatched)
        self._doubt("A censored time of 0", (time == 0) & (event == 0))
        if np.isnan(event).sum() >= _TELLING_ROWS and not (event == 0).any():
            note = (
                f"{event_name!r} is either an event or missing. If a blank means censored, write "
                "0 there."
            )
            self.notes.append(Caution(note))
        self.drop(name, missing)
        self.drop(event_name, np.isnan(event))

    def _one_sided(self, missing: np.ndarray) -> tuple[str, bool] | None:
        """If most of the events lack a value and few others do, or the reverse; and whether all."""
        if self._event is None or not missing.any():
            return None
        sides = [missing[(self._event == flag) & ~self._apart] for flag in (0, 1)]
        for own, other, noun in zip(sides, sides[::-1], ("censored rows", "events"), strict=True):
            if own.sum() >= _TELLING_ROWS and len(other) and own.mean() > 0.5 + other.mean():
                return f"{int(own.sum()):,} of the {len(own):,} {noun}", bool(own.all())
        return None

    def report(self) -> list[str]:
        if not self.keep.any():
            raise InputError(
                f"No row of {self._table.label} is complete. Missing values per column: "
                f"{per_column(self.counts)}. Leave out such columns, or set missing to 'impute'."
            )
        dropped = int((~self.keep & ~self._apart).sum())
        return self.notes + [dropped_note(dropped, len(self.keep), self.counts)] * bool(self.counts)
