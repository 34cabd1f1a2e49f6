"""A network trained with the same objective."""

import copy
import math
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, cast

import torch
from torch import Tensor, nn

from .._errors import InputError, check_count, check_number, warn
from ..censoring._levels import central_level, check_levels
from ..censoring._outcome import Predicted
from ..censoring._weights import Curve, Weighting
from ..fitting._network import network_fit, start_at_cohort
from ..methods._registry import Censoring, trainable_named
from ..methods._trainable import TrainableMethod
from ..models._load import restore
from ..models._neural_fit import NeuralFit
from ..nn._network import AFTNetwork, Shape, in_dtype, mlp, output_width, tolerating_one_row
from ..results._result import Training
from ..storage._encoding import Stored, prefixed
from ._batches import Batches, unpack
from ._cohorts import LoaderCohort, ServedCohort
from ._module import AFTModule
from ._server import DataNeeds
from ._stopping import Stopping
from ._trainer import progress_of


@dataclass
class _Run:
    """What exists only during one ``Trainer.fit``."""

    cohort: ServedCohort | LoaderCohort
    is_new: bool
    """Whether the network has yet to be given the cohort's scaling."""
    method: TrainableMethod | None = None
    """It is set when training starts: a user's loader cannot be read before."""
    mean_size: float | None = None
    loss: Tensor | float = 0.0
    rows: int = 0
    random_state: Tensor | None = None


