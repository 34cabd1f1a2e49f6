"""Rubin's rules, by which the results of m imputations become one.

R's ``mice`` has them as ``pool``, ``D1`` and ``D2``.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..._intervals import JointDegrees, half_widths, joint_p_values, p_values


class Pooled(NamedTuple):
    """The mean Q̄ has the variance T = Ū + (1 + 1 / m) B: within the imputations, and between."""

    estimate: Tensor
    stderr: Tensor
    degrees: Tensor
    """Of freedom, (m − 1) / λ², where λ is the share of T that is between the imputations."""
    missing_information: Tensor

    @classmethod
    def of(cls, estimates: Tensor, stderrs: Tensor, complete: Tensor | None = None) -> "Pooled":
        """The imputations are on the first axis.

        ``complete`` are the degrees of freedom that complete data would have, if they are finite.
        Barnard and Rubin's rule keeps the pooled ones below them.
        """
        count = len(estimates)
        between = (1 + 1 / count) * estimates.var(0)
        total = stderrs.square().mean(0) + between
        share = (between / total).masked_fill(total == 0, 0).clamp_min(1e-9)
        degrees = (count - 1) / share.square()
        if complete is not None:
            observed = complete * (1 - share) * (complete + 1) / (complete + 3)
            degrees = (1 / (1 / degrees + 1 / observed)).clamp_min(1)
        missing = share + (1 - share) * 2 / (degrees + 3)
        return cls(estimates.mean(0), total.sqrt(), degrees, missing)

    def margin(self, confidence: float) -> Tensor:
        return half_widths(self.stderr, self.degrees, confidence)


def joint_test(
    estimates: np.ndarray, total: np.ndarray, complete: JointDegrees | None = None
) -> dict[str, float]:
    """Li, Raghunathan and Rubin's test that k pooled numbers are all 0.

    ``estimates`` has shape (m, k), and ``total`` is their pooled covariance. With r the mean
    relative rise in variance, F = Q̄ᵀ Ū⁻¹ Q̄ / (k (1 + r)). ``chi_square`` is k F.

    ``complete`` are the degrees of freedom of complete data, if they are finite. The gaps leave
    1 / (1 + r) of them. A single number has Barnard and Rubin's, as its interval does.
    """
    count, size = estimates.shape
    unit = np.sqrt(total.diagonal())
    scaled = estimates / unit
    between = (1 + 1 / count) * np.atleast_2d(np.cov(scaled.T))
    inverse = np.linalg.pinv(total / np.outer(unit, unit) - between, rcond=1e-12, hermitian=True)
    rise = max(np.trace(between @ inverse) / size, 1e-9)
    statistic = float(scaled.mean(0) @ inverse @ scaled.mean(0) / (1 + rise))
    spare = size * (count - 1)
    degrees = spare * (1 + 1 / size) * (1 + 1 / rise) ** 2 / 2
    if size > 1 and spare > 4:
        degrees = 4 + (spare - 4) * (1 + (1 - 2 / spare) / rise) ** 2
    if complete is None:
        p_value = float(joint_p_values(statistic, size, degrees))
    else:
        observed = (df * ((df + 1) / (df + 3) if size == 1 else 1) / (1 + rise) for df in complete)
        p_value = JointDegrees(*observed).p_value(statistic, size, degrees)
    return {"df": size, "chi_square": statistic, "p_value": p_value}


def pooled_p_values(each: np.ndarray, size: int) -> np.ndarray:
    """From each imputation's χ² test on ``size`` degrees of freedom, by Li and others' D₂."""
    from scipy import special

    count = len(each)
    statistics = special.chdtri(size, each.clip(1e-300))
    rise = np.maximum((1 + 1 / count) * np.sqrt(statistics).var(0, ddof=1), 1e-9)
    statistic = (statistics.mean(0) / size - (count + 1) / (count - 1) * rise) / (1 + rise)
    degrees = size ** (-3 / count) * (count - 1) * (1 + 1 / rise) ** 2
    return joint_p_values(size * statistic.clip(0), size, degrees)


def pooled_limits(
    estimates: Tensor, stderrs: Tensor, lower: Tensor, upper: Tensor, confidence: float
) -> tuple[Pooled, Tensor, Tensor, Tensor]:
    """From each imputation's numbers, on the first axis: those pooled, the limits and the p-value.

    The limits are as lopsided as each imputation's, and keep any allowance for few events.
    """
    pooled = Pooled.of(estimates, stderrs)
    plain = half_widths(stderrs.mean(0), None, confidence)
    below, above = (
        ((end - estimates).abs().mean(0) / plain).nan_to_num(1, 1) for end in (lower, upper)
    )
    # A limit that follow-up does not reach in one imputation is not reached.
    below, above = (
        side.masked_fill(~end.isfinite().all(0), torch.inf)
        for side, end in ((below, lower), (above, upper))
    )
    margin, towards_zero = pooled.margin(confidence), torch.where(pooled.estimate > 0, below, above)
    p_value = p_values(pooled.estimate, towards_zero * pooled.stderr, pooled.degrees)
    return pooled, pooled.estimate - below * margin, pooled.estimate + above * margin, p_value


def pooled_columns(tables: Sequence[Any], name: str, confidence: float) -> dict[str, Tensor]:
    """An adjusted table's estimate ``name`` and its difference, with their errors and limits.

    In the tables, None stands for NaN.
    """
    columns: dict[str, Tensor] = {}
    most = 1 if name in ("survival", "incidence") else torch.inf
    for value, stem in ((name, ""), ("difference", "difference_")):
        if value not in tables[0]:
            continue
        pooled, lower, upper, p_value = pooled_limits(
            *stacked(tables, value, stem), confidence=confidence
        )
        if stem:
            columns |= {"p_value": p_value, "missing_information": pooled.missing_information}
        columns |= {value: pooled.estimate, f"{stem}stderr": pooled.stderr}
        columns[f"{stem}lower"] = lower.clamp_min(-most if stem else 0)
        columns[f"{stem}upper"] = upper.clamp_max(most)
    return columns


def stacked(tables: Sequence[Any], value: str, stem: str) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The tables' estimates, standard errors and limits."""
    names = value, f"{stem}stderr", f"{stem}lower", f"{stem}upper"
    estimates, stderrs, lower, upper = (
        torch.from_numpy(np.array([table[name] for table in tables], dtype=float)) for name in names
    )
    return estimates, stderrs, lower, upper
