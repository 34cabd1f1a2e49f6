"""What new rows hold that a fit has not seen."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from ..._errors import Note, listing

Unseen = Literal["refuse", "empty"]


@dataclass
class Watch:
    """It counts while rows are encoded for a prediction."""

    limits: Mapping[str, Sequence[float]] = field(default_factory=dict)
    """For each number, the values beyond which a prediction extrapolates."""
    empties_unseen: bool = False
    """Whether a row with an unseen level gets no prediction, where else it would be refused."""
    outside: Counter[str] = field(default_factory=Counter)
    unusable: Counter[str] = field(default_factory=Counter)

    def look_at(self, name: str, values: Any) -> None:
        if name in self.limits:
            low, high = self.limits[name]
            self.outside[name] += int(((values < low) | (values > high)).sum())

    @property
    def notes(self) -> list[str]:
        kinds = {
            "Some features lie well outside the range of the fitted rows, so those predictions "
            "are extrapolated": self.outside,
            "Rows with a value that the fit cannot use, such as a level that it has not seen, are "
            "left empty": self.unusable,
        }
        notes: list[str] = []
        for text, counts in kinds.items():
            if entries := [f"{name} {count:,}" for name, count in counts.most_common() if count]:
                notes.append(
                    Note(f"{text}. Rows per column: {listing(entries, most=10)}.", "unusual_values")
                )
        return notes
