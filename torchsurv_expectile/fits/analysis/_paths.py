"""Survival for subjects whose features change along a given path."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from ..._errors import InputError
from ...censoring._curves import Curves
from ...censoring._outcome import check_times
from ...data._frames import named_table
from ...data._schema import Schema
from ...data.columns._cells import Cells
from ...data.columns._ids import id_codes
from .._inputs import is_table


def survival_along(
    schema: Schema, curves: Curves, x: Any, times: Tensor, entry: Any, ids: Any
) -> Tensor:
    """Shape (subjects, T): the product over a subject's rows of S(min(t, next entry)) / S(entry).

    ``curves`` are those of the rows of ``x``.
    """
    starts, subjects = _starts_and_subjects(schema, x, len(curves.location), entry, ids)
    order = np.lexsort([starts, subjects])
    is_same = np.diff(subjects[order]) == 0
    if (is_same & (np.diff(starts[order]) == 0)).any():
        raise InputError("Two rows of one subject have the same entry. Give id, or other entries.")
    ends = np.full_like(starts, np.inf)
    ends[order[:-1][is_same]] = starts[order[1:][is_same]]

    start, end = (curves.location.new_tensor(values) for values in (starts, ends))
    times = times.to(start.device)
    logs = curves.given(start).at(times.minimum(end[:, None])).log()
    logs.masked_fill_(times <= start[:, None], 0)  # a later row may lie beyond the horizon
    totals = logs.new_zeros(int(subjects.max()) + 1, len(times))
    return totals.index_add_(0, torch.from_numpy(subjects).to(start.device), logs).exp()


def _starts_and_subjects(
    schema: Schema, x: Any, rows: int, entry: Any, ids: Any
) -> tuple[np.ndarray, np.ndarray]:
    """Subjects are numbered as they first come."""
    table = named_table(x, schema) if is_table(x) else None
    entry = schema.design_columns.get("entry") if entry is None else entry
    if ids is None and table is not None and table.has(schema.id or ""):
        ids = schema.id
    if entry is None or (table is None and (isinstance(entry, str) or isinstance(ids, str))):
        raise InputError("Give entry, the time from which each row holds, and any id, as arrays.")
    if table is not None and isinstance(entry, str):
        entry = Cells(table).numbers(table.find(entry, "entry column"))
    if table is not None and isinstance(ids, str):
        ids = id_codes(Cells(table), table.find(ids, "id column"))
    starts = check_times(entry, "entry").cpu().numpy()
    ids = ids.cpu() if isinstance(ids, Tensor) else ids
    subjects = np.zeros(rows, dtype=np.int64) if ids is None else pd.factorize(np.asarray(ids))[0]
    if len(starts) != rows or len(subjects) != rows or (subjects < 0).any():
        raise InputError(f"entry and id must have a value for each of the {rows:,} rows of x.")
    return starts, subjects.astype(np.int64)
