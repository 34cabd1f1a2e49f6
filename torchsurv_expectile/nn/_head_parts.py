"""How a head's output keeps what its loss and curves need, so that any library can carry it.

DDP, ``torch.export`` and Hugging Face's ``Trainer`` walk through dicts and tuples, and expect only
tensors at the bottom, with rows on the first axis. So the settings are a dict's one key, which they
leave alone. The tensors that all rows share have a first axis of 1, along which batches pile up.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from .._errors import InputError
from .._tensors import is_traced
from ..censoring._law import ShiftedLaw
from ._head_loss import Corrected, Cut, RowLaws
from ._head_settings import Settings
from ._tails import Tails

Tensors = tuple[Tensor, ...]
Parts = dict[Settings, tuple[Tensors, Tensors]]
"""Under the settings: the tensors that the rows share, and those of each row."""


def packed(laws: RowLaws, shape: torch.Size) -> Parts:
    """``shape`` is that of the rows, which ``laws`` has flat."""
    shared = [laws.law.knots, laws.law.log_slopes, laws.law.offset]
    if isinstance(laws.rest, Corrected):
        shared += laws.rest.tails
        of_rows = [laws.rest.points]
    else:
        shared.append(laws.rest.log_cuts)
        of_rows = list(laws.rest[1:])
    if len(shape) != 1:
        of_rows = [part.reshape(*shape, part.shape[1]) for part in of_rows]
    return {laws.settings: (tuple(part[None] for part in shared), tuple(of_rows))}


def unpacked(parts: Parts, location: Tensor, scale: Tensor) -> RowLaws:
    """With the rows flat."""
    ((settings, (piled, of_rows)),) = parts.items()
    if not is_traced() and len(piled[0]) > 1 and any((part != part[0]).any() for part in piled):
        raise InputError(
            "These outputs were joined from different weights, as during training, so they share "
            "no law. Their log_time holds; take the loss or the curves of each before joining."
        )
    knots, log_slopes, offset, *others = (part.squeeze(0) for part in _first(piled))
    flat = [part.flatten(0, -2) for part in of_rows]
    rest = Cut(*others, *flat) if settings.cuts else Corrected(Tails(*others), *flat)
    law = ShiftedLaw(knots, log_slopes, offset)
    return RowLaws(settings, law, location.flatten(), scale.flatten(), rest)


def _first(piled: Tensors) -> Tensors:
    return piled if len(piled[0]) == 1 else tuple(part[:1] for part in piled)


def mapped(
    parts: Parts, of_rows: Callable[[Tensor], Tensor], shared: Callable[[Tensor], Tensor]
) -> Parts:
    return {
        settings: (tuple(map(shared, piled)), tuple(map(of_rows, rows)))
        for settings, (piled, rows) in parts.items()
    }


def joined_parts(batches: Sequence[Parts]) -> Parts:
    settings = next(iter(batches[0]))
    if any(settings not in parts for parts in batches):
        raise InputError("These outputs are from heads with different settings.")
    piled, of_rows = zip(*(parts[settings] for parts in batches), strict=True)
    shared = tuple(torch.cat(same) for same in zip(*piled, strict=True))
    return {settings: (shared, tuple(joined_rows(same) for same in zip(*of_rows, strict=True)))}


def joined_rows(batches: Sequence[Tensor]) -> Tensor:
    """Along the first axis. Shorter sequences are padded at their end with NaN."""
    if len({batch.ndim for batch in batches}) > 1:
        raise InputError("These outputs differ in their number of axes.")
    longest = [max(sizes) for sizes in zip(*(batch.shape for batch in batches), strict=True)]
    padded = []
    for batch in batches:
        widths = []
        for axis in reversed(range(1, batch.ndim)):
            widths += [0, longest[axis] - batch.shape[axis]]
        padded.append(pad(batch, widths, value=torch.nan) if any(widths) else batch)
    return torch.cat(padded)
