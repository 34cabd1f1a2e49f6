"""Heads, losses and the data module under a user's own LightningCLI, and Lightning's tuner."""

import logging
import sys

import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning.cli import LightningCLI
from pytorch_lightning.tuner import Tuner

import torchsurv_expectile as tse
from tests.support import clinic, close, simulated, trainer
from torchsurv_expectile import _progress

X, EVENT, TIME = simulated(200, 4)
QUIET = {"logger": False, "enable_progress_bar": False, "enable_model_summary": False}


class Model(pl.LightningModule):
    def __init__(self, n_in: int, head: torch.nn.Module, loss: torch.nn.Module | None = None):
        super().__init__()
        self.body, self.head, self.loss = torch.nn.Linear(n_in, 4), head, loss

    def setup(self, stage):
        for part in (self.head, self.loss) if stage == "fit" else ():
            if part is not None:
                part.start_from(*self.trainer.datamodule.outcome)

    def forward(self, x):
        out = self.head(self.body(x))
        return getattr(out, "log_time", out)

    def training_step(self, batch):
        x, event, time, _ = batch
        if self.loss is None:
            return self.head(self.body(x)).loss(event.long(), time)
        return self.loss(self(x), event, time)

    def test_step(self, batch):
        self.log("mean", self(batch[0]).mean(), batch_size=len(batch[0]))


class CLI(LightningCLI):
    def add_arguments_to_parser(self, parser):
        parser.link_arguments("data.terms", "model.n_in", compute_fn=len, apply_on="instantiate")

    def before_instantiate_classes(self):
        options = self.config[self.subcommand]
        options.data.checkpoint = options.ckpt_path


def run(*args, kind=CLI, model=Model):
    settings = {"trainer_defaults": QUIET | {"accelerator": "cpu"}, "seed_everything_default": 0}
    return kind(model, tse.SurvivalDataModule, args=[*args], save_config_callback=None, **settings)


def part(name, **options):
    return str({"class_path": f"torchsurv_expectile.{name}", "init_args": options})


@pytest.fixture
def table(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["main.py"])
    clinic(300).to_csv("train.csv", index=False)
    return ["--data.path=train.csv", "--data.id=id"]


STEPS = ["--trainer.max_epochs=4", "--optimizer=Adam", "--optimizer.lr=0.02"]
LINEAR = ["--model.head", part("LinearAFTHead", in_features=4)]
LEVELS = {"tau": [0.3, 0.5]}


@pytest.mark.parametrize(
    ("head", "loss"),
    [
        (part("LinearAFTHead", in_features=4), part("IPCWExpectileLoss", horizon="auto")),
        (part("LinearAFTHead", in_features=4), part("ImputedExpectileLoss")),
        (part("NonCrossingHead", in_features=4, **LEVELS), part("AIPCWExpectileLoss", **LEVELS)),
        (part("CensoredExpectileHead", in_features=4, horizon="auto"), "null"),
        (part("CompetingRisksHead", in_features=4, causes=1), "null"),
    ],
)
def test_every_head_and_loss_is_built_from_yaml_and_trained(table, head, loss):
    cli = run("fit", *table, *STEPS, "--model.head", head, "--model.loss", loss)
    rows = clinic(300, seed=1)
    estimate = cli.model(cli.datamodule.transform(rows)).detach().view(300, -1)[:, -1]
    assert tse.metrics.concordance_index(estimate, rows.event, rows.time) > 0.72


def test_linked_terms_come_from_the_checkpoint(table):
    model = [*LINEAR, "--model.loss", part("AIPCWExpectileLoss")]
    cli = run("fit", *table, *STEPS, *model)
    saved = ["--ckpt_path", cli.trainer.checkpoint_callback.best_model_path]
    rows = clinic(60, seed=1).query("größe != 'klein'")
    rows.to_csv("test.csv", index=False)
    rows.drop(columns=["time", "event"]).to_csv("new.csv", index=False)
    expected = cli.model(cli.datamodule.transform(rows)).mean()
    tested = run("test", "--data.path=test.csv", *model, *saved)
    close(tested.trainer.callback_metrics["mean"], expected, 1e-5)
    assert run("predict", "--data.path=new.csv", *model, *saved).model.body.in_features == 4
    with pytest.raises(ValueError, match="give the data module its checkpoint"):
        _ = tse.SurvivalDataModule("new.csv").terms
    with pytest.raises(ValueError, match="train.csv cannot be read"):
        _ = tse.SurvivalDataModule("new.csv", checkpoint="train.csv").terms


