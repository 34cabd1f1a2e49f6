"""The data module."""

import pickle
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, Self, get_args

import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor

from .._errors import Caution, InputError, Note, check_choice, check_count, listing, warn
from .._tensors import CPU, as_tensor, check_aligned, is_pandas
from ..censoring._outcome import OPTIONAL_COLUMNS, Tally, reaches
from ..censoring._settings import Horizon
from ..censoring._weights import OWN_LOOP_REMEDY, Diagnostics, Weighting, beyond_curve_note
from ..data._arrays import Arrays
from ..data._frames import encode_named
from ..data._schema import Origin, Unseen, UnusualValues
from ..data._sources import TensorSource
from ..nn._censored_head import CensoredExpectileHead
from ..nn._heads import LinearAFTHead
from ..nn._network import placed
from ..results._predict import is_table
from ._data_options import DataOptions
from ._server import (
    MODULE_ATTRIBUTE,
    Batches,
    DataNeeds,
    Encoding,
    PreparedCohort,
    check_same_horizon,
    map_batch,
    needs_of,
    uses_weights,
    working_models,
)
from ._trainer import processes_of, progress_of

if TYPE_CHECKING:
    _Base = LightningDataModule
else:  # see _module.py

    class _Base:
        pass


_OTHER_ROWS = Note(
    "The module was trained on other rows, another split or another horizon. It goes on with the "
    "columns, the scaling and the weights of these.",
    "other_rows",
)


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


def _saved_in(checkpoint: Any) -> dict[str, Any]:
    """A data module's state, which Lightning keeps under the name of its class."""
    try:
        content = torch.load(Path(checkpoint).expanduser(), CPU, weights_only=True, mmap=True)
    except (OSError, RuntimeError, pickle.UnpicklingError) as error:
        cause = getattr(error, "strerror", None) or "it is not a checkpoint of plain values"
        raise InputError(f"The checkpoint {checkpoint} cannot be read: {cause}.") from None
    for state in content.values() if isinstance(content, dict) else ():
        if isinstance(state, dict) and {"origin", "scaling"} <= state.keys():
            return state
    raise InputError(
        f"{checkpoint} has no encoding of its training rows. It must be a whole checkpoint of a "
        "module of your own that was trained on a SurvivalDataModule."
    )


def _untrained_heads(trainer: Any) -> list[str]:
    """A caution for heads that replaced others after the optimiser was made."""
    module = trainer.lightning_module
    given = {id(p) for one in trainer.optimizers for g in one.param_groups for p in g["params"]}
    if not given - {id(parameter) for parameter in module.parameters()}:
        return []
    names = [
        name
        for name, part in module.named_modules()
        if isinstance(part, LinearAFTHead | CensoredExpectileHead)
        and part.weight.requires_grad
        and id(part.weight) not in given
    ]
    caution = Caution(
        f"The optimiser was made before {listing(names)}, and will not train it. Build the head "
        "in __init__, and call its start_from in setup.",
        "head_not_optimised",
    )
    return [caution] if names and trainer.world_size == 1 else []


def _has_default_predict_step(module: Any) -> bool:
    return type(module).predict_step.__qualname__ == "LightningModule.predict_step"


