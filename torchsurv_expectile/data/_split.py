"""A cohort that has been read, ready for a fit."""

from typing import NamedTuple

from ..censoring._outcome import Outcome
from ..linear._rows import Rows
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
