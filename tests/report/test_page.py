"""What the page says, and in what order."""

import html
import re

import pandas as pd
import pytest

import torchsurv_expectile as tse
from tests.support import FIXTURES, PBC, clinic
from torchsurv_expectile.models._fit import result_of
from torchsurv_expectile.report._html import render
from torchsurv_expectile.text._findings import findings

pytestmark = pytest.mark.usefixtures("blank_plots")
DEATH = {"event": "status", "event_values": [2]}


def text_of(fit):
    body = render(fit).split("<body>")[1]
    return " ".join(html.unescape(re.sub("<[^>]*>", " ", body)).split())


def assert_in_order(text, *parts):
    places = [text.index(part) for part in parts]
    assert places == sorted(places)


def test_a_trial_opens_with_the_answer_and_ends_with_the_technical_matter():
    formula = "trt + age * sex + ns(bili, df=3)"
    fit = tse.analyze(PBC, **DEATH, formula=formula, treatment="trt", treatment_horizon=6_000)
    answer = findings(result_of(fit))[0]
    assert f'<p class="answer">{answer}</p>' in html.unescape(render(fit))
    text = text_of(fit)
    assert text.startswith("Survival by trt 312 rows with 125 events; 106 more could not be used")
    assert_in_order(
        text,
        answer,
        "Caution: After time",
        "Covariates trt, age, sex, bili",
        "Covariates at baseline",
        "As observed, by Kaplan-Meier",
        "adjusted for the other covariates",
        "An expectile is a mean",
        "The squares are for",
        "A term marked †",
        "Time ratios within follow-up and beyond it",
        "Dropped 106 of 418",
        "Technical details",
        "Coefficients",
        "Checks of fit",
        "Options:",
    )
    assert not re.search("τ|tau|level", text[: text.index("The model is for the expectile")])


def test_a_selection_says_what_each_level_kept_and_which_estimate_each_part_uses():
    frame = pd.read_csv(PBC).dropna(subset="trt")
    formula = "age + sex + log(bili) + albumin + hepato"
    fit = tse.analyze(frame, **DEATH, formula=formula, lam="bic", tau=[0.2, 0.5, 0.8])
    text, summary = text_of(fit), fit.summary().query("term != '(intercept)'")
    for tau, rows in summary.groupby("tau"):
        kept = [term.split("=")[0] for term in rows.term[rows.estimate != 0]]
        assert f"Selected at τ = {tau} {', '.join(kept)} " in text
    dropped = [term.split("=")[0] for term in summary.query("tau == 0.5 and estimate == 0").term]
    assert f"the full fit that gives these ratios holds them: {', '.join(dropped)}." in text
    assert "use the selected model" in text and "the terms that any level selected" in text
    assert_in_order(text, "An expectile is a mean", "What was analysed")
    assert "survivors" not in text

    age = summary.query("tau == 0.5 and term == 'age'").iloc[0]
    assert f"age (per 10) {age.within_time_ratio**10:.2f} (" in text
    assert set(re.findall(r"\bage \(per (\S+)\)", text)) == {"10"}


@pytest.mark.parametrize("arms", [2, 5])
def test_a_treatments_name_and_values_stay_text(arms):
    name = '<b onclick="x">'
    frame = clinic(200).assign(**{name: [f"<script>{k % arms}" for k in range(200)]})
    fit = tse.fit_linear(
        frame[[name, "age"]], frame.event, frame.time, treatment=name, censoring="model", lam=0
    )
    page = render(fit)
    assert "<script" not in page and "<b on" not in page and 'onclick="' not in page
    assert "<title>Survival by &lt;b onclick=&#34;x&#34;&gt;</title>" in page
    assert "&lt;script&gt;1 (n = " in page


def test_earlier_formats_leave_out_what_they_did_not_store():
    text = text_of(tse.load(FIXTURES / "format2/model"))
    assert_in_order(
        text,
        "Survival by größe",
        "from the parametric model alone",
        "Restricted mean survival time (RMST)",
    )
    assert not re.search("at baseline|As observed|thin steps|Quote the squares", text)
    text = text_of(tse.load(FIXTURES / "format1/linear"))
    assert_in_order(text, "Survival in relation to", "Findings", "Selected at τ = 0.2")
    assert "fitted again" not in text
    text = text_of(tse.load(FIXTURES / "format1/neural"))
    assert_in_order(text, "by a neural network", "An expectile is a mean", "Training")
