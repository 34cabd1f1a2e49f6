"""Cohorts on which a plain fit would mislead. Each gets the right answer, or a note."""

import numpy as np
import pandas as pd
import pytest

import torchsurv_expectile as tse
from tests.support import MODEL, close, network, uneven
from torchsurv_expectile.linear import _ipcw_sandwich


def notes(fit):
    return " ".join(fit.notes)


def trial(n=600, seed=0):
    draws = np.random.default_rng(seed)
    return draws, pd.DataFrame({"arm": np.arange(n) % 2, "age": draws.normal(size=n)})


def observed(true, censoring):
    return true <= censoring, np.minimum(true, censoring)


def test_weights_that_reverse_a_sign_say_so():
    draws, x = trial()
    cured = (x.arm == 1) & (draws.random(600) < 0.7)
    outcome = observed(np.where(cured, 1e3, np.exp(draws.normal(2 - x.arm, 0.5))), 40)
    weighted = tse.fit_linear(x, *outcome)
    assert weighted.coef[0] < 0 < tse.fit_linear(x, *outcome, **MODEL).coef[0]
    assert "reverse the sign of arm; C is 0." in notes(weighted)
    assert "concordance C = 0." in str(weighted)


def test_unequal_dropout_is_named_until_strata_allow_for_it():
    draws, x = trial(2_000)
    true = draws.uniform(0.1, 3, 2_000)
    outcome = observed(true, draws.exponential(np.where(x.arm, 3, 8)))
    assert "Censoring depends on 'arm', " in notes(tse.fit_linear(x, *outcome, lam=0))
    assert "strata" in notes(tse.fit_linear(x, *outcome, lam=0))
    assert not tse.fit_linear(x, *outcome, lam=0, strata=x.arm).notes
    assert not tse.fit_linear(x, *observed(true, draws.exponential(5, 2_000)), lam=0).notes


@pytest.mark.parametrize("reference", ["control", "vaccine"])
def test_a_level_without_events_is_named_on_every_route(reference):
    draws, x = trial(120)
    event, time = observed(np.where(x.arm, 1e9, draws.exponential(200, 120)), 500)
    frame = x.assign(arm=np.where(x.arm, "vaccine", "control"), event=event, time=time)
    options = {"reference": {"arm": reference}}
    fits = [tse.analyze(frame, censoring=c, stderr=None, **options) for c in ("ipcw", "impute")]
    fits += [
        network(tse.SurvivalDataModule(frame, val_fraction=0, **options), 1),
        tse.analyze(frame, **options),
    ]
    assert all("no events in arm=vaccine (60 rows)" in notes(fit) for fit in fits)
    curves = fits[-1].predict_survival(frame, [300])[:, 0].numpy()
    close([curves[::2].mean(), curves[1::2].mean()], [(time[::2] > 300).mean(), 1], 0.05)
    assert fits[-1].stderr[0].isnan()


@pytest.mark.parametrize("censoring", ["ipcw", "model"])
@pytest.mark.parametrize("coding", ["text", "reference", "flag"])
def test_a_rare_level_has_its_interval_withheld(coding, censoring):
    x, event, time = uneven(150)
    rare = np.isin(np.arange(150), np.flatnonzero(event)[:2])
    site = {
        "text": np.where(rare, "z", "m"),
        "reference": np.where(rare, "a", "m"),
        "flag": 1 + rare,
    }[coding]
    fit = tse.fit_linear(
        pd.DataFrame({"age": x[:, 0], "site": site}), event, time, lam=0, censoring=censoring
    )
    assert fit.stderr.isnan().tolist() == [False, True]
    assert "(2 events) are withheld" in notes(fit)


@pytest.mark.parametrize("censoring", ["impute", "model"])
def test_censoring_at_one_time_selects_almost_no_noise(censoring):
    """On this cohort, an intercept that followed the noise once kept three of the eight."""
    draws = np.random.default_rng(1)
    x, outcome = draws.normal(size=(1_000, 8)), observed(draws.exponential(size=1_000), 0.4)
    assert tse.fit_linear(x, *outcome, censoring=censoring, stderr=None).coef.count_nonzero() <= 1


@pytest.mark.parametrize("route", ["ipcw", "impute", "model", "network"])
def test_a_horizon_gives_useful_curves_within_it_and_none_beyond(route):
    draws, x = trial(1_500)
    event, time = observed(np.exp(draws.normal(1 + 1.2 * x.arm)), draws.exponential(30, 1_500))
    if route == "network":
        fit = network(tse.SurvivalDataModule.from_tensors(x.to_numpy(), event, time), 8, horizon=3)
    else:
        fit = tse.fit_linear(
            x.to_numpy(), event, time, lam=0, censoring=route, horizon=3, stderr=None
        )
    with pytest.warns(tse.FitWarning, match="horizon of 3"):
        curves = fit.predict_survival(x.to_numpy(), [2, 3.5]).numpy()
    close([curves[::2, 0].mean(), curves[1::2, 0].mean()], [0.62, 0.934], 0.04)
    assert np.isnan(curves[:, 1]).all()
    assert not (fit.predict_median(x.to_numpy()) > 3).any()
    assert "min(T, 3)" in str(fit) and "is observed" not in str(fit)


def test_own_weights_are_called_so_and_point_to_case_weights():
    x, event, time = uneven()
    fit = tse.fit_linear(x, event, time, weights=np.full(400, 2.0))
    assert "your own weights" in str(fit) and "IPCW" not in str(fit)
    assert "case_weights" in notes(fit)
    assert "case_weights" not in notes(
        tse.fit_linear(x, event, time, weights=tse.ipcw_weights(event, time))
    )


