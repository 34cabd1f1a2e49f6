"""Tests, predictions and performance of a fitted model."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import integrate, stats
from sklearn.inspection import permutation_importance
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import torchsurv_expectile as tse
from tests.support import DESIGNS, MODEL, clinic, close, uneven
from torchsurv_expectile.censoring._outcome import Outcome
from torchsurv_expectile.design._splits import folds

FRAME = clinic(200)
FIT = tse.analyze(FRAME, id="id", tau=[0.2, 0.5, 0.8], treatment="größe", treatment_horizon=900)


@pytest.mark.parametrize("censoring", ["ipcw", "model"])
def test_tests_follow_from_the_covariance(censoring, plain_sandwich):
    fit = tse.analyze(FRAME, id="id", tau=[0.2, 0.8], censoring=censoring)
    covariance, summary = fit.covariance(), fit.summary().set_index(["tau", "term"])
    close(np.sqrt(np.diag(covariance)), summary.stderr)
    levels = [(0.8, "größe=klein"), (0.8, "größe=mittel")]
    coef = summary.refit[levels].to_numpy()
    test = fit.test_terms().iloc[-1]
    close(test.chi_square, coef @ np.linalg.solve(covariance.loc[levels, levels], coef), 1e-7)
    close(fit.test_terms().p_value, stats.chi2.sf(fit.test_terms().chi_square, fit.test_terms().df))
    ages, row = [(0.2, "age"), (0.8, "age")], fit.compare_levels().iloc[0]
    close(row.difference, np.diff(summary.refit[ages])[0])
    close(row.stderr**2, [-1, 1] @ covariance.loc[ages, ages].to_numpy() @ [-1, 1])


@pytest.mark.slow
def test_the_weights_covariance_across_levels_agrees_with_the_jackknife():
    options = {"tau": [0.2, 0.8], "lam": 0}
    x, event, time = uneven(200, end=99)
    one, other = (
        tse.fit_linear(x[:, :1], event, time, stderr=how, **options)
        for how in ("sandwich", "jackknife")
    )
    close(one.compare_levels().stderr / other.compare_levels().stderr, 1, 0.2)


def test_levels_that_cannot_be_compared_are_refused():
    with pytest.raises(ValueError, match="takes two"):
        FIT.compare_levels(0.2, 0.9)
    with pytest.raises(ValueError, match="same effects"):
        tse.analyze(
            FRAME, id="id", tau=[0.2, 0.8], censoring="impute", n_resamples=2
        ).compare_levels()
    with pytest.raises(ValueError, match="no covariance"):
        tse.analyze(FRAME, id="id", stderr=None).test_terms()


@pytest.mark.parametrize("censoring", ["ipcw", "model"])
@pytest.mark.parametrize("given", [None, 150.0])
def test_quantiles_and_means_agree_with_the_curve(censoring, given):
    fit = tse.analyze(FRAME, id="id", censoring=censoring)
    rows = FRAME[:4]
    times = np.linspace(0, 900, 90_001)
    curve = fit.predict_survival(rows, times, given=given)
    plain = fit.predict_survival(rows, times.clip(given or 0)) / fit.predict_survival(
        rows, [given or 0]
    )
    close(curve, plain)
    close(
        fit.predict_restricted_mean(rows, 900, given=given),
        integrate.trapezoid(curve, times),
        0.01 if censoring == "ipcw" else 1e-4,
    )
    for row, time in enumerate(fit.predict_quantile(rows, 0.3, given=given).tolist()):
        before, after = fit.predict_survival(rows, [time * 0.9999, time * 1.0001], given=given)[row]
        assert before > 0.7 >= after - 1e-9


def test_the_restricted_mean_without_features_is_survfits():
    cohort = pd.DataFrame(DESIGNS["cohort"])
    fit = tse.fit_linear(cohort[["age"]], cohort.event, cohort.time, lam=1e9)
    close(fit.predict_restricted_mean(cohort[:1], 40), [DESIGNS["restricted_mean"]], 1e-6)


def test_adjusted_results_average_the_predictions_with_everyone_in_each_group():
    means = FIT.adjusted_restricted_mean(FRAME, "größe", 900, corrected=False)
    curves = FIT.adjusted_survival(FRAME, "größe", [400], corrected=False)
    everyone = [FRAME.assign(größe=level) for level in means.value]
    close(
        means.restricted_mean,
        [FIT.predict_restricted_mean(rows, 900).mean() for rows in everyone],
        1e-8,
    )
    close(curves.survival, [FIT.predict_survival(rows, [400]).mean() for rows in everyone])
    assert ((curves.lower < curves.survival) & (curves.survival < curves.upper)).all()
    means = FIT.adjusted_restricted_mean(FRAME, "größe", 900)
    assert f"{means.difference[1]:.1f} ({means.difference_lower[1]:.1f} to" in str(FIT)
    with pytest.raises(ValueError, match="no groups"):
        FIT.adjusted_survival(FRAME, "age", [400])
    with pytest.raises(ValueError, match="censoring='model'"):
        tse.analyze(FRAME, id="id", censoring="ipcw").adjusted_survival(FRAME, "größe", [400])


@pytest.mark.slow
def test_the_models_adjusted_differences_error_agrees_with_the_jackknife():
    frame, options = FRAME[:60], {"formula": "age + größe", "spread": None}
    left_out = [
        tse.analyze(rest := frame.drop(k), stderr=None, **options)
        .adjusted_restricted_mean(rest, "größe", 900, corrected=False)
        .difference[1]
        for k in range(60)
    ]
    fit = tse.analyze(frame, **options)
    found = fit.adjusted_restricted_mean(frame, "größe", 900, corrected=False)
    close(found.difference_stderr[1] / (59**0.5 * np.std(left_out)), 1, 0.12)


def test_residuals_come_from_the_curve():
    found = FIT.residuals(FRAME, FRAME.event, FRAME.time)
    close(found.cox_snell, -FIT.predict_survival(FRAME, FRAME.time).diagonal().log())
    close(found.martingale, FRAME.event - found.cox_snell)
    assert abs(found.martingale.mean()) < 0.05
    assert (np.sign(found.deviance) == np.sign(found.martingale)).all()


@pytest.mark.parametrize("censoring", ["ipcw", "model"])
def test_cross_validation_repeats_the_selection_in_each_fold(censoring):
    x, event, time = uneven(150)
    found = tse.fit_linear(
        x, event, time, censoring=censoring, cross_validate=True, cv_folds=3
    ).performance
    fold, ranks = folds(Outcome.checked(event, time), 3, 0).numpy(), []
    times = np.linspace(found["first_time"], found["last_time"], 25)
    survival = torch.zeros(150, 25).double()
    for held in (fold == k for k in range(3)):
        inner = tse.fit_linear(x[~held], event[~held], time[~held], censoring=censoring)
        ranks.append(
            tse.metrics.concordance_index(inner.predict_log_time(x[held]), event[held], time[held])
        )
        survival[held] = inner.predict_survival(x[held], times)
    close(found["concordance"], np.mean(ranks))
    close(
        found["integrated_brier_score"],
        tse.metrics.integrated_brier_score(survival, event, time, times),
        1e-7,
    )
    assert tse.fit_linear(x, event, time, **MODEL).performance is None


def test_a_notebook_shows_a_table_in_which_text_stays_text():
    page = tse.analyze(FRAME.rename(columns={"age": "<b>"}), id="id")._repr_html_()
    assert "<table>" in page and "&lt;b&gt;</th>" in page


def test_the_estimator_works_in_scikit_learn():
    x, event, time = uneven(200)
    y = np.rec.fromarrays([event, time])
    pipeline = make_pipeline(StandardScaler(), tse.ExpectileSurvival())
    search = GridSearchCV(pipeline, {"expectilesurvival__lam": [1e9, 0]}, cv=2).fit(x, y)
    assert search.best_params_ == {"expectilesurvival__lam": 0}
    importance = permutation_importance(search, x, y, n_repeats=2, random_state=0).importances_mean
    assert importance.argmin() == 3
    model = tse.ExpectileSurvival().fit(x, y)
    fit = tse.fit_linear(x, event, time, ridge="auto", **MODEL)
    close(model.predict(x), -fit.predict_log_time(x))
    close(
        [curve([1, 2]) for curve in model.predict_survival_function(x)],
        fit.predict_survival(x, [1, 2]),
    )
    close(model.score(x, y), tse.metrics.concordance_index(fit.predict_log_time(x), event, time))


@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_times_in_any_unit_give_the_same_effects_and_checks(unit):
    rows = FRAME.assign(time=unit * FRAME.time)
    fit = tse.analyze(rows, id="id", tau=FIT.tau, treatment="größe", treatment_horizon=900 * unit)
    close(fit.coef, FIT.coef, 1e-6)
    means = fit.adjusted_restricted_mean(rows, "größe", 900 * unit).restricted_mean / unit
    close(means, FIT.adjusted_restricted_mean(FRAME, "größe", 900).restricted_mean, 1e-3)
    close(fit.check_fit().gap, FIT.check_fit().gap, 1e-6)
