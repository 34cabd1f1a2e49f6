import pytest
import torch

import torchsurv_expectile as tse
from tests.support import close


@pytest.mark.parametrize("rate", [0, 0.1, 0.6])
@pytest.mark.parametrize(
    "design", [{}, {"errors": "uniform", "intercept": 2}, {"coef": [26, 5], "feature_sd": 5}]
)
def test_censoring_has_the_chosen_rate(rate, design):
    cohort = tse.simulate(100_000, 5, censoring_rate=rate, **design)
    close((~cohort.event).double().mean(), rate, 0.006)
    close(cohort.log_time, design.get("intercept", 0) + cohort.x @ cohort.coef + cohort.error)
    assert (cohort.time <= cohort.follow_up).all()


@pytest.mark.parametrize(("errors", "level"), [("gumbel", 0.21593), ("uniform", 49 / 170)])
def test_the_level_at_which_the_errors_expectile_is_zero(errors, level):
    close(tse.zero_expectile_level(tse.simulate(500_000, 1, errors=errors).error), level, 2e-3)


def test_it_is_seeded():
    first, again, other = (tse.simulate(9, 2, seed=seed).time for seed in (1, 1, 2))
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
