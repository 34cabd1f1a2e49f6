"""What the two Lightning modules share: scoring, predicting and their place in a checkpoint.

Lightning comes as two packages with separate base classes. So each module is written as a class of
steps with no base, and is joined to either one where it is exported.
"""

import copy
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import torch
from pytorch_lightning import LightningModule
from torch import Tensor, nn

from .._errors import InputError, warn
from ..censoring._outcome import Outcome, Predicted
from ..models._fit import Fit, result_of
from ..nn._loss import as_columns
from ..nn._network import Form, features_in, unpack
from ..options._fits import FitOptions
from ..results.storage._encoding import Stored
from ._callbacks import NEED_WEIGHTS, BuildFirst
from ._cohorts import on_cpu
from ._epoch_scores import EpochScores
from ._server import DataNeeds, PreparedCohort, server_of
from ._trainer import (
    KEY,
    callbacks_named,
    check_same_model,
    check_same_rows,
    entry_of,
    is_a,
    opened,
)

if TYPE_CHECKING:
    _Base = LightningModule
else:

    class _Base:
        pass


# The options by which a checkpoint shows which module wrote it.
_TELL_KINDS = ("hidden", "folds")
_F = TypeVar("_F", bound=Fit)
_O = TypeVar("_O", bound=FitOptions)


class AFTModule(LightningModule):
    """The base of the models that the command line takes."""


