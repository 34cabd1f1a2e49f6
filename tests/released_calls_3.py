"""A spread of calls to the third release, whose numbers every later one must give.

`tests/fixtures/write_release_3.py` recorded them, with checkpoints, configs, states and pickles,
from that release.
"""

import numpy as np
import pandas as pd
import pytorch_lightning as pl
import torch
from torch import nn

import torchsurv_expectile as tse
from tests import released_calls_2 as second
from tests.released_calls_2 import ROWS, TENSORS, TIMES, network_with_head, predictions
from tests.support import PlainSteps, train, trainer, trial

X, EVENT, TIME = TENSORS
CAUSE = EVENT * (1 + (torch.arange(len(EVENT)) % 3 == 0))


def _causes():
    table = trial(400)
    return table.assign(event=table.event * (1 + (table.index % 3 == 0)))


def _periods():
    table = trial(300).assign(id=range(300))
    first = table.assign(start=0.0, time=table.time / 2, event=False)
    return pd.concat([first, table.assign(start=table.time / 2, age=table.age + 0.5)])


def _stack():
    table, draws = trial(300), np.random.default_rng(3)
    filled = [table.age.mask(table.index % 5 == 0, draws.normal(size=300)) for _ in range(3)]
    return pd.concat([table.assign(m=m, age=age) for m, age in enumerate(filled, 1)])


ANALYSES = {
    "treatment": (lambda: trial(400, confounding=0.5), {"treatment": "arm"}),
    "levels": (lambda: trial(400), {"tau": [0.2, 0.5, 0.8]}),
    "levels with bic": (lambda: trial(400), {"tau": [0.2, 0.8], "lam": "bic"}),
    "weights to a horizon": (lambda: trial(400), {"censoring": "ipcw", "horizon": 2.0}),
    "competing": (_causes, {"event_values": [1], "competing_values": [2]}),
    "bounds": (lambda: trial(400), {"resolution": 0.25}),
    "start-stop": (_periods, {"id": "id", "entry": "start"}),
    "pooled": (_stack, {"imputation": "m"}),
}


def analysis(name):
    cohort, options = ANALYSES[name]
    fit, new = tse.analyze(table := cohort(), **options), table[:300]
    found = {"coef": fit.coef, "summary": fit.summary()[["refit", "stderr"]].to_numpy()}
    found["incidence"] = fit.predict_incidence(new, [0.5, 1.5])[:5]
    if name == "treatment":
        means = fit.adjusted_restricted_mean(table, "arm", 3.0)
        found["means"] = means[["restricted_mean", "stderr"]]
        found["interval"] = fit.predict_interval(new, level=0.5)[:5].log()
    if name in ("treatment", "competing"):
        found["validation"] = fit.validate(new, times=[1.0]).estimate
    return found


def head_outputs(network):
    out = network(X.float())
    found = {"given": out.survival(TIMES, given=0.5), "mean": out.restricted_mean(3.0)}
    return second.head_outputs(network) | {name: v[:5].detach() for name, v in found.items()}


def network_with_causes():
    torch.manual_seed(0)
    head = tse.CompetingRisksHead.from_cohort(4, CAUSE, TIME, cuts=3)
    network = nn.Sequential(nn.Linear(5, 4), nn.Tanh(), head)
    optimizer = torch.optim.SGD(network.parameters(), lr=0.05)
    for _ in range(5):
        optimizer.zero_grad()
        network(X.float()).loss(CAUSE, TIME).backward()
        optimizer.step()
    return network


def cause_outputs(network):
    out = network(X.float())
    found = {"log_time": out.log_time, "incidence": out.incidence(TIMES)}
    found |= {"quantile": out.quantile(0.1).log(), "mean": out.restricted_mean(3.0)}
    found["loss"] = out.loss(CAUSE, TIME, reduction="none")
    return {name: values[:5].detach() for name, values in found.items()}


def neural(competing=False, **options):
    torch.manual_seed(0)
    outcome = {"event": CAUSE == 1, "competing": CAUSE == 2} if competing else {"event": EVENT}
    data = tse.SurvivalDataModule.from_tensors(X, time=TIME, **outcome)
    fit = train(PlainSteps(hidden=[4], **options), data, max_epochs=2)
    return predictions(fit, X) | {"history": [list(epoch.values()) for epoch in fit.history]}


