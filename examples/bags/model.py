"""A Lightning module that pools a bag by attention, and trains with the paper's loss."""

from pathlib import Path

import pytorch_lightning as pl
import torch
from pytorch_lightning.callbacks import BasePredictionWriter
from slides import FEATURES
from torch import nn

import torchsurv_expectile as tse


class AttentionPool(nn.Module):
    """From padded bags of shape (rows, patches, FEATURES) to shape (rows, width)."""

    def __init__(self, width: int = 32):
        super().__init__()
        self.embed = nn.Sequential(nn.Linear(FEATURES, width), nn.SiLU())
        self.score = nn.Linear(width, 1)

    def forward(self, bags):
        is_padding = (bags == 0).all(-1, keepdim=True)
        patches = self.embed(bags)
        attention = self.score(patches).masked_fill(is_padding, -1e4).softmax(1)
        return (attention * patches).sum(1)


class SlideModel(pl.LightningModule):
    """Predicts an expectile of the log time.

    Args:
        width: Of the pooled vector.
        tau: The expectile level.
    """

    def __init__(self, width: int = 32, tau: float = 0.5):
        super().__init__()
        self.save_hyperparameters()
        self.network = nn.Sequential(AttentionPool(width), tse.LinearAFTHead(width, tau=tau))
        self.criterion = tse.IPCWExpectileLoss(tau=tau)
        self.concordance = tse.metrics.ConcordanceIndex()

    def forward(self, bags):
        return self.network(bags)

    def training_step(self, batch):
        bags, event, time, weight = batch
        return self.criterion(self(bags), event, time, weight)

    def validation_step(self, batch):
        bags, event, time, weight = batch
        self.log("val_loss", self.criterion(self(bags), event, time, weight), batch_size=len(bags))

    def test_step(self, batch):
        bags, event, time, _ = batch
        self.concordance.update(self(bags), event, time)
        self.log("test_concordance", self.concordance)

    def predict_step(self, batch):
        return self(batch[0]).exp()


class WriteYears(BasePredictionWriter):
    """Writes one predicted time for each bag.

    Args:
        path: The text file to write.
    """

    def __init__(self, path: str):
        super().__init__("epoch")
        self.path = path

    def write_on_epoch_end(self, trainer, module, predictions, batch_indices):
        lines = [f"{years:.3f}\n" for years in torch.cat(predictions).tolist()]
        Path(self.path).write_text("".join(lines))
