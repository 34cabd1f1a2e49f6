"""A Lightning module, a data module or a command line of the user's own."""

import json
import sys
import warnings

import pandas as pd
import pytest
import torch
from pytorch_lightning.cli import LightningCLI
from torch.utils.data import DataLoader, TensorDataset

import torchsurv_expectile as tse
from tests.support import clinic, close, trainer, uneven
from tests.training.own import Bags, Mean, OwnModule, StartedInHook, bags
from tests.training.test_processes import launch

OWN = "tests.training.own"
TRAINING, NEW = clinic(200), clinic(60, seed=1).assign(age=lambda rows: rows.age + 15)


def data_of(table, **options):
    return tse.SurvivalDataModule(table, id="id", **options)


def fitted(module, data, path, epochs=3, **options):
    fitting = trainer(max_epochs=epochs)
    fitting.fit(module, datamodule=data, **options)
    fitting.save_checkpoint(path)
    return module


def new_module():
    torch.manual_seed(0)
    return OwnModule()


@pytest.mark.parametrize("horizon", [None, "auto"])
def test_new_rows_get_the_training_rows_encoding_by_every_route(tmp_path, horizon):
    data, path = data_of(TRAINING, horizon=horizon), tmp_path / "a.ckpt"
    module = fitted(new_module(), data, path)
    numbers = ["age", "count"]
    scaled = (NEW[numbers] - TRAINING[numbers].mean()) / TRAINING[numbers].std()
    close(data.transform(NEW)[:, :2], scaled, 1e-5)
    NEW.to_csv(tmp_path / "new.csv", index=False)
    close(data.transform(tmp_path / "new.csv"), data.transform(NEW), 1e-6)
    expected = module(data.transform(NEW)).detach()
    loss = tse.IPCWExpectileLoss.from_cohort(NEW.event, NEW.time, horizon=data.horizon)
    reopened = tse.SurvivalDataModule.load_from_checkpoint(path, path=NEW)
    for one, new, options in [
        (module, data_of(NEW), {}),
        (OwnModule(), data_of(NEW), {"ckpt_path": path}),
        (OwnModule.load_from_checkpoint(path), reopened, {}),
    ]:
        close(torch.cat(trainer().predict(one, datamodule=new, **options)), expected, 1e-6)
        (scores,) = trainer().test(one, datamodule=new, verbose=False, **options)
        close(scores["loss"], loss(expected, NEW.event, NEW.time), 1e-5)
        assert new.horizon == data.horizon


@pytest.mark.slow
def test_a_new_process_predicts_the_same(tmp_path):
    data = data_of(TRAINING, horizon="auto")
    module = fitted(new_module(), data, tmp_path / "a.ckpt")
    NEW.to_csv(tmp_path / "new.csv", index=False)
    launch(OWN, folder=tmp_path)
    close(torch.load(tmp_path / "predicted.pt"), module(data.transform(NEW)), 1e-6)


def test_a_resumed_fit_ends_where_an_unbroken_one_does(tmp_path):
    path = tmp_path / "a.ckpt"
    whole = fitted(new_module(), data_of(TRAINING, horizon="auto"), path, 4)
    fitted(new_module(), data_of(TRAINING, horizon="auto"), path, 2)
    with warnings.catch_warnings():
        warnings.simplefilter("error", tse.FitWarning)
        resumed = fitted(OwnModule(), data_of(TRAINING, horizon="auto"), path, 4, ckpt_path=path)
    close(resumed.head.weight, whole.head.weight, 1e-7)
    with pytest.warns(tse.FitWarning, match="trained on other rows"):
        fitted(OwnModule(), data_of(NEW, horizon="auto"), path, 5, ckpt_path=path)


def test_new_rows_are_never_scaled_by_themselves(tmp_path):
    fitted(new_module(), data_of(TRAINING, horizon=500), tmp_path / "a.ckpt")
    module = OwnModule.load_from_checkpoint(tmp_path / "a.ckpt")
    with pytest.raises(ValueError, match="need the encoding of the training rows"):
        trainer().test(module, datamodule=data_of(NEW))
    with pytest.raises(ValueError, match="trained on data with horizon=500"):
        trainer().test(module, datamodule=data_of(NEW, horizon=900), ckpt_path=tmp_path / "a.ckpt")


def test_a_head_without_the_datas_horizon_is_refused():
    with pytest.raises(ValueError, match="head has horizon=None"):
        trainer(max_epochs=1).fit(StartedInHook(), datamodule=data_of(TRAINING, horizon="auto"))


