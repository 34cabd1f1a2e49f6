"""Everything follows its input's device: checked strictly on the CPU, and on any GPU."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import torchsurv_expectile as tse
from tests.support import close, simulated, train

SMALL, LARGE = simulated(80), simulated(45_000, 3)


class OneDevice(TorchDispatchMode):
    """With "meta" as the default device, a tensor made without its input's device lands there."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor) and t.ndim]
        assert len({t.device for t in tensors}) <= 1, f"{operation} mixes devices"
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


def curves(score):
    return lambda x, event, time: score(x[:, :2].sigmoid(), event, time, time.sort().values[20:22])


CALLS = {
    "weights": lambda x, e, t: tse.ipcw_weights(e, t, strata=x[:, 0] > 1),
    "restrict": lambda x, e, t: tse.restrict(e, t, horizon=1)[1],
    "loss": lambda x, e, t: tse.IPCWExpectileLoss.from_cohort(e, t)(x[:, 0], e, t),
    "imputed loss": imputed_loss,
    "penalty": lambda x, e, t: tse.AdaptiveL1(x[0], lam=1, n_rows=9).prox(x[1], 0.1),
    "bic": linear(),
    "cv": linear(lam="cv", cv_folds=2, stderr="jackknife"),
    "impute": linear(censoring="impute", lam=1),
    "model": linear(censoring="model", lam=1, ridge="auto", spread=0, horizon=9.0),
    "large": linear(),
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


@pytest.mark.parametrize("name", CALLS)
def test_nothing_lands_on_the_default_device(name):
    cohort = LARGE if name == "large" else SMALL
    expected = CALLS[name](*cohort)
    with torch.device("meta"), OneDevice():
        found = CALLS[name](*cohort)
    close(found, expected, 0)


def test_the_check_catches_a_stray_tensor():
    with torch.device("meta"), OneDevice(), pytest.raises(AssertionError, match="mixes"):
        SMALL[2] + torch.ones(80)


@pytest.mark.parametrize("device", GPUS)
@pytest.mark.parametrize("name", CALLS)
def test_a_gpu_gives_the_cpus_result(name, device):
    x, event, time = LARGE if name == "large" else SMALL
    cohort = x.float(), event, time.float()
    close(CALLS[name](*(part.to(device) for part in cohort)), CALLS[name](*cohort), 1e-3)


@pytest.mark.parametrize("device", GPUS)
@pytest.mark.parametrize("kind", [tse.LinearAFT, tse.NeuralAFT])
@pytest.mark.parametrize("censoring", ["ipcw", "impute"])
def test_training_on_a_gpu(kind, censoring, device):
    data = tse.SurvivalDataModule.from_tensors(*LARGE)
    fit = train(kind(censoring=censoring), data, accelerator=device, devices=1, max_epochs=3)
    assert tse.metrics.concordance_index(fit.predict_log_time(LARGE[0]), *LARGE[1:]) > 0.8
