"""The heads that ``heads`` compares, and the one loop that trains them all."""

import copy
import math
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

import torchsurv_expectile as tse

WIDTH = 64
# Every method tries these, and keeps the one with the lower validation loss.
SETTINGS = ({"lr": 3e-3, "dropout": 0.1}, {"lr": 1e-3, "dropout": 0.3})
_PATIENCE, _MOST_EPOCHS, _BINS = 10, 300, 20


class Data(NamedTuple):
    x: Tensor
    event: Tensor
    time: Tensor

    def rows(self, chosen: Any) -> "Data":
        return Data(*(part[chosen] for part in self))


class Head(nn.Module):
    """Each method has ``loss``, ``score`` for held-out rows, and ``predict``."""

    def score(self, features: Tensor, event: Tensor, time: Tensor) -> Tensor:
        return self.loss(features, event, time)  # type: ignore[operator]

    def finish(self, training: Data) -> None:
        """It gets the trained encoder's features."""


class Ours(Head):
    def __init__(self, training: Data, cuts: int) -> None:
        super().__init__()
        self.head = tse.CensoredExpectileHead.from_cohort(
            WIDTH, *training[1:], cuts=cuts, validate=False
        )

    def loss(self, features: Tensor, event: Tensor, time: Tensor) -> Tensor:
        return self.head(features).loss(event, time)

    def score(self, features: Tensor, event: Tensor, time: Tensor) -> Tensor:
        return self.head(features).negative_log_likelihood(event, time)

    def predict(self, features: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
        """What ranks the rows, longest last, and their survival."""
        out = self.head(features)
        return out.log_time, out.survival(times)


class Cox(Head):
    """Breslow's partial likelihood within a batch, and his baseline."""

    def __init__(self, training: Data) -> None:
        super().__init__()
        self.linear = nn.Linear(WIDTH, 1)

    def _log_at_risk(self, log_risk: Tensor, time: Tensor) -> Tensor:
        latest_first, order = time.neg().sort()
        last_tied = torch.searchsorted(latest_first, -time, right=True) - 1
        return log_risk[order].logcumsumexp(0)[last_tied]

    def loss(self, features: Tensor, event: Tensor, time: Tensor) -> Tensor:
        log_risk = self.linear(features)[:, 0]
        terms = (self._log_at_risk(log_risk, time) - log_risk) * event
        return terms.sum() / event.sum().clamp_min(1)

    def finish(self, training: Data) -> None:
        log_risk = self.linear(training.x)[:, 0]
        self._steps = self._log_at_risk(log_risk, training.time).neg().exp() * training.event
        self._times = training.time

    def predict(self, features: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
        log_risk = self.linear(features)
        baseline = self._steps @ (self._times[:, None] <= times).float()
        return -log_risk[:, 0], (-log_risk.exp() * baseline).exp()


class DiscreteTime(Head):
    """A hazard for each cause in each of 20 bins, at quantiles of the events.

    It starts at the cohort's own hazards. A censored row has lived through a bin if it passed the
    bin's middle, and the curves are straight within a bin.
    """

    def __init__(self, training: Data) -> None:
        super().__init__()
        shares = torch.linspace(0, 1, _BINS + 1, dtype=training.time.dtype)[1:]
        self._edges = pad(training.time[training.event > 0].quantile(shares).unique(), (1, 0))
        self._causes = int(training.event.max())
        self.linear = nn.Linear(WIDTH, self._causes * (len(self._edges) - 1))
        counts = self._targets(*training[1:]).sum(0) + 0.5
        self.linear.weight.data.zero_()
        self.linear.bias.data.copy_((counts[1:] / counts[0]).log().flatten())

    def _targets(self, event: Tensor, time: Tensor) -> Tensor:
        """Shape (n, 1 + causes, bins): living through each bin, or having each cause in it."""
        low, high, time = self._edges[:-1], self._edges[1:], time[:, None]
        has_event = event[:, None] > 0
        lived = torch.where(has_event, time > high, time >= (low + high) / 2)
        causes = event[:, None, None] == torch.arange(1, self._causes + 1)[:, None]
        ends = causes & ((time > low) & (time <= high))[:, None]
        return torch.cat([lived[:, None], ends], dim=1).float()

    def _log_chances(self, features: Tensor) -> Tensor:
        logits = self.linear(features).view(len(features), self._causes, -1)
        return pad(logits, (0, 0, 1, 0)).log_softmax(1)

    def loss(self, features: Tensor, event: Tensor, time: Tensor) -> Tensor:
        return -(self._log_chances(features) * self._targets(event, time)).sum() / len(time)

    def incidence(self, features: Tensor, times: Tensor) -> Tensor:
        """Shape (n, causes, T)."""
        chances = self._log_chances(features).exp()
        alive = pad(chances[:, :1, :-1].cumprod(2), (1, 0), value=1)
        passed = ((times - self._edges[:-1, None]) / self._edges.diff()[:, None]).clamp(0, 1)
        return (alive * chances[:, 1:]) @ passed.float()

    def predict(self, features: Tensor, times: Tensor) -> tuple[Tensor, Tensor]:
        """Rows are ranked by the area under their curves."""
        whole = torch.linspace(0, float(self._edges[-1]), 100, dtype=times.dtype)
        lost = self.incidence(features, whole).sum((1, 2))
        return -lost, 1 - self.incidence(features, times).sum(1)


def train(
    kind: Any, training: Data, validation: Data, seed: int, lr: float, dropout: float
) -> tuple[float, nn.Module, Any]:
    """The best validation score, with that epoch's encoder and head."""
    torch.manual_seed(seed)
    sizes = (training.x.shape[1], WIDTH)
    layers = [[nn.Linear(size, WIDTH), nn.SiLU(), nn.Dropout(dropout)] for size in sizes]
    encoder, head = nn.Sequential(*layers[0], *layers[1]), kind(training)
    both = nn.ModuleList([encoder, head])
    optimizer = torch.optim.AdamW(both.parameters(), lr, weight_decay=0.01, fused=True)
    batches = max(10, len(training.x) // 256)
    best, weights, stalled = math.inf, both.state_dict(), 0
    for _ in range(_MOST_EPOCHS):
        both.train()
        for index in torch.randperm(len(training.x)).tensor_split(batches):
            x, event, time = training.rows(index)
            optimizer.zero_grad()
            head.loss(encoder(x), event, time).backward()
            optimizer.step()
        both.eval()
        with torch.no_grad():
            score, stalled = head.score(encoder(validation.x), *validation[1:]).item(), stalled + 1
        if score < best:
            best, weights, stalled = score, copy.deepcopy(both.state_dict()), 0
        elif stalled == _PATIENCE:
            break
        elif stalled % 3 == 0:
            optimizer.param_groups[0]["lr"] /= 2
    both.load_state_dict(weights)
    both.requires_grad_(False)
    head.finish(training._replace(x=encoder(training.x)))
    return best, encoder, head


def tuned(kind: Any, rest: Data, seed: int, settings: Any = SETTINGS) -> tuple[Any, Any]:
    """From features to the head's input, and the head. A fifth of ``rest`` is for validation."""
    mean, spread = rest.x.mean(0), rest.x.std(0).clamp_min(1e-6)

    def scaled(x: Tensor) -> Tensor:
        return ((x - mean) / spread).float()

    order = torch.randperm(len(rest.x), generator=torch.Generator().manual_seed(seed))
    order = order[rest.event[order].long().argsort(stable=True)]
    is_held = torch.arange(len(order)) % 5 == 0
    rest = rest._replace(x=scaled(rest.x))
    training, validation = rest.rows(order[~is_held]), rest.rows(order[is_held])
    tried = [train(kind, training, validation, seed, **options) for options in settings]
    _, encoder, head = min(tried, key=lambda found: found[0])
    return lambda x: encoder(scaled(x)), head
