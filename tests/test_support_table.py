"""The table of combinations: every pair in it is refused, and the manual shows it."""

import re
from itertools import product

import numpy as np
import pandas as pd
import pytest

import torchsurv_expectile as tse
from tests.support import ROOT, clinic, train
from torchsurv_expectile import _support as s

ROWS = clinic(60).drop(columns="größe").assign(arm=np.arange(60) % 2, start=0.5, ones=2)
DAY = pd.Timestamp("2020-01-01")


def halves(rows):
    first = rows.assign(start=0, time=rows.time / 2, event=0, age=rows.age - 1)
    return pd.concat([first, rows.assign(start=rows.time / 2)])


def widened(rows):
    return rows.assign(**{f"z{j}": np.sin(j * rows.age) for j in range(1, 70)})


def stacked(rows):
    return pd.concat([rows.assign(m=1), rows.assign(m=2)])


def with_upper(rows):
    return rows.assign(last=(rows.time + 1).where(rows.event == 1))


def dated(rows):
    return rows.assign(first=DAY, end=DAY + pd.to_timedelta(rows.time, "D"))


# For each trait: the model's options, the data's, and a change to the table.
RECIPES = {
    s.IPCW: ({"censoring": "ipcw"}, {}),
    s.AIPCW: ({"censoring": "aipcw"}, {}),
    "target='time'": ({"censoring": "aipcw", "target": "time"}, {}),
    s.IMPUTE: ({"censoring": "impute"}, {}),
    s.MODEL: ({"censoring": "model"}, {}),
    "entry": ({}, {"entry": "start"}),
    s.COMPETING: (
        {},
        {"competing": "competitor"},
        lambda rows: rows.assign(competitor=1 - rows.event),
    ),
    s.INTERVAL_CENSORING: ({}, {"resolution": 1}),
    "upper": ({}, {"upper": "last"}, with_upper),
    "resolution": ({}, {"resolution": 1}),
    "cutoff": ({}, {"start": "first", "end": "end", "cutoff": "2040-01-01"}, dated),
    s.START_STOP: ({}, {"entry": "start"}, halves),
    "spread": ({"spread": ["age"]}, {}),
    "ridge": ({"ridge": 1.0}, {}),
    "treatment": ({"treatment": "arm"}, {}),
    "cuts": ({"cuts": 2}, {}),
    "imputation": ({}, {"imputation": "m"}, stacked),
    "case_weights": ({}, {"case_weights": "ones"}),
    s.COUNTS: ({}, {"case_weights": "ones"}),
    "strata": ({}, {"strata": "arm"}),
    "weights": ({}, {"weights": "ones"}),
    "curve": ({"curve": "fleming-harrington"}, {}),
    "horizon": ({"horizon": 900}, {}),
    "max_weight": ({"max_weight": 3.0}, {}),
    s.SANDWICH: ({"stderr": "sandwich"}, {}),
    s.JACKKNIFE: ({"stderr": "jackknife", "n_resamples": 3}, {}),
    s.PROXIMAL: ({"solver": "proximal", "censoring": "ipcw"}, {}),
    "share_selection": ({"share_selection": True, "tau": [0.2, 0.8]}, {}),
    "stability": ({"stability": True, "n_resamples": 3}, {}),
    "cross_validate": ({"cross_validate": True}, {}),
    s.OTHER_LAM: ({"lam": 1.0}, {}),
    "lam=0": ({"lam": 0}, {}),
    s.WIDE: ({}, {"features": None, "exclude": ["start", "ones"]}, widened),
    s.NETWORK: ({"cuts": 0}, {}),
    s.TABULAR: ({"folds": 2}, {}),
    "formula": ({}, {"formula": "age + arm", "features": None}),
    s.VALIDATION: ({}, {"val_fraction": 0.2}),
}
PAIRS = [pair for conflict in s.CONFLICTS for pair in product(conflict.these, conflict.those)]


def fit_with(*traits):
    model, data, rows = {"censoring": "model"}, {"id": "id", "features": ["age", "arm"]}, ROWS
    for own, of_data, *changes in map(RECIPES.get, traits):
        model, data = model | own, data | of_data
        rows = changes[0](rows) if changes else rows
    if "cutoff" in data and "upper" in data:
        rows = rows.assign(last=rows.end)
    kind = tse.NeuralAFT if "cuts" in model else tse.LinearAFT
    if "folds" in model:
        kind, model = tse.TabularEnsemble, {"folds": 2}
    return train(kind(**model), tse.SurvivalDataModule(rows, **data), max_epochs=1)


@pytest.mark.parametrize(("this", "that"), PAIRS)
def test_each_pair_is_refused_by_both_names(this, that):
    with pytest.raises(ValueError, match=re.escape(this)) as refusal:
        fit_with(*[s.IPCW] * (this == "weights"), this, that)
    assert that in str(refusal.value)


@pytest.mark.slow
@pytest.mark.parametrize("trait", RECIPES)
def test_each_trait_alone_is_supported(trait):
    needs_weights = (trait, s.MODEL) in PAIRS  # a later recipe has the last word
    assert fit_with(*[s.IPCW] * needs_weights, trait).predict_time(widened(ROWS)).isfinite().all()


def test_the_manual_has_the_table():
    def cell(traits):
        return "; ".join(trait if " " in trait else f"`{trait}`" for trait in traits)

    table = "".join(f"| {cell(c.these)} | {cell(c.those)} |\n" for c in s.CONFLICTS)
    page = (ROOT / "docs/reference/combinations.md").read_text("utf-8")
    assert f"| --- | --- |\n{table}\n" in page, table
