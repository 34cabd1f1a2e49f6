"""The data module."""

import os
from collections.abc import Callable
from dataclasses import dataclass, fields
from typing import Any, Self

import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor

from .._errors import InputError, check_count, check_number, warn
from .._tensors import CPU, as_tensor, exact
from ..censoring._outcome import Outcome, check_length
from ..censoring._weights import Treatment, beyond_curve_note
from ..data._frames import encode_frame
from ..data._schema import Format, Label, Missing, Origin, Roles
from ..data._sources import Split, TableSource, TensorSource
from ..linear._design import Design
from ..linear._rows import Rows, TensorRows
from ..models._fit import is_frame
from ._batches import Batches
from ._trainer import progress_of, team_of

_EVALUATION_VALUES = 2**19


@dataclass(frozen=True)
class Plan:
    """What a module asks of its data. The defaults serve a user's own module."""

    treatment: Treatment = Treatment()  # noqa: RUF009
    val_fraction: float = 0.0
    scaled: bool = True
    """The package's modules take unscaled features, so that they can be given new rows."""
    full_batch: bool = False
    least_steps: int = 1
    reads_batches: bool = True
    check_width: Callable[[int], None] = lambda width: None


class SurvivalDataModule(LightningDataModule):
    """A cohort from a file, a DataFrame or tensors, served as ``(x, event, time, weight)``.

    Scaling, category levels, imputed values and the censoring curve come from the training rows
    alone. To test or predict on other rows, give the Trainer a second data module: ``LinearAFT``
    and ``NeuralAFT`` make it read them as the training rows were read. A module of your own gets
    standardised float32 features, and ``transform`` prepares new rows for it.

    Args:
        path: A CSV, TSV, gzip, xlsx or Parquet file, or a folder of Parquet files.
        time: The column of durations. By default "time", or a fitted model's own.
        event: The column that tells an event from censoring, as 0/1, TRUE/FALSE or yes/no. By
            default "event", or a fitted model's own.
        event_values: For any other coding, the values that mark an event, such as [2].
        id: A column that identifies rows. It is copied to predictions, and is not a feature.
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
        delimiter: Overrides the guess among comma, semicolon, tab and bar.
        decimal: Overrides the guess of the decimal mark, "." or ",".
        encoding: Overrides the guess among UTF-8, UTF-16 and Windows-1252.
        header_row: Overrides the guess of the header's row, counted from 1.
        sheet: The sheet of a workbook; by default the one that has the named columns.
        na_values: More values that mean missing, such as [-99].
        keep_default_na: Whether NA, N/A, NaN, NULL, #N/A and "." mean missing.
        match_case: Keep apart names and labels that differ only in letter case.
    """

    def __init__(
        self,
        path: str | os.PathLike | None = None,
        *,
        time: str | None = None,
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
        na_values: list[Label] | Label | None = None,
        keep_default_na: bool = True,
        match_case: bool = False,
    ) -> None:
        given = {name: value for name, value in locals().items() if value is not None}
        super().__init__()
        roles, form = Roles(**_among(Roles, given)), Format(**_among(Format, given))
        self._source: TableSource | TensorSource = TableSource(path, val_path, roles, form, stream)
        if val_fraction is not None:
            val_fraction = check_number("val_fraction", val_fraction, or_equal=True, below=1)
        self._val_fraction = val_fraction
        self._batch_size = None if batch_size is None else check_count("batch_size", batch_size)
        self._seed = check_count("seed", seed, 0)
        self._plan: Plan | None = None
        self._split: Split | None = None
        self._design: Design | None = None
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
    ) -> Self:
        """From tensors or arrays; ``validation`` is a second ``(x, event, time)``.

        ``x`` has shape (n, p), or more axes for images or sequences, which are not scaled.
        """

        def source(x: Any, event: Any, time: Any, **others: Any) -> TensorSource:
            if is_frame(x):
                raise InputError(
                    "x is a DataFrame: use from_frame, which keeps its columns' names."
                )
            x, outcome = (
                as_tensor("x", x),
                Outcome.checked(event, time, min_time=min_time, **others),
            )
            if x.ndim < 2:
                raise InputError(f"x must have shape (rows, features); got {tuple(x.shape)}.")
            check_length("x", x, len(outcome))
            return TensorSource(x.detach(), outcome.to(CPU), min_time=min_time)

        module = cls(val_fraction=val_fraction, batch_size=batch_size, seed=seed)
        module._source = source(x, event, time, strata=strata, weights=weights)
        if validation is not None:
            if strata is not None or weights is not None:
                raise InputError("With strata or weights, hold out rows by val_fraction.")
            module._source.validation = source(*validation)
        return module

    @property
    def terms(self) -> list[str]:
        """The names of the columns of ``x``."""
        return self._prepared().origin.schema.terms

    def transform(self, x: Any) -> Tensor:
        """New rows, encoded and standardised as the training rows were, for your own module."""
        schema = self._prepared().origin.schema
        x = encode_frame(x, schema) if schema.named and is_frame(x) else as_tensor("x", x)
        if not schema.features:
            return x
        if x.shape[1:] != (len(schema.terms),):
            raise InputError(
                f"x must have shape (rows, {len(schema.terms)}); got {tuple(x.shape)}."
            )
        return self._scaled(x)

    def setup(self, stage: str = "fit") -> None:
        if stage != "fit":
            return  # a checkpoint may yet say how the rows are to be read
        plan = getattr(self._module, "_plan", Plan())
        fraction = self._val_fraction
        if self._source.validation is not None and fraction:
            raise InputError("Give a validation table or val_fraction, not both.")
        if fraction is None:
            fraction = plan.val_fraction if self._source.validation is None else 0.0
        if isinstance(self._source, TableSource) and self._source.table is None:
            raise InputError("Give the cohort's file: path, or --data.path on the command line.")
        with progress_of(self.trainer):
            split = self._source.split(
                team_of(self.trainer), fraction, self._seed, plan.check_width
            )
        if len(split.training.outcome) < team_of(self.trainer).size:
            raise InputError("There are fewer training rows than processes.")
        training = split.training._replace(rows=_resident(split.training.rows))
        self._plan, self._split, self._design = plan, split._replace(training=training), None
        self._tell(split.origin.notes)
        if split.validation is None and self.trainer is not None:
            # Lightning warns of an empty loader, but here validation is simply optional.
            self._val_limit, self.trainer.limit_val_batches = self.trainer.limit_val_batches, 0

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        # Lightning's general walk through a batch is a noticeable part of a small step.
        return tuple(t.to(device) for t in batch) if isinstance(batch, tuple) else batch

    def teardown(self, stage: str) -> None:
        if self._val_limit is not None and self.trainer is not None:
            self.trainer.limit_val_batches, self._val_limit = self._val_limit, None

    def train_dataloader(self) -> Any:
        (rows, outcome), plan = self._prepared().training, self._plan or Plan()
        if not plan.reads_batches:
            return [0]
        weights = plan.treatment.weigh(outcome).weights
        size = self._batch_size
        if size is None and plan.full_batch:
            size = len(outcome) if isinstance(rows, TensorRows) else 2**16
        size = size or min(max(len(outcome) // 20, 16), max(len(outcome) // 200, 128), 4_096)
        columns = [outcome.event, outcome.time, weights]
        return self._batches(rows, columns, size, seed=self._seed, least_steps=plan.least_steps)

    def val_dataloader(self) -> Any:
        if self._origin() is not None:
            return self._scored("validate")
        split, plan = self._prepared(), self._plan or Plan()
        if split.validation is None:
            return []
        rows, outcome = split.validation
        weights, beyond = plan.treatment.weigh_held_out(outcome, split.training.outcome)
        if beyond and plan.scaled:  # the package's modules warn when they score
            self._tell([beyond_curve_note(beyond)])
        return self._batches(rows, [outcome.event, outcome.time, weights])

    def test_dataloader(self) -> Any:
        return self._scored("test")

    def predict_dataloader(self) -> Any:
        rows = self._source.features(self._fitted_origin().schema, team_of(self.trainer))
        return self._batches(rows, [])

    @property
    def _module(self) -> Any:
        return None if self.trainer is None else self.trainer.lightning_module

    def _origin(self) -> Origin | None:
        """Where an already trained module's rows came from."""
        fitting = self.trainer is None or self.trainer.state.fn == "fit"
        return None if fitting else getattr(self._module, "_origin", None)

    def _fitted_origin(self) -> Origin:
        if (origin := self._origin()) is None:
            raise InputError(
                "Testing and predicting need a fitted LinearAFT or NeuralAFT, which remembers how "
                "its rows were read. For another module, prepare new rows with transform."
            )
        return origin

    def _prepared(self) -> Split:
        if self._split is None:
            self.setup("fit")
        assert self._split is not None
        return self._split

    def _scaling(self) -> Design:
        if self._design is None:
            with progress_of(self.trainer):
                self._design = Design(self._prepared().training.rows, self.terms, centre=True)
        return self._design

    def _scaled(self, x: Tensor) -> Tensor:
        design = self._scaling()
        scaled = (exact(x, design.shift.device) - design.shift) / design.scale
        return scaled.float().to(x.device)

    def _scored(self, stage: str) -> Batches:
        part, notes = self._source.scored(self._fitted_origin(), team_of(self.trainer), stage)
        self._tell(notes)
        return self._batches(part.rows, [part.outcome.event, part.outcome.time])

    def _batches(
        self, rows: Rows, columns: list[Tensor], size: int | None = None, **order: Any
    ) -> Batches:
        team = team_of(self.trainer)
        if size is None:
            tabular = (
                bool(self.terms)
                if self._origin() is None
                else bool(self._fitted_origin().schema.features)
            )
            size = max(self._batch_size or 64, _EVALUATION_VALUES // max(rows.width, 64) * tabular)
        scales = self._origin() is None and (self._plan or Plan()).scaled and self.terms
        if scales:
            self._scaling()

        def convert(batch: Any) -> tuple[Tensor, ...]:
            batch = (self._scaled(batch[0]), *batch[1:]) if scales and batch else batch
            if team.device.type == "mps":
                return tuple(t.float() if t.dtype == torch.float64 else t for t in batch)
            return tuple(batch)

        return Batches(rows, columns, size, processes=team.size, convert=convert, **order)

    def _tell(self, notes: list[str]) -> None:
        if team_of(self.trainer).rank == 0:
            for note in notes:
                warn(note)


def _among(kind: Any, given: dict[str, Any]) -> dict[str, Any]:
    return {field.name: given[field.name] for field in fields(kind) if field.name in given}


def _resident(rows: Rows) -> Rows:
    """Rows kept on their GPU, if they take under half of its free memory."""
    if not isinstance(rows, TensorRows) or rows.device.type != "cuda":
        return rows
    fits = 2 * rows.x.nbytes < torch.cuda.mem_get_info(rows.device)[0]
    return TensorRows(rows.x.to(rows.device), rows.share) if fits else rows