class DataSteps(DataOptions, _Base):
    """The data module's hooks, to be joined to the base class of either Lightning package."""

    _trained: Encoding | None = None
    """That of the rows which a user's own module was trained on, here or in a checkpoint."""
    _has_cautioned = False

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
        horizon: Horizon = None,
        censoring: Literal["ipcw", "aipcw"] | None = None,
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
        module = cls(
            val_fraction=val_fraction,
            batch_size=batch_size,
            seed=seed,
            horizon=horizon,
            censoring=censoring,
        )
        module._cohort_server.source = source
        return module

    @property
    def terms(self) -> list[str]:
        """The names of the columns of ``x``."""
        return self._training_origin().schema.terms

    @property
    def batch_size(self) -> int | None:
        """As given or tuned; or, once the cohort has been read, as chosen for it."""
        served = self._cohort_server.served
        return self._cohort_server.batch_size if served is None else served.training_size()

    @batch_size.setter
    def batch_size(self, size: int | None) -> None:
        self._cohort_server.batch_size = None if size is None else check_count("batch_size", size)

    @property
    def horizon(self) -> float | None:
        """The time at which batches are restricted, as given or as "auto" chose it."""
        return self._needs.weighting_for(self._training_origin()).horizon

    @property
    def diagnostics(self) -> Diagnostics:
        """How far the training rows' follow-up supports their weights."""
        return self._served().weighted.diagnostics

    @property
    def outcome(self) -> tuple[Tensor, Tensor]:
        """The training rows' ``(event, time)``, restricted to any horizon, to start a head at."""
        outcome = self._served().weighted.outcome
        if isinstance(outcome, Tally):
            raise InputError("This cohort was streamed, so its rows' outcomes were not kept.")
        return outcome.event.clone(), outcome.time.clone()

    def transform(self, x: Any, *, unseen: Unseen = "refuse") -> Tensor:
        """New rows, encoded and standardised as the training rows were, for your own module.

        A level that they lacked is refused, or with ``unseen="empty"`` gets NaN.
        """
        check_choice("unseen", unseen, get_args(Unseen))
        encoding = self._known_encoding() or self._served().encoding
        schema = encoding.origin.schema
        if schema.named and is_table(x) and not is_pandas(x, "Series"):
            x = encode_named(x, schema, UnusualValues(empties_unseen=unseen == "empty"))
        return encoding.scaled(as_tensor("x", x))

    def state_dict(self) -> dict[str, Any]:
        """The training rows' encoding and horizon. The package's modules save their own."""
        if not self._needs.scaled:
            return {}
        encoding, served = self._known_encoding(), self._cohort_server.served
        if encoding is None and served is not None:
            encoding = served.encoding
        if encoding is None:
            return {}
        return encoding.state() | {"censoring": self._cohort_server.censoring}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        if not state_dict or not self._needs.scaled:
            return
        saved = Encoding.restored(state_dict)
        if not self._is_fitting:
            self._remember(saved)
            server = self._cohort_server
            server.censoring = server.censoring or state_dict.get("censoring")
        elif not self._has_rows_of(saved):
            self._warn([_OTHER_ROWS])

    def setup(self, stage: str = "fit") -> None:
        if stage != "fit":
            return  # a checkpoint may yet say how the rows are to be read
        with progress_of(self.trainer):
            served = self._cohort_server.serve(self._needs, processes_of(self.trainer))
            if self._is_fitting and served.needs.scaled:
                self._train_with(served.encoding)
        split = served.split
        self._warn(split.origin.notes)
        if split.validation is None and self.trainer is not None:
            # Lightning warns of an empty loader, but here validation is simply optional.
            self._val_limit = self.trainer.limit_val_batches
            self.trainer.limit_val_batches = 0

    def transfer_batch_to_device(
        self, batch: Any, device: torch.device, dataloader_idx: int
    ) -> Any:
        # Lightning's general walk through a batch is a noticeable part of a small step.
        if isinstance(batch, Tensor):
            return placed(batch, device)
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
            return [0] * served.needs.own_steps  # Lightning needs a batch to run a step
        with progress_of(self.trainer):
            if served.needs.scaled:
                if self._is_fitting or self._trained is not None:
                    self._train_with(served.encoding)
                check_same_horizon(self._running_module, served.split.origin.horizon)
                self._caution_once(served)
                self._warn(_untrained_heads(self.trainer) if self._is_fitting else [])
            return served.training_batches()

    def _caution_once(self, served: PreparedCohort) -> None:
        """Caution a user's own module of short follow-up. The package's modules do it anyway."""
        outcome = served.split.training.outcome
        is_plain = outcome.entry is None and outcome.upper is None and outcome.competing is None
        notes: list[str] = []
        if served.models is not None:
            notes = served.models.cautions
        elif is_plain and uses_weights(self._running_module):
            notes = served.weighted.follow_up_cautions(served.weighting.horizon, OWN_LOOP_REMEDY)
        if not self._has_cautioned:
            self._warn(notes)
            self._has_cautioned = bool(notes)

    def val_dataloader(self) -> Any:
        if self._is_after_fit and self._needs.origin is not None:
            return self._scored("validate")
        if (
            not self._is_fitting
            and (known := self._known_encoding())
            and not self._has_rows_of(known)
        ):
            return self._scored("validate")
        served = self._served()
        if self._is_after_fit and self._running_module and not self._known_encoding():
            note = Note(
                "The module's training rows are not known, so these rows are scaled and split as "
                "for a new fit. If it was trained, give the Trainer its ckpt_path.",
                "other_rows",
            )
            self._warn([note])
        if served.split.validation is None:
            return []
        rows, outcome = served.split.validation
        if served.models is not None and served.needs.reads_batches:
            return served.batches(rows, outcome, models=served.models)
        training = served.split.training.outcome
        weights, beyond = served.weighting.weigh_held_out(outcome, training)
        if beyond and served.needs.scaled:  # the package's modules warn when they score
            self._warn([beyond_curve_note(beyond)])
        return served.batches(rows, outcome.for_batches(weights))

    def test_dataloader(self) -> Any:
        return self._scored("test")

    def predict_dataloader(self) -> Any:
        """Batches of ``(x,)``; or of x for Lightning's own ``predict_step``, which passes it on."""
        server, processes = self._cohort_server, processes_of(self.trainer)
        encoding = self._encoding_to_score()
        rows = server.source.features(encoding.origin.schema, processes)
        batches = server.batches(rows, None, encoding.origin, processes, encoding.scaled)
        module = self._running_module
        batches.is_bare = module is not None and _has_default_predict_step(module)
        return batches

    @property
    def _needs(self) -> DataNeeds:
        module = None if self.trainer is None else self.trainer.lightning_module
        return needs_of(module)

    @property
    def _running_module(self) -> Any:
        """A data module stays attached to a Trainer after its run, and then speaks for itself."""
        is_running = self.trainer is not None and self.trainer.state.status == "running"
        return self.trainer.lightning_module if self.trainer and is_running else None

    @property
    def _is_after_fit(self) -> bool:
        return self.trainer is not None and self.trainer.state.fn != "fit"

    @property
    def _is_fitting(self) -> bool:
        return self._running_module is not None and not self._is_after_fit

    def _train_with(self, encoding: Encoding) -> None:
        """Say so if weights that were trained with one encoding now get another."""
        state = getattr(self._running_module, MODULE_ATTRIBUTE, None)
        earlier = self._trained if state is None else Encoding.restored(state)
        if earlier is not None and not earlier.equals(encoding):
            self._warn([_OTHER_ROWS])
        self._remember(encoding)

    def _remember(self, encoding: Encoding) -> None:
        self._trained = encoding
        if (module := self._running_module) is not None:
            setattr(module, MODULE_ATTRIBUTE, encoding.state())

    def _known_encoding(self) -> Encoding | None:
        """For a user's own module: the one that it was trained with, if that is known."""
        if not self._needs.scaled:
            return None
        if self._checkpoint is not None:
            saved, self._checkpoint = _saved_in(self._checkpoint), None
            self._trained, server = Encoding.restored(saved), self._cohort_server
            server.censoring = server.censoring or saved.get("censoring")
        state = getattr(self._running_module, MODULE_ATTRIBUTE, None)
        if state is not None and not self._is_fitting:
            self._trained = Encoding.restored(state)
        return self._trained

    def _training_origin(self) -> Origin:
        known = self._known_encoding()
        if known is not None:
            return known.origin
        try:
            return self._served().split.origin
        except InputError as error:
            if self.trainer is not None or "has no time column" not in str(error):
                raise
            advice = "For a trained module's terms, give the data module its checkpoint."
            raise InputError(f"{error} {advice}") from None

    def _has_rows_of(self, encoding: Encoding) -> bool:
        """Whether it would serve the very split, scaling and horizon that gave this encoding."""
        server = self._cohort_server
        if server.served is None and not (server.val_fraction or server.source.validation):
            return False
        return self._served().encoding.equals(encoding)

    def _encoding_to_score(self) -> Encoding:
        """The encoding of rows to score. It has no scaling for the package's own modules."""
        origin = self._needs.origin if self._is_after_fit else None
        encoding = self._known_encoding() if origin is None else Encoding(origin, None)
        if encoding is None:
            raise InputError(
                "Testing and predicting need the encoding of the training rows, which a fitted "
                "module or its checkpoint has. Fit first, give the Trainer the ckpt_path, or open "
                "the data with SurvivalDataModule.load_from_checkpoint(checkpoint, path=...)."
            )
        return encoding

    def _served(self) -> PreparedCohort:
        served = self._cohort_server.served
        if served is None or (self._running_module and served.needs.scaled != self._needs.scaled):
            self.setup("fit")
        assert self._cohort_server.served is not None
        return self._cohort_server.served

    def _scored(self, stage: str) -> Batches:
        """Rows to score after a fit, read as the module's training rows were.

        A user's own module gets them at the training rows' horizon, and with weights from their
        own censoring curve, since another cohort has another follow-up.
        """
        server, processes = self._cohort_server, processes_of(self.trainer)
        encoding, is_own = self._encoding_to_score(), self._needs.scaled
        origin = encoding.origin
        (rows, outcome), notes = server.source.scored(origin, processes, stage, weighs=is_own)
        weights = models = None
        if is_own:
            horizon = origin.horizon
            if server.horizon not in (None, "auto", horizon):
                raise InputError(
                    f"The module was trained on data with horizon={horizon}, but this data module "
                    f"has {server.horizon:g}. Leave it out."
                )
            if horizon is not None and not reaches(outcome.time.max(), horizon):
                note = Note(
                    f"None of these rows was followed to the horizon of {horizon:g}, so their "
                    "weighted loss describes only those who fail earlier.",
                    "beyond_horizon",
                )
                notes.append(note)
            if server.is_augmented(self._needs):
                if horizon is None:
                    raise InputError("censoring='aipcw' needs a module that was trained with it.")
                models = working_models(rows, outcome, origin, horizon)
            weights, _ = Weighting(horizon).weigh_held_out(outcome, outcome)
            outcome = outcome.restricted(horizon)
        self._warn(notes)
        outcome = outcome if models else outcome.for_batches(weights)
        return server.batches(rows, outcome, origin, processes, encoding.scaled, models=models)

    def _warn(self, notes: list[str]) -> None:
        if processes_of(self.trainer).rank == 0:
            warn(*notes)


class SurvivalDataModule(DataSteps, LightningDataModule):
    __doc__ = DataOptions.__doc__
