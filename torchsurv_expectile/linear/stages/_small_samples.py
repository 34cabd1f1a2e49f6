"""What a sandwich misses when few rows or clusters inform a coefficient.

Take a weighted least squares fit with weights b and bread B = Σ b z zᵀ. Independent unit g, a row
or a cluster, has the share aᵍ = Σ (b · B⁻¹z)² of a coefficient's variance, and a leverage hᵍ. The
sandwich finds about Σ a (1 − h) of that variance, where the jackknife (HC3) finds Σ a / (1 − h).
Its degrees of freedom are Satterthwaite's (Σ a)² / Σ a², as Bell and McCaffrey have them.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ...censoring._outcome import Outcome

_MOST_LEVERAGE = 0.9


class Allowance(NamedTuple):
    """Each has shape (d,), for the columns of z."""

    inflation: Tensor
    """The factor on the sandwich's standard error."""
    degrees: Tensor


def allowance(z: Tensor, weights: Tensor, outcome: Outcome) -> Allowance:
    """``z`` has shape (n, d), and ``weights`` (n,) say how much each row informs the fit."""
    has_copies = outcome.has_counts and outcome.cluster is None
    copies = outcome.mass if has_copies else torch.ones_like(weights)
    weights = weights if has_copies else outcome.weighted(weights)
    weighted = z * weights[:, None]
    inverse = torch.linalg.pinv((weighted.T * copies) @ z, rtol=1e-12, hermitian=True)
    shares = (weighted @ inverse).square()
    if outcome.cluster is None:
        leverage = ((weighted @ inverse) * z).sum(1, keepdim=True)
    else:
        shares, leverage = _by_cluster(z, weighted, inverse, outcome.cluster)
        copies = shares.new_ones(len(shares))
    left = 1 - leverage.clamp(0, _MOST_LEVERAGE)
    inflation = (copies @ (shares / left)) / (copies @ (shares * left))
    degrees = (copies @ shares).square() / (copies @ shares.square())
    return Allowance(inflation.nan_to_num_(1).sqrt(), degrees.nan_to_num_(1).clamp_min(1))


def _by_cluster(
    z: Tensor, weighted: Tensor, inverse: Tensor, cluster: Tensor
) -> tuple[Tensor, Tensor]:
    """The shares and the leverages, each of shape (clusters, d).

    For the column c of B⁻¹, a cluster with bread Bᵍ has the leverage cᵀBᵍB⁻¹Bᵍc / cᵀBᵍc.
    """
    labels, codes = cluster.unique(return_inverse=True)

    def summed(values: Tensor) -> Tensor:
        return values.new_zeros(len(labels), values.shape[1]).index_add_(0, codes, values)

    directions = z @ inverse
    own = summed((weighted @ inverse) * directions).clamp_min(1e-300)
    pulls = (summed(weighted * direction[:, None]) for direction in directions.T)
    seen = torch.stack([((pull @ inverse) * pull).sum(1) for pull in pulls], dim=1)
    return summed((weighted @ inverse).square()), seen / own
