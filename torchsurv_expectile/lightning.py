"""The Lightning classes, for programs that ``import lightning`` and not ``pytorch_lightning``.

They take the same arguments, and their checkpoints are interchangeable.
"""

from .training._callbacks import RefreshSteps as _RefreshSteps
from .training._data_options import DataOptions as _DataOptions
from .training._datamodule import DataSteps as _DataSteps
from .training._linear import LinearSteps as _LinearSteps
from .training._neural import NeuralSteps as _NeuralSteps
from .training._tabular import TabularSteps as _TabularSteps

try:
    import lightning.pytorch as _lightning
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        "torchsurv_expectile.lightning needs the lightning package. Install it: "
        "pip install 'torchsurv-expectile[lightning]'"
    ) from error

__all__ = ["LinearAFT", "NeuralAFT", "RefreshImputedLoss", "SurvivalDataModule", "TabularEnsemble"]


class LinearAFT(_LinearSteps, _lightning.LightningModule):
    __doc__ = _LinearSteps.__doc__


class NeuralAFT(_NeuralSteps, _lightning.LightningModule):
    __doc__ = _NeuralSteps.__doc__


class TabularEnsemble(_TabularSteps, _lightning.LightningModule):
    __doc__ = _TabularSteps.__doc__


class SurvivalDataModule(_DataSteps, _lightning.LightningDataModule):
    __doc__ = _DataOptions.__doc__


class RefreshImputedLoss(_RefreshSteps, _lightning.Callback):
    __doc__ = _RefreshSteps.__doc__
