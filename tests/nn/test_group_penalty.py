import copy

import cvxpy as cp
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsurv_expectile as tse
from tests.support import close, simulated, weights_by_definition

LEVELS = [0.3, 0.7]
SETS = [[0], [1, 5], [2], [3, 4], [6, 7]]


def steps(optimizer, loss, count):
    for _ in range(count):
        optimizer.zero_grad()
        loss().backward()
        optimizer.step()


@pytest.mark.slow
@pytest.mark.parametrize("groups", [None, SETS, SETS[:-1]])
def test_a_linear_network_reaches_the_convex_solution(groups):
    x, event, time = simulated(200, 8)
    x = (x - x.mean(0)) / x.std(0) * torch.linspace(0.5, 2, 8)
    criterion = tse.IPCWExpectileLoss.from_cohort(event, time, tau=LEVELS)
    layer = torch.nn.Linear(8, 2).double()
    optimizer = tse.ProximalAdam(layer.parameters(), lr=0.05)
    steps(optimizer, lambda: criterion(layer(x), event, time), 300)
    pilot = layer.weight.detach().clone()
    penalty = tse.AdaptiveGroupL1(pilot, lam=6, n_rows=200, groups=groups)
    optimizer.penalize(layer.weight, penalty)
    steps(optimizer, lambda: criterion(layer(x), event, time), 900)

    weight, bias = cp.Variable((2, 8)), cp.Variable(2)
    sets = groups or [[j] for j in range(8)]
    value = sum(6 * cp.norm(weight[:, s], "fro") / pilot[:, s].norm().item() ** 2 for s in sets)
    total, ipcw = value, weights_by_definition(event.numpy(), time.numpy())
    for k, tau in enumerate(LEVELS):
        residual = time.log().numpy() - x.numpy() @ weight[k] - bias[k]
        total += ipcw @ (tau * cp.pos(residual) ** 2 + (1 - tau) * cp.neg(residual) ** 2)
    cp.Problem(cp.Minimize(total)).solve()
    close(layer.weight, weight.value, 2e-4)
    assert (layer.weight == 0).all(0).tolist() == (abs(weight.value) < 1e-5).all(0).tolist()
    assert (layer.weight == 0).any() == (groups != SETS[:-1])
    close(200 * penalty(layer.weight), value.value, 2e-3)
    assert penalty.distance(layer.weight, layer.weight.grad) < 1e-6
    assert penalty.distance(pilot, torch.zeros_like(pilot)) > 0.01


@given(st.integers(0, 999), st.sampled_from([(5,), (3, 5), (2, 5, 3)]), st.floats(0, 3))
def test_the_step_minimises_its_objective(seed, shape, step):
    draws = torch.Generator().manual_seed(seed)
    pilot, start, *moves = torch.randn(12, *shape, generator=draws, dtype=torch.float64)
    penalty = tse.AdaptiveGroupL1(pilot, lam=2, n_rows=1, groups=["a", "b", "a", None, "c"])
    found = penalty.prox(start, step)

    def objective(weight):
        return (weight - start).square().sum() / 2 + step * penalty(weight)

    assert all(objective(found) <= objective(found + 1e-3 * move) for move in moves)
    assert torch.equal(*(w.movedim(min(w.ndim - 1, 1), 0)[3] for w in (found, start)))


def test_a_column_that_the_pilot_lacks_stays_out_and_has_a_finite_gradient():
    penalty = tse.AdaptiveGroupL1([[1.0, 0.0], [1.0, 0.0]], lam=0.1, n_rows=1)
    weight = penalty.prox(torch.ones(2, 2), 0.0).requires_grad_()
    assert weight.tolist() == [[1, 0], [1, 0]]
    penalty(weight).backward()
    close(weight.grad, [[0.05 / 2**0.5, 0]] * 2, 1e-6)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_groups_come_through_the_optimisers_state(dtype):
    weights = [torch.nn.Parameter(torch.ones(2, 600, dtype=dtype)) for _ in range(2)]
    first, second = (tse.ProximalAdam([weight]) for weight in weights)
    pilot = torch.linspace(0.01, 1, 600).expand(2, -1)
    first.penalize(weights[0], tse.AdaptiveGroupL1(pilot, lam=9, n_rows=1, groups=[[301, 599]]))
    second.load_state_dict(copy.deepcopy(first.state_dict()))
    for optimizer, weight in zip((first, second), weights, strict=True):
        steps(optimizer, lambda weight=weight: weight.square().sum(), 3)
    assert torch.equal(*weights) and weights[0][0, 301] < weights[0][0, 300]


@pytest.mark.parametrize("groups", [[0, 1], [[0], [0, 1]], [[3]], [[0], 1, 2], "abc", 3, []])
def test_bad_groups_are_refused(groups):
    with pytest.raises(ValueError, match="groups"):
        tse.AdaptiveGroupL1(torch.ones(2, 3), lam=1, n_rows=1, groups=groups)


def test_a_weight_of_another_width_is_refused():
    weight = torch.nn.Parameter(torch.ones(2, 4))
    with pytest.raises(ValueError, match="3 columns"):
        tse.ProximalAdam([weight]).penalize(weight, tse.AdaptiveGroupL1([1, 1, 1], lam=1, n_rows=1))
