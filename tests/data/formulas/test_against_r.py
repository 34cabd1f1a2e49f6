"""Formulas beside R's ``model.matrix``, and their operators beside formulaic's."""

import json

import formulaic
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchsurv_expectile as tse
from tests.support import FIXTURES, close, same_fit
from torchsurv_expectile.data._schema import Origin
from torchsurv_expectile.data.formulas._text import terms_of
from torchsurv_expectile.results.storage._encoding import encode

R = json.loads((FIXTURES / "formulas.json").read_text())
ROWS = pd.DataFrame(R["rows"]).assign(event=1, time=lambda rows: np.exp(rows.y))


def design(formula, rows=ROWS, **options):
    data = tse.SurvivalDataModule.from_frame(rows, formula=formula, **options)
    data.setup()
    training = data._served().split.training.rows
    return data.terms, training.x.double().numpy()


@pytest.mark.slow
def test_generated_formulas_span_rs_columns():
    different = []
    for case in R["cases"]:
        matrix = np.c_[np.ones(len(ROWS)), design(case["formula"])[1]]
        basis, sizes, _ = np.linalg.svd(matrix / np.linalg.norm(matrix, axis=0).clip(1e-300), False)
        basis = basis[:, sizes > 1e-9]
        fitted = basis @ (basis.T @ ROWS.y)
        found = basis.shape[1], fitted @ fitted, fitted[0]
        if not np.allclose(found, [case["rank"], case["squares"], case["first"]], 0, 1e-6):
            different.append(case["formula"])
    assert different == []


@pytest.mark.parametrize(
    ("formula", "terms"),
    [
        ("C(x > 60):d", ["C(x > 60)=0:d", "C(x > 60)=1:d"]),
        ("C(x > 60) * d", ["C(x > 60)", "d", "C(x > 60):d"]),
        ("k:x + C(d):x", ["k=a:x", "k=b:x", "k=c:x", "d=1:x"]),
        ("x:k + K:X + k:C(k)", ["k=b", "k=c", "x:k=a", "x:k=b", "x:k=c"]),
    ],
)
def test_a_categorys_columns_are_not_collinear(formula, terms):
    assert design(formula)[0] == terms


def test_a_stored_formula_keeps_the_columns_that_it_was_fitted_with():
    origin = encode(tse.analyze(ROWS, formula="k:x + C(d):x")._result)[0]["origin"]
    del origin["schema"]["formula"]["full"]
    assert Origin.restored(origin).schema.terms[3:] == ["d=0:x", "d=1:x"]


@pytest.mark.parametrize(
    ("formula", "options", "note"),
    [
        ("x:z + k:x", {}, "whose effect of x is held at 0"),
        ("C(s) + s:x", {}, r"write I\(s\)"),
        ("k + x", {"fit_intercept": False}, "held at 0"),
        ("k:g", {"fit_intercept": False}, "held at 0"),
        (None, {"fit_intercept": False, "features": ["k"]}, "held at 0"),
    ],
)
def test_a_surprising_design_gets_a_note(formula, options, note):
    with pytest.warns(tse.FitWarning, match=note):
        tse.analyze(ROWS, formula=formula, **options)


def test_knots_may_come_in_any_order():
    for kind in ("bs", "ns"):
        one, other = (f"{kind}(x, knots={knots})" for knots in ([70, 50], [50, 70]))
        same_fit(tse.analyze(ROWS, formula=one), tse.analyze(ROWS, formula=other))


def test_a_natural_spline_of_one_column_is_a_line():
    line, spline = (tse.analyze(ROWS, formula=text) for text in ("x", "ns(x, df=1)"))
    far = pd.DataFrame({"x": [0, 60, 200]})
    close(spline.predict_log_time(far), line.predict_log_time(far))


def test_match_case_reaches_comparisons_and_event_values():
    rows = ROWS.assign(g=ROWS.k.map({"a": "MM", "b": "mM", "c": "mm"}))
    close(design('I(g == "mM")', rows, match_case=True)[1][:, 0], rows.g == "mM")
    with pytest.raises(ValueError, match="'Mm', which it never holds"):
        design('I(g == "Mm")', rows, match_case=True)
    fit = tse.analyze(rows, event="g", event_values="mM", features="x", match_case=True)
    assert fit.diagnostics.events == (rows.g == "mM").sum()


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("factor(s) + x", r"C\(stage\)"),
        ("x + as.factor(s):z", r"C\(stage\)"),
        ("rcs(x, 4)", r"ns\(age"),
        ("log(pspline(x))", r"ns\(age"),
        ("x + strata(k)", "in spread"),
        ("x + cluster(s)", "in cluster"),
        ("Surv(time, event == 1) ~ x", "with time and event"),
    ],
)
def test_rs_own_calls_get_the_advice_that_they_need(formula, advice):
    with pytest.raises(ValueError, match=advice):
        design(formula)


def test_strata_with_the_model_points_to_spread():
    with pytest.raises(ValueError, match="name it in spread"):
        tse.analyze(ROWS, features=["x", "k"], strata="k")


def joined(parts):
    left, sign, right, is_bracketed = parts
    text = f"({left}) ** {len(right) % 3 + 1}" if sign == "**" else f"{left} {sign} {right}"
    return f"({text})" if is_bracketed else text


SIGNS = st.sampled_from(["+", "+", "*", ":", "/", "%in%", "**"])
FORMULAS = st.recursive(
    st.sampled_from(["a", "b", "c", "`d e`", "log( a )", "bs(b,df=4)", "(a + b - a)"]),
    lambda inner: st.tuples(inner, SIGNS, inner, st.booleans()).map(joined),
    max_leaves=7,
)


@given(FORMULAS)
def test_the_operators_give_formulaics_terms_in_its_order(text):
    theirs = [[factor.expr for factor in term.factors] for term in formulaic.Formula(text)]
    assert [[factor.strip("`") for factor in term] for term in terms_of(text)] == theirs[1:]


NAMES = [f"v{j}" for j in range(10_001)]


@pytest.mark.parametrize(
    ("text", "count"),
    [
        (" + ".join(NAMES[:10_000]), 10_000),
        ("*".join(NAMES[:13]), 2**13 - 1),
        (f"({'+'.join(NAMES[:13])}) ** 13", 2**13 - 1),
        (f"({'+'.join(NAMES[:100])}) ** 2", 5_050),
        ("(a + b + c) ^ 999999", 7),
        ("*".join("ab" * 500), 3),
        (":".join(NAMES[:40]), 1),
        ("(" * 20_000 + "a" + ")" * 20_000, 1),
    ],
    ids=range(8),
)
def test_the_limit_counts_real_terms(text, count):
    assert len(terms_of(text)) == count


@pytest.mark.parametrize(
    "text", [" + ".join(NAMES), "*".join(NAMES[:60]), f"({'+'.join(NAMES[:50])})^50"], ids=range(3)
)
def test_too_many_terms_are_refused(text):
    with pytest.raises(ValueError, match="more than 10,000 columns"):
        terms_of(text)


def test_the_limit_counts_the_columns_of_categories_and_splines():
    with pytest.raises(ValueError, match="27,000 or more covariates"):
        design("bs(x, df=30):bs(z, df=30):bs(w, df=30)")
