"""``censoring="impute"``: the Buckley-James estimator, for expectiles.

A censored row adds its expected loss under the Kaplan-Meier distribution of the residuals, and the
fit is repeated until it settles. R's ``rms::bj`` describes the estimator for least squares.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._errors import Note
from ..censoring._buckley_james import TIE_MARGIN, Expectations, gehan_loss, impute, residual_curve
from ..censoring._expectile import central_level
from ..censoring._outcome import Outcome
from ..curves._survival import CurveModel
from ..design._design import Design
from ..design._rows import Rows
from ..design._sums import Factor, GramSum, Quadratic, VectorSum, gram_norm, product
from ..design._terms import SLOPES, joined
from ._ipcw import weighted_solver
from ._method import Remarks, Solution, Uncertainty
from .parametric._fit import curves_around
from .solver._newton import Newton
from .solver._penalty import SolverPenalty
from .solver._solver import Identifiability, Refit, Solver
from .stages._method import TwoStageMethod
from .stages._stages import Criterion, Scorer, log_loss_criterion

_FEW_ROWS, _FEW_TERMS = 20_000, 200
MAX_STEPS = 3_000
# Tolerances are in units of about one standard error of the coefficients.
_FINE, _COARSE = 1e-7, 1e-3
_LARGE, _WIDE = 50_000, 1_000
# Steps that were halved to less than this length are closing in on a jump.
_JUMP_LENGTH = 0.1
# "auto" runs the bootstrap up to this much work, a minute or two on two cores.
_BOOTSTRAP_WORK = 2.5e7
_FEW_UNREACHED = 0.2


class ImputerOfFew:
    """``impute`` in NumPy and in few calls, for one cohort with no time of 0.

    This second Kaplan-Meier is here for speed. With ``impute`` in its place, a fit on one core
    takes 3 to 4 times as long at 300 rows, about 2.2 times at 2,000 and 1.8 times at 15,000.
    """

    def __init__(self, event: np.ndarray, tau: float) -> None:
        self._event, self._tau = event, tau
        self._margin = np.where(event, 0.0, TIE_MARGIN)
        self._halves = np.full(len(event), 0.5)

    def __call__(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Each row's curvature and score, of shape (n,), and the summed loss.

        The atoms are the events and the largest residual. Tied events are taken one at a time,
        which gives the same distribution. At τ = 0.5 the curvature is always the same array.
        """
        shifted = residual + self._margin
        order = shifted.argsort()
        is_atom = self._event[order]
        is_atom[-1] = True
        places = is_atom.nonzero()[0]
        atom_rows = order[places]
        atoms = shifted[atom_rows]
        # An atom's mass is its hazard, 1 / (rows at risk), times the survival before it.
        mass = 1 / (len(order) - places)
        mass[1:] *= (1 - mass[:-1]).cumprod()
        # A run is an atom and the censored rows just before it, whose tail it starts.
        runs = places + 1
        runs[1:] -= places[:-1] + 1

        terms = np.empty((4, len(atoms)))
        ones, curvature, score, loss = terms
        ones[:] = 1
        curvature[:] = np.where(atoms < 0, 1 - self._tau, self._tau)
        np.multiply(curvature, atoms, out=score)
        np.multiply(score, atoms, out=loss)
        tail_sums = (terms * mass)[:, ::-1].cumsum(1)[:, ::-1]
        tail_curvature, tail_score, tail_loss = tail_sums[1:] / tail_sums[0]

        def by_row(of_atoms: np.ndarray, of_tails: np.ndarray) -> np.ndarray:
            values = np.empty(len(order))
            values[order] = of_tails.repeat(runs)
            values[atom_rows] = of_atoms
            return values

        total_loss = float(tail_loss @ (runs - 1) + loss.sum())
        row_curvature = self._halves if self._tau == 0.5 else by_row(curvature, tail_curvature)
        return row_curvature, by_row(score, tail_score), total_loss


