"""One set of terms for every level and imputation, and how stable any selection is.

The shared selection sees only the full fit and its covariance, as in Wang and Leng's least squares
approximation. So the full fit may be pooled over imputations, and a resample costs little more.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._errors import InputError, Note
from .._progress import progress
from .._support import WIDE, require_supported
from .._tensors import generator
from ..censoring._expectile import central_level
from ..curves._survival import CurveModel
from ..design._sample import Sample
from ..design._splits import subsample
from ..design._terms import SLOPES, joined
from ._method import Method, Remarks, Solution, Uncertainty
from ._problem import Problem
from .solver._solver import Refit
from .stages._few_events import FewEvents
from .stages._method import TwoStageMethod
from .stages._path import roughly_selected, term_costs
from .stages._stages import Stages

MethodOf = Callable[[Problem], TwoStageMethod]

_POINTS, _MOST_STEPS, _SETTLED = 60, 2_000, 1e-4
# A subsample has the share of the subjects that a bootstrap sample has at least once.
_SUBSAMPLE_SHARE = 1 - math.exp(-1)


class ChosenTerms(NamedTuple):
    terms: Tensor
    """Shape (p,), true for those that stay."""
    lam: float


class SharedSelection(Method):
    """Every level is fitted without a penalty, on the terms that were chosen for all of them.

    Only those terms are compared between levels, so in the full fit only they need a scale.
    """

    def __init__(
        self, problem: Problem, method_of: MethodOf, chosen: ChosenTerms | None = None
    ) -> None:
        self.problem, self._method_of = problem, method_of
        self._chosen = chosen or shared_choice([problem], method_of)
        self._full = method_of(problem.comparing(self._chosen.terms))
        self._own = method_of(problem.only(self._chosen.terms))

    @property
    def sample(self) -> Sample:
        return self._full.sample

    @property
    def unselected(self) -> Method:
        return self._full

    def again(self, problem: Problem) -> "SharedSelection":
        return SharedSelection(problem, self._method_of)

    def solve(self, tau: float) -> Solution:
        own, full = self._own.solve(tau), Stages(self._full, tau).unpenalised()
        return own._replace(lam=self._chosen.lam, pilot=full.pilot, full=full, notes=full.notes)

    def uncertainty(self, solutions: Sequence[Solution]) -> Uncertainty:
        return self._own.uncertainty([solution._replace(lam=0.0) for solution in solutions])

    def for_small_samples(
        self, found: Uncertainty, solutions: Sequence[Solution], *, in_full: bool
    ) -> Uncertainty:
        return self._own.for_small_samples(found, solutions, in_full=in_full)

    def tail_share(self, solution: Solution) -> float:
        return self._own.tail_share(solution)

    def curves(self, solutions: Sequence[Solution]) -> CurveModel:
        return self._own.curves(solutions)

    def remarks(self) -> Remarks:
        """Levels are compared in the full fit."""
        return self._own.remarks()._replace(uncompared=self._full.uncompared())


class _Pilot(NamedTuple):
    """The full fit's slopes in original units: the central level's, then any between levels."""

    estimate: np.ndarray
    """Shape (r, p), where r is 1 or 2. It is NaN for a term that the events do not determine."""
    covariance: np.ndarray
    """Shape (r, p, p)."""
    costs: np.ndarray
    """Shape (p,), each term's in the BIC or the AIC."""


def shared_choice(problems: Sequence[Problem], method_of: MethodOf) -> ChosenTerms:
    """Choose one set of terms for all levels, from a cohort or from each of its imputations.

    The selection has the error distribution of a fit at one level. The one for comparing levels
    gives every term a scale, which leaves too little information to select by.
    """
    first = problems[0]
    tau = first.options.levels[central_level(first.options.levels)]
    methods = [method_of(problem.at_level(tau)) for problem in problems]
    if not first.options.censoring_method.compares_levels:  # it gives every level the same slopes
        solution = methods[0].solve(tau)
        return ChosenTerms(solution.refit.used[SLOPES], solution.lam)

    pilot = _pooled([_pilot(method, first.options.levels) for method in methods])
    is_live = np.isfinite(pilot.estimate[0])
    groups = [[j for j in group if is_live[j]] for group in first.candidates]
    groups = [group for group in groups if group]
    stays, lam = _selected_groups(pilot, groups, first.options.gamma, FewEvents.of(first))
    for group, is_kept in zip(groups, stays, strict=True):
        is_live[group] = is_kept
    return ChosenTerms(torch.from_numpy(is_live).to(first.penalised.device), lam)


