"""The modules under Lightning's callbacks, checkpoints, strategies and second package."""

import warnings

import lightning
import pytest
import pytorch_lightning as pl
import torch
from pytorch_lightning import callbacks
from pytorch_lightning.plugins import MixedPrecision
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torchsurv_expectile as tse
import torchsurv_expectile.lightning as unified
from tests.support import close, network, same_fit, simulated, train, trainer

COHORT = X, EVENT, TIME = simulated(120)
METHODS = pytest.mark.parametrize("censoring", ["ipcw", "impute", "model"])


def data(cohort=COHORT, **options):
    return tse.SurvivalDataModule.from_tensors(*cohort, **{"batch_size": 48, **options})


def small(**options):
    torch.manual_seed(0)
    return tse.NeuralAFT(**{"hidden": [8], "lr": 0.05, "censoring": "model", **options})


def first_layer(module):
    return module.network.encoder[0].weight.detach().clone()


class Record(pl.Callback):
    def __init__(self):
        self.starts, self.steps, self.validated = [], [], []

    def on_train_epoch_start(self, trainer, module):
        self.starts.append(first_layer(module))

    def on_train_batch_end(self, trainer, module, *_):
        self.steps.append(first_layer(module))

    def on_validation_batch_start(self, trainer, module, *_):
        if not trainer.sanity_checking:
            self.validated.append(first_layer(module))


@METHODS
def test_stochastic_weight_averaging_gives_the_mean_of_the_epochs(censoring):
    seen, averaging = Record(), callbacks.StochasticWeightAveraging(0.05, swa_epoch_start=3)
    model = small(censoring=censoring, patience=1)
    fit = train(model, data(), max_epochs=6, callbacks=[averaging, seen])
    close(first_layer(fit), torch.stack(seen.starts[2:]).mean(0), 1e-6)
    close(model.eval()(X), fit.predict_log_time(X), 1e-6)


