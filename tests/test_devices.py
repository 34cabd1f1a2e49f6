"""Everything follows its input's device: checked strictly on the CPU, and on any GPU."""

import traceback

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchsurv_expectile as tse
from tests.second_device import DEVICE, SecondDevice, SimulatedCuda, on_the_device
from tests.support import close, simulated, train, trainer
from torchsurv_expectile._devices import uploaded
from torchsurv_expectile.design._rows import TensorRows

SMALL, LARGE = simulated(80), simulated(45_000, 3)


class OneDevice(TorchDispatchMode):
    """With "meta" as the default device, a tensor made without its input's device lands there."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor) and t.ndim]
        assert len({t.device for t in tensors}) <= 1, f"{operation} mixes devices"
        return operation(*args, **(kwargs or {}))


class FitForCuda(TorchDispatchMode):
    """What CUDA does badly or not reproducibly must come through a helper that knows it."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        name = operation.overloadpacket.__name__.rstrip("_")
        scans_rows = name == "cumsum" and args[0].ndim > 1 and args[1] == 0 and args[0].shape[1] > 8
        if name == "cumprod" or scans_rows:
            callers = {frame.f_code.co_name for frame, _ in traceback.walk_stack(None)}
            assert callers & {"running_product", "running_sum"}, f"{name} is bad on CUDA"
        return operation(*args, **(kwargs or {}))


def linear(**options):
    def run(x, event, time):
        fit = tse.fit_linear(x, event, time, **{"tau": 0.3, "n_resamples": 3, **options})
        return torch.cat(
            [fit.coef, fit.predict_survival(x, time[:2])[0], fit.predict_median(x)[:2]]
        )

    return run


def imputed_loss(x, event, time):
    loss = tse.ImputedExpectileLoss(tau=[0.2, 0.5])
    loss.refresh(x[:, :2], event, time)
    return loss(x[:, :2], event, time)


def censored_head(x, event, time, cuts=0):
    with torch.device("cpu"):  # a module is made on the default device, and then moved
        head = tse.CensoredExpectileHead.from_cohort(
            3, event, time, tau=[0.2, 0.5], horizon=9, cuts=cuts
        )
    out = head.to(x.device)(x[:, :3])
    loss = out.loss(event, time, entry=time / 2, reduction="none")
    return torch.cat([loss, out.survival(time[:2])[0], out.quantile(0.2)])


def treatment(x, event, time):
    x = torch.column_stack([x[:, :2], (x[:, 2] > 1).to(x.dtype)])
    design = {"cluster": (9 * x[:, 0]).round(), "entry": time * (x[:, 1] > 1) / 2}
    fit = tse.fit_linear(x, event, time, treatment="x2", censoring="model", lam=0, **design)
    stored = fit._result.record.treatment
    asked = fit.adjusted_quantile(x, "x2", 0.3, event=event, time=time, by=x[:, 0] > 1, **design)
    numbers = [*stored["means"]["stderr"], stored["log_rank"]["p_value"], *asked["quantile"]]
    return x.new_tensor(numbers)


def curves(score):
    return lambda x, event, time: score(x[:, :2].sigmoid(), event, time, time.sort().values[20:22])


