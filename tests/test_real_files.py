"""Layouts of real files that once gave a wrong number, a false alarm or a needless refusal."""

import errno
import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

import torchsurv_expectile as tse
from tests.support import clinic, close, pbc, same_fit, trial
from torchsurv_expectile.results.storage import _files
from torchsurv_expectile.text._findings import findings
from torchsurv_expectile.text._numbers import ratio_text
from torchsurv_expectile.treatment._augmentation import monotone

ROWS = clinic(150).drop(columns=["größe", "count"])
FIT = tse.analyze(ROWS, id="id")


def codes(fit):
    return {note.code for note in fit.notes}


def visits():
    """Three rows for each subject, each with the final outcome and a new measurement."""
    parts = [ROWS.assign(visit=ROWS.time * k / 3, marker=np.sin(ROWS.age + k)) for k in range(3)]
    return pd.concat(parts).sort_values("id", kind="stable", ignore_index=True)


def start_stop():
    rows = visits()
    stop = rows.groupby("id").visit.shift(-1)
    return rows.assign(time=stop.fillna(rows.time), event=rows.event * stop.isna())


def test_an_id_on_a_subjects_first_row_alone():
    rows = visits().assign(id=lambda rows: rows.id.mask(rows.id.duplicated()))
    with pytest.raises(ValueError, match=r"blank in row 1, row 2.*fill the ids down"):
        tse.analyze(rows, id="id", merge_rows=True, features=["age"])
    assert "blank_ids" in codes(tse.analyze(rows, id="id", features=["age"]))
    assert not tse.analyze(ROWS.assign(id=ROWS.id.mask(ROWS.index == 7)), id="id").notes


def test_visits_that_repeat_the_outcome_end_at_the_next():
    fit = tse.analyze(visits(), id="id", entry="visit")
    same_fit(fit, tse.analyze(start_stop(), id="id", entry="visit"))
    assert "visits_repeat_outcome" in codes(fit)
    with pytest.raises(ValueError, match="one row for each subject"):
        fit.validate(visits())
    with pytest.raises(ValueError, match=r"repeats its subject's final time.*row 450"):
        tse.analyze(pd.concat([visits(), visits()[:1]], ignore_index=True), id="id", entry="visit")


def test_starts_that_went_through_float32_meet():
    rows = start_stop()
    rounded = rows.assign(visit=rows.visit.astype("f4").astype("f8"))
    fits = [tse.analyze(table, id="id", entry="visit") for table in (rows, rounded)]
    same_fit(*fits)
    assert codes(fits[0]) == codes(fits[1])


def test_start_stop_rows_in_clusters_are_not_scored_as_subjects():
    rows = start_stop().assign(site=lambda rows: rows.id.str[1:])
    fit = tse.analyze(rows, id="id", entry="visit", cluster="site")
    for call in (
        fit.validate,
        fit.importance,
        lambda x: fit.adjusted_survival(x, "age", [9], values=[50, 60]),
    ):
        with pytest.raises(ValueError, match="one row for each subject"):
            call(rows)


def test_bounds_that_all_hold_one_time_give_no_interval():
    draws = np.random.default_rng(0)
    rows = pd.DataFrame({"lo": draws.uniform(1, 9, 90), "hi": draws.uniform(11, 30, 90)})
    fit = tse.analyze(rows.assign(arm=rows.index % 2), time="lo", upper="hi")
    assert "scale_collapsed" in codes(fit) and fit.summary().lower.isna().all()


def test_one_inspection_each_is_no_cure_and_minus_infinity_is_no_bound():
    draws = np.random.default_rng(0)
    true, seen = np.exp(6.4 + 0.3 * draws.normal(size=400)), draws.uniform(300, 1_000, 400)
    rows = pd.DataFrame(
        {"lo": np.where(true < seen, 0, seen), "hi": np.where(true < seen, seen, np.inf)}
    )
    rows["x"] = draws.normal(size=400)
    fit = tse.analyze(rows, time="lo", upper="hi")
    assert not codes(fit) & {"cured_share", "scale_collapsed"}
    rows["lo"] = rows.lo.replace(0, -np.inf)
    same_fit(tse.analyze(rows, time="lo", upper="hi"), fit)
    same_fit(tse.analyze(rows.astype(str), time="lo", upper="hi"), fit)
    for x in (rows[["x"]], rows[["x"]].to_numpy()):
        same_fit(tse.fit_linear(x, None, rows.lo, upper=rows.hi, censoring="model", lam=0), fit)


def test_yes_or_blank_is_its_indicator():
    is_blank = ROWS.index % 3 > 0
    rows = ROWS.assign(smoker=np.where(is_blank, None, "yes"))
    fit = tse.analyze(rows, id="id", missing="indicate")
    plain = tse.analyze(ROWS.assign(blank=is_blank), id="id")
    same_fit(fit, plain)
    close(fit.predict_log_time(rows), plain.predict_log_time(ROWS.assign(blank=is_blank)))
    assert fit.terms == ["age", "smoker is missing"] and codes(fit) == {"filled"}


