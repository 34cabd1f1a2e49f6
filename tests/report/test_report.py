import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import torchsurv_expectile as tse
from tests.support import clinic, close, network, pbc, simulated, trial
from torchsurv_expectile import report
from torchsurv_expectile.nn import _input_path

NAMES = {"age": "<script>alert(1)</script>", "count": r"_cost $\oops$"}
FRAME = clinic().rename(columns=NAMES)
FIT = tse.fit_linear(
    FRAME[[*NAMES.values(), "größe"]], FRAME.event, FRAME.time, tau=[0.2, 0.5], lam=1e-9, path=True
)


def axes():
    return Figure().subplots()


def test_the_report_is_one_file_in_which_text_stays_text(tmp_path):
    report.write_report(FIT, tmp_path / "r.html")
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert "<script" not in page
    assert "&lt;script&gt;alert(1)" in page
    assert set(re.findall(r'(?:src|href)="(.{14})', page)) == {"data:image/png"}
    with pytest.raises(ValueError, match="overwrite"):
        report.write_report(FIT, tmp_path / "r.html")


@pytest.mark.parametrize("plot", [report.plot_forest, report.plot_path, report.plot_levels])
def test_labels_are_drawn_as_they_are(plot):
    ax = axes()
    assert plot(FIT, ax=ax) is ax
    ax.figure.draw_without_rendering()  # as a formula, the label would raise
    texts = ax.get_yticklabels() if plot is report.plot_forest else ax.get_legend().get_texts()
    assert any(text.get_text().startswith(NAMES["count"]) for text in texts)


def test_the_forest_shows_the_full_fit_for_one_standard_deviation():
    x, event, time = pbc()
    fit = tse.fit_linear(x, event, time)
    ratios = np.exp(fit.summary().full_estimate[1:] * x.std(0, ddof=1))[fit.coef.numpy() != 0]
    close(report.plot_forest(fit, ax=axes()).lines[1].get_xdata(), ratios)


def test_risk_groups_are_ordered_and_follow_a_right_model():
    fit = tse.fit_linear(*simulated(3_000), censoring="impute", lam=0, stderr=None)
    for cohort in ((), simulated(3_000, seed=1)):
        curves = np.array(
            [
                line.get_ydata()[:60]
                for line in report.plot_risk_groups(fit, *cohort, ax=axes()).lines
            ]
        )
        assert np.nanmax(abs(curves[::2] - curves[1::2])) < 0.06
        assert (np.diff(curves[1::2], axis=0) >= 0).all()


def test_an_empty_model_and_a_network_have_reports(tmp_path):
    fits = [
        tse.fit_linear(*pbc(), lam="paper"),
        network(tse.SurvivalDataModule.from_tensors(*pbc())),
    ]
    for k, fit in enumerate(fits):
        report.write_report(fit, tmp_path / f"{k}.html")
        page = (tmp_path / f"{k}.html").read_text(encoding="utf-8")
        assert ("Not selected", "The score by epoch")[k] in page
    with pytest.raises(ValueError, match="path=True"):
        report.plot_path(fits[0])


def test_a_flag_is_shown_for_one_unit_and_a_spline_against_its_median(tmp_path):
    frame = clinic(200).assign(arm=np.arange(200) % 2)
    fit = tse.analyze(
        frame, formula="arm + ns(age, df=3)", treatment="arm", tau=[0.2, 0.5], cross_validate=True
    )
    close(report.plot_forest(fit, ax=axes()).lines[1].get_xdata(), fit.coef[1, :1].exp())
    ages, ratios = report.plot_spline(fit, "age", ax=axes()).lines[1].get_data()
    rows = pd.DataFrame({"age": [*ages, frame.age.quantile(0.5, "lower")], "arm": 0})
    times = fit.predict_time(rows)[:, 1]
    close(ratios, times[:-1] / times[-1])
    report.write_report(fit, tmp_path / "r.html")
    headings = re.findall("<h2>(.*)</h2>", (tmp_path / "r.html").read_text(encoding="utf-8"))
    assert [heading for heading in headings if heading != "Notes"] == [
        "Findings",
        "What was analysed",
        "Survival in each group of arm",
        "Effects of the covariates",
        "Effects across levels",
        "How well the model predicts",
        "Technical details",
    ]


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["linear", "causes", "network"])
def test_a_name_with_dollar_signs_stays_text(kind, tmp_path, monkeypatch):
    """matplotlib would take it for a formula, and fail on the two subscripts."""
    rows = trial(200).rename(columns={"age": "a_$5_$7", "arm": "b_$5_$7", "time": "t_$5_$7"})
    rows["b_$5_$7"] += "_$5_$7"
    rows["event"] = np.where(rows.event, np.where(rows.index % 4, "e_$5_$7", "f_$5_$7"), "no")
    options = {"time": "t_$5_$7", "event_values": "e_$5_$7"}
    if kind == "network":
        monkeypatch.setattr(_input_path, "_FIRST_STEPS", 10)
        monkeypatch.setattr(_input_path, "_STEPS", 4)
        fit = network(tse.SurvivalDataModule.from_frame(rows, **options), epochs=1, lam="auto")
    elif kind == "causes":
        fit = tse.analyze(rows, treatment="b_$5_$7", competing_values="f_$5_$7", **options)
    else:
        options |= {"formula": "ns(`a_$5_$7`, df=2) + `b_$5_$7`", "treatment": "b_$5_$7"}
        selection = {"lam": "bic", "stability": True, "n_resamples": 2}
        fit = tse.analyze(rows, tau=[0.2, 0.5], **selection, **options)
    tse.report.write_report(fit, tmp_path / "report.html")
    assert "a_$5_$7" in (tmp_path / "report.html").read_text()
