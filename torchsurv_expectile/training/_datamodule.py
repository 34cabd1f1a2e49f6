"""The data module."""

from typing import TYPE_CHECKING, Any, Self

import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor

from .._alignment import check_aligned
from .._errors import InputError, warn
from .._tensors import CPU, as_tensor, is_frame, is_pandas
from ..censoring._outcome import OPTIONAL_COLUMNS
from ..censoring._weights import beyond_curve_note
from ..data._arrays import Arrays
from ..data._frames import encode_named
from ..data._schema import Origin
from ..data._sources import TensorSource
from ..nn._inputs import placed
from ._batches import Batches, map_batch
from ._data_options import DataOptions
from ._server import DataNeeds, Served, needs_of
from ._trainer import processes_of, progress_of

if TYPE_CHECKING:
    _Base = LightningDataModule
else:  # see _module.py

    class _Base:
        pass


def _tensor_source(
    x: Any, event: Any, time: Any, *, min_time: float | None, **columns: Any
) -> TensorSource:
    if is_pandas(x, "DataFrame"):
        raise InputError("x is a DataFrame: use from_frame, which keeps its columns' names.")
    check_aligned(event=event, time=time, **columns)
    x = as_tensor("x", x)
    if x.ndim < 2:
        raise InputError(f"x must have shape (rows, features); got {tuple(x.shape)}.")
    x, outcome, notes, dropped = Arrays.checked(x, event, time, min_time, columns)
    return TensorSource(x, outcome.to(CPU), min_time=min_time, notes=notes, dropped=dropped)


class DataSteps(DataOptions, _Base):
    """The data module's hooks, to be joined to the base class of either Lightning package."""

    @classmethod
    def from_frame(cls, frame: Any, *, validation: Any = None, **options: Any) -> Self:
        """From a DataFrame, and perhaps a second to validate on, with the options above."""
        return cls(frame, val_path=validation, **options)

    @classmethod
    def from_tensors(
        cls,
        x: Any,
        event: Any,
        time: Any,
        *,
        validation: tuple[Any, Any, Any] | None = None,
        strata: Any = None,
        weights: Any = None,
        min_time: float | None = None,
        val_fraction: float | None = None,
        batch_size: int | None = None,
        seed: int = 0,
        case_weights: Any = None,
        cluster: Any = None,
        entry: Any = None,
        competing: Any = None,
        upper: Any = None,
        resolution: float | None = None,
        id: Any = None,
        imputation: Any = None,
    ) -> Self:
        """From tensors or arrays; ``validation`` is a second ``(x, event, time)``.

        ``x`` has shape (n, p), or more axes for images or sequences, which are not scaled.
        """
        columns = {name: values for name, values in locals().items() if name in OPTIONAL_COLUMNS}
        columns |= {"resolution": resolution, "id": id}
        source = _tensor_source(x, event, time, min_time=min_time, **columns)
        if validation is not None:
            if given := [name for name, values in columns.items() if values is not None]:
                raise InputError(f"With {' or '.join(given)}, hold out rows by val_fraction.")
            source.validation = _tensor_source(*validation, min_time=min_time)
        module = cls(val_fraction=val_fraction, batch_size=batch_size, seed=seed)
        module._cohort_server.source = source
        return module

    @property
    def terms(self) -> list[str]:
        """The names of the columns of ``x``."""
        return self._served().split.origin.schema.terms

    def transform(self, x: Any) -> Tensor:
        """New rows, encoded and standardised as the training rows were, for your own module."""
        schema = self._served().split.origin.schema
        if schema.named and is_frame(x):
            x = encode_named(x, schema)
        x = as_tensor("x", x)
        if not schema.features:
            return x
        if x.shape[1:] != (len(schema.terms),):
            raise InputError(
                f"x must have shape (rows, {len(schema.terms)}); got {tuple(x.shape)}."
            )
        return self._served().scaled(x)

    def setup(self, stage: str = "fit") -> None:
        if stage != "fit":
            return  # a checkpoint may yet say how the rows are to be read
        with progress_of(self.trainer):
            split = self._cohort_server.serve(self._needs, processes_of(self.trainer)).split
        self._warn(split.origin.notes)
        if split.validation is None and self.trainer is not None:
            # Lightning warns of an empty loader, but here validation is simply optional.
            self._val_limit = self.trainer.limit_val_batches
            self.trainer.limit_val_batches = 0

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        # Lightning's general walk through a batch is a noticeable part of a small step.
        if not isinstance(batch, tuple):
            return batch
        return map_batch(lambda tensor: placed(tensor, device), batch)

    def teardown(self, stage: str) -> None:
        if self._val_limit is not None and self.trainer is not None:
            self.trainer.limit_val_batches = self._val_limit
            self._val_limit = None

    def train_dataloader(self) -> Any:
        served = self._served()
        if not served.needs.reads_batches:
            return [0]  # Lightning needs one batch to run a step
        with progress_of(self.trainer):
            return served.training_batches()

    def val_dataloader(self) -> Any:
        if self._is_after_fit and self._needs.origin is not None:
            return self._scored("validate")
        served = self._served()
        if served.split.validation is None:
            return []
        rows, outcome = served.split.validation
        training = served.split.training.outcome
        weights, beyond = served.needs.weighting.weigh_held_out(outcome, training)
        if beyond and served.needs.scaled:  # the package's modules warn when they score
            self._warn([beyond_curve_note(beyond)])
        return served.batches(rows, outcome.for_batches(weights))

    def test_dataloader(self) -> Any:
        return self._scored("test")

    def predict_dataloader(self) -> Any:
        server = self._cohort_server
        origin = self._origin()
        processes = processes_of(self.trainer)
        rows = server.source.features(origin.schema, processes)
        return server.batches(rows, None, origin, processes)

    @property
    def _needs(self) -> DataNeeds:
        module = None if self.trainer is None else self.trainer.lightning_module
        return needs_of(module)

    @property
    def _is_after_fit(self) -> bool:
        return self.trainer is not None and self.trainer.state.fn != "fit"

    def _origin(self) -> Origin:
        origin = self._needs.origin if self._is_after_fit else None
        if origin is None:
            raise InputError(
                "Testing and predicting need a fitted LinearAFT or NeuralAFT, which remembers how "
                "its rows were read. For another module, prepare new rows with transform."
            )
        return origin

    def _served(self) -> Served:
        if self._cohort_server.served is None:
            self.setup("fit")
        assert self._cohort_server.served is not None
        return self._cohort_server.served

    def _scored(self, stage: str) -> Batches:
        """Rows to score after a fit, read as the module's training rows were."""
        server = self._cohort_server
        origin = self._origin()
        processes = processes_of(self.trainer)
        (rows, outcome), notes = server.source.scored(origin, processes, stage)
        self._warn(notes)
        return server.batches(rows, outcome.for_batches(None), origin, processes)

    def _warn(self, notes: list[str]) -> None:
        if processes_of(self.trainer).rank == 0:
            for note in notes:
                warn(note)


class SurvivalDataModule(DataSteps, LightningDataModule):
    __doc__ = DataOptions.__doc__
