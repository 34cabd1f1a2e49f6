"""The one place where standard errors become intervals and p-values.

Each function takes numbers, arrays or tensors. ``degrees`` of freedom mean Student's t, and None
means the normal distribution.
"""

from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

Z95 = NormalDist().inv_cdf(0.975)
# As good as infinitely many degrees of freedom, which JSON could not hold.
MANY_DEGREES = 1e9


def _array(values: Any) -> np.ndarray:
    return np.asarray(values.cpu() if isinstance(values, Tensor) else values)


def _like(values: Any, model: Any) -> Any:
    return model.new_tensor(values) if isinstance(model, Tensor) else values


def half_widths(stderr: Any, degrees: Any, confidence: Any) -> Any:
    """Half the widths of two-sided intervals, in the shape and type of ``stderr``."""
    from scipy import special

    share = (1 + np.asarray(confidence)) / 2
    factor = special.ndtri(share) if degrees is None else special.stdtrit(_array(degrees), share)
    return stderr * _like(factor, stderr)


def p_values(estimate: Any, stderr: Any, degrees: Any = None) -> Any:
    """Two-sided, in the form of ``estimate``."""
    from scipy import special

    with np.errstate(divide="ignore", invalid="ignore"):
        below = -np.abs(_array(estimate) / _array(stderr))
    tail = special.ndtr(below) if degrees is None else special.stdtr(_array(degrees), below)
    return _like(2 * tail, estimate)


def joint_p_values(chi_square: Any, count: Any, degrees: Any = None) -> Any:
    """For a Wald test of ``count`` numbers. With ``degrees``, χ² / count follows F."""
    from scipy import special

    statistic, count = _array(chi_square), _array(count)
    if degrees is None:
        return _like(special.chdtrc(count, statistic), chi_square)
    return _like(special.fdtrc(count, _array(degrees), statistic / count), chi_square)


class JointDegrees(NamedTuple):
    """The degrees of freedom of the covariance behind a Wald test of several numbers."""

    whole: float = MANY_DEGREES
    """Those of the whole matrix."""
    strongest: float = MANY_DEGREES
    """Those of the contrast that has all of the χ², which may rest on one rare category."""

    def p_value(self, chi_square: float, count: int, imputations: float = np.inf) -> float:
        """The larger of Hotelling's p-value, and that of an F test of the strongest contrast.

        With η for the whole, the former takes χ² (η − q + 1) / (η q) to follow F(q, η − q + 1).
        Pooling adds the noise of the degrees of freedom between the ``imputations``.
        """
        whole = max(self.whole, count)
        left = whole - count + 1
        tests = (chi_square * left / whole, left), (chi_square, self.strongest)
        return max(
            float(joint_p_values(statistic, count, 1 / (1 / degrees + 1 / imputations)))
            for statistic, degrees in tests
        )
