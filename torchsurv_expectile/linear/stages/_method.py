"""The whole procedure that the weights, imputation and the fitted law share."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from ...censoring._clusters import design_effects, martingale_residuals
from ...design._layout import SLOPES, joined
from ...design._sample import SAMPLE_ROWS, Sample, sample_of
from .._method import Method
from .._problem import Problem
from .._solution import LambdaPath, Solution, Uncertainty, not_converged_note
from ..solver._solver import Refit
from ._groups import LEAST_EVENTS, Group, few_events, no_events_notes
from ._loss import Loss
from ._path import along_path, tune
from ._small_samples import allowance
from ._stages import Stages
from ._uncertainty import uncertainty

# A censored row tells about this share of what an event does, unless weights leave it out.
_CENSORED_INFORMATION = 0.25
# A cohort with more values than the first is sampled down to about the second.
_WHOLE_VALUES, _SAMPLE_VALUES, _LEAST_SAMPLE_ROWS = 2**24, 2**19, 4_000


class TwoStageMethod(Method, Loss):
    """A subclass gives its ``Loss``, its curves and its account."""

    def __init__(self, problem: Problem, choose: Callable[[Problem], "TwoStageMethod"]) -> None:
        self.problem = problem
        self._choose = choose

    def again(self, problem: Problem) -> "TwoStageMethod":
        return self._choose(problem)

    @cached_property
    def sample(self) -> Sample:
        design, observed = self.problem.design, self.problem.observed
        most = SAMPLE_ROWS
        if len(observed) > SAMPLE_ROWS or len(observed) * design.width > _WHOLE_VALUES:
            most = min(max(_SAMPLE_VALUES // design.width, _LEAST_SAMPLE_ROWS), SAMPLE_ROWS)
        return sample_of(design.rows, observed, most, design)

    def solve(self, tau: float) -> Solution:
        stages = Stages(self, tau)
        lam, path = tune(stages)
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

    def for_small_samples(self, found: Uncertainty, solutions: Sequence[Solution]) -> Uncertainty:
        """A cohort that is too large to be its own sample needs none."""
        if found.stderr is None or not self.sample.is_whole:
            return found
        design, (x, outcome, _) = self.problem.design, self.sample
        z = joined((x - design.shift) / design.scale, 1.0)
        used = torch.stack([solution.refit.used for solution in solutions])
        factors, degrees = torch.ones_like(found.stderr), torch.full_like(found.stderr, torch.nan)
        for k, columns in enumerate(used):
            parts = allowance(z[:, columns.to(z.device)], self.information_weights(), outcome)
            factors[k, columns], degrees[k, columns] = (part.to(used.device) for part in parts)
        if found.kind != "sandwich" or self.has_leverage:
            return found._replace(degrees=degrees)
        covariance = found.covariance
        if covariance is not None:
            covariance = covariance * factors[used] * factors[used][:, None]
        return found._replace(stderr=found.stderr * factors, covariance=covariance, degrees=degrees)

    def information_weights(self) -> Tensor:
        """Shape (n,): about how much each row informs the slopes."""
        event = self.problem.follow_up.restricted.event
        return _CENSORED_INFORMATION + (1 - _CENSORED_INFORMATION) * event.double()

    @property
    def has_leverage(self) -> bool:
        """Whether its sandwich already allows for leverage."""
        return False

    def design_effects(self, pilot: Tensor) -> Tensor:
        """From each feature times the martingale residual of the times, relative to the pilot's.

        A sample with a share f of the rows has a share f of each row's partners in its cluster.
        """
        problem = self.problem
        if problem.observed.cluster is None:
            return torch.ones_like(pilot[SLOPES])
        x, outcome, _ = self.sample
        outcome = outcome.restricted(problem.options.horizon)
        centred = x - problem.design.mean
        speed = (centred @ (pilot[SLOPES].to(x.device) / problem.design.scale)).neg_().exp_()
        entry = None if outcome.entry is None else outcome.entry * speed
        residual = martingale_residuals(replace(outcome, time=outcome.time * speed, entry=entry))
        effects = design_effects(outcome, centred * residual[:, None]).to(pilot.device)
        return 1 + (effects - 1) * problem.size / len(x)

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
    is_spared = stages.penalty(lam).strength == 0
    used[SLOPES] &= ((coef != 0) | is_spared)[SLOPES]
    identified = stages.identify(used)
    refit = stages.solver.solve(identified.penalty)
    converged = stages.solver.converged
    notes = stages.notes if converged else [*stages.notes, not_converged_note(stages.tau)]
    if path is None and stages.problem.options.path:
        _, path = along_path(stages, lam)  # last, so that asking for it changes nothing else
    refitted = Refit(stages.tau, refit, used, identified.penalty.ridge)
    solution = Solution(lam, stages.pilot, coef, refitted, identified, path, converged, notes)
    return solution if stages.identified.wide else solution._replace(full=full)
