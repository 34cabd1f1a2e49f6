"""Both stages on a wide cohort: a ridge, and then the adaptive lasso on a working set."""

from collections.abc import Iterator, Sequence
from typing import cast

import torch
from torch import Tensor

from ...censoring._curves import LawModel
from ...design._layout import INTERCEPT, SLOPES, joined
from ...design._sample import in_memory
from ...nn._penalty import adaptive_strength
from .._problem import Problem
from .._solution import Solution, not_converged_note
from ..solver._identify import Identified
from ..solver._penalty import Penalty
from ..solver._solver import Refit
from ..stages._path import LambdaPath
from ._method import WideModel

_POINTS, _LEAST_SHARE = 25, 0.01
_TERMS_PER_EVENT = 0.5


class _Stages:
    def __init__(self, problem: Problem, tau: float) -> None:
        self.method = method = cast(WideModel, problem.method)
        self.solver, options, design = method.wide_solver(tau), problem.options, problem.design
        self.pilot = self.solver.ridge(method.ridge)
        unit = adaptive_strength(self.pilot[SLOPES], 1.0, options.gamma)
        if not options.standardize:
            unit *= design.scale ** (options.gamma - 1)
        self.usable, penalised = ~design.constant.to(unit.device), method.penalised.to(unit.device)
        self.unit = unit.masked_fill_(~penalised, 0).masked_fill_(~self.usable, torch.inf)
        # The pilot's prior variance, shared among a few terms in place of all.
        share = min(1.0, _TERMS_PER_EVENT * method.observed.effective_events / design.width)
        self._ridge = method.ridge * share * penalised.double().clamp_min(1e-9)
        self._empty, self._pulls = self.refit(self.unit == 0)
        self.top = 1.001 * float((self._pulls / self.unit).nan_to_num(0, 0).max()) or 1.0
        """The least λ that selects nothing."""

    def refit(self, used: Tensor) -> tuple[Tensor, Tensor]:
        zeros = torch.zeros_like(self.pilot)
        return self.solver.lasso(
            zeros[SLOPES].masked_fill(~used, torch.inf), 1e-6 * self._ridge, zeros, zeros[SLOPES]
        )

    def trace(self, shares: Sequence[float]) -> Iterator[Tensor]:
        coef, pulls = self._empty, self._pulls
        for share in shares:
            coef, pulls = self.solver.lasso(share * self.top * self.unit, self._ridge, coef, pulls)
            yield coef


def _cross_validated(problem: Problem, tau: float, shares: list[float]) -> tuple[Tensor, Tensor]:
    """At each share of the top λ, the held-out score and every row's held-out prediction.

    Each fold has its own pilot, since the pilot has already seen which features fit these rows.
    """
    time = problem.method.observed.time
    fold = problem.fold_of_rows("Selecting among so many features")
    total, predictions = time.new_zeros(len(shares)), time.new_zeros(len(shares), len(time))
    for k, (training, rows, held_out) in enumerate(problem.folds("lam")):
        stages, x = _Stages(training, tau), in_memory(rows, None)
        loss = stages.method.held_out_loss(x, held_out, tau)
        for j, coef in enumerate(map(training.design.unscale, stages.trace(shares))):
            used = coef[SLOPES].nonzero()[:, 0]
            predictions[j, fold == k] = found = x[:, used] @ coef[used] + coef[INTERCEPT]
            total[j] += loss(found) / problem.size
        del stages, training  # before the next fold's rows are copied
    return total, predictions


def _selected(
    problem: Problem, stages: _Stages, tau: float
) -> tuple[float, Tensor, LambdaPath, LawModel]:
    """Every rule but the paper's is cross-validation here: a BIC would select almost nothing."""
    rule, design = problem.options.lam, problem.design
    given = problem.paper_lam if rule == "paper" else rule
    shares = [_LEAST_SHARE ** (k / (_POINTS - 1)) for k in range(_POINTS)]
    if not isinstance(given, str):
        shares = [*(share for share in shares if share > given / stages.top), given / stages.top]
    scores, held_out = _cross_validated(problem, tau, shares)
    best = int(scores.argmin()) if isinstance(given, str) else len(shares) - 1
    coefs = torch.stack([*stages.trace(shares)])
    original = design.unscale(coefs).to(design.solve_device)
    lams = original.new_tensor(shares) * stages.top
    path = LambdaPath(
        tau=tau,
        lam=lams,
        coef=original[:, SLOPES],
        intercept=original[:, INTERCEPT],
        bic=torch.full_like(lams, torch.nan),
        cv=scores.to(lams),
        exact=torch.ones_like(lams, dtype=torch.bool),
    )
    curves, _ = stages.method.calibrated(original[best], held_out[best])
    return float(lams[best]), coefs[best], path, curves


def solve_wide(problem: Problem, tau: float) -> Solution:
    stages, device = _Stages(problem, tau), problem.design.solve_device
    coef = refit = stages.pilot
    used, lam, path, curves = stages.usable, 0.0, None, None
    if problem.options.lam:
        lam, coef, path, curves = _selected(problem, stages, tau)
        used = (coef[SLOPES] != 0) | (stages.unit == 0)
        refit, _ = stages.refit(used)
    used, coef, converged = joined(used, True).to(device), coef.to(device), stages.solver.converged
    return Solution(
        lam=lam,
        pilot=stages.pilot.to(device),
        coef=coef,
        refit=Refit(tau, refit.to(device), used, torch.zeros_like(coef)),
        identified=Identified(Penalty.only(used), used, True, []),
        path=path,
        converged=converged,
        notes=[] if converged else [not_converged_note(tau)],
        curves=curves,
    )
