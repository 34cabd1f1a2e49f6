"""One cohort made ready for a linear fit, whatever the method."""

import copy
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, cast

import torch
from torch import Tensor

from .._errors import InputError
from .._progress import progress
from ..censoring._follow_up import FollowUp
from ..censoring._outcome import Outcome, Tally
from ..censoring._weights import Weighting
from ..design._design import Design
from ..design._rows import Rows
from ..design._splits import folds
from ..design._terms import Terms
from ..options._fits import LinearOptions
from .solver._penalty import Group, groups_of


class Fold(NamedTuple):
    training: "Problem"
    rows: Rows
    """The rows that it holds out."""
    held_out: Outcome


class Problem:
    """A cohort with its scaling and options. Every process holds the outcome, or its tally."""

    def __init__(
        self,
        rows: Rows,
        outcome: Outcome,
        terms: Terms,
        options: LinearOptions,
        *,
        is_resample: bool = False,
    ) -> None:
        if rows.shard.total != len(outcome) and not isinstance(outcome, Tally):
            raise InputError(f"x has {rows.shard.total:,} rows, but time has {len(outcome):,}.")
        if terms.grouped and options.lam and not options.standardize:
            raise InputError("A formula's effects are always standardised: drop standardize=False.")
        self.terms = terms
        self.options = options
        self.size = rows.shard.total
        self.is_resample = is_resample
        self.observed = outcome.to(rows.device)
        self.follow_up = FollowUp(options.censoring_method, Weighting.of(options), self.observed)
        self.design = Design(
            rows.resident(), terms.names, centre=options.fit_intercept, counts=self.observed.counts
        )
        self.penalised = torch.ones_like(self.design.constant)
        """Shape (p,), false for the terms that ``keep`` and ``treatment`` spare."""
        self.penalised[self._spared_columns()] = False
        self.left_out = torch.zeros_like(self.penalised)
        """The terms that a shared selection holds at 0."""
        self.compared = torch.ones_like(self.penalised)
        """The terms whose effects are compared between levels."""

    @property
    def is_tallied(self) -> bool:
        """Whether nothing is kept for each row. Each block then brings its own outcome."""
        return isinstance(self.observed, Tally)

    def weighted_at(self, where: slice) -> tuple[Outcome, Tensor]:
        """The outcome up to the horizon, and the censoring weights, of the block just read."""
        follow_up, rows = self.follow_up, self.design.rows
        if not self.is_tallied:
            weights = rows.shard.local(follow_up.weighted.weights)[where]
            return rows.observed_at(where, follow_up.restricted), weights
        outcome = rows.observed_at(where, self.observed).restricted(follow_up.horizon)
        return outcome, follow_up.weights_of(outcome)

    def only(self, terms: Tensor) -> "Problem":
        """The same problem without a penalty, on the terms that the mask marks."""
        other = copy.copy(self)
        other.options = replace(self.options, lam=0.0, stability=False)
        # Every method holds a constant term at 0, so the others pass for constant.
        other.left_out, other.design = ~terms, copy.copy(self.design)
        other.design.constant = self.design.constant | ~terms
        return other

    def comparing(self, terms: Tensor) -> "Problem":
        other = copy.copy(self)
        other.compared = terms
        return other

    def at_level(self, tau: float) -> "Problem":
        other = copy.copy(self)
        other.options = replace(self.options, tau=tau, path=False)
        return other

    @property
    def candidates(self) -> list[list[int]]:
        """The sets of terms that a selection takes or leaves whole."""
        if self.groups is not None:
            return [group.columns for group in self.groups]
        return (self.penalised & ~self.design.constant).nonzero().tolist()

    @property
    def is_candidate(self) -> Tensor:
        """Shape (p,)."""
        marked = torch.zeros_like(self.penalised)
        marked[[j for group in self.candidates for j in group]] = True
        return marked

    def _spared_columns(self) -> list[int]:
        columns = self.terms.kept(cast(list[str | int], self.options.keep or []))
        if self.options.treatment is not None:
            columns += self.terms.involving(self.options.treatment, "treatment")
        return columns

    @property
    def paper_lam(self) -> float:
        """λ = n^0.4, on the scale of the loss as the case weights sum it."""
        return self.follow_up.diagnostics.rows**0.4 / self.observed.size_per_weight

    @cached_property
    def groups(self) -> list[Group] | None:
        """The effects that the lasso takes or leaves whole, or None if it takes single terms."""
        if not self.terms.grouped:
            return None
        weight = None if self.is_tallied else self.observed.row_weight
        return groups_of(self.design, weight, self.terms, self.penalised)

    def for_competing_event(self) -> "Problem":
        """The same problem for the competing event."""
        assert self.observed.competing is not None
        before = self.observed.censored_at(self.options.horizon).swapped()
        if not before.weighted(before.event).any():
            raise InputError("No row has a competing event within the fit's reach. Leave it out.")
        competitor = copy.copy(self)
        competitor.observed = self.observed.swapped()
        competitor.follow_up = FollowUp(
            self.options.censoring_method, self.follow_up.weighting, competitor.observed
        )
        return competitor

    def resampled(self, index: Tensor, outcome: Outcome) -> "Problem":
        """The same problem on other rows, with its own scaling and censoring curve."""
        rows = self.design.rows.select(index)
        options = replace(self.options, stderr=None, path=False)
        other = Problem(rows, outcome, self.terms, options, is_resample=True).comparing(
            self.compared
        )
        return other.only(~self.left_out) if self.left_out.any() else other

    def fold_of_rows(self, option: str) -> Tensor:
        """Shape (n,). ``option`` names what asks for the folds, in case there cannot be any."""
        count, outcome = self.options.cv_folds, self.follow_up.restricted
        fold = folds(outcome, count, self.options.seed)
        with_events = len(fold[outcome.event].unique())
        if with_events < count:
            raise InputError(
                f"{option} needs an event in each of cv_folds={count} folds, but there are "
                f"{with_events}. Use fewer folds, or do without it."
            )
        return fold

    def folds(self, option: str) -> Iterator[Fold]:
        fold = self.fold_of_rows(option)
        for k in progress(range(self.options.cv_folds), "Cross-validation"):
            training = (fold != k).nonzero()[:, 0]
            held_out = (fold == k).nonzero()[:, 0]
            yield Fold(
                self.resampled(training, self.observed[training]),
                self.design.rows.select(held_out),
                self.observed[held_out],
            )
