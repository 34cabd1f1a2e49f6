"""A network's training rows, whether from a ``SurvivalDataModule`` or from a user's loader."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import torch
from pytorch_lightning import Trainer
from pytorch_lightning.utilities import move_data_to_device
from torch import Tensor, nn

from .._errors import InputError
from .._tensors import CPU, exact
from ..censoring._outcome import Outcome
from ..censoring._split import held_out
from ..data._schema import Origin, Schema
from ..data._sources import Part
from ..linear._design import Design
from ..linear._rows import Rows, Share
from ._batches import Batches
from ._datamodule import SurvivalDataModule
from ._trainer import each_row_once, team_of, unpack

# A sample with this many events fixes the error law to a fraction of a percent.
_SAMPLE_EVENTS = 50_000


class Feed:
    def __init__(self, trainer: Trainer, data: SurvivalDataModule | None) -> None:
        self._trainer, self._data, self._team = trainer, data, team_of(trainer)

    def example(self) -> Any:
        """Some rows of x, on the CPU, from which a network can be sized."""
        if self._data is not None:
            return next(self._data._prepared().training.rows.blocks())[1][:2].cpu()
        # Lightning has no public way to a loader before it builds the optimiser.
        loader: Any = self._trainer.fit_loop._data_source.dataloader()
        if isinstance(loader, Batches):
            raise InputError("Pass the data module itself, as datamodule=, and not its loaders.")
        return move_data_to_device(unpack(next(iter(loader)))[0], CPU)

    def origin(self, width: int, min_time: float | None) -> Origin:
        if self._data is None:
            return Origin(Schema.unnamed(width, min_time))
        return self._data._prepared().origin

    def outcome(self) -> Outcome | None:
        """The cohort's outcome, if it is known without a pass."""
        return None if self._data is None else self._data._prepared().training.outcome

    def loader_batches(self) -> Iterator[Any]:
        for batch in each_row_once(self._trainer.train_dataloader, self._team):
            yield self._trainer.strategy.batch_to_device(batch)

    def scaling(self, width: int) -> Design:
        if self._data is not None:
            return self._data._scaling()
        counts = self._team.gather(sum(len(batch[2]) for batch in self.loader_batches()))
        start, total = sum(counts[: self._team.rank]), sum(counts)
        share = Share(start, start + counts[self._team.rank], total, self._team.share(total).sum)
        rows = _LoaderRows(self, width, share, self._team.device)
        return Design(rows, Schema.unnamed(width).terms, centre=True)

    @cached_property
    def _sample(self) -> Part:
        assert self._data is not None
        rows, outcome = whole = self._data._prepared().training
        if (share := _SAMPLE_EVENTS / int(outcome.event.sum())) > 0.5:
            return whole
        index = held_out(outcome.event, share, seed=0).nonzero()[:, 0]
        return Part(rows.select(index), outcome[index])

    def predict(self, network: nn.Module, levels: int, sample: bool) -> tuple[Tensor, Outcome]:
        """Predictions for a data module's training rows, with their outcome."""
        assert self._data is not None
        rows, outcome = self._sample if sample else self._data._prepared().training
        device = next(network.parameters()).device
        parts = [torch.zeros(0, levels, dtype=torch.float64, device=CPU)]
        for batch in filter(None, self._data._batches(rows, [])):
            parts.append(exact(network(batch[0].to(device)), CPU).view(-1, levels))
        return rows.share.gather(torch.cat(parts)), outcome


class _LoaderRows(Rows):
    def __init__(self, feed: Feed, width: int, share: Share, device: torch.device) -> None:
        super().__init__(width, share, device)
        self._feed = feed

    def blocks(self, shuffle: torch.Generator | None = None) -> Iterator[tuple[int, Tensor]]:
        offset = 0
        for batch in self._feed.loader_batches():
            yield offset, batch[0]
            offset += len(batch[0])
