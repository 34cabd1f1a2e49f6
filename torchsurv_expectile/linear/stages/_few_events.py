"""What the BIC must allow for when there are fewer than ten events for each term.

The pilot then overfits. The noise that it leaves is too small a scale to judge terms by, the
inverse of its sandwich is mostly error, and the best of so many candidates beats log(events) by
chance. Each allowance below begins at ten events for each term, and is whole at five.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ...design._small_samples import fading
from .._problem import Problem

_AMPLE_EVENTS = 10


class FewEvents(NamedTuple):
    events: int
    """With those who reach a horizon, which a fit cannot pass through either."""
    terms: int
    early_events: int
    """Those before a horizon. They alone tell the terms apart."""

    @classmethod
    def of(cls, problem: Problem) -> "FewEvents":
        follow_up, terms = problem.follow_up, int((~problem.design.constant).sum())
        return cls(follow_up.restricted.events, terms, follow_up.events_before_horizon)

    @property
    def need(self) -> float:
        """The share of the allowance for an overfitted pilot that applies, from 0 to 1."""
        return fading(self.events / max(self.terms, 1), _AMPLE_EVENTS)

    @property
    def _early_need(self) -> float:
        return fading(self.early_events / max(self.terms, 1), _AMPLE_EVENTS)

    def raised(self, costs: Tensor) -> Tensor:
        """Each term's cost, raised to Foster and George's 2 log(terms): the largest χ² of noise."""
        return costs + self._early_need * (2 * math.log(max(self.terms, 1)) - costs).clamp_min(0)

    def cost_factor(self, selected: int) -> float:
        """1 / (1 − selected / events), as in the corrected AIC: a loss of 0 must not win."""
        return 1 / max(1 - self.need * selected / self.events, 1e-3)

    def deviance(self, wald: float) -> float:
        """From Wald's χ² of the terms that are left out, on the scale that their own fit leaves.

        It is events · log(1 + χ² / (events − terms)), so an error in the pilot's scale largely
        cancels. As the need fades, it becomes χ² itself.
        """
        if not self.need:
            return wald
        size = self.events / self.need
        return size * math.log1p(wald / max(size - self.terms, 1))

    def steadied(self, covariance: Tensor, gram: Tensor) -> Tensor:
        """A sandwich with its own variances, but with the correlations of the design's gram⁻¹.

        Up to a horizon, all slopes share the error of the chance of an event by then. With its
        own correlations, the χ² of all of them together could not exceed the number of events.
        """
        if not self._early_need:
            return covariance
        steady = torch.linalg.pinv(gram, rtol=1e-12, hermitian=True)
        factor = (covariance.diagonal() / steady.diagonal().clamp_min(1e-300)).sqrt()
        return covariance.lerp(steady * factor * factor[:, None], self._early_need)
