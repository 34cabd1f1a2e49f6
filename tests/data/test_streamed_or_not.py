"""One Parquet table, streamed and in memory, is accepted or refused alike and gives one fit."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsurv_expectile as tse
from tests.support import close, uneven
from torchsurv_expectile._errors import cautions
from torchsurv_expectile.data import _scan
from torchsurv_expectile.data.formats import _parquet
from torchsurv_expectile.design import _sample

N = 1_200
X, EVENT, TIME = uneven(N)
CLEAN = pd.DataFrame({"id": np.arange(N), "a": X[:, 0], "b": X[:, 2], "time": TIME})
CLEAN = CLEAN.assign(site=np.where(X[:, 1], "north", "south"), event=np.where(EVENT, "yes", "no"))
CLEAN["remark"] = [f"note {k}x" for k in range(N)]
# The probe reads none of these rows.
UNSEEN = list(range(710, 790))


def cells(name, value, count=1):
    def change(rows):
        rows.loc[UNSEEN[:count], name] = value

    return change


def censored_lack_time(rows):
    rows["event"] = "yes"
    rows.loc[UNSEEN, ["event", "time"]] = ["no", np.nan]


def some_censored_lack_time(rows):
    rows.loc[rows.index.isin(UNSEEN) & (rows.event == "no"), "time"] = np.nan


EDITS = {
    "a gap": cells("a", np.nan, 3),
    "a row group of gaps": cells("b", np.nan, 80),
    "infinity": cells("a", np.inf),
    "a number among labels": cells("site", "7"),
    "a late level": cells("site", "west", 30),
    "a level in other letters": cells("site", "North", 9),
    "a missing level": cells("site", "NA", 9),
    "a third status": cells("event", "lost", 4),
    "another yes": cells("event", "y", 80),
    "a negative time": cells("time", -1.0),
    "a time of 0": cells("time", 0.0, 9),
    "a repeated id": cells("id", 3),
    "a repeated remark": cells("remark", "note 3x"),
    "many repeated remarks": cells("remark", "none", 80),
    "censored rows lack a time": censored_lack_time,
    "some censored rows lack a time": some_censored_lack_time,
}
OPTIONS = [
    {},
    {"event_values": "yes"},
    {"min_time": 0.01},
    {"horizon": 3.0},
    {"categorical": "site"},
]


@pytest.fixture(autouse=True, scope="module")
def small_limits():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_scan, "LEAST_ROWS", 1_000)
        patch.setattr(_scan, "_PROBE_ROWS", 30)
        patch.setattr(_parquet, "_HELD_CELLS", 0)
        patch.setattr(_sample, "_MOST_MODEL_ROWS", 500)
        yield


def outcome_of(path, **options):
    try:
        return tse.analyze(path, id="id", **options)
    except ValueError as error:
        return str(error)


def assert_alike(path, **options):
    streamed, held = (outcome_of(path, stream=stream, **options) for stream in (True, False))
    assert isinstance(streamed, str) == isinstance(held, str), (streamed, held)
    if not isinstance(held, str):
        assert streamed.terms == held.terms
        assert str(streamed).splitlines()[:2] == str(held).splitlines()[:2]
        close(streamed.coef, held.coef, 1e-6)
        assert bool(cautions(streamed.notes)) == bool(cautions(held.notes))
    return streamed


def test_these_limits_make_the_clean_table_stream(tmp_path):
    CLEAN.to_parquet(tmp_path / "a.parquet", row_group_size=80)
    assert "binned times" in str(assert_alike(tmp_path / "a.parquet"))


@pytest.mark.slow
@pytest.mark.parametrize("name", EDITS)
def test_one_oddity_that_the_probe_does_not_see(name, tmp_path):
    rows = CLEAN.copy()
    EDITS[name](rows)
    rows.to_parquet(tmp_path / "a.parquet", row_group_size=71)
    assert_alike(tmp_path / "a.parquet", event_values="yes" if "yes" in name else None)


@pytest.mark.slow
@settings(max_examples=20)
@given(st.lists(st.sampled_from([*EDITS]), max_size=2), st.sampled_from(OPTIONS), st.booleans())
def test_any_oddities(tmp_path_factory, names, options, is_sorted):
    rows, path = CLEAN.copy(), tmp_path_factory.mktemp("a") / "a.parquet"
    for name in names:
        EDITS[name](rows)
    rows = rows.sort_values(["event", "time"], ignore_index=True) if is_sorted else rows
    rows.to_parquet(path, row_group_size=150)
    assert_alike(path, **options)


@pytest.mark.parametrize("kind", [{"a": str}, {"site": "category"}, {"a": "float32"}])
def test_a_file_of_the_folder_may_have_other_types(kind, tmp_path):
    parts = CLEAN[:710], CLEAN[710:790].astype(kind), CLEAN[790:]
    for k, part in enumerate(parts):
        part.to_parquet(tmp_path / f"{k}.parquet", index=False)
    assert_alike(tmp_path)
