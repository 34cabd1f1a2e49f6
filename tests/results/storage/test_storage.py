import errno
import json
import os
import pickle
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
import torch

import torchsurv_expectile as tse
from tests.support import FIXTURES, clinic, close, network, same_fit, simulated
from torchsurv_expectile.results.storage import _files, _folder
from torchsurv_expectile.results.storage._migration import upgraded


@pytest.fixture
def saved(tmp_path):
    tse.fit_linear(*simulated()).save(tmp_path / "fit")
    return tmp_path / "fit"


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


STORED = [
    (1, "linear"),
    (1, "neural"),
    *((2, kind) for kind in ("linear", "neural", "model", "horizon", "network_law")),
    *((3, kind) for kind in ("linear", "neural", "model", "horizon", "network_law", "trial")),
    *((3, kind) for kind in ("competing", "bounds", "start_stop", "pooled")),
    *((3, kind) for kind in ("network_cuts", "network_competing")),
    *((4, path.parent.name) for path in sorted(FIXTURES.glob("format4/*/model.json"))),
    *((5, path.parent.name) for path in sorted(FIXTURES.glob("format5/*/model.json"))),
]


@pytest.mark.slow
@pytest.mark.parametrize(("version", "kind"), [case for case in STORED if case[0] < 5])
def test_a_folder_of_an_earlier_format_has_a_report(version, kind, tmp_path):
    tse.report.write_report(tse.load(FIXTURES / f"format{version}" / kind), tmp_path / "a.html")
    assert "<img" in (tmp_path / "a.html").read_text("utf-8")


@pytest.mark.parametrize(("version", "kind"), STORED)
def test_stored_folders_give_their_recorded_predictions(version, kind, cli, blank_plots):
    folder = FIXTURES / f"format{version}"
    options = "--times [300,900] --median --interval 0.5 --output out.csv"
    options += " --incidence" * ("competing" in kind)
    options += " --lower_bound 0.8" * (kind == "auto_horizon")
    cli(f"predict --fitted {folder / kind} --data.path {folder / 'rows.csv'} {options}")
    expected = pd.read_csv(folder / f"{kind}.csv")
    is_network = kind.startswith(("neural", "network"))
    pd.testing.assert_frame_equal(
        pd.read_csv("out.csv"), expected, rtol=1e-5 if is_network else 1e-12
    )
    fit = tse.load(folder / kind)
    if version == 5:  # the test above draws the others
        tse.report.write_report(fit, "report.html")
    fit.save("again")
    assert str(tse.load("again")) == str(fit)
    if not is_network:
        recorded = pd.read_csv(folder / kind / "coefficients.csv")
        pd.testing.assert_frame_equal(fit.summary()[list(recorded)], recorded, check_dtype=False)


def test_a_linear_fit_comes_back_whole(tmp_path):
    x, event, time = simulated()
    fit = tse.fit_linear(
        x, event, time, tau=[0.2, 0.5], lam="cv", cv_folds=2, stderr="bootstrap", n_resamples=5
    )
    fit.save(tmp_path / "fit")
    for back in (tse.load(tmp_path / "fit"), pickle.loads(pickle.dumps(fit))):
        assert back.summary().equals(fit.summary())
        assert (str(back), back.notes, back.diagnostics) == (str(fit), fit.notes, fit.diagnostics)
        close(back.paths[1].cv, fit.paths[1].cv, 0)
        close(back.predict_survival(x, [1, 2]), fit.predict_survival(x, [1, 2]), 0)


def test_a_network_with_its_own_encoder(tmp_path):
    def encoder(width=4):
        return torch.nn.Sequential(torch.nn.Linear(4, width), torch.nn.BatchNorm1d(width))

    fit = network(tse.SurvivalDataModule.from_frame(clinic(), id="id"), encoder=encoder())
    fit.save(tmp_path / "fit")
    close(
        tse.load(tmp_path / "fit", encoder=encoder()).predict_median(clinic()),
        fit.predict_median(clinic()),
        0,
    )
    with pytest.raises(ValueError, match="own encoder"):
        tse.load(tmp_path / "fit")
    with pytest.raises(ValueError, match="do not fit the encoder"):
        tse.load(tmp_path / "fit", encoder=encoder(5))


