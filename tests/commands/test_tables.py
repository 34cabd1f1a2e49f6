"""Awkward tables, through fit, test and predict."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import torchsurv_expectile as tse
from tests.support import ROOT, clinic, close, fit_table, same_fit
from torchsurv_expectile.commands import _lightning

CLEAN = clinic()
FIT = "fit --data.path a.csv --data.id id --model.lam 0 --output fit"
TEST = "test --fitted clean --data.path a.csv --output scores.json"
PREDICT = "predict --fitted clean --data.path a.csv --output out.csv"


@pytest.fixture(scope="module")
def clean_fit():
    return fit_table(CLEAN)


@pytest.fixture(autouse=True)
def folder(cli, clean_fit, monkeypatch):
    clean_fit.save("clean")
    # The report is slow, and has its own tests.
    monkeypatch.setattr(_lightning, "add_report", lambda fit, folder: None)


def write(frame=CLEAN, **cells):
    """``cells`` go in the table's row 5, which is the file's row 7."""
    frame = frame.astype(object)
    for name, value in cells.items():
        frame.loc[5, name] = value
    frame.to_csv("a.csv", index=False)


def predictions():
    return pd.read_csv("out.csv", dtype={"id": str})


def assert_scores_of(frame, fit):
    expected = tse.metrics.concordance_index(fit.predict_log_time(frame), frame.event, frame.time)
    close(json.loads(Path("scores.json").read_text())["concordance"], expected)


@pytest.mark.parametrize("words", [("0", "1"), ("FALSE", "TRUE"), ("no", " Yes"), ("0.0", "1.0")])
def test_events_as_flags(cli, clean_fit, words):
    write(CLEAN.assign(event=np.array(words)[CLEAN.event]))
    cli(FIT), cli(TEST)
    same_fit(tse.load("fit"), clean_fit)
    assert_scores_of(CLEAN, clean_fit)


@pytest.mark.parametrize(
    ("words", "marks"),
    [(("1", "1", "2"), "[2]"), (("0", "1", "2"), "2"), (("alive", "Alive", "dead"), "[Dead]")],
)
def test_other_codings_need_event_values(cli, clean_fit, words, marks):
    write(CLEAN.assign(event=np.array(words)[np.where(CLEAN.event, 2, CLEAN.index % 2)]))
    for command in (FIT, TEST):
        error = cli(command, 2).err
        assert f"'{words[2]}' ({CLEAN.event.sum()})" in error and "event_values" in error
        cli(f"{command} --data.event_values {marks}")
    same_fit(tse.load("fit"), clean_fit)
    assert_scores_of(CLEAN, clean_fit)


def test_a_test_file_coded_otherwise_than_the_fitted_one_is_refused(cli):
    write(CLEAN.assign(event=CLEAN.event + 1))
    cli(f"{FIT} --data.event_values [2]")
    write()
    assert "in the fitted cohort 2 marked" in cli("test --fitted fit --data.path a.csv", 2).err


@pytest.mark.parametrize("marker", ["", "NA", "N/A", "NaN", ".", "#N/A"])
def test_missing_values(cli, clean_fit, marker):
    write(age=marker, größe=marker)
    for command in (FIT, TEST):
        assert (
            "Dropped 1 of 120 rows for missing values. Per column: age 1, größe 1"
            in cli(command).out
        )
    same_fit(tse.load("fit"), fit_table(CLEAN.drop(5)))
    assert "1 row with a missing covariate" in cli(PREDICT).err
    assert Path("out.csv").read_text().splitlines()[6] == "005,,"
    close(predictions()["log_time_0.5"].drop(5), clean_fit.predict_log_time(CLEAN.drop(5)))


def test_missing_values_can_be_refused_or_imputed(cli):
    write(age="", größe="")
    for command in (FIT, TEST):
        assert "'age' is missing in row 7" in cli(f"{command} --data.missing refuse", 2).err
    cli(f"{FIT} --data.missing impute")
    filled, rest = CLEAN.copy(), CLEAN.drop(5)
    filled.loc[5, ["age", "größe"]] = rest.age.median(), rest["größe"].mode()[0]
    same_fit(tse.load("fit"), fit_table(filled))
    assert "Filled 2 missing values" in cli(PREDICT.replace("clean", "fit")).err
    close(predictions()["log_time_0.5"], fit_table(filled).predict_log_time(filled))


def test_none_is_a_category_and_levels_are_saved(cli):
    write(CLEAN.replace("klein", "None"))
    cli(f"{FIT} --data.reference '{{größe: mittel}}'")
    assert tse.load("fit").terms == ["age", "count", "größe=groß", "größe=None"]
    features = json.loads(Path("fit/model.json").read_text())["origin"]["schema"]["features"]
    assert features[2]["levels"] == ["mittel", "groß", "None"]


@pytest.mark.parametrize("text", ["<0.5", "12 mg", "inf"])
def test_stray_text_among_numbers(cli, text):
    write(age=text)
    for command in (FIT, TEST, PREDICT):
        error = cli(command, 2).err
        assert "'age'" in error and "row 7" in error


def test_measurements_with_units_never_become_categories(cli):
    write(CLEAN.assign(age=CLEAN.age.astype(str) + " y"))
    assert "'age' must hold numbers" in cli(FIT, 2).err


def test_names_indexes_and_empty_columns_are_not_features(cli, clean_fit):
    CLEAN.assign(name=[f"P-{k}" for k in range(120)], spare=np.nan).to_csv("a.csv")
    out = cli(FIT).out
    assert "'name' has different text in every row" in out and "Column 1 has no name" in out
    same_fit(tse.load("fit"), clean_fit)


def test_coded_categories_and_excluded_columns(cli):
    write(CLEAN.assign(stage=np.resize(["10", "2.0", "2", "1"], 120)))
    cli(f"{FIT} --data.categorical [stage] --data.exclude [größe,count]")
    assert tse.load("fit").terms == ["age", "stage=2", "stage=10"]


def test_letter_case_is_joined_with_a_note_unless_it_matters(cli):
    write(CLEAN.assign(größe=np.resize(["AA", "Aa", "bb"], 120)))
    assert "'AA' = 'Aa'" in cli(FIT).out
    cli(f"{FIT} --overwrite --data.match_case true")
    assert tse.load("fit").terms[2:] == ["größe=Aa", "größe=bb"]


def test_predicting_matches_columns_and_levels_by_name(cli, clean_fit):
    some = CLEAN[CLEAN["größe"] == "mittel"]
    write(some[["größe", "count", "id", "age"]].assign(extra="x").rename(columns=str.title))
    cli(PREDICT)
    assert list(predictions()) == ["Id", "log_time_0.5", "time_0.5"]
    assert [line.split(",")[0] for line in Path("out.csv").read_text().split()[1:]] == list(some.id)
    close(predictions()["log_time_0.5"], clean_fit.predict_log_time(CLEAN)[some.index])


def test_an_unseen_level_or_an_absent_feature(cli):
    write(größe="riesig")
    for command in (TEST, PREDICT):
        error = cli(command, 2).err
        assert "'größe'" in error and "row 7 ('riesig')" in error
    write(CLEAN.drop(columns="count"))
    for command in (TEST, PREDICT):
        assert "no covariate column 'count'" in cli(command, 2).err
    assert not Path("out.csv").exists()


def test_misspelt_and_repeated_names(cli):
    write()
    for command in (FIT, TEST):
        assert "Did you mean 'time'?" in cli(f"{command} --data.time tme", 2).err
    write(CLEAN.rename(columns={"count": "age"}))
    for command in (FIT, TEST, PREDICT):
        assert "more than one column called 'age'" in cli(command, 2).err


@pytest.mark.parametrize("form", ["%Y-%m-%d", "%d.%m.%Y", "%m/%d/%y", "%d%b%Y", "%Y%m%d"])
def test_dates_in_the_time_column(cli, form):
    write(CLEAN.assign(time=pd.date_range("2020-01-01", periods=120).strftime(form)))
    for command in (FIT, TEST):
        assert "must hold durations" in cli(command, 2).err


@pytest.mark.parametrize(
    ("cells", "message"),
    [({"time": -1}, "negative in row 7"), ({"time": 0, "event": 1}, "row 7. Set min_time")],
)
def test_bad_times_are_refused_with_the_files_row(cli, cells, message):
    write(**cells)
    for command in (FIT, TEST):
        assert message in cli(command, 2).err


def test_the_outcome_cannot_be_a_feature(cli):
    write()
    assert "'time' is the time" in cli(f"{FIT} --data.features [age,time]", 2).err


def test_too_many_levels(cli):
    write(clinic(2_100).assign(größe=[f"v{k // 2}" for k in range(2_100)]))
    assert "1,050 different values" in cli(FIT, 2).err


def test_formulas_stay_text_in_a_spreadsheet(cli):
    frame = CLEAN.rename(columns={"age": "=cmd()"}).replace("mittel", "=1+1")
    frame.loc[:3, "id"] = ["=1+1", "-5", "@x", 'a,"b"']
    write(frame)
    cli(FIT), cli(PREDICT.replace("clean", "fit"))
    assert list(predictions().id[:5]) == ["'=1+1", "-5", "'@x", 'a,"b"', "004"]
    assert not pd.read_csv("fit/coefficients.csv").term.str.startswith("=").any()


@pytest.mark.parametrize("name", ["a.csv", "a.xlsx"])
def test_without_an_id_a_row_of_empty_cells_keeps_its_place(cli, clean_fit, name):
    frame = CLEAN[["age", "count", "größe"]][:4].astype(object)
    frame.loc[[0, 2]] = None
    (frame.to_csv if name == "a.csv" else frame.to_excel)(name, index=False)
    cli(PREDICT.replace("a.csv", name))
    close(predictions()["log_time_0.5"], clean_fit.predict_log_time(frame), with_nan=True)


def test_a_long_numeric_id_is_written_in_full(cli):
    CLEAN.assign(id=12345678901.0 + CLEAN.index).to_parquet("a.parquet")
    cli(PREDICT.replace("a.csv", "a.parquet"))
    assert predictions().id[0] == "12345678901"


def test_codes_that_both_spell_no_stay_apart(cli, clean_fit):
    write(CLEAN.assign(event=np.where(CLEAN.event, "F", "N")))
    cli(f"{FIT} --data.event_values F")
    same_fit(tse.load("fit"), clean_fit)


def test_validate_finds_its_rows_when_a_stratum_was_missing(cli):
    write(größe="")
    cli(f"{FIT} --data.strata größe --data.features [age] --data.val_fraction 0.25")
    assert cli("validate --fitted fit").out.startswith("rows 30 ")


def test_a_logger_may_write_into_the_output_folder(cli):
    write()
    cli(f"{FIT} --trainer.logger true --trainer.default_root_dir fit")
    assert Path("fit/lightning_logs").is_dir() and Path("fit/model.json").is_file()


def test_too_many_features_are_refused_before_their_cells_are_read(cli):
    names = ",".join(f"x{j}" for j in range(10_100))
    Path("a.csv").write_text(f"id,time,event,{names}\n1,1,1{',inf' * 10_100}\n")
    assert "at most 10,000" in cli(FIT, 2).err


def test_the_manuals_recipes(cli, blank_plots):
    text = (ROOT / "docs/how-to/tables.md").read_text(encoding="utf-8").replace("\\\n", " ")
    dead, sex = CLEAN.event == 1, np.resize(["F", "M"], 120)
    status = np.where(dead, "1:DECEASED", "0:LIVING")
    portal = {"PATIENT_ID": CLEAN.id, "AGE": ["[Not Available]", *CLEAN.age[1:]], "SEX": sex}
    portal = pd.DataFrame(portal | {"OS_STATUS": status, "OS_MONTHS": CLEAN.time / 30})
    comments = (
        "#Patient Identifier\tAge\tSex\tStatus\tMonths\n#STRING\tNUMBER\tSTRING\tSTRING\tNUMBER\n"
    )
    Path("data_clinical_patient.txt").write_text(comments + portal.to_csv(sep="\t", index=False))
    CLEAN.set_index("id")[["count"]].T.to_csv("data_mrna.txt", sep="\t", index_label="Hugo_Symbol")
    gdc = {
        "cases.submitter_id": CLEAN.id,
        "demographic.age_at_index": CLEAN.age,
        "demographic.gender": sex,
        "demographic.vital_status": np.where(dead, "Dead", "Alive"),
        "demographic.days_to_death": CLEAN.time.where(dead),
        "diagnoses.days_to_last_follow_up": CLEAN.time,
        "diagnoses.diagnosis_is_primary_disease": "true",
        "treatments.treatment_type": "Pharmaceutical Therapy, NOS",
    }
    gdc = pd.DataFrame(gdc)
    irradiated = gdc[::2].assign(**{"treatments.treatment_type": "Radiation Therapy, NOS"})
    other = {
        "diagnoses.diagnosis_is_primary_disease": "false",
        "diagnoses.days_to_last_follow_up": 3,
    }
    gdc = pd.concat([gdc, irradiated, gdc[::3].assign(**other)])
    gdc.to_csv("clinical.tsv", sep="\t", index=False, na_rep="'--")
    trial = {
        "USUBJID": CLEAN.id,
        "TRTP": sex,
        "AGE": CLEAN.age,
        "AVAL": CLEAN.time,
        "CNSR": 1 - dead,
    }
    endpoints = [pd.DataFrame(trial).assign(PARAMCD=code) for code in ("OS", "PFS")]
    pyreadstat.write_xport(pd.concat(endpoints), "adtte.xpt")
    printed = [cli(line).out for line in re.findall(r"^torchsurv-expectile (.*)", text, re.M)]
    assert [out.split()[1] for out in printed] == ["119", "120", "120"]
    assert f"Events {dead.sum()} " in printed[1] and f"Events {dead.sum()} " in printed[2]
    assert "Caution" not in "".join(printed)
