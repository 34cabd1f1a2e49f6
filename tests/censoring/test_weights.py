import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given

import torchsurv_expectile as tse
from tests.support import R, close, pbc, tied_outcomes, weights_by_definition


@pytest.mark.parametrize(
    ("time", "event", "weights"),
    [
        pytest.param([2, 5, 5], [1, 1, 0], [1, 1, 0], id="tie at the end"),
        pytest.param([1, 2, 2, 3], [1, 1, 0, 1], [1, 1, 0, 2], id="tie in the middle"),
        pytest.param([1, 2, 3, 3], [1, 0, 1, 0], [1, 0, 1.5, 0], id="censoring before a tie"),
        pytest.param([3, 1, 2], [1, 1, 1], [1, 1, 1], id="no censoring"),
        pytest.param([0, 1, 2], [0, 1, 1], [0, 1.5, 1.5], id="censored at 0"),
    ],
)
def test_cases_worked_on_paper(time, event, weights):
    close(tse.ipcw_weights(event, time), weights)


def test_equal_r_on_pbc():
    close(tse.ipcw_weights(*pbc()[1:]), R["pbc"]["weights"])


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("weights", {}),
        ("stratified", {"strata": R["tied"]["group"]}),
        ("fleming_harrington", {"curve": "fleming-harrington"}),
    ],
)
def test_equal_r_with_ties(name, options):
    close(tse.ipcw_weights(R["tied"]["event"], R["tied"]["time"], **options), R["tied"][name])


@given(tied_outcomes())
def test_equal_the_definition(outcome):
    close(tse.ipcw_weights(*outcome), weights_by_definition(*outcome))


@pytest.mark.parametrize("dtype", [torch.float64, torch.int64])
def test_large_times_stay_distinct(dtype):
    time = torch.tensor([16777216, 16777217], dtype=dtype)
    close(tse.ipcw_weights([0, 1], time), [0, 2])
    criterion = tse.IPCWExpectileLoss.from_cohort([0, 1], time, reduction="none").half()
    estimate = time.double().log().float() + 1
    close(criterion(estimate, [0, 1], time), [0, 1], 1e-4)


def test_a_cap_reports_what_it_clipped():
    with pytest.warns(tse.FitWarning, match=r"clipped 1 weight \(the largest was 2\)"):
        close(tse.ipcw_weights([1, 1, 0, 1], [1, 2, 2, 3], max_weight=1.5), [1, 1, 0, 1.5])


@pytest.mark.parametrize(
    ("event", "time", "message"),
    [
        ([0, 0], [1, 2], "no event"),
        ([], [], "no event"),
        ([1, 2, 2], [1, 2, 3], "holds 1, 2"),
        ([5.0, 7.5], [1, 0], r"holds 5, 7.5.*\(event, time\)"),
        ([1, np.nan], [1, 2], "nan"),
        ([1, 1], [1, -2], r"row 1 \(-2\)"),
        ([1, 1], [np.nan, 2], r"row 0 \(nan\)"),
        ([1, 1], [1, np.inf], r"row 1 \(inf\)"),
        ([1, 1], [1, 0], "row 1.*min_time"),
        ([1, 1], [1, 2, 3], "2 rows, but time has 3"),
        (["dead", "alive"], [1, 2], "'dead', 'alive'"),
        ([1, 1], pd.to_datetime(["2020-01-01", "2020-02-01"]), "dates"),
    ],
)
def test_bad_outcomes_are_refused_on_every_route(event, time, message):
    x = torch.ones(len(time), 1)
    routes = [
        lambda: tse.ipcw_weights(event, time),
        lambda: tse.IPCWExpectileLoss.from_cohort(event, time),
        lambda: tse.ImputedExpectileLoss().refresh(x, event, time),
        lambda: tse.fit_linear(x, event, time),
        lambda: tse.SurvivalDataModule.from_tensors(x, event, time).setup(),
    ]
    for route in routes:
        with pytest.raises(ValueError, match=message):
            route()


def test_min_time_admits_an_event_at_zero():
    close(tse.ipcw_weights([1, 1], [0, 1], min_time=0.5), [1, 1])


def test_everyone_who_reaches_the_horizon_is_observed():
    event, time = tse.restrict([0, 0, 0, 1], [4, 5, 6, 7], horizon=5)
    assert event.tolist() == [False, True, True, True]
    assert time.tolist() == [4, 5, 5, 5]
