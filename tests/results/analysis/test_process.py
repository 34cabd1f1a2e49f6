"""Effects across levels: the bands, the two tests, the tail, and how they are told."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import torchsurv_expectile as tse
from benchmarks.process import DESIGNS, TAIL_DESIGNS, drawn
from tests.support import PBC, close
from torchsurv_expectile._errors import cautions
from torchsurv_expectile.linear.augmented._time_ratio import Subjects, _Model, shrinkage
from torchsurv_expectile.report._html import render
from torchsurv_expectile.results.analysis._simultaneous import Largest
from torchsurv_expectile.text._findings import findings

LEVELS = [0.05, 0.25, 0.5, 0.75]
AUGMENTED = {"censoring": "aipcw", "target": "time", "horizon": 1.6, "tau": LEVELS}


def rows_of(design, seed=0, **changes):
    return drawn(DESIGNS[design]._replace(**changes), seed)


@cache
def fitted(design):
    return tse.analyze(rows_of(design, rows=4_000), **AUGMENTED)


def codes(fit):
    return [note.code for note in fit.notes]


def words(text):
    return " ".join(str(text).split())


@given(st.integers(2, 9), st.floats(0, 0.98), st.sampled_from([0.2, 0.01, 1e-6]))
def test_the_largest_of_equally_correlated_normals_by_quadrature(count, rho, alpha):
    shared, limit = np.linspace(-9, 9, 4_001), stats.norm.isf(alpha / 2)
    each = stats.norm(rho**0.5 * shared, (1 - rho) ** 0.5)
    passes = 1 - (1 - each.sf(limit) - each.cdf(-limit)) ** count
    expected = np.trapezoid(passes * stats.norm.pdf(shared), shared)
    covariance = rho + (1 - rho) * np.eye(count)
    assert Largest(covariance[:, None, :, None]).p_value(alpha) == pytest.approx(expected, rel=0.04)


def test_the_largest_of_several_chi_squares_by_simulation():
    draws = np.random.default_rng(0)
    root = draws.normal(size=(6, 6)) + 2 * np.tile(np.eye(2), (3, 3))
    covariance = (root.T @ root).reshape(3, 2, 3, 2)
    vectors = (draws.normal(size=(200_000, 6)) @ root).reshape(-1, 3, 2)
    inverses = np.linalg.inv(np.einsum("aiaj->aij", covariance))
    largest = np.einsum("nai,aij,naj->na", vectors, inverses, vectors).max(1)
    close(Largest(covariance).p_value(0.02), (largest > stats.chi2.isf(0.02, 2)).mean(), 0.002)


def test_a_band_and_the_test_of_any_level_follow_the_largest_standardised_estimate():
    fit = fitted("no effect, normal")
    rows = fit.summary().query("term == 'z'")
    places = [k for k, name in enumerate(fit.covariance().index) if name[-1] == "z"]
    covariance = fit.covariance().to_numpy()[np.ix_(places, places)]
    draws = np.random.default_rng(0).multivariate_normal(np.zeros(4), covariance, 200_000)
    largest = abs(draws / rows.stderr.to_numpy()).max(1)
    close((rows.band_upper - rows.refit) / rows.stderr, np.quantile(largest, 0.95), 0.02)
    close(rows.band_lower + rows.band_upper, 2 * rows.refit)
    expected = (largest > abs(rows.refit / rows.stderr).max()).mean()
    close(fit.test_levels().p_any_level[0], expected, 0.02)
    assert list(fit.test_levels()) == ["term", "p_any_level", "p_time_ratio"]


def followed(n=300):
    """Subjects whose log times, in units of the horizon, are seen up to 0 or to a dropout."""
    draws = np.random.default_rng(1)
    z = np.c_[draws.integers(0, 2, n), draws.normal(size=n), np.ones(n)]
    true = z @ [0.4, 0.3, -0.8] + 0.6 * draws.normal(size=n)
    end = draws.uniform(-1, 2, n).clip(max=0)
    return Subjects(z, true < end, np.minimum(true, end), np.ones(n))


@pytest.mark.parametrize("target", ["log_time", "time"])
def test_the_reference_is_the_fit_to_every_row_with_every_residual(target):
    z, b = followed().z, np.array([0.4, 0.3])
    errors = 0.5 * stats.norm.ppf((np.arange(300) * 131 % 300 + 0.5) / 300) - 0.8
    subjects = Subjects(z, np.ones(300, bool), z[:, :2] @ b + errors, np.ones(300))
    y = (z[:, :2] @ b)[:, None] + errors
    link = np.exp if target == "time" else np.asarray

    def score(coef):
        residual = link(y.clip(max=0)) - link(z @ coef)[:, None]
        return (abs(0.2 - (residual < 0)) * residual).mean(1) @ z

    expected = optimize.fsolve(score, [0, 0, -1])
    close(_Model(subjects, b, target).fitted(0.2, np.zeros(3)).coef, expected, 0.004)


def test_a_rows_influence_on_the_reference_is_what_more_weight_does():
    subjects, coef = followed(), np.array([[0.35, 0.26, -1.3], [0.25, 0.2, -0.8]])
    central = np.zeros((300, 2))
    found = shrinkage(subjects, [0.1, 0.5], coef, 1, central, "time")
    direction = np.sign(found.influences[0, :, 0])
    up, down = (
        shrinkage(subjects._replace(weight=1 + step), [0.1, 0.5], coef, 1, central, "time").values
        for step in (0.05 * direction, -0.05 * direction)
    )
    expected = direction @ found.influences[0, :, 0]
    assert (up - down)[0, 0] / 0.1 == pytest.approx(expected, rel=0.1)


def test_the_reference_has_a_steady_slope_where_the_largest_residual_is_an_event():
    subjects = followed()
    subjects.event[0], subjects.log_time[0], subjects.z[0] = True, -0.01, [0, -4, 1]
    slopes = [
        _Model(subjects, np.array([0.4, b]), "time").fitted(0.5, np.zeros(3)).by_b
        for b in np.linspace(0.28, 0.32, 12)
    ]
    assert np.ptp(slopes, axis=0).max() < 0.1 and np.max(slopes) < 1


@pytest.mark.slow
def test_the_time_ratio_test_has_its_size_with_two_humps_and_dropout():
    design = "ratio, two humps and dropout"
    p = np.array(
        [
            tse.analyze(rows_of(design, seed, rows=400), **AUGMENTED).test_levels().p_time_ratio
            for seed in range(50)
        ]
    )
    assert (p < 0.05).mean() <= 0.1 and 0.3 < (p < 0.5).mean() < 0.65


@pytest.mark.parametrize(
    ("design", "told"),
    [
        ("early harm", "The harm of z = 1 comes early"),
        ("late benefit", "The benefit of z = 1 comes late"),
        ("ratio, normal", "no clear sign that an effect acts early or late"),
    ],
)
def test_an_effect_is_told_as_early_or_late(design, told):
    fit = fitted(design)
    assert told in words(fit) and told in findings(fit._result)[-1]
    assert (fit.test_levels().p_time_ratio[0] < 0.01) == (design != "ratio, normal")


def test_a_pure_time_ratio_has_unequal_slopes_under_a_horizon():
    with pytest.warns(tse.FitWarning, match="test_levels allows for it"):
        assert (fitted("ratio, normal").compare_levels().p_value < 0.01).all()


def test_without_a_horizon_two_levels_are_tested_for_equal_slopes():
    fit = tse.analyze(drawn(TAIL_DESIGNS["ratio, long follow-up"], 0), tau=[0.2, 0.5])
    close(fit.test_levels().p_time_ratio, fit.compare_levels().p_value)
    assert not cautions(fit.notes)


def test_an_augmented_level_does_not_depend_on_the_others():
    alone = tse.analyze(rows_of("early harm", rows=4_000), **AUGMENTED | {"tau": 0.25})
    close(alone.coef, fitted("early harm").coef[1], 1e-7)
    with pytest.raises(ValueError, match="takes several"):
        alone.test_levels()
    with pytest.raises(ValueError, match="several levels"):
        tse.report.plot_process(alone)


def test_after_a_selection_the_tests_are_the_full_fits():
    rows = rows_of("early harm").assign(noise=np.random.default_rng(0).normal(size=1_000))
    sparse, full = (tse.analyze(rows, lam=lam, **AUGMENTED) for lam in ("bic", 0))
    tests, columns = sparse.test_levels(), ["p_any_level", "p_time_ratio"]
    close(tests[columns], full.test_levels()[columns], 0.01)  # its allowance is a little larger
    assert (tests.q_time_ratio >= tests.p_time_ratio).all() and "noise" not in sparse.selected
    u = sparse.summary().query("term == 'u'")
    close(u.band_lower + u.band_upper, 2 * u.full_estimate)
    assert (u.band_upper > u.selective_upper).all()


def test_counts_copied_imputations_and_a_stored_fit_give_the_same_tests(tmp_path):
    rows = rows_of("late benefit", rows=400).assign(n=np.resize([1, 2], 400))
    copies = rows.loc[rows.index.repeat(rows.n)].drop(columns="n")
    fit = tse.analyze(copies, **AUGMENTED)
    fit.save(tmp_path / "fit")
    stack = pd.concat(copies.assign(m=number) for number in (1, 2))
    expected = np.log(fit.test_levels().iloc[:, 1:])
    for other in (tse.analyze(rows, case_weights="n", **AUGMENTED), tse.load(tmp_path / "fit")):
        close(np.log(other.test_levels().iloc[:, 1:]), expected, 0.02)
    # Barnard and Rubin's rule takes two degrees of freedom, which shows far out in the tail.
    pooled = np.log(tse.analyze(stack, imputation="m", **AUGMENTED).test_levels().iloc[:, 1:])
    close(pooled / expected, 0.99, 0.01)
    written = pd.read_csv(tmp_path / "fit/coefficients.csv").query("term == 'z'")
    close(written.p_time_ratio, fit.test_levels().p_time_ratio[0])
    assert written.band_lower.notna().all()


@pytest.mark.parametrize("censoring", ["ipcw", "model"])
def test_every_route_with_a_horizon_has_the_augmented_test(censoring):
    rows, options = rows_of("early harm"), {"horizon": 1.6, "tau": LEVELS}
    found, expected = (
        tse.analyze(rows, censoring=way, **options).test_levels() for way in (censoring, "aipcw")
    )
    close(np.log(found.p_time_ratio), np.log(expected.p_time_ratio), 1e-3)


def test_a_fit_without_the_test_says_why():
    fit = tse.analyze(rows_of("early harm").assign(a=0.01), entry="a", horizon=1.6, tau=LEVELS)
    with pytest.warns(tse.FitWarning, match="no test of a pure time ratio"):
        tests = fit.test_levels()
    assert tests.p_time_ratio.isna().all() and tests.p_any_level.notna().all()


def test_a_levels_share_beyond_follow_up_is_that_of_the_uncensored_times():
    draws = np.random.default_rng(0)
    x = draws.normal(size=(4_000, 1))
    true = np.exp(0.3 * x[:, 0] + 0.4 * draws.logistic(size=4_000))
    fit = tse.fit_linear(x, true < 2, true.clip(max=2), censoring="model", lam=0, tau=LEVELS)
    weight = abs(np.array(LEVELS) - (true[:, None] < fit.predict_time(x).numpy()))
    shares = fit.summary().groupby("tau").tail_share.first()
    close(shares, weight[true > 2].sum(0) / weight.sum(0), 0.015)


def test_a_level_on_the_tail_is_cautioned_drawn_as_such_and_kept_from_the_headline():
    rows = drawn(TAIL_DESIGNS["early harm"], 0, slope=0).drop(columns="u")
    fit = tse.analyze(rows, tau=[0.05, 0.5, 0.95])
    (caution,) = (note for note in cautions(fit.notes) if note.code == "level_rests_on_tail")
    assert re.search(r"0\.95 \([67]\d%\)", caution) and "censoring='aipcw'" in caution
    assert "0.95*" in str(fit) and "cannot tell whether an effect acts early" in words(fit)
    assert str(fit).index("within follow-up") < str(fit).index("at each level")
    (ax,) = tse.report.plot_process(fit).axes
    assert ax.collections[-1].get_facecolors()[-1].tolist() == [1, 1, 1, 1] and ax.patches
    assert "extrapolated" not in findings(fit._result)[0] and "up to" in findings(fit._result)[0]


def test_a_fit_says_when_more_levels_moved_its_centre():
    followed = drawn(TAIL_DESIGNS["ratio, long follow-up"], 0)
    assert "moved_by_levels" not in codes(tse.analyze(followed, tau=[0.5, 0.51]))
    rows = pd.read_csv(PBC)
    death = {"event": "status", "event_values": [2], "formula": "age + albumin + bili + edema"}
    alone, fit = (tse.analyze(rows, tau=tau, **death) for tau in (0.5, [0.5, 0.51]))
    move = abs((fit.coef[0] - alone.coef) / fit.stderr[0]).max()
    assert move > 0.5 and f"by up to {move:.1f} standard errors" in " ".join(fit.notes)


def test_a_panel_has_the_ratios_the_band_and_the_pure_time_ratio():
    fit = fitted("early harm")
    harmed, pure = tse.report.plot_process(fit).axes
    rows = fit.summary().query("term == 'z'")
    _, dashes, line = harmed.lines
    close(line.get_xydata(), np.c_[LEVELS, rows.time_ratio])
    band = np.log(harmed.collections[0].get_paths()[0].vertices[:, 1])
    close([band.min(), band.max()], [rows.band_lower.min(), rows.band_upper.max()], 1e-3)
    assert dashes.get_ydata()[0] > line.get_ydata()[0] + 0.1 and dashes.get_linestyle() == "--"
    close(dashes.get_ydata()[2], line.get_ydata()[2])
    close(pure.lines[1].get_ydata(), pure.lines[2].get_ydata(), 0.06)
    assert len(tse.report.plot_process(fit, terms=["u"]).axes) == 1


def test_eleven_levels_print_one_table():
    levels = np.linspace(0.05, 0.8, 11).round(3).tolist()
    text = str(tse.analyze(rows_of("early harm", rows=300), **AUGMENTED | {"tau": levels}))
    assert text.count("\nterm ") == 1 and text.count("\n  lower") == 2


def test_a_report_has_one_step_and_one_q_for_each_effect(blank_plots):
    rows = pd.read_csv(PBC).dropna(subset="trt")
    formula = "age + log(bili) + ns(albumin, df=3) + edema * sex + log(protime)"
    options = {"event": "status", "event_values": [2], "lam": "bic", "share_selection": True}
    fit = tse.analyze(rows, formula=formula, **options, **AUGMENTED | {"horizon": 2555})
    text = words(re.sub("<[^>]+>", " ", render(fit)))
    bili = fit.summary().query("tau == 0.5 and term == 'log(bili)'").iloc[0]
    ratio = f"{2**bili.full_estimate:.2f}"
    assert re.search(rf"higher bili \(time ratio {ratio}\d? per doubling", text)
    assert "log(bili) (per doubling)" in text and "edema †" in text
    assert re.search(r"albumin [\d.]+ against [\d.]+ ", text)
    assert not re.search(r"df=3\)\[1\] \S+ \S+ [\d.]+ \(", text)
    assert "not estimated" not in text
