"""Signs in an encoded cohort that a column is not what it was taken for."""

import numpy as np

from .._errors import Caution, listing
from .._tensors import CPU, exact
from ..censoring._outcome import Outcome
from ..censoring._split import spread_out
from ._schema import Schema
from ._split import Cohort

_MOST_ROWS, _LEAST_ROWS, _MOST_VALUES = 1_000, 20, 2**22
# Rounding, or a few corrected cells, may reverse this share of the pairs in a copy of the time.
_REVERSED = 0.01
_DATES = {
    "calendar years": (1_900, 2_100),
    "the dates of a spreadsheet or a statistics package": (7_000, 80_000),
    "years and months": (190_001, 210_012),
    "timestamps": (3e8, 5e18),
}


def date_notes(outcome: Outcome, name: str = "time") -> list[str]:
    """Durations begin near 0, unless subjects entered late."""
    if outcome.entry is not None or len(outcome) < 10:
        return []
    first, last = map(float, outcome.time.aminmax())
    note = (
        f"Every value of {name} lies between {first:g} and {last:g}, so they may be {{}}, not "
        "durations. If so, subtract the date of entry, or name both dates as start and end."
    )
    kinds = [kind for kind, (low, high) in _DATES.items() if low <= first and last <= high]
    return [Caution(note.replace("{}", kinds[0]))] if kinds and first > 0.4 * last else []


def suspicions(cohort: Cohort, schema: Schema) -> list[str]:
    """From a sample of the first block of rows."""
    rows, outcome = cohort
    notes = date_notes(outcome, repr(schema.time or "time"))
    offset, block = next(iter(rows.blocks()), (0, None))
    if block is None or block.ndim != 2 or len(block) < _LEAST_ROWS:
        return notes
    index = spread_out(len(block), min(_MOST_ROWS, max(_MOST_VALUES // rows.width, 50)))
    x = exact(block[index.to(block.device)], CPU).numpy()
    seen = outcome[(rows.shard.start + offset + index).to(outcome.time.device)].to(CPU)
    for found, what in (
        (_ranks_as(x, seen.time.numpy()), "ranks the rows as the time does"),
        (_tells(x, seen.event.numpy()), "tells exactly who had the event"),
    ):
        if found.any():
            names = listing(repr(schema.terms[j]) for j in np.flatnonzero(found))
            notes.append(
                Caution(
                    f"Feature {names} {what}. If it is part of the outcome, leave it out, as "
                    "with exclude."
                )
            )
    return notes


def _ranks_as(x: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Each row is paired with the one that is a third, and a tenth, of the order further on."""
    order, up, down = np.argsort(time), 0, 0
    x, time = x[order], time[order]
    for step in (len(x) // 3, len(x) // 10):
        apart = (time[step:] > time[:-step])[:, None]
        up = up + ((x[step:] > x[:-step]) & apart).sum(0)
        down = down + ((x[step:] < x[:-step]) & apart).sum(0)
    return (np.minimum(up, down) <= _REVERSED * np.add(up, down)) & (
        np.add(up, down) > 0.7 * len(x)
    )


def _tells(x: np.ndarray, event: np.ndarray) -> np.ndarray:
    if min(event.sum(), (~event).sum()) < 8:
        return np.zeros(x.shape[1], dtype=bool)
    had, others = x[event], x[~event]
    return (had == had[0]).all(0) & (others == others[0]).all(0) & (had[0] != others[0])
