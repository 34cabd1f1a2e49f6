import json

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import torchsurv_expectile as tse
from tests.support import FIXTURES, R, close, simulated, tied_outcomes, weights_by_definition
from torchsurv_expectile import metrics
from torchsurv_expectile.censoring._outcome import Outcome
from torchsurv_expectile.metrics._ranking import count_pairs

SKSURV = json.loads((FIXTURES / "sksurv.json").read_text())


def test_concordance_equals_r_on_tied_data():
    tied = R["tied"]
    close(
        metrics.concordance_index(tied["estimate"], tied["event"], tied["time"]),
        tied["concordance"],
        1e-12,
    )


@given(tied_outcomes(60), st.integers(0, 99), st.integers(1, 40))
def test_concordances_equal_a_count_of_all_pairs(outcome, seed, values):
    event, time = outcome
    estimate = np.random.default_rng(seed).integers(-values, values, len(time))
    later = (time > time[:, None]) | ((time == time[:, None]) & ~event)
    credit = (np.sign(estimate - estimate[:, None]) + 1) / 2
    for score, weight in (
        (metrics.concordance_index, event),
        (metrics.uno_concordance_index, weights_by_definition(event, time) ** 2),
    ):
        pairs = later * weight[:, None]
        close(
            score(estimate, event, time),
            (pairs * credit).sum() / pairs.sum() if pairs.any() else np.nan,
            with_nan=True,
        )


def test_equal_scikit_survival_without_ties():
    estimate, survival, times, test = (SKSURV[k] for k in ("estimate", "survival", "times", "test"))
    options = {"training": SKSURV["training"]}
    close(metrics.uno_concordance_index(estimate, *test, **options), SKSURV["uno"])
    close(
        metrics.uno_concordance_index(estimate, *test, horizon=2, **options), SKSURV["uno_before_2"]
    )
    close(metrics.brier_score(survival, *test, times, **options), SKSURV["brier"])
    close(
        metrics.integrated_brier_score(survival, *test, times, **options),
        SKSURV["integrated_brier"],
    )
    close(metrics.time_dependent_auc(estimate, *test, times, **options), SKSURV["auc"])
    close(metrics.time_dependent_auc(survival, *test, times, **options), SKSURV["auc"])


@pytest.mark.parametrize(("n", "pairs"), [(3, 3), (100_000, 4_999_950_000)])
def test_a_perfect_order(n, pairs):
    time, event = torch.arange(1, n + 1).double(), torch.ones(n, dtype=torch.bool)
    assert metrics.concordance_index(time, event, time) == 1
    assert count_pairs(time, Outcome(event, time)).comparable.sum() == pairs


def test_no_comparable_pair_is_nan_with_a_warning():
    with pytest.warns(tse.FitWarning, match="NaN"):
        assert metrics.concordance_index([1, 2, 3], [0, 0, 1], [2, 4, 9]).isnan()


def test_only_a_time_that_follow_up_cannot_support_is_refused():
    arguments, training = ([[0.2], [0.9]], [1, 0], [1, 9]), ([1, 1, 0], [1, 3, 4])
    close(metrics.brier_score(*arguments, [2], training=training), [(0.04 + 0.01) / 2])
    with pytest.raises(ValueError, match="ends at 4.*at 5"):
        metrics.brier_score(*arguments, [5], training=training)


def test_integer_times_do_not_round_the_grid():
    survival = [[0.5, 0.0], [1.0, 0.5]]
    close(metrics.brier_score(survival, [1, 1], torch.tensor([2, 3]), [2.2, 2.7]), [0.125, 0.125])
    close(metrics.brier_score(survival, [1, 1], torch.tensor([2, 3]), [1.9, 3.1]), [0.125, 0.125])
    close(metrics.brier_score([[1.0], [1.0]], [1, 1], torch.tensor([2, 3]), [1.9]), [0])


def test_the_expectile_score_is_the_loss_under_the_training_curve():
    x, event, time = simulated(60)
    training, test = (event[:30], time[:30]), (x[30:, :2], event[30:], time[30:])
    loss = tse.IPCWExpectileLoss.from_cohort(*training, tau=[0.2, 0.7], reduction="none")
    close(metrics.expectile_score(*test, tau=[0.2, 0.7], training=training), loss(*test).mean(0))
    with pytest.warns(tse.FitWarning, match="1 row"):
        close(metrics.expectile_score([1, 1], [1, 1], [1, 9], training=([1, 0], [1, 2])), 0.25)


