"""``fit_network``, its encoder, its Lightning module and its estimator."""

import pickle
import random
from functools import cache

import numpy as np
import pandas as pd
import pytest
import pytorch_lightning as pl
import torch
from scipy import stats
from sklearn.model_selection import GridSearchCV

import torchsurv_expectile as tse
from benchmarks.tabular import churn_table
from tests.support import PBC, ROOT, close, trainer
from torchsurv_expectile._errors import code_of
from torchsurv_expectile.training import _tabular_run, _tabular_setup

QUICK = {"max_steps": 20, "width": 8, "progress": False}
CODES = {"categorical": ["zip", "product"], "exclude": ["truth"]}
ROWS, NEW = churn_table(6_000, codes=100), churn_table(3_000, codes=100, seed=1)
FEW = ROWS[:400]


@cache
def fitted():
    return tse.fit_network(ROWS, tau=[0.1, 0.5, 0.9], progress=False, **CODES)


def c_of(estimate, rows):
    return float(tse.metrics.concordance_index(estimate, rows.event, rows.time))


def codes(notes):
    return [code_of(note) for note in notes]


def curved(n, seed=0):
    """log T is normal around a product and a square, and the last two columns are noise."""
    draws = np.random.default_rng(seed)
    x = draws.normal(size=(n, 5))
    mean = 0.6 * x[:, 0] * x[:, 1] - 0.4 * x[:, 2] ** 2
    true, left = np.exp(mean + 0.5 * draws.normal(size=n)), draws.exponential(4, n)
    return x, true <= left, np.minimum(true, left), mean


def test_it_learns_codes_and_curves_that_the_linear_model_cannot():
    fit = fitted()
    found = c_of(fit.predict_log_time(NEW)[:, 1], NEW)
    assert found > c_of(NEW.truth, NEW) - 0.035
    scores = fit._result.record.validation
    close(scores["concordance"], found, 0.025)
    assert scores["concordance"] > scores["linear_concordance"] + 0.05
    assert scores["integrated_brier_score"] < scores["linear_integrated_brier_score"]
    text = " ".join(str(fit).split())
    assert "likelihood of their hazards" in text and "These same folds chose" in text
    assert len(fit.check_fit()) > 3


def test_its_expectiles_and_curves_are_near_the_truth():
    fit = tse.fit_network(*curved(5_000)[:3], tau=[0.1, 0.5, 0.9], progress=False)
    x, _, _, mean = curved(2_000, seed=1)
    errors = fit.predict_log_time(x).numpy() - mean[:, None] - 0.5 * np.array([-0.862, 0, 0.862])
    assert (np.median(abs(errors), axis=0) < 0.1).all()
    true = stats.norm.sf((np.log([0.3, 1, 2]) - mean[:, None]) / 0.5)
    assert abs(fit.predict_survival(x, [0.3, 1, 2]).numpy() - true).mean() < 0.04


def test_its_expectiles_never_cross_and_are_those_of_its_curves():
    fit, rows = fitted(), NEW[:50].assign(x0=1e9, x3=-NEW.x3[:50] * 30)
    for table in (NEW[:50], rows):
        log_times = fit.predict_log_time(table)
        assert (log_times.diff() > 0).all()
        quantiles = fit.predict_quantile(table, np.arange(0.5, 4_000) / 4_000).log()
        residual = quantiles[..., None] - log_times[:, None]
        side = (torch.tensor([0.1, 0.5, 0.9]) - (residual < 0).double()).abs()
        close((side * residual).sum(1) / side.sum(1), 0, 0.05)


def test_in_a_linear_cohort_the_linear_model_keeps_its_share():
    cohort = tse.simulate(1_500, 8)
    fit = tse.fit_network(cohort.x, cohort.event, cohort.time, progress=False)
    linear = tse.fit_linear(cohort.x, cohort.event, cohort.time, censoring="model", lam=0)
    assert fit.network.share < 0.5
    gaps = fit.predict_median(cohort.x).log() - linear.predict_median(cohort.x).log()
    assert gaps.abs().median() < 0.15


