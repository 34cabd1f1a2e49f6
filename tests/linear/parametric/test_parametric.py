"""censoring="model", against R, quadrature, automatic derivatives and brute force."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, optimize, stats

import torchsurv_expectile as tse
from tests.support import DESIGNS, MODEL, close, same_fit, simulated, train, uneven
from torchsurv_expectile.censoring._outcome import Outcome
from torchsurv_expectile.curves._distribution import ErrorDistribution
from torchsurv_expectile.design._design import Design
from torchsurv_expectile.design._rows import TensorRows
from torchsurv_expectile.linear.parametric import _fit, _likelihood, _posterior
from torchsurv_expectile.linear.parametric import _method as _model
from torchsurv_expectile.linear.parametric._expected_loss import ExpectedLoss, TailTable
from torchsurv_expectile.linear.parametric._likelihood import LocationScale, likelihood

COHORT = pd.DataFrame(DESIGNS["cohort"])
BENT = ErrorDistribution(
    torch.linspace(-2, 1, 4).double(), torch.tensor([-0.5, 0.4, 0.1, 0.7]).double()
)


def errors_of(fit):
    return fit._result.record.curve_model


def fit_cohort(**options):
    return tse.fit_linear(
        COHORT[["age", "arm"]], COHORT.event, COHORT.time, **MODEL | {"spread": None} | options
    )


def location_and_scale(fit):
    model = errors_of(fit)
    return [model.intercept, *model.slopes], (
        model.spread_intercept - model.errors.log_slopes.mean()
    ).exp()


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("plain", {}),
        ("clustered", {"cluster": COHORT.family}),
        ("weighted", {"case_weights": COHORT.weight}),
    ],
)
def test_the_log_logistic_model_is_survregs(name, options, log_logistic):
    fit, expected = fit_cohort(**options), DESIGNS[name]
    coef, scale = location_and_scale(fit)
    close(coef, expected["coef"], 1e-5)
    close(scale, expected["scale"], 1e-4)
    if name != "weighted":  # ours add a little for leverage
        ratios = errors_of(fit).covariance.diagonal()[[2, 0, 1]].sqrt().numpy() / expected["stderr"]
        close(ratios, 1.005, 0.006)


def test_a_spread_for_each_arm_is_survregs_strata(log_logistic):
    fit, expected = fit_cohort(spread="arm"), DESIGNS["two_scales"]
    coef, scale = location_and_scale(fit)
    close(coef, expected["coef"], 1e-4)
    close([scale, scale * errors_of(fit).spread_slopes[0].exp()], expected["scale"], 1e-3)
    assert "Scale      depends on arm" in str(fit)


def test_delayed_entry_maximises_the_truncated_likelihood(log_logistic):
    def loss(p):
        model = stats.fisk(1 / p[3], scale=np.exp(p[0] + p[1] * COHORT.age + p[2] * COHORT.arm))
        return -(
            np.where(COHORT.event, model.logpdf(COHORT.time), model.logsf(COHORT.time))
            - model.logsf(COHORT.entry)
        ).sum()

    coef, scale = location_and_scale(fit_cohort(entry=COHORT.entry))
    close([*coef, scale], optimize.minimize(loss, [3, 0, 0, 0.5]).x, 1e-4)


def test_the_likelihoods_derivatives_are_those_of_its_value():
    x, event, time = map(torch.tensor, uneven(40))
    outcome = Outcome(
        event, time, case_weights=x[:, 2].abs(), entry=time * x[:, 0].clamp_min(0) / 2
    )
    design = Design(TensorRows(x), "abcd", centre=True)
    limits = torch.tensor([[-1.0, -1], [1, 1]]).double()
    model = LocationScale(
        torch.linspace(-0.3, 0.8, 5).double(), x[0, :3] / 3, BENT, torch.tensor([0, 2]), limits
    )
    found = likelihood(model, design, outcome, curvature=True)
    for k, step in enumerate(1e-6 * torch.eye(12).double()):
        up, down = (
            likelihood(model.moved_to(model.vector + s), design, outcome, curvature=False)
            for s in (step, -step)
        )
        close(found.gradient[k], (up.value - down.value) / 2e-6, 1e-6)
        close(found.information[k], (down.gradient - up.gradient) / 2e-6, 1e-6)


@settings(max_examples=12)
@given(
    st.floats(-3, 1.5),
    st.floats(-2, 3),
    st.sampled_from([0.1, 0.5, 0.8]),
    st.sampled_from([None, 6.0]),
    st.booleans(),
)
def test_a_censored_row_is_its_integral(log_time, prediction, tau, horizon, late):
    grid = np.linspace(-45, 30, 300_001)
    values, mass = 0.3 + 0.8 * grid, -np.gradient(BENT.at(torch.tensor(grid)).numpy(), grid)
    residual = np.minimum(values, np.log(horizon or np.inf)) - prediction
    terms = [abs(tau - (residual < 0)) * residual**k for k in range(3)] + [np.ones_like(grid)]
    sums = integrate.cumulative_trapezoid(mass * terms, grid, initial=0)
    before, entered = (
        np.array([np.interp(at, values, s) for s in sums]) for at in (log_time, log_time - 1)
    )
    expected = (sums[:, -1] - before) / (sums[3, -1] - before[3])
    expected = entered + (1 - entered[3]) * expected if late else expected
    one = torch.ones(1, dtype=torch.float64)
    outcome = Outcome(
        one < 0, one * np.exp(log_time), entry=one * np.exp(log_time - 1) if late else None
    )
    found = ExpectedLoss(TailTable(BENT), outcome, 0.3 * one, 0.8 * one, horizon).at(
        one * prediction, tau
    )
    close(torch.cat(found), expected[:3], 3e-4)


@pytest.mark.parametrize("lam", [0, 3.0])
def test_the_fit_is_optimal_for_rows_completed_by_brute_force(lam):
    x, event, time = uneven(150)
    full = tse.fit_linear(x, event, time, tau=0.8, **MODEL)
    fit = tse.fit_linear(x, event, time, tau=0.8, **MODEL | {"lam": lam})
    draws = full.predict_quantile(x, (np.arange(4_000) + 0.5) / 4_000, given=time).numpy()
    residual = (
        np.log(np.where(event[:, None], time[:, None], draws))
        - fit.predict_log_time(x).numpy()[:, None]
    )
    sd = x.std(0, ddof=1)
    pull = 2 * (abs(0.8 - (residual < 0)) * residual).mean(1) @ ((x - x.mean(0)) / sd)
    strength, coef = lam / (fit.pilot.numpy() * sd) ** 2, fit.coef.numpy()
    close(pull[coef != 0], (strength * np.sign(coef))[coef != 0], 0.01)
    assert (abs(pull) < strength)[coef == 0].all()
    assert (coef == 0).any() == (lam > 0)


@pytest.mark.parametrize("lam", [0, 2.0, "bic", "aic"])
def test_without_censoring_it_is_ordinary_expectile_regression(lam):
    data = simulated(censoring_rate=0)
    fit, plain = (tse.fit_linear(*data, tau=0.2, lam=lam, censoring=c) for c in ("model", "ipcw"))
    same_fit(fit, plain)
    close(fit.stderr, plain.stderr, with_nan=True)


@pytest.mark.slow
def test_the_sandwich_agrees_with_the_jackknife():
    options = MODEL | {"tau": [0.2, 0.8], "spread": 0}
    fit = tse.fit_linear(*uneven(100), **options)
    left_out = tse.fit_linear(*uneven(100), **options, stderr="jackknife", n_resamples=100)
    close(fit.stderr / left_out.stderr, 1, 0.08)
    close(fit.compare_levels().stderr / left_out.compare_levels().stderr, 1, 0.12)


def test_it_finds_how_an_effect_differs_between_levels_under_short_follow_up():
    fit = tse.fit_linear(*uneven(6_000, end=4), tau=[0.2, 0.8], **MODEL)
    grid = np.linspace(-1, 1, 1_001)
    gap = 2 * 0.5492 * 0.7 * np.polyfit(grid, np.exp(0.5 * grid), 1)[0]  # the normal's expectile
    table = fit.compare_levels()
    close(table.difference, [gap, 0, 0, 0], 0.04)
    assert table.p_value[0] < 1e-6
    assert "depends on x0, x1, x2, x3 (so that levels" in str(fit)
    assert "depends on x0 (chosen" in str(tse.fit_linear(*uneven(6_000, end=4), **MODEL))
    assert "of the event times are expected to lie beyond follow-up" in str(fit)


@pytest.mark.parametrize("lam", ["bic", "aic", "cv"])
def test_an_unselected_feature_changes_no_prediction(lam):
    x, event, time = uneven(300)
    fit = tse.fit_linear(x, event, time, censoring="model", lam=lam, cv_folds=2, stderr=None)
    assert fit.coef[:3].all()
    assert lam == "cv" or fit.coef[3] == 0
    moved = x + 5 * (fit.coef == 0).numpy()
    close(fit.predict_survival(moved, [1, 3]), fit.predict_survival(x, [1, 3]), 0)
    assert fit.predict_interval(x, level=0.999).isfinite().all()


def test_the_ridge_is_on_the_summed_loss_and_spares_what_is_kept():
    x, event, time = (part.numpy() for part in simulated(60, 4, censoring_rate=0))
    z = (x - x.mean(0)) / x.std(0, ddof=1)
    expected = np.linalg.solve(z.T @ z / 2 + np.diag([0, 9, 9, 9]), z.T @ np.log(time) / 2)
    close(
        tse.fit_linear(x, event, time, ridge=9, keep=0, **MODEL).coef * x.std(0, ddof=1), expected
    )


def test_an_automatic_ridge_shrinks_noise_and_lets_a_wide_cohort_fit():
    x, event, time = uneven(120)
    noise = np.random.default_rng(1).normal(size=(120, 100))
    plain, shrunk = (
        tse.fit_linear(noise[:, :10], event, time, ridge=r, **MODEL) for r in (0, "auto")
    )
    assert shrunk.coef.norm() < 0.5 * plain.coef.norm()
    wide = tse.fit_linear(np.c_[x, noise], event, time, **MODEL)
    assert wide.converged and wide.coef.isfinite().all()
    assert "a ridge shrinks them all" in " ".join(wide.notes)


@settings(max_examples=10)
@given(st.integers(0, 999), st.sampled_from([0.03, 0.5, 0.97]), st.booleans())
def test_row_order_and_units_change_nothing(seed, tau, ties):
    x, event, time = uneven(80, seed)
    time, order = np.ceil(time) if ties else time, np.random.default_rng(seed).permutation(80)
    fit = tse.fit_linear(x, event, time, tau=tau, **MODEL)
    other = tse.fit_linear(12 * x[order] + 1e4, event[order], 365 * time[order], tau=tau, **MODEL)
    assert fit.converged
    close(12 * other.coef, fit.coef, 1e-6)
    close(12 * other.stderr, fit.stderr, 1e-5)


def test_a_form_chosen_on_a_sample_is_fitted_to_all_rows_in_memory_or_from_disk(
    tmp_path, monkeypatch
):
    x, event, time = uneven(3_000)
    whole = tse.fit_linear(x, event, time, tau=0.3, **MODEL)
    monkeypatch.setattr(_model, "parametric_sample_size", lambda width: 1_000)
    fit = tse.fit_linear(x, event, time, tau=0.3, **MODEL)
    same_fit(fit, whole, 2e-3)
    frame = pd.DataFrame(x).add_prefix("x").assign(time=time, event=event)
    frame.to_parquet(tmp_path / "a.parquet", row_group_size=700)
    streamed = train(
        tse.LinearAFT(tau=0.3, **MODEL), tse.SurvivalDataModule(tmp_path / "a.parquet", stream=True)
    )
    same_fit(streamed, fit)
    close(streamed.stderr, fit.stderr, 1e-7)


def test_a_row_censored_at_zero_adds_nothing():
    x, event, time = uneven(200)
    fit = tse.fit_linear(
        np.r_[x, x[:1]], np.r_[event, False], np.r_[time, 0], tau=0.3, spread=None, **MODEL
    )
    same_fit(fit, tse.fit_linear(x, event, time, tau=0.3, spread=None, **MODEL), 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"censoring": "ipcw", "ridge": 1.0}, "ridge needs censoring='model'"),
        ({"censoring": "impute", "spread": [0]}, "spread needs"),
        ({"censoring": "ipcw", "treatment": "x1"}, "treatment needs"),
        ({"censoring": "ipcw", "entry": np.zeros(400)}, "does not support entry"),
        ({"censoring": "impute", "case_weights": np.ones(400)}, "does not support case_weights"),
        ({"strata": np.arange(400) % 2}, "censoring='model' does not use"),
        ({"spread": "x9"}, "not in the model"),
        ({"keep": [7]}, "position 7"),
        ({"entry": np.full(400, 3.0)}, "entry must come before time"),
        ({"horizon": 1e-3}, "before the horizon"),
        ({"formula": "x0"}, "data frame"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        tse.fit_linear(*uneven(), **MODEL | options)


def test_proximal_steps_refuse_it():
    with pytest.raises(ValueError, match="does not support censoring='model'"):
        tse.LinearAFT(solver="proximal", censoring="model")


@pytest.mark.parametrize("events", [0, 1])
def test_a_level_that_a_large_cohorts_sample_missed_gets_the_exact_fit(events, monkeypatch):
    monkeypatch.setattr(_model, "parametric_sample_size", lambda width: 2_000)
    x, event, time = uneven(60_000, spread=0)
    x[:, 3] = 0
    x[[*np.flatnonzero(~event)[:5], *np.flatnonzero(event)[:events]], 3] = 1
    fit = tse.fit_linear(x, event, time, spread=None, **MODEL)
    monkeypatch.setattr(_posterior, "_LARGE", np.inf)
    exact = tse.fit_linear(x, event, time, spread=None, **MODEL)
    close(fit.stderr[:3] / exact.stderr[:3], 1, 1e-2)
    rare = x[x[:, 3] == 1]
    close(fit.predict_median(rare).log(), exact.predict_median(rare).log(), 0.02)


def rounding_from_the_first_row(monkeypatch):
    monkeypatch.setattr(_likelihood, "_COSTLY", 0)
    chosen, choose = [], _fit.product_dtype
    monkeypatch.setattr(_fit, "product_dtype", lambda *a: chosen.append(choose(*a)) or chosen[-1])
    return chosen


@pytest.mark.slow
def test_products_in_float32_change_no_digit_that_matters(monkeypatch):
    x, event, time = simulated(51_000, 6)
    design = {"cluster": torch.arange(51_000) // 3, "case_weights": x[:, 5].abs() + 0.1}
    for options in ({"tau": [0.2, 0.5], "lam": 0}, {"lam": "bic", **design}):
        exact = tse.fit_linear(x + 50, event, time, censoring="model", **options)
        with monkeypatch.context() as patched:
            chosen = rounding_from_the_first_row(patched)
            rounded = tse.fit_linear(x + 50, event, time, censoring="model", **options)
        assert set(chosen) == {torch.float32}
        close(((rounded.coef - exact.coef) / exact.stderr).nan_to_num(), 0, 0.005)
        close((rounded.stderr / exact.stderr).nan_to_num(1), 1, 1e-4)


def test_float32_is_not_used_where_it_would_lose_digits(monkeypatch):
    x, event, time = simulated(41_000, 4)
    chosen, options = rounding_from_the_first_row(monkeypatch), MODEL | {"stderr": None}
    tse.fit_linear(torch.cat([x, x[:, :1] + 1e-3 * x[:, 1:2] ** 2], 1), event, time, **options)
    with torch.autocast("cpu"):
        tse.fit_linear(x, event, time, **options)
    assert set(chosen) == {torch.float64}
