"""Intervals after a selection, one selection for all levels and imputations, and stability."""

import re

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import torchsurv_expectile as tse
from benchmarks import selection as study
from tests.support import FIXTURES, PBC, clinic, close, same_fit, train, uneven
from torchsurv_expectile.censoring._outcome import Outcome
from torchsurv_expectile.design._small_samples import Influences
from torchsurv_expectile.linear._selection import group_lasso
from torchsurv_expectile.report._html import render
from torchsurv_expectile.results.analysis._coefficients import q_values
from torchsurv_expectile.text._numbers import ratio_text

LEVELS = [0.2, 0.5, 0.8]
SHARED = {"censoring": "model", "tau": LEVELS, "share_selection": True}
(X, EVENT, TIME), COEF = study.cohort("weak effects", "parametric", 300, 1)
X = X[:, :8]
LIVER = pd.read_csv(PBC).dropna()


def liver(**options):
    return tse.analyze(LIVER, id="id", event="status", event_values=[2], lam="bic", **options)


@pytest.mark.parametrize(
    "options",
    [
        {"censoring": "model"},
        {"censoring": "model", "cluster": np.arange(300) // 2, "keep": [1]},
        {"case_weights": 1 + np.arange(300) % 3},
        {"censoring": "impute", "lam": 1.0, "n_resamples": 10},
    ],
    ids=lambda options: "-".join(options),
)
def test_intervals_are_the_full_fits_at_the_level_for_the_share_selected(options):
    fit = tse.fit_linear(X, EVENT, TIME, **options)
    table = fit.summary(level=0.9)[1:].reset_index()
    full = tse.fit_linear(X, EVENT, TIME, **options | {"lam": 0}).summary()[1:].reset_index()
    close(table.full_estimate, full.refit, 1e-6)
    is_candidate = ~table.index.isin(options.get("keep", []))
    is_selected = table.refit.notna()
    assert 0 < is_selected.sum() < 8 and table.selective_lower.notna().equals(is_selected)
    miss = np.where(
        is_candidate, 0.1 * (is_selected & is_candidate).sum() / is_candidate.sum(), 0.1
    )
    # The allowance for small samples widens it a little.
    ratio = (table.selective_upper - full.refit) / (stats.norm.isf(miss / 2) * full.stderr)
    assert ratio.dropna().between(1, 1.2).all()
    found = fit._result.estimate.full
    p = 2 * stats.t.sf((found.refit / found.stderr).abs(), found.degrees)[0, :-1]
    close(table.q_value[is_candidate], stats.false_discovery_control(p[is_candidate]))
    close(table.q_value[~is_candidate], p[~is_candidate])


@given(st.lists(st.floats(0, 1), min_size=1, max_size=12))
def test_q_values_are_scipys(p):
    close(q_values(np.array(p), np.ones(len(p), bool)), stats.false_discovery_control(p))


def test_the_allowance_is_that_of_a_comparison_of_means():
    """With 4 units beside 400, a difference has about the smaller group's leverage and size."""
    z = torch.tensor([[1.0, 1]] * 4 + [[0, 1]] * 400).double()
    ones = torch.ones(404).double()
    for copies in (1, 3):
        cluster = None if copies == 1 else torch.arange(404).repeat(copies)
        outcome = Outcome(ones.bool().repeat(copies), ones.repeat(copies), cluster=cluster)
        found = Influences(z.repeat(copies, 1), ones.repeat(copies), outcome).allowance()
        close(found.inflation[0], 4 / 3, 0.01)
        close(found.degrees[0], 4, 0.1)


@pytest.mark.slow
@pytest.mark.parametrize("fit", ["weights", "parametric"])
def test_by_simulation_few_selected_noise_terms_get_a_false_interval(fit):
    rows = pd.DataFrame([study.coverage("no effects", fit, 200, k)[0] for k in range(40)])
    assert rows["selective FCR"].mean() < 0.11 < 0.2 < rows["naive FCR"].mean()


@pytest.mark.slow
def test_the_text_the_plots_and_the_export_quote_the_same_numbers(tmp_path):
    fit = liver(tau=LEVELS, share_selection=True, stability=True, n_resamples=6)
    fit.save(tmp_path / "fit")
    table = pd.read_csv(tmp_path / "fit/coefficients.csv")
    pd.testing.assert_frame_equal(table, tse.load(tmp_path / "fit").summary(), check_dtype=False)
    assert table.query("term == 'bili'").within_time_ratio_upper.notna().all()
    row = table.query("tau == 0.5 and term == 'bili'").iloc[0]
    for stem in ("selective_time_ratio", "within_time_ratio"):
        middle, upper = np.log(row[[stem, f"{stem}_upper"]].to_numpy(float))
        assert ratio_text(middle, (upper - middle) / stats.norm.isf(0.025)) in str(fit)
    assert f"({np.exp(row.band_lower):.3f}, {np.exp(row.band_upper):.3f})" in str(fit)
    assert ratio_text(row.refit, row.stderr) not in str(fit)
    assert "ignore the selection" in fit.summary().attrs["notes"][-1]
    ax = tse.report.plot_forest(fit)
    place = [label.get_text().split()[0] for label in ax.get_yticklabels()].index("bili")
    (ends,) = (s[:, 0] for s in ax.collections[0].get_segments() if s[0, 1] == place)
    close(np.log(ends) / LIVER.bili.std(), [row.selective_lower, row.selective_upper], 1e-6)
    points = tse.report.plot_stability(fit).collections[0].get_offsets()[:, 0]
    close(points, 100 * np.sort(table.query("tau == 0.5").stability.dropna())[::-1])
    assert "Stability of the selection" in render(fit)


def test_levels_are_compared_in_the_full_fit():
    options = {"censoring": "model", "tau": [0.2, 0.8]}
    fit, full = (tse.fit_linear(X, EVENT, TIME, lam=lam, **options) for lam in ("bic", 0))
    found, is_selected = fit.compare_levels(), (fit.coef != 0).any(0).numpy()
    close(found.difference[is_selected], full.compare_levels().difference[is_selected], 1e-6)
    assert found.difference[~is_selected].isna().all()
    assert (found.q_value >= found.p_value)[is_selected].all()
    with pytest.warns(tse.FitWarning, match="beyond follow-up"):
        close(fit.test_levels().p_time_ratio[is_selected], found.p_value[is_selected])
    contrast = fit.contrast({"x0": 1}, {"x0": 0})
    columns = ["full_estimate", "selective_lower", "selective_upper"]
    close(contrast[columns], fit.summary().query("term == 'x0'")[columns])


def test_a_formulas_effects_are_selected_and_tested_whole():
    rows = clinic(300)
    for options in ({}, {"tau": LEVELS, "share_selection": True}):
        fit = tse.analyze(
            rows, formula="größe + bs(age, df=3) + bs(count, df=3)", lam="bic", **options
        )
        assert fit.selected == ["größe", "age"]
        tests = fit.test_terms().query("tau == 0.5").set_index("term").q_value
        assert tests["größe"] < 0.001 < 0.05 < tests.iloc[-1]
        assert re.search(r"größe (q < |<)0.001", " ".join(str(fit).split()))
        assert fit.summary().query("tau == 0.5").joint_q_value.iloc[1] == tests["größe"]
        assert len(tse.report.plot_spline(fit, "age").collections) == 1


@pytest.mark.parametrize("censoring", ["ipcw", "model"])
def test_without_a_full_fit_there_is_no_interval(censoring):
    cohort = tse.simulate(40, 60, coef=[3.0])
    fit = tse.fit_linear(cohort.x, cohort.event, cohort.time, censoring=censoring, lam=3.0)
    assert fit.selected and fit.summary().selective_lower.isna().all()
    text = " ".join(str(fit).split())
    assert "time ratio (95% interval)" not in text and "There are no intervals" in text
    with pytest.raises(ValueError, match="more events than terms"):
        tse.fit_linear(cohort.x, cohort.event, cohort.time, **SHARED | {"censoring": censoring})


def test_a_stored_fit_of_an_earlier_format_says_that_it_ignores_the_selection():
    assert "They ignore the selection" in " ".join(
        str(tse.load(FIXTURES / "format3/linear")).split()
    )


@given(st.integers(0, 99))
def test_the_group_lasso_agrees_with_a_convex_solver(seed):
    draws = np.random.default_rng(seed)
    precision = np.linalg.inv(np.corrcoef(draws.normal(size=(5, 9))))
    z, strength = 3 * draws.normal(size=5), draws.exponential(2, 3)
    members = np.array([[1.0, 1, 0, 0, 0], [0, 0, 1, 0, 0], [0, 0, 0, 1, 1]])
    theta = cp.Variable(5)
    sizes = cp.hstack([cp.norm(theta[np.flatnonzero(group)]) for group in members])
    fit = cp.sum_squares(np.linalg.cholesky(precision).T @ (theta - z)) / 2
    cp.Problem(cp.Minimize(fit + strength @ sizes)).solve()
    close(group_lasso(precision, z, members, strength[None])[0], theta.value, 5e-3)


def test_more_levels_lose_no_effect_when_they_share_the_selection():
    fit = liver(tau=LEVELS, share_selection=True)
    assert fit.selected == liver().selected
    assert ((fit.coef != 0) == (fit.coef[0] != 0)).all()
    plain = tse.analyze(LIVER, event="status", event_values=[2], features=fit.selected, tau=LEVELS)
    close(fit.coef[fit.coef != 0], plain.coef.flatten(), 1e-5)


def test_a_term_that_only_changes_the_scale_is_selected_for_all_levels():
    draws, shared, alone = np.random.default_rng(0), [], []
    for _ in range(5):
        x = draws.normal(size=(500, 5))
        time = np.exp(0.5 * x[:, 0] + np.exp(0.5 * x[:, 1]) * draws.normal(size=500))
        outcome = time < 9, time.clip(max=9)
        shared += tse.fit_linear(x, *outcome, **SHARED).selected
        alone += tse.fit_linear(x, *outcome, censoring="model").selected
    assert shared.count("x0") == shared.count("x1") == 5 and len(shared) <= 12
    assert alone.count("x0") == 5 and alone.count("x1") <= 1


@pytest.mark.parametrize("censoring", ["ipcw", "impute", "model"])
def test_every_route_shares_the_same_selection(censoring, cli, blank_plots):
    x, event, time = uneven(200)
    options = SHARED | {"censoring": censoring, "stderr": None, "keep": ["x3"]}
    fit = tse.fit_linear(x, event, time, **options)
    assert "x3" in fit.selected and ((fit.coef != 0) == (fit.coef[0] != 0)).all()
    same_fit(
        train(tse.LinearAFT(**options), tse.SurvivalDataModule.from_tensors(x, event, time)), fit
    )
    pd.DataFrame(x).add_prefix("x").assign(event=event, time=time).to_csv("a.csv", index=False)
    flags = f"--censoring {censoring} --stderr none --keep x3 --lam bic --tau 0.2 0.5 0.8"
    cli(f"analyze a.csv {flags} --share_selection --output fit")
    same_fit(tse.load("fit"), fit, 1e-6)


def test_nothing_may_be_selected():
    fit = tse.fit_linear(X[:, 1:3], EVENT[::-1].copy(), TIME[::-1].copy(), **SHARED)
    assert fit.selected == [] and "0 of 2 terms" in str(fit)
    assert fit.predict_survival(X[:2, 1:3], [1.0]).std() == 0


def stacked(noise):
    draws = np.random.default_rng(0)
    copies = [X + noise * np.eye(8)[0] * draws.normal(size=(300, 1)) for _ in range(3)]
    number = np.repeat([1, 2, 3], 300)
    return np.concatenate(copies), np.tile(EVENT, 3), np.tile(TIME, 3), number


def test_imputations_share_one_selection_and_are_pooled(tmp_path):
    *data, number = stacked(0.0)
    same = tse.fit_linear(*data, imputation=number, **SHARED)
    same_fit(same, tse.fit_linear(X, EVENT, TIME, **SHARED))
    *data, number = stacked(0.5)
    options = {"imputation": number, "censoring": "model"}
    fit = tse.fit_linear(*data, **options, stability=True, n_resamples=4)
    table, full = fit.summary(), tse.fit_linear(*data, **options, lam=0).summary()
    close(table.full_estimate, full.refit, 1e-6)
    assert table.stability[1] == 1 and table.missing_information[1] > 0.01
    assert table.selective_upper[1] > full.upper[1]
    fit.save(tmp_path / "fit")
    assert str(tse.load(tmp_path / "fit")) == str(fit)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"lam": "aic", "case_weights": 1 + np.arange(300) % 2},
        {"lam": "cv", "cv_folds": 2, "n_resamples": 3},
        {"lam": 1.0, "censoring": "model", "cluster": np.arange(300) // 2},
        {"censoring": "model", "tau": LEVELS, "keep": [2]},
    ],
    ids=lambda options: "-".join(options),
)
def test_every_candidate_has_a_stability_and_nothing_else_moves(options):
    options = {"n_resamples": 8} | options
    fit = tse.fit_linear(X, EVENT, TIME, stability=True, **options)
    same_fit(fit, tse.fit_linear(X, EVENT, TIME, **options), 0)
    shares = fit.summary().query("tau == 0.5").stability.to_numpy()[1:]
    assert list(np.flatnonzero(np.isnan(shares))) == options.get("keep", [])
    assert shares[0] == 1 and np.nanmean(shares[COEF[:8] == 0]) < 0.6


@pytest.mark.slow
def test_the_bootstrap_with_several_levels_has_errors():
    resampled = liver(tau=LEVELS, stderr="bootstrap", n_resamples=30)
    ratio = (resampled.stderr / liver(tau=LEVELS).stderr)[resampled.coef != 0]
    assert ((ratio > 0.6) & (ratio < 1.7)).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stability": True, "lam": 0}, "needs lam"),
        (SHARED | {"lam": "cv"}, "needs lam='bic' or 'aic'"),
        (
            {"imputation": 1 + np.arange(300) % 2, "censoring": "model", "lam": 1.0},
            "a lam other than",
        ),
    ],
)
def test_what_has_no_meaning_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        tse.fit_linear(X, EVENT, TIME, **options)
