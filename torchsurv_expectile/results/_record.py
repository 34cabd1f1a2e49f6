"""What every fitted model keeps of its cohort. None of it grows with the number of rows."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._tensors import CPU, exact
from ..censoring._curves import Curves, ResidualModel
from ..censoring._kaplan_meier import kaplan_meier
from ..censoring._outcome import Outcome
from ..censoring._split import quantile_groups
from ..censoring._weights import Diagnostics
from ..data._schema import Origin
from ..methods._method import Method

_GROUP_ROWS = 20_000
_GROUP_TIMES = 120


def _spaced(outcome: Outcome) -> slice:
    return slice(None, None, -(-len(outcome) // _GROUP_ROWS))


class RiskGroups(NamedTuple):
    """Observed and predicted survival of groups, from the shortest predictions to the longest."""

    times: Tensor
    observed: Tensor
    predicted: Tensor
    sizes: Tensor

    @classmethod
    def of(cls, central: Tensor, curves: Curves, outcome: Outcome) -> "RiskGroups":
        """Thirds of a cohort, or of evenly spaced rows of a large one."""
        spaced = _spaced(outcome)
        curves, outcome = curves[spaced], outcome[spaced]
        # A few very late times would squeeze the rest of the plot.
        end = outcome.time.quantile(0.99).item()
        times = torch.linspace(0, end, _GROUP_TIMES, dtype=torch.float64, device=central.device)
        observed, predicted, groups = [], [], quantile_groups(central[spaced], 3)
        for rows in groups:
            group = outcome[rows]
            curve = kaplan_meier(group).at(times)
            observed.append(curve.masked_fill_((times > group.time.max()) & (curve > 0), torch.nan))
            predicted.append(curves[rows[:: -(-len(rows) // 500)]].at(times).mean(0))
        sizes = times.new_tensor([len(rows) for rows in groups])
        parts = times, torch.stack(observed), torch.stack(predicted), sizes
        return cls(*(part.to(CPU) for part in parts))


@dataclass(frozen=True)
class Record:
    options: dict[str, Any]
    origin: Origin
    diagnostics: Diagnostics
    events: int
    """As observed: unlike in ``diagnostics``, reaching a horizon does not count."""
    notes: list[str]
    curve_model: ResidualModel
    groups: RiskGroups

    @classmethod
    def of(
        cls,
        options: dict[str, Any],
        origin: Origin,
        method: Method,
        notes: list[str],
        central: Tensor,
        outcome: Outcome,
    ) -> "Record":
        """``central`` is the prediction at the central level for each row. It is overwritten."""
        central, spaced = exact(central, outcome.time.device), _spaced(outcome)
        sample = central[spaced].clone()
        model = method.curve_model(central, outcome)
        groups = RiskGroups.of(sample, model.curves(None, sample), outcome[spaced])
        events = int(outcome.event.sum())
        return cls(options, origin, method.diagnostics, events, notes, model, groups)
