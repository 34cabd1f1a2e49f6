"""A large Parquet cohort, for a fit that needs only sums. Nothing is kept for each row."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import torch
from torch import Tensor

from .._errors import InputError, Note
from .._progress import progress
from ..censoring._horizon import auto_horizon
from ..censoring._outcome import Outcome, Tally
from ..censoring._settings import Horizon
from ..design._rows import Rows
from ..options._tables import Roles
from ._arrays import RaisedTimes
from ._cohort import TableCohort
from ._processes import Processes
from ._schema import Origin, Schema
from ._split import Cohort, Split, bit_sums, unordered_fingerprint
from ._table import Excerpt, Table
from .columns._cells import Cells, check_level_count, is_text, looks_like_dates, looks_numeric
from .columns._encode import encoded_chunks, read_ahead
from .columns._features import count_levels
from .columns._gaps import dropped_note, lacks_times_of_one_outcome, loss_counts, loss_notes
from .columns._outcomes import (
    code,
    read_events,
    read_times,
    refuse_events_at_zero,
    refuse_negative_times,
)

LEAST_ROWS = 100_000
_PROBES = 8
_PROBE_ROWS = 2_000
_SAMPLED_IDS = 100_000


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
        centred = values.astype(np.float64) - values[0]
        shift = centred.mean()
        centred -= shift
        with np.errstate(over="ignore"):
            return cls(len(values), float(values[0] + shift), float(np.square(centred).sum()))

    def plus(self, other: "Moments") -> "Moments":
        count = self.rows + other.rows
        share, gap = other.rows / max(count, 1), other.mean - self.mean
        between = self.rows * share * gap * gap
        return Moments(count, self.mean + share * gap, self.squares + other.squares + between)


@dataclass
class Survey:
    tally: list[Outcome] = field(default_factory=list)
    complete: set[int] = field(default_factory=set)
    """The first rows of the chunks from which nothing is dropped."""
    gaps: Counter[str] = field(default_factory=Counter)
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

    @property
    def rows(self) -> int:
        return sum(int(tally.row_weight.sum()) for tally in self.tally)

    def add(self, other: "Survey") -> None:
        """All but ``complete``, which each process keeps for itself."""
        self.tally += other.tally
        self.gaps += other.gaps
        self.losses = self.losses + other.losses
        self.raised = self.raised.plus(other.raised)
        self.bits = self.bits[0] + other.bits[0], self.bits[1] + other.bits[1]
        self.is_uneven |= other.is_uneven
        for name, (counts, order) in other.levels.items():
            earlier_counts, earlier_order = self.levels.get(name, (Counter(), []))
            self.levels[name] = earlier_counts + counts, list(dict.fromkeys(earlier_order + order))
        for name, spellings in other.spellings.items():
            self.spellings.setdefault(name, set()).update(spellings)
            check_level_count(name, len(self.spellings[name]))
        for name, moments in other.moments.items():
            self.moments[name] = self.moments.get(name, Moments()).plus(moments)
        for name, hashes in other.hashes.items():
            self.hashes.setdefault(name, []).extend(hashes)

    def has_repeats(self) -> bool:
        columns = map(np.concatenate, self.hashes.values())
        return any(len(np.unique(hashes)) < len(hashes) for hashes in columns)

    def term_moments(self, schema: Schema, table: Table) -> Tensor:
        """Shape (2, terms): the means and standard deviations. A level's come from its count."""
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
        mean, squares = torch.tensor(found, dtype=torch.float64, device="cpu").T
        return torch.stack([mean, (squares / max(rows - 1, 1)).sqrt()])


class _Chunk(NamedTuple):
    cells: Cells
    keep: np.ndarray
    flags: np.ndarray
    time: np.ndarray
    """These three are for all of its rows."""
    outcome: Outcome
    gaps: dict[str, int]
    numbers: dict[str, np.ndarray]


