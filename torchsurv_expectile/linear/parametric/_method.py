"""``censoring="model"``: a censored row adds its expected loss under a parametric AFT model.

The model is fitted first, by likelihood. The loss is then Σᵢ E[ρ_τ(log Tᵢ − zᵢ·θ) | what was seen
of row i]. With equal slopes and one scale, the model is the log-logistic one of R's
``survival::survreg``. The rest is this package's own; see docs/method/estimators.md.
"""

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property

import torch
from torch import Tensor

from ..._errors import Caution, Note, listing
from ...censoring._nonparametric import Plateau, open_plateau
from ...censoring._outcome import Outcome, Tally
from ...curves._survival import CurveModel, Curves
from ...design._rows import Rows
from ...design._sample import Sample, parametric_sample_size, sample_of
from ...design._small_samples import saturation
from ...design._terms import SLOPES
from .._method import RIDGE, SAMPLE, TAIL, Remarks, Solution, Uncertainty
from .._problem import Problem
from .._tail import modelled_share, share_beyond_follow_up, tail_fact, tail_notes
from ..solver._penalty import SolverPenalty
from ..solver._solver import Identifiability, Refit, Solver
from ..stages._few_events import FewEvents
from ..stages._groups import LEAST_EVENTS, Group
from ..stages._method import TwoStageMethod
from ..stages._stages import Criterion, Scorer, log_loss_criterion
from ._expected_loss import ExpectedLossNewton, ExpectedLossRows, TailTable
from ._fit import ParametricFit, require_different_times, tied_to_time, unconfirmed_notes
from ._likelihood import LocationScale
from ._posterior import definite_factor
from ._sandwich import parametric_sandwich
from ._scale import ScalePlan

# A group with this many subjects has a standard error from its first event.
_LEAST_ROWS = 15
# With fewer different events for each term of the scale, a resample cannot fit it afresh.
_EVENTS_EACH = 8
# A fit that gives the subjects' bounds this mean probability has no scale left.
_CERTAIN = 0.95


