"""The paper's model in one call."""

from collections.abc import Sequence
from typing import Any

import torch

from .._errors import InputError, warn
from .._progress import showing_progress
from .._tensors import CPU, as_tensor, is_frame
from ..censoring._levels import central_level
from ..censoring._outcome import OPTIONAL_COLUMNS, Outcome, check_length
from ..censoring._weights import Curve
from ..data._schema import Origin, Schema
from ..estimation._estimate import Solution, combine, solve_level
from ..estimation._problem import Problem
from ..linear._rows import TensorRows
from ..methods._options import LamRule, Options, Stderr
from ..methods._registry import Censoring
from ..models._linear_fit import LinearFit
from ..results._record import Record
from ..results._result import LinearResult


def fit_linear(
    x: Any,
    event: Any,
    time: Any,
    *,
    tau: float | Sequence[float] = 0.5,
    lam: float | LamRule = "bic",
    gamma: float = 2.0,
    fit_intercept: bool = True,
    standardize: bool = True,
    censoring: Censoring = "ipcw",
    horizon: float | None = None,
    stderr: Stderr | None = "auto",
    strata: Any = None,
    weights: Any = None,
    curve: Curve = "kaplan-meier",
    max_weight: float | None = None,
    min_time: float | None = None,
    n_resamples: int = 200,
    cv_folds: int = 5,
    seed: int = 0,
    path: bool = False,
    progress: bool = False,
) -> LinearFit:
    """Fit log T = b + x·β + ε by expectiles, exactly, with the adaptive lasso.

    The pilot minimises Σ w ρ(log Y − b − x·β). The fit adds λ Σ |pilotⱼ|^(−γ) |βⱼ| to that sum.
    Weights assume censoring that is independent of x and follow-up that reaches all event times.
    Imputation assumes one error law for all x. Each of the fit's ``notes`` is also a
    ``FitWarning``.

    Args:
        x: Shape (n, p): a tensor on any device, an array or a DataFrame. In a DataFrame, text and
            categorical columns become one-hot, and rows with a missing value are dropped.
        event: Shape (n,), true for an event and false for censoring.
        time: Shape (n,), the observed times.
        tau: The expectile level in (0, 1); low levels describe short survivors. A sequence adds
            an axis to the results.
        lam: λ on the scale of the summed loss, where 0 is no penalty; or a rule: "bic", "cv", or
            "paper" for n^0.4.
        gamma: The power γ of the adaptive weights.
        fit_intercept: Whether the model has an intercept, which is never penalised.
        standardize: Let the penalty act on features divided by their standard deviations.
        censoring: "ipcw" for the paper's weights, or "impute" for Buckley-James imputation.
        horizon: Model min(T, horizon), which short follow-up can support.
        stderr: "sandwich", "bootstrap", "jackknife" or None. "auto" is the sandwich with weights,
            and the bootstrap with imputation unless that would be slow.
        strata: Shape (n,), labels of groups that each get their own censoring curve.
        weights: Shape (n,), your own censoring weights in place of the curve's.
        curve: The estimator of the censoring curve.
        max_weight: A cap on the weights.
        min_time: Earlier times are raised to this. Without it an event at time 0 is refused.
        n_resamples: Bootstrap samples, or jackknife groups.
        cv_folds: Folds for ``lam="cv"``.
        seed: For the folds and the resamples.
        path: Keep the λ path even when λ is not tuned.
        progress: Show bars on standard error during long work.

    Example:
        >>> from torchsurv_expectile import simulate
        >>> cohort = simulate(2000, 8)
        >>> fit = fit_linear(cohort.x, cohort.event, cohort.time, censoring="impute", stderr=None)
        >>> fit.coef.round(decimals=1).tolist()
        [0.9, -2.0, 0.5, 1.0, -1.0, 0.0, 0.0, 0.0]
    """
    given = locals()
    options, columns = Options.among(given), {name: given[name] for name in OPTIONAL_COLUMNS}
    outcome = Outcome.checked(event, time, min_time=min_time, **columns)
    if is_frame(x):
        from ..data._frames import check_aligned, read_frame

        check_length("x", x, len(outcome))
        outcome.require_event()
        check_aligned(x, event=event, time=time, **columns)
        rows, schema, keep, notes = read_frame(x, min_time)
        origin = Origin(schema, notes, dropped=int((~keep).sum()))
        outcome, device = outcome.to(CPU)[keep], CPU
    else:
        x = as_tensor("x", x)
        check_matrix(x)
        rows, device = TensorRows(x), x.device
        origin = Origin(Schema.unnamed(rows.width, min_time))
    with showing_progress(progress):
        problem = Problem(rows, outcome, origin.schema.terms, options)
        fit = finish(problem, [solve_level(problem, tau) for tau in options.levels], origin, device)
    for note in fit.notes:
        warn(note)
    return fit


def check_matrix(x: torch.Tensor) -> None:
    if x.ndim != 2 or not x.shape[1] or x.layout != torch.strided or x.is_complex():
        raise InputError(
            f"x must be a dense, real matrix of shape (rows, features); got {tuple(x.shape)}. For "
            "one feature, pass x[:, None]."
        )


def finish(
    problem: Problem, solutions: Sequence[Solution], origin: Origin, device: torch.device = CPU
) -> LinearFit:
    options, method = problem.options, problem.method
    estimate, notes = combine(problem, solutions)
    central = problem.design.predict(solutions[central_level(options.levels)].coef)
    record = Record.of(options.given(), origin, method, notes, central, method.observed)
    return LinearFit(LinearResult(record, estimate), device)