class OwnModule(pl.LightningModule):
    """A user's module on the data module's batches."""

    def __init__(self):
        super().__init__()
        self.net, self.criterion = nn.Linear(5, 1), tse.IPCWExpectileLoss()

    def training_step(self, batch, index):
        x, *outcome = batch
        return self.criterion(self.net(x), *outcome)

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.1)


def own_module(epochs=2, resumed=None, saved=None):
    torch.manual_seed(0)
    model, run = OwnModule(), trainer(max_epochs=epochs)
    run.fit(model, datamodule=tse.SurvivalDataModule.from_tensors(*TENSORS), ckpt_path=resumed)
    if saved:
        run.save_checkpoint(saved)
    return {"weight": model.net.weight.detach()}


def proximal_steps(optimizer):
    (coef,) = optimizer.param_groups[0]["params"]
    for _ in range(5):
        optimizer.zero_grad()
        (X.float() @ coef - TIME.float().log()).square().mean().backward()
        optimizer.step()
    return {"coef": coef.detach()}


def proximal_adam():
    coef = nn.Parameter(torch.ones(5))
    penalty = tse.AdaptiveL1(torch.tensor([1.0, 1.0, 0.5, 0.1, 0.0]), lam=0.1, n_rows=1)
    optimizer = tse.ProximalAdam([coef], penalties={coef: penalty}, lr=0.1)
    proximal_steps(optimizer)
    return optimizer


CUTS = {"censoring": "model", "cuts": 3}
CALLS = {
    **{f"analyze: {name}": lambda name=name: analysis(name) for name in ANALYSES},
    "head: cuts": lambda: head_outputs(network_with_head(cuts=4)),
    "head: cuts and levels": lambda: head_outputs(
        network_with_head(cuts=4, tau=[0.8, 0.2], horizon=4.0)
    ),
    "head: causes": lambda: cause_outputs(network_with_causes()),
    "neural: cuts": lambda: neural(**CUTS, transform="rank"),
    "neural: causes": lambda: neural(competing=True, **CUTS),
    "neural: weights to a horizon": lambda: neural(horizon=4.0),
    "neural: own module": own_module,
}

# Each is run in the release's folder, on rows.csv, as in `released_calls`.
COMMANDS = {
    "law": "--model.censoring model --model.lam 0 --model.horizon 1000",
    "neural": "--model NeuralAFT --model.hidden [4] --model.censoring model --model.cuts 3 "
    "--model.transform rank --trainer.max_epochs 3",
}

# How to make each network that users may have saved, whole or as a state, and what to ask of it.
NETWORKS = {
    "cuts": (lambda: network_with_head(cuts=4, tau=[0.2, 0.8]), head_outputs),
    "causes": (network_with_causes, cause_outputs),
}

_SAME = second.PICKLES
PICKLES = {
    **{name: _SAME[name] for name in ("estimator", "linear_module", "data_module", "metric")},
    **{name: _SAME[name] for name in ("weighted_loss", "imputed_loss")},
    "table_data_module": (
        lambda: second._served(tse.SurvivalDataModule(ROWS, id="id")),
        second._of_data,
    ),
    "competing": (
        lambda: tse.fit_linear(X, CAUSE == 1, TIME, competing=CAUSE == 2, censoring="model"),
        second._of_tensors,
    ),
    "cuts_module": (lambda: second._trained(tse.NeuralAFT(hidden=[4], **CUTS)), second._of_module),
    "cuts_fit": (
        lambda: second._trained(tse.NeuralAFT(hidden=[4], horizon=4.0, **CUTS)).fitted,
        second._of_tensors,
    ),
    "output": (
        lambda: network_with_head(cuts=4)(X.float()).detach(),
        lambda out: {"survival": out.survival(TIMES)[:5], "loss": out.loss(EVENT, TIME)},
    ),
    "optimizer": (proximal_adam, proximal_steps),
}
