"""What stands between a data module and a model: the model's needs, and the batches it gets.

Batches are taken whole by index, which is some thirty times faster than collating rows.
"""

import json
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from .._errors import InputError
from .._support import AIPCW, require_supported
from .._tensors import CPU, exact, exact_device, generator
from ..censoring._outcome import Outcome
from ..censoring._settings import Horizon
from ..censoring._weights import Weighted, Weighting
from ..data._processes import Processes
from ..data._scan import Scan
from ..data._schema import Origin, rows_identity
from ..data._sources import Request, TableSource, TensorSource
from ..data._split import Split
from ..design._design import Design
from ..design._rows import Rows, TensorRows
from ..fitting._analyze import request_for
from ..linear.augmented._weights import WorkingModels, with_times
from ..nn._aipcw_loss import AIPCWExpectileLoss
from ..nn._censored_head import CensoredExpectileHead
from ..nn._imputed_loss import ImputedExpectileLoss
from ..nn._ipcw_loss import IPCWExpectileLoss
from ..nn._network import IN_ORDER
from ..options._fits import LinearOptions

# A trained module keeps its encoding under this name, for whichever data module it meets next.
MODULE_ATTRIBUTE = "_torchsurv_expectile_encoding"
# A batch for evaluation has about this many values, and a narrow table counts as this wide.
_EVALUATION_VALUES = 2**19
_LEAST_WIDTH = 64
# It has at least the user's batch size, or else this many rows.
_EVALUATION_ROWS = 64
# What stands in for a full batch when the rows are on disk.
_STREAMED_BATCH_ROWS = 2**16


def map_batch(change: Callable[[Tensor], Tensor], batch: Sequence[Any]) -> tuple[Any, ...]:
    """Change every tensor of a batch, including those in the dict that may end it."""
    changed: list[Any] = []
    for part in batch:
        if isinstance(part, dict):
            changed.append({name: change(values) for name, values in part.items()})
        else:
            changed.append(change(part))
    return tuple(changed)


