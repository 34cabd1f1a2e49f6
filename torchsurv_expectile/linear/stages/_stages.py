"""The paper's two stages at one expectile level: the pilot, and then the adaptive lasso.

See Ciuperca, "Right-censored models by the expectile method", section 3. ``Loss`` is what the
stages, the choice of λ and the standard errors need of a method.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..._errors import Note, listing
from ...censoring._outcome import Outcome
from ...design._rows import Rows
from ...design._terms import SLOPES, joined
from ...nn._penalty import adaptive_strength
from .._method import Solution, not_converged_note
from .._problem import Problem
from ..solver._penalty import GroupPenalty, SolverPenalty
from ..solver._solver import (
    Identifiability,
    Refit,
    Solver,
    aliased,
    constant_among_events,
    identify,
)

Scorer = Callable[[Tensor], float]
"""From standardised coefficients, of shape (p + 1,), to a score. Lower is better."""


class Criterion(NamedTuple):
    """BIC = deviance(θ) + log(size) · the number of slopes that are not 0."""

    size: float
    deviance: Scorer
    scores_sets: bool = False
    """Whether the deviance depends only on which terms a point has."""
    is_robust: bool = False
    """Whether the deviance itself allows for clusters."""


def least_loss(solver: Solver) -> float:
    """Below this, a perfect fit's loss is rounding, which must not choose the model."""
    return max(1e-13 * abs(solver.quadratic.constant), 1e-300)


def log_loss_criterion(solver: Solver, size: float) -> Criterion:
    """The deviance is size · log(loss), as for normal errors of unknown variance."""
    floor = least_loss(solver)
    return Criterion(size, lambda coef: size * math.log(max(solver.loss(coef), floor)))


class Loss(ABC):
    """One cohort's expectile loss, with its censored rows allowed for in some way."""

    problem: Problem
    ridge: Tensor | float = 0.0
    """The ridge on each slope, in both stages."""
    inverts_covariance = False
    """Whether its BIC inverts the pilot's covariance, which copies would make singular."""

    @abstractmethod
    def again(self, problem: Problem) -> "Loss":
        """The loss of a fold or a resample of this cohort."""

    def resampled(self, index: Tensor, outcome: Outcome) -> "Loss":
        """The loss of the rows at ``index``, for the bootstrap or the jackknife."""
        return self.again(self.problem.resampled(index, outcome))

    @abstractmethod
    def solver(self, tau: float) -> Solver:
        """What minimises the loss at one level."""

    @abstractmethod
    def criterion(self, solver: Solver, pilot: Refit) -> Criterion:
        """How the BIC and the AIC score a point on the path."""

    @abstractmethod
    def design_effects(self, pilot: Tensor) -> Tensor:
        """Shape (p,): by what factor clusters raise each slope's variance, or about that."""

    @abstractmethod
    def fold_scorer(self, rows: Rows, held_out: Outcome, tau: float) -> Scorer:
        """The mean score on held-out rows, by which cross-validation chooses λ."""

    def sandwich(self, refits: Sequence[Refit]) -> tuple[Tensor, list[str]]:
        """The joint covariance of the refits' used coefficients, with any note."""
        raise NotImplementedError

    def identify(self, gram: Tensor, used: Tensor) -> Identifiability:
        """Which of the ``used`` coefficients the events determine."""
        follow_up = self.problem.follow_up
        events = follow_up.diagnostics.events
        if follow_up.observed.weights is not None:  # the user's own may be 0 for some events
            events = int((follow_up.weighted.weights > 0).sum())
        return identify(gram, used, events, self.problem.terms.names)


