"""Where users wait: small and wide cohorts, reading and start-up. ``speed`` runs it."""

import os
import shutil
import subprocess
import sys
import tempfile
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pyarrow.parquet as pq

import torchsurv_expectile as tse

from . import survset
from .timing import best_of, extra_memory, show

MODEL = partial(tse.fit_linear, censoring="model")


def _lifelines(x: Any, event: Any, time: Any) -> Any:
    from lifelines import LogLogisticAFTFitter

    frame = pd.DataFrame((x - x.mean(0)) / x.std(0)).add_prefix("x").assign(time=time, event=event)
    return LogLogisticAFTFitter().fit(frame, "time", "event")


def _has(*peers: str) -> bool:
    for peer in (absent := [name for name in peers if not (find_spec(name) or shutil.which(name))]):
        print(f"| {peer} | not installed | |")
    return not absent


def _survreg_seconds(x: Any, event: Any, time: Any) -> float:
    """The least time of R's log-logistic fit with its standard errors, without R's start."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "cohort.csv")
        pd.DataFrame(x).assign(time=time, event=1 * event).to_csv(path, index=False)
        script = Path(__file__).with_name("survreg.R")
        return float(subprocess.check_output(["Rscript", script, path]))


def small(rows: int, device: str) -> None:
    simulated = tse.simulate(1_000, 10)
    cohorts = {
        "simulated": [part.numpy() for part in (simulated.x, simulated.event, simulated.time)]
    }
    for name in ("ova", "whas500", "GBSG2", "rdata") if _has("SurvSet") else ():
        cohorts[name] = list(survset.load(name)[:3])
    for name, data in cohorts.items():
        fits = {
            "whole": partial(MODEL, *data, lam=0),
            "bic": partial(MODEL, *data),
            "weights": partial(tse.fit_linear, *data),
        }
        if find_spec("lifelines"):
            fits["lifelines"] = partial(_lifelines, *data)
        seconds, _ = best_of(10, pause=0, **fits)
        what = f"Parametric model with errors, {name}, {len(data[0]):,} × {data[0].shape[1]}"
        if _has("Rscript"):
            show(what, seconds["whole"], "survreg", _survreg_seconds(*data))
        if "lifelines" in seconds:
            show(what, seconds["whole"], "lifelines", seconds["lifelines"])
        show("The same with BIC", seconds["bic"], "the weighted fit", seconds["weights"])


def tall(rows: int, device: str) -> None:
    cohort = tse.simulate(rows, 100)
    x, *outcome = (part.to(device) for part in (cohort.x, cohort.event, cohort.time))
    fit, levels = partial(MODEL, x, *outcome, lam=0), [0.2, 0.5, 0.8]
    fits = {
        "one level": fit,
        "one level, without errors": partial(fit, stderr=None),
        "one level, BIC": partial(fit, lam="bic"),
        "three levels": partial(fit, tau=levels),
        "three levels, spread=None": partial(fit, tau=levels, spread=None),
    }
    seconds, _ = best_of(3, gram=lambda: x.T @ x, **fits)
    for name in fits:
        show(f"Parametric model, {rows:,} × 100, {name}", seconds[name], "X.T @ X", seconds["gram"])
    if _has("lifelines"):
        data = [part[: rows // 5].cpu().numpy() for part in (x, *outcome)]
        fit = partial(MODEL, *data, lam=0)
        ours, _ = best_of(3, without=partial(fit, stderr=None), **{"with": fit})
        peer = best_of(2, fit=partial(_lifelines, *data))[0]["fit"]
        for name, taken in ours.items():
            show(
                f"lifelines, {rows // 5:,} × 100",
                peer,
                f"the parametric model {name} errors",
                taken,
            )


def treatment(rows: int, device: str) -> None:
    """What the comparison of two arms adds to a fit with errors."""
    for size, width in ((1_000, 10), (rows // 5, 10), (rows // 5, 100)):
        cohort = tse.simulate(size, width)
        x, *outcome = (part.to(device) for part in (cohort.x, cohort.event, cohort.time))
        x[:, -1] = x[:, -1] > 1
        fit = partial(MODEL, x, *outcome, lam=0)
        treated = partial(fit, treatment=f"x{width - 1}")
        seconds, _ = best_of(15 if size < 10_000 else 3, plain=fit, treated=treated)
        show(f"treatment=, {size:,} × {width}", seconds["treated"], "the fit", seconds["plain"])


def imputation(rows: int, device: str) -> None:
    """Run it on an earlier version of the package to compare."""
    for name in ("Pbc3", "actg", "hdfail") if _has("SurvSet") else ():
        fit = partial(tse.fit_linear, *survset.load(name)[:3])
        weights = best_of(3, fit=fit)[0]["fit"]
        fit = partial(fit, censoring="impute")
        seconds, _ = best_of(
            1,
            BIC=partial(fit, stderr=None),
            bootstrap=partial(fit, lam=0, stderr="bootstrap", n_resamples=50),
        )
        for what, taken in seconds.items():
            show(f"Imputation, {name}, {what}", taken, "the weighted fit", weights)


def genes(rows: int, device: str) -> None:
    draws, width = np.random.default_rng(0), rows * 6 // 100
    x, pathway = draws.standard_normal((500, width)), draws.standard_normal(500)
    x[:, :200] += pathway[:, None]
    true, censoring = np.exp(0.7 * pathway + draws.standard_normal(500)), draws.exponential(2, 500)
    data = x, true <= censoring, np.minimum(true, censoring)
    has_r = _has("Rscript")
    for name, lam, alpha in (("ridge", 0, 0), ("lasso", "bic", 1)):
        seconds, found = best_of(1, fit=partial(extra_memory, partial(MODEL, *data, lam=lam)))
        what = f"500 × {width:,}, {name}; extra memory {found['fit'] / x.nbytes:.1f} × X"
        peer = survset.cox(data, x[:1], np.ones(1), alpha)[2] if has_r else 0.0
        show(what, seconds["fit"], "cv.glmnet's Cox fit" * has_r, peer)


def _table(cohort: tse.SimulatedCohort) -> pa.Table:
    columns = {f"x{j}": column for j, column in enumerate(cohort.x.T.contiguous())}
    columns |= {"time": cohort.time, "event": cohort.event.int()}
    return pa.table({name: column.numpy() for name, column in columns.items()})


def reading(rows: int, device: str) -> None:
    def compare(what: str, path: Path, name: str, peer: Any) -> None:
        seconds, _ = best_of(
            4, ours=lambda: tse.SurvivalDataModule(path).setup(), peer=lambda: peer(path)
        )
        show(f"Reading {what}", seconds["ours"], name, seconds["peer"])

    with tempfile.TemporaryDirectory() as folder:
        pyarrow.csv.write_csv(_table(tse.simulate(rows // 2, 20)), path := Path(folder, "a.csv"))
        compare(f"a CSV, {rows // 2:,} × 20", path, "pyarrow.csv", pyarrow.csv.read_csv)
        for width in (1_500, 6_000):
            pq.write_table(_table(tse.simulate(300, width)), path := Path(folder, "a.parquet"))
            compare(f"Parquet, 300 × {width:,}", path, "pandas", pd.read_parquet)
        (path := Path(folder, "parts")).mkdir()
        for part in range(200):
            pq.write_table(_table(tse.simulate(500, 20, seed=part)), path / f"{part:03}.parquet")
        compare("200 Parquet files of 500 × 20", path, "pandas", pd.read_parquet)


def _python(folder: str, *arguments: str) -> bytes:
    paths = os.pathsep.join(os.path.realpath(path) for path in sys.path)
    environment = os.environ | {"PYTHONPATH": paths}
    return subprocess.check_output(
        [sys.executable, *arguments], cwd=folder, env=environment, stderr=subprocess.DEVNULL
    )


def start(rows: int, device: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        pyarrow.csv.write_csv(_table(tse.simulate(300, 5)), table := Path(folder, "a.csv"))
        tse.analyze(table).save(Path(folder, "fit"))
        run = partial(_python, folder, "-m", "torchsurv_expectile")
        seconds, _ = best_of(
            4,
            torch=partial(_python, folder, "-c", "import torch"),
            predict=partial(run, "predict", "--fitted", "fit", "--data.path", "a.csv"),
            version=partial(run, "--version"),
        )
    for name in ("predict", "version"):
        show(f"The command line's {name}", seconds[name], "import torch", seconds["torch"])


SECTIONS = (small, tall, treatment, imputation, genes, reading, start)