CALLS = {
    "weights": lambda x, e, t: tse.ipcw_weights(e, t, strata=x[:, 0] > 1),
    "restrict": lambda x, e, t: tse.restrict(e, t, horizon=1)[1],
    "loss": lambda x, e, t: tse.IPCWExpectileLoss.from_cohort(e, t)(x[:, 0], e, t),
    "auto": lambda x, e, t: tse.IPCWExpectileLoss.from_cohort(e, t, horizon="auto")(x[:, 0], e, t),
    "lower bounds": lambda x, e, t: (
        tse.fit_linear(x[:40], e[:40], t[:40], lam=0, horizon="auto")
        .conformalize(x[40:], e[40:], t[40:])
        .predict_lower_bound(x)
    ),
    "augmented loss": lambda x, e, t: tse.AIPCWExpectileLoss.from_cohort(e, t, tau=0.2)(
        x[:, 0], e, t
    ),
    "augmented": linear(censoring="aipcw", target="time", lam=1),
    "imputed loss": imputed_loss,
    "head": censored_head,
    "cuts": lambda x, e, t: censored_head(x, e, t, cuts=4),
    "sandwich": lambda x, e, t: tse.fit_linear(torch.cat([x, x**2], 1), e, t, lam=0).stderr,
    "penalty": lambda x, e, t: tse.AdaptiveL1(x[0], lam=1, n_rows=9).prox(x[1], 0.1),
    "bic": linear(),
    "cv": linear(lam="cv", cv_folds=2, stderr="jackknife"),
    "impute": linear(censoring="impute", lam=1),
    "model": linear(censoring="model", lam=1, ridge="auto", spread=0, horizon=9.0),
    "wide": lambda x, e, t: linear(censoring="model", cv_folds=2, keep=[0])(
        x.repeat(1, 15).sin(), e, t
    ),
    "large": linear(),
    "treatment": treatment,
    "harrell": lambda x, e, t: tse.metrics.concordance_index(x[:, 0], e, t),
    "uno": lambda x, e, t: tse.metrics.uno_concordance_index(x[:, 0], e, t),
    "expectile": lambda x, e, t: tse.metrics.expectile_score(x[:, 0], e, t),
    "gehan": lambda x, e, t: tse.metrics.gehan_score(x[:, 0], e, t),
    "brier": curves(tse.metrics.integrated_brier_score),
    "auc": curves(tse.metrics.time_dependent_auc),
    "calibration": curves(tse.metrics.calibration_error),
}
GPUS = [
    pytest.param("cuda", marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="no CUDA")),
    pytest.param("mps", marks=pytest.mark.skipif(not torch.mps.is_available(), reason="no MPS")),
]


@pytest.mark.slow
@pytest.mark.parametrize("name", CALLS)
def test_nothing_lands_on_the_default_device(name):
    cohort = LARGE if name == "large" else SMALL
    expected = CALLS[name](*cohort)
    with torch.device("meta"), OneDevice(), FitForCuda():
        found = CALLS[name](*cohort)
    close(found, expected, 0)


def test_the_check_catches_a_stray_tensor():
    with torch.device("meta"), OneDevice(), pytest.raises(AssertionError, match="mixes"):
        SMALL[2] + torch.ones(80)


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda x: x.to(DEVICE), "float64"),
        (lambda x: x.float().to(DEVICE) + x.float(), "mixes"),
        (lambda x: x[0].cumprod(0), "bad on CUDA"),
        (lambda x: x.T.cumsum(0), "bad on CUDA"),
    ],
)
def test_the_checks_catch_what_a_gpu_would_suffer(fault, message):
    with SecondDevice(), FitForCuda(), pytest.raises(AssertionError, match=message):
        fault(SMALL[0])


def test_a_head_with_cuts_trains_and_predicts_on_a_second_device():
    x, event, time = SMALL[0].float(), SMALL[1], SMALL[2].float()
    expected = censored_head(x, event, time, cuts=4)
    with SecondDevice():
        head = tse.CensoredExpectileHead.from_cohort(6, event, time, cuts=4).to(DEVICE)
        head(x.to(DEVICE)).loss(event, time).backward()
        found = censored_head(x.to(DEVICE), event, time, cuts=4)
        assert found.device == head.weight.grad.device == DEVICE
        close(found, expected, 1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "options"),
    [
        *(
            (kind, {"censoring": way})
            for kind in (tse.LinearAFT, tse.NeuralAFT)
            for way in ("ipcw", "model")
        ),
        (tse.NeuralAFT, {"censoring": "model", "cuts": 4, "transform": "rank"}),
    ],
)
def test_a_checkpoint_predicts_on_a_second_device(kind, options, tmp_path):
    x, event, time = SMALL
    large = x + 1e9 * torch.eye(6, dtype=x.dtype)[0]
    for rows in (x.float(), large):
        model, run = kind(**options), trainer(max_epochs=2)
        run.fit(model, datamodule=tse.SurvivalDataModule.from_tensors(rows, event, time))
        run.save_checkpoint(tmp_path / "a.ckpt")
        back = kind.load_from_checkpoint(tmp_path / "a.ckpt").eval()
        with SecondDevice(), torch.no_grad():
            # A float64 batch waits on the CPU until it is centred.
            batch = rows if rows is large else rows.to(DEVICE)
            log_time, median = back.to(DEVICE)(batch), back.fitted.predict_median(batch)
            assert (log_time.device, median.device) == (DEVICE, batch.device)
            close(log_time, model.fitted.predict_log_time(rows), 1e-5)
            close(median.log(), model.fitted.predict_median(rows).log(), 1e-5)


