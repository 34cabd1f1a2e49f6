"""Run by test_processes.py: Lightning starts a second copy, and each saves what it found."""

import os
import sys
import warnings
from pathlib import Path
from unittest.mock import patch

import torch
from torch.utils.data import DataLoader, TensorDataset

import torchsurv_expectile as tse
from tests.support import PlainSteps, simulated, trainer, uneven
from torchsurv_expectile.data import _scan

LINEAR = {
    "weights": {"tau": [0.2, 0.5]},
    "imputed": {"tau": 0.2, "censoring": "impute", "lam": 1.0, "n_resamples": 3},
    "tuned": {"lam": "cv", "cv_folds": 2, "stderr": "jackknife", "n_resamples": 3},
    "model": {"tau": [0.2, 0.5], "censoring": "model", "lam": 0.1, "spread": "age"},
    "augmented": {"tau": [0.2, 0.5], "censoring": "aipcw", "target": "time"},
    "auto": {"horizon": "auto", "lam": 1.0},
    "proximal": {"tau": 0.2, "lam": 1.0, "solver": "proximal", "polish": False},
}
SCANNED = {"id": "id", "event_values": [2], "stream": True}
FIVE = [0.3, 0.1, 0.5, 0.2, 0.9], [1, 0, 1, 1, 0], [1, 2, 3, 4, 5]


def fits(folder, **processes):
    """Everything that should be the same in one process and in two."""
    found = {}

    def run(model, *loaders, epochs=100, **data):
        trainer(max_epochs=epochs, **processes).fit(model, *loaders, **data)
        return model.fitted

    for name, options in LINEAR.items():
        table = folder / ("a.parquet" if name in ("weights", "model") else "a.csv")
        data = tse.SurvivalDataModule(table, id="id", stream=name in ("weights", "model"))
        fit = run(tse.LinearAFT(**options), datamodule=data)
        found[name] = torch.stack([fit.coef, fit.stderr])
        if name == "augmented":
            found["levels"] = torch.tensor(fit.test_levels().iloc[:, 1:].to_numpy())
    large = tse.SurvivalDataModule.from_tensors(*simulated(50_001))
    found["large"] = run(tse.LinearAFT(tau=0.1), datamodule=large).coef

    model = tse.LinearAFT(tau=0.1, censoring="model", lam=0, stderr=None)
    found["large model"] = run(model, datamodule=large).coef

    for way, data in {"ipcw": {"strata": "site"}, "aipcw": {}}.items():
        data = tse.SurvivalDataModule(folder / "long.parquet", **SCANNED, **data)
        fit = run(tse.LinearAFT(censoring=way, horizon=3.0), datamodule=data)
        found[f"scanned {way}"] = torch.stack([fit.coef, fit.stderr])
    with patch.object(_scan, "LEAST_NETWORK_ROWS", 0):
        torch.manual_seed(0)
        data = tse.SurvivalDataModule(folder / "long.parquet", **SCANNED, batch_size=10**6)
        fit = run(PlainSteps(dropout=0, hidden=[4], horizon=3.0), datamodule=data, epochs=2)
        found["network, scanned"] = torch.tensor([epoch["val_score"] for epoch in fit.history])

    x, event, time = uneven(40_001)
    data = tse.SurvivalDataModule.from_tensors(x, event, time)
    found["large augmented"] = run(tse.LinearAFT(censoring="aipcw", lam=0), datamodule=data).stderr

    for name, design in {"treatment": {}, "clustered treatment": {"cluster": "count"}}.items():
        data = tse.SurvivalDataModule(folder / "a.csv", id="id", formula="age * größe", **design)
        fit = run(tse.LinearAFT(censoring="model", lam=0, treatment="größe"), datamodule=data)
        means = fit._result.record.treatment["means"]
        found[name] = torch.tensor([means["restricted_mean"], means["stderr"]]).double().log()

    for stream in (False, True):
        data = tse.SurvivalDataModule(folder / "a.parquet", id="id", stream=stream, batch_size=201)
        fit = run(tse.TabularEnsemble(dropout=0, max_steps=10), datamodule=data)
        found[f"ensemble, {stream}"] = fit.predict_survival(folder / "a.csv", [500])

    cohort, held = simulated(41), simulated(7, seed=1)
    for censoring in ("ipcw", "aipcw", "impute", "model"):
        torch.manual_seed(0)
        data = tse.SurvivalDataModule.from_tensors(*cohort, validation=held, batch_size=41)
        fit = run(PlainSteps(dropout=0, censoring=censoring), datamodule=data, epochs=3)
        found[f"network, {censoring}"] = fit.predict_log_time(cohort[0])
    torch.manual_seed(0)
    fit = run(PlainSteps(dropout=0, horizon="auto"), datamodule=data, epochs=3)
    found["network, auto"] = fit.predict_log_time(cohort[0])
    torch.manual_seed(0)
    model = PlainSteps(dropout=0, censoring="model", cuts=3, transform="rank")
    fit = run(model, datamodule=data, epochs=3)
    checks = torch.tensor(fit.check_fit().sort_values("feature").gap.to_numpy())
    found["network, cuts"] = torch.cat([fit.predict_survival(cohort[0], [2.0])[:, 0], checks])
    torch.manual_seed(0)
    rows = simulated(200)
    data = tse.SurvivalDataModule.from_tensors(*rows, validation=simulated(50), batch_size=200)
    fit = run(PlainSteps(dropout=0, lam="auto"), datamodule=data, epochs=2)
    assert len(fit.selected) < 6
    found["network, selection"] = fit.predict_log_time(rows[0])
    # Shares of 21 and 20 rows in batches of 1, and a loader that DistributedSampler pads.
    data = tse.SurvivalDataModule.from_tensors(*cohort, val_fraction=0, batch_size=1)
    found["uneven"] = torch.tensor(run(tse.NeuralAFT(), datamodule=data, epochs=1).diagnostics.rows)
    torch.manual_seed(0)
    loaders = [DataLoader(TensorDataset(*rows), batch_size=8) for rows in (cohort, held)]
    fit = run(tse.NeuralAFT(lr=1e-12), *loaders, epochs=1)
    found["loader"] = torch.tensor([fit.diagnostics.effective_size, fit.history[0]["val_score"]])
    return found


def handed_back(**processes):
    """What the first process holds after a fit, also when it only started the others."""
    found, cohort = {}, simulated(41)
    torch.manual_seed(0)
    for model in (tse.LinearAFT(), PlainSteps(dropout=0, censoring="model")):
        data = tse.SurvivalDataModule.from_tensors(*cohort, val_fraction=0, batch_size=41)
        trainer(max_epochs=2, **processes).fit(model, datamodule=data)
        found[f"network, {type(model).__name__}"] = model.fitted.predict_median(cohort[0]).log()
    return found


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    folder = Path(sys.argv[1])
    if "LOCAL_RANK" not in os.environ:
        torch.save(handed_back(devices=2, strategy="ddp_notebook"), folder / "notebook.pt")
    found = fits(folder, devices=2, strategy="ddp")
    rank = torch.distributed.get_rank()
    for name, cut in (("five rows", 3), ("an idle process", 5)):
        metric = tse.metrics.ConcordanceIndex()
        metric.update(*(column[cut:] if rank else column[:cut] for column in FIVE))
        found[name] = metric.compute()
    torch.save(found, folder / f"{rank}.pt")
    torch.distributed.barrier()
