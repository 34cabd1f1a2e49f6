"""The fitted law for a cohort with more features than events, such as gene expression."""

from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from ..._tensors import CPU
from ...censoring._curves import CurveModel, Curves, LawModel
from ...censoring._outcome import Outcome
from ...censoring._tally import Tally
from ...design._design import Design
from ...design._layout import INTERCEPT, SLOPES
from ...design._sample import Sample, in_memory
from ...design._terms import Terms
from ...metrics._ranking import count_pairs
from .._method import Method
from ..law._completion import Completion, TailTable
from ..law._fit import law_on_columns, law_on_prediction
from ..law._method import Model, tail_fact, tail_notes
from ._row_space import RowSpace, ridge_law
from ._working_set import WideSolver

if TYPE_CHECKING:
    from .._options import Options

_MOST_ROWS = 10_000


def suits_wide(outcome: Outcome, terms: Terms, options: "Options") -> bool:
    is_plain = options.fit_intercept and not terms.grouped and not isinstance(options.spread, list)
    return (
        options.method is Model
        and is_plain
        and options.stderr in ("auto", None)
        and len(outcome) <= _MOST_ROWS
        and not isinstance(outcome, Tally)
        and len(terms.names) >= max(outcome.censored_at(options.horizon).events, 10)
    )


class WideModel(Model):
    """The scale, the shape and the completions come from predictions that leave each row out."""

    is_flexible = False

    def prepare(self, design: Design, terms: Terms, options: "Options") -> None:
        Method.prepare(self, design, terms, options)
        self.require_spread_of_times()
        followed, worth = self._followed, self.observed.worth
        self.space = RowSpace(design, self.sample.x, self.penalised)
        null = law_on_prediction(torch.zeros_like(followed.time), followed, self.weighting.horizon)
        # The loss is half the squared error at the central level, hence the 2.
        unit = TailTable(null.errors).variance * float(null.spread_intercept.exp()) ** 2 / 2 / worth
        given = None if isinstance(options.ridge, str) else options.ridge / unit or None
        found = ridge_law(self.space, followed, null, given)
        self._ridge, self._is_given = found.precision * unit, given is not None
        coef = design.unscale(self.space.expanded(found.coef))
        self._curves, self._left_out = self.calibrated(coef, found.left_out)
        self._table = TailTable(self._curves.errors.to(design.rows.device))

    def calibrated(self, coef: Tensor, held_out: Tensor) -> tuple[LawModel, Curves]:
        """A law for ``coef`` from predictions that did not see their rows, and those rows' curves.

        The unpenalised terms get a factor of their own. The rest is ignored if it is useless.
        """
        coef, is_free = coef.to(held_out.device), ~self.penalised.to(held_out.device)
        free = self.sample.x[:, is_free] @ coef[SLOPES][is_free]
        columns, horizon = torch.column_stack([free, held_out - free]), self.weighting.horizon
        if (law := law_on_columns(columns, self._followed, horizon)).slopes[1] <= 0:
            columns[:, 1] = 0
            law = law_on_columns(columns, self._followed, horizon)
        own, shared = law.slopes.tolist()
        slopes = torch.where(is_free, own * coef[SLOPES], shared * coef[SLOPES]).to(CPU)
        intercept = law.intercept + shared * float(coef[INTERCEPT])
        return law._replace(slopes=slopes, intercept=intercept), law.curves(columns, free)

    @cached_property
    def sample(self) -> Sample:
        return Sample(in_memory(self.design.rows, None), self.observed, None)

    @property
    def ridge(self) -> float:  # type: ignore[override]
        return self._ridge

    def _completion(self, curves: Curves, outcome: Outcome) -> Completion:
        horizon = self.weighting.horizon
        return Completion(
            self._table, outcome.censored_at(horizon), curves.location, curves.scale, horizon
        )

    def wide_solver(self, tau: float) -> WideSolver:
        completion = self._completion(self._left_out, self.observed)
        return WideSolver(self.space, completion, self.observed.mass, tau)

    def held_out_loss(self, x: Tensor, outcome: Outcome, tau: float) -> Callable[[Tensor], float]:
        """Of predictions for other rows, which this cohort's law completes."""
        completion = self._completion(self._curves.curves(x, x[:, 0]), outcome)
        return lambda prediction: float(outcome.mass.dot(completion.expected(prediction, tau).loss))

    def linear_curves(self, central: Tensor, selected: Tensor) -> CurveModel:
        return self._curves

    @cached_property
    def _beyond_follow_up(self) -> float:
        curves = Curves(self._left_out.errors, self._left_out.location, self._left_out.scale)
        return self.share_beyond_follow_up(curves, self.observed)

    def facts(self) -> dict[str, str]:
        ridge = f"{self._ridge:.3g}" + " (by leaving out each subject)" * (not self._is_given)
        name = "Pilot" if self.options.lam else "Ridge"
        facts = {
            "Tail": tail_fact(self._beyond_follow_up),
            name: "a ridge of " * (name == "Pilot") + ridge,
        }
        pairs = count_pairs(self._left_out.location, self.observed)
        if not self.options.lam and pairs.comparable.any():
            facts["Ranking"] = (
                f"concordance C = {pairs.concordance():.3f} with each subject left out (0.5 is "
                "chance)"
            )
        return self.cohort_facts() | facts

    def notes(self) -> list[str]:
        fit = "the lasso's pilot is a ridge fit" if self.options.lam else "a ridge shrinks them all"
        note = (
            f"There are more coefficients ({self.design.width + 1:,}) than events "
            f"({self.observed.events:,}), so {fit}. It is for prediction: there are no standard "
            "errors, and scores on the fitted rows flatter it. Set cross_validate for honest ones."
        )
        return [note, *tail_notes(self._beyond_follow_up)]

    def automatic_stderr(self) -> tuple[str | None, list[str]]:
        return None, []
