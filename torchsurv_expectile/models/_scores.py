"""A fitted model's scores on a cohort."""

import torch
from torch import Tensor

from .. import metrics
from ..censoring._outcome import Outcome
from ..linear._design import blocks_of
from ..linear._rows import Rows
from ._fit import Fit
from ._predictions import short

_TIMES = 50


def predict_rows(fit: Fit, rows: Rows) -> Tensor:
    none = torch.zeros(0, len(fit._levels), dtype=torch.float64, device=rows.device)
    return torch.cat([none, *(fit._log_time(x) for _, x in blocks_of(rows))])


def scores(fit: Fit, log_time: Tensor, outcome: Outcome) -> dict[str, float]:
    """Ĝ is the scored cohort's own: a fitted folder holds no training rows.

    Curves are scored from the 10th to the 90th percentile of the observed times, and at their
    median, leaving out those at the very end of follow-up, where nobody is left to compare with.
    """
    event, time, central = outcome.event, outcome.time, fit._central(log_time)
    found = {
        "rows": len(outcome),
        "events": int(event.sum()),
        "concordance": metrics.concordance_index(central, event, time).item(),
    }
    horizon = fit._record.options["horizon"]
    expectile = metrics.expectile_score(log_time, event, time, tau=fit._levels, horizon=horizon)
    for tau, score in zip(fit._levels, expectile.tolist(), strict=True):
        found[f"expectile_score_{short(tau)}"] = score
    ascending = time[time < time.max()].sort().values
    if not len(ascending):
        return found
    first, middle, last = (ascending[int(q * len(ascending))].item() for q in (0.1, 0.5, 0.9))
    if first < last:
        uno = metrics.uno_concordance_index(central, event, time, horizon=last)
        times = torch.linspace(first, last, _TIMES, dtype=time.dtype, device=time.device)
        parts = times.split(
            max(1, 2**24 // len(time))
        )  # a large cohort's curves do not fit at once
        brier = [metrics.brier_score(fit._survival(log_time, t), event, time, t) for t in parts]
        integral = torch.trapezoid(torch.cat(brier), times).item()
        found |= {
            "uno_concordance": uno.item(),
            "integrated_brier_score": integral / (last - first),
        }
        found |= {"first_time": first, "last_time": last}
    survival = fit._survival(log_time, time.new_tensor([middle]))
    groups = min(10, max(1, len(time) // 30))
    return found | {
        "brier_score": metrics.brier_score(survival, event, time, middle).item(),
        "auc": metrics.time_dependent_auc(central, event, time, middle).item(),
        "calibration_error": metrics.calibration_error(
            survival, event, time, middle, groups=groups
        ).item(),
        "at_time": middle,
    }