@given(tied_outcomes())
def test_the_gehan_score_is_its_double_sum(outcome):
    event, time = outcome
    estimate = np.arange(len(time)) % 3
    residual = np.log(time) - estimate
    close(
        metrics.gehan_score(estimate, event, time),
        (residual - residual[event, None]).clip(0).mean(),
    )


def test_calibration_is_the_gap_to_each_groups_curve():
    survival = [0.1, 0.3, 0.8, 0.8]
    close(metrics.calibration_error(survival, [1, 1, 1, 1], [1, 3, 4, 5], 2, groups=2), [0.25])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: metrics.concordance_index([1, np.nan], [1, 1], [1, 2]), "row 1"),
        (lambda: metrics.brier_score([3.0, 0.5], [1, 1], [1, 2], 1), "probabilities"),
        (lambda: metrics.integrated_brier_score([[1, 1]], [1], [3], [2, 1]), "increasing"),
        (lambda: metrics.concordance_index([], [], []), "no rows"),
    ],
)
def test_bad_input_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float16])
@pytest.mark.parametrize(
    ("kind", "function", "times"),
    [
        (metrics.ConcordanceIndex, metrics.concordance_index, None),
        (metrics.UnoConcordanceIndex, metrics.uno_concordance_index, None),
        (metrics.ExpectileScore, metrics.expectile_score, None),
        (metrics.GehanScore, metrics.gehan_score, None),
        (metrics.TimeDependentAUC, metrics.time_dependent_auc, [0.5, 1]),
        (metrics.BrierScore, metrics.brier_score, [0.5, 1]),
        (metrics.IntegratedBrierScore, metrics.integrated_brier_score, [0.5, 1]),
        (metrics.CalibrationError, metrics.calibration_error, [0.5, 1]),
    ],
)
def test_each_class_is_its_function_over_all_batches(kind, function, times, dtype):
    x, event, time = simulated(200)
    extra = [times] if times else []
    estimate, metric = (x[:, :2] if times else x[:, 0]).sigmoid().to(dtype), kind(*extra).to(dtype)
    metric.update(estimate[:9], ~event[:9], time[:9])
    metric.reset()
    close(
        metric(estimate[:150], event[:150], time[:150]),
        function(estimate[:150], event[:150], time[:150], *extra),
        0,
    )
    metric.update(estimate[150:], event[150:], time[150:])
    close(metric.compute(), function(estimate, event, time, *extra), 0)


@pytest.mark.parametrize("kind", [metrics.BrierScore, metrics.CalibrationError])
def test_a_batch_too_small_to_score_keeps_its_rows(kind):
    x, event, time = simulated(200)
    early = (~event & (time < 1)).nonzero()[:1, 0]
    metric, whole, survival = kind([1.0]).set_dtype(torch.float16), kind([1.0]), x[:, :1].sigmoid()
    metric(survival, event, time)
    with pytest.warns(tse.FitWarning, match="rows were kept"):
        assert metric(survival[early], event[early], time[early]).isnan()
    whole.update(*(torch.cat([part, part[early]]) for part in (survival, event, time)))
    close(metric.compute(), whole.compute(), 0)
    assert metric.plot()[1].has_data()


def test_forward_copies_no_earlier_row():
    metric = metrics.ConcordanceIndex()
    metric([1.0, 2.0], [1, 1], [1, 2])
    first = metric.rows[1]
    assert metric([2.0, 1.0], [1, 1], [3, 4]) == 0 and metric.rows[1] is first


def test_a_refused_batch_leaves_a_metric_as_it_was():
    (x, event, time), metric = simulated(50), metrics.ConcordanceIndex()
    for _ in range(2):
        with pytest.raises(ValueError, match="shape"):
            metric(x[:, :2], event, time)
        metric.update(x[:, 0], event, time)
    close(metric.compute(), metrics.concordance_index(x[:, 0], event, time))


def test_a_time_just_short_of_a_whole_one_comes_before_its_events():
    event, time = [1, 1, 1, 0], [1.0, 1.0, 3.0, 4.0]
    alive = torch.ones(4, 1)
    close(tse.metrics.brier_score(alive, event, time, [1 - 1e-9]), [0.0])
    close(tse.metrics.brier_score(alive, event, time, [1.0]), [0.5])
