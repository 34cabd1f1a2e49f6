"""A DataFrame of features, as ``fit_linear`` and the ``predict_`` methods take it."""

from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from .._errors import InputError, warn
from .._tensors import CPU, as_tensor
from ..censoring._outcome import Outcome
from ..linear._design import check_width
from ..linear._rows import Rows, TensorRows
from ._cells import Cells
from ._cohort import TableCohort
from ._encode import encoded_chunks, require_features
from ._processes import Processes
from ._schema import Format, Origin, Roles, Schema
from ._split import Cohort, Split
from ._table import frame_table


def check_aligned(frame: pd.DataFrame, **others: Any) -> None:
    """Rows are matched by position, which is wrong for a Series that was sorted on its own."""
    for name, other in others.items():
        reordered = isinstance(other, pd.Series) and not other.index.equals(frame.index)
        if reordered and len(other) == len(frame) and frame.index.isin(other.index).all():
            raise InputError(
                f"x and {name} have the same index in different orders. Put them in one order, or "
                f"pass {name}.to_numpy() to match rows by position."
            )


def read_frame(frame: pd.DataFrame, outcome: Outcome, roles: Roles) -> Split:
    """The frame's complete rows. Its ``roles`` may name columns that belong to the outcome."""
    if roles.formula is None:
        check_width(frame.shape[1])
    cohort = TableCohort(frame_table(frame, Format()), roles, Processes())
    outcome = outcome.to(CPU)[torch.from_numpy(cohort.keep)]
    if named := cohort.take_columns():
        outcome = Outcome.checked(min_time=None, **outcome.columns | named)
    counts = outcome.case_weights
    schema = cohort.learn(None, None if counts is None else counts.numpy())
    kinds = set(frame.dtypes)
    plain = len(kinds) == 1 and kinds.pop() in (np.float32, np.float64) and not schema.formula
    if plain and not cohort.dropped and len(schema.terms) == frame.shape[1]:
        rows: Rows = TensorRows(as_tensor("x", frame.to_numpy()))  # a view, where pandas has one
    else:
        check_width(len(schema.terms))
        rows = cohort.rows(schema, None, stream=False)
    origin = Origin(schema, cohort.notes, cohort.dropped)
    return Split(Cohort(rows, outcome), None, origin, cohort.feature_rows(schema, None))


def encode_frame(frame: pd.DataFrame, schema: Schema) -> Tensor:
    cells = Cells(frame_table(frame, schema.format))
    require_features(cells, schema)
    blocks = [block for _, block in encoded_chunks(cells, schema, 0, len(frame))]
    if cells.filled:
        warn(cells.filled_note)
    return torch.cat(blocks) if blocks else torch.zeros(0, len(schema.terms), device=CPU)