@pytest.mark.parametrize("cuts", [0, 3])
@pytest.mark.parametrize("hook", ["setup", "on_fit_start"])
def test_a_head_that_is_started_in_a_hook_keeps_what_it_has_learnt(tmp_path, hook, cuts):
    path = tmp_path / "a.ckpt"
    whole = fitted(StartedInHook(hook, cuts), data_of(TRAINING), path, 4)
    fitted(StartedInHook(hook, cuts), data_of(TRAINING), path, 2)
    resumed = fitted(StartedInHook(hook, cuts), data_of(TRAINING), path, 4, ckpt_path=path)
    close(resumed.head.weight, whole.head.weight, 1e-7)
    loaded = StartedInHook.load_from_checkpoint(path)
    data = tse.SurvivalDataModule.load_from_checkpoint(path, path=NEW)
    trainer().test(loaded, datamodule=data, verbose=False)
    assert torch.equal(loaded.head.weight, resumed.head.weight) and loaded.head.weight.any()
    loaded.head.reset_parameters()
    assert not loaded.head.weight.any()


def test_a_trained_head_says_when_it_is_offered_another_cohort(tmp_path):
    head = fitted(StartedInHook(), data_of(TRAINING), tmp_path / "a.ckpt").head
    with pytest.warns(tse.FitWarning, match="kept its weights"):
        head.start_from(NEW.event, 30 * NEW.time)
    assert head.weight.any()


def test_a_head_that_was_never_started_warns_only_of_far_times():
    out, event = tse.CensoredExpectileHead(2)(torch.zeros(50, 2)), torch.ones(50)
    with pytest.warns(tse.FitWarning, match="seen no cohort"):
        out.loss(event, torch.linspace(100, 900, 50))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        out.loss(event, torch.linspace(0.3, 3, 50))


@pytest.mark.parametrize("name", ["SGD", "AdamW"])
def test_the_optimizer_of_a_users_cli_trains(monkeypatch, name):
    monkeypatch.setattr(sys, "argv", ["main"])
    quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
    cli = LightningCLI(
        tse.NeuralAFT,
        Bags,
        save_config_callback=None,
        trainer_defaults=quiet | {"max_epochs": 8, "accelerator": "cpu"},
        args=f"fit --optimizer {name} --optimizer.lr 0.03 --model.encoder {OWN}.Mean".split(),
        seed_everything_default=0,
    )
    assert type(cli.trainer.optimizers[0]).__name__ == name
    x, event, time = bags(200, 9)
    assert tse.metrics.concordance_index(cli.model.fitted.predict_log_time(x), event, time) > 0.65


@pytest.mark.parametrize("kind", ["Bags", "LightningBags"])
def test_the_command_line_takes_any_data_module(cli, tmp_path, blank_plots, kind):
    (tmp_path / "fit.yaml").write_text(
        f"data: {{class_path: {OWN}.{kind}, init_args: {{n: 150}}}}\n"
        f"model: {{class_path: NeuralAFT, init_args: {{encoder: {OWN}.Mean, horizon: auto}}}}\n"
        "trainer: {max_epochs: 3}\n"
    )
    cli("fit --config fit.yaml")
    folder = f"runs/{kind.lower()}"
    fit, (x, event, time) = tse.load(folder, encoder=Mean()), bags(150, 2)
    assert fit.diagnostics.rows == 150
    cli(f"fit --config {folder}/config.yaml --output again")
    close(tse.load("again", encoder=Mean()).predict_log_time(x), fit.predict_log_time(x), 0)

    own = f"--encoder {OWN}.Mean --data {OWN}.{kind} --data.n 150"
    cli(f"test --fitted {folder} {own} --times 1 --output scores.json")
    scores = json.loads((tmp_path / "scores.json").read_text())
    close(
        scores["concordance"], tse.metrics.concordance_index(fit.predict_log_time(x), event, time)
    )
    cli(f"validate --fitted {folder} {own}")
    cli(f"conformalize --fitted {folder} {own} --output bounded")
    assert (
        "predictions for 150 rows"
        in cli(f"predict --fitted bounded {own} --lower_bound 0.8 --output a.csv").out
    )
    expected = fit.conformalize(x, event, time).predict_lower_bound(x, level=0.8)
    close(pd.read_csv("a.csv")["lower_bound_0.8"], expected, 1e-5)


def test_the_packages_data_module_by_its_class_path(cli, blank_plots):
    TRAINING.to_csv("a.csv", index=False)
    options = "--data.path a.csv --data.id id --data.val_fraction 0.3"
    cli(f"fit --data torchsurv_expectile.SurvivalDataModule {options} --output named")
    cli(f"fit {options} --output plain")
    named, plain = (cli(f"validate --fitted {name}").out for name in ("named", "plain"))
    assert named.replace("named", "plain") == plain


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (f"fit --data {OWN}.Nothing", "cannot be imported"),
        (f"fit --data {OWN}.Bags --data.m 3", "no option"),
        (f"fit --data {OWN}.Bags", "SurvivalDataModule"),
        (f"fit --data {OWN}.Mean", "LightningDataModule"),
    ],
)
def test_a_wrong_data_module_gets_a_message(cli, line, message):
    assert message in cli(line, 2).err


