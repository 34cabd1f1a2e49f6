"""The augmented loss with the data module, in a loop of one's own and in the Lightning modules."""

import pytest
import pytorch_lightning as pl
import torch
from torch.utils.data import DataLoader, TensorDataset

import torchsurv_expectile as tse
from tests.support import PlainSteps, close, network, same_fit, train, trainer, uneven

X, EVENT, TIME = uneven(300)


def data(**options):
    return tse.SurvivalDataModule.from_tensors(X, EVENT, TIME, **options)


class Own(pl.LightningModule):
    def __init__(self, criterion):
        super().__init__()
        self.head, self.criterion = tse.LinearAFTHead(4), criterion

    def training_step(self, batch):
        return self.criterion(self.head(batch[0]), *batch[1:4])

    def validation_step(self, batch):
        self.log("loss", self.training_step(batch), batch_size=len(batch[0]))

    test_step = validation_step

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), lr=0.5)


@pytest.mark.parametrize("target", ["log_time", "time"])
def test_a_head_under_proximal_adam_reaches_the_exact_fit_and_its_zeros(target):
    options = {"tau": 0.3, "target": target}
    exact = tse.fit_linear(X, EVENT, TIME, censoring="aipcw", lam=0.3, **options)
    served = data(censoring="aipcw", batch_size=300)
    ((x, *outcome),) = served.train_dataloader()
    head, criterion = tse.LinearAFTHead(4).double(), tse.AIPCWExpectileLoss(**options)
    for is_pilot in (True, False):
        optimizer = tse.ProximalAdam(head.parameters(), lr=0.05)
        if not is_pilot:
            optimizer.penalize(head.weight, tse.AdaptiveL1(head.weight, lam=0.3, n_rows=300))
        for _ in range(350):
            optimizer.zero_grad()
            criterion(head(x), *outcome).backward()
            optimizer.step()
    assert served.horizon == exact.horizon and 0 < (exact.coef == 0).sum() < 4
    close(head.weight / torch.tensor(X).std(0), exact.coef, 1e-5)
    assert torch.equal(head.weight == 0, exact.coef == 0)


def test_the_linear_modules_solvers_agree_with_the_function():
    options = {"censoring": "aipcw", "tau": 0.3, "lam": 0.5}
    design = {"strata": X[:, 1], "case_weights": 1 + X[:, 0] ** 2}
    expected = tse.fit_linear(X, EVENT, TIME, horizon=4, **options, **design)
    for solver in ("newton", "proximal"):
        model = tse.LinearAFT(solver=solver, polish=False, **options)
        same_fit(train(model, data(horizon=4, **design)), expected, 1e-5)


@pytest.mark.slow
def test_served_weights_add_up_over_batches_and_compile():
    criterion = tse.AIPCWExpectileLoss(tau=[0.2, 0.5], reduction="sum")
    compiled = torch.compile(criterion, fullgraph=True, backend="aot_eager")
    totals = [
        sum(
            loss(x[:, :2], *rest)
            for x, *rest in data(censoring="aipcw", batch_size=size).train_dataloader()
        )
        for loss, size in ((criterion, 7), (compiled, 300))
    ]
    close(totals[0] / totals[1], 1, 1e-5)


@pytest.mark.parametrize("censoring", [None, "aipcw"])
def test_an_own_module_trains_validates_and_tests(censoring):
    served = data(censoring=censoring, val_fraction=0.2, batch_size=300)
    criterion = tse.AIPCWExpectileLoss()
    if censoring is None:
        criterion = tse.AIPCWExpectileLoss.from_cohort(*served.outcome)
    model, fitting = Own(criterion), trainer(max_epochs=25)
    fitting.fit(model, datamodule=served)
    assert model.head.weight[0] > 0.1 and model.head.weight[1] < -0.1
    other = tse.SurvivalDataModule.from_tensors(*uneven(300, seed=1), censoring=censoring)
    (scores,) = fitting.test(model, datamodule=other, verbose=False)
    close(scores["loss"], fitting.validate(model, datamodule=served, verbose=False)[0]["loss"], 0.1)


def test_horizons_and_methods_that_disagree_are_refused():
    late = tse.AIPCWExpectileLoss.from_cohort(EVENT, TIME, horizon=5)
    for options, message in [
        ({"horizon": 3}, "end at 3"),
        ({"censoring": "aipcw", "horizon": 5.5}, "5.5"),
    ]:
        with pytest.raises(ValueError, match=message):
            trainer(max_epochs=1).fit(Own(late), datamodule=data(**options))
    with pytest.raises(ValueError, match="give that to the model too"):
        network(data(censoring="aipcw"))
    with pytest.raises(ValueError, match="censoring='ipcw', so give that"):
        network(data(censoring="ipcw"), censoring="aipcw")
    with pytest.raises(ValueError, match="does not support entry"):
        data(censoring="aipcw", entry=TIME / 2).train_dataloader()
    with pytest.raises(ValueError, match="use AIPCWExpectileLoss"):
        trainer(max_epochs=1).fit(Own(tse.IPCWExpectileLoss()), datamodule=data(censoring="aipcw"))


