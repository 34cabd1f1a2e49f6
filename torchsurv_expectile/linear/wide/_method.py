"""The fitted law for a cohort with more features than events, such as gene expression."""

from collections.abc import Sequence

from ..._errors import Note
from ...censoring._curves import CurveModel, Curves
from ...censoring._levels import central_level
from ...design._sample import Sample
from ...metrics._ranking import count_pairs
from .._method import PILOT, RIDGE, TAIL, Account, Method
from .._problem import Problem
from .._solution import Solution, Uncertainty
from ..law._tail import share_beyond_follow_up, tail_fact, tail_notes
from ._law import WideLaw
from ._stages import solve_wide


class WideMethod(Method):
    """It is for prediction, so it has no standard errors."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.law = WideLaw(problem)

    @property
    def sample(self) -> Sample:
        return Sample(self.law.x, self.problem.observed, None)

    def again(self, problem: Problem) -> "WideMethod":
        return WideMethod(problem)

    def solve(self, tau: float) -> Solution:
        return solve_wide(self.law, tau)

    def uncertainty(self, solutions: Sequence[Solution]) -> Uncertainty:
        return Uncertainty()

    def curves(self, solutions: Sequence[Solution]) -> CurveModel:
        return solutions[central_level(self.problem.options.levels)].curves or self.law.model

    def account(self) -> Account:
        problem, left_out = self.problem, self.law.left_out
        without_horizon = Curves(left_out.errors, left_out.location, left_out.scale)
        beyond = share_beyond_follow_up(problem.follow_up, without_horizon, problem.observed)
        facts = problem.follow_up.facts() | {TAIL: tail_fact(beyond)} | self._ridge_facts()
        selects = problem.options.lam
        remedy = "the lasso's pilot is a ridge fit" if selects else "a ridge shrinks them all"
        note = Note(
            f"There are more coefficients ({problem.design.width + 1:,}) than events "
            f"({problem.observed.events:,}), so {remedy}. It is for prediction: there are no "
            "standard errors, and scores on the fitted rows flatter it. Set cross_validate for "
            "honest ones.",
            "more_terms_than_events",
        )
        return Account(facts, [note, *tail_notes(beyond)], overfits=True)

    def _ridge_facts(self) -> dict[str, str]:
        ridge = f"{self.law.ridge:.3g}"
        if not self.law.ridge_is_given:
            ridge += " (by leaving out each subject)"
        if self.problem.options.lam:
            return {PILOT: f"a ridge of {ridge}"}
        facts = {RIDGE: ridge}
        pairs = count_pairs(self.law.left_out.location, self.problem.observed)
        if pairs.comparable.any():
            facts["Ranking"] = (
                f"concordance C = {pairs.concordance():.3f} with each subject left out (0.5 is "
                "chance)"
            )
        return facts
