"""What every fitted model keeps of its cohort. None of it grows with the number of rows."""

from dataclasses import dataclass, field
from typing import Any, TypedDict

from ..censoring._curves import CurveModel
from ..censoring._weights import Diagnostics
from ..data._schema import Origin

Numbers = list[float | None]
"""None stands for NaN, which JSON lacks."""


class GroupCurves(TypedDict):
    label: str
    size: float
    observed: Numbers
    predicted: Numbers
    lower: Numbers | None
    upper: Numbers | None
    at_risk: Numbers | None


class Panel(TypedDict):
    times: list[float]
    groups: list[GroupCurves]


class Check(TypedDict):
    feature: str
    p_value: float
    gap: float
    """The largest difference between observed and predicted survival in a group."""
    panel: Panel | None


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
