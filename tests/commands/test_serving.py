"""What predict gives to someone who serves a fit: further risks, shares and ids."""

import re

import numpy as np
import pandas as pd
import pytest

import torchsurv_expectile as tse
from tests.support import clinic, close
from torchsurv_expectile.commands._fit_help import COMMON
from torchsurv_expectile.data.columns import _encode

ROWS = clinic(2_500).assign(id=np.arange(2_500) * 7, tenure=np.arange(2_500) % 400 * 1.0)
NEW = ROWS.drop(columns=["time", "event"])


@pytest.fixture
def fit(cli, monkeypatch):
    monkeypatch.setattr(_encode, "CHUNK_VALUES", 1)  # so that there are several blocks
    fit = tse.analyze(ROWS[:300], id="id", formula="age * größe + log(count)")
    fit.save("fit")
    return fit


def predicted(cli, rows, options):
    rows.to_parquet("new.parquet")
    run = cli(
        f"predict --fitted fit --data.path new.parquet --output out.parquet --overwrite {options}"
    )
    return pd.read_parquet("out.parquet"), " ".join(run.err.split())


def test_each_row_gets_its_risk_after_its_own_tenure(cli, fit):
    found, _ = predicted(cli, NEW, "--given tenure --within 30 90")
    curve = fit.predict_survival(NEW, NEW.tenure.to_numpy()[:, None] + [0, 30, 90])
    expected = 1 - curve[:, 1:] / curve[:, :1]
    close(found[["risk_within_30", "risk_within_90"]], expected)
    close(fit.predict_risk(NEW, [30, 90], given="tenure"), expected)
    close(fit.predict_risk(NEW, 30), fit.predict_incidence(NEW, 30))
    found, _ = predicted(cli, NEW, "--given tenure --times 90 --median --confidence 0.9")
    close(found.risk_within_90, expected[:, 1])
    close(found.survival_90, fit.predict_survival(NEW, [90], given="tenure")[:, 0])
    assert (found.median_time > NEW.tenure).all()
    assert (found.survival_90_lower[NEW.tenure >= 90] == 1).all()
    assert "risk_within_90" not in predicted(cli, NEW, "--given 20 --times 90")[0]


@pytest.mark.parametrize("censoring", ["model", "ipcw"])
def test_a_tenure_that_is_missing_late_or_negative(cli, censoring):
    tse.analyze(ROWS, features=["age"], censoring=censoring, horizon=900).save("fit")
    rows = NEW[:3].assign(tenure=[10, np.nan, 890])
    found, notes = predicted(cli, rows, "--given tenure --within 30 --median --restricted_mean 900")
    assert found.risk_within_30.notna().tolist() == [True, False, False]
    assert found.iloc[1, 3:].isna().all()
    assert "'tenure' is missing in 1 row" in notes and "pass the horizon of 900" in notes
    rows.assign(tenure=-1).to_parquet("new.parquet")
    command = "predict --fitted fit --data.path new.parquet --given"
    assert "'tenure' is negative" in cli(f"{command} tenure", 2).err
    assert "'tenure'" in cli(f"{command} tenur", 2).err


def test_a_causes_further_risks_add_up_with_survival():
    rows = ROWS[:400].assign(event=ROWS.event * (1 + ROWS.index % 2))
    fit = tse.analyze(rows, features=["age"], event_values=1, competing_values=2)
    risks = [one.predict_risk(rows, [50], given="tenure") for one in (fit, fit.competing)]
    alive = fit.predict_survival(rows, rows[["tenure"]].to_numpy() + 50, given="tenure")
    close(sum(risks) + alive, 1, 1e-4)


def test_shares_are_the_fits_and_an_id_keeps_its_type(cli, fit):
    found, _ = predicted(cli, NEW, "--explain")
    close(found.filter(like="share_"), fit.explain(NEW))
    assert len(NEW.merge(found, on="id")) == len(NEW) and found.id.dtype == NEW.id.dtype


def test_an_unseen_level_gets_one_note(cli, fit):
    rows = NEW[:4].assign(größe=["neu", "neu", "groß", "groß"], count=[900, 900, 900, 900])
    _, notes = predicted(cli, rows, "--unseen empty")
    assert "größe 2" in notes and "missing covariate" not in notes
    rows = rows.assign(age=[np.nan, 60, np.nan, 60])
    assert "1 row with a missing covariate" in predicted(cli, rows, "--unseen empty")[1]
    with pytest.warns(tse.FitWarning) as caught:
        fit.predict_time(rows[1::2], unseen="empty")
    assert [one.message.code for one in caught] == ["unusual_values"]


def test_the_help_of_fit_is_short_and_true(cli):
    short, whole = cli("fit --help").raw, cli("fit --help-all").raw
    assert len(short.splitlines()) <= 50 and "--help-all" in short
    names = [option.split()[0] for options in COMMON.values() for option in options]
    assert set(names) | {"lr_scheduler"} <= set(re.findall(r"--([\w.]+)", whole))