def _pilot(method: TwoStageMethod, levels: Sequence[float]) -> _Pilot:
    central = levels[central_level(levels)]
    taus = list(dict.fromkeys([central, min(levels), max(levels)]))
    stages = [Stages(method, tau) for tau in taus]
    refits = [one.unpenalised().refit for one in stages]
    require_supported({"share_selection": True, WIDE: stages[0].identified.wide})
    used = torch.stack([refit.used for refit in refits]).cpu().numpy()
    slopes = torch.stack([refit.coef[SLOPES] for refit in refits]).cpu().numpy()
    width = used.shape[1]
    covariance = np.zeros((used.size, used.size))
    covariance[np.ix_(used.ravel(), used.ravel())] = _sandwich(method, stages[0], refits)
    covariance = covariance.reshape(len(taus), width, len(taus), width)[:, SLOPES, :, SLOPES]

    each = np.eye(len(taus))
    contrasts = each[:1]
    if len(taus) > 1:
        contrasts = np.stack([each[0], each[taus.index(max(taus))] - each[taus.index(min(taus))]])
    scale = method.problem.design.scale.cpu().numpy()
    size = method.criterion(stages[0].solver, refits[0]).size
    return _Pilot(
        np.where(used[:, SLOPES].all(0), contrasts @ slopes / scale, np.nan),
        np.einsum("ra,aibj,rb->rij", contrasts, covariance, contrasts) / np.outer(scale, scale),
        term_costs(stages[0], size)[0].cpu().numpy(),
    )


def _sandwich(method: TwoStageMethod, central: Stages, refits: Sequence[Refit]) -> np.ndarray:
    """The levels' joint covariance, with the allowance for few events at the first of them."""
    few_events, used = FewEvents.of(method.problem), refits[0].used
    count = int(used.sum())
    covariance = method.sandwich(refits)[0].to(used.device)
    gram = central.solver.quadratic.gram[used][:, used]
    covariance[:count, :count] = few_events.steadied(covariance[:count, :count], gram)
    leverage = few_events.cost_factor(count) ** method.leverage_left(count)
    return leverage * covariance.cpu().numpy()


def _pooled(pilots: Sequence[_Pilot]) -> _Pilot:
    """By Rubin's rules: the mean covariance, plus (1 + 1 / m) times that between the m pilots."""
    count = len(pilots)
    estimates, covariances, costs = (np.stack(parts) for parts in zip(*pilots, strict=True))
    gaps = np.nan_to_num(estimates - estimates.mean(0))
    between = np.einsum("mri,mrj->rij", gaps, gaps) / max(count - 1, 1)
    return _Pilot(estimates.mean(0), covariances.mean(0) + (1 + 1 / count) * between, costs.mean(0))


def _selected_groups(
    pilot: _Pilot, groups: list[list[int]], gamma: float, few_events: FewEvents
) -> tuple[np.ndarray, float]:
    """Which groups stay, and the λ at which they do.

    Along a path of the adaptive group lasso on the full fit's z-scores, it takes the set with the
    least Wald statistic of what is left out, plus the costs of what is kept.
    """
    if not groups:
        return np.zeros(0, dtype=bool), 1.0
    z, correlation, owner = _z_scores(pilot, groups)
    members = (owner == np.arange(len(groups))[:, None]).astype(float)
    sizes = np.sqrt(members @ z**2).clip(1e-8)
    weights = np.sqrt([len(group) for group in groups]) * sizes**-gamma
    precision = np.linalg.inv(correlation)
    top = 1.01 * (np.sqrt(members @ (precision @ z) ** 2) / weights).max()
    lams = np.geomspace(top, min(0.3, top / 10), _POINTS)  # by then, any |z| above 1 has entered
    path = group_lasso(precision, z, members, lams[:, None] * weights)
    sets = path**2 @ members.T > 0
    costs = np.array([pilot.costs[group].sum() for group in groups])

    def criterion(stays: np.ndarray) -> float:
        out = ~stays[owner]
        wald = z[out] @ np.linalg.solve(correlation[np.ix_(out, out)], z[out])
        factor = few_events.cost_factor(int((~out).sum()))
        return few_events.deviance(wald) + factor * costs[stays].sum()

    _, firsts = np.unique(sets, axis=0, return_index=True)
    best = min(sorted(firsts), key=lambda k: criterion(sets[k]))
    return sets[best], float(2 * lams[best])


