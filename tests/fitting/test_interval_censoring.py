"""Events between two times: against R, numerical integration, and exact times as the limit."""

import numpy as np
import pandas as pd
import pytest
import torch

import torchsurv_expectile as tse
from benchmarks.outcomes import visited_cohort
from tests.support import MODEL, OUTCOMES, close, network, same_fit, uneven
from torchsurv_expectile._errors import cautions
from torchsurv_expectile.censoring._nonparametric import turnbull
from torchsurv_expectile.censoring._outcome import Outcome
from torchsurv_expectile.curves._distribution import ErrorDistribution
from torchsurv_expectile.design._design import Design
from torchsurv_expectile.design._rows import TensorRows
from torchsurv_expectile.linear.parametric._expected_loss import ExpectedLoss, TailTable
from torchsurv_expectile.linear.parametric._likelihood import LocationScale, likelihood
from torchsurv_expectile.report._html import render

ROWS = pd.DataFrame(OUTCOMES["cohort"])[["age", "arm", "lower", "upper"]].astype(float)
INTERVAL_CENSORING = {"time": "lower", "upper": "upper"}
OUTCOME = Outcome.checked(None, ROWS.lower, upper=ROWS.upper)
FIT = tse.analyze(ROWS, **INTERVAL_CENSORING)
BENT = ErrorDistribution(
    torch.linspace(-2, 2, 4).double(), torch.tensor([0.3, -0.2, 0.1, -0.4]).double()
)


def test_the_log_logistic_model_is_survregs(log_logistic):
    model = tse.analyze(ROWS, **INTERVAL_CENSORING, spread=None)._result.record.curve_model
    expected = OUTCOMES["between"]
    close([model.intercept, *model.slopes], expected["coef"], 1e-5)
    close(model.spread_intercept.exp() / model.errors.log_slopes[0].exp(), expected["scale"], 1e-4)
    close(model.covariance.diagonal()[[2, 0, 1]].sqrt().numpy() / expected["stderr"], 1.01, 0.01)


def test_the_likelihoods_derivatives_are_those_of_its_value():
    design = Design(TensorRows(torch.tensor(ROWS[["age", "arm"]].to_numpy())), "ab", centre=True)
    limits, vector = torch.tensor([[-1.0], [1]]).double(), torch.tensor([0.3, -0.2, 1.4]).double()
    model = LocationScale(vector, vector[:2], BENT, torch.tensor([0]), limits)
    outcome = Outcome.checked(None, ROWS.lower, upper=ROWS.upper, case_weights=ROWS.age.abs())
    here = likelihood(model, design, outcome, curvature=True)
    for k, step in enumerate(1e-6 * torch.eye(9).double()):
        up, down = (
            likelihood(model.moved_to(model.vector + sign * step), design, outcome, curvature=False)
            for sign in (1, -1)
        )
        close((up.value - down.value) / 2e-6, here.gradient[k], 1e-5)
        close((down.gradient - up.gradient) / 2e-6, here.information[k], 1e-5)


@pytest.mark.parametrize("horizon", [None, 2.5])
def test_a_row_adds_its_expected_loss_within_its_bounds(horizon):
    lower, upper = np.array([0, 1, 2, 2, 1e-3]), np.array([1, 3, 2.01, 40, 2e-3])
    outcome = Outcome.checked(None, lower, upper=upper).censored_at(horizon)
    ones = torch.ones(5).double()
    found = ExpectedLoss(TailTable(BENT), outcome, 0.4 * ones, 0.8 * ones, horizon).at(
        0.7 * ones, 0.2
    )
    for row in range(5):
        edges = torch.linspace(np.log(lower[row] or 1e-9), np.log(upper[row]), 100_001).double()
        mass = -BENT.at((edges - 0.4) / 0.8).diff()
        residual = ((edges[1:] + edges[:-1]) / 2).clamp_max(np.log(horizon or np.inf)) - 0.7
        side = (0.2 - 1.0 * (residual < 0)).abs() * mass / mass.sum()
        close([found.score[row], found.loss[row]], [side @ residual, side @ residual**2], 2e-4)


