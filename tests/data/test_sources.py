"""Files as registries, trials and statistics packages write them give the clean table's rows."""

import bz2
import decimal
import gzip
import lzma
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchsurv_expectile as tse
from tests.support import clinic, close, read, same_fit
from torchsurv_expectile.data import _table
from torchsurv_expectile.data.formats import _files, _parquet, _statistics

CLEAN = clinic(60).rename(columns={"größe": "size"})
CLEAN["size"] = CLEAN["size"].map({"groß": "large", "klein": "small", "mittel": "very large"})
EXPECTED, X = read(CLEAN), CLEAN[["age", "count", "size"]]
START = pd.Timestamp("2009-01-01") + pd.to_timedelta(17 * CLEAN.index, "D")
DATED = CLEAN.drop(columns="time").assign(a=START, b=START + pd.to_timedelta(CLEAN.time, "D"))
SPAN = {"start": "a", "end": "b"}
FORMS = [
    "%Y-%m-%d",
    "%d/%m/%Y",
    "%m/%d/%Y",
    "%d.%m.%y",
    "%d%b%Y",
    "%d-%b-%y",
    "%B %d, %Y",
    "%Y%m%d",
    "%Y/%m/%d",
]


@pytest.mark.slow
@given(st.sampled_from(FORMS), st.sampled_from(["", " %H:%M", "T%H:%M:%S"]))
def test_dates_in_any_form(form, clock):
    assert (
        read(DATED.assign(**{n: DATED[n].dt.strftime(form + clock) for n in "ab"}), **SPAN)
        == EXPECTED
    )


@pytest.mark.parametrize("suffix", ["xlsx", "parquet", "dta"])
def test_dates_as_files_store_them(suffix, tmp_path):
    path = tmp_path / f"a.{suffix}"
    {"xlsx": DATED.to_excel, "parquet": DATED.to_parquet, "dta": DATED.to_stata}[suffix](path)
    assert read(path, features=list(X), **SPAN) == EXPECTED


def test_dates_that_could_be_read_two_ways():
    frame = pd.DataFrame(
        {"a": ["01/02/2020", "02/03/2020"], "b": "05/06/2020", "event": 1, "x": [1, 2]}
    )
    with pytest.raises(ValueError, match="day or the month first.*day_first"):
        read(frame, id=None, **SPAN)
    assert read(frame, id=None, day_first=True, **SPAN)[3] == [125, 95]
    assert read(frame, id=None, day_first=False, **SPAN)[3] == [125, 93]
    for cell in ("2020-03-02", "2020", "31/02/2020"):
        with pytest.raises(ValueError, match="whole dates in one form"):
            read(frame.assign(a=["13/02/2020", cell]), id=None, **SPAN)


def test_a_fit_remembers_its_dates_and_its_negative_rows(cli, blank_plots):
    DATED.assign(b=DATED.b.where(DATED.index > 0, START[0] - pd.Timedelta(days=3))).to_csv(
        "a.csv", index=False
    )
    assert (
        "negative in row 2 (-3.0). Correct it, or set drop_negative"
        in cli("analyze a.csv --start a --end b", 2).err
    )
    out = cli("analyze a.csv --id id --start a --end b --drop_negative --output fit").out
    assert "Dropped 1 row with a negative time: row 2" in out
    same_fit(tse.load("fit"), tse.analyze(CLEAN[1:], id="id"))
    assert "rows 59" in cli("test --fitted fit --data.path a.csv").out


def test_time_spans_are_days(tmp_path):
    spans = pd.to_timedelta(CLEAN.time, "D")
    CLEAN.assign(time=spans).to_parquet(tmp_path / "a.parquet")
    with pytest.warns(tse.FitWarning, match="read as days"):
        assert read(tmp_path / "a.parquet") == EXPECTED
    with pytest.warns(tse.FitWarning, match="read as days"):
        fit = tse.fit_linear(X, CLEAN.event, spans)
    same_fit(fit, tse.fit_linear(X, CLEAN.event, CLEAN.time))


@given(st.sampled_from(["single", "aligned", "R"]), st.booleans(), st.sampled_from(["\n", "\r\n"]))
def test_columns_between_spaces(tmp_path_factory, style, has_gap, line_end):
    frame = CLEAN.assign(age=CLEAN.age.where((CLEAN.index != 3) | (not has_gap)))
    text = {
        "single": frame.to_csv(sep=" ", index=False),
        "aligned": frame.assign(size='"' + frame["size"] + '"').to_string(index=False),
        "R": frame.to_csv(sep=" ", quoting=2, index_label=False, na_rep="NA"),
    }[style]
    (path := tmp_path_factory.mktemp("form") / "a.txt").write_text(text, newline=line_end)
    assert read(path) == read(frame)


