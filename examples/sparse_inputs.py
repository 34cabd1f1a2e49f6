"""Your own network selects its inputs: a group lasso as the pilot, then the adaptive one."""

import torch
from torch import nn

import torchsurv_expectile as tse

torch.manual_seed(0)
x = torch.randn(3_000, 30)  # only the first three inputs matter
true = (0.6 * x[:, 0] + 0.7 * x[:, 1] * x[:, 2] + 0.4 * torch.randn(len(x))).exp()
follow_up = torch.empty(len(x)).exponential_(0.2)
event, time = true <= follow_up, true.minimum(follow_up)
(x, new), (event, new_event), (time, new_time) = (part.split(2_000) for part in (x, event, time))

first = nn.Linear(30, 32)
net = nn.Sequential(first, nn.SiLU(), tse.LinearAFTHead.from_cohort(32, event, time))
criterion = tse.IPCWExpectileLoss.from_cohort(event, time, horizon="auto")
# The decay keeps the head from growing to make up for a first layer that shrinks.
optimizer = tse.ProximalAdam(net.parameters(), lr=0.02, weight_decay=0.1)

for lam, gamma in [(3.0, 0), (3.0, 2)]:  # with gamma=0, the pilot's values are not used
    penalty = tse.AdaptiveGroupL1(first.weight, lam=lam, n_rows=len(x), gamma=gamma)
    optimizer.penalize(first.weight, penalty)
    for _ in range(200):
        optimizer.zero_grad()
        criterion(net(x), event, time).backward()
        optimizer.step()
    print(f"gamma={gamma} keeps the inputs", first.weight.any(0).nonzero()[:, 0].tolist())

print(f"On new rows, C = {tse.metrics.concordance_index(net(new), new_event, new_time):.3f}")
