"""A plain torch loop, three times: with the fitted law, with weights, and with imputation."""

import torch
from torch import nn

import torchsurv_expectile as tse

train, test = tse.simulate(2_000, 10, seed=0), tse.simulate(2_000, 10, seed=1)
x, event, days = train.x.float(), train.event, 365 * train.time


def trained(head, loss, before_epoch=None):
    torch.manual_seed(0)
    net = nn.Sequential(nn.Linear(10, 32), nn.SiLU(), head)
    optimizer = torch.optim.Adam(net.parameters(), lr=0.01)
    for _ in range(15):
        if before_epoch:
            with torch.no_grad():
                before_epoch(net.eval())
        net.train()
        for rows in torch.randperm(len(x)).split(128):
            optimizer.zero_grad()
            loss(net(x[rows]), event[rows], days[rows]).backward()
            optimizer.step()
    return net.eval().requires_grad_(False)


def show(name, log_time, survival):
    outcome = test.event, 365 * test.time
    c = tse.metrics.concordance_index(log_time, *outcome)
    brier = tse.metrics.brier_score(survival, *outcome, [365])
    print(f"{name}: C = {c:.3f} and a Brier score of {brier.item():.3f} at one year")


head = tse.CensoredExpectileHead.from_cohort(32, event, days, cuts=8)
out = trained(head, lambda out, event, time: out.loss(event, time))(test.x.float())
show("Fitted law", out.log_time, out.survival([365]))

weighted, imputed = tse.IPCWExpectileLoss.from_cohort(event, days), tse.ImputedExpectileLoss()
for name, loss, refresh in (
    ("Weights", weighted, None),
    ("Imputation", imputed, lambda net: imputed.refresh(net(x), event, days)),
):
    net = trained(tse.LinearAFTHead.from_cohort(32, event, days), loss, refresh)
    curves, log_time = tse.ResidualCurves.from_cohort(net(x), event, days), net(test.x.float())
    show(name, log_time, curves.survival(log_time, [365]))
