import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsurv_expectile as tse
from tests.support import R, close, convex_fit, pbc, same_fit, simulated
from torchsurv_expectile.linear.solver import _newton


@pytest.mark.parametrize("case", R["pbc"]["glmnet"], ids=lambda case: case["lam"])
def test_equals_glmnet(case):
    x, event, time = pbc()
    fit, sd = tse.fit_linear(x, event, time, lam=case["lam"]), x.std(0, ddof=1)
    close(fit.coef.numpy() * sd, case["coef"] * sd, 1e-7)
    close(fit.intercept, case["intercept"], 1e-6)
    assert (fit.coef == 0).tolist() == [value == 0 for value in case["coef"]]


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("lam", [0, 0.05])
@pytest.mark.parametrize("tau", [0.01, 0.2, 0.8, 0.99])
def test_equals_a_convex_solver(tau, lam, intercept):
    x, event, time = pbc()
    fit, sd = tse.fit_linear(x, event, time, tau=tau, lam=lam, fit_intercept=intercept), x.std(0)
    expected = convex_fit(x, event, time, tau, lam, intercept=intercept) * sd
    close(fit.coef.numpy() * sd, expected, 1e-6)
    assert (fit.coef == 0).tolist() == (abs(expected) < 1e-7).tolist()
    assert fit.converged


@pytest.mark.slow
@settings(max_examples=15)
@given(
    st.integers(0, 999),
    st.floats(0.02, 0.98),
    st.floats(0.01, 5),
    st.sampled_from([1, 2]),
    st.booleans(),
)
def test_equals_a_convex_solver_on_random_problems(seed, tau, lam, gamma, standardize):
    x, event, time = simulated(40, 6, seed=seed, feature_sd=[1, 2, 0.5, 1, 3, 1])
    options = {"gamma": gamma, "standardize": standardize}
    fit = tse.fit_linear(x, event, time, tau=tau, lam=lam, **options)
    close(fit.coef, convex_fit(x, event, time, tau, lam, **options), 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("tau", "offset"), [(0.02, 0), (0.3, 1e6)])
@pytest.mark.parametrize("threads", [1, 2])
def test_a_large_cohort_meets_the_optimality_conditions(tau, offset, threads):
    # It is large enough to start from a subsample and to settle signs on the nearby rows.
    x, event, time = simulated(60_001, 12)
    torch.set_num_threads(threads)
    try:
        fit = tse.fit_linear(x + offset, event, time, tau=tau, lam="paper", stderr=None)
    finally:
        torch.set_num_threads(1)
    residual = time.log() - fit.predict_log_time(x + offset)
    pull = 2 * tse.ipcw_weights(event, time) * (tau - (residual < 0).double()).abs() * residual
    gradient, strength = pull @ ((x - x.mean(0)) / x.std(0)), fit.lam / (fit.pilot * x.std(0)) ** 2
    active = fit.coef != 0
    close(gradient[active], (strength * fit.coef.sign())[active], 1e-4)
    assert (gradient.abs() <= strength)[~active].all()
    assert active.sum() == 5
    close(pull.sum(), 0, 1e-4)


def test_no_censoring_is_ordinary_least_squares():
    x, event, time = simulated(censoring_rate=0)
    expected = np.linalg.lstsq(np.c_[x, np.ones(300)], time.log(), rcond=None)[0]
    close(tse.fit_linear(x, event, time, lam=0).coef, expected[:-1])


def test_several_levels_are_the_single_fits():
    data = simulated()
    both = tse.fit_linear(*data, tau=[0.7, 0.2])
    assert both.predict_log_time(data[0]).shape == (300, 2)
    for k, tau in enumerate(both.tau):
        close(both.coef[k], tse.fit_linear(*data, tau=tau).coef)


@pytest.mark.parametrize("censoring", ["ipcw", "impute"])
@pytest.mark.parametrize(("factor", "offset"), [(12, 0), (1, 1e9), (1e-9, 0)])
def test_units_do_not_change_predictions(factor, offset, censoring):
    x, event, time = simulated(100)
    moved = x.clone()
    moved[:, 0] = x[:, 0] * factor + offset
    one, other = (
        tse.fit_linear(v, event, time, tau=0.3, lam=1, censoring=censoring, stderr=None)
        for v in (x, moved)
    )
    close(one.predict_log_time(x), other.predict_log_time(moved), 1e-5)


def test_float32_input_is_as_accurate_as_its_values():
    x, event, time = simulated(3_000)
    x = (x + 300).float()
    same_fit(
        tse.fit_linear(x, event, time, tau=0.2), tse.fit_linear(x.double(), event, time, tau=0.2)
    )


