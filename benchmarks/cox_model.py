"""Cox's model in NumPy, so that a simulation has its peer in the same process.

It is R's ``coxph`` with Breslow's ties, and with its robust errors for clusters or case weights.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

_MOST_STEPS, _LONGEST_STEP = 30, 2.0


class CoxFit(NamedTuple):
    coef: np.ndarray
    covariance: np.ndarray

    def p_value(self, columns: Sequence[int]) -> float:
        """Of Wald's test that these coefficients are all 0."""
        coef, covariance = self.coef[columns], self.covariance[np.ix_(columns, columns)]
        return float(stats.chi2.sf(coef @ np.linalg.pinv(covariance) @ coef, len(coef)))


def cox(
    x: Any, event: Any, time: Any, *, entry: Any = None, cluster: Any = None, weights: Any = None
) -> CoxFit:
    """``x`` has shape (n, p), and each of the others (n,)."""
    x, event, time = np.asarray(x, float), np.asarray(event, bool), np.asarray(time, float)
    x = x - x.mean(0)
    weight = np.ones(len(x)) if weights is None else np.asarray(weights, float)
    at_risk = time >= time[event, None]  # a row for each event
    if entry is not None:
        at_risk &= np.asarray(entry) < time[event, None]

    coef = np.zeros(x.shape[1])
    for _ in range(_MOST_STEPS):
        risk = np.exp((x @ coef).clip(-200, 200))
        chance = at_risk * (risk / (at_risk @ (weight * risk))[:, None])
        means = chance @ (weight[:, None] * x)
        expected = weight[event] @ chance
        information = (x.T * weight * expected) @ x - (means.T * weight[event]) @ means
        inverse = np.linalg.pinv(information, hermitian=True)
        step = inverse @ (weight[event] @ (x[event] - means))
        coef += step / max(1, np.abs(step).max() / _LONGEST_STEP)
        if np.abs(step).max() < 1e-7:
            break
    if cluster is None and weights is None:
        return CoxFit(coef, inverse)

    scores = chance.T @ (weight[event, None] * means) - expected[:, None] * x
    scores[event] += x[event] - means
    units = np.arange(len(x)) if cluster is None else np.unique(cluster, return_inverse=True)[1]
    influences = np.zeros((units.max() + 1, len(coef)))
    np.add.at(influences, units, weight[:, None] * scores @ inverse)
    return CoxFit(coef, influences.T @ influences)
