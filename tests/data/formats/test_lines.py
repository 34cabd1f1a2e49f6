"""Every line of a text file is used, dropped with a reason, or part of a cell that spans lines."""

import csv
import io

import pytest
from hypothesis import given
from hypothesis import strategies as st

import torchsurv_expectile as tse
from tests.support import clinic, same_fit
from torchsurv_expectile._errors import cautions
from torchsurv_expectile.data.formats._delimited import read_delimited
from torchsurv_expectile.options._tables import Format

DELIMITERS = st.sampled_from(",;\t")
PLACES = st.integers(0, 3)


def rows_with(remarks, place):
    rows = [["time", "event", "age"], *([str(k + 1), "1", "60"] for k in range(len(remarks)))]
    for row, remark in zip(rows, ["remark", *remarks], strict=True):
        row.insert(place, remark)
    return rows


def read(text):
    return read_delimited(text.encode(), "a.csv", Format(), ["time", "event"])


STRAY = st.sampled_from(["ok", "", '"', '"5 tall', '5" tall', 'said "no', '"a b"', 'end"', "x"])


@given(st.lists(STRAY, min_size=2, max_size=12), DELIMITERS, PLACES)
def test_stray_quotes_never_lose_a_row_silently(remarks, delimiter, place):
    text = "".join(delimiter.join(row) + "\n" for row in rows_with(remarks, place))
    try:
        table = read(text)
    except ValueError as error:
        assert "quotation mark" in str(error)
    else:
        assert table.length == len(remarks) or cautions(table.notes)


PROSE = st.lists(st.sampled_from(["seen", " ", ", ", ";", "\n", '"', "3", "\n\n"]), max_size=8)


@given(st.lists(PROSE.map("".join), min_size=3, max_size=8), DELIMITERS, PLACES)
def test_true_cells_of_several_lines_are_read(remarks, delimiter, place):
    out = io.StringIO()
    csv.writer(out, delimiter=delimiter).writerows(rows_with(remarks, place))
    assert read(out.getvalue()).column("remark").to_pylist() == remarks


@pytest.mark.parametrize("place", range(4))
def test_two_stray_quotes_are_refused_with_their_lines(place):
    remarks = ["ok"] * 30
    remarks[4], remarks[24] = '"5 tall', 'end"'
    with pytest.raises(ValueError, match="lines 6 to 26"):
        read("\n".join(map(",".join, rows_with(remarks, place))))


def test_a_cell_of_which_only_some_lines_look_like_rows_gets_a_caution():
    table = read('time,event,remark\n1,1,"pasted:\n2,1,a\nand more"\n3,0,b\n4,1,c\n')
    assert table.length == 3 and "lines 2 to 4" in cautions(table.notes)[0]


def test_rows_above_the_header_or_inside_it_get_a_caution(tmp_path):
    assert "lines 1, 2 look" in read("1,1,a\n2,0,b\ntime,event,remark\n3,1,c\n4,1,d\n").notes[0]
    assert "lines 2, 3 look" in read('time,event,"remark\n1,1,a\n2,0,b"\n3,1,c\n4,1,d\n').notes[0]
    assert read("A title,,\n#1,1,1\n\ntime,event,remark\n3,1,c\n").notes == []
    rows = clinic().astype(object)
    rows.loc[1.5] = rows.columns
    rows.sort_index().to_excel(tmp_path / "a.xlsx", index=False, header=False)
    assert "rows 1, 2 look" in tse.analyze(tmp_path / "a.xlsx", id="id").notes[0]


@pytest.mark.parametrize("name", ["a.csv", "a.dat", "a.xlsx"])
@pytest.mark.parametrize("header", [False, True])
def test_column_names_stand_for_a_header(name, header, tmp_path):
    rows, path = clinic(), tmp_path / name
    if name.endswith("xlsx"):
        rows.to_excel(path, index=False, header=header)
    else:
        rows.to_csv(path, index=False, header=header, sep=" " if name.endswith("dat") else ",")
    same_fit(tse.analyze(path, id="id", column_names=list(rows)), tse.analyze(rows, id="id"))
    with pytest.raises(ValueError, match="5 names, but the rows .* 6 cells|5 names"):
        tse.analyze(path, column_names=list(rows)[1:])
    if not header:
        with pytest.raises(ValueError, match="with column_names"):
            tse.analyze(path)


@pytest.mark.parametrize("rest", ["\n" * 3, "1,1\n2,0\n"])
def test_a_header_row_that_is_empty_is_refused(rest):
    with pytest.raises(ValueError, match="no header in row 2"):
        read_delimited(f"time,event\n\n{rest}".encode(), "a.csv", Format(header_row=2), ["time"])
