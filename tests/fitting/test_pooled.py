"""Stacked imputations: against mice::pool, against Rubin's rules by hand, and on every route."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.stats import chi2

import torchsurv_expectile as tse
from benchmarks.validation import stacked_imputations
from tests.support import MODEL, OUTCOMES, close, network, same_fit, train
from torchsurv_expectile._errors import cautions
from torchsurv_expectile.report._html import render
from torchsurv_expectile.results.analysis._rubin import joint_test, pooled_p_values

STACK = stacked_imputations(np.random.default_rng(0), 200, 3)
PARTS = [part.drop(columns=".imp") for _, part in STACK.groupby(".imp")]
OPTIONS = {"treatment": "arm", "treatment_horizon": 4.0, "tau": [0.3, 0.5]}
FIT = tse.analyze(STACK, imputation=".imp", **OPTIONS)
EACH = [tse.analyze(part, **OPTIONS) for part in PARTS]


def by_hand(estimates, stderrs):
    estimates, stderrs = np.array(estimates, float), np.array(stderrs, float)
    total = (stderrs**2).mean(0) + (1 + 1 / len(estimates)) * estimates.var(0, ddof=1)
    return np.stack([estimates.mean(0), np.sqrt(total)])


def test_it_agrees_with_mice():
    """Without censoring, level 0.5 is least squares on log time, as R's fit there is."""
    stack = pd.DataFrame(OUTCOMES["stacked"])
    fit = tse.analyze(stack, time="exact", event="any", imputation=".imp", spread=None)
    found = fit.summary().set_index("term").loc[["(intercept)", "age", "arm"]]
    expected = pd.DataFrame(OUTCOMES["pooled"])[:3]
    assert fit.terms == ["arm", "age"] and "200 used, 0 dropped" in str(fit)
    close(found.refit, expected.estimate, 1e-7)
    close(found.stderr / expected["std.error"].to_numpy(), 1, 0.02)
    close(found.missing_information, expected.fmi, 0.01)
    close(found[["lower", "upper"]], expected[["2.5 %", "97.5 %"]], 0.005)
    close(found.p_value, expected["p.value"], 0.004)


def test_coefficients_contrasts_and_effects_follow_rubins_rules():
    expected = by_hand([fit.coef for fit in EACH], [fit.stderr for fit in EACH])
    close(torch.stack([FIT.coef, FIT.stderr]), expected, 1e-7)

    def table(fit, rows):
        return fit.adjusted_restricted_mean(rows, "arm", 4.0)[["difference", "difference_stderr"]]

    each = np.array([table(fit, part).iloc[1] for fit, part in zip(EACH, PARTS, strict=True)])
    close(table(FIT, STACK).iloc[1], by_hand(*each.T), 1e-6)
    close(FIT._result.record.treatment["means"]["difference"][1], each[:, 0].mean(), 1e-6)
    levels = [fit.compare_levels() for fit in EACH]
    expected = by_hand([one.difference for one in levels], [one.stderr for one in levels])
    close(FIT.compare_levels()[["difference", "stderr"]].T, expected, 1e-7)


def test_predictions_are_pooled_on_the_log_hazard():
    rows, times = PARTS[0][:5], [1.0, 4.0]
    each = torch.stack([fit.predict_survival(rows, times) for fit in EACH])
    found = FIT.predict_survival(rows, times)
    close(found, each.log().neg().log().mean(0).exp().neg().exp(), 1e-7)
    limits = FIT.predict_survival_limits(rows, times)
    assert (limits[..., 0] < found).all() and (found < limits[..., 1]).all()
    medians = FIT.predict_quantile(rows, 0.5).flatten()
    close(FIT.predict_survival(rows, medians).diagonal(), 0.5, 1e-6)


