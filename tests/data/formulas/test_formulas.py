import json

import cvxpy as cp
import formulaic
import numpy as np
import pandas as pd
import pytest

import torchsurv_expectile as tse
from tests.support import clinic, close, same_fit, trial
from torchsurv_expectile.data.formulas import _expressions
from torchsurv_expectile.results.storage import _folder

DRAWS = np.random.default_rng(3)
FRAME = (
    clinic(240)
    .rename(columns={"größe": "size"})
    .assign(
        sex=DRAWS.choice([*"fm"], 240),
        site=DRAWS.integers(1, 5, 240),
        **{"alk.phos": DRAWS.uniform(1, 9, 240)},
    )
)
UNCENSORED = FRAME.assign(event=1)


@pytest.mark.parametrize(
    ("formula", "same"),
    [
        ("bs(age, df=5) + size * sex", None),
        ("C(site) + log(count) + I(age ** 2) + sex:age", None),
        ("size:sex + poly(age, 2) + I(age > 60)", None),
        ("size / age + I(center(count) * scale(age))", None),
        ("ns(age, df=3) * sex", "cr(age, df=3, constraints='center') * sex"),
        ("np.sqrt(alk.phos) + I(sex == 'm') + AGE", "np.sqrt(`alk.phos`) + sex + age"),
    ],
)
def test_a_formula_spans_formulaics_own_matrix_and_survives_storage(formula, same, tmp_path):
    matrix = formulaic.model_matrix(same or formula, FRAME).to_numpy(float)
    matrix = matrix / abs(matrix).max(0)
    fit = tse.analyze(UNCENSORED, formula=formula)
    assert len(fit.terms) + 1 == np.linalg.matrix_rank(matrix)
    close(
        fit.predict_log_time(FRAME), matrix @ np.linalg.lstsq(matrix, np.log(FRAME.time))[0], 1e-7
    )
    fit.save(tmp_path / "fit")
    close(
        tse.load(tmp_path / "fit").predict_survival(FRAME[5:6], [300]),
        fit.predict_survival(FRAME, [300])[5:6],
    )


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("age + open('made', 'w')", "cannot have"),
        ("age + {__import__('os').mkdir('made')}", "cannot have"),
        ("bs(age, df=open('made', 'w'))", "plain numbers"),
        ("I((lambda: age)())", "cannot have"),
        ("log(bs(age, df=4))", "whole factor"),
        ("bs(age, df=100000)", "may have 50"),
        ("*".join(f"I(age + {k})" for k in range(24)), "more than 10,000"),
        ("time ~ age", "right-hand side"),
        ("age - 1", "fit_intercept"),
        ("age +", "cannot be read"),
        ("poly(age, 2````)", "cannot be read"),
        ("agee", "Did you mean 'age'"),
        ("log(site - 1)", "no finite value in row"),
        ("log(sex)", "holds categories"),
        ("log(time)", "cannot be a covariate"),
    ],
)
def test_a_formula_runs_no_code_and_its_mistakes_are_named(formula, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(ValueError, match=message):
        tse.analyze(FRAME, formula=formula)
    assert not list(tmp_path.iterdir())


def test_a_stored_formula_runs_no_code(tmp_path):
    tse.analyze(FRAME, formula="log(age)").save(tmp_path / "fit")
    values = json.loads((tmp_path / "fit/model.json").read_text())
    values["origin"]["schema"]["formula"]["factors"][0]["expression"] = "exit(3)"
    (tmp_path / "fit/model.json").write_text(
        json.dumps(values | {"sha256": _folder._digest(values)})
    )
    with pytest.raises(ValueError, match="cannot have"):
        tse.load(tmp_path / "fit")


def test_a_missing_feature_gives_no_prediction_and_a_spline_stays_level_beyond_its_knots():
    fit = tse.fit_linear(
        FRAME, FRAME.event, FRAME.time, formula="bs(age, df=4) + I(count > 900)", lam=0
    )
    rows = pd.DataFrame({"age": [FRAME.age.max(), 200, None, 60], "count": [1, 1, 1, None]})
    with pytest.warns(tse.FitWarning, match="2 rows"):
        found = fit.predict_log_time(rows)
    close(found, [found[0], found[0], np.nan, np.nan], with_nan=True)


@pytest.mark.parametrize("lam", [0.01, 0.5, 20.0])
def test_the_group_lasso_equals_a_general_convex_solver(lam):
    fit = tse.analyze(
        UNCENSORED,
        formula="bs(age, df=4) + size + C(site) + count + sex",
        keep="sex",
        tau=0.3,
        lam=lam,
    )
    names = ("bs(age, df=4)", "size", "C(site)", "scale(count)", "sex")
    blocks = [formulaic.model_matrix(name, FRAME).to_numpy(float)[:, 1:] for name in names]
    blocks = [np.linalg.qr(block - block.mean(0))[0] * 239**0.5 for block in blocks]
    parts, bias = [cp.Variable(block.shape[1]) for block in blocks], cp.Variable()
    prediction = bias + sum(block @ part for block, part in zip(blocks, parts, strict=True))
    residual = np.log(FRAME.time.to_numpy()) - prediction
    loss = 0.3 * cp.sum_squares(cp.pos(residual)) + 0.7 * cp.sum_squares(cp.neg(residual))
    cp.Problem(cp.Minimize(loss)).solve("CLARABEL")
    penalty = sum(p.size**0.5 / np.sum(p.value**2) * cp.norm(p) for p in parts[:-1])
    cp.Problem(cp.Minimize(loss + lam * penalty)).solve("CLARABEL")
    close(fit.predict_log_time(FRAME), prediction.value, 1e-3)
    assert (fit.coef != 0).tolist() == [
        np.linalg.norm(p.value) > 1e-4 for p in parts for _ in range(p.size)
    ]


@pytest.mark.parametrize("censoring", ["ipcw", "model"])
def test_selection_does_not_depend_on_the_reference_level(censoring):
    one, other = (
        tse.analyze(
            FRAME,
            formula=f"age + C(size, Treatment('{size}')) * sex + C(site, Treatment({site}))",
            lam="bic",
            censoring=censoring,
        )
        for size, site in (("groß", 1), ("klein", 3))
    )
    assert one.terms != other.terms
    close(one.predict_log_time(FRAME), other.predict_log_time(FRAME), 1e-5)
    tests = one.test_terms().set_index("term")
    assert tests.df.to_dict() == {"age": 1, "size": 2, "sex": 1, "site": 0, "size:sex": 0}
    close(tests.chi_square["age"] / other.test_terms().chi_square[0], 1, 1e-4)


def test_what_is_kept_stays_whatever_the_penalty():
    fit = tse.analyze(FRAME, id="id", lam=1e9, keep=["sex", "size"])
    assert [t for t, c in zip(fit.terms, fit.coef, strict=True) if c] == [
        "size=klein",
        "size=mittel",
        "sex=m",
    ]


def test_a_formulas_effect_is_kept_whole_by_any_of_its_names():
    fit = tse.analyze(
        FRAME, formula="bs(age, df=4) + size + count", lam=1e9, keep=["age", "size=klein"]
    )
    assert (fit.coef != 0).tolist() == 6 * [True] + [False]


def test_the_three_routes_take_a_formula(cli, blank_plots):
    FRAME.to_csv("a.csv", index=False)
    formula = "log(count) + size * sex"
    cli(
        f"fit --data.path a.csv --data.formula '{formula}' --model.keep [sex] "
        "--model.censoring model --output fit"
    )
    expected = tse.fit_linear(
        FRAME, FRAME.event, FRAME.time, formula=formula, keep="sex", censoring="model"
    )
    same_fit(tse.load("fit"), expected)
    same_fit(tse.analyze("a.csv", formula=formula, keep="sex", lam="bic"), expected)


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("I(diab | age > 0.5)", lambda t: t.diab | (t.age > 0.5)),
        ("I(stage == 4 | diab)", lambda t: (t.stage == 4) | t.diab),
        ("I(age > 0.5 & diab)", lambda t: (t.age > 0.5) & t.diab),
        ("I(age > -1 & age < 1 | sex == 'm')", lambda t: t.age.between(-1, 1) | (t.sex == "m")),
        ("I(2 * (diab | abs(age) >= 1))", lambda t: 2 * (t.diab | (t.age.abs() >= 1))),
        ("I((diab | `a|b`) == 0)", lambda t: ~(t.diab | t["a|b"])),
    ],
)
def test_a_comparison_binds_before_and_and_or_as_in_r(written, meant, tmp_path):
    rows = trial(200).assign(diab=np.arange(200) % 3 == 0, stage=1 + np.arange(200) % 4)
    rows["a|b"] = np.arange(200) % 5 == 0
    tse.analyze(rows, formula=written).save(tmp_path / "fit")
    by_hand = rows.assign(meant=1.0 * meant(rows))
    expected = tse.analyze(by_hand, features="meant").predict_log_time(by_hand)
    close(tse.load(tmp_path / "fit").predict_log_time(rows), expected)


def test_a_stored_expression_keeps_pythons_precedence():
    columns = {"diab": np.array([1.0, 0.0]), "age": np.array([50.0, 70.0])}
    stored = _expressions.parse("Q('diab') | Q('age') > 65", is_checked=True)
    assert _expressions.evaluate(stored, columns, {}, True).tolist() == [0, 1]


@pytest.mark.parametrize("written", ["I(age | sex == 'm')", "I(~age > 0)"])
def test_and_or_and_not_refuse_numbers_that_are_no_conditions(written):
    with pytest.raises(ValueError, match=r"need conditions, but age .* as in \(age > 0\)"):
        tse.analyze(trial(50), formula=written)
