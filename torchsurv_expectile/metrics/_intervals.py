"""Standard errors of any score that is a smooth function of the rows' case weights.

The derivative in a row's weight is that row's influence, also through the censoring curve. The
squares of those, summed within clusters first, add up to the variance.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Literal, NamedTuple

import torch
from torch import Tensor

from .._intervals import half_widths
from ..censoring._outcome import Outcome

Scale = Literal["logit", "log", "plain"]


class Score(NamedTuple):
    estimate: Tensor
    influence: Tensor
    """Shape (units,): of each independent row or cluster."""

    @classmethod
    def of(cls, score: Callable[[Outcome], Tensor], outcome: Outcome) -> "Score":
        with torch.inference_mode(False), torch.enable_grad():
            mass = outcome.mass.clone().requires_grad_()
            estimate = score(replace(outcome.map(torch.clone), case_weights=mass))
            slopes = torch.full_like(outcome.time, torch.nan)
            if estimate.isfinite():
                (slopes,) = torch.autograd.grad(estimate, mass)
        return cls(estimate.detach(), outcome.unit_sums(slopes[:, None])[:, 0])

    def less(self, other: "Score") -> "Score":
        return Score(self.estimate - other.estimate, self.influence - other.influence)

    def limits(self, scale: Scale, confidence: float) -> dict[str, float]:
        """``estimate``, ``stderr``, ``lower`` and ``upper``. The limits are even on that scale."""
        value, stderr = self.estimate.cpu(), self.influence.norm().cpu()
        margins = half_widths(stderr, None, confidence) * value.new_tensor([-1, 1])
        ends = value + margins
        if scale == "logit" and 0 < value < 1:
            ends = (value.logit() + margins / (value * (1 - value))).sigmoid()
        if scale == "log" and value > 0:
            ends = value * (margins / value).exp()
        if stderr < 1e-12:  # as for a perfect ranking of a few rows, which proves nothing
            stderr, ends = stderr * torch.nan, ends * torch.nan
        lower, upper = ends.tolist()
        return {"estimate": float(value), "stderr": float(stderr), "lower": lower, "upper": upper}
