"""A network's training rows, from a ``SurvivalDataModule`` or from a user's loader."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.utilities import move_data_to_device
from torch import Tensor, nn
from torch.utils.data import DataLoader

from .._errors import InputError, after, warn
from .._tensors import CPU, evenly_drawn, exact
from ..censoring._augmented import marginal_curves
from ..censoring._follow_up import FollowUp
from ..censoring._outcome import Outcome, Predicted
from ..data._processes import Processes
from ..data._schema import Origin, Schema
from ..data._split import Cohort
from ..design._design import Design
from ..design._rows import Rows, Shard
from ..design._sample import in_memory, sample_of
from ..design._splits import held_out
from ..linear.stages._groups import few_events, no_events_notes
from ..nn._aft_network import Network
from ..nn._loss import as_columns
from ..nn._network import evaluating, is_augmented, placed, unpack
from ..results._loaders import resampling_notes, row_keys
from ._server import Batches, PreparedCohort
from ._trainer import each_row_once, processes_of, training_loader

# A sample with this many events fixes the error distribution to a fraction of a percent.
_SAMPLE_EVENTS = 50_000
# A checkpoint must not wait for a pass over a large dataset of a user's own.
_QUICK_ROWS = 10_000
# The notes on features look at a sample of about this many values, and at least this many rows.
_NOTES_VALUES = 2**20
_NOTES_ROWS = 1_000


class HeldOut(NamedTuple):
    """The validation rows, or a sample of many, on the CPU."""

    x: Tensor | None
    """If they are a table's."""
    seen: Predicted
    """With the network's ``columns``."""


def on_cpu(columns: Tensor, outcome: Outcome) -> Predicted:
    """One batch, to be kept until all have been seen."""
    width = columns.shape[1] if columns.ndim == 2 else 1
    columns = as_columns(columns, len(outcome), width)
    if is_augmented(outcome.weights):
        outcome = replace(outcome, weights=None)
    return Predicted(exact(columns, CPU), outcome.map(lambda values: exact(values, CPU)))


def _joined(parts: Sequence[Predicted], most: int | None = None) -> Predicted:
    log_time = torch.cat([part.log_time for part in parts])
    outcome = Outcome.joined([part.outcome for part in parts])
    return Predicted(log_time[:most], outcome[:most])


def gathered(
    batches: Sequence[Predicted],
    processes: Processes,
    min_time: float | None,
    most: int | None = None,
) -> Predicted:
    """Every process's batches, or the first ``most`` rows of each, with the outcome checked."""
    local = _joined(batches, most) if batches else None
    shards = [shard for shard in processes.gather(local) if shard is not None]
    if not shards:
        raise InputError("There are no rows to score.")
    log_time, outcome = _joined(shards)
    return Predicted(log_time, Outcome.checked(**outcome.columns, min_time=min_time))