class ParametricMethod(TwoStageMethod):
    inverts_covariance = True

    def __init__(self, problem: Problem, choose: Callable[[Problem], TwoStageMethod]) -> None:
        super().__init__(problem, choose)
        design = problem.design
        self._followed = problem.observed.censored_at(problem.options.horizon)
        self._needs_ridge = int((~design.constant).sum()) >= problem.follow_up.diagnostics.events
        self._fitted = self._fit_model()
        self._rows = self._rows_under(self._fitted.model, self._fitted.table)
        self._model_covariance: Tensor | None = None
        self._first_sandwich: tuple[Tensor | None, Tensor] = None, design.scale
        # The model counts observations, and the loss sums the case weights as they are.
        self._ridge_size = self._fitted.ridge / problem.observed.size_per_weight
        self.ridge = self._ridge_size * problem.penalised.to(torch.float64)

    @cached_property
    def sample(self) -> Sample:
        design = self.problem.design
        return sample_of(
            design.rows, self.problem.observed, parametric_sample_size(design.width), design
        )

    @cached_property
    def _tied_to_time(self) -> list[int]:
        return tied_to_time(self.sample.x, self.sample.outcome)

    def checks_of(self, z_scores: Tensor) -> list[str]:
        sample, problem = self.sample, self.problem
        outcome = sample.outcome.censored_at(problem.options.horizon)
        z_scores = z_scores * (len(outcome) / problem.size) ** 0.5
        return unconfirmed_notes(
            sample.x, outcome, self._tied_to_time, z_scores, problem.terms.names
        )

    def _fit_model(self) -> ParametricFit:
        problem, options = self.problem, self.problem.options
        sample = self.sample._replace(outcome=self.sample.outcome.censored_at(options.horizon))
        require_different_times(sample.outcome)
        ridge = options.ridge
        if not isinstance(ridge, str):
            ridge *= problem.observed.size_per_weight
        return ParametricFit(
            problem.design,
            self._followed,
            sample,
            plan=self._scale_plan(),
            ridge="auto" if self._needs_ridge and not ridge else ridge,
            penalised=problem.penalised,
            needs_information=options.stderr is not None or options.lam in ("bic", "aic"),
            is_flexible=bool(self._tied_to_time),
        )

    def _rows_under(self, model: LocationScale, table: TailTable) -> ExpectedLossRows:
        design, horizon = self.problem.design, self.problem.options.horizon
        dtype = self._fitted.posterior.dtype
        return ExpectedLossRows(design, self._followed, model, table, horizon, dtype)

    def _scale_plan(self) -> ScalePlan:
        terms, options = self.problem.terms, self.problem.options
        if options.spread != "auto":
            named = options.spread if isinstance(options.spread, list) else []
            return ScalePlan(terms.named("spread", named))
        alone = [effect.columns for effect in terms.effects if not effect.margins]
        treatment = (
            [] if options.treatment is None else terms.involving(options.treatment, "treatment")
        )
        own = [j for columns in alone for j in columns if j in treatment]
        tied = set(self._tied_to_time)
        is_compared = (self.problem.compared & self._compares_levels).tolist()
        compared = [
            effect for effect in terms.effects if any(is_compared[j] for j in effect.columns)
        ]
        always = [j for j in own or treatment if j not in tied]
        return ScalePlan(always, compared, [one for one in alone if tied.isdisjoint(one)])

    @property
    def _compares_levels(self) -> bool:
        """Whether the scale must make room for differences between levels.

        A term that is left out of it has its censored rows treated as if it had no such difference.
        The estimate then shrinks towards 0, and its interval does not know.
        """
        return len(self.problem.options.levels) > 1 and self.problem.options.spread == "auto"

    def uncompared(self) -> list[int]:
        if not self._compares_levels:
            return []
        is_left_out = ~self.problem.design.constant
        is_left_out[self._fitted.model.columns] = False
        return is_left_out.nonzero()[:, 0].tolist()

    def solver(self, tau: float) -> Solver:
        solver = ExpectedLossNewton(self._rows, tau, self.problem.options.fit_intercept)
        solver.converged = self._fitted.mode.converged
        return solver

    def identify(self, gram: Tensor, used: Tensor) -> Identifiability:
        """A ridge determines every coefficient, though with too many none has an interval."""
        if not self._ridge_size:
            return super().identify(gram, used)
        count, events = int(used.sum()), self.problem.follow_up.diagnostics.events
        notes: list[str] = []
        if self._needs_ridge and not self.problem.options.ridge:
            note = Note(
                f"There are more coefficients ({count:,}) than events ({events:,}), so a ridge "
                "was added, by marginal likelihood.",
                "ridge_added",
            )
            notes.append(note)
        undetermined = used if count > events else torch.zeros_like(used)
        return Identifiability(
            SolverPenalty.only(used, self.ridge), undetermined, count > events, notes
        )

    def criterion(self, solver: Solver, pilot: Refit) -> Criterion:
        size = self.problem.follow_up.restricted.effective_events
        if self._needs_ridge:
            return log_loss_criterion(solver, size)
        return wald_criterion(self, solver, pilot, size)

    def fold_scorer(self, rows: Rows, held_out: Outcome, tau: float) -> Scorer:
        """The expected loss of the held-out rows, under the training rows' model."""
        design, horizon = self.problem.design.on(rows), self.problem.options.horizon
        held = ExpectedLossRows(
            design, held_out.censored_at(horizon), self._fitted.model, self._fitted.table, horizon
        )
        return lambda coef: held.loss(coef, tau) / len(held_out)

    def sandwich(self, refits: Sequence[Refit]) -> tuple[Tensor, list[str]]:
        size = sum(int(refit.used.sum()) for refit in refits)
        earlier, covariance = self._first_sandwich
        if len(refits) != 1 or refits[0].coef is not earlier:
            covariance = parametric_sandwich(self._rows, self._fitted.mode, refits)
        if len(refits) == 1 and earlier is None:  # the BIC's is also that of the full fit
            self._first_sandwich = refits[0].coef, covariance
        self._model_covariance = covariance[size:, size:]
        return covariance[:size, :size].clone(), []

    def resampled(self, index: Tensor, outcome: Outcome) -> TwoStageMethod:
        """Repeated rows can collapse a scale that depends on every term, if few events differ.

        The distribution then takes one Newton step from the cohort's, which is the same to first
        order.
        """
        problem, mode = self.problem, self._fitted.mode
        distinct = self._followed[index.unique()].effective_events
        if not self._fitted.compares_levels or distinct >= _EVENTS_EACH * len(mode.model.columns):
            return self.again(problem.resampled(index, outcome))
        other = copy.copy(self)
        other.step_towards(problem.resampled(index, outcome))
        return other

    def step_towards(self, resample: Problem) -> None:
        """Take the resample's rows, on the scaling that the cohort's distribution has."""
        resample.design = design = self.problem.design.on(resample.design.rows)
        self.problem, mode = resample, self._fitted.mode
        self._followed = resample.observed.censored_at(resample.options.horizon)
        posterior = replace(self._fitted.posterior, design=design, outcome=self._followed)
        step = mode.covariance() @ posterior.at(mode.model, curvature=False).gradient
        model = mode.model.moved_to(mode.model.vector + step)
        self._rows = self._rows_under(model, TailTable(model.errors.to(design.rows.device)))

    def leverage_left(self, coefficients: int) -> float:
        """The sandwich's own shift is for single rows, and shrinks with a scale that overfits."""
        if self.problem.observed.cluster is not None:
            return 1.0
        return saturation(self.problem.follow_up.restricted.events, coefficients)

    @cached_property
    def _has_collapsed(self) -> bool:
        """Whether one time for each subject lies within nearly all the events' bounds.

        The likelihood then rises as the scale shrinks to 0, and any slopes near these fit as well.
        """
        x, outcome, _ = self.sample
        if outcome.upper is None or outcome.lower is None:
            return False
        model = self._fitted.model.in_original_units(self.problem.design, None)
        ends = model.curves_at(x).at(torch.stack([outcome.lower, outcome.upper], 1))
        chance = ends[:, 0] - ends[:, 1] * outcome.event
        return min(float(chance.mean()), float(chance[outcome.event].mean())) > _CERTAIN

    def uncertainty(self, solutions: Sequence[Solution]) -> Uncertainty:
        found = super().uncertainty(solutions)
        for numbers in (found.stderr, found.covariance, self._model_covariance):
            if numbers is not None and self._has_collapsed:
                numbers.fill_(torch.nan)
        return found

    def can_measure(self, group: Group) -> bool:
        """Censored rows inform the model too, so a large group needs few events."""
        return group.events >= LEAST_EVENTS or (group.events > 0 and group.rows >= _LEAST_ROWS)

    def curves(self, solutions: Sequence[Solution]) -> CurveModel:
        """The model, refitted on the terms that any level selected."""
        design, options = self.problem.design, self.problem.options
        selected = torch.stack([solution.coef[SLOPES] != 0 for solution in solutions]).any(0)
        mode = self._fitted.on_terms(selected)
        covariance = self._model_covariance if mode is self._fitted.mode else None
        if covariance is None and options.stderr is not None and not self._needs_ridge:
            table = TailTable(mode.model.errors.to(design.rows.device))
            rows = self._rows_under(mode.model, table)
            rows.design = mode.model.narrowed(design, mode.free[: design.width])
            covariance = parametric_sandwich(rows, mode, [])
        return mode.model.in_original_units(design, options.horizon, covariance)

    def _sampled_curves(self) -> Curves:
        model = self._fitted.model.in_original_units(self.problem.design, None)
        return model.curves_at(self.sample.x)

    def tail_share(self, solution: Solution) -> float:
        x, outcome, _ = self.sample
        prediction = self.problem.design.predict_rows(x, solution.coef)
        curves, tau = self._sampled_curves(), solution.refit.tau
        return modelled_share(self.problem.follow_up, curves, outcome, prediction, tau)

    @property
    def has_scale_for_levels(self) -> bool:
        """Whether asking for several levels put terms in the scale."""
        return self._fitted.compares_levels

    def remarks(self) -> Remarks:
        problem, sample = self.problem, self.sample
        beyond = share_beyond_follow_up(problem.follow_up, self._sampled_curves(), sample.outcome)
        notes = self.group_notes() + _plateau_notes(sample.outcome, problem.options.horizon)
        notes += tail_notes(beyond)
        if self._has_collapsed:
            caution = Caution(
                "The scale has collapsed: one time lies within nearly every subject's bounds, so "
                "the data cannot tell effects apart. The estimates mean nothing, and have no "
                "intervals.",
                "scale_collapsed",
            )
            notes.append(caution)
        if not problem.options.fit_intercept:
            note = Note(
                "The parametric model always has an intercept, so its curves and medians need not "
                "agree with predicted times that have none.",
                "intercept_in_curves",
            )
            notes.append(note)
        if not self._fitted.mode.converged:
            caution = Caution(
                "The parametric model's fit did not converge, so the results are approximate.",
                "not_converged",
            )
            notes.append(caution)
        return Remarks(self._facts(beyond), notes, tail=beyond, uncompared=self.uncompared())

    def _facts(self, beyond: float) -> dict[str, str]:
        problem, options = self.problem, self.problem.options
        facts = problem.follow_up.facts()
        facts["Scale"] = self._scale_fact()
        facts[TAIL] = tail_fact(beyond)
        if not self.sample.is_whole:
            rows = len(self.sample.x)
            facts[SAMPLE] = f"the parametric model's form, checks and plots are from {rows:,} rows"
            if isinstance(problem.observed, Tally):
                facts[SAMPLE] += "; follow-up from binned times"
        if self._ridge_size:
            facts[RIDGE] = f"{self._ridge_size:.3g}"
            if options.ridge in ("auto", 0):
                facts[RIDGE] += " (by marginal likelihood)"
        return facts

    def _scale_fact(self) -> str:
        columns = self._fitted.model.columns.tolist()
        names = self.problem.terms.naming(columns)
        fact = f"depends on {listing(names, most=10)}" if names else "one error scale for everyone"
        plan = self._scale_plan()
        if plan.choices is None:
            return fact
        if not names:
            return f"{fact} (no strong evidence otherwise)"
        if self._fitted.compares_levels:
            return f"{fact} (so that levels can be compared)"
        if not plan.named:
            return f"{fact} (chosen from the data)"
        rest = "" if set(columns) <= set(plan.named) else ", and more chosen from the data"
        return f"{fact} (the treatment{rest})"


