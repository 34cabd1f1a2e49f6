"""Which coefficients the events determine, and what to do about the rest."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..._errors import Note, counted, listing
from ...design._layout import INTERCEPT, SLOPES
from ._penalty import Penalty

# A feature counts as dependent when others explain all but this share of its variance.
_UNEXPLAINED = 1e-11
# Ridges, as shares of the total curvature: just enough to break a tie, or a real prior when the
# events could be fitted perfectly.
_TIE_RIDGE, _WIDE_RIDGE = 1e-6, 0.1


class Identified(NamedTuple):
    penalty: Penalty
    """For the unpenalised fit: it holds unused features at 0, with a ridge if one is needed."""
    undetermined: Tensor
    """The coefficients that only the ridge determines."""
    wide: bool
    notes: list[str]


def constant_among_events(gram: Tensor) -> Tensor:
    """Shape (p,): the features whose variance, by the events' Gram matrix, is only rounding."""
    total = gram[INTERCEPT, INTERCEPT]
    mean = gram[INTERCEPT, SLOPES] / total
    square = gram.diagonal()[SLOPES] / total
    return square - mean**2 <= 1e-13 * square.clamp_min(1e-10)


def identify(gram: Tensor, used: Tensor, events: int, names: Sequence[str]) -> Identified:
    """Examine the events' Gram matrix on the coefficients in ``used``.

    Scaled to a unit diagonal, its squared Cholesky pivots are the shares of each column that the
    earlier ones leave unexplained.
    """
    total = float(gram[INTERCEPT, INTERCEPT])
    index = used.nonzero()[:, 0]
    undetermined = torch.zeros_like(used)
    if len(index) > events:
        note = Note(
            f"There are more coefficients ({len(index):,}) than events ({events:,}), so the "
            "unpenalised fit is not identified; a weighted ridge fit stands in for it.",
            "more_terms_than_events",
        )
        return Identified(Penalty.only(used, _WIDE_RIDGE * total), used, True, [note])
    block = gram[index[:, None], index]
    size = block.diagonal().sqrt()
    block = block.div_(size).div_(size[:, None])
    factor, failed = torch.linalg.cholesky_ex(block)
    if not failed and (factor.diagonal() ** 2 > _UNEXPLAINED).all():
        return Identified(Penalty.only(used), undetermined, False, [])
    # For a small ε, ε·(block + ε)⁻¹ is the projection onto the flat directions.
    block.diagonal().add_(_UNEXPLAINED)
    flat = _UNEXPLAINED * torch.linalg.inv(block).diagonal()
    undetermined[index] = flat > 1e-4 * flat.max()
    involved = [names[j] for j in undetermined[SLOPES].nonzero()[:, 0].tolist()]
    note = Note(
        f"{counted(len(involved), 'feature')} are collinear among the events: "
        f"{listing(map(repr, involved))}. The unpenalised fit is not identified; a ridge fit "
        "stands in for it, and their separate coefficients mean little.",
        "collinear",
    )
    return Identified(Penalty.only(used, _TIE_RIDGE * total), undetermined, False, [note])
