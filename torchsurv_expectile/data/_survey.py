"""What one pass finds of a large table's rows. Those of blocks and of processes add up."""

import bisect
from collections import Counter
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import torch
from torch import Tensor

from ..censoring._counts import TimeCounts
from ._arrays import RaisedTimes
from ._schema import Schema
from ._table import Table
from .columns._cells import MAX_LEVELS, check_level_count


class Moments(NamedTuple):
    """The running moments of a column of numbers."""

    rows: int = 0
    mean: float = 0.0
    squares: float = 0.0
    """Summed about the mean."""

    @classmethod
    def of(cls, values: np.ndarray) -> "Moments":
        if not len(values):
            return cls()
        # About the first value, a constant column has squares of exactly 0.
        centred = np.subtract(values, values[0], dtype=np.float64)
        shift = centred.mean()
        centred -= shift
        with np.errstate(over="ignore"):
            squares = float(np.einsum("i,i", centred, centred))
        return cls(len(values), float(values[0] + shift), squares)

    def plus(self, other: "Moments") -> "Moments":
        count = self.rows + other.rows
        share, gap = other.rows / max(count, 1), other.mean - self.mean
        between = self.rows * share * gap * gap
        return Moments(count, self.mean + share * gap, self.squares + other.squares + between)


@dataclass
class Survey:
    counts: TimeCounts
    rows: int = 0
    """The usable ones."""
    held: int = 0
    """Those of them that are held out for validation, which ``counts`` lacks."""
    most_levels: int = MAX_LEVELS
    thinned: list[range] = field(default_factory=list)
    """The chunks from which something is dropped, in order."""
    gaps: Counter[str] = field(default_factory=Counter)
    filled: Counter[str] = field(default_factory=Counter)
    losses: np.ndarray | int = 0
    raised: RaisedTimes = field(default_factory=RaisedTimes)
    levels: dict[str, tuple[Counter[str], list[str]]] = field(default_factory=dict)
    """Among the usable rows."""
    spellings: dict[str, set[str]] = field(default_factory=dict)
    """Among all rows."""
    moments: dict[str, Moments] = field(default_factory=dict)
    bits: tuple[int, int] = (0, 0)
    is_uneven: bool = False
    """Whether a column changes its type, or text that should be distinct repeats in a chunk."""
    hashes: dict[str, list[np.ndarray]] = field(default_factory=dict)
    """The smallest hashes of such text, which are the same wherever it comes again."""
    drawn: list[tuple[np.ndarray, list[pa.ChunkedArray]]] = field(default_factory=list)
    """Some usable rows of each chunk, with their covariates, for fills and knots."""

    def add(self, other: "Survey") -> None:
        """All but ``thinned``, which each process keeps for itself."""
        self.counts.update(other.counts)
        self.rows += other.rows
        self.held += other.held
        self.drawn += other.drawn
        self.filled += other.filled
        self.gaps += other.gaps
        self.losses = self.losses + other.losses
        self.raised = self.raised.plus(other.raised)
        self.bits = self.bits[0] + other.bits[0], self.bits[1] + other.bits[1]
        self.is_uneven |= other.is_uneven
        for name, (counts, order) in other.levels.items():
            all_counts, earlier_order = self.levels.get(name, (Counter(), []))
            all_counts.update(counts)
            self.levels[name] = all_counts, list(dict.fromkeys(earlier_order + order))
        for name, spellings in other.spellings.items():
            self.spellings.setdefault(name, set()).update(spellings)
            check_level_count(name, len(self.spellings[name]), self.most_levels)
        for name, moments in other.moments.items():
            self.moments[name] = self.moments.get(name, Moments()).plus(moments)
        for name, hashes in other.hashes.items():
            self.hashes.setdefault(name, []).extend(hashes)

    def is_complete(self, rows: range) -> bool:
        """Whether none of these rows is dropped. Another pass may cut the table elsewhere."""
        k = bisect.bisect_right(self.thinned, rows.start, key=lambda chunk: chunk.stop)
        return k == len(self.thinned) or self.thinned[k].start >= rows.stop

    def has_repeats(self) -> bool:
        columns = map(np.concatenate, self.hashes.values())
        return any(len(np.unique(hashes)) < len(hashes) for hashes in columns)

    def term_moments(self, schema: Schema, table: Table) -> Tensor | None:
        """Shape (2, terms): the means and standard deviations. A level's come from its count."""
        if schema.formula is not None or self.filled or schema.keeps_gaps:
            return None
        rows, found = self.rows, []
        for feature in schema.features:
            if feature.levels is None:
                found.append(self.moments[feature.name][1:])
                continue
            counts: Counter[str] = Counter()
            for spelling, count in self.levels[feature.name][0].items():
                counts[table.key(spelling)] += count
            for level in feature.levels[1:]:
                count = counts[table.key(level)]
                found.append((count / rows, count * (1 - count / rows)))
        mean, squares = torch.tensor(found, dtype=torch.float64, device="cpu").view(-1, 2).T
        moments = torch.stack([mean, (squares / max(rows - 1, 1)).sqrt()])
        return moments if moments.isfinite().all() else None
