"""What exists only during one ``Trainer.fit`` of a network."""

from dataclasses import dataclass, field
from typing import Any

import torch
from pytorch_lightning import Trainer
from torch import Tensor

from ..fits._neural_fit import NeuralFit
from ._cohorts import TrainingCohort
from ._monitor import Judge
from ._objectives import Objective


@dataclass
class Run:
    cohort: TrainingCohort
    judge: Judge
    is_new: bool
    """Whether the network has yet to be given the cohort's scaling."""
    objective: Objective | None = None
    """It is set when training starts: a user's loader cannot be read before."""
    mean_size: float | None = None
    """The mean number of rows in a batch, where the loader knows it."""
    loss: Tensor | float = 0.0
    """Summed over this process's ``rows`` so far in the epoch."""
    rows: int = 0
    resumed: dict[str, Any] | None = None
    """The state of the checkpoint that the run goes on from."""
    saved_at: tuple[int, int] | None = None
    """The step and the number of finished epochs at the latest checkpoint."""
    saved_fit: NeuralFit | None = None
    """That checkpoint's fit, which several callbacks may ask for."""
    notes: list[str] = field(default_factory=list)

    def add_batch(self, summed_loss: Tensor, rows: int) -> None:
        self.loss = self.loss + summed_loss.detach()
        self.rows += rows

    def take_epoch_loss(self, trainer: Trainer, device: torch.device) -> float:
        """The mean loss over the rows of all processes. The sums start again from 0."""
        sums = torch.tensor([float(self.loss), self.rows], device=device)
        loss, rows = trainer.strategy.reduce(sums, reduce_op="sum").tolist()
        self.loss = 0.0
        self.rows = 0
        return loss / max(rows, 1)