class Named(torch.nn.Module):
    def forward(self, x):
        return x["a"] * x["b"]


def test_predicting_on_a_second_device_leaves_the_network_where_it_is():
    x, event, time = SMALL
    parts, model = {"a": x.float(), "b": x.float().sin()}, tse.NeuralAFT(Named(), censoring="model")
    trainer(max_epochs=2).fit(model, torch.utils.data.DataLoader([(parts, event, time)], None))
    with SecondDevice():
        found = model.fitted.predict_survival({k: t.to(DEVICE) for k, t in parts.items()}, [1.0])
        assert found.device == DEVICE
        close(found, model.fitted.predict_survival(parts, [1.0]), 1e-6)
    assert {t.device.type for t in model.fitted.network.state_dict().values()} == {"cpu"}


@pytest.mark.parametrize("device", GPUS)
@pytest.mark.parametrize("name", CALLS)
def test_a_gpu_gives_the_cpus_result(name, device):
    x, event, time = LARGE if name == "large" else SMALL
    cohort = x.float(), event, time.float()
    close(CALLS[name](*(part.to(device) for part in cohort)), CALLS[name](*cohort), 1e-3)


@pytest.mark.parametrize("device", GPUS)
@pytest.mark.parametrize("kind", [tse.LinearAFT, tse.NeuralAFT])
@pytest.mark.parametrize("censoring", ["ipcw", "impute", "model"])
def test_training_on_a_gpu(kind, censoring, device):
    data = tse.SurvivalDataModule.from_tensors(*LARGE)
    fit = train(kind(censoring=censoring), data, accelerator=device, devices=1, max_epochs=3)
    assert tse.metrics.concordance_index(fit.predict_log_time(LARGE[0]), *LARGE[1:]) > 0.8


def test_blocks_of_a_matrix_in_columns_share_one_stream_and_two_pinned_buffers():
    x = torch.randn(30, 4_000).T
    with SimulatedCuda() as device:
        for _ in range(3):
            sent = [block + 0 for block in uploaded(x.split(500), DEVICE)]
        assert (device.counts["pins"], device.counts["waits"]) == (2, 0)
        assert torch.equal(torch.cat(sent).cpu(), x)


def overwritten_early(device):
    pinned = torch.ones(9).pin_memory()
    pinned.to(DEVICE, non_blocking=True)
    pinned.copy_(torch.zeros(9))


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda device: torch.ones(30, 4_000).T[:500].pin_memory(), "pins far more"),
        (lambda device: (device.Stream(), device.Stream()), "further stream"),
        (overwritten_early, "still being copied"),
        (lambda device: torch.optim.AdamW([torch.ones(2)], fused=False), "foreach"),
    ],
)
def test_the_simulated_gpu_catches_wasted_memory_and_launches(fault, message):
    with SimulatedCuda() as device, pytest.raises(AssertionError, match=message):
        fault(device)


def test_a_fold_of_a_large_cohort_has_the_devices_blocks():
    with SimulatedCuda():
        rows = TensorRows(torch.zeros(300_000, 60), device=DEVICE)
        fold = rows.select(torch.arange(0, 300_000, 2))
        assert [len(block) for _, block in fold.blocks()] == [150_000]


@pytest.mark.parametrize("kind", [tse.NeuralAFT, tse.TabularEnsemble])
def test_clipping_leaves_the_optimiser_its_batched_steps(kind):
    with SimulatedCuda():
        runner = trainer(max_steps=2, gradient_clip_val=1.0, **on_the_device())
        runner.fit(kind(), datamodule=tse.SurvivalDataModule.from_tensors(*SMALL))
    assert runner.optimizers[0].defaults["fused"] is None


def test_an_imputed_loss_uploads_nothing_in_a_step():
    with SimulatedCuda() as device:
        loss = tse.ImputedExpectileLoss(tau=[0.2, 0.5], validate=False)
        x, event, time = (part.to(DEVICE) for part in SMALL)
        loss.refresh(x[:, :2], *SMALL[1:])
        device.counts.clear()
        found = loss(x[:, :2], event, time)
        assert not device.counts["uploads"]
        found = found.cpu()
    close(found, imputed_loss(*SMALL))
