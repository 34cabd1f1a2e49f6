"""Times in float32, at the end of follow-up or for each row; and sparse covariates."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse
from sklearn.feature_selection import SelectFromModel

import torchsurv_expectile as tse
from tests.support import MODEL, close, network, same_fit, trial, uneven

X, EVENT, TIME = uneven(300)
CAUSE = EVENT * (1 + np.arange(300) % 2)
FIT = tse.fit_linear(X, EVENT, TIME, **MODEL)


def in_tenths(end):
    """Everyone who is left is censored at the end."""
    time = np.ceil(10 * TIME) / 10
    return (time <= end) & (EVENT | (time < 1.5)), np.minimum(time, end)


@pytest.mark.parametrize("end", [2.1, 2.2], ids=["rounded down", "rounded up"])
@pytest.mark.parametrize("censoring", ["ipcw", "model"])
def test_float32_times_reach_a_horizon(end, censoring):
    event, time = in_tenths(end)
    for horizon in ("auto", end):
        options = {"horizon": horizon, "censoring": censoring, "lam": 0}
        narrow = tse.fit_linear(X, event, time.astype(np.float32), **options)
        assert narrow.horizon == end
        same_fit(narrow, tse.fit_linear(X, event, time, **options), 1e-5)


def test_float32_times_reach_the_horizon_of_a_loss_a_head_and_a_data_module():
    event, time = in_tenths(2.1)

    def found(time):
        loss = tse.IPCWExpectileLoss.from_cohort(event, time, horizon="auto")
        head = tse.CensoredExpectileHead.from_cohort(4, event, time, horizon="auto")
        data = tse.SurvivalDataModule.from_tensors(X, event, time, horizon="auto")
        losses = loss(torch.zeros(300), event, time), head(torch.zeros(300, 4)).loss(event, time)
        ends = loss.horizon, head.horizon, data.horizon
        return [*ends, *map(torch.Tensor.item, losses), *tse.restrict(event, time, horizon=2.1)[0]]

    close(found(time.astype(np.float32).astype(float)), found(time), 1e-5)
    close(found(time.astype(np.float32)), found(time), 1e-5)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("end", [2.1, 2.2])
def test_scores_at_the_end_of_follow_up_are_those_just_after_its_last_events(end, dtype):
    event, time = in_tenths(end)
    later = np.where(~event & (time == end), end + 1, time)
    risk = 1 - FIT.predict_survival(X, [end])
    cause = event * (1 + np.arange(300) % 2)

    def scores(time):
        return [
            tse.metrics.brier_score(1 - risk, event, time, [end]),
            tse.metrics.brier_score(1 - risk, event, time, [end], training=(event, time)),
            tse.metrics.time_dependent_auc(-risk, event, time, [end]),
            tse.metrics.calibration_error(1 - risk, event, time, [end], groups=2),
            tse.metrics.cause_brier_score(risk, cause, time, [end]),
            tse.metrics.cause_auc(risk, cause, time, [end]),
            FIT.validate(X, event, time, times=[end])[["estimate", "stderr"]],
        ]

    for found, expected in zip(scores(time.astype(dtype)), scores(later), strict=True):
        close(found, expected, 1e-6)
    with pytest.raises(ValueError, match="Follow-up ends at"):
        FIT.validate(X, event, time.astype(dtype), times=[end + 0.01])


FITS = {
    "parametric": lambda: FIT,
    "weights": lambda: tse.fit_linear(X, EVENT, TIME, lam=0),
    "horizon": lambda: tse.fit_linear(X, EVENT, TIME, horizon=3.0, **MODEL),
    "causes": lambda: tse.fit_linear(X, CAUSE == 1, TIME, competing=CAUSE == 2, **MODEL),
    "pooled": lambda: tse.fit_linear(X, EVENT, TIME, imputation=1 + np.arange(300) % 2, **MODEL),
    "cuts": lambda: network(
        tse.SurvivalDataModule.from_tensors(X, EVENT, TIME), censoring="model", cuts=3
    ),
}


@pytest.mark.parametrize("name", FITS)
@pytest.mark.parametrize("steps", [[1.0], [0.5, 2.0]], ids=str)
def test_each_row_may_have_its_own_times(name, steps):
    fit, x, given = FITS[name](), X[:4], np.array([0.0, 0.5, 1.0, 1.7])
    times = given[:, None] + steps
    methods = [fit.predict_survival, fit.predict_incidence]
    methods += [fit.predict_survival_limits] if name not in ("weights", "cuts") else []
    for method in methods:
        each = torch.cat([method(x[[i]], times[i], given=given[i]) for i in range(4)])
        close(method(x, times, given=given), each, 1e-6, with_nan=True)
    assert fit.predict_survival(x, times[:, :1]).shape == (4, 4)
    with pytest.raises(ValueError, match=r"\(4, T\) for each row's own; got \(2, 2\)"):
        fit.predict_survival(x, np.ones((2, 2)))


def test_residual_curves_take_each_rows_own_times():
    curves, log_time = tse.ResidualCurves.from_cohort(X[:, 0], EVENT, TIME), X[:3, 0]
    each = curves.survival(log_time, TIME[:3, None] * [1, 2])
    close(each[:, 0], curves.survival(log_time, TIME[:3]).diag())


@pytest.mark.parametrize(
    "kind", [sparse.csr_matrix, sparse.coo_array, lambda x: torch.tensor(x).to_sparse()]
)
def test_a_sparse_matrix_gives_the_dense_ones_numbers(kind):
    x, y = kind(X), np.rec.fromarrays([EVENT, TIME])
    same_fit(tse.fit_linear(x, EVENT, TIME, **MODEL), FIT)
    close(FIT.predict_survival(x, [1.0]), FIT.predict_survival(X, [1.0]))
    for use in (
        lambda x: FIT.validate(x, EVENT, TIME).estimate,
        lambda x: FIT.importance(x, EVENT, TIME, repeats=1).importance,
        lambda x: FIT.residuals(x, EVENT, TIME),
        lambda x: FIT.adjusted_survival(x, "x1", [1.0], event=EVENT, time=TIME).survival,
        lambda x: tse.ExpectileSurvival().fit(x, y).predict(x),
        lambda x: tse.SurvivalDataModule.from_tensors(x, EVENT, TIME).transform(x),
    ):
        close(use(x), use(X))


@pytest.mark.parametrize("formula", [None, "stage + noise + bs(age, df=3)"])
def test_a_selector_gets_one_coefficient_for_each_column(formula):
    draws, rows = np.random.default_rng(0), trial(600)
    stage = draws.choice(["I", "II", "III"], 600)
    x = pd.DataFrame({"stage": stage, "noise": draws.normal(size=600), "age": rows.age, "same": 1})
    y = np.rec.fromarrays([rows.event, rows.time * np.where(stage == "III", 0.2, 1)])
    estimator = tse.ExpectileSurvival(formula=formula)
    selector = SelectFromModel(estimator, threshold=0.3).fit(x, y)
    assert selector.get_feature_names_out().tolist() == ["stage", "age"]
    assert selector.transform(x).shape == (600, 2)
    assert len(selector.estimator_.coef_) == len(selector.estimator_.fit_.terms)
