"""The doubly robust curves: their definition, their invariances and their limits."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from sklearn.isotonic import IsotonicRegression
from sklearn.linear_model import LogisticRegression

import torchsurv_expectile as tse
from tests.support import MODEL, close, trial
from torchsurv_expectile.linear.solver import _damped_newton
from torchsurv_expectile.treatment import _arms, _tables
from torchsurv_expectile.treatment._augmentation import isotonic

ROWS = trial(400, confounding=0.7)
FIT = tse.analyze(ROWS, treatment="arm", treatment_horizon=4)
TIMES = [0.3, 1.0, 4.0]
NUMBERS = ["survival", "stderr", "difference", "difference_stderr"]


def curves(rows, fit=FIT, **options):
    return fit.adjusted_survival(rows, "arm", TIMES, **options)[NUMBERS]


def kaplan_meier(rows, times):
    steps = [
        (u, 1 - (rows.event & (rows.time == u)).sum() / (rows.time >= u).sum())
        for u in np.unique(rows.time[rows.event])
    ]
    return [np.prod([step for u, step in steps if u <= time]) for time in times]


def still_followed(rows, z, grid):
    """G(u−) for each row and grid time, from a Cox model that a general optimiser fits."""
    time, censored = rows.time.to_numpy(), ~rows.event.to_numpy()
    dropped = censored & (time < time.max())
    at_risk = time[None, :] >= time[dropped, None]
    loss = lambda b: np.log(at_risk @ np.exp(z @ b)).sum() - (z[dropped] @ b).sum()  # noqa: E731
    risk = np.exp(z @ optimize.minimize(loss, np.zeros(z.shape[1])).x)
    baseline = (time[dropped] < grid[:, None]) @ (1 / (at_risk @ risk))
    return np.exp(-risk[:, None] * baseline)


def test_it_is_the_mean_of_the_formula_on_every_observed_time(monkeypatch):
    monkeypatch.setattr(_damped_newton, "_PRIOR_SD", 1e4)
    z, grid = np.c_[ROWS.age, ROWS.sex == "m"], np.unique([*ROWS.time, *TIMES])
    chances = LogisticRegression(C=1e9, tol=1e-9).fit(z, ROWS.arm).predict_proba(z)
    contributions = []
    for k, arm in enumerate(["control", "drug"]):
        survival = FIT.predict_survival(ROWS.assign(arm=arm), grid).numpy()
        hazard = 1 - survival / np.c_[np.ones(400), survival[:, :-1]]
        time, own = ROWS.time.to_numpy()[:, None], (ROWS.arm == arm).to_numpy()
        departures = (ROWS.event.to_numpy()[:, None] & (time == grid)) - (time >= grid) * hazard
        weighted = np.zeros_like(survival)
        weighted[own] = (departures / survival)[own] / still_followed(ROWS[own], z[own], grid)
        whole = survival * (1 - weighted.cumsum(1) / chances[:, k, None])
        contributions.append(whole[:, np.searchsorted(grid, TIMES)])
    found = curves(ROWS)
    expected = np.concatenate([one.mean(0) for one in contributions])
    close((found.survival - expected) / found.stderr, 0, 0.1)
    stderr = (contributions[1] - contributions[0]).std(0) / 20
    close(found.difference_stderr[3:] / stderr, 1, 0.04)


@pytest.mark.slow
def test_its_error_agrees_with_the_jackknife():
    rows = ROWS[:150]
    fit = tse.analyze(rows)
    left_out = [
        fit.adjusted_restricted_mean(rows.drop(k), "arm", 2).difference[1] for k in range(150)
    ]
    stderr = fit.adjusted_restricted_mean(rows, "arm", 2).difference_stderr[1]
    close(stderr / (149**0.5 * np.std(left_out)), 1, 0.1)


def test_it_recovers_a_confounded_effect_that_the_model_and_kaplan_meier_both_miss():
    rows = trial(30_000, confounding=0.7)
    ages = stats.norm.ppf((np.arange(2_000) + 0.5) / 2_000)[:, None]
    uncured = np.exp(-((np.array(TIMES) * np.exp(0.6 * ages)) ** 1.5)).mean(0)
    truth = np.concatenate([cured + (1 - cured) * uncured for cured in (0.2, 0.4)])
    fit = tse.analyze(rows)
    found = curves(rows, fit)
    close((found.survival - truth) / found.stderr, 0, 3)
    unadjusted = curves(rows, tse.analyze(rows, features=["arm"]))
    for other in (curves(rows, fit, corrected=False), unadjusted):
        assert (abs(other.survival - truth) / found.stderr).max() > 6


@settings(max_examples=15)
@given(st.lists(st.tuples(st.booleans(), st.integers(1, 9)), min_size=14, max_size=60))
def test_without_features_any_tied_cohort_gets_kaplan_meier_within_follow_up(pairs):
    rows = pd.DataFrame([(True, 1), (True, 2), *pairs], columns=["event", "time"])
    rows["arm"] = np.resize(["a", "b"], len(rows))
    times = np.arange(0, 10, 0.5)
    table = tse.analyze(rows, stderr=None).adjusted_survival(rows, "arm", times)
    for arm, part in table.groupby("value"):
        within = part[~part.beyond_follow_up]
        close(within.survival, kaplan_meier(rows[rows.arm == arm], within.time))
        assert len(within) >= 3 and (part.survival.diff()[1:] <= 1e-12).all()


@given(st.lists(st.floats(-0.5, 1.5), min_size=1, max_size=30))
def test_the_projection_is_isotonic_regression(values):
    expected = IsotonicRegression(y_min=0, y_max=1, increasing=False)
    close(
        isotonic(torch.tensor(values, dtype=torch.float64)),
        expected.fit_transform(range(len(values)), values),
    )


def test_the_order_of_the_rows_the_blocks_and_the_other_times_change_nothing(monkeypatch):
    expected = curves(ROWS)
    close(curves(ROWS.sample(frac=1, random_state=0)), expected, 1e-8, with_nan=True)
    close(FIT.adjusted_survival(ROWS, "arm", [1.0, 99]).survival[::2], expected.survival[1::3])
    monkeypatch.setattr(_arms, "_BLOCK_ROWS", 7)
    close(curves(ROWS), expected, with_nan=True)


def test_counts_are_repeated_rows_and_copies_in_clusters_add_nothing():
    counts = np.resize([1, 3, 0, 2], 400)
    close(
        curves(ROWS, case_weights=counts),
        curves(ROWS.loc[ROWS.index.repeat(counts)]),
        1e-8,
        with_nan=True,
    )
    close(
        curves(ROWS, case_weights=counts + 0.5),
        curves(ROWS, case_weights=7.3 * (counts + 0.5)),
        1e-8,
        with_nan=True,
    )
    twice = pd.concat([ROWS, ROWS])
    close(curves(twice, cluster=twice.index.to_numpy()), curves(ROWS), 1e-3, with_nan=True)


def test_a_large_cohorts_sample_gives_what_all_its_rows_would(monkeypatch):
    rows = trial(12_000, confounding=0.7)
    expected = curves(rows)
    monkeypatch.setattr(_tables, "parametric_sample_size", lambda width: 3_000)
    found = curves(rows)
    close((found.survival - expected.survival) / expected.stderr, 0, 0.25)
    close(found.stderr / expected.stderr, 1, 0.03)


@pytest.mark.slow
@pytest.mark.parametrize("corrected", [True, False])
@pytest.mark.parametrize("start", [None, 0.5])
def test_means_and_quantiles_are_those_of_the_curve_also_beyond_follow_up(corrected, start):
    options, grid = {"corrected": corrected, "given": start}, (np.arange(4_000) + 0.5) * 0.002
    survival = (
        FIT.adjusted_survival(ROWS, "arm", grid, **options).survival.to_numpy().reshape(2, -1)
    )
    assert (np.diff(survival) <= 1e-12).all() and (survival >= 0).all()
    means = FIT.adjusted_restricted_mean(ROWS, "arm", 8, **options)
    close(means.restricted_mean, 0.002 * survival.sum(1), 1e-3)
    assert means.beyond_follow_up.all()
    shares = [0.3, 1 - survival[1, 3_500]]
    quantiles = FIT.adjusted_quantile(ROWS, "arm", shares, **options)[2:]
    close(quantiles["quantile"], [grid[(survival[1] > 0.7).sum()], grid[3_500]], 2e-3)
    assert quantiles.beyond_follow_up.tolist() == [False, True]
    assert (
        (quantiles.lower < quantiles["quantile"]) & (quantiles["quantile"] < quantiles.upper)
    ).all()


def test_beyond_follow_up_it_goes_on_with_the_models_conditional_curve():
    alone, found = (
        FIT.adjusted_survival(ROWS, "arm", [6, 12], corrected=corrected)
        for corrected in (False, True)
    )
    close(found.survival[3] / found.survival[2], alone.survival[3] / alone.survival[2])
    assert found.beyond_follow_up.tolist() == alone.beyond_follow_up.tolist() == [False, True] * 2
    assert found.stderr[3] / found.survival[3] > found.stderr[2] / found.survival[2]


def test_a_limit_that_follow_up_does_not_reach_is_infinite():
    level = FIT.adjusted_survival(ROWS, "arm", [6]).survival[1]
    row = FIT.adjusted_quantile(ROWS, "arm", 1 - level - 0.01).iloc[1]
    assert row["quantile"] < 6 and not row.beyond_follow_up
    assert row.upper == row.difference_upper == np.inf and np.isfinite(row.difference_lower)


def test_a_band_stays_narrow_where_nearly_all_are_alive():
    table = FIT.adjusted_survival(ROWS, "arm", np.linspace(0, 0.05, 50))
    assert (table.lower > 0.8).all() and (table.lower <= table.survival).all()
    assert (table.stderr[table.time == 0] == 0).all()


@pytest.mark.parametrize("corrected", [True, False])
def test_subgroups_are_adjusted_apart_and_their_differences_are_tested(corrected, plain_sandwich):
    table = FIT.adjusted_restricted_mean(ROWS, "arm", 3, by="sex", corrected=corrected)
    assert table.group.tolist() == ["f", "f", "m", "m"]
    apart = [
        FIT.adjusted_restricted_mean(rows, "arm", 3, corrected=corrected).iloc[1]
        for _, rows in ROWS.groupby("sex")
    ]
    close(table.difference[1::2], [row.difference for row in apart])
    gap = apart[0].difference - apart[1].difference
    independent = 2 * stats.norm.sf(abs(gap) / np.hypot(*(row.difference_stderr for row in apart)))
    if corrected:
        close(table.interaction_p_value[1::2], independent)
    else:  # the subgroups share the model's errors
        assert table.interaction_p_value[1] < independent


def test_subgroups_that_share_clusters_are_not_taken_for_independent():
    twice = pd.concat([ROWS.assign(copy=0), ROWS.assign(copy=1, time=1.1 * ROWS.time)])
    shared, apart = (
        FIT.adjusted_restricted_mean(twice, "arm", 3, by="copy", cluster=cluster)
        for cluster in (twice.index.to_numpy(), None)
    )
    assert shared.interaction_p_value[1] < 0.05 and apart.interaction_p_value[1] > 0.5


def test_poor_overlap_gets_a_caution_and_good_overlap_none():
    assert not any("overlap" in note for note in FIT.notes)
    rows = trial(400, confounding=4)
    fit = tse.analyze(rows, treatment="arm")
    assert "Caution: The groups of arm overlap poorly" in str(fit)
    with pytest.warns(tse.FitWarning, match="overlap poorly"):
        assert curves(rows, fit).survival.between(0, 1).all()


def test_dropout_that_leaves_a_kind_of_subject_unseen_gets_a_caution():
    rows, draws = trial(1_000, end=99), np.random.default_rng(1)
    dropout = draws.exponential(3 * np.exp(-2.5 * rows.age))
    rows = rows.assign(
        event=rows.event & (rows.time < dropout), time=np.minimum(rows.time, dropout)
    )
    assert any("rarely followed" in note for note in tse.analyze(rows, treatment="arm").notes)


def test_an_arm_with_too_few_subjects_is_the_models_and_says_so():
    rows = pd.concat([ROWS[ROWS.arm == "control"], ROWS[ROWS.arm == "drug"][:3]])
    with pytest.warns(tse.FitWarning, match="arm=drug were at risk"):
        table = FIT.adjusted_survival(rows, "arm", [1.0])
    assert table.corrected.tolist() == [True, False]
    close(table.survival[1], FIT.predict_survival(rows.assign(arm="drug"), [1.0]).mean())


def test_on_an_age_scale_the_curves_start_where_the_cohort_does():
    rows = trial(1_500).assign(entry=np.linspace(0.5, 1, 1_500)).query("time > entry")
    fit = tse.analyze(rows, entry="entry", treatment="arm")
    assert any("for those who live to that time" in note for note in fit.notes)
    close(fit.adjusted_survival(rows, "arm", [0.5]).survival, 1)


def test_a_fit_with_more_terms_than_events_is_not_corrected_by_its_own_rows():
    draws = np.random.default_rng(0)
    x = np.c_[ROWS.arm[:40] == "drug", draws.normal(size=(40, 60))]
    outcome = {"event": ROWS.event[:40], "time": ROWS.time[:40]}
    fit = tse.fit_linear(x, *outcome.values(), treatment="x0", **MODEL)
    assert "cannot use AIPW" in str(fit) and "from the parametric model alone" in str(fit)
    assert not fit.adjusted_survival(x, "x0", [1], **outcome).corrected.any()