def _z_scores(pilot: _Pilot, groups: list[list[int]]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The groups' z-scores, their correlations, and the group that each belongs to.

    A group's own are made uncorrelated, so that no choice of reference level matters. It gets one
    more for its difference between levels, but only the part that is beyond chance: of the χ², what
    exceeds the group's cost plus 2 log(groups). Noise in the differences then hides no effect.
    """
    from scipy.linalg import block_diag

    columns = np.concatenate(groups)
    whitening = block_diag(*(_whitening(pilot.covariance[0], group) for group in groups))
    z = whitening @ pilot.estimate[0, columns]
    correlation = whitening @ pilot.covariance[0][np.ix_(columns, columns)] @ whitening.T
    correlation += 1e-9 * np.eye(len(z))
    owner = np.repeat(np.arange(len(groups)), [len(group) for group in groups])
    if len(pilot.estimate) == 1:
        return z, correlation, owner
    excess = np.array(
        [
            np.sum((_whitening(pilot.covariance[1], group) @ pilot.estimate[1, group]) ** 2)
            - 2 * math.log(len(groups))
            for group in groups
        ]
    )
    differing = np.flatnonzero(excess > 0)
    z, owner = np.append(z, excess[differing] ** 0.5), np.append(owner, differing)
    return z, block_diag(correlation, np.eye(len(differing))), owner


def _whitening(covariance: np.ndarray, group: list[int]) -> np.ndarray:
    """W with W V Wᵀ = I for the group's covariance V, and with 0 where V has no variance."""
    block = covariance[np.ix_(group, group)]
    unit = np.sqrt(block.diagonal().clip(1e-300))
    values, vectors = np.linalg.eigh(block / np.outer(unit, unit))
    return (vectors * (values > 1e-10) / np.sqrt(values.clip(1e-10))).T / unit


def group_lasso(
    precision: np.ndarray, z: np.ndarray, members: np.ndarray, strengths: np.ndarray
) -> np.ndarray:
    """The minimisers of ½ (θ − z)ᵀ precision (θ − z) + Σ strength ‖θ_g‖, for many λ at once.

    ``members`` has shape (groups, d), ``strengths`` (m, groups), and the result (m, d). It takes
    the steps of ADMM, whose one linear system serves every λ.
    """
    inverse = np.linalg.inv(precision + np.eye(len(z)))
    smoothed = inverse @ precision @ z
    sparse = dual = np.zeros((len(strengths), len(z)))
    for _ in range(_MOST_STEPS):
        target = smoothed + (sparse - dual) @ inverse + dual
        shrinking = 1 - strengths / np.sqrt(target**2 @ members.T + 1e-300)
        moved = target * (np.maximum(shrinking, 0) @ members)
        change = max(np.abs(moved - sparse).max(), np.abs(target - moved - dual).max())
        sparse, dual = moved, target - moved
        if change < _SETTLED:
            break
    return sparse


def stability(problems: Sequence[Problem], method_of: MethodOf) -> tuple[Tensor, list[str]]:
    """Shape (k, p + 1): the share of subsamples in which each candidate is selected, with a note.

    Each repeats the whole selection, the rule for λ included, on the same subjects of every
    imputation. A bootstrap sample would repeat subjects, which lets noise in about twice as often.
    """
    first, options = problems[0], problems[0].options
    if len({problem.size for problem in problems}) > 1:
        raise InputError("stability needs imputations that all have the same subjects.")
    orders = [problem.observed.time.argsort(stable=True) for problem in problems]
    draws, selected = generator(options.seed), []
    for _ in progress(range(options.n_resamples), "Stability"):
        drawn, counts = subsample(first.observed[orders[0]], _SUBSAMPLE_SHARE, draws)
        try:
            parts = [
                _subsampled(problem, order[drawn], counts)
                for problem, order in zip(problems, orders, strict=True)
            ]
            selected.append(_selected(parts, method_of))
        except InputError:  # such as a subsample with no event
            continue
    if 2 * len(selected) < options.n_resamples:
        raise InputError("stability needs more events: most subsamples could not be fitted.")
    shares = torch.stack(selected).double().mean(0).masked_fill_(~first.is_candidate, torch.nan)
    lost = options.n_resamples - len(selected)
    note = Note(
        f"{lost} of {options.n_resamples} subsamples could not be fitted, and do not count.",
        "resamples_lost",
    )
    return joined(shares, torch.nan), [note] * bool(lost)


def _subsampled(problem: Problem, rows: Tensor, counts: Tensor | None) -> Problem:
    rows, order = rows.sort()
    outcome = problem.observed[rows]
    if counts is not None:
        outcome = replace(outcome, case_weights=counts[order])
    outcome.require_event()
    part = problem.resampled(rows, outcome)
    if not isinstance(problem.options.lam, str):  # λ is on the scale of a sum
        part.options = replace(part.options, lam=_SUBSAMPLE_SHARE * problem.options.lam)
    return part


def _selected(problems: Sequence[Problem], method_of: MethodOf) -> Tensor:
    """Shape (k, p)."""
    options = problems[0].options
    if len(problems) > 1 or options.shares_selection:
        return shared_choice(problems, method_of).terms.expand(len(options.levels), -1)
    method = method_of(problems[0])
    return torch.stack([roughly_selected(Stages(method, tau)) for tau in options.levels])
