"""A fitted linear model."""

from typing import TYPE_CHECKING

import torch
from torch import Tensor

from .._errors import check_number
from .._tensors import CPU, back_to
from ..estimation._path import LambdaPath
from ..linear._layout import INTERCEPT, SLOPES
from ..results._coefficients import coefficient_table
from ..results._result import LinearResult
from ..text._summary import coefficient_text, cohort_text
from ._fit import Fit

if TYPE_CHECKING:
    import pandas as pd


class LinearFit(Fit[LinearResult]):
    """What ``fit_linear`` and ``LinearAFT`` give. Print it for a table of the coefficients.

    Coefficients are in the features' original units. A sequence of k levels adds a first axis.
    """

    def __init__(self, result: LinearResult, device: torch.device = CPU) -> None:
        super().__init__(result)
        self._estimate, self._device = result.estimate, device

    def _shown(self, values: Tensor) -> Tensor:
        return back_to((values if self._result.several else values[0]).clone(), self._device)

    @property
    def coef(self) -> Tensor:
        """Shape (p,). A feature that was not selected has exactly 0."""
        return self._shown(self._estimate.coef[:, SLOPES])

    @property
    def intercept(self) -> Tensor:
        """Shape (); 0 for a model without one."""
        return self._shown(self._estimate.coef[:, INTERCEPT])

    @property
    def stderr(self) -> Tensor | None:
        """Shape (p,), of the unpenalised refit on the selected features; NaN for the others."""
        stderr = self._estimate.stderr
        return None if stderr is None else self._shown(stderr[:, SLOPES])

    @property
    def intercept_stderr(self) -> Tensor | None:
        """Shape (), of the refit's intercept."""
        stderr = self._estimate.stderr
        return None if stderr is None else self._shown(stderr[:, INTERCEPT])

    @property
    def pilot(self) -> Tensor:
        """Shape (p,), the unpenalised coefficients that set the penalty's weights."""
        return self._shown(self._estimate.pilot[:, SLOPES])

    @property
    def lam(self) -> Tensor:
        """The λ that was used, on the scale of the summed loss."""
        return self._shown(self._estimate.lam)

    @property
    def paths(self) -> list[LambdaPath]:
        """The λ path of each level, if λ was tuned or ``path=True``; otherwise empty."""
        return list(self._estimate.paths)

    @property
    def converged(self) -> bool:
        """Whether every stage met its optimality conditions."""
        return self._estimate.converged

    def summary(self, *, level: float = 0.95) -> "pd.DataFrame":
        """One row for each level and term, the intercept first.

        ``estimate`` is the penalised coefficient, which predictions use. The other columns are
        for ``refit``, the unpenalised fit on the selected features: ``stderr``, the interval
        ``lower`` to ``upper``, ``p_value``, and ``time_ratio`` = exp(refit) with its interval.
        They hold only as far as the selection is right. The bootstrap adds
        ``selection_frequency``.
        """
        return coefficient_table(self._result, check_number("level", level, below=1))

    def __repr__(self) -> str:
        selected = (self._estimate.coef[:, SLOPES] != 0).sum(1).tolist()
        shown = selected if self._result.several else selected[0]
        return f"LinearFit(tau={self.tau}, terms={len(self.terms)}, selected={shown})"

    def __str__(self) -> str:
        return f"{cohort_text(self._result)}\n\n{coefficient_text(self._result)}"