@pytest.fixture(scope="module")
def bag_fit():
    torch.manual_seed(0)
    model = tse.NeuralAFT(Mean(), censoring="model")
    trainer(max_epochs=2).fit(model, datamodule=Bags())
    return model.fitted


def test_an_export_takes_bags_of_any_length(bag_fit, tmp_path):
    bag_fit.export(tmp_path / "a.pt2", example=bags(4, 0)[0])
    longer = torch.randn(3, 11, 4)
    found = torch.export.load(tmp_path / "a.pt2").module()(longer)
    close(found, bag_fit.predict_log_time(longer), 1e-5)


def test_validate_takes_a_loader_in_any_order(bag_fit):
    rows = bags(150, 5)
    loader = DataLoader(TensorDataset(*rows), batch_size=32, shuffle=True)
    found, expected = bag_fit.validate(loader, times=[2.0]), bag_fit.validate(*rows, times=[2.0])
    pd.testing.assert_frame_equal(found, expected, atol=1e-5)


def test_a_saved_output_loads_with_weights_only(tmp_path):
    x, event, time = map(torch.tensor, uneven(50))
    out = tse.CensoredExpectileHead.from_cohort(4, event, time, cuts=3)(x.float()).detach()
    torch.save(out, tmp_path / "out.pt")
    close(
        torch.load(tmp_path / "out.pt", weights_only=True).survival([1.0]), out.survival([1.0]), 0
    )


def test_a_concordance_of_several_levels_says_at_once_to_take_one():
    with pytest.raises(ValueError, match="take one level"):
        tse.metrics.ConcordanceIndex().update(torch.zeros(4, 3), [1, 1, 0, 1], [1, 2, 3, 4])


def test_a_time_beyond_follow_up_is_counted(bag_fit):
    x = bags(100, 3)[0]
    with pytest.warns(tse.FitWarning, match="follow-up") as caught:
        limits = bag_fit.predict_interval(x)
    late = int((limits > bag_fit._result.record.end_of_follow_up()).sum())
    assert late and str(late) in str(caught[0].message)


def test_a_second_fit_on_other_rows_and_a_validation_without_the_encoding_say_so(tmp_path):
    module = fitted(new_module(), data_of(TRAINING), tmp_path / "a.ckpt")
    with pytest.warns(tse.FitWarning, match="trained on other rows"):
        trainer(max_epochs=1).fit(module, datamodule=data_of(NEW))
    loaded, data = (
        Validated.load_from_checkpoint(tmp_path / "a.ckpt"),
        data_of(NEW, val_fraction=0.3),
    )
    with pytest.warns(tse.FitWarning, match="training rows are not known"):
        trainer().validate(loaded, datamodule=data, verbose=False)
    data.train_dataloader()
    with pytest.raises(ValueError, match="need the encoding"):
        trainer().predict(loaded, datamodule=data)


class Validated(OwnModule):
    validation_step = OwnModule.test_step


def test_a_linear_baseline_on_the_same_data_module_changes_nothing():
    module, data = Validated(), data_of(TRAINING, val_fraction=0.25)
    trainer(max_epochs=1).fit(module, datamodule=data)
    before = trainer().validate(module, datamodule=data, verbose=False)
    trainer(max_epochs=1).fit(tse.LinearAFT(), datamodule=data)
    assert trainer().validate(module, datamodule=data, verbose=False) == before


def test_a_loaded_head_keeps_its_start_whatever_cohort_it_is_offered():
    saved = tse.CensoredExpectileHead.from_cohort(2, NEW.event, NEW.time, horizon="auto")
    head = tse.CensoredExpectileHead(2, horizon="auto")
    head.load_state_dict(saved.state_dict())
    for event in (NEW.event, 0 * NEW.event):
        head.start_from(event, 20 * NEW.time)
        assert head.horizon == saved.horizon and torch.equal(head.start, saved.start)


def test_an_unseen_level_is_refused_with_the_remedy_or_left_empty():
    data, rows = data_of(TRAINING), NEW.assign(größe=NEW.größe.mask(NEW.index == 3, "riesig"))
    with pytest.raises(ValueError, match="Set unseen to 'empty'"):
        data.transform(rows)
    found = data.transform(rows, unseen="empty")
    assert found.isnan().any(1).nonzero().tolist() == [[3]]
    close(found[4:], data.transform(NEW)[4:], 0)
