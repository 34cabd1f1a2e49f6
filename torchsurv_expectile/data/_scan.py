"""A large Parquet cohort, for a fit that needs only sums or batches. It keeps nothing by row."""

import copy
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import cycle
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import torch
from torch import Tensor

from .._errors import InputError, Note
from .._progress import progress
from .._tensors import CPU, generator, scattered
from ..censoring._counts import TimeCounts
from ..censoring._horizon import horizon_for
from ..censoring._outcome import Outcome, Tally
from ..censoring._settings import Horizon
from ..design._rows import Rows, Shard, TensorRows
from ..design._sample import SAMPLE_ROWS
from ..options._tables import Roles
from ._arrays import RaisedTimes
from ._arrow import end_to_end
from ._cohort import TableCohort
from ._processes import Processes
from ._schema import Origin, Schema
from ._split import Cohort, Drawn, Split, bit_sums, fingerprint, unordered_fingerprint
from ._survey import Moments, Survey
from ._table import Excerpt, Table, chunk_rows
from .columns._cells import Cells, is_text, looks_like_dates, looks_numeric
from .columns._coded import days_of
from .columns._encode import read_ahead, terms_of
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
LEAST_NETWORK_ROWS = 1_000_000
# A network holds out at most about this many rows. They stay in memory.
_MOST_HELD = 100_000
# So does a sample with this many events, unless that takes more than these rows or these values.
_SAMPLE_EVENTS, _SAMPLE_ROWS, _SAMPLE_VALUES = 50_000, 500_000, 2**24
_PROBES = 8
_PROBE_ROWS = 2_000
_SAMPLED_IDS = 100_000
# Fills and knots are learnt from at most this many rows, and at most this many values.
_MOST_DRAWN, _DRAWN_VALUES = 2**21, 2**24


class Scan(NamedTuple):
    """What a fit that needs only sums asks of its cohort's tally."""

    horizon: Horizon
    is_augmented: bool = False
    is_coarse: bool = False
    """Whether bins of 0.1% will do, as for a fit that draws no curve from it."""
    is_network: bool = False
    is_coded: bool = False


class Holdout(NamedTuple):
    """Validation rows that are known by their places in a table, so that no list is needed."""

    share: float
    seed: int

    @classmethod
    def of(cls, length: int, fraction: float, seed: int) -> "Holdout":
        return cls(min(fraction, _MOST_HELD / length), seed)

    def has(self, places: np.ndarray, further: float = 0.0) -> np.ndarray:
        """With ``further``, that share of the table is drawn beside them."""
        return scattered(places, self.seed) < self.share + further

    def lacks(self, places: np.ndarray) -> np.ndarray:
        return ~self.has(places)


class _Chunk(NamedTuple):
    cells: Cells
    keep: np.ndarray
    flags: np.ndarray
    time: np.ndarray
    """These three are for all of its rows."""
    outcome: Outcome
    gaps: dict[str, int]
    filled: dict[str, int]
    numbers: dict[str, np.ndarray]
    strata: list[str]
    """The labels behind the outcome's codes."""

    @property
    def rows(self) -> np.ndarray:
        return np.flatnonzero(self.keep)


