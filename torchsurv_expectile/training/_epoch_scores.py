"""The scores of a validation or a test, which need all of its rows at once."""

from dataclasses import dataclass, field
from typing import Any

import torch
from pytorch_lightning import Trainer

from ..censoring._expectile import central_level
from ..censoring._outcome import Predicted
from ..censoring._settings import Target
from ..metrics._inputs import checked
from ..metrics._ranking import count_pairs
from ..metrics._residuals import expectile_scores
from ._cohorts import gathered
from ._trainer import processes_of, unpadded_rows


@dataclass
class EpochScores:
    """Keeps each batch's predictions until the epoch ends, and then scores them."""

    levels: tuple[float, ...]
    min_time: float | None
    batches: list[Predicted] = field(default_factory=list)

    def take(self, trainer: Trainer, loader: Any) -> Predicted:
        """The batches that all processes have kept, which are then forgotten."""
        batches, self.batches = self.batches, []
        return gathered(batches, processes_of(trainer), self.min_time, unpadded_rows(loader))

    def concordance(self, seen: Predicted) -> float:
        """Harrell's C at the central level, or NaN if a prediction is not finite."""
        central = seen.log_time[:, central_level(self.levels)]
        if not central.isfinite().all():
            return torch.nan
        return count_pairs(central.contiguous(), seen.outcome).concordance().item()

    def expectile_score(self, seen: Predicted, horizon: float | None, target: Target) -> float:
        """The sum over the levels. It is NaN with interval censoring or competing events."""
        outcome = seen.outcome
        if outcome.upper is not None or outcome.competing is not None:
            return torch.nan
        log_time, _ = checked(seen.log_time, outcome.event, outcome.time, len(self.levels))
        return expectile_scores(log_time, outcome, self.levels, horizon, target=target).sum().item()
