"""Users' loaders that reorder or resample their rows."""

import warnings

import numpy as np
import pytest
import pytorch_lightning as pl
import torch
from torch.utils.data import (
    BatchSampler,
    DataLoader,
    IterableDataset,
    RandomSampler,
    SequentialSampler,
    TensorDataset,
    WeightedRandomSampler,
)

import torchsurv_expectile as tse
from tests.support import MODEL, close, simulated, trainer
from torchsurv_expectile._errors import code_of, notes_among

X, EVENT, TIME = simulated(400, 5, censoring_rate=0.8)
DATA, ROWS = TensorDataset(X.float(), EVENT, TIME), np.arange(400)
FIT = tse.fit_linear(*simulated(200, 5, seed=1), **MODEL)
EVENTS, CENSORED = ROWS[EVENT], ROWS[~EVENT]
BUCKETS = [part.tolist() for part in np.split(X[:, 0].argsort().numpy(), 8)]


class Own:
    """A user's sampler, of rows or of batches."""

    def __init__(self, items):
        self.items = list(items)

    def __iter__(self):
        return iter(self.items)

    def __len__(self):
        return len(self.items)


class Stream(IterableDataset):
    def __init__(self, rows):
        self.rows = rows

    def __iter__(self):
        return (DATA[row] for row in self.rows)


@pytest.mark.parametrize(
    "options",
    [
        {"batch_sampler": BatchSampler(RandomSampler(DATA), 50, False)},
        {"batch_sampler": BatchSampler(SequentialSampler(DATA), 70, True)},
        {"batch_sampler": BUCKETS},
        {"batch_sampler": Own(BUCKETS)},
        {"sampler": Own(ROWS[::-1]), "batch_size": 50},
        {"sampler": BatchSampler(RandomSampler(DATA), 50, False), "batch_size": None},
    ],
)
def test_predicting_refuses_rows_out_of_order(options):
    with pytest.raises(ValueError, match="shuffles, reorders or drops"):
        FIT.predict_log_time(DataLoader(DATA, **options))
    with pytest.raises(ValueError, match="shuffles, reorders or drops"):
        FIT.validate(DataLoader(DATA, **options), EVENT, TIME)


@pytest.mark.parametrize(
    ("options", "rows"),
    [
        ({"batch_sampler": Own(np.split(ROWS, 4))}, ROWS),
        ({"batch_sampler": (part for part in np.split(ROWS, 4))}, ROWS),
        ({"sampler": [7, 2, 5], "batch_size": 2}, [7, 2, 5]),
    ],
)
def test_rows_in_order_or_as_listed_are_predicted(options, rows):
    close(FIT.predict_log_time(DataLoader(DATA, **options)), FIT.predict_log_time(X[rows]), 1e-5)


def weighted():
    weights = torch.where(EVENT, 1 / len(EVENTS), 1 / len(CENSORED))
    return DataLoader(
        DATA, batch_sampler=BatchSampler(WeightedRandomSampler(weights, 400), 50, False)
    )


OVERSAMPLED = np.r_[CENSORED, EVENTS.repeat(4)]
BALANCED = {
    "weighted": weighted,
    "fewer censored": lambda: DataLoader(DATA, 50, sampler=Own([*EVENTS, *CENSORED[:80]])),
    "more events": lambda: DataLoader(DATA, batch_sampler=Own(np.array_split(OVERSAMPLED, 9))),
    "in the dataset": lambda: DataLoader(TensorDataset(*DATA[OVERSAMPLED]), 50, shuffle=True),
    "streamed": lambda: DataLoader(Stream(OVERSAMPLED), 50),
}
FAIR = {
    "shuffled": lambda: DataLoader(DATA, 50, shuffle=True),
    "buckets": lambda: DataLoader(DATA, batch_sampler=Own(BUCKETS)),
    "a fold": lambda: DataLoader(DATA, 50, sampler=Own(ROWS[:250])),
    "a bootstrap": lambda: DataLoader(
        DATA, 50, sampler=Own(np.random.default_rng(0).choice(400, 400))
    ),
    "coarse": lambda: DataLoader(TensorDataset((X > 0).float(), EVENT, TIME.ceil()), 50),
}


class Imputing(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.net, self.criterion = torch.nn.Linear(5, 1), tse.ImputedExpectileLoss()

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch, index):
        return self.criterion(self(batch[0]), *batch[1:])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.01)


def network(*loaders):
    trainer(max_epochs=1).fit(tse.NeuralAFT(hidden=[2], censoring="model"), *loaders)


ROUTES = {
    "training": network,
    "validation": lambda loader: network(FAIR["shuffled"](), loader),
    "refreshing": lambda loader: trainer(max_epochs=1, callbacks=tse.RefreshImputedLoss()).fit(
        Imputing(), loader
    ),
    "validate": FIT.validate,
    "conformalize": FIT.conformalize,
}


def is_cautioned(route, loader):
    torch.manual_seed(0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", tse.FitWarning)
        ROUTES[route](loader)
    return "resampled_outcomes" in map(code_of, notes_among(caught))


@pytest.mark.parametrize("name", [*BALANCED, *FAIR])
def test_training_cautions_only_if_the_outcomes_are_resampled(name):
    assert is_cautioned("training", (BALANCED | FAIR)[name]()) == (name in BALANCED)


@pytest.mark.parametrize("route", ROUTES)
def test_so_does_every_route_that_reads_outcomes_from_a_loader(route):
    assert is_cautioned(route, weighted()) and not is_cautioned(route, FAIR["buckets"]())
