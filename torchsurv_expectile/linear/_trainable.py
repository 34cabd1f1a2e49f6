"""What a way of handling censoring adds, if gradient steps can minimise its loss."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

from torch import Tensor

from ..censoring._outcome import Outcome, Predicted
from ..design._rows import Rows
from ..nn._loss import CensoredLoss
from ._method import Method


class TrainableMethod(Method):
    """Its loss is a module, for networks and the proximal solver."""

    criterion: ClassVar[type[CensoredLoss]]

    @abstractmethod
    def scorer(self, held_out: Outcome, levels: Sequence[float]) -> Callable[[Tensor], float]:
        """A mean score of held-out log times that can compare models. Lower is better."""

    def fold_scorer(self, rows: Rows, held_out: Outcome, tau: float) -> Callable[[Tensor], float]:
        design, score = self.design.on(rows), self.scorer(held_out, [tau])
        return lambda coef: score(design.predict(coef)[:, None])

    def held_out_notes(self, held_out: Outcome) -> list[str]:
        return []

    @abstractmethod
    def marginal_law(self) -> tuple[Tensor, Tensor]:
        """Log times and their masses, which give a network its start."""

    def refresh(self, criterion: Any, predict: Callable[[], Predicted]) -> None:
        """Make the criterion ready for an epoch."""

    @abstractmethod
    def batch_loss(self, criterion: Any, log_time: Tensor, batch: Outcome) -> Tensor: ...

    def final_shift(self, central: Tensor, observed: Outcome, tau: float) -> float:
        """What to add to a trained network's output."""
        return 0.0
