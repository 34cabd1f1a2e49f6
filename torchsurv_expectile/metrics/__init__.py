"""Scores for censored outcomes, each as a function and as a ``torchmetrics.Metric``.

An estimate is a log time: higher means longer survival. Results are float64 tensors.
"""

from ._classes import (
    BrierScore,
    CalibrationError,
    ConcordanceIndex,
    ExpectileScore,
    GehanScore,
    IntegratedBrierScore,
    TimeDependentAUC,
    UnoConcordanceIndex,
)
from ._curves import brier_score, calibration_error, integrated_brier_score
from ._ranking import concordance_index, time_dependent_auc, uno_concordance_index
from ._residuals import expectile_score, gehan_score

__all__ = [
    "BrierScore",
    "CalibrationError",
    "ConcordanceIndex",
    "ExpectileScore",
    "GehanScore",
    "IntegratedBrierScore",
    "TimeDependentAUC",
    "UnoConcordanceIndex",
    "brier_score",
    "calibration_error",
    "concordance_index",
    "expectile_score",
    "gehan_score",
    "integrated_brier_score",
    "time_dependent_auc",
    "uno_concordance_index",
]