def _steps_for(design: Design, outcome: Outcome, tau: float) -> "Steps":
    is_small = len(outcome) <= _FEW_ROWS and design.width <= _FEW_TERMS
    is_here = design.shard.is_alone and design.rows.device.type == "cpu"
    if is_small and is_here:
        return SmallSteps(design, outcome, tau)
    return Steps(design, outcome, tau)


class Steps:
    """The two halves of a step: ``refresh`` imputes, and ``propose`` minimises."""

    gram: Any
    """Shape (p + 1, p + 1): Σ curvatureᵢ zᵢ zᵢᵀ, as of the last refresh that rebuilt it."""
    score: Any
    """Shape (p + 1,): Σ scoreᵢ zᵢ at the last refresh."""

    def __init__(self, design: Design, outcome: Outcome, tau: float) -> None:
        self._design, self._tau = design, tau
        self._event, self._target = outcome.event, outcome.time.log()
        self._curvature: Any = None
        self._factor: Factor | None = None

    def native(self, vector: Tensor) -> Any:
        """The vector as the kind of array that the steps work on."""
        return vector

    def tensor(self, vector: Any) -> Tensor:
        return vector

    def refresh(self, coef: Any, drift: float) -> float:
        """Impute at ``coef``, and return the expected loss.

        The Gram matrix only sets the step, not the solution, so it is rebuilt only when the rows'
        curvatures have drifted by more than the given share.
        """
        design = self._design
        terms = impute(self._event, design.predict(coef).neg_().add_(self._target), self._tau)
        local = Expectations(*map(design.shard.local, terms))
        score = VectorSum(design)
        gram = GramSum(design) if self._is_stale(terms.curvature, drift) else None
        for where, x in design.blocks():
            score.add(x, local.score[where])
            if gram is not None:
                gram.add(x, local.curvature[where], torch.zeros_like(local.score[where]))
        if gram is not None:
            self.gram = gram.total().gram
            self._curvature = terms.curvature
            self._factor = None
        self.score = score.total()
        return terms.loss.sum().item()

    def _is_stale(self, curvature: Any, drift: float) -> bool:
        old = self._curvature
        return old is None or bool(abs(curvature - old).sum() > drift * old.sum())

    def propose(self, coef: Any, loss: float, penalty: SolverPenalty, length: float) -> Any:
        """The θ that minimises dᵀ·gram·d − 2 length · scoreᵀd + length · penalty(θ).

        Here d = θ − ``coef``. Damping the curvature, not the result, keeps the zeros exact.
        """
        gram, start, score = map(self.tensor, (self.gram, coef, self.score))
        damped = Quadratic.through(gram, start, length * score, loss, self._factor)
        proposal = penalty.scaled(length).minimise(damped, start)
        self._factor = damped.factor
        return self.native(proposal)


class _System(NamedTuple):
    """A step while no coefficient enters, leaves or changes its sign."""

    penalty: SolverPenalty
    key: tuple[bytes, float]
    """The signs and the step's length."""
    inverse: np.ndarray
    """length · (gram + length · ridge)⁻¹, with zeros for the coefficients at 0."""
    shrinkage: np.ndarray
    """The lasso's: half the strength, times the sign."""
    held: np.ndarray
    """The signs that must stay."""
    resistance: np.ndarray
    """The largest score under which a coefficient stays at 0, or ∞ for an active one."""


