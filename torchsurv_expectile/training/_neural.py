"""A network trained with the same objective."""

import contextlib
from dataclasses import asdict
from functools import partial
from typing import Any, Literal, cast

import torch
from torch import Tensor, nn

from .._errors import InputError, check_choice, check_count, check_number, listing, warn
from .._tensors import CPU
from ..censoring._levels import check_levels
from ..censoring._outcome import Outcome, Predicted
from ..censoring._weights import Curve, Weighting
from ..data._split import fingerprint
from ..fits._load import restore
from ..fits._neural_fit import NeuralFit
from ..fits._result import Training
from ..fits.storage._encoding import Stored, prefixed, under
from ..linear._censoring import Censoring, FollowUp, handling_named
from ..nn._aft_network import MOST_SEEDS, Network, Shape, network_for
from ..nn._inputs import Form, form_of
from ..nn._network import in_dtype, output_width, plain_copy, tolerating_one_row
from ._batches import Batches, unpack
from ._callbacks import CHANGE_WEIGHTS, FINISH_WEIGHTS
from ._checkpoints import is_chosen_by_monitor, random_state, set_random_state
from ._cohorts import LoaderCohort, ServedCohort
from ._module import AFTModule, AFTSteps
from ._objectives import Objective, objective_named
from ._result import network_fit
from ._run import Run
from ._server import DataNeeds
from ._stopping import Stopping
from ._trainer import callbacks_named, progress_of

_MODES = {"val_score": "min", "val_concordance": "max"}


