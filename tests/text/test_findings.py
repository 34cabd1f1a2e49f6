"""The sentences and tables that a fit is told in."""

import re

import numpy as np
import pandas as pd
import pytest

import torchsurv_expectile as tse
from tests.support import clinic, close, trial
from torchsurv_expectile.text._findings import findings
from torchsurv_expectile.text._treatment import baseline_table

ROWS = trial(600)


def opening(rows, **options):
    return findings(tse.analyze(rows, **options)._result)[0]


def test_the_opening_has_the_direction_the_size_and_the_unit():
    rows = ROWS.rename(columns={"time": "os_years"})
    options = {"time": "os_years", "treatment": "arm", "treatment_horizon": 5}
    row = tse.analyze(rows, **options).adjusted_restricted_mean(rows, "arm", 5).iloc[1]
    size = f"{row.difference:.2f} years (95% interval {row.difference_lower:.2f} to"
    text = opening(rows, **options)
    assert text.startswith("Survival was longer with drug than with control.")
    assert f"a gain of {size}" in text
    text = opening(rows, reference={"arm": "drug"}, **options)
    assert text.startswith("Survival was shorter with control") and f"a loss of {size}" in text


def test_no_clear_effect_is_told_by_what_the_data_still_allow():
    text = opening(ROWS, treatment="sex")
    assert "did not clearly differ between sex m and sex f" in text and "from a loss of" in text


def test_crossing_curves_are_told_first():
    draws, arm = np.random.default_rng(0), np.resize(["new", "chemo"], 1_000)
    time = draws.weibull(np.where(arm == "new", 0.7, 2.5))
    rows = pd.DataFrame({"arm": arm, "time": time.clip(max=3), "event": time < 3})
    text = opening(rows, treatment="arm")
    assert text.startswith("Survival was worse with new than with chemo at first, and better later")
    close(float(re.search(r"cross near time ([\d.]+),", text)[1]), 1, 0.15)


def test_with_more_arms_the_opening_has_a_verdict_on_each():
    text = opening(clinic(200), id="id", treatment="größe")
    assert "longer with klein than with groß" in text and "between mittel and groß" in text


def test_a_horizon_beyond_follow_up_stands_beside_one_within_it():
    fit = tse.analyze(ROWS, treatment="arm", treatment_horizon=20)
    assert "up to 6, adjusted for the other covariates (quote this)" in str(fit)
    assert "up to 20, adjusted for the other covariates (extrapolated)" in str(fit)
    assert "up to time 6 " in findings(fit._result)[0]


def test_the_default_horizon_lies_within_follow_up():
    for rows in (trial(40, end=99), trial(200, end=1.236)):
        treatment = tse.analyze(rows, treatment="arm")._result.record.treatment
        assert not any(treatment["means"]["beyond_follow_up"])


def test_the_baseline_table_describes_each_arm():
    rows = trial(301, confounding=1)
    header, age, _, male = baseline_table(tse.analyze(rows, treatment="arm")._result)[0].rows
    control, drug = (part for _, part in rows.groupby("arm"))
    assert header[2] == f"arm=drug (n = {len(drug)})"
    low, middle, high = np.quantile(drug.age, [0.25, 0.5, 0.75], method="inverted_cdf")
    assert age[2] == f"{middle:.3g} ({low:.3g} to {high:.3g})"
    pooled = np.sqrt((drug.age.var(ddof=0) + control.age.var(ddof=0)) / 2)
    assert age[3] == f"{(drug.age.mean() - control.age.mean()) / pooled:.2f}"
    assert male[1] == f"{(control.sex == 'm').sum()} ({(control.sex == 'm').mean():.0%})"


@pytest.mark.parametrize(("lam", "is_shown"), [(0, False), ("bic", True)])
def test_the_full_fit_is_printed_only_after_a_selection(lam, is_shown):
    fit = tse.analyze(ROWS, lam=lam)
    assert bool(re.search("estimate +full fit", str(fit))) == is_shown
    assert "refit" in fit.summary()


def test_what_could_not_be_tested_is_not_called_absent():
    rows = ROWS.assign(event=ROWS.event & (ROWS.arm == "control"))
    assert "log-rank test has p < 0.001" in opening(rows, treatment="arm")
    is_male = ROWS.index % 5 == 0  # so few that the fit does not rest on the tail
    rows = ROWS.assign(sex=np.where(is_male, "m", "f"), event=(ROWS.arm == "control") | ~is_male)
    text = " ".join(findings(tse.analyze(rows, formula="arm * sex")._result))
    assert re.search("too few to test .*sex", text) and "No other covariate" not in text
