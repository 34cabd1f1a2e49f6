"""The plots of coefficients: their rows, their steps, and the terms that were not selected."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import torchsurv_expectile as tse
from tests.support import PBC, clinic, close
from torchsurv_expectile import report
from torchsurv_expectile.report._forest import plot_report_forest

DEATH = {"event": "status", "event_values": [2]}
TRIAL = pd.read_csv(PBC).dropna(subset="trt")


def axes():
    return Figure().subplots()


def from_the_top(ax):
    heights = [ax.transData.transform((1, place))[1] for place in ax.get_yticks()]
    return [ax.get_yticklabels()[k].get_text() for k in np.argsort(heights)[::-1]]


@pytest.fixture(scope="module")
def crossed():
    return tse.analyze(TRIAL, **DEATH, formula="albumin + C(stage) + ns(bili, df=3) + age * sex")


def test_rows_follow_the_formula_with_references_and_marked_interactions(crossed):
    ax = report.plot_forest(crossed, ax=axes())
    assert from_the_top(ax) == [
        "albumin (per 0.42)",
        "stage=1 (reference)",
        "stage=2",
        "stage=3",
        "stage=4",
        "age (per 10.6) †",
        "sex=f (reference)",
        "sex=m †",
        "age:sex=m (per 10.6)",
    ]
    assert "† part of an interaction" in ax.get_xlabel()
    close(ax.lines[2].get_xydata(), [[1, 1], [1, 6]])

    terms = ["albumin", "stage=2", "stage=3", "stage=4", "age", "sex=m", "age:sex=m"]
    steps = np.array([TRIAL.albumin.std(), 1, 1, 1, TRIAL.age.std(), 1, TRIAL.age.std()])
    summary = crossed.summary().set_index("term").loc[terms]
    intervals = np.array(ax.collections[0].get_segments())
    close(intervals[:, 0, 1], [0, 2, 3, 4, 5, 7, 8])
    close(np.log(intervals[:, :, 0]), summary[["lower", "upper"]] * steps[:, None])
    close(np.log(ax.lines[1].get_xdata()), summary.refit * steps)


def test_the_reports_forest_pairs_the_fit_within_follow_up_with_the_extrapolated_one(crossed):
    ax = plot_report_forest(crossed, ax=axes())
    labels = [text.get_text() for text in ax.get_legend().get_texts()]
    assert labels == ["up to time 3670 (quote this)", "extrapolated beyond follow-up"]
    formula = "albumin + C(stage) + ns(bili, df=3) + age * sex"
    within = tse.analyze(TRIAL, **DEATH, formula=formula, horizon=3670, censoring="model")
    terms = ["albumin", "stage=2", "stage=3", "stage=4", "age", "sex=m", "age:sex=m"]
    for line, fit in zip(ax.lines[1:3], (within, crossed), strict=True):
        refit = fit.summary().set_index("term").refit[terms]
        close(np.log(line.get_xdata()), refit * [1, 1, 1, 1, 10, 1, 10], 1e-5)


def test_of_many_terms_the_30_largest_stay_in_order():
    draws = np.random.default_rng(0)
    x = draws.normal(size=(600, 40))
    is_small = np.arange(40) % 4 == 1
    coef = np.where(is_small, 0.01, draws.uniform(0.2, 0.5, 40))
    time = np.exp(x @ coef + 0.1 * draws.normal(size=600))
    fit = tse.fit_linear(x, np.ones(600, dtype=bool), time, lam=0)
    names = [label.split()[0] for label in from_the_top(report.plot_forest(fit, ax=axes()))]
    assert names == [f"x{j}" for j in np.flatnonzero(~is_small)]


def test_an_unselected_level_is_named_with_the_reference():
    frame = clinic(400)
    fit = tse.fit_linear(frame[["count", "größe"]], frame.event, frame.time, lam="bic")
    assert from_the_top(report.plot_forest(fit, ax=axes())) == [
        "größe=groß and 1 unselected (reference)",
        "größe=klein",
    ]


def test_a_term_has_no_point_at_a_level_that_did_not_select_it():
    formula = "age + sex + C(stage) + log(bili) + albumin + protime + edema + ascites + hepato"
    fit = tse.analyze(TRIAL, **DEATH, formula=formula, lam="bic", tau=[0.8, 0.2, 0.5])
    rows = fit.summary().query("term == 'protime'").sort_values("tau")
    refit = rows.full_estimate.where(rows.estimate != 0).to_numpy()
    assert np.isnan(refit).tolist() == [False, False, True]

    drawn = report.plot_levels(fit, terms=["protime"], ax=axes()).lines[1].get_ydata()
    close(drawn, refit * TRIAL.protime.std(), with_nan=True)
