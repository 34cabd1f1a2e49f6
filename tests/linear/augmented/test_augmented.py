"""``censoring="aipcw"`` in a linear fit."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from scipy.optimize import minimize

import torchsurv_expectile as tse
from benchmarks import augmented
from tests.support import (
    PBC,
    augmented_by_definition,
    close,
    same_fit,
    tied_outcomes,
    trial,
    uneven,
)
from torchsurv_expectile.censoring._outcome import Outcome
from torchsurv_expectile.design import _sample
from torchsurv_expectile.design._rows import TensorRows
from torchsurv_expectile.design._terms import Terms
from torchsurv_expectile.linear.augmented._survival import SurvivalModel
from torchsurv_expectile.linear.augmented._weights import WorkingModels, with_times

X, EVENT, TIME = uneven(300)
AIPCW = {"censoring": "aipcw", "horizon": 5.0}


def weights_of(x, event, time, horizon):
    """Each row's times and signed weights."""
    x, outcome = torch.tensor(x), Outcome.checked(event, time)
    terms = Terms.each_alone([str(j) for j in range(x.shape[1])])
    models = WorkingModels.of(TensorRows(x), outcome, terms, horizon)
    return with_times(models.weights(x, outcome), outcome.time, models.times).numpy().swapaxes(0, 1)


def codes(fit):
    return {note.code for note in fit.notes}


def restricted_mean(event, time, horizon):
    times, weights = augmented_by_definition(np.asarray(event), np.asarray(time), horizon, 1e-9)
    return (weights @ times).mean()


@settings(max_examples=25)
@given(tied_outcomes())
def test_without_covariates_the_weights_are_the_formulas(outcome):
    event, time = outcome
    horizon = float(time.max())
    times, weights = weights_of(np.zeros((len(time), 1)), event, time, horizon)
    expected_times, expected = augmented_by_definition(event, time, horizon, 1e-9)
    for power in (0, 1, -1):
        close((weights * times**power).sum(1), expected @ expected_times**power, 1e-5)


@pytest.mark.parametrize(
    "options", [{"lam": 0}, {"lam": "bic"}, {"lam": "cv", "tau": 0.2}], ids=str
)
def test_with_nothing_censored_before_the_horizon_it_is_the_papers_estimator(options):
    event = EVENT | (TIME < 5)
    found, expected = (
        tse.fit_linear(X, event, TIME, **o, **options) for o in (AIPCW, {"horizon": 5})
    )
    same_fit(found, expected, 1e-12)
    close(found.stderr, expected.stderr, 1e-12, with_nan=True)


def test_one_censored_row_moves_it_only_a_little_from_the_papers():
    event = (EVENT | (TIME < 5)) & (np.argsort(TIME)[0] != np.arange(300))
    found, expected = (
        tse.fit_linear(X, event, TIME, lam=0, tau=0.2, **o) for o in (AIPCW, {"horizon": 5})
    )
    close(found.coef, expected.coef, 2e-3)
    close(found.stderr / expected.stderr, 1, 0.02)


def test_both_stages_equal_a_convex_solver_at_one_half():
    times, weights = weights_of(X, EVENT, TIME, 5.0)
    z, y = (X - X.mean(0)) / X.std(0, ddof=1), (weights * np.log(times)).sum(1)
    coef, bias = cp.Variable(4), cp.Variable()
    loss = cp.sum_squares(y - z @ coef - bias) / 2
    cp.Problem(cp.Minimize(loss)).solve(solver="CLARABEL")
    cp.Problem(cp.Minimize(loss + 0.5 * abs(coef.value) ** -2 @ cp.abs(coef))).solve(
        solver="CLARABEL"
    )
    fit = tse.fit_linear(X, EVENT, TIME, lam=0.5, **AIPCW)
    close(fit.coef.numpy() * X.std(0, ddof=1), coef.value, 1e-6)
    assert fit.coef[3] == 0 and fit.coef[:3].all()


