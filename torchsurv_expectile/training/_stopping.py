"""Early stopping by any logged value, kept in the module so that any Trainer gets it."""

import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from pytorch_lightning import Trainer
from torch import Tensor, nn

from .._errors import InputError, Note, listing, warn
from .._tensors import CPU
from ..options._fits import BUILT_IN_MODES, NetworkOptions
from ._trainer import callbacks_named


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


DIVERGED = Note(
    "Training diverged, and the best earlier weights were kept. Try a lower lr.", "diverged"
)


@dataclass
class Stopping:
    """The epochs so far, and the best of them. Scores are signed so that lower is better."""

    patience: int | None
    history: list[dict[str, float | None]] = field(default_factory=list)
    best_score: float = math.inf
    best_epoch: int | None = None
    best_weights: dict[str, Tensor] | None = None
    latest_score: float = math.nan
    """The validation score of the epoch under way, whichever value is monitored."""
    stalled: int = 0
    """The number of validations since the best one."""
    unscored: bool = False
    """Whether the monitor has only ever been NaN."""

    def validated(self, score: float, weights: dict[str, Tensor]) -> bool:
        """Keep the weights if the score is the lowest yet, which NaN never is.

        Returns whether to slow down, as is due whenever a third of the patience passes in vain.
        """
        self.unscored |= math.isnan(score) and self.best_epoch is None
        if score < self.best_score:
            self.best_score = score
            self.best_epoch = len(self.history)
            self.best_weights = weights
            self.stalled = 0
        elif self.best_epoch is not None:
            self.stalled += 1
        if not self.patience or not self.stalled:
            return False
        period = max(2, self.patience // 3)
        return self.stalled % period == 0

    def end_epoch(self, loss: float) -> None:
        self.history.append(self.entry(loss))
        self.latest_score = math.nan

    def entry(self, loss: float) -> dict[str, float | None]:
        return {"train_loss": _finite(loss), "val_score": _finite(self.latest_score)}

    @property
    def diverged(self) -> bool:
        return bool(self.history) and self.history[-1]["train_loss"] is None

    @property
    def is_over(self) -> bool:
        return self.diverged or (self.patience is not None and self.stalled >= self.patience)

    @property
    def kept_epoch(self) -> int:
        return len(self.history) - 1 if self.best_epoch is None else self.best_epoch

    @property
    def notes(self) -> list[str]:
        if self.diverged:
            return [DIVERGED]
        if self.unscored and self.best_epoch is None:
            note = Note(
                "The validation rows have no event to score by, so the last weights were kept.",
                "no_validation_events",
            )
            return [note]
        return []


class Monitor(NamedTuple):
    """``NeuralAFT``'s options ``monitor`` and ``mode``."""

    name: str
    mode: str | None

    @classmethod
    def of(cls, options: NetworkOptions) -> "Monitor":
        return cls(options.monitor, options.mode)

    @property
    def is_built_in(self) -> bool:
        """Whether the module computes it, so that it need not be read from the logs."""
        return self.name in BUILT_IN_MODES

    @property
    def best_at(self) -> str | None:
        return self.mode or BUILT_IN_MODES.get(self.name)

    def check_resumes(self, saved: "Monitor") -> None:
        """A checkpoint's best score can be compared only with values of the same monitor."""
        modes_differ = None not in (saved.mode, self.mode) and saved.mode != self.mode
        if saved.name != self.name or modes_differ:
            raise InputError(
                f"The checkpoint's best epoch was chosen by {saved.name!r}. Resume with that "
                "monitor and mode."
            )

    def warn_of_other_monitors(self, trainer: Trainer) -> None:
        for saver in callbacks_named(trainer, "ModelCheckpoint"):
            if saver.monitor not in (None, self.name) and trainer.is_global_zero:
                note = Note(
                    f"The best checkpoint is chosen by {saver.monitor}, but fitted has the epoch "
                    f"chosen by {self.name}. Give NeuralAFT the same monitor, or load the "
                    "checkpoint.",
                    "other_monitor",
                )
                warn(note)


@dataclass
class EarlyStopper:
    """Gives ``stopping`` each value of the monitor during one fit, with the weights that earned it.

    A built-in monitor is judged as soon as a validation is scored. Any other is read from the
    logs when the validation ends, or, if it is not there by then, when the epoch ends.
    """

    trainer: Trainer
    monitor: Monitor
    stopping: Stopping
    keeps_last: bool
    """Whether a callback finishes the weights, so that no earlier epoch may take their place."""
    _weights: dict[str, Tensor] = field(default_factory=dict)
    """Those that the latest validation ran with, which a callback may have swapped in."""
    _is_logged_late: bool = False

    def before_validation(self, network: nn.Module) -> None:
        if not self.keeps_last:
            self._weights = _copied_weights(network)

    def after_scoring(self, scores: dict[str, float]) -> None:
        self.stopping.latest_score = scores["score"]
        if self.monitor.is_built_in:
            self._judge(scores[self.monitor.name.removeprefix("val_")])

    def after_validation(self) -> None:
        if self.monitor.is_built_in:
            return
        logged = self.trainer.callback_metrics
        if self.monitor.name not in logged:
            self._is_logged_late = True
        if not self._is_logged_late:
            self._judge_logged(logged)

    def after_epoch(self, network: nn.Module, loss: float) -> None:
        """Judge a monitor that no validation has judged, and add the epoch to the history."""
        is_due = self._is_logged_late or not self.trainer.enable_validation
        if is_due and not self.monitor.is_built_in:
            logged = dict[str, Any](self.trainer.callback_metrics, train_loss=loss)
            if self.monitor.name not in logged:
                raise InputError(
                    f"monitor {self.monitor.name!r} was not logged. There are: "
                    f"{listing(logged, most=20)}."
                )
            self._weights = _copied_weights(network)
            self._judge_logged(logged)
        self.stopping.end_epoch(loss)

    def _judge_logged(self, logged: dict[str, Any]) -> None:
        # Every process takes the first one's value, so that all stop together.
        value = float(logged[self.monitor.name])
        self._judge(self.trainer.strategy.broadcast(value))

    def _judge(self, value: float) -> None:
        if self.keeps_last:
            return
        score = value if self.monitor.best_at == "min" else -value
        should_slow_down = self.stopping.validated(score, self._weights)
        if should_slow_down:
            for group in self.trainer.optimizers[0].param_groups:
                group["lr"] /= 2


def _copied_weights(network: nn.Module) -> dict[str, Tensor]:
    return {name: tensor.to(CPU, copy=True) for name, tensor in network.state_dict().items()}
