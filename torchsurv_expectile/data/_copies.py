"""A cohort in which every subject's rows come several times, as a join in a database leaves it.

Declared as clusters, the copies add nothing. So a linear fit keeps one of each, and then no prior,
knot or count can take them for evidence.
"""

from collections.abc import Iterable
from dataclasses import replace
from itertools import chain

import numpy as np

from .._errors import Note
from ..censoring._outcome import Outcome


def first_copies(outcome: Outcome, features: Iterable[np.ndarray]) -> np.ndarray | None:
    """If each distinct row of each cluster comes a multiple of k > 1 times, a mask of every k-th.

    ``features`` gives each column's values. It is read only for as long as there may be copies.
    """
    if outcome.cluster is None or not len(outcome):
        return None
    parts = (values.cpu().numpy() for values in (outcome.cluster, *outcome.columns.values()))
    group = np.zeros(len(outcome), dtype=np.int64)
    for values in chain(parts, features):
        codes = np.unique(values, return_inverse=True)[1]
        _, group, sizes = np.unique(
            group * len(group) + codes, return_inverse=True, return_counts=True
        )
        copies = int(np.gcd.reduce(sizes))
        if copies == 1:
            return None
    keep = np.zeros(len(group), dtype=bool)
    keep[group.argsort(kind="stable")[::copies]] = True
    return keep


def copies_note(keep: np.ndarray) -> str:
    return Note(
        f"Every row comes {len(keep) // keep.sum()} times in its cluster, so each was counted "
        f"once, and {(~keep).sum():,} copies were dropped.",
        "copied_rows",
    )


def without_lone_clusters(outcome: Outcome) -> Outcome:
    """Clusters of one row each are no clusters, unless a row counts several subjects."""
    assert outcome.cluster is not None
    are_lone = len(outcome.cluster.unique()) == len(outcome) and outcome.case_weights is None
    return replace(outcome, cluster=None) if are_lone else outcome
