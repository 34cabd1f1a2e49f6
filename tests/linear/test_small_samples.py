"""Intervals on little data, and covariates that could stand in for the baseline hazard."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import torchsurv_expectile as tse
from benchmarks import small_samples
from benchmarks.cox_model import cox
from benchmarks.small_cohorts import INTERVALS, plain
from tests.support import close, trial
from torchsurv_expectile.censoring._outcome import Outcome
from torchsurv_expectile.design._small_samples import Influences
from torchsurv_expectile.linear.parametric._fit import _cox_z, tied_to_time
from torchsurv_expectile.linear.solver import _damped_newton


def widths(rows, **options):
    fit = tse.analyze(rows, **options)
    found = [*(fit.summary().upper - fit.summary().lower)]
    if "treatment" in options:
        means = fit._result.record.treatment["means"]
        found.append(means["difference_upper"][1] - means["difference_lower"][1])
    return np.array(found)


@pytest.mark.parametrize(
    "options", [{"treatment": "arm"}, {"censoring": "ipcw"}, {"cluster": "site"}]
)
def test_a_large_cohort_keeps_its_intervals_and_a_small_ones_widen(options, request):
    large, small = (trial(n).assign(site=lambda rows: rows.index // 4) for n in (600, 60))
    options = options | {"features": ["age", "arm", "sex"]}
    found = widths(large, **options), widths(small, **options)
    request.getfixturevalue("plain_sandwich")
    close(found[0], widths(large, **options))
    assert (found[1] / widths(small, **options) > 1.02).all()


def test_a_mean_without_censoring_has_about_students_interval():
    log_time = np.random.default_rng(0).normal(size=12)
    row = tse.analyze(pd.DataFrame({"time": np.exp(log_time), "event": 1})).summary().iloc[0]
    close([row.lower, row.upper], stats.ttest_1samp(log_time, 0).confidence_interval(), 0.01)


def test_pooling_has_no_more_degrees_of_freedom_than_complete_data():
    rows = trial(80)
    stack = pd.concat(
        [rows.assign(m=k, age=rows.age + 0.01 * np.sin(k * rows.time)) for k in (1, 2, 3)]
    )
    degrees = tse.analyze(stack, imputation="m")._result.estimate.degrees
    assert degrees.min() > 10 and degrees.max() < 80


def simulated(work, design, count, **options):
    rows = (row for k in range(count) for row in work(design, k, **options))
    return pd.DataFrame(rows).assign(**options)


@pytest.mark.slow
@pytest.mark.parametrize(
    "design", ["weights, 60 rows", "5 of 30 clusters treated", "a drift, bathtub times"]
)
def test_misses_without_a_caution_are_rare(design):
    """Without the allowances there are 16%, 17% and 60%."""
    found = simulated(small_samples.intervals, design, 50)
    assert (found.misses & ~found.cautioned).mean() <= 0.1


@pytest.mark.slow
@pytest.mark.parametrize("design", ["a horizon, 1,000 rows, 21 events", "0.7 terms for each event"])
def test_errors_are_about_the_real_spread(design):
    found = simulated(small_samples.intervals, design, 25).query("not has_effect")
    assert 0.8 < found.stderr.mean() / found.error.std() < 1.35


def test_a_selection_up_to_a_horizon_keeps_clear_effects():
    for k in range(3):
        table = small_samples.drawn(INTERVALS, "a horizon, 1,000 rows, 21 events", k).table
        assert {"x0", "x1"} <= set(tse.analyze(table, lam="bic", horizon="auto").selected)


@pytest.mark.slow
def test_start_stop_errors_are_never_far_above_the_real_spread():
    """A few rows on a bump of the density can make a sandwich ten times too large."""
    found = simulated(small_samples.intervals, "a transplant, 100 subjects", 40)
    by_term = found.groupby("term")
    assert (by_term.stderr.max() < 3 * by_term.error.std()).all()


@pytest.mark.slow
@pytest.mark.parametrize(
    "design",
    [
        "120 × 60, 15% censored",
        "two shared levels, 45 terms",
        "weights, 0.7 terms for each event",
        "imputation, 45 terms",
    ],
)
def test_bic_finds_next_to_nothing_in_pure_noise(design):
    found = simulated(small_samples.selections, design, 7)
    assert found.selected.median() <= 1 and found.found.sum() <= 1


@pytest.mark.parametrize("censoring", ["model", "ipcw"])
def test_with_few_events_for_each_term_bic_still_finds_strong_effects(censoring):
    for seed in range(3):
        draws = np.random.default_rng(seed)
        cohort = plain(draws, False, 200, 50, effect=1.0, censoring=censoring)
        selected = tse.analyze(cohort.table, lam="bic", **cohort.options).selected
        assert selected[:2] == ["x0", "x1"] and len(selected) <= 4


@pytest.mark.parametrize("censoring", ["model", "ipcw"])
def test_counts_in_clusters_are_their_rows_repeated(censoring):
    rows = trial(45).assign(site=np.arange(45) % 14, count=1 + np.arange(45) % 3)
    rows["stage"] = np.array(["I", "II", "III", "II"])[np.arange(45) % 4]
    options = {"features": ["age", "stage"], "cluster": "site", "censoring": censoring}
    counted = tse.analyze(rows, case_weights="count", **options)
    repeated = tse.analyze(rows.loc[rows.index.repeat(rows["count"])], **options)
    close(counted.summary().p_value, repeated.summary().p_value, 1e-6)
    close(counted.test_terms().p_value, repeated.test_terms().p_value, 1e-6)


@given(st.integers(0, 99), st.integers(2, 12))
def test_a_clusters_leverage_and_degrees_follow_their_definitions(seed, clusters):
    draws = np.random.default_rng(seed)
    z, weight = np.c_[draws.normal(size=(30, 3)), np.ones(30)], draws.uniform(0.2, 1, 30)
    cluster = np.r_[np.arange(clusters), draws.integers(0, clusters, 30 - clusters)]
    outcome = Outcome.checked(np.ones(30), np.ones(30), cluster=cluster)
    influences = Influences(torch.tensor(z), torch.tensor(weight), outcome)
    inverse = np.linalg.inv(z.T * weight @ z)
    breads = [(z.T * weight * (cluster == g)) @ z for g in range(clusters)]
    leverage = [[c @ b @ inverse @ b @ c / (c @ b @ c) for c in inverse] for b in breads]
    close(influences._cluster_leverage(), leverage)

    u = (z * weight[:, None] @ inverse)[:, :2]
    u = u @ np.linalg.inv(np.linalg.cholesky(u.T @ u)).T
    parts = [u[cluster == g].T @ u[cluster == g] for g in range(clusters)]
    expected = 6 / sum(np.trace(part @ part) + np.trace(part) ** 2 for part in parts)
    close(influences.degrees_of(torch.arange(2), torch.eye(2).double()), expected)


def test_the_check_is_coxs_model(monkeypatch):
    monkeypatch.setattr(_damped_newton, "_PRIOR_SD", 1e5)
    draws = np.random.default_rng(0)
    x, entry = draws.normal(size=(80, 2)), draws.uniform(0, 1, 80).round(1)
    time, event = (
        entry + np.exp(x[:, 0] + draws.normal(size=80)).round(1) + 0.1,
        draws.random(80) < 0.7,
    )

    def loss(coef):
        risk, at_risk = np.exp(x @ coef), (entry < time[:, None]) & (time[:, None] <= time)
        return -np.log(risk / (at_risk @ risk))[event].sum()

    coef, h = optimize.minimize(loss, [0, 0]).x, 1e-3 * np.eye(2)
    curvature = [
        [
            loss(coef + a + b) - loss(coef + a - b) - loss(coef - a + b) + loss(coef - a - b)
            for a in h
        ]
        for b in h
    ]
    outcome = Outcome.checked(event, time, entry=entry)
    found = _cox_z(_damped_newton.CentredRows(torch.tensor(x), outcome.row_weight), outcome)
    close(found, -coef / np.sqrt(np.linalg.inv(np.array(curvature) / 4e-6).diagonal()), 1e-3)


def test_the_benchmarks_cox_model_is_the_packages():
    rows = trial(80)
    x, outcome = rows[["age"]].to_numpy(), Outcome.checked(rows.event, rows.time)
    peer = cox(x, rows.event, rows.time)
    found = _cox_z(_damped_newton.CentredRows(torch.tensor(x), outcome.row_weight), outcome)
    close(found, -peer.coef / np.sqrt(peer.covariance[0]), 0.02)


def test_which_covariates_are_tied_to_time():
    draws = np.random.default_rng(0)
    x = torch.tensor(np.c_[np.arange(400) % 2, draws.normal(size=400)])
    true = np.exp(x[:, 1].numpy() + draws.normal(size=400))

    def seen_at(visits):
        place = [np.searchsorted(own, time) for own, time in zip(visits, true, strict=True)]
        bounds = np.array([own[k - 1 : k + 1] for own, k in zip(visits, place, strict=True)])
        return Outcome.checked(None, bounds[:, 0], upper=bounds[:, 1])

    assert tied_to_time(
        x, seen_at([np.arange(0, 999, 0.25 + arm) for arm in x[:, 0].tolist()])
    ) == [0]
    assert tied_to_time(x, seen_at([np.r_[0, 2.0 ** np.arange(-2, 12)]] * 400)) == []
    subject = Outcome(torch.ones(400), torch.ones(400), subject=torch.arange(400) % 200)
    assert tied_to_time(x, subject) == [1]


def test_imputations_that_are_all_alike_have_one_fits_limits():
    rows = trial(80)
    stack = pd.concat([rows.assign(m=k) for k in (1, 2, 3)])
    pooled = tse.analyze(stack, imputation="m").adjusted_survival(stack, "arm", [0.2])
    one = tse.analyze(rows).adjusted_survival(rows, "arm", [0.2])
    columns = ["lower", "upper", "difference_lower", "difference_upper", "p_value"]
    close(pooled[columns], one[columns], 1e-6, with_nan=True)


def test_a_selection_among_few_clusters_has_one_caution_for_each_cause():
    rows = trial(200).assign(site=np.arange(200) % 4)
    fit = tse.analyze(rows, cluster="site", lam="bic", tau=[0.2, 0.8], share_selection=True)
    said = sorted(note.split(", the ")[1] for note in fit.notes if note.code == "few_clusters")
    assert said == ["intervals are withheld.", "selection may keep much noise."]
    assert "at most 5%" not in " ".join(str(fit).split())


def test_one_overwhelming_case_weight_gets_a_caution():
    def notes(design):
        cohort = small_samples.drawn(INTERVALS, design, 0)
        fit = tse.analyze(cohort.table, **cohort.options)
        return [note for note in fit.notes if note.code == "few_events_for_terms"]

    assert "so uneven" in notes("200 rows, one case weight of 1000.5")[0]
    assert not notes("200 rows, log-normal case weights")


@pytest.mark.slow
def test_an_arm_of_few_clusters_reports_about_its_real_spread():
    found = simulated(small_samples.intervals, "RMST, 5 of 30 clusters treated", 100)
    assert 0.85 < found.stderr.mean() / found.error.std() < 1.35
