"""What a sandwich misses when few rows or clusters inform a coefficient.

Take a weighted least squares fit with weights b and bread B = Σ b z zᵀ. Row i has the influence
uᵢ = b B⁻¹z. Independent unit g, a row or a cluster, has the share aᵍ = Σ u² of a coefficient's
variance, and a leverage hᵍ. The sandwich finds about Σ a (1 − h) of that variance, where the
jackknife (HC3) finds Σ a / (1 − h). Its degrees of freedom are Satterthwaite's (Σ a)² / Σ a².

The allowance fades out as a cohort grows, so that a large one has the plain sandwich's intervals.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .._intervals import MANY_DEGREES
from ..censoring._outcome import Outcome

_MOST_LEVERAGE = 0.9
# Of sampling weights: the effective sample size, as a share of the rows.
_EVEN, _UNEVEN = 0.95, 0.8
# These need no allowance: events for each term, clusters, and events or clusters in one group.
_AMPLE_EVENTS, _AMPLE_CLUSTERS, _AMPLE_GROUP = 50, 100, 25
# From this many events for each coefficient on, a fit cannot come near to passing through them.
_ROOMY = 2.5


class Allowance(NamedTuple):
    """How a small sample widens intervals. Each field has shape (d,), for the columns of z."""

    inflation: Tensor
    """The factor on the sandwich's standard error."""
    degrees: Tensor

    def in_part(self, need: Tensor | float) -> "Allowance":
        """A part of the allowance: none at a ``need`` of 0, and all of it at 1."""
        return Allowance(
            1 + need * (self.inflation - 1), (self.degrees / need).clamp_max(MANY_DEGREES)
        )


def fading(count: float, ample: float) -> float:
    """1 up to half of ``ample``, and 0 from ``ample`` on."""
    return min(max(2 - 2 * count / ample, 0.0), 1.0)


def cohorts_need(outcome: Outcome, terms: int) -> float:
    """From 0 to 1, for few events for each term, few clusters, or uneven sampling weights."""
    needs = [fading(outcome.effective_events / max(terms, 1), _AMPLE_EVENTS)]
    if outcome.cluster is not None:
        needs.append(fading(len(outcome.cluster.unique()), _AMPLE_CLUSTERS))
    if not outcome.has_counts:
        evenness = outcome.effective_size / len(outcome)
        needs.append(min(max((_EVEN - evenness) / (_EVEN - _UNEVEN), 0), 1))
    return max(needs)


def saturation(events: int, coefficients: int) -> float:
    """From 0 to 1, as the coefficients use up the events: it is 1 from four for every five."""
    return fading(events / max(coefficients, 1), _ROOMY)


def groups_need(is_member: Tensor, outcome: Outcome, *, by_events: bool = True) -> Tensor:
    """Shape (m,), from 0 to 1: for few events or clusters in each column of the mask, (n, m)."""
    is_member = is_member.double()
    filled = torch.ones_like(is_member[0])
    if by_events:
        events = outcome.weighted(outcome.event) if outcome.has_counts else outcome.event
        filled = events.double() @ is_member / _AMPLE_GROUP
    if outcome.cluster is not None:
        in_clusters = outcome.unit_sums(is_member).count_nonzero(0)
        filled = filled.minimum(in_clusters.double() / _AMPLE_GROUP)
    return (2 - 2 * filled).clamp(0, 1)


class Influences:
    """How the rows or the clusters of a weighted least squares fit share its variance."""

    def __init__(self, z: Tensor, weights: Tensor, outcome: Outcome) -> None:
        """``z`` has shape (n, d), and ``weights`` (n,) say how much each row informs the fit."""
        self._copies = outcome.row_weight if outcome.has_counts else torch.ones_like(weights)
        self._cluster = None
        if outcome.cluster is not None:
            self._cluster = outcome.cluster.unique(return_inverse=True)[1]
        weighted = z * (weights if outcome.has_counts else outcome.weighted(weights))[:, None]
        self._z = z
        self._inverse = torch.linalg.pinv(
            (weighted.T * self._copies) @ z, rtol=1e-12, hermitian=True
        )
        self._influence = weighted @ self._inverse

    def _by_cluster(self, values: Tensor) -> Tensor:
        """Each cluster's sum of the rows of ``values``, with a row's copies counted."""
        assert self._cluster is not None
        sums = values.new_zeros(int(self._cluster.max()) + 1, values.shape[1])
        return sums.index_add_(0, self._cluster, values * self._copies[:, None])

    def allowance(self) -> Allowance:
        if self._cluster is None:
            units, shares = self._copies, self._influence.square()
            leverage = (self._influence * self._z).sum(1, keepdim=True)
        else:
            shares, leverage = self._by_cluster(self._influence.square()), self._cluster_leverage()
            units = shares.new_ones(len(shares))
        left = 1 - leverage.clamp(0, _MOST_LEVERAGE)
        inflation = (units @ (shares / left)) / (units @ (shares * left))
        degrees = (units @ shares).square() / (units @ shares.square())
        return Allowance(inflation.nan_to_num_(1).sqrt(), degrees.nan_to_num_(1).clamp_min(1))

    def _cluster_leverage(self) -> Tensor:
        """Shape (clusters, d): cᵀBᵍB⁻¹Bᵍc / cᵀBᵍc, for a cluster's bread Bᵍ and column c of B⁻¹.

        With the cluster's rows Z and influences u, the top is uᵀ Z B⁻¹ Zᵀ u. Clusters of one size
        are multiplied together, in the order that keeps the product small.
        """
        assert self._cluster is not None
        directions, influence = self._z @ self._inverse, self._influence * self._copies[:, None]
        own = self._by_cluster(self._influence * directions).clamp_min(1e-300)
        sizes, order = self._cluster.bincount(), self._cluster.argsort(stable=True)
        starts, seen = sizes.cumsum(0) - sizes, torch.zeros_like(own)
        for size in sizes.unique().tolist():
            clusters = (sizes == size).nonzero()[:, 0]
            rows = order[starts[clusters, None] + torch.arange(size, device=order.device)]
            z, direction, u = self._z[rows], directions[rows], influence[rows]
            if size <= z.shape[2]:
                seen[clusters] = ((direction @ z.mT) @ u * u).sum(1)
            else:
                seen[clusters] = ((direction.mT @ u) * (z.mT @ u)).sum(1)
        return seen / own

    def degrees_of(self, columns: Tensor, contrasts: Tensor) -> float:
        """Tipton and Pustejovsky's η for q ``contrasts`` of m ``columns``, of shape (q, m).

        With the contrasts' influences u scaled so that Σ uuᵀ = I, and A a unit's part of that sum,
        η = q (q + 1) / Σ [tr(A²) + tr(A)²]. For one contrast that is (Σ a)² / Σ a².
        """
        u = self._influence[:, columns] @ contrasts.T
        u = u / u.norm(dim=0).clamp_min(1e-300)
        values, vectors = torch.linalg.eigh((u.T * self._copies) @ u)
        u = u @ (vectors * (values > 1e-10 * values[-1]) / values.clamp_min(1e-300).sqrt())
        lengths = u.square().sum(1, keepdim=True)
        if self._cluster is None:
            variance = 2 * (self._copies @ lengths.square()).sum()
        else:
            variance = self._by_cluster(lengths).square().sum()
            for column in u.T:
                variance += self._by_cluster(u * column[:, None]).square().sum()
        return len(contrasts) * (len(contrasts) + 1) / max(float(variance), 1 / MANY_DEGREES)