class SmallSteps(Steps):
    """The same steps in NumPy. A small cohort takes many thousands, so each call's cost decides."""

    def __init__(self, design: Design, outcome: Outcome, tau: float) -> None:
        super().__init__(design, outcome, tau)
        every_column = torch.arange(design.width + 1, device="cpu")
        z = torch.cat([design.standardised(x, every_column) for _, x in design.blocks()])
        known = outcome.time > 0
        self._z = np.asfortranarray(z[known].numpy())
        self._log_time = self._target[known].numpy()
        self._imputer = ImputerOfFew(outcome.event[known].numpy(), tau)
        self._system: _System | None = None

    def native(self, vector: Tensor) -> np.ndarray:
        return vector.numpy()

    def tensor(self, vector: np.ndarray) -> Tensor:
        return torch.from_numpy(vector)

    def refresh(self, coef: np.ndarray, drift: float) -> float:
        curvature, score, loss = self._imputer(self._log_time - self._z @ coef)
        if curvature is not self._curvature and self._is_stale(curvature, drift):
            self.gram = (self._z.T * curvature) @ self._z
            self._curvature = curvature
            self._factor = self._system = None
        self.score = score @ self._z
        return loss

    def propose(
        self, coef: np.ndarray, loss: float, penalty: SolverPenalty, length: float
    ) -> np.ndarray:
        """One matrix product, if the penalty is the plain lasso and every sign stays as it is."""
        system = self._system_at(coef, penalty, length) if type(penalty) is SolverPenalty else None
        if system is not None:
            step = system.inverse @ (self.score - system.shrinkage - penalty.ridge.numpy() * coef)
            proposal = coef + step
            keeps_zeros = (abs(length * self.score - self.gram @ step) <= system.resistance).all()
            if keeps_zeros and (proposal * system.held >= 0).all():
                return proposal
        return super().propose(coef, loss, penalty, length)

    def _system_at(self, coef: np.ndarray, penalty: SolverPenalty, length: float) -> _System | None:
        """The system for the signs of ``coef``, or None if it is singular. The last one is kept."""
        sign = np.sign(coef)
        key = (sign.tobytes(), length)
        last = self._system
        if last is not None and last.penalty is penalty and last.key == key:
            return last
        half = penalty.strength.numpy() / 2
        active = (sign != 0) | (half == 0)
        block = np.ix_(active, active)
        curvature = self.gram + length * np.diag(penalty.ridge.numpy())
        try:
            lower = np.linalg.cholesky(curvature[block])
        except np.linalg.LinAlgError:
            return None
        root = np.linalg.inv(lower)
        inverse = np.zeros_like(self.gram)
        inverse[block] = length * root.T @ root
        self._system = _System(
            penalty,
            key,
            inverse,
            shrinkage=np.where(active, half, 0) * sign,
            held=np.where(half > 0, sign, 0),
            resistance=np.where(active, np.inf, length * half),
        )
        return self._system


class _CycleDetector:
    """Tells circling from slow progress, by how far recent steps have got for their length."""

    def __init__(self, start: Tensor, observed: float) -> None:
        # With few events, even a slight drift under the circling can have far to go.
        self._least_progress = max(0.6 * observed, 0.01)
        self._window = 6 + 3 / self._least_progress
        self._record_size = torch.inf
        self._restart(start)

    def _restart(self, start: Tensor) -> None:
        self._start = start
        self._sizes: list[float] = []

    def is_circling(self, coef: Tensor, size: float, gram: Any) -> bool:
        """Note a step of this ``size`` to ``coef``. Steps that keep shrinking are not circling."""
        self._sizes.append(size)
        progress = gram_norm(gram, coef - self._start)
        is_stalled = progress < self._least_progress * sum(self._sizes)
        recent_size = max(self._sizes[-3:])
        is_shrinking = recent_size < min(self._sizes[0], self._record_size) / 2
        is_expired = len(self._sizes) > self._window
        if is_shrinking:
            self._record_size = recent_size
        if is_expired:
            self._window *= 2  # in the end it spans a cycle of any period
        if is_stalled or is_shrinking or is_expired:
            self._restart(coef)
        return is_stalled and not is_shrinking