class _Reader:
    """Reads this process's chunks as a probe of the table was read."""

    def __init__(
        self, table: Table, probe: TableCohort, processes: Processes, holdout: Holdout
    ) -> None:
        self.table = table
        self.holdout = holdout
        self.probe = probe
        self.part = processes.shard(table.length)
        self.of_outcome = [*probe.clock, probe.named["event"]]
        self.is_surveyed = False
        self.stratum = probe.named.get("strata")
        self.of_outcome += [] if self.stratum is None else [self.stratum]
        self._flags: dict[str, np.ndarray] = {}
        self.strata: list[str] | None = None
        """The whole table's labels, once the survey has found them."""

    def excerpts(
        self, covariates: Iterable[str], shuffle: torch.Generator | None = None
    ) -> Iterator[tuple[int, Excerpt]]:
        names = list(dict.fromkeys([*covariates, *self.of_outcome]))
        for first, columns in self.table.chunks(names, self.part.start, self.part.stop, shuffle):
            rows = range(first, first + len(columns[0]))
            yield first, Excerpt(self.table, dict(zip(names, columns, strict=True)), rows)

    def read(self, excerpt: Excerpt, *, is_complete: bool) -> _Chunk:
        """A chunk's usable rows. With ``is_complete``, an earlier pass found no gaps in it."""
        cells = Cells(excerpt)
        cells.is_checked = self.is_surveyed
        probe = self.probe
        time = read_times(cells, probe.clock, are_dates=False)
        time_name = " or ".join(probe.clock)
        refuse_negative_times(cells, time_name, time)
        flags = self._event_flags(cells)
        missing = {time_name: np.isnan(time), probe.named["event"]: np.isnan(flags)}
        codes, strata = None, []
        if self.stratum is not None:
            labels = cells.labels(self.stratum)
            keys = [*map(excerpt.key, labels.spellings)]
            strata = self.strata or sorted(set(keys))
            places = {key: k for k, key in enumerate(strata)}
            codes = labels.mapped(map(places.__getitem__, keys), -1)
            missing[self.stratum] = codes < 0
        numbers, absent = {}, {}
        for name, kind in () if is_complete else probe.kinds.items():
            if kind == "category":
                absent[name] = cells.labels(name, most=probe.most_levels).codes < 0
            else:
                numbers[name] = days_of(cells, name) if kind == "date" else cells.numbers(name)
                absent[name] = np.isnan(numbers[name])
        keep = np.ones(len(time), dtype=bool)
        gaps = {}
        for name, rows in (missing if probe.keeps_rows_with_gaps else missing | absent).items():
            if rows.any():
                keep &= ~rows
                gaps[name] = int(rows.sum())
        filled = {name: int((rows & keep).sum()) for name, rows in absent.items() if rows.any()}
        if probe.roles.min_time is None:
            refuse_events_at_zero(excerpt, keep, flags, time)
        kept = slice(None) if keep.all() else keep
        if self.is_surveyed:  # it needs no operator of torch, which would start threads of its own
            raised = np.maximum(time[kept], probe.roles.min_time or 0, dtype=np.float64)
            outcome = Outcome(torch.from_numpy(flags[kept] == 1), torch.from_numpy(raised))
        else:
            outcome = Outcome.checked(flags[kept], time[kept], min_time=probe.roles.min_time)
        if codes is not None:
            outcome = replace(outcome, strata=torch.from_numpy(codes[kept]))
        return _Chunk(cells, keep, flags, time, outcome, gaps, filled, numbers, strata)

    def _event_flags(self, cells: Cells) -> np.ndarray:
        """Numbers are read as they were in an earlier chunk that had the same ones."""
        name = self.probe.named["event"]
        column = cells.table.column(name)
        if is_text(column) or column.null_count:
            return self._read_flags(cells, name)
        values = column.unique().sort()
        places, key = pc.index_in(column, values).to_numpy(), str(values.to_pylist())
        if key not in self._flags:
            flags = np.empty(len(values))
            flags[places] = self._read_flags(cells, name)
            self._flags[key] = flags
        return self._flags[key][places]

    def _read_flags(self, cells: Cells, name: str) -> np.ndarray:
        try:
            spellings = cells.labels(name).spellings
            return read_events(cells, name, self.probe.roles.event_values, spellings).flags
        except InputError as error:
            raise InputError(
                f"{error} The counts are of one block, from {cells.table.row_name(0)}."
            ) from None

    def survey(self, horizon: float | None) -> Survey:
        """Check this process's rows in one pass, and count their outcomes, gaps and levels."""
        probe = self.probe
        survey = Survey(TimeCounts(horizon), most_levels=probe.most_levels)
        distinct = [*([probe.named["id"]] if "id" in probe.named else []), *probe.distinct]
        names = [*probe.kinds, *self.of_outcome]
        excerpts = read_ahead(self.excerpts([*probe.kinds, *distinct]))
        for first, excerpt in progress(excerpts, "Checking", rows=len(self.part)):
            if not all(self._is_as_probed(excerpt, name) for name in names):
                survey.is_uneven = True
                break
            chunk = self.read(excerpt, is_complete=False)
            survey.add(self._surveyed(chunk, distinct))
            trained = chunk.outcome
            if self.holdout.share:
                trained = trained[torch.from_numpy(self.holdout.lacks(first + chunk.rows))]
                survey.held += len(chunk.outcome) - len(trained)
            survey.counts.add(trained, (chunk.strata or [""]).__getitem__)
            if (probe.roles.fills or probe.has_formula) and not probe.is_coded:
                survey.drawn.append(self._drawn(first, excerpt, chunk.keep))
            if not chunk.keep.all():
                survey.thinned.append(range(first, first + excerpt.length))
        return survey

    def _drawn(
        self, first: int, excerpt: Excerpt, keep: np.ndarray
    ) -> tuple[np.ndarray, list[pa.ChunkedArray]]:
        most = min(_MOST_DRAWN, max(_DRAWN_VALUES // max(len(self.probe.kinds), 1), LEAST_ROWS))
        rows = np.flatnonzero(keep)
        rows = rows[scattered(first + rows, salt=-1) < most / self.table.length]
        return first + rows, [excerpt.column(name).take(rows) for name in self.probe.kinds]

    def _is_as_probed(self, excerpt: Excerpt, name: str) -> bool:
        """Files of one folder may differ in a column's type, which changes how it is read."""
        kind = _kind(excerpt.column(name).type)
        return kind in ("null", _kind(self.probe.table.column(name).type))

    def _surveyed(self, chunk: _Chunk, distinct: list[str]) -> Survey:
        cells, keep, flags, time, outcome, gaps, filled, numbers, _ = chunk
        survey = Survey(TimeCounts(None), len(outcome), bits=bit_sums(outcome))
        survey.losses = loss_counts(flags, time, keep)
        survey.gaps.update(gaps)
        survey.filled.update(filled)
        survey.raised = RaisedTimes.of(flags[keep], time[keep], self.probe.roles.min_time)
        rows = slice(None) if keep.all() else keep
        survey.moments = {name: Moments.of(values[rows]) for name, values in numbers.items()}
        categories = [name for name in self.probe.kinds if name not in numbers]
        for name in {*categories, self.probe.named["event"], self.stratum} - {None}:
            assert name is not None
            survey.levels[name] = count_levels(cells, name, keep)
            survey.spellings[name] = set(cells.labels(name, most=None).spellings)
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
        shard: Shard,
        device: torch.device,
        thinned: Survey | None,
        moments: Tensor | None,
        horizon: float | None,
    ) -> None:
        """``thinned`` is this process's survey, if gaps in the covariates drop any rows."""
        super().__init__(len(schema.terms), shard, device)
        self._used: Sequence[int] = range(self.width)
        self._reader = reader
        self._schema = schema
        self._moments = None if moments is None else moments.to(self.device)
        self._horizon = horizon
        self._thinned = thinned
        self._chosen = reader.holdout.lacks if reader.holdout.share else None
        self._passes = 0

    def resident(self) -> Rows:
        return self  # nothing may be kept for each row

    def narrowed(self, is_used: Tensor) -> Rows:
        read = set(self._schema.features_in(is_used.tolist()))
        read |= {feature.marks or "" for feature in self._schema.features if feature.name in read}
        if self._thinned is not None or not read:
            return self
        other = copy.copy(self)
        unused = [name for name in self._schema.columns if name not in read]
        vars(other).update(
            _schema=replace(self._schema, unused=unused), _used=is_used.nonzero()[:, 0].tolist()
        )
        return other

    def known_moments(self) -> tuple[Tensor, Tensor] | None:
        return None if self._moments is None else (self._moments[0], self._moments[1])

    def blocks(self, shuffle: torch.Generator | None = None) -> Iterator[tuple[int, Tensor]]:
        """Later ones overwrite it. Its columns are contiguous, as they are in the file."""
        self._passes += 1
        if shuffle is not None:  # the thread that reads ahead must not share a generator
            shuffle = generator(int(torch.randint(2**62, (), generator=shuffle, device=CPU)))
        offset, label = 0, f"Reading, pass {self._passes}"
        runs = read_ahead(self._runs(self._chosen, shuffle))
        for block, outcome, first, keep in progress(runs, label, rows=len(self.shard)):
            self._block, self._places = (offset, outcome.to(self.device)), (first, keep)
            if len(outcome):
                yield offset, torch.from_numpy(block).T
            offset += len(outcome)
        if offset != len(self.shard):
            raise InputError(f"{self._reader.table.label} has changed while it was being fitted.")

    def _runs(
        self,
        chosen: Callable[[np.ndarray], np.ndarray] | None,
        shuffle: torch.Generator | None = None,
    ) -> Iterator[tuple[np.ndarray, Outcome, int, np.ndarray]]:
        """The usable rows, or those whose places are ``chosen``, a run of the table at a time.

        It gives their terms, of shape (terms, rows), their outcome, the run's first row and a mask.
        """
        run = chunk_rows(self.width)  # flags for levels widen a chunk
        # One is being filled while the one before it is worked on.
        buffers = cycle(np.zeros((2, self.width, run)))
        reader, thinned = self._reader, self._thinned
        names = self._schema.columns if thinned is None else reader.probe.kinds
        for first, excerpt in reader.excerpts(names, shuffle):
            rows = range(first, first + excerpt.length)
            chunk = reader.read(excerpt, is_complete=thinned is None or thinned.is_complete(rows))
            kept, outcome = chunk.keep, chunk.outcome
            if chosen is not None:
                kept = kept & chosen(np.arange(rows.start, rows.stop))
                outcome = outcome[torch.from_numpy(kept[chunk.keep])]
            columns, done = [*map(excerpt.column, self._schema.columns)], 0
            for low in range(0, excerpt.length, run):
                keep, own = kept[low : low + run], [c[low : low + run] for c in columns]
                terms = terms_of(chunk.cells, self._schema, own, low, keep) if own else []
                count = int(keep.sum())
                block = next(buffers)[:, :count]
                for j in self._used:
                    block[j] = terms[j]
                yield block, outcome[done : done + count], first + low, keep
                done += count

    def drawn(self, share: float) -> tuple[Tensor, Outcome, np.ndarray]:
        """The held-out rows and this share of the others, from all processes, with their places."""
        runs = read_ahead(self._runs(partial(self._reader.holdout.has, further=share)))
        mine = [
            (torch.from_numpy(block.T.copy()), outcome, first + np.flatnonzero(keep))
            for block, outcome, first, keep in progress(runs, "Sampling")
        ]
        parts = [part for theirs in self.shard.collect(mine) for part in theirs]
        x, outcomes, places = zip(*parts, strict=True)
        return torch.cat(x), Outcome.joined(outcomes), np.concatenate(places)

    def places_at(self, where: slice) -> np.ndarray:
        (offset, _), (first, keep) = self._block, self._places
        return first + np.flatnonzero(keep)[where.start - offset : where.stop - offset]

    def outcome_at(self, where: slice, outcome: Outcome) -> Outcome:
        return self.observed_at(where, outcome).censored_at(self._horizon)

    def observed_at(self, where: slice, outcome: Outcome) -> Outcome:
        offset, block_outcome = self._block
        return block_outcome[where.start - offset : where.stop - offset]


def _probe(table: Table, roles: Roles, *, is_coded: bool) -> TableCohort | None:
    """Runs of rows from across the table, read as a cohort; None if they cannot speak for it."""
    is_plain = not (roles.columns.keys() - {"strata"} or roles.start or roles.drop_negative)
    if not is_plain or roles.competing_values is not None or roles.resolution is not None:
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
            *roles.columns.values(),
        ]
        names = list(dict.fromkeys(table.find(name) for name in wanted if name is not None))
    starts = np.linspace(0, table.length - _PROBE_ROWS, _PROBES).astype(int).tolist()
    try:
        excerpt = table.excerpt(names, starts, _PROBE_ROWS)
        probe = TableCohort(excerpt, roles, Processes(), is_coded=is_coded)
    except InputError:
        return None
    numbers = [*probe.clock, *(name for name, kind in probe.kinds.items() if kind != "category")]
    columns = map(probe.table.column, numbers)
    # The decimal mark of numbers in text, and whether a column is empty, take all rows to tell.
    has_text = any(is_text(column) and not pa.types.is_temporal(column.type) for column in columns)
    return None if has_text or probe.empty or probe.ids_repeat else probe


