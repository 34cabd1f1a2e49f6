"""A network that selects its inputs."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import torch
from pytorch_lightning.callbacks import ModelCheckpoint
from scipy import stats
from torch.utils.data import DataLoader, TensorDataset

import torchsurv_expectile as tse
from tests.support import close, network, train, trainer
from torchsurv_expectile.censoring._outcome import Outcome
from torchsurv_expectile.cli import main
from torchsurv_expectile.nn._input_path import InputPath
from torchsurv_expectile.nn._path_losses import Likelihood

TRUE = ["x0", "x1", "x2"]


def cohort(n=700, p=12, signal=1.0, seed=0):
    """x1 and x2 act only through their product."""
    draws = np.random.default_rng(seed)
    x = draws.normal(size=(n, p))
    true = np.exp(signal * (0.7 * x[:, 0] + 0.9 * x[:, 1] * x[:, 2]) + 0.5 * draws.normal(size=n))
    left = draws.exponential(4, n)
    return x, true <= left, np.minimum(true, left)


X, EVENT, TIME = cohort()


def data(**columns):
    return tse.SurvivalDataModule.from_tensors(X, EVENT, TIME, **columns)


@cache
def table():
    """Of ``site``, only one level matters; and of ``dose``, only whether it is missing."""
    draws = np.random.default_rng(1)
    rows = pd.DataFrame(X[:, [0, 3, 4, 5]], columns=["age", "noise", "dose", "gappy"])
    rows["site"], rows["ward"] = draws.choice(list("abcd"), (2, len(rows)))
    rows.loc[::3, "dose"] = rows.loc[::7, "gappy"] = np.nan
    true = np.exp(0.7 * rows.age + (rows.site == "c") + rows.dose.isna() + 0.5 * X[:, 6])
    return rows.assign(time=true.clip(upper=8), event=true < 8)


@cache
def table_fit():
    return network(tse.SurvivalDataModule(table(), missing="indicate"), lam="auto")


@pytest.mark.parametrize(
    ("options", "columns"),
    [
        ({}, {}),
        ({"censoring": "impute", "tau": [0.2, 0.8], "n_seeds": 2}, {}),
        ({"horizon": "auto", "transform": "rank"}, {"val_fraction": 0}),
        ({"censoring": "model", "cuts": 3}, {"case_weights": 1 + X[:, 5] ** 2 / 9}),
        ({"censoring": "model"}, {"entry": (TIME > 0.2) * 0.2}),
        ({"censoring": "model"}, {"resolution": 0.1}),
        ({"encoder": torch.nn.Sequential(torch.nn.Linear(12, 5), torch.nn.BatchNorm1d(5))}, {}),
    ],
    ids=lambda options: "-".join(options),
)
def test_it_keeps_the_true_inputs_and_the_others_have_no_effect(options, columns):
    fit = network(data(**columns), lam="auto", **options)
    assert fit.selected == TRUE
    changed = np.where(np.arange(12) < 3, X, [np.nan, np.inf, 1e9] * 4)
    assert torch.equal(fit.predict_log_time(changed), fit.predict_log_time(X))
    assert fit.predict_log_time(X[:1] * np.nan).isnan().all()


@pytest.mark.slow
def test_an_input_of_the_competing_cause_or_of_the_scale_is_kept():
    other = np.exp(1 + X[:, 4] + 0.5 * X[::-1, 0])
    causes = EVENT & (other > TIME), np.minimum(TIME, other)
    rows = tse.SurvivalDataModule.from_tensors(X, *causes, competing=other <= TIME)
    fit = network(rows, lam="auto", censoring="model")
    assert fit.selected == fit.competing.selected == [*TRUE, "x4"]
    time = np.exp(X[:, 0] + np.exp(0.6 * X[:, 1]) * X[::-1, 2])
    rows = tse.SurvivalDataModule.from_tensors(X, time < 9, time.clip(max=9))
    assert network(rows, lam="auto", tau=[0.2, 0.8], censoring="model").selected == ["x0", "x1"]


@pytest.mark.slow
def test_a_product_is_found_among_many_inputs():
    rows = tse.SurvivalDataModule.from_tensors(*cohort(800, 400))
    assert network(rows, lam="auto").selected == TRUE


def test_the_likelihood_is_scipys():
    lower, upper, entry = np.array([[1.0, 2, 0, 3], [1, 2.5, 4, np.inf], [0.5, 0, 0, 1]])
    fisk = stats.fisk(1 / 0.7, scale=np.exp(0.3))
    bounded = Outcome.checked([1, 1, 1, 0], lower, upper=upper)
    late = Outcome.checked([1, 0], [1.0, 3], entry=entry[[0, 3]], case_weights=[2, 3])
    at = torch.tensor(0.3).double(), torch.tensor(0.7).double().log()
    chances = [fisk.pdf(1), fisk.cdf(2.5) - fisk.cdf(2), fisk.cdf(4), fisk.sf(3)]
    close(Likelihood.of(bounded).loss(*at), -np.log(chances).sum(), 1e-6)
    expected = np.log([fisk.pdf(1) / fisk.sf(0.5), fisk.sf(3) / fisk.sf(1)]) @ [2, 3]
    close(Likelihood.of(late).loss(*at), -expected, 1e-6)


def test_a_features_columns_leave_together_and_need_not_be_in_the_table(tmp_path):
    fit, rows = table_fit(), table()
    assert fit.selected == ["age", "dose", "site"]
    used = {term for term, gate in zip(fit.terms, fit.network.gates, strict=True) if gate}
    assert used == {"age", "dose", "dose is missing", "site=b", "site=c", "site=d"}
    expected, few = fit.predict_log_time(rows), rows.drop(columns=["noise", "gappy", "ward"])
    fit.save(tmp_path / "fit")
    for same in (fit, tse.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert torch.equal(same.predict_log_time(few), expected)
        assert torch.equal(same.predict_log_time(rows.assign(ward="new", noise="text")), expected)
        assert same.path.equals(fit.path)
    assert fit.validate(few).equals(fit.validate(rows))
    gains = fit.importance(few).set_index("feature").iloc[:, 0]
    assert gains["age"] > 0 and gains.get("noise", 0) == 0
    with pytest.raises(ValueError, match="'age'"):
        fit.predict_time(rows.drop(columns="age"))


def test_a_formulas_terms_and_keep():
    formula = "bs(age, df=3) + log(noise + 9) + C(ward) + site"
    fit = network(tse.SurvivalDataModule(table(), formula=formula), lam="auto", keep="ward")
    assert set(fit.selected) == {"age", "ward", "site"}
    assert fit.predict_time(table()[["age", "ward", "site"]]).isfinite().all()
    assert "C(ward)" not in fit.path.left.sum()


def test_the_path_is_stored_and_shown(tmp_path):
    fit = table_fit()
    path = fit.path
    second = path[path.stage == 2]
    assert second.inputs.is_monotonic_decreasing and second.lam.is_monotonic_increasing
    assert sorted(path.left.sum()) == sorted(table().columns[:-2]) and path.inputs.iloc[-1] == 0
    assert set(path.left.sum()[-3:]) == set(fit.selected)
    assert path.score[path.chosen].item() < path.score.iloc[-1] - 0.2
    assert "Selected 3 of 6 features" in str(fit)
    close(tse.report.plot_path(fit).lines[1].get_ydata(), second.score)
    tse.report.write_report(fit, tmp_path / "a.html")
    assert "The selection of inputs" in (tmp_path / "a.html").read_text("utf-8")


@pytest.mark.slow
def test_a_number_is_a_point_of_the_same_path():
    path = network(data(), lam="auto").path
    lam = path.lam[path.stage == 2][path.inputs < 3].min() * 0.999
    fit = network(data(), lam=lam)
    assert fit.path.lam[fit.path.chosen].item() == lam and len(fit.selected) < 3
    assert any("too large" in note for note in network(data(), lam=1e9).notes)


def without_signal():
    """Of eight tables of noise, those in which nothing is selected."""
    for x, event, time in (cohort(signal=0, seed=seed) for seed in range(8)):
        table = pd.DataFrame(x).add_prefix("a").assign(event=event, time=time)
        if not network(tse.SurvivalDataModule(table), 1, lam="auto").selected:
            yield table


@cache
def first_without_signal():
    return next(without_signal())


@pytest.mark.slow
def test_with_no_signal_it_seldom_selects_anything():
    assert len(list(without_signal())) >= 7


@pytest.mark.slow
@pytest.mark.parametrize("censoring", ["ipcw", "impute", "model"])
def test_a_fit_without_inputs_says_so_and_predicts_the_cohorts_curve(censoring, tmp_path):
    rows = first_without_signal()
    fit = network(tse.SurvivalDataModule(rows), lam="auto", censoring=censoring)
    assert fit.selected == [] and "No input was selected" in str(fit)
    curves = fit.predict_survival(rows[["time"]], [1.0])
    assert len(curves) == len(rows) and len(curves.unique()) == 1 and abs(curves[0] - 0.5) < 0.07
    assert fit.validate(rows).estimate.iloc[0] == 0.5
    tse.report.write_report(fit, tmp_path / "a.html")


def test_a_users_loaders_and_encoder():
    rows = [torch.tensor(part) for part in (X.astype("f4"), EVENT, TIME)]
    model = tse.NeuralAFT(torch.nn.Linear(12, 4), lam="auto", keep=[5])
    trainer(max_epochs=1).fit(model, DataLoader(TensorDataset(*rows), 64, shuffle=True))
    assert model.fitted.selected == [*TRUE, "x5"]
    images = TensorDataset(rows[0].view(-1, 3, 4), *rows[1:])
    with pytest.raises(ValueError, match="lam selects the columns of a table"):
        trainer().fit(tse.NeuralAFT(torch.nn.Flatten(), lam="auto"), DataLoader(images, 64))


@pytest.mark.parametrize("options", [{"lam": "bic"}, {"lam": -1}, {"lam": 1, "keep": "x99"}])
def test_bad_options_are_refused(options):
    with pytest.raises(ValueError, match=r"lam|keep"):
        network(data(), **options)


@pytest.mark.slow
@pytest.mark.parametrize("censoring", ["ipcw", "model"])
def test_it_resumes_in_mid_path_and_after_it(censoring, tmp_path, monkeypatch):
    def run(seed, epochs=4, **resumed):
        torch.manual_seed(seed)
        model = tse.NeuralAFT(lam="auto", censoring=censoring, hidden=[8])
        saver = ModelCheckpoint(tmp_path, "epoch", enable_version_counter=False)
        trainer(max_epochs=epochs, enable_checkpointing=True, callbacks=saver).fit(
            model, datamodule=data(), **resumed
        )
        return model.fitted

    expected, advance, taken = run(0), InputPath.advance, []

    def failing(path):
        taken.append(len(path.points))
        if len(taken) == 13:
            raise MemoryError
        advance(path)

    monkeypatch.setattr(InputPath, "advance", failing)
    with pytest.raises(MemoryError):
        run(0)
    run(1, 2, ckpt_path=tmp_path / "selection.ckpt", weights_only=True)
    assert taken[13] == 10 and not (tmp_path / "selection.ckpt").exists()
    count = len(taken)
    found = run(2, ckpt_path=tmp_path / "epoch.ckpt")
    assert len(taken) == count and found.path.equals(expected.path)
    close(found.predict_log_time(X), expected.predict_log_time(X), 1e-6)
    assert tse.NeuralAFT.load_from_checkpoint(tmp_path / "epoch.ckpt").fitted.selected == TRUE


def test_a_second_fit_keeps_the_inputs():
    model = tse.NeuralAFT(lam="auto")
    first, second = (train(model, data(), max_epochs=1) for _ in range(2))
    assert second.selected == TRUE and second.path.equals(first.path)


@pytest.mark.slow
def test_from_a_config_to_predictions(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    table().to_csv("all.csv", index=False)
    table()[["age", "noise", "site", "dose"]].to_csv("new.csv", index=False)
    (tmp_path / "a.yaml").write_text(
        "{output: fit, data: {path: all.csv, missing: indicate}, trainer: {max_epochs: 2}, "
        "model: {class_path: NeuralAFT, init_args: {lam: auto, keep: [noise]}}}"
    )
    main(["fit", "--config", "a.yaml"])
    assert "Selected 4 of 6 features" in capsys.readouterr().out
    main(["predict", "--fitted", "fit", "--data.path", "new.csv", "--output", "found.csv"])
    close(
        pd.read_csv("found.csv").filter(like="log_time").squeeze(),
        tse.load("fit").predict_log_time(table()),
        1e-5,
    )


@pytest.mark.slow
def test_an_export_ignores_the_inputs_that_left(tmp_path):
    fit = network(data(), lam="auto")
    fit.export(tmp_path / "a.pt2")
    x = torch.tensor(np.where(np.arange(12) < 3, X, np.nan)).float()
    close(torch.export.load(tmp_path / "a.pt2").module()(x), fit.predict_log_time(X), 1e-4)


@pytest.mark.slow
def test_copies_in_clusters_are_no_evidence():
    selected = []
    for seed in range(4):
        x, event, time = (part.repeat(5, 0) for part in cohort(150, 4, signal=0, seed=seed))
        time = time * (1 + np.arange(750) % 5 / 100)
        rows = tse.SurvivalDataModule.from_tensors(x, event, time, cluster=np.arange(750) // 5)
        selected.append(bool(network(rows, 1, lam="auto").selected))
    assert sum(selected) <= 1