class BuckleyJames(Solver):
    """Finds a θ that minimises the penalised expected loss under its own residuals' curve.

    That curve jumps when two residuals swap places, so there may be no such θ, and the plain
    iteration then circles the jump. The step length is halved each time that it does, which closes
    in on the jump.
    """

    loss_is_fixed = False

    def __init__(self, weighted: Newton, outcome: Outcome, *, rough: bool) -> None:
        self._weighted = weighted
        self.design, self.tau = weighted.design, weighted.tau
        self._rows = len(outcome)
        self._observed = outcome.event.sum().item() / self._rows
        self._steps = _steps_for(self.design, outcome, self.tau)
        # On a large cohort the jumps are so dense that a finer answer would only trace them.
        self._tolerance = _COARSE if rough or self._rows > _LARGE else _FINE
        # A wide design's Gram matrix costs far more than the extra steps of a stale one.
        self._drift = 0.05 if self.design.width < _WIDE else 0.5
        self.quadratic = weighted.quadratic

    def begin(self, identified: Identifiability) -> None:
        # The weighted fit is unique, so this start does not depend on the order of the rows.
        self.coef = self._weighted.solve(identified.penalty)
        self.quadratic = self._weighted.quadratic

    def pilot(self, identified: Identifiability) -> Tensor:
        # A wide fit nearly interpolates, which leaves no residuals to impute by.
        solver = self._weighted if identified.wide else self
        return solver.solve(identified.penalty)

    def solve(self, penalty: SolverPenalty, start: Tensor | None = None) -> Tensor:
        return self._iterate(penalty, self.coef if start is None else start, self._tolerance)

    def path_point(self, penalty: SolverPenalty, previous: Tensor) -> Tensor:
        return self._iterate(penalty, previous, _COARSE)

    def _iterate(self, penalty: SolverPenalty, start: Tensor, tolerance: float) -> Tensor:
        """The fixed point, by proximal steps with Nesterov's momentum.

        Each step imputes at a point a ahead of the last θ, which gives a score s and a Gram
        matrix G. With d = θ′ − a, it then takes

            θ′ = argmin dᵀ G d − 2 length · sᵀd + length · penalty(θ′)
            a′ = θ′ + momentum · (θ′ − θ).

        The momentum grows for as long as d does not oppose a − θ, and otherwise starts again.
        """
        steps = self._steps
        coef = ahead = steps.native(penalty.allowed(start))
        cycles = _CycleDetector(coef, self._observed)
        # Only the events move the fit: the fewer they are, the more a plain iteration crawls.
        most_momentum = (1 - self._observed) / (1 + self._observed)
        length = 1.0
        streak = 0
        for _ in range(MAX_STEPS):
            loss = steps.refresh(ahead, self._drift)
            proposal = steps.propose(ahead, loss, penalty, length)
            step = proposal - ahead
            move = proposal - coef
            coef = proposal

            move_size = gram_norm(steps.gram, move)
            gram_step = product(steps.gram, step)
            limit = self._last_step(ahead, loss, length, tolerance)
            if move_size <= limit and float(step @ gram_step) <= limit**2:
                break

            streak = streak + 1 if gram_step @ (move - step) >= 0 else 0
            if cycles.is_circling(coef, move_size, steps.gram):
                length /= 2
                streak = 0
            momentum = min(max(streak - 1, 0) / (streak + 2), most_momentum)
            ahead = coef + momentum * move
        else:
            self.converged = False
        self.coef = steps.tensor(coef)
        return self.coef

    def _last_step(self, coef: Any, loss: float, length: float, tolerance: float) -> float:
        """The size of step that ends the iteration, given the last refresh, at ``coef``."""
        gram, score = self._steps.gram, self._steps.score
        loss_at_zero = loss + float(coef @ (product(gram, coef) + 2 * length * score))
        floor = 1e-10 * abs(loss_at_zero)  # rounding in the targets limits a perfect fit
        standard_error = (max(loss, floor) / self._rows) ** 0.5
        return standard_error * (_COARSE if length < _JUMP_LENGTH else tolerance * length)

    def anchor(self, pilot: Tensor) -> None:
        """Fix the imputed data at the pilot's, so that ``loss`` can compare values of λ."""
        steps = self._steps
        loss = steps.refresh(steps.native(pilot), drift=0.0)
        gram, score = steps.tensor(steps.gram), steps.tensor(steps.score)
        self._imputed = Quadratic.through(gram, pilot, score, loss)
        # Imputed rows follow the fit, so only about the events' share of the curvature resists
        # the penalty.
        self._sketch = Quadratic.through(self._observed * gram, pilot, score, loss)

    def loss(self, coef: Tensor) -> float:
        return self._imputed.value(coef)

    def sketch(self, penalty: SolverPenalty, start: Tensor) -> Tensor:
        return penalty.minimise(self._sketch, start)

    def score(self, coef: Tensor) -> Tensor:
        if coef is self.coef:
            return self._steps.tensor(self._steps.score)
        return self._sketch.score(coef)