@METHODS
@pytest.mark.parametrize("held_out", [0, 0.2])
def test_weight_averaging_gives_the_mean_of_the_steps(censoring, held_out):
    seen = Record()
    fit = train(
        small(censoring=censoring),
        data(val_fraction=held_out),
        max_epochs=3,
        callbacks=[callbacks.WeightAveraging(), seen],
    )
    steps = seen.steps[: len(seen.steps) // 3 * (fit.best_epoch + 1)]
    close(first_layer(fit), torch.stack(steps).mean(0), 1e-6)


@pytest.mark.parametrize("permanent", [True, False])
def test_pruning_stays_in_the_fit_and_its_checkpoints(permanent, tmp_path):
    pruning = callbacks.ModelPruning(
        "l1_unstructured",
        amount=0.3,
        use_global_unstructured=False,
        make_pruning_permanent=permanent,
    )
    saver = callbacks.ModelCheckpoint(tmp_path)
    fit = train(
        small(), data(), max_epochs=3, callbacks=[pruning, saver], enable_checkpointing=True
    )
    assert (first_layer(fit) == 0).sum() == 31  # three rounds of 30% of 48 weights
    fit.save(tmp_path / "fit")
    close(tse.load(tmp_path / "fit").predict_median(X), fit.predict_median(X), 0)
    if permanent:
        back = tse.NeuralAFT.load_from_checkpoint(saver.best_model_path).fitted
        close(back.predict_median(X), fit.predict_median(X), 0)


def test_finetuning_freezes_and_thaws_the_encoder():
    class Thaw(callbacks.BaseFinetuning):
        def freeze_before_training(self, module):
            self.freeze(module.network.encoder)

        def finetune_function(self, module, epoch, optimizer):
            if epoch == 2:
                self.unfreeze_and_add_param_group(module.network.encoder, optimizer)

    seen = Record()
    train(small(), data(), max_epochs=4, callbacks=[Thaw(), seen])
    assert torch.equal(seen.starts[0], seen.starts[2])
    assert not torch.equal(seen.starts[2], seen.starts[3])


def test_averaging_leaves_a_linear_fit_as_it_is_and_says_so():
    model = tse.LinearAFT(solver="proximal", lam=0)
    with pytest.warns(tse.FitWarning, match="no effect on a linear fit"):
        fit = train(model, data(), max_epochs=2, callbacks=[callbacks.WeightAveraging()])
    close(model(X), fit.predict_log_time(X), 1e-6)


@pytest.mark.parametrize("own", [False, True])
def test_validating_first_scores_the_start_and_changes_no_later_fit(own):
    model, loader = small(), DataLoader(TensorDataset(*COHORT), batch_size=60)
    (scores,) = trainer().validate(model, loader if own else data(), verbose=False)
    assert scores["val_concordance"] == 0.5 and scores["val_expectile_score"] > 0
    torch.manual_seed(0)
    later = train(model, data(), max_epochs=2)
    close(later.predict_median(X), train(small(), data(), max_epochs=2).predict_median(X), 0)
    for new in (tse.LinearAFT(), small()):
        with pytest.raises(ValueError, match="no weights yet"):
            trainer().test(new, loader)


@pytest.mark.parametrize(
    "make", [tse.LinearAFT, small, lambda: small(censoring="impute", n_seeds=2)]
)
def test_a_state_dict_loads_into_a_new_module(make):
    model, new = make(), make()
    train(model, data(), max_epochs=2)
    new.load_state_dict(model.state_dict())
    close(new.eval()(X), model.eval()(X), 0)


def test_a_fit_goes_on_from_loaded_weights():
    model, new, seen = small(), small(), Record()
    train(model, data(), max_epochs=2)
    new.load_state_dict(model.state_dict())
    train(new, data(), max_epochs=1, callbacks=[seen])
    close(seen.starts[0], first_layer(model), 0)


@METHODS
def test_every_checkpoint_has_the_fit_of_its_own_weights(censoring, tmp_path):
    savers = [
        callbacks.ModelCheckpoint(
            tmp_path / "steps", "{step}", save_top_k=-1, every_n_train_steps=3
        ),
        callbacks.ModelCheckpoint(tmp_path / "best", monitor="val_score"),
    ]
    stop, seen = callbacks.EarlyStopping("val_score", patience=2), Record()
    model = small(censoring=censoring)
    run = trainer(max_epochs=12, callbacks=[*savers, stop, seen], enable_checkpointing=True)
    run.fit(model, datamodule=data())
    fit, best = model.fitted, tse.NeuralAFT.load_from_checkpoint(savers[1].best_model_path)
    close(best.fitted.predict_survival(X, [1, 5]), fit.predict_survival(X, [1, 5]), 1e-6)
    middle = tse.NeuralAFT.load_from_checkpoint(tmp_path / "steps/step=3.ckpt").fitted
    close(first_layer(middle), seen.steps[2], 0)
    assert "Trained for 2 epochs" in str(middle)
    # Saving changes nothing in the run, and testing the checkpoint includes the final shift.
    plain = small(censoring=censoring)
    train(plain, data(), max_epochs=len(fit.history))
    close(plain.fitted.predict_log_time(X), fit.predict_log_time(X), 0)
    (found,) = run.test(datamodule=data(), ckpt_path=savers[1].best_model_path, verbose=False)
    expected = tse.metrics.expectile_score(fit.predict_log_time(X), EVENT, TIME)
    close(found["test_expectile_score"], expected, 1e-5)


def test_a_checkpoint_of_proximal_steps_has_the_exact_fit(tmp_path):
    saver = callbacks.ModelCheckpoint(tmp_path, "{epoch}", save_top_k=-1)
    model = tse.LinearAFT(solver="proximal", lam=1.0)
    train(model, data(), max_epochs=2, callbacks=[saver], enable_checkpointing=True)
    first = tse.LinearAFT.load_from_checkpoint(tmp_path / "epoch=0.ckpt").fitted
    same_fit(first, tse.fit_linear(*COHORT, lam=1.0))


class Prefers(tse.NeuralAFT):
    """Logs a value of its own that is highest in one epoch."""

    epoch = 1

    def validation_step(self, batch, batch_idx):
        super().validation_step(batch, batch_idx)
        self.log("mine", -abs(self.current_epoch - self.epoch), batch_size=1)


def test_a_users_monitor_chooses_the_kept_epoch_and_stops_training():
    seen, model = Record(), Prefers(hidden=[8], monitor="mine", mode="max", patience=3)
    fit = train(model, data(), callbacks=[seen])
    assert (fit.best_epoch, len(fit.history)) == (1, 5) and "kept by mine" in str(fit)
    close(first_layer(fit), seen.validated[1], 0)
    with pytest.raises(ValueError, match="mode, for monitor='mine'"):
        tse.NeuralAFT(monitor="mine")
    with pytest.raises(ValueError, match="'mine' was not logged"):
        network(data(), monitor="mine", mode="min")


def test_a_checkpoint_chosen_by_another_monitor_keeps_its_own_epoch(tmp_path):
    torch.manual_seed(0)
    seen, model = Record(), Prefers(hidden=[8], lr=0.3, patience=None)
    model.epoch, saver = 11, callbacks.ModelCheckpoint(tmp_path, monitor="mine", mode="max")
    with pytest.warns(tse.FitWarning, match="best checkpoint is chosen by mine"):
        fit = train(
            model, data(), max_epochs=12, callbacks=[seen, saver], enable_checkpointing=True
        )
    back = Prefers.load_from_checkpoint(saver.best_model_path).fitted
    assert fit.best_epoch < back.best_epoch == 11
    close(first_layer(back), seen.validated[11], 0)


@pytest.mark.parametrize("own", [False, True])
def test_a_second_fit_on_other_rows_says_that_it_goes_on(own):
    model = small()
    for cohort, is_other in ((COHORT, False), (COHORT, False), (simulated(120, seed=1), True)):
        source = DataLoader(TensorDataset(*cohort), 60, shuffle=True) if own else data(cohort)
        trainer(max_epochs=1).fit(model, source)
        assert any("trained on other rows" in note for note in model.fitted.notes) == is_other


@pytest.mark.parametrize("name", ["LinearAFT", "NeuralAFT"])
def test_the_lightning_package_gives_the_same_fit_and_checkpoints(name, tmp_path):
    torch.manual_seed(0)
    expected = train(getattr(tse, name)(censoring="model"), data(), max_epochs=2)
    torch.manual_seed(0)
    model = getattr(unified, name)(censoring="model")
    saver = lightning.pytorch.callbacks.ModelCheckpoint(tmp_path)
    run = lightning.Trainer(max_epochs=2, accelerator="cpu", logger=False, callbacks=[saver])
    rows = unified.SurvivalDataModule.from_tensors(*COHORT, batch_size=48)
    run.fit(model, datamodule=rows)
    back = getattr(tse, name).load_from_checkpoint(saver.best_model_path)
    for fit in (model.fitted, back.fitted):
        close(fit.predict_median(X), expected.predict_median(X), 0)
    close(torch.cat(run.predict(model, datamodule=rows)), expected.predict_log_time(X), 1e-6)


class Own(pl.LightningModule):
    def __init__(self):
        super().__init__()
        self.net, self.criterion = nn.Linear(6, 1), tse.ImputedExpectileLoss()

    def forward(self, x):
        return self.net(x.float())

    def training_step(self, batch, batch_idx):
        return self.criterion(self(batch[0]), *batch[1:3])

    def validation_step(self, batch, batch_idx):
        self.log("loss", self.training_step(batch, batch_idx))

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.3)


