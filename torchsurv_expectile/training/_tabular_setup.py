"""From a served cohort to an untrained ensemble, with a sample of held-out rows to judge it by."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._errors import InputError
from .._progress import open_progress
from .._tensors import CPU, evenly_drawn, scattered
from ..censoring._outcome import Outcome
from ..censoring._weights import martingale_residuals
from ..data._schema import Schema
from ..design._rows import Rows, TensorRows
from ..design._sample import in_memory
from ..design._splits import folds
from ..linear.augmented._weights import worth_using
from ..nn._columns import ColumnEncoder, Layout
from ..nn._ensemble import Ensemble, EnsembleShape
from ..nn._hazard_grid import Exposure, Times, each_cause, negative_log_likelihood
from ..nn._input_path import InputPath
from ..options._fits import TabularOptions
from ..results._record import InputSelection
from ._linear_member import fit_linear_member
from ._selection import MOST_POINTS, input_groups, selection_record
from ._server import PreparedCohort

# The sample has about this many values, and between these numbers of rows.
_SAMPLE_VALUES, _FEWEST_ROWS, _MOST_ROWS = 2**21, 8_000, 40_000
# For the selection, a level's mean residual is shrunk as if it had this many more rows.
_SHRINKING_ROWS = 20


class Judged(NamedTuple):
    """The cohort or a sample of it, on the CPU. Each row is held out by its ``fold``'s member."""

    x: Tensor
    outcome: Outcome
    """As observed. A sample has more events than its share, and case weights that undo that."""
    fold: Tensor
    exposure: Exposure
    linear: Tensor
    """Shape (n, C, K): the linear model's hazards, each without the row's fold."""
    linear_losses: Tensor


class Setup(NamedTuple):
    network: Ensemble
    judged: Judged
    targets: Tensor
    """For every row at hand: its fold, its case weight, and then its ``Times.readings``."""
    streamed_targets: Callable[[Outcome, np.ndarray], Tensor] | None
    """The same from some rows' outcome and places, if the cohort's outcome is a tally."""
    selection: InputSelection | None
    schema: Schema


