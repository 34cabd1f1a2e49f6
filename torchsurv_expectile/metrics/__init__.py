"""Scores for censored outcomes, each as a function and as a ``torchmetrics.Metric``.

An estimate is a log time: higher means longer survival. Results are float64 tensors.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from ._causes import cause_auc, cause_brier_score, cause_concordance_index
from ._curves import brier_score, calibration_error, integrated_brier_score
from ._ranking import concordance_index, time_dependent_auc, uno_concordance_index
from ._residuals import expectile_score, gehan_score

__all__ = [
    "BrierScore",
    "CalibrationError",
    "CauseAUC",
    "CauseBrierScore",
    "CauseConcordanceIndex",
    "ConcordanceIndex",
    "ExpectileScore",
    "GehanScore",
    "IntegratedBrierScore",
    "TimeDependentAUC",
    "UnoConcordanceIndex",
    "brier_score",
    "calibration_error",
    "cause_auc",
    "cause_brier_score",
    "cause_concordance_index",
    "concordance_index",
    "expectile_score",
    "gehan_score",
    "integrated_brier_score",
    "time_dependent_auc",
    "uno_concordance_index",
]


def __getattr__(name: str) -> object:
    # torchmetrics takes seconds to import, and the functions do not need it.
    if name in __all__:
        return getattr(_import_module(f"{__name__}._classes"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__


if _TYPE_CHECKING:
    from ._classes import (
        BrierScore,
        CalibrationError,
        CauseAUC,
        CauseBrierScore,
        CauseConcordanceIndex,
        ConcordanceIndex,
        ExpectileScore,
        GehanScore,
        IntegratedBrierScore,
        TimeDependentAUC,
        UnoConcordanceIndex,
    )
