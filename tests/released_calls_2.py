"""A spread of calls to the second release, whose numbers every later one must give.

`tests/fixtures/write_release_2.py` recorded them, with checkpoints, configs and pickles, from that
release.
"""

from functools import partial

import numpy as np
import pandas as pd
import torch
from torch import nn

import torchsurv_expectile as tse
from tests.support import PlainSteps, clinic, simulated, train, uneven

ROWS = clinic(60)
TENSORS = simulated(60, 5)
TIMES = [1.0, 3.0]


def _study(n=400):
    """A table with a category, two arms and a column for each study design."""
    (x, event, time), draws = uneven(n), np.random.default_rng(1)
    return pd.DataFrame(
        {
            "a": x[:, 0],
            "arm": np.where(x[:, 1], "drug", "control"),
            "b": x[:, 2],
            "site": draws.choice(["east", "north", "west"], n),
            "count": draws.integers(1, 4, n),
            "share": draws.uniform(0.5, 2, n),
            "family": np.arange(n) // 3,
            "entry": time * draws.uniform(0, 0.6, n) * (np.arange(n) % 2),
            "event": event,
            "time": time,
        }
    )


def _genes(n=60, p=90):
    draws = np.random.default_rng(2)
    pathway, x = draws.normal(size=n), draws.normal(size=(n, p))
    x[:, :10] += pathway[:, None]
    true = np.exp(pathway + 0.5 * draws.normal(size=n))
    return pd.DataFrame(x).add_prefix("g").assign(event=true <= 3.5, time=np.minimum(true, 3.5))


def _uncensored():
    return _study(150).assign(event=True)


PLAIN = {"features": ["a", "arm", "b", "site"]}
LEVELS = {"tau": [0.2, 0.8]}
ANALYSES = {
    "default": (_study, PLAIN),
    "one spread": (_study, PLAIN | LEVELS | {"spread": None}),
    "named spread": (_study, PLAIN | LEVELS | {"spread": ["a", "site"]}),
    "levels": (_study, PLAIN | LEVELS),
    "bic": (_study, PLAIN | {"lam": "bic", "tau": 0.3, "keep": ["site"]}),
    "aic": (_study, PLAIN | {"lam": "aic"}),
    "cv": (_study, PLAIN | {"lam": "cv", "cv_folds": 2}),
    "ridge": (_study, PLAIN | {"ridge": "auto"}),
    "horizon": (_study, PLAIN | {"horizon": 4.0, "tau": 0.3}),
    "no intercept": (_study, PLAIN | {"fit_intercept": False}),
    "bootstrap": (_study, PLAIN | {"stderr": "bootstrap", "n_resamples": 3}),
    "performance": (_study, PLAIN | {"cross_validate": True, "cv_folds": 2}),
    "large": (lambda: _study(52_000), PLAIN | {"tau": 0.3}),
    "uncensored": (_uncensored, PLAIN | {"lam": "bic", "tau": 0.3}),
    "uncensored cv": (_uncensored, PLAIN | {"lam": "cv", "cv_folds": 2}),
    "uncensored impute": (
        _uncensored,
        PLAIN | {"censoring": "impute", "lam": "cv", "cv_folds": 2, "stderr": None},
    ),
    "splines": (_study, {"formula": "bs(a, df=4) + ns(b, df=3) + arm"}),
    "interactions": (_study, {"formula": "arm * a + poly(b, 2) + arm:site + I(b > 0)"}),
    "group lasso": (_study, {"formula": "arm + bs(a, df=4) + site + b", "lam": "bic"}),
    "counts": (_study, PLAIN | {"case_weights": "count"}),
    "sampling weights": (_study, PLAIN | {"case_weights": "share"}),
    "clusters": (_study, PLAIN | {"cluster": "family"}),
    "entry": (_study, PLAIN | {"entry": "entry"}),
    "weights in clusters": (
        _study,
        PLAIN | {"censoring": "ipcw", "case_weights": "share", "cluster": "family"},
    ),
    "treatment": (_study, PLAIN | {"treatment": "arm", "spread": ["arm"]}),
    "wide": (_genes, LEVELS),
    "wide lasso": (_genes, {"lam": "bic", "cv_folds": 2, "keep": ["g50"]}),
    "wide with errors": (lambda: _genes(40, 45), {"stderr": "sandwich"}),
}


def predictions(fit, x):
    return {
        "log_time": fit.predict_log_time(x)[:5],
        "survival": fit.predict_survival(x, TIMES)[:5],
        "mean": fit.predict_restricted_mean(x, 3.0, given=0.5)[:5],
    }


def analysis(name, **more):
    cohort, options = ANALYSES[name]
    fit = tse.analyze(table := cohort(), **options | more)
    found = {k: getattr(fit, k) for k in ("coef", "intercept", "pilot")}
    found["summary"] = fit.summary()[["refit", "stderr"]].to_numpy()
    if fit.performance is not None:
        found["performance"] = list(fit.performance.values())
    if "wide" not in name and "impute" not in name:
        found["tests"] = np.log1p(fit.test_terms().chi_square)
        found["checks"] = fit.check_fit()[["gap", "p_value"]].to_numpy()
    if name == "treatment":  # without the outcome, these come from the law alone
        x, shown = table[PLAIN["features"]], ["stderr", "lower", "upper"]
        found["curves"] = fit.adjusted_survival(x, "arm", TIMES)[["survival", *shown]]
        means = fit.adjusted_restricted_mean(x, "arm", 3.0)
        found["means"] = means[["restricted_mean", *shown, "difference_stderr"]]
    return found | predictions(fit, table[:50])


