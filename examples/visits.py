"""A recurrent network that updates each patient's curve at every visit.

Run it with: python examples/visits.py
"""

import torch
from torch import nn

import torchsurv_expectile as tse

PATIENTS, VISITS, DAYS_APART = 1_200, 8, 90
torch.manual_seed(0)

# An invented marker drifts from visit to visit, and the hazard follows it.
marker = (0.4 * torch.randn(PATIENTS, VISITS)).cumsum(1) + torch.randn(PATIENTS, 1)
days = DAYS_APART * torch.arange(VISITS).expand(PATIENTS, -1).float()
waits = torch.empty_like(marker).exponential_() * 900 * (-1.6 * marker).exp()
waits[:, :-1] = waits[:, :-1].where(waits[:, :-1] < DAYS_APART, torch.inf)
true, left = (days + waits).amin(1), 200 + 1_000 * torch.rand(PATIENTS)
event, time = true <= left, true.minimum(left)

attended = days < time[:, None]  # the visits after a patient's last day are padding
measured = marker + 0.5 * torch.randn_like(marker)
x = torch.stack([measured, days / 365], dim=2) * attended[..., None]
train, test = slice(0, 900), slice(900, None)


class Model(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.history = nn.GRU(2, 32, batch_first=True)
        self.head = tse.CensoredExpectileHead.from_cohort(32, event[train], time[train])

    def forward(self, x: torch.Tensor) -> tse.HeadOutput:
        return self.head(self.history(x)[0])


model = Model()
optimizer = torch.optim.AdamW(model.parameters(), lr=1e-2)
for _ in range(15):
    for rows in torch.randperm(900).split(100):
        # Every visit predicts the patient's one outcome, given that the patient came to it.
        loss = model(x[rows]).loss(event[rows], time[rows], entry=days[rows], mask=attended[rows])
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()

with torch.no_grad():
    out = model.eval()(x[test])
next_half_year = out.survival(days[test, :, None] + 180, given=days[test])[..., 0]

for visit in (0, 2):
    here = attended[test, visit]
    c = tse.metrics.concordance_index(
        next_half_year[here, visit], event[test][here], time[test][here]
    )
    print(f"From day {visit * DAYS_APART}: C = {c:.3f}")
print(tse.check_fit(out, event[test], time[test], entry=days[test], mask=attended[test]))
