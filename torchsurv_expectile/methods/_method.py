"""What a way of handling censoring decides. No other code asks which one it has."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, ClassVar

from torch import Tensor

from .._errors import InputError
from .._tensors import CPU
from ..censoring._curves import ResidualModel
from ..censoring._imputation import residual_curve
from ..censoring._outcome import Outcome, Predicted
from ..censoring._weights import Diagnostics, Weighting
from ..linear._design import Design
from ..linear._solver import Refit, Solver
from ..nn._loss import CensoredLoss

if TYPE_CHECKING:
    from ._options import Options


class Method(ABC):
    """A way of handling censoring, applied to one training cohort."""

    title: ClassVar[str]
    score_name: ClassVar[str]
    criterion: ClassVar[type[CensoredLoss]]
    """The loss module for gradient steps."""

    def __init__(self, weighting: Weighting, observed: Outcome) -> None:
        self.weighting, self.observed = weighting, observed
        self.weighted = weighting.weigh(observed)
        self.outcome, self.diagnostics = self.weighted.outcome, self.weighted.diagnostics

    @classmethod
    def check(cls, options: "Options") -> None:
        """Refuse the options of a linear fit that it does not support."""

    @classmethod
    def facts(cls, diagnostics: Diagnostics) -> dict[str, str]:
        """Lines for the head of a summary."""
        size, largest = diagnostics.effective_size, diagnostics.max_weight
        return {"Weights": f"effective sample size {size:,.1f}, largest {largest:.2f}"}

    def notes(self) -> list[str]:
        return list(self.weighted.notes)

    @abstractmethod
    def solver(self, design: Design, options: "Options", tau: float, *, rough: bool) -> Solver:
        """What minimises the linear loss at one level; ``rough`` is enough for a resample."""

    @property
    @abstractmethod
    def sample_size(self) -> float:
        """The number of observations that the BIC counts."""

    def deviance(self, solver: Solver, coef: Tensor) -> float:
        """The BIC of a point on the path, before the cost of its terms."""
        # Below this, a perfect fit's loss is rounding, which must not choose the model.
        floor = max(1e-13 * abs(solver.quadratic.constant), 1e-300)
        return self.sample_size * math.log(max(solver.loss(coef), floor))

    @abstractmethod
    def scorer(self, held_out: Outcome, levels: Sequence[float]) -> Callable[[Tensor], float]:
        """A mean score of held-out log times that can compare models. Lower is better."""

    def fold_scorer(self, held_out: Outcome, tau: float) -> Callable[[Tensor], float]:
        """The score by which cross-validation chooses λ."""
        return self.scorer(held_out, [tau])

    def held_out_notes(self, held_out: Outcome) -> list[str]:
        return []

    def automatic_stderr(self, options: "Options", width: int) -> tuple[str | None, list[str]]:
        """What ``stderr="auto"`` stands for, with any note."""
        return "sandwich", []

    def sandwich(self, design: Design, refits: Sequence[Refit]) -> tuple[Tensor, list[str]]:
        """The joint covariance of the refits' used coefficients, with any note."""
        raise NotImplementedError

    def curve_model(self, central: Tensor, observed: Outcome) -> ResidualModel:
        """From the cohort's predictions at the central level, which it overwrites."""
        residual = central.neg_().add_(observed.time.log())
        return ResidualModel(residual_curve(observed.event, residual).to(CPU))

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


def refuse_weight_options(name: str, weighting: Weighting, outcome: Outcome) -> None:
    shaped = weighting != Weighting(weighting.horizon)
    if shaped or outcome.weights is not None or outcome.strata is not None:
        raise InputError(
            "strata, weights, curve and max_weight shape the censoring weights, which "
            f"censoring={name!r} does not use. Remove them, or use censoring='ipcw'."
        )