@pytest.mark.parametrize("among_events", [False, True])
def test_a_constant_feature_is_named_and_gets_zero(among_events):
    x, event, time = simulated()
    extra = torch.where(event, 0.1, x[:, 0] if among_events else 0.1)
    with pytest.warns(tse.FitWarning, match="Constant.*'x6'"):
        fit = tse.fit_linear(torch.column_stack([x, extra]), event, time, lam=0)
    assert fit.coef[6] == 0
    close(fit.coef[:6], tse.fit_linear(x, event, time, lam=0).coef)


@pytest.mark.parametrize("lam", [0, "bic", "paper"])
@pytest.mark.parametrize("censoring", ["ipcw", "impute"])
def test_a_copy_is_left_out_and_a_sum_gets_a_ridge_pilot(lam, censoring):
    x, event, time = simulated(150)
    options = {"censoring": censoring, "stderr": None}
    plain = tse.fit_linear(x, event, time, lam=0, **options)
    with pytest.warns(tse.FitWarning, match="Left out, as collinear.*'x6'"):
        fit = tse.fit_linear(torch.column_stack([x, 3 * x[:, 1]]), event, time, lam=lam, **options)
    assert fit.converged and fit.coef[6] == 0
    close(fit.coef[1], plain.coef[1], 0.3)
    note = "Left out, as collinear.*'x6'" if lam == 0 else "collinear.*'x1'.*'x6'.*ridge"
    with pytest.warns(tse.FitWarning, match=note):
        summed = torch.column_stack([x, 3 * x[:, 1] + x[:, 2]])
        fit = tse.fit_linear(summed, event, time, lam=lam, **options)
    assert fit.converged
    close(fit.coef[1] + 3 * fit.coef[6], plain.coef[1], 0.3)


@pytest.mark.parametrize("censoring", ["ipcw", "impute"])
def test_more_features_than_events(censoring):
    with pytest.warns(tse.FitWarning, match="more coefficients.*than events.*ridge"):
        fit = tse.fit_linear(*simulated(150, 200), tau=0.3, censoring=censoring, stderr=None)
    assert fit.coef[1] < -1
    assert (fit.coef != 0).sum() < 15


def test_a_wide_fit_at_a_given_penalty_starts_from_the_empty_model(monkeypatch):
    # From the dense pilot it took hundreds of large factorisations.
    sizes, cholesky = [], torch.linalg.cholesky_ex
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda a: sizes.append(len(a)) or cholesky(a))
    tse.fit_linear(*simulated(60, 300), tau=0.2, lam="paper")
    assert 0 < sum(size > 60 for size in sizes) < 12


def test_too_many_features_are_refused_at_once():
    with pytest.raises(ValueError, match="at most 10,000"):
        tse.fit_linear(torch.zeros(3, 10_001), [1, 1, 1], [1, 2, 3])


def test_it_says_when_it_did_not_converge(monkeypatch):
    monkeypatch.setattr(_newton, "MAX_STEPS", 1)
    with pytest.warns(tse.FitWarning, match="did not converge"):
        assert not tse.fit_linear(*simulated(), tau=0.05, lam=0).converged


@pytest.mark.parametrize("rows", [1, 2, 3])
@pytest.mark.parametrize("censoring", ["ipcw", "impute"])
def test_the_smallest_cohorts_give_finite_fits(rows, censoring):
    x = simulated(rows, 2)[0]
    fit = tse.fit_linear(x, [1, 0, 1][:rows], [2, 3, 4][:rows], censoring=censoring, n_resamples=5)
    assert fit.predict_time(x).isfinite().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lam": -1}, "lam"),
        ({"lam": "best"}, "'bic', 'cv', 'paper'"),
        ({"gamma": 0}, "gamma"),
        ({"horizon": 0}, "horizon"),
        ({"censoring": "impute", "stderr": "sandwich"}, "weights only"),
        ({"censoring": "impute", "max_weight": 3}, "does not use"),
        ({"weights": -np.ones(300)}, "row 0"),
        ({"weights": np.ones(300), "horizon": 2}, "restrict"),
        ({"strata": [None] + [1] * 299}, "strata"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        tse.fit_linear(*simulated(), **options)


def test_a_feature_that_is_not_finite_is_refused_with_its_row():
    x, event, time = simulated()
    x[7, 2] = torch.nan
    with pytest.raises(ValueError, match="'x2' is nan in row 7"):
        tse.fit_linear(x, event, time)