class Stages:
    """The pilot θ̃ minimises the loss. The second stage adds λ Σⱼ |θ̃ⱼ|^(−γ) |θⱼ| to it.

    Coefficients have shape (p + 1,), the intercept last, and are on the standardised scale.
    """

    def __init__(self, loss: Loss, tau: float) -> None:
        self.loss = loss
        self.problem = problem = loss.problem
        self.tau, options = tau, problem.options
        self.solver = loss.solver(tau)
        constant = self._constant_terms()
        self.usable = joined(~constant, options.fit_intercept)
        self.identified = self.identify(self.usable)
        self._copies = self._later_copies()
        # The weights' pilot may share an effect among copies, since the lasso then holds them at 0.
        if self._copies.any() and (loss.inverts_covariance or problem.groups or not options.lam):
            self.usable &= ~self._copies
            self.identified = self.identify(self.usable)
        self.solver.begin(self.identified)
        self.notes = self._constant_notes(constant) + self._copy_notes()

    def _later_copies(self) -> Tensor:
        """Shape (p + 1,): the terms that are left out because others tell the same.

        Without a selection, they are those that earlier terms determine, as in R. A selection may
        prefer a sum to its parts, so it leaves out only exact copies. Kept terms count as earlier.
        """
        problem, undetermined = self.problem, self.identified.undetermined
        copies, selects = torch.zeros_like(self.usable), problem.options.lam != 0
        # A resample must estimate what the cohort did, or else nothing.
        if self.identified.wide or not undetermined.any() or (problem.is_resample and not selects):
            return copies
        gram, is_later = self.solver.quadratic.gram, joined(problem.penalised, False)
        usable = self.usable.nonzero()[:, 0].roll(int(problem.options.fit_intercept))
        order = usable[is_later[usable].int().argsort(stable=True)]
        if not selects:
            return aliased(gram, order) & undetermined
        suspects = order[undetermined[order]]
        gram = gram[suspects[:, None], suspects]
        size = gram.diagonal().sqrt()
        is_copy = ((gram / size / size[:, None]).abs() > 1 - 1e-12).triu(1).any(0)
        return copies.index_copy_(0, suspects, is_copy)

    def _copy_notes(self) -> list[str]:
        names = [repr(self.problem.terms.names[j]) for j in self._copies.nonzero()[:, 0].tolist()]
        note = Note(
            f"Left out, as collinear with other covariates: {listing(names)}. The effects of those "
            "include theirs.",
            "collinear",
        )
        return [note] if names else []

    def _constant_terms(self) -> Tensor:
        options, gram = self.problem.options, self.solver.quadratic.gram
        if options.fit_intercept or options.standardize:
            return self.problem.design.constant | constant_among_events(gram)
        # A column of ones is the user's own intercept.
        return (gram.diagonal()[SLOPES] == 0) | self.problem.left_out

    def _constant_notes(self, constant: Tensor) -> list[str]:
        everywhere, constant = self.problem.design.constant, constant & ~self.problem.left_out
        kinds = {"": constant & everywhere, " among the events": constant & ~everywhere}
        notes: list[str] = []
        for where, marked in kinds.items():
            names = [repr(self.problem.terms.names[j]) for j in marked.nonzero()[:, 0].tolist()]
            if names:
                note = Note(
                    f"Constant{where}, so given coefficient 0: {listing(names)}.",
                    "constant_feature",
                )
                notes.append(note)
        return notes

    def identify(self, used: Tensor) -> Identifiability:
        return self.loss.identify(self.solver.quadratic.gram, used & self.usable)

    @cached_property
    def pilot(self) -> Tensor:
        return self.solver.pilot(self.identified)

    def unpenalised(self) -> Solution:
        """The fit of all the terms as a level's whole solution: the pilot, without any copies."""
        coef, used, identified = self.pilot, self.usable & ~self._copies, self.identified
        if not torch.equal(used, self.usable):
            identified = self.identify(used)
            coef = self.solver.solve(identified.penalty)
        refit = Refit(self.tau, coef, used, identified.penalty.ridge)
        converged, notes = self.solver.converged, identified.notes + self.notes
        notes += [] if converged else [not_converged_note(self.tau)]
        return Solution(0.0, self.pilot, coef, refit, identified, None, converged, notes)

    def penalty(self, lam: float) -> SolverPenalty:
        """The second stage's penalty. A formula's effects enter and leave as groups."""
        if lam == 0:
            return self.identified.penalty
        problem, gamma = self.problem, self.problem.options.gamma
        unpenalised = SolverPenalty.only(self.usable, self.loss.ridge)
        if problem.groups is not None:
            return GroupPenalty.adaptive(unpenalised, problem.groups, self.pilot, lam, gamma)
        strength = adaptive_strength(self.pilot[SLOPES], lam, gamma)
        if not problem.options.standardize:  # the same penalty, written for original units
            strength *= problem.design.scale.to(strength.device) ** (gamma - 1)
        penalised = joined(problem.penalised, False)
        strength = torch.where(penalised, joined(strength, 0.0), unpenalised.strength)
        return SolverPenalty(strength.masked_fill(self._copies, torch.inf), unpenalised.ridge)

    def penalised(self, lam: float) -> Tensor:
        """The second stage's coefficients."""
        if lam == 0:
            return self.pilot
        penalty = self.penalty(lam)
        start = None if self.solver.loss_is_fixed else self.pilot
        if self.identified.wide:  # from the dense pilot, covariates would leave a few at a time
            start = penalty.minimise(self.solver.quadratic, torch.zeros_like(self.pilot))
        return self.solver.solve(penalty, start)
