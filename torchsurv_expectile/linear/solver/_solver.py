"""What every solver offers: the minimiser of one level's loss plus a penalty."""

from abc import ABC, abstractmethod
from typing import NamedTuple

from torch import Tensor

from ...design._quadratic import Quadratic
from ._identify import Identified
from ._penalty import Penalty


class Solver(ABC):
    """Coefficients have shape (p + 1,): the standardised features' slopes, and the intercept."""

    converged = True
    """It turns false when a solution does not meet the optimality conditions."""
    sketch_is_exact = False
    """Whether the loss is its ``quadratic`` everywhere."""
    loss_is_fixed = True
    """If the loss follows the coefficients instead, a solution depends on where it starts."""
    quadratic: Quadratic
    """The loss near the last solution, on the rows that determine the coefficients."""

    @abstractmethod
    def solve(self, penalty: Penalty, start: Tensor | None = None) -> Tensor:
        """The minimiser, from ``start`` or from the last solution."""

    def begin(self, identified: Identified) -> None:
        """Called once before any ``solve``, with what the cohort determines."""

    def pilot(self, identified: Identified) -> Tensor:
        """The fit without the lasso, from which the adaptive strengths come."""
        return self.solve(identified.penalty)

    def anchor(self, pilot: Tensor) -> None:
        """Called before a path, so that ``loss`` can compare its points."""

    def path_point(self, penalty: Penalty, previous: Tensor) -> Tensor:
        """The solution that follows ``previous`` on a path, where a rougher one may do."""
        return self.solve(penalty)

    def sketch(self, penalty: Penalty, start: Tensor) -> Tensor:
        """The solution if the loss were its quadratic. It reads no rows."""
        return penalty.minimise(self.quadratic, start)

    def loss(self, coef: Tensor) -> float:
        return self.quadratic.value(coef)

    def score(self, coef: Tensor) -> Tensor:
        """−½ the gradient of ``loss``."""
        return self.quadratic.score(coef)

    def distance(self, coef: Tensor, penalty: Penalty) -> float:
        """The largest change that solving from ``coef`` would make to a coefficient."""
        return float((self.solve(penalty, coef) - coef).abs().max())


class Refit(NamedTuple):
    """One level's fit without the lasso, on the coefficients in ``used``."""

    tau: float
    coef: Tensor
    used: Tensor
    ridge: Tensor
