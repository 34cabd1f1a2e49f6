"""What every fitted model keeps of its cohort. None of it grows with the number of rows."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ..censoring._curves import CurveModel, Curves
from ..censoring._outcome import Outcome
from ..censoring._weights import Diagnostics
from ..data._schema import Origin
from ..linear._comparison import concordance
from ..linear._method import Method
from .analysis._checks import Check
from .analysis._panels import Panel, risk_panel


@dataclass
class Record:
    options: dict[str, Any]
    origin: Origin
    diagnostics: Diagnostics
    events: int
    """As observed: unlike in ``diagnostics``, reaching a horizon does not count."""
    notes: list[str]
    facts: dict[str, str]
    """Lines for the head of the summary."""
    concordance: float | None
    """On the fitted rows, or on a sample of a large cohort."""
    curve_model: CurveModel
    risk_groups: Panel
    checks: list[Check] = field(default_factory=list)
    performance: dict[str, Any] | None = None
    """From cross-validation: its scores, and the groups of its calibration."""
    validation: dict[str, float | None] | None = None
    treatment: dict[str, Any] | None = None
    """A feature's values, with their adjusted curves and restricted means."""
    spans: dict[str, list[float]] = field(default_factory=dict)
    """The 2nd, 50th and 98th percentiles of each feature that has a spline."""
    two_valued: list[int] = field(default_factory=list)
    """The terms that are flags, such as 0/1 or 1/2, which plots show for one unit."""

    @classmethod
    def of(
        cls,
        options: dict[str, Any],
        origin: Origin,
        method: Method,
        facts: dict[str, str],
        notes: list[str],
        model: CurveModel,
        central: Tensor,
        curves: Curves,
        outcome: Outcome,
    ) -> "Record":
        """The last three are a sample's: its prediction at the central level, and so on."""
        groups, score = risk_panel(central, curves, outcome), concordance(central, outcome)
        events = method.observed.events
        return cls(options, origin, method.diagnostics, events, notes, facts, score, model, groups)
