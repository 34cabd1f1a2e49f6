"""A cohort that is ready for a fit, and signs that a column is not what it was taken for."""

import hashlib
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch

from .._errors import Caution, listing
from .._tensors import CPU, evenly_drawn, exact
from ..censoring._outcome import Outcome
from ..design._rows import Rows
from ._schema import Origin, Schema

_LEAST_ROWS = 20
# The sample has at most this many rows and values, unless that leaves too few rows.
_MOST_ROWS = 1_000
_MOST_VALUES = 2**22
_LEAST_SAMPLE = 50
_LEAST_TIMES = 10
_LEAST_OF_EACH_OUTCOME = 8
# Times are far from 0 if the first is more than this share of the last.
_FAR_FROM_ZERO = 0.4
# A copy of the time orders more pairs than this, for each row.
_ORDERED = 0.7
# Rounding, or a few corrected cells, may reverse this share of the pairs in a copy of the time.
_REVERSED = 0.01
_DATES = {
    "calendar years": (1_900, 2_100),
    "the dates of a spreadsheet or a statistics package": (7_000, 80_000),
    "years and months": (190_001, 210_012),
    "timestamps": (3e8, 5e18),
}


class Cohort(NamedTuple):
    """This process's shard of some rows, and the outcome of them all."""

    rows: Rows
    outcome: Outcome


class Drawn(NamedTuple):
    """A simple random sample, in memory, of training rows that stay on disk."""

    rows: Rows
    outcome: Outcome
    places: np.ndarray
    """In the table."""


class Split(NamedTuple):
    training: Cohort
    validation: Cohort | None
    origin: Origin
    features: Rows | None = None
    """With a formula, the training rows as they were before it."""
    drawn: Drawn | None = None
    """For a network whose training outcome is a tally."""

    @property
    def at_hand(self) -> Cohort:
        """The training rows with each one's outcome, or else a sample of them."""
        return self.training if self.drawn is None else Cohort(*self.drawn[:2])

    @classmethod
    def assembled(
        cls,
        training: Cohort,
        origin: Origin,
        validation: Cohort | None = None,
        features: Rows | None = None,
        *,
        probe: Cohort | None = None,
    ) -> "Split":
        """The last step of every way of reading a cohort, which looks for misread columns.

        ``probe`` has some rows of a cohort that is too large to look at.
        """
        notes = [*origin.notes, *_suspicions(probe or training, origin.schema)]
        held_out = len(validation.outcome) if validation else 0
        return cls(training, validation, replace(origin, notes=notes, held_out=held_out), features)


def fingerprint(outcome: Outcome, *, in_any_order: bool = False) -> str:
    """A hash by which a cohort is known when it is seen again."""
    if in_any_order:
        return unordered_fingerprint(len(outcome), bit_sums(outcome))
    digest = hashlib.sha256(outcome.event.cpu().contiguous().numpy().data)
    digest.update(outcome.time.cpu().contiguous().numpy().data)
    return digest.hexdigest()


def bit_sums(outcome: Outcome) -> tuple[int, int]:
    """The sums of the times' bit patterns, over all rows and over events. Order plays no part."""
    bits = outcome.time.cpu().contiguous().view(torch.int64)
    return int(bits.sum()), int(bits[outcome.event.cpu()].sum())


def unordered_fingerprint(rows: int, sums: tuple[int, int]) -> str:
    return f"{rows} {sums[0] % 2**64:x} {sums[1] % 2**64:x}"


def date_notes(outcome: Outcome, name: str = "time") -> list[str]:
    """A caution if the times look like dates. Durations begin near 0, unless entry was late."""
    if outcome.entry is not None or len(outcome) < _LEAST_TIMES:
        return []
    first, last = map(float, outcome.time.aminmax())
    for kind, (low, high) in _DATES.items():
        if low <= first and last <= high and first > _FAR_FROM_ZERO * last:
            note = Caution(
                f"Every value of {name} lies between {first:g} and {last:g}, so they may be "
                f"{kind}, not durations. If so, subtract the date of entry, or name both dates as "
                "start and end.",
                "times_like_dates",
            )
            return [note]
    return []


def _suspicions(cohort: Cohort, schema: Schema) -> list[str]:
    """Cautions on dates as times, and on features that copy the outcome in the first block."""
    rows, outcome = cohort
    notes = date_notes(outcome, repr(schema.time or "time"))
    offset, block = next(iter(rows.blocks()), (0, None))
    if block is None or block.ndim != 2 or len(block) < _LEAST_ROWS:
        return notes
    sample_size = min(_MOST_ROWS, max(_MOST_VALUES // max(rows.width, 1), _LEAST_SAMPLE))
    index = evenly_drawn(len(block), sample_size)
    x = exact(block[index.to(block.device)], CPU).numpy()
    sampled = outcome[(rows.shard.start + offset + index).to(outcome.time.device)].to(CPU)
    for is_suspect, what in (
        (_ranks_as(x, sampled.time.numpy()), "ranks the rows as the time does"),
        (_tells_event(x, sampled.event.numpy()), "tells exactly who had the event"),
    ):
        if is_suspect.any():
            names = listing(repr(schema.terms[j]) for j in np.flatnonzero(is_suspect))
            caution = Caution(
                f"Feature {names} {what}. If it is part of the outcome, leave it out, as with "
                "exclude.",
                "outcome_in_feature",
            )
            notes.append(caution)
    return notes


def _ranks_as(x: np.ndarray, time: np.ndarray) -> np.ndarray:
    """Which columns of x (n, p) rise or fall with the time (n,) in nearly all pairs of rows.

    Each row is paired with the one that is a third, and a tenth, of the order further on.
    """
    order = np.argsort(time)
    x, time = x[order], time[order]
    rising = np.zeros(x.shape[1], dtype=int)
    falling = np.zeros(x.shape[1], dtype=int)
    for step in (len(x) // 3, len(x) // 10):
        is_later = (time[step:] > time[:-step])[:, None]
        rising += ((x[step:] > x[:-step]) & is_later).sum(0)
        falling += ((x[step:] < x[:-step]) & is_later).sum(0)
    ordered = rising + falling
    is_monotone = np.minimum(rising, falling) <= _REVERSED * ordered
    return is_monotone & (ordered > _ORDERED * len(x))


def _tells_event(x: np.ndarray, event: np.ndarray) -> np.ndarray:
    """Which columns of x (n, p) have one value for all events, and another for all the rest."""
    if min(event.sum(), (~event).sum()) < _LEAST_OF_EACH_OUTCOME:
        return np.zeros(x.shape[1], dtype=bool)
    events, censored = x[event], x[~event]
    is_constant_within = (events == events[0]).all(0) & (censored == censored[0]).all(0)
    return is_constant_within & (events[0] != censored[0])
