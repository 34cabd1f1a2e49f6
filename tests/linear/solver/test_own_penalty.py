"""One contract for a penalty: the exact solver and ``ProximalAdam`` reach the same answer."""

import re

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchsurv_expectile as tse
from tests.second_device import DEVICE, SimulatedCuda
from tests.support import ROOT, close, simulated
from torchsurv_expectile.linear.solver._penalty import ProximalPenalty, SolverPenalty
from torchsurv_expectile.linear.stages._stages import Stages

X, EVENT, TIME = simulated(200)
X = (X - X.mean(0)) / X.std(0)
WEIGHT = tse.ipcw_weights(EVENT, TIME)


def the_manuals_penalty():
    page = (ROOT / "docs/how-to/own-network.md").read_text("utf-8")
    names = {"torch": torch}
    exec(re.search(r"^class Positive.*?\n\n\n", page, re.S | re.M)[0], names)
    return names["Positive"]()


@pytest.fixture
def fit_with(monkeypatch):
    """The second stage takes a penalty in the one place that docs/contributing.md names."""

    def fit(penalty, x=X, **options):
        def own(stages, lam):
            free = SolverPenalty.only(stages.usable, stages.loss.ridge)
            return ProximalPenalty(free.strength, free.ridge, penalty)

        with monkeypatch.context() as patch:
            patch.setattr(Stages, "penalty", own)
            return tse.fit_linear(x, EVENT, TIME, lam=1.0, stderr=None, **options)

    return fit


@pytest.mark.parametrize("tau", [0.5, 0.2])
def test_both_reach_a_convex_solvers_positive_coefficients(fit_with, tau):
    slopes, intercept = cp.Variable(X.shape[1], nonneg=True), cp.Variable()
    residual = TIME.log().numpy() - X.numpy() @ slopes - intercept
    loss = tau * cp.square(cp.pos(residual)) + (1 - tau) * cp.square(cp.neg(residual))
    cp.Problem(cp.Minimize(WEIGHT.numpy() @ loss)).solve(solver=cp.CLARABEL)
    is_zero = slopes.value < 1e-6
    assert 0 < is_zero.sum() < len(is_zero)

    exact = fit_with(the_manuals_penalty(), tau=tau)
    head = tse.LinearAFTHead(X.shape[1]).double()
    optimizer = tse.ProximalAdam(
        head.parameters(), penalties={head.weight: the_manuals_penalty()}, lr=0.1
    )
    criterion = tse.IPCWExpectileLoss(tau=tau, validate=False)
    for _ in range(600):
        optimizer.zero_grad()
        criterion(head(X), EVENT, TIME, WEIGHT).backward()
        optimizer.step()
    assert exact.converged
    for found in (exact.coef, head.weight.detach().flatten()):
        close(found, slopes.value, 1e-5)
        assert np.array_equal(found == 0, is_zero)


@pytest.mark.parametrize("censoring", ["ipcw", "model", "impute"])
def test_the_lasso_by_the_contract_is_the_lasso_by_its_own_minimiser(fit_with, censoring):
    options = {"censoring": censoring, "tau": 0.3}
    expected = tse.fit_linear(X, EVENT, TIME, lam=3.0, stderr=None, **options)
    found = fit_with(tse.AdaptiveL1(expected.pilot, lam=3.0, n_rows=1), **options)
    close(found.coef, expected.coef, 1e-6)
    assert found.selected == expected.selected and len(found.selected) < X.shape[1]


def test_it_runs_on_a_device(fit_with):
    expected = fit_with(the_manuals_penalty()).coef
    with SimulatedCuda():
        close(fit_with(the_manuals_penalty(), x=X.to(DEVICE)).coef.cpu(), expected, 1e-9)


class Summing:
    def __call__(self, coef):
        return coef.sum()

    def prox(self, coef, step):
        return coef.sum()


@pytest.mark.parametrize(
    ("penalty", "message"),
    [(torch.abs, r"its proximal step as penalty\.prox"), (Summing(), "a tensor of shape")],
)
def test_both_refuse_what_breaks_the_contract(fit_with, penalty, message):
    with pytest.raises(ValueError, match=message):
        fit_with(penalty)
    coef = torch.nn.Parameter(torch.ones(2))
    coef.grad = torch.ones(2)
    with pytest.raises(ValueError, match=message):
        tse.ProximalAdam([coef], penalties={coef: penalty}).step()
