"""The whole procedure that the weights, imputation and the parametric model share."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial

import torch
from torch import Tensor

from ...censoring._weights import design_effects, martingale_residuals
from ...design._sample import SAMPLE_ROWS, Sample, sample_of
from ...design._small_samples import cohorts_need, groups_need
from ...design._terms import SLOPES
from .._method import LambdaPath, Method, Solution, Uncertainty, not_converged_note
from .._problem import Problem
from .._tail import unobserved_share
from ..solver._solver import Refit
from ._allowance import with_allowance
from ._groups import LEAST_EVENTS, Group, few_events, no_events_notes
from ._path import along_path, tune
from ._stages import Loss, Stages
from ._uncertainty import uncertainty

# A censored row tells about this share of what an event does, unless weights leave it out.
_CENSORED_INFORMATION = 0.25
# This power of the jackknife's factor is between HC2 and HC3. With t, all of it covers too often.
_USUAL_LEVERAGE = 0.6
# A cohort with more values than the first is sampled down to about the second.
_WHOLE_VALUES, _SAMPLE_VALUES, _LEAST_SAMPLE_ROWS = 2**24, 2**19, 4_000


class TwoStageMethod(Method, Loss):
    """The paper's two stages on a ``Loss``. A subclass gives that, its curves and its remarks."""

    def __init__(self, problem: Problem, choose: Callable[[Problem], "TwoStageMethod"]) -> None:
        self.problem = problem
        self._choose = choose

    def again(self, problem: Problem) -> "TwoStageMethod":
        return self._choose(problem)

    @cached_property
    def sample(self) -> Sample:
        design, observed = self.problem.design, self.problem.observed
        most = SAMPLE_ROWS
        if self.problem.size > SAMPLE_ROWS or self.problem.size * design.width > _WHOLE_VALUES:
            most = min(max(_SAMPLE_VALUES // max(design.width, 1), _LEAST_SAMPLE_ROWS), SAMPLE_ROWS)
        return sample_of(design.rows, observed, most, design)

    def solve(self, tau: float) -> Solution:
        stages = Stages(self, tau)
        lam, path = tune(stages) if self.problem.design.width else (0.0, None)
        return conclude(stages, lam, stages.penalised(lam), path)

    def uncertainty(self, solutions: Sequence[Solution]) -> Uncertainty:
        asked = self.problem.options.stderr
        kind = "sandwich" if asked == "auto" else asked
        return self.uncertainty_by(kind, solutions)

    def uncertainty_by(self, kind: str | None, solutions: Sequence[Solution]) -> Uncertainty:
        if kind is None:
            return Uncertainty()
        too_small = [group for group in self._sparse_groups if not self.can_measure(group)]
        return uncertainty(self, kind, solutions, too_small)

    def for_small_samples(
        self, found: Uncertainty, solutions: Sequence[Solution], *, in_full: bool
    ) -> Uncertainty:
        if found.stderr is None:
            return found
        problem, used = self.problem, torch.stack([solution.refit.used for solution in solutions])
        need = self._need(int(used[:, SLOPES].sum(1).max()))
        if in_full and self.sample.is_whole:
            need = torch.ones_like(need)
        has_errors = found.covariance is not None and bool(found.covariance.isfinite().any())
        if not need.any() or not (has_errors or found.stderr.isfinite().any()):
            return found
        power = 0.0
        if found.kind == "sandwich":
            power = self.leverage_left(int(used.sum(1).max())) * (1 if in_full else _USUAL_LEVERAGE)
        refits = [solution.refit for solution in solutions]
        weights = self.information_weights()
        return with_allowance(found, refits, problem, self.sample, weights, need, power)

    def _need(self, terms: int) -> Tensor:
        """Shape (p + 1,). A term has two groups: the rows above its mean, and the others.

        A cohort that is too large to be its own sample can be short only of clusters.
        """
        problem, sample = self.problem, self.sample
        need = sample.x.new_zeros(problem.design.width + 1)
        if not sample.is_whole and sample.outcome.cluster is None:
            return need
        outcome = sample.outcome.restricted(problem.options.horizon)
        need_of = partial(groups_need, outcome=outcome, by_events=sample.is_whole)
        is_above = sample.x > problem.design.mean
        need[SLOPES] = need_of(is_above).maximum(need_of(~is_above)) * ~problem.design.constant.to(
            need.device
        )
        for effect in problem.terms.effects:
            columns = slice(effect.columns.start, effect.columns.stop)
            if effect.levels is not None and len(effect.columns) > 1:
                is_reference = ~sample.x[:, columns].any(1, keepdim=True)
                need[columns] = need[columns].maximum(need_of(is_reference))
        return need.clamp_min(cohorts_need(problem.follow_up.restricted, terms))

    def information_weights(self) -> Tensor:
        """Shape (n,): about how much each row of the sample informs the slopes."""
        event = self.sample.outcome.restricted(self.problem.options.horizon).event
        return _CENSORED_INFORMATION + (1 - _CENSORED_INFORMATION) * event.double()

    def leverage_left(self, coefficients: int) -> float:
        """The share of the allowance for leverage that its own sandwich does not make."""
        return 1.0

    def design_effects(self, pilot: Tensor) -> Tensor:
        """From each covariate times the martingale residual of the times, relative to the pilot's.

        A sample with a share f of the rows has a share f of each row's partners in its cluster.
        """
        problem = self.problem
        if problem.observed.cluster is None:
            return torch.ones_like(pilot[SLOPES])
        x, outcome, _ = self.sample
        outcome = outcome.restricted(problem.options.horizon)
        centred = x - problem.design.mean
        speed = (centred @ (pilot[SLOPES].to(x.device) / problem.design.scale)).neg_().exp_()
        residual = martingale_residuals(outcome.stretched(speed))
        effects = design_effects(outcome, centred * residual[:, None]).to(pilot.device)
        return 1 + (effects - 1) * problem.size / len(x)

    def tail_share(self, solution: Solution) -> float:
        x, outcome, _ = self.sample
        prediction = self.problem.design.predict_rows(x, solution.coef)
        return unobserved_share(self.problem.follow_up, outcome, prediction, solution.refit.tau)

    def uncompared(self) -> list[int]:
        """The terms whose differences between levels the events are too few for."""
        return []

    def can_measure(self, group: Group) -> bool:
        """Whether a group of subjects has enough in it for a standard error."""
        return group.events >= LEAST_EVENTS

    @cached_property
    def _sparse_groups(self) -> list[Group]:
        problem = self.problem
        rows, horizon = problem.design.rows, problem.options.horizon
        return few_events(problem.terms, rows, problem.observed, self.sample, horizon)

    def group_notes(self) -> list[str]:
        return no_events_notes(self._sparse_groups)


def conclude(stages: Stages, lam: float, coef: Tensor, path: LambdaPath | None) -> Solution:
    """Add to a level's penalised coefficients their refit, which has no lasso."""
    full = stages.unpenalised()
    if lam == 0:
        return full._replace(coef=coef, path=path)
    used = stages.usable.clone()
    used[SLOPES] &= ((coef != 0) | stages.penalty(lam).spared)[SLOPES]
    identified = stages.identify(used)
    refit = stages.solver.solve(identified.penalty)
    converged = stages.solver.converged
    notes = full.notes if converged else [*full.notes, not_converged_note(stages.tau)]
    if path is None and stages.problem.options.path:
        _, path = along_path(stages, lam)  # last, so that asking for it changes nothing else
    refitted = Refit(stages.tau, refit, used, identified.penalty.ridge)
    solution = Solution(lam, stages.pilot, coef, refitted, identified, path, converged, notes)
    return solution if stages.identified.wide else solution._replace(full=full)
