"""The parametric method for more covariates than events, such as gene expression.

The pilot is a ridge fit, and the adaptive lasso runs on a working set. The scale, the error
distribution and the expected losses come from leaving each row out.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._errors import Note
from ..._tensors import CPU
from ...censoring._expectile import central_level
from ...censoring._outcome import Outcome
from ...curves._survival import CurveModel, Curves, ParametricModel
from ...design._sample import Sample, in_memory
from ...design._terms import INTERCEPT, SLOPES, joined
from ...metrics._ranking import count_pairs
from ...nn._penalty import adaptive_strength
from .._method import (
    PILOT,
    RIDGE,
    TAIL,
    LambdaPath,
    Method,
    Remarks,
    Solution,
    Uncertainty,
    not_converged_note,
)
from .._problem import Problem
from .._tail import share_beyond_follow_up, tail_fact, tail_notes
from ..solver._penalty import SolverPenalty
from ..solver._solver import Identifiability, Refit
from ._expected_loss import ExpectedLoss, TailTable
from ._fit import parametric_on_columns, parametric_on_prediction, require_different_times
from ._wide_ridge import RowSpace, WideSolver, ridge_fit

# The path runs from the least λ that selects nothing down to this share of it.
_POINTS, _LEAST_SHARE = 25, 0.01
_TERMS_PER_EVENT = 0.5


class WideFit:
    """A ridge fit of the model in the space that the rows span."""

    def __init__(self, problem: Problem) -> None:
        design, options = problem.design, problem.options
        self.problem = problem
        self.x = in_memory(design.rows, None)
        self._followed = followed = problem.observed.censored_at(options.horizon)
        require_different_times(followed)
        self.space = RowSpace(design, self.x, problem.penalised)

        # A ridge on the loss is a prior's precision times half the variance of log T, since the
        # loss at the central level is half the squared error.
        null = parametric_on_prediction(torch.zeros_like(followed.time), followed, options.horizon)
        variance = TailTable(null.errors).variance * float(null.spread_intercept.exp()) ** 2
        unit = variance / 2 / problem.observed.size_per_weight
        precision = None
        if not isinstance(options.ridge, str) and options.ridge:
            precision = options.ridge / unit
        fit = ridge_fit(self.space, followed, null, precision)
        self.ridge = fit.precision * unit
        self.ridge_is_given = precision is not None

        coef = design.unscale(self.space.expanded(fit.coef))
        self.model, self.left_out = self.calibrated(coef, fit.left_out)
        self._table = TailTable(self.model.errors.to(design.rows.device))

    def calibrated(self, coef: Tensor, held_out: Tensor) -> tuple[ParametricModel, Curves]:
        """A model for ``coef`` from predictions that did not see their rows, and their curves.

        Its location is a + b · (the unpenalised terms' part of the prediction) + c · (the rest).
        The rest is ignored unless c > 0. ``coef`` has shape (p + 1,), and ``held_out`` (n,).
        """
        horizon = self.problem.options.horizon
        coef = coef.to(held_out.device)
        is_spared = ~self.problem.penalised.to(held_out.device)
        spared = self.x[:, is_spared] @ coef[SLOPES][is_spared]
        parts = torch.column_stack([spared, held_out - spared])
        model = parametric_on_columns(parts, self._followed, horizon)
        if model.slopes[1] <= 0:
            parts[:, 1] = 0
            model = parametric_on_columns(parts, self._followed, horizon)
        of_spared, of_rest = model.slopes.tolist()
        slopes = torch.where(is_spared, of_spared * coef[SLOPES], of_rest * coef[SLOPES]).to(CPU)
        intercept = model.intercept + of_rest * float(coef[INTERCEPT])
        return model._replace(slopes=slopes, intercept=intercept), model.curves(parts, spared)

    def _expected_loss(self, curves: Curves, outcome: Outcome) -> ExpectedLoss:
        horizon = self.problem.options.horizon
        followed = outcome.censored_at(horizon)
        return ExpectedLoss(self._table, followed, curves.location, curves.scale, horizon)

    def solver(self, tau: float) -> WideSolver:
        observed = self.problem.observed
        return WideSolver(
            self.space, self._expected_loss(self.left_out, observed), observed.row_weight, tau
        )

    def held_out_loss(self, x: Tensor, outcome: Outcome, tau: float) -> Callable[[Tensor], Tensor]:
        """The loss of each of some other rows at its prediction, as this model expects it."""
        expected_loss = self._expected_loss(self.model.curves_at(x), outcome)
        return lambda prediction: expected_loss.at(prediction, tau).loss


class _Stages:
    """The ridge pilot θ̃, and the lasso with weights |θ̃ⱼ|^(−γ), at one level."""

    def __init__(self, wide: WideFit, tau: float) -> None:
        problem = wide.problem
        design, options = problem.design, problem.options
        self.wide = wide
        self.solver = wide.solver(tau)
        self.pilot = self.solver.ridge(wide.ridge)

        weight = adaptive_strength(self.pilot[SLOPES], 1.0, options.gamma)
        if not options.standardize:
            weight *= design.scale ** (options.gamma - 1)
        penalised = problem.penalised.to(weight.device)
        self.usable = ~design.constant.to(weight.device)
        self.weight = weight.masked_fill_(~penalised, 0).masked_fill_(~self.usable, torch.inf)

        # The pilot's prior variance, shared among a few terms in place of all.
        share = min(1.0, _TERMS_PER_EVENT * problem.observed.effective_events / design.width)
        self._ridge = wide.ridge * share * penalised.double().clamp_min(1e-9)
        self._empty, self._gradients = self.refit(self.weight == 0)
        self.top = 1.001 * float((self._gradients / self.weight).nan_to_num(0, 0).max()) or 1.0
        """The least λ that selects nothing."""

    def refit(self, used: Tensor) -> tuple[Tensor, Tensor]:
        """The fit on the ``used`` terms with next to no penalty, and each term's gradient there."""
        zeros = torch.zeros_like(self.pilot)
        strength = zeros[SLOPES].masked_fill(~used, torch.inf)
        return self.solver.lasso(strength, 1e-6 * self._ridge, zeros, zeros[SLOPES])

    def trace(self, shares: Sequence[float]) -> Iterator[Tensor]:
        """The lasso's coefficients at these decreasing shares of the top λ."""
        coef, gradients = self._empty, self._gradients
        for share in shares:
            strength = share * self.top * self.weight
            coef, gradients = self.solver.lasso(strength, self._ridge, coef, gradients)
            yield coef


class _Selection(NamedTuple):
    lam: float
    coef: Tensor
    path: LambdaPath | None
    curves: ParametricModel | None


def _solve_wide(wide: WideFit, tau: float) -> Solution:
    stages = _Stages(wide, tau)
    if wide.problem.options.lam:
        selection = _select(stages, tau)
        used = (selection.coef[SLOPES] != 0) | (stages.weight == 0)
        refit, _ = stages.refit(used)
    else:
        selection = _Selection(0.0, stages.pilot, None, None)
        used, refit = stages.usable, stages.pilot
    device = wide.problem.design.solve_device
    used = joined(used, True).to(device)
    coef = selection.coef.to(device)
    return Solution(
        lam=selection.lam,
        pilot=stages.pilot.to(device),
        coef=coef,
        refit=Refit(tau, refit.to(device), used, torch.zeros_like(coef)),
        identified=Identifiability(SolverPenalty.only(used), used, True, []),
        path=selection.path,
        converged=stages.solver.converged,
        notes=[] if stages.solver.converged else [not_converged_note(tau)],
        curves=selection.curves,
    )


def _select(stages: _Stages, tau: float) -> _Selection:
    """Every rule but the paper's is cross-validation here: a BIC would select almost nothing.

    The BIC is for clear effects, so it selects nothing unless the best λ clearly beats that.
    A given λ is cross-validated too, since its curves need predictions that did not see their rows.
    """
    problem = stages.wide.problem
    lam = problem.paper_lam if problem.options.lam == "paper" else problem.options.lam
    shares = [_LEAST_SHARE ** (k / (_POINTS - 1)) for k in range(_POINTS)]
    if not isinstance(lam, str):
        last = lam / stages.top
        shares = [share for share in shares if share > last] + [last]
    losses, held_out = _cross_validated(problem, tau, shares)
    scores = losses @ problem.observed.row_weight / problem.size
    best = int(scores.argmin()) if isinstance(lam, str) else len(shares) - 1
    if lam == "bic" and not _is_clear(losses[0] - losses[best], problem.observed):
        best = 0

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
    curves, _ = stages.wide.calibrated(original[best], held_out[best])
    return _Selection(float(lams[best]), coefs[best], path, curves)


def _is_clear(gains: Tensor, outcome: Outcome) -> bool:
    """Whether the sum of the rows' gains, of shape (n,), is more than its standard error."""
    total = outcome.row_weight.dot(gains)
    deviations = gains - total / outcome.row_weight.sum()
    return bool(total > outcome.unit_sums(deviations[:, None]).norm())


def _cross_validated(problem: Problem, tau: float, shares: list[float]) -> tuple[Tensor, Tensor]:
    """At each of m shares of the top λ, the held-out losses and predictions, each (m, n).

    Each fold has its own pilot, since the pilot has already seen which covariates fit these rows.
    """
    time = problem.observed.time
    fold = problem.fold_of_rows("Selecting among so many covariates")
    losses, predictions = time.new_zeros(2, len(shares), len(time))
    for k, (training, rows, held_out) in enumerate(problem.folds("lam")):
        stages = _Stages(WideFit(training), tau)
        x = in_memory(rows, None)
        loss = stages.wide.held_out_loss(x, held_out, tau)
        for j, coef in enumerate(map(training.design.unscale, stages.trace(shares))):
            used = coef[SLOPES].nonzero()[:, 0]
            prediction = x[:, used] @ coef[used] + coef[INTERCEPT]
            predictions[j, fold == k] = prediction
            losses[j, fold == k] = loss(prediction)
        del stages, training  # before the next fold's rows are copied
    return losses, predictions


class WideMethod(Method):
    """The parametric method for more terms than events. It predicts, and has no standard errors."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.wide = WideFit(problem)

    @property
    def sample(self) -> Sample:
        return Sample(self.wide.x, self.problem.observed, None)

    def again(self, problem: Problem) -> "WideMethod":
        return WideMethod(problem)

    def solve(self, tau: float) -> Solution:
        return _solve_wide(self.wide, tau)

    def uncertainty(self, solutions: Sequence[Solution]) -> Uncertainty:
        return Uncertainty()

    def curves(self, solutions: Sequence[Solution]) -> CurveModel:
        return solutions[central_level(self.problem.options.levels)].curves or self.wide.model

    def remarks(self) -> Remarks:
        problem, left_out = self.problem, self.wide.left_out
        without_horizon = Curves(left_out.errors, left_out.location, left_out.scale)
        beyond = share_beyond_follow_up(problem.follow_up, without_horizon, problem.observed)
        facts = problem.follow_up.facts() | {TAIL: tail_fact(beyond)} | self._ridge_facts()
        selects = problem.options.lam
        remedy = "the lasso's pilot is a ridge fit" if selects else "a ridge shrinks them all"
        note = Note(
            f"There are more coefficients ({problem.design.width + 1:,}) than events "
            f"({problem.observed.events:,}), so {remedy}. It is for prediction: there are no "
            "standard errors, and scores on the fitted rows flatter it. Set cross_validate for "
            "honest ones.",
            "more_terms_than_events",
        )
        return Remarks(facts, [note, *tail_notes(beyond)], overfits=True)

    def _ridge_facts(self) -> dict[str, str]:
        ridge = f"{self.wide.ridge:.3g}"
        if not self.wide.ridge_is_given:
            ridge += " (by leaving out each subject)"
        if self.problem.options.lam:
            return {PILOT: f"a ridge of {ridge}"}
        facts = {RIDGE: ridge}
        pairs = count_pairs(self.wide.left_out.location, self.problem.observed)
        if pairs.comparable.any():
            facts["Ranking"] = (
                f"concordance C = {pairs.concordance():.3f} with each subject left out (0.5 is "
                "chance)"
            )
        return facts
