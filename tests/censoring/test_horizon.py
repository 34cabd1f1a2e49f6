"""``horizon="auto"``: its rule, and that every route agrees on it."""

import math
import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import assume, given

import torchsurv_expectile as tse
from tests.support import (
    clinic,
    close,
    network,
    registry,
    same_fit,
    tied_outcomes,
    train,
    uneven,
    weights_by_definition,
)

X, EVENT, TIME = uneven(400, end=2.5)


def chosen(event, time):
    return tse.restrict(event, time, horizon="auto")[1].max().item()


def by_definition(event, time):
    """For whole times of up to three digits, which neither bins nor rounding move."""

    def followed(t):
        """Ĝ(t−), where a censoring comes after an event at the same time."""
        stops = np.unique(time[~event & (time < t)])
        later = np.array([(time > s).sum() for s in stops])
        return np.prod(later / (later + [((time == s) & ~event).sum() for s in stops]))

    last = max(t for t in np.unique(time) if followed(t) >= 0.8 - 1e-12)
    latest = np.sort(time)[math.ceil(0.95 * len(time) - 1e-9) - 1]
    needed = np.clip(200, event.sum() / 4, event.sum() / 2)
    reached = np.sort(time[event])[math.ceil(needed) - 1]
    reached = max(reached, np.unique(time[event])[:2].max())
    return max(min(last, latest), min(time[time > reached], default=reached))


@given(tied_outcomes(60))
def test_the_rule_is_as_defined(outcome):
    event, time = outcome
    assume(by_definition(event, time) > time[event].min())
    assert chosen(event, time) == by_definition(event, time)


@pytest.mark.parametrize(("n", "mean"), [(300, 900), (3_000, 60), (3_000, 900), (9_000, 100)])
def test_the_rule_is_as_defined_on_longer_cohorts(n, mean):
    draws = np.random.default_rng(n)
    true, left = 150 * draws.weibull(2, n), draws.exponential(mean, n)
    event, time = true <= left, np.ceil(np.minimum(true, left))
    assert chosen(event, time) == by_definition(event, time)


def test_no_weight_is_large_and_the_order_of_rows_does_not_matter():
    _, event, time = uneven(3_000)  # enough events that the rule need not wait for them
    assert 1.2 < tse.ipcw_weights(*tse.restrict(event, time, horizon="auto")).max() <= 1.25
    assert chosen(event[::-1].copy(), time[::-1].copy()) == chosen(event, time)


def test_every_route_chooses_the_same_horizon_and_fits_as_if_it_were_given(cli, blank_plots):
    horizon, frame = chosen(EVENT, TIME), pd.DataFrame(X).add_prefix("x")
    frame.assign(event=EVENT, time=TIME).to_csv("a.csv", index=False)
    expected = tse.fit_linear(X, EVENT, TIME, horizon=horizon)
    cli("fit --data.path a.csv --model.horizon auto --output model")
    assert f"{horizon:g}" in cli("fit --data.path a.csv --data.horizon auto --output data").out
    fits = [
        tse.fit_linear(X, EVENT, TIME, horizon="auto"),
        train(tse.LinearAFT(horizon="auto"), tse.SurvivalDataModule("a.csv", horizon=horizon)),
        tse.load("model"),
        tse.load("data"),
    ]
    for fit in fits:
        assert fit.horizon == horizon
        same_fit(fit, expected)
    cli("analyze a.csv --horizon auto --output analysis")
    same_fit(tse.load("analysis"), tse.analyze("a.csv", horizon=horizon))
    assert tse.analyze("a.csv", horizon="auto").horizon == horizon
    assert tse.CensoredExpectileHead.from_cohort(2, EVENT, TIME, horizon="auto").horizon == horizon


@pytest.mark.parametrize("censoring", ["ipcw", "impute", "model"])
def test_a_network_takes_its_own_horizon_or_its_datas_from_the_training_rows(censoring):
    def fit(of_data, of_model):
        held = uneven(50, seed=1)
        data = tse.SurvivalDataModule.from_tensors(X, EVENT, TIME, validation=held, horizon=of_data)
        return network(data, 2, horizon=of_model, censoring=censoring)

    expected = fit(None, chosen(EVENT, TIME))
    for found in (fit("auto", None), fit(None, "auto")):
        assert found.horizon == expected.horizon
        close(found.predict_log_time(X), expected.predict_log_time(X), 1e-6)
        close(found.predict_survival(X, [1.0]), expected.predict_survival(X, [1.0]), 1e-6)


@pytest.mark.parametrize("kind", [tse.LinearAFT, tse.NeuralAFT])
@pytest.mark.parametrize("of_data", [2.0, "auto"])
def test_a_module_and_its_data_must_agree(kind, of_data):
    data = tse.SurvivalDataModule.from_tensors(X, EVENT, TIME, horizon=of_data)
    with pytest.raises(ValueError, match="horizon"):
        train(kind(horizon=1.0), data, max_epochs=1)


