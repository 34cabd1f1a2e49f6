"""The head with cuts: against numerical integration of its curves, and where it is needed."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import brentq

import torchsurv_expectile as tse
from benchmarks.heads import simulated, true_survival
from tests.support import close, network, tied_outcomes, trial, uneven
from torchsurv_expectile._errors import cautions

X, EVENT, TIME = (torch.as_tensor(part) for part in uneven(60))
LEVELS = [0.8, 0.2, 0.5]
LOG_TIMES = torch.linspace(-15, 60, 30_001, dtype=torch.float64)


def head(**options):
    torch.manual_seed(0)
    made = tse.CensoredExpectileHead.from_cohort(4, EVENT, TIME, **{"cuts": 8, **options}).double()
    made.weight.data[:2].normal_(0, 0.5)
    made.weight.data[2:].normal_(0, 4)
    made.weight.data[2] /= 5
    made.bends.data.normal_(0, 0.1)
    return made


def test_a_stretch_multiplies_the_plain_heads_hazard():
    cut, plain = head(cuts=2), tse.CensoredExpectileHead.from_cohort(4, EVENT, TIME).double()
    plain.weight.data[:2], plain.bends.data = cut.weight.data[:2], cut.bends.data
    plain.weight.data[0] *= 0.4
    cut.weight.data[2:] = 0
    cut.bias.data[2:] = torch.tensor([2.0, -30.0])
    first, second, end = cut.log_cuts.exp().tolist()
    times = [0, first, second, end, 2 * end]
    rises = [made(X).survival(times).log().diff() for made in (cut, plain)]
    close(rises[0] / rises[1], np.exp([[0, 1, -2, 0]] * 60), 1e-6)


@pytest.mark.parametrize("horizon", [None, 3.0])
@pytest.mark.parametrize("tau", [LEVELS, [0.5]])
def test_the_levels_are_the_expectiles_of_its_curves(horizon, tau):
    out = head(horizon=horizon, tau=tau)(X[:8]).detach()
    log_times = LOG_TIMES.clamp_max(np.log(horizon or np.inf) - 1e-9)
    survival = torch.nn.functional.pad(out.survival(log_times.exp()), (0, 1))
    values = np.r_[(log_times[1:] + log_times[:-1]) / 2, log_times[-1:]]
    for mass, found in zip(-survival.diff().numpy(), out.log_time, strict=True):

        def score(point, level, mass=mass):
            return mass @ (abs(level - (values < point)) * (values - point))

        close(found, [brentq(score, -30, 60, (level,)) for level in tau], 0.012)


def test_the_likelihood_the_quantiles_and_the_means_are_those_of_its_curves():
    out, entry = head()(X).detach(), TIME * torch.arange(60).remainder(3) / 3
    times = TIME[:, None] * torch.tensor([-1e-5, 0, 1e-5], dtype=torch.float64).exp()
    before, at, after = out.survival(times, given=entry).T
    expected = -torch.where(EVENT, (before - after) / 2e-5, at).log()
    close(out.negative_log_likelihood(EVENT, TIME, entry=entry, reduction="none"), expected, 1e-5)
    quantiles = out.quantile([0.05, 0.5, 0.9], given=entry)
    close(out.survival(quantiles, given=entry), [[0.95, 0.5, 0.1]] * 60, 1e-8)
    grid = torch.linspace(0, 5, 5_001, dtype=torch.float64)
    area = torch.trapezoid(out.survival(grid, given=entry), grid)
    close(out.restricted_mean(5, given=entry), area, 2e-4)


def test_the_gradient_is_the_likelihoods():
    made = head(cuts=3)

    def loss(x):
        return made(x).loss(EVENT[:6], TIME[:6], entry=TIME[:6] / 3)

    assert torch.autograd.gradcheck(loss, X[:6].clone().requires_grad_())


@given(tied_outcomes(), st.sampled_from([1e-6, 1, 1e9]), st.sampled_from([0.1, 100]))
def test_any_cohort_and_any_weights_give_finite_ordered_results(outcome, unit, size):
    event, time = outcome[0], outcome[1] * unit
    torch.manual_seed(0)
    made = tse.CensoredExpectileHead.from_cohort(2, event, time, tau=[0.1, 0.5, 0.9], cuts=8)
    made.weight.data.normal_(0, size)
    out = made(torch.randn(len(time), 2))
    out.loss(event, time).backward()
    assert all(parameter.grad.isfinite().all() for parameter in made.parameters())
    assert out.log_time.isfinite().all() and (out.log_time.diff() >= -1e-3).all()
    assert (out.survival(unit * np.array([0, 1, 3, 6])).diff() <= 1e-6).all()


@pytest.mark.slow
def test_autocast_and_compile_leave_the_loss_as_it_is():
    made, x = head(tau=LEVELS, horizon=5).float(), X.float()

    def results(x, event, time):
        out = made(x)
        return torch.cat([out.loss(event, time)[None], out.log_time[0], out.survival(time[:2])[0]])

    expected = results(x, EVENT, TIME)
    with torch.autocast("cpu", torch.bfloat16):
        close(results(x, EVENT, TIME), expected, 0)
    compiled = torch.compile(results, backend="aot_eager", fullgraph=True)
    close(compiled(x, EVENT, TIME), expected, 1e-5)


@pytest.fixture(scope="module")
def cured_fits():
    cohort = simulated("cured share", 3_000, 0)
    data = tse.SurvivalDataModule.from_tensors(*cohort, batch_size=256)
    options = {"censoring": "model", "hidden": [32], "lr": 2e-2}
    return [network(data, 15, cuts=cuts, **options) for cuts in (0, 8)]


@pytest.mark.slow
def test_cuts_learn_a_cured_share_and_the_check_finds_their_absence(cured_fits):
    x, times = simulated("cured share", 2_000, 1).x, torch.linspace(0.2, 5.5, 12).double()
    truth = true_survival("cured share", x, times)
    plain, cut = ((fit.predict_survival(x, times) - truth).abs().mean() for fit in cured_fits)
    assert cut < 0.05 and cut < 0.6 * plain
    plain, cut = (" ".join(cautions(fit.notes)) for fit in cured_fits)
    assert "disagree on the validation rows" in plain and "Try cuts=8" in plain
    assert "disagree" not in cut and "linear fit" not in cut
    assert "infinite in truth" in cut and "horizon" in cut


def test_a_head_says_that_a_cured_share_has_no_expectile(recwarn):
    rows = trial()
    with pytest.warns(tse.FitWarning, match="infinite in truth.*horizon"):
        tse.CensoredExpectileHead.from_cohort(1, rows.event, rows.time, cuts=8)
    tse.CensoredExpectileHead.from_cohort(1, rows.event, rows.time, cuts=8, horizon=4)
    tse.CensoredExpectileHead.from_cohort(1, EVENT, TIME, cuts=8)
    assert not recwarn.list


def test_a_fit_with_cuts_is_its_head_when_stored_and_exported(cured_fits, tmp_path):
    fit, x, times = cured_fits[1], simulated("cured share", 9, 1).x, [0.5, 2.0, 5.0]
    out = fit.network.output(x)
    fit.save(tmp_path / "fit")
    back = tse.load(tmp_path / "fit")
    close(back.predict_survival(x, times, given=0.3), out.survival(times, given=0.3), 1e-5)
    close(back.predict_quantile(x, 0.2), out.quantile(0.2), 1e-3)
    close(back.predict_restricted_mean(x, 5), out.restricted_mean(5), 1e-4)
    close(back.as_module(times)(x)[1], out.survival(times), 1e-5)
    assert back.check_fit().equals(fit.check_fit()) and back.best_score == fit.best_score


@pytest.mark.parametrize("options", [{"cuts": 8}, {"cuts": -1, "censoring": "model"}])
def test_cuts_need_a_model_and_a_count(options):
    with pytest.raises(ValueError, match="cuts"):
        tse.NeuralAFT(**options)
