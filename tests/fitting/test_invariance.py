"""A fit depends on its subjects, and not on how they are arranged, measured or repeated."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsurv_expectile as tse
from tests.support import MODEL, clinic, close, same_fit, train, uneven
from torchsurv_expectile.censoring._outcome import Outcome
from torchsurv_expectile.design._rows import TensorRows
from torchsurv_expectile.design._sample import sample_of


def cohort(kind, n, seed=0):
    """Measurements; or only flags and whole months, so that most rows have twins."""
    x, event, time = uneven(n, seed, spread=0.15)
    if kind == "flags":
        x, time = np.c_[np.arange(n) % 2, np.arange(n) // 2 % 2, x[:, 0] > 0.3], np.ceil(time * 2)
    if kind == "rare events":
        event, time = event & (time < 0.5), np.minimum(time, 0.5)
    return x.astype(float), event, time


KINDS = st.sampled_from(["measurements", "flags", "rare events"])


@given(KINDS, st.integers(0, 99), st.integers(20, 900))
def test_a_sample_has_the_same_rows_in_any_order_and_unit(kind, seed, size):
    x, event, time = cohort(kind, 1_000, seed)
    draws = np.random.default_rng(seed)
    rows, columns = draws.permutation(1_000), draws.permutation(x.shape[1])
    changed = (x * draws.uniform(0.01, 100, x.shape[1]) + 32)[rows][:, columns]
    whole = np.c_[x, event, time]
    found = []
    for order, features, unit in ((np.arange(1_000), x, 1), (rows, changed, 365.25)):
        outcome = Outcome.checked(event[order], time[order] * unit)
        sample = sample_of(TensorRows(torch.tensor(features)), outcome, size)
        close(sample.x, features[sample.chosen])
        found.append(sorted(map(tuple, whole[order][sample.chosen])))
    assert len(found[0]) == size and found[0] == found[1]


@pytest.mark.parametrize("kind", ["measurements", "flags", "rare events"])
def test_a_sample_stands_for_its_cohort(kind):
    x, event, time = cohort(kind, 30_000)
    sample = sample_of(TensorRows(torch.tensor(x)), Outcome.checked(event, time), 2_000)
    drawn, whole = np.c_[sample.x, sample.outcome.event, sample.outcome.time], np.c_[x, event, time]
    means = np.average(drawn, 0, sample.outcome.row_weight)
    close((means - whole.mean(0)) / whole.std(0), 0, 3.5 / 2_000**0.5)


@pytest.mark.slow
# The sizes are those at which a warm start, a sample for the parametric model, and one for the
# weights begin.
@pytest.mark.parametrize(
    ("kind", "n", "options"),
    [
        ("measurements", 400, {"tau": [0.2, 0.8], "lam": "bic"}),
        ("measurements", 400, {"censoring": "impute", "stderr": None}),
        ("measurements", 9_000, {"tau": 0.3}),
        ("measurements", 25_000, {"censoring": "ipcw", "horizon": 3.0, "lam": "bic"}),
        ("measurements", 45_000, {"treatment": "x1", "treatment_horizon": 3.0}),
        ("flags", 45_000, {"ridge": "auto"}),
        ("rare events", 45_000, {"lam": "bic"}),
    ],
)
def test_a_fit_does_not_depend_on_any_order_or_unit(kind, n, options):
    x, event, time = cohort(kind, n)
    frame = pd.DataFrame(x).add_prefix("x").assign(event=event, time=time)
    other = frame.sort_values(["event", "x0", "time"]).iloc[:, ::-1]
    other = other.assign(time=other.time * 12, x0=other.x0 * 1_000 - 7)
    in_months = {name: 12 * options[name] for name in options if name.endswith("horizon")}
    one, two = tse.analyze(frame, **options), tse.analyze(other, **options | in_months)
    close(one.predict_log_time(frame), two.predict_log_time(other.sort_index()) - np.log(12), 1e-6)
    close(
        one.predict_survival(frame[:9], [2]), two.predict_survival(other.loc[range(9)], [24]), 1e-6
    )
    if one.stderr is not None:
        close(one.stderr[..., 1].nan_to_num(0), two.stderr[..., -2].nan_to_num(0), 1e-6)
    if "treatment" in options:
        first, second = (
            fit._result.record.treatment["means"]["difference"][1] for fit in (one, two)
        )
        close(first, second / 12, 1e-6)
    assert len(one.notes) == len(two.notes)


OPTIONS = [
    {},
    {"lam": "bic", "tau": [0.2, 0.8]},
    {"lam": "cv", "censoring": "ipcw"},
    {"lam": "aic", "censoring": "impute", "stderr": None},
    {"ridge": "auto", "formula": "bs(age, df=5) + scale(count) + größe"},
    {"treatment": "größe"},
]


@pytest.mark.slow
@settings(max_examples=12)
@given(st.sampled_from(OPTIONS), st.integers(2, 10), st.integers(0, 99), st.booleans())
def test_copies_declared_as_clusters_change_nothing(options, copies, seed, is_stacked):
    rows = clinic(100, seed)
    many = pd.concat([rows] * copies) if is_stacked else rows.loc[rows.index.repeat(copies)]
    found, expected = (tse.analyze(one, id="id", **options) for one in (many, rows))
    pd.testing.assert_frame_equal(found.summary(), expected.summary())
    assert [note for note in found.notes if "copies were dropped" not in note] == expected.notes


def test_copies_count_once_on_every_route_and_within_true_clusters():
    x, event, time = uneven(200)
    family = np.arange(200) // 4
    expected = tse.fit_linear(x, event, time, cluster=family, **MODEL)
    x, event, time, family = (np.concatenate([part] * 3) for part in (x, event, time, family))
    data = tse.SurvivalDataModule.from_tensors(x, event, time, cluster=family)
    for fit in (
        tse.fit_linear(x, event, time, cluster=family, **MODEL),
        tse.fit_linear(pd.DataFrame(x), event, time, cluster=family, **MODEL),
        train(tse.LinearAFT(**MODEL), data),
    ):
        same_fit(fit, expected)
        close(fit.stderr, expected.stderr)
        assert "200 used, 400 dropped" in str(fit)


def near_copies(seed):
    """Ten rows of each subject, which differ a little. Eight features are noise."""
    draws = np.random.default_rng(seed)
    x = draws.normal(size=(150, 9))
    true, end = np.exp(x[:, 0] + draws.normal(size=150)), draws.exponential(8, 150)
    subject = np.arange(1_500) // 10
    time = np.minimum(true, end)[subject] * np.exp(0.02 * draws.normal(size=1_500))
    return x[subject] + 0.05 * draws.normal(size=(1_500, 9)), (true < end)[subject], time, subject


@pytest.mark.slow
@pytest.mark.parametrize("censoring", ["model", "ipcw"])
def test_near_copies_are_no_evidence_for_a_term_a_spread_or_dependent_censoring(censoring):
    false = {True: 0, False: 0}
    for seed in range(8):
        *columns, subject = near_copies(seed)
        for is_declared in false:
            cluster = subject if is_declared else None
            fit = tse.fit_linear(*columns, censoring=censoring, cluster=cluster)
            false[is_declared] += int(fit.coef[1:].count_nonzero())
            false[is_declared] += ("chosen from" in str(fit)) + ("Censoring depends" in str(fit))
            assert fit.coef[0] > 0
    assert false[True] <= 6 and false[False] >= 20


def test_near_copies_are_shrunk_as_the_subjects_are():
    x, event, time, subject = near_copies(0)
    fits = [
        tse.fit_linear(x[rows], event[rows], time[rows], cluster=cluster, ridge="auto", **MODEL)
        for rows, cluster in (
            (slice(None), subject),
            (slice(0, None, 10), None),
            (slice(None), None),
        )
    ]
    declared, alone, undeclared = (float(fit.coef[0]) for fit in fits)
    assert abs(declared - alone) < abs(undeclared - alone) / 2
