"""The data module's options. The commands that run no Trainer take them without Lightning."""

import os
from typing import Literal

from .._errors import check_choice, check_count
from ..censoring._settings import Horizon, check_horizon
from ..data._sources import TableSource
from ..options._option import documented
from ..options._tables import Format, Label, Loading, Missing, Roles, RowValues, reading_options
from ._server import Server


@documented(Roles, Format, RowValues, Loading)
class DataOptions:
    """A cohort from a file, a DataFrame or tensors, served as ``(x, event, time, weight)``.

    With case weights, delayed entry or competing events, a batch ends with a dict of those. With
    interval censoring, the dict has ``lower`` and ``upper``, and ``time`` is their middle.

    Scaling, category levels, imputed values and the censoring curve come from the training rows
    alone. To test or predict on other rows, give the Trainer a second data module, which reads
    them as the training rows were read. A module of your own gets standardised float32 features,
    and its checkpoints hold their encoding. A value for each row, such as ``cluster``, is given as
    the name of its column.

    Args:
        path: A text, xlsx, Parquet, Stata, SPSS or SAS file, or a folder of Parquet files.
        batch_size: Rows in a batch of each process. By default it grows with the cohort from 16
            to 4096, and LinearAFT's proximal solver takes the whole cohort.
        seed: For the split and the order of batches.
        horizon: Restrict times to min(T, horizon), as short follow-up needs. auto chooses it
            from the training rows' censoring curve. LinearAFT and NeuralAFT take it as their own.
        censoring: For a module of your own, the loss that ``weight`` is for: by default ipcw.
            aipcw serves those of AIPCWExpectileLoss, from working models that use the covariates,
            and always has a horizon. LinearAFT and NeuralAFT have this option themselves.
        checkpoint: A checkpoint of a module of your own. ``terms``, ``horizon`` and the reading of
            rows are then its training rows', before any Trainer has loaded it.
    """

    _checkpoint: str | os.PathLike | None = None
    """Until it has been read."""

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
        cutoff: str | int | float | None = None,
        merge_rows: bool = False,
        column_names: list[str] | None = None,
        competing_values: list[Label] | Label | None = None,
        competing: str | None = None,
        upper: str | None = None,
        resolution: float | None = None,
        imputation: str | None = None,
        horizon: Horizon = None,
        censoring: Literal["ipcw", "aipcw"] | None = None,
        checkpoint: str | os.PathLike | None = None,
    ) -> None:
        roles, form, loading = reading_options(locals())
        super().__init__()
        source = TableSource.of(path, roles, form, loading)
        if batch_size is not None:
            batch_size = check_count("batch_size", batch_size)
        seed, horizon = check_count("seed", seed, 0), check_horizon(horizon)
        check_choice("censoring", censoring, ("ipcw", "aipcw", None))
        self._cohort_server = Server(
            source, loading.val_fraction, batch_size, seed, horizon=horizon, censoring=censoring
        )
        self._val_limit: float | None = None
        """The Trainer's ``limit_val_batches``, while a fit without validation has it at 0."""
        self._checkpoint = checkpoint