class AFTSteps(_Base, Generic[_F, _O]):
    """A module whose layers are built from the data, and whose result is a fit of type ``_F``.

    A subclass trains, and fills in the methods that say what its checkpoints hold.
    """

    _options_class: type[_O]
    _of_one_fit: tuple[str, ...] = ("_run",)
    """Attributes that hold the cohort, which a copy of the module does without."""

    def _configure(self, options: _O, needs: DataNeeds) -> None:
        """Record the checked options. As plain values, they keep a checkpoint loadable."""
        self._set_hparams(options.given())
        self._hparams_initial = copy.deepcopy(self.hparams)
        self._options = options
        self._fitted: _F | None = None
        self._data_needs = needs
        self._epoch_scores = EpochScores(options.levels, getattr(options, "min_time", None))
        self._is_built_early = False
        """Whether ``BuildFirst`` has begun the fit that ``setup`` would begin."""
        self._hands_back = False
        """Whether this is a spawned process, which must return its fit to the main one."""
        self._is_opening = False
        """Whether the weights about to be loaded are a checkpoint's, which belong to its fit."""

    @property
    def fitted(self) -> _F:
        """The fitted model, to predict with, summarise and save.

        It is there once ``Trainer.fit`` has ended, or a checkpoint has been loaded.
        """
        if self._fitted is None:
            raise InputError(
                "The model has not finished a fit. Call Trainer.fit first, or load a checkpoint: a "
                "state_dict holds only weights."
            )
        return self._fitted

    @property
    def _served(self) -> PreparedCohort | None:
        server = server_of(getattr(self.trainer, "datamodule", None))
        return None if server is None else server.served

    def parameters(self, recurse: bool = True) -> Iterator[nn.Parameter]:
        """Until the layers are built from the data, an empty one stands in for theirs.

        ``LightningCLI`` makes the optimiser of ``--optimizer`` before that, and it must get some.
        """
        yield from super().parameters(recurse)
        if not self._has_layers:
            yield nn.Parameter(torch.zeros(0))

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | dict.fromkeys(self._of_one_fit)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An earlier release's pickle has its options as a dictionary."""
        if isinstance(stored := state["_options"], dict):
            options = self._options_class.among(stored)
            scores = EpochScores(options.levels, stored.get("min_time"))
            state = state | {"_options": options, "_epoch_scores": scores}
        super().__setstate__(state)

    def configure_callbacks(self) -> Any:
        trainer: Any = self.trainer
        # A subclass's own setup may have to come first.
        if type(self).setup is AFTSteps.setup or callbacks_named(trainer, *NEED_WEIGHTS):
            others = [other for other in trainer.callbacks if not isinstance(other, BuildFirst)]
            trainer.callbacks = [BuildFirst(self._build_early), *others]
        return []

    def _build_early(self) -> None:
        self._begin_fit()
        self._is_built_early = True

    def setup(self, stage: str) -> None:
        is_built = self._is_built_early
        self._is_built_early = False
        if stage != "fit" or is_built:
            return
        callbacks = callbacks_named(self.trainer, *NEED_WEIGHTS)
        if callbacks and not self._has_layers:
            raise InputError(
                f"{type(callbacks[0]).__name__} found no layers, which are built from the data. "
                "Give it to the Trainer, and call super() in your configure_callbacks."
            )
        self._begin_fit()

    def _begin_fit(self) -> None:
        """Build the layers and whatever else a fit needs."""
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise InputError("True half precision would round the times. Use 'bf16-mixed'.")
        strategy = self.trainer.strategy
        if is_a(strategy, "FSDPStrategy", "DeepSpeedStrategy", "ModelParallelStrategy"):
            raise InputError(
                f"{type(strategy).__name__} shards the weights, and a fit needs them whole. Use "
                "strategy='ddp', or put CensoredExpectileHead in a module of your own."
            )
        self._fitted = None

    def teardown(self, stage: str) -> None:
        launcher = self.trainer.strategy.launcher
        self._hands_back = stage == "fit" and is_a(launcher, "_MultiProcessingLauncher")

    @property
    def _has_layers(self) -> bool:
        return hasattr(self, "head")

    @property
    def _form(self) -> Form | None:
        return "tensor"

    def _require_layers(self) -> None:
        if not self._has_layers:
            raise InputError(
                f"This {type(self).__name__} has no weights yet. Call Trainer.fit first, or give "
                "a ckpt_path."
            )

    def _idle_step(self) -> Tensor:
        """A loss of 0 for a process with no rows left, which must still join DDP's average."""
        zeros = [0 * parameter.sum() for parameter in self.parameters() if parameter.requires_grad]
        return torch.stack(zeros).sum()

    def _publish(self, fit: _F) -> None:
        self._fitted = fit
        if self.trainer.is_global_zero:
            warn(*result_of(fit).record.notes)

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        if len(batch) and not self.trainer.sanity_checking:
            x, outcome = unpack(batch)
            self._epoch_scores.batches.append(on_cpu(self._scored_columns(x, outcome), outcome))

    def _scored_columns(self, x: Any, outcome: Outcome) -> Tensor:
        """Shape (n, k): the log time at each level. A subclass may add columns after them."""
        return as_columns(self(x), len(outcome), len(self._options.levels))

    def test_step(self, batch: Any, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def on_validation_epoch_end(self) -> None:
        if not self.trainer.sanity_checking:
            self._score("val", self.trainer.val_dataloaders)

    def on_test_epoch_end(self) -> None:
        self._score("test", self.trainer.test_dataloaders)

    def _score(self, stage: str, loader: Any) -> None:
        seen = self._epoch_scores.take(self.trainer, loader)
        concordance = self._epoch_scores.concordance(seen)
        if self.trainer.state.fn == "fit":
            scores = self._training_scores(seen, concordance)
        else:
            horizon, target = self._data_needs.horizon, self._options.target
            scores = {"expectile_score": self._epoch_scores.expectile_score(seen, horizon, target)}
        scores["concordance"] = concordance
        for name, score in scores.items():
            self.log(f"{stage}_{name}", score, prog_bar=True, sync_dist=True)

    def _training_scores(self, seen: Predicted, concordance: float) -> dict[str, float]:
        """What a validation logs during a fit, beside the concordance."""
        return {}

    def predict_step(self, batch: Any, batch_idx: int) -> Tensor | None:
        is_empty = isinstance(batch, tuple | list) and not batch
        return None if is_empty else self(features_in(batch, self._form))

    def _state(self) -> dict[str, Any]:
        """What a checkpoint needs beyond the weights."""
        raise NotImplementedError

    def _checkpoint_fit(self, weights: dict[str, Tensor]) -> _F | None:
        """The fit that a checkpoint with these weights opens with."""
        raise NotImplementedError

    def _resume(self, state: dict[str, Any]) -> None:
        """Bring a fit that has begun to the point at which ``_state`` was taken."""
        raise NotImplementedError

    def _open(
        self, state: dict[str, Any], stored: Stored | None, weights: Any, prefix: str
    ) -> None:
        """Build the layers that the weights are for, and take the stored fit."""
        raise NotImplementedError

    def _build_for(self, weights: dict[str, Tensor], prefix: str) -> None:
        """Get ready for a bare ``state_dict``."""
        raise NotImplementedError

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        fit = self._checkpoint_fit(checkpoint["state_dict"])
        checkpoint[KEY] = entry_of(self._data_needs.origin, fit, self._state())

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        saved = checkpoint.get("hyper_parameters", {})
        is_other = any((name in saved) != hasattr(self._options, name) for name in _TELL_KINDS)
        if KEY not in checkpoint or is_other:
            raise InputError(f"This checkpoint was not written by a {type(self).__name__}.")
        check_same_model(saved, self._options)
        origin, stored = opened(checkpoint[KEY])
        state = checkpoint[KEY]["state"]
        if self._trainer is not None and self.trainer.state.fn == "fit":
            check_same_rows(origin, self._data_needs.origin)
            self._resume(state)
        else:
            self._data_needs.origin = origin
            self._open(state, stored, checkpoint["state_dict"], "")
            self._is_opening = True

    def _save_to_state_dict(self, destination: Any, prefix: str, keep_vars: bool) -> None:
        super()._save_to_state_dict(destination, prefix, keep_vars)
        if self._hands_back:  # all that Lightning brings back from a spawned process is this dict
            destination[prefix + KEY] = entry_of(
                self._data_needs.origin, self._fitted, self._state()
            )

    def _differs(self, state_dict: Any, prefix: str) -> bool:
        for name, parameter in self.named_parameters():
            given = state_dict.get(prefix + name, parameter)
            if not torch.equal(parameter.cpu(), given.cpu().to(parameter.dtype)):
                return True
        return False

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        """Build the layers before PyTorch fills them. Only a spawned process sends an entry."""
        entry = state_dict.pop(prefix + KEY, None)
        if entry is None:
            self._build_for(state_dict, prefix)
            is_from_user = not self._is_opening and getattr(self, "_run", None) is None
            if is_from_user and self._differs(state_dict, prefix):
                self._fitted = None  # it describes the earlier weights
            self._is_opening = False
        else:
            self._data_needs.origin, stored = opened(entry)
            self._open(entry["state"], stored, state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *args)
