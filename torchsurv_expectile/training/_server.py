"""What stands between a data module and a model: the model's needs, and the cohort as served."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._errors import InputError
from .._tensors import exact, exact_device
from ..censoring._outcome import Outcome
from ..censoring._weights import Weighting
from ..data._processes import Processes
from ..data._schema import Origin
from ..data._sources import TableSource, TensorSource
from ..data._split import Split
from ..design._design import Design
from ..design._rows import Rows, TensorRows
from ..linear._options import Options
from ._batches import Batches

_EVALUATION_VALUES = 2**19


@dataclass
class DataNeeds:
    """What a module asks of its data. The defaults serve a user's own module."""

    weighting: Weighting = Weighting()  # noqa: RUF009
    val_fraction: float = 0.0
    scaled: bool = True
    """The package's modules take unscaled features, so that they can be given new rows."""
    full_batch: bool = False
    least_steps: int = 1
    reads_batches: bool = True
    linear: Options | None = None
    origin: Origin | None = None
    """Where the module's training rows came from. Later rows are read in the same way."""


def needs_of(module: Any) -> DataNeeds:
    return getattr(module, "_data_needs", None) or DataNeeds()


def server_of(datamodule: Any) -> "Server | None":
    return getattr(datamodule, "_cohort_server", None)


@dataclass
class Server:
    """A source with the options that say how to split it and cut it into batches."""

    source: TableSource | TensorSource
    val_fraction: float | None
    batch_size: int | None
    seed: int
    served: "Served | None" = None

    def serve(self, needs: DataNeeds, processes: Processes) -> "Served":
        source, fraction = self.source, self.val_fraction
        if fraction is None:
            fraction = needs.val_fraction if source.validation is None else 0.0
        if isinstance(source, TableSource) and source.table is None:
            raise InputError("Give the cohort's file: path, or --data.path on the command line.")
        split = source.split(processes, fraction, self.seed, needs.linear)
        if split.training.rows.shard.total < processes.size:
            raise InputError("There are fewer training rows than processes.")
        training = split.training._replace(rows=_resident(split.training.rows))
        self.served = Served(self, split._replace(training=training), needs, processes)
        return self.served

    def batches(
        self,
        rows: Rows,
        outcome: Outcome | None,
        origin: Origin,
        processes: Processes,
        scale: Callable[[Tensor], Tensor] | None = None,
        size: int | None = None,
        **order: Any,
    ) -> Batches:
        """Without a ``size``, batches are as large as suits evaluation."""
        tabular = bool(origin.schema.features)
        size = size or max(
            self.batch_size or 64, _EVALUATION_VALUES // max(rows.width, 64) * tabular
        )

        def convert(batch: Any) -> tuple[Tensor, ...]:
            batch = (scale(batch[0]), *batch[1:]) if scale and batch else batch
            if exact_device(processes.device) == processes.device:
                return tuple(batch)
            # Unscaled features keep their precision, and wait on the CPU until they are centred.
            kept = batch[:1] if tabular else []
            return (
                *kept,
                *(t.float() if t.dtype == torch.float64 else t for t in batch[len(kept) :]),
            )

        return Batches(rows, outcome, size, processes=processes.size, convert=convert, **order)


@dataclass
class Served:
    """A cohort that has been read and split for one fit."""

    server: Server
    split: Split
    needs: DataNeeds
    processes: Processes

    @cached_property
    def scaling(self) -> Design:
        return Design(self.split.training.rows, self.split.origin.schema.terms, centre=True)

    def scaled(self, x: Tensor) -> Tensor:
        shift, scale = self.scaling.shift, self.scaling.scale
        return ((exact(x, shift.device) - shift) / scale).float().to(x.device)

    def batches(self, rows: Rows, outcome: Outcome | None, **options: Any) -> Batches:
        origin = self.split.origin
        # Every process must join in finding the scaling, even one that gets no batch.
        scales = self.needs.scaled and origin.schema.features and self.scaling
        scale = self.scaled if scales else None
        return self.server.batches(rows, outcome, origin, self.processes, scale, **options)

    def training_batches(self) -> Batches:
        (rows, outcome), needs, size = self.split.training, self.needs, self.server.batch_size
        if size is None and needs.full_batch:
            size = len(outcome) if isinstance(rows, TensorRows) else 2**16
        size = size or min(max(len(outcome) // 20, 16), max(len(outcome) // 200, 128), 4_096)
        outcome = outcome.for_batches(needs.weighting.weigh(outcome).weights)
        seed, steps = self.server.seed, needs.least_steps
        return self.batches(rows, outcome, size=size, seed=seed, least_steps=steps)


def _resident(rows: Rows) -> Rows:
    """Rows kept on their GPU, if they take under half of its free memory."""
    if not isinstance(rows, TensorRows) or rows.device.type != "cuda":
        return rows
    fits = 2 * rows.x.nbytes < torch.cuda.mem_get_info(rows.device)[0]
    return TensorRows(rows.x.to(rows.device), rows.shard) if fits else rows