def _batch_sizes(rows: int, count: int, size: int, is_even: bool) -> list[int]:
    """How a process's rows are cut into ``count`` batches."""
    if not is_even:
        return [min(size, rows - k * size) for k in range(count)]
    return [(k + 1) * rows // count - k * rows // count for k in range(count)]


class Batches:
    """Features and then the outcome's columns, from this process's shard of the rows.

    Every process gets the same number of batches, or DDP would hang, and no row is repeated to
    achieve that. With a ``seed``, the order changes each epoch: blocks from disk are shuffled, and
    so are the rows within each. An epoch passes over the rows as often as it takes to have
    ``least_steps`` batches, and each batch goes through ``convert``. With working ``models``, the
    weights are the augmented loss's. Rows that bring their own outcome get their columns from
    ``of_block``, which takes a block's x, outcome and places.
    """

    def __init__(
        self,
        rows: Rows,
        outcome: Outcome | None,
        size: int,
        *,
        processes: int = 1,
        seed: int | None = None,
        least_steps: int = 1,
        convert: Callable[[Sequence[Tensor]], tuple[Tensor, ...]] = tuple,
        models: WorkingModels | None = None,
        is_even: bool = False,
        of_block: Callable[[Tensor, Outcome, np.ndarray], list[Tensor]] | None = None,
    ) -> None:
        self.rows = rows
        self._tally, self._of_block = outcome, of_block
        outcome = outcome if of_block is None else None
        self._seed = seed
        self._convert = convert
        self._epoch = 0
        columns = {} if outcome is None else outcome.columns
        self._others = [name for name in columns if name not in (*IN_ORDER, "strata")]
        local = {name: rows.shard.local(column) for name, column in columns.items()}
        self._times = None if models is None else models.times
        if models is not None and outcome is not None:
            local["weights"] = models.weights_of(rows, outcome)
        self._columns = [local[name] for name in (*IN_ORDER, *self._others) if name in local]
        total = rows.shard.total
        count = math.ceil(total / (size * processes))
        self._sizes = _batch_sizes(len(rows.shard), count, size, is_even or processes > 1)
        self._passes = math.ceil(least_steps / count)
        self.is_full = count == 1
        self.is_bare = False
        """Whether a batch is x itself, and not a tuple."""
        self.mean_size = total / (count * processes)
        """What a summed loss is divided by, so that rows in a short batch count no more."""
        self.dataset = range(total)  # Lightning's tuner asks for its length
        self.batch_sampler = SimpleNamespace(sampler=self)  # where Lightning looks for set_epoch

    def set_epoch(self, epoch: int) -> None:
        self._epoch = epoch

    def __len__(self) -> int:
        return self._passes * len(self._sizes)

    def __iter__(self) -> Iterator[Any]:
        draws = None
        if self._seed is not None and not self.is_full:
            draws = generator(hash((self._seed, self._epoch, self.rows.shard.start)) % 2**63)
        self._epoch += 1
        for _ in range(self._passes):
            for parts in self._one_pass(draws):
                batch = self._with_others_named(self._convert(self._with_times(parts)))
                if not self.is_bare:
                    yield batch
                elif batch:
                    yield batch[0]

    def _with_times(self, batch: Sequence[Tensor]) -> Sequence[Tensor]:
        if self._times is None or not batch:
            return batch
        x, event, time, weights, *others = batch
        self._times = self._times.to(weights.dtype).to(weights.device)
        return [x, event, time, with_times(weights, time, self._times), *others]

    def _with_others_named(self, batch: tuple[Any, ...]) -> tuple[Any, ...]:
        count = len(self._others)
        if not batch or not count:
            return batch
        others = dict(zip(self._others, batch[-count:], strict=True))
        return (*batch[:-count], others)

    def _blocks(
        self, draws: torch.Generator | None
    ) -> Iterator[tuple[list[Tensor], Tensor | None]]:
        """Each block's x and outcome columns, with the order of its rows if they are shuffled."""
        for offset, x in self.rows.blocks(draws):
            where = slice(offset, offset + len(x))
            columns = [column[where] for column in self._columns]
            if self._of_block is not None and self._tally is not None:
                x = x.clone(memory_format=torch.contiguous_format)  # its buffer is used again
                outcome = self.rows.observed_at(where, self._tally)
                columns = self._of_block(x, outcome, self.rows.places_at(where))
            columns = [column.to(x.device) for column in columns]
            order = None
            if draws is not None:
                order = torch.randperm(len(x), generator=draws, device=CPU).to(x.device)
            yield [x, *columns], order

    def _one_pass(self, draws: torch.Generator | None) -> Iterator[Sequence[Tensor]]:
        """Cut the blocks into batches. A batch that spans blocks is joined from a piece of each."""
        blocks = self._blocks(draws)
        used = length = 0
        for size in self._sizes:
            pieces = []
            wanted = size
            while wanted:
                if used == length:
                    block, order = next(blocks)
                    length = len(block[0])
                    used = 0
                stop = min(used + wanted, length)
                pieces.append(_piece(block, order, slice(used, stop)))
                wanted -= stop - used
                used = stop
            if len(pieces) == 1:
                yield pieces[0]
            else:  # with no piece, a process that has run out of rows gets an empty tuple
                yield [torch.cat(parts) for parts in zip(*pieces, strict=True)]


def _piece(block: list[Tensor], order: Tensor | None, rows: slice) -> list[Tensor]:
    if order is None:
        return [tensor[rows] for tensor in block]
    index = order[rows]
    return [tensor.index_select(0, index) for tensor in block]


class Encoding(NamedTuple):
    """How the training rows were read and standardised. Later rows get the same."""

    origin: Origin
    scaling: Tensor | None
    """Shape (2, p): each term's shift and scale. None if x is not a table."""

    def scaled(self, x: Tensor) -> Tensor:
        """(x − shift) / scale, computed in float64 and given in float32."""
        if self.scaling is None:
            return x
        shift, scale = self.scaling
        if x.shape[1:] != shift.shape:
            raise InputError(f"x must have shape (rows, {len(shift)}); got {tuple(x.shape)}.")
        return (exact(x, shift.device) - shift).div_(scale).float().to(x.device)

    def equals(self, other: "Encoding") -> bool:
        """Whether both are of the same rows, split and horizon."""
        own, theirs = ((rows_identity(e.origin), e.origin.horizon) for e in (self, other))
        if own != theirs or self.scaling is None or other.scaling is None:
            return own == theirs
        return torch.allclose(self.scaling.cpu(), other.scaling.cpu())

    def state(self) -> dict[str, Any]:
        """Plain values, for ``weights_only``. As bits, float64 comes through any map_location."""
        bits = None if self.scaling is None else self.scaling.cpu().view(torch.int64)
        return {"origin": json.dumps(asdict(self.origin)), "scaling": bits}

    @classmethod
    def restored(cls, state: dict[str, Any]) -> "Encoding":
        bits = state["scaling"]
        scaling = None if bits is None else bits.cpu().view(torch.float64)
        return cls(Origin.restored(json.loads(state["origin"])), scaling)


def uses_weights(module: nn.Module | None) -> bool:
    """Whether a module may use censoring weights: it does unless all its losses do without."""
    parts = [] if module is None else list(module.modules())
    has_weighted = any(isinstance(part, IPCWExpectileLoss) for part in parts)
    others = (AIPCWExpectileLoss, CensoredExpectileHead, ImputedExpectileLoss)
    return has_weighted or not any(isinstance(part, others) for part in parts)


def check_same_horizon(module: nn.Module | None, horizon: float | None) -> None:
    """Restricted batches have an event at the horizon, which a head must know to be censoring."""
    if module is None or horizon is None:
        return
    for name, part in module.named_modules():
        is_loss = isinstance(part, IPCWExpectileLoss) and part.horizon is not None
        is_loss |= isinstance(part, AIPCWExpectileLoss) and (part.horizon or 0) > horizon
        if (is_loss or isinstance(part, CensoredExpectileHead)) and part.horizon != horizon:
            raise InputError(
                f"The module's {name} has horizon={part.horizon}, but the data module's batches "
                f"end at {horizon:g}. Build it with the data module's horizon."
            )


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
    own_steps: int = 1
    """The steps in an epoch of a module that reads no batches."""
    is_coded: bool = False
    """Whether each column stays one, with its gaps, as ``TabularEncoder`` takes them."""
    linear: LinearOptions | None = None
    origin: Origin | None = None
    """Where the module's training rows came from. Later rows are read in the same way."""

    @property
    def horizon(self) -> float | None:
        """The module's own, or the one that its training rows settled. Until then it is None."""
        horizon = self.weighting_for(self.origin).horizon
        return None if horizon == "auto" else horizon

    def weighting_for(self, origin: Origin | None) -> Weighting:
        """The module's weighting, with the horizon that those rows settled, if they did."""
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
    served: "PreparedCohort | None" = None
    horizon: Horizon = None
    censoring: str | None = None
    """The data module's own option, by which it weighs the batches of a user's module."""

    def is_augmented(self, needs: DataNeeds) -> bool:
        """Whether batches have the augmented loss's weights. The package's modules say so."""
        is_asked = self.censoring == "aipcw"
        if needs.scaled:
            return is_asked
        if self.censoring is not None and is_asked != needs.weighting.is_augmented:
            raise InputError(
                f"The data module has censoring={self.censoring!r}, so give that to the model too."
            )
        return needs.weighting.is_augmented

    def serve(self, needs: DataNeeds, processes: Processes) -> "PreparedCohort":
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
        request = Request(is_coded=needs.is_coded) if linear is None else request_for(linear)
        if linear is not None and needs.reads_batches:
            request = request._replace(scan=None)
        is_augmented = self.is_augmented(needs)
        if linear is None and not needs.scaled:  # a user's own module may ask for every outcome
            horizon = needs.weighting.horizon or self.horizon
            scan = Scan(horizon, is_augmented, is_network=True, is_coded=needs.is_coded)
            request = request._replace(scan=scan)
        split = source.split(processes, fraction, self.seed, request)
        if split.training.rows.shard.total < processes.size:
            raise InputError("There are fewer training rows than processes.")
        training = split.training._replace(rows=split.training.rows.resident())
        if is_augmented and needs.scaled:
            require_supported({AIPCW: True} | training.outcome.traits)
        origin = split.origin.with_horizon(
            training.outcome, needs.weighting.horizon, self.horizon, is_augmented=is_augmented
        )
        if needs.scaled and origin.horizon is not None:
            _check_restrictable(training.outcome)
        split = split._replace(training=training, origin=origin)
        self.served = PreparedCohort(self, split, needs, processes)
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
        if outcome is not None and order.get("models") is not None:
            outcome = replace(outcome.for_batches(None), strata=outcome.strata)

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
class PreparedCohort:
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

    @cached_property
    def models(self) -> WorkingModels | None:
        """The augmented loss's, if batches have its weights."""
        if not self.server.is_augmented(self.needs):
            return None
        return working_models(*self.split.training, self.split.origin, self.weighting.horizon)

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
            outcome if self.models else outcome.for_batches(self.weighted.weights),
            models=self.models,
            of_block=None if self.split.drawn is None else self._block_columns,
            size=self.training_size(),
            seed=self.server.seed,
            least_steps=self.needs.least_steps,
        )

    @cached_property
    def _weights_of(self) -> Callable[[Outcome], Tensor]:
        return self.weighting.lookup(self.weighted)

    def _block_columns(self, x: Tensor, outcome: Outcome, places: np.ndarray) -> list[Tensor]:
        rows = self.split.training.rows
        if self.models is None:
            weights = self._weights_of(outcome.restricted(self.weighting.horizon))
        else:
            empty = self.models.empty_weights(rows, len(x))
            weights = self.models.fill(empty, rows, x.to(rows.device), outcome)
        return [outcome.event, outcome.time, weights]

    def training_size(self) -> int:
        if self.server.batch_size is not None:
            return self.server.batch_size
        rows = self.split.training.rows
        if self.needs.full_batch:
            return rows.shard.total if isinstance(rows, TensorRows) else _STREAMED_BATCH_ROWS
        return _default_batch_size(rows.shard.total)


def working_models(rows: Rows, outcome: Outcome, origin: Origin, horizon: float) -> WorkingModels:
    """Those that a linear fit of these rows would have. Only a table's covariates enter them."""
    schema = origin.schema
    return WorkingModels.of(rows, outcome, schema.layout if schema.is_tabular else None, horizon)


def _check_restrictable(outcome: Outcome) -> None:
    if outcome.upper is not None or outcome.entry is not None:
        raise InputError(
            "Batches with interval censoring or delayed entry cannot be restricted to a horizon. "
            "Give the horizon to the head, and not to the data module."
        )


def _default_batch_size(rows: int) -> int:
    """A twentieth of the rows, from 16 to 128; or a 200th if that is more, up to 4,096."""
    for_small_cohort = max(rows // 20, 16)
    for_large_cohort = max(rows // 200, 128)
    return min(for_small_cohort, for_large_cohort, 4_096)


def _without_float64(tensor: Tensor) -> Tensor:
    return tensor.float() if tensor.dtype == torch.float64 else tensor


Served = PreparedCohort  # as pickles of earlier releases name it
