"""A network as a Lightning module: its options and its steps.

Its bases do the rest: ``NeuralSetup`` starts a fit, and ``NeuralCheckpoints`` saves and restores.
"""

from dataclasses import asdict
from functools import partial
from typing import Any, Literal, get_args

import torch
from torch import Tensor, nn

from .._errors import InputError, check_choice, check_count, check_number, warn
from .._support import require_supported
from ..censoring._expectile import check_levels
from ..censoring._horizon import Horizon
from ..censoring._outcome import Outcome, Predicted
from ..censoring._weights import Curve, Weighting
from ..linear._options import Censoring, Names, check_names
from ..nn._aft_network import MOST_SEEDS
from ..nn._head_settings import check_cuts
from ..nn._network import Transform, tolerating_one_row, unpack
from ._callbacks import CHANGE_WEIGHTS
from ._module import AFTModule
from ._neural_setup import NeuralCheckpoints
from ._objectives import objective_named
from ._selection import drop_checkpoint
from ._server import Batches, DataNeeds
from ._stopping import Monitor, Stopping
from ._trainer import (
    callbacks_named,
    is_last_epoch,
    is_validating_a_fit,
    progress_of,
    set_random_state,
)


class NeuralSteps(NeuralCheckpoints):
    """An encoder with a head whose levels cannot cross, trained on the censored expectile loss.

    It takes a ``SurvivalDataModule``, or your own loaders of ``(x, event, time)``, whose outcomes
    it collects in one pass before training. It scales the target, stops early on the
    validation score, and leaves the best weights in ``fitted``.

    Args:
        encoder: A module from a batch of x to shape (rows, features). By default an MLP.
        tau: The expectile level in (0, 1), or a list of levels.
        censoring: model to learn the distribution of the times with the expectiles, which suits
            most real cohorts; ipcw for the paper's weights; or impute for Buckley-James imputation.
        horizon: Model survival up to this time, which short follow-up can support. auto chooses
            it from the censoring curve; give that with the paper's weights.
        hidden: The widths of the built-in MLP's layers.
        dropout: The built-in MLP's dropout rate.
        lr: AdamW's learning rate. It halves after patience / 3 validations without improvement.
        weight_decay: AdamW's weight decay.
        patience: Stop after this many validations without a better score; null never stops.
        curve: The estimator of the censoring curve.
        max_weight: A cap on the censoring weights.
        min_time: For your own loaders, earlier times are raised to this.
        n_seeds: Train this many networks side by side, from different starts, and average them.
            Copies of your own encoder start from its weights, and differ by their heads.
        monitor: The logged value that chooses the kept epoch and stops training, such as
            val_concordance.
        mode: Whether the monitor is best at its min or its max. Give it for a value of your own.
        cuts: With censoring="model", the head's number of cuts in time, after each of which a row
            has its own multiplier of the hazard. 8 lets curves cross and level off, and trains on
            the likelihood alone.
        transform: For skewed features of a table: rank for the normal scores of their ranks, or
            power for Box and Cox's transform.
        lam: Select the inputs of a table by an adaptive group lasso, before training on them: auto
            chooses λ on the validation rows, a number is λ itself, and 0 keeps every input.
        keep: The names or positions of features that are never left out.
    """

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
        mode: Literal["min", "max"] | None = None,
        cuts: int = 0,
        transform: Transform | None = None,
        lam: float | Literal["auto"] = 0.0,
        keep: Names | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(encoder, nn.Module | None):
            raise InputError(f"encoder must be a torch.nn.Module; got {encoder!r:.80}.")
        objective = objective_named(censoring)
        weighting = Weighting(horizon, curve, max_weight)
        levels, several = check_levels(tau)
        seeds = check_count("n_seeds", n_seeds)
        check_number("n_seeds", seeds, below=MOST_SEEDS + 1)
        Monitor(monitor, mode).check()
        require_supported({"cuts": check_cuts(cuts), f"censoring={censoring!r}": True})
        check_choice("transform", transform, (*get_args(Transform), None))
        if isinstance(lam, str):
            check_choice("lam", lam, ["auto"])
        self.save_hyperparameters(ignore="encoder")
        self._configure(
            {
                "tau": list(levels) if several else levels[0],
                "censoring": censoring,
                **asdict(weighting),
                "hidden": [check_count("hidden", width) for width in hidden],
                "dropout": check_number("dropout", dropout, or_equal=True, below=1),
                "lr": check_number("lr", lr),
                "weight_decay": check_number("weight_decay", weight_decay, or_equal=True),
                "patience": None if patience is None else check_count("patience", patience),
                "min_time": None if min_time is None else check_number("min_time", min_time),
                "n_seeds": seeds,
                "monitor": str(monitor),
                "mode": mode,
                "cuts": int(cuts),
                "transform": transform,
                "lam": lam if isinstance(lam, str) else check_number("lam", lam, or_equal=True),
                "keep": None if keep is None else check_names("keep", keep),
            },
            DataNeeds(weighting, val_fraction=0.2, scaled=False),
        )
        self._encoder = [encoder]
        self.criterion = objective.criterion(levels, self._options["min_time"])
        self._stopping = Stopping(self._options["patience"])
        self._run = None
        self._is_trained = False
        self._trained_on = None

    def forward(self, x: Any) -> Tensor:
        """Log times from unscaled, encoded features."""
        self._require_layers()
        return self.network(x)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self._options["lr"] = float(self.hparams["lr"])  # where Lightning's tuner puts it
        self.hparams["lr"] = self._options["lr"]
        can_fuse = self.device.type in ("cpu", "cuda") and not self.trainer.gradient_clip_val
        return torch.optim.AdamW(
            [parameter for parameter in self.parameters() if parameter.requires_grad],
            lr=self._options["lr"],
            weight_decay=self._options["weight_decay"],
            fused=can_fuse,
        )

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
        self.trainer.should_stop |= self._stopping.is_over

    def on_train_epoch_start(self) -> None:
        run, objective = self._started()
        if self._selection is not None:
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
        if not self._has_layers:  # before any fit, it scores the network as it would start
            self._build_untrained(self.trainer.val_dataloaders)

    def on_validation_epoch_start(self) -> None:
        if is_validating_a_fit(self.trainer) and self._run is not None:
            self._run.judge.before_validation(self.network)

    def _scored_columns(self, x: Any, outcome: Outcome) -> Tensor:
        if not is_validating_a_fit(self.trainer):
            return super()._scored_columns(x, outcome)
        _, objective = self._started()
        return objective.scored(self.network, self, x, outcome)

    def _training_scores(self, seen: Predicted, concordance: float) -> dict[str, float]:
        run, objective = self._started()
        score = objective.score(seen)
        is_first_epoch = not self._stopping.history
        if is_first_epoch and self.trainer.is_global_zero:
            warn(*objective.held_out_notes(seen.outcome))
        run.judge.after_scoring(score, concordance)
        return {"score": score}

    def on_validation_end(self) -> None:
        if is_validating_a_fit(self.trainer) and self._run is not None:
            self._run.judge.after_validation()

    def on_train_epoch_end(self) -> None:
        run, _ = self._started()
        trainer = self.trainer
        loss = run.take_epoch_loss(trainer, self.device)
        run.judge.after_epoch(self.network, loss)
        self.log("train_loss", loss, prog_bar=True, sync_dist=True)
        trainer.should_stop |= self._stopping.is_over
        # Finishing now, not when training ends, puts the result in the last checkpoint.
        is_settled = self._stopping.best_weights or not callbacks_named(trainer, *CHANGE_WEIGHTS)
        self._fitted = self._fit_maker().best() if is_last_epoch(trainer) and is_settled else None

    def on_train_end(self) -> None:
        self._conclude()

    def on_fit_end(self) -> None:
        if self._run and self._run.objective is None:  # a checkpoint had reached max_epochs
            if not self._stopping.history:
                raise InputError("The Trainer ran no step. A Trainer fits once: make a new one.")
            self._conclude()
        self._run = None  # it holds the cohort

    def _conclude(self) -> None:
        self._publish(self._fitted or self._fit_maker().best())
        # Layers that are still being pruned keep their weights under other names.
        self.network.load_state_dict(self.fitted.network.state_dict(), strict=False)
        self._monitor.warn_of_other_monitors(self.trainer)
        if self._selection is not None:
            drop_checkpoint(self.trainer, is_finished=True)


class NeuralAFT(NeuralSteps, AFTModule):
    __doc__ = NeuralSteps.__doc__
