import copy
import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsurv_expectile as tse
from tests.support import close, simulated, tied_outcomes, weights_by_definition

X, EVENT, TIME = simulated(17)
ESTIMATE = X[:, 0].clone()


def refreshed(event, time, **options):
    loss = tse.ImputedExpectileLoss(**options)
    loss.refresh(torch.zeros(len(time), *np.shape(options.get("tau", 0))), event, time)
    return loss


BUILDERS = {
    "ipcw": tse.IPCWExpectileLoss.from_cohort,
    "imputed": refreshed,
    "aipcw": tse.AIPCWExpectileLoss.from_cohort,
}


@pytest.fixture(params=BUILDERS)
def build(request):
    return BUILDERS[request.param]


@given(tied_outcomes(), st.floats(0.01, 0.99))
def test_value_is_the_formula(outcome, tau):
    event, time = outcome
    residual = np.log(time) - 1
    terms = weights_by_definition(event, time) * abs(tau - (residual < 0)) * residual**2
    estimate, weight = torch.ones(len(time)).double(), tse.ipcw_weights(event, time)
    for reduction, expected in (("none", terms), ("sum", terms.sum()), ("mean", terms.mean())):
        options = {"tau": tau, "reduction": reduction}
        close(tse.IPCWExpectileLoss(**options)(estimate, event, time, weight), expected)
        close(
            tse.IPCWExpectileLoss.from_cohort(event, time, **options)(estimate, event, time),
            expected,
        )


def test_batches_add_up_exactly(build):
    loss = build(EVENT, TIME, tau=0.3, reduction="sum")
    parts = [loss(ESTIMATE[i], EVENT[i], TIME[i]) for i in torch.arange(17).split(8)]
    close(sum(parts), loss(ESTIMATE, EVENT, TIME), 1e-12)


def test_several_levels_are_the_single_ones_side_by_side(build):
    both = build(EVENT, TIME, tau=[0.2, 0.9], reduction="none")(X[:, :2], EVENT, TIME)
    for k, tau in enumerate([0.2, 0.9]):
        close(both[:, k], build(EVENT, TIME, tau=tau, reduction="none")(X[:, k], EVENT, TIME))


def test_a_column_is_never_broadcast(build):
    loss = build(EVENT, TIME)
    close(loss(ESTIMATE[:, None], EVENT, TIME), loss(ESTIMATE, EVENT, TIME), 0)
    close(loss(ESTIMATE, EVENT[:, None], TIME[:, None]), loss(ESTIMATE, EVENT, TIME), 0)
    with pytest.raises(ValueError, match=r"shape \(17, 1\)"):
        loss(X[:, :2], EVENT, TIME)


def test_a_batch_with_no_event_backpropagates_zeros():
    estimate = torch.ones(2, requires_grad=True)
    value = tse.IPCWExpectileLoss.from_cohort(EVENT, TIME)(estimate, [0, 0], [1.0, 2.0])
    value.backward()
    assert value == 0
    assert estimate.grad.tolist() == [0, 0]


@pytest.mark.parametrize("build", ["ipcw", "imputed"], indirect=True)
def test_censoring_at_zero_adds_nothing(build):
    estimate = torch.ones(3, requires_grad=True)
    values = build([0, 1, 1], [0, 1, 2], reduction="none")(estimate, [0, 1, 1], [0, 1, 2])
    values.sum().backward()
    assert values[0] == estimate.grad[0] == 0
    assert estimate.grad.isfinite().all()


def test_an_event_beyond_the_curve_is_counted_and_weighs_nothing():
    loss = tse.IPCWExpectileLoss.from_cohort([1, 0], [1, 2], reduction="none")
    with pytest.warns(tse.FitWarning, match="2 rows"):
        close(loss(torch.ones(3), [1, 1, 1], [1, 3, 4]), [0.5, 0, 0])


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_half_precision_is_widened(dtype):
    with torch.autocast("cpu", dtype=dtype):
        value = tse.IPCWExpectileLoss()(torch.zeros(2, dtype=dtype), [1, 1], [5, 70000], [1, 1e3])
    assert value.dtype == torch.float32
    close(value, (math.log(5) ** 2 + 1e3 * math.log(70000) ** 2) / 4, 0.01)


def test_float64_passes_gradcheck():
    loss = tse.IPCWExpectileLoss.from_cohort(EVENT, TIME, tau=0.2)
    assert loss(ESTIMATE, EVENT, TIME).dtype == torch.float64
    assert torch.autograd.gradcheck(
        lambda e: loss(e, EVENT, TIME), ESTIMATE.clone().requires_grad_()
    )


def test_compiles_to_one_graph(build):
    loss = build(EVENT, TIME, tau=0.2)
    compiled = torch.compile(loss, fullgraph=True, backend="aot_eager")
    close(compiled(ESTIMATE, EVENT, TIME), loss(ESTIMATE, EVENT, TIME))


def test_without_validation_no_value_is_read_on_the_host(build):
    # A tensor on the meta device has no values, so any read of one would raise.
    loss = build(EVENT, TIME, validate=False).to("meta")
    assert loss(*(t.to("meta") for t in (ESTIMATE, EVENT, TIME))).is_meta
    with pytest.raises(ValueError, match="row 0"):
        build(EVENT, TIME)(ESTIMATE, EVENT, -TIME)


def test_state_loads_into_a_new_module(build):
    loss = build(EVENT, TIME)
    new = type(loss)()
    new.load_state_dict(copy.deepcopy(loss.state_dict()))
    close(new(ESTIMATE, EVENT, TIME), loss(ESTIMATE, EVENT, TIME), 0)


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (tse.IPCWExpectileLoss, "from_cohort"),
        (tse.AIPCWExpectileLoss, "from_cohort"),
        (tse.ImputedExpectileLoss, "refresh"),
    ],
)
def test_a_batch_never_supplies_its_own_curve(loss, message):
    with pytest.raises(ValueError, match=message):
        loss()(ESTIMATE, EVENT, TIME)


@pytest.mark.parametrize("tau", [0, 1, -0.1, math.nan, [], [0.5, 0.5], "0.5"])
def test_bad_levels_are_refused(tau):
    with pytest.raises(ValueError, match="tau"):
        tse.IPCWExpectileLoss(tau=tau)


def test_a_plain_loop_with_imputation_reaches_the_exact_fit():
    x, event, time = simulated(400, 3, censoring_rate=0.4)
    head, loss = tse.LinearAFTHead(3).double(), tse.ImputedExpectileLoss(tau=0.3)
    optimizer = torch.optim.SGD(head.parameters(), lr=0.5)
    for _ in range(200):
        loss.refresh(head(x - 1).detach(), event, time)
        optimizer.zero_grad()
        loss(head(x - 1), event, time).backward()
        optimizer.step()
    exact = tse.fit_linear(x - 1, event, time, tau=0.3, lam=0, censoring="impute", stderr=None)
    close(head.weight, exact.coef, 5e-3)
    close(head.bias, exact.intercept, 5e-3)
