"""Early stopping, kept in the module so that any Trainer gets it and a checkpoint holds it."""

import math
from dataclasses import dataclass, field

from torch import Tensor

from .._errors import Note


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None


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
            return [
                Note(
                    "Training diverged, and the best earlier weights were kept. Try a lower lr.",
                    "diverged",
                )
            ]
        if self.unscored and self.best_epoch is None:
            return [
                Note(
                    "The validation rows have no event to score by, so the last weights were kept.",
                    "no_validation_events",
                )
            ]
        return []
