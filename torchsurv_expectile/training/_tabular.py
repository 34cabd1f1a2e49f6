"""``fit_network``'s model as a Lightning module."""

from dataclasses import replace
from typing import Any, Literal, cast

import torch
from torch import Tensor

from .._errors import InputError
from .._tensors import evenly_drawn
from ..censoring._settings import Horizon
from ..censoring._weights import Weighting
from ..models._load import restore
from ..models._neural_fit import NeuralFit
from ..nn._ensemble import Ensemble, EnsembleShape
from ..options._fits import TabularOptions
from ..options._option import Names, documented
from ..results.storage._encoding import Stored, prefixed
from ._brier import BRIER_ROWS, logged_brier
from ._module import AFTModule, AFTSteps
from ._server import DataNeeds
from ._tabular_result import fit_of, of_first_cause, predictions
from ._tabular_run import TabularRun
from ._tabular_setup import set_up
from ._trainer import adamw, is_last_epoch, progress_of

_WEIGHT_DECAY = 0.02


@documented(TabularOptions)
class TabularSteps(AFTSteps[NeuralFit, TabularOptions]):
    """The model of ``fit_network``, for a Trainer of your own and for the command line.

    It takes a ``SurvivalDataModule``, whose ``seed`` is its own too. An epoch is 10 to 100 steps,
    and it stops by itself, so give the Trainer no small ``max_epochs``. Each epoch logs
    ``val_score`` and ``val_brier`` from the held-out folds.
    """

    network: Ensemble
    """It is built from the data or from a checkpoint, and is missing until then."""
    _options_class = TabularOptions

    def __init__(
        self,
        *,
        tau: float | list[float] = 0.5,
        horizon: Horizon = None,
        lam: float | Literal["auto"] = 0.0,
        keep: Names | None = None,
        folds: int = 5,
        width: int = 64,
        dropout: float = 0.2,
        lr: float | None = None,
        max_steps: int | None = None,
    ) -> None:
        super().__init__()
        options = TabularOptions.among(locals())
        self.save_hyperparameters()
        needs = DataNeeds(Weighting.of(options), scaled=False, reads_batches=False, is_coded=True)
        self._configure(options, needs)
        self._run: TabularRun | None = None

    @property
    def _has_layers(self) -> bool:
        return hasattr(self, "network")

    @property
    def _current(self) -> TabularRun:
        assert self._run is not None
        return self._run

    def _begin_fit(self) -> None:
        """Every fit starts afresh, since the encoding and the folds belong to one cohort."""
        super()._begin_fit()
        if (served := self._served) is None:
            raise InputError("TabularEnsemble takes a SurvivalDataModule, as datamodule=.")
        with progress_of(self.trainer):
            setup = set_up(served, self._options)
        self.network, self._run = setup.network, TabularRun(served, setup, self._options)
        self._data_needs.origin = replace(served.split.origin, schema=setup.schema)
        self._data_needs.own_steps = self._run.plan.epoch_steps

    def forward(self, x: Tensor) -> Tensor:
        """Log times from encoded rows. During a fit, they are those of the averaged weights."""
        self._require_layers()
        return self.network(x) if self._run is None else self._run.averaged(x)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return adamw(self, self._current.plan.lr, _WEIGHT_DECAY)

    def on_train_start(self) -> None:
        self._epoch_start = self.trainer.global_step
        self._current.start(self.trainer.global_step)
        self.trainer.should_stop |= self._current.progress.is_over

    def training_step(self, batch: int, batch_idx: int) -> Tensor:
        """The run cuts its own batches, which go on from one epoch to the next."""
        loss = self._current.loss(self.trainer.global_step)
        return self._idle_step() if loss is None else loss

    def on_train_batch_end(self, *args: Any) -> None:
        self._current.average(self.trainer.global_step)

    def on_train_epoch_end(self) -> None:
        run, trainer, step = self._current, self.trainer, self.trainer.global_step
        score, share, hazards = run.judge()
        score, share = trainer.strategy.broadcast((score, share))  # so that all stop together
        loss = run.end_epoch(score, share, step, step - self._epoch_start)
        self._epoch_start = step
        trainer.should_stop |= run.progress.is_over
        if not trainer.barebones:
            logged = {"train_loss": loss, "val_score": score, "val_brier": self._brier(hazards)}
            self.log_dict(logged, prog_bar=True, sync_dist=True)
        if is_last_epoch(trainer):  # not when training ends, so that the last checkpoint has it
            self._fitted = self._best_fit()

    def _brier(self, hazards: Tensor) -> float:
        run = self._current
        judged, network, horizon = run.setup.judged, run.averaged, self._data_needs.horizon
        rows = evenly_drawn(len(hazards), BRIER_ROWS)
        each = predictions(network, hazards[rows], judged.linear[rows], network.share, horizon)
        training = run.served.split.training.outcome
        return logged_brier(lambda: of_first_cause(each).curves, judged.outcome[rows], training)

    def _best_fit(self) -> NeuralFit:
        assert self._data_needs.origin is not None
        return fit_of(self._current, self._data_needs.origin)

    def on_fit_end(self) -> None:
        if not self._current.progress.history:
            raise InputError("The Trainer ran no step. A Trainer fits once: make a new one.")
        self._publish(self._fitted or self._best_fit())
        self.network.load_state_dict(self.fitted.network.state_dict())
        self._run = None  # it holds the cohort

    def _state(self) -> dict[str, Any]:
        shape = {"shape": list(self.network.shape) if self._has_layers else None}
        return shape if self._run is None else shape | self._run.state()

    def _checkpoint_fit(self, weights: dict[str, Tensor]) -> NeuralFit | None:
        return self._fitted

    def _resume(self, state: dict[str, Any]) -> None:
        if "progress" not in state:
            raise InputError("This checkpoint is of a finished fit, which cannot be continued.")
        self._current.resume(state)

    def _open(
        self, state: dict[str, Any], stored: Stored | None, weights: Any, prefix: str
    ) -> None:
        """The module predicts as its fit does; or in mid-run, with the averaged weights."""
        self.network, self._run = Ensemble(EnsembleShape(*state["shape"]), self._options), None
        self._fitted = None if stored is None else cast(NeuralFit, restore(stored))
        kept = state.get("averaged", {}) if stored is None else self.fitted.network.state_dict()
        weights.update(prefixed(f"{prefix}network", kept))

    def _build_for(self, weights: dict[str, Tensor], prefix: str) -> None:
        if not self._has_layers:
            raise InputError(
                "A state_dict lacks the table's encoding. Open a checkpoint or a fitted folder."
            )


class TabularEnsemble(TabularSteps, AFTModule):
    __doc__ = TabularSteps.__doc__
