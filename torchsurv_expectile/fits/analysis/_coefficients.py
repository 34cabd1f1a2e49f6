"""A linear fit's table of coefficients."""

from statistics import NormalDist
from typing import TYPE_CHECKING

import torch

from ...data._schema import INTERCEPT_TERM
from ...design._layout import joined
from .._result import LinearResult

if TYPE_CHECKING:
    import pandas as pd

_SELECTION_CAVEAT = (
    "Intervals and p-values are for an unpenalised refit on the selected features. They hold only "
    "as far as the selection is right, and are too optimistic for a weak effect."
)
_RIDGE_CAVEAT = (
    "The ridge shrinks the estimates towards 0, which helps prediction, so their intervals and "
    "p-values are not valid. Fit without it to test an effect."
)


def has_ridge(result: LinearResult) -> bool:
    return "Ridge" in result.record.facts


def caveats(result: LinearResult) -> list[str]:
    found = [_SELECTION_CAVEAT] if result.estimate.lam.any() else []
    return [*found, _RIDGE_CAVEAT] if has_ridge(result) else found


def coefficient_table(result: LinearResult, confidence: float = 0.95) -> "pd.DataFrame":
    """See ``LinearFit.summary``."""
    import pandas as pd

    found = result.estimate
    z = NormalDist().inv_cdf((1 + confidence) / 2)
    refit = found.refit
    stderr = torch.full_like(refit, torch.nan) if found.stderr is None else found.stderr
    lower, upper = refit - z * stderr, refit + z * stderr
    columns = {
        "estimate": found.coef,
        "refit": refit,
        "stderr": stderr,
        "lower": lower,
        "upper": upper,
        "p_value": torch.special.erfc((refit / stderr).abs() / 2**0.5),
        "time_ratio": refit.exp(),
        "time_ratio_lower": lower.exp(),
        "time_ratio_upper": upper.exp(),
    }
    if found.frequency is not None:
        columns["selection_frequency"] = joined(found.frequency, torch.nan)
    first = 0 if result.record.options["fit_intercept"] else 1
    terms = [INTERCEPT_TERM, *result.schema.terms][first:]
    table = pd.DataFrame(
        {
            "tau": [tau for tau in result.levels for _ in terms],
            "term": terms * len(result.levels),
            **{k: v.roll(1, 1)[:, first:].flatten().cpu().numpy() for k, v in columns.items()},
        }
    )
    table.attrs["notes"] = result.notes + caveats(result)
    return table
