"""The package's callbacks, and what it must know of Lightning's."""

from collections.abc import Callable
from functools import partial
from typing import Any

from pytorch_lightning import Callback, LightningModule, Trainer
from torch import Tensor

from .._errors import InputError, warn
from ..nn._imputed_loss import ImputedExpectileLoss
from ._cohorts import LoaderCohort

# With these, the weights that count are those at the end, and no validation has seen them.
FINISH_WEIGHTS = ("StochasticWeightAveraging", "ModelPruning")
CHANGE_WEIGHTS = (*FINISH_WEIGHTS, "WeightAveraging")
NEED_WEIGHTS = (*CHANGE_WEIGHTS, "BaseFinetuning")


class BuildFirst(Callback):
    """Lightning sets callbacks up before the module, and some copy or freeze its layers then.

    This one goes first, has the module build them, and leaves.
    """

    def __init__(self, build: Callable[[], None]) -> None:
        self._build = build

    def setup(self, trainer: Any, module: LightningModule, stage: str) -> None:
        trainer.callbacks = [callback for callback in trainer.callbacks if callback is not self]
        if stage == "fit":
            self._build()


class RefreshSteps:
    """A callback that refreshes every ``ImputedExpectileLoss`` in your module before each epoch.

    It runs the module in eval mode over the training loader, whose batches are as for
    ``NeuralAFT``. All processes get the whole cohort's residuals.

    Args:
        predict: A function of the module and a batch's x that gives log times. By default the
            module is called on x.
    """

    def __init__(self, predict: Callable[[Any, Any], Tensor] | None = None) -> None:
        self._predict = predict

    def on_sanity_check_start(self, trainer: Trainer, module: LightningModule) -> None:
        self.on_train_epoch_start(trainer, module)

    def on_train_epoch_start(self, trainer: Trainer, module: LightningModule) -> None:
        losses = [part for part in module.modules() if isinstance(part, ImputedExpectileLoss)]
        if not losses:
            raise InputError(
                "RefreshImputedLoss found no ImputedExpectileLoss. Make it an attribute of the "
                "module."
            )
        call = module if self._predict is None else partial(self._predict, module)
        with trainer.precision_plugin.forward_context():
            cohort = LoaderCohort(trainer, losses[0].min_time)
            log_time, outcome = cohort.run_checked(module, call)
        if not trainer.current_epoch and not trainer.sanity_checking and trainer.is_global_zero:
            warn(*cohort.notes)
        for loss in losses:
            loss.refresh(log_time, outcome.event, outcome.time)
            loss.to(module.device)


class RefreshImputedLoss(RefreshSteps, Callback):
    __doc__ = RefreshSteps.__doc__
