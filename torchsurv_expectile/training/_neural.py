"""A network as a Lightning module. Its hooks call parts that each hold their own state.

``NetworkBuilder`` makes the network, a ``Run`` is one fit, ``History`` is what outlives that and
goes into checkpoints, and ``FitMaker`` turns the weights into a fitted model.
"""

import math
from dataclasses import fields, replace
from functools import partial
from typing import Any, Literal, cast

import torch
from torch import Tensor, nn

from .._errors import InputError, warn
from .._tensors import evenly_drawn
from ..censoring._methods import Censoring, load_class
from ..censoring._outcome import Outcome, Predicted
from ..censoring._settings import Curve, Horizon, Target
from ..censoring._weights import Weighting
from ..models._load import restore
from ..models._neural_fit import NeuralFit
from ..nn._aft_network import Network, Shape
from ..nn._network import Form, tolerating_one_row, unpack
from ..options._fits import Mode, NetworkOptions, Transform
from ..options._option import Names, documented
from ..results.storage._encoding import Stored, prefixed, under
from ._brier import BRIER_ROWS, logged_brier
from ._building import NetworkBuilder, shape_of_weights
from ._callbacks import CHANGE_WEIGHTS
from ._cohorts import DataModuleCohort, LoaderCohort, TrainingCohort
from ._module import AFTModule, AFTSteps
from ._objectives import Objective
from ._result import FitMaker
from ._run import History, Run
from ._selection import drop_checkpoint
from ._server import Batches, DataNeeds
from ._stopping import Monitor, Stopping
from ._trainer import (
    adamw,
    callbacks_named,
    is_chosen_by_monitor,
    is_last_epoch,
    is_validating_a_fit,
    progress_of,
    random_state,
    set_random_state,
)


