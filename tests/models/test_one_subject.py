"""Limits for a subject's survival, and rows that are unlike the fitted ones."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch

import torchsurv_expectile as tse
from benchmarks.validation import cohort
from tests.support import close, network
from torchsurv_expectile.cli import main

ROWS = cohort(np.random.default_rng(0), 400).assign(site=np.tile(["a", "b"], 200))
FIT = tse.analyze(ROWS)


def log_hazard(survival):
    return survival.log().neg().log()


@pytest.mark.slow
@pytest.mark.parametrize("given", [None, 1.0])
def test_the_limits_are_as_wide_as_the_jackknifes(given):
    rows, times = ROWS.assign(group=np.arange(400) // 10), [2.0, 4.0]
    options = {"features": ["arm", "z"], "spread": "z"}
    fit = tse.analyze(rows, cluster="group", **options)
    limits = log_hazard(fit.predict_survival_limits(rows[:4], times, given=given))
    close(limits.mean(2), log_hazard(fit.predict_survival(rows[:4], times, given=given)), 1e-8)
    fits = [tse.analyze(rows[rows.group != k], stderr=None, **options) for k in range(40)]
    left_out = torch.stack([one.predict_survival(rows[:4], times, given=given) for one in fits])
    stderr = log_hazard(left_out).std(0, correction=0) * 39**0.5
    close((limits[..., 0] - limits[..., 1]) / 3.92 / stderr, 1, 0.2)


def test_limits_at_the_start_with_gaps_and_without_a_model():
    limits = FIT.predict_survival_limits(ROWS[:2].assign(z=[0, np.nan]), [0.5, 2], given=1)
    assert (limits[0, 0] == 1).all() and limits[1].isnan().all()
    with pytest.raises(ValueError, match="censoring='model'"):
        tse.analyze(ROWS, censoring="ipcw").predict_survival_limits(ROWS, [1])


def test_a_feature_far_outside_the_fitted_range_gets_a_note():
    for fit in (FIT, network(tse.SurvivalDataModule(ROWS))):
        with pytest.warns(tse.FitWarning, match="outside the range.*z 2"):
            fit.predict_time(ROWS[:3].assign(z=[0, 50, -50]))
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            fit.predict_time(ROWS)


def test_an_unseen_level_stops_the_table_or_empties_its_row(tmp_path, monkeypatch):
    rows = ROWS[:3].assign(site=["a", "new", "b"])
    with pytest.raises(ValueError, match="'new'.*unseen"):
        FIT.predict_time(rows)
    with pytest.warns(tse.FitWarning, match="left empty.*site 1"):
        found = FIT.predict_survival(rows, [2], unseen="empty")
    assert found[1].isnan().all()
    close(found[::2], FIT.predict_survival(rows[::2], [2]))

    monkeypatch.chdir(tmp_path)
    FIT.save("fit")
    rows.to_csv("rows.csv", index=False)
    options = "--times 2 --confidence 0.9 --unseen empty --output out.csv"
    main(["predict", "--fitted", "fit", "--data.path", "rows.csv", *options.split()])
    table = pd.read_csv("out.csv").filter(like="survival")
    assert table.iloc[1].isna().all()
    close(table.iloc[::2, 1:], FIT.predict_survival_limits(rows[::2], [2], level=0.9)[:, 0], 1e-5)


def test_a_fit_predicts_the_table_that_it_was_fitted_on():
    """One level is only in a row that is dropped, and a logarithm has no value in another."""
    rows = ROWS.assign(dose=np.exp(ROWS.z))
    rows.loc[0, ["site", "time"]] = "rare", np.nan
    rows.loc[1, ["dose", "time"]] = 0, np.nan
    found = tse.analyze(rows, formula="site + log(dose)").predict_time(rows)
    assert found[:2].isnan().all() and found[2:].isfinite().all()
