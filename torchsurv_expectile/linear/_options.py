"""The options of a linear fit, checked once for every route, and what ``censoring`` implies."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any, Literal, get_args

from .._errors import InputError, check_choice, check_count, check_number, counted
from .._support import OTHER_LAM, require_supported
from ..censoring._expectile import check_levels
from ..censoring._outcome import Outcome
from ..censoring._weights import Curve, Diagnostics, Weighting
from ..design._design import check_wide_width, check_width

Censoring = Literal["ipcw", "impute", "model"]
LamRule = Literal["bic", "aic", "cv", "paper"]
Stderr = Literal["auto", "sandwich", "bootstrap", "jackknife"]
Names = list[str | int] | str | int
Spread = Literal["auto"] | Names | None
Ridge = float | Literal["auto"]


@dataclass(frozen=True)
class Handling:
    """What is true of a way of handling censoring before any cohort is seen."""

    name: Censoring
    title: str
    score_name: str
    """What a network's validation score is called."""
    uses_weights: bool = False
    is_parametric: bool = False
    """Only the parametric one takes ``spread``, a ridge, a treatment and very many covariates."""
    compares_levels: bool = True
    """Whether it lets effects differ between levels, and so is worth checking group by group."""

    def check_width(self, width: int) -> None:
        """Refuse, before a table is read, more covariates than it could ever take."""
        if self.is_parametric:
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
        if self.is_parametric:
            return {"Censoring": self.title}
        size, largest = diagnostics.effective_size, diagnostics.max_weight
        weights = f"effective sample size {size:,.1f}, largest {largest:.2f}"
        if not self.uses_weights:
            weights += " (not used by imputation)"
        return {"Censoring": self.title, "Weights": weights}


_HANDLINGS = {
    "ipcw": Handling(
        "ipcw",
        title="inverse probability of censoring weights (IPCW)",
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
        "model",
        title="expected loss under a parametric AFT model",
        score_name="likelihood",
        is_parametric=True,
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
    def events_before_horizon(self) -> int:
        return self.observed.censored_at(self.horizon).events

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
            design.append(
                f"{counted(int((observed.entry > 0).sum()), 'row')} entered late (left truncation)"
            )
        if observed.upper is not None and observed.lower is not None:
            between = int((observed.upper > observed.lower).sum())
            design.append(f"in {counted(between, 'row')} the event is interval-censored")
        if design:
            facts["Design"] = "; ".join(design)
        return facts


def check_names(option: str, given: Any) -> list[str | int]:
    given = given.tolist() if hasattr(given, "tolist") else given
    names = list(given) if isinstance(given, list | tuple | range) else [given]
    names = [name.item() if hasattr(name, "item") else name for name in names]
    if not all(isinstance(name, str) or type(name) is int for name in names):
        raise InputError(f"{option} must hold covariates' names or positions; got {given!r:.80}.")
    return names


@dataclass
class Options:
    """See ``fit_linear``. A test holds the public signatures to these fields."""

    tau: float | Sequence[float]
    lam: float | LamRule
    gamma: float
    fit_intercept: bool
    standardize: bool
    censoring: Censoring
    horizon: Any
    """A time or None. It may be "auto" until ``up_to`` has made that a time."""
    curve: Curve
    max_weight: float | None
    stderr: Stderr | None
    n_resamples: int
    cv_folds: int
    seed: int
    path: bool
    spread: Spread
    ridge: Ridge
    keep: Names | None
    treatment: str | None
    treatment_horizon: float | None
    cross_validate: bool
    share_selection: bool = False  # a pickle from an earlier release lacks these two
    stability: bool = False
    levels: tuple[float, ...] = field(init=False)
    several: bool = field(init=False)
    weighting: Weighting = field(init=False)

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        """From a function's arguments of the same names."""
        return cls(**{f.name: arguments[f.name] for f in fields(cls) if f.init})

    def given(self) -> dict[str, Any]:
        """The options as plain values."""
        return {f.name: getattr(self, f.name) for f in fields(self) if f.init}

    def up_to(self, horizon: float | None) -> "Options":
        """With the horizon that the data settled, if they did."""
        return self if horizon is None else replace(self, horizon=horizon)

    @property
    def handling(self) -> Handling:
        return handling_named(self.censoring)

    @property
    def shares_selection(self) -> bool:
        """Whether there are several levels, and a selection for them to share."""
        return self.share_selection and len(self.levels) > 1 and self.lam != 0

    @property
    def needs_only_sums(self) -> bool:
        """Whether the fit can do without holding each row's outcome."""
        resamples = self.stderr in ("bootstrap", "jackknife") or self.lam == "cv"
        return self.handling.is_parametric and not (
            resamples or self.cross_validate or self.stability
        )

    def __post_init__(self) -> None:
        """Check each option, and bring it to its plain form."""
        self.levels, self.several = check_levels(self.tau)
        self.tau = list(self.levels) if self.several else self.levels[0]
        if not isinstance(self.lam, str):
            self.lam = check_number("lam", self.lam, or_equal=True)
        elif self.lam not in get_args(LamRule):
            raise InputError(
                f"lam must be 'bic', 'cv', 'paper', 'aic' or a number; got {self.lam!r}."
            )
        self.gamma = check_number("gamma", self.gamma)
        self.fit_intercept = bool(self.fit_intercept)
        self.standardize = bool(self.standardize)
        self.path = bool(self.path)
        handling_named(self.censoring)
        self.weighting = Weighting(self.horizon, self.curve, self.max_weight)
        self.horizon, self.max_weight = self.weighting.horizon, self.weighting.max_weight
        check_choice("stderr", self.stderr, (*get_args(Stderr), None))
        self.n_resamples = check_count("n_resamples", self.n_resamples, 2)
        self.cv_folds = check_count("cv_folds", self.cv_folds, 2)
        self.seed = check_count("seed", self.seed, 0)
        if self.spread is not None and not (isinstance(self.spread, str) and self.spread == "auto"):
            self.spread = check_names("spread", self.spread)
        if isinstance(self.ridge, str):
            check_choice("ridge", self.ridge, ["auto"])
        else:
            self.ridge = check_number("ridge", self.ridge, or_equal=True)
        self.keep = None if self.keep is None else check_names("keep", self.keep)
        self.cross_validate = bool(self.cross_validate)
        self.share_selection, self.stability = bool(self.share_selection), bool(self.stability)
        self._check_treatment()
        require_supported(self.traits)

    @property
    def traits(self) -> dict[str, object]:
        """For ``require_supported``."""
        return {
            f"censoring={self.censoring!r}": True,
            f"stderr={self.stderr!r}": True,
            "spread": isinstance(self.spread, list),
            "ridge": self.ridge,
            "treatment": self.treatment is not None,
            "cross_validate": self.cross_validate,
            "share_selection": self.shares_selection,
            "stability": self.stability,
            "lam=0": self.lam == 0,
            OTHER_LAM: self.lam not in (0, "bic", "aic"),
        }

    def _check_treatment(self) -> None:
        if not isinstance(self.treatment, str | None):
            raise InputError(
                f"treatment must be the name of a covariate; got {self.treatment!r:.40}."
            )
        if self.treatment_horizon is not None:
            self.treatment_horizon = check_number("treatment_horizon", self.treatment_horizon)
            end = math.inf if self.horizon in (None, "auto") else self.horizon
            if self.treatment is None or self.treatment_horizon > end:
                shown = f" of {end:g}" if end < math.inf else ""
                raise InputError(
                    f"treatment_horizon needs a treatment, and cannot pass the horizon{shown}."
                )