class NeuralAFT(AFTModule[NeuralFit]):
    """An encoder with a head whose levels cannot cross, trained on the censored expectile loss.

    It takes a ``SurvivalDataModule``, or your own loaders of ``(x, event, time)``, whose censoring
    curve it estimates in one pass before training. It scales the target, stops early on the
    validation score, and leaves the best weights in ``fitted``.

    Args:
        encoder: A module from a batch of x to shape (rows, features). By default an MLP.
        tau: The expectile level in (0, 1), or a list of levels.
        censoring: ipcw for the paper's weights, or impute for Buckley-James imputation.
        horizon: Model survival up to this time, which short follow-up can support.
        hidden: The widths of the built-in MLP's layers.
        dropout: The built-in MLP's dropout rate.
        lr: AdamW's learning rate. It halves whenever a third of the patience passes in vain.
        weight_decay: AdamW's weight decay.
        patience: Stop after this many validations without a better score; null never stops.
        curve: The estimator of the censoring curve.
        max_weight: A cap on the censoring weights.
        min_time: For your own loaders, earlier times are raised to this.
    """

    network: AFTNetwork

    def __init__(
        self,
        encoder: nn.Module | None = None,
        *,
        tau: float | list[float] = 0.5,
        censoring: Censoring = "ipcw",
        horizon: float | None = None,
        hidden: tuple[int, ...] = (64, 64),
        dropout: float = 0.1,
        lr: float = 3e-3,
        weight_decay: float = 0.01,
        patience: int | None = 15,
        curve: Curve = "kaplan-meier",
        max_weight: float | None = None,
        min_time: float | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(encoder, nn.Module | None):
            raise InputError(f"encoder must be a torch.nn.Module; got {encoder!r:.80}.")
        self._method, weighting = (
            trainable_named(censoring, "NeuralAFT"),
            Weighting(horizon, curve, max_weight),
        )
        levels, several = check_levels(tau)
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
            },
            DataNeeds(weighting, val_fraction=0.2, scaled=False),
        )
        self._encoder = [encoder]  # in a list, so that its weights appear once, under network
        self.criterion = self._method.criterion(
            tau=levels, reduction="sum", min_time=min_time, validate=False
        )
        self._stopping = Stopping(self._options["patience"])
        self._run: _Run | None = None

    def forward(self, x: Any) -> Tensor:
        """Log times from unscaled, encoded features."""
        return self.network(x)

    def _build(self, shape: Shape) -> None:
        encoder = self._encoder[0]
        if encoder is None:
            encoder = mlp(shape.scaled or 0, self._options["hidden"], self._options["dropout"])
        self.network = AFTNetwork(encoder, shape, self._options["tau"])

    def setup(self, stage: str) -> None:
        if stage != "fit":
            return
        self._begin_fit()
        self._stopping = Stopping(self._options["patience"])
        encoder, needs, levels = self._encoder[0], self._data_needs, len(self._levels)
        cohort: ServedCohort | LoaderCohort
        if self._served is None:
            cohort = LoaderCohort(self.trainer, levels, self._options["min_time"])
        else:
            cohort = ServedCohort(self._served, levels)
        x = cohort.example()
        tabular = isinstance(x, Tensor) and x.ndim == 2
        if encoder is None and not tabular:
            raise InputError("The built-in MLP takes x of shape (rows, features). Pass an encoder.")
        # For a user's encoder, a loader's rows may be tokens or sequences of any length.
        width = x.shape[1] if tabular and (encoder is None or cohort.is_table) else 0
        before, needs.origin = needs.origin, cohort.origin(width)
        self._run = _Run(cohort, before is None or before.schema.terms != needs.origin.schema.terms)
        if not self._run.is_new:
            return  # a second fit goes on from the first one's weights and scaling
        if encoder is None:
            self._build(Shape(width, [width, *self._options["hidden"]][-1]))
        else:
            encoded = output_width(encoder.cpu().float(), in_dtype(x, torch.float32))
            self._build(Shape(width if width and x.is_floating_point() else None, encoded))

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self._options["lr"] = float(self.hparams["lr"])  # where Lightning's tuner puts it
        self.hparams["lr"] = self._options["lr"]
        return torch.optim.AdamW(
            [parameter for parameter in self.parameters() if parameter.requires_grad],
            lr=self._options["lr"],
            weight_decay=self._options["weight_decay"],
            fused=self.device.type in ("cpu", "cuda") and not self.trainer.gradient_clip_val,
        )

    def _started(self) -> tuple[_Run, TrainableMethod]:
        """The current run. The first call reads the cohort, and scales a new network to it."""
        run, network = self._run, self.network
        assert run is not None
        if run.method is None:
            with progress_of(self.trainer):
                run.method = self._method(self._data_needs.weighting, run.cohort.outcome(network))
                if run.is_new and network.standardize is not None:
                    design = run.cohort.scaling(network.shape.scaled or 0)
                    network.standardize.set(design.shift, design.scale)
            if run.is_new:
                start_at_cohort(network, run.method, self._levels[central_level(self._levels)])
        return run, run.method

    def on_train_start(self) -> None:
        (run, _), batches = self._started(), self.trainer.train_dataloader
        run.mean_size = batches.mean_size if isinstance(batches, Batches) else None
        if run.random_state is not None:
            torch.set_rng_state(run.random_state.cpu())
        self.trainer.should_stop |= self._stopping.is_over

    def on_train_epoch_start(self) -> None:
        run, method = self._started()
        with progress_of(self.trainer):
            method.refresh(self.criterion, partial(run.cohort.predict, self.network, sample=True))
        self.criterion.to(self.device)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        if not len(batch):
            return self._idle_step()
        (run, method), (x, outcome) = self._started(), unpack(batch)
        with tolerating_one_row(self.network, len(outcome)):
            log_time = self(x)
        total = method.batch_loss(self.criterion, log_time, outcome)
        run.loss, run.rows = run.loss + total.detach(), run.rows + len(outcome)
        return total / (run.mean_size or len(outcome))

    def _training_scores(self, seen: Predicted) -> dict[str, float]:
        (_, method), score = self._started(), math.nan
        if seen.outcome.restricted(method.weighting.horizon).event.any():
            score = method.scorer(seen.outcome, self._levels)(seen.log_time)
            if not self._stopping.history and self.trainer.is_global_zero:
                for note in method.held_out_notes(seen.outcome):
                    warn(note)
        if self._stopping.validated(score, self.network):
            for group in self.trainer.optimizers[0].param_groups:
                group["lr"] /= 2
        return {"score": score}

    def on_train_epoch_end(self) -> None:
        (run, _), trainer = self._started(), self.trainer
        sums = torch.tensor([float(run.loss), run.rows], device=self.device)
        total, rows = trainer.strategy.reduce(sums, reduce_op="sum").tolist()
        run.loss, run.rows = 0.0, 0
        self._stopping.end_epoch(total / max(rows, 1))
        self.log("train_loss", total / max(rows, 1), prog_bar=True, sync_dist=True)
        trainer.should_stop |= self._stopping.is_over
        # Finishing now, not when training ends, puts the result in the last checkpoint.
        last = trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs
        last |= trainer.global_step == trainer.max_steps
        self._fitted = self._best_fit() if last else None

    def on_train_end(self) -> None:
        self._conclude()

    def on_fit_end(self) -> None:
        if self._run and self._run.method is None:  # a checkpoint had reached max_epochs
            if not self._stopping.history:
                raise InputError("The Trainer ran no step. A Trainer fits once: make a new one.")
            self._conclude()
        self._run = None  # it holds the cohort

    def _conclude(self) -> None:
        self._publish(self._fitted or self._best_fit())
        self.network.load_state_dict(self.fitted.network.state_dict())

    def _best_fit(self) -> NeuralFit:
        (run, method), stopping, origin = self._started(), self._stopping, self._data_needs.origin
        network, encoder = copy.deepcopy(self.network), self._encoder[0]
        if stopping.best_weights is not None:
            network.load_state_dict(stopping.best_weights)
        name = None if encoder is None else type(encoder).__qualname__
        training = Training(list(stopping.history), stopping.kept_epoch, name)
        assert origin is not None
        with progress_of(self.trainer):
            notes = run.cohort.notes() + stopping.notes
            return network_fit(
                network, run.cohort.predict, method, self._options, origin, training, notes
            )

    def _state(self) -> dict[str, Any]:
        return {
            "shape": list(self.network.shape) if hasattr(self, "network") else None,
            "stopping": vars(self._stopping),
            "random": torch.get_rng_state(),
        }

    def _restore(self, state: dict[str, Any], stored: Stored | None, weights: Any) -> None:
        if self._resuming and self._run is not None:
            self._stopping = Stopping(**state["stopping"] | {"patience": self._options["patience"]})
            self._run.random_state, self._run.is_new = state["random"], False
        else:
            self._build(Shape(*state["shape"]))
        if stored is not None:
            self._fitted = cast(NeuralFit, restore(stored, self._encoder[0]))
            weights.update(prefixed("network", self._fitted.network.state_dict()))
