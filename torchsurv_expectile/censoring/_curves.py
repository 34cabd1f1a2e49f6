"""Survival curves of subjects, and the model that gives them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ._kaplan_meier import StepCurve


@dataclass(frozen=True)
class Curves:
    """Each subject's law: log T = location + ε, where ε has the survival curve ``errors``."""

    errors: StepCurve
    location: Tensor

    def __getitem__(self, rows: Tensor | slice) -> "Curves":
        return replace(self, location=self.location[rows])

    def at(self, times: Tensor) -> Tensor:
        """Shape (n, T), the probabilities of surviving beyond ``times``."""
        location = self.location[:, None]
        survival = self.errors.to(location.device).at(times.to(location.device).log() - location)
        return survival.masked_fill_(location.isnan(), torch.nan)

    def quantile(self, shares: Sequence[float]) -> Tensor:
        """Shape (n, m), the times by which these shares have had the event."""
        errors = self.errors.to(self.location.device).quantile(self.location.new_tensor(shares))
        return (self.location[:, None] + errors).exp()

    def interval(self, probability: float) -> Tensor:
        tail = (1 - probability) / 2
        return self.quantile([tail, 1 - tail])


class ResidualModel(NamedTuple):
    """One error law for everyone, shifted by the prediction at the central level."""

    residuals: StepCurve

    def curves(self, x: Any, central: Tensor) -> Curves:
        return Curves(self.residuals, central)
