"""Tables that can be fitted, but not as their owner means. Each is refused or gets a caution."""

import warnings

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchsurv_expectile as tse
from tests.support import clinic, close, same_fit, trial

CLEAN = clinic()
X, DEAD = CLEAN[["age", "count", "größe"]], CLEAN.event == 1
QUICK = {"censoring": "ipcw", "lam": 0}


def notes_of(table, **options):
    data = tse.SurvivalDataModule(table, **{"id": "id", **options})
    data.setup()
    return data._served().split.origin.notes


def fitted(table, **options):
    return tse.analyze(table, **{"id": "id", **QUICK, **options})


@given(st.integers(25, 200), st.integers(0, 999))
def test_a_clean_cohort_gets_no_note(rows, seed):
    frame = clinic(rows, seed)
    rare = (frame["größe"] == "groß").mean() < 0.1
    assert [note for note in notes_of(frame) if not (rare and "reference level" in note)] == []


def renamed(name):
    return CLEAN.rename(columns={"event": name}), {"event": name}


def with_status(*words):
    return CLEAN.assign(event=np.where(DEAD, words[0], np.resize(words[1:], 120))), {
        "event_values": words[0]
    }


CAUTIONS = {
    "censored": (*renamed("censored"), "1 means no event"),
    "isAlive": (*renamed("isAlive"), "1 means no event"),
    "OSCENS": (*renamed("OSCENS"), "1 means no event"),
    "event_free": (*renamed("event_free"), "1 means no event"),
    "living": (*with_status("0:LIVING", "1:DECEASED"), "'0:LIVING' was read as the event"),
    "blank status": (CLEAN.assign(event=CLEAN.event.where(DEAD)), {}, "either an event or missing"),
    "censored at 0": (CLEAN.assign(time=CLEAN.time * DEAD), {}, "time of 0 takes away"),
    "negative code": (
        CLEAN.assign(time=CLEAN.time.where(DEAD, -99)),
        {"drop_negative": True},
        "negative time takes away",
    ),
    "join of the dead": (
        CLEAN,
        {"join": CLEAN[DEAD][["id"]].assign(g=CLEAN.age % 1)},
        "The join takes away",
    ),
    "unnamed ids": (
        pd.concat([CLEAN] * 2),
        {"id": None, "features": "age"},
        "'id' has 120 values in 240 rows",
    ),
    "ids": (pd.concat([CLEAN, CLEAN[:7]]), {}, "7 ids in 'id' repeat, over 14 rows.*Start-stop"),
    "months": (CLEAN.assign(m=(CLEAN.time / 30.4).round(1)), {}, "'m' ranks the rows as the time"),
    "whole years": (CLEAN.assign(y=CLEAN.time // 365), {}, "'y' ranks the rows"),
    "year of entry": (CLEAN.assign(y=2020 - CLEAN.time / 365), {}, "'y' ranks the rows"),
    "status": (CLEAN.assign(s=np.where(DEAD, "Dead", "Alive")), {}, "'s=Dead' tells exactly"),
    "cause": (
        CLEAN.assign(c=CLEAN.age.where(DEAD)),
        {},
        "'c' is missing for (\\d+) of the \\1 censored",
    ),
    "some times": (
        CLEAN.assign(time=CLEAN.time.where(DEAD | (CLEAN.index < 30))),
        {},
        "time 'time' is missing",
    ),
    "text id": (CLEAN.assign(p=[f"P{k % 112}" for k in range(120)]), {}, "'p' looks like an id"),
    "number id": (
        CLEAN.assign(PatientID=7 * CLEAN.index % 127),
        {},
        "'PatientID' looks like an id",
    ),
    "serials": (CLEAN.assign(time=CLEAN.time + 42_000), {}, "dates of a spreadsheet"),
    "SAS dates": (CLEAN.assign(time=CLEAN.time + 19_000), {}, "dates of a spreadsheet"),
    "years": (CLEAN.assign(time=2000 + CLEAN.time // 365), {}, "calendar years"),
    "seconds": (CLEAN.assign(time=1.5e9 + 86_400 * CLEAN.time), {}, "timestamps"),
    "brackets": (CLEAN.replace("klein", "[Not Available]"), {}, "the reference.*na_values"),
    "dashes": (CLEAN.replace("klein", "'--"), {}, "the reference.*na_values"),
    "rare reference": (CLEAN.assign(s=["a"] * 3 + ["b"] * 117), {}, "'a', has only 3 rows"),
    "unknown": (*with_status("Dead", "Alive", "Unknown"), "'Unknown' .* counts as censored"),
    "code 9": (*with_status(2, 1, 9), "'9' .* counts as censored"),
    "died": (*with_status("Dead", "Alive", "Died"), "'Died' .* add it to event_values"),
}


@pytest.mark.parametrize("name", CAUTIONS)
def test_a_doubtful_table_gets_a_caution(name):
    table, options, message = CAUTIONS[name]
    with pytest.warns(tse.FitWarning, match=message) as caught:
        notes_of(table, **options)
    assert "Caution" in {type(one.message.args[0]).__name__ for one in caught}


@pytest.mark.parametrize(
    "command", ["analyze a.csv --id id --output", "fit --data.path a.csv --data.id id --output"]
)
def test_a_caution_stands_first_everywhere_and_is_stored(cli, command, blank_plots, tmp_path):
    table = CLEAN.rename(columns={"count": "censored"}).assign(time=CLEAN.time + 42_000)
    table.assign(age=table.age.where(table.index > 0)).to_csv("a.csv", index=False)
    out = cli(f"{command} fit").out
    assert out.index("event: event = 1") < out.index("Caution: Every") < out.index("estimate")
    assert out.index("estimate") < out.index("Note: Dropped") and out.count("Every value") == 1
    assert "Caution: Every" in str(tse.load("fit")) and "Every" in tse.load("fit").notes[0]
    page = (tmp_path / "fit/report.html").read_text(encoding="utf-8")
    assert page.index("<b>Caution:</b> Every") < page.index("Dropped 1 of")
    assert cli("test --fitted fit --data.path a.csv").out.startswith("Caution: Every")


@pytest.mark.parametrize("name", ["CNSR", "pfs_cnsr"])
def test_cdiscs_censoring_flag_needs_event_values(name):
    table = CLEAN.drop(columns="event").assign(**{name: 1 - CLEAN.event})
    with pytest.raises(ValueError, match="0 is the event.*event_values"):
        fitted(table, event=name)
    same_fit(fitted(table, event=name, event_values=0), fitted(CLEAN))


@pytest.mark.parametrize("censoring", ["ipcw", "model", "impute"])
def test_copies_of_a_row_do_not_narrow_the_errors(censoring):
    options = {"censoring": censoring, "n_resamples": 10, "features": ["age"]}
    once, often = (fitted(pd.concat([CLEAN] * k), **options) for k in (1, 4))
    close(often.stderr / once.stderr, 1, 0.05)


def test_rows_with_one_id_are_held_out_together_and_validated_again(cli, blank_plots):
    pd.concat([CLEAN.assign(age=CLEAN.age + k) for k in range(3)]).to_csv("a.csv", index=False)
    out = cli("fit --data.path a.csv --data.id id --data.val_fraction 0.25 --output fit").out
    assert "fall into 90 clusters" in out
    scores = out[out.index("Validation rows") :].split()[1:7]
    assert " ".join(scores) in cli("validate --fitted fit").out


def test_a_time_that_only_the_dead_have(cli, blank_plots):
    table = CLEAN.drop(columns="time").assign(
        death=CLEAN.time.where(DEAD), seen=CLEAN.time - 5 * DEAD
    )
    table.to_csv("a.csv", index=False)
    assert "give a list of columns" in cli("analyze a.csv --id id --time death", 2).err
    with pytest.raises(ValueError, match="missing for (\\d+) of the \\1 censored"):
        tse.fit_linear(X, table.event, table.death)
    cli("fit --data.path a.csv --data.id id --data.time [death,seen] --model.lam 0 --output fit")
    same_fit(tse.load("fit"), fitted(CLEAN))
    assert "rows 120" in cli("test --fitted fit --data.path a.csv").out


@pytest.mark.parametrize("series", [pd.Series, pl.Series])
def test_a_series_called_like_censoring_gets_a_caution(series):
    x, flags = X[["age"]].to_numpy(), CLEAN.event.to_numpy()
    named = series(name="CNSR", **{"data" if series is pd.Series else "values": flags})
    assert "1 means no event" in tse.fit_linear(x, named, CLEAN.time).notes[0]
    assert "1 means no" not in str(tse.fit_linear(x, named == 0, CLEAN.time).notes)


def test_the_array_route_sees_the_time_among_the_features():
    with pytest.warns(tse.FitWarning, match="'x1' ranks the rows"):
        tse.fit_linear(np.c_[CLEAN.age, CLEAN.time], CLEAN.event, CLEAN.time)


@pytest.mark.parametrize(
    "convert",
    [pl.from_pandas, pa.table, pa.RecordBatch.from_pandas, lambda f: pl.from_pandas(f).lazy()],
)
def test_other_data_frames_are_matched_by_name(convert):
    expected = tse.fit_linear(X, CLEAN.event, CLEAN.time, lam=0)
    for fit in (tse.fit_linear(convert(X), CLEAN.event, CLEAN.time, lam=0), fitted(convert(CLEAN))):
        assert fit.terms == expected.terms
        close(fit.predict_median(convert(X.iloc[:, ::-1])), expected.predict_median(X), 1e-6)
    factor = pl.from_pandas(X).with_columns(pl.col("größe").cast(pl.Categorical))
    close(expected.predict_log_time(factor), expected.predict_log_time(X))


NAMED = CLEAN.set_index("id")
AGE, SORTED = NAMED[["age"]], NAMED.sort_values("age")


@pytest.mark.parametrize(
    "call",
    [
        lambda: tse.fit_linear(AGE[1:], NAMED.event[:-1], NAMED.time[:-1]),
        lambda: tse.fit_linear(X[:-1], CLEAN.event[1:], CLEAN.time[1:]),
        lambda: tse.fit_linear(AGE, NAMED.event, SORTED[["time"]]),
        lambda: tse.fit_linear(AGE.to_numpy(), NAMED.event, SORTED.time),
        lambda: tse.fit_linear(AGE, NAMED.event, NAMED.time, strata=SORTED["größe"]),
        lambda: tse.metrics.concordance_index(SORTED.age, NAMED.event, NAMED.time),
        lambda: tse.metrics.ConcordanceIndex().update(SORTED.age, NAMED.event, NAMED.time),
        lambda: tse.metrics.gehan_score(AGE.to_numpy()[1:], NAMED.event[1:], NAMED.time[:-1]),
        lambda: tse.ipcw_weights(NAMED.event, SORTED.time),
        lambda: tse.SurvivalDataModule.from_tensors(AGE.to_numpy(), NAMED.event, SORTED.time),
        lambda: tse.fit_linear(AGE, NAMED.event, NAMED.time).residuals(
            SORTED, NAMED.event, NAMED.time
        ),
    ],
)
def test_rows_that_pandas_would_pair_otherwise_are_refused(call):
    with pytest.raises(ValueError, match="index.*Align them"):
        call()


def test_a_reset_index_is_still_taken():
    some = CLEAN[CLEAN.age > 50]
    with pytest.warns(tse.FitWarning, match="matched by position"):
        tse.metrics.concordance_index(some.age.reset_index(drop=True), some.event, some.time)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        tse.metrics.concordance_index(CLEAN.age, NAMED.event, NAMED.time)


@pytest.mark.parametrize("levels", [[10, 2, 1], [0.5, 10.0, 2.5], [True, False]])
def test_parquet_from_pandas_gives_the_frames_model(levels, tmp_path):
    frame = CLEAN.assign(
        id=7 * CLEAN.index, stage=pd.Categorical(np.resize(levels, 120))
    ).set_index("id")
    frame.to_parquet(tmp_path / "a.parquet")
    for options in ({"id": None}, {"id": "id"}):
        found, expected = fitted(tmp_path / "a.parquet", **options), fitted(frame, **options)
        assert [term.casefold() for term in found.terms] == [
            term.casefold() for term in expected.terms
        ]
        same_fit(found, expected)


@pytest.mark.parametrize(
    ("marker", "kind"), [("_delta_log/0.json", "Delta"), ("metadata/v1.metadata.json", "Iceberg")]
)
def test_a_folder_with_a_log_is_refused(marker, kind, tmp_path):
    CLEAN.to_parquet(tmp_path, partition_cols=["größe"])
    (tmp_path / marker).parent.mkdir()
    (tmp_path / marker).touch()
    for folder in (tmp_path, next(tmp_path.glob("*=klein"))):
        with pytest.raises(ValueError, match=kind):
            fitted(folder)


def test_a_linked_subfolder_is_read(tmp_path):
    for name, rows in (("cohort", CLEAN[:50]), ("elsewhere", CLEAN[50:])):
        (tmp_path / name).mkdir()
        rows.to_parquet(tmp_path / name / "a.parquet")
    (tmp_path / "cohort/more").symlink_to(tmp_path / "elsewhere")
    for name, target in (("again", "elsewhere"), ("loop", "cohort")):
        same_fit(fitted(tmp_path / "cohort"), fitted(CLEAN))
        (tmp_path / "cohort" / name).symlink_to(tmp_path / target)
        if name == "loop":
            (tmp_path / "cohort/again").unlink()
    assert fitted(tmp_path / "cohort").diagnostics.rows == 120
    (tmp_path / "cohort/loop").unlink()
    (tmp_path / "elsewhere").rename(tmp_path / "gone")
    with pytest.raises(ValueError, match="leads nowhere"):
        fitted(tmp_path / "cohort")


@pytest.mark.parametrize(
    ("encoding", "words", "named"),
    [
        ("gbk", ["治疗", "对照"], "gb18030"),
        ("shift_jis", ["男性", "女性"], "cp932"),
        ("euc_kr", ["치료군", "대조군"], "euc_kr"),
        ("cp1251", ["лечение", "плацебо"], "cp1251"),
        ("cp1250", ["mężczyzna", "kobieta"], "cp1250"),
    ],
)
def test_a_likely_encoding_is_named_or_found_by_the_users_names(encoding, words, named, tmp_path):
    path, frame = tmp_path / "a.csv", CLEAN[["id", "age", "time", "event"]]
    frame.assign(arm=np.resize(words, 120)).to_csv(path, index=False, encoding=encoding)
    if encoding != "shift_jis":  # whose bytes Windows-1252 refuses
        assert named in notes_of(path)[0]
    with pytest.raises(ValueError, match=f"may be.*{named}"):
        notes_of(path, event="status")
    frame.rename(columns={"time": words[0]}).to_csv(path, index=False, encoding=encoding)
    assert notes_of(path, time=words[0]) == []


@pytest.mark.parametrize(
    ("unique", "repeating", "is_advised"),
    [
        ("EmpID", "PositionID", False),
        ("ID", "hospital_id", False),
        ("patient_id", "customer_id", False),
        ("visit_id", "animal_id", True),
        ("ID", "patient_id", True),
    ],
)
@pytest.mark.parametrize("has_gaps", [False, True])
def test_an_id_is_advised_only_if_no_other_names_each_subject(
    unique, repeating, is_advised, has_gaps
):
    rows = trial(120).assign(**{repeating: np.arange(120) // 4, unique: 1000 + np.arange(120)})
    if has_gaps:  # the rows of one repeated id seem to share out their values
        rows.loc[:1, "age"], rows.loc[2:3, "sex"] = np.nan, None
    notes = tse.analyze(rows, features=["sex", "age"]).notes
    assert any(repeating in note for note in notes) == is_advised


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("under", [[["", "years", "", "", ""]], [["text"] * 5, ["A label"] * 5]])
def test_rows_of_units_or_types_are_named(under, suffix, tmp_path):
    rows, path = trial(50), tmp_path / f"rows.{suffix}"
    rows = pd.concat([pd.DataFrame(under, columns=rows.columns), rows])
    (rows.to_csv if suffix == "csv" else rows.to_excel)(path, index=False)
    with pytest.raises(ValueError, match="Under the header, row 2.*units, types.*delete"):
        tse.analyze(path)
    (rows.to_csv if suffix == "csv" else rows.to_excel)(path, index=False)
    with pytest.raises(ValueError, match="Under the header"):
        tse.analyze(trial(50)).predict_log_time(path)


def test_calendar_years_as_start_and_end_are_named():
    rows = trial(50).assign(first=2001, last=2004 + np.arange(50) % 9).drop(columns="time")
    with pytest.raises(ValueError, match="calendar years.*less the start's, and name it as time"):
        tse.analyze(rows, start="first", end="last")


@pytest.mark.parametrize("is_last", [True, False])
def test_a_row_of_totals_gets_a_caution(is_last):
    rows = CLEAN[["id", "age", "time", "event"]]
    totals = rows.sum().to_frame().T
    table = pd.concat([rows, totals] if is_last else [totals, rows], ignore_index=True)
    (note,) = (n for n in notes_of(table, event_values=[1]) if n.code == "row_of_totals")
    assert "delete it" in note and note in fitted(table, event_values=[1]).notes
    assert "row_of_totals" not in [n.code for n in notes_of(rows, event_values=[1])]
