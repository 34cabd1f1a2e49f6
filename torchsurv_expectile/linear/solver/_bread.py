"""The last step of every sandwich covariance: the bread around its meat."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ._solver import Refit


def around(meat: Tensor, breads: Sequence[Tensor], refits: Sequence[Refit]) -> Tensor:
    """A⁻¹ meat A⁻¹, where A has each level's summed curvature, and its ridge, on the diagonal.

    Any further rows of the meat are those of parameters that need no bread.
    """
    blocks = [
        bread + refit.ridge[refit.used].diag().to(bread.device)
        for bread, refit in zip(breads, refits, strict=True)
    ]
    rest = torch.eye(len(meat) - sum(map(len, blocks)), dtype=meat.dtype, device=meat.device)
    bread = torch.block_diag(*blocks, rest)
    return torch.linalg.solve(bread, torch.linalg.solve(bread, meat).T)
