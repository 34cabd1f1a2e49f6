"""A large Parquet cohort, for a fit that needs only sums. Nothing is kept for each row."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import torch
from torch import Tensor

from .._errors import InputError
from .._progress import progress
from ..censoring._outcome import Outcome
from ..censoring._tally import Tally
from ..design._sample import Draw, Sample, ScannedRows, law_sample_size
from ._cohort import TableCohort
from ._processes import Processes
from ._schema import Origin, Roles, Schema
from ._split import Cohort, Split, bit_sums, unordered_fingerprint
from ._suspicions import suspicions
from ._table import Excerpt, Table
from .columns._cells import Cells, check_level_count, is_text
from .columns._encode import encoded_chunks, read_ahead
from .columns._features import count_levels
from .columns._gaps import dropped_note
from .columns._outcomes import read_events, read_times, refuse_events_at_zero, refuse_negative_times

LEAST_ROWS = 100_000
_PROBES = 8
_PROBE_ROWS = 2_000
_SAMPLED_IDS = 100_000


@dataclass
class _Survey:
    """What one pass over a process's rows found."""

    tally: list[Outcome] = field(default_factory=list)
    complete: set[int] = field(default_factory=set)
    """The first rows of the chunks from which nothing is dropped."""
    gaps: Counter[str] = field(default_factory=Counter)
    levels: dict[str, tuple[Counter[str], list[str]]] = field(default_factory=dict)
    bits: tuple[int, int] = (0, 0)
    ids_repeat: bool = False
    """Within a chunk."""
    ids: list[np.ndarray] = field(default_factory=list)
    """The smallest hashes of ids, which are the same wherever an id comes again."""

    @property
    def size(self) -> tuple[int, int]:
        """The events and the rows."""
        events = sum(tally.events for tally in self.tally)
        rows = sum(int(tally.mass.sum()) for tally in self.tally)
        return events, rows

    def add_bits(self, bits: tuple[int, int]) -> None:
        self.bits = self.bits[0] + bits[0], self.bits[1] + bits[1]

    def add_levels(self, name: str, counts: Counter[str], order: list[str]) -> None:
        earlier_counts, earlier_order = self.levels.get(name, (Counter(), []))
        counts = earlier_counts + counts
        self.levels[name] = counts, list(dict.fromkeys(earlier_order + order))
        check_level_count(name, len(counts))


class _Chunk(NamedTuple):
    cells: Cells
    keep: np.ndarray
    outcome: Outcome
    gaps: dict[str, int]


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
        names = [*self.names, *more]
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
        if not is_complete:
            for name, kind in probe.kinds.items():
                if kind == "number":
                    missing[name] = np.isnan(cells.numbers(name))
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
        return _Chunk(cells, keep, outcome, gaps)

    def _event_flags(self, cells: Cells) -> np.ndarray:
        name = self.probe.named["event"]
        try:
            spellings = cells.labels(name).spellings
            return read_events(cells, name, self.probe.roles.event_values, spellings).flags
        except InputError as error:
            raise InputError(
                f"{error} The counts are of one block, from {cells.table.row_name(0)}."
            ) from None

    def survey(self, horizon: float | None) -> _Survey:
        """Check this process's rows in one pass, and count their outcomes, gaps and levels."""
        survey = _Survey()
        named = self.probe.named
        id_columns = [named["id"]] if "id" in named else []
        categories = [name for name, kind in self.probe.kinds.items() if kind == "category"]
        for first, excerpt in self.excerpts("Checking", *id_columns):
            cells, keep, outcome, gaps = self.read(excerpt, is_complete=False)
            survey.tally = [Tally.of([*survey.tally, outcome], horizon)]
            survey.gaps.update(gaps)
            if keep.all():
                survey.complete.add(first)
            survey.add_bits(bit_sums(outcome))
            for name in (*categories, named["event"]):
                survey.add_levels(name, *count_levels(cells, name, keep))
            if "id" in named:
                ids = cells.text(named["id"]).drop_null()
                survey.ids_repeat |= len(ids.unique()) < len(ids)
                hashes = pd.util.hash_array(ids.to_numpy(), categorize=False)
                survey.ids.append(hashes[hashes < 2.0**64 * _SAMPLED_IDS / self.table.length])
        return survey


