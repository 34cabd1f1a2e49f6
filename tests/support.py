"""Cohorts, independent references and small drivers that the tests share."""

import json
from pathlib import Path

import cvxpy as cp
import numpy as np
import pandas as pd
import pytorch_lightning as pl
import torch
from hypothesis import strategies as st

import torchsurv_expectile as tse

ROOT = Path(__file__).parents[1]
FIXTURES = ROOT / "tests/fixtures"
PBC = ROOT / "examples/data/pbc.csv"
R = json.loads((FIXTURES / "reference.json").read_text())
DESIGNS = json.loads((FIXTURES / "designs.json").read_text())
OUTCOMES = json.loads((FIXTURES / "outcomes.json").read_text())
MODEL = {"censoring": "model", "lam": 0}


def close(actual, expected, tolerance=1e-9, *, with_nan=False):
    """NaN equals NaN only ``with_nan``."""
    actual, expected = (
        np.asarray(v.detach().cpu() if isinstance(v, torch.Tensor) else v, dtype=float)
        for v in (actual, expected)
    )
    assert actual.shape == expected.shape or not expected.ndim
    np.testing.assert_allclose(actual, expected, rtol=0, atol=tolerance, equal_nan=with_nan)


def same_fit(one, other, tolerance=1e-8):
    close(one.coef, other.coef, tolerance)
    close(one.intercept, other.intercept, tolerance)
    assert torch.equal(one.coef == 0, other.coef == 0)


def pbc():
    frame = pd.read_csv(PBC).dropna()
    x = frame[R["pbc"]["features"]].to_numpy(float)
    return x, (frame.status == 2).to_numpy(), frame.time.to_numpy(float)


def simulated(n=300, p=6, **options):
    cohort = tse.simulate(n, p, **options)
    return cohort.x, cohort.event, cohort.time


def clinic(n=120, seed=0):
    """A table with an id, numbers small and large, and a category."""
    draws = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "id": [f"{k:03}" for k in range(n)],
            "age": draws.normal(60, 10, n).round(1),
            "count": draws.integers(500, 9_000, n),
            "größe": draws.choice(["groß", "klein", "mittel"], n),
        }
    )
    true = np.exp(9 - frame.age / 20 + (frame["größe"] == "klein") + draws.normal(0, 0.5, n))
    censoring = draws.exponential(2_000, n)
    return frame.assign(time=np.ceil(np.minimum(true, censoring)), event=1 * (true <= censoring))


def uneven(n=400, seed=0, spread=0.5, end=6.0):
    """Normal errors whose log spread is linear in x₀, with dropout and an end of study."""
    draws = np.random.default_rng(seed)
    x = np.c_[draws.uniform(-1, 1, n), draws.integers(0, 2, n), draws.normal(size=(n, 2))]
    errors = 0.7 * np.exp(spread * x[:, 0]) * draws.normal(size=n)
    true = np.exp(1 + x @ [0.5, -0.5, 0.3, 0] + errors)
    censoring = np.minimum(draws.exponential(10 * np.exp(-x[:, 1])), end)
    return x, true <= censoring, np.minimum(true, censoring)


@st.composite
def tied_outcomes(draw, most=25):
    rows = draw(st.lists(st.tuples(st.booleans(), st.integers(1, 6)), min_size=1, max_size=most))
    event, time = np.array([(True, draw(st.integers(1, 6))), *rows]).T
    return event.astype(bool), time.astype(float)


def trial(n=800, seed=0, confounding=0.0, end=6.0):
    """Two arms with a cured share that the drug raises, and dropout that depends on age."""
    draws = np.random.default_rng(seed)
    age, sex = draws.normal(size=n), draws.choice(["f", "m"], n)
    treated = draws.random(n) < 1 / (1 + np.exp(-confounding * age))
    true = np.exp(-0.6 * age) * draws.weibull(1.5, n)
    true[draws.random(n) < 0.2 + 0.2 * treated] = np.inf
    censoring = np.minimum(draws.exponential(8 * np.exp(-0.5 * age)), end)
    arm = np.where(treated, "drug", "control")
    frame = pd.DataFrame({"arm": arm, "age": age, "sex": sex})
    return frame.assign(event=true <= censoring, time=np.minimum(true, censoring))


