"""What the augmented loss has beyond the guarantees that test_losses.py holds all losses to."""

import copy
import pickle

import numpy as np
import pytest
import torch
from hypothesis import assume, given
from hypothesis import strategies as st

import torchsurv_expectile as tse
from tests.support import augmented_by_definition, close, tied_outcomes, uneven

X, EVENT, TIME = uneven(300)
ESTIMATE = torch.tensor(X[:, 0])
TARGETS = ["log_time", "time"]


def plain_loss(times, estimate, tau, target, horizon):
    """Shape (rows, times)."""
    mean = np.exp(estimate)[:, None]
    squares = np.log(times / mean) ** 2
    deviances = 2 * (times * np.log(times / mean) - times + mean) / horizon
    return abs(tau - (times < mean)) * (deviances if target == "time" else squares)


@given(
    tied_outcomes(),
    st.sampled_from([0.1, 0.5, 0.8]),
    st.sampled_from([2.0, 4.5, 6.0, 8.0]),
    st.sampled_from(TARGETS),
)
def test_value_is_the_formula(outcome, tau, horizon, target):
    event, time = outcome
    assume((event & (time < horizon)).any())  # any other horizon is refused
    times, weights = augmented_by_definition(event, time, horizon, floor=0.05)
    close(weights.sum(1), 1)
    estimate = np.sin(np.arange(len(time))) + 1
    options = {"tau": tau, "horizon": horizon, "target": target, "reduction": "none"}
    found = tse.AIPCWExpectileLoss.from_cohort(event, time, **options)
    expected = (weights * plain_loss(times, estimate, tau, target, horizon)).sum(1)
    close(found(torch.tensor(estimate), event, time), expected, 1e-8)


def test_a_case_worked_on_paper():
    """A third are censored at 2. That row takes 3/4 at 3 and 4 each, less the 1/4 that all lose."""
    event, time = [1, 0, 1, 1], [1.0, 2.0, 3.0, 4.0]
    loss = tse.AIPCWExpectileLoss.from_cohort(event, time, horizon=4, reduction="none")
    weights = np.array([[1, 0, 0], [0, 0.5, 0.5], [0, 1.25, -0.25], [0, -0.25, 1.25]])
    close(loss(torch.zeros(4).double(), event, time), weights @ np.log([1, 3, 4]) ** 2 / 2)


def test_with_nothing_censored_before_the_horizon_it_is_the_papers():
    event, options = EVENT | (TIME < 3), {"tau": [0.2, 0.5], "horizon": 3.0, "reduction": "none"}
    kinds = tse.AIPCWExpectileLoss, tse.IPCWExpectileLoss
    close(
        *(k.from_cohort(event, TIME, **options)(torch.tensor(X[:, :2]), event, TIME) for k in kinds)
    )


@pytest.mark.parametrize("target", TARGETS)
def test_its_gradient_is_exact_and_float32_keeps_it(target):
    loss = tse.AIPCWExpectileLoss.from_cohort(EVENT, TIME, tau=0.2, target=target, reduction="sum")
    estimate = ESTIMATE[:30].clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda e: loss(e, EVENT[:30], TIME[:30]), estimate)
    (exact,) = torch.autograd.grad(loss(estimate, EVENT[:30], TIME[:30]), estimate)
    single = estimate.detach().float().requires_grad_()
    with torch.autocast("cpu", dtype=torch.bfloat16):
        value = copy.deepcopy(loss).half()(single, EVENT[:30], TIME[:30].astype("f4"))
    assert value.dtype == torch.float32
    close(torch.autograd.grad(value, single)[0], exact, 1e-4)


@pytest.mark.parametrize("target", TARGETS)
def test_far_from_its_times_every_rows_loss_rises(target):
    """Some rows' weighted mean time is negative, so on the time scale that needs the floor."""
    event, time = np.arange(100) >= 80, np.repeat([1.0, 2.0, 14.0], [80, 1, 19])
    loss = tse.AIPCWExpectileLoss.from_cohort(event, time, target=target, horizon=15, tau=0.7)
    times, weights = augmented_by_definition(event, time, 15)
    assert (weights @ times).min() < 0
    for far in (-40.0, 20.0):
        estimate = torch.full((100,), far, dtype=torch.float64, requires_grad=True)
        loss(estimate, event, time).backward()
        assert (estimate.grad * far > 0).all()


def test_the_horizon_is_where_a_fifth_are_still_followed():
    time = np.arange(1.0, 1001)
    event = time % 10 == 0
    followed = np.cumprod(1 - ~event / (1001 - time))
    for horizon in (None, "auto"):
        found = tse.AIPCWExpectileLoss.from_cohort(event, time, horizon=horizon).horizon
        assert found == time[followed < 0.2][0]


def test_a_row_censored_at_zero_gets_the_cohorts_own_distribution():
    loss = tse.AIPCWExpectileLoss.from_cohort([0, 1, 1], [0, 1, 2], horizon=2, reduction="none")
    values = loss(torch.ones(3).double(), [0, 1, 1], [0, 1, 2])
    close(values[0], values[1:].mean())


def test_state_and_pickles_keep_the_curves_whatever_the_target():
    first, second = (tse.AIPCWExpectileLoss.from_cohort(EVENT, TIME, target=t) for t in TARGETS)
    new = tse.AIPCWExpectileLoss(target="time")
    new.load_state_dict(first.state_dict())
    assert (new.horizon, new.diagnostics) == (first.horizon, first.diagnostics)
    for other in (new, pickle.loads(pickle.dumps(second))):
        close(other(ESTIMATE, EVENT, TIME), second(ESTIMATE, EVENT, TIME), 0)


def test_a_large_cohorts_state_is_small_and_its_mean_is_kaplan_meiers():
    _, event, time = uneven(60_000)
    loss = tse.AIPCWExpectileLoss.from_cohort(event, time, horizon=5, target="time")
    assert loss.curves.shape[1] < 15_000
    seen, cut = tse.restrict(event, time, horizon=5)
    mean = (tse.ipcw_weights(seen, cut) * cut).mean()
    estimate = mean.log().requires_grad_()
    loss(estimate.expand(len(time)), event, time).backward()
    assert abs(estimate.grad) < 2e-5


@pytest.mark.parametrize(
    ("horizon", "message"), [(150, "Nobody was followed"), (100, "weights were floored")]
)
def test_a_horizon_that_follow_up_cannot_support_is_cautioned(horizon, message):
    time = np.arange(1.0, 101)
    with pytest.warns(tse.FitWarning, match=message):
        tse.AIPCWExpectileLoss.from_cohort(time % 20 == 1, time, horizon=horizon)


def test_the_papers_weights_may_be_passed_and_no_others():
    loss = tse.AIPCWExpectileLoss.from_cohort(EVENT, TIME)
    close(
        loss(ESTIMATE, EVENT, TIME, tse.ipcw_weights(EVENT, TIME)), loss(ESTIMATE, EVENT, TIME), 0
    )
    with pytest.raises(ValueError, match="makes its own censoring weights"):
        loss(ESTIMATE, EVENT, TIME, np.ones(300))
    with pytest.raises(ValueError, match=r"shape \(300, 2, m\)"):
        loss(ESTIMATE, EVENT, TIME, torch.ones(300, 3, 4))
    with pytest.raises(ValueError, match="target"):
        tse.AIPCWExpectileLoss(target="rmst")