class _Rows(ScannedRows):
    """This process's usable rows, read from disk with their outcomes on every pass."""

    def __init__(
        self,
        reader: _Reader,
        schema: Schema,
        surveys: list[_Survey],
        processes: Processes,
        horizon: float | None,
    ) -> None:
        sizes = np.array([survey.size for survey in surveys])
        events, start = sizes[: processes.rank].sum(0).tolist()
        all_events, total = sizes.sum(0).tolist()
        stop = start + int(sizes[processes.rank, 1])
        shard = replace(processes.shard(total), start=start, stop=stop)
        super().__init__(len(schema.terms), shard, processes.device)
        self._reader = reader
        self._schema = schema
        self._processes = processes
        self._horizon = horizon
        self._complete = surveys[processes.rank].complete
        self._passes = 0
        sample_size = min(total, law_sample_size(self.width))
        self._draw = Draw.of(all_events, total - all_events, sample_size)
        self._before = events, start - events
        self._sample: Sample | None = None

    def _read(self) -> Iterator[tuple[int, Tensor, Outcome]]:
        self._passes += 1
        offset = 0
        for first, excerpt in self._reader.excerpts(f"Reading, pass {self._passes}"):
            cells, keep, outcome, _ = self._reader.read(
                excerpt, is_complete=first in self._complete
            )
            start = offset
            for _, x in encoded_chunks(cells, self._schema, 0, excerpt.length, keep):
                yield offset, x, outcome[offset - start : offset - start + len(x)]
                offset += len(x)

    def blocks(self, shuffle: torch.Generator | None = None) -> Iterator[tuple[int, Tensor]]:
        """The first whole pass also draws the sample."""
        passed = list(self._before)
        drawn = []
        for offset, x, outcome in self._read():
            if self._sample is None:
                index = self._drawn(outcome.event, passed)
                drawn.append(
                    Sample(x[index].double(), outcome[index], self.shard.start + offset + index)
                )
            self._block = offset, outcome.to(self.device)
            if len(x):
                yield offset, x
        if self._sample is None:
            parts = chain.from_iterable(self._processes.gather(drawn))
            xs, outcomes, places = zip(*parts, strict=True)
            outcome = self._draw.weighted(Outcome.joined(outcomes)).to(self.device)
            self._sample = Sample(torch.cat(xs).to(self.device), outcome, torch.cat(places))

    def _drawn(self, event: Tensor, passed: list[int]) -> Tensor:
        """A block's rows in the sample. It adds to the events and the others ``passed``."""
        chosen = []
        groups = (self._draw.events, event), (self._draw.others, ~event)
        for k, (places, marked) in enumerate(groups):
            rows = marked.nonzero()[:, 0]
            local = places - passed[k]
            chosen.append(rows[local[(local >= 0) & (local < len(rows))]])
            passed[k] += len(rows)
        return torch.cat(chosen).sort().values

    def outcome_at(self, where: slice, outcome: Outcome) -> Outcome:
        return self.observed_at(where).censored_at(self._horizon)

    def observed_at(self, where: slice) -> Outcome:
        offset, block_outcome = self._block
        return block_outcome[where.start - offset : where.stop - offset]

    def sample(self) -> Sample:
        if self._sample is None:
            for _ in self.blocks():
                pass
        assert self._sample is not None
        return self._sample


def _probe(table: Table, roles: Roles) -> TableCohort | None:
    """Runs of rows from across the table, read as a cohort; None if they cannot speak for it."""
    is_plain = not (roles.columns or roles.formula or roles.start or roles.drop_negative)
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


def _merged(surveys: list[_Survey]) -> _Survey:
    """The survey of the whole table, from those of its processes."""
    whole = _Survey()
    for survey in surveys:
        whole.tally += survey.tally
        whole.gaps += survey.gaps
        whole.add_bits(survey.bits)
        whole.ids_repeat |= survey.ids_repeat
        whole.ids += survey.ids
        for name, (counts, order) in survey.levels.items():
            whole.add_levels(name, counts, order)
    return whole


def scanned(
    table: Table, roles: Roles, processes: Processes, horizon: float | None
) -> Split | None:
    """None for a cohort whose design, or whose columns, need every row's outcome at hand."""
    if table.length < LEAST_ROWS:
        return None
    probe = _probe(table, roles)
    if probe is None:
        return None
    reader = _Reader(table, probe, processes)
    surveys = processes.map(lambda _: reader.survey(horizon), range(processes.size), "Checking")
    whole = _merged(surveys)
    ids = np.concatenate([np.zeros(0, np.uint64), *whole.ids])
    if whole.ids_repeat or len(np.unique(ids)) < len(ids):
        return None
    tally = Tally.of(whole.tally, horizon)
    tally.require_event()
    schema, notes = probe.learn_as_part_of(whole.levels)
    rows = _Rows(reader, schema, surveys, processes, horizon)
    if dropped := table.length - rows.shard.total:
        notes.append(dropped_note(dropped, table.length, whole.gaps))
    if "id" in probe.named and table.length > _SAMPLED_IDS:
        notes.append(
            "Ids were compared within blocks of rows, and only a sample across them. If a few "
            "repeat, give them as cluster."
        )
    seen = probe.take_outcome()
    notes += suspicions(Cohort(probe.rows(schema, None, stream=False), seen), schema)
    digest = unordered_fingerprint(rows.shard.total, whole.bits)
    origin = Origin(schema, notes, dropped, fingerprint=digest, gaps=list(whole.gaps))
    return Split(Cohort(rows, tally), None, origin)
