"""Covariates that others determine, and ratios that no interval goes with."""

import re

import numpy as np
import pytest

import torchsurv_expectile as tse
from benchmarks.small_cohorts import plain
from tests.support import close, trial
from torchsurv_expectile.results.analysis._coefficients import quoted

ROWS = trial(300).assign(
    male=lambda rows: 1 * (rows.sex == "m"), both=lambda rows: 2 * rows.age - rows.male + 1
)
ONCE = ["sex", "age", "arm"]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"censoring": "ipcw", "tau": [0.2, 0.5]},
        {"censoring": "impute", "n_resamples": 4},
        {"stderr": "jackknife", "n_resamples": 4},
    ],
    ids=str,
)
def test_later_columns_that_earlier_ones_determine_are_left_out(options):
    fit = tse.analyze(ROWS, features=[*ONCE, "male", "both"], **options)
    once, table = tse.analyze(ROWS, features=ONCE, **options), fit.summary()
    is_left_out = table.term.isin(["male", "both"])
    assert (table.estimate[is_left_out] == 0).all() and table.refit[is_left_out].isna().all()
    columns = ["estimate", "stderr", "p_value"]
    close(table[~is_left_out][columns], once.summary()[columns], 1e-3)
    assert "collinear: male, both" in str(fit)


@pytest.mark.parametrize("censoring", ["model", "ipcw"])
@pytest.mark.parametrize("terms", [{"features": ["age", "twice"]}, {"formula": "age + twice"}])
def test_after_a_selection_the_first_copy_has_the_whole_ratio(censoring, terms):
    table = tse.analyze(
        ROWS.assign(twice=2 * ROWS.age), lam="bic", censoring=censoring, **terms
    ).summary()
    once = tse.analyze(ROWS, features="age", censoring=censoring).summary()
    close(table.full_estimate[1], once.refit[1], 1e-3)
    assert table.selective_upper[1] < 0 and table.estimate[2] == 0


def test_a_kept_copy_stays():
    fit = tse.analyze(ROWS, features=[*ONCE, "male"], keep="male")
    assert fit.coef[0] == 0 and fit.coef[3] != 0


@pytest.mark.parametrize("options", [{"p": 50}, {"p": 5, "stderr": None}], ids=str)
def test_without_a_full_fit_a_ratio_is_that_of_the_estimate(options):
    cohort = plain(np.random.default_rng(0), False, 80, effect=1.0, **options)
    fit = tse.analyze(cohort.table, lam="bic", **cohort.options)
    rows = np.array(re.findall(r"^x\d+ +(\S+) +(\S+)$", str(fit), re.M), float)
    assert len(rows) >= 2
    np.testing.assert_allclose(rows[:, 1], np.exp(rows[:, 0]), rtol=0.03)
    plotted, _ = quoted(fit._result).selected(fit._result)
    close(np.nan_to_num(plotted[0]), fit.coef)