class _Reader:
    """Reads this process's chunks as a probe of the table was read."""

    def __init__(self, table: Table, probe: TableCohort, processes: Processes) -> None:
        self.table = table
        self.probe = probe
        self.part = processes.shard(table.length)
        self.names = [*probe.kinds, *probe.clock, probe.named["event"]]

    def excerpts(self, label: str, *more: str) -> Iterator[tuple[int, Excerpt]]:
        return progress(self._excerpts(more), label, rows=len(self.part))

    def _excerpts(self, more: tuple[str, ...]) -> Iterator[tuple[int, Excerpt]]:
        names = list(dict.fromkeys([*self.names, *more]))
        chunks = self.table.chunks(names, self.part.start, self.part.stop)
        for first, columns in read_ahead(chunks):
            rows = range(first, first + len(columns[0]))
            yield first, Excerpt(self.table, dict(zip(names, columns, strict=True)), rows)

    def read(self, excerpt: Excerpt, *, is_complete: bool) -> _Chunk:
        """A chunk's usable rows. With ``is_complete``, an earlier pass found no gaps in it."""
        cells = Cells(excerpt)
        probe = self.probe
        time = read_times(cells, probe.clock, are_dates=False)
        time_name = " or ".join(probe.clock)
        refuse_negative_times(cells, time_name, time)
        flags = self._event_flags(cells)
        missing = {time_name: np.isnan(time), probe.named["event"]: np.isnan(flags)}
        numbers = {}
        if not is_complete:
            for name, kind in probe.kinds.items():
                if kind == "number":
                    numbers[name] = cells.numbers(name)
                    missing[name] = np.isnan(numbers[name])
                else:
                    missing[name] = cells.labels(name).codes < 0
        keep = np.ones(len(time), dtype=bool)
        gaps = {}
        for name, rows in missing.items():
            if rows.any():
                keep &= ~rows
                gaps[name] = int(rows.sum())
        if probe.roles.min_time is None:
            refuse_events_at_zero(excerpt, keep, flags, time)
        outcome = Outcome.checked(flags[keep], time[keep], min_time=probe.roles.min_time)
        return _Chunk(cells, keep, flags, time, outcome, gaps, numbers)

    def _event_flags(self, cells: Cells) -> np.ndarray:
        name = self.probe.named["event"]
        try:
            spellings = cells.labels(name).spellings
            return read_events(cells, name, self.probe.roles.event_values, spellings).flags
        except InputError as error:
            raise InputError(
                f"{error} The counts are of one block, from {cells.table.row_name(0)}."
            ) from None

    def survey(self, horizon: float | None) -> Survey:
        """Check this process's rows in one pass, and count their outcomes, gaps and levels."""
        survey, probe = Survey(), self.probe
        distinct = [*([probe.named["id"]] if "id" in probe.named else []), *probe.distinct]
        for first, excerpt in self.excerpts("Checking", *distinct):
            if not all(self._is_as_probed(excerpt, name) for name in self.names):
                survey.is_uneven = True
                break
            chunk = self.read(excerpt, is_complete=False)
            survey.add(self._surveyed(chunk, distinct))
            survey.tally = [Tally.of(survey.tally, horizon)]
            if chunk.keep.all():
                survey.complete.add(first)
        return survey

    def _is_as_probed(self, excerpt: Excerpt, name: str) -> bool:
        """Files of one folder may differ in a column's type, which changes how it is read."""
        kind = _kind(excerpt.column(name).type)
        return kind in ("null", _kind(self.probe.table.column(name).type))

    def _surveyed(self, chunk: _Chunk, distinct: list[str]) -> Survey:
        cells, keep, flags, time, outcome, gaps, numbers = chunk
        survey = Survey([outcome], losses=loss_counts(flags, time, keep), bits=bit_sums(outcome))
        survey.gaps.update(gaps)
        survey.raised = RaisedTimes.of(flags[keep], time[keep], self.probe.roles.min_time)
        rows = slice(None) if keep.all() else keep
        survey.moments = {name: Moments.of(values[rows]) for name, values in numbers.items()}
        categories = [name for name in self.probe.kinds if name not in numbers]
        for name in (*categories, self.probe.named["event"]):
            survey.levels[name] = count_levels(cells, name, keep)
            survey.spellings[name] = set(cells.labels(name).spellings)
        for name in distinct:
            text = cells.text(name).drop_null()
            survey.is_uneven |= len(text.unique()) < len(text)
            hashes = pd.util.hash_array(text.to_numpy(), categorize=False)
            survey.hashes[name] = [hashes[hashes < 2.0**64 * _SAMPLED_IDS / self.table.length]]
        return survey


def _kind(arrow_type: pa.DataType) -> str:
    types = pa.types
    if types.is_integer(arrow_type) or types.is_floating(arrow_type):
        return "number"
    if types.is_string(arrow_type) or types.is_large_string(arrow_type):
        return "text"
    return "factor" if types.is_dictionary(arrow_type) else str(arrow_type)


class _Rows(Rows):
    """This process's usable rows, read from disk with their outcomes on every pass."""

    def __init__(
        self,
        reader: _Reader,
        schema: Schema,
        surveys: list[Survey],
        moments: Tensor,
        processes: Processes,
        horizon: float | None,
    ) -> None:
        sizes = [survey.rows for survey in surveys]
        start = sum(sizes[: processes.rank])
        shard = replace(
            processes.shard(sum(sizes)), start=start, stop=start + sizes[processes.rank]
        )
        super().__init__(len(schema.terms), shard, processes.device)
        self._reader = reader
        self._schema = schema
        self._moments = moments.to(self.device)
        self._horizon = horizon
        self._complete = surveys[processes.rank].complete
        self._passes = 0

    def resident(self) -> Rows:
        return self  # nothing may be kept for each row

    def known_moments(self) -> tuple[Tensor, Tensor] | None:
        return (self._moments[0], self._moments[1]) if self._moments.isfinite().all() else None

    def blocks(self, shuffle: torch.Generator | None = None) -> Iterator[tuple[int, Tensor]]:
        self._passes += 1
        offset = 0
        for first, excerpt in self._reader.excerpts(f"Reading, pass {self._passes}"):
            chunk = self._reader.read(excerpt, is_complete=first in self._complete)
            self._block = offset, chunk.outcome.to(self.device)
            for _, x in encoded_chunks(chunk.cells, self._schema, 0, excerpt.length, chunk.keep):
                if len(x):
                    yield offset, x
                offset += len(x)

    def outcome_at(self, where: slice, outcome: Outcome) -> Outcome:
        return self.observed_at(where, outcome).censored_at(self._horizon)

    def observed_at(self, where: slice, outcome: Outcome) -> Outcome:
        offset, block_outcome = self._block
        return block_outcome[where.start - offset : where.stop - offset]