def test_the_callback_refreshes_the_imputed_loss_until_it_reaches_the_exact_fit():
    torch.manual_seed(0)
    model, loader = Own(), DataLoader(TensorDataset(X - X.mean(0), EVENT, TIME), batch_size=120)
    with warnings.catch_warnings():
        warnings.simplefilter("error", tse.FitWarning)
        run = trainer(
            max_epochs=80, check_val_every_n_epoch=40, callbacks=[tse.RefreshImputedLoss()]
        )
        run.fit(model, loader, loader)
    close(
        model.net.weight[0],
        tse.fit_linear(*COHORT, censoring="impute", lam=0, stderr=None).coef,
        0.02,
    )
    tools = [tse.RefreshImputedLoss(), callbacks.WeightAveraging()]
    trainer(max_epochs=2, callbacks=tools).fit(Own(), datamodule=data(val_fraction=0.2))


def test_the_imputed_loss_gets_through_a_sanity_check_before_any_refresh():
    loss, estimate = tse.ImputedExpectileLoss().eval(), X[:, 0]
    with pytest.warns(tse.FitWarning, match="batch's own residuals"):
        value = loss(estimate, EVENT, TIME)
    loss.refresh(estimate, EVENT, TIME)
    close(value, loss(estimate, EVENT, TIME), 1e-12)


