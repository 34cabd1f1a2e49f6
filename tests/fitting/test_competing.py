"""Competing risks: against R, against numerical integration, and on every route."""

import pickle

import numpy as np
import pandas as pd
import pytest
import torch

import torchsurv_expectile as tse
from benchmarks.outcomes import competing_cohort, true_incidence
from tests.support import MODEL, OUTCOMES, close, network, same_fit, train
from torchsurv_expectile._errors import cautions
from torchsurv_expectile.censoring._nonparametric import AalenJohansen
from torchsurv_expectile.censoring._outcome import Outcome
from torchsurv_expectile.report._html import render

R_ROWS = pd.DataFrame(OUTCOMES["cohort"])
ROWS, TIMES = R_ROWS[["age", "arm", "time", "cause"]], OUTCOMES["times"]
CAUSES = {"event": "cause", "event_values": 1, "competing_values": 2}
FIT = tse.analyze(ROWS, **CAUSES, treatment="arm")


def test_with_no_other_features_the_adjusted_incidence_is_cumincs():
    fit = tse.analyze(ROWS, features="arm", **CAUSES)
    found = pd.concat(one.adjusted_incidence(ROWS, "arm", TIMES) for one in (fit, fit.competing))
    expected = {name: np.ravel(values) for name, values in OUTCOMES["incidence"].items()}
    close(found.incidence, expected["estimate"], 1e-9)
    close(found.stderr / np.sqrt(expected["variance"]), 1, 0.03)
    free = fit.adjusted_survival(ROWS, "arm", TIMES).survival
    close(free + found.incidence[:6].to_numpy() + found.incidence[6:].to_numpy(), 1)
    lived = fit.adjusted_restricted_mean(ROWS, "arm", TIMES[1]).restricted_mean.to_numpy()
    close(lived + found.time_lost[found.time == TIMES[1]].to_numpy().reshape(2, 2).sum(0), TIMES[1])


def test_the_observed_curves_and_their_errors_are_cumincs():
    arm = ROWS[ROWS.arm == 1]
    outcome = Outcome.checked(arm.cause == 1, arm.time, competing=arm.cause == 2)
    estimate, times = AalenJohansen(outcome), torch.tensor(TIMES, dtype=torch.float64)
    close(1 - estimate.free.at(times), OUTCOMES["incidence"]["estimate"][1])
    variance = estimate.influence(times).square().sum(0).numpy()
    close(np.sqrt(variance / OUTCOMES["incidence"]["variance"][1]), 1, 0.03)


def test_each_cause_is_fitted_with_the_other_as_censoring():
    for code, fit in ((1, FIT), (2, FIT.competing)):
        alone = tse.analyze(ROWS, event="cause", event_values=code, treatment="arm")
        same_fit(fit, alone)
        close(fit.stderr, alone.stderr)
        assert any("competing_values" in note for note in cautions(alone.notes))
    same_fit(FIT.competing.competing, FIT)
    assert not any("competing_values" in note for note in FIT.notes)
    assert "Cause-specific, for cause = 2" in str(FIT) and "how many will have it" in str(FIT)


@pytest.mark.parametrize("given", [None, 1.5])
def test_an_incidence_is_the_integral_of_its_hazard_and_the_parts_add_to_one(given):
    x, grid = ROWS[:20], np.linspace(given or 0, 9, 9_001)
    own, other = (
        tse.analyze(ROWS, event="cause", event_values=code, treatment="arm").predict_survival(
            x, grid, given=given
        )
        for code in (1, 2)
    )
    expected = (-own.diff() * (other[:, 1:] + other[:, :-1]) / 2).cumsum(1)[:, 999::2_000]
    times = grid[1_000::2_000]
    found, competitor = (
        fit.predict_incidence(x, times, given=given) for fit in (FIT, FIT.competing)
    )
    close(found, expected, 5e-5)
    close(found + competitor + FIT.predict_survival(x, times, given=given), 1)
    close(FIT.predict_incidence(x, times[2], given=given)[:, 0], found[:, 2], 2e-5)
    area = (given or 0) + torch.trapezoid(own * other, torch.tensor(grid))
    close(FIT.predict_restricted_mean(x, 9, given=given), area, 1e-5)
    median = FIT.predict_median(x, given=given)
    close(FIT.predict_survival(x, median, given=given).diag(), 0.5)


