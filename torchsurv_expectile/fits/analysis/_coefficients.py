"""A linear fit's table of coefficients."""

from statistics import NormalDist
from typing import TYPE_CHECKING

import torch

from ...data._schema import INTERCEPT_TERM
from ...design._layout import joined
from .._result import LinearResult
from ._rubin import t_quantile, t_tail

if TYPE_CHECKING:
    import pandas as pd

Z95 = NormalDist().inv_cdf(0.975)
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


def shown_stderr(result: LinearResult) -> torch.Tensor | None:
    """What gives the 95% intervals as 1.96 times itself. Pooled imputations need a wider one."""
    found = result.estimate
    if found.stderr is None or found.degrees is None:
        return found.stderr
    return found.stderr * t_quantile(found.degrees, 0.95) / Z95


def coefficient_table(result: LinearResult, confidence: float = 0.95) -> "pd.DataFrame":
    """See ``LinearFit.summary``."""
    import pandas as pd

    found = result.estimate
    z = NormalDist().inv_cdf((1 + confidence) / 2)
    refit = found.refit
    stderr = torch.full_like(refit, torch.nan) if found.stderr is None else found.stderr
    p_value = torch.special.erfc((refit / stderr).abs() / 2**0.5)
    margin = z * stderr
    if found.degrees is not None:
        p_value = t_tail(refit / stderr, found.degrees)
        margin = t_quantile(found.degrees, confidence) * stderr
    lower, upper = refit - margin, refit + margin
    columns = {
        "estimate": found.coef,
        "refit": refit,
        "stderr": stderr,
        "lower": lower,
        "upper": upper,
        "p_value": p_value,
        "time_ratio": refit.exp(),
        "time_ratio_lower": lower.exp(),
        "time_ratio_upper": upper.exp(),
    }
    if found.frequency is not None:
        columns["selection_frequency"] = joined(found.frequency, torch.nan)
    if found.missing_information is not None:
        columns["missing_information"] = found.missing_information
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
