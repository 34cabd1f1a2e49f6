"""The values of ``censoring``: what each is called and takes, and a cohort's follow-up under it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from .._errors import check_choice, counted
from .._support import require_supported
from ..censoring._outcome import Outcome
from ..censoring._weights import Diagnostics, Weighting
from ..design._design import check_wide_width, check_width

Censoring = Literal["ipcw", "impute", "model"]


@dataclass(frozen=True)
class Handling:
    """What is true of a way of handling censoring before any cohort is seen."""

    name: Censoring
    title: str
    score_name: str
    """What a network's validation score is called."""
    uses_weights: bool = False
    fits_law: bool = False
    """Only a law takes a spread, a ridge, a treatment and very many features."""
    compares_levels: bool = True
    """Whether it lets effects differ between levels, and so is worth checking group by group."""

    def check_width(self, width: int) -> None:
        """Refuse, before a table is read, more features than it could ever take."""
        if self.fits_law:
            check_wide_width(width)
        else:
            check_width(width)

    def check_cohort(self, weighting: Weighting, outcome: Outcome) -> None:
        usual = Weighting()
        shapes = {
            name: getattr(weighting, name) != getattr(usual, name)
            for name in ("curve", "max_weight")
        }
        require_supported({f"censoring={self.name!r}": True} | outcome.traits | shapes)

    def facts(self, diagnostics: Diagnostics) -> dict[str, str]:
        """Lines for the head of a summary."""
        if self.fits_law:
            return {"Censoring": self.title}
        size, largest = diagnostics.effective_size, diagnostics.max_weight
        weights = f"effective sample size {size:,.1f}, largest {largest:.2f}"
        if not self.uses_weights:
            weights += " (not used by imputation)"
        return {"Censoring": self.title, "Weights": weights}


_HANDLINGS = {
    "ipcw": Handling(
        "ipcw",
        title="inverse-probability weights",
        score_name="expectile",
        uses_weights=True,
    ),
    "impute": Handling(
        "impute",
        title="Buckley-James imputation",
        score_name="Gehan",
        compares_levels=False,
    ),
    "model": Handling(
        "model", title="completed from a fitted law", score_name="likelihood", fits_law=True
    ),
}


def handling_named(censoring: str) -> Handling:
    check_choice("censoring", censoring, [*_HANDLINGS])
    return _HANDLINGS[censoring]


class FollowUp:
    """A training cohort's outcome with its censoring weights, for linear fits and networks."""

    def __init__(self, handling: Handling, weighting: Weighting, observed: Outcome) -> None:
        handling.check_cohort(weighting, observed)
        self.handling = handling
        self.weighting = weighting
        self.horizon: float | None = weighting.horizon
        self.observed = observed
        self.weighted = weighting.weigh(observed)
        self.restricted = self.weighted.outcome
        """The outcome for min(T, horizon), in which reaching the horizon is an event."""
        self.diagnostics = self.weighted.diagnostics

    @cached_property
    def clusters(self) -> int:
        """Their number, or 0 if the rows are independent."""
        return 0 if self.observed.cluster is None else len(self.observed.cluster.unique())

    def cautions(self) -> list[str]:
        """If it cannot bear a weighted fit."""
        return self.weighted.follow_up_cautions(
            self.horizon, "set censoring to 'model' or 'impute'"
        )

    def facts(self) -> dict[str, str]:
        """Lines for the head of a summary: the censoring, and the study's design."""
        observed = self.observed
        facts = self.handling.facts(self.diagnostics)
        if observed.weights is not None:
            facts["Censoring"] = "your own weights"
        design = []
        if observed.counts is not None and observed.has_counts:
            design.append(f"case weights count the subjects in each of {len(observed):,} rows")
        elif observed.counts is not None:
            design.append("case weights are sampling or propensity weights, taken as known")
        if self.clusters:
            design.append(f"the rows fall into {counted(self.clusters, 'cluster')}")
        if observed.entry is not None:
            design.append(f"{counted(int((observed.entry > 0).sum()), 'row')} entered late")
        if observed.upper is not None and observed.lower is not None:
            between = int((observed.upper > observed.lower).sum())
            design.append(f"in {counted(between, 'row')} the event is known only between two times")
        if design:
            facts["Design"] = "; ".join(design)
        return facts
