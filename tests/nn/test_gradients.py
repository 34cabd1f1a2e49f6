"""Every public output has the gradient that finite differences find, for inputs and weights."""

import pytest
import torch
from torch.autograd import gradcheck
from torch.func import functional_call

import torchsurv_expectile as tse
from tests.support import close, train, uneven

X, EVENT, TIME = map(torch.tensor, uneven(200))
CAUSE = EVENT * (1 + torch.arange(200) % 2)
Z, TIMES, GIVEN = X[:3, :2], [0.7, 2.9], 0.3


def curves(out):
    return {
        "log_time": lambda: out.log_time,
        "survival": lambda: out.survival(TIMES),
        "survival given": lambda: out.survival(TIMES, given=GIVEN),
        "quantile": lambda: out.quantile([0.1, 0.2]),
        "quantile given": lambda: out.quantile(0.1, given=GIVEN),
        "restricted_mean": lambda: out.restricted_mean(3.0),
        "restricted_mean given": lambda: out.restricted_mean(3.0, given=GIVEN),
    }


def outputs(out, has_cuts):
    """Without cuts, the training loss holds its targets fixed, so it is no plain function."""
    is_competing = isinstance(out, tse.CompetingOutput)
    outcome = (CAUSE if is_competing else EVENT)[:3], TIME[:3]
    found = curves(out) | {
        "likelihood": lambda: out.negative_log_likelihood(*outcome, entry=TIME[:3] / 3)
    }
    if has_cuts:
        found["loss"] = lambda: out.loss(*outcome)
    if is_competing:
        found["incidence"] = lambda: out.incidence(TIMES)
        found["incidence given"] = lambda: out.incidence(TIMES, given=GIVEN)
    else:
        found |= {"location": lambda: out.location, "scale": lambda: out.scale}
        found["bounds"] = lambda: out.negative_log_likelihood(*outcome, resolution=0.5)
    return found


def shaken(module):
    torch.manual_seed(0)
    for parameter in module.double().parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    return module


def check(module, read, z=Z, **tolerances):
    names, weights = zip(*module.named_parameters(), strict=True)

    def run(z, *weights):
        values = read(functional_call(module, dict(zip(names, weights, strict=True)), z))
        assert values.requires_grad and values.isfinite().all()
        return values.as_subclass(torch.Tensor)

    inputs = [part.detach().clone().requires_grad_() for part in (z, *weights)]
    return gradcheck(run, inputs, raise_exception=False, fast_mode=True, **tolerances)


@pytest.mark.slow
@pytest.mark.parametrize("causes", [1, 2])
@pytest.mark.parametrize("horizon", [None, 4.0])
@pytest.mark.parametrize("cuts", [0, 8])
@pytest.mark.parametrize("tau", [0.3, [0.8, 0.2, 0.5]], ids=str)
def test_every_output_of_a_head(tau, cuts, horizon, causes):
    options = {"tau": tau, "cuts": cuts, "horizon": horizon}
    if causes == 1:
        head = shaken(tse.CensoredExpectileHead.from_cohort(2, EVENT, TIME, **options))
    else:
        head = shaken(tse.CompetingRisksHead.from_cohort(2, CAUSE, TIME, **options))
    wrong = [
        name
        for name in outputs(head(Z), cuts)
        if not check(head, lambda out, name=name: outputs(out, cuts)[name](), atol=1e-7, rtol=1e-4)
    ]
    assert wrong == []


def test_the_check_finds_a_detached_part():
    head = shaken(tse.CensoredExpectileHead.from_cohort(2, EVENT, TIME))
    assert not check(head, lambda out: out.location + out.scale.detach(), atol=1e-7, rtol=1e-4)


@pytest.mark.parametrize("cuts", [0, 8])
def test_float32_has_the_gradients_of_float64(cuts):
    head = shaken(tse.CensoredExpectileHead.from_cohort(2, EVENT, TIME, cuts=cuts, horizon=4.0))
    for name in curves(head(Z)):
        found = []
        for dtype in (torch.float32, torch.float64):
            z = Z.to(dtype).clone().requires_grad_()
            found += torch.autograd.grad(curves(head.to(dtype)(z))[name]().sum(), z)
        close(*found, 1e-3)


@pytest.mark.parametrize("kind", [tse.LinearAFTHead, tse.NonCrossingHead])
@pytest.mark.parametrize("horizon", [None, "auto"])
def test_the_plain_heads_and_the_weighted_loss(kind, horizon):
    options = {"tau": [0.2, 0.5, 0.8], "horizon": horizon}
    head = shaken(kind.from_cohort(2, EVENT, TIME, **options))
    loss = tse.IPCWExpectileLoss.from_cohort(EVENT, TIME, **options)
    assert check(head, lambda out: out)
    assert check(head, lambda out: loss(out, EVENT[:30], TIME[:30]), X[:30, :2])


def test_the_imputed_loss_is_exact_for_events_and_never_pulls_a_censored_row_back():
    loss, estimate = tse.ImputedExpectileLoss(), X[:, 0].clone().requires_grad_()
    loss.refresh(X[:, 0], EVENT, TIME)
    assert gradcheck(lambda values: loss(values[EVENT], EVENT[EVENT], TIME[EVENT]), estimate)
    (imputed,) = torch.autograd.grad(loss(estimate, EVENT, TIME), estimate)
    (as_events,) = torch.autograd.grad(loss(estimate, EVENT | True, TIME), estimate)
    assert (imputed <= as_events + 1e-12).all() and (imputed < as_events).any()


def test_the_quantiles_of_residual_curves():
    residual_curves = tse.ResidualCurves.from_cohort(X[:, 0], EVENT, TIME)
    estimate = X[:3, 0].clone().requires_grad_()
    assert gradcheck(lambda v: residual_curves.quantile(v, 0.3).as_subclass(torch.Tensor), estimate)


@pytest.mark.parametrize(
    "options",
    [{}, {"censoring": "model", "horizon": "auto"}, {"censoring": "model", "cuts": 4}],
    ids=str,
)
def test_a_lightning_modules_prediction(options):
    data = tse.SurvivalDataModule.from_tensors(X, EVENT, TIME)
    model = tse.NeuralAFT(hidden=[8], tau=[0.2, 0.5], **options)
    train(model, data, max_epochs=2)
    assert gradcheck(model.double().eval(), X[:3].clone().requires_grad_(), fast_mode=True)


def test_an_output_with_a_gradient_still_turns_into_an_array():
    out = tse.CensoredExpectileHead.from_cohort(2, EVENT, TIME).double()(Z)
    for values in (out.quantile(0.5), out.restricted_mean(3.0)):
        close(values.cpu().numpy(), values, 0)
