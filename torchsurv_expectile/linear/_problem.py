"""One cohort made ready for the solver, and the paper's two stages on it at one level."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from .._errors import InputError, listing
from .._progress import progress
from ..censoring._outcome import Outcome
from ..censoring._split import folds
from ..censoring._tally import Tally
from ..design._design import Design, check_wide_width, check_width
from ..design._layout import SLOPES, joined
from ..design._rows import Rows
from ..design._terms import Terms
from ..nn._penalty import adaptive_strength
from ._options import Options
from .solver._group_penalty import Group, GroupPenalty, groups_of
from .solver._identify import Identified, constant_among_events
from .solver._penalty import Penalty
from .wide._method import WideModel, suits_wide


class Problem:
    """A cohort with its scaling and method. Every process holds the outcome, or its tally."""

    def __init__(
        self,
        rows: Rows,
        outcome: Outcome,
        terms: Terms,
        options: Options,
        is_wide: bool | None = None,
    ) -> None:
        self.is_wide = suits_wide(outcome, terms, options) if is_wide is None else is_wide
        (check_wide_width if self.is_wide else check_width)(rows.width)
        if rows.shard.total != len(outcome) and not isinstance(outcome, Tally):
            raise InputError(f"x has {rows.shard.total:,} rows, but time has {len(outcome):,}.")
        self.terms, self.options, self.size = terms, options, rows.shard.total
        if terms.grouped and options.lam and not options.standardize:
            raise InputError("A formula's effects are always standardised: drop standardize=False.")
        outcome = outcome.to(rows.device)
        self.method = (WideModel if self.is_wide else options.method)(options.weighting, outcome)
        self.design = Design(rows, terms.names, centre=options.fit_intercept, counts=outcome.counts)
        self.method.prepare(self.design, terms, options)
        self.is_resample = False

    def resampled(self, index: Tensor, outcome: Outcome) -> "Problem":
        """The same problem on other rows, with its own scaling and censoring curve or law."""
        rows = self.design.rows.select(index)
        options = replace(self.options, stderr=None, path=False)
        problem = Problem(rows, outcome, self.terms, options, self.is_wide)
        problem.is_resample = True
        return problem

    @property
    def paper_lam(self) -> float:
        return self.method.diagnostics.rows**0.4 / self.method.observed.worth

    def fold_of_rows(self, option: str) -> Tensor:
        count, method = self.options.cv_folds, self.method
        fold = folds(method.outcome, count, self.options.seed)
        if (found := len(fold[method.outcome.event].unique())) < count:
            raise InputError(
                f"{option} needs an event in each of cv_folds={count} folds, but there are "
                f"{found}. Use fewer folds, or do without it."
            )
        return fold

    def folds(self, option: str) -> Iterator[tuple["Problem", Rows, Outcome]]:
        """Each fold's training problem, with the rows that it holds out and their outcome."""
        fold, method = self.fold_of_rows(option), self.method
        for k in progress(range(self.options.cv_folds), "Cross-validation"):
            training, held_out = (fold != k).nonzero()[:, 0], (fold == k).nonzero()[:, 0]
            rows, observed = self.design.rows.select(held_out), method.observed
            yield self.resampled(training, observed[training]), rows, observed[held_out]

    @cached_property
    def groups(self) -> list[Group] | None:
        """The effects that the lasso takes or leaves whole, or None if it takes single terms."""
        if not self.terms.grouped:
            return None
        return groups_of(self.design, self.method.observed.mass, self.terms, self.method.penalised)


class Stages:
    """The pilot and the adaptive lasso, at one expectile level."""

    def __init__(self, problem: Problem, tau: float) -> None:
        self.problem, self.tau = problem, tau
        design, options = problem.design, problem.options
        self.solver = problem.method.solver(tau, rough=problem.is_resample)
        gram = self.solver.quadratic.gram
        if options.fit_intercept or options.standardize:
            constant = design.constant | constant_among_events(gram)
        else:  # a column of ones is then the user's own intercept
            constant = gram.diagonal()[SLOPES] == 0
        self.usable = joined(~constant, options.fit_intercept)
        self.identified = self.identify(self.usable)
        self.solver.begin(self.identified)
        self.notes = list(self.identified.notes)
        for mask, where in (
            (constant & design.constant, ""),
            (constant & ~design.constant, " among the events"),
        ):
            if named := [repr(problem.terms.names[j]) for j in mask.nonzero()[:, 0].tolist()]:
                self.notes.append(f"Constant{where}, so given coefficient 0: {listing(named)}.")

    def identify(self, used: Tensor) -> Identified:
        return self.problem.method.identify(self.solver.quadratic.gram, used & self.usable)

    @cached_property
    def pilot(self) -> Tensor:
        return self.solver.pilot(self.identified)

    def penalty(self, lam: float) -> Penalty:
        if lam == 0:
            return self.identified.penalty
        problem, options = self.problem, self.problem.options
        unpenalised, slopes = Penalty.only(self.usable, problem.method.ridge), self.pilot[SLOPES]
        if problem.groups is not None:
            return GroupPenalty.adaptive(
                unpenalised, problem.groups, self.pilot, lam, options.gamma
            )
        strength = adaptive_strength(slopes, lam, options.gamma)
        if not options.standardize:  # the same penalty, written for coefficients in original units
            strength *= problem.design.scale.to(slopes.device) ** (options.gamma - 1)
        penalised = joined(problem.method.penalised, False)
        strength = torch.where(penalised, joined(strength, 0.0), unpenalised.strength)
        return Penalty(strength, unpenalised.ridge)

    def penalised(self, lam: float) -> Tensor:
        if lam == 0:
            return self.pilot
        penalty = self.penalty(lam)
        start = None if self.solver.loss_is_fixed else self.pilot
        if self.identified.wide:  # from the dense pilot, features would leave a few at a time
            start = penalty.minimise(self.solver.quadratic, torch.zeros_like(self.pilot))
        return self.solver.solve(penalty, start)
