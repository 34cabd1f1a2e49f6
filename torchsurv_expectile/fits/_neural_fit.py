"""A fitted network."""

import copy

from torch import nn

from ._fit import Fit
from ._result import NeuralResult


class NeuralFit(Fit[NeuralResult]):
    """What ``NeuralAFT`` gives: its best weights, with the scaling and the curves' law."""

    @property
    def network(self) -> nn.Module:
        """A plain module from unscaled, encoded features to log times."""
        return self._result.network

    @property
    def history(self) -> list[dict[str, float | None]]:
        """Each epoch's ``train_loss`` and ``val_score``; the latter is None without validation."""
        return copy.deepcopy(self._result.training.history)

    @property
    def best_epoch(self) -> int:
        """The position in ``history`` of the epoch whose weights were kept."""
        return self._result.training.best_epoch

    def __repr__(self) -> str:
        return f"NeuralFit(tau={self.tau}, epochs={len(self._result.training.history)})"
