"""The censored quantile fit and its adaptive lasso, solved exactly as linear programmes."""

import numpy as np
from scipy.optimize import linprog


def solve(
    x: np.ndarray, y: np.ndarray, weight: np.ndarray, tau: float, strength: np.ndarray
) -> np.ndarray:
    """Minimise Σ w ρ(y − x·β) + Σ strengthⱼ |βⱼ|, where ρ is the check loss.

    The dual has one constraint for each feature: maximise y·a with (τ − 1) w ≤ a ≤ τ w and
    |xⱼ·a| ≤ strengthⱼ. β is its multipliers, and is exactly 0 where a constraint is slack.
    """
    width = x.shape[1]
    bounds = np.r_[np.c_[(tau - 1) * weight, tau * weight], np.c_[-strength, strength]]
    result = linprog(
        np.r_[-y, np.zeros(width)],
        A_eq=np.c_[x.T, np.eye(width)],
        b_eq=np.zeros(width),
        bounds=bounds,
        method="highs-ds",
        options={"presolve": False},
    )
    if not result.success:
        raise RuntimeError(f"HiGHS failed: {result.message}")
    slack = abs(result.x[-width:]) < strength * (1 - 1e-9)
    return np.where(slack, 0, -result.eqlin.marginals)


class CensoredQuantile:
    """With the weights, scaling and penalty of ``fit_linear``. Results end with the intercept."""

    def __init__(
        self, x: np.ndarray, time: np.ndarray, weight: np.ndarray, tau: float, intercept: bool
    ) -> None:
        self._scale = x.std(0, ddof=1)
        self._shift = x.mean(0) * intercept
        used = weight > 0
        z = np.c_[(x - self._shift) / self._scale, np.ones(len(x))][used]
        self._problem = z, np.log(time[used]), weight[used], tau
        self._last = 0.0 if intercept else np.inf
        self._pilot = self._solve(np.zeros(x.shape[1]))

    def _solve(self, strength: np.ndarray) -> np.ndarray:
        return solve(*self._problem, np.r_[strength, self._last])

    def fit(self, lam: float, gamma: float = 2.0) -> np.ndarray:
        with np.errstate(divide="ignore"):
            coef = self._solve(lam * abs(self._pilot[:-1]) ** -gamma) if lam else self._pilot
        slopes = coef[:-1] / self._scale
        return np.r_[slopes, coef[-1] - slopes @ self._shift]
