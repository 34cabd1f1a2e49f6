"""One cohort made ready for the solver, and the paper's two stages on it at one level."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from .._errors import InputError, listing
from ..censoring._outcome import Outcome
from ..linear._design import Design, check_width
from ..linear._identify import Identified, constant_among_events, identify
from ..linear._layout import INTERCEPT, SLOPES, joined
from ..linear._penalty import Penalty
from ..linear._rows import Rows
from ..methods._options import Options
from ..nn._penalty import adaptive_strength


class Problem:
    """A cohort with its scaling and its method. Every process holds the whole outcome."""

    def __init__(
        self, rows: Rows, outcome: Outcome, names: Sequence[str], options: Options
    ) -> None:
        check_width(rows.width)
        if rows.shard.total != len(outcome):
            raise InputError(f"x has {rows.shard.total:,} rows, but time has {len(outcome):,}.")
        self.names, self.options, self.size = names, options, len(outcome)
        self.method = options.method(options.weighting, outcome.to(rows.device))
        self.design = Design(rows, names, centre=options.fit_intercept)
        self.is_resample = False

    def resampled(self, index: Tensor) -> "Problem":
        """The same problem on other rows, with its own scaling and censoring curve."""
        rows = self.design.rows.select(index)
        problem = Problem(rows, self.method.observed[index], self.names, self.options)
        problem.is_resample = True
        return problem


class Stages:
    """The pilot and the adaptive lasso, at one expectile level."""

    def __init__(self, problem: Problem, tau: float) -> None:
        self.problem, self.tau = problem, tau
        design, options = problem.design, problem.options
        self.solver = problem.method.solver(design, options, tau, rough=problem.is_resample)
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
            if named := [repr(problem.names[j]) for j in mask.nonzero()[:, 0].tolist()]:
                self.notes.append(f"Constant{where}, so given coefficient 0: {listing(named)}.")

    def identify(self, used: Tensor) -> Identified:
        events = int((self.problem.method.weighted.weights > 0).sum())
        return identify(self.solver.quadratic.gram, used & self.usable, events, self.problem.names)

    @cached_property
    def pilot(self) -> Tensor:
        return self.solver.pilot(self.identified)

    def penalty(self, lam: float) -> Penalty:
        if lam == 0:
            return self.identified.penalty
        options, slopes = self.problem.options, self.pilot[SLOPES]
        strength = adaptive_strength(slopes, lam, options.gamma)
        if not options.standardize:  # the same penalty, written for coefficients in original units
            strength *= self.problem.design.scale.to(slopes.device) ** (options.gamma - 1)
        strength = joined(strength, self.identified.penalty.strength[INTERCEPT])
        return Penalty(strength, torch.zeros_like(strength))

    def penalised(self, lam: float) -> Tensor:
        if lam == 0:
            return self.pilot
        penalty = self.penalty(lam)
        start = None if self.solver.loss_is_fixed else self.pilot
        if self.identified.wide:  # from the dense pilot, features would leave a few at a time
            start = penalty.minimise(self.solver.quadratic, torch.zeros_like(self.pilot))
        return self.solver.solve(penalty, start)