@pytest.mark.parametrize(("tau", "target"), [(0.1, "log_time"), (0.5, "time"), (0.9, "time")])
def test_the_fit_and_its_errors_are_those_of_a_general_optimiser(
    tau, target, plain_sandwich, monkeypatch
):
    times, weights = map(torch.tensor, weights_of(X, EVENT, TIME, 5.0))
    z = torch.tensor(np.c_[X, np.ones(300)])

    def losses(coef):
        mean = (z @ coef).exp()[:, None]
        ratio = (times / mean).log()
        each = ratio**2 if target == "log_time" else times * ratio - times + mean
        return (weights * (tau - (times < mean).double()).abs() * each).sum(1)

    def total(coef):
        return losses(coef).sum()

    def with_gradient(coef):
        return [v.numpy() for v in torch.func.grad_and_value(total)(torch.tensor(coef))[::-1]]

    best = torch.tensor(minimize(with_gradient, np.zeros(5), jac=True, tol=1e-10).x)
    influence = torch.func.jacfwd(losses)(best) @ torch.func.hessian(total)(best).inverse()
    monkeypatch.setattr(SurvivalModel, "influences", lambda self, z, changes: 0 * z)  # see below
    fit = tse.fit_linear(X, EVENT, TIME, lam=0, tau=tau, target=target, **AIPCW)
    close(fit.coef, best[:4], 1e-6)
    close(fit.stderr, influence.norm(dim=0)[:4], 1e-6)


@pytest.mark.slow
def test_with_a_wrong_model_of_censoring_the_errors_allow_for_that_of_survival(
    plain_sandwich, monkeypatch
):
    """The jackknife fits the models again, so it has what the plain sandwich lacks."""
    draws = np.random.default_rng(0)
    z, u, e = draws.integers(0, 2, 150), *draws.normal(size=(2, 150))
    true = np.exp(0.4 * u + 0.5 * e)
    censoring = np.where((2 * z - 1) * u > 0, draws.exponential(0.6, 150), 9)
    rows = np.c_[z, u], true <= censoring, np.minimum(true, censoring)

    def errors(**options):
        return tse.fit_linear(*rows, censoring="aipcw", horizon=2, lam=0, **options).stderr

    found, expected = errors(), errors(stderr="jackknife", n_resamples=150)
    monkeypatch.setattr(SurvivalModel, "influences", lambda self, z, changes: 0 * z)
    close(found / expected, 1, 0.04)
    assert (errors() / expected).min() < 0.96


def test_a_trials_ratio_is_that_of_kaplan_meiers_restricted_means():
    rows = trial(300).assign(time=lambda rows: np.ceil(20 * rows.time))
    fit = tse.analyze(rows, features=["arm"], censoring="aipcw", target="time", horizon=100)
    means = [restricted_mean(arm.event, arm.time, 100) for _, arm in rows.groupby("arm")]
    close(fit.predict_time(pd.DataFrame({"arm": ["control", "drug"]})), means, 1e-6)
    assert "Time ratios are of restricted means (RMST) up to 100." in " ".join(str(fit).split())


def test_each_stratum_has_its_own_censoring_curve():
    site = np.arange(300) % 3
    fit = tse.fit_linear(
        np.c_[site, site**2], EVENT, TIME, lam=0, strata=site, target="time", **AIPCW
    )
    means = [restricted_mean(EVENT[site == k], TIME[site == k], 5) for k in range(3)]
    close(fit.predict_time(np.array([[0, 0], [1, 1], [2, 4]])), means, 0.01)
    same = tse.fit_linear(np.c_[site, site**2], EVENT, TIME, lam=0, target="time", **AIPCW)
    assert 1e-4 < abs(same.coef - fit.coef).max() < 0.1


def test_counts_are_repeated_rows_and_copies_in_clusters_add_nothing(plain_sandwich):
    counts, options = 1 + np.arange(300) % 3, AIPCW | {"lam": 0, "tau": 0.3}
    repeated = np.arange(300).repeat(counts)
    weighted = tse.fit_linear(X, EVENT, TIME, case_weights=counts, **options)
    long = tse.fit_linear(X[repeated], EVENT[repeated], TIME[repeated], **options)
    same_fit(weighted, long, 1e-6)
    close(weighted.stderr, long.stderr, 1e-6)
    thrice, plain = np.arange(300).repeat(3), tse.fit_linear(X, EVENT, TIME, **options)
    clustered = tse.fit_linear(X[thrice], EVENT[thrice], TIME[thrice], cluster=thrice, **options)
    close(clustered.stderr / plain.stderr, 1, 0.03)


