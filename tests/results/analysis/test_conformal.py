"""Conformal lower bounds."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchsurv_expectile as tse
from tests.support import MODEL, clinic, close, network, weights_by_definition


def cohort(n, seed, dropout=8.0):
    """x, event, time and the true time. No linear model is right for it."""
    draws = np.random.default_rng(seed)
    x = draws.normal(size=(n, 3))
    true = np.exp(x[:, 0] + np.sin(2 * x[:, 1]) + np.exp(0.5 * x[:, 2]) * draws.normal(size=n) / 2)
    left = np.minimum(draws.exponential(size=n) * np.where(x[:, 0] > 0, dropout, 8), 6)
    return x, true <= left, np.minimum(true, left), true


TRAINING, ROWS, NEW = cohort(300, 0)[:3], cohort(500, 1)[:3], cohort(5_000, 2)
FIT = tse.fit_linear(*TRAINING, **MODEL)
FITS = {
    "model": lambda: FIT,
    "weights": lambda: tse.fit_linear(*TRAINING, lam=0),
    "horizon": lambda: tse.fit_linear(*TRAINING, horizon="auto"),
    "imputation": lambda: tse.fit_linear(*TRAINING, censoring="impute", lam=0, stderr=None),
    "competing": lambda: tse.fit_linear(
        TRAINING[0], TRAINING[1] & ODD, TRAINING[2], competing=TRAINING[1] & ~ODD, **MODEL
    ),
    "network": lambda: network(tse.SurvivalDataModule.from_tensors(*TRAINING)),
    "cuts": lambda: network(
        tse.SurvivalDataModule.from_tensors(*TRAINING), censoring="model", cuts=3
    ),
}
ODD = np.arange(300) % 2 == 1


@pytest.mark.parametrize("name", FITS)
def test_bounds_hold_for_any_fit_and_are_stored(name, tmp_path):
    fit, held = FITS[name](), []
    for seed in range(10, 22):
        x, event, time, _ = cohort(500, seed)
        is_other = event & (np.arange(500) % 2 == 0) & (name == "competing")
        others = {"competing": is_other} if name == "competing" else {}
        bounded = fit.conformalize(x, event & ~is_other, time, **others)
        bounds = bounded.predict_lower_bound(NEW[0])
        held.append((bounds.numpy() <= NEW[3]).mean())
    assert 0.885 < np.mean(held) < 0.92
    bounded.save(tmp_path / "fit")
    close(tse.load(tmp_path / "fit").predict_lower_bound(NEW[0]), bounds, 1e-6)
    with pytest.raises(ValueError, match="has been conformalized"):
        fit.predict_lower_bound(NEW[0])


@given(st.integers(0, 99), st.floats(0.6, 0.95), st.booleans())
def test_a_bound_is_the_highest_that_the_weighted_share_allows(seed, level, is_censored):
    x, event, time, true = cohort(80, 100 + seed)
    if not is_censored:
        event, time = event | True, true
    bounded = FIT.conformalize(x, event, time)
    bounds = bounded.predict_lower_bound(x, level=level).numpy()
    weights, cap = weights_by_definition(event, time), bounded._result.record.conformal["cap"]

    def missed(bounds):
        return (1 + weights @ (time < np.minimum(bounds, cap))) / 81

    assert missed(bounds) <= 1 - level + 1e-9 < missed(bounds * (1 + 1e-6))


def test_counts_stand_for_repeated_rows():
    counts = 1 + np.arange(500) % 3
    repeated = FIT.conformalize(*(np.repeat(part, counts, axis=0) for part in ROWS))
    counted = FIT.conformalize(*ROWS, case_weights=counts)
    close(counted.predict_lower_bound(NEW[0]), repeated.predict_lower_bound(NEW[0]))


def test_dependent_censoring_is_cautioned_and_strata_allow_for_it():
    x, event, time, _ = cohort(1_000, 3, dropout=1.0)
    with pytest.warns(tse.FitWarning, match="censoring depends on 'x0'"):
        cautioned = FIT.conformalize(x, event, time)
    assert "calibration rows" in str(cautioned)
    for sound in (FIT.conformalize(x, event, time, strata=x[:, 0] > 0), FIT.conformalize(*ROWS)):
        assert sound.notes == FIT.notes


def test_with_few_events_everyone_gets_the_end_of_follow_up():
    x, event, time = ROWS
    bounded = FIT.conformalize(x, event & (time < 0.05), time.clip(max=0.05))
    with pytest.warns(tse.FitWarning, match="everyone's lower bound"):
        close(bounded.predict_lower_bound(x), 0.05)


def test_what_cannot_hold_is_refused():
    with pytest.raises(ValueError, match="rows that the model was fitted on"):
        FIT.conformalize(*(part[::-1].copy() for part in TRAINING))
    with pytest.raises(ValueError, match="delayed entry"):
        FIT.conformalize(*ROWS, entry=ROWS[2] / 2)
    with pytest.raises(ValueError, match="needs more calibration rows"):
        FIT.conformalize(*(part[:30] for part in ROWS)).predict_lower_bound(ROWS[0], level=0.99)


def test_the_command_line_gives_pythons_bounds(cli, tmp_path, blank_plots):
    clinic(300).to_csv("a.csv", index=False)
    new = clinic(200, seed=1).assign(site=np.arange(200) % 2)
    new.loc[3, "age"] = None
    new.to_csv("b.csv", index=False)
    cli("fit --data.path a.csv --data.id id --data.val_fraction 0.4 --output fit")
    assert "conformalize" in cli("predict --fitted fit --data.path b.csv --lower_bound 0.9", 2).err
    assert "fitted on" in cli("conformalize --fitted fit --data.path a.csv", 2).err
    assert "120 rows" in cli("conformalize --fitted fit --output held").out
    assert "199 rows" in cli("conformalize --fitted fit --data.path b.csv --data.strata site").out
    cli("predict --fitted fit-conformal --data.path b.csv --lower_bound 0.9 --output out.csv")
    expected = tse.load("fit").conformalize(new, strata="site").predict_lower_bound(new)
    found = pd.read_csv("out.csv")["lower_bound_0.9"]
    assert list(found.index[found.isna()]) == [3]
    close(found.dropna(), expected[~expected.isnan()], 1e-6)
    assert "earlier fit" in cli("conformalize --fitted fit --output fit", 2).err
    before = {path.name for path in (tmp_path / "fit").iterdir()}
    cli("conformalize --fitted fit --output fit --overwrite")
    assert {path.name for path in (tmp_path / "fit").iterdir()} == before


def test_fitted_rows_among_new_ones_are_cautioned():
    mixed = [np.concatenate([old[1:], new[:30]]) for old, new in zip(TRAINING, ROWS, strict=True)]
    for name in ("model", "network"):
        with pytest.warns(tse.FitWarning, match="fitted rows seem to be among"):
            FITS[name]().conformalize(*mixed)


def centres(n, seed, count):
    """Every second centre is sicker, and loses its subjects sooner. No covariate tells."""
    draws = np.random.default_rng(seed)
    centre, x = np.arange(n) % count, draws.normal(size=n)
    true = np.exp(0.3 * x - 1.2 * (centre % 2) + 0.6 * draws.normal(size=n))
    left = draws.exponential(np.where(centre % 2, 0.25, 20))
    columns = {"x": x, "centre": centre, "event": true <= left, "time": np.minimum(true, left)}
    return pd.DataFrame(columns), true


@pytest.mark.parametrize("count", [2, 60])
def test_the_fits_strata_are_used_without_being_named(count, cli):
    fit = tse.analyze(centres(600, 0, count)[0], features="x", strata="centre", censoring="ipcw")
    new, true = centres(6_000, 1, count)
    bounds = [
        fit.conformalize(centres(900, k, count)[0]).predict_lower_bound(new) for k in (2, 3, 4)
    ]
    assert 0.885 < np.mean([bound.numpy() <= true for bound in bounds]) < 0.925

    rows = centres(900, 2, count)[0]
    fit.save("fit"), rows.to_csv("rows.csv", index=False)
    cli("conformalize --fitted fit --data.path rows.csv --output bounded")
    close(tse.load("bounded").predict_lower_bound(new), bounds[0], 1e-6)
    with pytest.warns(tse.FitWarning, match="The fit had strata"):
        fit.conformalize(rows.drop(columns="centre"))


def test_copies_in_a_cluster_count_as_one_subject():
    x, _, time, _ = cohort(20, 5)
    alone = FIT.conformalize(x, np.ones(20), time)
    rows = np.arange(20).repeat(10)
    copied = FIT.conformalize(x[rows], np.ones(200), time[rows], cluster=rows)
    close(copied.predict_lower_bound(x, level=0.8), alone.predict_lower_bound(x, level=0.8))
    with pytest.raises(ValueError, match="with clusters more of those.*at most 0.9523"):
        copied.predict_lower_bound(x, level=0.99)


def test_bounds_are_for_the_times_before_min_time_raised_them(cli):
    def table(x, event, time, _=None):
        return pd.DataFrame(x).add_prefix("x").assign(event=event, time=time)

    fit, rows = tse.analyze(table(*TRAINING), min_time=0.4), table(*cohort(2_000, 1))
    bounds = fit.conformalize(rows).predict_lower_bound(NEW[0])
    assert (NEW[3] < 0.4).mean() > 0.17 and 0.885 < (bounds.numpy() <= NEW[3]).mean() < 0.92
    fit.save("fit"), rows.to_csv("rows.csv", index=False)
    assert "raised" not in cli("conformalize --fitted fit --data.path rows.csv --output b").err
    close(tse.load("b").predict_lower_bound(NEW[0]), bounds, 1e-6)
    with pytest.raises(ValueError, match="fitted on"):
        fit.conformalize(table(*TRAINING))
    floored = fit.conformalize(rows.assign(time=rows.time.where(rows.time > 0.4, 0)))
    with pytest.raises(ValueError, match="cannot hold.*an event at 0"):
        floored.predict_lower_bound(NEW[0])