def _bears_out(whole: Survey, probe: TableCohort) -> bool:
    """Whether all the rows, read at once, would be read as the probe's were."""
    if (
        whole.is_uneven
        or whole.has_repeats()
        or lacks_times_of_one_outcome(np.asarray(whole.losses))
    ):
        return False
    if whole.gaps and probe.roles.missing == "refuse":
        return False
    events = whole.spellings[probe.named["event"]]
    if probe.roles.event_values is not None and len(set(map(code, events))) < len(events):
        return False  # whether y means yes depends on the column's other values
    declared = {
        probe.table.find(name) for name in (*probe.roles.categorical, *probe.roles.reference)
    }
    for name in {name for name, kind in probe.kinds.items() if kind == "category"} - declared:
        text = pa.chunked_array([sorted(whole.spellings[name])], pa.string())
        is_factor = pa.types.is_dictionary(probe.table.column(name).type)
        if not is_factor and (looks_numeric(text).any() or looks_like_dates(text)):
            return False
    return True


def _drawn_rows(whole: Survey, reader: _Reader) -> Excerpt | None:
    if not whole.drawn or not reader.probe.kinds:
        return None
    rows, parts = zip(*whole.drawn, strict=True)
    columns = map(end_to_end, zip(*parts, strict=True))
    return Excerpt(
        reader.table, dict(zip(reader.probe.kinds, columns, strict=True)), np.concatenate(rows)
    )


