"""What stands between a data module and a model: the model's needs, and the cohort as served."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from .._errors import InputError
from .._tensors import exact_device
from ..censoring._horizon import Horizon
from ..censoring._outcome import Outcome
from ..censoring._weights import Weighted, Weighting
from ..data._processes import Processes
from ..data._schema import Origin
from ..data._sources import TableSource, TensorSource
from ..data._split import Split
from ..design._design import Design
from ..design._rows import Rows, TensorRows
from ..linear._options import Options
from ._batches import Batches
from ._own_module import Encoding

# A batch for evaluation has about this many values, and a narrow table counts as this wide.
_EVALUATION_VALUES = 2**19
_LEAST_WIDTH = 64
# It has at least the user's batch size, or else this many rows.
_EVALUATION_ROWS = 64
# What stands in for a full batch when the rows are on disk.
_STREAMED_BATCH_ROWS = 2**16


@dataclass
class DataNeeds:
    """What a module asks of its data. The defaults serve a user's own module."""

    weighting: Weighting = Weighting()  # noqa: RUF009
    val_fraction: float = 0.0
    scaled: bool = True
    """Whether batches come standardised, and restricted to any horizon. The package's modules do
    both themselves, so that they can be given new rows."""
    full_batch: bool = False
    least_steps: int = 1
    """An epoch repeats the rows until it has this many batches."""
    reads_batches: bool = True
    """The exact solver does not: it takes the cohort whole."""
    linear: Options | None = None
    origin: Origin | None = None
    """Where the module's training rows came from. Later rows are read in the same way."""

    def weighting_for(self, origin: Origin | None) -> Weighting:
        """With the horizon that those rows settled, if they did."""
        if origin is None or origin.horizon is None:
            return self.weighting
        return replace(self.weighting, horizon=origin.horizon)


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
    horizon: Horizon = None

    def serve(self, needs: DataNeeds, processes: Processes) -> "Served":
        """Read and split the cohort for one fit."""
        source = self.source
        fraction = self.val_fraction
        if fraction is None:
            fraction = needs.val_fraction if source.validation is None else 0.0
        if isinstance(source, TableSource) and source.table is None:
            raise InputError("Give the cohort's file: path, or --data.path on the command line.")
        linear = needs.linear
        if linear is not None and linear.horizon is None and self.horizon is not None:
            linear = replace(linear, horizon=self.horizon)
        split = source.split(processes, fraction, self.seed, linear)
        if split.training.rows.shard.total < processes.size:
            raise InputError("There are fewer training rows than processes.")
        training = split.training._replace(rows=split.training.rows.resident())
        origin = split.origin.with_horizon(training.outcome, needs.weighting.horizon, self.horizon)
        if needs.scaled and origin.horizon is not None:
            _check_restrictable(training.outcome)
        split = split._replace(training=training, origin=origin)
        self.served = Served(self, split, needs, processes)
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
        is_table = origin.schema.is_tabular
        size = size or self._evaluation_size(rows.width, is_table)

        def convert(batch: Any) -> tuple[Tensor, ...]:
            if scale and batch:
                batch = (scale(batch[0]), *batch[1:])
            if exact_device(processes.device) == processes.device:
                return tuple(batch)
            # Unscaled features keep their precision, and wait on the CPU until they are centred.
            kept = 1 if is_table else 0
            return (*batch[:kept], *map(_without_float64, batch[kept:]))

        return Batches(rows, outcome, size, processes=processes.size, convert=convert, **order)

    def _evaluation_size(self, width: int, is_table: bool) -> int:
        least = self.batch_size or _EVALUATION_ROWS
        if not is_table:
            return least
        return max(least, _EVALUATION_VALUES // max(width, _LEAST_WIDTH))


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

    @cached_property
    def encoding(self) -> Encoding:
        origin = self.split.origin
        if not origin.schema.is_tabular:
            return Encoding(origin, None)
        return Encoding(origin, torch.stack([self.scaling.shift, self.scaling.scale]))

    @property
    def weighting(self) -> Weighting:
        return self.needs.weighting_for(self.split.origin)

    @cached_property
    def weighted(self) -> Weighted:
        return self.weighting.weigh(self.split.training.outcome)

    def batches(self, rows: Rows, outcome: Outcome | None, **options: Any) -> Batches:
        origin, scale = self.split.origin, None
        if self.needs.scaled:
            # Every process must join in finding the scaling, even one that gets no batch.
            scale = self.encoding.scaled
            outcome = None if outcome is None else outcome.restricted(origin.horizon)
        return self.server.batches(rows, outcome, origin, self.processes, scale, **options)

    def training_batches(self) -> Batches:
        rows, outcome = self.split.training
        return self.batches(
            rows,
            outcome.for_batches(self.weighted.weights),
            size=self._training_size(),
            seed=self.server.seed,
            least_steps=self.needs.least_steps,
        )

    def _training_size(self) -> int:
        if self.server.batch_size is not None:
            return self.server.batch_size
        rows, outcome = self.split.training
        if self.needs.full_batch:
            return len(outcome) if isinstance(rows, TensorRows) else _STREAMED_BATCH_ROWS
        return _default_batch_size(len(outcome))


def _check_restrictable(outcome: Outcome) -> None:
    if outcome.upper is not None or outcome.entry is not None:
        raise InputError(
            "Batches with bounds or delayed entry cannot be restricted to a horizon. Give the "
            "horizon to the head, and not to the data module."
        )


def _default_batch_size(rows: int) -> int:
    """A twentieth of the rows, from 16 to 128; or a 200th if that is more, up to 4,096."""
    for_small_cohort = max(rows // 20, 16)
    for_large_cohort = max(rows // 200, 128)
    return min(for_small_cohort, for_large_cohort, 4_096)


def _without_float64(tensor: Tensor) -> Tensor:
    return tensor.float() if tensor.dtype == torch.float64 else tensor