def one_epoch(criterion, served):
    for x, *rest in served.train_dataloader():
        criterion(x[:, 0].requires_grad_(), *rest)


def test_a_plain_loop_refuses_batches_that_end_before_the_losss_horizon():
    criterion = tse.AIPCWExpectileLoss.from_cohort(EVENT, TIME)
    one_epoch(criterion, data())
    one_epoch(criterion, data(horizon=criterion.horizon))
    with pytest.raises(ValueError, match="seems to be restricted to 2,"):
        one_epoch(criterion, data(horizon=2))
    with pytest.raises(ValueError, match="give min_time to the data module"):
        one_epoch(tse.AIPCWExpectileLoss(min_time=1), data(censoring="aipcw"))


def test_a_loss_from_restricted_rows_has_their_horizon():
    served = data(censoring="aipcw", horizon=3.1415)
    criterion = tse.AIPCWExpectileLoss.from_cohort(*served.outcome)
    assert criterion.horizon == 3.1415
    x, event, time, weight = next(iter(served.train_dataloader()))
    assert criterion(x[:, 0], event, time, weight.numpy()) == criterion(
        x[:, 0], event, time, weight
    )


def test_a_checkpoint_keeps_the_data_modules_weights():
    served = data(censoring="aipcw")
    served.setup()
    opened = data()
    opened.load_state_dict(served.state_dict())
    assert next(iter(opened.test_dataloader()))[3].ndim == 3


def test_a_horizon_before_every_event_is_refused():
    early = {"censoring": "aipcw", "horizon": TIME[EVENT].min() * 0.999}
    for call in (
        lambda: tse.fit_linear(X, EVENT, TIME, **early),
        lambda: network(data(), 1, **early),
        lambda: data(**early).train_dataloader(),
        lambda: tse.AIPCWExpectileLoss.from_cohort(EVENT, TIME, horizon=early["horizon"]),
    ):
        with pytest.raises(ValueError, match="No event comes before the horizon"):
            call()


@pytest.mark.parametrize("target", ["log_time", "time"])
def test_a_network_without_hidden_layers_approaches_the_exact_fit(target, tmp_path):
    options = {"censoring": "aipcw", "target": target, "tau": 0.3}
    model = tse.NeuralAFT(hidden=[], lr=0.05, weight_decay=0, **options)
    fit = train(model, data(val_fraction=0, batch_size=300), max_epochs=120)
    exact = tse.fit_linear(X, EVENT, TIME, lam=0, **options)
    close(fit.predict_log_time(X), exact.predict_log_time(X), 0.02)
    fit.save(tmp_path / "fit")
    close(tse.load(tmp_path / "fit").predict_survival(X, [2.0]), fit.predict_survival(X, [2.0]), 0)


def test_where_x_is_no_table_a_network_has_the_kaplan_meier_weights():
    rows = [torch.tensor(part) for part in (X.astype("f4").reshape(-1, 2, 2), EVENT, TIME)]
    found = []
    for source in (
        {"train_dataloaders": DataLoader(TensorDataset(*rows), 300)},
        {"datamodule": tse.SurvivalDataModule.from_tensors(*rows, val_fraction=0, batch_size=300)},
    ):
        torch.manual_seed(0)
        model = PlainSteps(torch.nn.Flatten(), censoring="aipcw")
        trainer(max_epochs=10).fit(model, **source)
        found.append(model.fitted.predict_log_time(rows[0]))
    assert found[0].std() > 0.1
    close(*found, 2e-3)


def test_a_network_says_when_its_horizon_is_too_late():
    fit = network(data(), 1, censoring="aipcw", horizon=9)
    assert any("Nobody was followed" in note for note in fit.notes)


@pytest.mark.slow
def test_inputs_are_selected_by_this_loss_which_sees_nothing_beyond_its_own_level():
    """x1 only spreads the times, so it moves a low expectile and not the mean."""
    draws = torch.Generator().manual_seed(0)
    x, error = torch.randn(1_500, 6, generator=draws), torch.randn(1_500, generator=draws)
    true = (0.4 * x[:, 0] + 0.5 * (0.5 * x[:, 1]).exp() * error).exp()
    left = 100 * torch.rand(1_500, generator=draws)
    served = tse.SurvivalDataModule.from_tensors(x, true <= left, true.minimum(left))
    for tau, expected in ((0.5, ["x0"]), (0.05, ["x0", "x1"])):
        fit = network(served, 1, censoring="aipcw", lam="auto", tau=tau, horizon=30)
        assert fit.selected == expected
