"""Both stages on a wide cohort: a ridge, and then the adaptive lasso on a working set."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ...censoring._curves import LawModel
from ...design._layout import INTERCEPT, SLOPES, joined
from ...design._sample import in_memory
from ...nn._penalty import adaptive_strength
from .._problem import Problem
from .._solution import LambdaPath, Solution, not_converged_note
from ..solver._identify import Identified
from ..solver._penalty import Penalty
from ..solver._solver import Refit
from ._law import WideLaw

# The path runs from the least λ that selects nothing down to this share of it.
_POINTS, _LEAST_SHARE = 25, 0.01
_TERMS_PER_EVENT = 0.5


class _Stages:
    """The ridge pilot θ̃, and the lasso with weights |θ̃ⱼ|^(−γ), at one level."""

    def __init__(self, law: WideLaw, tau: float) -> None:
        problem = law.problem
        design, options = problem.design, problem.options
        self.law = law
        self.solver = law.solver(tau)
        self.pilot = self.solver.ridge(law.ridge)

        weight = adaptive_strength(self.pilot[SLOPES], 1.0, options.gamma)
        if not options.standardize:
            weight *= design.scale ** (options.gamma - 1)
        penalised = problem.penalised.to(weight.device)
        self.usable = ~design.constant.to(weight.device)
        self.weight = weight.masked_fill_(~penalised, 0).masked_fill_(~self.usable, torch.inf)

        # The pilot's prior variance, shared among a few terms in place of all.
        share = min(1.0, _TERMS_PER_EVENT * problem.observed.effective_events / design.width)
        self._ridge = law.ridge * share * penalised.double().clamp_min(1e-9)
        self._empty, self._pulls = self.refit(self.weight == 0)
        self.top = 1.001 * float((self._pulls / self.weight).nan_to_num(0, 0).max()) or 1.0
        """The least λ that selects nothing."""

    def refit(self, used: Tensor) -> tuple[Tensor, Tensor]:
        """The fit on the ``used`` terms with next to no penalty, and each term's pull there."""
        zeros = torch.zeros_like(self.pilot)
        strength = zeros[SLOPES].masked_fill(~used, torch.inf)
        return self.solver.lasso(strength, 1e-6 * self._ridge, zeros, zeros[SLOPES])

    def trace(self, shares: Sequence[float]) -> Iterator[Tensor]:
        """The lasso's coefficients at these falling shares of the top λ."""
        coef, pulls = self._empty, self._pulls
        for share in shares:
            strength = share * self.top * self.weight
            coef, pulls = self.solver.lasso(strength, self._ridge, coef, pulls)
            yield coef


class _Selection(NamedTuple):
    lam: float
    coef: Tensor
    path: LambdaPath | None
    curves: LawModel | None


def solve_wide(law: WideLaw, tau: float) -> Solution:
    stages = _Stages(law, tau)
    if law.problem.options.lam:
        selection = _select(stages, tau)
        used = (selection.coef[SLOPES] != 0) | (stages.weight == 0)
        refit, _ = stages.refit(used)
    else:
        selection = _Selection(0.0, stages.pilot, None, None)
        used, refit = stages.usable, stages.pilot
    device = law.problem.design.solve_device
    used = joined(used, True).to(device)
    coef = selection.coef.to(device)
    return Solution(
        lam=selection.lam,
        pilot=stages.pilot.to(device),
        coef=coef,
        refit=Refit(tau, refit.to(device), used, torch.zeros_like(coef)),
        identified=Identified(Penalty.only(used), used, True, []),
        path=selection.path,
        converged=stages.solver.converged,
        notes=[] if stages.solver.converged else [not_converged_note(tau)],
        curves=selection.curves,
    )


def _select(stages: _Stages, tau: float) -> _Selection:
    """Every rule but the paper's is cross-validation here: a BIC would select almost nothing.

    A given λ is cross-validated too, since its curves need predictions that did not see their rows.
    """
    problem = stages.law.problem
    lam = problem.paper_lam if problem.options.lam == "paper" else problem.options.lam
    shares = [_LEAST_SHARE ** (k / (_POINTS - 1)) for k in range(_POINTS)]
    if not isinstance(lam, str):
        last = lam / stages.top
        shares = [share for share in shares if share > last] + [last]
    scores, held_out = _cross_validated(problem, tau, shares)
    best = int(scores.argmin()) if isinstance(lam, str) else len(shares) - 1

    coefs = torch.stack(list(stages.trace(shares)))
    original = problem.design.unscale(coefs).to(problem.design.solve_device)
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
    curves, _ = stages.law.calibrated(original[best], held_out[best])
    return _Selection(float(lams[best]), coefs[best], path, curves)


def _cross_validated(problem: Problem, tau: float, shares: list[float]) -> tuple[Tensor, Tensor]:
    """At each of m shares of the top λ, the held-out score, (m,), and predictions, (m, n).

    Each fold has its own pilot, since the pilot has already seen which features fit these rows.
    """
    time = problem.observed.time
    fold = problem.fold_of_rows("Selecting among so many features")
    scores = time.new_zeros(len(shares))
    predictions = time.new_zeros(len(shares), len(time))
    for k, (training, rows, held_out) in enumerate(problem.folds("lam")):
        stages = _Stages(WideLaw(training), tau)
        x = in_memory(rows, None)
        loss = stages.law.held_out_loss(x, held_out, tau)
        for j, coef in enumerate(map(training.design.unscale, stages.trace(shares))):
            used = coef[SLOPES].nonzero()[:, 0]
            prediction = x[:, used] @ coef[used] + coef[INTERCEPT]
            predictions[j, fold == k] = prediction
            scores[j] += loss(prediction) / problem.size
        del stages, training  # before the next fold's rows are copied
    return scores, predictions
