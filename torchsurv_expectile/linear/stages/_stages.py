"""The paper's two stages at one level: the pilot, and then the adaptive lasso."""

from functools import cached_property

import torch
from torch import Tensor

from ..._errors import Note, listing
from ...design._layout import SLOPES, joined
from ...nn._penalty import adaptive_strength
from .._solution import Solution, not_converged_note
from ..solver._group_penalty import GroupPenalty
from ..solver._identify import Identified, constant_among_events
from ..solver._penalty import Penalty
from ..solver._solver import Refit
from ._loss import Loss


class Stages:
    """The pilot θ̃ minimises the loss. The second stage adds λ Σⱼ |θ̃ⱼ|^(−γ) |θⱼ| to it.

    Coefficients have shape (p + 1,), the intercept last, and are on the standardised scale.
    """

    def __init__(self, loss: Loss, tau: float) -> None:
        self.loss = loss
        self.problem = loss.problem
        self.tau = tau
        self.solver = loss.solver(tau)
        constant = self._constant_terms()
        self.usable = joined(~constant, self.problem.options.fit_intercept)
        self.identified = self.identify(self.usable)
        self._copies = self._later_copies()
        if self._copies.any() and self.problem.options.handling.fits_law:
            # Its BIC inverts the pilot's covariance, which copies would make singular.
            self.usable &= ~self._copies
            self.identified = self.identify(self.usable)
        self.solver.begin(self.identified)
        self.notes = self.identified.notes + self._constant_notes(constant)
        if self._copies.any():
            names = (
                repr(self.problem.terms.names[j]) for j in self._copies.nonzero()[:, 0].tolist()
            )
            note = f"A copy of an earlier feature, so never selected: {listing(names)}."
            self.notes.append(Note(note, "collinear"))

    def _later_copies(self) -> Tensor:
        """Shape (p + 1,). The lasso could split an effect among copies, so the first gets it."""
        problem, copies = self.problem, torch.zeros_like(self.usable)
        if problem.options.lam == 0 or self.identified.wide or problem.groups is not None:
            return copies
        suspects = (self.identified.undetermined[SLOPES] & problem.penalised).nonzero()[:, 0]
        gram = self.solver.quadratic.gram[suspects[:, None], suspects]
        size = gram.diagonal().sqrt()
        is_copy = ((gram / size / size[:, None]).abs() > 1 - 1e-12).triu(1).any(0)
        return copies.index_copy_(0, suspects, is_copy)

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
                notes.append(
                    Note(
                        f"Constant{where}, so given coefficient 0: {listing(names)}.",
                        "constant_feature",
                    )
                )
        return notes

    def identify(self, used: Tensor) -> Identified:
        return self.loss.identify(self.solver.quadratic.gram, used & self.usable)

    @cached_property
    def pilot(self) -> Tensor:
        return self.solver.pilot(self.identified)

    def unpenalised(self) -> Solution:
        """The pilot as a level's whole solution."""
        pilot, converged = self.pilot, self.solver.converged
        refit = Refit(self.tau, pilot, self.usable, self.identified.penalty.ridge)
        notes = self.notes if converged else [*self.notes, not_converged_note(self.tau)]
        return Solution(0.0, pilot, pilot, refit, self.identified, None, converged, notes)

    def penalty(self, lam: float) -> Penalty:
        """The second stage's penalty. A formula's effects enter and leave as groups."""
        if lam == 0:
            return self.identified.penalty
        problem, gamma = self.problem, self.problem.options.gamma
        unpenalised = Penalty.only(self.usable, self.loss.ridge)
        if problem.groups is not None:
            return GroupPenalty.adaptive(unpenalised, problem.groups, self.pilot, lam, gamma)
        strength = adaptive_strength(self.pilot[SLOPES], lam, gamma)
        if not problem.options.standardize:  # the same penalty, written for original units
            strength *= problem.design.scale.to(strength.device) ** (gamma - 1)
        penalised = joined(problem.penalised, False)
        strength = torch.where(penalised, joined(strength, 0.0), unpenalised.strength)
        return Penalty(strength.masked_fill(self._copies, torch.inf), unpenalised.ridge)

    def penalised(self, lam: float) -> Tensor:
        """The second stage's coefficients."""
        if lam == 0:
            return self.pilot
        penalty = self.penalty(lam)
        start = None if self.solver.loss_is_fixed else self.pilot
        if self.identified.wide:  # from the dense pilot, features would leave a few at a time
            start = penalty.minimise(self.solver.quadratic, torch.zeros_like(self.pilot))
        return self.solver.solve(penalty, start)