def _sampled(outcome: Outcome, width: int) -> tuple[Tensor, Tensor | None]:
    """Ascending rows, of which at least a quarter are events if there are so many; and weights."""
    most = min(max(_SAMPLE_VALUES // width, _FEWEST_ROWS), _MOST_ROWS)
    if len(outcome) <= most:
        return torch.arange(len(outcome), device=CPU), outcome.case_weights
    is_event = outcome.of_any_cause().event
    events, others = is_event.nonzero()[:, 0], (~is_event).nonzero()[:, 0]
    proportional = most * len(events) // len(outcome)
    count = min(len(events), max(proportional, most // 4))
    drawn = (
        events[evenly_drawn(len(events), count)],
        others[evenly_drawn(len(others), most - count)],
    )
    index = torch.cat(drawn).sort().values
    if count == proportional:
        return index, outcome[index].case_weights
    weight = (len(drawn[1]) / len(others)) / (count / len(events))
    return index, outcome.row_weight[index] * torch.where(is_event[index], weight, 1.0)


def _check_matrix(rows: Rows, schema: Schema) -> None:
    if not schema.features:
        raise InputError("A network for tables needs x of shape (rows, features), with a feature.")
    if isinstance(rows, TensorRows) and (is_infinite := rows.x.isinf().any(0)).any():
        name = schema.terms[int(is_infinite.nonzero()[0, 0])]
        raise InputError(f"Feature {name!r} has an infinite value. Write a missing one as NaN.")


class _StreamedTargets:
    """A row's fold comes from its place. Its event moves to the next one of the tally."""

    def __init__(self, tally: Outcome, horizon: float | None, folds: int, seed: int) -> None:
        followed = tally.censored_at(horizon)
        self.times, self._events = Times(followed), followed.time[followed.event].unique()
        self._horizon, self._folds, self._seed = horizon, folds, seed

    def __call__(self, observed: Outcome, places: np.ndarray) -> Tensor:
        outcome, events = observed.to(CPU).censored_at(self._horizon), self._events
        tallied = events[torch.searchsorted(events, outcome.time).clamp_max(len(events) - 1)]
        outcome = replace(outcome, time=tallied.where(outcome.event, outcome.time))
        fold = torch.from_numpy(scattered(places, self._seed + 1) * self._folds).floor().float()
        return torch.column_stack([fold, torch.ones_like(fold), self.times.readings(outcome)])


def set_up(served: PreparedCohort, options: TabularOptions) -> Setup:
    rows, observed = served.split.at_hand
    schema, horizon, seed = served.split.origin.schema, served.weighting.horizon, served.server.seed
    _check_matrix(rows, schema)
    observed = observed.to(CPU)
    followed = observed.censored_at(horizon)
    if not all(one.weighted(one.event).any() for one in each_cause(followed)):
        raise InputError("No event comes before the horizon, or none of one cause does.")
    if min(int(one.event.sum()) for one in each_cause(followed)) == 1:
        raise InputError("One event is too few for a network. Use analyze with a few covariates.")
    streamed = None
    if (drawn := served.split.drawn) is None:
        fold, times = folds(followed, options.folds, seed), Times(followed)
        weight = followed.row_weight / followed.row_weight.mean()
        targets = torch.column_stack([fold.float(), weight.float(), times.readings(followed)])
    else:
        streamed = _StreamedTargets(served.split.training.outcome, horizon, options.folds, seed)
        times, targets = streamed.times, streamed(observed, drawn.places)
        fold = targets[:, 0].long()

    index, case_weights = _sampled(followed, rows.width)
    x = in_memory(rows, None if len(index) == len(observed) else index).cpu()
    sampled = replace(observed[index], case_weights=case_weights)
    seen, levels, used, selection = sampled.censored_at(horizon), schema.level_counts, None, None
    if options.lam:
        found = _selected(x, seen, fold[index], schema, options, seed)
        used, selection = served.processes.gather(found)[0]
        unused = [schema.terms[j] for j in sorted(set(range(rows.width)) - set(used))]
        schema = replace(schema, unused=unused)

    encoder = ColumnEncoder(Layout.of(x, levels, used), options.folds)
    encoder.learn(x, seen.row_weight, seed)
    inputs = encoder.linear_inputs(x)
    columns = worth_using(inputs.double(), seen.of_any_cause()).tolist()
    sizes = len(times.ends), len(times.cuts), observed.competing is not None
    network = Ensemble(EnsembleShape(list(encoder.layout), columns, *sizes), options)
    network.encoder = encoder
    network.members.start(seed)
    network.grid.learn(times, horizon)

    exposure, hazards = network.grid.exposure(targets[index, 2:]), []
    for k, (member, own) in enumerate(zip(network.linear, each_cause(seen), strict=True)):
        of_cause = Exposure(*(part[:, k] for part in exposure))
        given = inputs[:, columns], own.alone(), of_cause, fold[index], network.grid.log_ends
        hazards.append(fit_linear_member(member, *given))  # type: ignore[arg-type]
    linear = torch.stack(hazards, dim=1)
    losses = negative_log_likelihood(linear, exposure)
    judged = Judged(x, sampled, fold[index], exposure, linear, losses)
    return Setup(network, judged, targets, streamed, selection, schema)


def _selected(
    x: Tensor, outcome: Outcome, fold: Tensor, schema: Schema, options: TabularOptions, seed: int
) -> tuple[Sequence[int], InputSelection]:
    """The columns that ``NeuralAFT``'s path keeps, from their scores and flags.

    An embedded category stands in it as one number: its level's mean residual in the other folds.
    """
    encoder = ColumnEncoder(Layout.of(x, schema.level_counts))
    encoder.learn(x, outcome.row_weight, seed)
    prepared, layout, count = encoder.prepared(x), encoder.layout, len(encoder.sources)
    kept = [*range(len(layout.numbers)), *range(len(layout.numbers) + len(layout.curved), count)]
    means = [_level_means(codes, outcome, fold) for codes in prepared[:, count:].T]
    inputs = torch.column_stack([prepared[:, kept], *means])
    sources = [encoder.sources[k] for k in kept] + layout.embedded

    names, labels = input_groups(schema, options.keep or [])
    labels = [labels[j] for j in sources]
    training, held_out = ((inputs[rows], outcome[rows]) for rows in (fold != 0, fold == 0))
    if not (training[1].event.any() and held_out[1].event.any()):
        raise InputError("lam needs events among both the training and the held-out rows.")
    lam = None if options.lam == "auto" else options.lam
    with torch.random.fork_rng(devices=[]), torch.enable_grad():
        torch.default_generator.manual_seed(seed)
        path = InputPath(training, held_out, labels, lam=lam, has_scale=True)
        for _ in open_progress(range(1, MOST_POINTS), "Selecting inputs", path.status):
            if path.is_over:
                break
            path.advance()
    is_in, record = selection_record(path, names, labels)
    return sorted({j for j, is_kept in zip(sources, is_in, strict=True) if is_kept}), record


def _level_means(codes: Tensor, outcome: Outcome, fold: Tensor) -> Tensor:
    residual, level = martingale_residuals(outcome), codes.unique(return_inverse=True)[1]
    means = torch.zeros_like(residual)
    for k in fold.unique():
        others = (fold != k).double()
        found = level.bincount(residual * others) / (level.bincount(others) + _SHRINKING_ROWS)
        means = means.where(fold != k, found[level])
    return ((means - means.mean()) / means.std().clamp_min(1e-12)).float()
