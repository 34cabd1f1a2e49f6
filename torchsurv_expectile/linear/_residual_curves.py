"""Survival curves for the weights and for imputation, which fit no law of their own."""

from dataclasses import replace

from torch import Tensor

from .._tensors import CPU
from ..censoring._curves import CurveModel, ResidualModel
from ..censoring._imputation import residual_curve
from ..censoring._outcome import Outcome
from .law._fit import law_on_prediction


def curves_around(central: Tensor, observed: Outcome, horizon: float | None) -> CurveModel:
    """The Kaplan-Meier curve of log Y − ``central``, which each subject's prediction shifts.

    ``central`` has shape (n,): the cohort's predictions at the central level. It is overwritten.
    """
    if horizon is not None and observed.censored_at(horizon).event.any():
        # Predictions of min(T, h) are squeezed together, so no one shift of them gives curves.
        return law_on_prediction(central, observed, horizon)
    residual = central.neg_().add_(observed.time.log())
    return ResidualModel(residual_curve(replace(observed, time=residual)).to(CPU))