def test_neither_order_units_nor_other_levels_matter():
    options = {"censoring": "aipcw", "lam": 0, "target": "time"}
    fit = tse.fit_linear(X, EVENT, TIME, tau=0.3, horizon=5, **options)
    x = X[::-1] * [1, 10, 1e-3, 1] + [1e6, 0, 0, 0]
    other = tse.fit_linear(x, EVENT[::-1], 7 * TIME[::-1], tau=[0.3, 0.8], horizon=35, **options)
    close(other.coef[0].numpy() * [1, 10, 1e-3, 1], fit.coef, 1e-6)


def test_working_models_from_a_sample_give_nearly_the_same_fit(monkeypatch):
    rows, options = uneven(12_000), AIPCW | {"lam": 0, "tau": 0.3}
    whole = tse.fit_linear(*rows, **options)
    monkeypatch.setattr(_sample, "_MOST_MODEL_ROWS", 1_500)
    sampled = tse.fit_linear(*rows, **options)
    assert "from 1,500 rows" in str(sampled)
    close((sampled.coef - whole.coef) / whole.stderr, 0, 0.15)
    close(sampled.stderr / whole.stderr, 1, 0.02)


def test_of_very_many_columns_the_working_models_take_those_that_matter():
    x, event, time = uneven(1_500)
    noise = np.random.default_rng(0).normal(size=(1_500, 220))
    rows, terms = (
        TensorRows(torch.tensor(np.c_[noise, x])),
        Terms.each_alone([*map(str, range(224))]),
    )
    used = WorkingModels.of(rows, Outcome.checked(event, time), terms, 5.0)._columns.tolist()
    assert {220, 221, 222} <= set(used) and len(used) < 7


@pytest.mark.slow
def test_it_is_unbiased_where_the_weights_and_the_model_are_not():
    draws = np.random.default_rng(0)
    z, u, e = draws.integers(0, 2, 20_000), *draws.normal(size=(2, 20_000))
    x, design = np.c_[z, u], augmented.DESIGNS["cure and dropout"]
    true, censoring = design.survival(z, u, e, draws).clip(max=9), design.censoring(z, u, draws)
    options = {"tau": 0.9, "lam": 0, "horizon": 2.0, "stderr": None}
    expected = tse.fit_linear(x, true > 0, true, **options).coef[0]
    outcome = true <= censoring, np.minimum(true, censoring)
    errors = {
        way: abs(tse.fit_linear(x, *outcome, censoring=way, **options).coef[0] - expected)
        for way in ("ipcw", "model", "aipcw")
    }
    assert errors["aipcw"] < 0.005 < errors["model"] < errors["ipcw"]


def test_the_papers_options_and_a_stored_fit(tmp_path):
    options = {"event": "status", "event_values": [1, 2], "censoring": "aipcw", "target": "time"}
    options |= {"formula": "bs(age, df=3) + log(bili) + sex + protime", "tau": [0.2, 0.5]}
    options |= {"lam": "bic", "share_selection": True, "stability": True, "n_resamples": 3}
    fit = tse.analyze(PBC, val_fraction=0.2, output=tmp_path / "fit", **options)
    opened, rows = tse.load(tmp_path / "fit"), pd.read_csv(PBC).dropna()
    assert "bili" in fit.selected and str(opened) == str(fit)
    assert fit.summary().query("term == 'log(bili)'").q_value.max() < 1e-3
    close(opened.predict_survival(rows, [900.0]), fit.predict_survival(rows, [900.0]), 0)
    assert "0.2-expectiles of min(T," in (tmp_path / "fit/report.html").read_text("utf-8")


