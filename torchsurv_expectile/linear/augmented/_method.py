"""``censoring="aipcw"``: the paper's two stages on the augmented loss.

``censoring/_augmented.py`` has the loss, and docs/method/estimators.md the method.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from ..._errors import Caution, listing
from ..._intervals import MANY_DEGREES
from ..._support import AIPCW, WIDE, require_supported
from ...censoring._expectile import central_level, expectile
from ...censoring._kaplan_meier import kaplan_meier
from ...censoring._outcome import Outcome
from ...curves._survival import CurveModel
from ...design._rows import Rows, TensorRows
from ...design._sample import Sample, parametric_sample_size, sample_of
from ...design._terms import INTERCEPT, SLOPES, joined
from .._method import SAMPLE, Remarks, Solution, Uncertainty
from .._problem import Problem
from ..parametric._fit import curves_around
from ..parametric._likelihood import product_dtype
from ..parametric._method import wald_criterion
from ..solver._penalty import SolverPenalty
from ..solver._solver import Refit, Solver
from ..stages._groups import all_groups
from ..stages._method import TwoStageMethod
from ..stages._stages import Criterion, Scorer
from ._solver import AugmentedNewton, AugmentedRows
from ._weights import WorkingModels

# A group is named if it has this many rows, in a whole cohort and in a sample of a larger one; and
# if this share of it is still without an event when its follow-up ends.
_LEAST_ROWS, _LEAST_SAMPLED_ROWS, _LEAST_ALIVE = 10, 200, 0.1
# A covariate that is rare in a sample can change an error there by more than it does in the cohort.
_FACTORS = 0.9, 1.25
_FEWEST_DEGREES = 5.0


class AugmentedMethod(TwoStageMethod):
    inverts_covariance = True

    def __init__(self, problem: Problem, choose: Callable[[Problem], TwoStageMethod]) -> None:
        super().__init__(problem, choose)
        terms = int((~problem.design.constant).sum())
        is_wide = terms >= problem.follow_up.diagnostics.events and not problem.is_resample
        require_supported({AIPCW: True, WIDE: is_wide})
        self._first_sandwich: tuple[object, Tensor] | None = None

    @cached_property
    def sample(self) -> Sample:
        design = self.problem.design
        most = parametric_sample_size(design.width)
        return sample_of(design.rows, self.problem.observed, most, design)

    @cached_property
    def models(self) -> WorkingModels:
        problem = self.problem
        rows, horizon = problem.design.rows, problem.options.horizon
        return WorkingModels(rows, problem.observed, self.sample, problem.terms, horizon)

    @cached_property
    def rows(self) -> AugmentedRows:
        design, observed = self.problem.design, self.problem.observed
        dtype = torch.float64
        if not self.sample.is_whole:
            z = design.z_of(self.sample.x)
            dtype = product_dtype(design, observed, z.T @ z)
        return AugmentedRows(design, observed, self.models, self.problem.options.target, dtype)

    @cached_property
    def _sampled_rows(self) -> AugmentedRows:
        design = self.problem.design.on(TensorRows(self.sample.x))
        return AugmentedRows(design, self.sample.outcome, self.models, self.problem.options.target)

    def solver(self, tau: float) -> Solver:
        """It starts at the cohort's expectile; or in a large cohort, at the sample's solution."""
        design, options = self.problem.design, self.problem.options
        start = design.scale.new_zeros(design.width + 1).to(design.solve_device)
        if options.fit_intercept:
            start[INTERCEPT] = self._marginal_expectile(tau)
        if not self.sample.is_whole and (tau, options.target) != (0.5, "log_time"):
            rough = AugmentedNewton(self._sampled_rows, tau, start)
            ridge = 1e-6 * rough.quadratic.total_curvature  # a covariate may have escaped it
            used = joined(~design.constant, options.fit_intercept)
            start = rough.solve(SolverPenalty.only(used, ridge))
        return AugmentedNewton(self.rows, tau, start)

    def _marginal_expectile(self, tau: float) -> float:
        outcome = self.sample.outcome.restricted(self.problem.options.horizon)
        times, survival = kaplan_meier(outcome)
        mass = -survival.diff(prepend=survival.new_ones(1))
        if self.problem.options.target == "time":
            return float(expectile(times, mass, tau).log())
        return float(expectile(times.log(), mass, tau))

    def criterion(self, solver: Solver, pilot: Refit) -> Criterion:
        size = self.problem.follow_up.restricted.effective_events
        return wald_criterion(self, solver, pilot, size)

    def fold_scorer(self, rows: Rows, held_out: Outcome, tau: float) -> Scorer:
        """The augmented loss of the held-out rows, under the training rows' working models."""
        design, target = self.problem.design.on(rows), self.problem.options.target
        held = AugmentedRows(design, held_out, self.models, target)
        return lambda coef: held.loss(coef, tau) / len(held_out)

    def sandwich(self, refits: Sequence[Refit]) -> tuple[Tensor, list[str]]:
        key = [(refit.tau, refit.coef.tolist(), refit.used.tolist()) for refit in refits]
        if self._first_sandwich is None:  # the BIC's is also that of the full fit
            self._first_sandwich = key, self._covariance(refits)
        first_key, covariance = self._first_sandwich
        return (covariance.clone() if key == first_key else self._covariance(refits)), []

    def _covariance(self, refits: Sequence[Refit]) -> Tensor:
        """It allows for the fitted model of survival, which matters if that of censoring is wrong.

        A large cohort's errors are raised as its sample's are. The model of censoring counts as
        known, which errs on the wide side.
        """
        sampled = self._sampled_rows
        if self.models.survival is None:
            return self.rows.sandwich(refits)
        further = [self._through_survival(refit) for refit in refits]
        if self.sample.is_whole:
            return sampled.sandwich(refits, torch.cat(further, dim=1))
        # The sample may leave a covariate undetermined.
        trace = 1e-9 * len(self.sample.x)
        steadied = [refit._replace(ridge=refit.ridge + trace) for refit in refits]
        plain, raised = (sampled.sandwich(steadied, more) for more in (None, torch.cat(further, 1)))
        factor = (raised.diagonal() / plain.diagonal()).sqrt().nan_to_num_(1).clamp(*_FACTORS)
        return self.rows.sandwich(refits) * factor * factor[:, None]

    def _sampled_z(self, refit: Refit) -> Tensor:
        x, design = self.sample.x, self.problem.design
        return design.z_of(x)[:, refit.used.to(x.device)]

    def _through_survival(self, refit: Refit) -> Tensor:
        """What each sampled row adds to the score through the model of survival."""
        assert self.models.survival is not None
        scores = torch.stack([rows.scores(refit) for rows in self._nudged_rows], dim=1)
        changes = scores - self._sampled_rows.scores(refit)[:, None]
        return self.models.survival.influences(self._sampled_z(refit), changes)

    def influences(self, refit: Refit) -> Tensor:
        """Shape (n, used): each row's on the coefficients, in a cohort that is its own sample."""
        scores = self._sampled_z(refit) * self._sampled_rows.scores(refit)[:, None]
        if self.models.survival is not None and not self.problem.follow_up.restricted.event.all():
            scores += self._through_survival(refit)
        curvature = self._sampled_rows.curvature(refit).to(scores.device)
        return scores @ torch.linalg.pinv(curvature, hermitian=True)

    def for_small_samples(
        self, found: Uncertainty, solutions: Sequence[Solution], *, in_full: bool
    ) -> Uncertainty:
        """An outer level rests on a few events, so its error is noisy even in a fair cohort.

        With the squares s of the rows' influences, a slope has at most (Σ s)² / Σ s² degrees of
        freedom.
        """
        found, outcome = (
            super().for_small_samples(found, solutions, in_full=in_full),
            self.sample.outcome,
        )
        if found.stderr is None or found.kind != "sandwich" or not self.sample.is_whole:
            return found
        if found.degrees is None:
            shape = len(solutions), len(self.problem.terms.tested_together), 2
            found = found._replace(
                degrees=torch.full_like(found.stderr, MANY_DEGREES),
                joint_degrees=found.stderr.new_full(shape, MANY_DEGREES),
            )
        assert found.degrees is not None
        is_counted = outcome.cluster is None and outcome.has_counts
        copies = outcome.row_weight[:, None] if is_counted else 1
        for degrees, solution in zip(found.degrees, solutions, strict=True):
            used = solution.refit.used
            squares = outcome.unit_sums(self.influences(solution.refit)).square()
            own = squares.sum(0).square() / (squares.square() / copies).nansum(0)
            most = torch.full_like(degrees, torch.nan).masked_scatter_(used, own.to(degrees.device))
            degrees[SLOPES] = degrees.fmin(most.clamp_min(_FEWEST_DEGREES))[SLOPES]
        return found

    @cached_property
    def _nudged_rows(self) -> list[AugmentedRows]:
        rows, models = self._sampled_rows, self.models
        assert models.survival is not None
        return [
            AugmentedRows(rows.design, rows.outcome, models.under(model), rows.target)
            for model in models.survival.nudged()
        ]

    def curves(self, solutions: Sequence[Solution]) -> CurveModel:
        problem, (x, outcome, _) = self.problem, self.sample
        coef = solutions[central_level(problem.options.levels)].coef
        central = problem.design.predict_rows(x, coef)
        return curves_around(central, outcome, problem.options.horizon)

    def remarks(self) -> Remarks:
        problem, sample = self.problem, self.sample
        facts, notes = problem.follow_up.facts(), self.group_notes()
        if not sample.is_whole:
            facts[SAMPLE] = f"the working models, curves and checks are from {len(sample.x):,} rows"
        if problem.follow_up.restricted.event.all():
            return Remarks(facts, notes)
        return Remarks(facts, notes + self.models.cautions + self._unfollowed_cautions())

    def _unfollowed_cautions(self) -> list[str]:
        """Name the groups whose follow-up ends before the horizon."""
        horizon, (x, outcome, _) = self.problem.options.horizon, self.sample
        outcome = outcome.restricted(horizon)
        least = _LEAST_ROWS if self.sample.is_whole else _LEAST_SAMPLED_ROWS
        named = []
        for group in all_groups(self.problem.terms, x):
            own = outcome[group.members(x) & (outcome.row_weight > 0)]
            if len(own) < least or (end := own.time.max()) == outcome.time.max():
                continue
            # Kaplan-Meier's curve falls to 0 at a last event, however many were censored before.
            last_events = own.row_weight[own.event & (own.time == end)].sum() / own.row_weight.sum()
            if kaplan_meier(own).before(end[None]) - last_events >= _LEAST_ALIVE:
                named.append(f"{group.label} (to {float(end):.4g})")
        caution = Caution(
            f"Nobody was followed to the horizon of {horizon:g} in {listing(named)}. Beyond that, "
            "their times rest on the working model of survival alone, and the intervals do not "
            "allow for it. Choose an earlier horizon.",
            "group_not_followed",
        )
        return [caution] if named else []