def test_the_folder_does_not_grow_with_the_rows(tmp_path):
    for n in (3_000, 30_000):
        tse.fit_linear(*simulated(n), lam=0).save(tmp_path / str(n))
    small, large = ((tmp_path / n / "model.safetensors").stat().st_size for n in ("3000", "30000"))
    assert large < 1.02 * small < 20_000


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("model.json", lambda raw: raw[:-40], "cut short"),
        ("model.json", lambda raw: raw.replace(b'"x1"', b'"x9"'), "edited"),
        ("model.json", lambda raw: raw.replace(b'version": 5', b'version": 6'), "newer format 6"),
        ("model.json", lambda raw: b"[]", "not written by"),
        ("model.safetensors", lambda raw: raw[:-8], "cut short"),
        ("model.safetensors", lambda raw: raw[:-200] + bytes(200), "edited"),
        ("model.safetensors", None, "no model.safetensors"),
    ],
)
def test_a_damaged_folder_gets_a_clear_message(saved, name, change, message):
    raw = (saved / name).read_bytes()
    (saved / name).unlink()
    if change:
        (saved / name).write_bytes(change(raw))
    with pytest.raises(ValueError, match=message):
        tse.load(saved)


@pytest.mark.parametrize(
    "edit", [{"kind": "os.system"}, {"options": {"tau": [0.1, 0.2]}}, {"origin": 3}]
)
def test_a_valid_checksum_does_not_admit_an_invalid_model(saved, edit):
    values = json.loads((saved / "model.json").read_text()) | edit
    (saved / "model.json").write_text(json.dumps(values | {"sha256": _folder._digest(values)}))
    with pytest.raises(ValueError, match="not a valid fitted folder"):
        tse.load(saved)


def test_windows_line_ends_do_no_harm(saved):
    before = tse.load(saved)
    (saved / "model.json").write_bytes((saved / "model.json").read_bytes().replace(b"\n", b"\r\n"))
    same_fit(tse.load(saved), before, 0)


@pytest.mark.parametrize("swaps", [True, False])
def test_overwriting_keeps_the_users_files_and_drops_stale_ones(saved, swaps, monkeypatch):
    if not swaps:
        monkeypatch.setattr(_files, "_swap", lambda *paths: False)
    for name in ("notes.txt", "report.html", "test-old.json"):
        (saved / name).write_text("old")
    new = tse.fit_linear(*simulated(seed=1))
    with pytest.raises(ValueError, match="earlier fit"):
        new.save(saved)
    new.save(saved, overwrite=True)
    same_fit(tse.load(saved), new, 0)
    assert set(contents(saved)) == {
        "model.json",
        "model.safetensors",
        "coefficients.csv",
        "notes.txt",
    }
    assert list(saved.parent.iterdir()) == [saved]


def test_a_full_disk_leaves_the_earlier_fit_whole(saved, monkeypatch):
    def write(path, content, real=Path.write_bytes):
        if path.name == "coefficients.csv":
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        real(path, content)

    before = contents(saved)
    monkeypatch.setattr(Path, "write_bytes", write)
    with pytest.raises(OSError, match="No space"):
        tse.fit_linear(*simulated(seed=1)).save(saved, overwrite=True)
    assert contents(saved) == before
    assert list(saved.parent.iterdir()) == [saved]


@pytest.mark.slow
def test_a_process_killed_while_saving_leaves_the_earlier_fit_whole(saved):
    before = contents(saved)
    code = f"""
import os, torchsurv_expectile as tse
cohort = tse.simulate(50, 2)
os.fsync = lambda descriptor: os._exit(9)
tse.fit_linear(cohort.x, cohort.event, cohort.time).save({str(saved)!r}, overwrite=True)
"""
    assert subprocess.run([sys.executable, "-c", code], capture_output=True).returncode == 9
    assert contents(saved) == before


def test_a_treatment_of_format_2_keeps_its_numbers_and_says_where_they_are_from():
    folder = FIXTURES / "format2/model"
    fit, stored = tse.load(folder), json.loads((folder / "model.json").read_text("utf-8"))
    assert f"{stored['treatment']['means']['difference'][1]:.1f} (" in str(fit)
    assert "from the parametric model alone" in fit.notes[0]
    rows = pd.read_csv(FIXTURES / "format2/rows.csv")
    assert fit.adjusted_restricted_mean(rows, "größe", 600).corrected.all()


def test_a_note_of_format_2_no_longer_vouches_for_the_curves():
    values = json.loads((FIXTURES / "format2/model/model.json").read_text("utf-8"))
    values["notes"] = [
        "60% of the completed times lie beyond follow-up, where the data cannot check the law. "
        "Directions of effects and curves within follow-up hold, but long predicted times and "
        "differences between levels rest on its tail. Effects up to a horizon do not."
    ]
    note = upgraded(values, {})["notes"][0]
    assert "hold" not in note and "Time ratios, long predicted times and differences" in note
