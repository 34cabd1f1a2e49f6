"""What a user might write. As a program, it predicts from a checkpoint in the working folder."""

import lightning
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, TensorDataset

import torchsurv_expectile as tse
from tests.support import clinic, trainer, uneven


class OwnModule(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.head, self.criterion = torch.nn.Linear(4, 1), tse.IPCWExpectileLoss()

    def forward(self, x):
        return self.head(x)[:, 0]

    def training_step(self, batch):
        return self.criterion(self(batch[0]), *batch[1:])

    def test_step(self, batch):
        self.log("loss", self.training_step(batch), batch_size=len(batch[0]))

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.1)


class StartedInHook(OwnModule):
    def __init__(self, hook="setup", cuts=0):
        super().__init__()
        self.save_hyperparameters()
        self.head = tse.CensoredExpectileHead(4, cuts=cuts)
        del self.criterion

    def start(self, hook):
        if hook == self.hparams.hook:
            rows = clinic(200)
            self.head.start_from(rows.event, rows.time)

    def setup(self, stage):
        self.start("setup")

    def on_fit_start(self):
        self.start("on_fit_start")

    def training_step(self, batch):
        return self.head(batch[0]).loss(*batch[1:3])


def bags(n, seed):
    x, event, time = map(torch.tensor, uneven(n, seed))
    noise = torch.randn(n, 5, 4, generator=torch.Generator().manual_seed(seed))
    return x[:, None].float() + 0.2 * noise, event, time


class Mean(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.embed = torch.nn.Linear(4, 8)

    def forward(self, bags):
        return self.embed(bags).mean(1)


class Loaders:
    def __init__(self, n: int = 200):
        super().__init__()
        self.n = n

    def setup(self, stage):
        self.sets = [TensorDataset(*bags(self.n, seed)) for seed in range(3)]

    def train_dataloader(self):
        return DataLoader(self.sets[0], batch_size=25, shuffle=True)

    def val_dataloader(self):
        return DataLoader(self.sets[1], batch_size=64)

    def test_dataloader(self):
        return DataLoader(self.sets[2], batch_size=64)

    def predict_dataloader(self):
        return self.test_dataloader()


class Bags(Loaders, pl.LightningDataModule):
    pass


class LightningBags(Loaders, lightning.LightningDataModule):
    pass


if __name__ == "__main__":
    data = tse.SurvivalDataModule("new.csv")
    batches = trainer().predict(OwnModule(), datamodule=data, ckpt_path="a.ckpt")
    torch.save(torch.cat(batches), "predicted.pt")
