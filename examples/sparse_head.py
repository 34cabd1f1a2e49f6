"""A head with exact zeros on top of an encoder: a pilot stage, then the adaptive lasso."""

import torch
from torch import nn

import torchsurv_expectile as tse

train, test = tse.simulate(1_000, 10, seed=0), tse.simulate(2_000, 10, seed=1)
x, event, time = train.x.float(), train.event, train.time

torch.manual_seed(0)
# Normalising keeps the encoder from growing its output to escape the penalty.
encoder = nn.Sequential(nn.Linear(10, 32), nn.Tanh(), nn.BatchNorm1d(32, affine=False))
head = tse.LinearAFTHead.from_cohort(32, event, time)
net = nn.Sequential(encoder, head)
criterion = tse.IPCWExpectileLoss.from_cohort(event, time)
optimizer = tse.ProximalAdam(net.parameters(), lr=0.01)

for step in range(500):
    if step == 100:
        pilot = head.weight.detach()
        optimizer.penalize(head.weight, tse.AdaptiveL1(pilot, lam=1.0, n_rows=len(x)))
    optimizer.zero_grad()
    criterion(net(x), event, time).backward()
    optimizer.step()

score = tse.metrics.concordance_index(net.eval()(test.x.float()), test.event, test.time)
print(f"{(head.weight == 0).sum()} of 32 weights are exactly 0; C = {score:.3f}")