def test_copies_of_one_table_give_its_fit_and_no_missing_information():
    stack = pd.concat(PARTS[0].assign(m=number) for number in (1, 2))
    fit = tse.analyze(stack, imputation="m", **OPTIONS)
    same_fit(fit, EACH[0])
    columns = ["lower", "upper", "p_value"]
    close(fit.summary()[columns], EACH[0].summary()[columns], 1e-6)
    close(fit.test_features().p_value, EACH[0].test_features().p_value, 1e-6)
    assert fit.summary().missing_information.max() < 1e-6


def test_pooled_tests_hold_their_level():
    """Three numbers whose truth is 0, each with half of its information missing."""
    random, rejected = np.random.default_rng(0), []
    for _ in range(1_500):
        estimates = random.normal(0, 2**0.5, 3) + random.normal(size=(8, 3))
        total = np.eye(3) + (1 + 1 / 8) * np.cov(estimates.T)
        alone = chi2.sf((estimates**2).sum(1), 3)
        rejected.append([joint_test(estimates, total)["p_value"], pooled_p_values(alone, 3)])
    close((np.array(rejected) < 0.05).mean(0), 0.05, 0.025)


def test_every_layout_gives_the_same_fit():
    gaps = PARTS[0].z.to_numpy() != PARTS[1].z.to_numpy()
    ids = np.tile(np.arange(200), 3)
    originals = PARTS[0].assign(z=PARTS[0].z.mask(gaps), **{".imp": 0, ".id": np.arange(200)})
    mice = pd.concat([originals, STACK.assign(**{".id": ids})], ignore_index=True)
    flong = mice.rename(columns={".imp": "_mi_m", ".id": "_mi_id"})
    mlong = flong[(flong._mi_m == 0) | np.tile(gaps, 4)]
    sas = STACK.rename(columns={".imp": "_Imputation_"}).assign(patient=[f"P{i}" for i in ids])
    layouts = [(mice, ".imp"), (flong, "_mi_m"), (mlong, "_mi_m"), (sas[::-1], "_Imputation_")]
    for stack, name in layouts:
        fit = tse.analyze(stack, imputation=name, **OPTIONS)
        same_fit(fit, FIT, 1e-7)
        close(fit.stderr, FIT.stderr, 1e-7)
        assert "200 used, 0 dropped" in str(fit)
        assert [note.code for note in cautions(fit.notes)] == ["level_rests_on_tail"]
    unpooled = tse.analyze(sas, id="patient")
    assert any("Name it in imputation" in note for note in cautions(unpooled.notes))


def test_every_route_and_a_stored_fit(tmp_path):
    expected = tse.analyze(STACK, imputation=".imp")
    x = STACK[expected.terms]
    same_fit(
        tse.fit_linear(x, STACK.event, STACK.time, imputation=STACK[".imp"], **MODEL), expected
    )
    data = tse.SurvivalDataModule(STACK, imputation=".imp", val_fraction=0)
    same_fit(train(tse.LinearAFT(**MODEL), data), expected)
    FIT.save(tmp_path / "fit")
    back = tse.load(tmp_path / "fit")
    assert str(back) == str(FIT) and "missing info" in render(back)
    pd.testing.assert_frame_equal(back.summary(), FIT.summary())
    close(back.predict_survival_limits(PARTS[0], [2]), FIT.predict_survival_limits(PARTS[0], [2]))


def stacked_with(**options):
    return tse.analyze(STACK, imputation=".imp", **options)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: stacked_with(lam="cv"), "'bic'"),
        (lambda: stacked_with(censoring="ipcw"), "this censoring"),
        (lambda: stacked_with(cross_validate=True), "cross_validate"),
        (lambda: tse.analyze(STACK, imputation="z"), "must number 2 to"),
        (lambda: tse.analyze(STACK[:500], imputation=".imp"), "100 to 200"),
        (lambda: FIT.conformalize(STACK), "imputation"),
        (lambda: network(tse.SurvivalDataModule(STACK, imputation=".imp")), "imputation"),
    ],
)
def test_what_cannot_be_pooled_is_refused_by_name(call, message):
    with pytest.raises(ValueError, match=message):
        call()