def _probe(table: Table, roles: Roles) -> TableCohort | None:
    """Runs of rows from across the table, read as a cohort; None if they cannot speak for it."""
    is_plain = not (roles.columns or roles.formula or roles.start or roles.drop_negative)
    is_plain = is_plain and roles.competing_values is None and roles.resolution is None
    if not is_plain or roles.missing != "drop":
        return None
    names = list(table.names)
    if roles.features is not None:
        wanted = [
            *roles.features,
            *roles.clock,
            roles.event,
            roles.id,
            *roles.exclude,
            *roles.categorical,
            *roles.reference,
        ]
        names = list(dict.fromkeys(table.find(name) for name in wanted if name is not None))
    starts = np.linspace(0, table.length - _PROBE_ROWS, _PROBES).astype(int).tolist()
    try:
        probe = TableCohort(table.excerpt(names, starts, _PROBE_ROWS), roles, Processes())
    except InputError:
        return None
    numbers = [*probe.clock, *(name for name, kind in probe.kinds.items() if kind == "number")]
    columns = map(probe.table.column, numbers)
    # The decimal mark of numbers in text, and whether a column is empty, take all rows to tell.
    has_text = any(is_text(column) and not pa.types.is_duration(column.type) for column in columns)
    return None if has_text or probe.empty or probe.ids_repeat else probe


def _bears_out(whole: Survey, probe: TableCohort) -> bool:
    """Whether all the rows, read at once, would be read as the probe's were."""
    if (
        whole.is_uneven
        or whole.has_repeats()
        or lacks_times_of_one_outcome(np.asarray(whole.losses))
    ):
        return False
    events = whole.spellings[probe.named["event"]]
    if probe.roles.event_values is not None and len(set(map(code, events))) < len(events):
        return False  # whether y means yes depends on the column's other values
    declared = {
        probe.table.find(name) for name in (*probe.roles.categorical, *probe.roles.reference)
    }
    for name in whole.spellings.keys() & probe.kinds.keys() - declared:
        text = pa.chunked_array([sorted(whole.spellings[name])], pa.string())
        is_factor = pa.types.is_dictionary(probe.table.column(name).type)
        if not is_factor and (looks_numeric(text).any() or looks_like_dates(text)):
            return False
    return True


def _surveys(
    reader: _Reader, processes: Processes, horizon: float | None
) -> tuple[list[Survey], Survey]:
    """Each process's survey, and their sum."""
    surveys = processes.map(lambda _: reader.survey(horizon), range(processes.size), "Checking")
    whole = Survey()
    for survey in surveys:
        whole.add(survey)
    return surveys, whole


def scanned(table: Table, roles: Roles, processes: Processes, wanted: Horizon) -> Split | None:
    """None for a cohort whose design, or whose columns, need every row's outcome at hand."""
    if table.length < LEAST_ROWS:
        return None
    probe = _probe(table, roles)
    if probe is None:
        return None
    reader = _Reader(table, probe, processes)
    horizon = None if wanted == "auto" else wanted
    surveys, whole = _surveys(reader, processes, horizon)
    if not _bears_out(whole, probe):
        return None
    if wanted == "auto":  # no bin may span the horizon, so the rows are counted again
        horizon = auto_horizon(Tally.of(whole.tally, None))
        surveys, whole = _surveys(reader, processes, horizon)
    tally = Tally.of(whole.tally, horizon)
    tally.require_event()
    schema, notes = probe.learn_as_part_of(whole.levels, whole.spellings)
    rows = _Rows(reader, schema, surveys, whole.term_moments(schema, table), processes, horizon)
    if dropped := table.length - rows.shard.total:
        notes.append(dropped_note(dropped, table.length, whole.gaps))
        notes += [] if probe.gaps.notes else loss_notes(np.asarray(whole.losses))
    notes += whole.raised.notes(tally, roles.min_time)
    if "id" in probe.named and table.length > _SAMPLED_IDS:
        note = Note(
            "Ids were compared within blocks of rows, and only a sample across them. If a few "
            "repeat, give them as cluster.",
            "ids_sampled",
        )
        notes.append(note)
    outcome = probe.outcome.take_outcome()
    seen = Cohort(probe.rows(schema, None, stream=False), outcome)
    digest = unordered_fingerprint(rows.shard.total, whole.bits)
    origin = Origin(schema, notes, dropped, fingerprint=digest, gaps=list(whole.gaps))
    return Split.assembled(Cohort(rows, tally), origin, probe=seen)
