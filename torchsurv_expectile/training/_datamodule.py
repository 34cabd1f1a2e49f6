"""The data module."""

import os
from typing import TYPE_CHECKING, Any, Self

import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor

from .._alignment import check_aligned
from .._errors import InputError, check_count, check_number, warn
from .._tensors import CPU, as_tensor, is_frame, is_pandas
from ..censoring._outcome import OPTIONAL_COLUMNS, Outcome, check_length
from ..censoring._weights import beyond_curve_note
from ..data._frames import encode_named
from ..data._schema import Label, Missing, Origin, reading_options
from ..data._sources import TableSource, TensorSource
from ..nn._inputs import placed
from ._batches import Batches, map_batch
from ._server import DataNeeds, Served, Server, needs_of
from ._trainer import processes_of, progress_of

if TYPE_CHECKING:
    _Base = LightningDataModule
else:  # see _module.py

    class _Base:
        pass


class DataSteps(_Base):
    """A cohort from a file, a DataFrame or tensors, served as ``(x, event, time, weight)``.

    With case weights or delayed entry, a batch ends with a dict of ``case_weights`` and ``entry``.

    Scaling, category levels, imputed values and the censoring curve come from the training rows
    alone. To test or predict on other rows, give the Trainer a second data module: ``LinearAFT``
    and ``NeuralAFT`` make it read them as the training rows were read. A module of your own gets
    standardised float32 features, and ``transform`` prepares new rows for it.

    Args:
        path: A text, xlsx, Parquet, Stata, SPSS or SAS file, or a folder of Parquet files.
        time: The column of durations, or a list of which the first with a value counts. By default
            "time", or a fitted model's own.
        event: The column that tells an event from censoring, as 0/1, TRUE/FALSE or yes/no. By
            default "event", or a fitted model's own.
        event_values: For any other coding, the values that mark an event, such as [2].
        id: A column that identifies rows. It is copied to predictions, and is not a feature. Rows
            that share an id are a cluster.
        features: The feature columns. By default, all but time, event, id and weights.
        exclude: Columns that are not features.
        categorical: Columns whose numbers are codes of categories. Text is found by itself.
        reference: The reference level of a category, as {column: level}; by default its first.
        strata: A column of groups that each get their own censoring curve.
        weights: A column of your own censoring weights.
        min_time: Earlier times are raised to this. Without it an event at time 0 is refused.
        missing: For a row with a missing feature: drop it, impute the training rows' median or
            commonest level, or refuse. An outcome is never imputed.
        val_path: A second table to validate on.
        val_fraction: The share of rows held out for validation, stratified by event. By default
            0.2 for NeuralAFT without val_path, and otherwise 0.
        batch_size: Rows in a batch of each process. By default it grows with the cohort from 16
            to 4096, and LinearAFT's proximal solver takes the whole cohort.
        stream: Read Parquet from disk on every pass. By default, when the features pass 1 GiB.
        seed: For the split and the order of batches.
        delimiter: Overrides the guess among comma, semicolon, tab, bar and spaces.
        decimal: Overrides the guess of the decimal mark, "." or ",".
        encoding: Overrides the guess among UTF-8, UTF-16 and Windows-1252.
        header_row: Overrides the guess of the header's row, counted from 1.
        sheet: The sheet of a workbook; by default the one that has the named columns.
        na_values: More values that mean missing, such as [-99].
        keep_default_na: Whether NA, N/A, NaN, NULL, #N/A and "." mean missing.
        match_case: Keep apart names and labels that differ only in letter case.
        formula: The model's terms in place of features, such as "arm + bs(age, df=4)".
        case_weights: A column of counts, or of sampling or propensity weights.
        cluster: A column that marks rows that are not independent. Splits keep them together.
        entry: A column of the times at which subjects came under observation.
        start: In place of time, a column of the dates at which follow-up began. Times are in days.
        end: The column of the dates at which it ended, or a list as for time.
        day_first: Whether 03/04/2020 is in April, for a table in which no date tells.
        drop_negative: Drop and count rows with a negative time, which are otherwise refused.
        where: Read only the rows that have these values, as {column: value}.
        join: A second table, joined by id. Its subjects may be in rows or in columns.
    """

    def __init__(
        self,
        path: str | os.PathLike | None = None,
        *,
        time: list[str] | str | None = None,
        event: str | None = None,
        event_values: list[Label] | Label | None = None,
        id: str | None = None,
        features: list[str] | str | None = None,
        exclude: list[str] | str | None = None,
        categorical: list[str] | str | None = None,
        reference: dict[str, Label] | None = None,
        strata: str | None = None,
        weights: str | None = None,
        min_time: float | None = None,
        missing: Missing = "drop",
        val_path: str | os.PathLike | None = None,
        val_fraction: float | None = None,
        batch_size: int | None = None,
        stream: bool | None = None,
        seed: int = 0,
        delimiter: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
        header_row: int | None = None,
        sheet: str | int | None = None,
        na_values: list[Label | list[Label]] | Label | None = None,
        keep_default_na: bool = True,
        match_case: bool = False,
        formula: str | None = None,
        case_weights: str | None = None,
        cluster: str | None = None,
        entry: str | None = None,
        start: str | None = None,
        end: list[str] | str | None = None,
        day_first: bool | None = None,
        drop_negative: bool = False,
        where: dict[str, list[Label] | Label] | None = None,
        join: str | os.PathLike | None = None,
    ) -> None:
        roles, form = reading_options(locals())
        super().__init__()
        if val_fraction is not None:
            val_fraction = check_number("val_fraction", val_fraction, or_equal=True, below=1)
        self._cohort_server = Server(
            TableSource(path, val_path, roles, form, stream, join),
            val_fraction,
            None if batch_size is None else check_count("batch_size", batch_size),
            check_count("seed", seed, 0),
        )
        self._val_limit: float | None = None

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
    ) -> Self:
        """From tensors or arrays; ``validation`` is a second ``(x, event, time)``.

        ``x`` has shape (n, p), or more axes for images or sequences, which are not scaled.
        """

        columns = {name: values for name, values in locals().items() if name in OPTIONAL_COLUMNS}

        def source(x: Any, event: Any, time: Any, **others: Any) -> TensorSource:
            if is_pandas(x, "DataFrame"):
                raise InputError(
                    "x is a DataFrame: use from_frame, which keeps its columns' names."
                )
            check_aligned(event=event, time=time, **others)
            x, outcome = (
                as_tensor("x", x),
                Outcome.checked(event, time, min_time=min_time, **others),
            )
            if x.ndim < 2:
                raise InputError(f"x must have shape (rows, features); got {tuple(x.shape)}.")
            check_length("x", x, len(outcome))
            return TensorSource(x.detach(), outcome.to(CPU), min_time=min_time)

        tensors = source(x, event, time, **columns)
        if validation is not None:
            if given := [name for name, values in columns.items() if values is not None]:
                raise InputError(f"With {' or '.join(given)}, hold out rows by val_fraction.")
            tensors.validation = source(*validation)
        module = cls(val_fraction=val_fraction, batch_size=batch_size, seed=seed)
        module._cohort_server.source = tensors
        return module

    @property
    def terms(self) -> list[str]:
        """The names of the columns of ``x``."""
        return self._served().split.origin.schema.terms

    def transform(self, x: Any) -> Tensor:
        """New rows, encoded and standardised as the training rows were, for your own module."""
        schema = self._served().split.origin.schema
        x = as_tensor("x", encode_named(x, schema) if schema.named and is_frame(x) else x)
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
            self._val_limit, self.trainer.limit_val_batches = self.trainer.limit_val_batches, 0

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        # Lightning's general walk through a batch is a noticeable part of a small step.
        return map_batch(lambda t: placed(t, device), batch) if isinstance(batch, tuple) else batch

    def teardown(self, stage: str) -> None:
        if self._val_limit is not None and self.trainer is not None:
            self.trainer.limit_val_batches, self._val_limit = self._val_limit, None

    def train_dataloader(self) -> Any:
        served = self._served()
        with progress_of(self.trainer):
            return served.training_batches() if served.needs.reads_batches else [0]

    def val_dataloader(self) -> Any:
        if self._is_after_fit and self._needs.origin is not None:
            return self._scored("validate")
        served = self._served()
        if served.split.validation is None:
            return []
        (rows, outcome), training = served.split.validation, served.split.training.outcome
        weights, beyond = served.needs.weighting.weigh_held_out(outcome, training)
        if beyond and served.needs.scaled:  # the package's modules warn when they score
            self._warn([beyond_curve_note(beyond)])
        return served.batches(rows, outcome.for_batches(weights))

    def test_dataloader(self) -> Any:
        return self._scored("test")

    def predict_dataloader(self) -> Any:
        server, origin, processes = self._cohort_server, self._origin(), processes_of(self.trainer)
        return server.batches(
            server.source.features(origin.schema, processes), None, origin, processes
        )

    @property
    def _needs(self) -> DataNeeds:
        return needs_of(self.trainer and self.trainer.lightning_module)

    @property
    def _is_after_fit(self) -> bool:
        return self.trainer is not None and self.trainer.state.fn != "fit"

    def _origin(self) -> Origin:
        if not self._is_after_fit or (origin := self._needs.origin) is None:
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
        server, origin, processes = self._cohort_server, self._origin(), processes_of(self.trainer)
        (rows, outcome), notes = server.source.scored(origin, processes, stage)
        self._warn(notes)
        return server.batches(rows, outcome.for_batches(None), origin, processes)

    def _warn(self, notes: list[str]) -> None:
        if processes_of(self.trainer).rank == 0:
            for note in notes:
                warn(note)


class SurvivalDataModule(DataSteps, LightningDataModule):
    __doc__ = DataSteps.__doc__
