"""The paper's model in one call."""

from collections.abc import Sequence
from typing import Any

import torch

from .._devices import Device, device_named, explaining_memory
from .._errors import InputError, warn
from .._progress import showing_progress
from .._tensors import CPU, alignment_notes, as_tensor, is_frame
from ..censoring._methods import Censoring
from ..censoring._outcome import OPTIONAL_COLUMNS
from ..censoring._settings import Curve, Horizon, Target
from ..data._arrays import Arrays
from ..data._schema import Origin, Schema
from ..data._split import Cohort, Split
from ..data.columns._markers import series_name_notes
from ..design._rows import TensorRows
from ..models._linear_fit import LinearFit
from ..options._fits import LamRule, LinearOptions, Ridge, Spread, Stderr
from ..options._option import Names, documented
from ..options._tables import Roles, RowValues, Running
from ._result import fit_split, width_check


@documented(LinearOptions, Roles, RowValues, Running)
@explaining_memory()
def fit_linear(
    x: Any,
    event: Any,
    time: Any = None,
    *,
    tau: float | Sequence[float] = 0.5,
    lam: float | LamRule = "bic",
    gamma: float = 2.0,
    fit_intercept: bool = True,
    standardize: bool = True,
    censoring: Censoring = "ipcw",
    horizon: Horizon = None,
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
    spread: Spread = "auto",
    ridge: Ridge = 0.0,
    keep: Names | None = None,
    formula: str | None = None,
    case_weights: Any = None,
    cluster: Any = None,
    entry: Any = None,
    treatment: str | None = None,
    treatment_horizon: float | None = None,
    cross_validate: bool = False,
    competing: Any = None,
    upper: Any = None,
    resolution: float | None = None,
    id: Any = None,
    imputation: Any = None,
    device: Device = None,
    share_selection: bool = False,
    stability: bool = False,
    target: Target = "log_time",
) -> LinearFit:
    """Fit log T = b + x·β + ε by expectiles, exactly, with the adaptive lasso.

    This accelerated failure time (AFT) model is that of Ciuperca, "Right-censored models by the
    expectile method". The pilot minimises Σ w ρ(log Y − b − x·β). The fit adds λ Σ |pilotⱼ|^(−γ)
    |βⱼ| to that sum. Weights assume censoring that is independent of x and follow-up that reaches
    all event times. Few real cohorts have both, so prefer ``censoring="aipcw"`` or ``analyze`` for
    them. Each of the fit's ``notes`` is also a ``FitWarning``.

    A value for each row, such as ``cluster``, has shape (n,). With a data frame it may be the name
    of a column, and a ``formula`` needs one. ``entry``, ``competing``, ``upper`` and
    ``resolution`` need ``censoring="model"``, and ``imputation`` that or ``"aipcw"``.

    Args:
        x: Shape (n, p): a tensor on any device, an array or a data frame. In a frame, text and
            categorical columns become one-hot, and rows with a missing value are dropped.
        event: Shape (n,), true for an event and false for censoring; with a frame, also yes or no.
            Or scikit-survival's structured ``y``, without ``time``.
        time: Shape (n,), the observed times.
        id: Shape (n,), each row's subject. With ``entry``, a subject's rows are start-stop rows,
            for time-varying covariates.

    Examples:
        >>> from torchsurv_expectile import simulate
        >>> cohort = simulate(2000, 8)
        >>> fit = fit_linear(cohort.x, cohort.event, cohort.time, censoring="impute", stderr=None)
        >>> fit.coef.round(decimals=1).tolist()
        [0.9, -2.0, 0.5, 1.0, -1.0, 0.0, 0.0, 0.0]
    """
    given = locals()
    options, columns = LinearOptions.among(given), {name: given[name] for name in OPTIONAL_COLUMNS}
    working = device_named(device)
    if time is None:
        event, time = structured_outcome(event)
    doubts = alignment_notes(x=x, event=event, time=time, **columns) + series_name_notes(event)
    columns |= {"id": id, "resolution": resolution}
    if is_frame(x):
        from ..data._frames import read_frame

        check_width, home = width_check(options), CPU
        split = read_frame(x, event, time, columns, min_time, formula, check_width, working or CPU)
    else:
        if formula is not None:
            raise InputError("A formula needs x as a data frame, whose columns have names.")
        x = as_tensor("x", x)
        _check_matrix(x)
        rows = Arrays.checked(x, event, time, min_time, columns).without_copies()
        origin = Origin(Schema.unnamed(x.shape[1], min_time), rows.notes, rows.dropped)
        split = Split.assembled(Cohort(TensorRows(rows.x, device=working), rows.outcome), origin)
        home = x.device
    split.origin.notes.extend(doubts)
    with showing_progress(progress):
        fit = LinearFit(fit_split(split, options), home)
    warn(*fit.notes)
    return fit


def structured_outcome(y: Any) -> tuple[Any, Any]:
    names = getattr(getattr(y, "dtype", None), "names", None)
    if not names or len(names) != 2:
        raise InputError(
            "Give the event and the time. As one y, they must be a structured array, as from "
            "sksurv.util.Surv.from_arrays(event, time)."
        )
    return y[names[0]], y[names[1]]


def _check_matrix(x: torch.Tensor) -> None:
    if x.ndim != 2 or not x.shape[1] or x.layout != torch.strided or x.is_complex():
        raise InputError(
            f"x must be a dense, real matrix of shape (rows, covariates); got {tuple(x.shape)}. "
            "For one covariate, pass x[:, None]."
        )