class DataModuleCohort:
    """The training rows of a data module. Where their outcome is a tally, a sample stands in."""

    is_table = True

    def __init__(self, served: PreparedCohort) -> None:
        self._served = served
        self._training = served.split.at_hand
        self.weighting = served.weighting
        self.has_competing = self._training.outcome.competing is not None

    def example(self) -> Any:
        """Some rows of x, on the CPU, from which a network can be sized."""
        _, x = next(self._training.rows.blocks())
        return x[:2].cpu()

    def origin(self, width: int) -> Origin:
        return self._served.split.origin

    def outcome(self, network: Network) -> Outcome:
        return self._served.split.training.outcome

    def scaling(self, width: int) -> Design:
        return self._served.scaling

    def horizon_cautions(self, follow_up: FollowUp) -> list[str]:
        """Those of the augmented loss."""
        return [] if self._served.models is None else self._served.models.cautions

    @cached_property
    def notes(self) -> list[str]:
        """What the features show that the network's loss does not."""
        rows, outcome = self._training
        schema = self._served.split.origin.schema
        if not schema.features:
            return []
        outcome = outcome.restricted(self.weighting.horizon).to(rows.device)
        sample = sample_of(rows, outcome, max(_NOTES_VALUES // rows.width, _NOTES_ROWS))
        return no_events_notes(few_events(schema.layout, rows, outcome, sample, None))

    @cached_property
    def _sample(self) -> Cohort:
        rows, outcome = self._training
        share = _SAMPLE_EVENTS / int(outcome.event.sum())
        if share > 0.5:  # so large a sample would save little
            return self._training
        index = held_out(outcome, share, seed=0).nonzero()[:, 0]
        return Cohort(rows.select(index), outcome[index])

    def predict(self, network: Network, *, sample: bool = False, quick: bool = False) -> Predicted:
        """The network's ``columns`` in eval mode, for the cohort or for a sample of a large one."""
        return self._predicted(network, self._sample if sample or quick else self._training)

    def features(self, most: int, *, before_formula: bool = False) -> tuple[Tensor, Outcome]:
        """A table's training rows, or a sample of them, in float64 on the CPU."""
        (rows, outcome), split = self._training, self._served.split
        if before_formula and split.features is not None:
            rows, outcome = split.features, split.training.outcome
        x, outcome, _ = sample_of(rows, outcome.to(rows.device), most)
        return x.cpu(), outcome.to(CPU)

    def held_out(self, network: Network) -> HeldOut | None:
        split = self._served.split
        if split.validation is None:
            return None
        rows, outcome = split.validation
        if len(outcome) > _QUICK_ROWS:
            index = evenly_drawn(len(outcome), _QUICK_ROWS)
            rows, outcome = rows.select(index), outcome[index]
        x = in_memory(rows, None).cpu() if split.origin.schema.features else None
        return HeldOut(x, self._predicted(network, Cohort(rows, outcome.to(CPU))))

    def _predicted(self, network: Network, cohort: Cohort) -> Predicted:
        rows, outcome = cohort
        device = network.last_weight.device
        width = len(network.levels) + network.further_columns
        parts = [torch.zeros(0, width, dtype=torch.float64, device=CPU)]
        with evaluating(network):
            for batch in filter(None, self._served.batches(rows, None)):
                columns = network.columns(placed(batch[0], device))
                parts.append(exact(columns, CPU))
        return Predicted(rows.shard.gather(torch.cat(parts)), outcome)


class LoaderCohort:
    """The training rows of a user's loader, with the same methods. Each takes a pass over it."""

    is_table = False

    def __init__(self, trainer: Trainer, min_time: float | None, loader: Any = None) -> None:
        self._trainer = trainer
        self._min_time = min_time
        self._loader = loader
        self._processes = processes_of(trainer)
        self.has_competing = False
        """It is known once ``example`` has looked at a batch."""
        self.notes: list[str] = []
        """What ``run_checked`` found."""

    def example(self) -> Any:
        loader = training_loader(self._trainer) if self._loader is None else self._loader
        if isinstance(loader, Batches):
            raise InputError("Pass the data module itself, as datamodule=, and not its loaders.")
        x, outcome = unpack(next(iter(loader)))
        self.has_competing = outcome.competing is not None
        return move_data_to_device(x, CPU)

    def origin(self, width: int) -> Origin:
        return Origin(Schema.unnamed(width, self._min_time))

    def outcome(self, network: Network) -> Outcome:
        return self.run_checked(network, partial(_columns_of, network)).outcome

    def horizon_cautions(self, follow_up: FollowUp) -> list[str]:
        return marginal_curves(follow_up.observed, follow_up.weighting).cautions

    @property
    def _own_loader(self) -> Any:
        loader = self._trainer.train_dataloader if self._loader is None else self._loader
        return training_loader(self._trainer) if loader is None else loader  # not yet set up

    def batches(self, most: int | None = None) -> Iterator[tuple[Any, Outcome]]:
        """This process's rows, each once and on its device. With ``most``, a sample of them."""
        for batch in each_row_once(self._own_loader, self._processes, most):
            if len(batch):
                yield unpack(self._trainer.strategy.batch_to_device(batch))

    def scaling(self, width: int) -> Design:
        processes = self._processes
        count = sum(len(outcome) for _, outcome in self.batches())
        counts = processes.gather(count)
        start = sum(counts[: processes.rank])
        total = sum(counts)
        shard = Shard(start, start + count, total, processes.shard(total).sum)
        rows = _LoaderRows(self, width, shard, processes.device)
        return Design(rows, Schema.unnamed(width).terms, centre=True)

    def predict(self, network: Network, *, sample: bool = False, quick: bool = False) -> Predicted:
        return self.run(network, partial(_columns_of, network), _QUICK_ROWS if quick else None)

    def features(self, most: int, *, before_formula: bool = False) -> tuple[Tensor, Outcome]:
        with torch.random.fork_rng(devices=[]):  # a pass over a loader draws a seed
            return self.run(nn.Identity(), lambda x: x, most)

    def held_out(self, network: Network) -> HeldOut | None:
        loader = self._trainer.val_dataloaders
        if (
            isinstance(loader, list | tuple)
            and len(loader) == 1
            and isinstance(loader[0], DataLoader)
        ):
            loader = loader[0]
        if loader is None or not self._trainer.limit_val_batches:
            return None
        width, device = network.shape.scaled or 0, network.last_weight.device

        def with_features(x: Any) -> Tensor:
            columns = exact(network.columns(move_data_to_device(x, device)), CPU)
            return torch.column_stack([columns, exact(x, CPU)]) if width else columns

        cohort = LoaderCohort(self._trainer, self._min_time, loader)
        both, outcome = cohort.run_checked(network, with_features, _QUICK_ROWS)
        if self._trainer.is_global_zero:
            warn(*(after("In validation: ", note) for note in cohort.notes))
        columns, x = both.tensor_split([both.shape[1] - width], dim=1)
        return HeldOut(x if width else None, Predicted(columns, outcome))

    def run(
        self, module: nn.Module, call: Callable[[Any], Tensor], most: int | None = None
    ) -> Predicted:
        """What ``call`` gives for the x of all processes' rows, with ``module`` in eval mode."""
        with evaluating(module):
            parts = [on_cpu(call(x), outcome) for x, outcome in self.batches(most)]
        return gathered(parts, self._processes, self._min_time)

    def run_checked(
        self, module: nn.Module, call: Callable[[Any], Tensor], most: int | None = None
    ) -> Predicted:
        """As ``run``, and ``notes`` then tell if the loader favours some outcomes."""
        parts = []
        with evaluating(module):
            for x, outcome in self.batches(most):
                columns, outcome = on_cpu(call(x), outcome)
                keyed = torch.column_stack([columns, row_keys(x, len(outcome))])
                parts.append(Predicted(keyed, outcome))
        keyed, outcome = gathered(parts, self._processes, self._min_time)
        self.notes = resampling_notes(self._own_loader, keyed[:, -1], outcome)
        return Predicted(keyed[:, :-1], outcome)


def _columns_of(network: Network, x: Any) -> Tensor:
    """Once training has ended, Lightning has moved the network back to the CPU."""
    return network.columns(move_data_to_device(x, network.last_weight.device))


TrainingCohort = DataModuleCohort | LoaderCohort


class _LoaderRows(Rows):
    """A loader's batches of x, as the blocks from which ``Design`` finds a scaling."""

    def __init__(
        self, cohort: LoaderCohort, width: int, shard: Shard, device: torch.device
    ) -> None:
        super().__init__(width, shard, device)
        self._cohort = cohort

    def blocks(self, shuffle: torch.Generator | None = None) -> Iterator[tuple[int, Tensor]]:
        offset = 0
        for x, _ in self._cohort.batches():
            yield offset, x
            offset += len(x)
