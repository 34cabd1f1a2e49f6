"""More features than events: against general solvers on all columns, and on new rows."""

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchsurv_expectile as tse
from tests.support import MODEL, close, same_fit, train
from torchsurv_expectile.design._rows import TensorRows
from torchsurv_expectile.design._terms import Terms
from torchsurv_expectile.linear._problem import Problem
from torchsurv_expectile.linear.parametric._fit import parametric_on_prediction
from torchsurv_expectile.linear.parametric._wide import WideFit
from torchsurv_expectile.linear.parametric._wide_ridge import _Likelihood
from torchsurv_expectile.options._fits import LinearOptions


def genes(n=80, p=300, seed=0, end=3.0):
    """A tenth of the features follow one pathway, which sets the time."""
    draws = np.random.default_rng(seed)
    pathway, x = draws.normal(size=n), draws.normal(size=(n, p))
    x[:, : p // 10] += pathway[:, None]
    true = np.exp(pathway + 0.5 * draws.normal(size=n))
    return 5 + 2 * x, true <= end, np.minimum(true, end)


@pytest.mark.parametrize("p", [45, 120])
def test_both_stages_equal_a_convex_solver_on_every_column(p):
    x, event, time = genes(40, p, end=np.inf)
    fit = tse.fit_linear(x, event, time, censoring="model", tau=0.2, ridge=30.0, lam=1e-3, keep=[7])
    sd, coef, bias = x.std(0, ddof=1), cp.Variable(p), cp.Variable()
    residual, shrunk = np.log(time) - (x / sd) @ coef - bias, np.arange(p) != 7
    loss = 0.2 * cp.sum_squares(cp.pos(residual)) + 0.8 * cp.sum_squares(cp.neg(residual))
    tight = {"solver": "CLARABEL", "tol_gap_abs": 1e-12, "tol_gap_rel": 1e-12, "tol_feas": 1e-12}
    cp.Problem(cp.Minimize(loss + 30 * cp.sum_squares(coef[shrunk]))).solve(**tight)
    close(fit.pilot, coef.value / sd, 1e-6)
    lasso = 1e-3 * coef.value[shrunk] ** -2.0 @ cp.abs(coef[shrunk])
    cp.Problem(cp.Minimize(loss + lasso + 30 * 20 / p * cp.sum_squares(coef[shrunk]))).solve(
        **tight
    )
    close(fit.coef, coef.value / sd, 1e-5)
    assert 1 < (fit.coef != 0).sum() < p


@pytest.mark.parametrize("copies", [1, 2])
def test_leaving_a_subject_out_is_near_a_refit_without_it(copies):
    x, event, time = (torch.as_tensor(np.repeat(part, copies, 0)) for part in genes(40))
    cluster = torch.arange(40).repeat_interleave(copies)
    outcome = tse.censoring._outcome.Outcome(event, time, cluster=cluster if copies > 1 else None)
    terms = Terms.each_alone(list(map(str, range(300))))
    wide = WideFit(Problem(TensorRows(x), outcome, terms, LinearOptions.among(MODEL)))
    likelihood = _Likelihood(wide.space, outcome, parametric_on_prediction(0 * time, outcome, None))
    basis = wide.space.basis
    whole, gaps = likelihood.fit(500.0, 0 * basis[0]), []
    for subject in range(10):
        likelihood._row_weight, row = (cluster != subject).double(), copies * subject
        refit = basis[row] @ likelihood.fit(500.0, whole.coef).coef
        gaps.append([whole.left_out[row] - refit, basis[row] @ whole.coef - refit])
    estimated, ignored = torch.tensor(gaps).abs().mean(0)
    assert estimated < 0.15 * ignored


@pytest.mark.parametrize("options", [{"lam": 0}, {"lam": "bic"}, {"lam": 0, "horizon": 2.5}])
def test_it_ranks_new_rows_and_its_curves_are_not_too_sharp(options, tmp_path):
    tse.fit_linear(*genes(), censoring="model", tau=[0.2, 0.5], **options).save(tmp_path / "fit")
    fit, (x, event, time) = tse.load(tmp_path / "fit"), genes(2_000, seed=1)
    assert tse.metrics.concordance_index(fit.predict_log_time(x)[:, 1], event, time) > 0.78
    assert tse.metrics.calibration_error(fit.predict_survival(x, [1.0]), event, time, [1.0]) < 0.08
    assert "more coefficients (301) than events" in fit.notes[0] and fit.stderr is None
    assert (fit.coef[1, :30] != 0).sum() > 0.1 * (fit.coef[1] != 0).sum() - 1


def test_noise_gives_the_cohorts_own_curve():
    (x, *_), (_, event, time) = genes(seed=2), genes()
    survival = tse.fit_linear(x, event, time, **MODEL).predict_survival(genes(seed=3)[0], [1.0])
    assert survival.std() < 0.1 and abs(survival.mean() - (time > 1).mean()) < 0.05


def test_no_matrix_is_larger_than_the_features():
    class Largest(TorchDispatchMode):
        size = 0

        def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
            out = operation(*args, **(kwargs or {}))
            self.size = max(self.size, out.numel() if isinstance(out, torch.Tensor) else 0)
            return out

    with Largest() as seen:
        tse.fit_linear(*genes(30, 12_000), censoring="model", cv_folds=2)
    assert seen.size <= 30 * 12_001


@pytest.mark.slow
def test_every_route_gives_one_short_answer(cli):
    x, event, time = genes(50, 150)
    pd.DataFrame(x).add_prefix("g").assign(time=time, event=event).to_csv("a.csv", index=False)
    printed = cli("analyze a.csv --output fit --cross_validate").raw
    assert "a ridge shrinks them all" in " ".join(printed.split()) and printed.count("\n") < 80
    assert "with each subject left out" in printed
    same_fit(tse.load("fit"), tse.fit_linear(x, event, time, **MODEL))
    sparse = train(tse.LinearAFT(censoring="model"), tse.SurvivalDataModule("a.csv"))
    same_fit(sparse, tse.fit_linear(x, event, time, censoring="model"))
    tse.report.write_report(sparse, "report.html")
    assert "chosen by cross-validation" in str(sparse)


@pytest.mark.parametrize("options", [{"ridge": 1.0}, {"lam": "bic"}])
def test_a_treatments_curves_agree_with_its_coefficient(options):
    x, _, time = genes(100, 200, end=np.inf)
    arm = np.arange(100) % 2
    frame = (
        pd.DataFrame(x)
        .add_prefix("g")
        .assign(arm=arm, time=time * np.exp(arm), event=arm + np.arange(100) > 9)
    )
    fit = tse.analyze(frame, treatment="arm", **options)
    medians = [fit.predict_median(frame[:1].assign(arm=value)).log() for value in (0, 1)]
    close(medians[1] - medians[0], fit.coef[-1].item(), 0.15)
    assert "Restricted mean survival time (RMST)" in str(fit)