def test_narrow_bounds_give_the_fit_of_exact_times():
    x, event, time = uneven(300)
    exact = tse.fit_linear(x, event, time, tau=[0.2, 0.8], **MODEL)
    for width, tolerance in ((0, 1e-9), (1e-3, 2e-3)):
        fit = tse.fit_linear(
            x, event, time, upper=time * (1 + width * event), tau=[0.2, 0.8], **MODEL
        )
        same_fit(fit, exact, tolerance)
        close(fit.stderr, exact.stderr, tolerance)


@pytest.mark.slow
def test_the_sandwich_agrees_with_the_jackknife():
    jackknife = tse.analyze(ROWS, **INTERVAL_CENSORING, stderr="jackknife", n_resamples=100)
    close(FIT.stderr / jackknife.stderr, 1, 0.15)


def test_turnbulls_estimate_is_survfits():
    times = torch.tensor([3.0, 6, 9], dtype=torch.float64)
    close(turnbull(OUTCOME, times, settled=1e-7), OUTCOMES["turnbull"], 2e-3)
    close(turnbull(OUTCOME, times), OUTCOMES["turnbull"], 5e-3)
    page = render(FIT)
    assert "Turnbull curves" in page and "Kaplan-Meier" not in page


def test_the_check_finds_a_misfit_and_the_concordance_counts_only_known_pairs():
    assert FIT.check_fit().p_value.min() > 0.01
    rows = visited_cohort(np.random.default_rng(0), 1_500)
    bent = rows.assign(z=np.where(rows.z > 0, 1 - rows.z, 2 + rows.z) + 3 * (abs(rows.z) < 0.4))
    assert any(
        "disagree" in note for note in tse.analyze(bent, **INTERVAL_CENSORING, spread=None).notes
    )
    estimate, upper = FIT.predict_log_time(ROWS).numpy(), ROWS.upper.to_numpy()[:, None]
    is_tied_exact = (ROWS.lower == ROWS.upper).to_numpy() & (upper == ROWS.lower.to_numpy())
    known = (upper <= ROWS.lower.to_numpy()) & ~is_tied_exact
    right = (np.sign(estimate - estimate[:, None]) + 1) / 2
    close(FIT._result.record.concordance, right[known].mean())


def test_every_spelling_and_route_gives_one_fit(cli, blank_plots):
    spelt = ROWS.assign(lower=ROWS.lower.mask((ROWS.lower == 0) & ROWS.upper.notna()))
    spelt.fillna({"upper": np.inf}).to_csv("a.csv", index=False)
    cli(
        "fit --data.path a.csv --data.time lower --data.upper upper --output fit "
        "--model.censoring model --model.lam 0"
    )
    start = pd.Timestamp("2020-01-01")
    dates = {name: start + pd.to_timedelta(ROWS[name], "D") for name in ("lower", "upper")}
    x = ROWS[["age", "arm"]]
    for fit in (
        tse.load("fit"),
        tse.analyze(spelt.assign(event=ROWS.upper.notna()), **INTERVAL_CENSORING),
        tse.analyze(ROWS.assign(joined=start, **dates), start="joined", end="lower", upper="upper"),
        tse.fit_linear(x.to_numpy(), None, spelt.lower, upper=ROWS.upper, **MODEL),
        tse.fit_linear(spelt.drop(columns="lower"), None, spelt.lower, upper="upper", **MODEL),
    ):
        same_fit(fit, FIT, 1e-6)
    scored = cli("test --fitted fit --data.path a.csv").out
    assert "concordance" in scored and "brier_score" not in scored and "left out" in scored


def test_resolution_is_an_upper_bound_one_unit_on():
    x, event, time = uneven(300)
    rows = pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "event": event, "time": np.floor(time)})
    design = {"tau": [0.3, 0.7], "lam": 0.5, "formula": "a * b", "horizon": 4.5}
    expected = tse.analyze(rows.assign(upper=(rows.time + 1).where(event)), upper="upper", **design)
    same_fit(tse.analyze(rows, resolution=1, **design), expected)
    with pytest.raises(ValueError, match="can take resolution"):
        tse.analyze(rows)


