"""What a method found: each level's coefficients and path, and their uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from .._errors import Caution
from ..censoring._curves import CurveModel
from .solver._identify import Identified
from .solver._solver import Refit


@dataclass(frozen=True)
class LambdaPath:
    """The adaptive lasso at one level, from the empty model to nearly the pilot.

    Attributes:
        tau: The level.
        lam: Shape (m,), descending.
        coef: Shape (m, p), in original units.
        intercept: Shape (m,).
        bic: Shape (m,); the AIC for ``lam="aic"``.
        cv: Shape (m,), the mean held-out score, if λ was chosen by cross-validation.
        exact: Shape (m,). False where a large cohort's point is an approximation.
    """

    tau: float
    lam: Tensor
    coef: Tensor
    intercept: Tensor
    bic: Tensor
    cv: Tensor | None
    exact: Tensor


class Solution(NamedTuple):
    """One level's coefficients, on the standardised scale."""

    lam: float
    pilot: Tensor
    coef: Tensor
    refit: Refit
    identified: Identified
    path: LambdaPath | None
    converged: bool
    notes: list[str]
    curves: CurveModel | None = None
    """If they come from this level's own held-out predictions."""
    full: "Solution | None" = None
    """After a selection, the fit of all the terms without the lasso, if they are few enough."""


class Uncertainty(NamedTuple):
    """Of the refits, in original units. Each part is None if it was not computed."""

    kind: str | None = None
    stderr: Tensor | None = None
    """Shape (k, p + 1)."""
    covariance: Tensor | None = None
    frequency: Tensor | None = None
    """Shape (k, p), the share of bootstrap samples that selected each term."""
    notes: Sequence[str] = ()
    degrees: Tensor | None = None
    """Shape (k, p + 1), of freedom. None stands for infinitely many."""


def not_converged_note(tau: float) -> str:
    return Caution(
        f"The fit at tau={tau:g} did not converge, so its coefficients are approximate. Nearly "
        "collinear features or very few events are the usual cause.",
        "not_converged",
    )
