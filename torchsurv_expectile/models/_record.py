"""What every fitted model keeps of its cohort. None of it grows with the number of rows."""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .._tensors import CPU, exact
from ..censoring._imputation import residual_curve
from ..censoring._kaplan_meier import StepCurve, kaplan_meier
from ..censoring._outcome import Outcome
from ..censoring._split import quantile_groups
from ..censoring._weights import Diagnostics
from ..data._schema import Origin

_GROUP_ROWS = 20_000
_GROUP_TIMES = 120

Stored = tuple[dict[str, Any], dict[str, Tensor]]
"""A model as JSON values and named tensors."""


def _spaced(outcome: Outcome) -> slice:
    return slice(None, None, -(-len(outcome) // _GROUP_ROWS))


class RiskGroups(NamedTuple):
    """Observed and predicted survival of groups, from the shortest predictions to the longest."""

    times: Tensor
    observed: Tensor
    predicted: Tensor
    sizes: Tensor

    @classmethod
    def of(cls, log_time: Tensor, outcome: Outcome, residuals: StepCurve) -> "RiskGroups":
        """Thirds of a cohort, or of evenly spaced rows of a large one."""
        spaced = _spaced(outcome)
        log_time, outcome = log_time[spaced].cpu(), outcome[spaced].to(CPU)
        # A few very late times would squeeze the rest of the plot.
        end = outcome.time.quantile(0.99).item()
        times = torch.linspace(0, end, _GROUP_TIMES, dtype=torch.float64, device=CPU)
        observed, predicted, groups = [], [], quantile_groups(log_time, 3)
        for rows in groups:
            event, time = outcome.event[rows], outcome.time[rows]
            curve = kaplan_meier(event, time).at(times)
            observed.append(curve.masked_fill_((times > time.max()) & (curve > 0), torch.nan))
            typical = log_time[rows[:: -(-len(rows) // 500)]]
            predicted.append(residuals.at(times.log() - typical[:, None]).mean(0))
        sizes = times.new_tensor([len(rows) for rows in groups])
        return cls(times, torch.stack(observed), torch.stack(predicted), sizes)


@dataclass(frozen=True)
class Record:
    options: dict[str, Any]
    origin: Origin
    diagnostics: Diagnostics
    events: int
    """As observed: unlike in ``diagnostics``, reaching a horizon does not count."""
    notes: list[str]
    residuals: StepCurve
    groups: RiskGroups

    @classmethod
    def of(
        cls,
        options: dict[str, Any],
        origin: Origin,
        diagnostics: Diagnostics,
        notes: list[str],
        log_time: Tensor,
        outcome: Outcome,
    ) -> "Record":
        """``log_time`` is the prediction at the central level for each row. It is overwritten."""
        log_time, spaced = exact(log_time, outcome.time.device), _spaced(outcome)
        sample = log_time[spaced].clone()
        residuals = residual_curve(outcome.event, log_time.neg_().add_(outcome.time.log())).to(CPU)
        groups = RiskGroups.of(sample, outcome[spaced], residuals)
        return cls(options, origin, diagnostics, int(outcome.event.sum()), notes, residuals, groups)

    def stored(self) -> Stored:
        values = {
            "options": self.options,
            "origin": asdict(self.origin),
            "diagnostics": asdict(self.diagnostics),
            "events": self.events,
            "notes": self.notes,
        }
        tensors = prefixed("residuals", self.residuals._asdict())
        return values, tensors | prefixed("groups", self.groups._asdict())

    @classmethod
    def restored(cls, values: dict[str, Any], tensors: dict[str, Tensor]) -> "Record":
        residuals = StepCurve(**under("residuals", tensors))
        if residuals.knots.ndim != 1 or residuals.knots.shape != residuals.values.shape:
            raise ValueError("the residual curve's knots and values differ in shape")
        return cls(
            values["options"],
            Origin.restored(values["origin"]),
            Diagnostics(**values["diagnostics"]),
            values["events"],
            values["notes"],
            residuals,
            RiskGroups(**under("groups", tensors)),
        )


def prefixed(prefix: str, tensors: dict[str, Any]) -> dict[str, Tensor]:
    return {f"{prefix}.{name}": t for name, t in tensors.items() if isinstance(t, Tensor)}


def under(prefix: str, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
    start = prefix + "."
    return {name.removeprefix(start): t for name, t in tensors.items() if name.startswith(start)}