@pytest.mark.parametrize("package", ["dta", "sav"])
def test_value_labels_and_missing_codes(package, tmp_path):
    path, sizes = tmp_path / "a.data", {1: "large", 2: "small", 3: "very large"}
    frame = CLEAN.assign(
        size=CLEAN["size"].map({v: k for k, v in sizes.items()}), age=CLEAN.age.astype(object)
    )
    frame.loc[3, "age"] = "a" if package == "dta" else 999
    labels = {"size": sizes, "event": {0: "Alive", 1: "Dead"}}
    if package == "dta":
        pyreadstat.write_dta(
            frame, path, variable_value_labels=labels, missing_user_values={"age": ["a"]}
        )
    else:
        pyreadstat.write_sav(
            frame.astype({"age": float}),
            path,
            variable_value_labels=labels,
            missing_ranges={"age": [999]},
        )
    for marks in (None, "Dead", 1):
        assert read(path, event_values=marks) == read(CLEAN.drop(3))
    assert read(path, na_values="small") == read(CLEAN.drop(3).query("size != 'small'"))


def test_a_transport_file_its_limit_and_its_extra(tmp_path, monkeypatch):
    pyreadstat.write_xport(CLEAN, path := tmp_path / "adtte.xpt")
    assert read(path) == EXPECTED
    (tmp_path / "cut.xpt").write_bytes(path.read_bytes()[:-500])
    with pytest.raises(ValueError, match="cut short"):
        read(tmp_path / "cut.xpt")
    monkeypatch.setattr(_statistics, "MAX_CELLS", 100)
    with pytest.raises(ValueError, match="more than 100 cells"):
        read(path)
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(ValueError, match=r"SAS transport.*pip install .*\[stats\]"):
        read(path)


