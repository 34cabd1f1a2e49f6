"""Exported models give the fit's numbers, at any batch size."""

import onnxruntime
import pytest
import torch
from torch import nn

import torchsurv_expectile as tse
from tests.support import MODEL, close, network, uneven

COHORT = X, EVENT, TIME = tuple(map(torch.as_tensor, uneven(150)))
TIMES = [0, 0.7, 2.0, 5.0]


def neural(x=X, **options):
    return network(tse.SurvivalDataModule.from_tensors(x, EVENT, TIME), lr=0.05, **options)


FITS = {
    "weights": lambda: tse.fit_linear(*COHORT, tau=[0.2, 0.5]),
    "parametric": lambda: tse.fit_linear(*COHORT, **MODEL, spread=[0]),
    "network": lambda: neural(censoring="impute", tau=[0.8, 0.5]),
    "network with a head": lambda: neural(censoring="model", tau=[0.8, 0.5], horizon=5, n_seeds=2),
}


def opened(path):
    if path.suffix == ".pt2":
        return torch.export.load(path).module()
    session = onnxruntime.InferenceSession(path)
    return lambda x: session.run(["log_time", "survival"], {"x": x.numpy()})


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["pt2", "onnx"])
@pytest.mark.parametrize("name", FITS)
def test_an_export_takes_any_batch(name, suffix, tmp_path):
    fit = FITS[name]()
    fit.export(path := tmp_path / f"model.{suffix}", times=TIMES)
    model = opened(path)
    for x in (X[:1].float(), X[:37].float()):
        log_time, survival = model(x)
        close(log_time, fit.predict_log_time(x), 1e-5)
        close(survival, fit.predict_survival(x, TIMES), 1e-5)


@pytest.mark.slow
def test_an_own_encoder_needs_an_example_and_nothing_is_overwritten(tmp_path):
    images, path = X.view(-1, 2, 2).float(), tmp_path / "model.pt2"
    fit = neural(images, encoder=nn.Flatten(), censoring="model")
    with pytest.raises(ValueError, match="as example"):
        fit.export(path)
    fit.export(path, example=images[:1])
    close(opened(path)(images), fit.predict_log_time(images), 1e-6)
    with pytest.raises(ValueError, match="overwrite"):
        fit.export(path, example=images)
    with pytest.raises(ValueError, match="ends at its horizon"):
        tse.fit_linear(*COHORT, horizon=3).as_module([4])
