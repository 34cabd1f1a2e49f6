"""A spread of calls to the first release, whose numbers every later one must give.

`tests/fixtures/write_release.py` recorded them, with checkpoints and configs, from that release.
"""

import numpy as np
import torch
from torch.utils.data import DataLoader, TensorDataset

import torchsurv_expectile as tse
from tests.support import PlainSteps, clinic, pbc, simulated, train, trainer

SMALL = simulated(120, 7)
IMPUTE = {"censoring": "impute", "stderr": None}


def _collinear():
    x, event, time = SMALL
    return torch.column_stack([x, 3 * x[:, 0], torch.ones(120)]), event, time


def _frame():
    frame = clinic()
    return frame[["age", "count", "größe"]], frame.event, frame.time


LINEAR = {
    "default": (pbc, {}),
    "levels": (pbc, {"tau": [0.2, 0.5, 0.9]}),
    "paper": (lambda: SMALL, {"lam": "paper", "tau": 0.2, "fit_intercept": False, "path": True}),
    "cv": (lambda: SMALL, {"lam": "cv", "cv_folds": 3, "tau": 0.3}),
    "unscaled": (pbc, {"lam": 0.1, "standardize": False, "gamma": 1.0}),
    "horizon": (pbc, {"horizon": 1825, "tau": 0.3}),
    "strata": (lambda: SMALL, {"strata": np.arange(120) % 2, "curve": "fleming-harrington"}),
    "capped": (pbc, {"max_weight": 2.0, "lam": 0}),
    "own weights": (lambda: SMALL, {"weights": 1 + np.arange(120) % 3}),
    "bootstrap": (lambda: SMALL, {"stderr": "bootstrap", "n_resamples": 8, "tau": 0.3}),
    "jackknife": (lambda: SMALL, {"stderr": "jackknife", "n_resamples": 6, "lam": 1.0}),
    "collinear": (_collinear, {"tau": 0.3}),
    "wide": (lambda: simulated(60, 80), {"tau": 0.3}),
    "frame": (_frame, {"lam": 0}),
    "large": (lambda: simulated(60_000, 8), {"tau": 0.2}),
    "impute": (lambda: SMALL, {"censoring": "impute", "lam": 0, "n_resamples": 4}),
    "impute levels": (lambda: SMALL, IMPUTE | {"lam": "paper", "tau": [0.2, 0.8]}),
    "impute bic": (lambda: SMALL, IMPUTE),
    "impute cv": (lambda: simulated(60, 5), IMPUTE | {"lam": "cv", "cv_folds": 2}),
    "impute horizon": (lambda: SMALL, IMPUTE | {"lam": 1.0, "horizon": 5.0}),
    "impute wide": (lambda: simulated(40, 50), IMPUTE | {"lam": 5.0}),
    "impute large": (lambda: simulated(21_000, 7), IMPUTE | {"tau": 0.3}),
}
NEURAL = {
    "weights": {"tau": [0.2, 0.5]},
    "imputed": {"censoring": "impute", "tau": [0.5, 0.8]},
    "horizon": {"horizon": 3.0, "max_weight": 1.1},
}
PROXIMAL = {
    "weights": {"tau": 0.3, "lam": 2.0},
    "imputed": IMPUTE | {"tau": 0.3, "lam": 2.0},
}


def predictions(fit, x, horizon=None):
    found = {"log_time": fit.predict_log_time(x)[:5]}
    if horizon is None:
        times = fit.predict_time(x).flatten().sort().values[[10, -10]]
        found["survival"] = fit.predict_survival(x, 1.01 * times)[:5]
        found["interval"] = fit.predict_interval(x, level=0.5)[:5].log()
    return found | {"diagnostics": list(vars(fit.diagnostics).values())}


def linear(name):
    cohort, options = LINEAR[name]
    x, event, time = cohort()
    fit = tse.fit_linear(x, event, time, **options)
    found = {k: getattr(fit, k) for k in ("coef", "intercept", "pilot")}
    table = fit.summary().filter(["refit", "stderr", "selection_frequency"])
    found |= {"log_lam": fit.lam.log1p(), "summary": table.to_numpy()}
    if fit.paths:
        found |= {"path": fit.paths[0].coef[::20], "log_grid": fit.paths[0].lam[::20].log()}
    return found | predictions(fit, x, options.get("horizon"))


def neural(name, loaders=False):
    torch.manual_seed(0)
    model, held = PlainSteps(hidden=[8], **NEURAL[name]), simulated(40, 7, seed=1)
    if loaders:
        trainer(max_epochs=3).fit(
            model, *(DataLoader(TensorDataset(*c), 32) for c in (SMALL, held))
        )
    else:
        train(model, tse.SurvivalDataModule.from_tensors(*SMALL), max_epochs=3)
    history = [list(epoch.values()) for epoch in model.fitted.history]
    return predictions(model.fitted, SMALL[0], NEURAL[name].get("horizon")) | {"history": history}


def proximal(name):
    model = tse.LinearAFT(solver="proximal", polish=False, **PROXIMAL[name])
    fit = train(model, tse.SurvivalDataModule.from_tensors(*SMALL, batch_size=40), max_epochs=2)
    return {"coef": fit.coef, "pilot": fit.pilot}


CALLS = {
    **{f"linear: {name}": lambda name=name: linear(name) for name in LINEAR},
    **{f"neural: {name}": lambda name=name: neural(name) for name in NEURAL},
    **{f"loaders: {name}": lambda name=name: neural(name, loaders=True) for name in NEURAL},
    **{f"proximal: {name}": lambda name=name: proximal(name) for name in PROXIMAL},
}

# Each is run in the release's folder, on rows.csv. Its checkpoints are those of the first epoch
# and of the end.
COMMANDS = {
    "newton": "--model.tau [0.2,0.5]",
    "proximal": "--model.solver proximal --model.lam 1 --model.polish false --trainer.max_epochs 4",
    "neural": "--model NeuralAFT --model.hidden [4] --model.censoring impute "
    "--trainer.max_epochs 3",
}