def test_a_shape_that_depends_on_a_feature_is_caught_and_a_right_model_is_not():
    draws, x = trial(2_000)
    for errors, wrong in (
        (draws.normal(size=2_000), False),
        ((2 * x.arm - 1) * (draws.exponential(size=2_000) - 1), True),
    ):
        fit = tse.fit_linear(
            x, *observed(np.exp(x.age / 2 + errors), draws.uniform(0, 4, 2_000)), **MODEL
        )
        assert ("disagree within groups of 'arm'" in notes(fit)) == wrong
        assert (fit.check_fit().p_value.min() < 1e-6) == wrong


@pytest.mark.parametrize("censoring", ["model", "aipcw"])
def test_a_misfit_advises_only_what_the_method_takes(censoring):
    draws, x = trial(2_000)
    time = np.exp(x.age / 2 + (2 * x.arm - 1) * (draws.exponential(size=2_000) - 1))
    outcome = observed(time, draws.uniform(0, 4, 2_000))
    fit = tse.fit_linear(x, *outcome, censoring=censoring, lam=0, horizon=2.0)
    (caution,) = (note for note in fit.notes if note.code == "misfit")
    assert ("spread" in caution) == (censoring == "model")


@pytest.mark.parametrize("options", [{"lam": 0, "ridge": "auto"}, {"lam": "paper"}])
def test_a_chosen_penalty_ignores_the_scale_of_sampling_weights(options):
    weights = np.random.default_rng(0).uniform(0.5, 2, 400)
    one, other = (
        tse.fit_linear(*uneven(), case_weights=k * weights, **MODEL | options) for k in (1, 1e-3)
    )
    close(one.coef, other.coef, 1e-7)


def test_levels_compared_under_a_horizon_carry_a_warning():
    fit = tse.fit_linear(*uneven(), tau=[0.2, 0.8], horizon=3, **MODEL)
    with pytest.warns(tse.FitWarning, match="shrinks every effect"):
        fit.compare_levels()
    assert "nearer to 1 at high levels, because of the horizon" in " ".join(str(fit).split())


def test_what_a_cell_without_events_touches_has_no_interval():
    draws, x = trial(200)
    x["stage"] = draws.choice([*"abc"], 200)
    x["event"], x["time"] = observed(draws.exponential(size=200), 2)
    x.loc[(x.stage == "a") & (x.arm == 0), "event"] = False
    fit = tse.analyze(x, formula="age + arm * stage", treatment="arm")
    assert "no events in the cell of arm:stage with every reference" in notes(fit)
    assert fit.stderr.isnan().tolist() == [False] + 5 * [True]
    assert fit.adjusted_restricted_mean(x, "arm", 1, corrected=False).p_value.isna().all()
    assert fit.adjusted_restricted_mean(x, "arm", 1).stderr.notna().all()  # each arm has events
    with pytest.raises(ValueError, match="list of the covariate's values"):
        fit.adjusted_survival(x, "arm", [1], values=1)


def test_too_few_clusters_give_no_interval():
    fit = tse.fit_linear(*uneven(), cluster=np.arange(400) % 2, **MODEL)
    assert fit.stderr.isnan().all() and "only 2 clusters" in notes(fit)


def test_a_row_of_weight_zero_does_not_lengthen_follow_up():
    x, event, time = uneven(end=2)
    late = np.r_[1e7, time[1:]]
    fits = [
        tse.fit_linear(x, event, t, case_weights=np.arange(400) > 0, **MODEL) for t in (time, late)
    ]
    assert len({fit._result.record.facts["Tail"] for fit in fits}) == 1


def test_residuals_use_the_fits_entry_column():
    x, event, time = uneven()
    frame = pd.DataFrame(
        {"a": x[:, 0], "event": event, "time": time, "start": time * abs(x[:, 0]) / 2}
    )
    fit = tse.analyze(frame, entry="start")
    close(fit.residuals(frame, event, time), fit.residuals(frame, event, time, entry=frame.start))
    with pytest.warns(tse.FitWarning, match="which x lacks"):
        fit.residuals(frame[["a"]], event, time)


def test_degenerate_fits_are_refused_or_noted():
    x, event, time = uneven()
    with pytest.raises(ValueError, match="Every event is at time 5"):
        tse.fit_linear(x, event, np.full(400, 5.0), **MODEL)
    assert "always has an intercept" in notes(
        tse.fit_linear(x, event, time, fit_intercept=False, **MODEL)
    )
    with pytest.raises(ValueError, match="name it in keep"):
        tse.fit_linear(x, event, time, censoring="model", lam=1e9).adjusted_survival(x, "x1", [1])
    assert not tse.fit_linear(x, event, time, horizon=1e-3).coef.any()


@pytest.mark.parametrize("design", ["plain", "cluster", "case_weights", "strata"])
def test_the_errors_of_a_large_cohort_are_the_exact_ones_to_four_digits(design, monkeypatch):
    x, event, time = uneven(_ipcw_sandwich.MOST_UNBINNED_ROWS + 1)
    place = np.arange(len(x))
    given = {"cluster": place // 5, "case_weights": 0.5 + place % 3, "strata": x[:, 1]}
    options = {"tau": 0.3, "lam": 0, "horizon": 5.0}
    options |= {name: values for name, values in given.items() if name == design}
    found = tse.fit_linear(x, event, time, **options).stderr
    monkeypatch.setattr(_ipcw_sandwich, "MOST_UNBINNED_ROWS", len(x) + 1)
    assert 0 < (found / tse.fit_linear(x, event, time, **options).stderr - 1).abs().max() < 5e-5