class NeuralSteps(AFTSteps[NeuralFit]):
    """An encoder with a head whose levels cannot cross, trained on the censored expectile loss.

    It takes a ``SurvivalDataModule``, or your own loaders of ``(x, event, time)``, whose outcomes
    it collects in one pass before training. It scales the target, stops early on the
    validation score, and leaves the best weights in ``fitted``.

    Args:
        encoder: A module from a batch of x to shape (rows, features). By default an MLP.
        tau: The expectile level in (0, 1), or a list of levels.
        censoring: model to learn the law of the times with the expectiles, which suits most real
            cohorts; ipcw for the paper's weights; or impute for Buckley-James imputation.
        horizon: Model survival up to this time, which short follow-up can support.
        hidden: The widths of the built-in MLP's layers.
        dropout: The built-in MLP's dropout rate.
        lr: AdamW's learning rate. It halves whenever a third of the patience passes in vain.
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
    """

    network: Network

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
        n_seeds: int = 1,
        monitor: str = "val_score",
        mode: Literal["min", "max"] | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(encoder, nn.Module | None):
            raise InputError(f"encoder must be a torch.nn.Module; got {encoder!r:.80}.")
        objective = objective_named(censoring)
        weighting = Weighting(horizon, curve, max_weight)
        levels, several = check_levels(tau)
        check_number("n_seeds", check_count("n_seeds", n_seeds), below=MOST_SEEDS + 1)
        check_choice(f"mode, for monitor={monitor!r},", mode or _MODES.get(monitor), ("min", "max"))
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
                "n_seeds": int(n_seeds),
                "monitor": str(monitor),
                "mode": mode,
            },
            DataNeeds(weighting, val_fraction=0.2, scaled=False),
        )
        self._encoder = [encoder]  # in a list, so that its weights appear once, under network
        self.criterion = objective.criterion(levels, self._options["min_time"])
        self._stopping = Stopping(self._options["patience"])
        self._run: Run | None = None
        self._is_trained = False
        self._trained_on: str | None = None

    def forward(self, x: Any) -> Tensor:
        """Log times from unscaled, encoded features."""
        self._require_layers()
        return self.network(x)

    @property
    def _has_layers(self) -> bool:
        return hasattr(self, "network")

    @property
    def _form(self) -> Form | None:
        self._require_layers()
        return self.network.shape.form

    def _build(self, shape: Shape) -> None:
        self.network = network_for(self._encoder[0], shape, self._options)

    def _size_for(self, cohort: ServedCohort | LoaderCohort) -> tuple[int, Any]:
        """The number of features, if they are a table's, with some rows of x."""
        x, encoder = cohort.example(), self._encoder[0]
        tabular = isinstance(x, Tensor) and x.ndim == 2
        if encoder is None and not tabular:
            raise InputError("The built-in MLP takes x of shape (rows, features). Pass an encoder.")
        # For a user's encoder, a loader's rows may be tokens or sequences of any length.
        return x.shape[1] if tabular and (encoder is None or cohort.is_table) else 0, x

    def _build_new(self, width: int, x: Any) -> None:
        if (encoder := self._encoder[0]) is None:
            self._build(Shape(width, [width, *self._options["hidden"]][-1], "tensor"))
            return
        encoded = output_width(encoder.cpu().float(), in_dtype(x, torch.float32))
        self._build(Shape(width if width and x.is_floating_point() else None, encoded, form_of(x)))
        if self.network.seeds > 1:  # copies of one encoder would otherwise stay alike
            nn.init.normal_(self.network.last_weight, std=0.3 / encoded**0.5)

    def _cohort(self, loader: Any = None) -> ServedCohort | LoaderCohort:
        if self._served is None:
            return LoaderCohort(self.trainer, self._options["min_time"], loader)
        return ServedCohort(self._served)

    def _begin_fit(self) -> None:
        super()._begin_fit()
        self._stopping, needs = Stopping(self._options["patience"]), self._data_needs
        cohort = self._cohort()
        width, x = self._size_for(cohort)
        before, needs.origin = needs.origin, cohort.origin(width)
        # A second fit goes on from the first one's weights and scaling.
        goes_on = self._is_trained and self.network.shape.scaled in (None, width)
        goes_on &= before is None or before.schema.terms == needs.origin.schema.terms
        self._is_trained = goes_on
        self._run = Run(cohort, not goes_on, bool(callbacks_named(self.trainer, *FINISH_WEIGHTS)))
        if not goes_on:
            self._build_new(width, x)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self._options["lr"] = float(self.hparams["lr"])  # where Lightning's tuner puts it
        self.hparams["lr"] = self._options["lr"]
        return torch.optim.AdamW(
            [parameter for parameter in self.parameters() if parameter.requires_grad],
            lr=self._options["lr"],
            weight_decay=self._options["weight_decay"],
            fused=self.device.type in ("cpu", "cuda") and not self.trainer.gradient_clip_val,
        )

    def _read(self, cohort: ServedCohort | LoaderCohort, *, scales: bool) -> Objective:
        network = self.network
        with progress_of(self.trainer):
            outcome = cohort.outcome(network)
            censoring = self._options["censoring"]
            follow_up = FollowUp(handling_named(censoring), self._data_needs.weighting, outcome)
            if scales and network.standardize is not None:
                design = cohort.scaling(network.shape.scaled or 0)
                network.standardize.set(design.shift, design.scale)
        objective = objective_named(censoring)(follow_up, self._levels, self.criterion)
        if scales:
            objective.start(network)
        return objective

    def _started(self) -> tuple[Run, Objective]:
        """The current run. The first call reads the cohort, and scales a new network to it."""
        run = self._run
        assert run is not None
        if run.objective is None:
            run.objective = self._read(run.cohort, scales=run.is_new)
            seen = fingerprint(run.objective.follow_up.observed, in_any_order=True)
            goes_on = not run.is_new and run.resumed is None
            if goes_on and (self._trained_on not in (None, seen) or self._has_other_scale(run)):
                run.notes.append(
                    "This model had been trained on other rows, and went on from those weights and "
                    "that scaling. Unless you are fine-tuning, make a new NeuralAFT for each fit."
                )
            self._is_trained, self._trained_on = True, seen
        return run, run.objective

    def _has_other_scale(self, run: Run) -> bool:
        if (own := self.network.standardize) is None:
            return False
        design = run.cohort.scaling(len(own.scale))
        found = torch.stack([design.shift, design.scale]).cpu()
        known = torch.stack([own.shift.cpu().double().sum(0), own.scale.cpu().double()])
        return bool(((found - known).abs() > 1e-4 * known[1]).any())

    def on_train_start(self) -> None:
        (run, _), batches = self._started(), self.trainer.train_dataloader
        run.mean_size = batches.mean_size if isinstance(batches, Batches) else None
        if run.resumed is not None:
            set_random_state(run.resumed, self.device)
        self.trainer.should_stop |= self._stopping.is_over

    def on_train_epoch_start(self) -> None:
        run, objective = self._started()
        with progress_of(self.trainer):
            objective.refresh(partial(run.cohort.predict, self.network, sample=True))
        if self.criterion is not None:
            self.criterion.to(self.device)

    def training_step(self, batch: Any, batch_idx: int) -> Tensor:
        if not len(batch):
            return self._idle_step()
        (run, objective), (x, outcome) = self._started(), unpack(batch)
        with tolerating_one_row(self.network, len(outcome)):
            total = objective.loss(self.network, self, x, outcome)
        run.loss, run.rows = run.loss + total.detach(), run.rows + len(outcome)
        return total / (run.mean_size or len(outcome))

    def on_validation_start(self) -> None:
        if not self._has_layers:  # before any fit, it scores the network as it would start
            cohort = self._cohort(self.trainer.val_dataloaders)
            with torch.inference_mode(False):
                self._build_new(*self._size_for(cohort))
                self.network.to(self.device).eval()
            self._read(cohort, scales=True)

    @property
    def _is_judged(self) -> bool:
        return self.trainer.state.fn == "fit" and not self.trainer.sanity_checking

    def on_validation_epoch_start(self) -> None:
        if self._is_judged and self._run is not None and not self._run.keeps_last:
            self._run.validated = self._weights()

    def _scored_columns(self, x: Any, outcome: Outcome) -> Tensor:
        if not self._is_judged:
            return super()._scored_columns(x, outcome)
        return self._started()[1].scored(self.network, self, x, outcome)

    def _training_scores(self, seen: Predicted, concordance: float) -> dict[str, float]:
        _, objective = self._started()
        self._stopping.latest_score = score = objective.score(seen)
        if not self._stopping.history and self.trainer.is_global_zero:
            for note in objective.held_out_notes(seen.outcome):
                warn(note)
        if (monitor := self._options["monitor"]) in _MODES:
            self._judge(score if monitor == "val_score" else concordance)
        return {"score": score}

    def on_validation_end(self) -> None:
        monitor = self._options["monitor"]
        logged, run = (self.trainer.callback_metrics, self._run)
        if self._is_judged and monitor not in _MODES and run is not None:
            run.judges_late |= monitor not in logged
            if not run.judges_late:
                self._judge(self.trainer.strategy.broadcast(float(logged[monitor])))

    def _judge_late(self, run: Run, loss: float) -> None:
        monitor = self._options["monitor"]
        logged = dict[str, Any](self.trainer.callback_metrics, train_loss=loss)
        if monitor in _MODES or (self.trainer.enable_validation and not run.judges_late):
            return
        if monitor not in logged:
            raise InputError(
                f"monitor {monitor!r} was not logged. There are: {listing(logged, most=20)}."
            )
        run.validated = self._weights()
        self._judge(self.trainer.strategy.broadcast(float(logged[monitor])))

    def _weights(self) -> dict[str, Tensor]:
        return {name: t.to(CPU, copy=True) for name, t in self.network.state_dict().items()}

    def _judge(self, value: float) -> None:
        (run, _), options = self._started(), self._options
        sign = 1 if (options["mode"] or _MODES[options["monitor"]]) == "min" else -1
        if not run.keeps_last and self._stopping.validated(sign * value, run.validated):
            for group in self.trainer.optimizers[0].param_groups:
                group["lr"] /= 2

    def on_train_epoch_end(self) -> None:
        (run, _), trainer = self._started(), self.trainer
        sums = torch.tensor([float(run.loss), run.rows], device=self.device)
        total, rows = trainer.strategy.reduce(sums, reduce_op="sum").tolist()
        run.loss, run.rows = 0.0, 0
        self._judge_late(run, total / max(rows, 1))
        self._stopping.end_epoch(total / max(rows, 1))
        self.log("train_loss", total / max(rows, 1), prog_bar=True, sync_dist=True)
        trainer.should_stop |= self._stopping.is_over
        # Finishing now, not when training ends, puts the result in the last checkpoint.
        last = trainer.should_stop or trainer.current_epoch + 1 == trainer.max_epochs
        last |= trainer.global_step == trainer.max_steps
        is_settled = self._stopping.best_weights or not callbacks_named(trainer, *CHANGE_WEIGHTS)
        self._fitted = self._best_fit() if last and is_settled else None

    def on_train_end(self) -> None:
        self._conclude()

    def on_fit_end(self) -> None:
        if self._run and self._run.objective is None:  # a checkpoint had reached max_epochs
            if not self._stopping.history:
                raise InputError("The Trainer ran no step. A Trainer fits once: make a new one.")
            self._conclude()
        self._run = None  # it holds the cohort

    def _conclude(self) -> None:
        self._publish(self._fitted or self._best_fit())
        # Layers that are still being pruned keep their weights under other names.
        self.network.load_state_dict(self.fitted.network.state_dict(), strict=False)
        own = self._options["monitor"]
        for saver in callbacks_named(self.trainer, "ModelCheckpoint"):
            if saver.monitor not in (None, own) and self.trainer.is_global_zero:
                warn(
                    f"The best checkpoint is chosen by {saver.monitor}, but fitted has the epoch "
                    f"chosen by {own}. Give NeuralAFT the same monitor, or load the checkpoint."
                )

    def _best_fit(self) -> NeuralFit:
        stopping = self._stopping
        return self._fit_of(stopping.best_weights, stopping.history, stopping.kept_epoch)

    def _fit_of(
        self, weights: dict[str, Tensor] | None, history: list[Any], epoch: int, quick: bool = False
    ) -> NeuralFit:
        run, objective = self._started()
        origin = self._data_needs.origin
        encoder = self._encoder[0]
        network = plain_copy(self.network)
        if weights is not None:
            network.load_state_dict(weights, strict=False)
        training = Training(
            list(history), epoch, None if encoder is None else type(encoder).__qualname__
        )
        assert origin is not None
        with progress_of(self.trainer):
            notes = run.cohort.notes + run.notes + ([] if quick else self._stopping.notes)
            predict = partial(run.cohort.predict, quick=quick)
            return network_fit(network, predict, objective, self._options, origin, training, notes)

    def _checkpoint_fit(self, weights: dict[str, Tensor]) -> NeuralFit | None:
        """That of its own weights. A run's last has the kept epoch, unless a monitor chose it."""
        run, stopping, trainer = self._run, self._stopping, self.trainer
        if run is None or run.objective is None:
            return self._fitted
        is_kept = stopping.kept_epoch == len(stopping.history) - 1
        if self._fitted is not None and (is_kept or not is_chosen_by_monitor(trainer)):
            return self._fitted
        point = trainer.global_step, len(stopping.history)
        if run.saved[0] != point:
            history = list(stopping.history)
            if run.rows or not history:
                history.append(stopping.entry(float(run.loss) / max(run.rows, 1)))
            run.saved = point, None
            # Saving must neither change the run's random numbers, nor fail if it has diverged.
            with torch.random.fork_rng(devices=[]), contextlib.suppress(InputError):
                fit = self._fit_of(under("network", weights), history, len(history) - 1, quick=True)
                run.saved = point, fit
        return run.saved[1]

    def _state(self) -> dict[str, Any]:
        return {
            "shape": list(self.network.shape) if self._has_layers else None,
            "stopping": vars(self._stopping),
            "monitor": [self._options["monitor"], self._options["mode"]],
            "is_trained": self._is_trained,
            "trained_on": self._trained_on,
            **random_state(self.device),
        }

    def _resume(self, state: dict[str, Any]) -> None:
        assert self._run is not None
        monitor, mode = state.get("monitor", ["val_score", None])
        if monitor != self._options["monitor"] or (
            None not in (mode, self._options["mode"]) and mode != self._options["mode"]
        ):
            raise InputError(
                f"The checkpoint's best epoch was chosen by {monitor!r}. Resume with that monitor "
                "and mode."
            )
        self._stopping = Stopping(**state["stopping"] | {"patience": self._options["patience"]})
        # Lightning's tuner tries some steps, and then restores a network that had not started.
        self._is_trained = state.get("is_trained", True)
        self._trained_on, self._fitted = state.get("trained_on"), None
        self._run = Run(self._run.cohort, not self._is_trained, self._run.keeps_last, resumed=state)

    def _open(
        self, state: dict[str, Any], stored: Stored | None, weights: Any, prefix: str
    ) -> None:
        self._build(Shape(*state["shape"]))
        self._trained_on, self._fitted = state.get("trained_on"), None
        self._is_trained = state.get("is_trained", True)
        if stored is not None:
            self._fitted = cast(NeuralFit, restore(stored, self._encoder[0]))
            for name, tensor in prefixed(
                f"{prefix}network", self._fitted.network.state_dict()
            ).items():
                weights[name] = tensor.to(weights[name].device) if name in weights else tensor

    def _build_for(self, weights: dict[str, Tensor], prefix: str) -> None:
        own = under(f"{prefix}network", weights)
        last = own.get("head.weight", own.get("head.linear.weight"))
        if last is not None and not self._has_layers:
            scaled = len(own["standardize.scale"]) if "standardize.scale" in own else None
            self._build(Shape(scaled, last.shape[1] // self._options["n_seeds"]))
            self.network.to(self.device).train(self.training)
        self._is_trained |= last is not None and self._run is None


class NeuralAFT(NeuralSteps, AFTModule):
    __doc__ = NeuralSteps.__doc__