@pytest.mark.slow
def test_every_route_gives_one_fit_and_it_is_stored_whole(cli, blank_plots):
    rows = ROWS.assign(count=1 + ROWS.index % 2, family=ROWS.index // 2)
    design = {"case_weights": "count", "cluster": "family", "formula": "arm * age"}
    options = {"tau": [0.3, 0.7], "lam": "aic"}
    expected = tse.analyze(rows, **CAUSES, **design, **options)
    rows.to_csv("a.csv", index=False)
    cli(
        "fit --data.path a.csv --data.event cause --data.event_values 1 --data.competing_values 2 "
        "--data.case_weights count --data.cluster family --data.formula arm*age --output fit "
        "--model.censoring model --model.tau [0.3,0.7] --model.lam aic"
    )
    direct = tse.fit_linear(
        rows,
        rows.cause == 1,
        rows.time,
        competing=rows.cause == 2,
        censoring="model",
        **design,
        **options,
    )
    expected.competing.save("competitor")
    for fit in (
        tse.load("fit"),
        direct,
        pickle.loads(pickle.dumps(expected)),
        tse.load("competitor").competing,
    ):
        same_fit(fit, expected)
        same_fit(fit.competing, expected.competing)
        close(fit.predict_incidence(rows, TIMES), expected.predict_incidence(rows, TIMES))
    assert str(tse.load("competitor")) == str(expected.competing)

    cli("predict --fitted fit --data.path a.csv --times [5] --incidence --output out.csv")
    out = pd.read_csv("out.csv")
    close(out.incidence_5, expected.predict_incidence(rows, 5)[:, 0])
    close(out.competing_incidence_5, expected.competing.predict_incidence(rows, 5)[:, 0])
    assert "brier_score" in cli("test --fitted fit --data.path a.csv").out


def test_the_report_shows_both_causes_against_aalen_johansen():
    page = render(FIT)
    assert "Aalen-Johansen curves" in page and "The same for the other cause" in page
    assert "Kaplan-Meier" not in page and "adjusted chance of cause = 1" in page
    axes = tse.report.plot_risk_groups(FIT.competing)
    assert axes.get_ylabel() == "Incidence of cause = 2" and axes.lines[0].get_ydata()[0] == 0


def test_the_correction_mends_wrong_models_under_confounding_and_late_entry():
    rows = competing_cohort(np.random.default_rng(0), 20_000, is_wrong=True)
    truth = true_incidence(is_wrong=True)
    late = rows.assign(entry=np.random.default_rng(1).uniform(-1, 1, len(rows)).clip(0))
    for table, entry in ((rows, None), (late[late.time > late.entry], "entry")):
        fit = tse.analyze(table, **CAUSES, entry=entry, stderr=None)
        found = fit.adjusted_incidence(table, "arm", 3.0)
        assert (abs(found.incidence - truth) < 3 * found.stderr).all() and found.stderr.max() < 0.01


def test_subgroups_cross_validation_and_importance_are_for_the_own_cause():
    table = FIT.adjusted_incidence(ROWS, "arm", [5, 99], by=ROWS.age > 0)
    assert table.interaction_p_value.notna().sum() == 2 and "time_lost_difference" in table
    assert table.incidence.isna().equals(table.beyond_follow_up) and table.incidence.isna().any()
    scores = tse.analyze(ROWS, **CAUSES, cross_validate=True).performance
    assert scores["integrated_brier_score"] < scores["integrated_brier_score_without_features"]
    importance = FIT.importance(ROWS, repeats=2)
    times = np.linspace(*importance.attrs["times"], 20)
    brier = tse.metrics.cause_brier_score(
        FIT.predict_incidence(ROWS, times), ROWS.cause, ROWS.time, times
    )
    close(importance.attrs["brier_score"], brier.mean())


@pytest.mark.slow
def test_a_network_takes_the_competing_head(tmp_path):
    rows = competing_cohort(np.random.default_rng(0), 1_500, is_wrong=False)
    data = tse.SurvivalDataModule(rows, **CAUSES, batch_size=200)
    fit = network(data, 15, censoring="model", cuts=4, lr=0.02, n_seeds=2)
    assert isinstance(fit.network.head, tse.CompetingRisksHead) and len(fit.check_fit())
    linear = tse.analyze(rows, **CAUSES)
    fit.save(tmp_path / "fit")
    for own, expected in ((fit, linear), (fit.competing, linear.competing)):
        gaps = own.predict_incidence(rows, [1, 3]) - expected.predict_incidence(rows, [1, 3])
        assert gaps.abs().mean() < 0.04
    for back in (tse.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        close(
            back.competing.predict_incidence(rows, 2), fit.competing.predict_incidence(rows, 2), 0
        )
    assert "Aalen-Johansen" in render(fit)


X, EVENT, OTHER = ROWS[["age"]].to_numpy(), ROWS.cause == 1, ROWS.cause == 2


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tse.fit_linear(X, EVENT, ROWS.time, competing=OTHER), "competing events"),
        (lambda: tse.fit_linear(X, EVENT, ROWS.time, competing=EVENT, **MODEL), "both"),
        (lambda: tse.fit_linear(X, EVENT, ROWS.time, competing=0 * OTHER, **MODEL), "No row has"),
        (lambda: tse.analyze(ROWS, **CAUSES, resolution=1), "cannot be combined with competing"),
        (lambda: tse.analyze(ROWS, event="cause", competing_values=[1, 2]), "other values"),
        (lambda: tse.analyze(ROWS, event="cause", competing_values=7), "never holds"),
        (lambda: FIT.adjusted_incidence(ROWS[["age", "arm"]], "arm", 5), "Give event and time"),
        (lambda: FIT.adjusted_survival(ROWS, "arm", 5, event=EVENT, time=ROWS.time), "competing"),
        (lambda: FIT.adjusted_survival(ROWS, "arm", 5, corrected=False), "corrected=False"),
        (lambda: FIT.as_module([1.0]), "competing"),
        (
            lambda: train(tse.NeuralAFT(), tse.SurvivalDataModule(ROWS, **CAUSES)),
            "competing events",
        ),
    ],
)
def test_what_is_not_supported_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_the_plots_quick_incidence_is_the_exact_one():
    curves, times = (
        FIT._result.predict(torch.tensor(ROWS[FIT.terms].to_numpy())).curves,
        torch.arange(41.0).double() / 4,
    )
    close(curves.free_on_grid(times), curves.free_of_event(times), 1e-3)


def test_a_stray_code_among_the_censored_rows_is_noted():
    fit = tse.analyze(ROWS.assign(cause=ROWS.cause.mask(ROWS.index == 0, 3)), **CAUSES)
    assert any("'3' (1)" in note for note in fit.notes) and not cautions(fit.notes)
    with pytest.raises(ValueError, match="holds no value"):
        tse.analyze(ROWS.assign(cause=np.nan), **CAUSES)
