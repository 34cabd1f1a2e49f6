"""What a solver found at one level."""

from typing import NamedTuple

from torch import Tensor

from .._errors import Caution
from ..censoring._curves import CurveModel
from ..linear._identify import Identified
from ..linear._solver import Refit
from ._path import LambdaPath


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


def not_converged_note(tau: float) -> str:
    return Caution(
        f"The fit at tau={tau:g} did not converge, so its coefficients are approximate. Nearly "
        "collinear features or very few events are the usual cause."
    )
