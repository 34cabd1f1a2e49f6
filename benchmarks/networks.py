"""Fitting ``NeuralAFT`` quietly, for the benchmarks that compare it."""

from typing import Any

import pytorch_lightning as pl
import torch

import torchsurv_expectile as tse


def trainer(**options: Any) -> pl.Trainer:
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return pl.Trainer(devices=1, enable_model_summary=False, **quiet | options)


def fit_network(
    training: Any, validation: Any, seed: int, device: str, epochs: int, **options: Any
) -> tse.NeuralFit:
    torch.manual_seed(seed)
    model = tse.NeuralAFT(**options)
    data = tse.SurvivalDataModule.from_tensors(*training, validation=validation, seed=seed)
    trainer(max_epochs=epochs, accelerator=device).fit(model, datamodule=data)
    return model.fitted
