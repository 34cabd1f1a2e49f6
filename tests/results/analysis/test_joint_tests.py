"""Tests of a whole factor, where one category is rare, the clusters are few, or there are gaps."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import torchsurv_expectile as tse
from benchmarks.small_cohorts import clustered_factor, factor
from tests.support import close
from torchsurv_expectile._intervals import JointDegrees


def sites(rare, seed=0, n=900, with_effect=True):
    return factor(np.random.default_rng(seed), with_effect, n, rare, count=6).table


def site_test(rows, **options):
    return tse.analyze(rows, **options).test_terms().set_index("term").loc["site"]


def test_with_even_units_it_is_hotellings_test():
    sample = np.random.default_rng(0).normal(0.4, 1, size=(12, 3))
    mean = sample.mean(0)
    squared = 12 * mean @ np.linalg.solve(np.cov(sample.T), mean)
    close(JointDegrees(whole=11).p_value(squared, 3), stats.f.sf(squared * 9 / 33, 3, 9), 1e-8)


@pytest.mark.parametrize("options", [{}, {"censoring": "ipcw", "horizon": 2.0}], ids=str)
@pytest.mark.parametrize("level", [0, 5])
@pytest.mark.parametrize("size", [3, 12])
def test_a_rare_category_leaves_the_evidence_of_the_others(size, level, options):
    rows = sites({level: size})
    found, without = site_test(rows, **options), site_test(rows[size:], **options)
    assert found.df == 4 + (size > 3)
    assert np.log(found.p_value) < 0.5 * np.log(without.p_value) < -3


def test_the_reference_does_not_matter():
    for size in (3, 12):
        rows = sites({0: size})
        found = [site_test(rows, reference={"site": level}).p_value for level in ("s0", "s2")]
        close(np.log(found[0]), np.log(found[1]), 1e-3)


def test_evidence_from_a_rare_category_alone_has_its_few_degrees_of_freedom():
    rows = sites({5: 6}, with_effect=False)
    rows.loc[:5, "time"], rows.loc[:5, "event"] = np.linspace(0.02, 0.04, 6), True
    fit = tse.analyze(rows)
    test = fit.test_terms().set_index("term").loc["site"]
    own = fit.summary().set_index("term").p_value["site=s5"]
    assert stats.chi2.sf(test.chi_square, 5) < 1e-9 < own / 3 < test.p_value


def test_a_rare_reference_still_withholds_the_intervals(tmp_path):
    tse.analyze(sites({0: 3}), formula="site * x0", tau=[0.2, 0.8]).save(tmp_path / "fit")
    fit = tse.load(tmp_path / "fit")
    assert fit.summary().query("term == 'site=s1'").stderr.isna().all()
    assert fit.covariance().loc[(0.2, "site=s1")].isna().all()
    assert fit.contrast({"site": "s1", "x0": 0}, {"site": "s0", "x0": 0}).stderr.isna().all()
    assert fit.test_features().p_value.notna().all()


@pytest.mark.parametrize("options", [{}, {"tau": [0.2, 0.8]}], ids=str)
def test_imputations_that_are_all_alike_have_one_fits_joint_test(options):
    rows = clustered_factor(np.random.default_rng(1), True, 8, 3).table
    stack = pd.concat([rows.assign(m=k) for k in range(1, 6)])
    options = options | {"cluster": "family"}
    pooled, one = tse.analyze(stack, imputation="m", **options), tse.analyze(rows, **options)
    tests, expected = pooled.test_terms(), one.test_terms()
    close(tests.p_value[tests.df > 1], expected.p_value[tests.df > 1], 1e-6)
    close(tests.p_value[tests.df == 1], pooled.summary().query("term == 'x0'").p_value, 1e-6)
    if "tau" in options:
        gaps = [fit.compare_levels().query("effect == 'site'") for fit in (pooled, one)]
        close(gaps[0].effect_p_value, gaps[1].effect_p_value, 1e-6)
