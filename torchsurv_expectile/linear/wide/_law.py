"""A wide cohort's law. Its scale, shape and completions come from leaving each row out."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..._tensors import CPU
from ...censoring._curves import Curves, LawModel
from ...censoring._outcome import Outcome
from ...design._layout import INTERCEPT, SLOPES
from ...design._sample import in_memory
from .._problem import Problem
from ..law._completion import Completion, TailTable
from ..law._fit import law_on_columns, law_on_prediction, require_different_times
from ._row_space import RowSpace, ridge_law
from ._working_set import WideSolver


class WideLaw:
    """A ridge fit of the law in the space that the rows span."""

    def __init__(self, problem: Problem) -> None:
        design, options = problem.design, problem.options
        self.problem = problem
        self.x = in_memory(design.rows, None)
        self._followed = followed = problem.observed.censored_at(options.horizon)
        require_different_times(followed)
        self.space = RowSpace(design, self.x, problem.penalised)

        # A ridge on the loss is a prior's precision times half the variance of log T, since the
        # loss at the central level is half the squared error.
        null = law_on_prediction(torch.zeros_like(followed.time), followed, options.horizon)
        variance = TailTable(null.errors).variance * float(null.spread_intercept.exp()) ** 2
        unit = variance / 2 / problem.observed.worth
        precision = None
        if not isinstance(options.ridge, str) and options.ridge:
            precision = options.ridge / unit
        fit = ridge_law(self.space, followed, null, precision)
        self.ridge = fit.precision * unit
        self.ridge_is_given = precision is not None

        coef = design.unscale(self.space.expanded(fit.coef))
        self.model, self.left_out = self.calibrated(coef, fit.left_out)
        self._table = TailTable(self.model.errors.to(design.rows.device))

    def calibrated(self, coef: Tensor, held_out: Tensor) -> tuple[LawModel, Curves]:
        """A law for ``coef`` from predictions that did not see their rows, and those rows' curves.

        Its location is a + b · (the unpenalised terms' part of the prediction) + c · (the rest).
        The rest is ignored unless c > 0. ``coef`` has shape (p + 1,), and ``held_out`` (n,).
        """
        horizon = self.problem.options.horizon
        coef = coef.to(held_out.device)
        is_spared = ~self.problem.penalised.to(held_out.device)
        spared = self.x[:, is_spared] @ coef[SLOPES][is_spared]
        parts = torch.column_stack([spared, held_out - spared])
        law = law_on_columns(parts, self._followed, horizon)
        if law.slopes[1] <= 0:
            parts[:, 1] = 0
            law = law_on_columns(parts, self._followed, horizon)
        of_spared, of_rest = law.slopes.tolist()
        slopes = torch.where(is_spared, of_spared * coef[SLOPES], of_rest * coef[SLOPES]).to(CPU)
        intercept = law.intercept + of_rest * float(coef[INTERCEPT])
        return law._replace(slopes=slopes, intercept=intercept), law.curves(parts, spared)

    def _completion(self, curves: Curves, outcome: Outcome) -> Completion:
        horizon = self.problem.options.horizon
        followed = outcome.censored_at(horizon)
        return Completion(self._table, followed, curves.location, curves.scale, horizon)

    def solver(self, tau: float) -> WideSolver:
        observed = self.problem.observed
        return WideSolver(self.space, self._completion(self.left_out, observed), observed.mass, tau)

    def held_out_loss(self, x: Tensor, outcome: Outcome, tau: float) -> Callable[[Tensor], float]:
        """The summed loss of predictions for other rows, which this law completes."""
        completion = self._completion(self.model.curves(x, x[:, 0]), outcome)
        return lambda prediction: float(outcome.mass.dot(completion.expected(prediction, tau).loss))
