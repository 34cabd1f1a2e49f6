"""The head against numerical integration of its distribution, and in the ways that people train."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq
from torch import nn

import torchsurv_expectile as tse
from tests.support import close, pbc, tied_outcomes, uneven
from torchsurv_expectile.nn._head_output import distributions_of

X, EVENT, TIME = (torch.as_tensor(part) for part in uneven(60))
LEVELS = [0.8, 0.2, 0.5]
GRID = torch.linspace(-60, 60, 120_001, dtype=torch.float64)


def head(corrected=True, **options):
    """One that has moved from its start."""
    torch.manual_seed(0)
    made = tse.CensoredExpectileHead.from_cohort(4, EVENT, TIME, **{"tau": LEVELS, **options})
    made.double().weight.data[: None if corrected else 2].normal_(0, 0.5)
    made.bends.data.normal_(0, 0.1)
    return made


def masses(made, row, after=0.0, horizon=np.inf):
    """A row's log times on a fine grid, with their chances given that it outlives ``after``."""
    with torch.no_grad():
        out = made(X[row : row + 1])
        z = (GRID.exp().clamp_min(after).log() - out.location) / out.scale
        mass = -distributions_of(out)[0].errors.at(z).diff().numpy()
    return np.minimum((GRID[1:] + GRID[:-1]).numpy() / 2, np.log(horizon)), mass / mass.sum()


def score(point, tau, values, mass):
    return mass @ (abs(tau - (values < point)) * (values - point))


@pytest.mark.parametrize("horizon", [None, 3.0])
def test_without_corrections_the_levels_are_the_models_own_expectiles(horizon):
    made = head(corrected=False, horizon=horizon)
    for row in range(3):
        errors = masses(made, row, horizon=horizon or np.inf)
        expected = [brentq(score, -30, 30, (tau, *errors)) for tau in LEVELS]
        close(made(X).log_time[row], expected, 2e-3)


def test_the_likelihood_is_that_of_its_own_curves():
    out, entry, weights = head()(X), TIME * torch.arange(60).remainder(3) / 3, torch.arange(60.0)
    survival = [out.survival(TIME * np.exp(step)).diag() for step in (-1e-5, 0, 1e-5)]
    chance = torch.where(EVENT, (survival[0] - survival[2]) / 2e-5, survival[1])
    expected = -(chance / out.survival(entry).diag()).log() * weights
    found = out.negative_log_likelihood(
        EVENT, TIME, entry=entry, case_weights=weights, reduction="none"
    )
    close(found, expected, 1e-5)
    close(out.survival(out.quantile(0.3).detach()).diag(), 0.7, 1e-9)


@pytest.mark.parametrize("horizon", [None, 4.0])
def test_a_censored_row_pulls_a_level_as_its_expected_loss_would(horizon):
    made = head(tau=0.8, horizon=horizon)
    for row in [*(~EVENT).nonzero()[:4, 0].tolist(), int(EVENT.nonzero()[0])]:
        out, outcome = made(X[row : row + 1]), (EVENT[row : row + 1], TIME[row : row + 1])
        part = out.loss(*outcome) - out.negative_log_likelihood(*outcome)
        (found,) = torch.autograd.grad(part, distributions_of(out)[0].rest.points)
        errors = masses(made, row, float(TIME[row]), horizon or np.inf)
        if EVENT[row]:
            errors = TIME[row : row + 1].clamp_max(horizon or np.inf).log().numpy(), np.ones(1)
        point = (out.location + out.scale * distributions_of(out)[0].rest.points).item()
        close(found.item(), -0.2 * score(point, 0.8, *errors) / out.scale.item(), 2e-4)


def test_the_loss_adds_up_over_batches_of_one_and_counts_repeat_rows():
    made, counts = head(), torch.arange(60) % 3
    whole = made(X).loss(EVENT, TIME, case_weights=counts, reduction="sum")
    rows = torch.arange(60).repeat_interleave(counts).split(1)
    close(whole, sum(made(X[row]).loss(EVENT[row], TIME[row]) for row in rows), 1e-9)


@given(tied_outcomes(), st.floats(-30, 30), st.sampled_from([None, 6.5]))
def test_levels_never_cross_and_gradients_stay_finite(outcome, size, horizon):
    made = tse.CensoredExpectileHead.from_cohort(2, *outcome, tau=[0.1, 0.5, 0.9], horizon=horizon)
    torch.manual_seed(0)
    made.weight.data.normal_()
    out = made(size * torch.randn(len(outcome[0]), 2))
    out.loss(*outcome).backward()
    assert (out.log_time.diff() >= 0).all() and (out.survival([0, 1, 3, 6]).diff() <= 1e-6).all()
    assert all(parameter.grad.isfinite().all() for parameter in made.parameters())


