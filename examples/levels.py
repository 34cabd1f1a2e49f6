"""Several levels, which lie further apart where log times spread more. It writes levels.png."""

import matplotlib.pyplot as plt
import pytorch_lightning as pl
import torch

import torchsurv_expectile as tse

torch.manual_seed(0)
x = 4 * torch.rand(3_000, 1) - 2
true = (x[:, 0].sin() + (0.4 - 0.15 * x[:, 0]) * torch.randn(3_000)).exp()
censoring = torch.empty(3_000).exponential_(1 / 5)
event, time = true <= censoring, true.minimum(censoring)

model = tse.NeuralAFT(tau=[0.05, 0.5, 0.95], censoring="model", hidden=(32, 32))
data = tse.SurvivalDataModule.from_tensors(x, event, time)
trainer = pl.Trainer(max_epochs=30, devices=1, logger=False, enable_checkpointing=False)
trainer.fit(model, datamodule=data)

grid = torch.linspace(-2, 2, 100)[:, None]
figure, ax = plt.subplots(figsize=(6, 3.6), layout="constrained")
ax.plot(x[event].numpy(), time[event].log().numpy(), ".", color="0.75", markersize=2)
curves = model.fitted.predict_log_time(grid)
ax.plot(grid.numpy(), curves.numpy(), label=[f"τ = {t}" for t in model.fitted.tau])
ax.set(xlabel="x", ylabel="log time (dots are events)")
ax.legend(frameon=False)
figure.savefig("levels.png", dpi=100)

score = tse.metrics.concordance_index(model.fitted.predict_log_time(x)[:, 1], event, time)
print(f"C = {score:.3f}")