@documented(NetworkOptions)
class NeuralSteps(AFTSteps[NeuralFit, NetworkOptions]):
    """An encoder with a head whose levels cannot cross, trained on the censored expectile loss.

    It takes a ``SurvivalDataModule``, or your own loaders of ``(x, event, time)``, whose outcomes
    it collects in one pass before training. It scales the target, stops early on the
    validation score, and leaves the best weights in ``fitted``.

    Args:
        encoder: A module from a batch of x to shape (rows, features). By default an MLP.
    """

    network: Network
    """It is built from the data or from a checkpoint, and is missing until then."""
    _options_class = NetworkOptions

    def __init__(
        self,
        encoder: nn.Module | None = None,
        *,
        tau: float | list[float] = 0.5,
        censoring: Censoring = "ipcw",
        horizon: Horizon = None,
        hidden: tuple[int, ...] = (64, 64),
        dropout: float = 0.1,
        lr: float = 3e-3,
        weight_decay: float = 0.01,
        patience: int | None = 15,
        curve: Curve = "kaplan-meier",
        max_weight: float | None = None,
        min_time: float | None = None,
        n_seeds: int = 1,
        monitor: str = "val_score",
        mode: Mode | None = None,
        cuts: int = 0,
        transform: Transform | None = None,
        lam: float | Literal["auto"] = 0.0,
        keep: Names | None = None,
        target: Target = "log_time",
    ) -> None:
        super().__init__()
        if not isinstance(encoder, nn.Module | None):
            raise InputError(f"encoder must be a torch.nn.Module; got {encoder!r:.80}.")
        options = NetworkOptions.among(locals())
        self.save_hyperparameters(ignore="encoder")
        self._configure(options, DataNeeds(Weighting.of(options), val_fraction=0.2, scaled=False))
        objective: type[Objective] = load_class(options.censoring_method.objective)
        self.criterion = objective.criterion(options.levels, options.min_time)
        self._network_builder = NetworkBuilder(encoder)
        self._training_history = History(Stopping(options.patience))
        self._run: Run | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        """An earlier release's pickle has the builder's and the history's fields as its own."""
        if "_training_history" not in state:
            state["_network_builder"] = NetworkBuilder(state.pop("_encoder")[0])
            names = [one.name for one in fields(History) if f"_{one.name}" in state]
            state["_training_history"] = History(**{name: state.pop(f"_{name}") for name in names})
        super().__setstate__(state)

    @property
    def _has_layers(self) -> bool:
        return hasattr(self, "network")

    @property
    def _form(self) -> Form | None:
        self._require_layers()
        return self.network.shape.form

    @property
    def _settled(self) -> NetworkOptions:
        return self._options.up_to(self._data_needs.horizon)

    def _cohort(self, loader: Any = None) -> TrainingCohort:
        if self._served is None:
            return LoaderCohort(self.trainer, self._options.min_time, loader)
        return DataModuleCohort(self._served)

    def _new_run(self, cohort: TrainingCohort, resumed: dict[str, Any] | None = None) -> Run:
        return Run(
            self.trainer, cohort, self._options, self._data_needs, self._training_history, resumed
        )

    def _begin_fit(self) -> None:
        """A second fit on the same features goes on from the first one's weights and scaling."""
        super()._begin_fit()
        cohort, earlier = self._cohort(), self._data_needs.origin
        inputs = self._network_builder.inputs_of(cohort, self._options)
        self._data_needs.origin = origin = cohort.origin(inputs.width)
        stopping = Stopping(self._options.patience)
        if (
            self._training_history.is_trained
            and (earlier is None or earlier.schema.terms == origin.schema.terms)
            and self.network.shape.scaled in (None, inputs.width)
            and self.network.shape.has_competing == inputs.has_competing
        ):
            self._training_history = replace(
                self._training_history, stopping=stopping, path_state=None
            )
        else:
            self._training_history = History(stopping)
            self.network = self._network_builder.untrained(inputs, self._settled)
        self._run = self._new_run(cohort)

    def _started(self) -> tuple[Run, Objective]:
        """The current run and its objective. The first call starts the run."""
        run = self._run
        assert run is not None
        return run, run.objective or run.start(self.network, self.criterion)

    def _fit_maker(self) -> FitMaker:
        return FitMaker(self._started()[0], self.network, self._network_builder.encoder)

    def forward(self, x: Any) -> Tensor:
        """Log times from unscaled, encoded features."""
        self._require_layers()
        return self.network(x)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self._options.lr = float(self.hparams["lr"])  # where Lightning's tuner puts it
        self.hparams["lr"] = self._options.lr
        return adamw(self, self._options.lr, self._options.weight_decay)

    def on_fit_start(self) -> None:
        self._fill_optimizers()

    def _fill_optimizers(self) -> None:
        """One that was made before the layers has the stand-in from ``parameters`` last."""
        for optimizer in self.trainer.optimizers:
            given = optimizer.param_groups[0]["params"]
            if given and not given[-1].numel():
                optimizer.state.clear()
                given[:] = [parameter for parameter in self.parameters() if parameter.requires_grad]

    def on_train_start(self) -> None:
        self._fill_optimizers()  # a subclass may have an on_fit_start of its own
        run, _ = self._started()
        batches = self.trainer.train_dataloader
        run.mean_size = batches.mean_size if isinstance(batches, Batches) else None
        if run.resumed is not None:
            set_random_state(run.resumed, self.device)
        self.trainer.should_stop |= self._training_history.stopping.is_over

    def on_train_epoch_start(self) -> None:
        run, objective = self._started()
        if self._training_history.selection is not None:
            drop_checkpoint(self.trainer)
        with progress_of(self.trainer):
            objective.refresh(partial(run.cohort.predict, self.network, sample=True))
        if self.criterion is not None:
            self.criterion.to(self.device)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        if not len(batch):
            return self._idle_step()
        run, objective = self._started()
        x, outcome = unpack(batch)
        with tolerating_one_row(self.network, len(outcome)):
            summed_loss = objective.loss(self.network, self, x, outcome)
        run.add_batch(summed_loss, len(outcome))
        return summed_loss / (run.mean_size or len(outcome))

    def on_validation_start(self) -> None:
        """Before any fit, it scores the network as a fit on these rows would start it."""
        if self._has_layers:
            return
        cohort = self._cohort(self.trainer.val_dataloaders)
        with torch.inference_mode(False):
            inputs = self._network_builder.inputs_of(cohort, self._options)
            self.network = (
                self._network_builder.untrained(inputs, self._settled).to(self.device).eval()
            )
        self._new_run(cohort).read(self.network, self.criterion, scales=True)

    def on_validation_epoch_start(self) -> None:
        if is_validating_a_fit(self.trainer) and self._run is not None:
            self._run.stopper.before_validation(self.network)

    def _scored_columns(self, x: Any, outcome: Outcome) -> Tensor:
        if not is_validating_a_fit(self.trainer):
            return super()._scored_columns(x, outcome)
        _, objective = self._started()
        return objective.scored(self.network, self, x, outcome)

    def _training_scores(self, seen: Predicted, concordance: float) -> dict[str, float]:
        run, objective = self._started()
        score = objective.score(seen)
        is_first_epoch = not self._training_history.stopping.history
        if is_first_epoch and self.trainer.is_global_zero:
            warn(*objective.held_out_notes(seen.outcome))
        rows, brier = evenly_drawn(len(seen.outcome), BRIER_ROWS), math.nan
        few = Predicted(seen.log_time[rows], seen.outcome[rows])
        if math.isfinite(score) and few.log_time.isfinite().all():
            curves = partial(objective.held_out_curves, self.network, few)
            brier = logged_brier(curves, few.outcome, objective.follow_up.observed)
        run.stopper.after_scoring({"score": score, "concordance": concordance, "brier": brier})
        return {"score": score, "brier": brier}

    def on_validation_end(self) -> None:
        if is_validating_a_fit(self.trainer) and self._run is not None:
            self._run.stopper.after_validation()

    def on_train_epoch_end(self) -> None:
        run, _ = self._started()
        trainer = self.trainer
        loss = run.take_epoch_loss(self.device)
        run.stopper.after_epoch(self.network, loss)
        self.log("train_loss", loss, prog_bar=True, sync_dist=True)
        trainer.should_stop |= self._training_history.stopping.is_over
        # Finishing now, not when training ends, puts the result in the last checkpoint.
        is_settled = self._training_history.stopping.best_weights or not callbacks_named(
            trainer, *CHANGE_WEIGHTS
        )
        self._fitted = self._fit_maker().best() if is_last_epoch(trainer) and is_settled else None

    def on_train_end(self) -> None:
        self._conclude()

    def on_fit_end(self) -> None:
        if self._run and self._run.objective is None:  # a checkpoint had reached max_epochs
            if not self._training_history.stopping.history:
                raise InputError("The Trainer ran no step. A Trainer fits once: make a new one.")
            self._conclude()
        self._run = None  # it holds the cohort

    def _conclude(self) -> None:
        self._publish(self._fitted or self._fit_maker().best())
        # Layers that are still being pruned keep their weights under other names.
        self.network.load_state_dict(self.fitted.network.state_dict(), strict=False)
        Monitor.of(self._options).warn_of_other_monitors(self.trainer)
        if self._training_history.selection is not None:
            drop_checkpoint(self.trainer, is_finished=True)

    def _state(self) -> dict[str, Any]:
        return {
            "shape": list(self.network.shape) if self._has_layers else None,
            "monitor": list(Monitor.of(self._options)),
            **self._training_history.state(),
            **random_state(self.device),
        }

    def _checkpoint_fit(self, weights: dict[str, Tensor]) -> NeuralFit | None:
        """A run's last checkpoint has the kept epoch's fit, unless a monitor chose its own."""
        if self._run is None or self._run.objective is None:
            return self._fitted
        stopping = self._training_history.stopping
        is_kept = stopping.kept_epoch == len(stopping.history) - 1
        if self._fitted is not None and (is_kept or not is_chosen_by_monitor(self.trainer)):
            return self._fitted
        return self._fit_maker().for_checkpoint(under("network", weights))

    def _resume(self, state: dict[str, Any]) -> None:
        assert self._run is not None
        saved_monitor = Monitor(*state.get("monitor", ["val_score", None]))
        Monitor.of(self._options).check_resumes(saved_monitor)
        self._training_history, self._fitted = History.restored(state, self._options.patience), None
        self._run = self._new_run(self._run.cohort, resumed=state)

    def _open(
        self, state: dict[str, Any], stored: Stored | None, weights: Any, prefix: str
    ) -> None:
        self.network = self._network_builder.of_shape(Shape(*state["shape"]), self._settled)
        self._training_history, self._fitted = History.restored(state, self._options.patience), None
        if stored is None:
            return
        self._fitted = cast(NeuralFit, restore(stored, self._network_builder.encoder))
        # The module must predict as its fit does, which may be from an earlier epoch.
        fitted_weights = prefixed(f"{prefix}network", self._fitted.network.state_dict())
        for name, tensor in fitted_weights.items():
            weights[name] = tensor.to(weights[name].device) if name in weights else tensor

    def _build_for(self, weights: dict[str, Tensor], prefix: str) -> None:
        shape = shape_of_weights(under(f"{prefix}network", weights), self._options.n_seeds)
        if shape is None:
            return
        if not self._has_layers:
            self.network = self._network_builder.of_shape(shape, self._settled)
            self.network.to(self.device).train(self.training)
        if self._run is None:
            self._training_history.is_trained = True


class NeuralAFT(NeuralSteps, AFTModule):
    __doc__ = NeuralSteps.__doc__