class Replacing(Model):
    def setup(self, stage):
        self.head = tse.LinearAFTHead.from_cohort(4, *self.trainer.datamodule.outcome)
        self.loss = tse.AIPCWExpectileLoss.from_cohort(*self.trainer.datamodule.outcome)


def test_a_head_that_the_optimiser_lacks_gets_a_caution(table):
    with pytest.warns(tse.FitWarning, match="made before head, and will not train it"):
        run("fit", *table, *STEPS, *LINEAR, model=Replacing)


@pytest.mark.parametrize("kind", [tse.LinearAFTHead, tse.NonCrossingHead])
def test_a_head_starts_in_place_unless_it_has_learnt(kind):
    head = kind(4, tau=[0.8, 0.2])
    before = list(head.parameters())
    head.start_from(EVENT, 9 * TIME).start_from(EVENT, TIME, horizon=5)
    assert all(a is b for a, b in zip(before, head.parameters(), strict=True))
    close(head(X), kind.from_cohort(4, EVENT, TIME, tau=[0.8, 0.2], horizon=5)(X), 0)
    loaded = kind(4, tau=[0.8, 0.2])
    loaded.load_state_dict(head.state_dict())
    close(loaded.start_from(EVENT, 9 * TIME)(X), head(X), 0)


@pytest.mark.parametrize("kind", [tse.IPCWExpectileLoss, tse.AIPCWExpectileLoss])
def test_a_loss_starts_in_place_and_keeps_its_horizon(kind):
    loss, expected = kind(horizon="auto"), kind.from_cohort(EVENT, TIME, horizon="auto")
    with pytest.raises(ValueError, match="from_cohort"):
        loss(X[:, 0], EVENT, TIME)
    close(loss.start_from(EVENT, TIME)(X[:, 0], EVENT, TIME), expected(X[:, 0], EVENT, TIME), 0)
    loaded = kind(horizon="auto")
    loaded.load_state_dict(loss.state_dict())
    assert loaded.start_from(EVENT, 1.1 * TIME).horizon == expected.horizon


@pytest.mark.parametrize("kind", [tse.NeuralAFT, tse.TabularEnsemble])
def test_the_tuner_finds_a_batch_size_that_the_fit_then_has(kind, tmp_path):
    data, model = tse.SurvivalDataModule.from_tensors(X, EVENT, TIME), kind()
    runner = trainer(max_epochs=2, default_root_dir=tmp_path)
    found = Tuner(runner).scale_batch_size(model, datamodule=data, max_trials=3)
    assert data.batch_size == found and 4 <= found <= 16
    runner.fit(model, datamodule=data)
    assert len(model.fitted.history) == 2
    assert kind is tse.TabularEnsemble or runner.num_training_batches == -(-160 // found)


@pytest.mark.parametrize("model", ["NeuralAFT", "TabularEnsemble"])
def test_fit_takes_a_scheduler_and_its_config_repeats_it(cli, table, blank_plots, model):
    command = f"fit {' '.join(table)} --model {model} --trainer.max_epochs 3"
    plateau = "--lr_scheduler ReduceLROnPlateau --lr_scheduler.monitor val_score"
    cli(f"{command} {plateau} --optimizer SGD --optimizer.lr 0.01 --output plateau")
    cli(f"{command} --lr_scheduler ExponentialLR --lr_scheduler.gamma 0.1 --output a")
    cli("fit --config a/config.yaml --output b")
    close(*(tse.load(name).predict_log_time("train.csv") for name in "ab"), 0)
    (group,) = torch.load("a.checkpoints/last.ckpt")["optimizer_states"][0]["param_groups"]
    assert group["lr"] / group["initial_lr"] == pytest.approx(1e-3)
    refused = cli(f"fit {' '.join(table)} --lr_scheduler StepLR --lr_scheduler.step_size 2", 2)
    assert "its own solver" in refused.err


def test_progress_means_something(capsys, caplog, monkeypatch):
    data = tse.SurvivalDataModule.from_tensors(X, EVENT, TIME)
    runner = trainer(max_epochs=500, enable_progress_bar=True)
    runner.fit(tse.LinearAFT(), datamodule=data)
    assert "499" not in "".join(capsys.readouterr()) and runner.progress_bar_callback.is_enabled
    monkeypatch.setattr(_progress, "_SILENT_SECONDS", -1)
    with caplog.at_level(logging.WARNING):
        trainer(max_epochs=1).fit(tse.NeuralAFT(lam="auto"), datamodule=data)
    assert "stage 1 of 2, with 4 of 4 left. The Trainer's enable_progress_bar" in caplog.text
    assert "progress=True" not in caplog.text
