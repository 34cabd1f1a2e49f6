"""A fitted network."""

import copy
from typing import TYPE_CHECKING, Any

from torch import nn

from .._errors import InputError
from ..results._record import left_at_each_point
from ..results._result import NeuralResult
from ..results.analysis._checks import check_table
from ._fit import Fit

if TYPE_CHECKING:
    import pandas as pd


class NeuralFit(Fit[NeuralResult]):
    """What ``fit_network`` and ``NeuralAFT`` give: the best weights, with all that predicts."""

    @property
    def network(self) -> nn.Module:
        """A plain module from unscaled, encoded features to log times."""
        return self._result.network

    @property
    def selected(self) -> list[str]:
        """The features that the network uses, in the model's order. Without ``lam``, all."""
        return self._result.schema.columns

    @property
    def path(self) -> "pd.DataFrame":
        """With ``lam``, a row for each point of the selection, from all the inputs to none.

        It has the ``stage`` (1 up to the pilot, then 2), ``lam``, the number of ``inputs``, the
        held-out ``score`` (lower is better), whether it was ``chosen``, and the inputs that
        ``left`` there.
        """
        import pandas as pd

        selection: Any = self._result.record.selection
        if selection is None:
            raise InputError(
                "This network has no path: it had no lam, or its inputs came from a state_dict."
            )
        table = pd.DataFrame(
            {name: selection[name] for name in ("stage", "lam", "inputs", "score")}
        )
        table["chosen"] = table.index == selection["chosen"]
        table["left"] = left_at_each_point(selection)
        return table

    @property
    def history(self) -> list[dict[str, float | None]]:
        """Each epoch's ``train_loss`` and ``val_score``; the latter is None without validation."""
        return copy.deepcopy(self._result.training.history)

    @property
    def best_epoch(self) -> int:
        """The position in ``history`` of the epoch whose weights were kept."""
        return self._result.training.best_epoch

    @property
    def best_score(self) -> float | None:
        """The validation score of the kept epoch, where lower is better; None without one."""
        history = self._result.training.history
        return history[self.best_epoch]["val_score"] if history else None

    def check_fit(self) -> "pd.DataFrame":
        """Observed against predicted survival on the validation rows, the worst group first.

        The groups are by predicted time, and for a table by each feature; after ``fit_network``, by
        each number that has no gaps. ``gap`` is the largest difference in a group, and ``p_value``
        tests that there is none.
        """
        if not self._result.record.checks:
            raise InputError(
                "This fit has no checks: it had no validation rows with an event, comes from a "
                "checkpoint in mid-run, or was stored in an earlier format."
            )
        return check_table(self._result.record.checks)

    def __repr__(self) -> str:
        return f"NeuralFit(tau={self.tau}, epochs={len(self._result.training.history)})"
