"""The chance of one kind of event by each time, with no model, where another kind competes."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ._kaplan_meier import StepCurve, risk_sets
from ._outcome import Outcome


class AalenJohansen:
    """F(t) = Σ over u ≤ t of S(u−) · d₁(u) / Y(u), with S the chance of no event at all."""

    def __init__(self, outcome: Outcome) -> None:
        """The own cause is ``event`` without ``competing``."""
        assert outcome.competing is not None
        self._is_own = outcome.event & ~outcome.competing
        self._outcome = outcome = outcome.of_any_cause()
        self._sets = sets = risk_sets(outcome)
        self._passed = sets.passed()
        own = sets.knots.new_zeros(len(sets.knots) + 1)
        self._own = own.index_add_(0, self._passed, outcome.mass * self._is_own)[1:]
        self._survival = sets.kaplan_meier().values
        self._before = pad(self._survival, (1, 0), value=1)[:-1]
        self._incidence = (self._before * self._own / sets.at_risk).cumsum(0)

    @property
    def free(self) -> StepCurve:
        """1 − F."""
        return StepCurve(self._sets.knots, 1 - self._incidence)

    def influence(self, times: Tensor) -> Tensor:
        """Shape (n, T): how far one more of each row would move F at each time.

        It is Σ over u ≤ t of S(u−) / Y(u) · [dM₁(u) − (F(t) − F(u)) / S(u) · dM(u)], where dM is
        the row's event less its expected share: of the own cause, and of any.
        """
        sets, outcome = self._sets, self._outcome
        weight = self._before / sets.at_risk
        per_survivor = (weight / self._survival).masked_fill(self._survival <= 0, 0)
        until = torch.searchsorted(sets.knots, times, right=True)

        def summed(factor: Tensor, is_event: Tensor, leaving: Tensor) -> Tensor:
            """Σ over u ≤ t of factor(u) · dM(u)."""
            expected = pad((factor * leaving / sets.at_risk).cumsum(0), (1, 0))
            jump = pad(factor, (1, 0))[self._passed] * is_event
            total = jump[:, None] * (self._passed[:, None] <= until)
            total -= expected[self._passed[:, None].minimum(until)]
            if outcome.entry is not None:
                entered = torch.searchsorted(sets.knots, outcome.entry, right=True)
                total += expected[entered[:, None].minimum(until)]
            return total

        incidence = 1 - self.free.at(times)
        return (
            summed(weight, self._is_own, self._own)
            + summed(per_survivor * self._incidence, outcome.event, sets.leaving)
            - incidence * summed(per_survivor, outcome.event, sets.leaving)
        )