def estimator(**options):
    x, event, time = (part.numpy() for part in TENSORS)
    return tse.ExpectileSurvival(**options).fit(x, np.rec.fromarrays([event, time]))


def scikit_learn(**options):
    fitted, x = estimator(**options), TENSORS[0].numpy()[:5]
    curves = fitted.predict_survival_function(x, return_array=True)
    return {"coef": fitted.coef_, "risk": fitted.predict(x), "survival": curves[:, ::10]}


def network_with_head(**options):
    """After a few plain steps, so that no weight is still at its start."""
    torch.manual_seed(0)
    x, event, time = TENSORS
    head = tse.CensoredExpectileHead.from_cohort(4, event, time, **options)
    network = nn.Sequential(nn.Linear(5, 4), nn.Tanh(), head)
    optimizer = torch.optim.SGD(network.parameters(), lr=0.05)
    for _ in range(5):
        optimizer.zero_grad()
        network(x.float()).loss(event, time).backward()
        optimizer.step()
    return network


def head_outputs(network):
    x, event, time = TENSORS
    out = network(x.float())
    found = {"log_time": out.log_time[:5], "survival": out.survival(TIMES)[:5]}
    found |= {"quantile": out.quantile(0.1)[:5].log(), "loss": out.loss(event, time)}
    return {name: values.detach() for name, values in found.items()}


def neural(**options):
    torch.manual_seed(0)
    model = PlainSteps(hidden=[4], censoring="model", **options)
    fit = train(model, tse.SurvivalDataModule.from_tensors(*TENSORS), max_epochs=2)
    history = [list(epoch.values()) for epoch in fit.history]
    return predictions(fit, TENSORS[0]) | {"history": history}


CALLS = {
    **{f"analyze: {name}": partial(analysis, name) for name in ANALYSES},
    "scikit-learn: default": scikit_learn,
    "scikit-learn: lasso": lambda: scikit_learn(lam="bic", ridge=0.0, tau=0.3),
    "head: default": lambda: head_outputs(network_with_head()),
    "head: levels": lambda: head_outputs(network_with_head(tau=[0.8, 0.2], horizon=4.0)),
    "neural: law": lambda: neural(tau=[0.2, 0.5]),
    "neural: seeds": lambda: neural(n_seeds=2, horizon=4.0),
}

# Each is run in the release's folder, on rows.csv, as in `released_calls`.
COMMANDS = {
    "law": "--model.censoring model --model.lam 0 --data.formula bs(age,df=3)+count+größe",
    "neural": "--model NeuralAFT --model.hidden [4] --model.censoring model --model.n_seeds 2 "
    "--trainer.max_epochs 3",
}


def _table_fit(**options):
    return tse.analyze(ROWS, id="id", **options)


def _trained(model):
    torch.manual_seed(0)
    train(model, tse.SurvivalDataModule.from_tensors(*TENSORS), max_epochs=2)
    return model


def _served(module):
    module.setup()
    return module


def _refreshed():
    criterion = tse.ImputedExpectileLoss()
    criterion.refresh(TENSORS[0][:, 0], *TENSORS[1:])
    return criterion


def _updated():
    metric = tse.metrics.ConcordanceIndex()
    metric.update(TENSORS[0][:, 0], *TENSORS[1:])
    return metric


def _of_table(fit):
    return {"survival": fit.predict_survival(ROWS[:5], [300, 900]), "coef": fit.coef}


def _of_tensors(fit):
    return predictions(fit, TENSORS[0])


def _of_loss(criterion):
    return {"loss": criterion(TENSORS[0][:, 1], *TENSORS[1:])}


def _of_module(model):
    return {"output": model.eval()(TENSORS[0][:5].float()).detach()} | _of_tensors(model.fitted)


def _of_data(module):
    fit = train(tse.LinearAFT(lam=0), module)
    return {"coef": fit.coef}


# How to make each object that users may have pickled, and what to ask of it.
PICKLES = {
    "law": (
        lambda: _table_fit(formula="bs(age, df=3) + größe", treatment="größe", lam="bic"),
        _of_table,
    ),
    "weights": (lambda: _table_fit(censoring="ipcw", lam="bic"), _of_table),
    "estimator": (estimator, lambda fitted: {"risk": fitted.predict(TENSORS[0].numpy())}),
    "network_fit": (
        lambda: _trained(tse.NeuralAFT(nn.Linear(5, 3), censoring="model")).fitted,
        _of_tensors,
    ),
    "linear_module": (lambda: _trained(tse.LinearAFT(censoring="model", lam=0)), _of_module),
    "neural_module": (lambda: _trained(tse.NeuralAFT(hidden=[4], censoring="impute")), _of_module),
    "law_module": (lambda: _trained(tse.NeuralAFT(hidden=[4], censoring="model")), _of_module),
    "data_module": (lambda: _served(tse.SurvivalDataModule.from_tensors(*TENSORS)), _of_data),
    "predictor": (
        lambda: tse.fit_linear(*TENSORS, censoring="model").as_module(TIMES),
        lambda module: {"survival": module(TENSORS[0][:5])[1]},
    ),
    "network_with_head": (lambda: network_with_head(tau=[0.2, 0.8]), head_outputs),
    "weighted_loss": (lambda: tse.IPCWExpectileLoss.from_cohort(*TENSORS[1:]), _of_loss),
    "imputed_loss": (_refreshed, _of_loss),
    "metric": (_updated, lambda metric: {"value": metric.compute()}),
}
