"""Each column's share of a prediction, against Shapley's definition and a known truth."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest

import torchsurv_expectile as tse
from tests.support import FIXTURES, clinic, close, network
from torchsurv_expectile.models._fit import result_of

ROWS = clinic(300).assign(dose=np.random.default_rng(1).lognormal(size=300))
COLUMNS = ["age", "count", "größe", "dose"]


def by_definition(fit, row, reference, names):
    """The mean, over all orders, of the change at each column's turn."""
    shares = dict.fromkeys(names, 0.0)
    orders = list(permutations(names))
    for order in orders:
        path = [
            reference[names].to_dict() | row[list(order[:k])].to_dict()
            for k in range(len(names) + 1)
        ]
        for name, step in zip(order, fit.predict_log_time(pd.DataFrame(path)).diff(), strict=True):
            shares[name] += float(step) / len(orders)
    return list(shares.values())


@pytest.mark.parametrize(
    "formula", [None, "ns(age, df=3) * größe + log(count) + I(dose / age):größe + age:count:dose"]
)
def test_a_linear_fits_shares_are_shapleys(formula):
    rows = ROWS.assign(age=ROWS.age.mask(ROWS.index % 7 == 0))
    fit = tse.analyze(rows, id="id", formula=formula, missing="impute")
    found = fit.explain(rows, reference=rows.iloc[3])
    for k in (0, 1, 2):  # the first has a gap
        close(found.iloc[k][COLUMNS], by_definition(fit, rows.iloc[k], rows.iloc[3], COLUMNS))
    close(found.sum(axis=1), fit.predict_log_time(rows))
    assert not any(found.attrs["stderr"].values())


def test_the_base_is_the_typical_subjects_and_is_stored(tmp_path):
    rows = ROWS[:-1].set_index("id")
    fit = tse.analyze(rows, tau=[0.2, 0.5])
    typical = rows[["age", "count", "dose"]].median().to_dict() | {"größe": rows["größe"].mode()[0]}
    expected = fit.predict_log_time(pd.DataFrame([typical]))[0]
    fit.save(tmp_path / "fit")
    found = tse.load(tmp_path / "fit").explain(rows[5:6])
    assert list(found) == [*COLUMNS, "(base)"] and list(found.index) == ["005"]
    close(found["(base)"], [expected[1]])
    close(fit.explain(rows, tau=0.2)["(base)"], expected[0])
    close(fit.explain(fit.transform(rows[5:6])), found)
    close(fit.explain(rows[5:6], reference=rows), found)


def test_a_networks_shares_are_within_their_stated_error():
    fit = network(tse.SurvivalDataModule(ROWS, id="id"), 10, lr=0.05, censoring="model")
    exact = [by_definition(fit, ROWS.iloc[k], ROWS.iloc[9], COLUMNS) for k in range(4)]
    runs = [fit.explain(ROWS[:4], reference=ROWS[9:10], seed=seed) for seed in range(20)]
    actual = np.sqrt(np.mean([(run[COLUMNS].to_numpy() - exact) ** 2 for run in runs]))
    stated = np.sqrt(np.mean([np.square([*run.attrs["stderr"].values()]) for run in runs]))
    assert 1e-5 < actual < 0.02 and 0.7 < stated / actual < 1.4
    close(runs[0].sum(axis=1), fit.predict_log_time(ROWS[:4]), 1e-5)


@pytest.mark.slow
def test_a_network_recovers_additive_shares_and_gives_an_unused_column_nothing():
    draws = np.random.default_rng(0)
    rows = pd.DataFrame(draws.normal(size=(8_000, 3)), columns=["line", "bend", "noise"])
    rows["kind"] = draws.choice(list("abc"), len(rows), p=[0.5, 0.3, 0.2])
    kind = rows.kind.map({"a": 0, "b": 0.5, "c": -0.5})
    truth = pd.DataFrame(
        {"line": 0.5 * rows.line, "bend": 0.6 * np.cos(rows.bend) - 0.6, "kind": kind}
    )
    time = np.exp(truth.sum(axis=1) + draws.normal(0, 0.5, len(rows)))
    fit = tse.fit_network(rows, time < 6, time.clip(upper=6), lam="auto", progress=False)
    found = fit.explain(rows[:300])
    close(found.sum(axis=1), fit.predict_log_time(rows[:300]), 1e-4)
    assert (found.noise == 0).all()
    assert ((found - truth)[list(truth)].pow(2).mean() ** 0.5 < 0.06).all()


def test_a_term_that_was_not_selected_has_no_share():
    fit = tse.analyze(ROWS, id="id", lam="bic")
    assert "dose" not in fit.selected and (fit.explain(ROWS).dose == 0).all()


def test_a_row_without_a_prediction_or_a_path_gets_no_shares():
    fit = tse.analyze(ROWS, formula="größe + log(age - dose)")
    rows = ROWS[:3].assign(größe=["groß", "neu", "klein"], age=[60, 60, 900], dose=[1, 1, 800])
    with pytest.warns(tse.FitWarning) as caught:
        found = fit.explain(rows, unseen="empty")
    assert found.age.notna().tolist() == [True, False, False]
    assert {"shares_undefined", "no_prediction"} <= {one.message.code for one in caught}
    with pytest.raises(ValueError, match="give a table"):
        fit.explain(fit.transform(ROWS))
    with pytest.raises(ValueError, match="tau must be one of"):
        fit.explain(ROWS, tau=0.3)


def test_a_fit_of_an_earlier_format_says_what_it_compares_with():
    fit = tse.load(min((FIXTURES / "format1").glob("*/model.json")).parent)
    x = np.random.default_rng(0).integers(0, 2, (9, len(fit.terms))).astype(float)
    assert result_of(fit).record.typical is None
    with pytest.warns(tse.FitWarning, match="does not know its typical subject"):
        found = fit.explain(x, tau=np.ravel(fit.tau)[0])
    close(found.sum(axis=1), fit.predict_log_time(x).view(9, -1)[:, 0])


def test_the_plot_leads_from_the_base_to_the_prediction():
    fit = tse.analyze(ROWS, id="id")
    ax, shares = tse.report.plot_explanation(fit, ROWS[4:5]), fit.explain(ROWS[4:5]).iloc[0]
    first, last = ax.patches[0], ax.patches[-1]
    close(first.get_x(), np.exp(shares["(base)"]), 1e-6)
    close([last.get_x() + last.get_width()], fit.predict_time(ROWS[4:5]), 1e-6)
    assert f"age = {ROWS.age[4]:g}" in [label.get_text() for label in ax.get_yticklabels()]
    with pytest.raises(ValueError, match="one subject"):
        tse.report.plot_explanation(fit, ROWS)