def weights_by_definition(event, time):
    weights = event.astype(float)
    for s in np.unique(time[~event]):
        censored = ((time == s) & ~event).sum()
        if later := (time > s).sum():
            weights[time > s] *= (later + censored) / later
    return weights


def convex_fit(x, event, time, tau, lam, *, intercept=True, standardize=True, gamma=2):
    """Both stages with a general convex solver: coefficients in original units."""
    x, event, time = map(np.asarray, (x, event, time))
    scale = x.std(0, ddof=1) if standardize else np.ones(x.shape[1])
    z = ((x - intercept * x.mean(0)) / scale)[event]
    weight = weights_by_definition(event, time)[event]
    coef, bias = cp.Variable(x.shape[1]), cp.Variable()
    residual = np.log(time[event]) - z @ coef - (bias if intercept else 0)
    loss = weight @ (tau * cp.square(cp.pos(residual)) + (1 - tau) * cp.square(cp.neg(residual)))
    tight = {"solver": "OSQP", "eps_abs": 1e-10, "eps_rel": 1e-10, "max_iter": 10**6}
    cp.Problem(cp.Minimize(loss)).solve(**tight)
    if lam:
        penalty = lam * abs(coef.value) ** -gamma @ cp.abs(coef)
        cp.Problem(cp.Minimize(loss + penalty)).solve(**tight)
    return coef.value / scale


def trainer(**options):
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    return pl.Trainer(**{"accelerator": "cpu", "enable_model_summary": False, **quiet, **options})


def train(model, data, **options):
    trainer(**{"max_epochs": 400, **options}).fit(model, datamodule=data)
    return model.fitted


def fit_table(table, **options):
    """The unpenalised fit of a path or a DataFrame with the columns of ``clinic``."""
    data = tse.SurvivalDataModule(table, **{"id": "id", **options})
    return train(tse.LinearAFT(lam=0), data)


class PlainSteps(tse.NeuralAFT):
    """For comparing routes. Adam would turn a gradient that is only rounding into a full step."""

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.1)


def network(data, epochs=3, **options):
    torch.manual_seed(0)
    return train(tse.NeuralAFT(**{"hidden": [8], **options}), data, max_epochs=epochs)


def read(table, **options):
    data = tse.SurvivalDataModule(table, **{"id": "id", **options})
    data.setup()
    rows, outcome = data._served().split.training
    x = torch.cat([block for _, block in rows.blocks()])
    return (
        [term.casefold() for term in data.terms],
        x.tolist(),
        outcome.event.tolist(),
        outcome.time.tolist(),
    )


def registry(n=104_000):
    """A long table with gaps, a third event code, and a level that only two late rows have."""
    x, event, time = uneven(n)
    frame = pd.DataFrame(
        {"id": np.arange(n), "a": x[:, 0], "b": x[:, 2], "time": time, "event": 2 * event}
    )
    frame["site"] = np.where(x[:, 1], "north", "south")
    frame.loc[[60_001, 60_002], ["site", "event"]] = ["west", 1]
    frame.loc[[5, 70_000], "a"] = np.nan
    return frame


def augmented_by_definition(event, time, horizon, floor=0.0):
    """The times up to the horizon, and each row's signed weights there, from Kaplan-Meier curves.

    It is the formula term by term: w · 1{Y} + Σ dM(u) / G(u) · P(min(T, h) = t | T > u).
    """
    seen, time = event | (time >= horizon), np.minimum(time, horizon)
    times = np.unique(np.r_[time, horizon])
    hazard = [(seen & (time == t)).sum() / max((time >= t).sum(), 1) for t in times[:-1]] + [1]
    weights, inverse, followed = np.zeros((len(time), len(times))), 1.0, 1.0
    for j, u in enumerate(times):
        weights[:, j] += inverse * (seen & (time == u))
        is_censored = ~seen & (time == u)
        is_at_risk = is_censored | (time > u)
        if is_censored.any():
            followed *= 1 - is_censored.sum() / is_at_risk.sum()
            before, inverse = inverse, 1 / max(followed, floor)
            martingale = inverse * is_censored - (inverse - before) * is_at_risk
            alive = np.cumprod([1, *(1 - np.array(hazard[j + 1 : -1]))])
            weights[:, j + 1 :] += np.outer(martingale, alive * hazard[j + 1 :])
    return times, weights
