"""The loss in a plain torch loop: first with the paper's weights, then with imputation."""

import torch
from torch import nn

import torchsurv_expectile as tse

train, test = tse.simulate(2_000, 10, seed=0), tse.simulate(2_000, 10, seed=1)
x, event, time = train.x.float(), train.event, train.time

weighted = tse.IPCWExpectileLoss.from_cohort(event, time, tau=0.5)
imputed = tse.ImputedExpectileLoss(tau=0.5)

for criterion in (weighted, imputed):
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(10, 32), nn.SiLU(), nn.Linear(32, 1))
    optimizer = torch.optim.Adam(net.parameters(), lr=0.01)
    for _ in range(15):
        if criterion is imputed:  # once an epoch, on the whole training cohort
            with torch.no_grad():
                imputed.refresh(net.eval()(x), event, time)
            net.train()
        for rows in torch.randperm(len(x)).split(128):
            optimizer.zero_grad()
            criterion(net(x[rows]), event[rows], time[rows]).backward()
            optimizer.step()
    score = tse.metrics.concordance_index(net(test.x.float()), test.event, test.time)
    print(f"{type(criterion).__name__}: C = {score:.3f}")