def test_it_starts_near_kaplan_meier_in_any_unit():
    _, event, time = pbc()
    times = np.array([500.0, 1500, 3000])
    expected = [
        np.prod(
            [
                1 - (event & (time == t)).sum() / (time >= t).sum()
                for t in np.unique(time[time <= end])
            ]
        )
        for end in times
    ]
    for unit in (1, 1 / 365.25, 86_400):
        out = tse.CensoredExpectileHead.from_cohort(1, event, time * unit)(torch.ones(1, 1))
        close(out.survival(times * unit)[0], expected, 0.04)  # the curve's own standard error


def test_training_finds_how_each_level_depends_on_x_under_delayed_entry():
    x, event, time = (torch.as_tensor(part) for part in uneven(6_000))
    entry = 2 * torch.rand(6_000, generator=torch.Generator().manual_seed(0)).double()
    x, event, time, entry = (part[time > entry] for part in (x, event, time, entry))
    made = tse.CensoredExpectileHead.from_cohort(4, event, time, tau=[0.2, 0.8], entry=entry)
    optimizer = torch.optim.Adam(made.parameters(), 0.05)
    for _ in range(250):
        optimizer.zero_grad()
        made(x).loss(event, time, entry=entry).backward()
        optimizer.step()
    gaps = 0.7 * (0.5 * x[:, :1]).exp() * torch.tensor([-0.549, 0.549])  # a normal's expectiles
    truth = 1 + x @ x.new_tensor([[0.5], [-0.5], [0.3], [0]]) + gaps
    assert (made(x).log_time - truth).square().mean().sqrt() < 0.08


@pytest.mark.slow
def test_autocast_and_compile_leave_the_loss_as_it_is():
    made, x = head().float(), X.float()

    def loss(x, event, time):
        return made(x).loss(event, time)

    expected = loss(x, EVENT, TIME)
    with torch.autocast("cpu", torch.bfloat16):
        close(loss(x, EVENT, TIME), expected, 0)
    close(torch.compile(loss, backend="eager", fullgraph=True)(x, EVENT, TIME), expected, 1e-6)


def test_a_state_dict_holds_the_start():
    made, new = head(), tse.CensoredExpectileHead(4, tau=LEVELS).double()
    new.load_state_dict(made.state_dict())
    close(new(X).survival([1, 2]), made(X).survival([1, 2]), 0)


@pytest.mark.parametrize(
    ("outcome", "message"),
    [((TIME, EVENT), "event"), ((EVENT[1:], TIME[1:]), "59 rows"), ((EVENT, 0 * TIME), "time 0")],
)
def test_a_bad_batch_is_refused(outcome, message):
    with pytest.raises(ValueError, match=message):
        head()(X).loss(*outcome)


@pytest.mark.parametrize("kind", [tse.LinearAFTHead, tse.NonCrossingHead])
def test_the_plain_heads_start_at_the_cohorts_expectiles(kind):
    values, mass = (365 * TIME).log().numpy(), np.ones(60)
    made = kind.from_cohort(4, torch.ones(60), 365 * TIME, tau=LEVELS)
    close(made(X.float())[0], [brentq(score, 0, 20, (tau, values, mass)) for tau in LEVELS], 1e-5)


def test_curves_from_any_log_times_equal_those_of_the_same_linear_fit():
    fit = tse.fit_linear(X, EVENT, TIME, censoring="impute", lam=0, stderr=None)
    log_time, kept = fit.predict_log_time(X), nn.Sequential(tse.ResidualCurves())
    kept.load_state_dict(
        nn.Sequential(tse.ResidualCurves.from_cohort(log_time, EVENT, TIME)).state_dict()
    )
    close(kept.half()[0].survival(log_time, [1, 3]), fit.predict_survival(X, [1, 3]))
    close(kept[0].quantile(log_time, 0.3), fit.predict_quantile(X, 0.3))


def test_it_starts_level_where_the_curve_is():
    time = torch.cat([torch.linspace(1, 30, 200), torch.full((800,), 365.0)])
    out = tse.CensoredExpectileHead.from_cohort(1, time < 365, time)(torch.ones(1, 1))
    close(out.survival([15, 30, 180, 364])[0], [0.9, 0.8, 0.8, 0.8], 0.05)