def test_a_repeated_name_matters_only_if_it_is_used(tmp_path):
    rows = pd.concat([ROWS, ROWS.age.rename("note"), ROWS.time.rename("note")], axis=1)
    rows.to_csv(tmp_path / "a.csv", index=False)
    for table in (rows, tmp_path / "a.csv"):
        same_fit(tse.analyze(table, features=["age"]), FIT)
        same_fit(tse.analyze(table, id="id", exclude=["note"]), FIT)
        close(FIT.predict_log_time(table), FIT.predict_log_time(ROWS))
        for options in (
            {"id": "id"},
            {"features": ["note"]},
            {"features": ["age"], "time": "note"},
        ):
            with pytest.raises(ValueError, match="more than one column called 'note'"):
                tse.analyze(table, **options)


def test_a_date_of_death_is_the_event():
    start, died = pd.Timestamp("2001-02-03"), ROWS.event == 1
    end = start + pd.to_timedelta(ROWS.time, "D")
    rows = ROWS[["age"]].assign(first=start, died=end.where(died), seen=end.mask(died))
    fit = tse.analyze(rows, start="first", end=["died", "seen"], event="died")
    same_fit(fit, FIT)
    close(fit.validate(rows).estimate, FIT.validate(ROWS).estimate, 1e-6)
    registry = tse.analyze(
        rows, start="first", end="died", event="died", cutoff="2040-01-01", features="age"
    )
    assert registry.diagnostics.events == died.sum()
    days = ROWS[["age"]].assign(died=ROWS.time.where(died), seen=ROWS.time.mask(died))
    same_fit(tse.analyze(days, time=["died", "seen"], event="died"), FIT)


@pytest.mark.parametrize("censoring", ["model", "ipcw"])
def test_a_fit_without_covariates(censoring, cli):
    rows = ROWS[["time", "event"]].assign(event=1)
    rows.to_csv("a.csv", index=False)
    fit = tse.analyze(rows, censoring=censoring, tau=[0.2, 0.5], lam="bic")
    close(fit.intercept[1], np.log(rows.time).mean(), 1e-6)
    close(
        tse.analyze(ROWS, formula="1").predict_survival(ROWS[:1], [400]),
        [[(ROWS.time > 400).mean()]],
        0.15,
    )
    close(tse.analyze(rows, ridge="auto").intercept, fit.intercept[1], 1e-6)
    cli(f"analyze a.csv --censoring {censoring} --output a")
    cli(f"fit --data.path a.csv --model.censoring {censoring} --output b")
    assert len(cli("predict --fitted a --data.path a.csv --median").raw.split()) == 151


def test_competing_events_name_their_own_trouble_and_have_a_plot():
    rows = trial(300).assign(event=lambda rows: rows.event.astype(int))
    causes = {"event_values": [1], "competing_values": [2]}
    with pytest.raises(ValueError, match="competing cause, with 1 event"):
        tse.analyze(rows.assign(event=rows.event.mask(rows.index == 3, 2)), **causes)
    rows["event"] = rows.event.mask(rows.index % 4 == 0, 2)
    with pytest.raises(ValueError, match="cannot be combined with competing"):
        tse.analyze(rows.assign(last=rows.time + 1), upper="last", **causes)
    ax = tse.report.plot_treatment(tse.analyze(rows, treatment="arm", **causes))
    assert "ncidence" in ax.get_ylabel()


def test_a_feature_in_spread_stands_for_its_spline():
    fits = [
        tse.analyze(ROWS, formula="bs(age, df=3)", spread=[n]) for n in ("age", "bs(age, df=3)")
    ]
    same_fit(*fits)


@pytest.mark.parametrize("censoring", ["ipcw", "impute", "model"])
def test_a_copied_column_and_the_checks_do_not_depend_on_the_order_of_rows(censoring):
    rows, fits = trial(150).drop(columns="sex"), []
    rows["twice"] = -2 * rows.age
    for seed in range(5):
        shuffled = rows.sample(frac=1, random_state=seed)
        fits.append(tse.analyze(shuffled, censoring=censoring, lam="bic", stderr=None))
        close(fits[-1].coef, fits[0].coef, 1e-6)
        if censoring != "impute":
            close(
                *(f.check_fit().set_index("feature").gap.sort_index() for f in (fits[-1], fits[0])),
                1e-6,
            )
    assert fits[0].coef[-1] == 0 and "age" in fits[0].selected


def test_a_weighted_fits_checks_do_not_depend_on_rounding():
    cohort, draws = pbc(), np.random.default_rng(0)
    orders = [draws.permutation(len(cohort[0])) for _ in range(6)]
    fits = [tse.fit_linear(*(part[order] for part in cohort), lam=0) for order in orders]
    close(np.ptp([fit.check_fit().gap for fit in fits], axis=0), 0)


