"""Indicators of gaps, transforms of skewed features, and a network's checks of itself."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from torch.utils.data import DataLoader, TensorDataset

import torchsurv_expectile as tse
from tests.support import clinic, close, network, trainer, uneven
from torchsurv_expectile.nn._network import Unskew
from torchsurv_expectile.report._html import render

PARAMETRIC = {"censoring": "model", "cuts": 4}


def test_an_indicator_is_the_column_that_a_user_would_add(tmp_path):
    rows = clinic(200)
    rows.loc[::7, "age"], rows.loc[::9, "größe"] = np.nan, None
    marks = {f"{name} is missing": 1.0 * rows[name].isna() for name in ("age", "größe")}
    expected = tse.analyze(rows.assign(**marks), id="id", missing="impute")
    tse.analyze(rows, id="id", missing="indicate", output=tmp_path / "fit")
    fit = tse.load(tmp_path / "fit")
    assert fit.terms == expected.terms
    close(fit.predict_log_time(rows), expected.predict_log_time(rows.assign(**marks)))
    assert sorted(fit.importance(rows, repeats=2).feature) == ["age", "count", "größe"]
    with pytest.raises(ValueError, match="formula"):
        tse.analyze(rows, formula="age", missing="indicate")


@pytest.mark.parametrize("kind", ["rank", "power"])
def test_a_transform_removes_skew_keeps_order_and_spares_the_rest(kind):
    draws = np.random.default_rng(0)
    z = draws.normal(size=4_000)
    columns = [np.exp(2 * z), -np.exp(z), np.exp(z) * (z > 0), z, z > 1.5]
    x = torch.tensor(np.column_stack(columns))
    layer = Unskew(5, kind)
    layer.learn(x, torch.ones(4_000, dtype=torch.float64))
    found = layer(x).double()
    assert abs(stats.skew(found[:, :2])).max() < 0.5 and abs(stats.skew(found[:, 2])) < 1
    close(found[:, :3].std(0), 1, 0.02)
    close(found[:, 3:], x[:, 3:], 1e-6)
    assert (found[z.argsort(), 0].diff() >= 0).all()
    if kind == "rank":
        close(found[abs(z) < 2.5, 0], stats.norm.ppf(stats.rankdata(z) / 4_001)[abs(z) < 2.5], 0.05)
    assert layer(torch.full((1, 5), torch.nan)).isnan().all()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rank", "power"])
def test_a_transform_helps_and_is_stored_and_exported(kind, tmp_path):
    x, event, time = uneven(800)
    x[:, 2] = np.exp(3 * x[:, 2])
    data = tse.SurvivalDataModule.from_tensors(x[:, 2:], event, time)
    plain, fit = (
        network(data, 6, hidden=[], lr=0.03, transform=t, **PARAMETRIC) for t in (None, kind)
    )
    assert fit.best_score < plain.best_score - 0.01
    fit.save(tmp_path / "fit")
    back = tse.load(tmp_path / "fit")
    close(back.predict_log_time(x[:, 2:]), fit.predict_log_time(x[:, 2:]), 0)
    close(back.as_module()(torch.tensor(x[:, 2:])), fit.predict_log_time(x[:, 2:]), 1e-5)


def test_a_network_says_when_the_linear_fit_does_better_on_its_validation_rows():
    rows = clinic(300)
    training, held = rows[:100], rows[100:]
    fit = network(tse.SurvivalDataModule(training, val_path=held, id="id"), 2, **PARAMETRIC)
    linear = tse.analyze(training, id="id", ridge="auto").predict_log_time(held)
    c = tse.metrics.concordance_index(linear, held.event, held.time)
    (note,) = (note for note in fit.notes if "linear fit does better" in note)
    assert "200 validation rows" in note and f"C is {c:.3f} against" in note
    assert fit.best_score == min(epoch["val_score"] for epoch in fit.history)
    assert set(fit.check_fit().feature) == {"predicted time", "age", "count", "größe"}
    assert f"{c:.3f}" in str(fit)
    assert "on the validation rows, within groups" in render(fit)


def test_own_loaders_are_checked_too():
    parts = [torch.as_tensor(part) for part in uneven(300)]
    training, held = (TensorDataset(*(p[k::2] for p in parts)) for k in (0, 1))
    model = tse.NeuralAFT(hidden=[8], transform="rank", **PARAMETRIC)
    trainer(max_epochs=2).fit(model, DataLoader(training, 50), DataLoader(held, 50, shuffle=True))
    assert len(model.fitted.check_fit()) == 5 and "linear fit" in str(model.fitted)
    unvalidated = tse.NeuralAFT(hidden=[8], **PARAMETRIC)
    trainer(max_epochs=1).fit(unvalidated, DataLoader(training, 50))
    assert unvalidated.fitted.best_score is None
    with pytest.raises(ValueError, match="no validation rows"):
        unvalidated.fitted.check_fit()


@pytest.mark.slow
def test_importance_is_the_rise_in_the_brier_score_and_its_intervals_cover():
    x, event, time = uneven(40_000, seed=1)
    fit = tse.fit_linear(*uneven(500), censoring="model", lam=0)
    whole = fit.importance(x, event, time, repeats=2)
    assert whole.feature.iloc[-1] == "x3" and abs(whole.importance.iloc[-1]) < 5e-4
    times = np.linspace(*whole.attrs["times"], 20)
    shuffled = np.c_[np.random.default_rng(0).permutation(x[:, 0]), x[:, 1:]]
    before, after = (
        tse.metrics.brier_score(fit.predict_survival(rows, times), event, time, times).mean()
        for rows in (x, shuffled)
    )
    truth = whole.set_index("feature").importance["x0"]
    close(truth, after - before, 2e-3)
    parts = (
        fit.importance(x[k::100], event[k::100], time[k::100], features="x0") for k in range(100)
    )
    parts = pd.concat(parts)
    assert ((parts.lower < truth) & (truth < parts.upper)).mean() >= 0.9
    close(parts.stderr.mean() / parts.importance.std(), 1, 0.2)
    with pytest.raises(ValueError, match="Give event and time"):
        fit.importance(x)


@pytest.mark.parametrize(
    ("source", "message"),
    [("import absent_package", "line 1: No module named 'absent_package'"), ("oops", "NameError")],
)
def test_an_encoder_whose_module_fails_is_blamed_for_that(
    source, message, tmp_path, monkeypatch, capsys
):
    from torchsurv_expectile.cli import main

    (tmp_path / "broken_encoder.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    for line in ("fit --model NeuralAFT --model.encoder", "predict --fitted a --encoder"):
        with pytest.raises(SystemExit, match="2"):
            main([*line.split(), "broken_encoder.Encoder"])
        assert message in capsys.readouterr().err
