"""What the two Lightning modules share: scoring, predicting and their place in a checkpoint."""

import copy
import json
from dataclasses import asdict
from typing import Any, Generic, TypeVar

import torch
from pytorch_lightning import LightningModule
from torch import Tensor

from .._errors import InputError, warn
from ..censoring._levels import central_level, check_levels
from ..censoring._outcome import Predicted
from ..data._schema import Origin
from ..metrics import concordance_index, expectile_score
from ..models._fit import Fit, result_of
from ..storage._encoding import Stored, encode
from ._batches import unpack
from ._cohorts import gathered, on_cpu
from ._server import DataNeeds, Served, server_of
from ._trainer import processes_of, unpadded_rows

_F = TypeVar("_F", bound=Fit)
_KEY = "torchsurv_expectile"
# Another value for one of these is another model, which a checkpoint cannot continue.
_DEFINING = ("tau", "censoring", "horizon", "lam", "gamma", "fit_intercept", "solver", "hidden")


class AFTModule(LightningModule, Generic[_F]):
    def _configure(self, options: dict[str, Any], needs: DataNeeds) -> None:
        """Record the checked options. As plain values, they keep a checkpoint loadable."""
        self._set_hparams(options)
        self._hparams_initial = copy.deepcopy(self.hparams)
        self._options = options
        self._levels, self._several = check_levels(options["tau"])
        self._fitted: _F | None = None
        self._data_needs = needs
        self._scored: list[Predicted] = []

    @property
    def fitted(self) -> _F:
        """The fitted model, to predict with, summarise and save, once ``Trainer.fit`` has ended."""
        if self._fitted is None:
            raise InputError(
                "The model has not finished a fit. Call Trainer.fit first; for a checkpoint from "
                "the middle of a run, pass it there as ckpt_path."
            )
        return self._fitted

    @property
    def _served(self) -> Served | None:
        server = server_of(getattr(self.trainer, "datamodule", None))
        return None if server is None else server.served

    def _begin_fit(self) -> None:
        if self.trainer.precision in ("16-true", "bf16-true"):
            raise InputError("True half precision would round the times. Use 'bf16-mixed'.")
        launcher = self.trainer.strategy.launcher
        if type(launcher).__name__ == "_MultiProcessingLauncher":
            raise InputError("Spawned processes cannot hand back a fit. Use strategy='ddp'.")
        self._fitted = None

    def _idle_step(self) -> Tensor:
        """A loss of 0 for a process with no rows left, which must still join DDP's average."""
        return torch.stack([0 * p.sum() for p in self.parameters() if p.requires_grad]).sum()

    def _publish(self, fit: _F) -> None:
        self._fitted = fit
        if self.trainer.is_global_zero:
            for note in result_of(fit).record.notes:
                warn(note)

    def validation_step(self, batch: Any, batch_idx: int) -> None:
        if len(batch) and not self.trainer.sanity_checking:
            x, outcome = unpack(batch)
            self._scored.append(on_cpu(self(x), outcome, len(self._levels)))

    def test_step(self, batch: Any, batch_idx: int) -> None:
        self.validation_step(batch, batch_idx)

    def on_validation_epoch_end(self) -> None:
        if not self.trainer.sanity_checking:
            self._score("val", self.trainer.val_dataloaders)

    def on_test_epoch_end(self) -> None:
        self._score("test", self.trainer.test_dataloaders)

    def _score(self, stage: str, loader: Any) -> None:
        batches, self._scored, min_time = self._scored, [], self._options.get("min_time")
        seen = gathered(batches, processes_of(self.trainer), min_time, unpadded_rows(loader))
        event, time = seen.outcome.event, seen.outcome.time
        if self.trainer.state.fn == "fit":
            scores = self._training_scores(seen)
        else:
            horizon, levels = self._options["horizon"], self._levels
            losses = expectile_score(seen.log_time, event, time, tau=levels, horizon=horizon)
            scores = {"expectile_score": losses.sum().item()}
        central = seen.log_time[:, central_level(self._levels)]
        scores["concordance"] = torch.nan
        if central.isfinite().all():
            scores["concordance"] = concordance_index(central, event, time).item()
        for name, score in scores.items():
            self.log(f"{stage}_{name}", score, prog_bar=True, sync_dist=True)

    def _training_scores(self, seen: Predicted) -> dict[str, float]:
        return {}

    def predict_step(self, batch: Any, batch_idx: int) -> Tensor | None:
        if not isinstance(batch, tuple | list):
            return self(batch)
        return self(batch[0]) if batch else None

    def _state(self) -> dict[str, Any]:
        """What a checkpoint needs beyond the weights."""
        raise NotImplementedError

    def _restore(self, state: dict[str, Any], stored: Stored | None, weights: Any) -> None:
        raise NotImplementedError

    @property
    def _resuming(self) -> bool:
        return self._trainer is not None and self.trainer.state.fn == "fit"

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        values, tensors = (None, {}) if self._fitted is None else encode(result_of(self._fitted))
        origin = self._data_needs.origin and asdict(self._data_needs.origin)
        text = json.dumps({"version": 1, "origin": origin, "fitted": values})
        checkpoint[_KEY] = {"json": text, "tensors": tensors, "state": self._state()}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if _KEY not in checkpoint:
            raise InputError(f"This checkpoint was not written by a {type(self).__name__}.")
        saved, values = checkpoint[_KEY], json.loads(checkpoint[_KEY]["json"])
        for name in _DEFINING:
            if (old := checkpoint["hyper_parameters"].get(name)) != self._options.get(name):
                raise InputError(
                    f"The checkpoint has {name}={old!r}, but this model has "
                    f"{self._options.get(name)!r}. Give the options that it was trained with."
                )
        origin = None if values["origin"] is None else Origin.restored(values["origin"])
        if not self._resuming:
            self._data_needs.origin = origin
        elif _identity(origin) != _identity(self._data_needs.origin):
            raise InputError("The checkpoint was trained on other rows, features or another split.")
        stored = None if values["fitted"] is None else (values["fitted"], saved["tensors"])
        self._restore(saved["state"], None if self._resuming else stored, checkpoint["state_dict"])


def _identity(origin: Origin | None) -> Any:
    return origin and (origin.fingerprint, origin.schema.terms, origin.held_out, origin.seed)