@pytest.mark.parametrize("key", ["x", "features"])
def test_dict_batches_train_and_predict_as_tuples_do(key):
    rows = [{key: x, "event": event, "time": time} for x, event, time in zip(*COHORT, strict=True)]
    found = []
    for dataset in (rows, TensorDataset(*COHORT)):
        model, loader = small(), DataLoader(dataset, batch_size=50)
        trainer(max_epochs=2).fit(model, loader, loader)
        found += [
            model.fitted.predict_log_time(loader),
            torch.cat(trainer().predict(model, loader)),
        ]
    for predictions in found:
        close(predictions, model.fitted.predict_log_time(X), 1e-6)
    linear = tse.fit_linear(*COHORT)
    close(linear.predict_median(DataLoader(rows, 7)), linear.predict_median(X), 1e-9)
    with pytest.raises(ValueError, match="shuffles, reorders or drops"):
        linear.predict_median(DataLoader(rows, 7, shuffle=True))


class Pool(nn.Module):
    def forward(self, bags):
        return torch.cat([bag.mean(0, keepdim=True) for bag in bags]).float()


def test_bags_of_different_sizes_train_and_predict(tmp_path):
    bags = [x.expand(1 + k % 3, -1) for k, x in enumerate(X)]

    def collate(rows):
        return [bags[k] for k in rows], EVENT[rows], TIME[rows]

    model = tse.NeuralAFT(Pool(), censoring="model")
    loader = DataLoader(range(120), 50, collate_fn=collate)
    trainer(max_epochs=2).fit(model, loader)
    model.fitted.save(tmp_path / "fit")
    expected = model.fitted.predict_log_time(loader)
    assert expected.std() > 0
    close(tse.load(tmp_path / "fit", encoder=Pool()).predict_log_time(bags), expected, 1e-6)
    bare = DataLoader(bags, 50, collate_fn=list)
    close(torch.cat(trainer().predict(model, bare)), expected, 1e-6)


@pytest.mark.parametrize("make", [tse.LinearAFT, small])
def test_a_gradient_scaler(make):
    scaled = MixedPrecision("16-mixed", "cpu", torch.amp.GradScaler("cpu"))
    found, expected = (train(make(), data(), max_epochs=2, plugins=p) for p in ([scaled], None))
    close(found.predict_log_time(X), expected.predict_log_time(X), 0.05 if make is small else 1e-9)


def test_sharded_strategies_are_refused_by_name():
    class FSDPStrategy(pl.strategies.SingleDeviceStrategy):
        """The real one needs a GPU."""

    with pytest.raises(ValueError, match="FSDPStrategy shards the weights"):
        train(small(), data(), strategy=FSDPStrategy())


def test_the_tuner_finds_a_rate_and_the_fit_still_starts_at_the_cohort(tmp_path):
    model, rows = small(), data((X, EVENT, 1e4 * TIME))
    run = trainer(max_epochs=1, default_root_dir=tmp_path)
    pl.tuner.Tuner(run).lr_find(model, datamodule=rows, num_training=25, update_attr=False)
    run.fit(model, datamodule=rows)
    assert len(model.fitted.history) == 1
    close(model.fitted.predict_log_time(X).mean(), (1e4 * TIME).log().mean(), 1.5)


def test_a_second_fit_on_features_in_other_units_says_that_it_goes_on():
    model = small()
    train(model, data(), max_epochs=1)
    assert "that scaling" in str(train(model, data((100 * X, EVENT, TIME)), max_epochs=1).notes)


@pytest.mark.parametrize("held_out", [0, 0.2])
def test_the_training_loss_can_choose_the_epoch(held_out):
    fit = train(small(monitor="train_loss", mode="max"), data(val_fraction=held_out), max_epochs=4)
    losses = [epoch["train_loss"] for epoch in fit.history]
    assert fit.best_epoch == losses.index(max(losses)) < 3


def test_a_run_resumes_only_with_its_monitor(tmp_path):
    run = trainer(max_epochs=1)
    run.fit(small(monitor="val_concordance"), datamodule=data())
    run.save_checkpoint(tmp_path / "a.ckpt")
    with pytest.raises(ValueError, match="chosen by 'val_concordance'"):
        trainer(max_epochs=2).fit(small(), datamodule=data(), ckpt_path=tmp_path / "a.ckpt")


@pytest.mark.parametrize("make", [tse.LinearAFT, small])
def test_other_weights_leave_no_stale_fit(make):
    model, other = make(), make()
    fit = train(model, data(), max_epochs=1)
    _ = train(other, data(simulated(120, seed=1)), max_epochs=1)
    model.load_state_dict(model.state_dict())
    assert model.fitted is fit
    model.load_state_dict(other.state_dict())
    with pytest.raises(ValueError, match="holds only weights"):
        print(model.fitted)
