"""Rows are paired by position, which is wrong for pandas objects that were cut or sorted apart."""

from itertools import combinations
from typing import Any

from ._errors import Caution, InputError, warn
from ._tensors import is_pandas


def check_aligned(**given: Any) -> None:
    for note in alignment_notes(**given):
        warn(note)


def alignment_notes(**given: Any) -> list[str]:
    """Refuse pandas objects whose indexes disagree, or caution where they may still be in order."""
    indexes = {name: v.index for name, v in given.items() if is_pandas(v, "Series", "DataFrame")}
    for (name, index), (other_name, other) in combinations(indexes.items(), 2):
        if len(index) != len(other) or index.equals(other):
            continue
        shared = index.to_flat_index().isin(other.to_flat_index())
        pair = f"{name} and {other_name}"
        remedy = f"Align them, or pass {other_name}.to_numpy() to match rows by position."
        if shared.all():
            raise InputError(f"{pair} have the same index in different orders. {remedy}")
        if not shared.any():
            continue
        difference = (
            f"{pair} have different indexes: only {name} has {index[~shared].tolist()[0]!r}."
        )
        if (~shared).sum() == 1 or not (_counts_rows(index) or _counts_rows(other)):
            raise InputError(f"{difference} {remedy}")
        # That is also what reset_index leaves, with every row in its right place.
        return [
            Caution(
                f"{difference} Their rows were matched by position; check that they agree.",
                "unaligned_rows",
            )
        ]
    return []


def _counts_rows(index: Any) -> bool:
    return index.tolist() == list(range(len(index)))
