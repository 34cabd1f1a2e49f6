"""A spread of calls to version 0.4.0, whose numbers every later release must give.

`tests/fixtures/write_release_4.py` recorded them, with checkpoints, configs, states and pickles,
from that release.
"""

import numpy as np
import torch
from torch import nn

import torchsurv_expectile as tse
from tests import released_calls_2 as second
from tests import released_calls_3 as third
from tests.released_calls_2 import ROWS, TENSORS, TIMES, predictions
from tests.support import PBC, PlainSteps, simulated, train, trial

X, EVENT, TIME = TENSORS
PBC_OUTCOME = {"event": "status", "event_values": [1, 2]}
DEMO = PBC_OUTCOME | {"formula": "age + log(bili) + albumin + edema"}
SEVEN = PBC_OUTCOME | {
    "features": ["age", "sex", "albumin", "bili", "edema", "platelet", "protime"]
}
PLAIN, BIC, IPCW = second.PLAIN, {"lam": "bic"}, {"censoring": "ipcw"}
THREE = {"tau": [0.2, 0.5, 0.8]}


def _clusters(n, size):
    return trial(n).assign(site=lambda rows: rows.index // size)


# Each selection has ten or more events for each term.
ANALYSES = {
    "demo": (lambda: PBC, DEMO),
    "the paper's fit": (lambda: PBC, SEVEN | IPCW | BIC | {"horizon": "auto"}),
    "bic": (lambda: PBC, SEVEN | BIC),
    "aic": (second._study, PLAIN | {"lam": "aic", "tau": 0.3}),
    "bic to a horizon": (second._study, PLAIN | BIC | {"horizon": "auto"}),
    "bic in clusters": (second._study, PLAIN | BIC | {"cluster": "family"}),
    "imputation with bic": (second._study, PLAIN | BIC | {"censoring": "impute", "stderr": None}),
    "shared": (second._study, PLAIN | BIC | THREE | {"share_selection": True}),
    "stability": (second._study, PLAIN | BIC | {"stability": True, "n_resamples": 4}),
    "pooled selection": (third._stack, BIC | {"imputation": "m"}),
    "levels": (second._study, PLAIN | THREE),
    "ample": (lambda: second._study(2_000), PLAIN),
    "few rows": (lambda: trial(60), {}),
    "few rows with weights": (lambda: trial(60), IPCW),
    "few clusters": (lambda: _clusters(240, 12), {"cluster": "site"}),
    "few clusters with weights": (lambda: _clusters(240, 12), IPCW | {"cluster": "site"}),
    "sampling weights": (second._study, PLAIN | {"case_weights": "share"}),
    "counts": (lambda: second._study(100), PLAIN | {"case_weights": "count"}),
    "horizon": (second._study, PLAIN | {"horizon": 4.0, "tau": 0.3}),
    "start-stop": (third._periods, {"id": "id", "entry": "start"}),
    "bounds": (lambda: trial(400), {"resolution": 0.25}),
    "pooled": (third._stack, {"imputation": "m"}),
}


def analysis(name):
    cohort, options = ANALYSES[name]
    fit = tse.analyze(cohort(), **options)
    table = fit.summary()
    found = {"coef": fit.coef, "log_lam": fit.lam.log1p(), "refit": table.refit}
    found["errors"] = table[["stderr", "lower", "upper", "p_value"]]
    if options.get("lam"):
        found["selective"] = table.filter(regex="^(full_estimate|selective_(lower|upper)|q_value)")
    if "stability" in table:
        found["stability"] = table.stability
    if options.get("stderr", True):
        tests = fit.test_terms()
        found["tests"] = np.log1p(tests.chi_square)
        found["tests of one term"] = tests.p_value[tests.df == 1]
        found["tests of several terms"] = tests.p_value[tests.df > 1]
    if isinstance(fit.tau, tuple):
        found["levels"] = fit.compare_levels()[["difference", "stderr", "p_value"]]
    return found


def lower_bounds(strata=False, **options):
    fit, (x, event, time) = tse.fit_linear(*TENSORS, **options), simulated(300, 5, seed=1)
    bounded = fit.conformalize(x, event, time, strata=x[:, 0] > 0 if strata else None)
    return {"log_bound": bounded.predict_lower_bound(X, level=0.8)[:5].log()}


def loss_to_a_horizon():
    return tse.IPCWExpectileLoss.from_cohort(EVENT, TIME, tau=0.3, horizon="auto")


def of_loss(criterion):
    return second._of_loss(criterion) | {"horizon": criterion.horizon}


def data_with_a_horizon():
    return second._served(tse.SurvivalDataModule(ROWS, id="id", horizon="auto"))


def neural(**options):
    torch.manual_seed(0)
    data = tse.SurvivalDataModule.from_tensors(*simulated(200, 7))
    fit = train(PlainSteps(hidden=[4], **options), data, max_epochs=2)
    found = {"selected": np.isin(fit.terms, fit.selected)}
    return found | predictions(fit, simulated(200, 7)[0])


def group_steps(optimizer):
    (weight,) = optimizer.param_groups[0]["params"]
    for _ in range(5):
        optimizer.zero_grad()
        (X.float() @ weight.T - TIME.float().log()[:, None]).square().mean().backward()
        optimizer.step()
    return {"weight": weight.detach()}


def group_optimizer():
    weight = nn.Parameter(torch.ones(2, 5))
    pilot = torch.tensor([[1.0, 1.0, 0.5, 0.1, 0.0]] * 2)
    penalty = tse.AdaptiveGroupL1(pilot, lam=0.1, n_rows=1, groups=[0, 0, 1, 2, 3])
    optimizer = tse.ProximalAdam([weight], penalties={weight: penalty}, lr=0.1, weight_decay=0.1)
    group_steps(optimizer)
    return optimizer


CALLS = {
    **{f"analyze: {name}": lambda name=name: analysis(name) for name in ANALYSES},
    "bounds: parametric": lambda: lower_bounds(censoring="model", lam=0),
    "bounds: weights and strata": lambda: lower_bounds(strata=True, lam=0),
    "neural: selection": lambda: neural(censoring="model", lam="auto"),
    "neural: chosen horizon": lambda: neural(horizon="auto"),
}

# Each is run in the release's folder, on rows.csv, as in `released_calls`.
COMMANDS = {
    "law": "--model.censoring model --model.lam 0 --data.horizon auto",
    "neural": "--model NeuralAFT --model.hidden [4] --model.censoring model --model.lam auto "
    "--trainer.max_epochs 3",
}

_SAME = third.PICKLES
PICKLES = {
    **{name: _SAME[name] for name in ("estimator", "linear_module", "metric", "imputed_loss")},
    **{name: _SAME[name] for name in ("cuts_module", "output")},
    "weighted_loss": (loss_to_a_horizon, of_loss),
    "data_module": (data_with_a_horizon, second._of_data),
    "shared": (
        lambda: second._table_fit(lam="bic", tau=[0.2, 0.8], share_selection=True),
        second._of_table,
    ),
    "bounded": (
        lambda: tse.fit_linear(*TENSORS, lam=0).conformalize(*simulated(300, 5, seed=1)),
        lambda fit: {"log_bound": fit.predict_lower_bound(X, level=0.8)[:5].log()},
    ),
    "selecting_module": (
        lambda: second._trained(tse.NeuralAFT(hidden=[4], censoring="model", lam="auto")),
        second._of_module,
    ),
    "weights_module": (
        lambda: second._trained(tse.NeuralAFT(hidden=[4], horizon="auto")),
        second._of_module,
    ),
    "untrained_module": (
        lambda: tse.NeuralAFT(hidden=[4], censoring="model", n_seeds=2),
        lambda model: {"n_seeds": model.hparams["n_seeds"]},
    ),
    "predictor": (
        lambda: tse.fit_linear(*TENSORS, censoring="model", lam=0).as_module(TIMES),
        second.PICKLES["predictor"][1],
    ),
    "optimizer": (group_optimizer, group_steps),
}
