"""A network trained with the same objective."""

import copy
import math
from dataclasses import asdict
from typing import Any

import torch
from torch import Tensor, nn

from .._errors import InputError, check_count, check_number, warn
from .._tensors import as_vector, exact
from ..censoring._expectile import expectile
from ..censoring._imputation import error_distribution, error_expectile, gehan_loss
from ..censoring._outcome import central_level, check_levels, cut_at
from ..censoring._weights import Censoring, Curve, Treatment, beyond_curve_note, invert
from ..metrics._residuals import weighted_loss
from ..models._neural_fit import NeuralFit
from ..models._record import Record, Stored, prefixed
from ..nn._imputed_loss import ImputedExpectileLoss
from ..nn._ipcw_loss import IPCWExpectileLoss
from ..nn._network import (
    AFTNetwork,
    Shape,
    evaluating,
    in_dtype,
    mlp,
    output_width,
    tolerating_one_row,
)
from ._batches import Batches
from ._datamodule import Plan
from ._feed import Feed
from ._module import AFTModule, Seen
from ._stopping import Stopping
from ._trainer import progress_of, unpack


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
        self._treatment = Treatment(censoring, horizon, curve, max_weight)
        levels, several = check_levels(tau)
        self.save_hyperparameters(ignore="encoder")
        self._configure(
            {
                "tau": list(levels) if several else levels[0],
                **asdict(self._treatment),
                "hidden": [check_count("hidden", width) for width in hidden],
                "dropout": check_number("dropout", dropout, or_equal=True, below=1),
                "lr": check_number("lr", lr),
                "weight_decay": check_number("weight_decay", weight_decay, or_equal=True),
                "patience": None if patience is None else check_count("patience", patience),
                "min_time": None if min_time is None else check_number("min_time", min_time),
            }
        )
        self._plan = Plan(self._treatment, val_fraction=0.2, scaled=False)
        self._encoder = [encoder]  # in a list, so that its weights appear once, under network
        kind = ImputedExpectileLoss if self._treatment.imputes else IPCWExpectileLoss
        self.criterion = kind(tau=levels, reduction="sum", min_time=min_time, validate=False)
        self._stopping = Stopping(self._options["patience"])
        self._random_state: Tensor | None = None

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
        self._stopping, self._started = Stopping(self._options["patience"]), False
        encoder, before = self._encoder[0], self._origin
        self._feed = feed = Feed(self.trainer, self._data)
        x = feed.example()
        tabular = isinstance(x, Tensor) and x.ndim == 2
        if encoder is None and not tabular:
            raise InputError("The built-in MLP takes x of shape (rows, features). Pass an encoder.")
        # For a user's encoder, a loader's rows may be tokens or sequences of any length.
        width = x.shape[1] if tabular and (encoder is None or self._data is not None) else 0
        self._origin = feed.origin(width, self._options["min_time"])
        self._is_new = before is None or before.schema.terms != self._origin.schema.terms
        if not self._is_new:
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

    def _cohort(self, network: AFTNetwork, sample: bool = False) -> Seen:
        """The training cohort, or a sample of a large one, with its predictions in eval mode."""
        with evaluating(network), progress_of(self.trainer):
            if self._data is not None:
                return Seen(*self._feed.predict(network, len(self._levels), sample))
            batches = self._feed.loader_batches()
            return self._gathered([self._row_block(network(unpack(b)[0]), b) for b in batches])

    def on_train_start(self) -> None:
        network, self._started = self.network, True
        outcome = self._feed.outcome() or self._cohort(network).outcome
        self._observed, self._weighted = outcome, self._treatment.weigh(outcome)
        batches = self.trainer.train_dataloader
        self._mean_size = batches.mean_size if isinstance(batches, Batches) else None
        self._censoring = None
        if self._data is None and outcome.weights is None and not self._treatment.imputes:
            self._censoring = self._treatment.censoring_curve(self._weighted.outcome)
        if self._is_new:
            if network.standardize is not None:
                design = self._feed.scaling(network.shape.scaled or 0)
                network.standardize.set(design.shift, design.scale)
            self._scale_target()
        if self._random_state is not None:
            torch.set_rng_state(self._random_state.cpu())
        self._random_state, self._losses = None, torch.zeros(2, device=self.device)
        self.trainer.should_stop |= self._stopping.is_over

    def _scale_target(self) -> None:
        """Start from the cohort's own expectile, in units of its spread."""
        outcome, weights, _, _ = self._weighted
        values, mass = outcome.time[outcome.event].log(), weights[outcome.event]
        if self._treatment.imputes:
            values, mass = error_distribution(outcome.event, outcome.time.log())
        values, order = values.sort()
        location = expectile(values, mass[order], self._levels[central_level(self._levels)])
        spread = (mass[order].dot((values - location) ** 2) / mass.sum()).sqrt()
        self.network.location.fill_(float(location))
        self.network.scale.fill_(float(spread) or 1.0)

    def on_train_epoch_start(self) -> None:
        if isinstance(self.criterion, ImputedExpectileLoss):
            log_time, outcome = self._cohort(self.network, sample=True)
            outcome = outcome.restricted(self._treatment.horizon)
            self.criterion.refresh(log_time, outcome.event, outcome.time)
            self.criterion.to(self.device)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        if not len(batch):
            return self._idle_step()
        x, event, time, weight = unpack(batch)
        if self._treatment.horizon is not None:
            event, time = cut_at(
                as_vector("event", event).bool(), as_vector("time", time), self._treatment.horizon
            )
        with tolerating_one_row(self.network, len(time)):
            log_time = self(x)
        if self._treatment.imputes:
            total = self.criterion(log_time, event, time)
        else:
            total = self.criterion(log_time, event, time, self._weights(event, time, weight))
        self._losses[0] += total.detach()
        self._losses[1] += len(time)
        return total / (self._mean_size or len(time))

    def _weights(self, event: Tensor, time: Tensor, weight: Tensor | None) -> Tensor:
        if self._data is not None and weight is not None:
            return weight
        if weight is None:
            assert self._censoring is not None
            time = exact(as_vector("time", time)).clamp_min(self._options["min_time"] or 0)
            self._censoring = self._censoring.to(time.device)
            weight = invert(event.reshape(-1).bool().to(time.device), self._censoring.before(time))
        return weight.clamp_max(self._treatment.max_weight or torch.inf)

    def _training_scores(self, seen: Seen) -> dict[str, float]:
        """A score that means the same in every epoch, which the imputed loss does not."""
        outcome = seen.outcome.restricted(self._treatment.horizon)
        if not outcome.event.any():
            score = math.nan
        elif self._treatment.imputes:
            residual = outcome.time.log() - seen.log_time[:, central_level(self._levels)]
            score = gehan_loss(outcome.event, residual).item()
        else:
            weights, beyond = self._treatment.weigh_held_out(seen.outcome, self._observed)
            if self._data is not None:  # its batches carry weights from the training curve
                beyond = int((outcome.event & (weights == 0)).sum()) * (
                    self._observed.weights is None
                )
            if beyond and not self._stopping.history and self.trainer.is_global_zero:
                warn(beyond_curve_note(beyond))
            score = weighted_loss(seen.log_time, outcome.time, weights, self._levels).sum().item()
        if self._stopping.validated(score, self.network):
            for group in self.trainer.optimizers[0].param_groups:
                group["lr"] /= 2
        return {"score": score}

    def on_train_epoch_end(self) -> None:
        total, rows = self.trainer.strategy.reduce(self._losses, reduce_op="sum").tolist()
        self._losses.zero_()
        self._stopping.end_epoch(total / max(rows, 1))
        self.log("train_loss", total / max(rows, 1), prog_bar=True, sync_dist=True)
        trainer = self.trainer
        trainer.should_stop |= self._stopping.is_over
        # Finishing now, not when training ends, puts the result in the last checkpoint.
        last = trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs
        last |= trainer.global_step == trainer.max_steps
        self._fitted = self._finish() if last else None

    def on_train_end(self) -> None:
        self._publish(self._fitted or self._finish())
        self.network.load_state_dict(self.fitted.network.state_dict())

    def on_fit_end(self) -> None:
        if not self._started:  # as when a checkpoint has already reached max_epochs
            if not self._stopping.history:
                raise InputError("The Trainer ran no step. A Trainer fits once: make a new one.")
            self.on_train_start()
            self.on_train_end()
        del self._feed, self._observed, self._weighted  # they hold the cohort

    def _finish(self) -> NeuralFit:
        network, stopping = copy.deepcopy(self.network), self._stopping
        if stopping.best_weights is not None:
            network.load_state_dict(stopping.best_weights)
        log_time, outcome = self._cohort(network)
        k = central_level(self._levels)
        central, cut = log_time[:, k], outcome.restricted(self._treatment.horizon)
        if not central.isfinite().all():
            raise InputError("Training diverged. Check that x is finite, or lower lr.")
        if self._treatment.imputes:  # the validation score is blind to a constant
            shift = float(error_expectile(cut.event, cut.time.log() - central, self._levels[k]))
            network.location += shift
            central = central + shift
        diagnostics, encoder = self._weighted.diagnostics, self._encoder[0]
        notes = [*self._treatment.follow_up_notes(diagnostics), *self._weighted.notes]
        assert self._origin is not None
        record = Record.of(
            self._options, self._origin, diagnostics, notes + stopping.notes, central, outcome
        )
        training = {
            "history": list(stopping.history),
            "best_epoch": stopping.kept_epoch,
            "encoder": None if encoder is None else type(encoder).__qualname__,
        }
        return NeuralFit(record, network.cpu(), training)

    def _state(self) -> dict[str, Any]:
        return {
            "shape": list(self.network.shape) if hasattr(self, "network") else None,
            "stopping": vars(self._stopping),
            "random": torch.get_rng_state(),
        }

    def _restore(self, state: dict[str, Any], stored: Stored | None, weights: Any) -> None:
        if self._resuming:
            self._stopping = Stopping(**state["stopping"] | {"patience": self._options["patience"]})
            self._random_state, self._is_new = state["random"], False
        else:
            self._build(Shape(*state["shape"]))
        if stored is not None:
            self._fitted = NeuralFit._restored(Record.restored(*stored), stored, self._encoder[0])
            weights.update(prefixed("network", self._fitted.network.state_dict()))