class BuckleyJamesMethod(TwoStageMethod):
    def solver(self, tau: float) -> Solver:
        problem = self.problem
        start = weighted_solver(problem, tau)
        return BuckleyJames(start, problem.follow_up.restricted, rough=problem.is_resample)

    def criterion(self, solver: Solver, pilot: Refit) -> Criterion:
        """Mass beyond the last event sits at the largest residual, which any noise pushes out.

        Where there is much of it, the intercept follows the noise terms and would keep them in. So
        each point is scored at its best intercept, the vertex of a parabola through three losses.
        """
        outcome = self.problem.follow_up.restricted
        plain = log_loss_criterion(solver, outcome.effective_events)
        residual = self.problem.design.predict(pilot.coef).neg_().add_(outcome.time.log())
        unreached = residual_curve(Outcome(outcome.event, residual)).values[-1]
        if unreached < _FEW_UNREACHED:
            return plain
        intercept = joined(torch.zeros_like(pilot.coef[SLOPES]), 1.0)

        def at_best_intercept(coef: Tensor) -> float:
            below, here, above = (solver.loss(coef + shift * intercept) for shift in (-1, 0, 1))
            vertex = (below - above) / (2 * (below + above) - 4 * here)
            return plain.deviance(coef + intercept * vertex)

        return plain._replace(deviance=at_best_intercept)

    def fold_scorer(self, rows: Rows, held_out: Outcome, tau: float) -> Scorer:
        """Gehan's loss. The imputed one moves with the residuals, so it compares no models."""
        design = self.problem.design.on(rows)
        outcome = held_out.restricted(self.problem.options.horizon)
        target = outcome.time.log()
        return lambda coef: gehan_loss(outcome.event, target - design.predict(coef)).item()

    def uncertainty(self, solutions: Sequence[Solution]) -> Uncertainty:
        options = self.problem.options
        if options.stderr != "auto":
            return self.uncertainty_by(options.stderr, solutions)
        # A fit's fixed costs are about those of 2,000 rows and 20 terms.
        one_fit = (self.problem.size + 2_000) * (self.problem.design.width + 20)
        if options.n_resamples * len(options.levels) * one_fit <= _BOOTSTRAP_WORK:
            return self.uncertainty_by("bootstrap", solutions)
        note = Note(
            "Standard errors were skipped: with imputation they need the bootstrap, which would "
            f"fit this cohort {options.n_resamples} more times. Set stderr to 'bootstrap' to run "
            "it.",
            "errors_skipped",
        )
        return Uncertainty(notes=[note])

    def curves(self, solutions: Sequence[Solution]) -> CurveModel:
        problem = self.problem
        central = problem.design.predict(solutions[central_level(problem.options.levels)].coef)
        return curves_around(central, problem.observed, problem.options.horizon)

    def remarks(self) -> Remarks:
        return Remarks(self.problem.follow_up.facts(), self.group_notes())
