"""Start-stop rows: a subject's follow-up in parts."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsurv_expectile as tse
from benchmarks.outcomes import changing_cohort
from tests.support import MODEL, clinic, close, same_fit, train, trial
from torchsurv_expectile._errors import cautions

WHOLE = clinic(150)
ROWS = changing_cohort(np.random.default_rng(0), 300)
PARTS = {"id": "id", "entry": "start"}
FIT = tse.analyze(ROWS, **PARTS)


def cut_up(rows, seed):
    """Each row in one to three parts, in any order."""
    draws = np.random.default_rng(seed)
    parts = rows.loc[rows.index.repeat(draws.integers(1, 4, len(rows)))]
    place, count = parts.groupby(level=0).cumcount(), parts.groupby(level=0).time.transform("size")
    first = parts.get("start", 0)
    start, stop = (first + (parts.time - first) * k / count for k in (place, place + 1))
    is_last = place + 1 == count
    parts = parts.assign(
        start=start, time=stop.mask(is_last, parts.time), event=parts.event * is_last
    )
    return parts.sample(frac=1, random_state=seed).reset_index(drop=True)


@settings(max_examples=3)
@given(st.integers(0, 99))
def test_cutting_a_follow_up_into_like_rows_changes_nothing(seed):
    options = {
        "formula": "bs(age, df=4) + größe",
        "tau": [0.2, 0.8],
        "lam": 0.5,
        "treatment": "größe",
    }
    parts = cut_up(WHOLE, seed)
    fit, expected = tse.analyze(parts, **PARTS, **options), tse.analyze(WHOLE, id="id", **options)
    same_fit(fit, expected, 1e-6)
    close(fit.stderr, expected.stderr, 1e-6)
    assert cautions(fit.notes) == cautions(expected.notes) and "150 used, 0 dropped" in str(fit)
    adjusted = (
        fit.adjusted_survival(parts, "größe", 400),
        expected.adjusted_survival(WHOLE, "größe", 400),
    )
    close(*(table[["survival", "stderr"]] for table in adjusted), 1e-6)
    finer = tse.analyze(cut_up(ROWS, seed), **PARTS)
    same_fit(finer, FIT, 1e-6)
    close(finer.stderr, FIT.stderr, 1e-6)


def test_every_route_gives_one_fit_that_counts_subjects_and_rows_apart():
    parts = cut_up(ROWS, 0)
    x, outcome = parts[["operated", "z"]], (parts.event, parts.time)
    design = {"id": parts.id, "entry": parts.start}
    data = tse.SurvivalDataModule.from_tensors(x.to_numpy(float), *outcome, **design)
    for fit in (
        tse.fit_linear(x.to_numpy(float), *outcome, **design, **MODEL),
        tse.fit_linear(parts.drop(columns=["event", "time"]), *outcome, **PARTS, **MODEL),
        train(tse.LinearAFT(**MODEL), data),
    ):
        same_fit(fit, FIT, 1e-6)
        close(fit.stderr, FIT.stderr, 1e-6)
        assert f"{len(ROWS)} used, 0 dropped; they are start-stop rows of 300 subjects" in str(fit)
    assert not cautions(FIT.notes) and "keep their covariates from time 0" in " ".join(
        str(FIT).split()
    )


def test_a_split_keeps_a_subject_together_and_leaves_out_what_is_not_valid():
    fit = tse.analyze(ROWS, **PARTS, val_fraction=0.3, treatment="operated")
    scores = fit._result.record.validation
    assert fit._result.record.subjects == 210 and scores.keys() == {"rows", "events", "concordance"}
    said = " ".join(fit.notes)
    assert "Brier score" in said and "adjusted curves are left out" in said
    with pytest.raises(ValueError, match="one row for each subject"):
        FIT.adjusted_survival(ROWS, "operated", 2)
    with pytest.raises(ValueError, match="cross_validate cannot"):
        tse.analyze(ROWS, **PARTS, cross_validate=True)


def test_a_prediction_follows_a_path():
    path = pd.DataFrame(
        {"id": ["b", "a", "b"], "start": [2.0, 0, 0], "operated": [1, 0, 0], "z": 0.5}
    )
    after, never, _ = FIT.predict_survival(path, [1, 2, 5])
    expected = [never[0], never[1], never[1] * after[2] / after[1]]
    close(FIT.predict_survival_along(path, [1, 2, 5]), [expected, never.tolist()])
    x = path[["operated", "z"]].to_numpy()[[2, 0]]
    close(FIT.predict_survival_along(x, [1, 2, 5], entry=[0, 2])[0], expected)
    with pytest.raises(ValueError, match="same entry"):
        FIT.predict_survival_along(path.drop(columns="id"), 1)


def test_each_subjects_rows_are_checked():
    second = ROWS.index[ROWS.start > 0][0]

    def changed(row, column, change):
        return ROWS.assign(**{column: ROWS[column].mask(ROWS.index == row, change(ROWS[column]))})

    with pytest.raises(ValueError, match=f"must not overlap.*{second - 1}.*{second}"):
        tse.analyze(changed(second, "start", lambda start: start / 2), **PARTS)
    assert "gap before" in " ".join(
        tse.analyze(changed(second - 1, "time", lambda t: t / 2), **PARTS).notes
    )
    goes_on = tse.analyze(changed(second - 1, "event", lambda event: True), **PARTS)
    assert "goes on after an event" in cautions(goes_on.notes)[0]
    assert any("'start' is where" in note for note in cautions(tse.analyze(ROWS, id="id").notes))


def test_rows_that_run_side_by_side_are_still_a_cluster():
    eyes = WHOLE.assign(id=WHOLE.index // 2, start=1.0)
    same_fit(tse.analyze(eyes, **PARTS), tse.analyze(eyes, cluster="id", entry="start"))


@pytest.mark.parametrize(("column", "decimals"), [("start", 7), ("start", 4), ("time", 5)])
def test_rows_meet_if_one_column_was_rounded(column, decimals):
    whole = trial(150).assign(id=range(150))
    cut = whole.time * np.where(whole.id % 2, 0.5, 0.03)
    halves = (
        whole.assign(start=0.0, time=cut, event=False),
        whole.assign(start=cut, age=whole.age + 1),
    )
    rows, options = pd.concat(halves), {"id": "id", "entry": "start"}
    fit = tse.analyze(rows.round({column: decimals}), **options)
    assert "gap_in_follow_up" not in [note.code for note in fit.notes]
    close(fit.coef, tse.analyze(rows, **options).coef, 10.0 ** (2 - decimals))
    early = rows.start.where(rows.id > 5, 0.99 * rows.start)
    with pytest.raises(ValueError, match="must not overlap"):
        tse.analyze(rows.assign(start=early).round({column: decimals}), **options)
