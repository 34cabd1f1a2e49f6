"""A convolutional encoder on generated images, with your own loaders.

Each image has a bright disc, and a larger disc means shorter survival.
"""

import pytorch_lightning as pl
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchsurv_expectile as tse


def scans(n):
    radius, centre = 1 + 4 * torch.rand(n), 4 + 8 * torch.rand(n, 2)
    pixels = torch.cartesian_prod(torch.arange(16.0), torch.arange(16.0))
    images = (torch.cdist(centre, pixels) < radius[:, None]) + 0.3 * torch.randn(n, 256)
    true, censoring = (8 - 0.6 * radius + 0.3 * torch.randn(n)).exp(), 2_500 * torch.rand(n)
    return images.view(n, 1, 16, 16), true <= censoring, true.minimum(censoring)


torch.manual_seed(0)
encoder = nn.Sequential(
    nn.Conv2d(1, 8, 3, stride=2),
    nn.ReLU(),
    nn.Conv2d(8, 16, 3),
    nn.ReLU(),
    nn.AdaptiveAvgPool2d(1),
    nn.Flatten(),
)
model = tse.NeuralAFT(encoder, censoring="model", cuts=8)
pl.Trainer(max_epochs=12, devices=1, logger=False, enable_checkpointing=False).fit(
    model,
    DataLoader(TensorDataset(*scans(800)), batch_size=32, shuffle=True),
    DataLoader(TensorDataset(*scans(200)), batch_size=200),
)

images, event, time = scans(500)
score = tse.metrics.concordance_index(model.fitted.predict_log_time(images), event, time)
print(f"C = {score:.3f}")
