"""What every fitted model keeps of its cohort. None of it grows with the number of rows."""

from dataclasses import dataclass, field
from typing import Any, NotRequired, TypedDict

from ..censoring._weights import Diagnostics
from ..curves._survival import CurveModel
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
    kind: NotRequired[str]
    """Other than Kaplan-Meier's: "Turnbull", or "Aalen-Johansen" for 1 − a cause's incidence."""


class Check(TypedDict):
    feature: str
    p_value: float
    gap: float | None
    """The largest difference between observed and predicted survival in a group, if it is known."""
    panel: Panel | None


Columns = dict[str, list[Any]]
"""The columns of an adjusted table, each with an entry for each arm."""


class ObservedArm(TypedDict):
    """An arm's Kaplan-Meier curve, with its band and numbers at risk at the plot's times."""

    size: float
    events: float
    steps: list[list[float]]
    """The curve's times, and its values from each on. It ends at the arm's last time."""
    lower: Numbers
    upper: Numbers
    at_risk: Numbers
    median: Numbers
    """With its 95% limits."""


class BaselineRow(TypedDict):
    """A number, or one value of a category or a flag."""

    feature: str
    level: str | None
    arms: list[Numbers]
    """For each arm, a number's quartiles; or the value's share and count."""
    imbalance: float | None
    """The largest standardised difference in means from the first arm."""


class Treatment(TypedDict):
    """A covariate's values, compared. Format 2 has only the keys that are required."""

    feature: str
    values: list[Any]
    horizon: float
    means: Columns
    """The restricted means up to the horizon."""
    times: list[float]
    curves: Columns
    """Survival at those times."""
    is_corrected: NotRequired[list[bool]]
    start: NotRequired[float]
    """With delayed entry, the results are for those who live to this time."""
    ends: NotRequired[list[float]]
    """Of each arm's follow-up."""
    survival: NotRequired[Columns]
    """At the horizon."""
    medians: NotRequired[Columns]
    """None where follow-up does not reach one."""
    earlier: NotRequired[dict[str, Any]]
    """If the horizon lies beyond follow-up: a ``horizon`` within it, with its ``means``."""
    observed: NotRequired[list[ObservedArm]]
    log_rank: NotRequired[dict[str, Any]]
    """``chi_square``, ``df``, ``p_value``, and whether it ``is_robust``."""
    baseline: NotRequired[list[BaselineRow]]


class Incidences(TypedDict):
    """A treatment's adjusted incidences of one cause."""

    feature: str
    values: list[Any]
    horizon: float
    incidence: Columns
    time_lost: Columns
    panel: Panel
    """Each arm as observed, with its adjusted curve as the prediction."""


class WithinFollowUp(TypedDict):
    """The fit of all the terms for min(T, horizon): a list for each level, with each term's."""

    horizon: float
    refit: list[Numbers]
    stderr: list[Numbers]
    degrees: NotRequired[list[Numbers]]
    """Of freedom, after a selection or pooling."""
    rows: int | None
    """If it is from a sample of the cohort, its size."""


class Tail(TypedDict):
    """For each level of a fit without a horizon."""

    shares: list[float]
    """Of its weight, beyond follow-up."""
    is_on_tail: list[bool]


class Conformal(TypedDict):
    """What lower bounds need of their calibration rows."""

    rows: int
    cap: float
    """No bound is later than this."""
    scores: list[float]
    """Ascending thresholds, a bounded number of them."""
    levels: list[float]
    """The share of subjects for whom each threshold's bound holds."""
    level_at_cap: float
    """That of the cap alone."""
    at_zero: NotRequired[float]
    """The share of subjects whose event was at time 0, which is below every bound."""
    cautions: list[str]


class InputSelection(TypedDict):
    """A network's path from all its inputs to none. The lists from ``stage`` on are by point."""

    candidates: list[str]
    left_at: list[int]
    """For each candidate, the first point from which it is out."""
    stage: list[int]
    lam: list[float]
    inputs: list[int]
    score: list[float]
    """The held-out rows' mean negative log likelihood, or the augmented loss's stand-in for it."""
    chosen: int


def left_at_each_point(selection: InputSelection) -> list[list[str]]:
    left: list[list[str]] = [[] for _ in selection["lam"]]
    for name, point in zip(selection["candidates"], selection["left_at"], strict=True):
        left[point].append(name)
    return left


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
    treatment: Treatment | None = None
    spans: dict[str, list[float]] = field(default_factory=dict)
    """The 2nd, 50th and 98th percentiles of each covariate that has a spline."""
    two_valued: list[int] = field(default_factory=list)
    """The terms that are flags, such as 0/1 or 1/2, which plots show for one unit."""
    follow_up_end: float | None = None
    """The last time at which enough were at risk. Format 2 lacks this field and those after it."""
    within: WithinFollowUp | None = None
    """If much of the fit rests on the model's tail."""
    uncompared: list[int] | None = None
    """The terms whose differences between levels have no interval."""
    has_bounds: bool = False
    """Whether events were interval-censored."""
    subjects: int | None = None
    """For start-stop rows, how many they are of."""
    incidences: Incidences | None = None
    limits: dict[str, list[float]] | None = None
    """For each number among the covariates, the values beyond which a prediction extrapolates."""
    fingerprint: str | None = None
    """Of the fitted rows' outcomes, in any order. Format 3 lacks this field and those after it."""
    marks: list[int] | None = None
    """Hashes of a few fitted rows, by which some of them are known among others."""
    conformal: Conformal | None = None
    selection: InputSelection | None = None
    has_strata: bool = False
    """Whether groups had their own censoring curves. Format 4 lacks it, and the fields after it."""
    tail: Tail | None = None
    typical: Numbers | None = None
    """The row that explanations are against, before any formula."""

    def end_of_follow_up(self) -> float:
        """An earlier format knows only where its plots end, at the 99th percentile of the times."""
        if self.follow_up_end is None:
            return self.risk_groups["times"][-1]
        return self.follow_up_end