def _plateau_notes(outcome: Outcome, horizon: float | None) -> list[str]:
    """A caution if the cohort's curve levels off, and the fit reaches beyond follow-up."""
    plateau = open_plateau(outcome, horizon)
    return [] if plateau is None else [plateau_caution("The Kaplan-Meier curve", plateau)]


def plateau_caution(curve: str, plateau: Plateau) -> str:
    return Caution(
        f"{curve} {plateau}. The parametric model has none, so time ratios, predicted times and "
        "curves beyond follow-up may be far off. Quote adjusted curves and means within follow-up, "
        "or set a horizon.",
        "cured_share",
    )


def wald_criterion(method: TwoStageMethod, solver: Solver, pilot: Refit, size: float) -> Criterion:
    """The deviance is Wald's θ̃ₒᵀ Vₒ⁻¹ θ̃ₒ, for the pilot's terms o that a point leaves out."""
    estimate, few_events = pilot.coef[pilot.used], FewEvents.of(method.problem)
    gram = solver.quadratic.gram[pilot.used][:, pilot.used] + pilot.ridge[pilot.used].diag()

    @cache
    def covariance() -> Tensor:  # a fold of cross-validation never asks for it
        matrix = few_events.steadied(method.sandwich([pilot])[0].to(estimate.device), gram)
        matrix.diagonal().mul_(1 + 1e-9)
        return matrix

    @cache
    def wald(is_out: tuple[bool, ...]) -> float:
        out = estimate.new_tensor(is_out).nonzero()[:, 0]
        factor, _ = definite_factor(covariance()[out[:, None], out])
        return float(estimate[out] @ torch.cholesky_solve(estimate[out, None], factor))

    def deviance(coef: Tensor) -> float:
        return few_events.deviance(wald(tuple((coef[pilot.used] == 0).tolist())))

    return Criterion(size, deviance, scores_sets=True, is_robust=True)