def test_imputations_are_pooled():
    table = pd.DataFrame(X).add_prefix("x").assign(event=EVENT, time=TIME)
    parts = [table.assign(x0=table.x0 + 0.1 * k * np.sin(table.index), m=k) for k in (1, 2)]
    pooled = tse.analyze(pd.concat(parts), imputation="m", censoring="aipcw")
    each = [tse.analyze(p, exclude="m", censoring="aipcw", horizon=pooled.horizon) for p in parts]
    close(pooled.coef, (each[0].coef + each[1].coef) / 2)


def test_a_fit_of_the_time_is_scored_by_its_own_loss(cli):
    pd.DataFrame({"x": X[:, 0], "event": 1, "time": TIME}).to_csv("a.csv", index=False)
    cli("analyze a.csv --censoring aipcw --target time --horizon 4 --output fit")
    mean, time = tse.load("fit").predict_time(pd.read_csv("a.csv")).numpy(), TIME.clip(max=4)
    expected = (time * np.log(time / mean) - time + mean).mean() / 4
    assert f"expectile_score_0.5 {expected:.4f}" in cli("test --fitted fit --data.path a.csv").out


def test_a_horizon_that_the_data_cannot_support_is_cautioned():
    assert codes(tse.fit_linear(X, EVENT, TIME, lam=0, **AIPCW)) == set()
    assert "beyond_follow_up" in codes(tse.fit_linear(X, EVENT, TIME, censoring="aipcw", horizon=9))
    is_cut = (X[:, 1] == 1) & (TIME > 2)
    short = tse.fit_linear(X, EVENT & ~is_cut, np.where(is_cut, 2, TIME), **AIPCW)
    assert any("in x1=1 (to 2)" in note for note in short.notes)
    last = np.where(X[:, 1] == 1, TIME, np.inf).argmin()
    ends = np.where(is_cut, 2, TIME)
    ends[last] = 2.1  # the group's last subject has an event
    short = tse.fit_linear(X, EVENT & ~is_cut | (ends == 2.1), ends, **AIPCW)
    assert any("in x1=1 (to 2.1)" in note for note in short.notes)
    ended = tse.fit_linear(X, EVENT | (TIME.max() == TIME), TIME, censoring="aipcw", horizon=9)
    assert "beyond_follow_up" in codes(ended)
    x, event, time = uneven(1_000)
    left = np.random.default_rng(1).exponential(3 * np.exp(-1.5 * x[:, 2]))
    steep = tse.fit_linear(x, event & (time < left), np.minimum(time, left), **AIPCW)
    assert "weights_floored" in codes(steep)


def test_the_papers_cautions_name_it():
    fit = tse.fit_linear(*uneven(3_000, end=2.5))
    named = {note.code for note in fit.notes if "'aipcw'" in note}
    assert named == {"unsound_weights", "dependent_censoring"}


@pytest.mark.parametrize(
    ("options", "meaning"),
    [
        ({}, "of geometric means of T."),
        ({"horizon": 5}, "of geometric means of min(T, 5), not of restricted means."),
        ({"censoring": "impute", "tau": 0.2, "stderr": None}, "of exp(0.2-expectiles of log T)."),
        (AIPCW | {"target": "time", "tau": 0.2}, "of 0.2-expectiles of min(T, 5)."),
    ],
)
def test_a_printed_ratio_says_what_it_is_of(options, meaning):
    fit = tse.fit_linear(X, EVENT, TIME, lam=0, **options)
    assert meaning in " ".join(str(fit).split())
    assert meaning.split(",")[0].rstrip(".") in tse.report.plot_forest(fit).get_xlabel()


@pytest.mark.slow
def test_by_simulation_its_errors_are_the_real_spread_where_one_model_is_wrong():
    truth = {tau: augmented.truth("censoring model wrong", "log_time", tau) for tau in (0.1, 0.5)}
    samples = (
        augmented.intervals("censoring model wrong", "100 rows", "AIPCW", k) for k in range(60)
    )
    rows = pd.DataFrame([row for sample in samples for row in sample if row["tau"] in truth])
    ratios = rows.groupby("tau").stderr.mean() / rows.groupby("tau").error.std()
    assert ratios.between(0.8, 1.3).all() and rows.holds.mean() > 0.88
