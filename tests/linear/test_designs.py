"""Case weights, clusters and delayed entry."""

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsurv_expectile as tse
from tests.support import DESIGNS, MODEL, close, same_fit, tied_outcomes, uneven
from torchsurv_expectile._tensors import generator
from torchsurv_expectile.censoring._kaplan_meier import kaplan_meier
from torchsurv_expectile.censoring._outcome import Outcome
from torchsurv_expectile.curves._survival import Curves
from torchsurv_expectile.design._splits import bootstrap_sample, folds, held_out
from torchsurv_expectile.metrics._curves import brier
from torchsurv_expectile.metrics._ranking import auc, count_pairs
from torchsurv_expectile.results.analysis._observed import panel

COHORT = pd.DataFrame(DESIGNS["cohort"])
PLAIN = Outcome.checked(COHORT.event, COHORT.time)
DESIGN = Outcome.checked(
    COHORT.event, COHORT.time, case_weights=COHORT.weight, cluster=COHORT.family, entry=COHORT.entry
)


@pytest.mark.parametrize("options", [{"lam": 0}, {"lam": "bic"}, {"lam": "paper", "horizon": 4}])
@pytest.mark.parametrize("censoring", ["ipcw", "model"])
def test_whole_case_weights_equal_repeated_rows(censoring, options):
    x, event, time = uneven(150)
    counts, options = np.arange(150) % 4, options | {"censoring": censoring, "tau": 0.3}
    fit = tse.fit_linear(x, event, time, case_weights=counts, **options)
    repeated = tse.fit_linear(*(part.repeat(counts, 0) for part in (x, event, time)), **options)
    same_fit(fit, repeated, 1e-7)
    close(fit.stderr, repeated.stderr, 1e-6, with_nan=True)
    close(fit.predict_survival(x, [1, 3]), repeated.predict_survival(x, [1, 3]), 1e-6)
    assert (fit.diagnostics.rows, fit.diagnostics.events) == (
        counts.sum(),
        repeated.diagnostics.events,
    )


@pytest.mark.parametrize("censoring", ["ipcw", "model"])
def test_the_scale_of_sampling_weights_does_not_matter(censoring):
    weights = np.random.default_rng(0).uniform(0.5, 2, 400)
    one, other = (
        tse.fit_linear(*uneven(), case_weights=k * weights, lam=0, censoring=censoring)
        for k in (1, 70)
    )
    same_fit(one, other, 1e-7)
    close(one.stderr, other.stderr, 1e-6)
    assert "propensity" in str(one)


@pytest.mark.parametrize("censoring", ["ipcw", "model"])
def test_copies_of_a_row_in_one_cluster_add_no_precision(censoring):
    options = {"lam": 0, "censoring": censoring, "tau": 0.3}
    x, event, time = uneven(spread=0)
    copied = tse.fit_linear(
        *(part.repeat(3, 0) for part in (x, event, time)), cluster=np.arange(1_200) // 3, **options
    )
    close(
        copied.stderr / tse.fit_linear(x, event, time, **options).stderr,
        1,
        0.02 if censoring == "model" else 1e-8,
    )


def test_clustered_errors_without_censoring_are_survregs():
    fit = tse.fit_linear(
        COHORT[["age", "arm", "family"]], np.ones(400), COHORT.time, cluster="family", **MODEL
    )
    close(fit.summary().estimate, DESIGNS["uncensored"]["coef"], 1e-7)
    close(fit.summary().stderr, DESIGNS["uncensored"]["stderr"], 1e-7)


@pytest.mark.slow
def test_the_bootstrap_allows_for_clusters_and_counts():
    data, options = uneven(100, end=99), {"lam": 0, "stderr": "bootstrap", "n_resamples": 100}
    copies, plain = [part.repeat(4, 0) for part in data], tse.fit_linear(*data, **options)
    close(tse.fit_linear(*copies, cluster=np.arange(400) // 4, **options).stderr, plain.stderr)
    counted = tse.fit_linear(*data, case_weights=np.full(100, 4), **options)
    close(counted.stderr / tse.fit_linear(*copies, **options).stderr, 1, 0.3)


def test_splits_and_resamples_keep_a_cluster_together():
    for part in (folds(DESIGN, 5, 0), held_out(DESIGN, 0.3, 0)):
        assert (part.view(100, 4) == part[::4, None]).all()
        assert len(part.unique()) > 1
    repeats = bootstrap_sample(DESIGN, generator(0))[0].bincount(minlength=400).view(100, 4)
    assert (repeats == repeats[:, :1]).all() and repeats.sum() == 400


def test_delayed_entry_removes_the_bias_of_seeing_only_survivors():
    x, event, time = uneven(8_000, spread=0)
    entry = np.random.default_rng(1).uniform(-0.5, 2, 8_000).clip(0)
    data = [part[entry < time] for part in (x, event, time)]
    fit = tse.fit_linear(*data, entry=entry[entry < time], **MODEL)
    close([*fit.coef, fit.intercept], [0.5, -0.5, 0.3, 0, 1], 0.05)
    assert tse.fit_linear(*data, **MODEL).intercept > 1.07


@pytest.mark.parametrize(("name", "outcome"), [("curve", PLAIN), ("design_curve", DESIGN)])
def test_kaplan_meier_and_its_band_are_survfits(name, outcome):
    ones = torch.ones(400, dtype=torch.float64)
    found = panel({"all": torch.arange(400)}, Curves(kaplan_meier(PLAIN), ones, ones), outcome)
    places, group = [found["times"].index(t) for t in (10, 20, 40)], found["groups"][0]
    for ours, theirs in (("observed", "survival"), ("lower", "lower"), ("upper", "upper")):
        close([group[ours][k] for k in places], DESIGNS[name][theirs], 1e-4)


def test_concordance_with_weights_and_entry_is_rs():
    close(
        count_pairs(torch.tensor(COHORT.estimate.to_numpy()), DESIGN).concordance(),
        DESIGNS["concordance"],
    )


@given(tied_outcomes(), st.integers(0, 99))
def test_scores_count_a_row_as_often_as_its_weight(outcome, seed):
    draws = np.random.default_rng(seed)
    event, time = np.r_[outcome[0], True, False], np.r_[outcome[1], 1, 9]
    counts = draws.integers(1, 4, len(time))
    survival = torch.tensor(draws.random((len(time), 1)).round(1))
    weighted = Outcome.checked(event, time, case_weights=counts)
    index = np.arange(len(time)).repeat(counts)
    repeated, at = Outcome.checked(event[index], time[index]), torch.tensor([3.0]).double()
    for score in (brier, auc, lambda s, o, _: count_pairs(s[:, 0], o).concordance()):
        close(score(survival, weighted, at), score(survival[index], repeated, at))


def test_the_command_line_fits_and_scores_a_design(cli, blank_plots):
    COHORT.to_csv("a.csv", index=False)
    flags = "--data.case_weights weight --data.cluster family --data.entry entry"
    printed = cli(
        f"fit --data.path a.csv {flags} --data.exclude estimate --data.val_fraction 0.2 "
        "--model.censoring model --model.lam 0 --output fit"
    ).out
    assert "80 clusters" in printed and "entered late" in printed
    assert cli("validate --fitted fit").out.split(" Wrote")[0] in printed
    options = {
        "case_weights": "weight",
        "cluster": "family",
        "entry": "entry",
        "exclude": "estimate",
    }
    same_fit(tse.load("fit"), tse.analyze(COHORT, val_fraction=0.2, **options))
