"""From the arguments of ``validate`` to predictions with their outcome."""

from typing import Any, NamedTuple

import pandas as pd
import torch

from .._errors import InputError
from .._tensors import CPU
from ..censoring._outcome import Outcome
from ..data._frames import named_table
from ..data._subjects import SubjectReader, as_fitted
from ._inputs import is_table
from ._predict import predict
from ._result import Prediction, Result
from .analysis._request import check_one_imputation, require_outcome, with_one_row_each
from .analysis._validation import validation_table, validation_times


class Scored(NamedTuple):
    """The rows that every fit predicts and whose outcome is known."""

    predictions: list[Prediction]
    outcome: Outcome


def scored_rows(results: list[Result], x: Any, given: dict[str, Any]) -> Scored:
    """The first result says how the outcome is read."""
    result, schema = results[0], results[0].schema
    require_outcome(result, schema, x, given, "validate")
    table = named_table(x, schema) if is_table(x) else None
    if table is not None:
        check_one_imputation(table, schema, "validate")
        x = table = as_fitted(table, schema) if given["time"] is None else table
    predictions = [predict(one, x)[0] for one in results]
    device = predictions[0].central.device
    # The predictions stand in for the features, and the last column tells which rows were kept.
    places = torch.arange(len(predictions[0].central), dtype=torch.float64, device=CPU)
    columns = torch.stack([*(one.central.to(CPU) for one in predictions), places], dim=1)
    subjects = SubjectReader(columns, table, schema, ignored=1).read(given, None, with_outcome=True)
    outcome = with_one_row_each(result, subjects, "validate").outcome.to(device)
    rows = subjects.features[:, -1].long().to(device)
    return Scored([one.take(rows) for one in predictions], outcome)


def validate(
    result: Result, other: Result | None, x: Any, given: dict[str, Any], times: Any, level: float
) -> pd.DataFrame:
    results = [result] if other is None else [result, other]
    return table_of(results, scored_rows(results, x, given), times, level)


def table_of(results: list[Result], scored: Scored, times: Any, level: float) -> pd.DataFrame:
    if len({(one.competing is None, one.is_rival) for one in results}) > 1:
        raise InputError("Two fits can be compared only if they are for the same cause.")
    (own, *others), outcome = scored
    times = validation_times(times, outcome, min(one.curves.horizon for one in (own, *others)))
    return validation_table(own, outcome, times, level, *others)
