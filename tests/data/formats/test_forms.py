"""One table, saved in any form, reads back the same."""

import csv
import gzip
import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsurv_expectile as tse
from tests.support import clinic, read
from torchsurv_expectile.data.formats import _excel, _files

CLEAN = clinic(30).assign(dose=np.arange(30) % 7 * 1234.5 - 2000)
CLEAN.loc[3, "age"] = np.nan


EXPECTED = read(CLEAN)


def spelt(value, decimal, thousands, missing):
    if isinstance(value, str):
        return value
    if pd.isna(value):
        return missing
    text = f"{value:,}" if thousands else f"{value}"
    other = {".": ",", ",": "."}[decimal]
    return text.translate(
        {ord("."): decimal, ord(","): other if thousands == "mark" else thousands}
    )


@pytest.mark.slow
@settings(max_examples=150)
@given(
    delimiter=st.sampled_from(",;\t|"),
    decimal=st.sampled_from(".,"),
    thousands=st.sampled_from(["", "mark", " ", "\u00a0", "'"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    missing=st.sampled_from(["", "NA", "N/A", "NaN", ".", "#N/A"]),
    title=st.sampled_from(
        [[], [["Trial export; 2020, final"], []], [["sep=;"]], [["time", "", ""]]]
    ),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    habits=st.sets(
        st.sampled_from(["gzip", "spaces", "capitals", "empty rows", "trailing", "no last end"])
    ),
)
def test_delimited_text(
    tmp_path_factory,
    delimiter,
    decimal,
    thousands,
    encoding,
    line_end,
    missing,
    title,
    quoting,
    habits,
):
    rows = [
        list(CLEAN),
        *([spelt(v, decimal, thousands, missing) for v in row] for row in CLEAN.to_numpy()),
    ]
    if "capitals" in habits:
        rows[0], rows[5][3] = [name.title() for name in rows[0]], rows[5][3].title()
    if "spaces" in habits:
        rows = [[f" {cell}  " for cell in row] for row in rows]
    if "trailing" in habits:
        rows = [[*row, ""] for row in rows]
    if "empty rows" in habits:
        rows = [rows[0], [], *rows[1:9], [""] * len(rows[0]), ["  "], *rows[9:], [], []]
    out = io.StringIO()
    csv.writer(out, delimiter=delimiter, lineterminator=line_end, quoting=quoting).writerows(
        title + rows
    )
    raw = out.getvalue().removesuffix(line_end * ("no last end" in habits)).encode(encoding)
    path = tmp_path_factory.mktemp("form") / "cohort.txt"
    path.write_bytes(gzip.compress(raw) if "gzip" in habits else raw)
    assert read(path) == EXPECTED


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("as_text", [False, True])
def test_parquet_files_and_folders(tmp_path, stream, as_text):
    frame = CLEAN.astype(str) if as_text else CLEAN.astype({"größe": "category"})
    frame.to_parquet(tmp_path / "one.parquet", row_group_size=7)
    (tmp_path / "many").mkdir()
    (tmp_path / "many/_SUCCESS").touch()
    for k, rows in enumerate(np.s_[:4, 4:4, 4:]):
        frame[rows].to_parquet(tmp_path / f"many/{k}.parquet", index=False)
    assert read(tmp_path / "one.parquet", stream=stream) == EXPECTED
    assert read(tmp_path / "many", stream=stream) == EXPECTED


def test_a_workbook_with_a_cover_sheet_and_a_title(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame({"Read me": ["Exported on Monday"]}).to_excel(book, sheet_name="cover")
        CLEAN.to_excel(book, sheet_name="data", index=False, startrow=2, startcol=1, na_rep="NA")
        book.sheets["data"]["A1"] = "Trial export"
    assert read(tmp_path / "a.xlsx") == EXPECTED


def test_two_sheets_that_could_be_the_cohort(tmp_path):
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        CLEAN[:9].to_excel(book, sheet_name="pilot", index=False)
        CLEAN.to_excel(book, sheet_name="main", index=False)
    with pytest.raises(ValueError, match="'pilot', 'main'.*sheet"):
        read(tmp_path / "a.xlsx")
    assert read(tmp_path / "a.xlsx", sheet="main") == EXPECTED


def test_row_names_as_r_and_pandas_write_them(tmp_path):
    CLEAN.to_csv(tmp_path / "pandas.csv")
    CLEAN.to_csv(tmp_path / "r.tsv", sep="\t", index_label=False)
    for name in ("pandas.csv", "r.tsv"):
        with pytest.warns(tse.FitWarning, match="Column 1 has no name"):
            assert read(tmp_path / name) == EXPECTED


def test_an_ambiguous_mark_is_refused_until_decimal_says(tmp_path):
    path = tmp_path / "a.csv"
    path.write_text("time;event;dose\n5;1;1.250\n7;1;2.500\n")
    with pytest.raises(ValueError, match="'dose' has '1.250' in row 2.*decimal"):
        read(path, id=None)
    assert read(path, id=None, decimal=",")[1] == [[1250], [2500]]
    assert read(path, id=None, decimal=".")[1] == [[1.25], [2.5]]


def test_options_override_the_guesses(tmp_path):
    path = tmp_path / "a.csv"
    path.write_bytes(
        "time~event~x\ntime~event~é\n5~1~-99\n6~1~NA\n7~1~b\n8~1~b\n".encode("mac-roman")
    )
    options = {"delimiter": "~", "encoding": "mac-roman", "header_row": 2, "keep_default_na": False}
    assert read(path, id=None, na_values=[-99], **options)[:2] == (["é=na"], [[1], [0], [0]])


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"time,event,x\n", "no rows"),
        (b"Title\n\ntime,event,x\n1,1,2\n\n2,1\n", "Row 6 .* 2 cells"),
        (b"time,event,x\n1,1,2,5\n2,1,3,5\n", "Row 2 .* 4 cells"),
        (b'time,event,x\n1,1,a\n2,1,"b\n3,1,a\n', "quotation mark in row 3"),
        (b"time;event;x\n1;1;1.5\n2;1;2,5\n3;1;3.5\n", "row 3.*decimal mark"),
        (gzip.compress(b"time,event,x\n" * 99)[:-9], "incomplete gzip"),
        (b"PK\x03\x04 cut", "incomplete xlsx"),
        (b"PAR1\x15\x00 cut", "Parquet"),
        (b"\xd0\xcf\x11\xe0", "old or password"),
        (bytes(range(256)), "not text"),
        ("time,event,x\n1,1,é\n2,1,é\n".encode() + b"3,1,\xe9\n", "stray byte in line 4"),
        (b"time,event," + b",".join(b"x%d" % j for j in range(110_000)), "110,000 columns"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_damaged_files_are_refused_with_the_cause(tmp_path, content, message):
    (tmp_path / "a.csv").write_bytes(content)
    with pytest.raises(ValueError, match=message):
        read(tmp_path / "a.csv", id=None)


def test_limits_on_unpacked_size(tmp_path, monkeypatch):
    CLEAN.to_csv(tmp_path / "a.csv.gz")
    CLEAN.to_excel(tmp_path / "a.xlsx")
    with monkeypatch.context() as patch:
        patch.setattr(_files, "MAX_UNPACKED_BYTES", 500)
        for name in ("a.csv.gz", "a.xlsx"):
            with pytest.raises(ValueError, match="unpacks to more"):
                read(tmp_path / name)
    monkeypatch.setattr(_excel, "MAX_CELLS", 100)
    with pytest.raises(ValueError, match="100 cells"):
        read(tmp_path / "a.xlsx")


def test_a_zip_of_several_tables_is_refused(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("a.csv", CLEAN.to_csv())
        archive.writestr("b.csv", CLEAN.to_csv())
    with pytest.raises(ValueError, match="Unpack"):
        read(tmp_path / "a.zip")


def test_a_workbook_shows_leading_zeros_by_its_number_format(tmp_path):
    book = openpyxl.Workbook()
    for row in (["time", "event", "site"], [1, 1, 7], [2, 1, 8]):
        book.active.append(row)
        book.active.cell(book.active.max_row, 3).number_format = "000"
    book.save(tmp_path / "a.xlsx")
    assert read(tmp_path / "a.xlsx", id=None, categorical="site")[0] == ["site=008"]


def test_a_number_cell_beside_text_with_decimal_commas_is_not_taken_for_thousands():
    frame = pd.DataFrame({"time": [1, 2], "event": [1, 1], "dose": [1.234, "2,5"]})
    with pytest.raises(ValueError, match="decimal mark"):
        read(frame, id=None)


def test_a_mistyped_label_is_pointed_out_and_full_width_letters_are_joined():
    frame = CLEAN.copy()
    frame.loc[:1, "größe"] = ["klein.", "ｋｌｅｉｎ"]
    with pytest.warns(tse.FitWarning, match="only one row has 'klein.'\\. Check"):
        assert read(frame)[0][2:5] == ["grösse=klein", "grösse=klein.", "grösse=mittel"]


def test_a_factor_is_a_category_in_its_own_order(tmp_path):
    frame = CLEAN[["time", "event"]].assign(dose=pd.Categorical(["5", "10"] * 15, ["10", "5"]))
    frame.to_parquet(tmp_path / "a.parquet")
    assert read(frame, id=None)[0] == read(tmp_path / "a.parquet", id=None)[0] == ["dose=5"]
    assert read(frame.assign(dose=pd.cut(range(30), [-1, 9, 99])), id=None)[0] == ["dose=(9, 99]"]


def test_a_missing_code_is_found_however_it_is_stored(tmp_path):
    frame = pd.DataFrame(
        {"time": [1, 2, 3], "event": [1, -99.0, 1], "x": np.float32([1, 2, 999.9])}
    )
    frame.to_csv(tmp_path / "a.csv", index=False)
    options = {"na_values": np.array([-99, 999.9, np.nan]), "event_values": np.int64(1)}
    for table in (frame, tmp_path / "a.csv"):
        assert read(table, id=None, features=frame.columns[2:], **options)[3] == [1]


def test_full_width_digits():
    assert read(CLEAN.assign(count=["１２．５", *map(str, CLEAN["count"][1:])]))[1][0][1] == 12.5
