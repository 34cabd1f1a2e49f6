"""The chance that the largest of several correlated χ² statistics passes a limit.

With events Aₖ = {χ²ₖ > c} of equal chance α, P(any Aₖ) = α Σₖ E[1 / N | Aₖ], where N counts the
events that happen. The expectation is taken by drawing from each Aₖ (Owen, Maximov and Chertkov,
2019), so it is as precise for a tiny α as for a large one. The draws are fixed.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np

_DRAWS = 2**11
_ROUNDS = 3


@lru_cache(maxsize=16)
def _draws(size: int) -> tuple[np.ndarray, np.ndarray]:
    """Quasi-random uniform numbers, (D,), and normal vectors, (D, size)."""
    from scipy import special

    # Multiples of the roots of the primes fill the unit cube evenly, as Richtmyer found.
    limit = 12 * size + 2
    primes = [n for n in range(2, limit) if all(n % d for d in range(2, math.isqrt(n) + 1))]
    points = np.arange(1, _DRAWS + 1)[:, None] * np.sqrt(primes[: size + 1]) % 1
    return points[:, 0], special.ndtri(points[:, 1:])


class Largest:
    """For k normal vectors of q numbers each, whose ``covariance`` has shape (k, q, k, q)."""

    def __init__(self, covariance: np.ndarray) -> None:
        self._count, self._size = count, size = covariance.shape[:2]
        unit = np.einsum("aiai->ai", covariance).clip(1e-300) ** -0.5
        covariance = covariance * unit * unit[..., None, None]
        whiten = np.stack([_root(covariance[k, :, k], -0.5) for k in range(count)])
        self._correlation = np.einsum(
            "aibk,bkl->aibl", np.einsum("aij,ajbk->aibk", whiten, covariance), whiten
        )
        self._uniform, normal = _draws(count * size)
        root = _root(self._correlation.reshape(count * size, -1), 0.5)
        self._vectors = (normal @ root).reshape(_DRAWS, count, size)

    def _length(self, chance: Any) -> Any:
        """The root of the χ² that is passed with this chance."""
        from scipy import special

        if self._size == 1:  # this is far quicker
            return -special.ndtri(chance / 2)
        return np.sqrt(special.chdtri(self._size, chance))

    def multiplicity(self, alpha: float) -> float:
        """P(any Aₖ) / α, which lies between 1 and k."""
        count, total = self._count, 0.0
        alpha = max(alpha, 1e-200)
        limit = self._length(alpha) ** 2
        for k in range(count):
            own = slice(k * _DRAWS // count, (k + 1) * _DRAWS // count)
            vectors = self._vectors[own]
            # Lengthen vector k until it passes the limit, and move the others with it.
            length = self._length(alpha * self._uniform[own])
            stretch = length / np.linalg.norm(vectors[:, k], axis=1).clip(1e-300) - 1
            change = np.tensordot(stretch[:, None] * vectors[:, k], self._correlation[k], 1)
            passed = (np.square(vectors + change).sum(2) > limit).sum(1)
            total += (1 / passed.clip(1)).mean()
        return float(np.clip(total, 1, count))

    def p_value(self, least: float) -> float:
        """From the least of the k separate p-values."""
        return min(least * self.multiplicity(least), 1.0)

    def each_alpha(self, alpha: float) -> float:
        """The level of each separate test at which all together have the level ``alpha``."""
        each = alpha / self._count**0.5
        for _ in range(_ROUNDS):
            each = alpha / self.multiplicity(each)
        return each


def _root(matrix: np.ndarray, power: float) -> np.ndarray:
    """A power of a symmetric matrix, which is 0 in the directions without variance."""
    values, vectors = np.linalg.eigh(matrix)
    is_live = values > 1e-14 * values.max()
    return (vectors[:, is_live] * values[is_live] ** power) @ vectors[:, is_live].T
