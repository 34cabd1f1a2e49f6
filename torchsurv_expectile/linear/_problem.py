"""One cohort made ready for the solver, and the paper's two stages on it at one level."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from .._errors import InputError, listing
from ..censoring._outcome import Outcome
from ..nn._penalty import adaptive_strength
from ._buckley_james import COARSE, BuckleyJames
from ._design import Design, check_width
from ._identify import Identified, constant_among_events, identify
from ._newton import Newton
from ._options import Options
from ._quadratic import Penalty
from ._rows import Rows


class Problem:
    """A cohort with its scaling and weights. Every process holds the whole ``outcome``."""

    def __init__(
        self, rows: Rows, outcome: Outcome, names: Sequence[str], options: Options
    ) -> None:
        check_width(rows.width)
        if rows.share.total != len(outcome):
            raise InputError(f"x has {rows.share.total:,} rows, but time has {len(outcome):,}.")
        self.names, self.options, self.observed = names, options, outcome.to(rows.device)
        self.outcome, self.weights, self.diagnostics, self.notes = options.treatment.weigh(
            self.observed
        )
        self.design = Design(rows, names, centre=options.fit_intercept)
        self.target = self.outcome.time.log().masked_fill_(~self.outcome.event, 0)
        self.imputes = options.treatment.imputes and not bool(self.outcome.event.all())
        self.is_resample = False

    def resampled(self, index: Tensor) -> "Problem":
        """The same problem on other rows, with its own scaling and censoring curve."""
        rows = self.design.rows.select(index)
        problem = Problem(rows, self.observed[index], self.names, self.options)
        problem.is_resample = True
        return problem


class Level:
    """The pilot, the adaptive lasso and the refit, at one expectile level."""

    def __init__(self, problem: Problem, tau: float) -> None:
        self.problem, self.tau = problem, tau
        design, options = problem.design, problem.options
        self.newton = Newton(design, problem.target, problem.weights, tau, *self._start())
        self._imputing: BuckleyJames | None = None
        self._gram = self.newton.quadratic.gram
        if options.fit_intercept or options.standardize:
            constant = design.constant | constant_among_events(self._gram)
        else:  # a column of ones is then the user's own intercept
            constant = self._gram.diagonal()[:-1] == 0
        self.usable = torch.cat([~constant, constant.new_full((1,), options.fit_intercept)])
        self.identified = self.identify(self.usable)
        self.notes = list(self.identified.notes)
        for mask, where in (
            (constant & design.constant, ""),
            (constant & ~design.constant, " among the events"),
        ):
            if named := [repr(problem.names[j]) for j in mask.nonzero()[:, 0].tolist()]:
                self.notes.append(f"Constant{where}, so given coefficient 0: {listing(named)}.")

    def identify(self, used: Tensor) -> Identified:
        events = int((self.problem.weights > 0).sum())
        return identify(self._gram, used & self.usable, events, self.problem.names)

    @property
    def solver(self) -> Newton | BuckleyJames:
        problem = self.problem
        if not problem.imputes:
            return self.newton
        if self._imputing is None:
            # The weighted fit is unique, so this start does not depend on the order of the rows.
            start = self.newton.solve(self.identified.penalty)
            self._imputing = BuckleyJames(problem.design, problem.outcome, self.tau, start)
            if problem.is_resample:
                self._imputing.tolerance = COARSE
        return self._imputing

    @cached_property
    def pilot(self) -> Tensor:
        if self.identified.wide:  # it nearly interpolates, which leaves no residuals to impute by
            return self.newton.solve(self.identified.penalty)
        return self.solver.solve(self.identified.penalty)

    def penalty(self, lam: float) -> Penalty:
        if lam == 0:
            return self.identified.penalty
        options, slopes = self.problem.options, self.pilot[:-1]
        strength = adaptive_strength(slopes, lam, options.gamma)
        if not options.standardize:  # the same penalty, written for coefficients in original units
            strength *= self.problem.design.scale.to(slopes.device) ** (options.gamma - 1)
        return Penalty(torch.cat([strength, self.identified.penalty.strength[-1:]]))

    def penalised(self, lam: float) -> Tensor:
        if lam == 0:
            return self.pilot
        penalty = self.penalty(lam)
        start = self.pilot if self.problem.imputes else None
        if self.identified.wide:  # from the dense pilot, features would leave a few at a time
            start = self.newton.sketch(penalty, torch.zeros_like(self.pilot))
        return self.solver.solve(penalty, start)

    def _start(self) -> tuple[Tensor, float]:
        """A start; on a large cohort, a subsample's solution with the spread of its residuals."""
        problem, design = self.problem, self.problem.design
        start = problem.target.new_zeros(design.width + 1).to(design.small)
        if problem.options.fit_intercept:
            start[-1] = float(problem.weights.dot(problem.target) / problem.weights.sum())
        n = len(problem.target)
        sample = min(max(n // 40, min(n // 15, 150 * design.width)), 2**22 // (design.width + 1))
        if self.tau == 0.5 or n < 40_000 or sample < 20 * design.width:
            return start, 0.0
        index = problem.weights.nonzero()[:, 0]
        index = index[:: max(1, len(index) // sample)].contiguous()
        newton = Newton(
            design.on(design.rows.select(index)),
            problem.target[index],
            problem.weights[index],
            self.tau,
            start,
        )
        strength = torch.zeros_like(start)
        strength[:-1].masked_fill_(design.constant, torch.inf)
        strength[-1] = 0 if problem.options.fit_intercept else torch.inf
        ridge = 1e-6 * float(newton.quadratic.gram[-1, -1])
        return newton.solve(Penalty(strength, ridge)), newton.spread
