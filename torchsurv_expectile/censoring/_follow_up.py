"""A training cohort's follow-up: its censoring weights, and what a summary says of it."""

from collections.abc import Callable
from functools import cached_property

from torch import Tensor

from .._errors import counted
from .._support import require_supported
from ._methods import CensoringMethod
from ._outcome import Outcome
from ._weights import Diagnostics, Weighting


def censoring_facts(method: CensoringMethod, diagnostics: Diagnostics) -> dict[str, str]:
    """Lines for the head of a summary: how censoring was handled, and with what weights."""
    if method.is_parametric or method.is_augmented:
        return {"Censoring": method.title}
    size, largest = diagnostics.effective_size, diagnostics.max_weight
    weights = f"effective sample size {size:,.1f}, largest {largest:.2f}"
    if not method.uses_weights:
        weights += " (not used by imputation)"
    return {"Censoring": method.title, "Weights": weights}


class FollowUp:
    """A training cohort's outcome with its censoring weights, for linear fits and networks."""

    def __init__(self, method: CensoringMethod, weighting: Weighting, observed: Outcome) -> None:
        usual = Weighting()
        shapes = {
            name: getattr(weighting, name) != getattr(usual, name)
            for name in ("curve", "max_weight")
        }
        require_supported({f"censoring={method.name!r}": True} | observed.traits | shapes)
        self.method = method
        self.weighting = weighting
        self.horizon: float | None = weighting.horizon
        self.observed = observed
        self.weighted = weighting.weigh(observed)
        self.restricted = self.weighted.outcome
        """The outcome for min(T, horizon), in which reaching the horizon is an event."""
        self.diagnostics = self.weighted.diagnostics

    @cached_property
    def weights_of(self) -> Callable[[Outcome], Tensor]:
        """The weights of any of the cohort's rows, from their outcome up to the horizon."""
        return self.weighting.lookup(self.weighted)

    @cached_property
    def events_before_horizon(self) -> int:
        return self.observed.censored_at(self.horizon).events

    @cached_property
    def clusters(self) -> int:
        """The number of clusters, or 0 if the rows are independent."""
        return 0 if self.observed.cluster is None else len(self.observed.cluster.unique())

    def cautions(self) -> list[str]:
        """Cautions for a follow-up that is too short for the weights."""
        return self.weighted.follow_up_cautions(
            self.horizon, "set censoring to 'aipcw', 'model' or 'impute'"
        )

    def facts(self) -> dict[str, str]:
        """Lines for the head of a summary: the censoring, and the study's design."""
        observed = self.observed
        facts = censoring_facts(self.method, self.diagnostics)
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
            design.append(
                f"{counted(int((observed.entry > 0).sum()), 'row')} entered late (left truncation)"
            )
        if observed.upper is not None and observed.lower is not None:
            between = int((observed.upper > observed.lower).sum())
            design.append(f"in {counted(between, 'row')} the event is interval-censored")
        if design:
            facts["Design"] = "; ".join(design)
        return facts
