"""The likelihood, the mixture and the expectiles behind ``fit_network``."""

import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize

from tests.support import close, tied_outcomes
from torchsurv_expectile.censoring._outcome import Outcome
from torchsurv_expectile.curves._survival import _rescaled, _rescaled_by_search
from torchsurv_expectile.nn._hazard_grid import (
    HazardGrid,
    Times,
    _expectiles,
    mixed,
    negative_log_likelihood,
)


def grid_of(outcome):
    times = Times(outcome)
    grid = HazardGrid(1, len(times.ends), len(times.cuts))
    grid.learn(times, None)
    return times, grid


def survival_by_definition(event, time, entry):
    """Kaplan-Meier's curve, with half a subject more at risk."""

    def at(t, *, before=False):
        knots = np.unique(time[event & ((time < t) if before else (time <= t))])
        at_risk = [((time >= s) & (entry < s)).sum() + 0.5 for s in knots]
        return np.prod(
            [1 - (event & (time == s)).sum() / n for s, n in zip(knots, at_risk, strict=True)]
        )

    return at


@given(tied_outcomes(), st.floats(0.2, 5), st.booleans())
def test_the_likelihood_is_that_of_a_power_of_kaplan_meiers_curve(rows, ratio, is_late):
    event, time = rows
    entry = (np.arange(len(time)) % 2) * (time - 1) * is_late
    outcome = Outcome.checked(event, time, entry=entry)
    times, grid = grid_of(outcome)
    found = negative_log_likelihood(ratio * grid.widths, grid.exposure(times.readings(outcome)))
    at = survival_by_definition(event, time, entry)
    chances = [
        (at(t, before=True) ** ratio - at(t) ** ratio if e else at(t) ** ratio) / at(a) ** ratio
        for e, t, a in zip(event, time, entry, strict=True)
    ]
    close(found[:, 0], -np.log(chances), 1e-4)


def test_the_cohorts_own_hazards_give_its_curve_with_its_steps():
    draws = np.random.default_rng(0)
    time, event = draws.integers(1, 13, 600).astype(float), draws.random(600) < 0.7
    _, grid = grid_of(Outcome.checked(event, time))
    columns = grid.columns(grid.widths, 0, [0.5]).double()
    curves = grid.curve_model(None).curves(columns[:, 1:], columns[:, 0])
    points, at = np.arange(0.5, 12.1, 0.5), survival_by_definition(event, time, 0 * time)
    close(curves.at(torch.tensor(points))[0], [at(t) for t in points], 1e-3)


@given(st.lists(st.floats(0.01, 1), min_size=1, max_size=9), st.floats(0.02, 0.98))
def test_an_expectile_is_the_root_of_its_equation(mass, tau):
    mass, values = np.array(mass) / sum(mass), np.arange(len(mass)) ** 1.5
    root = optimize.brentq(lambda e: mass @ (abs(tau - (values < e)) * (values - e)), -1, 99)
    close(_expectiles(torch.tensor(values), torch.tensor(mass)[None], [tau])[0, 0], root, 1e-8)


def test_the_mixed_hazards_give_the_weighted_mean_of_the_curves():
    hazards = torch.randn(3, 50, 8, generator=torch.Generator().manual_seed(0)).mul(3).sub(4).exp()
    weights = torch.tensor([0.2, 0.8, 0.0])
    expected = torch.einsum("m,mnk->nk", weights.double(), hazards.double().cumsum(2).neg().exp())
    close(mixed(hazards, weights).cumsum(1).neg().exp(), expected, 2e-6)
    tiny = mixed(torch.full((2, 1, 1), 1e-9), torch.tensor([0.5, 0.5]))
    close(tiny * 1e9, 1, 1e-5)


def test_multipliers_by_search_are_those_by_the_loop():
    draws = torch.Generator().manual_seed(0)
    edges, rates, values = (torch.rand(20, k, generator=draws).double() for k in (7, 6, 30))
    edges, values = edges.cumsum(1), 5 * values
    values[0, :3] = torch.tensor([0, torch.inf, edges[0, 2]])
    close(_rescaled_by_search(values, edges, rates), _rescaled(values, edges, rates), 1e-12)
