import copy
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsurv_expectile as tse
from tests.support import close, convex_fit, simulated


def test_a_users_own_loop_reaches_the_convex_solution_with_exact_zeros():
    x, event, time = simulated(200, 8)
    x = (x - x.mean(0)) / x.std(0)
    loss = tse.IPCWExpectileLoss.from_cohort(event, time, tau=0.3)
    head = tse.LinearAFTHead(8).double()
    optimizer = tse.ProximalAdam(head.parameters(), lr=0.05)
    for step in range(1_000):
        if step == 500:
            optimizer.penalize(head.weight, tse.AdaptiveL1(head.weight, lam=3, n_rows=200))
        optimizer.zero_grad()
        loss(head(x), event, time).backward()
        optimizer.step()
    close(head.weight, convex_fit(x, event, time, 0.3, 3), 1e-5)
    assert (head.weight == 0).tolist() == [False] * 5 + [True] * 3


@pytest.mark.parametrize("amsgrad", [False, True])
def test_without_a_penalty_it_is_adam(amsgrad):
    ours, theirs = (torch.nn.Parameter(torch.tensor([1.0, -2.0]).double()) for _ in range(2))
    options = {"lr": 0.1, "amsgrad": amsgrad}
    pairs = [
        (ours, tse.ProximalAdam([ours], **options)),
        (theirs, torch.optim.Adam([theirs], **options)),
    ]
    for parameter, optimizer in pairs * 30:
        optimizer.zero_grad()
        parameter.pow(4).sum().backward()
        optimizer.step()
    close(ours, theirs)


@pytest.mark.parametrize(("lam", "lr"), [(0, 0.1), (1, 0), (0, 0)])
def test_a_pilot_of_zero_keeps_its_feature_out_without_nan(lam, lr):
    coef, penalty = torch.nn.Parameter(torch.ones(2)), tse.AdaptiveL1([0.0, 1.0], lam=lam, n_rows=9)
    coef.sum().backward()
    tse.ProximalAdam([coef], penalties={coef: penalty}, lr=lr).step()
    assert coef[0] == 0 < coef[1]
    assert penalty(coef).isfinite()


def test_the_penalty_knows_its_value_and_distance():
    penalty, coef = tse.AdaptiveL1([1.0, 0.5], lam=2, n_rows=2), torch.tensor([-3.0, 0.0])
    assert penalty(coef) == 3
    assert penalty.distance(coef, torch.tensor([1.0, 3.9])) == 0
    assert penalty.distance(coef, torch.tensor([1.0, 4.5])) == 0.5


def test_penalties_travel_with_the_state():
    coef = torch.nn.Parameter(torch.ones(1))
    first = tse.ProximalAdam([coef], penalties={coef: tse.AdaptiveL1([0.0], lam=1, n_rows=1)})
    second = tse.ProximalAdam([coef])
    second.load_state_dict(copy.deepcopy(first.state_dict()))
    second.step(lambda: coef.sum().backward())
    assert coef == 0


def test_mismatched_penalties_are_refused():
    coef, penalty = torch.nn.Parameter(torch.ones(3)), tse.AdaptiveL1([1.0], lam=1, n_rows=1)
    with pytest.raises(ValueError, match="shape"):
        tse.ProximalAdam([coef], penalties={coef: penalty})
    with pytest.raises(ValueError, match="among"):
        tse.ProximalAdam([coef], penalties={torch.ones(1): penalty})


@given(st.lists(st.floats(0.01, 0.99), min_size=1, max_size=5, unique=True), st.integers(0, 99))
def test_levels_cannot_cross(levels, seed):
    torch.manual_seed(seed)
    head = tse.NonCrossingHead(4, tau=levels)
    for parameter in head.parameters():
        torch.nn.init.normal_(parameter, std=10)
    out = head(torch.randn(50, 4))[:, torch.tensor(levels, dtype=torch.float64).argsort()]
    assert (out.diff(dim=1) >= 0).all()


def test_weight_decay_is_that_of_adamw():
    ours, theirs = (torch.nn.Parameter(torch.tensor([1.0, -2.0]).double()) for _ in range(2))
    optimizers = (
        tse.ProximalAdam([{"params": [ours], "weight_decay": 0.5}], lr=0.1),
        torch.optim.AdamW([theirs], lr=0.1, weight_decay=0.5, amsgrad=True),
    )
    for _ in range(20):
        for parameter, optimizer in zip((ours, theirs), optimizers, strict=True):
            optimizer.zero_grad()
            (parameter - 3).square().sum().backward()
            optimizer.step()
    close(ours, theirs)


class Positive(tse.AdaptiveL1):
    def prox(self, coef, step):
        return super().prox(coef, step).clamp_min(0)


class PositiveGroups(tse.AdaptiveGroupL1):
    def prox(self, weight, step):
        return super().prox(weight.clamp_min(0), step)


def towards(target, optimizer, steps=300):
    (coef,) = optimizer.param_groups[0]["params"]
    for _ in range(steps):
        optimizer.zero_grad()
        (coef - target).square().sum().backward()
        optimizer.step()
    return coef.detach()


@pytest.mark.parametrize("kind", [Positive, PositiveGroups])
def test_a_penaltys_own_prox_is_called_also_after_loading(kind):
    target = torch.tensor([[1.0, -1.0]])

    def optimizer(has_penalty=True):
        coef = torch.nn.Parameter(torch.ones(1, 2))
        penalties = {coef: kind(target, lam=0.1, n_rows=1)} if has_penalty else None
        return tse.ProximalAdam([coef], penalties=penalties, lr=0.1)

    first, second, bare = optimizer(), optimizer(), optimizer(False)
    towards(target, first, 2)
    second.load_state_dict(copy.deepcopy(first.state_dict()))
    for one in (pickle.loads(pickle.dumps(first)), first, second):
        close(towards(target, one), [[0.95, 0]], 1e-3)
    bare.load_state_dict(first.state_dict())
    with pytest.raises(ValueError, match="a prox of its own"):
        towards(target, bare)


def test_sparse_gradients_take_the_step_of_dense_ones():
    def trained(sparse):
        torch.manual_seed(0)
        table = torch.nn.Embedding(5, 2, sparse=sparse)
        penalty = tse.AdaptiveL1(table.weight, lam=0.1, n_rows=1)
        optimizer = tse.ProximalAdam(table.parameters(), penalties={table.weight: penalty})
        for rows in ([0, 0, 3], [1]):
            optimizer.zero_grad()
            table(torch.tensor(rows)).square().sum().backward()
            optimizer.step()
        return table.weight

    close(trained(True), trained(False), 1e-7)