def test_a_correction_is_left_out_with_the_reason():
    fit = tse.analyze(ROWS, **INTERVAL_CENSORING, treatment="arm")
    assert any("interval-censored" in note for note in cautions(fit.notes))
    assert "from the parametric model alone" in str(fit) and "log-rank test has" not in render(fit)
    with pytest.warns(tse.FitWarning, match="without AIPW"):
        assert not fit.adjusted_survival(ROWS, "arm", 5).corrected.any()


def test_bounds_given_as_a_list_of_times_get_a_caution():
    fit = tse.analyze(ROWS.assign(event=ROWS.upper.notna()), time=["upper", "lower"])
    assert any("'lower' as time and 'upper' as upper" in note for note in cautions(fit.notes))


@pytest.mark.parametrize("cuts", [0, 4])
def test_the_heads_likelihood_is_the_fall_of_its_curve_between_the_bounds(cuts):
    torch.manual_seed(0)
    event, lower, upper = OUTCOME.event, OUTCOME.lower, OUTCOME.upper
    head = tse.CensoredExpectileHead.from_cohort(2, event, lower, upper=upper, cuts=cuts, tau=0.2)
    head.double().weight.data.normal_(0, 0.5)
    out = head(torch.tensor(ROWS[["age", "arm"]].to_numpy()))
    fall = -out.survival(torch.stack([lower, upper], dim=1)).diff()[:, 0]
    plain = out.negative_log_likelihood(event & (lower > 0), lower, reduction="none")
    found = out.negative_log_likelihood(event, lower, upper=ROWS.upper, reduction="none")
    close(found, torch.where(upper > lower, -fall.log(), plain), 1e-9)
    out.loss(event, lower, upper=ROWS.upper).backward()
    assert all(parameter.grad.isfinite().all() for parameter in head.parameters())
    narrow = out.negative_log_likelihood(event, upper + 1, resolution=1e-3, reduction="none")
    fall = -out.survival(torch.stack([upper + 1, upper + 1.001], dim=1)).diff()[:, 0]
    close(narrow[event], -fall.log()[event], 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize("cuts", [0, 4])
def test_a_network_finds_the_expectiles_behind_the_visits(cuts):
    rows = visited_cohort(np.random.default_rng(0), 3_000)
    data = tse.SurvivalDataModule(rows, **INTERVAL_CENSORING, batch_size=300, val_fraction=0)
    fit = network(data, 30, censoring="model", cuts=cuts, hidden=[], lr=0.06, tau=[0.2, 0.5])
    truth = 1 + 0.5 * rows.arm - 0.4 * rows.z
    errors = fit.predict_log_time(rows).numpy() - np.c_[truth - 0.549 * 0.8, truth]
    assert abs(errors).mean() < 0.05


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: tse.analyze(ROWS, **INTERVAL_CENSORING, censoring="ipcw"), "upper or resolution"),
        (
            lambda: tse.analyze(ROWS.assign(upper=ROWS.upper - 2), **INTERVAL_CENSORING),
            "not come before",
        ),
        (lambda: tse.analyze(ROWS.assign(event=0), **INTERVAL_CENSORING), "event says otherwise"),
        (
            lambda: tse.analyze(ROWS.assign(e=0.0), **INTERVAL_CENSORING, entry="e"),
            "combined with entry",
        ),
        (lambda: tse.analyze(ROWS, **INTERVAL_CENSORING, resolution=1), "cannot be combined"),
        (
            lambda: tse.analyze(ROWS, **INTERVAL_CENSORING, cross_validate=True),
            "cross_validate cannot",
        ),
        (lambda: FIT.importance(ROWS), "needs exact times"),
        (lambda: FIT.adjusted_survival(ROWS, "arm", 5, corrected=True), "interval-censored"),
    ],
)
def test_what_is_not_supported_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()