def _tally_of(whole: Survey, reader: _Reader, scan: Scan) -> tuple[Tally, float | None]:
    """With the horizon that it settles."""
    if reader.stratum is not None:
        reader.strata = sorted(set(map(reader.table.key, whole.spellings[reader.stratum])))
    tally = whole.counts.tally(reader.strata.index if reader.strata else None)
    tally.require_event()
    horizon = horizon_for(scan.horizon, tally, scan.is_augmented)
    return (Tally.of([tally], horizon) if scan.is_coarse and not reader.strata else tally), horizon


def _for_network(split: Split, rows: _Rows, holdout: Holdout, processes: Processes) -> Split:
    """With its validation rows and a sample of the others in memory, from one more pass."""
    most = min(_SAMPLE_ROWS, max(_SAMPLE_VALUES // max(rows.width, 1), SAMPLE_ROWS))
    share = min(_SAMPLE_EVENTS / split.training.outcome.events, most / rows.shard.total)
    x, outcome, places = rows.drawn(share)

    def cohort_of(mask: np.ndarray) -> Cohort:
        shard, index = processes.shard(int(mask.sum())), torch.from_numpy(mask)
        return Cohort(TensorRows(shard.local(x[index]), shard, rows.device), outcome[index])

    is_held = holdout.has(places)
    split = split._replace(drawn=Drawn(*cohort_of(~is_held), places[~is_held]))
    if not is_held.any():
        return split
    validation = cohort_of(is_held)
    origin = replace(
        split.origin,
        held_out=len(validation.outcome),
        held_fingerprint=fingerprint(validation.outcome),
    )
    return split._replace(validation=validation, origin=origin)


def scanned(
    table: Table, roles: Roles, processes: Processes, scan: Scan, fraction: float, seed: int
) -> Split | None:
    """None for a cohort whose design, or whose columns, need every row's outcome at hand."""
    is_large = table.length >= (LEAST_NETWORK_ROWS if scan.is_network else LEAST_ROWS)
    if not is_large or (fraction and not scan.is_network):
        return None
    if (probe := _probe(table, roles, is_coded=scan.is_coded)) is None:
        return None
    reader = _Reader(table, probe, processes, Holdout.of(table.length, fraction, seed))
    given = None if scan.horizon == "auto" else scan.horizon
    surveys = processes.map(lambda _: reader.survey(given), range(processes.size), "Checking")
    whole = Survey(TimeCounts(given), most_levels=probe.most_levels)
    for survey in surveys:
        whole.add(survey)
    if not _bears_out(whole, probe):
        return None
    reader.is_surveyed = True
    tally, horizon = _tally_of(whole, reader, scan)
    drawn = _drawn_rows(whole, reader)
    schema, notes = probe.learn_as_part_of(whole.levels, whole.spellings, whole.filled, drawn)
    if drawn is not None and drawn.length < whole.rows:
        note = Note(
            f"Any fills, and the formula's knots and means, were learnt from {drawn.length:,} of "
            "the rows.",
            "learnt_from_sample",
        )
        notes.append(note)

    own, sizes = surveys[processes.rank], [survey.rows - survey.held for survey in surveys]
    start = sum(sizes[: processes.rank])
    shard = replace(processes.shard(sum(sizes)), start=start, stop=start + sizes[processes.rank])
    is_thinned = not whole.gaps.keys().isdisjoint(probe.kinds)
    source = shard, processes.device, own if is_thinned else None
    rows = _Rows(reader, schema, *source, whole.term_moments(schema, table), horizon)
    features = None
    if schema.formula is not None:
        features = _Rows(reader, replace(schema, formula=None), *source, None, horizon)
    if dropped := table.length - whole.rows:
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
    digest = unordered_fingerprint(whole.rows, whole.bits)
    origin = Origin(schema, notes, dropped, fingerprint=digest, gaps=list(whole.gaps))
    split = Split.assembled(Cohort(rows, tally), origin, features=features, probe=seen)
    if not scan.is_network:
        return split
    split = split._replace(origin=replace(split.origin, val_fraction=fraction, seed=seed))
    return _for_network(split, rows, reader.holdout, processes)