@pytest.mark.parametrize("censoring", ["ipcw", "model"])
def test_a_streamed_cohort_gets_the_same_horizon(tmp_path, censoring):
    registry().to_parquet(tmp_path / "a.parquet", row_group_size=20_000)
    reading = {"id": "id", "event_values": [2], "features": ["a", "b"], "horizon": "auto"}
    streamed, held = (
        train(
            tse.LinearAFT(lam=0, censoring=censoring, stderr=None),
            tse.SurvivalDataModule(tmp_path / "a.parquet", stream=stream, **reading),
        )
        for stream in (True, False)
    )
    assert streamed.horizon == held.horizon < 6
    same_fit(streamed, held, 1e-3)


def test_the_loss_restricts_the_outcome_itself():
    loss = tse.IPCWExpectileLoss.from_cohort(EVENT, TIME, horizon="auto", tau=0.3)
    event, time = EVENT | (loss.horizon <= TIME), np.minimum(TIME, loss.horizon)
    residual = np.log(time) - X[:, 0]
    expected = weights_by_definition(event, time) * abs(0.3 - (residual < 0)) * residual**2
    close(loss(torch.tensor(X[:, 0]), EVENT, TIME), expected.mean())
    data = tse.SurvivalDataModule.from_tensors(X, EVENT, TIME, horizon="auto", batch_size=400)
    ((_, *served),) = data.train_dataloader()
    for one in (loss, tse.IPCWExpectileLoss(tau=0.3)):
        close(one(torch.tensor(X[:, 0]), *served), expected.mean(), 1e-6)
    assert (data.horizon, data.diagnostics) == (loss.horizon, loss.diagnostics)


def test_the_loss_keeps_its_horizon_in_its_state_and_refuses_weights_without_one():
    loss = tse.IPCWExpectileLoss.from_cohort(EVENT, TIME, horizon="auto")
    estimate, again = torch.tensor(X[:, 0]), tse.IPCWExpectileLoss()
    again.load_state_dict(loss.state_dict())
    assert (again.horizon, again.diagnostics) == (loss.horizon, loss.diagnostics)
    assert again(estimate, EVENT, TIME) == loss(estimate, EVENT, TIME)
    with pytest.raises(ValueError, match="belongs to the whole follow-up"):
        loss(estimate, EVENT, TIME, tse.ipcw_weights(EVENT, TIME))
    with pytest.raises(ValueError, match="needs the training cohort"):
        tse.IPCWExpectileLoss(horizon="auto")(estimate, EVENT, TIME)
    with pytest.raises(ValueError, match="a time above 0, or 'auto'"):
        tse.IPCWExpectileLoss.from_cohort(EVENT, TIME, horizon="Auto")


@pytest.mark.parametrize("horizon", [None, "auto"])
def test_short_follow_up_warns_once_and_names_the_remedy(horizon):
    data = tse.SurvivalDataModule.from_tensors(X, EVENT, TIME, horizon=horizon)
    for use in (
        lambda: tse.IPCWExpectileLoss.from_cohort(EVENT, TIME, horizon=horizon),
        lambda: [data.train_dataloader() for _ in range(2)],
    ):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            use()
        assert ["horizon='auto'" in str(one.message) for one in caught] == [True] * (not horizon)


def test_new_rows_are_scored_at_the_stored_horizon(cli, blank_plots):
    clinic(200).to_csv("a.csv", index=False)
    clinic(100, seed=1).to_csv("b.csv", index=False)
    cli("fit --data.path a.csv --data.id id --data.horizon auto --output auto")
    horizon = tse.load("auto").horizon
    cli(f"fit --data.path a.csv --data.id id --model.horizon {horizon} --output given")
    auto, stated = (
        cli(f"test --fitted {name} --data.path b.csv").out.split("Wrote")[0]
        for name in ("auto", "given")
    )
    assert auto == stated


def test_bounds_that_hold_the_horizon_do_not_bias_the_fit(tmp_path):
    draws = np.random.default_rng(0)
    x, visit = draws.normal(size=(4_000, 1)), draws.uniform(0.5, 6, 4_000)
    true = np.exp(1 + 0.6 * x[:, 0] + 0.6 * draws.normal(size=4_000))
    lower, upper = np.where(true < visit, 0, visit), np.where(true < visit, visit, np.inf)
    fit = tse.fit_linear(x, None, lower, upper=upper, horizon=1.75, censoring="model", lam=0)
    close(fit.coef, np.polyfit(x[:, 0], np.log(true.clip(max=1.75)), 1)[:1], 0.02)
    fit.save(tmp_path / "fit")
    outcome = {"event": true < visit, "time": lower, "upper": upper}
    whole, cut = (
        tse.CensoredExpectileHead(1, horizon=end)(torch.tensor(x).float()) for end in (None, 1.75)
    )
    close(cut.negative_log_likelihood(**outcome), whole.negative_log_likelihood(**outcome), 1e-6)
    assert cut.loss(**outcome).isfinite()


def test_an_outcome_that_is_already_restricted_is_cautioned():
    with pytest.warns(tse.FitWarning, match="every curve falls to 0"):
        tse.fit_linear(X, *tse.restrict(EVENT, TIME, horizon=2.0))
