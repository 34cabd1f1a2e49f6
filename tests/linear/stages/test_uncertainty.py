import numpy as np
import pytest
import torch
from scipy.stats import norm

import torchsurv_expectile as tse
from tests.support import close, pbc, simulated, weights_by_definition
from torchsurv_expectile.linear import _ipcw_sandwich


def sandwich_by_definition(x, event, time, strata, fit):
    z, residual = np.c_[x, np.ones(len(x))], np.log(time) - fit.predict_log_time(x).numpy()
    bread, influence = 0, np.zeros_like(z)
    for rows in (strata == s for s in set(strata)):
        e, t, r = event[rows], time[rows], residual[rows]
        curvature = 2 * weights_by_definition(e, t) * abs(fit.tau - (r < 0))
        psi = z[rows] * (curvature * r)[:, None]
        xi, bread = psi.copy(), bread + z[rows].T @ (z[rows] * curvature[:, None])
        for s in np.unique(t[~e]):
            censored = (t == s) & ~e
            at_risk = (t > s) | censored
            xi += np.outer(
                censored - at_risk * censored.sum() / at_risk.sum(),
                psi[t > s].sum(0) / at_risk.sum(),
            )
        influence[rows] = xi
    half = np.linalg.solve(bread, influence.T)
    return np.sqrt((half**2).sum(1))


@pytest.mark.parametrize("table", [2**25, 20], ids=["one pass", "many passes"])
@pytest.mark.parametrize("groups", [1, 3])
@pytest.mark.parametrize("ties", [False, True])
def test_the_sandwich_is_its_definition(ties, groups, table, monkeypatch, plain_sandwich):
    monkeypatch.setattr(_ipcw_sandwich, "_TABLE_VALUES", table)
    x, event, time = (part.numpy() for part in simulated(150, 3))
    time, strata = np.ceil(time) if ties else time, np.arange(150) % groups
    fit = tse.fit_linear(x, event, time, tau=0.3, lam=0, strata=strata)
    close(
        np.r_[fit.stderr, fit.intercept_stderr], sandwich_by_definition(x, event, time, strata, fit)
    )


@pytest.mark.slow
@pytest.mark.parametrize("method", ["bootstrap", "jackknife"])
def test_resampling_agrees_with_the_sandwich(method):
    data = simulated(1_000, 3)
    ratio = tse.fit_linear(*data, lam=0, stderr=method).stderr / tse.fit_linear(*data, lam=0).stderr
    close(ratio, 1, 0.2)


def test_the_jackknife_with_one_row_a_group_leaves_each_out():
    x, event, time = simulated(25, 2)
    fits = [tse.fit_linear(x[k], event[k], time[k], lam=0).coef for k in ~torch.eye(25, dtype=bool)]
    expected = (24 * torch.stack(fits).var(0, correction=0)).sqrt()
    close(tse.fit_linear(x, event, time, lam=0, stderr="jackknife").stderr, expected)


def test_the_bootstrap_fits_each_resample_afresh():
    data, draws = simulated(100), torch.Generator().manual_seed(1)
    fit = tse.fit_linear(*data, lam=0.05, stderr="bootstrap", n_resamples=20, seed=1)
    kept, selected, refits = fit.coef != 0, [], []
    for _ in range(20):
        index = torch.randint(100, (100,), generator=draws)
        x, event, time = (part[index] for part in data)
        selected.append(tse.fit_linear(x, event, time, lam=0.05).coef != 0)
        refits.append(tse.fit_linear(x[:, kept], event, time, lam=0).coef)
    close(fit.summary().selection_frequency[1:], torch.stack(selected).double().mean(0))
    close(fit.stderr[kept], torch.stack(refits).std(0))


def test_the_summary_is_of_the_refit_on_the_selected_features(plain_sandwich):
    x, event, time = pbc()
    fit = tse.fit_linear(x, event, time)
    kept = (fit.coef != 0).numpy()
    refit, summary = tse.fit_linear(x[:, kept], event, time, lam=0), fit.summary(level=0.9)
    assert summary.term[0] == "(intercept)"
    rows = summary[1:][kept]
    close(rows.refit, refit.coef)
    close(rows.stderr, refit.stderr)
    close(rows.upper, rows.refit + norm.ppf(0.95) * rows.stderr)
    close(rows.p_value, 2 * norm.sf(abs(rows.refit / rows.stderr)))
    close(rows.time_ratio, np.exp(rows.refit))
    assert summary[1:][~kept].stderr.isna().all()
    assert "ignore the selection" in summary.attrs["notes"][-1]


def test_auto_bootstraps_imputation_unless_that_is_slow():
    options = {"censoring": "impute", "lam": 0}
    assert (tse.fit_linear(*simulated(80, 2), n_resamples=10, **options).stderr > 0).all()
    with pytest.warns(tse.FitWarning, match="Set stderr to 'bootstrap'"):
        assert tse.fit_linear(*simulated(20_000, 2), **options).stderr is None
