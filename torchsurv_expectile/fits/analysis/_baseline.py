"""The features of each arm's subjects, side by side."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ...censoring._outcome import Outcome
from ...censoring._split import weighted_quantiles
from ...design._terms import Effect
from .._record import BaselineRow
from ._panels import plain

_MOST_LEVELS = 12


class Baseline:
    def __init__(self, outcome: Outcome, codes: Tensor, arms: int, *, with_counts: bool) -> None:
        """``codes`` are the rows' arms. Samples and sampling weights give no counts."""
        is_in_arm = codes == torch.arange(arms, device=codes.device)[:, None]
        self._mass = outcome.mass * is_in_arm
        """Shape (arms, n)."""
        self._shares = self._mass / self._mass.sum(1, keepdim=True)
        self._rows = [mass.nonzero()[:, 0] for mass in self._mass]
        self._with_counts = with_counts

    def rows(self, features: Tensor, effects: Sequence[Effect]) -> list[BaselineRow]:
        """``features`` are as they are before any formula."""
        rows = []
        for effect in effects:
            columns = features[:, effect.columns.start : effect.columns.stop]
            if effect.levels is None:
                rows.append(self._number(effect.name, columns[:, 0].contiguous()))
                continue
            flags = torch.column_stack([1 - columns.sum(1), columns])
            commonest = (self._mass.sum(0) @ flags).argsort(descending=True, stable=True)
            for k in sorted(commonest[:_MOST_LEVELS].tolist()):
                rows.append(self._flag(effect.name, effect.levels[k], flags[:, k]))
        return rows

    def _number(self, name: str, values: Tensor) -> BaselineRow:
        low, high = values.aminmax()
        if ((values == low) | (values == high)).all():
            return self._flag(name, f"{float(high):g}", (values == high).double())
        quartiles = values.new_full((len(self._rows), 3), torch.nan)
        for arm, rows in enumerate(self._rows):
            if len(rows):
                mass = self._mass[arm, rows]
                quartiles[arm] = weighted_quantiles(values[rows], mass, [0.25, 0.5, 0.75])
        arms = plain(quartiles, digits=12)
        return BaselineRow(feature=name, level=None, arms=arms, imbalance=self._imbalance(values))

    def _flag(self, name: str, level: str, flags: Tensor) -> BaselineRow:
        counts = self._mass @ flags
        if not self._with_counts:
            counts.fill_(torch.nan)
        arms = plain(torch.column_stack([self._shares @ flags, counts]))
        return BaselineRow(feature=name, level=level, arms=arms, imbalance=self._imbalance(flags))

    def _imbalance(self, values: Tensor) -> float | None:
        """The largest |meanₐ − mean₀| / √((varₐ + var₀) / 2)."""
        centred = values - values.mean()
        means = self._shares @ centred
        variances = (self._shares @ centred.square() - means.square()).clamp_min(0)
        differences = (means - means[0]).abs() / ((variances + variances[0]) / 2).sqrt()
        return plain(differences.nan_to_num(0, torch.inf).max())