@pytest.mark.parametrize("pack", [bz2.compress, lzma.compress, "zip"])
def test_packed_files_and_their_limit(pack, tmp_path, monkeypatch):
    path, raw = tmp_path / "a", CLEAN.to_csv(index=False).encode()
    if pack == "zip":
        with zipfile.ZipFile(path, "w") as archive:
            for name in ("data/a.csv", "__MACOSX/data/._a.csv", "README.txt"):
                archive.writestr(name, raw if name == "data/a.csv" else "x")
    else:
        path.write_bytes(pack(raw))
    assert read(path) == EXPECTED
    monkeypatch.setattr(_files, "MAX_UNPACKED_BYTES", 500)
    with pytest.raises(ValueError, match="unpacks to more"):
        read(path)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"% a comment\n@RELATION demo\n@attribute time numeric\n", "ARFF.*CSV"),
        (gzip.compress(b"X\n\0\0\0\3\0\4"), "rds.*write.csv"),
        (lzma.compress(b"RDX3\nX\n"), "RData"),
        (b"\xd0\xcf\x11\xe0", "Save it as xlsx"),
        (b'[{"time": 1}]', "JSON"),
        (bytes(12) + b"\xc2\xea\x81\x60" + bytes(40), "cannot be read as a SAS file"),
        (b"<stata_dta><header>", "cannot be read as a Stata file"),
        (bytes(range(256)), "not text"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_format_is_named(content, message, tmp_path):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(ValueError, match=message) as refusal:
        read(tmp_path / "a")
    assert "encoding" not in str(refusal.value)


@pytest.mark.parametrize(
    ("marker", "given"),
    [
        ("[Not Available]", "'[Not Available]'"),
        ("[Unknown]", "'[[Unknown],[Pending]]'"),
        ("'--", '"\'--"'),
    ],
)
def test_a_registrys_marker_on_the_command_line(marker, given, cli, blank_plots):
    CLEAN.assign(time=[marker, *CLEAN.time[1:]]).to_csv("a.tsv", sep="\t", index=False)
    assert "na_values" in cli("analyze a.tsv", 2).err
    assert "59 used" in cli(f"fit --data.path a.tsv --data.na_values {given} --output a").out
    assert "59 used" in cli(f"analyze a.tsv --na_values {given} --output b").out


@pytest.mark.parametrize("form", ["{}-PLPN", "{}XKT", "01-01-{}"])
def test_an_id_that_starts_with_digits_is_left_out(form):
    with pytest.warns(tse.FitWarning, match="'id' has different text in every row"):
        assert (
            read(CLEAN.assign(id=[form.format(1000 + 37 * k) for k in range(60)]), id=None)
            == EXPECTED
        )


@pytest.mark.parametrize("held", [0, 2**25])
@pytest.mark.parametrize("keys", [["event"], ["size", "event"]])
def test_hive_partitions(keys, held, tmp_path, monkeypatch):
    monkeypatch.setattr(_parquet, "_HELD_CELLS", held)
    CLEAN.to_parquet(tmp_path, partition_cols=keys)
    assert read(tmp_path) == read(CLEAN.sort_values(keys, kind="stable"))


@pytest.mark.parametrize("held", [0, 2**25])
def test_parts_whose_types_and_spare_columns_differ(held, tmp_path, monkeypatch):
    monkeypatch.setattr(_parquet, "_HELD_CELLS", held)
    frame = CLEAN.assign(event=[decimal.Decimal(f"{flag}.0000") for flag in CLEAN.event])
    frame[:20].astype({"size": "category", "count": "int16"}).to_parquet(tmp_path / "0.parquet")
    frame[20:].assign(spare=1.5).iloc[:, ::-1].to_parquet(tmp_path / "1.parquet")
    assert read(tmp_path) == EXPECTED


def test_formulas_without_stored_values_are_named(tmp_path):
    book = openpyxl.Workbook()
    for row in (["time", "event", "x"], ["=C2*2", 1, 7], ["=C3*2", 1, 8]):
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    with pytest.raises(ValueError, match="formulas in 'time' have no stored values"):
        read(tmp_path / "a.xlsx", id=None)


def test_a_frames_outcome_is_taken_as_a_files_is():
    expected = tse.fit_linear(X[1:], CLEAN.event[1:], CLEAN.time[1:], lam=0)
    words, time = CLEAN.event.map({1: "Yes", 0: "no"}), CLEAN.time.where(CLEAN.index > 0)
    y = np.rec.fromarrays([CLEAN.event == 1, time])
    nullable = CLEAN.event.astype("boolean").where(CLEAN.index > 0)
    for outcome in (
        (words, time),
        (y,),
        (nullable, CLEAN.time),
        (CLEAN.event, time.astype("Int64")),
    ):
        same_fit(tse.fit_linear(X, *outcome, lam=0), expected)
    close(expected.predict_time(CLEAN.iloc[4]), expected.predict_time(X[4:5]))


def test_where_chooses_an_endpoint(cli, blank_plots):
    other = CLEAN.assign(time=1, endpoint="PFS, by review")
    pd.concat([other, CLEAN.assign(endpoint="OS, all")]).to_csv("a.csv", index=False)
    assert read("a.csv", where={"endpoint": "os, all"}) == EXPECTED
    assert "60 used" in cli("analyze a.csv --id id --output fit --where 'endpoint=OS, all'").out
    assert "holds 'PFS, by review', 'OS, all'" in cli("analyze a.csv --where endpoint=OS", 2).err
    assert "rows 60" in cli("test --fitted fit --data.path a.csv").out


CLINICAL, GENES = CLEAN[["id", "age", "time", "event"]], CLEAN[["id", "count", "size"]]


@given(
    st.integers(0, 99), st.booleans(), st.booleans(), st.sampled_from(["csv", "parquet", "frame"])
)
def test_a_second_table_in_any_order_and_either_way_up(
    tmp_path_factory, seed, in_columns, has_text, kind
):
    genes = GENES.iloc[:, : 2 + has_text].assign(tp53=np.sin(CLEAN.age))
    second = pd.concat([genes[2:], genes[:1].assign(id="099")]).sample(frac=1, random_state=seed)
    second = second.set_index("id").T.rename_axis("gene") if in_columns else second.set_index("id")
    if kind != "frame":
        path = tmp_path_factory.mktemp("join") / "b"
        getattr(second.astype(str), f"to_{kind}")(second := path)
    with pytest.warns(
        tse.FitWarning, match="58 subjects match, 2 are only in the first table, and 1 only"
    ):
        assert read(CLINICAL, join=second, missing="impute") == read(CLINICAL.merge(genes)[2:])


def test_prediction_takes_the_same_pair(cli, blank_plots, monkeypatch):
    CLINICAL.to_csv("a.csv", index=False)
    wide = GENES[1:].set_index("id")[["count", "count"]].T.assign(entrez=7157).iloc[:, ::-1]
    wide.iloc[1] = np.sin(wide.iloc[1]).round(0)
    wide.to_csv("b.tsv", sep="\t", index_label="Hugo_Symbol")
    cli("analyze a.csv --id id --join b.tsv --features age --missing impute --output fit")
    fit = tse.load("fit")
    assert fit.terms == ["age", "count", "count (2)"] and "0 only in the second" in str(fit.notes)
    assert "give the second with join" in cli("predict --fitted fit --data.path a.csv", 2).err
    cli("predict --fitted fit --data.path a.csv --data.join b.tsv --output out.csv")
    found = pd.read_csv("out.csv")["log_time_0.5"]
    assert found.isna().tolist() == [True] + [False] * 59
    close(found, fit.predict_log_time((CLINICAL, "b.tsv")), with_nan=True)
    with pytest.raises(ValueError, match="No id matches"):
        read(CLINICAL, join=GENES.assign(id=GENES.id + "-01"))
    with pytest.raises(ValueError, match="more than one row for '000'"):
        read(CLINICAL, join=pd.concat([GENES, GENES[:1]]))
    monkeypatch.setattr(_table, "MAX_COLUMNS", 70)
    with pytest.raises(ValueError, match="rows as columns, has more than 70"):
        read(CLINICAL, join=pd.concat([wide] * 40).rename_axis("gene"))


@pytest.mark.parametrize("name", ["id", "sample", ""])
def test_a_second_file_with_numeric_ids_row_numbers_and_its_own_decimal_mark(name, tmp_path):
    frame = CLEAN.assign(id=CLEAN.index + 1, count=CLEAN["count"] / 1e3)
    frame[list(CLINICAL)].to_csv(tmp_path / "a.csv", sep=";", decimal=",", index=False)
    second = frame[list(GENES)][::-1].reset_index(drop=True).rename(columns={"id": name})
    second.to_csv(tmp_path / "b.csv", index=bool(name), float_format="%.3f")
    expected = read(frame[[*CLINICAL, "count", "size"]].query("size == 'small'"), exclude="size")
    for options in ({}, {"decimal": ","}):
        assert (
            read(tmp_path / "a.csv", join=tmp_path / "b.csv", where={"size": "small"}, **options)
            == expected
        )


def test_a_transposed_frame_needs_no_names_on_its_axes():
    genes = GENES.set_index("id")[["count"]].rename_axis(None)
    assert read(CLINICAL, join=genes) == read(CLINICAL, join=genes.T) == read(CLEAN, exclude="size")


@pytest.mark.parametrize(
    ("form", "cell", "message"),
    [
        ("%Y%m%d", "20090199", "whole dates"),
        ("%Y-%m-%d", "9999-12-31", "whole dates"),
        ("%Y-%m-%d", "0217-06-19", "whole dates"),
        ("%Y%m", "200901", "neither whole dates"),
        ("%Y.%m", "2009.01", "neither whole dates"),
        ("%y-%m-%d", "09-01-01", "two digits is taken to stand last"),
    ],
)
def test_what_is_not_a_whole_date_is_never_subtracted(form, cell, message):
    frame = DATED.assign(**{name: [cell, *DATED[name][1:].dt.strftime(form)] for name in "ab"})
    with pytest.raises(ValueError, match=message):
        read(frame, drop_negative=True, **SPAN)


def test_short_years_of_the_last_century():
    early = {
        name: (DATED[name] - pd.Timedelta(days=15_200)).dt.strftime("%d/%m/%y") for name in "ab"
    }
    assert read(DATED.assign(**early), **SPAN) == EXPECTED


def test_a_value_label_that_says_no_event(tmp_path):
    for labels in ({0: "Relapse", 1: "No relapse"}, {1: "Censored"}):
        pyreadstat.write_sav(CLEAN, tmp_path / "a.sav", variable_value_labels={"event": labels})
        with pytest.warns(tse.FitWarning, match=f"'{labels[1]}' was read as the event"):
            read(tmp_path / "a.sav")


def test_keys_that_were_no_column_empty_parts_and_types_that_clash(tmp_path):
    parts = [CLEAN[:20].astype({"event": bool}), CLEAN[20:], CLEAN[:0][["id"]]]
    for k, part in enumerate(parts):
        (tmp_path / f"batch={k}").mkdir()
        part.to_parquet(tmp_path / f"batch={k}/a.parquet")
    assert read(tmp_path) == EXPECTED and read(tmp_path, features="batch")[1][-1] == [1]
    parts[1].assign(time=pd.to_timedelta(parts[1].time, "D")).to_parquet(
        tmp_path / "batch=1/a.parquet"
    )
    with pytest.raises(ValueError, match="in some files duration"):
        read(tmp_path)