def test_scores_on_a_stack_are_pooled(cli):
    parts = [ROWS.assign(age=ROWS.age + 4 * np.sin(k * ROWS.time)) for k in (1, 2, 3)]
    stack = pd.concat([part.assign(**{".imp": k + 1}) for k, part in enumerate(parts)])
    each, pooled = (
        [FIT.validate(part, times=[400]) for part in parts],
        FIT.validate(stack, times=[400]),
    )
    estimates, stderrs = (np.array([one[name] for one in each]) for name in ("estimate", "stderr"))
    close(pooled.estimate, estimates.mean(0))
    close(pooled.stderr**2, (stderrs**2).mean(0) + 4 / 3 * estimates.var(0, ddof=1))
    copies = pd.concat([ROWS] * 3)  # with no imputation's number, the ids make them clusters
    close(FIT.validate(copies).stderr, FIT.validate(ROWS).stderr, 0.002)
    stack.astype({".imp": float}).to_csv("floats.csv", index=False)
    close(FIT.validate("floats.csv", times=[400]).stderr, pooled.stderr)
    stack.to_csv("stack.csv", index=False)
    FIT.save("fit")
    for option in ("", "--data.imputation .imp"):
        cli(
            "test --fitted fit --data.path stack.csv --times 400 --output a.json --overwrite "
            f"{option}"
        )
        found = json.loads(Path("a.json").read_text())
        assert found["rows"] == 150
        close([row["lower"] for row in found["validation"]], pooled.lower, 1e-6)


def test_a_withheld_interval_is_withheld_within_follow_up():
    rows = trial(300, end=1.5).assign(rare=lambda rows: rows.index.isin(rows.index[rows.event][:3]))
    summary = tse.analyze(rows).summary().set_index("term")
    assert summary.loc["rare", ["lower", "within_time_ratio_lower"]].isna().all()
    assert summary.within_time_ratio_lower["age"] > 0


def test_poor_overlap_has_no_headline_and_the_propensity_mends_it():
    rows = trial(900, confounding=4.0)
    fit = tse.analyze(rows, treatment="arm")
    assert "poor_overlap" in codes(fit) and "cannot support" in findings(fit._result)[0]
    assert "-" not in {line.get_linestyle() for line in tse.report.plot_treatment(fit).lines[:2]}
    chances = fit.propensity(rows)
    close(chances.sum(axis=1), np.ones(900))
    close(chances["drug"].mean(), (rows.arm == "drug").mean(), 1e-3)
    trimmed = tse.analyze(rows[chances.min(axis=1) > 0.1], treatment="arm")
    assert "poor_overlap" not in codes(trimmed) and "Survival was" in findings(trimmed._result)[0]


def test_a_later_rise_hardly_lifts_an_adjusted_curve():
    raw = torch.tensor([0.9, 0.7, 0.95, 0.99, 0.5]).double()
    close(monotone(raw)[:2], monotone(raw[:2]), 0.003)


def test_a_difference_in_survival_stays_possible():
    time = np.r_[np.linspace(1, 2, 90), np.linspace(1.9, 9, 90)]
    rows = pd.DataFrame({"arm": np.repeat([0, 1], 90), "time": time, "event": 1})
    table = tse.analyze(rows).adjusted_survival(rows, "arm", [1.95])
    assert 0.85 < table.difference_lower[1] < table.difference[1] < table.difference_upper[1] <= 1


def test_failures_to_read_or_write_say_where(cli, monkeypatch):
    text = ROWS.to_csv(index=False)
    Path("a.csv").write_text(text.replace("\n050,", "\n050\0,"))
    assert "row 52" in cli("analyze a.csv", 2).err
    ROWS.to_csv("a.csv", index=False)
    for error, status, said in [
        (OSError(errno.ENOSPC, "Full"), 1, "mine"),
        (KeyboardInterrupt, 130, "Interrupted"),
    ]:

        def fail(path, error=error):
            raise error

        monkeypatch.setattr(_files, "_sync", fail)
        assert said in cli("analyze a.csv --id id --output mine", status).err


def test_the_words_of_a_summary(cli):
    rows = trial(600, end=1.5).assign(size=lambda rows: np.where(rows.index % 2, "<=20", ">50"))
    rows.assign(year=1990 + rows.index % 9).to_csv("a.csv", index=False)
    text = cli("analyze a.csv --treatment arm --output a").out
    assert text.count("beyond follow-up") == 1 and "Quote" not in text
    assert "size > 50" in text and "=>" not in text
    page = Path("a/report.html").read_text("utf-8")
    assert "1994 (" in page and "size &gt; 50" in page and "a higher age" not in page
    fine = tse.analyze(ROWS.assign(age=ROWS.age * 1_000), id="id")
    assert " per 10,000;" in findings(fine._result)[0]
    assert ratio_text(np.log(5.7e13), 2.0) == "over 1,000,000"


def test_a_note_keeps_its_code_when_it_is_stored(tmp_path):
    with pytest.warns(tse.FitWarning) as caught:
        fit = tse.analyze(ROWS.assign(age=ROWS.age.mask(ROWS.index == 3)), id="id")
    assert [warning.message.code for warning in caught] == ["rows_dropped"]
    fit.save(tmp_path / "a")
    for same in (tse.load(tmp_path / "a"), pickle.loads(pickle.dumps(fit))):
        assert codes(same) == {"rows_dropped"} and isinstance(same.notes[0], str)
