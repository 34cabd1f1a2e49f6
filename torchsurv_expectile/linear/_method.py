"""What a way of handling censoring decides. No other code asks which one it has."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar, cast

import torch
from torch import Tensor

from .._errors import InputError, counted
from .._tensors import CPU
from ..censoring._curves import CurveModel, ResidualModel
from ..censoring._imputation import residual_curve
from ..censoring._outcome import Outcome
from ..censoring._weights import Diagnostics, Weighting
from ..design._design import Design, check_width
from ..design._rows import Rows
from ..design._sample import SAMPLE_ROWS, Sample, sample_of
from ..design._terms import Terms
from .law._fit import law_on_prediction
from .solver._identify import Identified, identify
from .solver._solver import Refit, Solver

if TYPE_CHECKING:
    from ._options import Options

# With four events and no effect, a weighted fit's p is below 0.05 in about a sixth of samples.
LEAST_EVENTS = 5


class Method(ABC):
    """A way of handling censoring, applied to one training cohort."""

    title: ClassVar[str]
    score_name: ClassVar[str]
    """What a network's validation score is called."""
    scores_sets = False
    """Whether ``deviance`` depends only on which terms a point has."""
    takes_ridge = False
    check_width = staticmethod(check_width)
    """Refuses, before a table is read, more features than it could ever take."""
    is_flexible = True
    """Whether it lets effects differ between levels, and so is worth checking group by group."""

    def __init__(self, weighting: Weighting, observed: Outcome) -> None:
        self.weighting, self.observed = weighting, observed
        self.weighted = weighting.weigh(observed)
        self.outcome, self.diagnostics = self.weighted.outcome, self.weighted.diagnostics

    @classmethod
    def check(cls, options: "Options") -> None:
        """Refuse the options of a linear fit that it does not support."""
        given = {
            "spread": isinstance(options.spread, list),
            "ridge": options.ridge,
            "treatment": options.treatment is not None,
        }
        if name := next((name for name in given if given[name]), None):
            raise InputError(
                f"{name} needs censoring='model'; censoring={options.censoring!r} does not take it."
            )

    @classmethod
    def needs_only_sums(cls, options: "Options") -> bool:
        """Whether a linear fit can do without holding each row's outcome."""
        return False

    @classmethod
    def weight_facts(cls, diagnostics: Diagnostics) -> dict[str, str]:
        size, largest = diagnostics.effective_size, diagnostics.max_weight
        return {"Weights": f"effective sample size {size:,.1f}, largest {largest:.2f}"}

    def facts(self) -> dict[str, str]:
        """Lines for the head of a linear fit's summary."""
        return self.cohort_facts()

    def cohort_facts(self) -> dict[str, str]:
        facts = {"Censoring": self.title, **self.weight_facts(self.diagnostics)}
        observed = self.observed
        design = []
        if observed.counts is not None and observed.has_counts:
            design.append(f"case weights count the subjects in each of {len(observed):,} rows")
        elif observed.counts is not None:
            design.append("case weights are sampling or propensity weights, taken as known")
        if self.clusters:
            design.append(f"the rows fall into {counted(self.clusters, 'cluster')}")
        if observed.entry is not None:
            design.append(f"{counted(int((observed.entry > 0).sum()), 'row')} entered late")
        return facts | ({"Design": "; ".join(design)} if design else {})

    @cached_property
    def clusters(self) -> int:
        return 0 if self.observed.cluster is None else len(self.observed.cluster.unique())

    def notes(self) -> list[str]:
        return list(self.weighted.notes)

    def prepare(self, design: Design, terms: Terms, options: "Options") -> None:
        """Called once before the methods of a linear fit."""
        self.design, self.terms, self.options = design, terms, options
        self.penalised = torch.ones_like(design.constant)
        kept = terms.kept(cast(list[str | int], options.keep or []))
        if options.treatment is not None:
            kept += terms.involving(options.treatment, "treatment")
        self.penalised[kept] = False

    @cached_property
    def sample(self) -> Sample:
        """The rows that checks and plots use."""
        rows, width = self.design.rows, self.design.width
        whole = len(self.observed) <= SAMPLE_ROWS and len(self.observed) * width <= 2**24
        most = SAMPLE_ROWS if whole else min(max(2**19 // width, 4_000), SAMPLE_ROWS)
        return sample_of(rows, self.observed, most)

    def doubts(self) -> tuple[list[str], str | None]:
        """Notes on what the features say of its assumptions, and a method to be compared with."""
        return [], None

    @abstractmethod
    def solver(self, tau: float, *, rough: bool) -> Solver:
        """What minimises the linear loss at one level; ``rough`` is enough for a resample."""

    @property
    def ridge(self) -> Tensor | float:
        """The ridge on each slope, in both stages."""
        return 0.0

    def identify(self, gram: Tensor, used: Tensor) -> Identified:
        own = self.observed.weights is not None  # they may be 0 for some events
        events = int((self.weighted.weights > 0).sum()) if own else self.diagnostics.events
        return identify(gram, used, events, self.terms.names)

    @property
    def sample_size(self) -> float:
        """The number of observations that the BIC counts."""
        return self.outcome.effective_events

    def deviance(self, solver: Solver, pilot: Refit) -> Callable[[Tensor], float]:
        """What the BIC charges a point on the path, apart from the cost of its terms."""
        # Below this, a perfect fit's loss is rounding, which must not choose the model.
        floor, size = max(1e-13 * abs(solver.quadratic.constant), 1e-300), self.sample_size
        return lambda coef: size * math.log(max(solver.loss(coef), floor))

    @abstractmethod
    def fold_scorer(self, rows: Rows, held_out: Outcome, tau: float) -> Callable[[Tensor], float]:
        """The mean score of coefficients on held-out rows, by which cross-validation chooses λ."""

    def automatic_stderr(self) -> tuple[str | None, list[str]]:
        """What ``stderr="auto"`` stands for, with any note."""
        return "sandwich", []

    def sandwich(self, refits: Sequence[Refit]) -> tuple[Tensor, list[str]]:
        """The joint covariance of the refits' used coefficients, with any note."""
        raise NotImplementedError

    def can_measure(self, events: float, rows: float) -> bool:
        """Whether a group of subjects has enough in it for a standard error."""
        return events >= LEAST_EVENTS

    def linear_curves(self, central: Tensor, selected: Tensor) -> CurveModel:
        """From the coefficients at the central level, and the terms that any level selected."""
        return self.curve_model(self.design.predict(central), self.observed)

    def curve_model(self, central: Tensor, observed: Outcome) -> CurveModel:
        """From the cohort's predictions at the central level, which it overwrites."""
        horizon = self.weighting.horizon
        if horizon is not None and observed.censored_at(horizon).event.any():
            # Predictions of min(T, h) are squeezed together, so no one shift of them gives curves.
            return law_on_prediction(central, observed, horizon)
        residual = central.neg_().add_(observed.time.log())
        return ResidualModel(residual_curve(replace(observed, time=residual)).to(CPU))


def refuse_weight_options(name: str, weighting: Weighting, outcome: Outcome) -> None:
    shaped = weighting != Weighting(weighting.horizon)
    if shaped or outcome.weights is not None or outcome.strata is not None:
        raise InputError(
            "strata, weights, curve and max_weight shape the censoring weights, which "
            f"censoring={name!r} does not use. Remove them, or use censoring='ipcw'. Counts and "
            "sampling weights are case_weights."
        )


def refuse_columns(name: str, outcome: Outcome, *columns: str) -> None:
    for column in columns:
        if column in outcome.columns:
            raise InputError(
                f"censoring={name!r} does not support {column}. Only censoring='model' does."
            )
