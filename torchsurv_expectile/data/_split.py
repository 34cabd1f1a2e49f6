"""A cohort that has been read, ready for a fit."""

import hashlib
from typing import NamedTuple

import torch

from ..censoring._outcome import Outcome
from ..design._rows import Rows
from ._schema import Origin


class Cohort(NamedTuple):
    """This process's shard of some rows, and the outcome of them all."""

    rows: Rows
    outcome: Outcome


class Split(NamedTuple):
    training: Cohort
    validation: Cohort | None
    origin: Origin
    features: Rows | None = None
    """With a formula, the training rows as they were before it."""


def fingerprint(outcome: Outcome, *, in_any_order: bool = False) -> str:
    """A hash by which a cohort is known when it is seen again."""
    if in_any_order:
        return unordered_fingerprint(len(outcome), bit_sums(outcome))
    digest = hashlib.sha256(outcome.event.cpu().contiguous().numpy().data)
    digest.update(outcome.time.cpu().contiguous().numpy().data)
    return digest.hexdigest()


def bit_sums(outcome: Outcome) -> tuple[int, int]:
    """The sums of the times' bit patterns, over all rows and over events. Order plays no part."""
    bits = outcome.time.cpu().contiguous().view(torch.int64)
    return int(bits.sum()), int(bits[outcome.event.cpu()].sum())


def unordered_fingerprint(rows: int, sums: tuple[int, int]) -> str:
    return f"{rows} {sums[0] % 2**64:x} {sums[1] % 2**64:x}"