def test_in_noise_the_held_out_scores_show_no_skill():
    draws, found = np.random.default_rng(0), []
    for _ in range(5):
        rows = draws.normal(size=(300, 60)), draws.random(300) < 0.7, draws.exponential(size=300)
        scores = tse.fit_network(*rows, progress=False)._result.record.validation
        found.append([scores["concordance"], scores["linear_concordance"]])
    close(np.mean(found, axis=0), 0.5, 0.04)


def test_a_clusters_rows_are_held_out_together():
    """Copies of a row in other folds would let a member score by memory."""
    draws = np.random.default_rng(0)
    x, time, ids = draws.normal(size=(100, 20)), draws.exponential(size=100), np.arange(600) // 6
    found = [
        tse.fit_network(x[ids], np.ones(600, bool), time[ids], max_steps=100, **options)
        for options in ({"cluster": ids}, {})
    ]
    apart, mixed = (fit._result.record.validation["concordance"] for fit in found)
    assert apart < 0.6 < 0.75 < mixed


def test_it_is_seeded_and_leaves_no_trace(tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    states = torch.get_rng_state(), np.random.get_state()[1].copy(), random.getstate()
    options = CODES | QUICK | {"lam": 1e-3}
    first, again, other = (tse.fit_network(FEW, seed=seed, **options) for seed in (1, 1, 2))
    assert torch.equal(states[0], torch.get_rng_state()) and states[2] == random.getstate()
    assert np.array_equal(states[1], np.random.get_state()[1])
    assert torch.equal(first.predict_time(NEW), again.predict_time(NEW))
    assert not torch.equal(first.predict_time(NEW), other.predict_time(NEW))
    assert not list(tmp_path.iterdir()) and capfd.readouterr() == ("", "")


def test_a_file_a_frame_and_columns_beside_a_frame_give_one_fit(tmp_path):
    rows = FEW.drop(columns="truth").assign(weight=1 + FEW.index % 2)
    rows.to_parquet(tmp_path / "a.parquet")
    options = QUICK | {"categorical": ["zip", "product"]}
    named = {"case_weights": "weight"} | options
    expected = tse.fit_network(rows, **named).predict_time(NEW)
    x = rows.drop(columns=["event", "time", "weight"])
    for fit in (
        tse.fit_network(tmp_path / "a.parquet", **named),
        tse.fit_network(tmp_path / "a.parquet", stream=True, **named),
        tse.fit_network(x, rows.event, rows.time, case_weights=rows.weight, **options),
    ):
        close(fit.predict_time(NEW).log(), expected.log(), 1e-4)


def test_rare_and_unseen_levels_share_a_fallback_and_are_counted():
    fit = tse.fit_network(FEW, **CODES | QUICK)
    sizes = FEW.zip.value_counts()
    assert f"{(sizes < 3).sum()} of {len(sizes)} levels had fewer than 3 rows" in " ".join(
        fit.notes
    )
    rows = FEW.loc[[0] * 4].assign(zip=[sizes.index[-1], 7, 8, sizes.index[0]], plan="new")
    with pytest.warns(tse.FitWarning, match="one fallback. Rows per column:.*plan 4.*zip 3"):
        rare, unseen, other, common = fit.predict_time(rows)
    assert rare == unseen == other != common and rare.isfinite()


def test_a_gap_that_carries_news_is_learnt():
    draws = np.random.default_rng(0)
    is_missing = draws.random(1_000) < 0.3
    x = np.c_[np.where(is_missing, np.nan, draws.normal(size=1_000)), draws.normal(size=1_000)]
    time = np.exp(is_missing + 0.3 * draws.normal(size=1_000))
    fit = tse.fit_network(x, np.ones(1_000, bool), time, progress=False)
    found = fit.predict_log_time([[np.nan, 0], [0, 0], [0, np.nan], [np.inf, 0]])
    close(found[:3], [1, 0, 0], 0.15)
    assert found[3].isnan()


@pytest.mark.parametrize("form", [None, "%Y-%m-%d", "%d/%m/%Y"])
def test_a_date_is_a_number_of_days(form):
    dates = pd.Timestamp("2020-01-01") + pd.to_timedelta(FEW.index % 360, "D")
    days = (dates - pd.Timestamp("1970-01-01")).days.to_numpy(float)
    rows = FEW[["x0", "event", "time"]]
    dated = rows.assign(joined=dates if form is None else dates.strftime(form))
    dated.loc[5, "joined"], days[5] = None, np.nan
    fit, plain = (tse.fit_network(one, **QUICK) for one in (dated, rows.assign(joined=days)))
    close(fit.predict_time(dated), plain.predict_time(rows.assign(joined=days)), 1e-6)
    close(fit.predict_time(dated[33:34]), fit.predict_time(dated)[33:34], 1e-4)  # 03/02 alone
    assert fit.validate(dated)["estimate"].notna().all()
    with pytest.raises(ValueError, match="held dates in the fit"):
        fit.predict_time(rows.assign(joined=44_000))


def test_whole_numbers_that_look_like_codes_get_a_note():
    draws, rows = np.random.default_rng(0), churn_table(20_000)
    table = rows[["event", "time"]].assign(
        area=rows.zip,
        postcode=rows["product"],
        pressure=5 * draws.integers(18, 40, 20_000)
        + (draws.random(20_000) < 0.4) * draws.integers(0, 5, 20_000),
        income=draws.lognormal(7, 1, 20_000).round(),
        visits=draws.poisson(3, 20_000),
    )
    notes = [n for n in tse.fit_network(table, **QUICK).notes if n.code == "number_like_codes"]
    assert [note.split("'")[1] for note in notes] == ["area", "postcode"]
    assert "name it in categorical" in notes[0]


def test_competing_causes_have_incidences_near_the_truth():
    draws = np.random.default_rng(0)
    x = draws.normal(size=(4_000, 2))
    rates = np.c_[np.exp(np.cos(1.5 * x[:, 0]) - 1), np.exp(0.5 * x[:, 1] - 1)]
    times = np.c_[draws.exponential(1 / rates), draws.uniform(0, 5, 4_000)]
    cause = times.argmin(1)
    fit = tse.fit_network(x, cause == 0, times.min(1), competing=cause == 1, progress=False)
    true = rates / rates.sum(1, keepdims=True) * (1 - np.exp(-rates.sum(1, keepdims=True)))
    for k, own in enumerate((fit, fit.competing)):
        assert abs(own.predict_incidence(x, [1.0])[:, 0].numpy() - true[:, k]).mean() < 0.03


def test_delayed_entry_and_a_horizon():
    x, event, time, mean = curved(6_000)
    entry = np.random.default_rng(1).uniform(0, 0.8, 6_000) * (np.arange(6_000) % 3 > 0)
    seen = entry < time
    fit = tse.fit_network(
        x[seen], event[seen], time[seen], entry=entry[seen], horizon=2, progress=False
    )
    survival = fit.predict_survival(x, [0.8, 3.0])
    close(survival[:, 0].mean(), stats.norm.sf((np.log(0.8) - mean) / 0.5).mean(), 0.025)
    assert survival[:, 1].isnan().all() and fit.predict_time(x).max() <= 2.0001


def test_lam_keeps_the_columns_that_matter_and_needs_no_others():
    x, event, time, _ = curved(1_500)
    code = np.arange(1_500) % 40
    rows = pd.DataFrame(x).add_prefix("x").assign(code=code, other=np.arange(1_500) % 31)
    time = time * np.exp(0.6 * np.sin(code**2))
    fit = tse.fit_network(rows, event, time, lam="auto", categorical=["code", "other"], **QUICK)
    assert fit.selected == ["x0", "x1", "x2", "code"] and fit.path.chosen.sum() == 1
    close(fit.predict_time(rows[fit.selected]), fit.predict_time(rows))
    none = tse.fit_network(x[:300, 3:], event[:300], time[:300], lam="auto", **QUICK)
    assert "nothing_selected" in codes(none.notes) and none.predict_time(x[:, 3:]).std() < 1e-5


def test_tied_times_give_no_false_misfit():
    draws = np.random.default_rng(1)
    x = draws.normal(size=(600, 1))
    time = np.ceil(2 * draws.exponential(size=600) * np.exp(-0.7 * x[:, 0]))
    fit = tse.fit_network(x, time <= 5, time.clip(max=5), progress=False)
    assert not fit.notes
    close(fit.residuals(x, time <= 5, time.clip(max=5)).martingale.mean(), 0, 0.05)


def test_a_categorys_own_numbers_in_an_array_are_refused():
    rows = FEW[["x0"]].assign(stage=1 + FEW.index % 4)
    fit = tse.fit_network(rows, FEW.event, FEW.time, categorical=["stage"], **QUICK)
    close(fit.predict_time(rows.to_numpy() - [0, 1]), fit.predict_time(rows))
    with pytest.raises(ValueError, match="'stage' must be its level's position"):
        fit.predict_time(rows.to_numpy())


def test_it_fits_in_inference_mode_and_with_float64_as_the_default():
    expected = tse.fit_network(FEW, **CODES | QUICK).predict_time(FEW).log()
    with torch.inference_mode():
        close(tse.fit_network(FEW, **CODES | QUICK).predict_time(FEW).log(), expected, 1e-5)
    torch.set_default_dtype(torch.float64)
    try:
        close(tse.fit_network(FEW, **CODES | QUICK).predict_time(FEW).log(), expected, 0.3)
        encoder = tse.TabularEncoder(FEW, features=["x0"])
        assert encoder(encoder.transform(FEW)).dtype == torch.float64
    finally:
        torch.set_default_dtype(torch.float32)


def test_conformal_bounds_hold():
    bounds = fitted().conformalize(NEW[:1_500]).predict_lower_bound(NEW[1_500:]).numpy()
    true = stats.norm.sf((np.log(bounds) - NEW.truth[1_500:]) / 0.8)
    assert 0.86 < true.mean() < 0.94


def test_it_is_saved_pickled_and_reported(tmp_path, blank_plots):
    fit = tse.fit_network(FEW, output=tmp_path / "fit", val_fraction=0.2, **CODES | QUICK)
    assert "These rows played no part" in (tmp_path / "fit/report.html").read_text("utf-8")
    for other in (tse.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        close(other.predict_survival(NEW, [3, 12]), fit.predict_survival(NEW, [3, 12]))
        assert str(other) == str(fit)
    assert fit.importance(NEW[:300], features=["zip", "x2"]).shape[0] == 2


@pytest.mark.slow
@pytest.mark.parametrize("suffix", [".pt2", ".onnx"])
def test_an_export_gives_the_fits_predictions(suffix, tmp_path):
    fit, path = fitted(), tmp_path / f"fit{suffix}"
    x = (
        tse.TabularEncoder(ROWS.drop(columns=["event", "time"]), **CODES)
        .transform(NEW[:200])
        .float()
    )
    fit.export(path, times=[2.5, 12.0])
    if suffix == ".onnx":
        session = pytest.importorskip("onnxruntime").InferenceSession(path)
        log_time, survival = session.run(None, {"x": x.numpy()})
    else:
        log_time, survival = torch.export.load(path).module()(x)
    close(log_time, fit.predict_log_time(NEW[:200]), 1e-3)
    close(survival, fit.predict_survival(NEW[:200], [2.5, 12.0]), 1e-3)


def test_a_large_cohort_with_rare_events_is_judged_on_a_weighted_sample(monkeypatch):
    monkeypatch.setattr(_tabular_setup, "_FEWEST_ROWS", 1_000)
    monkeypatch.setattr(_tabular_setup, "_MOST_ROWS", 1_000)
    monkeypatch.setattr(_tabular_run, "_PREPARED_VALUES", 0)
    draws = np.random.default_rng(0)
    x = draws.normal(size=(10_000, 2))
    true = draws.exponential(np.exp(3.5 - x[:, 0]))
    fit = tse.fit_network(x, true < 1, true.clip(max=1), progress=False)
    close(1 - fit.predict_survival(x, [0.99]).mean(), (true < 0.99).mean(), 0.006)


def test_a_resumed_run_ends_as_an_unbroken_one_and_checkpoints_open(tmp_path):
    def run(epochs, **resumed):
        model, fitting = tse.TabularEnsemble(width=8), trainer(max_epochs=epochs)
        fitting.fit(model, datamodule=tse.SurvivalDataModule(ROWS[:900], **CODES), **resumed)
        return model, fitting

    saver = pl.callbacks.ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    whole = tse.TabularEnsemble(width=8)
    fitting = trainer(max_epochs=3, enable_checkpointing=True, callbacks=[saver])
    fitting.fit(whole, datamodule=tse.SurvivalDataModule(ROWS[:900], **CODES))
    assert 0 < fitting.callback_metrics["val_brier"] < 0.25
    resumed, _ = run(3, ckpt_path=tmp_path / "epoch=0.ckpt")
    opened = tse.TabularEnsemble.load_from_checkpoint(tmp_path / "epoch=2.ckpt")
    for model in (resumed, opened):
        close(model.fitted.predict_time(NEW), whole.fitted.predict_time(NEW), 1e-6)
    x = torch.zeros(1, 12)
    close(opened(x), whole.fitted.predict_log_time(x), 1e-6)
    assert tse.TabularEnsemble.load_from_checkpoint(tmp_path / "epoch=0.ckpt")(x).isfinite()


def test_the_shipped_config_gives_the_calls_fit(cli, blank_plots):
    printed = cli(f"fit --config {ROOT}/configs/tabular.yaml --data.path {PBC}").out
    assert "On the held-out folds" in printed
    cli(f"predict --fitted runs/tabular --data.path {PBC} --output p.csv")
    assert "concordance" in cli(f"test --fitted runs/tabular --data.path {PBC}").out
    options = {"event": "status", "event_values": [1, 2], "id": "id", "tau": [0.1, 0.5, 0.9]}
    close(
        tse.load("runs/tabular").predict_time(PBC),
        tse.fit_network(PBC, **options).predict_time(PBC),
    )
    assert len(pd.read_csv("p.csv").dropna(subset=pd.read_csv("p.csv").columns[1])) == 418


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((FEW,), {"censoring": "model"}, "no option 'censoring'"),
        ((FEW,), {"missing": "impute"}, "learns what gaps mean"),
        ((FEW,), {"missing": "refuse"}, "'x2' is missing in"),
        ((FEW, "event", FEW.time), {}, "both as names"),
        ((FEW, FEW.event, "time"), {}, "both as names"),
        ((np.eye(3), [1, 0, 0], [1, 2, 3]), {}, "One event is too few"),
        ((FEW,), {"folds": 1}, "folds"),
        ((FEW,), {"horizon": 1e-9}, "before the horizon"),
        ((np.ones((5, 2)),), {}, "give the events and the times"),
        (curved(50)[:3], {"categorical": ["x0"]}, "needs a data frame"),
        ((np.full((3, 2), np.inf), [1, 1, 1], [1, 2, 3]), {}, "'x0' has an infinite value"),
        ((np.ones((3, 2, 2)), [1, 1, 1], [1, 2, 3]), {}, r"shape \(rows, features\)"),
        ((np.eye(3), [1, 1, 1], [2, 2, 2]), {}, "Every event is at time 2"),
        ((FEW[["x0"]], FEW.event[:9], FEW.time[:9]), {}, "400"),
    ],
)
def test_bad_input_is_refused_by_name(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        tse.fit_network(*arguments, **options)


def test_the_encoder_gives_normal_scores_whatever_the_units():
    skewed = np.random.default_rng(0).lognormal(0, 2, 2_000)
    x = np.c_[skewed, 1e9 + np.log(skewed)]
    encoder = tse.TabularEncoder(x).eval()
    found = encoder(torch.tensor(x))
    assert found.shape == (2_000, encoder.out_features) == (2_000, 20)
    expected = stats.norm.ppf((stats.rankdata(skewed) - 0.5) / 2_000)
    close(found[:, :2], np.c_[expected, expected], 0.2)
    assert abs(found[:, 0].numpy() - expected).mean() < 0.01


def test_the_encoder_serves_a_network_of_your_own():
    torch.manual_seed(0)
    encoder = tse.TabularEncoder(ROWS, features=["zip", "plan", "x2"], categorical=["zip"])
    event, time, x = (
        torch.tensor(ROWS.event.to_numpy()),
        torch.tensor(ROWS.time.to_numpy()),
        encoder.transform(ROWS),
    )
    net = torch.nn.Sequential(
        encoder, tse.LinearAFTHead.from_cohort(encoder.out_features, event, time)
    )
    loss, optimizer = (
        tse.AIPCWExpectileLoss.from_cohort(event, time),
        torch.optim.Adam(net.parameters(), 0.03),
    )
    for _ in range(40):
        optimizer.zero_grad()
        loss(net(x), event, time).backward()
        optimizer.step()
    copy = pickle.loads(pickle.dumps(net.eval()))
    assert c_of(copy(copy[0].transform(NEW)).detach(), NEW) > 0.6
    assert encoder.columns.embedding.grad[1].any()  # the fallback, though no level is rare
    with pytest.raises(ValueError, match="as transform gives it"):
        encoder(x[:, :2])


@pytest.mark.slow
def test_a_category_may_have_very_many_levels():
    labels = np.char.add("c", (np.arange(450_000) // 3).astype(str))
    encoder = tse.TabularEncoder(pd.DataFrame({"code": pd.Categorical(labels)}))
    x = encoder.transform(pd.DataFrame({"code": ["c0", "c149999", "new", None]}))
    assert len(encoder.eval()(x).unique(dim=0)) == 4 and len(encoder.columns.embedding) == 150_002


def test_the_estimator_takes_a_raw_frame_in_a_grid_search():
    x, y = FEW.drop(columns=["event", "time", "truth"]), np.rec.fromarrays([FEW.event, FEW.time])
    model = tse.NeuralExpectileSurvival(categorical=["zip"], max_steps=10)
    search = GridSearchCV(model, {"width": [4, 8]}, cv=2, error_score="raise").fit(x, y)
    best = search.best_estimator_
    assert search.best_score_ > 0.55 and best.predict_survival_function(x[:2])[0](3.0) < 1
    close(best.predict(x.to_numpy()), best.predict(x))


@pytest.mark.parametrize("has_causes", [False, True])
def test_every_way_of_handling_censoring_logs_a_comparable_brier_score(has_causes):
    """Without signal, each must have about the score of Kaplan-Meier's curve."""
    draws = np.random.default_rng(0)
    x, times = draws.normal(size=(2_000, 2)), draws.exponential([1, 1.5], (2_000, 2))
    event, found = times.argmin(1) == 0, []
    causes = {"competing": ~event & (np.arange(2_000) % 2 == 0)} if has_causes else {}
    ways = [{"censoring": "model"}, {"censoring": "model", "cuts": 3}]
    if not has_causes:
        ways += [{"censoring": "aipcw"}, {"censoring": "impute"}, {"horizon": "auto"}]
    for model in [tse.NeuralAFT(monitor="val_brier", **way) for way in ways] + [
        tse.TabularEnsemble()
    ]:
        data = tse.SurvivalDataModule.from_tensors(x, event, times.min(1), batch_size=800, **causes)
        fitting = trainer(max_epochs=1)
        fitting.fit(model, datamodule=data)
        found.append(float(fitting.callback_metrics["val_brier"]))
    assert min(found) > 0.05 and np.ptp(found[:-1]) < 0.004 and np.ptp(found) < 0.025


def test_rows_with_gaps_count_wherever_the_fit_is_judged(recwarn):
    fit, rows = fitted(), NEW[:600]
    name = rows.columns[rows.dtypes == "float64"].drop(["time", "truth"])[0]
    rows = rows.assign(**{name: rows[name].mask(rows.index % 2 == 0)})
    whole, complete = (fit.importance(some, repeats=1) for some in (rows, rows.dropna()))
    assert whole.attrs["times"] != complete.attrs["times"]
    bounded = fit.conformalize(rows)
    assert bounded.predict_lower_bound(rows, level=0.8).isfinite().all()
    assert "rows_dropped" not in [code_of(w.message.args[0]) for w in recwarn]


def test_a_curve_beyond_follow_up_gets_a_note(recwarn):
    def codes(time):
        recwarn.clear()
        fitted().predict_survival(ROWS[:2], [time])
        return [code_of(w.message.args[0]) for w in recwarn]

    assert "beyond_follow_up" not in codes(ROWS.time.median())
    assert "beyond_follow_up" in codes(2 * ROWS.time.max())


def test_the_printout_names_the_categories_that_the_linear_fit_lacks():
    assert "The linear fit lacks zip" in " ".join(str(fitted()).split())
