"""Survival regression with expectiles, in PyTorch.

The names below, and those in ``metrics``, ``report`` and ``lightning``, are the whole public
interface. Each is imported on first use, so a loss alone loads neither Lightning, pandas nor
matplotlib.
"""

import sys as _sys
from importlib import import_module as _import_module
from importlib.util import find_spec as _find_spec
from typing import TYPE_CHECKING as _TYPE_CHECKING

from . import _pickles  # noqa: F401 - it lets earlier pickles find their classes
from ._version import __version__ as __version__

_HOMES = {
    "AIPCWExpectileLoss": "nn._aipcw_loss",
    "AdaptiveGroupL1": "nn._penalty",
    "AdaptiveL1": "nn._penalty",
    "CensoredExpectileHead": "nn._censored_head",
    "CompetingOutput": "nn._competing_output",
    "CompetingRisksHead": "nn._competing_head",
    "Diagnostics": "censoring._weights",
    "ExpectileSurvival": "fitting._estimator",
    "FitWarning": "_errors",
    "HeadOutput": "nn._head_output",
    "IPCWExpectileLoss": "nn._ipcw_loss",
    "ImputedExpectileLoss": "nn._imputed_loss",
    "LambdaPath": "linear._method",
    "LinearAFT": "training._linear",
    "LinearAFTHead": "nn._heads",
    "LinearFit": "models._linear_fit",
    "NeuralAFT": "training._neural",
    "NeuralExpectileSurvival": "training._estimator",
    "NeuralFit": "models._neural_fit",
    "NonCrossingHead": "nn._heads",
    "ProximalAdam": "nn._proximal_adam",
    "RefreshImputedLoss": "training._callbacks",
    "ResidualCurves": "nn._residual_curves",
    "SimulatedCohort": "data._simulate",
    "SurvivalDataModule": "training._datamodule",
    "TabularEncoder": "fitting._encoder",
    "TabularEnsemble": "training._tabular",
    "analyze": "fitting._analyze",
    "check_fit": "results.analysis._checks",
    "fit_linear": "fitting._linear",
    "fit_network": "training._fit_network",
    "ipcw_weights": "censoring._weights",
    "load": "models._load",
    "restrict": "censoring._horizon",
    "simulate": "data._simulate",
    "zero_expectile_level": "data._simulate",
}
_FOLDERS = ("metrics", "report")
# `from torchsurv_expectile import *` must work without the extras.
_NEEDS = {"ExpectileSurvival": "sklearn", "NeuralExpectileSurvival": "sklearn"}
__all__ = [*(name for name in _HOMES if _find_spec(_NEEDS.get(name, "torch"))), *_FOLDERS]


if "torch" in _sys.modules:  # so that torch.load knows the heads' outputs before any head is built
    _import_module(f"{__name__}.{_HOMES['CompetingOutput']}")


def __getattr__(name: str) -> object:
    if name in _FOLDERS:
        return _import_module(f"{__name__}.{name}")
    if name in _HOMES:
        return getattr(_import_module(f"{__name__}.{_HOMES[name]}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted(__all__)


if _TYPE_CHECKING:
    from . import metrics as metrics
    from . import report as report
    from ._errors import FitWarning as FitWarning
    from .censoring._horizon import restrict as restrict
    from .censoring._weights import Diagnostics as Diagnostics
    from .censoring._weights import ipcw_weights as ipcw_weights
    from .data._simulate import SimulatedCohort as SimulatedCohort
    from .data._simulate import simulate as simulate
    from .data._simulate import zero_expectile_level as zero_expectile_level
    from .fitting._analyze import analyze as analyze
    from .fitting._encoder import TabularEncoder as TabularEncoder
    from .fitting._estimator import ExpectileSurvival as ExpectileSurvival
    from .fitting._linear import fit_linear as fit_linear
    from .linear._method import LambdaPath as LambdaPath
    from .models._linear_fit import LinearFit as LinearFit
    from .models._load import load as load
    from .models._neural_fit import NeuralFit as NeuralFit
    from .nn._aipcw_loss import AIPCWExpectileLoss as AIPCWExpectileLoss
    from .nn._censored_head import CensoredExpectileHead as CensoredExpectileHead
    from .nn._competing_head import CompetingRisksHead as CompetingRisksHead
    from .nn._competing_output import CompetingOutput as CompetingOutput
    from .nn._head_output import HeadOutput as HeadOutput
    from .nn._heads import LinearAFTHead as LinearAFTHead
    from .nn._heads import NonCrossingHead as NonCrossingHead
    from .nn._imputed_loss import ImputedExpectileLoss as ImputedExpectileLoss
    from .nn._ipcw_loss import IPCWExpectileLoss as IPCWExpectileLoss
    from .nn._penalty import AdaptiveGroupL1 as AdaptiveGroupL1
    from .nn._penalty import AdaptiveL1 as AdaptiveL1
    from .nn._proximal_adam import ProximalAdam as ProximalAdam
    from .nn._residual_curves import ResidualCurves as ResidualCurves
    from .results.analysis._checks import check_fit as check_fit
    from .training._callbacks import RefreshImputedLoss as RefreshImputedLoss
    from .training._datamodule import SurvivalDataModule as SurvivalDataModule
    from .training._estimator import NeuralExpectileSurvival as NeuralExpectileSurvival
    from .training._fit_network import fit_network as fit_network
    from .training._linear import LinearAFT as LinearAFT
    from .training._neural import NeuralAFT as NeuralAFT
    from .training._tabular import TabularEnsemble as TabularEnsemble
